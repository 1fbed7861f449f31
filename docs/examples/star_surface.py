"""A surface that transmits and reflects (STAR), with a user on each side: their sum rate.

The model is the energy splitting of X. Mu, Y. Liu, L. Guo, J. Lin and R. Schober, "Simultaneously
Transmitting and Reflecting (STAR) RIS Aided Wireless Communications", IEEE Trans. Wireless Commun.
21(5), 2022.
"""

import math

import torch

import irs_torch as irs


def sum_rate(problem, phases, split, precoder):
    """An element sends cos²(split) of its energy to user 0, and the rest to user 1."""
    thetas = phases * torch.stack([split.cos(), split.sin()], 1)  # (B, sides, L)
    rates = [irs.user_rates(problem, precoder, thetas[:, side])[:, side] for side in (0, 1)]
    return rates[0] + rates[1]


def design(problem, low=0, high=math.pi / 2, **options):
    # Each side begins with the phases that are best for its own user alone.
    alone = (
        irs.Problem(problem.h_ai, h_ib, None, h_ab, None, problem.power, problem.noise_bob)
        for h_ib, h_ab in zip(problem.h_ib.split(1, 1), problem.h_ab.split(1, 1), strict=True)
    )
    phases = torch.stack([irs.solve(each, "quasi-newton").theta for each in alone], 1)
    variables = {
        "phases": irs.Phasors(phases),
        "split": irs.Interval(torch.full((1, problem.elements), math.pi / 4), low, high),
        "precoder": irs.PowerLimited(1e6 * problem.h_ab.mH, problem.power),  # scaled down to fit
    }
    return irs.maximise(sum_rate, variables, problem, **options)


if __name__ == "__main__":
    problem = irs.Scenario(users=2, eves=0, power=100.0).sample(4, seed=0)
    half = (torch.arange(problem.elements) % 2) * math.pi / 2
    rates = {
        "half the elements for each side": design(problem, half, half, tol=1e-4).objective,
        "every element splits evenly": design(
            problem, math.pi / 4, math.pi / 4, tol=1e-4
        ).objective,
        "every element splits freely": design(problem, tol=1e-4).objective,
    }
    for name, rate in rates.items():
        print(f"{name:32}{rate.mean():6.2f} bit/s/Hz")
