"""One set of phases for all subcarriers, each of which has its own beam.

The model is adapted from Y. Yang, B. Zheng, S. Zhang and R. Zhang, "Intelligent Reflecting
Surface Meets OFDM: Protocol Design and Rate Maximization", IEEE Trans. Commun. 68(7), 2020. That
paper also shares the power out among the subcarriers. Here each has the same, and there is an Eve.
"""

import torch

import irs_torch as irs

best_beams = irs.BeamformerLayer()


def mean_rate(problem, theta):
    """The problem's batch is (draws, subcarriers), so theta gets an axis for the second."""
    return best_beams(problem, theta[:, None]).objective.mean(1)


def design(problem):
    """From the phases that are best for the middle subcarrier."""
    middle = irs.solve(problem[:, problem.batch_shape[1] // 2], "quasi-newton")
    return irs.maximise(mean_rate, {"theta": irs.Phasors(middle.theta)}, problem)


if __name__ == "__main__":
    # Three taps for each link, as seen on 16 subcarriers.
    taps = irs.Scenario().sample(8 * 3, seed=0)
    links = [
        torch.fft.fft(link.unflatten(0, (8, 3)) / 3**0.5, n=16, dim=1)
        for link in (taps.h_ai, taps.h_ib, taps.h_ie, taps.h_ab, taps.h_ae)
    ]
    problem = irs.Problem(*links, taps.power, taps.noise_bob)
    each = irs.solve(problem, "quasi-newton")
    rates = {
        "the first subcarrier's phases": mean_rate(problem, each.theta[:, 0]),
        "the best shared phases": design(problem).objective,
        "other phases for each (unreal)": each.rate,
    }
    for name, rate in rates.items():
        print(f"{name:32}{rate.mean():6.2f} bit/s/Hz")
