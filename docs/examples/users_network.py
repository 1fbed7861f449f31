"""A small network that treats users and elements alike, trained through three layers on a site.

The site follows T. Jiang, H. V. Cheng and W. Yu, "Learning to Reflect and to Beamform for
Intelligent Reflecting Surface With Implicit Channel Estimation", IEEE J. Sel. Areas Commun. 39(7),
2021, whose users stand anywhere in a rectangle. Ours has an Eve, and the network sees the channels.
"""

import torch
from torch import nn

import irs_torch as irs

LAYERS, STEPS = 3, 120


def mixed(features):
    """Each user's and element's own, beside their means over the users and over the elements."""
    means = [features.mean(axis, keepdim=True).expand_as(features) for axis in (-3, -2)]
    return torch.cat([features, *means], -1)


class Network(nn.Module):
    """Each user would turn each element their own way. It learns how to weigh those wishes.

    It also learns each user's share of the power, which the layers take from its beams.
    """

    def __init__(self, width=16):
        super().__init__()
        self.first, self.second = nn.Linear(3 * 3, width), nn.Linear(3 * width, width)
        self.last, self.log_share = nn.Linear(3 * width, 1), nn.Linear(width, 1)
        self.precoder = irs.PrecoderLayer()

    def forward(self, problem):
        theta = problem.h_ai.new_ones(problem.elements)
        for _ in range(2):
            beams = self.precoder(problem, theta)
            signal = (irs.effective_channels(problem, theta)[0] * beams.mT).sum(-1, keepdim=True)
            paths = (
                problem.h_ib * (problem.h_ai @ beams).mT / problem.noise_bob.view(-1, 1, 1).sqrt()
            )
            wishes = signal.sgn() * paths.sgn().conj()  # (B, users, L)
            amplitudes = torch.broadcast_tensors(paths.abs(), signal.abs())
            agreement = (wishes * wishes.mean(-2, keepdim=True).conj()).real
            features = torch.stack([*(each.log1p() for each in amplitudes), agreement], -1)
            hidden = self.second(mixed(self.first(mixed(features)).tanh())).tanh()
            weights = self.last(mixed(hidden))[..., 0].softmax(-2)
            theta = (weights * paths.abs() / signal.abs() * wishes).sum(-2).sgn()
        shares = self.log_share(hidden.mean(-2))[..., 0].exp()
        return theta, self.precoder(problem, theta, shares=shares)


torch.manual_seed(0)
site = irs.Deployment(
    frequency=2.4e9,
    power=irs.dbm_to_watts(20),
    noise_bob=irs.dbm_to_watts(-85),
    alice=irs.Node((100, -100, 0), array=(1, 8), facing=(0, 1, 0)),
    surfaces=[irs.Node((0, 0, 0), array=(8, 8))],
    bobs=[irs.Node((20, 0, -20), rectangle=(30, 70))] * 3,
    eves=[irs.Node((20, 0, -21), rectangle=(30, 70))],
    h_ai=irs.Propagation(2.2, rician_factor=10, reference_gain_db=-30),
    h_ib=irs.Propagation(2.2, rician_factor=10, reference_gain_db=-30),
    h_ie=irs.Propagation(2.2, rician_factor=10, reference_gain_db=-30),
    h_ab=irs.Propagation(3.67, reference_gain_db=-32.6),
    h_ae=irs.Propagation(3.67, reference_gain_db=-32.6),
)
# The spectral start's steps are trained too, so that the difference is the network's alone.
models = {
    "spectral start, trained steps": irs.UnrolledSolver(LAYERS, "spectral", learn_steps=True),
    "network, trained steps": irs.UnrolledSolver(LAYERS, Network(), learn_steps=True),
}
draws = site.sample(STEPS * 16, seed=0)
for model in models.values():
    optimiser = torch.optim.Adam(model.to(draws.device).parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for step in range(STEPS):
        optimiser.zero_grad()
        (-model(draws[16 * step : 16 * (step + 1)]).objective.mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimiser.step()
        schedule.step()

unseen = site.sample(500, seed=1)
with torch.no_grad():
    rates = {"spectral start": irs.UnrolledSolver(LAYERS, "spectral")(unseen).rate}
    rates |= {name: model(unseen).rate for name, model in models.items()}
rates["joint, converged"] = irs.solve(unseen).rate
print(f"{f'On unseen draws, {LAYERS} layers':32}{'bit/s/Hz':>9}")
for name, rate in rates.items():
    print(f"{name:32}{rate.mean():9.3f}")
