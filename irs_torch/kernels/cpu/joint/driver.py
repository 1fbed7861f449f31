"""The compiled entry point. The first beams and the last are found eight samples at a time."""

import math
from collections.abc import Callable

import numpy as np

from ....model.joint_sizes import JointSizes
from ..kinds import Array, Mask
from ..sharing import claim, is_stopped
from ..simd.lanes import widen
from ..simd.masks import SLOTS, mask_of
from ..simd.tables import BLOCK_BYTES, carve, lane, zero, zero_slots
from ..workspace import helper
from .beams import orthogonalise_streams, set_first_beams
from .lbfgs import INVALID, iterate
from .objective import evaluate, reflect
from .space import Trial, make_trial
from .transfer import load, load_phases, load_vector, store_vector

BEGIN, ITERATE, FINISH = range(3)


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
        probes: Array,
        free: Array,
        beams: Array,
        phases: Array,
        iterations: Array,
        status: Array,
        history: Array,
        sent: Array,
        theta: Array,
        rates: Array,
        tol: float,
        max_iterations: int,
        stage: int,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """`beams` and `phases` carry each sample from one stage to the next, in double precision.

        Beams that are given there at first are kept. `sent`, `theta` and `rates` are the answer.
        """
        sizes, links = JointSizes(*numbers), (h_ai, h_ib, h_ie, h_ab, h_ae)
        address = -(-np.int64(memory.ctypes.data) // BLOCK_BYTES) * BLOCK_BYTES
        at, back, address = make_trial(sizes, widen(zero_slots(h_ai)), address)
        mean_weight = 0.0
        for user in range(sizes.users):
            mean_weight += weights[user] / sizes.users
        for user in range(sizes.users):
            at.weights[user] = weights[user] / mean_weight
        if stage == ITERATE:
            solutions, runs = (beams, phases), (iterations, status, history)
            rule = tol, max_iterations, mean_weight / math.log(2)
            iterate(
                sizes, at, back, address, links, powers, solutions, runs, free, rule, queue, permit
            )
            return fingerprint
        system, _ = carve(address, zero(at.x), (1, sizes.antennas, sizes.antennas))
        while not is_stopped(permit):
            first, busy = claim(queue, permit, SLOTS), mask_of(0)
            if first >= len(status):
                break
            for slot in range(min(SLOTS, len(status) - first)):
                sample = first + slot
                valid = status[sample] != INVALID and load(sizes, at, slot, links, powers, sample)
                if valid and (stage == FINISH or load_phases(at, slot, start, sample)):
                    busy |= mask_of(1 << slot)
                else:
                    status[sample] = INVALID
            if stage == BEGIN:
                reflect(sizes, at)
                set_first_beams(sizes, at, system, back.column, probes)
                _hand_over(at, busy, first, beams, phases)
            else:
                _finish(sizes, at, busy, first, powers, beams, phases, sent, theta, rates)
        return fingerprint

    return solve_jointly


@helper
def _hand_over(at: Trial, slots: Mask, first: int, beams: Array, phases: Array) -> None:
    for slot in slots:
        given = 0.0
        for entry in beams[first + slot]:
            given += entry.real**2 + entry.imag**2
        if not given > 0:
            store_vector(at.x, slot, beams[first + slot], 1.0)
        store_vector(at.theta, slot, phases[first + slot], 1.0)


@helper
def _finish(
    sizes: JointSizes,
    at: Trial,
    slots: Mask,
    first: int,
    powers: Array,
    beams: Array,
    phases: Array,
    sent: Array,
    theta: Array,
    rates: Array,
) -> None:
    """Round the answer to the problem's precision, and give each user's signed rate under that."""
    for slot in slots:
        load_vector(at.x, slot, beams[first + slot], 1.0)
    orthogonalise_streams(sizes, at.x)
    for slot in slots:
        sample, amplitude = first + slot, math.sqrt(powers[first + slot, 0])
        store_vector(at.x, slot, sent[sample], amplitude)
        load_vector(at.x, slot, sent[sample], 1 / amplitude)
        for element in range(sizes.elements):
            theta[sample, element] = phases[sample, element]
        load_vector(at.theta, slot, theta[sample], 1.0)
    evaluate(sizes, at, slots, zero(at.rates) + 1.0)
    for slot in slots:
        for user in range(sizes.users):
            rates[first + slot, user] = lane(at.rates, (user, user), slot) / math.log(2)
