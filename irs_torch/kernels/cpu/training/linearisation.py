"""`init.linearisation` again from the taped phases and beam, and the way back to the angles."""

import math
from typing import NamedTuple

import numpy as np

from ....common.tuning import CURVATURE_FLOOR
from ..kinds import Array
from ..pipelines import allocating
from .algebra import factorise, solve, squared


class Point(NamedTuple):
    """At unit power and noise, with Bob's row first. Its gradient has the same fields."""

    incoming: Array  # diag(theta) G, [element, antenna]
    outgoing: Array  # [row, element]
    effective: Array  # H
    paths: Array  # what each element adds to each row's signal, [row, element]
    signal: Array
    local: Array  # see `local_gradient`
    diagonal: Array  # the inverse one
    jacobian: Array  # of Eve's signal in each phasor, times it: [antenna of hers, element]
    system: Array  # the factor of Woodbury's system, over real and then imaginary parts
    beam: Array


@allocating
def make_point(antennas: int, elements: int, rows: int) -> Point:
    return Point(
        incoming=np.empty((elements, antennas), np.complex128),
        outgoing=np.empty((rows, elements), np.complex128),
        effective=np.empty((rows, antennas), np.complex128),
        paths=np.empty((rows, elements), np.complex128),
        signal=np.empty(rows, np.complex128),
        local=np.empty(elements, np.complex128),
        diagonal=np.empty(elements, np.float64),
        jacobian=np.empty((rows - 1, elements), np.complex128),
        system=np.empty((2 * rows - 2, 2 * rows - 2), np.float64),
        beam=np.empty(antennas, np.complex128),
    )


@allocating
def received_powers(at: Point) -> tuple[float, float]:
    """Bob's and Eve's, without the noise."""
    eve = 0.0
    for row in range(1, len(at.signal)):
        eve += squared(at.signal[row])
    return squared(at.signal[0]), eve


@allocating
def linearise(at: Point) -> float:
    """From the links and the beam, with the direct links in `effective`. Returns `size`."""
    rows, elements = at.outgoing.shape
    for row in range(rows):
        at.signal[row] = 0
        for antenna in range(len(at.beam)):
            entry = at.effective[row, antenna]
            for element in range(elements):
                entry += at.outgoing[row, element] * at.incoming[element, antenna]
            at.effective[row, antenna] = entry
            at.signal[row] += entry * at.beam[antenna]
    bob, eve = received_powers(at)
    grad_bob, grad_eve, size = 2 / (1 + bob), 2 / (1 + eve), 0.0
    for element in range(elements):
        sent = local = 0j
        for antenna in range(len(at.beam)):
            sent += at.incoming[element, antenna] * at.beam[antenna]
        for row in range(rows):
            at.paths[row, element] = path = at.outgoing[row, element] * sent
            local += path.conjugate() * at.signal[row] * (-grad_eve if row else grad_bob)
        for row in range(1, rows):
            at.jacobian[row - 1, element] = at.paths[row, element] * math.sqrt(grad_eve)
        at.local[element], at.diagonal[element] = local, math.sqrt(squared(local))
        size += at.diagonal[element]
    for element in range(elements):
        at.diagonal[element] = 1 / (at.diagonal[element] + size * (CURVATURE_FLOOR / elements))
    _factorise_woodbury(at)
    return size


@allocating
def _factorise_woodbury(at: Point) -> None:
    count = len(at.jacobian)
    for i in range(count):
        for j in range(i + 1):
            hermitian = symmetric = 0j
            for element in range(len(at.local)):
                weighted = at.jacobian[i, element] * (0.5 * at.diagonal[element])
                hermitian += weighted * at.jacobian[j, element].conjugate()
                symmetric += weighted * at.jacobian[j, element]
            hermitian -= at.signal[1 + i] * at.signal[1 + j].conjugate()
            for antenna in range(len(at.beam)):
                hermitian += at.effective[1 + i, antenna] * at.effective[1 + j, antenna].conjugate()
            at.system[i, j] = hermitian.real + symmetric.real
            at.system[count + i, count + j] = hermitian.real - symmetric.real
            at.system[count + i, j] = symmetric.imag + hermitian.imag
            at.system[count + j, i] = symmetric.imag - hermitian.imag
    for i in range(2 * count):
        at.system[i, i] += 1 + 1e-12 * at.system[i, i]
    factorise(at.system)


@allocating
def linearise_back(at: Point, of: Point, grad_size: float, grad_angles: Array) -> None:
    """From the gradients of `local`, `diagonal`, `jacobian`, `signal` and `effective`."""
    rows, elements = at.outgoing.shape
    bob, eve = received_powers(at)
    for element in range(elements):
        of.diagonal[element] *= -(at.diagonal[element] ** 2)  # now that of its inverse
        grad_size += of.diagonal[element] * (CURVATURE_FLOOR / elements)
    grad_bob = grad_eve = 0.0
    for antenna in range(len(at.beam)):
        of.beam[antenna] = 0
    for element in range(elements):
        local, modulus = at.local[element], math.sqrt(squared(at.local[element]))
        grad_local = of.local[element] + local * (
            (of.diagonal[element] + grad_size) / (modulus + 1e-300)
        )
        grad_sent = 0j
        for row in range(rows):
            path, weight = at.paths[row, element], -2 / (1 + eve) if row else 2 / (1 + bob)
            grad_path = at.signal[row] * grad_local.conjugate() * weight
            of.signal[row] += path * grad_local * weight
            if row:
                grad_entry = of.jacobian[row - 1, element] * math.sqrt(-weight)
                grad_eve -= (path.conjugate() * (grad_path + 0.5 * grad_entry)).real / (1 + eve)
                grad_path += grad_entry
            else:
                grad_bob -= (path.conjugate() * grad_path).real / (1 + bob)
            grad_angles[element] += (path.conjugate() * grad_path).imag
            grad_sent += at.outgoing[row, element].conjugate() * grad_path
        for antenna in range(len(at.beam)):
            of.beam[antenna] += at.incoming[element, antenna].conjugate() * grad_sent
    for row in range(rows):
        of.signal[row] += at.signal[row] * (2 * (grad_eve if row else grad_bob))
        for antenna in range(len(at.beam)):
            of.beam[antenna] += at.effective[row, antenna].conjugate() * of.signal[row]
            of.effective[row, antenna] += of.signal[row] * at.beam[antenna].conjugate()
    _beam_back(at, of)
    for element in range(elements):
        for row in range(rows):
            entry = 0j
            for antenna in range(len(at.beam)):
                entry += of.effective[row, antenna] * at.incoming[element, antenna].conjugate()
            grad_angles[element] += (at.outgoing[row, element].conjugate() * entry).imag


@allocating
def _beam_back(at: Point, of: Point) -> None:
    """The beam solves ``(A - γ C) w = 0``, for ``A = I + bᴴ b`` and ``C = I + Eᴴ E``."""
    (rows, antennas), (bob, eve) = at.effective.shape, received_powers(at)
    ratio, pencil = (1 + bob) / (1 + eve), np.empty((antennas, antennas), np.complex128)
    along, trace = 0j, 0.0
    for i in range(antennas):
        along += at.beam[i].conjugate() * of.beam[i]
        for j in range(i + 1):
            entry = complex((bob - eve) / (1 + eve) if i == j else 0.0)
            for row in range(rows):
                product = at.effective[row, i].conjugate() * at.effective[row, j]
                entry += product * (ratio if row else -1.0)
            pencil[i, j] = entry
        trace += pencil[i, i].real
    for i in range(antennas):  # the beam's own direction is filled in, which makes it definite
        of.beam[i] -= at.beam[i] * along
        for j in range(i + 1):
            pencil[i, j] += at.beam[i] * at.beam[j].conjugate() * (trace / antennas)
    if antennas == 1:
        return
    factorise(pencil)
    solve(pencil, of.beam)
    grad_ratio = 0j
    for row in range(rows):
        of.signal[row] = 0  # from here on, H times the solution
        for antenna in range(antennas):
            of.signal[row] += at.effective[row, antenna] * of.beam[antenna]
        if row:
            grad_ratio += at.signal[row].conjugate() * of.signal[row] / (1 + eve)
    for row in range(rows):
        received = of.signal[row] - at.signal[row] * grad_ratio
        for antenna in range(antennas):
            beam = at.beam[antenna]
            entry = at.signal[row] * (of.beam[antenna] - beam * grad_ratio).conjugate()
            of.effective[row, antenna] += (entry + received * beam.conjugate()) * (
                -ratio if row else 1.0
            )
