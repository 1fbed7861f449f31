"""Reading channel files and writing results."""
