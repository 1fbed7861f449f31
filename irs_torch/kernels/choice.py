"""Which backend runs each job, and when work on CUDA goes to the CPU's kernels.

Every such rule is here, a function for each row of the table in docs/gpu.md. A caller says whether
its Triton kernel `is_proven`: that it fits the problem, and has agreed with torch on this device.
"""

from collections.abc import Callable, Collection

import torch

from ..common.checks import check_choice
from ..common.torch_internals import inside_a_transform
from ..layers.implicit import wants_gradient
from ..model.joint_sizes import JointSizes
from ..model.problem import Problem
from ..model.receivers import Receivers
from .availability import numba_can_run, numba_obstacle
from .gpu.layout import check_fits, lanes_for_elements, misfit
from .joint_limits import ascent_misfit

BACKENDS = ("auto", "torch", "numba", "triton")
Proof = Callable[[Problem], bool]
_PASSES_OVER = "would pass over a subclassed, replaced or hooked layer"

# None of these limits has been timed on a GPU.
# Two cores solve this many channels while a GPU makes the joint method's launches, for steps of up
# to so many products, and fewer in proportion for larger steps.
_SMALL_JOINT_BATCH, _SMALL_JOINT_STEP = 2700, 2000
# Torch makes thousands of launches for a training step. This covers the usual training batches.
_SMALL_TRAINING_ELEMENTS = 512 * 32
_FILLS_A_GPU = 512  # channels
_MOST_TRITON_SHAPES = 4  # of one training run, since Triton compiles for each


def automatic(
    offered: Collection[str], problem: Problem, is_proven: Proof, small: bool = False
) -> str:
    """Return the backend that "auto" takes: Triton, else Numba, else the first other one `offered`.

    Numba takes a problem on the CPU, or a `small` one on CUDA, whose result goes back there.
    """
    if "triton" in offered and is_proven(problem):
        return "triton"
    near = problem.device.type == "cpu" or (problem.device.type == "cuda" and small)
    if "numba" in offered and near and numba_can_run():
        return "numba"
    others = [name for name in offered if name not in ("triton", "numba")]
    if not others:
        raise ValueError(f"no backend takes all these options on {problem.device}; leave some out")
    return others[0]


def named(backend: str, problem: Problem) -> str:
    """Return the backend that the user has named, or raise if it cannot run this problem."""
    if backend == "triton":
        check_fits(problem)
    elif backend == "numba" and problem.device.type != "cpu":
        raise ValueError(
            f"backend 'numba' runs on the CPU, but the problem is on {problem.device}; use 'torch'"
        )
    elif backend == "numba" and (obstacle := numba_obstacle()):
        raise ValueError(f"backend 'numba' cannot run, since {obstacle}, or use 'torch'")
    return backend


def is_small_for_joint(problem: Problem, sizes: JointSizes) -> bool:
    """Return whether the joint method should end sooner on the CPU than in torch on CUDA."""
    products = sizes.rows * sizes.antennas * (sizes.elements + 4 * sizes.columns)
    work = problem.batch_shape.numel() * max(products, _SMALL_JOINT_STEP)
    return work < _SMALL_JOINT_BATCH * _SMALL_JOINT_STEP


def is_small_for_training(problem: Problem) -> bool:
    """Return whether a training step should end sooner on the CPU than in torch on CUDA."""
    return problem.batch_shape.numel() * problem.elements <= _SMALL_TRAINING_ELEMENTS


def for_alternating_layers(asked: str, problem: Problem, plain: bool, is_proven: Proof) -> str:
    """Return the backend for the paper's layers. A kernel stands in for `plain` ones alone."""
    if check_choice("backend", asked, BACKENDS) == "auto":
        return automatic(BACKENDS[1:], problem, is_proven) if plain else "torch"
    if asked != "torch" and not plain:
        raise ValueError(f"backend {asked!r} {_PASSES_OVER}; use 'auto' or 'torch'")
    return named(asked, problem)


def for_gradient_layers(
    asked: str, problem: Problem, plain: bool, trains: Callable[[], bool]
) -> str:
    """Return the backend for the layers for several users.

    Only a batch that `trains` leaves CUDA, so inference never waits for the host.
    """
    if check_choice("backend", asked, BACKENDS) == "torch":
        return "torch"
    obstacle = _obstacle_to_ascent(problem) if plain else _PASSES_OVER
    if asked == "triton":
        obstacle = "has no layers for several users or Eves"
    if asked != "auto":
        if obstacle:
            raise ValueError(f"backend {asked!r} {obstacle}; use 'auto' or 'torch'")
        return named(asked, problem)
    if obstacle:
        return "torch"
    small = problem.device.type == "cuda" and is_small_for_training(problem) and trains()
    return automatic(("numba", "torch"), problem, _never, small)


def _obstacle_to_ascent(problem: Problem) -> str | None:
    """Return why the kernel of the layers for several users cannot take this call, if it cannot."""
    if _is_traced():
        return "cannot trace the layers for several users or Eves"
    if wants_gradient(*problem.tensors):
        return "gives the layers for several users or Eves no gradient in the links or powers"
    return ascent_misfit(JointSizes.of(problem, streams=1))


def for_network(asked: str, problem: Problem, solver: str, is_proven: Proof) -> str:
    """Return the backend for a light network without gradients, before a solver on `solver`."""
    if solver == "numba" and problem.device.type == "cpu":
        return "numba"
    if solver == "triton" and (asked == "triton" or is_proven(problem)):
        return "triton"
    return "torch"


def for_stabilised_network(problem: Problem) -> str:
    """Return the backend that trains a light network.

    Its kernel gives the weights' gradient alone, and cannot be traced.
    """
    if _is_traced() or wants_gradient(*problem.tensors) or problem.batch_shape.numel() == 0:
        return "torch"
    return automatic(("numba", "torch"), problem, _never, is_small_for_training(problem))


class TrainingDevices:
    """Where `irs-torch train` works on each batch: on the CPU, unless Triton takes it."""

    def __init__(self, layers_are_proven: Proof) -> None:
        self._layers_are_proven = layers_are_proven
        self._shapes: set[tuple[int, ...]] = set()

    def for_layers(self, problem: Problem) -> Problem:
        """Return the problem on the device where a kernel runs the paper's layers."""
        if not Receivers.of(problem).is_single_user:
            return problem
        if problem.device.type == "cuda" and not misfit(problem):
            shape = problem.antennas, lanes_for_elements(problem.elements), problem.eve_antennas
            if len(self._shapes) < _MOST_TRITON_SHAPES:
                self._shapes.add(shape)
            if shape in self._shapes and self._layers_are_proven(problem):
                return problem
        return problem.to("cpu")

    def for_exact_rates(self, problem: Problem, is_proven: Proof) -> Problem:
        """Return the problem on the device where a kernel solves it. A small batch leaves a GPU."""
        if not Receivers.of(problem).is_single_user:  # "joint" has its own rule
            return problem
        moved = self.for_layers(problem)
        stays = moved.batch_shape.numel() >= _FILLS_A_GPU and is_proven(moved)
        return moved if stays else moved.to("cpu")


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or inside_a_transform()


def _never(problem: Problem) -> bool:
    return False
