"""The joint method's backends, for phases that turn and for phases that stay."""

from collections.abc import Callable
from functools import partial

from ....kernels.choice import is_small_for_joint
from ....kernels.joint_limits import joint_misfit
from ....model.joint_sizes import JointSizes
from ....model.outcome import Start
from ....model.problem import Problem
from ....model.solution import Solution
from ...shared.backends import Backend, on_the_cpu
from ...shared.options import BEAM_OPTIONS, STOP_RULE, Options
from .engines import NUMBA, TORCH, Engine
from .search import solve_jointly

_READS = (*STOP_RULE, *BEAM_OPTIONS)


def _backends(solve: Callable[[Engine, Problem, Start, Options], Solution]) -> dict[str, Backend]:
    return {
        "numba": Backend(
            on_the_cpu(partial(solve, NUMBA)),
            _READS,
            size_limit=lambda problem, options: joint_misfit(_sizes(problem, options)),
            is_small=lambda problem, options: is_small_for_joint(problem, _sizes(problem, options)),
        ),
        "torch": Backend(partial(solve, TORCH), _READS),
    }


def _sizes(problem: Problem, options: Options) -> JointSizes:
    return JointSizes.of(problem, options.streams_for(problem), options.artificial_noise)


def _for_one_draw(engine: Engine, problem: Problem, start: Start, options: Options) -> Solution:
    """Return the best beams for one draw of phases, with no further starts."""
    return solve_jointly(engine, problem, start, options._replace(starts=1), turning=False)


TURNING = _backends(solve_jointly)
FIXED_PHASES = _backends(partial(solve_jointly, turning=False))
FOR_EACH_DRAW = _backends(_for_one_draw)  # where each start has phases of its own
