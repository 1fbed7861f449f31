"""Alternating optimisation whose Θ step is semidefinite relaxation with Gaussian randomisation."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from ...common.checks import warn
from ...common.random_numbers import normal_draws
from ...layers.channels import ScaledChannels
from ...layers.subproblem import element_paths
from ...model.problem import Problem
from ..shared.loop import Step
from ..shared.options import Options
from .alternating import Alternating, PhasesAndBeam

_CANDIDATES = 1000
# SCS is ten times as fast at L = 32, and Clarabel solves most of what SCS does not.
_SOLVERS: dict[str, dict[str, Any]] = {"SCS": {"eps": 1e-5, "max_iters": 5000}, "CLARABEL": {}}
_SCS_INTERRUPTED = -5


class Relaxed(Alternating):
    """The "sdr" method, which solves a semidefinite program for each sample in each iteration.

    A sample whose program no solver can solve keeps its phases, and never converges.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        try:
            import cvxpy
        except ImportError:
            raise ValueError(
                "method 'sdr' needs cvxpy; install it, or the extra irs-torch[sdr]"
            ) from None
        self.cvxpy = cvxpy
        self.unsolvable: set[bytes] = set()

    def advance(self, channels: ScaledChannels, iterate: PhasesAndBeam) -> Step[PhasesAndBeam]:
        paths = element_paths(channels, iterate.beam) * channels.gain[..., None]
        # With v = (theta, 1), each antenna hears its row times v.
        rows = torch.cat([paths, channels.direct @ iterate.beam.direction[..., None]], -1)
        received, phases = (each.numpy(force=True).copy() for each in (rows, iterate.theta))
        stuck = np.zeros(len(received), bool)
        for sample in np.flatnonzero(received[..., :-1].any((1, 2))):
            known = (key := received[sample].tobytes()) in self.unsolvable
            best = None if known else self._best_phases(received[sample], phases[sample])
            if best is None:
                stuck[sample] = True
                self.unsolvable.add(key)
            else:
                phases[sample] = best
            if best is None and not known:
                warn(
                    "method 'sdr' could not solve the relaxation of some samples, which keep their "
                    "last phases and end as MAX_ITERATIONS; use 'quasi-newton' at such an SNR"
                )
        theta, failed = (torch.from_numpy(each).to(rows.device) for each in (phases, stuck))
        moved = self.begin(channels, theta)
        return moved, (moved.objective - iterate.objective).masked_fill(failed, math.inf), None

    def _best_phases(self, rows: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """Return the best of `theta` and many draws from the relaxation, or None if unsolved."""

        def powers(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            received = np.abs(rows @ candidates) ** 2
            return 1 + received[0], 1 + received[1:].sum(0)

        current = np.append(theta, 1)[:, None]
        covariance = self._relax(rows, *map(float, np.concatenate(powers(current))))
        if covariance is None:
            return None
        values, vectors = np.linalg.eigh(covariance)
        # The same draws every time, so that no sample depends on its batch.
        draws = normal_draws(0, 0, 0, 1, (len(values), _CANDIDATES))[0].numpy()
        drawn = np.column_stack([vectors[:, -1], (vectors * np.sqrt(values.clip(0))) @ draws])
        candidates = np.column_stack(
            [current, np.exp(1j * (np.angle(drawn) - np.angle(drawn[-1])))]
        )
        return candidates[:-1, np.argmax(np.divide(*powers(candidates)))]

    def _relax(self, rows: np.ndarray, bob_now: float, eve_now: float) -> np.ndarray | None:
        """Return the ``V ⪰ 0`` of unit diagonal that maximises ``f_B / f_E``, or None if unsolved.

        The Charnes-Cooper transformation makes the ratio linear. At high SNR, V must all but vanish
        along Eve's rows, by more than a solver resolves. So the variable is X in ``V = T X Tᴴ``,
        where T shrinks those directions.
        """
        cp, size = self.cvxpy, rows.shape[1]
        _, strengths, axes = np.linalg.svd(rows[1:] / eve_now**0.5, full_matrices=False)
        shrink = np.eye(size) - (axes.conj().T * (1 - (1 + size * strengths**2) ** -0.5)) @ axes
        rows = rows @ shrink
        scaled, scale = cp.Variable((size, size), hermitian=True), cp.Variable(nonneg=True)
        covariance = shrink @ scaled @ shrink.conj().T
        bob, eve = (
            (cp.real(cp.sum(cp.multiply(part.T @ part.conj(), scaled))) + scale) / now
            for part, now in ((rows[:1], bob_now), (rows[1:], eve_now))
        )
        program = cp.Problem(
            cp.Maximize(bob), [scaled >> 0, cp.real(cp.diag(covariance)) == scale, eve == 1]
        )
        solved = any(self._solves(program, solver) for solver in _SOLVERS)
        return covariance.value if solved else None

    def _solves(self, program: Any, solver: str) -> bool:
        """Solve `program` with `solver`, and return whether the result can be used.

        It takes the three steps of cvxpy's `solve` one by one, since that hides a Ctrl-C in SCS.
        """
        cp, options = self.cvxpy, dict(_SOLVERS[solver])
        try:
            with warnings.catch_warnings(action="ignore"):  # the status says the same
                data, chain, inverse = program.get_problem_data(solver, solver_opts=options)
                result = chain.solve_via_data(program, data, solver_opts=options)
                if solver == "SCS" and result["info"]["status_val"] == _SCS_INTERRUPTED:
                    raise KeyboardInterrupt
                program.unpack_results(result, chain, inverse)
        except cp.SolverError:
            return False
        # Clarabel's "inaccurate" still beats SCS's accuracy. SCS's is only where its time ran out.
        inaccurate = solver == "CLARABEL" and program.status == cp.OPTIMAL_INACCURATE
        return program.status == cp.OPTIMAL or inaccurate
