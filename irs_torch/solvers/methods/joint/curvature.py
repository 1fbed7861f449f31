"""A diagonal model of the joint objective's curvature."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....common.joint_tuning import DAMPING, FAINTEST_COLUMN, FLATTEST_MIX
from ....common.tuning import CURVATURE_FLOOR
from ....layers.precoder import Beams
from ....layers.rates import Evaluation, Objective
from ....model.rate import energy


def inverse_curvatures(
    objective: Objective, beams: Beams, found: Evaluation, local: Tensor
) -> Tensor:
    """Return the diagonal preconditioner, for the packed parameters and then the angles.

    `local` is from `ScaledChannels.phasor_gradient`. On a sphere, as for the power and for each
    phasor, the curvature is the radial gradient.
    """
    sizes = objective.sizes
    served = (found.user_shares * found.own / (1 + found.own / sizes.streams)).sum(1)
    leakage = (found.eve_shares * found.leaked).sum((1, 2))
    radial = 2 * (served + leakage.clamp_max(0.1))[:, None] + 1e-100
    mix_curvature = (
        _mix_curvatures(objective, beams, found, radial).flatten(1).repeat_interleave(2, 1)
    )
    beam_inverses = [
        torch.full_like(radial, sizes.users).expand(-1, sizes.rows),
        torch.full_like(radial, DAMPING * sizes.columns).expand(-1, sizes.columns),
        torch.ones_like(radial),
        DAMPING / mix_curvature,
    ]
    strength = local.abs()
    floor = CURVATURE_FLOOR * strength.mean(-1, keepdim=True) + 1e-9 * radial
    return torch.cat([torch.cat(beam_inverses, 1) / radial, (strength + floor).reciprocal()], 1)


def _mix_curvatures(
    objective: Objective, beams: Beams, found: Evaluation, radial: Tensor
) -> Tensor:
    """Return the curvature along each entry of the mix over `radial`, ``(B, rows, columns)``.

    It counts the power that the entry spends, and what it sends where it is not wanted.
    """
    sizes = objective.sizes
    eve_rows = sizes.eves * sizes.eve_antennas
    unwanted = objective.user_masks[:, 1, 0].real.repeat_interleave(sizes.bob_antennas, 0)
    unwanted = pad(unwanted, (0, 0, 0, eve_rows), value=1)
    eve_share = found.user_shares.mean(1, keepdim=True) / sizes.eves
    user_shares = found.user_shares.repeat_interleave(sizes.bob_antennas, 1)
    shares = torch.cat([user_shares, eve_share.expand(-1, eve_rows)], 1)
    prices = 2 * shares / (radial * (1 + energy(beams.signal * unwanted)))
    received = (beams.effective @ beams.basis).abs().square()
    cost = energy(beams.basis.mT)[..., None] + received.mT @ (prices[..., None] * unwanted)
    power = beams.amplitudes.square() + FAINTEST_COLUMN / sizes.columns
    return (cost * beams.scales.square() + FLATTEST_MIX) * power
