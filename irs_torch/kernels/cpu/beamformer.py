"""The W step for one channel."""

import math
from typing import Any

from ...tuning import VANISHING_BEAM
from .tridiagonal import top_eigenvector, tridiagonalise, undo_reflections
from .workspace import Workspace, abs2, dot, helper, inlined, times


@inlined
def rate_of_snrs(bob: float, eve: float) -> float:
    rate = math.log1p(abs(bob - eve) / (1 + min(bob, eve))) * (1 / math.log(2))
    return rate if bob >= eve else -rate


@helper
def beam_step(ws: Workspace, theta: Any) -> float:
    """Set `direction` and `signal` to the best beam for `theta`, and return the objective."""
    gain = ws.gain[0]
    for row in range(ws.rows):
        for block in range(ws.blocks):
            ws.paths[row, block] = ws.outgoing[row, block] * theta[block]
        for antenna in range(ws.antennas):
            reflected = dot(ws.paths, row, ws.incoming, antenna, ws.blocks)
            ws.effective[row, antenna] = ws.direct[row, antenna] + times(reflected, gain)

    if ws.antennas == 1:
        ws.direction[0] = 1.0
    elif ws.rows > 2 or not _against_one_antenna(ws):
        _against_many_antennas(ws)

    energy = 0.0
    for antenna in range(ws.antennas):
        energy += abs2(ws.direction[antenna])
    shrink = 1 / math.sqrt(energy)
    eve = 0.0
    for row in range(ws.rows):
        signal = 0j
        for antenna in range(ws.antennas):
            signal += ws.effective[row, antenna] * ws.direction[antenna]
        ws.signal[row] = times(signal, shrink)
        eve += abs2(ws.signal[row]) if row else 0.0
    for antenna in range(ws.antennas):
        ws.direction[antenna] = times(ws.direction[antenna], shrink)
    return rate_of_snrs(abs2(ws.signal[0]), eve)


@inlined
def _against_one_antenna(ws: Workspace) -> bool:
    """The closed form of the layer. False where it vanishes, as Eve hears all that Bob does."""
    bob, eve, overlap = 0.0, 0.0, 0j
    for antenna in range(ws.antennas):
        bob += abs2(ws.effective[0, antenna])
        eve += abs2(ws.effective[1, antenna])
        overlap += ws.effective[0, antenna] * ws.effective[1, antenna].conjugate()
    heard = times(overlap, 1 / (eve + 1e-300))
    hidden = 0.0
    for antenna in range(ws.antennas):
        ws.direction[antenna] = ws.effective[0, antenna] - heard * ws.effective[1, antenna]
        hidden += abs2(ws.direction[antenna])
    half_linear = 0.5 * (bob - eve + eve * hidden)
    excess = half_linear + math.sqrt(half_linear * half_linear + (1 + eve) * eve * hidden)
    kept = times(heard, excess / ((1 + eve) * (eve + excess) + 1e-300))
    for antenna in range(ws.antennas):
        steer = ws.direction[antenna] + kept * ws.effective[1, antenna]
        ws.direction[antenna] = steer.conjugate()
    return hidden + abs2(kept) * eve > VANISHING_BEAM**2 * bob


@helper
def _against_many_antennas(ws: Workspace) -> None:
    """The top eigenvector of the pencil ``(bᴴ b - Eᴴ E, I + bᴴ b)``, which is the paper's.

    Tridiagonalising ``Eᴴ E`` bordered by b turns b into the first axis, so whitening by
    ``I + bᴴ b`` only rescales that axis. The first 1 + M axes hold the answer.
    """
    t, size = ws.small, ws.antennas + 1
    for i in range(ws.antennas):
        t.matrix[i + 1, 0] = ws.effective[0, i].conjugate()
        for j in range(i + 1):
            leak = 0j
            for row in range(1, ws.rows):
                leak += ws.effective[row, i].conjugate() * ws.effective[row, j]
            t.matrix[i + 1, j + 1] = leak
    axes = min(ws.antennas, ws.rows)
    tridiagonalise(t, size, axes)

    bob = abs2(t.links[0])
    whiten = 1 / (1 + bob)
    extent = (bob + t.matrix[1, 1].real) * whiten + 1e-280
    for k in range(2, axes + 1):
        extent += abs(t.matrix[k, k].real)
    shrink = 1 / extent
    for k in range(1, axes + 1):
        t.diagonal[k] = -t.matrix[k, k].real * shrink
        if k < axes:
            t.links[k] = times(t.links[k], -shrink)
    t.diagonal[1] = (bob * shrink + t.diagonal[1]) * whiten
    t.links[1] = times(t.links[1], math.sqrt(whiten))
    top_eigenvector(t, 1, axes + 1, bob * whiten * shrink + 1e-15)

    t.vector[1] = times(t.vector[1], math.sqrt(whiten))
    for k in range(axes + 1, size):
        t.vector[k] = 0.0
    undo_reflections(t, size, axes)
    for antenna in range(ws.antennas):
        ws.direction[antenna] = t.vector[antenna + 1]
