"""Explicit SIMD for Numba: vectors that compute like numbers, masks, and tables of them.

Rows of 32 elements are too short for the auto-vectoriser, whose run-time checks would cost more
than the arithmetic. LLVM maps these vectors to whatever registers the processor has.
"""
