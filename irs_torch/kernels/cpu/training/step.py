"""The way back through a block's step, as `init.light.refine` takes it."""

import numpy as np

from ....common.light_sizes import COMMON, CORRECTION, MOVES
from ..kinds import Array
from ..pipelines import allocating
from .algebra import solve
from .linearisation import Point

_NEWTON, _EVES_PART, _CARRIED = range(3)  # in `moves`; the last three come from earlier blocks


@allocating
def _pushed_back(at: Point, moved: Array) -> tuple[Array, Array]:
    """Woodbury's multipliers for the change in Eve's signal, and the adjoint Jacobian on them."""
    count, elements = at.jacobian.shape
    parts = np.empty(2 * count, np.float64)
    for row in range(count):
        entry = 0j
        for element in range(elements):
            entry += at.jacobian[row, element] * moved[element]
        parts[row], parts[count + row] = entry.real, entry.imag
    solve(at.system, parts)
    multipliers, spread = np.empty(count, np.complex128), np.empty(elements, np.complex128)
    for row in range(count):
        multipliers[row] = complex(parts[row], parts[count + row])
    for element in range(elements):
        spread[element] = 0
        for row in range(count):
            spread[element] += at.jacobian[row, element].conjugate() * multipliers[row]
    return multipliers, spread


@allocating
def _push_back_gradient(
    at: Point, of: Point, moved: Array, pushed: tuple[Array, Array], grad_result: Array
) -> Array:
    """For ``result = -diagonal * Re(spread)``. Adds to `of`, and returns that of `moved`."""
    (multipliers, spread), weighted = pushed, np.empty(len(moved), np.complex128)
    for element in range(len(moved)):
        weighted[element] = -at.diagonal[element] * grad_result[element]
    adjoints, grad_moved = _pushed_back(at, weighted)
    for element in range(len(moved)):
        total, diagonal = grad_result[element] + grad_moved[element].real, at.diagonal[element]
        of.diagonal[element] -= total * spread[element].real
        rest = (moved[element] - diagonal * spread[element].real).conjugate()
        for row in range(len(multipliers)):
            of.jacobian[row, element] += adjoints[row] * rest - multipliers[row] * (
                diagonal * total
            )
    _subtract_pair(at.effective, of.effective, multipliers, adjoints, 1.0)
    _subtract_pair(at.signal[:, None], of.signal[:, None], multipliers, adjoints, -1.0)
    return grad_moved


@allocating
def _subtract_pair(rows: Array, grad_rows: Array, left: Array, right: Array, sign: float) -> None:
    """The gradient of ``Re(leftᴴ E Eᴴ right)``, where E is Eve's part of `rows`."""
    for column in range(rows.shape[1]):
        on_left = on_right = 0j
        for row in range(len(left)):
            on_left += left[row].conjugate() * rows[1 + row, column]
            on_right += right[row].conjugate() * rows[1 + row, column]
        for row in range(len(left)):
            grad_rows[1 + row, column] -= (right[row] * on_left + left[row] * on_right) * sign


@allocating
def step_back(
    at: Point,
    of: Point,
    size: float,
    outputs: Array,
    moves: Array,
    grad_outputs: Array,
    grad_moves: Array,
    grad_mix: Array,
) -> float:
    """From `grad_mix`, and Newton's row of `grad_moves`. Returns the gradient of `size`."""
    elements = len(at.local)
    plain, common = np.empty(elements, np.complex128), 0.0
    for element in range(elements):
        plain[element] = at.local[element].imag * at.diagonal[element]
        common += at.local[element].imag / size
    pushed = _pushed_back(at, plain)
    # Each element's factor for the three weights of a move: 1, its misalignment and its weakness.
    factors, mix = np.empty((3, elements), np.float64), np.empty(elements, np.float64)
    for element in range(elements):
        diagonal = at.diagonal[element]
        moves[_EVES_PART, element] = diagonal * pushed[1][element].real
        moves[_NEWTON, element] = plain[element].real - moves[_EVES_PART, element]
        factors[0, element], factors[1, element] = 1.0, 1 - at.local[element].real * diagonal
        factors[2, element] = diagonal * size * (0.2 / elements) - 0.3
        mix[element] = outputs[COMMON] * common
        for kind in range(3):
            for move in range(MOVES):
                mix[element] += (
                    outputs[MOVES * kind + move] * moves[move, element] * factors[kind, element]
                )
    if len(at.signal) > len(at.beam):
        _null_back(at, of, outputs, moves, mix, grad_outputs, grad_moves, grad_mix)

    grad_size = grad_common = 0.0
    for element in range(elements):
        grad_common += grad_mix[element]
        for kind in range(3):
            grad_factor = 0.0
            for move in range(MOVES):
                weight, share = (
                    outputs[MOVES * kind + move],
                    grad_mix[element] * factors[kind, element],
                )
                grad_outputs[MOVES * kind + move] += share * moves[move, element]
                grad_moves[move, element] += share * weight
                grad_factor += grad_mix[element] * weight * moves[move, element]
            if kind == 1:
                of.local[element] = -grad_factor * at.diagonal[element]
                of.diagonal[element] -= grad_factor * at.local[element].real
            elif kind == 2:
                of.diagonal[element] += grad_factor * size * (0.2 / elements)
                grad_size += grad_factor * at.diagonal[element] * (0.2 / elements)
        mix[element] = grad_moves[_NEWTON, element] - grad_moves[_EVES_PART, element]
    grad_outputs[COMMON] = grad_common * common
    grad_common *= outputs[COMMON] / size
    through_eve = _push_back_gradient(at, of, plain, pushed, mix)
    for element in range(elements):
        grad_plain = grad_moves[_NEWTON, element] + through_eve[element].real
        of.local[element] += 1j * (grad_plain * at.diagonal[element] + grad_common)
        of.diagonal[element] += grad_plain * at.local[element].imag
    return grad_size - grad_common * common


@allocating
def _null_back(
    at: Point,
    of: Point,
    outputs: Array,
    moves: Array,
    mix: Array,
    grad_outputs: Array,
    grad_moves: Array,
    grad_mix: Array,
) -> None:
    """Through the correction that keeps Eve in her null. `grad_mix` becomes that before it."""
    first, second, wanted = outputs[CORRECTION], outputs[CORRECTION + 1], outputs[CORRECTION + 2]
    moved = np.empty(len(mix), np.complex128)
    for element in range(len(mix)):
        sine = mix[element] / (1 + mix[element] ** 2 / 4)
        along = first * sine - wanted * moves[_NEWTON, element]
        moved[element] = complex(along, second * sine * mix[element])
    grad_moved = _push_back_gradient(at, of, moved, _pushed_back(at, moved), grad_mix)
    for element in range(len(mix)):
        step, grad_along, grad_across = (
            mix[element],
            grad_moved[element].real,
            grad_moved[element].imag,
        )
        shrink = 1 / (1 + step * step / 4)
        sine, grad_sine = step * shrink, first * grad_along + second * step * grad_across
        grad_outputs[CORRECTION] += grad_along * sine
        grad_outputs[CORRECTION + 1] += grad_across * sine * step
        grad_outputs[CORRECTION + 2] -= grad_along * moves[_NEWTON, element]
        grad_moves[_NEWTON, element] -= grad_along * wanted
        grad_mix[element] += grad_sine * (2 * shrink - 1) * shrink + grad_across * second * sine
