"""Exact coordinate ascent: each phase in turn is set to its best value, the rest held fixed."""

import torch
from torch import Tensor

from ...layers.channels import ScaledChannels
from ...layers.linalg import inner
from ...layers.subproblem import element_paths, receiver_powers
from .alternating import Alternating, PhasesAndBeam


class ElementWise(Alternating):
    """The element-wise method, in which an iteration is a W step and a sweep over the elements."""

    def phase_step(self, channels: ScaledChannels, iterate: PhasesAndBeam) -> Tensor:
        paths = element_paths(channels, iterate.beam) * channels.gain[..., None]
        signal, phasors = iterate.beam.signal, []
        for path, old in zip(paths.unbind(-1), iterate.theta[..., None].unbind(-2), strict=True):
            others = signal - path * old
            new = _best_phasor(others, path)
            new = new.where(new != 0, old)
            signal = others + path * new
            phasors.append(new)
        return torch.cat(phasors, -1).to(iterate.theta.dtype)


def _best_phasor(others: Tensor, path: Tensor) -> Tensor:
    """Return one element's best phasor, given its `path` and the signal from all `others`.

    That is the unit z that maximises ``(p + Re(u z)) / (q + Re(v z))``, or 0 if all are equal. The
    maximum γ solves ``|u - γ v| = γ q - p``, a quadratic, and z aligns with ``u - γ v``.
    """
    p, q = (1 + receiver_powers(others) + receiver_powers(path)).split(1, -1)
    u, v = 2 * inner(others[:, :1], path[:, :1]), 2 * inner(others[:, 1:], path[:, 1:])
    cross = u * v.conj()
    root = ((q * u - p * v).abs().square() - cross.imag.square()).clamp_min(0).sqrt()
    # q - |v| is Eve's least power, which is at least her noise.
    best = (p * q - cross.real + root) / ((q - v.abs()).clamp_min(1) * (q + v.abs()))
    return (u - best * v).conj().sgn()
