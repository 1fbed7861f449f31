"""Which sizes the kernels for several users take. This module needs no Numba."""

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
    return _excess(scratch_bytes(sizes))


def ascent_bytes(sizes: JointSizes) -> int:
    """Return an upper bound on a thread's scratch memory in the layers' kernels."""
    rows, antennas = sizes.rows, sizes.antennas
    vectors = (antennas + 24) * sizes.elements + 40 * rows
    return scratch_bytes(sizes) + _ENTRY_BYTES * (vectors + rows * (20 * antennas + 40 * rows))


def tape_bytes(sizes: JointSizes, layers: int) -> int:
    """Return the memory that eight samples' states take, with room to align each of its tables."""
    reals = 3 * sizes.elements + 2 * (sizes.rows + sizes.users) + 1
    return _ENTRY_BYTES * (6 + -(-reals * (layers + 1) // 2))


def ascent_misfit(sizes: JointSizes) -> str | None:
    """Return why the kernels of the layers do not take these sizes, if they do not."""
    if (widest := max(sizes.bob_antennas, sizes.eve_antennas)) > 1:
        return f"has layers for several users or Eves of one antenna each, got {widest}"
    return _excess(ascent_bytes(sizes))


def _excess(size: int) -> str | None:
    """Return a complaint if a thread cannot have so many bytes."""
    if size > _MOST_BYTES:
        return f"would need {size >> 20} MB a thread at these sizes, and takes {_MOST_BYTES >> 20}"
    return None
