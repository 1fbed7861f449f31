"""Back through the Θ step and the trained step after it. The layer's phases are in `trial`."""

from ....common.tuning import FAINTEST_PATHS, FLATTEST_CROSSING
from ..kinds import Array, Mask, Wide
from ..phase import (
    Scaling,
    aim,
    log_ratio_gradient,
    path_overlaps,
    scale_paths,
    target,
)
from ..pipelines import helper, inlined
from ..simd.lanes import absolute, conj, imag_part, inverse_root, real_part, squared
from ..simd.masks import where
from ..simd.sums import folded, totals
from ..simd.tables import lane, zero
from ..tridiagonal import top_of_semidefinite
from ..workspace import BOB, EVE, Workspace
from .forward import overshoot
from .gradients import CHANGE, EIGENVECTOR, TARGET, Gradients

FURTHER, MOMENTUM = 2, 3  # where `totals` holds the gradients of the trained step
# As a share of Eve's paths' energy, in (single, double) precision. Where λ is zero its eigenvector
# is rounding noise, and this margin leaves no derivative.
_MARGIN = (4e-11, 3e-24)


@helper
def phase_step_back(
    ws: Workspace,
    back: Gradients,
    slots: Mask,
    snrs: tuple[Wide, Wide],
    t: Wide,
    eigenvalue: Wide,
    step: Array,
) -> None:
    """Turn `angles` from the next layer's into this one's, and set `signal` and three `factors`."""
    bob, eve = 1.0 / (1.0 + snrs[BOB]), 1.0 / (1.0 + snrs[EVE])
    scaling = scale_paths(ws, slots, snrs[BOB], snrs[EVE])
    _find_eigenvector(ws, back, slots, scaling, t, eigenvalue)
    aim(ws, scaling, t, eigenvalue)
    _trained_step_back(ws, back, slots, step)
    lit = slots & (scaling.bob_energy + scaling.eve_energy > FAINTEST_PATHS**2)
    for slot in slots & ~lit:  # the new phases only turn with the old ones
        for block in range(ws.blocks):
            back.angles[slot, block] += back.update[slot, block]
            back.update[slot, block] = 0.0
    _listen(ws, back, slots, CHANGE)
    _listen(ws, back, slots, EIGENVECTOR)

    # F = f_E - μ f_B at the new phases, in the target's scale, is a sum over rows with these signs.
    shrink = where(lit, scaling.shrink, 0.0)
    signs = (0.0 - t) * bob * shrink, eve * shrink
    root_gradient, fall = _along_the_curve(ws, back, slots, signs, bob * shrink)
    plain_fall = (1.0 + squared(ws.signal[0] + back.received[0, CHANGE])) * bob * shrink
    fall += plain_fall
    crossing = absolute(fall) > FLATTEST_CROSSING * plain_fall
    response = where(crossing, root_gradient / fall, 0.0)  # κ

    aim(ws, scaling, t, eigenvalue)
    eigenvalue_gradient = _target_back(ws, back, slots, signs, response)
    _listen(ws, back, slots, TARGET)
    # Where ψ does not cross zero t stays as it is, and μ follows the current f_E / f_B.
    drift = where(crossing, 0.0, 2.0 * t * root_gradient)
    for row in range(ws.rows):
        sign, signal = signs[min(row, EVE)], ws.signal[row]
        back.factors[row, TARGET] = signal * (0.0 - sign)
        back.factors[row, CHANGE] = (signal + back.received[row, CHANGE]) * (2.0 * response * sign)
        back.factors[row, EIGENVECTOR] = back.received[row, EIGENVECTOR] * (
            2.0 * eigenvalue_gradient * sign
        )
        back.signal[row] = (
            back.factors[row, CHANGE]
            - back.received[row, TARGET] * sign
            + signal * (drift * (eve if row else 0.0 - bob))
        )


@inlined
def _find_eigenvector(
    ws: Workspace, back: Gradients, slots: Mask, scaling: Scaling, t: Wide, eigenvalue: Wide
) -> None:
    """Φ's unit eigenvector is a mix of the paths. Given λ, Bob's part of it follows from Eve's."""
    if ws.elements == 1:
        for slot in slots:
            back.vectors[slot, EIGENVECTOR, 0] = ws.trial[slot, 0]
        return
    small, eves = ws.small, ws.rows - 1
    path_overlaps(ws, slots)
    weight = t * scaling.bob_weight * ws.gains[BOB] / scaling.extent
    share = weight / (eigenvalue + weight * scaling.bob_energy + 1e-290)
    for i in range(eves):
        back.signal[i] = small.matrix[i + 1, 0]
        for j in range(i + 1):
            shared = back.signal[i] * conj(back.signal[j]) * share
            small.matrix[i, j] = small.matrix[i + 1, j + 1] - shared
        small.matrix[i, i] += 1e-5 * scaling.eve_energy  # keeps rounding from making it indefinite
    small.vector[0] = 1.0
    if eves > 1:
        top_of_semidefinite(small, eves, slots)
    energy, overlap = zero(ws.gains), zero(ws.signal)
    for i in range(eves):
        energy += squared(small.vector[i])
        overlap += conj(back.signal[i]) * small.vector[i]
    ws.row_weights[0] = overlap * ((0.0 - share) * inverse_root(energy))
    for i in range(eves):
        ws.row_weights[i + 1] = small.vector[i] * inverse_root(energy)

    for slot in slots:
        length = zero(back.angles)
        for block in range(ws.blocks):
            back.vectors[slot, EIGENVECTOR, block] = entry = log_ratio_gradient(ws, slot, block)
            length += squared(entry)
        back.totals[0, slot] = folded(length)
    margin = _MARGIN[ws.double] * scaling.eve_energy + 1e-60
    ws.real_factors[0] = inverse_root(totals(back.totals, 0) + margin)
    for slot in slots:
        for block in range(ws.blocks):
            back.vectors[slot, EIGENVECTOR, block] *= lane(ws.real_factors, 0, slot)


@inlined
def _trained_step_back(ws: Workspace, back: Gradients, slots: Mask, step: Array) -> None:
    """Take the Θ step again into `theta`, and share `angles` among it, this layer and the last."""
    further, momentum = step
    for slot in slots:
        grad_further = grad_momentum = zero(back.angles)
        for block in range(ws.blocks):
            theta, last = ws.trial[slot, block], back.last[slot, block]
            aimed = target(ws, theta, slot, block)
            back.inverse_size[slot, block] = inverse_size = inverse_root(squared(aimed) + 1e-37)
            ws.theta[slot, block] = update = aimed * inverse_size
            back.vectors[slot, CHANGE, block] = update - theta
            moved = overshoot(update, theta, last, further, momentum)
            term = conj(moved) * (back.angles[slot, block] / (squared(moved) + 1e-37))
            by_update, by_theta, by_last = term * update, term * theta, term * last
            back.update[slot, block] = real_part(by_update) * (1 + further)
            back.angles[slot, block] = back.earlier[slot, block] + real_part(by_theta) * (
                momentum - further
            )
            back.earlier[slot, block] = real_part(by_last) * -momentum
            grad_further += imag_part(by_update - by_theta)
            grad_momentum += imag_part(by_theta - by_last)
        back.totals[FURTHER, slot] = folded(grad_further)
        back.totals[MOMENTUM, slot] = folded(grad_momentum)


@inlined
def _along_the_curve(
    ws: Workspace, back: Gradients, slots: Mask, signs: tuple[Wide, ...], bob_sign: Wide
) -> tuple[Wide, Wide]:
    """Set `rise`. Returns how the loss rises with t, and how F falls by the moving phases."""
    for row in range(ws.rows):
        weight = 2.0 * signs[min(row, EVE)] * ws.gains[min(row, EVE)]
        ws.row_weights[row] = (ws.signal[row] + back.received[row, CHANGE]) * weight
    # The target's derivative in t: Bob's term, and λ's derivative times the phases.
    back.narrow_factors[0, 0] = ws.signal[0] * (bob_sign * ws.gains[BOB])
    ws.real_factors[0] = squared(back.received[0, EIGENVECTOR]) * bob_sign
    for slot in slots:
        grad_loss = grad_balance = zero(back.angles)
        for block in range(ws.blocks):
            update = conj(ws.theta[slot, block])
            back.rise[slot, block] = rise = imag_part(log_ratio_gradient(ws, slot, block) * update)
            shift = conj(ws.paths[slot, 0, block]) * lane(back.narrow_factors, (0, 0), slot)
            shift -= ws.trial[slot, block] * lane(ws.real_factors, 0, slot)
            velocity = imag_part(shift * update) * back.inverse_size[slot, block]
            grad_loss += back.update[slot, block] * velocity
            grad_balance -= rise * velocity
        back.totals[0, slot], back.totals[1, slot] = folded(grad_loss), folded(grad_balance)
    return totals(back.totals, 0), totals(back.totals, 1)


@inlined
def _target_back(
    ws: Workspace, back: Gradients, slots: Mask, signs: tuple[Wide, ...], response: Wide
) -> Wide:
    """Set the target's gradient, and add its share and F's to `angles`. Returns λ's gradient."""
    ws.real_factors[1] = response
    for row in range(ws.rows):
        weight = 2.0 * response * signs[min(row, EVE)] * ws.gains[min(row, EVE)]
        ws.row_weights[row] = (ws.signal[row] + back.received[row, CHANGE]) * weight
    for slot in slots:
        grad_eigenvalue = zero(back.angles)
        for block in range(ws.blocks):
            turn = back.update[slot, block] + back.rise[slot, block] * lane(
                ws.real_factors, 1, slot
            )
            term = ws.theta[slot, block] * (turn * back.inverse_size[slot, block]) * 1j
            back.vectors[slot, TARGET, block] = term
            theta = conj(ws.trial[slot, block])
            grad_eigenvalue += real_part(term * theta)
            term = term * lane(ws.real_factors, 0, slot) - log_ratio_gradient(ws, slot, block)
            back.angles[slot, block] += imag_part(term * theta)
        back.totals[0, slot] = folded(grad_eigenvalue)
    return totals(back.totals, 0)


@helper
def _listen(ws: Workspace, back: Gradients, slots: Mask, k: int) -> None:
    """Set ``received[:, k]`` to ``a @ vectors[k]``."""
    for slot in slots:
        for row in range(ws.rows):
            partial = ws.paths[slot, row, 0] * back.vectors[slot, k, 0]
            for block in range(1, ws.blocks):
                partial += ws.paths[slot, row, block] * back.vectors[slot, k, block]
            ws.sums[row, slot] = folded(partial)
    for row in range(ws.rows):
        back.received[row, k] = totals(ws.sums, row) * ws.gains[min(row, EVE)]
