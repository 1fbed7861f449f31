"""The `irs-torch` command: argument parsing and printing only."""
