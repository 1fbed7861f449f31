"""The mapping of a file's variables to a problem's links, powers and receivers."""
