"""Algorithm 1 of Shen et al. (2019) and its extension to M antennas, to the letter.

One channel at a time, in double precision and the paper's notation. It shares no maths with the
rest of the package, so that it can check the rest.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

BISECTION_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Channel:
    """One sample's links, power and noise, in the paper's notation.

    ``h_IB`` and ``h_AB`` are the paper's column vectors: conjugates of a Problem's rows.
    """

    H_AI: np.ndarray
    h_IB: np.ndarray
    H_IE: np.ndarray
    h_AB: np.ndarray
    H_AE: np.ndarray
    P: float
    sigma2_B: float
    sigma2_E: float

    def effective(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the channels ``h_B`` and ``H_E``. The paper's θ is the diagonal of ``Θᴴ``."""
        Theta_H = np.diag(theta)
        h_B = self.H_AI.conj().T @ Theta_H @ self.h_IB + self.h_AB
        H_E = self.H_AI.conj().T @ Theta_H @ self.H_IE.conj().T + self.H_AE.conj().T
        return h_B, H_E


def secrecy_rate(c: Channel, w: np.ndarray, theta: np.ndarray) -> float:
    """Return the signed rate in bits, by equations (1) and (12).

    With ``W = w wᴴ``, Eve's determinant is a scalar.
    """
    h_B, H_E = c.effective(theta)
    snr_B = abs(h_B.conj() @ w) ** 2 / c.sigma2_B
    snr_E = np.linalg.norm(H_E.conj().T @ w) ** 2 / c.sigma2_E
    return float((np.log1p(snr_B) - np.log1p(snr_E)) / np.log(2))


def optimal_beamformer(c: Channel, theta: np.ndarray) -> np.ndarray:
    """Return the best beam by (4) and (13): the pencil (A, B)'s top eigenvector, at power P."""
    h_B, H_E = c.effective(theta)
    bob = c.P * np.outer(h_B, h_B.conj()) / c.sigma2_B
    eve = c.P * H_E @ H_E.conj().T / c.sigma2_E
    # (A - B, B) has the eigenvectors of (A, B), and does not round a weak channel away.
    B = eve + np.eye(len(h_B)) * (1 + 1e-15 * np.trace(eve).real)
    w = scipy.linalg.eigh(bob - eve, B)[1][:, -1]
    w = w * np.exp(-1j * np.angle(h_B.conj() @ w))
    return np.sqrt(c.P) * w / np.linalg.norm(w)


def optimal_phases(c: Channel, w: np.ndarray, theta_tilde: np.ndarray) -> np.ndarray:
    """Return the next phases ``θ*(μ')``, where μ' is the root of ψ, found by bisection."""
    # The terms of problem (6); Eve has a column for each antenna, as in (14).
    alpha_B = np.diag(c.h_IB.conj()) @ c.H_AI @ w
    alpha_E = np.stack([np.diag(row) @ c.H_AI @ w for row in c.H_IE], axis=1)
    alpha_B_tilde, alpha_E_tilde = c.h_AB.conj() @ w, c.H_AE @ w

    def f_B(theta: np.ndarray) -> float:
        return float(abs(theta.conj() @ alpha_B + alpha_B_tilde) ** 2 + c.sigma2_B)

    def f_E(theta: np.ndarray) -> float:
        return float(np.sum(abs(theta.conj() @ alpha_E + alpha_E_tilde) ** 2) + c.sigma2_E)

    def theta_star(mu: float) -> np.ndarray:
        """Return ``θ*(μ)`` by equation (11), with Φ and β of the bound (9)."""
        Phi = alpha_E @ alpha_E.conj().T - mu * np.outer(alpha_B, alpha_B.conj())
        lambda_max = np.linalg.eigvalsh(Phi)[-1]
        beta = (
            (lambda_max * np.eye(len(Phi)) - Phi) @ theta_tilde
            + mu * alpha_B_tilde.conj() * alpha_B
            - alpha_E @ alpha_E_tilde.conj()
        )
        return np.divide(beta, abs(beta), out=theta_tilde.copy(), where=abs(beta) > 1e-300)

    def psi(mu: float) -> float:
        """Return the objective of the parametric program (8) at ``θ*(μ)``."""
        theta = theta_star(mu)
        return f_E(theta) - mu * f_B(theta)

    low, high = 0.0, f_E(theta_tilde) / f_B(theta_tilde)
    while high - low > BISECTION_TOLERANCE * high:
        mu = (low + high) / 2
        low, high = (mu, high) if psi(mu) > 0 else (low, mu)
    return theta_star(high)


def algorithm_1(
    c: Channel, diagonal: np.ndarray, epsilon: float, max_iterations: int
) -> tuple[np.ndarray, np.ndarray, list[float], bool]:
    """Run Algorithm 1 from the given diagonal of Θ.

    Return the final diagonal, w, the rate at the start and after each iteration, and whether it
    converged.
    """
    theta = diagonal.conj()
    w = optimal_beamformer(c, theta)
    rates = [secrecy_rate(c, w, theta)]
    for _ in range(max_iterations):
        theta = optimal_phases(c, w, theta)  # lines 4 and 5
        w = optimal_beamformer(c, theta)  # line 3
        rates.append(secrecy_rate(c, w, theta))
        if rates[-1] - rates[-2] <= epsilon * min(1, abs(rates[-1])):
            return theta.conj(), w, rates, True
    return theta.conj(), w, rates, False
