"""The least transmit power that gives a target secrecy rate.

The problem is from Z. Chu, W. Hao, P. Xiao and J. Shi, "Intelligent Reflecting Surface Aided
Multi-Antenna Secure Transmission", IEEE Wireless Commun. Lett. 9(1), 2020.
"""

import torch

import irs_torch as irs


def power_saved(data, theta, w):
    return -w.abs().square().sum(-1)


def spare_rate(data, theta, w):
    problem, target = data
    return irs.secrecy_rate(problem, w, theta, signed=True) - target


def design(problem, target):
    """`target` is in bit/s/Hz: a number, or one for each sample."""
    variables = {
        "theta": irs.Phasors(torch.ones(1, problem.elements)),
        "w": torch.ones(1, problem.antennas, dtype=problem.dtype),  # free, in square-root watts
    }
    return irs.maximise(power_saved, variables, (problem, target), constraints=spare_rate)


if __name__ == "__main__":
    problem = irs.Scenario().sample(16, seed=0)
    print("target (bit/s/Hz)   mean power (dBW)   largest shortfall (bit/s/Hz)")
    powers = {}
    for target in (1, 4, 8):
        found = design(problem, target)
        powers[target] = irs.watts_to_dbw(-found.objective)
        print(f"{target:17}{powers[target].mean():19.2f}{found.violation.max():31.0e}")
