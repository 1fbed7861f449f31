"""From the phases to H, and from H's gradient back to theirs. Most of the work is here."""

from ....model.joint_sizes import JointSizes
from ..pipelines import helper
from ..simd.lanes import conj
from ..simd.tables import zero
from .space import Gradient, Trial


@helper
def reflect(sizes: JointSizes, at: Trial) -> None:
    """Set `turned` and `effective`."""
    for element in range(sizes.elements):
        for antenna in range(sizes.antennas):
            at.turned[element, antenna] = at.incoming[element, antenna] * at.theta[element]
    for top in range(0, sizes.rows, 2):  # two by two, which halves the loads
        below = min(top + 1, sizes.rows - 1)
        for left in range(0, sizes.antennas, 2):
            right = min(left + 1, sizes.antennas - 1)
            first, second = at.direct[top, left], at.direct[top, right]
            third, fourth = at.direct[below, left], at.direct[below, right]
            for element in range(sizes.elements):
                first += at.outgoing[top, element] * at.turned[element, left]
                second += at.outgoing[top, element] * at.turned[element, right]
                third += at.outgoing[below, element] * at.turned[element, left]
                fourth += at.outgoing[below, element] * at.turned[element, right]
            at.effective[top, left], at.effective[top, right] = first, second
            at.effective[below, left], at.effective[below, right] = third, fourth


@helper
def reflect_back(sizes: JointSizes, at: Trial, back: Gradient) -> None:
    """Set `local` from `grad_effective`."""
    for left in range(0, sizes.elements, 2):
        right = min(left + 1, sizes.elements - 1)
        grad_left = grad_right = zero(back.local)
        for row in range(sizes.rows):
            first = second = zero(back.local)
            for antenna in range(sizes.antennas):
                entry = conj(back.grad_effective[row, antenna])
                first += entry * at.turned[left, antenna]
                second += entry * at.turned[right, antenna]
            grad_left += at.outgoing[row, left] * first
            grad_right += at.outgoing[row, right] * second
        back.local[left], back.local[right] = conj(grad_left), conj(grad_right)
