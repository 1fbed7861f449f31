"""The least transmit power that gives each of several users a target secrecy rate.

For one user the problem is from Z. Chu, W. Hao, P. Xiao and J. Shi, "Intelligent Reflecting Surface
Aided Multi-Antenna Secure Transmission", IEEE Wireless Commun. Lett. 9(1), 2020.
"""

import irs_torch as irs


def power_saved(data, theta, precoder):
    return -precoder.abs().square().sum((1, 2))


def spare_rates(data, theta, precoder):
    problem, target = data
    return irs.user_rates(problem, precoder, theta, signed=True) - target


def design(problem, target):
    """`target` is in bit/s/Hz: a number, or ``(B, users)``."""
    theta = problem.h_ai.new_ones(1, problem.elements)
    # As a plain tensor the precoder is free, in square-root watts. It begins as zero forcing.
    variables = {"theta": irs.Phasors(theta), "precoder": irs.PrecoderLayer()(problem, theta)}
    return irs.maximise(power_saved, variables, (problem, target), constraints=spare_rates)


if __name__ == "__main__":
    problem = irs.Scenario(users=2, elements=16).sample(8, seed=0)
    print("target (bit/s/Hz)   mean power (dBW)   converged")
    powers = {}
    for target in (1, 3):
        found = design(problem, target)
        powers[target] = irs.watts_to_dbw(-found.objective)
        converged = int((found.status == irs.Status.CONVERGED).sum())
        print(f"{target:17}{powers[target].mean():19.2f}{converged:7} of {len(problem)}")
