"""``λ(t)``, the top eigenvalue of Φ in the bound (9), from the Gram matrix of its 1 + M factors."""

import torch
from torch import Tensor

from ..model.fields import can_read
from .implicit import variation
from .linalg import apply, identity_like, inner, nonzero
from .spectrum import high_power, probe_like, trace
from .subproblem import Subproblem

_SQUARING_ROUNDS = {torch.complex64: 2, torch.complex128: 4}
_ROWS_IN_SINGLE_PRECISION = 64  # the 16th power of a larger matrix of unit trace could underflow


class Majoriser:
    """The top eigenvalue ``λ(t)`` of the matrix Φ in the bound (9), and its derivatives.

    ``Φ(t) = A_Eᴴ A_E - t a_Bᴴ a_B`` over `subproblem.scale`, for the weighted paths A.

    With ``Q = A Aᴴ`` and ``J = diag(-t, 1, ..., 1)``, Φ and JQ share their non-zero eigenvalues.
    Φ has one negative eigenvalue at most, so JQ's extra zeros mislead only when L = 1.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.real = subproblem.bob.real.dtype
        self.rounds = _SQUARING_ROUNDS[subproblem.bob.dtype]
        self.rows, self.elements = subproblem.paths.shape[-2:]
        scaled = subproblem.weight / subproblem.scale
        weights = scaled[..., None] * subproblem.weight[..., None, :]
        self.gram = (subproblem.paths @ subproblem.paths.mH) * weights
        gram = self.gram.detach()
        self.bob = gram[..., 0, :1].real
        self.eve = gram[..., 1, 1:].real if self.rows == 2 else trace(gram[..., 1:, 1:])
        if self.rows == 2:
            cross = (gram[..., 0, 1:] * gram[..., 1, :1]).real
            self.area = (self.bob * self.eve - cross).clamp_min(0)
        elif self.elements > 1:
            # With Q = C Cᴴ, the Hermitian Cᴴ J C is similar to JQ, and only its corner holds t.
            identity, margin = identity_like(gram), 4 * self.rows * torch.finfo(self.real).eps
            factor, info = torch.linalg.cholesky_ex(gram + identity * (margin * gram + 1e-200))
            factored = (info == 0)[..., None, None]
            self.factor = factor.where(factored, 0)
            # Should rounding defeat the margin, Eve's trace bounds λ, which is safe but slower.
            leak = self.factor[..., 1:, :].mH @ self.factor[..., 1:, :]
            self.leak = leak.where(factored, self.eve[..., None] * identity)
            self.all_but_corner = torch.diag(torch.arange(self.rows, device=gram.device) > 0)

    def value(self, t: Tensor, settled: Tensor | None = None) -> Tensor:
        """Return ``λ(t)`` for t of shape ``(..., 1)``, without gradient.

        Samples flagged in `settled` may be skipped, so their values must not be used.
        """
        if self.elements == 1:
            value = torch.addcmul(self.eve, t, self.bob, value=-1)
        elif self.rows == 2:
            gap = torch.addcmul(self.eve, t, self.bob, value=-1)
            value = gap.lerp(torch.addcmul(gap.square(), t, self.area, value=4).sqrt(), 0.5)
        else:
            shifted = self._shifted(t)
            if settled is not None and can_read(settled):
                wanted = ~settled[..., 0]
                top = self.bob.index_put((wanted,), self._top(shifted[wanted]))
            else:
                top = self._top(shifted)
            value = torch.addcmul(top, t, self.bob, value=-1)
        return value.to(self.real)

    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return a zero that carries λ's derivative in the paths, and the derivative ``dλ/dt``.

        Both come from the Rayleigh quotient, which is stationary at the eigenvector.
        """
        if self.elements == 1:
            powers = self.gram.diagonal(dim1=-2, dim2=-1).real
        else:
            with torch.no_grad():
                size = nonzero(trace(self.gram))
                mix = self._eigenvector(t, size)
            received = apply(self.gram, mix)
            # Where λ is zero `mix` is rounding noise; the margin then leaves no derivative.
            margin = max(1e-24, torch.finfo(self.real).eps ** 1.5) * size
            powers = (received * received.conj()).real / (inner(mix, received).real.abs() + margin)
        bob = powers[..., :1]
        quotient = powers[..., 1:].sum(-1, keepdim=True) - t * bob
        return variation(quotient).to(self.real), -bob.detach().to(self.real)

    def _shifted(self, t: Tensor) -> Tensor:
        """Return ``Cᴴ J C + t Q_BB I``, which is positive semidefinite."""
        return torch.addcmul(self.leak, (t * self.bob)[..., None], self.all_but_corner)

    def _top(self, shifted: Tensor) -> Tensor:
        """Return the top eigenvalue of a matrix from `_shifted`, by repeated squaring."""
        if self.real == torch.float64 or self.rows > _ROWS_IN_SINGLE_PRECISION:
            projector = high_power(shifted, self.rounds)
            return trace(shifted @ projector) / trace(projector)
        size = trace(shifted)
        scaled = (shifted * size.reciprocal()[..., None]).to(torch.complex64)
        projector = high_power(torch.linalg.matrix_power(scaled, 16), rounds=2, power=16)
        return size * (trace(scaled @ projector) / trace(projector))

    def _eigenvector(self, t: Tensor, size: Tensor) -> Tensor:
        """Return the top eigenvector y of JQ, from which that of Φ is ``Aᴴ y``."""
        if self.rows == 2:
            shifted = self.value(t) + t * self.bob
            return torch.cat([-t * self.gram[..., 0, 1:], shifted], -1) / size
        projector = high_power(self._shifted(t), self.rounds)
        vector = apply(projector / trace(projector)[..., None], probe_like(projector))
        mix = apply(self.factor, vector) * size.rsqrt()
        return torch.cat([-t * mix[..., :1], mix[..., 1:]], -1)
