"""The smoothed objective's gradient at a point, and the way back through that gradient."""

from ....model.joint_sizes import JointSizes
from ..joint.channels import back_through_surface
from ..joint.space import Trial
from ..pipelines import helper, inlined
from ..simd.tables import zero
from .algebra import add_adjoint_times, add_product, add_times_adjoint, clear, overlap
from .point import Adjoint
from .space import Point, Slope


@helper
def find_slope(sizes: JointSizes, at: Trial, point: Point, slope: Slope) -> None:
    """Set the gradients in the variables and the phasors, once `evaluate` has set `at.shares`."""
    rows, users, antennas = sizes.rows, sizes.users, sizes.antennas
    _find_power_slopes(sizes, at, point, slope)
    total = zero(slope.radial)
    for user in range(users):
        radial = zero(slope.radial)
        for row in range(rows):
            power_slope = slope.power_slopes[row, user]
            radial += power_slope * point.powers[row, user]
            slope.scaled[row, user] = at.signal[row, user] * (power_slope * point.factors[user])
        slope.radial[user] = radial
        total += radial
        shrink = 0.0 - radial * point.inverse_energy[user]
        for antenna in range(antennas):
            slope.along_basis[user, antenna] = point.basis[user, antenna] * shrink
    for user in range(users):
        slope.variables[rows + user] = (slope.radial[user] - point.shares[user] * total) * 0.5

    add_adjoint_times(slope.along_basis, slope.scaled, at.effective, users, rows, antennas)
    clear(slope.projected, rows * users)
    add_times_adjoint(slope.projected, point.basis, slope.along_basis, rows, antennas, users)
    for row in range(rows):
        slope.variables[row] = 0.0
        for user in range(users):
            slope.projected[row, user] *= 0.0 - at.row_weights[row]
            slope.net[row, user] = slope.scaled[row, user] + slope.projected[row, user]
            slope.variables[row] += overlap(slope.projected[row, user], point.received[row, user])
    # The terms of `along_basis` can nearly cancel, so `solved` must begin from their rounded sum.
    for user in range(users):
        for antenna in range(antennas):
            slope.solved[user, antenna] = slope.along_basis[user, antenna]
    add_adjoint_times(slope.solved, slope.projected, at.effective, users, rows, antennas)
    clear(slope.effective, rows * antennas)
    add_product(slope.effective, slope.net, point.basis, rows, users, antennas)
    add_adjoint_times(slope.effective, point.unnulled, slope.solved, rows, users, antennas)
    back_through_surface(sizes, at.outgoing, at.turned, slope.effective, slope.local)


@inlined
def _find_power_slopes(sizes: JointSizes, at: Trial, point: Point, slope: Slope) -> None:
    """Set `power_slopes`, as `Objective.power_slopes` gives them."""
    for row in range(sizes.rows):
        with_all = zero(slope.radial)
        for message in range(sizes.users):
            with_all += at.shares[row, message] * point.inverse_total[row]
        for user in range(sizes.users):
            entry = with_all
            for message in range(sizes.users):
                if message != user:
                    entry -= at.shares[row, message] * point.inverse_rest[row, message]
            slope.power_slopes[row, user] = entry * 2.0


@helper
def find_slope_back(
    sizes: JointSizes,
    at: Trial,
    point: Point,
    slope: Slope,
    grad_slope: Slope,
    grad: Point,
    back: Adjoint,
) -> None:
    """Take back the gradients in the slope's `effective`, `variables` and `power_slopes`.

    They end in the point's gradients, and in that of `power_slopes`, for `power_slopes_back`.
    """
    rows, users, antennas = sizes.rows, sizes.users, sizes.antennas
    grad_effective, grad_net, grad_solved = grad_slope.effective, grad_slope.net, grad_slope.solved
    grad_projected = grad_slope.projected
    clear(grad_net, rows * users)
    clear(grad_solved, users * antennas)
    clear(grad_projected, rows * users)
    add_times_adjoint(grad_net, grad_effective, point.basis, rows, antennas, users)
    add_adjoint_times(grad.basis, slope.net, grad_effective, users, rows, antennas)
    add_product(grad_solved, point.unnulled, grad_effective, users, rows, antennas)
    add_times_adjoint(grad.unnulled, slope.solved, grad_effective, users, antennas, rows)
    add_times_adjoint(grad_projected, at.effective, grad_solved, rows, antennas, users)
    add_product(back.effective, slope.projected, grad_solved, rows, users, antennas)

    for row in range(rows):
        given = grad_slope.variables[row]
        for user in range(users):
            entry = grad_projected[row, user] + grad_net[row, user]
            entry += point.received[row, user] * given
            grad_projected[row, user] = entry * (0.0 - at.row_weights[row])
            grad.received[row, user] += slope.projected[row, user] * given
            back.variables[row] += overlap(entry, slope.projected[row, user])
    add_product(grad.basis, grad_projected, slope.along_basis, rows, users, antennas)
    # `solved` is `along_basis`, and `net` is `scaled`, plus a term: their gradients begin alike.
    grad_along, grad_scaled = grad_solved, grad_net
    add_adjoint_times(grad_along, grad_projected, point.basis, users, rows, antennas)
    add_times_adjoint(grad_scaled, at.effective, grad_along, rows, antennas, users)
    add_product(back.effective, slope.scaled, grad_along, rows, users, antennas)

    total = mean_given = zero(slope.radial)
    for user in range(users):
        total += slope.radial[user]
        mean_given += grad_slope.variables[rows + user] * point.shares[user]
    for user in range(users):
        given, grad_shrink = grad_slope.variables[rows + user], zero(slope.radial)
        shrink = slope.radial[user] * point.inverse_energy[user]
        for antenna in range(antennas):
            entry = grad_along[user, antenna]
            grad_shrink -= overlap(entry, point.basis[user, antenna])
            grad.basis[user, antenna] = grad.basis[user, antenna] - entry * shrink
        grad.inverse_energy[user] += grad_shrink * shrink
        grad.shares[user] -= given * point.shares[user] * total * 0.5
        grad_radial = grad_shrink * point.inverse_energy[user] + (given - mean_given) * 0.5
        for row in range(rows):
            power_slope = slope.power_slopes[row, user]
            along = overlap(grad_scaled[row, user], at.signal[row, user]) * point.factors[user]
            grad_slope.power_slopes[row, user] += along + grad_radial * point.powers[row, user]
            grad.factors[user] += along * power_slope
            grad.powers[row, user] += grad_radial * power_slope
            back.signal[row, user] += grad_scaled[row, user] * (power_slope * point.factors[user])
