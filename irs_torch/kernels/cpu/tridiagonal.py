"""The top eigenpair of a small Hermitian matrix: Householder, Laguerre, inverse iteration."""

import math

from .workspace import Tridiagonal, abs2, helper, times


@helper
def tridiagonalise(t: Tridiagonal, size: int, steps: int) -> None:
    """Reduce the first `steps` columns of the lower triangle, leaving the first axis in place.

    `links` gets the subdiagonal. Reflection j is ``I - gains[j] v vᴴ``, with v kept in column j.
    """
    matrix, work = t.matrix, t.vector
    for j in range(steps):
        head = matrix[j + 1, j]
        tail = 0.0
        for i in range(j + 2, size):
            tail += abs2(matrix[i, j])
        if tail < 1e-280:
            t.links[j], t.gains[j] = head, 0.0
            continue
        energy, head_size = tail + abs2(head), math.sqrt(abs2(head))
        length = math.sqrt(energy)
        shift = times(head, length / head_size) if head_size > 1e-150 else complex(length)
        gain = 1 / (energy + head_size * length)
        matrix[j + 1, j], t.links[j], t.gains[j] = head + shift, -shift, gain

        quadratic = 0.0
        for i in range(j + 1, size):
            v, lower = matrix[i, j], 0j
            for k in range(j + 1, i):
                lower += matrix[i, k] * matrix[k, j]
                work[k] += matrix[i, k].conjugate() * v
            work[i] = lower + times(v, matrix[i, i].real)
            quadratic += ((work[i] + lower) * v.conjugate()).real
        for i in range(j + 1, size):
            v = matrix[i, j]
            work[i] = times(work[i] - times(v, 0.5 * gain * quadratic), gain)
            for k in range(j + 1, i + 1):
                matrix[i, k] -= v * work[k].conjugate() + work[i] * matrix[k, j].conjugate()


@helper
def undo_reflections(t: Tridiagonal, size: int, steps: int) -> None:
    """Carry `vector` from the reduced basis back to the matrix's own."""
    for j in range(steps - 1, -1, -1):
        overlap = 0j
        for i in range(j + 1, size):
            overlap += t.matrix[i, j].conjugate() * t.vector[i]
        overlap = times(overlap, t.gains[j])
        for i in range(j + 1, size):
            t.vector[i] -= overlap * t.matrix[i, j]


@helper
def top_eigenvalue(t: Tridiagonal, first: int, size: int, bound: float, accuracy: float) -> float:
    """Laguerre's method from an upper `bound`, on rows `first` to `size` of a matrix near norm 1.

    `couplings` holds the squared subdiagonal. From above, the steps fall monotonically.
    """
    x, degree = bound, size - first
    for _ in range(100):
        # The characteristic polynomial and its two derivatives, by the three-term recurrence.
        value, slope, bend = x - t.diagonal[first], 1.0, 0.0
        last_value, last_slope, last_bend = 1.0, 0.0, 0.0
        for k in range(first + 1, size):
            gap, coupling = x - t.diagonal[k], t.couplings[k - 1]
            bend, last_bend = 2 * slope - coupling * last_bend + gap * bend, bend
            slope, last_slope = value - coupling * last_slope + gap * slope, slope
            value, last_value = gap * value - coupling * last_value, value
            if not 1e-60 < abs(last_value) < 1e60 and last_value != 0:
                shrink = 1 / abs(last_value)
                value, slope, bend = value * shrink, slope * shrink, bend * shrink
                last_slope, last_bend = last_slope * shrink, last_bend * shrink
                last_value *= shrink
        if not (value > 0 and slope > 0):
            break
        spread = (degree - 1) * ((degree - 1) * slope * slope - degree * value * bend)
        step = degree * value / (slope + math.sqrt(max(spread, 0.0)))
        x -= step
        # value * bend / slope² is the step over the gap to the next root, and the error is cubic.
        if step < 1e-16 or value * bend < accuracy * slope * slope:
            break
    return x


@helper
def top_eigenvector(t: Tridiagonal, first: int, size: int, bound: float) -> float:
    """Set `vector`, unnormalised, for `diagonal` and the subdiagonal `links`. Returns its value."""
    for k in range(first, size - 1):
        t.couplings[k] = abs2(t.links[k])
    shift = top_eigenvalue(t, first, size, bound, 1e-4) + 1e-15
    carried = 0.0
    for k in range(first, size):
        t.pivots[k] = 1 / max(shift - t.diagonal[k] - carried, 1e-16)
        if k + 1 < size:
            carried = t.couplings[k] * t.pivots[k]
        # Mostly the first axis, but orthogonal to nothing in case the matrix splits.
        t.vector[k] = 1.0 if k == first else 1e-7 * (k + 0.618)
    for _ in range(2):
        for k in range(first + 1, size):
            t.vector[k] += times(t.links[k - 1], t.pivots[k - 1]) * t.vector[k - 1]
        t.vector[size - 1] = times(t.vector[size - 1], t.pivots[size - 1])
        for k in range(size - 2, first - 1, -1):
            t.vector[k] = times(t.vector[k] + t.links[k].conjugate() * t.vector[k + 1], t.pivots[k])
    return shift
