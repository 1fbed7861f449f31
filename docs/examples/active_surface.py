"""A surface that amplifies, with its own noise and power budget: the users' sum rate.

The model is from Z. Zhang, L. Dai, X. Chen, C. Liu, F. Yang, R. Schober and H. V. Poor, "Active RIS
vs. Passive RIS: Which Will Prevail in 6G?", IEEE Trans. Commun. 71(3), 2023.
"""

import torch

import irs_torch as irs


def energy(tensor):
    return (tensor * tensor.conj()).real


def equal_powers(problem, precoder):
    return precoder / precoder.norm(dim=1, keepdim=True) * (problem.power / problem.users).sqrt()


def design(problem, surface_power, noise_surface, **options):
    def sum_rate(problem, theta, precoder):
        channels, _ = irs.effective_channels(problem, theta)
        received = energy(channels @ precoder)  # (B, users, messages), over the users' own noise
        amplified = noise_surface * energy(problem.h_ib * theta[:, None]).sum(-1)
        total = received.sum(-1) + amplified / problem.noise_bob + 1
        return (total / (total - received.diagonal(dim1=1, dim2=2))).log2().sum(-1)

    def drawn_power(problem, theta, precoder):
        arriving = energy(problem.h_ai @ precoder).sum(-1) + noise_surface
        return (energy(theta) * arriving).sum(-1)

    def spare_power(problem, theta, precoder):
        return surface_power - drawn_power(problem, theta, precoder)

    # Begin with the budget spent and with zero forcing, or some user may never be served.
    theta = problem.h_ai.new_ones(len(problem), problem.elements)
    precoder = equal_powers(problem, problem.h_ab.mH)
    theta *= (surface_power / drawn_power(problem, theta, precoder)).sqrt()[:, None]
    precoder = equal_powers(problem, torch.linalg.pinv(irs.effective_channels(problem, theta)[0]))
    # As a plain tensor, theta may have any modulus.
    variables = {"theta": theta, "precoder": irs.PowerLimited(precoder, problem.power)}
    return irs.maximise(sum_rate, variables, problem, constraints=spare_power, **options)


if __name__ == "__main__":
    problem = irs.Scenario(users=2, eves=0, power=1.0).sample(8, seed=0)
    rates = {"passive": irs.solve(problem, "joint").rate}
    for watts in (1e-4, 1e-2):
        found = design(problem, watts, noise_surface=1e-8, max_iterations=250)
        rates[f"active, {1e3 * watts:g} mW"] = found.objective
    for name, rate in rates.items():
        print(f"{name:16}{rate.mean():6.2f} bit/s/Hz")
