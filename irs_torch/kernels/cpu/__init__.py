"""The Numba kernels. They repeat the layers on purpose, and share their tests."""
