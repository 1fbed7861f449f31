"""Beams from their parameters and from H, and the way back, as in `layers.precoder`."""

from ....model.joint_sizes import JointSizes
from ..kinds import SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, imag_part, inverse_root, real_part, root, squared
from ..simd.tables import zero
from .space import Gradient, Trial, exponential, parameter_places, solve_whitened, whiten_in_place


@helper
def form_beams(sizes: JointSizes, at: Trial) -> None:
    """Set `signal`, and all that leads to it, from `parameters` and `effective`."""
    roots, power, mix = parameter_places(sizes)
    stretch = exponential(at.parameters[power]) * _inverse_norm(sizes, at)
    for row in range(sizes.rows):
        at.row_weights[row] = exponential(at.parameters[row])
    if sizes.rows < sizes.antennas:
        _basis_from_rows(sizes, at)
    else:
        _basis_from_antennas(sizes, at)
    for entry in range(sizes.rows * sizes.columns):
        at.mix[entry] = at.parameters[mix + 2 * entry] + at.parameters[mix + 2 * entry + 1] * 1j
    for column in range(sizes.columns):
        energy = zero(at.scales)
        for antenna in range(sizes.antennas):
            entry = zero(at.directions)
            for row in range(sizes.rows):
                entry += at.basis[row, antenna] * at.mix[row, column]
            at.directions[column, antenna] = entry
            energy += squared(entry)
        at.scales[column] = scale = inverse_root(energy + 1e-200)
        for antenna in range(sizes.antennas):
            at.directions[column, antenna] *= scale
        at.amplitudes[column] = at.parameters[roots + column] * stretch
    transmit(sizes, at)


@helper
def transmit(sizes: JointSizes, at: Trial) -> None:
    """Set `unit_signal` and `signal` from `directions` and `amplitudes`."""
    for row in range(sizes.rows):
        for column in range(sizes.columns):
            entry = zero(at.signal)
            for antenna in range(sizes.antennas):
                entry += at.effective[row, antenna] * at.directions[column, antenna]
            at.unit_signal[row, column] = entry
            at.signal[row, column] = entry * at.amplitudes[column]


@inlined
def _inverse_norm(sizes: JointSizes, at: Trial) -> Wide:
    """Of the roots of the shares."""
    roots, energy = parameter_places(sizes)[0], zero(at.parameters)
    for column in range(sizes.columns):
        energy += at.parameters[roots + column] * at.parameters[roots + column]
    return inverse_root(energy + 1e-200)


@helper
def _basis_from_antennas(sizes: JointSizes, at: Trial) -> None:
    """``(I + Hᴴ Λ H)⁻¹ Hᴴ``."""
    for i in range(sizes.antennas):
        for row in range(sizes.rows):
            at.column[row] = conj(at.effective[row, i]) * at.row_weights[row]
        for j in range(i + 1):
            entry = zero(at.system)
            for row in range(sizes.rows):
                entry += at.column[row] * at.effective[row, j]
            at.system[0, i, j] = entry
    whiten_in_place(at.system, 0, sizes.antennas, 1e-15)
    for row in range(sizes.rows):
        for antenna in range(sizes.antennas):
            at.column[antenna] = conj(at.effective[row, antenna])
        solve_whitened(at.system, 0, sizes.antennas, at.column)
        for antenna in range(sizes.antennas):
            at.basis[row, antenna] = at.column[antenna]


@helper
def _basis_from_rows(sizes: JointSizes, at: Trial) -> None:
    """The same, as ``Hᴴ W (I + W H Hᴴ W)⁻¹ W⁻¹`` for ``W² = Λ``."""
    for i in range(sizes.rows):
        for j in range(i + 1):
            entry = zero(at.system)
            for antenna in range(sizes.antennas):
                entry += at.effective[i, antenna] * conj(at.effective[j, antenna])
            at.system[0, i, j] = entry * root(at.row_weights[i] * at.row_weights[j])
    whiten_in_place(at.system, 0, sizes.rows, 1e-15)
    for antenna in range(sizes.antennas):
        for row in range(sizes.rows):
            at.column[row] = at.effective[row, antenna] * root(at.row_weights[row])
        solve_whitened(at.system, 0, sizes.rows, at.column)
        for row in range(sizes.rows):
            at.basis[row, antenna] = conj(at.column[row]) * inverse_root(at.row_weights[row])


@helper
def form_beams_back(
    sizes: JointSizes, at: Trial, back: Gradient, gradients: SlotTable, index: int
) -> None:
    """From `grad_signal`, set `grad_effective` and the beams' part of a row of `gradients`."""
    roots, power, mix = parameter_places(sizes)
    for entry in range(sizes.rows * sizes.antennas):
        back.grad_effective[entry] = 0.0
    for row in range(sizes.rows):
        gradients[index, row] = 0.0
    radial = zero(gradients)
    for column in range(sizes.columns):
        _column_back(sizes, at, back, column)
        radial += back.grad_amplitudes[column] * at.amplitudes[column]
        for row in range(sizes.rows):
            grad_mix, place = back.grad_mix[row, column], mix + 2 * (row * sizes.columns + column)
            gradients[index, place] = real_part(grad_mix) * at.scales[column]
            gradients[index, place + 1] = imag_part(grad_mix) * at.scales[column]
            overlap = real_part(conj(grad_mix) * at.unit_signal[row, column])
            gradients[index, row] -= overlap * at.row_weights[row]
    shrink, total = _inverse_norm(sizes, at), zero(gradients)
    for column in range(sizes.columns):
        total += at.amplitudes[column] * at.amplitudes[column]
    for column in range(sizes.columns):
        own = back.grad_amplitudes[column] * root(total)
        gradients[index, roots + column] = shrink * (
            own - at.parameters[roots + column] * shrink * radial
        )
    gradients[index, power] = radial


@inlined
def _column_back(sizes: JointSizes, at: Trial, back: Gradient, column: int) -> None:
    """Set that column's `grad_amplitudes` and `grad_mix`, and add its part of `grad_effective`."""
    amplitude, along = at.amplitudes[column], zero(at.amplitudes)
    for row in range(sizes.rows):
        along += real_part(conj(at.unit_signal[row, column]) * back.grad_signal[row, column])
    back.grad_amplitudes[column] = along
    for antenna in range(sizes.antennas):
        entry = at.directions[column, antenna] * (0.0 - along)
        for row in range(sizes.rows):
            entry += conj(at.effective[row, antenna]) * back.grad_signal[row, column]
        back.grad_direction[antenna] = entry * amplitude
    for row in range(sizes.rows):
        grad_mix = received = zero(back.grad_mix)
        for antenna in range(sizes.antennas):
            grad_mix += conj(at.basis[row, antenna]) * back.grad_direction[antenna]
            received += at.effective[row, antenna] * back.grad_direction[antenna]
        back.grad_mix[row, column], at.column[row] = grad_mix, received * at.row_weights[row]
    for antenna in range(sizes.antennas):  # the inverse, applied by the Woodbury identity
        entry = back.grad_direction[antenna]
        for row in range(sizes.rows):
            entry -= at.basis[row, antenna] * at.column[row]
        back.grad_direction[antenna] = entry
    for row in range(sizes.rows):
        weight = at.row_weights[row]
        first = back.grad_signal[row, column] * amplitude - back.grad_mix[row, column] * weight
        second = at.mix[row, column] * at.scales[column] - at.unit_signal[row, column] * weight
        for antenna in range(sizes.antennas):
            direct = first * conj(at.directions[column, antenna])
            back.grad_effective[row, antenna] += direct + second * conj(
                back.grad_direction[antenna]
            )


@inlined
def fold_in_amplitudes(sizes: JointSizes, at: Trial) -> None:
    """Make `directions` the beams themselves, and set the amplitudes to 1."""
    for column in range(sizes.columns):
        for antenna in range(sizes.antennas):
            at.directions[column, antenna] *= at.amplitudes[column]
        at.amplitudes[column] = 1.0
