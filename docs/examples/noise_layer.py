"""A last layer that adds artificial noise, trained on estimates and scored on the true channels."""

import torch
from torch import nn

import irs_torch as irs

SCENARIO, NMSE = irs.Scenario(bob_x=48, power=irs.dbw_to_watts(35)), 0.1
unseen = SCENARIO.sample(2000, seed=0)


class AddNoise(nn.Module):
    """Aims noise at Eve, along what Bob should not hear. It learns how much, from two SNRs."""

    def __init__(self) -> None:
        super().__init__()
        self.share = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())

    def forward(self, problem: irs.Problem, current: irs.Iterate) -> tuple[torch.Tensor, ...]:
        bob, eve = irs.effective_channels(problem, current.theta)
        to_bob, power = unit(bob.mH), problem.power[:, None, None]
        past_bob = eve.mH - to_bob @ (to_bob.mH @ eve.mH)
        gains = torch.stack([bob.norm(dim=(1, 2)), past_bob.norm(dim=(1, 2))], 1).square()
        share = self.share((power[:, 0] * gains).log10() - 3)[:, None]
        precoder = current.precoder * (1 - share).sqrt()
        return current.theta, precoder, unit(past_bob) * (power * share).sqrt()


def unit(beams: torch.Tensor) -> torch.Tensor:
    return nn.functional.normalize(beams, dim=(1, 2))


def trained(*last: nn.Module) -> irs.UnrolledSolver:
    """Return five of the paper's layers and any `last` one, trained together on estimates."""
    layers = [irs.AlternatingLayer(learn_steps=True) for _ in range(5)]
    model = irs.UnrolledSolver([*layers, *last], init="spectral").to(unseen.device)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    for seed in range(1, 301):
        truth = SCENARIO.sample(128, seed)
        found = model(irs.estimate_channels(truth, NMSE, seed), truth=truth)
        optimiser.zero_grad()
        (-found.objective.mean()).backward()
        optimiser.step()
    return model.requires_grad_(False)


torch.manual_seed(0)
plain, model = trained(), trained(AddNoise())
estimate = irs.estimate_channels(unseen, NMSE, seed=0)
rates = {
    "quasi-Newton, trusting the estimate": irs.solve(estimate, "quasi-newton").rate_on(unseen),
    "five trained layers": plain(estimate, truth=unseen).rate,
    "the same, and the noise layer": model(estimate, truth=unseen).rate,
    "quasi-Newton, knowing the truth": irs.solve(unseen, "quasi-newton").rate,
}
print(f"{'On unseen channels':37}{'bit/s/Hz':>9}")
for name, rate in rates.items():
    print(f"{name:37}{rate.mean():9.2f}")
