"""From the phases to H, and from H's gradient back to theirs. Most of the work is here."""

from ....model.joint_sizes import JointSizes
from ..kinds import SlotTable
from ..pipelines import helper, inlined
from ..simd.lanes import conj
from ..simd.tables import zero
from .space import Gradient, Trial


@inlined
def reflect(sizes: JointSizes, at: Trial) -> None:
    """Set `turned` and `effective`."""
    turn(sizes, at.incoming, at.theta, at.turned)
    through_surface(sizes, at.outgoing, at.turned, at.direct, at.effective)


@inlined
def reflect_back(sizes: JointSizes, at: Trial, back: Gradient) -> None:
    """Set `local` from `grad_effective`."""
    back_through_surface(sizes, at.outgoing, at.turned, back.grad_effective, back.local)


@helper
def turn(sizes: JointSizes, incoming: SlotTable, factors: SlotTable, turned: SlotTable) -> None:
    """Set `turned` to ``diag(factors) incoming``."""
    for element in range(sizes.elements):
        for antenna in range(sizes.antennas):
            turned[element, antenna] = incoming[element, antenna] * factors[element]


@helper
def through_surface(
    sizes: JointSizes,
    outgoing: SlotTable,
    turned: SlotTable,
    direct: SlotTable,
    effective: SlotTable,
) -> None:
    """Set `effective` to ``outgoing turned + direct``."""
    for top in range(0, sizes.rows, 2):  # two by two, which halves the loads
        below = min(top + 1, sizes.rows - 1)
        for left in range(0, sizes.antennas, 2):
            right = min(left + 1, sizes.antennas - 1)
            first, second = direct[top, left], direct[top, right]
            third, fourth = direct[below, left], direct[below, right]
            for element in range(sizes.elements):
                first += outgoing[top, element] * turned[element, left]
                second += outgoing[top, element] * turned[element, right]
                third += outgoing[below, element] * turned[element, left]
                fourth += outgoing[below, element] * turned[element, right]
            effective[top, left], effective[top, right] = first, second
            effective[below, left], effective[below, right] = third, fourth


@helper
def back_through_surface(
    sizes: JointSizes,
    outgoing: SlotTable,
    turned: SlotTable,
    grad_effective: SlotTable,
    local: SlotTable,
) -> None:
    """Set `local` to the gradient in each phasor times its conjugate, from that in H."""
    for left in range(0, sizes.elements, 2):
        right = min(left + 1, sizes.elements - 1)
        grad_left = grad_right = zero(local)
        for row in range(sizes.rows):
            first = second = zero(local)
            for antenna in range(sizes.antennas):
                entry = conj(grad_effective[row, antenna])
                first += entry * turned[left, antenna]
                second += entry * turned[right, antenna]
            grad_left += outgoing[row, left] * first
            grad_right += outgoing[row, right] * second
        local[left], local[right] = conj(grad_left), conj(grad_right)
