"""The forward pass, as one launch."""

import triton
import triton.language as tl

from ..algebra import Pair, Real, add_scaled, choose, subtract, to_unit_modulus, zero
from ..beamformer import beam_step
from ..lanes import lane
from ..memory import load, read, store, write
from ..phase import next_guess, phase_step
from ..spectral import spectral_start
from ..transfer import (
    bits_between,
    entry_point,
    load_start,
    open_channel,
    report,
    store_pair,
    store_row,
)
from ..workspace import Workspace, other_phases

_START, _STEPS, _TAPE = (tl.constexpr(1 << bit) for bit in range(3))  # in `present`


@entry_point
def layers_kernel(
    h_ai: Real,
    h_ib: Real,
    h_ie: Real,
    h_ab: Real,
    h_ae: Real,
    power: Real,
    noise_bob: Real,
    noise_eve: Real,
    start: Real,
    steps: Real,
    theta: Real,
    w: Real,
    history: Real,
    tape: Real,
    scratch: Real,
    shared: Real,
    count: Real,
    elements: Real,
    layers: Real,
    present: Real,
    S: tl.constexpr,
) -> None:
    links, levels = (h_ai, h_ib, h_ie, h_ab, h_ae), (power, noise_bob, noise_eve)
    ws, channel = open_channel(links, levels, scratch, shared, count, elements, S)
    sample, exists, valid = channel.sample, channel.exists, channel.valid
    if (present & _START) != 0:
        valid &= load_start(ws, channel, start, shared, S)
    else:
        spectral_start(ws, 0, valid, S)

    speaker, taped = exists & (lane(S) == 0), (present & _TAPE) != 0
    current = tl.full((32,), S.phases, tl.int32)
    guess, lag = tl.full((32,), 1, tl.float32), tl.zeros((32,), tl.float32)
    direction, received = zero(tl.float64), zero(tl.float64)
    for layer in range(layers + 1):
        beam = beam_step(ws, current, valid, S)
        direction, received = beam.direction, beam.signal[0]
        row = tape_row(tape, sample, layer, layers, elements)
        if taped:
            store_row(ws, current, row, exists, S)
        if layer < layers:
            objective = bits_between(1 + beam.bob, 1 + beam.eve, beam.bob - beam.eve, tl.float32)
            store(history + sample * (layers + 1) + layer, objective, speaker)
            root = phase_step(ws, beam, current, other_phases(current, S), guess, valid, S)
            guess, lag = next_guess(root, lag)
            store_pair(row, elements, (root.t, root.eigenvalue), speaker & taped)
            if (present & _STEPS) != 0:
                _take_step(ws, current, layer, read_step(steps, layer, present & _STEPS), S)
            current = other_phases(current, S)

    outputs = theta + sample * 2 * elements, w + sample * (2 * S.antennas)
    rate = report(
        ws, current, direction, received, channel.power, outputs[0], outputs[1], exists, S
    )
    rounded = tl.where(valid, rate.to(tl.float32), float("nan"))
    store(history + sample * (layers + 1) + layers, rounded, speaker)
    last_row = tape_row(tape, sample, layers, layers, elements)
    store_pair(last_row, elements, (rounded, tl.zeros_like(rounded)), speaker & taped)


@triton.jit
def tape_row(tape: Real, sample: Real, layer: Real, layers: Real, elements: Real) -> Real:
    return tape + (sample * (layers + 1) + layer) * (2 * elements + 2)


@triton.jit
def read_step(steps: Real, layer: Real, present: Real) -> Pair:
    """A layer's stride less 1 and its momentum, or zeros."""
    every = tl.zeros((32,), tl.int32)
    pointer, mask = steps + 2 * layer + every, (present + every) != 0
    return load(pointer, mask), load(pointer + 1, mask)


@triton.jit
def overshoot(update: Pair, theta: Pair, last: Pair, step: Pair) -> Pair:
    """A trained step's phases before they are scaled to unit modulus."""
    further = add_scaled(update, subtract(update, theta), step[0])
    return add_scaled(further, subtract(theta, last), step[1])


@triton.jit
def _take_step(ws: Workspace, current: Real, layer: Real, step: Pair, S: tl.constexpr) -> None:
    trial = other_phases(current, S)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        theta = read(block, current)
        last = choose(layer > 0, read(block, S.last), theta)
        moved = overshoot(read(block, trial), theta, last, step)
        # The offset sends zero to 1, and is below rounding for any other number.
        write(block, trial, to_unit_modulus(to_unit_modulus((moved[0] + 1e-18, moved[1]))))
        write(block, S.last, theta)
