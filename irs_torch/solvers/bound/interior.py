"""The best multipliers by an interior-point method, for samples that the relaxation leaves open.

With ``x = (z, w)``, the proof needs ``A = (γ - 1) |w|² + γ |E x|² - |b x|² + Σ y_i (|z_i|² -
|(G w)_i|²)`` to be positive semidefinite. A is linear in y and γ, so the least γ is a semidefinite
program, solved here by primal-dual Newton steps. Unlike L-BFGS, they do not slow down where
Eve's links nearly cancel Bob's, but each costs ``(L + N)³``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...layers.channels import ScaledChannels
from ...layers.linalg import TINY, identity_like, norm, solve_definite
from ...layers.spectrum import trace
from ...model.rate import energy

_STEP_SIZES = (0.02, 0.08, 0.2, 0.4, 0.65, 0.85, 1.0)
_CLEARANCE = 1.15  # a step must stay inside even if it were this much longer


class InteriorPoint(NamedTuple):
    """An iterate of the primal-dual method.

    The matrix A is held as a signed sum of squares of linear forms, in coordinates where it is I.
    """

    forms: Tensor  # the columns z, G w, w and E x, (B, L + N, 2 L + N + M)
    point: Tensor  # y for rows of G of unit norm, and then γ, (B, L + 1)
    covariance: Tensor  # of x, which is the dual variable to A
    last_step: Tensor  # the shorter of the two step sizes, (B, 1)
    row_energies: Tensor  # of G, (B, L)

    @staticmethod
    def inside(channels: ScaledChannels) -> "InteriorPoint":
        """Return a start at which A is positive definite, by Cauchy-Schwarz."""
        lengths = norm(channels.incoming)
        count, elements, antennas = channels.incoming.shape
        # An element that nothing reaches passes nothing on, so any row of G will do for it.
        incoming = (channels.incoming / (lengths + TINY)).where(lengths > 0, antennas**-0.5)
        outgoing = channels.outgoing * channels.gain[..., None] * lengths.mT
        received = torch.cat([outgoing, channels.direct], 2)
        strengths = outgoing[:, 0].abs()
        y = 4 * strengths * strengths.sum(1, keepdim=True)
        y = y + y.mean(1, keepdim=True) + 1e-6 * energy(received[:, :1]) + TINY
        ratio = 1 + 2 * y.sum(1, keepdim=True) + 4 * energy(channels.direct[:, :1])

        axes = identity_like(received).expand(count, -1, -1)
        own, beam = axes.split([elements, antennas], 1)
        forms = torch.cat([own, pad(incoming, (elements, 0)), beam, received[:, 1:]], 1).mH
        point = torch.cat([y, ratio], 1)
        constant = torch.cat([beam, received[:, :1]], 1).mH
        # Twice, since the first round's error, small beside A now, would not be so at the end.
        for _ in range(2):
            matrix = _sum_of_squares(forms, point) - constant @ constant.mH
            factor = torch.linalg.cholesky_ex(matrix + axes * 1e-14 * matrix).L
            forms, constant = (
                torch.linalg.solve_triangular(factor, each, upper=False)
                for each in (forms, constant)
            )
        return InteriorPoint(
            forms,
            point,
            axes * ratio[..., None] / (elements + antennas),
            torch.zeros_like(ratio),
            lengths[..., 0].square(),
        )

    @property
    def rate(self) -> Tensor:
        """The bound in bits that the multipliers would prove, were there no rounding."""
        return self.point[:, -1].log2()

    @property
    def slack(self) -> Tensor:
        """The duality gap: about how many bits better multipliers could take off `rate`."""
        return trace(self.covariance)[:, 0] / self.point[:, -1] / math.log(2)

    def multipliers(self) -> Tensor:
        return self.point[:, :-1] / (self.row_energies + TINY)

    def stepped(self) -> "InteriorPoint":
        """Return the iterate after a Newton step towards a smaller gap on the central path."""
        forms, point, covariance, last_step, _ = self
        elements, identity = point.shape[1] - 1, identity_like(covariance)
        goal = (0.7 - 0.6 * last_step) * trace(covariance) / forms.shape[1]
        gram = forms.mH @ forms
        products = ((forms.mH @ covariance @ forms) * gram.conj()).real
        system = _by_variable(_by_variable(products, elements).mT, elements)
        residual = goal * _by_variable(gram.diagonal(dim1=1, dim2=2).real, elements)
        residual = residual - pad(torch.ones_like(goal), (elements, 0))
        system = system + identity_like(system) * 1e-13 * system
        step = solve_definite(system, residual[..., None])[..., 0].nan_to_num(0, 0, 0)

        change = _sum_of_squares(forms, step)
        pushed = covariance @ change
        spread = goal[..., None] * identity - covariance - (pushed + pushed.mH) / 2
        size, spread_size = _longest_step(identity, change), _longest_step(covariance, spread)
        root = torch.linalg.cholesky_ex(identity + size[..., None] * change).L
        return self._replace(
            forms=torch.linalg.solve_triangular(root, forms, upper=False),
            point=point + size * step,
            covariance=root.mH @ (covariance + spread_size[..., None] * spread) @ root,
            last_step=size.minimum(spread_size),
        )


def _longest_step(matrix: Tensor, change: Tensor) -> Tensor:
    """Return the largest of `_STEP_SIZES` that keeps `matrix` definite, or 0, ``(B, 1)``."""
    longest = torch.zeros_like(change[:, :1, 0].real)
    for size in _STEP_SIZES:
        info = torch.linalg.cholesky_ex(matrix + (_CLEARANCE * size) * change).info
        longest = longest.masked_fill(info[:, None] == 0, size)
    return longest


def _sum_of_squares(forms: Tensor, point: Tensor) -> Tensor:
    """Return the part of A that is linear in y and γ."""
    y, ratio = point[:, :-1], point[:, -1:]
    factors = torch.cat([y, -y, ratio.expand(-1, forms.shape[2] - 2 * y.shape[1])], 1)
    return (forms * factors[:, None]) @ forms.mH


def _by_variable(by_form: Tensor, elements: int) -> Tensor:
    """Turn a term for each form into one for each of y and γ, along the last axis.

    Each variable sums the terms of the forms that it multiplies in A, with their signs.
    """
    own, arriving, rest = by_form.tensor_split([elements, 2 * elements], -1)
    return torch.cat([own - arriving, rest.sum(-1, keepdim=True)], -1)
