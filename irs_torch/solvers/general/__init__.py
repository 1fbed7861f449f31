"""`maximise`: a researcher's own objective, variables and constraints, climbed by autograd."""
