"""The top eigenpair of small Hermitian matrices: Householder, Laguerre, inverse iteration."""

from .kinds import Mask, Wide
from .pipelines import helper, inlined
from .simd.lanes import absolute, conj, larger, real_part, root, squared
from .simd.masks import where
from .simd.tables import zero
from .workspace import Tridiagonal


@helper
def tridiagonalise(t: Tridiagonal, size: int, steps: int) -> None:
    """Reduce the first `steps` columns of the lower triangle, leaving the first axis in place.

    `links` gets the subdiagonal. Reflection j is ``I - gains[j] v vᴴ``, with v kept in column j.
    """
    matrix, work = t.matrix, t.vector
    for j in range(steps):
        head = matrix[j + 1, j]
        if j + 2 == size:
            t.links[j], t.gains[j] = head, 0.0
            break
        energy = squared(head)
        for i in range(j + 2, size):
            energy += squared(matrix[i, j])
        length, head_size = root(energy), root(squared(head))
        shift = where(head_size > 1e-150, head * (length / head_size), length)
        gain = where(energy > 1e-280, 1.0 / (energy + head_size * length), 0.0)
        matrix[j + 1, j], t.links[j], t.gains[j] = head + shift, 0.0 - shift, gain

        quadratic = zero(t.gains)
        for i in range(j + 1, size):
            v, lower = matrix[i, j], zero(work)
            for k in range(j + 1, i):
                lower += matrix[i, k] * matrix[k, j]
                work[k] += conj(matrix[i, k]) * v
            work[i] = lower + v * real_part(matrix[i, i])
            quadratic += real_part((work[i] + lower) * conj(v))
        for i in range(j + 1, size):
            v = matrix[i, j]
            work[i] = (work[i] - v * (0.5 * gain * quadratic)) * gain
            for k in range(j + 1, i + 1):
                matrix[i, k] -= v * conj(work[k]) + work[i] * conj(matrix[k, j])


@helper
def undo_reflections(t: Tridiagonal, size: int, steps: int) -> None:
    """Carry `vector` from the reduced basis back to the matrix's own."""
    for j in range(steps - 1, -1, -1):
        overlap = zero(t.vector)
        for i in range(j + 1, size):
            overlap += conj(t.matrix[i, j]) * t.vector[i]
        overlap *= t.gains[j]
        for i in range(j + 1, size):
            t.vector[i] -= overlap * t.matrix[i, j]


@helper
def top_eigenvalue(
    t: Tridiagonal, first: int, size: int, bound: Wide, accuracy: float, wanted: Mask
) -> Wide:
    """Laguerre's method from an upper `bound`, on rows `first` to `size` of a matrix near norm 1.

    `couplings` holds the squared subdiagonal. From above, the steps fall monotonically.
    """
    x, degree, nothing = bound, size - first, zero(t.diagonal)
    for _ in range(100):
        # The characteristic polynomial and its two derivatives, by the three-term recurrence.
        value, derivative, second = x - t.diagonal[first], nothing + 1.0, nothing
        last_value, last_derivative, last_second = derivative, nothing, nothing
        for k in range(first + 1, size):
            gap, coupling = x - t.diagonal[k], t.couplings[k - 1]
            second, last_second = 2.0 * derivative - coupling * last_second + gap * second, second
            derivative, last_derivative = (
                value - coupling * last_derivative + gap * derivative,
                derivative,
            )
            value, last_value = gap * value - coupling * last_value, value
            if k % 6 == 0:  # keeps a long product from underflowing
                shrink = 1.0 / (absolute(last_value) + absolute(derivative) + 1e-150)
                value, derivative, second = value * shrink, derivative * shrink, second * shrink
                last_derivative, last_second = last_derivative * shrink, last_second * shrink
                last_value *= shrink
        wanted &= (value > 0.0) & (derivative > 0.0)
        spread = (degree - 1) * ((degree - 1) * derivative * derivative - degree * value * second)
        step = degree * value / (derivative + root(larger(spread, 0.0)))
        x = where(wanted, x - step, x)
        # The error is cubic in value * second / derivative²: the step over the next root's gap.
        wanted &= (step > 1e-16) & (value * second > accuracy * derivative * derivative)
        if len(wanted) == 0:
            break
    return x


@helper
def top_eigenvector(t: Tridiagonal, first: int, size: int, bound: Wide, wanted: Mask) -> Wide:
    """Set `vector`, unnormalised, for `diagonal` and the subdiagonal `links`. Returns its value."""
    for k in range(first, size - 1):
        t.couplings[k] = squared(t.links[k])
    shift = top_eigenvalue(t, first, size, bound, 1e-4, wanted) + 1e-15
    carried = zero(t.pivots)
    for k in range(first, size):
        t.pivots[k] = 1.0 / larger(shift - t.diagonal[k] - carried, 1e-16)
        carried = t.couplings[k] * t.pivots[k]
        # Mostly the first axis, but orthogonal to nothing in case the matrix splits.
        t.vector[k] = 1.0 if k == first else 1e-7 * (k + 0.618)
    for _ in range(2):
        for k in range(first + 1, size):
            t.vector[k] += t.links[k - 1] * t.pivots[k - 1] * t.vector[k - 1]
        t.vector[size - 1] *= t.pivots[size - 1]
        for k in range(size - 2, first - 1, -1):
            t.vector[k] = (t.vector[k] + conj(t.links[k]) * t.vector[k + 1]) * t.pivots[k]
    return shift


@inlined
def top_of_semidefinite(t: Tridiagonal, size: int, wanted: Mask) -> Wide:
    """Set `vector`, unnormalised, to the top eigenvector of `matrix`. Returns its value."""
    extent = zero(t.gains) + 1e-280
    for k in range(size):
        extent += absolute(t.matrix[k, k])
    tridiagonalise(t, size, size - 1)
    shrink = 1.0 / extent
    for k in range(size):
        t.diagonal[k] = real_part(t.matrix[k, k]) * shrink
        if k + 1 < size:
            t.links[k] *= shrink
    value = extent * top_eigenvector(t, 0, size, zero(t.gains) + (1 + 1e-15), wanted)
    undo_reflections(t, size, size - 1)
    return value
