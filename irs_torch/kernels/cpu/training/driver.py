"""The compiled entry point: one block, backwards."""

import math
from collections.abc import Callable

from ..kinds import Array, Arrays
from ..pipelines import allocating
from ..sharing import claim, is_stopped
from .linearisation import Point, linearise, linearise_back, make_point
from .step import step_back

_TOGETHER = 4  # samples that a thread claims


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def block_back(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        waves: Array,
        movable: Array,
        outputs: Array,
        moves: Array,
        grad_outputs: Array,
        grad_moves: Array,
        grad_mix: Array,
        grad_angles: Array,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """`waves` holds the block's first phases and their beam. The gradients are added to."""
        sizes = h_ai.shape[2], h_ai.shape[1], 1 + h_ie.shape[1]
        at, of = make_point(*sizes), make_point(*sizes)
        while not is_stopped(permit):
            first = claim(queue, permit, _TOGETHER)
            if first >= len(waves):
                break
            for k in range(first, min(first + _TOGETHER, len(waves))):
                if movable[k]:
                    _load(at, of, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, waves, k)
                    size = linearise(at)
                    grad_size = step_back(
                        at,
                        of,
                        size,
                        outputs[k],
                        moves[k],
                        grad_outputs[k],
                        grad_moves[k],
                        grad_mix[k],
                    )
                    linearise_back(at, of, grad_size, grad_angles[k])
        return fingerprint

    return block_back


@allocating
def _load(at: Point, of: Point, links: Arrays, powers: Array, waves: Array, sample: int) -> None:
    """Also clears the gradients that are summed."""
    elements, antennas = at.incoming.shape
    h_ai = links[0][min(sample, len(links[0]) - 1)]  # a link that the batch shares has one entry
    for antenna in range(antennas):
        at.beam[antenna] = waves[sample, elements + antenna]
        for element in range(elements):
            at.incoming[element, antenna] = complex(h_ai[element, antenna]) * waves[sample, element]
    for row in range(len(at.signal)):
        side, own = min(row, 1), max(row - 1, 0)
        outgoing, direct = links[1 + side], links[3 + side]
        amplitude = math.sqrt(powers[sample, 0] / powers[sample, 1 + side])
        of.signal[row] = 0
        for antenna in range(antennas):
            at.effective[row, antenna] = (
                direct[min(sample, len(direct) - 1), own, antenna] * amplitude
            )
            of.effective[row, antenna] = 0
        for element in range(elements):
            at.outgoing[row, element] = (
                outgoing[min(sample, len(outgoing) - 1), own, element] * amplitude
            )
            of.jacobian[own, element] = of.diagonal[element] = 0
