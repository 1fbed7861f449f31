"""What the solvers share: options, backends, chunks, the stop loop and L-BFGS."""
