"""The methods of `solve`, a file or a folder each, and their table."""
