"""`maximise`: a researcher's own objective, variables and constraints."""
