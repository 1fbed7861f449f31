"""Fused solvers: a whole solve per channel, for the CPU (Numba) and the GPU (Triton)."""
