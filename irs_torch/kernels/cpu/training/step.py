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
    at: Point, of: Point, moved: Array, pushed: tuple[Array, Array], of_result: Array
) -> Array:
    """For ``result = -diagonal * Re(spread)``. Adds to `of`, and returns that of `moved`."""
    (multipliers, spread), weighted = pushed, np.empty(len(moved), np.complex128)
    for element in range(len(moved)):
        weighted[element] = -at.diagonal[element] * of_result[element]
    adjoints, of_moved = _pushed_back(at, weighted)
    for element in range(len(moved)):
        total, diagonal = of_result[element] + of_moved[element].real, at.diagonal[element]
        of.diagonal[element] -= total * spread[element].real
        rest = (moved[element] - diagonal * spread[element].real).conjugate()
        for row in range(len(multipliers)):
            of.jacobian[row, element] += adjoints[row] * rest - multipliers[row] * (
                diagonal * total
            )
    _subtract_pair(at.effective, of.effective, multipliers, adjoints, 1.0)
    _subtract_pair(at.signal[:, None], of.signal[:, None], multipliers, adjoints, -1.0)
    return of_moved


@allocating
def _subtract_pair(rows: Array, of_rows: Array, left: Array, right: Array, sign: float) -> None:
    """The gradient of ``Re(leftᴴ E Eᴴ right)``, where E is Eve's part of `rows`."""
    for column in range(rows.shape[1]):
        on_left = on_right = 0j
        for row in range(len(left)):
            on_left += left[row].conjugate() * rows[1 + row, column]
            on_right += right[row].conjugate() * rows[1 + row, column]
        for row in range(len(left)):
            of_rows[1 + row, column] -= (right[row] * on_left + left[row] * on_right) * sign


@allocating
def step_back(
    at: Point,
    of: Point,
    size: float,
    outputs: Array,
    moves: Array,
    of_outputs: Array,
    of_moves: Array,
    of_mix: Array,
) -> float:
    """From `of_mix`, and Newton's row of `of_moves`. Returns the gradient of `size`."""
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
        _null_back(at, of, outputs, moves, mix, of_outputs, of_moves, of_mix)

    of_size = of_common = 0.0
    for element in range(elements):
        of_common += of_mix[element]
        for kind in range(3):
            of_factor = 0.0
            for move in range(MOVES):
                weight, share = (
                    outputs[MOVES * kind + move],
                    of_mix[element] * factors[kind, element],
                )
                of_outputs[MOVES * kind + move] += share * moves[move, element]
                of_moves[move, element] += share * weight
                of_factor += of_mix[element] * weight * moves[move, element]
            if kind == 1:
                of.local[element] = -of_factor * at.diagonal[element]
                of.diagonal[element] -= of_factor * at.local[element].real
            elif kind == 2:
                of.diagonal[element] += of_factor * size * (0.2 / elements)
                of_size += of_factor * at.diagonal[element] * (0.2 / elements)
        mix[element] = of_moves[_NEWTON, element] - of_moves[_EVES_PART, element]
    of_outputs[COMMON] = of_common * common
    of_common *= outputs[COMMON] / size
    through_eve = _push_back_gradient(at, of, plain, pushed, mix)
    for element in range(elements):
        of_plain = of_moves[_NEWTON, element] + through_eve[element].real
        of.local[element] += 1j * (of_plain * at.diagonal[element] + of_common)
        of.diagonal[element] += of_plain * at.local[element].imag
    return of_size - of_common * common


@allocating
def _null_back(
    at: Point,
    of: Point,
    outputs: Array,
    moves: Array,
    mix: Array,
    of_outputs: Array,
    of_moves: Array,
    of_mix: Array,
) -> None:
    """Through the correction that keeps Eve in her null. `of_mix` becomes that before it."""
    first, second, wanted = outputs[CORRECTION], outputs[CORRECTION + 1], outputs[CORRECTION + 2]
    moved = np.empty(len(mix), np.complex128)
    for element in range(len(mix)):
        sine = mix[element] / (1 + mix[element] ** 2 / 4)
        along = first * sine - wanted * moves[_NEWTON, element]
        moved[element] = complex(along, second * sine * mix[element])
    of_moved = _push_back_gradient(at, of, moved, _pushed_back(at, moved), of_mix)
    for element in range(len(mix)):
        step, of_along, of_across = mix[element], of_moved[element].real, of_moved[element].imag
        shrink = 1 / (1 + step * step / 4)
        sine, of_sine = step * shrink, first * of_along + second * step * of_across
        of_outputs[CORRECTION] += of_along * sine
        of_outputs[CORRECTION + 1] += of_across * sine * step
        of_outputs[CORRECTION + 2] -= of_along * moves[_NEWTON, element]
        of_moves[_NEWTON, element] -= of_along * wanted
        of_mix[element] += of_sine * (2 * shrink - 1) * shrink + of_across * second * sine
