"""A whole solve as one launch: from the raw links to the exact rate, each channel on its own."""

import triton.language as tl

from ...common.tuning import CONTRACTION, PATIENCE
from ...model.solution import Status
from .algebra import Real, choose, zero
from .beamformer import beam_step
from .lanes import in_any_lane, lane
from .memory import store
from .phase import next_guess, phase_step
from .quasi_newton import fresh_lbfgs, lbfgs_step
from .spectral import spectral_start
from .transfer import bits_between, entry_point, load_start, open_channel, report
from .workspace import other_phases

_CONVERGED, _EXHAUSTED, _INVALID, *_ = (tl.constexpr(int(status)) for status in Status)
_PATIENCE, _CONTRACTION = tl.constexpr(PATIENCE), tl.constexpr(CONTRACTION)


@entry_point
def solve_kernel(
    h_ai: Real,
    h_ib: Real,
    h_ie: Real,
    h_ab: Real,
    h_ae: Real,
    power: Real,
    noise_bob: Real,
    noise_eve: Real,
    start: Real,
    theta: Real,
    w: Real,
    objectives: Real,
    iterations: Real,
    status: Real,
    history: Real,
    scratch: Real,
    shared: Real,
    count: Real,
    elements: Real,
    rank: Real,
    tol: Real,
    max_iterations: Real,
    columns: Real,
    S: tl.constexpr,
) -> None:
    """A negative `rank` takes `start`."""
    links, levels = (h_ai, h_ib, h_ie, h_ab, h_ae), (power, noise_bob, noise_eve)
    ws, channel = open_channel(links, levels, scratch, shared, count, elements, S)
    sample, exists, valid = channel.sample, channel.exists, channel.valid
    speaker = exists & (lane(S) == 0)  # the lane that stores a channel's scalars
    if rank < 0:
        valid &= load_start(ws, channel, start, shared, S)
    else:
        spectral_start(ws, rank, valid, S)

    patience: tl.constexpr = _PATIENCE if S.quasi_newton else 1
    # The row of the phases to score. The current ones are in the other of the two.
    trial = tl.full((32,), S.phases, tl.int32)
    # `made` counts the warp's iterations, and `done` each channel's own.
    running, made, done = valid, tl.zeros((), tl.int32), tl.full((32,), -1, tl.int32)
    small_gains, objective = tl.zeros((32,), tl.int32), tl.zeros((32,), tl.float64)
    bob, eve = zero(tl.float64)
    direction, received = zero(tl.float64), zero(tl.float64)
    if S.quasi_newton:
        lbfgs = fresh_lbfgs(S)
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
            # A rejected step is judged by what it predicted, so it is not taken for convergence.
            progress = tl.where(accepted, gain, lbfgs.predicted_gain)
        bob, eve = choose(accepted, (beam.bob, beam.eve), (bob, eve))
        direction = choose(accepted, beam.direction, direction)
        received = choose(accepted, beam.signal[0], received)
        trial = tl.where(accepted, other_phases(trial, S), trial)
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
                lbfgs = lbfgs_step(
                    ws, lbfgs, beam, scored, other_phases(trial, S), trial, accepted, made, S
                )
            else:
                guess, lag = next_guess(phase_step(ws, beam, scored, trial, guess, running, S), lag)
        made += 1

    outputs = theta + sample * 2 * elements, w + sample * (2 * S.antennas)
    rate = report(
        ws,
        other_phases(trial, S),
        direction,
        received,
        channel.power,
        outputs[0],
        outputs[1],
        exists,
        S,
    )
    code = tl.where(valid, tl.where(small_gains == patience, _CONVERGED, _EXHAUSTED), _INVALID)
    store(objectives + sample, rate.to(tl.float32), speaker)
    tl.store(iterations + sample, done, speaker)
    tl.store(status + sample, code, speaker)
