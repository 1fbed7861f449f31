"""`UnrolledSolver`'s layers, forward and backward. The depth is fixed, so slots move in lockstep.

The tape has a row for each layer: its L phases, and then its root t and eigenvalue λ as one complex
number. The last row has the objective there. The backward pass forms everything else again, as
docs/algorithm.md derives.
"""
