"""The Triton kernels. They repeat the layers on purpose, and share their tests.

A program is one warp, and every tensor has one value per lane. A group of 8 to 32 neighbouring
lanes solves one channel. Its lanes share out the elements, and for the small matrix algebra each
holds one antenna's column, so double precision is spent on distinct values. A lane only ever reads
scratch memory that it wrote itself, and values cross lanes by shuffles alone, so nothing can race.
"""
