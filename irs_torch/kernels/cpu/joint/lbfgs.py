"""L-BFGS, as in `solvers.shared.lbfgs`, on the beams' parameters and then the angles."""

from typing import NamedTuple

from ....common.joint_tuning import JOINT_MEMORY, MAX_STEP
from ....model.joint_sizes import JointSizes
from ..kinds import Mask, SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import absolute, larger, real_part, smaller, squared
from ..simd.masks import where
from ..simd.tables import carve, zero
from .space import Trial, dot, parameter_places

# The rows of `vectors`. The rings of steps, and of the fall in gradient over each, come first.
_STEPS, _CHANGES = 0, JOINT_MEMORY
GRADIENT, TRIAL_GRADIENT, DIAGONAL, FREE, _WORK = range(2 * JOINT_MEMORY, 2 * JOINT_MEMORY + 5)


class Memory(NamedTuple):
    vectors: SlotTable
    inverses: SlotTable  # by place in the ring: 1 / (step times change), or 0 if it is not used
    shares: SlotTable
    parameters: SlotTable  # of the current point, like `theta`
    theta: SlotTable


@inlined
def make_memory(sizes: JointSizes, wide: Wide, address: int) -> tuple[Memory, int]:
    real, length = real_part(wide), sizes.parameters + sizes.elements
    vectors, address = carve(address, real, (_WORK + 1, length))
    inverses, address = carve(address, real, (JOINT_MEMORY,))
    shares, address = carve(address, real, (JOINT_MEMORY,))
    parameters, address = carve(address, real, (sizes.parameters,))
    theta, address = carve(address, wide, (sizes.elements,))
    for k in range(length):
        vectors[FREE, k] = 1.0
    return Memory(vectors, inverses, shares, parameters, theta), address


@helper
def learn(
    sizes: JointSizes,
    at: Trial,
    memory: Memory,
    fresh: Mask,
    accepted: Mask,
    place: int,
    scale: Wide,
) -> Wide:
    """Remember the step just tried, and keep its trial where `accepted`. Returns the new scale."""
    vectors, length = memory.vectors, sizes.parameters + sizes.elements
    bend = zero(vectors)
    for k in range(length):
        trial = vectors[TRIAL_GRADIENT, k]
        vectors[_CHANGES + place, k] = change = vectors[GRADIENT, k] - trial
        vectors[DIAGONAL, k] *= where(accepted, vectors[FREE, k], 1.0)
        bend += change * change * vectors[DIAGONAL, k]
        vectors[GRADIENT, k] = where(accepted, trial, vectors[GRADIENT, k])
    for k in range(sizes.parameters):
        memory.parameters[k] = where(accepted, at.parameters[k], memory.parameters[k])
    for element in range(sizes.elements):
        memory.theta[element] = where(accepted, at.theta[element], memory.theta[element])
    curvature = dot(vectors, _STEPS + place, vectors, _CHANGES + place, length)
    memory.inverses[place] = where(curvature > 1e-30, 1.0 / curvature, 0.0)
    if len(fresh):  # a weight of 0 would not cancel a NaN that the last channel left
        for k in range(2 * JOINT_MEMORY * length):
            vectors[k] = where(fresh, 0.0, vectors[k])
        for k in range(JOINT_MEMORY):
            memory.inverses[k] = where(fresh, 0.0, memory.inverses[k])
    return where(curvature > 1e-30, smaller(larger(curvature / bend, 1e-4), 1e2), scale)


@helper
def propose(sizes: JointSizes, memory: Memory, newest: int, scale: Wide, step_size: Wide) -> Wide:
    """The two-loop recursion, into the ring's next place. Returns the predicted gain."""
    vectors, length = memory.vectors, sizes.parameters + sizes.elements
    ages = JOINT_MEMORY  # no slot has use for any older pair
    while ages > 1 and len(memory.inverses[_aged(newest, ages - 1)] > 0.0) == 0:
        ages -= 1
    for k in range(length):
        vectors[_WORK, k] = vectors[GRADIENT, k]
    product = dot(vectors, _STEPS + newest, vectors, _WORK, length)
    for age in range(ages):
        place, older = _aged(newest, age), _aged(newest, min(age + 1, ages - 1))
        memory.shares[place] = share = memory.inverses[place] * product
        product = _add_and_dot(vectors, 0.0 - share, _CHANGES + place, _STEPS + older, length)
    for k in range(length):
        vectors[_WORK, k] *= scale * vectors[DIAGONAL, k]
    product = dot(vectors, _CHANGES + _aged(newest, ages - 1), vectors, _WORK, length)
    for age in range(ages - 1, -1, -1):
        place, newer = _aged(newest, age), _aged(newest, max(age - 1, 0))
        share = memory.shares[place] - memory.inverses[place] * product
        product = _add_and_dot(vectors, share, _STEPS + place, _CHANGES + newer, length)
    longest, row = zero(vectors) + MAX_STEP, _STEPS + (newest + 1) % JOINT_MEMORY
    for k in range(length):
        longest = larger(absolute(vectors[_WORK, k]), longest)
    shrink = step_size * (MAX_STEP / longest)
    for k in range(length):
        vectors[row, k] = vectors[_WORK, k] * shrink
    return absolute(dot(vectors, row, vectors, GRADIENT, length))


@inlined
def _aged(newest: int, age: int) -> int:
    return (newest + JOINT_MEMORY - age) % JOINT_MEMORY


@inlined
def _add_and_dot(vectors: SlotTable, share: Wide, added: int, row: int, length: int) -> Wide:
    """Add a share of one row to the work, and return its product with another, in one pass.

    The sums are those of `dot`, so a slot's bits do not depend on how many pairs others use.
    """
    first = second = third = fourth = zero(vectors)
    for k in range(0, length - 3, 4):
        first += vectors[row, k] * _added(vectors, share, added, k)
        second += vectors[row, k + 1] * _added(vectors, share, added, k + 1)
        third += vectors[row, k + 2] * _added(vectors, share, added, k + 2)
        fourth += vectors[row, k + 3] * _added(vectors, share, added, k + 3)
    for k in range(length - length % 4, length):
        first += vectors[row, k] * _added(vectors, share, added, k)
    return (first + second) + (third + fourth)


@inlined
def _added(vectors: SlotTable, share: Wide, added: int, k: int) -> Wide:
    vectors[_WORK, k] = entry = vectors[_WORK, k] + share * vectors[added, k]
    return entry


@helper
def move(sizes: JointSizes, at: Trial, memory: Memory, newest: int) -> None:
    """Set the trial from the current point and the step that `propose` left."""
    steps, row = memory.vectors, _STEPS + (newest + 1) % JOINT_MEMORY
    for k in range(sizes.parameters):
        at.parameters[k] = memory.parameters[k] + steps[row, k]
    power = parameter_places(sizes)[1]
    at.parameters[power] = smaller(at.parameters[power], 0.0)
    for element in range(sizes.elements):
        half_turn = steps[row, sizes.parameters + element] * 0.5j + 1.0
        turn = half_turn * half_turn * (1.0 / squared(half_turn))
        at.theta[element] = memory.theta[element] * turn
