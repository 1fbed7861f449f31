"""A problem as the kernels take it.

The work around a kernel is in NumPy, whose calls are far cheaper than torch's. That decides the
time of a call on one channel.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...model.fields import LINKS
from ...model.problem import Problem
from .threads import Sizes


class Inputs(NamedTuple):
    """A problem's fields as the NumPy arrays that every CPU kernel takes first, with its sizes."""

    arrays: list[np.ndarray]  # the five links, and the three powers as one table
    sizes: Sizes
    batch: tuple[int, ...]  # of at most one axis

    @staticmethod
    def of(problem: Problem) -> "Inputs":
        tensors, batch = problem.tensors, problem.batch_shape
        arrays = [as_matrices(as_array(each)) for each in tensors[: len(LINKS)]]
        powers = np.empty((batch.numel(), 3))
        for column, watts in enumerate(tensors[len(LINKS) :]):
            powers[:, column] = as_array(watts) if watts.ndim else watts.item()
        h_ai, h_ib, h_ie = arrays[:3]
        _, elements, antennas = h_ai.shape
        sizes = Sizes(len(powers), antennas, elements, h_ib.shape[1] + h_ie.shape[1], h_ai.itemsize)
        return Inputs([*arrays, powers], sizes, batch)

    @staticmethod
    def none(dtype: np.dtype) -> "Inputs":
        """Return inputs with no samples, on which a kernel can be compiled and probed."""
        link = np.zeros((0, 1, 1), dtype)
        return Inputs.of(Problem(link, link, link, link, link, 1.0, 1.0))

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[0].dtype

    @property
    def real(self) -> type:
        """The real dtype of the same precision as the links."""
        return np.float32 if self.sizes.itemsize == 8 else np.float64

    def outputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return uninitialised arrays for `theta`, `w` and the objective."""
        count, antennas, elements = self.sizes[:3]
        return (
            np.empty((count, elements), self.dtype),
            np.empty((count, antennas), self.dtype),
            np.empty(count, self.real),
        )


def as_array(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.numpy()
    except RuntimeError:  # it has a gradient, or is a conjugate view
        return tensor.numpy(force=True)


def as_matrices(array: np.ndarray) -> np.ndarray:
    """Return a field as a contiguous stack of matrices, of length 1 if the batch shares it."""
    if array.ndim == 2:
        return np.ascontiguousarray(array[None])
    return np.ascontiguousarray(array if array.strides[0] else array[:1])
