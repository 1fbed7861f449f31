"""The damped step in the angles, as in `layers.damping`, and the way back through it."""

from typing import NamedTuple

from ....model.joint_sizes import JointSizes
from ..joint.channels import back_through_surface, through_surface, turn
from ..joint.space import Trial
from ..kinds import ScalarTable, SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import imag_part, real_part, squared
from ..simd.tables import zero
from .algebra import add_adjoint_times, add_product, add_times_adjoint, clear, overlap, reciprocal
from .point import Adjoint
from .space import Damping, Point, Response, make_response, take

# In `Damping.numbers`: each step's length, the weight of the first in the second, and the inverses
# of the first's size and of each step's curvature.
_FIRST, _SECOND, _CARRIED, _OVER_SIZE, _OVER_FIRST, _OVER_SECOND = range(6)


class DampingGradient(NamedTuple):
    """The gradients in the fields of `Damping` that have those names."""

    turns: SlotTable
    weights: SlotTable
    diagonal: SlotTable
    pull: SlotTable
    first: SlotTable
    resistance: Response  # its `turns` are the gradient


@inlined
def make_damping_gradient(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> DampingGradient:
    real = real_part(wide)
    return DampingGradient(
        turns=take(cursor, real, (sizes.elements,)),
        weights=take(cursor, real, (sizes.rows, sizes.users)),
        diagonal=take(cursor, real, (sizes.elements,)),
        pull=take(cursor, real, (sizes.elements,)),
        first=take(cursor, real, (sizes.elements,)),
        resistance=make_response(sizes, wide, cursor),
    )


@inlined
def reflect_factors(sizes: JointSizes, at: Trial, damping: Damping, change: SlotTable) -> None:
    """Set `change` to ``R diag(θ ∘ factors) G``."""
    turn(sizes, at.turned, damping.factors, damping.turned)
    through_surface(sizes, at.outgoing, damping.turned, damping.zeros, change)


@helper
def _respond(sizes: JointSizes, at: Trial, point: Point, damping: Damping, to: Response) -> None:
    """Fill in a response from its `turns`."""
    rows, users = sizes.rows, sizes.users
    for element in range(sizes.elements):
        damping.factors[element] = to.turns[element] * 1j
    reflect_factors(sizes, at, damping, to.change)
    clear(to.fixed, rows * users)
    clear(to.signal, rows * users)
    add_times_adjoint(to.fixed, to.change, point.sent, rows, sizes.antennas, users)
    add_product(to.signal, point.unnulled, to.fixed, rows, rows, users)


@helper
def _weigh(sizes: JointSizes, point: Point, damping: Damping, of: Response, factor: Wide) -> None:
    """Set `grad_signal` to `factor` times the weighted response, and `grad_fixed` from that."""
    rows, users = sizes.rows, sizes.users
    for entry in range(rows * users):
        damping.grad_signal[entry] = of.signal[entry] * (damping.weights[entry] * factor)
    clear(damping.grad_fixed, rows * users)
    add_adjoint_times(damping.grad_fixed, point.unnulled, damping.grad_signal, rows, rows, users)


@helper
def _to_phasors(
    sizes: JointSizes, at: Trial, point: Point, damping: Damping, out: SlotTable
) -> None:
    """Set `out` to the gradient in each phasor times its conjugate, from `grad_fixed`."""
    rows, antennas = sizes.rows, sizes.antennas
    clear(damping.grad_change, rows * antennas)
    add_product(damping.grad_change, damping.grad_fixed, point.sent, rows, sizes.users, antennas)
    back_through_surface(sizes, at.outgoing, at.turned, damping.grad_change, out)


@helper
def find_turns(sizes: JointSizes, at: Trial, point: Point, damping: Damping) -> None:
    """Set `turns`, from `weights`, `pull`, and `diagonal` with its inverse."""
    first, second, elements = damping.first.turns, damping.second.turns, range(sizes.elements)
    size = resisted = remaining = curvature = zero(first)
    for k in elements:
        first[k] = damping.pull[k] * damping.inverse_diagonal[k]
        size += damping.pull[k] * first[k]
    _respond(sizes, at, point, damping, damping.first)
    _weigh(sizes, point, damping, damping.first, zero(first) + 1.0)
    _to_phasors(sizes, at, point, damping, damping.resistance)
    for k in elements:
        resisted += first[k] * imag_part(damping.resistance[k])
    length = size / (size + resisted + 1e-300)

    for k in elements:
        residual = (1.0 - length) * damping.pull[k] - length * imag_part(damping.resistance[k])
        damping.residual[k] = residual
        remaining += residual * residual * damping.inverse_diagonal[k]
    carried = remaining * reciprocal(size)
    for k in elements:
        second[k] = damping.residual[k] * damping.inverse_diagonal[k] + carried * first[k]
        curvature += second[k] * second[k] * damping.diagonal[k]
    _respond(sizes, at, point, damping, damping.second)
    for entry in range(sizes.rows * sizes.users):
        curvature += damping.weights[entry] * squared(damping.second.signal[entry])
    further = remaining * reciprocal(curvature)
    for k in elements:
        damping.turns[k] = length * first[k] + further * second[k]

    numbers = damping.numbers
    numbers[_FIRST], numbers[_SECOND], numbers[_CARRIED] = length, further, carried
    numbers[_OVER_SIZE], numbers[_OVER_FIRST] = reciprocal(size), reciprocal(size + resisted)
    numbers[_OVER_SECOND] = reciprocal(curvature)


@helper
def _response_back(sizes: JointSizes, damping: Damping, of: Response, grad: Point) -> None:
    """Add to the gradients in the beams, from those that `_weigh` left for a response's signal."""
    rows, users = sizes.rows, sizes.users
    add_times_adjoint(grad.unnulled, damping.grad_signal, of.fixed, rows, users, rows)
    add_adjoint_times(grad.sent, damping.grad_fixed, of.change, users, rows, sizes.antennas)


@helper
def find_turns_back(
    sizes: JointSizes,
    at: Trial,
    point: Point,
    damping: Damping,
    given: DampingGradient,
    grad: Point,
    back: Adjoint,
) -> None:
    """From `given.turns`, set the gradients in the inputs, and add to those in beams and angles."""
    first, second, elements = damping.first.turns, damping.second.turns, range(sizes.elements)
    numbers, one, local = damping.numbers, zero(first) + 1.0, back.local
    length, further, carried = numbers[_FIRST], numbers[_SECOND], numbers[_CARRIED]
    grad_length = grad_further = grad_carried = zero(first)
    for k in elements:
        grad_length += given.turns[k] * first[k]
        grad_further += given.turns[k] * second[k]

    # The second step.
    grad_remaining = grad_further * numbers[_OVER_SECOND]
    grad_curvature = 0.0 - grad_remaining * further
    _weigh(sizes, point, damping, damping.second, grad_curvature * 2.0)
    _response_back(sizes, damping, damping.second, grad)
    _to_phasors(sizes, at, point, damping, local)
    for k in elements:
        bent = grad_curvature * second[k]
        grad_second = further * given.turns[k] + bent * damping.diagonal[k] * 2.0
        grad_second += imag_part(local[k])
        back.angles[k] -= second[k] * real_part(local[k])
        grad_carried += grad_second * first[k]
        given.first[k] = length * given.turns[k] + carried * grad_second
        given.diagonal[k] = bent * second[k]
        given.pull[k] = grad_second  # until the residual's gradient is whole
    grad_remaining += grad_carried * numbers[_OVER_SIZE]
    grad_size = 0.0 - grad_carried * carried * numbers[_OVER_SIZE]

    # The residual, and the first step's length.
    grad_resistance = given.resistance.turns
    for k in elements:
        scaled = damping.residual[k] * damping.inverse_diagonal[k]
        grad_scaled = given.pull[k] * damping.inverse_diagonal[k]
        grad_residual = grad_scaled + grad_remaining * scaled * 2.0
        given.diagonal[k] -= scaled * (grad_scaled + grad_remaining * scaled)
        given.pull[k], grad_resistance[k] = (1.0 - length) * grad_residual, length * grad_residual
        grad_length -= grad_residual * (damping.pull[k] + imag_part(damping.resistance[k]))
    grad_resisted = 0.0 - grad_length * length * numbers[_OVER_FIRST]
    grad_size += grad_length * numbers[_OVER_FIRST] + grad_resisted
    for k in elements:
        grad_resistance[k] = grad_resisted * first[k] - grad_resistance[k]

    # The resistance, whose product with its gradient is symmetric in the two responses.
    _respond(sizes, at, point, damping, given.resistance)
    for entry in range(sizes.rows * sizes.users):
        mixed = overlap(given.resistance.signal[entry], damping.first.signal[entry])
        given.weights[entry] = mixed + grad_curvature * squared(damping.second.signal[entry])
    _weigh(sizes, point, damping, damping.first, one)
    _response_back(sizes, damping, given.resistance, grad)
    _weigh(sizes, point, damping, given.resistance, one)
    _response_back(sizes, damping, damping.first, grad)
    _to_phasors(sizes, at, point, damping, local)
    for k in elements:
        resistance = damping.resistance[k]
        back.angles[k] -= grad_resistance[k] * real_part(resistance) + first[k] * real_part(
            local[k]
        )
        grad_first = given.first[k] + imag_part(local[k]) + grad_resisted * imag_part(resistance)
        grad_scaled = (grad_first + grad_size * damping.pull[k]) * damping.inverse_diagonal[k]
        given.pull[k] += grad_size * first[k] + grad_scaled
        given.diagonal[k] -= grad_scaled * first[k]
