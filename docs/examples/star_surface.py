"""A surface that transmits and reflects (STAR), with users on both sides: their sum rate.

The model is the energy splitting of X. Mu, Y. Liu, L. Guo, J. Lin and R. Schober, "Simultaneously
Transmitting and Reflecting (STAR) RIS Aided Wireless Communications", IEEE Trans. Wireless Commun.
21(5), 2022. A passive lossless element also couples its two phases: they differ by a right angle.
That problem is from Z. Wang, X. Mu, Y. Liu and R. Schober, "Coupled Phase-Shift STAR-RISs: A
General Optimization Framework", IEEE Wireless Commun. Lett., doi:10.1109/LWC.2022.3219020.
"""

import dataclasses
import math

import torch

import irs_torch as irs

zero_forcing = irs.PrecoderLayer()


def sum_rate(problem, phases, split, row_weights, shares):
    """An element sends cos²(split) of its energy to the first half of the users."""
    thetas = phases * torch.stack([split.cos(), split.sin()], 1)  # (B, sides, L)
    # Each user's side of the surface becomes a part of their link.
    seen = problem.h_ib * thetas.repeat_interleave(problem.users // 2, 1)
    problem, ones = dataclasses.replace(problem, h_ib=seen), torch.ones_like(phases[:, 0])
    # Beams that follow the phases keep their nulls, which saves most of the steps.
    precoder = zero_forcing(problem, ones, row_weights.exp(), shares.exp())
    return irs.precoded_rate(problem, precoder, ones)


def coupling(problem, phases, **_):
    return (phases[:, 0] * phases[:, 1].conj()).real


def design(problem, low=0, high=math.pi / 2, coupled=False, **options):
    ones = problem.h_ai.new_ones(1, problem.elements)
    # Each side begins with the phases that add up the paths of its first user.
    firsts = [0, problem.users // 2]
    paths = problem.h_ib * (problem.h_ai @ zero_forcing(problem, ones)).mT
    variables = {
        "phases": irs.Phasors(paths[:, firsts].conj()),
        "split": irs.Interval(ones.real * math.pi / 4, low, high),
        "row_weights": ones.real.new_zeros(1, problem.users + 1),  # their logarithms, like shares
        "shares": ones.real.new_zeros(1, problem.users),
    }
    equalities = coupling if coupled else None
    return irs.maximise(sum_rate, variables, problem, equalities=equalities, **options)


if __name__ == "__main__":
    problem = irs.Scenario(users=2, eves=0, power=100.0).sample(4, seed=0)
    half = (torch.arange(problem.elements) % 2) * math.pi / 2
    found = {
        "half the elements for each side": design(problem, half, half, tol=1e-4),
        "every element splits evenly": design(problem, math.pi / 4, math.pi / 4, tol=1e-4),
        "freely, with coupled phases": design(problem, coupled=True, tol=1e-4),
        "freely, with free phases": design(problem, tol=1e-4),
    }
    rates = {name: each.objective for name, each in found.items()}
    for name, rate in rates.items():
        print(f"{name:32}{rate.mean():6.2f} bit/s/Hz")
