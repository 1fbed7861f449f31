"""Back through the W step, by the derivative of its eigenvalue equation ``A w = ρ C w``."""

import math

from ....common.tuning import TIED_GAP
from ..kinds import SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, inverse_root, real_part, squared
from ..simd.masks import where
from ..simd.tables import zero
from ..workspace import BOB, EVE, Workspace
from .gradients import ACROSS, PHASES, Gradients


@helper
def beam_step_back(
    ws: Workspace, back: Gradients, snrs: tuple[Wide, Wide], grad_objective: Wide
) -> None:
    """From the gradients of `direction`, `signal` and the objective, set the two terms of H's."""
    bob, eve = 1.0 / (1.0 + snrs[BOB]), 1.0 / (1.0 + snrs[EVE])
    ratio = (1.0 + snrs[BOB]) * eve
    along = zero(ws.signal)
    for antenna in range(ws.antennas):
        for row in range(ws.rows):
            back.direction[antenna] += conj(ws.effective[row, antenna]) * back.signal[row]
        along += conj(ws.direction[antenna]) * back.direction[antenna]
    for antenna in range(ws.antennas):
        back.direction[antenna] -= ws.direction[antenna] * along
    _solve(ws, back, ratio, (snrs[BOB] - snrs[EVE]) * eve, eve)

    energy = zero(ws.gains) + 1e-290
    for antenna in range(ws.antennas):
        energy += squared(back.across[antenna])
    shrink = inverse_root(energy)
    for antenna in range(ws.antennas):
        back.across[antenna] *= shrink
    # The objective is stationary in w, so its gradient needs no solve.
    grad_snr = grad_objective * (2 / math.log(2))
    for row in range(ws.rows):
        received = zero(ws.signal)
        for antenna in range(ws.antennas):
            received += ws.effective[row, antenna] * back.across[antenna]
        back.received[row, PHASES], back.received[row, ACROSS] = ws.signal[row], received
        weight = energy * shrink * (0.0 - ratio) if row else energy * shrink
        own = ws.signal[row] * (grad_snr * (0.0 - eve if row else bob))
        back.factors[row, PHASES] = back.signal[row] + own + received * weight
        back.factors[row, ACROSS] = ws.signal[row] * weight


@inlined
def _solve(ws: Workspace, back: Gradients, ratio: Wide, excess: Wide, eve: Wide) -> None:
    """Set `across` to the v of ``(ρ C - A) v = direction`` for which ``wᴴ C v = 0``.

    Outside the span of H's rows that matrix is `excess`, ρ - 1, so only the span needs a solve.
    """
    axes = _span_the_rows(ws, back)
    system, solution, filler = ws.small.matrix, ws.small.vector, ws.small.links
    leak = bob = zero(ws.gains)
    for i in range(axes):
        solution[i] = _overlap(ws, back.basis, i, back.direction)
        filler[i] = _overlap(ws, back.basis, i, ws.direction)  # becomes C w
        bob += squared(back.reduced[0, i])
        for row in range(1, ws.rows):
            filler[i] += conj(back.reduced[row, i]) * ws.signal[row]
            leak += squared(back.reduced[row, i])
    spread = excess + leak / (1.0 + leak)  # bounds the gaps between the pencil's eigenvalues
    tied = TIED_GAP * spread + 1e-290
    for antenna in range(ws.antennas):
        outside = back.direction[antenna]
        for i in range(axes):
            outside -= back.basis[i, antenna] * solution[i]
        back.across[antenna] = where(excess > tied, outside * (1.0 / excess), 0.0)

    for i in range(axes):
        for j in range(i + 1):
            entry = zero(system)
            for row in range(1, ws.rows):
                entry += conj(back.reduced[row, i]) * back.reduced[row, j]
            entry = entry * ratio - conj(back.reduced[0, i]) * back.reduced[0, j]
            system[i, j] = entry + filler[i] * conj(filler[j]) * (spread * eve)
        system[i, i] += excess
    _solve_semidefinite(ws, axes, tied + 1e-14 * (ratio * leak + bob))
    for antenna in range(ws.antennas):
        for i in range(axes):
            back.across[antenna] += back.basis[i, antenna] * solution[i]


@inlined
def _span_the_rows(ws: Workspace, back: Gradients) -> int:
    """Set an orthonormal `basis` that spans H's rows, and `reduced` to H in it."""
    axes = min(ws.rows, ws.antennas)
    for i in range(axes):
        if ws.antennas > ws.rows:
            _next_axis(ws, back, i)
        else:
            for antenna in range(ws.antennas):
                back.basis[i, antenna] = 1.0 if antenna == i else 0.0
        for row in range(ws.rows):
            entry = zero(ws.signal)
            for antenna in range(ws.antennas):
                entry += ws.effective[row, antenna] * back.basis[i, antenna]
            back.reduced[row, i] = entry
    return axes


@inlined
def _next_axis(ws: Workspace, back: Gradients, i: int) -> None:
    """Gram-Schmidt, twice for accuracy. A row that repeats earlier ones gives zero."""
    axis, before, after = back.across, zero(ws.gains), zero(ws.gains)
    for antenna in range(ws.antennas):
        axis[antenna] = conj(ws.effective[i, antenna])
        before += squared(axis[antenna])
    for _ in range(2):
        for j in range(i):
            overlap = _overlap(ws, back.basis, j, axis)
            for antenna in range(ws.antennas):
                axis[antenna] -= back.basis[j, antenna] * overlap
    for antenna in range(ws.antennas):
        after += squared(axis[antenna])
    shrink = where(after > 1e-24 * before + 1e-290, inverse_root(after), 0.0)
    for antenna in range(ws.antennas):
        back.basis[i, antenna] = axis[antenna] * shrink


@inlined
def _overlap(ws: Workspace, basis: SlotTable, i: int, vector: SlotTable) -> Wide:
    found = zero(basis)
    for antenna in range(ws.antennas):
        found += conj(basis[i, antenna]) * vector[antenna]
    return found


@inlined
def _solve_semidefinite(ws: Workspace, size: int, least_pivot: Wide) -> None:
    """By Cholesky, in the small matrix and vector. The direction of a tied pivot is left out."""
    factor, vector, inverses = ws.small.matrix, ws.small.vector, ws.small.pivots
    for i in range(size):
        for j in range(i + 1):
            entry = factor[i, j]
            for k in range(j):
                entry -= factor[i, k] * conj(factor[j, k])
            if j < i:
                factor[i, j] = entry * inverses[j]
                vector[i] -= factor[i, j] * vector[j]
            else:
                inverses[i] = where(real_part(entry) > least_pivot, inverse_root(entry), 0.0)
        vector[i] *= inverses[i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= conj(factor[k, i]) * vector[k]
        vector[i] *= inverses[i]
