"""The diagonal preconditioner, as in `solvers.methods.joint.curvature`."""

from ....common.joint_tuning import DAMPING, FAINTEST_COLUMN, FLATTEST_MIX
from ....common.tuning import CURVATURE_FLOOR
from ....model.joint_sizes import JointSizes
from ..kinds import Mask, SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import larger, real_part, root, smaller, squared
from ..simd.masks import where
from ..simd.tables import zero
from .objective import belongs
from .space import Gradient, Trial, parameter_places


@helper
def refit(
    sizes: JointSizes, at: Trial, back: Gradient, slots: Mask, vectors: SlotTable, index: int
) -> None:
    """Set that row of `vectors` to the inverse curvatures, in those `slots`."""
    roots, power, _ = parameter_places(sizes)
    radial = _radial_gradient(sizes, at)
    inverse = 1.0 / radial
    for k in range(roots):
        vectors[index, k] = where(slots, inverse * float(sizes.users), vectors[index, k])
    for k in range(roots, power):
        vectors[index, k] = where(slots, inverse * (DAMPING * sizes.columns), vectors[index, k])
    vectors[index, power] = where(slots, inverse, vectors[index, power])
    _set_prices(sizes, at, inverse)
    for row in range(sizes.rows):
        _refit_mix(sizes, at, row, slots, inverse, vectors, index)
    total = zero(at.rates)
    for element in range(sizes.elements):
        total += root(squared(back.local[element]))
    floor = total * (CURVATURE_FLOOR / sizes.elements) + 1e-9 * radial
    for element in range(sizes.elements):
        k, strength = sizes.parameters + element, root(squared(back.local[element]))
        vectors[index, k] = where(slots, 1.0 / (strength + floor), vectors[index, k])


@inlined
def _radial_gradient(sizes: JointSizes, at: Trial) -> Wide:
    served = leakage = zero(at.rates)
    for user in range(sizes.users):
        rate = at.rates[user, user]
        served += at.shares[user, user] * rate / (1.0 + rate * (1 / sizes.streams))
        for eve in range(sizes.users, sizes.users + sizes.eves):
            leakage -= at.shares[eve, user] * at.rates[eve, user]
    return 2.0 * (served + smaller(leakage, 0.1)) + 1e-100


@inlined
def _set_prices(sizes: JointSizes, at: Trial, inverse: Wide) -> None:
    """What unwanted power costs at each row, into `column`."""
    eve_share = zero(at.rates)
    for user in range(sizes.users):
        eve_share += at.shares[user, user] * (1 / (sizes.users * sizes.eves))
    for row in range(sizes.rows):
        user, unwanted = row // sizes.bob_antennas, zero(at.rates) + 1.0
        for column in range(sizes.columns):
            if user >= sizes.users or not belongs(sizes, column, user):
                unwanted += squared(at.signal[row, column])
        share = at.shares[user, user] if user < sizes.users else eve_share
        at.column[row] = 2.0 * share * inverse / unwanted


@inlined
def _refit_mix(
    sizes: JointSizes,
    at: Trial,
    row: int,
    slots: Mask,
    inverse: Wide,
    vectors: SlotTable,
    index: int,
) -> None:
    length = cost = zero(at.rates)
    for antenna in range(sizes.antennas):
        length += squared(at.basis[row, antenna])
    for user in range(sizes.users):
        at.scratch[user] = 0.0  # the part of the cost that this user's own streams do not pay
    for other in range(sizes.rows):
        entry = zero(at.basis)
        for antenna in range(sizes.antennas):
            entry += at.effective[other, antenna] * at.basis[row, antenna]
        term = squared(entry) * real_part(at.column[other])
        cost += term
        if other < sizes.users * sizes.bob_antennas:
            at.scratch[other // sizes.bob_antennas] += term
    mix = parameter_places(sizes)[2]
    for column in range(sizes.columns):
        paid = cost
        if column < sizes.users * sizes.streams:
            paid = larger(cost - at.scratch[column // sizes.streams], 0.0)
        bend = (length + paid) * at.scales[column] * at.scales[column] + FLATTEST_MIX
        bend *= at.amplitudes[column] * at.amplitudes[column] + FAINTEST_COLUMN / sizes.columns
        k = mix + 2 * (row * sizes.columns + column)
        vectors[index, k] = where(slots, inverse * DAMPING / bend, vectors[index, k])
        vectors[index, k + 1] = vectors[index, k]
