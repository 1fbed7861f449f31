"""Orthogonal streams, as in `solvers.methods.joint.streams`."""

from ....model.joint_sizes import JointSizes
from ..kinds import SlotTable
from ..pipelines import helper
from ..simd.lanes import absolute, conj, inverse_root, real_part, root, squared
from ..simd.masks import where
from ..simd.tables import zero

_SWEEPS = 10


@helper
def orthogonalise_streams(sizes: JointSizes, x: SlotTable) -> None:
    """Each user's, by Jacobi's rotations, which also bring the stronger of each pair forward."""
    for _ in range(_SWEEPS if sizes.streams > 2 else 1):
        for left in range(sizes.users * sizes.streams):
            for right in range(left + 1, (left // sizes.streams + 1) * sizes.streams):
                overlap, lead = zero(x), real_part(zero(x))
                for antenna in range(sizes.antennas):
                    overlap += conj(x[left, antenna]) * x[right, antenna]
                    lead += 0.5 * (squared(x[left, antenna]) - squared(x[right, antenna]))
                size = root(squared(overlap))
                long = absolute(lead) + root(lead * lead + size * size) + 1e-150
                shrink = inverse_root(long * long + size * size)
                cosine = where(lead < 0.0, size, long) * shrink
                sine = where(lead < 0.0, long, size) * shrink
                turn = where(size > 1e-150, conj(overlap) * (1.0 / size), 1.0)
                for antenna in range(sizes.antennas):
                    first, second = x[left, antenna], x[right, antenna] * turn
                    x[left, antenna] = first * cosine + second * sine
                    x[right, antenna] = second * cosine - first * sine
