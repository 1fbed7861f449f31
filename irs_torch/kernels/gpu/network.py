"""The light network, as in `init.light`. A channel's lanes share out the hidden units."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...common import light_sizes
from ...common.tuning import FAINTEST_PATHS, LEAST_GRADIENT
from .algebra import Many, Real, narrow, repeated, turned
from .beamformer import beam_step
from .curvature import add_jacobian, gradient_bound, measure, precondition, push_back
from .lanes import lane, real_from, real_total, real_totals
from .memory import load, read, read_real, write, write_real
from .spectral import spectral_start
from .transfer import element_at, entry_point, open_channel, store_row
from .workspace import Workspace, trace_paths

_INPUTS, _OUTPUTS, _MOVES, _MEMORIES, _COMMON, _CORRECTION, _MEMORY = map(
    tl.constexpr,
    (
        light_sizes.INPUTS,
        light_sizes.OUTPUTS,
        light_sizes.MOVES,
        light_sizes.MEMORIES,
        light_sizes.COMMON,
        light_sizes.CORRECTION,
        light_sizes.MEMORY,
    ),
)
_FAINTEST, _LEAST_GRADIENT = tl.constexpr(FAINTEST_PATHS**2), tl.constexpr(LEAST_GRADIENT)
_LAST_STEP, _LAST_NEWTON, _OLDER_STEP = map(tl.constexpr, range(3))  # the rows of `moves`


class _Sums(NamedTuple):
    """Over the elements: the gradient's modulus, the gradient, and its products with the moves."""

    strength: Real
    gradient: Real
    facing: Real
    step_curvature: Real
    plain: Real
    newton: Real
    last_step: Real
    last_newton: Real


@entry_point
def network_kernel(
    h_ai: Real,
    h_ib: Real,
    h_ie: Real,
    h_ab: Real,
    h_ae: Real,
    power: Real,
    noise_bob: Real,
    noise_eve: Real,
    start: Real,
    weights: Real,
    theta: Real,
    scratch: Real,
    shared: Real,
    count: Real,
    elements: Real,
    blocks: Real,
    width: Real,
    S: tl.constexpr,
) -> None:
    """Write each sample's phases to `theta`, which is NaN for an invalid one."""
    links, levels = (h_ai, h_ib, h_ie, h_ab, h_ae), (power, noise_bob, noise_eve)
    ws, channel = open_channel(links, levels, scratch, shared, count, elements, S)
    spectral_start(ws, 0, channel.valid, S)
    blank = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        for move in tl.static_range(3):
            write_real(ws.scratch + offset, S.moves + move, blank)
    # Each variable that the loop carries needs a start of its own, or Triton does not carry it.
    memory = ()
    for _ in tl.static_range(_MEMORIES):
        memory += (tl.zeros((32,), tl.float32),)
    decrement, predicted_gain = tl.zeros((32,), tl.float64), tl.zeros((32,), tl.float64)
    for block in range(blocks):
        own = weights + block * ((_INPUTS + 1 + _OUTPUTS) * width + _OUTPUTS)
        memory, decrement, predicted_gain = _block(
            ws, own, width, memory, decrement, predicted_gain, channel.valid, S
        )
    for offset in range(0, ws.end, S.stride):
        write(ws.scratch + offset, S.phases, (blank + float("nan"), blank), ~channel.valid)
    store_row(ws, S.phases, theta + channel.sample * 2 * elements, channel.exists, S)


@triton.jit
def _block(
    ws: Workspace,
    weights: Real,
    width: Real,
    memory: Many,
    last_decrement: Real,
    predicted_gain: Real,
    valid: Real,
    S: tl.constexpr,
) -> tuple[Many, Real, Real]:
    beam = beam_step(ws, S.phases, valid, S)
    energies = trace_paths(ws, narrow(beam.direction), S)
    bob, eve = 1 / (1 + beam.bob), 1 / (1 + beam.eve)
    gradient_scale = gradient_bound(ws, energies, bob, eve)
    unfitted = repeated(tl.zeros((32,), tl.float64), S.rank)
    inverse = measure(
        ws, beam, S.phases, valid, unfitted, 2 * bob / gradient_scale, 2 * eve / gradient_scale, S
    )
    sums = _newton_step(ws, inverse, S)

    common = sums.gradient / (sums.strength + 1e-30)
    gains = (
        bob,
        eve,
        ws.bob_gain * ws.bob_gain * energies[0].to(tl.float64) * bob,
        ws.eve_gain * ws.eve_gain * energies[1].to(tl.float64) * eve,
    )
    features = _describe(ws, sums, gradient_scale, common, gains, last_decrement, predicted_gain)
    outputs = _perceive(weights, width, features + memory, S)
    told = ()
    for k in tl.static_range(_MEMORY, _OUTPUTS):
        told += (outputs[k] * tl.rsqrt(tl.fma(outputs[k], outputs[k], 1.0)),)
    _mix(ws, outputs, common, sums.strength * 0.2 / ws.elements, inverse, S)
    movable = (energies[0] + energies[1] > _FAINTEST) & (sums.strength > _LEAST_GRADIENT)
    rise = _take_step(ws, movable, S)
    return told, sums.newton.to(tl.float64) * gradient_scale, rise.to(tl.float64) * gradient_scale


@triton.jit
def _newton_step(ws: Workspace, inverse: Many, S: tl.constexpr) -> _Sums:
    """After `measure`, move `step` to `gradient`, and put the Gauss-Newton step in its place."""
    strength = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        strength += read_real(block, S.work)
        write_real(block, S.gradient, read_real(block, S.step))
        write_real(block, S.work, read_real(block, S.step))
    precondition(ws, inverse, S)
    sums = repeated(tl.zeros((32,), tl.float32), 7)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        gradient, diagonal = read_real(block, S.gradient), read_real(block, S.inverse_diagonal)
        last = read_real(block, S.moves + _LAST_STEP)
        sums = (
            sums[0] + gradient,
            tl.fma(read_real(block, S.facing), diagonal, sums[1]),
            sums[2] + last * last / diagonal,
            tl.fma(gradient * diagonal, gradient, sums[3]),
            tl.fma(read_real(block, S.step), gradient, sums[4]),
            tl.fma(last, gradient, sums[5]),
            tl.fma(read_real(block, S.moves + _LAST_NEWTON), gradient, sums[6]),
        )
    totals = real_totals(sums, S)
    return _Sums(
        real_total(strength, S),
        real_from(totals, 0, S),
        real_from(totals, 1, S),
        real_from(totals, 2, S),
        real_from(totals, 3, S),
        real_from(totals, 4, S),
        real_from(totals, 5, S),
        real_from(totals, 6, S),
    )


@triton.jit
def _describe(
    ws: Workspace,
    sums: _Sums,
    gradient_scale: Real,
    common: Real,
    gains: Many,
    last_decrement: Real,
    last_prediction: Real,
) -> Many:
    """The features. Products are divided by the gradient's size, to suit single precision."""
    size = sums.strength.to(tl.float64) * gradient_scale
    shrink = 1 / (size + 1e-15 * (tl.abs(last_prediction) + tl.abs(last_decrement)) + 1e-100)
    earlier, predicted_gain = narrow((last_decrement * shrink, last_prediction * shrink))
    share = (gradient_scale * shrink).to(tl.float32)
    decrement, step_curvature = sums.newton * share, sums.step_curvature * share
    along_step, along_newton = sums.last_step * share, sums.last_newton * share
    pairs = (
        (along_step, predicted_gain), (along_step, decrement),
        (along_newton, earlier), (along_newton, decrement),
        (decrement, earlier), (decrement, sums.plain * share), (decrement, predicted_gain),
        (predicted_gain, step_curvature), (common * common, decrement),
    )  # fmt: skip
    features = ()
    for k in tl.static_range(len(pairs)):
        top, bottom = pairs[k]
        features += (2 * top * tl.rsqrt(tl.fma(top, top, tl.fma(bottom, bottom, 1e-14))),)
    sizes = gains + (size, decrement, step_curvature, 1 - sums.facing / ws.elements)
    for k in tl.static_range(len(sizes)):
        root = tl.minimum(tl.abs(sizes[k].to(tl.float32)), 1e30) + 1e-8
        features += (5 * tl.rsqrt(tl.rsqrt(tl.rsqrt(tl.rsqrt(root)))) - 4,)
    return features


@triton.jit
def _perceive(weights: Real, width: Real, inputs: Many, S: tl.constexpr) -> Many:
    """`LightBlock`, for the weights as `light.flat_weights` lays them out."""
    second = weights + (_INPUTS + 1) * width
    sums = repeated(tl.zeros((32,), tl.float32), _OUTPUTS)
    for first in range(0, width, S.lanes):
        neuron = first + lane(S)
        exists = neuron < width
        hidden = load(weights + _INPUTS * width + neuron, exists)
        for k in tl.static_range(_INPUTS):
            hidden = tl.fma(load(weights + _INPUTS * neuron + k, exists), inputs[k], hidden)
        hidden = 0.5 * (hidden + tl.sqrt(tl.fma(hidden, hidden, 1.0)) - 1)
        sums = _add_column(sums, second + neuron, width, hidden, exists)
    outputs = ()
    for k in tl.static_range(_OUTPUTS):
        bias = load(second + _OUTPUTS * width + k + tl.zeros((32,), tl.int32))
        outputs += (real_total(sums[k], S) + bias,)
    return outputs


@triton.jit
def _add_column(sums: Many, column: Real, width: Real, factor: Real, exists: Real) -> Many:
    added = ()
    for k in tl.static_range(len(sums)):
        added += (tl.fma(load(column + k * width, exists), factor, sums[k]),)
    return added


@triton.jit
def _mix(
    ws: Workspace, outputs: Many, common: Real, weakness: Real, inverse: Many, S: tl.constexpr
) -> None:
    """Write the block's step to `work`."""
    along = repeated(tl.zeros((32,), tl.float32), S.rank)
    across = repeated(tl.zeros((32,), tl.float32), S.rank)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        diagonal, newton = read_real(block, S.inverse_diagonal), read_real(block, S.step)
        moves = (newton, read_real(block, S.gradient) * diagonal - newton)
        for move in tl.static_range(3):
            moves += (read_real(block, S.moves + move),)
        mix = tl.fma(outputs[_COMMON], common, _weighted(moves, outputs, 0))
        mix += _weighted(moves, outputs, _MOVES) * (1 - read_real(block, S.facing) * diagonal)
        mix += _weighted(moves, outputs, 2 * _MOVES) * (diagonal * weakness - 0.3)
        write_real(block, S.work, mix)
        if S.rows > S.antennas:  # the beam alone cannot null Eve
            sine = mix / tl.fma(0.25 * mix, mix, 1.0)
            wanted = newton * outputs[_CORRECTION + 2]
            along = add_jacobian(along, block, sine * outputs[_CORRECTION] - wanted, S)
            across = add_jacobian(across, block, sine * mix * outputs[_CORRECTION + 1], S)
    if S.rows > S.antennas:
        crossed = real_from(real_totals(across, S), lane(S) ^ 1, S)
        leak = real_totals(along, S) + tl.where(lane(S) % 2 == 1, crossed, -crossed)
        push_back(ws, inverse, leak, S.work, S)


@triton.jit
def _weighted(moves: Many, weights: Many, first: tl.constexpr) -> Real:
    mix = moves[0] * weights[first]
    for k in tl.static_range(1, _MOVES):
        mix = tl.fma(moves[k], weights[first + k], mix)
    return mix


@triton.jit
def _take_step(ws: Workspace, movable: Real, S: tl.constexpr) -> Real:
    """Turn by `work`, and remember the moves. Returns step times gradient."""
    rise = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block, moving = ws.scratch + offset, movable & (element_at(offset, S) < ws.elements)
        step = tl.where(moving, read_real(block, S.work), 0.0)
        write_real(block, S.moves + _OLDER_STEP, read_real(block, S.moves + _LAST_STEP))
        write_real(block, S.moves + _LAST_STEP, step)
        write_real(block, S.moves + _LAST_NEWTON, tl.where(moving, read_real(block, S.step), 0.0))
        write(block, S.phases, turned(read(block, S.phases), step))
        rise = tl.fma(step, read_real(block, S.gradient), rise)
    return real_total(rise, S)
