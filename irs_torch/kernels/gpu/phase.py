"""The Θ step of `layers.phase`. t is the paper's μ over the current ``f_E / f_B``."""

import triton
import triton.language as tl

from ...tuning import INERTIA, LARGE_GAIN, ROOT_TOLERANCE
from .algebra import (
    Pair,
    Tile,
    abs2,
    add,
    apply,
    as_column,
    cast,
    cholesky,
    conj,
    diagonal_mask,
    load,
    multiply,
    row_of,
    scale,
    store,
    subtract,
    times_adjoint,
    top_projector,
    total,
    trace,
)
from .channels import Channel, Sizes, element_block, element_paths

_INERTIA, _TOLERANCE = tl.constexpr(INERTIA[0]), tl.constexpr(ROOT_TOLERANCE[0])
_LARGE_GAIN, _MAX_TRIALS = tl.constexpr(LARGE_GAIN), tl.constexpr(12)


@triton.jit
def phase_step(channel: Channel, trial: Tile, direction: Pair, signal: Pair, sizes: Sizes) -> None:
    """Replace the channel's phases. `trial` points to room for L more."""
    is_bob = tl.arange(0, sizes.row_tile) == 0
    powers = abs2(signal)
    floor = 1 / (1 + tl.where(is_bob, tl.sum(powers * is_bob), tl.sum(powers * ~is_bob)))
    weight, signal = channel.gain * tl.sqrt(floor), scale(signal, tl.sqrt(floor))
    direction = cast(direction, tl.float32)

    gram = _gram(channel, direction, sizes)
    path_gain = weight * tl.sqrt(tl.sum(gram[0] * diagonal_mask(sizes.row_tile), 1).to(tl.float64))
    extent = tl.sum(path_gain * path_gain) + 1e-200
    size = extent + tl.sum(path_gain * tl.sqrt(abs2(signal)))
    balance = weight / tl.sqrt(extent)
    gram = cast(scale(gram, balance[:, None] * balance[None, :]), tl.float32)
    majoriser = _majoriser(gram, sizes)
    eigenvalue_scale = (extent / size).to(tl.float32)
    weights = cast(scale(signal, weight / size * (path_gain > 0)), tl.float32)
    weight, floor, signal = weight.to(tl.float32), floor.to(tl.float32), cast(signal, tl.float32)
    # Bob's noise and Eve's, each counted once.
    floor = floor * (tl.arange(0, sizes.row_tile) < 2)

    t, low, high = tl.full((), 1, tl.float32), tl.zeros((), tl.float32), tl.full((), 1, tl.float32)
    previous_t, previous_miss = t, low
    attempt = tl.zeros((), tl.int32)
    while attempt < _MAX_TRIALS:
        eigenvalue = eigenvalue_scale * _eigenvalue(majoriser, t, sizes) + _INERTIA
        signed = scale(weights, tl.where(is_bob, t, -1.0))
        change = _try(channel, trial, direction, signed, eigenvalue, sizes)
        heard = floor + abs2(add(signal, scale(change, weight)))
        ratio = tl.sum(heard * ~is_bob) / tl.sum(heard * is_bob)
        miss = ratio - t
        low, high = tl.where(miss > 0, t, low), tl.where(miss > 0, high, t)
        rise = miss - previous_miss
        secant = t + miss * (previous_t - t) / tl.where(rise == 0, 1.0, rise)
        proposal = tl.where((low < secant) & (secant < high), secant, 0.5 * (low + high))
        proposal = tl.where(attempt == 0, ratio, proposal)
        # The upper end never lowers the objective, so a search that runs out ends there.
        proposal = tl.where(attempt == _MAX_TRIALS - 2, high, proposal)
        gain = tl.minimum(1 - tl.minimum(t, ratio), _LARGE_GAIN)
        settled = (tl.abs(miss) * gain <= t * _TOLERANCE) | (low >= high)
        attempt = tl.where(settled, _MAX_TRIALS, attempt + 1)
        previous_t, previous_miss, t = t, miss, proposal
    _commit(channel, trial, sizes)


@triton.jit
def _gram(channel: Channel, direction: Pair, sizes: Sizes) -> Pair:
    blank = tl.zeros((sizes.row_tile, sizes.row_tile), tl.float32)
    gram = blank, blank
    for start in range(0, sizes.elements, sizes.element_tile):
        paths = element_paths(channel, direction, start, sizes)
        gram = add(gram, times_adjoint(paths, paths))
    return gram


@triton.jit
def _majoriser(gram: Pair, sizes: Sizes) -> tuple[Tile, Tile, Pair]:
    """Bob's and Eve's parts of the trace, and what else `_eigenvalue` needs of the Gram matrix."""
    is_bob = tl.arange(0, sizes.row_tile) == 0
    diagonal = tl.sum(gram[0] * diagonal_mask(sizes.row_tile), 0)
    if sizes.rows == 2:
        rest = total(scale(row_of(gram, 0), ~is_bob), 0)
    else:
        eve = scale(cholesky(gram, sizes.rows, 1e-6)[0], (~is_bob)[None, :])
        rest = times_adjoint(eve, eve)
    return tl.sum(diagonal * is_bob), tl.sum(diagonal * ~is_bob), rest


@triton.jit
def _eigenvalue(majoriser: tl.tuple, t: Tile, sizes: Sizes) -> Tile:
    """``λ(t)``, as in `layers.majoriser`."""
    bob, eve, rest = majoriser
    if sizes.elements == 1:
        eigenvalue = eve - t * bob
    elif sizes.rows == 2:
        half = 0.5 * (eve - t * bob)
        eigenvalue = half + tl.sqrt(half * half + t * tl.maximum(bob * eve - abs2(rest), 0.0))
    else:
        row = tl.arange(0, sizes.row_tile)
        shift = diagonal_mask(sizes.row_tile) & ((row > 0) & (row < sizes.rows))[:, None]
        shifted = rest[0] + t * bob * shift, rest[1]
        projector = top_projector(scale(shifted, 1 / (trace(shifted) + 1e-30)), 14, 1e-3)
        eigenvalue = tl.sum(shifted[0] * projector[0] + shifted[1] * projector[1]) - t * bob
    return eigenvalue


@triton.jit
def _try(
    channel: Channel, trial: Tile, direction: Pair, weights: Pair, eigenvalue: Tile, sizes: Sizes
) -> Pair:
    """Store ``theta(t)`` at `trial`, and return the change it makes to each row's signal."""
    blank = tl.zeros((sizes.row_tile,), tl.float32)
    change = blank, blank
    for start in range(0, sizes.elements, sizes.element_tile):
        paths = element_paths(channel, direction, start, sizes)
        index, exists = element_block(start, sizes)
        theta = load(channel.theta, index, exists)
        target = add(scale(theta, eigenvalue), total(multiply(conj(paths), as_column(weights)), 0))
        turned = scale(target, 1 / tl.sqrt_rn(abs2(target) + 1e-37))
        store(trial, index, turned, exists)
        change = add(change, apply(paths, subtract(turned, theta)))
    return change


@triton.jit
def _commit(channel: Channel, trial: Tile, sizes: Sizes) -> None:
    # A program's threads read phases that others wrote, so they must wait for one another.
    tl.debug_barrier()
    for start in range(0, sizes.elements, sizes.element_tile):
        index, exists = element_block(start, sizes)
        store(channel.theta, index, load(trial, index, exists), exists)
    tl.debug_barrier()
