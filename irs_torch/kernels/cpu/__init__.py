"""The Numba kernels. They repeat the layers on purpose, and share their tests.

A thread keeps up to eight channels in cache, one in each slot. Sums over the elements are
vectorised along L, a slot at a time. The small matrix algebra between them is a chain of
dependent steps, so it is vectorised across the slots instead. No slot affects another.
"""
