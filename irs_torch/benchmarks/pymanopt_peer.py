"""The yardstick for speed: conjugate gradients on the unit circle with pymanopt."""

import numpy as np
import pymanopt
import scipy.linalg
import torch

from ..model.problem import Problem

GRADIENT_NORM = 3e-3


def pymanopt_rates(problem: Problem) -> list[float]:
    arrays = [tensor.numpy(force=True) for tensor in problem[:].to(torch.complex128).tensors]
    return [_solve_one(*sample) for sample in zip(*arrays, strict=True)]


def _solve_one(
    h_ai: np.ndarray,
    h_ib: np.ndarray,
    h_ie: np.ndarray,
    h_ab: np.ndarray,
    h_ae: np.ndarray,
    power: float,
    noise_bob: float,
    noise_eve: float,
) -> float:
    """Return the rate that conjugate gradients reach on one channel, from all ones.

    `w` is eliminated by SciPy's eigensolver, and the cost and its gradient share each call of it.
    """
    bob, eve = np.sqrt(power / noise_bob), np.sqrt(power / noise_eve)
    outgoing, direct = np.vstack([bob * h_ib, eve * h_ie]), np.vstack([bob * h_ab, eve * h_ae])
    identity, manifold = np.eye(h_ai.shape[1]), pymanopt.manifolds.ComplexCircle(len(h_ai))
    seen: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def best_beam(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if (key := theta.tobytes()) not in seen:
            channel = (outgoing * theta) @ h_ai + direct
            pencil = (identity + part.conj().T @ part for part in (channel[:1], channel[1:]))
            values, vectors = scipy.linalg.eigh(*pencil, check_finite=False)
            seen[key] = values[-1], vectors[:, -1], channel
        return seen[key]

    @pymanopt.function.numpy(manifold)
    def cost(theta: np.ndarray) -> float:
        return -float(np.log2(best_beam(theta)[0]))

    @pymanopt.function.numpy(manifold)
    def gradient(theta: np.ndarray) -> np.ndarray:
        value, w, channel = best_beam(theta)
        weighted = channel @ w  # SciPy scales w so that Eve's side of the pencil is 1
        weighted[0] /= -value
        return (2 / np.log(2)) * (outgoing * (h_ai @ w)).conj().T @ weighted

    optimiser = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=GRADIENT_NORM, verbosity=0)
    task = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    return max(0.0, -float(optimiser.run(task, initial_point=np.ones(len(h_ai), complex)).cost))
