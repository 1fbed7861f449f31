"""Going on from a plateau or a saddle, where a run stops although it is far from a maximum.

docs/algorithm.md describes the two kinds. This is the one place that deals with them, for every
backend. A sample that has not stalled is left exactly as its backend gave it.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tuning import MISSED_SHARE, SCREENED_ELEMENTS
from ...init.spectral import spectral_phases
from ...layers.beamformer import best_beam
from ...layers.channels import ScaledChannels, path_amplitudes, scale
from ...layers.linalg import apply, irregular_angles, nonzero, norm
from ...layers.spectrum import probe_like, top_eigenvector
from ...model.batches import flat_slice, taken
from ...model.outcome import Screened, Start
from ...model.problem import Problem, with_fields
from ...model.rate import energy
from ...model.solution import Solution, Status, chosen, join, map_tensors, samples_of, with_samples
from ..shared.backends import Runner
from ..shared.chunking import chunk_size
from ..shared.options import Options

ScreenedRunner = Callable[[Problem, Start, Options], Screened]

_OFF_THE_LINE = 1e-3  # paths count as real if at most this share of their power is imaginary
_WORTHWHILE = 1e-3  # the least gain that counts, in bits, or as a share of a smaller objective
_LEAST_LEFT = 10  # a stalled run goes on only with at least this many iterations left


def past_stalls(run: ScreenedRunner, quasi_newton: ScreenedRunner) -> Runner:
    """Wrap `run` so that it restarts where it stalls. `quasi_newton` finds a way off a plateau."""
    return partial(_run_past_stalls, run, quasi_newton)


def screened(run: Runner) -> ScreenedRunner:
    """Wrap `run` so that it also lists the samples that may have stalled."""
    return partial(_run_and_screen, run)


def has_real_paths(channels: ScaledChannels, theta: Tensor) -> Tensor:
    """Return which samples lie on a saddle of symmetry, where the phases have no gradient.

    There the paths from one antenna to another are all in phase or opposed, as on real links. If
    they are all in phase and no Eve listens, that is a maximum, and does not count.
    """
    incoming, outgoing, direct, gain = channels
    turned = outgoing * theta[:, None]

    def over_paths(change: Callable[[Tensor], Tensor]) -> Tensor:
        return change(gain[..., None]) * (change(turned) @ change(incoming)) + change(direct)

    powers = over_paths(lambda each: each.abs().square())
    in_line = over_paths(torch.square).abs() >= (1 - 2 * _OFF_THE_LINE) * powers
    in_phase = over_paths(torch.positive).abs() >= (1 - _OFF_THE_LINE) * over_paths(torch.abs)
    at_the_top = in_phase.all((1, 2)) & (powers[:, -1] == 0).all(1)
    has_surface = (incoming.any(2) & outgoing.any(1)).any(1)
    return in_line.all((1, 2)) & has_surface & ~at_the_top


def may_have_real_paths(problem: Problem) -> Tensor:
    """Return where some phases could make the paths real, judging by a corner of `h_ai` alone."""
    corner = problem.h_ai[:, :SCREENED_ELEMENTS].sgn()
    return _are_in_line(corner[..., 0] * corner[..., -1].conj())


def turned_aside(theta: Tensor) -> Tensor:
    """Return the phases, each turned by a small angle that no symmetry of the links shares."""
    angles = irregular_angles(theta.shape[-1], theta.device)
    return theta * torch.exp(1j * angles).to(theta.dtype)


def _misses_surface(channels: ScaledChannels, theta: Tensor) -> Tensor:
    """Return where the best beam gives the surface far less power than an average one does."""
    incoming = channels.incoming
    beam = best_beam(channels.effective(theta), theta.dtype).direction
    arriving = energy(apply(incoming, beam.to(incoming.dtype)))
    return arriving * incoming.shape[-1] <= MISSED_SHARE * energy(incoming.flatten(1))


def _run_and_screen(run: Runner, problem: Problem, start: Start, options: Options) -> Screened:
    """Call `run`, and also list the converged samples that may only have stalled.

    It looks at the first few elements alone, which clears most samples. It makes few operations,
    since each is a launch on a GPU.
    """
    found, few = run(problem, start, options), slice(SCREENED_ELEMENTS)
    converged = found.status == int(Status.CONVERGED)
    if not converged.any():
        return Screened(found, None)
    corner, length = problem.h_ai[:, few], torch.linalg.vector_norm
    lit = length(apply(corner, found.w), dim=1) / (
        length(corner, dim=(1, 2)) * length(found.w, dim=1)
    )
    # Only a link of rank one can be lit in full, and the first beam may well have missed that.
    usual = lit > math.sqrt(3 * MISSED_SHARE / problem.antennas)
    usual = usual & (lit < 0.95) if problem.antennas > 1 else usual
    real = _are_in_line(corner[..., 0] * problem.h_ib[:, 0, few] * found.theta[:, few])
    suspects = (converged & (real | ~usual)).nonzero()[:, 0]
    return Screened(found, suspects if len(suspects) else None)


def _are_in_line(amplitudes: Tensor) -> Tensor:
    """Return whether each row's entries are all roughly in phase or opposed."""
    phasors = amplitudes.sgn()
    return phasors.square().sum(1).abs() >= 0.97 * torch.linalg.vector_norm(phasors, 1, dim=1)


def _run_past_stalls(
    run: ScreenedRunner,
    quasi_newton: ScreenedRunner,
    problem: Problem,
    start: Start,
    options: Options,
) -> Solution:
    """Call `run`, and continue each sample that stalled from phases off its plateau or saddle."""
    found, suspects = run(problem, start, options)
    if suspects is None:
        return found
    batch = problem.batch_shape
    flat = flat_slice(problem.detach(), 0, batch.numel())
    found = found if batch else map_tensors(found, lambda tensor: tensor[None])
    for samples in suspects.split(chunk_size(problem)):
        given = start.expand(len(flat), -1)[samples] if isinstance(start, Tensor) else start
        part, so_far = taken(flat, samples), samples_of(found, samples)
        first = run(part, given, Options(max_iterations=0)).solution.theta
        on_plateau, on_saddle = _stalls(part, first, so_far.theta)
        stalled = on_plateau | on_saddle
        # With no time left to go on, a stalled sample has run out of iterations.
        goes_on = stalled & (so_far.iterations + _LEAST_LEFT <= options.max_iterations)
        found = with_samples(found, samples, chosen(stalled, _exhausted(so_far, options), so_far))
        if not goes_on.any():
            continue
        theta, on_plateau = turned_aside(so_far.theta), on_plateau & goes_on
        if on_plateau.any():
            theta[on_plateau] = _phases_for_a_held_beam(quasi_newton, part[on_plateau])
        so_far = samples_of(so_far, goes_on)
        further = _within(run, part[goes_on], theta[goes_on], so_far.iterations, options)
        found = with_samples(found, samples[goes_on], _continued(so_far, further, options))
    return join([found], batch)


def _stalls(problem: Problem, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Return which runs, from the phases `first` to `last`, met a plateau, and which a saddle.

    A run that rounding has taken off a plateau can stop early, so its first beam counts too. A beam
    is right to miss a surface that can give Bob less than his direct path does.
    """
    channels = scale(problem)
    direct, reflected = path_amplitudes(channels)
    misses = _misses_surface(channels, last) | _misses_surface(channels, first)
    return misses & (reflected > direct), has_real_paths(channels, last)


def _phases_for_a_held_beam(quasi_newton: ScreenedRunner, problem: Problem) -> Tensor:
    """Return the best phases for the beam that puts the most power into Bob's reflected paths.

    With the beam held, Alice has in effect one antenna, which cannot miss the surface.
    """
    channels = scale(problem)
    paths = (channels.outgoing[:, 0, :, None] * channels.incoming).to(torch.complex128)
    powers = paths.mH @ (paths / nonzero(norm(paths)))
    beam = top_eigenvector(powers, probe_like(channels.direct[:, 0]), rounds=3)
    beam = beam[..., None].to(problem.dtype)
    from_alice = {name: getattr(problem, name) @ beam for name in ("h_ai", "h_ab", "h_ae")}
    held = with_fields(problem, **from_alice)
    start = turned_aside(spectral_phases(scale(held)))
    return quasi_newton(held, start, Options()).solution.theta


def _within(
    run: ScreenedRunner, problem: Problem, theta: Tensor, made: Tensor, options: Options
) -> Solution:
    """Run from `theta`, within the iterations that each sample has left.

    It has used `made` of them, and the move to `theta` counts as one more.
    """
    found = run(problem, theta, options).solution
    left = options.max_iterations - made - 1
    too_long = found.iterations > left
    for count in left[too_long].unique().tolist():
        samples = (too_long & (left == count)).nonzero()[:, 0]
        cut = run(problem[samples], theta[samples], options._replace(max_iterations=count)).solution
        if cut.history is not None:
            history = pad(cut.history[None], (0, options.max_iterations - count), "replicate")[0]
            cut = dataclasses.replace(cut, history=history)
        found = with_samples(found, samples, cut)
    return found


def _continued(stalled: Solution, further: Solution, options: Options) -> Solution:
    """Join a stalled run and its continuation into one, whose history is the best objective so far.

    Where the continuation gains too little, the first run stands, and has converged only if both
    have.
    """
    made, history = stalled.iterations + 1, stalled.history
    if history is not None and further.history is not None:
        steps = torch.arange(history.shape[1], device=history.device) - made[:, None]
        later = further.history.gather(1, steps.clamp_min(0)).masked_fill(steps < 0, -math.inf)
        history = history.maximum(later)
    whole = dataclasses.replace(further, iterations=made + further.iterations, history=history)
    kept = chosen(
        further.status == int(Status.MAX_ITERATIONS), _exhausted(stalled, options), stalled
    )
    least_gain = _WORTHWHILE * stalled.objective.abs().clamp_max(1)
    return chosen(further.objective > stalled.objective + least_gain, whole, kept)


def _exhausted(found: Solution, options: Options) -> Solution:
    """Return the solution, marked as having run out of iterations."""
    return dataclasses.replace(
        found,
        iterations=torch.full_like(found.iterations, options.max_iterations),
        status=torch.full_like(found.status, int(Status.MAX_ITERATIONS)),
    )
