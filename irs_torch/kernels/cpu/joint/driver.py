"""The compiled entry point."""

import math
from collections.abc import Callable

from ....model.joint_sizes import JointSizes
from ..kinds import Array, Mask
from ..pipelines import helper
from ..sharing import claim, is_stopped
from ..simd.lanes import widen
from ..simd.masks import SLOTS, mask_of
from ..simd.tables import first_address, lane, zero, zero_slots
from .beams import fold_in_amplitudes, form_beams, transmit
from .channels import reflect
from .loop import INVALID, iterate
from .objective import evaluate
from .space import Trial, make_trial
from .streams import orthogonalise_streams
from .transfer import load, load_reals, load_vector, store_beams

ITERATE, FINISH = range(2)


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def solve_jointly(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        numbers: tuple[int, ...],
        weights: Array,
        start: Array,
        free: Array,
        parameters: Array,
        phases: Array,
        iterations: Array,
        status: Array,
        history: Array,
        sent: Array,
        theta: Array,
        rates: Array,
        tol: float,
        max_iterations: int,
        held_steps: int,
        least_noise: float,
        stage: int,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """`parameters` and `phases` carry each sample to the second stage, in double precision.

        That takes eight samples at a time, and gives the answer: `sent`, `theta` and `rates`.
        """
        sizes, links = JointSizes(*numbers), (h_ai, h_ib, h_ie, h_ab, h_ae)
        address = first_address(memory)
        at, back, address = make_trial(sizes, widen(zero_slots(h_ai)), address)
        mean_weight = 0.0
        for user in range(sizes.users):
            mean_weight += weights[user] / sizes.users
        for user in range(sizes.users):
            at.weights[user] = weights[user] / mean_weight
        if stage == ITERATE:
            given, outputs = (start, free), (parameters, phases, iterations, status, history)
            rule = tol, max_iterations, held_steps, least_noise, mean_weight / math.log(2)
            iterate(sizes, at, back, address, links, powers, given, outputs, rule, queue, permit)
            return fingerprint
        while not is_stopped(permit):
            first, busy = claim(queue, permit, SLOTS), mask_of(0)
            if first >= len(status):
                break
            for slot in range(min(SLOTS, len(status) - first)):
                sample = first + slot
                if status[sample] != INVALID:
                    load(sizes, at, slot, links, powers, sample)
                    load_reals(at.parameters, slot, parameters[sample])
                    for element in range(sizes.elements):
                        theta[sample, element] = phases[sample, element]
                    load_vector(at.theta, slot, theta[sample], 1.0)
                    busy |= mask_of(1 << slot)
            _finish(sizes, at, busy, first, powers, sent, rates)
        return fingerprint

    return solve_jointly


@helper
def _finish(
    sizes: JointSizes, at: Trial, slots: Mask, first: int, powers: Array, sent: Array, rates: Array
) -> None:
    """Round the beams to the problem's precision, and give each user's signed rate under those."""
    reflect(sizes, at)
    form_beams(sizes, at)
    fold_in_amplitudes(sizes, at)
    orthogonalise_streams(sizes, at.directions)
    store_beams(at, slots, first, powers, sent)
    transmit(sizes, at)
    evaluate(sizes, at, slots, zero(at.rates) + 1.0)
    for slot in slots:
        for user in range(sizes.users):
            rates[first + slot, user] = lane(at.secrecy, user, slot) / math.log(2)
