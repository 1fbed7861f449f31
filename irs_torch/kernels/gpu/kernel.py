"""The paper's whole solve as one launch: a program per channel, each stopping on its own."""

import triton
import triton.language as tl

from .algebra import Tile, apply, store
from .beamformer import best_beam, objective_of
from .channels import Channel, Sizes, effective_channel
from .phase import phase_step


@triton.jit(do_not_specialize=["max_iterations"])
def solve_kernel(
    incoming: Tile, outgoing: Tile, direct: Tile, gain: Tile, theta: Tile, trial: Tile,
    directions: Tile, iterations: Tile, converged: Tile, history: Tile,
    tol: Tile, max_iterations: Tile,
    N: tl.constexpr, L: tl.constexpr, ROWS: tl.constexpr,
    N_TILE: tl.constexpr, L_TILE: tl.constexpr, ROW_TILE: tl.constexpr, HISTORY: tl.constexpr,
) -> None:  # fmt: skip
    sizes: tl.constexpr = Sizes(N, L, ROWS, N_TILE, L_TILE, ROW_TILE)
    sample = tl.program_id(0).to(tl.int64)
    channel = Channel(
        incoming + sample * (2 * N * L),
        outgoing + sample * (2 * ROWS * L),
        direct + sample * (2 * ROWS * N),
        theta + sample * (2 * L),
        tl.load(gain + sample),
    )
    antenna = tl.arange(0, N_TILE)
    made, previous = tl.zeros((), tl.int32), tl.zeros((), tl.float64)
    running = made == 0
    while running:
        effective = effective_channel(channel, sizes)
        direction = best_beam(effective, N, ROWS)
        signal = apply(effective, direction)
        objective = objective_of(signal)
        if HISTORY:
            tl.store(history + sample * (max_iterations + 1) + made, objective.to(tl.float32))
        stalled = (made > 0) & ~(objective - previous > tol * tl.minimum(tl.abs(objective), 1.0))
        running = (made < max_iterations) & ~stalled
        if running:
            phase_step(channel, trial + sample * (2 * L), direction, signal, sizes)
            made, previous = made + 1, objective
        else:
            store(directions + sample * (2 * N), antenna, direction, antenna < N)
            tl.store(iterations + sample, made)
            tl.store(converged + sample, stalled.to(tl.int32))
