"""One layer, as `layers.gradient_layer.ascend` takes it, and the way back through it."""

from typing import NamedTuple

from ....model.joint_sizes import JointSizes
from ..joint.objective import evaluate
from ..joint.space import Trial
from ..kinds import Array, Mask, ScalarTable, SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, imag_part, larger, real_part, root, squared
from ..simd.masks import where
from ..simd.tables import zero
from .algebra import phasor, reciprocal, tanh
from .damping import (
    DampingGradient,
    find_turns,
    find_turns_back,
    make_damping_gradient,
    reflect_factors,
)
from .point import Adjoint, form_point
from .rates import power_slopes_back, rate_scale, rate_scale_back, shares_back
from .slope import find_slope, find_slope_back
from .space import (
    ANGLE_STRIDE,
    MOMENTUM,
    SHARE_STRIDE,
    TEMPERATURE,
    WEIGHT_STRIDE,
    Constants,
    Damping,
    Point,
    Slope,
    Tape,
    make_slope,
    take,
)


class StepGradient(NamedTuple):
    """The gradients that only a step has. The first three pass from layer to layer."""

    moves: SlotTable
    turns: SlotTable
    rate_scale: SlotTable
    shares: SlotTable  # in `Trial.shares`
    slope: Slope
    damping: DampingGradient


@inlined
def make_step_gradient(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> StepGradient:
    real = real_part(wide)
    return StepGradient(
        moves=take(cursor, real, (sizes.rows + sizes.users,)),
        turns=take(cursor, real, (sizes.elements,)),
        rate_scale=take(cursor, real, (1,)),
        shares=take(cursor, real, (sizes.rows, sizes.users)),
        slope=make_slope(sizes, wide, cursor),
        damping=make_damping_gradient(sizes, wide, cursor),
    )


@inlined
def _scales_itself(sizes: JointSizes, constants: Constants, layer: int) -> bool:
    """Return whether a layer's temperature follows its own rates, for want of a layer before."""
    return layer == 0 and constants.damping > 0 and sizes.least + sizes.worst > 0


@inlined
def _stride_of(sizes: JointSizes, rule: Array, variable: int) -> float:
    return rule[WEIGHT_STRIDE] if variable < sizes.rows else rule[SHARE_STRIDE]


@helper
def plan_step(
    sizes: JointSizes,
    at: Trial,
    point: Point,
    slope: Slope,
    damping: Damping,
    tape: Tape,
    state: int,
    layer: int,
    rule: Array,
    constants: Constants,
    slots: Mask,
) -> tuple[Wide, Wide, Wide]:
    """Find the step from a state of the tape, under the layer's row of the schedule.

    Returns the objective at that state in nats, the temperature, and the scale of the rates.
    """
    for element in range(sizes.elements):
        at.theta[element] = tape.theta[state, element]
    form_point(sizes, at, point, tape.variables, state, False)
    temperature = tape.rate_scale[state] * rule[TEMPERATURE]
    objective = evaluate(sizes, at, slots, temperature)[1]
    scale = rate_scale(sizes, at, constants.harmonic)
    if _scales_itself(sizes, constants, layer):
        temperature = scale * rule[TEMPERATURE]
        evaluate(sizes, at, slots, temperature)
    find_slope(sizes, at, point, slope)
    for variable in range(sizes.rows + sizes.users):
        slope.bounded[variable] = tanh(slope.variables[variable] / scale)

    floor = zero(damping.diagonal)
    for element in range(sizes.elements):
        damping.diagonal[element] = root(squared(slope.local[element]))
        floor += damping.diagonal[element] * (constants.floor / sizes.elements)
    for element in range(sizes.elements):
        diagonal = where(floor > 0.0, damping.diagonal[element] + floor, 1.0)
        damping.diagonal[element], damping.inverse_diagonal[element] = diagonal, 1.0 / diagonal
        carried = diagonal * tape.turns[state, element] * rule[MOMENTUM]
        damping.pull[element] = imag_part(slope.local[element]) * rule[ANGLE_STRIDE] + carried
    for entry in range(sizes.rows * sizes.users):
        damping.weights[entry] = larger(slope.power_slopes[entry] * -constants.damping, 0.0)
    find_turns(sizes, at, point, damping)
    return objective, temperature, scale


@helper
def take_step(
    sizes: JointSizes,
    slope: Slope,
    damping: Damping,
    tape: Tape,
    state: int,
    following: int,
    rule: Array,
) -> None:
    """Write the state that follows the planned step, which may be in the same place."""
    for k in range(sizes.rows + sizes.users):
        move = slope.bounded[k] * _stride_of(sizes, rule, k) + tape.moves[state, k] * rule[MOMENTUM]
        tape.variables[following, k] = tape.variables[state, k] + move
        tape.moves[following, k] = move
    for element in range(sizes.elements):
        tape.theta[following, element] = tape.theta[state, element] * phasor(damping.turns[element])
        tape.turns[following, element] = damping.turns[element]


@helper
def step_back(
    sizes: JointSizes,
    at: Trial,
    point: Point,
    slope: Slope,
    damping: Damping,
    tape: Tape,
    layer: int,
    rule: Array,
    constants: Constants,
    temperature: Wide,
    scale: Wide,
    given: StepGradient,
    grad: Point,
    back: Adjoint,
) -> tuple[Wide, Wide]:
    """Take the gradients in the following state back through a planned step, as far as its point.

    Returns the gradients in the layer's log stride and in its momentum.
    """
    grad_stride = grad_momentum = zero(given.moves)
    grad_scale = given.rate_scale[0]
    for k in range(sizes.rows + sizes.users):
        grad_move, bounded = given.moves[k] + back.variables[k], slope.bounded[k]
        grad_stride += grad_move * bounded * _stride_of(sizes, rule, k)
        grad_momentum += grad_move * tape.moves[layer, k]
        given.moves[k] = grad_move * rule[MOMENTUM]
        entry = grad_move * (1.0 - bounded * bounded) * _stride_of(sizes, rule, k) / scale
        given.slope.variables[k] = entry
        grad_scale -= entry * slope.variables[k] / scale

    for element in range(sizes.elements):
        given.damping.turns[element] = given.turns[element] + back.angles[element]
    find_turns_back(sizes, at, point, damping, given.damping, grad, back)
    grad_floor = zero(given.moves)
    for element in range(sizes.elements):
        grad_pull, last = given.damping.pull[element], tape.turns[layer, element]
        grad_stride += grad_pull * imag_part(slope.local[element]) * rule[ANGLE_STRIDE]
        grad_momentum += grad_pull * damping.diagonal[element] * last
        given.turns[element] = grad_pull * damping.diagonal[element] * rule[MOMENTUM]
        given.damping.diagonal[element] += grad_pull * last * rule[MOMENTUM]
        grad_floor += given.damping.diagonal[element] * (constants.floor / sizes.elements)
    for element in range(sizes.elements):
        local = slope.local[element]
        radial = (given.damping.diagonal[element] + grad_floor) * reciprocal(root(squared(local)))
        grad_local = local * radial + given.damping.pull[element] * (1j * rule[ANGLE_STRIDE])
        back.angles[element] += imag_part(conj(grad_local) * local)
        damping.factors[element] = grad_local
    reflect_factors(sizes, at, damping, given.slope.effective)
    for entry in range(sizes.rows * sizes.users):
        grad_slope = given.damping.weights[entry] * -constants.damping
        given.slope.power_slopes[entry] = where(damping.weights[entry] > 0.0, grad_slope, 0.0)

    find_slope_back(sizes, at, point, slope, given.slope, grad, back)
    power_slopes_back(sizes, at, point, given.slope.power_slopes, grad, given.shares)
    grad_last_scale = shares_back(sizes, at, temperature, given.shares, back.rates)
    grad_last_scale *= rule[TEMPERATURE]
    given.rate_scale[0] = grad_last_scale
    if _scales_itself(sizes, constants, layer):
        grad_scale += grad_last_scale
    rate_scale_back(sizes, at, constants.harmonic, scale, grad_scale, back.rates)
    return grad_stride, grad_momentum
