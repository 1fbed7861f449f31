"""A reader for each file format, which lists a file's variables."""
