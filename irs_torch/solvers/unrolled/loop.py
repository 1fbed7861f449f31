"""The one loop that takes a start through a stack of layers, and scores where it ends."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...init.spectral import spectral_phases
from ...layers.alternating_layer import AlternatingLayer, AlternatingMemory, with_best_beam
from ...layers.channels import ScaledChannels, scale
from ...layers.gradient_layer import GradientLayer, GradientMemory, variables_of, with_default_beams
from ...layers.iterate import Iterate, in_root_watts
from ...layers.precoder_layer import beam_for_each_antenna, check_one_antenna_each
from ...model.batches import flat_view, flattened, with_stand_ins
from ...model.fields import common_shape
from ...model.outcome import Outcome, Scores, Spectral, Start
from ...model.problem import Problem
from ...model.receivers import Receivers
from ...model.solution import Solution, Status, map_tensors
from ..methods.quantise import round_phases
from . import fused
from .returned import as_iterate, within_limits
from .runs import OUR_LAYERS, Layer, Run
from .truth import rescored
from .users_start import UsersStart

AnyStart = Start | Iterate | UsersStart


class Plan(NamedTuple):
    """What one call of an `UnrolledSolver` is to do."""

    runs: Sequence[Run]
    beamformer: nn.Module  # gives phases that come alone their beam, on the paper's model
    backend: str  # of such closed-form beams
    history: bool = False
    checkpointing: bool = False
    phase_bits: int | None = None


def unroll(problem: Problem, start: AnyStart, plan: Plan, truth: Problem | None = None) -> Solution:
    """Run the plan's layers from `start`, on a batch of any shape."""
    phases = start.theta if isinstance(start, Iterate) else start
    shapes = [each.batch_shape for each in (problem, truth) if each is not None]
    if isinstance(phases, Tensor) and phases.ndim > 1:
        shapes.append(phases.shape[:-1])
    batch = common_shape(shapes)
    truth = None if truth is None else flat_view(truth, batch)
    unrolling = _Unrolling(flat_view(problem, batch), _flat_start(start, batch), plan, truth)
    for run in plan.runs:
        unrolling.advance(run)
    found = unrolling.solution()
    if len(batch) == 1:
        return found
    return map_tensors(found, lambda tensor: tensor.reshape(batch + tensor.shape[1:]))


def _flat_start(start: AnyStart, batch: torch.Size) -> AnyStart:
    if isinstance(start, (Spectral, UsersStart)):
        return start
    if isinstance(start, Tensor):
        return flattened(start, batch, 1)

    def flat(beams: Tensor | None) -> Any:
        if beams is None or beams.shape[: len(batch)] != batch:  # the check of shapes names it
            return beams
        return beams.reshape(math.prod(batch), *beams.shape[len(batch) :])

    return Iterate(flattened(start.theta, batch, 1), flat(start.precoder), flat(start.jamming))


class _Unrolling:
    """A flat batch on its way through the layers.

    Phases that come alone are `waiting`. Their beams are formed only when those are needed, since
    a kernel that comes next would form them itself.
    """

    def __init__(
        self, problem: Problem, start: AnyStart, plan: Plan, truth: Problem | None
    ) -> None:
        self.plan, self.problem, self.truth = plan, problem, truth
        self.valid: Tensor | None = None
        self.channels: ScaledChannels | None = None
        self.waiting: Start | None = None
        self.current: Iterate
        # The class of layer whose beams are the closed-form ones.
        self.kind = AlternatingLayer if Receivers.of(problem).is_single_user else GradientLayer
        self.variables: Tensor | None = None  # of a `GradientLayer`'s beams, if not the defaults
        self.scores: Scores | None = None  # of `current`, if a kernel has given them
        self.fused: Run  # whose kernel that was
        self.memories: dict[type, Any] = {}  # for the next layer, by its class
        self.objectives: list[Tensor] = []
        self.depth = 0
        backends = [plan.backend, *(run.backend for run in plan.runs)]
        in_torch = (
            "torch" in backends or isinstance(start, (Iterate, UsersStart)) or truth is not None
        )
        if in_torch or len(plan.runs) > 1 or plan.phase_bits:
            self._set_aside_invalid(start)
        else:  # one kernel does everything, and marks invalid samples itself
            self.waiting = start  # type: ignore[assignment]

    def _set_aside_invalid(self, start: AnyStart) -> None:
        """Note which samples are valid, give the others harmless values, and take the start."""
        self.problem, self.valid = with_stand_ins(self.problem)
        if self.truth is not None:
            self.truth, known = with_stand_ins(self.truth)
            self.valid = self.valid & known
        if isinstance(start, Spectral):
            self.waiting = start
        elif isinstance(start, UsersStart):
            self.waiting, self.variables = start.on(self.problem, self._working_form())
        else:
            self._accept("the start", start)

    def advance(self, run: Run) -> None:
        """Go through a run of layers, in its kernel if it has one."""
        if run.backend == "torch":
            self._call_in_turn(run.kind, run.layers)
            return
        if run.kind is not self.kind:  # its kernel would begin with other beams
            self._form_beams()
        depth = len(run.layers)
        if self.waiting is not None:
            self._fuse(run, self.waiting, depth)
        elif run.kind is GradientLayer and depth:
            self.variables = variables_of(self.problem, self.current.precoder)
            self._fuse(run, self.current.theta, depth)
        else:
            # The kernel begins with a W step, and with no momentum. Torch takes given beams.
            in_torch = 1 if run.steps is None else depth
            self._call_in_turn(run.kind, run.layers[:in_torch])
            if depth > in_torch:
                self._fuse(run, self.current.theta, depth - in_torch)

    def _call_in_turn(self, kind: type, layers: Sequence[Layer]) -> None:
        for layer in layers:
            self._form_beams()
            theta, precoder, jamming, _ = self.current
            given = Iterate(theta, precoder, jamming, self.memories.get(kind))
            if self.plan.checkpointing and torch.is_grad_enabled():
                draws = kind not in OUR_LAYERS  # random numbers, as dropout does
                returned = checkpoint(
                    layer, self.problem, given, use_reentrant=False, preserve_rng_state=draws
                )
            else:
                returned = layer(self.problem, given)
            name = f"layer {self.depth} ({kind.__name__})"
            self.depth += 1
            self.memories = {kind: self._accept(name, returned)}
            if self.waiting is not None:
                check_one_antenna_each(self.problem, f"{name}, which gives phases alone,")

    def _accept(self, name: str, returned: Any) -> Any:
        """Make what a layer or the start returned the current design, and return its memory."""
        found = as_iterate(name, returned)
        if self._own_memory(found) is None:
            found, finite = within_limits(name, found, self.problem)
            self.valid = self.valid & finite  # type: ignore[operator]
        self.scores = self.variables = None
        if found.precoder is None:
            self.waiting = found.theta
        else:
            self.waiting, self.current = None, found
            self._record()
        return found.memory

    def _own_memory(self, found: Iterate) -> AlternatingMemory | GradientMemory | None:
        """Return the iterate's memory if one of our layers made it, and nothing has changed it."""
        memory = found.memory
        if not isinstance(memory, (AlternatingMemory, GradientMemory)) or found.jamming is not None:
            return None
        same = memory.theta is found.theta and memory.precoder is found.precoder
        return memory if same and memory.problem is self.problem else None

    def _form_beams(self) -> None:
        """Give any waiting phases their closed-form beams."""
        if self.waiting is None:
            return
        if self.plan.backend != "torch":
            self._fuse(Run(self.kind, (), self.plan.backend), self.waiting, 0)
            return
        problem, channels, theta = self.problem, self._working_form(), self.waiting
        if isinstance(theta, Spectral):
            theta = spectral_phases(channels, *theta)
        if self.kind is AlternatingLayer:
            self.current = with_best_beam(self.plan.beamformer, problem, channels, theta, theta)
            self.memories.setdefault(AlternatingLayer, self.current.memory)
        elif problem.bob_antennas == 1:
            self.current = with_default_beams(problem, channels, theta, self.variables)
            self.memories.setdefault(GradientLayer, self.current.memory)
        else:
            beams = beam_for_each_antenna(channels.effective(theta), problem.h_ib.shape[-2])
            self.current = Iterate(theta, in_root_watts(problem, beams))
        self.waiting = None
        self._record()

    def _working_form(self) -> ScaledChannels:
        if self.channels is None:
            self.channels = scale(self.problem)
        return self.channels

    def _fuse(self, run: Run, start: Start, depth: int, record: bool = True) -> None:
        """Run `depth` layers in the run's kernel."""

        def first(count: int) -> fused.Fused:
            taped = not self.plan.checkpointing
            if run.kind is GradientLayer:
                return fused.gradient_layers(self.problem, start, self.variables, run, count, taped)
            return fused.alternating_layers(self.problem, start, run, count, taped)

        found, skipped = first(depth), int(self.waiting is None)  # the start has its entry already
        if record and self.plan.history and self.truth is None:
            self.objectives.append(found.objectives[:, 1:] if skipped else found.objectives)
        elif record and self.plan.history:  # a kernel gives only its last iterate
            iterates = [*(first(count).last for count in range(skipped, depth)), found.last]
            self.objectives += [self._scored(each).objective[:, None] for each in iterates]
        self.waiting, self.current, self.scores = None, found.last, found.scores
        self.variables, self.fused = found.variables, run
        self.depth += depth
        if depth:
            self.memories = {}

    def _record(self) -> None:
        """Add the current objective to the history, if that is wanted."""
        if not self.plan.history:
            return
        memory = self._own_memory(self.current)
        if memory is None or self.truth is not None:
            self.objectives.append(self._scored(self.current).objective[:, None])
        else:
            self.objectives.append(memory.objective().to(self.problem.power.dtype)[:, None])

    def _scored(self, found: Iterate) -> Scores:
        """Return an iterate's scores, which are on the truth if there is one."""
        channels = self.problem if self.truth is None else self.truth
        return Scores.of(channels, found.precoder, found.theta, found.jamming)

    def _round_to_grid(self, points: int) -> None:
        """Round the phases, and form again any beams that are ours."""
        theta, precoder, jamming, _ = self.current
        on_grid = round_phases(theta.detach(), points)
        # The value is on the grid, and each angle's gradient passes straight through.
        theta = on_grid + on_grid * theta.detach().conj() * (theta - theta.detach())
        memory, by_kernel = self._own_memory(self.current), self.scores is not None
        self.scores = None
        if memory is not None:
            self.current = memory.at(theta)
        elif by_kernel:
            self._fuse(self.fused, theta, 0, record=False)
        else:
            self.current = Iterate(theta, precoder, jamming)

    def solution(self) -> Solution:
        """Return the solution that the last layer gave, with invalid samples marked."""
        self._form_beams()
        if self.plan.phase_bits:
            self._round_to_grid(2**self.plan.phase_bits)
        problem, (theta, precoder, jamming, _) = self.problem, self.current
        scores = self.scores
        if scores is None:
            scores = Scores.of(problem, precoder, theta, jamming)
        status = torch.full(problem.batch_shape, int(Status.MAX_ITERATIONS), device=problem.device)
        if self.valid is not None:
            status = status.where(self.valid, int(Status.INVALID_INPUT))
        if jamming is not None:  # a solution's has N columns
            jamming = nn.functional.pad(jamming, (0, max(0, problem.antennas - jamming.shape[-1])))
        history = None
        if self.plan.history:
            parts = self.objectives
            history = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        one_beam = Receivers.of(problem).is_single_user and precoder.shape[-1] == 1
        found = Outcome(
            theta=theta,
            precoder=precoder,
            scores=scores,
            iterations=torch.full_like(status, self.depth),
            status=status,
            history=history,
            jamming=jamming,
        ).solution(with_precoder=not one_beam or jamming is not None)
        return found if self.truth is None else rescored(found, self._scored(self.current))
