"""`UnrolledSolver`'s layers, forward and backward, as in `cpu.unrolled`, with the same tape."""
