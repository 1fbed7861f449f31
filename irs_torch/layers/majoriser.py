"""``λ(t)``, the top eigenvalue of the paper's Φ, from the Gram matrix of its 1 + M factors."""

import torch
from torch import Tensor

from .guards import apply, identity_like, inner, nonzero, variation
from .pull import Pull
from .spectrum import high_power, probe_like, trace

_SQUARING_ROUNDS = {torch.complex64: 2, torch.complex128: 4}


class Majoriser:
    """``Φ(t) = A_Eᴴ A_E - t a_Bᴴ a_B`` over `pull.scale`, for the weighted paths A.

    With ``K = A Aᴴ`` and ``J = diag(-t, 1, ..., 1)``, Φ and JK share their non-zero eigenvalues.
    Φ has one negative eigenvalue at most, so JK's extra zeros mislead only when L = 1.
    """

    def __init__(self, pull: Pull) -> None:
        self.real = pull.bob.real.dtype
        self.rounds = _SQUARING_ROUNDS[pull.bob.dtype]
        self.rows, self.elements = pull.paths.shape[-2:]
        paths = pull.paths * (pull.weight * pull.scale.rsqrt())[..., None]
        self.gram = paths @ paths.mH
        gram = self.gram.detach()
        self.bob = gram[..., 0, :1].real
        if self.elements == 1 or self.rows == 2:
            self.eve = trace(gram[..., 1:, 1:])
            area = self.bob * self.eve - gram[..., 0, 1:2].abs().square()
            self.area = area.clamp_min(0)
        else:
            # With K = C Cᴴ, the Hermitian Cᴴ J C is similar to JK, and only its corner holds t.
            identity = identity_like(gram)
            self.factor = torch.linalg.cholesky_ex(gram + identity * (1e-13 * gram + 1e-200)).L
            self.leak = self.factor[..., 1:, :].mH @ self.factor[..., 1:, :]
            self.all_but_corner = torch.diag(torch.arange(self.rows, device=gram.device) > 0)

    def value(self, t: Tensor) -> Tensor:
        """``λ(t)`` for t of shape ``(..., 1)``, without gradient."""
        if self.elements == 1:
            value = torch.addcmul(self.eve, t, self.bob, value=-1)
        elif self.rows == 2:
            half = torch.addcmul(self.eve, t, self.bob, value=-1) / 2
            value = half + torch.addcmul(half.square(), t, self.area).sqrt()
        else:
            shifted = self._shifted(t)
            projector = high_power(shifted, self.rounds)
            mean = (shifted * projector.mT).real.sum((-2, -1))[..., None] / trace(projector)
            value = torch.addcmul(mean, t, self.bob, value=-1)
        return value.to(self.real)

    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The variation of λ with the paths, and its slope ``dλ/dt``.

        Both come from the Rayleigh quotient, which is stationary at the eigenvector.
        """
        if self.elements == 1:
            powers = self.gram.diagonal(dim1=-2, dim2=-1).real
        else:
            with torch.no_grad():
                size = nonzero(trace(self.gram))
                mix = self._eigenvector(t, size)
            heard = apply(self.gram, mix)
            # Where λ is zero `mix` is rounding noise; the margin then leaves no derivative.
            powers = (heard * heard.conj()).real / (inner(mix, heard).real + 1e-24 * size)
        bob = powers[..., :1]
        quotient = powers[..., 1:].sum(-1, keepdim=True) - t * bob
        return variation(quotient).to(self.real), -bob.detach().to(self.real)

    def _shifted(self, t: Tensor) -> Tensor:
        """``Cᴴ J C + t K_BB I``, which is positive semidefinite."""
        return torch.addcmul(self.leak, (t * self.bob)[..., None], self.all_but_corner)

    def _eigenvector(self, t: Tensor, size: Tensor) -> Tensor:
        """The top eigenvector y of JK, for which Φ's is ``Aᴴ y``."""
        if self.rows == 2:
            shifted = self.value(t) + t * self.bob
            return torch.cat([-t * self.gram[..., 0, 1:], shifted], -1) / size
        projector = high_power(self._shifted(t), self.rounds)
        vector = apply(projector / trace(projector)[..., None], probe_like(projector))
        mix = apply(self.factor, vector) * size.rsqrt()
        return torch.cat([-t * mix[..., :1], mix[..., 1:]], -1)
