"""A kind of variable of your own: a surface whose elements are connected, so that Θ is unitary.

The model is the fully connected surface of S. Shen, B. Clerckx and R. Murch, "Modeling and
Architecture Design of Reconfigurable Intelligent Surfaces Using Scattering Parameter Network
Analysis", IEEE Trans. Wireless Commun. 21(2), 2022, here without its symmetry and with an Eve.
"""

import dataclasses

import torch

import irs_torch as irs

best_beam = irs.BeamformerLayer()


class Unitary(irs.Variable):
    """The unitary start, times the exponential of a skew-Hermitian matrix."""

    def encode(self):
        return torch.zeros_like(self.start)

    def decode(self, free):
        return self.start @ torch.linalg.matrix_exp(free - free.mH)


def secrecy(problem, surface):
    """The matrix becomes a part of Alice's link to the surface."""
    connected = dataclasses.replace(problem, h_ai=surface @ problem.h_ai)
    return best_beam(connected, torch.ones_like(surface[:, 0])).objective


if __name__ == "__main__":
    problem = irs.Scenario(elements=8).sample(16, seed=0)
    diagonal = irs.solve(problem, "quasi-newton")
    found = irs.maximise(secrecy, {"surface": Unitary(diagonal.theta.diag_embed())}, problem)
    rates = {"phase shifters": diagonal.rate, "a unitary matrix": found.objective}
    for name, rate in rates.items():
        print(f"{name:20}{rate.mean():6.2f} bit/s/Hz")
