"""What the values in a kernel are. Numba infers their types, so these are for the reader."""

from typing import Any

import numpy as np

Mask = Any  # a set of slots
Wide = Any  # a value for each slot, in double precision
Block = Any  # neighbouring elements of one slot, in the data's precision
SlotTable = Any  # scratch memory whose entries each hold a value for every slot
BlockTable = Any  # scratch memory of `Block`s, indexed by the slot first and the block last
ScalarTable = Any  # plain numbers, read as scratch memory is
Array = np.ndarray  # an input or an output of the kernel
Arrays = Any  # a tuple of those
