"""Which sizes the joint method's kernel takes. This module needs no Numba."""

from ..model.joint_sizes import JointSizes

_MOST_ANTENNAS = 16  # of one listener, or the product that gives a determinant could overflow
_LARGEST_SYSTEM = 384  # past this it leaves the cache, and torch's matrix products are faster
_MOST_BYTES = 2**28  # of a thread's scratch memory
_ENTRY_BYTES = 128  # a complex number for each of eight slots


def scratch_bytes(sizes: JointSizes) -> int:
    """An upper bound on what `cpu.joint.space` carves."""
    rows = sizes.users * sizes.bob_antennas + sizes.eves * sizes.eve_antennas
    listeners, widest = sizes.users + sizes.eves, max(sizes.bob_antennas, sizes.eve_antennas)
    side = sizes.antennas + sizes.columns
    links = (2 * side + rows + 6) * sizes.elements + (4 * rows + 6 * sizes.antennas) * side
    rates = listeners * (sizes.users + 1) * (widest**2 + 2)
    model = (sizes.rank + sizes.users + sizes.eves + 24) * sizes.length + min(
        sizes.rank, sizes.length
    ) ** 2
    return _ENTRY_BYTES * (links + rates + model // 2 + sizes.rank + 128)


def joint_misfit(sizes: JointSizes) -> str | None:
    if (widest := max(sizes.bob_antennas, sizes.eve_antennas)) > _MOST_ANTENNAS:
        return f"takes up to {_MOST_ANTENNAS} antennas at a user or an Eve, got {widest}"
    if (side := min(sizes.rank, sizes.length)) > _LARGEST_SYSTEM:
        return (
            f"would solve systems of {side} equations at these sizes, and takes {_LARGEST_SYSTEM}"
        )
    if (size := scratch_bytes(sizes)) > _MOST_BYTES:
        return f"would need {size >> 20} MB a thread at these sizes, and takes {_MOST_BYTES >> 20}"
    return None
