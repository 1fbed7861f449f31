"""The compiled entry point: a thread's stop loop, which refills its slots as channels finish."""

import math
from collections.abc import Callable

from ...common.tuning import CONTRACTION, PATIENCE
from ...model.solution import Status
from .beamformer import beam_step
from .kinds import Array, Arrays
from .phase import next_guess, phase_step
from .pipelines import helper
from .quasi_newton import lbfgs_step, make_lbfgs
from .screen import may_be_real, may_miss, surface_is_stronger
from .sharing import RUN, claim, is_stopped
from .simd.lanes import absolute, smaller
from .simd.masks import SLOTS, mask_of, where
from .simd.tables import carve, lane, zero
from .spectral import spectral_start
from .transfer import bits_gained, keep, load, load_start, report, warm_up
from .workspace import make_workspace

GIVEN_START = -1
_CONVERGED, _EXHAUSTED, _INVALID, *_ = map(int, Status)
_OBJECTIVE, _MADE, _SMALL_GAINS = range(3)


def kernel_source(quasi_newton: bool, small: bool, fingerprint: int) -> Callable[..., int]:
    """One method's kernel, still to be compiled. It returns `fingerprint`.

    A `small` one takes only surfaces of one block, against one antenna at Eve.
    """
    patience = PATIENCE if quasi_newton else 1

    def solve_channels(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        start: Array,
        theta: Array,
        w: Array,
        objectives: Array,
        iterations: Array,
        status: Array,
        history: Array,
        suspects: Array,
        rank: int,
        tol: float,
        max_iterations: int,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """Solve the runs of samples that this thread can claim."""
        count, antennas = w.shape
        ws, address = make_workspace(memory, w, slots, antennas, theta.shape[1], 1 + h_ie.shape[1])
        if small and (ws.blocks != 1 or ws.rows != 2):
            return 0  # past here the compiler knows both sizes, and drops their loops
        found, address = carve(address, zero(ws.direct), (max(rank, 0) + 1, antennas))
        beam, address = carve(address, zero(ws.direct), (antennas + 1,))
        state, address = carve(address, zero(ws.gains), (3,))
        scratch, address = carve(address, zero(ws.gains), (3,))
        samples, address = carve(address, count, (SLOTS,))
        if quasi_newton:
            lbfgs = make_lbfgs(ws, slots, address)
        # The spectral start costs as much for one slot as for eight, so it waits for several.
        refill_at = slots - 1 if rank == GIVEN_START else slots // 4
        outputs = theta, w, objectives, iterations, status, history
        links = h_ai, h_ib, h_ie, h_ab, h_ae
        busy, sample, warm, end, place = mask_of(0), 0, 0, 0, 0
        bob = eve = predicted_gain = guess = lag = last_gain = zero(ws.gains)
        shrinking = mask_of(0)
        while True:
            fresh = mask_of(0)
            for slot in mask_of(2**slots - 1 if len(busy) <= refill_at else 0) & ~busy:
                while sample < count:
                    if sample == end:
                        sample = warm = claim(queue, permit, permit[RUN])
                        end = min(sample + permit[RUN], count)
                        continue
                    samples[slot] = sample
                    sample += 1
                    valid = load(ws, slot, links, powers, sample - 1)
                    if valid and (rank != GIVEN_START or load_start(ws, slot, start, sample - 1)):
                        fresh |= mask_of(1 << slot)
                        break
                    _mark_invalid(outputs, sample - 1)
            busy |= fresh
            if len(busy) == 0 or is_stopped(permit):
                return fingerprint
            if rank != GIVEN_START and len(fresh):
                spectral_start(ws, fresh, found, rank)
            warm = max(warm, sample)
            if warm < min(sample + slots, end):
                warm_up(ws, links, theta, warm)
                warm += 1

            trial_bob, trial_eve = beam_step(ws, busy)
            bob, eve = where(fresh, 0.0, bob), where(fresh, 0.0, eve)
            gain = bits_gained(scratch, busy, bob, eve, trial_bob, trial_eve)
            accepted = busy & (fresh | (gain > 0.0)) if quasi_newton else busy
            bob, eve = where(accepted, trial_bob, bob), where(accepted, trial_eve, eve)
            keep(ws, beam, accepted)
            for slot in fresh:
                for antenna in range(antennas):
                    w[samples[slot], antenna] = lane(beam, antenna, slot)
                suspects[samples[slot]] = may_miss(h_ai, samples[slot], w[samples[slot]])
            state[_OBJECTIVE] = where(fresh, 0.0, state[_OBJECTIVE]) + where(accepted, gain, 0.0)
            threshold = tol * smaller(absolute(state[_OBJECTIVE]), 1.0)
            progress = where(accepted, gain, predicted_gain)
            rising = fresh | (progress > threshold)
            state[_MADE] = where(fresh, 0.0, state[_MADE] + 1.0)
            state[_SMALL_GAINS] = where(rising, 0.0, state[_SMALL_GAINS] + 1.0)
            if quasi_newton:
                shrank = accepted & (gain < CONTRACTION * last_gain)
                state[_SMALL_GAINS] = where(
                    shrank & shrinking & ~rising, float(patience), state[_SMALL_GAINS]
                )
                shrinking, last_gain = shrank & ~fresh, where(accepted & ~fresh, gain, 0.0)
            if history.shape[1]:
                for slot in busy:
                    history[samples[slot], int(lane(state, _MADE, slot))] = lane(
                        state, _OBJECTIVE, slot
                    )

            running = (state[_MADE] < max_iterations) & (state[_SMALL_GAINS] < patience)
            for slot in busy & ~running:
                done = samples[slot]
                objectives[done] = report(ws, slot, beam, powers[done, 0], theta[done], w[done])
                if not objectives[done] > 0:  # silence beats a negative rate
                    w[done] = 0
                iterations[done] = lane(state, _MADE, slot)
                status[done] = (
                    _CONVERGED if lane(state, _SMALL_GAINS, slot) == patience else _EXHAUSTED
                )
                for column in range(iterations[done], history.shape[1]):
                    history[done, column] = objectives[done]
                if not math.isfinite(objectives[done]):
                    _mark_invalid(outputs, done)
                missed = suspects[done] or may_miss(h_ai, done, w[done])
                suspects[done] = status[done] == _CONVERGED and (
                    (missed and surface_is_stronger(h_ai, h_ib, h_ab, done))
                    or may_be_real(h_ai, h_ib, h_ie, done, theta[done])
                )
            busy &= running
            if quasi_newton:
                predicted_gain = lbfgs_step(
                    ws, lbfgs, busy, fresh & busy, accepted, place, trial_bob, trial_eve
                )
                place = place + 1 if place + 1 < lbfgs.memory else 0
            else:
                found_root = phase_step(ws, busy, bob, eve, where(fresh, 1.0, guess))
                guess, lag = next_guess(found_root, where(fresh, 0.0, lag))

    return solve_channels


@helper
def _mark_invalid(outputs: Arrays, sample: int) -> None:
    theta, w, objectives, iterations, status, history = outputs
    theta[sample], w[sample], history[sample] = 1, 0, math.nan
    objectives[sample], iterations[sample], status[sample] = math.nan, 0, _INVALID
