"""Which sizes the joint method's kernel takes. This module needs no Numba."""

from ..common.joint_tuning import JOINT_MEMORY
from ..model.joint_sizes import JointSizes

_MOST_ANTENNAS = 16  # of one listener, or the product that gives a determinant could overflow
_MOST_BYTES = 2**28  # of a thread's scratch memory
_ENTRY_BYTES = 128  # a complex number for each of eight slots


def scratch_bytes(sizes: JointSizes) -> int:
    """Return an upper bound on a thread's scratch memory, as `cpu.joint.space` lays it out."""
    antennas, rows, columns = sizes.antennas, sizes.rows, sizes.columns
    listeners, widest = sizes.users + sizes.eves, max(sizes.bob_antennas, sizes.eve_antennas)
    links = (2 * antennas + rows + 4) * sizes.elements + 4 * rows * antennas
    beams = 5 * (antennas + rows) * columns + min(antennas, rows) ** 2
    rates = listeners * (sizes.users + 1) * (widest**2 + 2)
    vectors = (JOINT_MEMORY + 4) * (sizes.parameters + sizes.elements)
    return _ENTRY_BYTES * (links + beams + rates + vectors + 4 * (antennas + rows + columns) + 128)


def joint_misfit(sizes: JointSizes) -> str | None:
    """Return why the kernel does not take these sizes, if it does not."""
    if (widest := max(sizes.bob_antennas, sizes.eve_antennas)) > _MOST_ANTENNAS:
        return f"takes up to {_MOST_ANTENNAS} antennas at a user or an Eve, got {widest}"
    if (size := scratch_bytes(sizes)) > _MOST_BYTES:
        return f"would need {size >> 20} MB a thread at these sizes, and takes {_MOST_BYTES >> 20}"
    return None
