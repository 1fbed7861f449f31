"""A run of `GradientLayer`s, forward and backward, for listeners of one antenna.

It takes its channels, beams and rates from the joint method's kernel, and like that is vectorised
across eight slots in double precision. Comments use the symbols of docs/algorithm.md. A complex
gradient is twice Wirtinger's, so for ``C = A B`` that of A gains ``grad_C Bᴴ``.
"""
