"""A whole solve as one launch: from the raw links to the exact rate, each channel on its own."""

import triton
import triton.language as tl

from ...solution import Status
from ...tuning import CONTRACTION, PATIENCE
from .algebra import Real, choose, zero
from .beamformer import beam_step
from .lanes import in_any_lane, lane
from .memory import load, store
from .phase import phase_step
from .quasi_newton import ascend, fresh_ascent
from .spectral import spectral_start
from .transfer import bits_between, copy_rows, load_channel, report

_CONVERGED, _EXHAUSTED, _INVALID = (tl.constexpr(int(status)) for status in Status)
_PATIENCE, _CONTRACTION = tl.constexpr(PATIENCE), tl.constexpr(CONTRACTION)
_POINTERS = ["h_ai", "h_ib", "h_ie", "h_ab", "h_ae", "power", "noise_bob", "noise_eve", "start"]
_POINTERS += ["theta", "w", "objectives", "iterations", "status", "history", "scratch"]
_INTEGERS = ["shared", "count", "elements", "rank", "max_iterations", "columns"]


# Nothing is specialised, so the binary that was checked is the one that runs.
@triton.jit(do_not_specialize=_INTEGERS, do_not_specialize_on_alignment=_POINTERS)
def solve_kernel(
    h_ai: Real, h_ib: Real, h_ie: Real, h_ab: Real, h_ae: Real,
    power: Real, noise_bob: Real, noise_eve: Real, start: Real,
    theta: Real, w: Real, objectives: Real, iterations: Real, status: Real, history: Real,
    scratch: Real, shared: Real, count: Real, elements: Real, rank: Real, tol: Real,
    max_iterations: Real, columns: Real, S: tl.constexpr,
) -> None:  # fmt: skip
    """Bit k of `shared` says that the batch shares input k. A negative `rank` takes `start`."""
    warp = tl.program_id(0).to(tl.int64)
    sample = warp * (32 // S.lanes) + tl.arange(0, 32) // S.lanes
    exists = sample < count
    speaker = exists & (lane(S) == 0)  # the lane that stores a channel's scalars
    links = (
        _of_sample(h_ai, 2 * elements * S.antennas, sample, shared & 1),
        _of_sample(h_ib, 2 * elements, sample, shared & 2),
        _of_sample(h_ie, 2 * elements * (S.rows - 1), sample, shared & 4),
        _of_sample(h_ab, 2 * S.antennas, sample, shared & 8),
        _of_sample(h_ae, 2 * S.antennas * (S.rows - 1), sample, shared & 16),
    )
    powers = (
        load(_of_sample(power, 1, sample, shared & 32), exists).to(tl.float64),
        load(_of_sample(noise_bob, 1, sample, shared & 64), exists).to(tl.float64),
        load(_of_sample(noise_eve, 1, sample, shared & 128), exists).to(tl.float64),
    )
    own = scratch + warp * tl.cdiv(elements, S.lanes) * S.stride + tl.arange(0, 32)
    ws, valid = load_channel(own, links, powers, elements, exists, S)
    if rank < 0:
        given = _of_sample(start, 2 * elements, sample, shared & 256)
        valid &= copy_rows(ws, S.phases, 1, given, 0, 1, exists, S)[1] == 0
    else:
        spectral_start(ws, rank, valid, S)

    patience: tl.constexpr = _PATIENCE if S.quasi_newton else 1
    # The row of the phases to score. The current ones are in the other of the two.
    trial = tl.full((32,), S.phases, tl.int32)
    # `made` counts the warp's iterations, and `done` each channel's own.
    running, made, done = valid, tl.zeros((), tl.int32), tl.full((32,), -1, tl.int32)
    small_gains, objective = tl.zeros((32,), tl.int32), tl.zeros((32,), tl.float64)
    bob, eve = zero(tl.float64)
    direction, heard = zero(tl.float64), zero(tl.float64)
    if S.quasi_newton:
        ascent = fresh_ascent(S)
        last_gain, shrinking = tl.zeros((32,), tl.float32), tl.zeros((32,), tl.int1)
    else:
        guess, lag = tl.full((32,), 1, tl.float32), tl.zeros((32,), tl.float32)
    busy = in_any_lane(running)
    while busy:
        scored = trial
        beam = beam_step(ws, scored, running, S)
        after, before = (1 + beam.bob) * (1 + eve), (1 + bob) * (1 + beam.eve)
        difference = (beam.bob - bob) + (eve - beam.eve) + (beam.bob * eve - bob * beam.eve)
        gain = bits_between(after, before, difference, tl.float32)
        accepted, progress = running, gain
        if S.quasi_newton:
            accepted = running & ((done < 0) | (difference > 0))
            # A rejected step is judged by what it promised, so it is not taken for convergence.
            progress = tl.where(accepted, gain, ascent.promised)
        bob, eve = choose(accepted, (beam.bob, beam.eve), (bob, eve))
        direction = choose(accepted, beam.direction, direction)
        heard = choose(accepted, beam.signal[0], heard)
        trial = tl.where(accepted, _other(trial, S), trial)
        objective = tl.where(accepted, objective + gain, objective)
        rounded = objective.to(tl.float32)
        if columns > 0:
            store(history + sample * columns + made, rounded, speaker & running)

        rising = (done < 0) | (progress > tol * tl.minimum(tl.abs(rounded), 1.0))
        small_gains = tl.where(running, tl.where(rising, 0, small_gains + 1), small_gains)
        if S.quasi_newton:
            shrank = accepted & (done >= 0) & (gain < last_gain * _CONTRACTION)
            small_gains = tl.where(shrank & shrinking & ~rising, patience, small_gains)
            shrinking, last_gain = shrank, tl.where(accepted & (done >= 0), gain, 0.0)
        done = tl.where(running, made, done)
        running &= (done < max_iterations) & (small_gains < patience)
        busy = in_any_lane(running)
        if busy:
            if S.quasi_newton:
                ascent = ascend(
                    ws, ascent, beam, scored, _other(trial, S), trial, accepted, made, S
                )
            else:
                # The root's distance from 1 shrinks by a nearly constant factor.
                next_lag = 1 - phase_step(ws, beam, scored, trial, guess, running, S)
                guess, lag = 1 - next_lag * tl.where(next_lag < lag, next_lag / lag, 1.0), next_lag
        made += 1

    outputs = theta + sample * 2 * elements, w + sample * (2 * S.antennas)
    rate = report(
        ws, _other(trial, S), direction, heard, powers[0], outputs[0], outputs[1], exists, S
    )
    code = tl.where(valid, tl.where(small_gains == patience, _CONVERGED, _EXHAUSTED), _INVALID)
    store(objectives + sample, rate.to(tl.float32), speaker)
    tl.store(iterations + sample, done, speaker)
    tl.store(status + sample, code, speaker)


@triton.jit
def _of_sample(pointer: Real, size: Real, sample: Real, shared: Real) -> Real:
    return pointer + sample * tl.where(shared != 0, 0, size)


@triton.jit
def _other(phases: Real, S: tl.constexpr) -> Real:
    return 2 * S.phases + 2 - phases
