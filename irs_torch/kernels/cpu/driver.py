"""The compiled entry point: load, start, iterate and report each channel of a range."""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

from ... import tuning
from ...solution import Status
from .beamformer import beam_step, rate_of_snrs
from .phase import phase_step
from .quasi_newton import ascend, begin_ascent, make_ascent
from .spectral import spectral_start
from .tables import carve, zero
from .workspace import (
    JIT_OPTIONS,
    Workspace,
    abs2,
    helper,
    inlined,
    load,
    make_workspace,
    put,
    take,
    times,
)

GIVEN_START = -1
_CONVERGED, _EXHAUSTED, _INVALID = (int(status) for status in Status)


@cache
def compiled_solver(quasi_newton: bool) -> Callable[..., Any]:
    """One method's kernel. It compiles on first use for each dtype, and is then kept on disk."""
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(tuning.__file__)]
    # Numba notices edits to this file only, but it does key its cache on closed-over values.
    revision = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()[:7]
    fingerprint = int.from_bytes(revision)
    patience = tuning.PATIENCE if quasi_newton else 1

    def solve_range(
        h_ai: Any, h_ib: Any, h_ie: Any, h_ab: Any, h_ae: Any, levels: Any, start: Any,
        theta: Any, w: Any, objectives: Any, iterations: Any, status: Any, history: Any,
        rank: int, tol: float, max_iterations: int, address: int, first: int, last: int,
    ) -> int:  # fmt: skip
        ws, address = make_workspace(address, w, w.shape[1], theta.shape[1], 1 + h_ie.shape[1])
        found, address = carve(address, 0j, ws.antennas, ws.antennas)
        if quasi_newton:
            ascent = make_ascent(ws, address)
        for sample in range(first, last):
            links = (
                h_ai[_entry(h_ai, sample)], h_ib[_entry(h_ib, sample)],
                h_ie[_entry(h_ie, sample)], h_ab[_entry(h_ab, sample)],
                h_ae[_entry(h_ae, sample)], levels[sample],
            )  # fmt: skip
            status[sample] = _INVALID
            if not load(ws, *links):
                continue
            if rank != GIVEN_START:
                spectral_start(ws, found, rank)
            elif not _load_start(ws, start[_entry(start, sample)]):
                continue

            objective = beam_step(ws, ws.theta)
            if quasi_newton:
                begin_ascent(ws, ascent)
            made = calm = 0
            while made < max_iterations and calm < patience:
                if history.shape[1]:
                    history[sample, made] = objective
                if quasi_newton:
                    objective, progress = ascend(ws, ascent, made, objective)
                else:
                    phase_step(ws)
                    previous, objective = objective, beam_step(ws, ws.theta)
                    progress = objective - previous
                made += 1
                calm = 0 if progress > tol * min(1.0, abs(objective)) else calm + 1
            if quasi_newton:
                beam_step(ws, ws.theta)  # the last trial may have been rejected

            objectives[sample] = _report(ws, theta[sample], w[sample], *links)
            iterations[sample] = made
            if math.isfinite(objectives[sample]):
                status[sample] = _CONVERGED if calm == patience else _EXHAUSTED
        return fingerprint

    try:
        return njit(nogil=True, cache=True, **JIT_OPTIONS)(solve_range)
    except RuntimeError:  # nowhere to write the cache
        return njit(nogil=True, **JIT_OPTIONS)(solve_range)


@inlined
def _entry(array: Any, sample: int) -> int:
    """An array that the batch shares has one entry."""
    return sample if array.shape[0] > 1 else 0


@helper
def _load_start(ws: Workspace, start: Any) -> bool:
    check = 0.0
    ws.theta[ws.blocks - 1] = zero(ws.theta) + 1.0
    for element in range(ws.elements):
        put(ws.theta, 0, element, start[0, element])
        check += abs2(start[0, element])
    return math.isfinite(check)


@helper
def _report(
    ws: Workspace, theta: Any, w: Any,
    h_ai: Any, h_ib: Any, h_ie: Any, h_ab: Any, h_ae: Any, levels: Any,
) -> float:  # fmt: skip
    """Write `theta` and the full-power `w`, and return their signed rate in double precision."""
    size = math.sqrt(abs2(ws.signal[0]))
    turn = times(ws.signal[0].conjugate(), 1 / size) if size > 1e-150 else 1 + 0j
    for antenna in range(ws.antennas):
        w[antenna] = ws.direction[antenna] * times(turn, math.sqrt(levels[0]))
        ws.direction[antenna] = w[antenna]
    for row in range(ws.rows):
        direct = h_ae[row - 1] if row else h_ab[0]
        ws.signal[row] = 0.0
        for antenna in range(ws.antennas):
            ws.signal[row] += ws.direction[antenna] * direct[antenna]
    for element in range(ws.elements):
        theta[element] = take(ws.theta, element)
        reflected = 0j
        for antenna in range(ws.antennas):
            reflected += ws.direction[antenna] * h_ai[element, antenna]
        reflected *= theta[element]
        ws.signal[0] += reflected * h_ib[0, element]
        for row in range(1, ws.rows):
            ws.signal[row] += reflected * h_ie[row - 1, element]
    eve = 0.0
    for row in range(1, ws.rows):
        eve += abs2(ws.signal[row])
    return rate_of_snrs(abs2(ws.signal[0]) / levels[1], eve / levels[2])
