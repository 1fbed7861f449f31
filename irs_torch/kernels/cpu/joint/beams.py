"""The first beams and the last, as in `solvers.methods.joint.first_beams` and `streams`."""

import math

from ....common.joint_tuning import BEAM_ROUNDS, NOISE_SHARE
from ....model.joint_sizes import JointSizes
from ..kinds import Array, SlotTable
from ..simd.lanes import absolute, conj, inverse_root, real_part, root, squared
from ..simd.masks import where
from ..simd.tables import zero
from ..workspace import helper, inlined
from .space import Trial, first_row, solve_whitened, whiten_in_place

_SWEEPS = 10


@helper
def set_first_beams(
    sizes: JointSizes, at: Trial, system: SlotTable, vector: SlotTable, probes: Array
) -> None:
    """Set `x` from `effective`. `system` is room for an N x N matrix, and `vector` for a column."""
    antennas, streams, messages = sizes.antennas, sizes.streams, sizes.users * sizes.streams
    rows = first_row(sizes, sizes.users + sizes.eves)
    for user in range(sizes.users):
        own = range(first_row(sizes, user), first_row(sizes, user + 1))
        _invert(at, system, antennas, rows, own, 1 / sizes.users)
        for made in range(BEAM_ROUNDS):
            for stream in range(streams):
                column = user * streams + stream
                for antenna in range(antennas):
                    vector[antenna] = 0.0
                    if made == 0:
                        at.x[antenna, column] = probes[stream, antenna]
                for row in own:
                    received = zero(vector)
                    for antenna in range(antennas):
                        received += at.effective[row, antenna] * at.x[antenna, column]
                    for antenna in range(antennas):
                        vector[antenna] += conj(at.effective[row, antenna]) * received
                solve_whitened(system, 0, antennas, vector)
                _normalise(vector, antennas)
                for antenna in range(antennas):
                    vector[antenna] += 1e-9 * probes[stream, antenna]
                for earlier in range(user * streams, column):
                    overlap = zero(vector)
                    for antenna in range(antennas):
                        overlap += conj(at.x[antenna, earlier]) * vector[antenna]
                    for antenna in range(antennas):
                        vector[antenna] -= overlap * at.x[antenna, earlier]
                _normalise(vector, antennas)
                for antenna in range(antennas):
                    at.x[antenna, column] = vector[antenna]

    energy, share = real_part(zero(vector)), 1.0
    if sizes.columns > messages:
        share = 1 - NOISE_SHARE
        _invert(at, system, antennas, first_row(sizes, sizes.users), range(0), 1.0)
        for column in range(antennas):
            for antenna in range(antennas):
                vector[antenna] = 1.0 if antenna == column else 0.0
            solve_whitened(system, 0, antennas, vector)
            for antenna in range(antennas):
                at.x[antenna, messages + column] = vector[antenna]
                energy += squared(vector[antenna])
    for antenna in range(antennas):
        for column in range(messages):
            at.x[antenna, column] *= math.sqrt(share / messages)
        for column in range(messages, sizes.columns):
            at.x[antenna, column] *= root(NOISE_SHARE / energy)


@inlined
def _invert(
    at: Trial, system: SlotTable, size: int, rows: int, left_out: range, weight: float
) -> None:
    for i in range(size):
        for j in range(i + 1):
            entry = zero(system)
            for row in range(rows):
                if not left_out.start <= row < left_out.stop:
                    entry += conj(at.effective[row, i]) * at.effective[row, j]
            system[0, i, j] = entry * weight
    whiten_in_place(system, 0, size, 1e-14)


@inlined
def _normalise(vector: SlotTable, size: int) -> None:
    energy = real_part(zero(vector))
    for k in range(size):
        energy += squared(vector[k])
    shrink = where(energy > 0.0, inverse_root(energy), 0.0)
    for k in range(size):
        vector[k] *= shrink


@helper
def orthogonalise_streams(sizes: JointSizes, x: SlotTable) -> None:
    """Each user's, by Jacobi's rotations, which also bring the stronger of each pair forward."""
    for _ in range(_SWEEPS if sizes.streams > 2 else 1):
        for left in range(sizes.users * sizes.streams):
            for right in range(left + 1, (left // sizes.streams + 1) * sizes.streams):
                overlap, lead = zero(x), real_part(zero(x))
                for antenna in range(sizes.antennas):
                    overlap += conj(x[antenna, left]) * x[antenna, right]
                    lead += 0.5 * (squared(x[antenna, left]) - squared(x[antenna, right]))
                size = root(squared(overlap))
                long = absolute(lead) + root(lead * lead + size * size) + 1e-150
                shrink = inverse_root(long * long + size * size)
                cosine = where(lead < 0.0, size, long) * shrink
                sine = where(lead < 0.0, long, size) * shrink
                turn = where(size > 1e-150, conj(overlap) * (1.0 / size), 1.0)
                for antenna in range(sizes.antennas):
                    first, second = x[antenna, left], x[antenna, right] * turn
                    x[antenna, left] = first * cosine + second * sine
                    x[antenna, right] = second * cosine - first * sine
