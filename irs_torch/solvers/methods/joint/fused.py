"""The joint method on its Numba kernel."""

from torch import Tensor

from ....kernels import runners
from ....kernels.joint_limits import joint_misfit
from ....model.fields import LINKS
from ....model.joint_sizes import JointSizes
from ....model.outcome import Spectral, Start
from ....model.problem import Problem, assemble
from ....model.solution import Solution
from ...shared.options import Options
from .first_beams import stream_probes


def run(
    problem: Problem,
    start: Start,
    options: Options,
    free: Tensor | bool = True,
    initial: Tensor | None = None,
) -> Solution:
    """With the arguments of `iteration.run`."""
    sizes = kernel_sizes(problem, options)
    if isinstance(start, Spectral):
        start = _spectral_phases(problem, start)
    probes = stream_probes(problem.antennas, sizes.streams)
    outcome = runners.joint_on_numba(problem, start, options, sizes, probes, free, initial)
    return outcome.solution(with_precoder=True)


def size_limit(problem: Problem, options: Options) -> str | None:
    return joint_misfit(kernel_sizes(problem, options))


def kernel_sizes(problem: Problem, options: Options) -> JointSizes:
    return JointSizes.of(problem, options.streams_for(problem), options.artificial_noise)


def _spectral_phases(problem: Problem, start: Spectral) -> Tensor:
    """Those of the paper's model with that one antenna, from its kernel."""
    rows = {"b": slice(start.row, start.row + 1), "e": slice(1), "i": slice(None)}
    links = [getattr(problem, name)[..., rows[name[-1]], :] for name in LINKS]
    lone = assemble((*links, *problem.tensors[len(LINKS) :]))
    return runners.quasi_newton_on_numba(
        lone, Spectral(start.rank), Options(max_iterations=0)
    ).theta
