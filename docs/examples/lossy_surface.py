"""Elements whose amplitude depends on their phase, against a design that ignores that.

The model is from S. Abeywickrama, R. Zhang, Q. Wu and C. Yuen, "Intelligent Reflecting Surface:
Practical Phase Shift Model and Beamforming Optimization", IEEE Trans. Commun. 68(9), 2020.
"""

import math

import torch

import irs_torch as irs

REACH = 0.9 * math.pi  # an element cannot turn further either way


def coefficients(angles, beta_min=0.2, phi0=0.43 * math.pi, alpha=1.6):
    amplitudes = (1 - beta_min) * ((torch.sin(angles - phi0) + 1) / 2) ** alpha + beta_min
    return torch.polar(amplitudes, angles)


def design(problem, low=-REACH, high=REACH, **element):
    """The best angles between `low` and `high`, and their precoder."""

    def rate(problem, angles, precoder):
        return irs.precoded_rate(problem, precoder, coefficients(angles, **element), signed=True)

    ideal = irs.solve(problem, "joint")
    # An angle between bounds cannot wrap around, so first let it be free.
    variables = {
        "angles": ideal.theta.angle(),
        "precoder": irs.PowerLimited(ideal.precoder + 0.01, problem.power),
    }
    free = irs.maximise(rate, variables, problem).variables
    wrapped = torch.exp(1j * free["angles"]).angle()
    variables = {
        "angles": irs.Interval(wrapped, low, high),
        "precoder": irs.PowerLimited(free["precoder"], problem.power),
    }
    return irs.maximise(rate, variables, problem)


if __name__ == "__main__":
    problem = irs.Scenario().sample(16, seed=0)
    ideal = irs.solve(problem, "quasi-newton")
    possible = ideal.theta.angle().clamp(-REACH, REACH)
    rates = {
        "lossless elements promise": ideal.rate,
        "that design achieves": irs.secrecy_rate(problem, ideal.w, coefficients(possible)),
        "a design for the loss achieves": design(problem).objective,
    }
    for name, rate in rates.items():
        print(f"{name:32}{rate.mean():6.2f} bit/s/Hz")
