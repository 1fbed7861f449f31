"""`solve` and its methods, the unrolled solver, the upper bound and `maximise`."""
