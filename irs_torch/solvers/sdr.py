"""Alternating optimisation whose Θ step is semidefinite relaxation with Gaussian randomisation."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..layers.channels import ScaledChannels
from ..layers.subproblem import element_paths
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem
from ..random_numbers import normal_draws
from .alternating import Alternating
from .loop import Iterate, iterate_until_stopped

_CANDIDATES = 1000
_ACCURACY, _MOST_SOLVER_ITERATIONS = 1e-5, 5000


def run(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    try:
        import cvxpy
    except ImportError:
        raise ValueError(
            "method 'sdr' needs cvxpy; install it, or the extra irs-torch[sdr]"
        ) from None
    return iterate_until_stopped(_Relaxed(cvxpy), problem, start, rule)


class _Relaxed(Alternating):
    def __init__(self, cvxpy: Any) -> None:
        super().__init__()
        self.cvxpy = cvxpy

    def phase_step(self, channels: ScaledChannels, iterate: Iterate) -> Tensor:
        paths = element_paths(channels, iterate.beam) * channels.gain[..., None]
        # With v = (theta, 1), each antenna hears its row times v.
        rows = torch.cat([paths, channels.direct @ iterate.beam.direction[..., None]], -1).numpy(
            force=True
        )
        pairs = zip(rows, iterate.theta.numpy(force=True), strict=True)
        return torch.from_numpy(np.array([self._best_phases(*pair) for pair in pairs])).to(
            iterate.theta
        )

    def _best_phases(self, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The best of many draws from the relaxed solution, or `theta` if none is better."""

        def powers(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            heard = np.abs(rows @ candidates) ** 2
            return 1 + heard[0], 1 + heard[1:].sum(0)

        current = np.append(theta, 1)[:, None]
        covariance = (
            self._relax(rows, *map(float, np.concatenate(powers(current))))
            if rows[:, :-1].any()
            else None
        )
        if covariance is None:
            return theta
        values, vectors = np.linalg.eigh(covariance)
        # The same draws every time, so that no sample depends on its batch.
        draws = normal_draws(0, 0, 0, 1, (len(values), _CANDIDATES))[0].numpy()
        drawn = np.column_stack([vectors[:, -1], (vectors * np.sqrt(values.clip(0))) @ draws])
        candidates = np.column_stack(
            [current, np.exp(1j * (np.angle(drawn) - np.angle(drawn[-1])))]
        )
        return candidates[:-1, np.argmax(np.divide(*powers(candidates)))]

    def _relax(self, rows: np.ndarray, bob_now: float, eve_now: float) -> np.ndarray | None:
        """Maximise ``f_B / f_E`` over ``V ⪰ 0`` with a unit diagonal, by Charnes and Cooper."""
        cp, size = self.cvxpy, rows.shape[1]
        scaled, scale = cp.Variable((size, size), hermitian=True), cp.Variable(nonneg=True)
        bob, eve = (
            (cp.real(cp.sum(cp.multiply(part.T @ part.conj(), scaled))) + scale) / now
            for part, now in ((rows[:1], bob_now), (rows[1:], eve_now))
        )
        program = cp.Problem(
            cp.Maximize(bob), [scaled >> 0, cp.real(cp.diag(scaled)) == scale, eve == 1]
        )
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # an inaccurate solution still gives candidates
            program.solve(cp.SCS, eps=_ACCURACY, max_iters=_MOST_SOLVER_ITERATIONS)
        return scaled.value
