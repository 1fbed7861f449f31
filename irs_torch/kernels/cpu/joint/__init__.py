"""The joint method, as in `solvers.methods.joint`.

Its work is mostly small matrices, so here everything is vectorised across the eight slots, in
double precision. Every table holds a value for each slot, and no slot affects another.
"""
