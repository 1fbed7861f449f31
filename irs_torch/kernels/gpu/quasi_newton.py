"""L-BFGS on the phases, as in `solvers.quasi_newton`."""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from ...common.tuning import BACKOFF, MAX_TURN
from .algebra import Many, Real, narrow, repeated, turned
from .beamformer import Beam
from .curvature import gradient_bound, measure, precondition
from .lanes import lane, largest, real_from, real_total
from .memory import read, read_real, write, write_real
from .workspace import Workspace, trace_paths

_BACKOFF, _MAX_TURN = tl.constexpr(BACKOFF), tl.constexpr(MAX_TURN)
_BITS_PER_NAT = tl.constexpr(1 / math.log(2))


class Lbfgs(NamedTuple):
    """What the steps carry in registers. The rings of steps and changes are in scratch memory."""

    gradient_scale: Real
    scale: Real
    step_size: Real
    inverses: Real  # lane k: the reciprocal of the product of step and change k, or 0
    model: Many  # the `inverse` of `curvature`
    predicted_gain: Real  # the gain in bits that the last step predicted


@triton.jit
def fresh_lbfgs(S: tl.constexpr) -> Lbfgs:
    one, wide = tl.full((32,), 1, tl.float32), tl.full((32,), 1, tl.float64)
    return Lbfgs(wide, one, one, one * 0, repeated(wide, S.rank if S.rank else 1), one)


@triton.jit
def lbfgs_step(
    ws: Workspace,
    state: Lbfgs,
    beam: Beam,
    scored: Real,
    current: Real,
    trial: Real,
    accepted: Real,
    made: Real,
    S: tl.constexpr,
) -> Lbfgs:
    """Learn from the phases just `scored`, and write the next `trial` from the `current` ones."""
    energies = trace_paths(ws, narrow(beam.direction), S)
    bob, eve = 1 / (1 + beam.bob), 1 / (1 + beam.eve)
    gradient_scale, scale, step_size, inverses = (
        state.gradient_scale,
        state.scale,
        state.step_size,
        state.inverses,
    )
    if made == 0:
        gradient_scale = gradient_bound(ws, energies, bob, eve)
    twice = 2 / gradient_scale
    model = measure(ws, beam, scored, accepted, state.model, bob * twice, eve * twice, S)

    place = made % S.memory
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        gradient = read_real(block, S.step)
        if made > 0:
            change = read_real(block, S.gradient) - gradient
            write_real(block, S.changes + place, change)
            write_real(block, S.work, change)
        write_real(block, S.gradient, gradient, accepted)
    if made > 0:
        curvature = _dot(ws, S.steps + place, S.work, S)
        concave = curvature > 1e-30
        inverses = tl.where(lane(S) == place, tl.where(concave, 1 / curvature, 0.0), inverses)
        precondition(ws, model, S)
        fitted = curvature / _dot(ws, S.work, S.step, S)
        scale = tl.where(concave, tl.minimum(tl.maximum(fitted, 1e-4), 1e2), scale)
        step_size = tl.where(accepted, tl.minimum(step_size / _BACKOFF, 1.0), step_size * _BACKOFF)

    _propose(ws, model, scale, inverses, made, S)
    rise = _take_step(ws, current, trial, S.steps + (made + 1) % S.memory, step_size, S)
    predicted_gain = tl.abs(rise) * gradient_scale.to(tl.float32) * _BITS_PER_NAT
    return Lbfgs(gradient_scale, scale, step_size, inverses, model, predicted_gain)


@triton.jit
def _propose(
    ws: Workspace, model: Many, scale: Real, inverses: Real, made: Real, S: tl.constexpr
) -> None:
    """Write `step` by the two-loop recursion."""
    for offset in range(0, ws.end, S.stride):
        write_real(ws.scratch + offset, S.work, read_real(ws.scratch + offset, S.gradient))
    known, shares = tl.minimum(made, S.memory), tl.zeros((32,), tl.float32)
    for age in range(known):
        place = (made - age) % S.memory
        share = real_from(inverses, place, S) * _dot(ws, S.steps + place, S.work, S)
        shares = tl.where(lane(S) == place, share, shares)
        _add_row(ws, S.work, S.changes + place, -share, S)
    precondition(ws, model, S)
    for offset in range(0, ws.end, S.stride):
        write_real(ws.scratch + offset, S.step, read_real(ws.scratch + offset, S.step) * scale)
    for later in range(known):
        place = (made - known + 1 + later) % S.memory
        excess = real_from(inverses, place, S) * _dot(ws, S.changes + place, S.step, S)
        _add_row(ws, S.step, S.steps + place, real_from(shares, place, S) - excess, S)


@triton.jit
def _take_step(
    ws: Workspace, current: Real, trial: Real, record: Real, step_size: Real, S: tl.constexpr
) -> Real:
    """Shorten `step`, keep it in row `record` and turn by it. Returns step times gradient."""
    longest, rise = tl.zeros((32,), tl.float32), tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        longest = tl.maximum(longest, tl.abs(read_real(ws.scratch + offset, S.step)))
    length = step_size * _MAX_TURN / tl.maximum(largest(longest, S), _MAX_TURN)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        step = read_real(block, S.step) * length
        write_real(block, record, step)
        write(block, trial, turned(read(block, current), step))
        rise = tl.fma(step, read_real(block, S.gradient), rise)
    return real_total(rise, S)


@triton.jit
def _dot(ws: Workspace, left: Real, right: Real, S: tl.constexpr) -> Real:
    partial = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        partial = tl.fma(read_real(block, left), read_real(block, right), partial)
    return real_total(partial, S)


@triton.jit
def _add_row(ws: Workspace, target: Real, row: Real, factor: Real, S: tl.constexpr) -> None:
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        write_real(block, target, tl.fma(read_real(block, row), factor, read_real(block, target)))
