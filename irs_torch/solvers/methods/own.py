"""A researcher's own method: a function or a module, whose answer is checked and scored here."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...common.checks import place_of, warn
from ...common.memory import is_out_of_memory
from ...layers.implicit import without_derivative
from ...model.batches import mask_invalid
from ...model.outcome import Outcome
from ...model.problem import Problem, with_fields, with_tensors
from ...model.solution import Solution, Status, join, tensors_of
from ..shared.chunking import joint_bytes, map_chunks
from ..shared.options import BEAM_OPTIONS, STOP_RULE, Options
from .baselines import Wrapper, flat_history
from .own_grid import discretised
from .proposal import Proposal, checked_proposal
from .search import checked_batch

OwnFunction = Callable[..., Any]  # of a problem


def name_of(method: str | OwnFunction) -> str:
    while isinstance(method, partial):
        method = method.func
    if isinstance(method, str):
        return method
    return str(getattr(method, "__name__", type(method).__name__))


def asked_options(method: OwnFunction) -> set[str]:
    """Return the options that a method asks for by name: `phase_bits`, and a module's `history`."""
    if isinstance(method, nn.Module):
        return {"history", "phase_bits"} & inspect.signature(method.forward).parameters.keys()
    if hasattr(method, "asked_options"):  # it wraps a method
        return method.asked_options
    try:
        names = inspect.signature(method).parameters.keys()
    except (TypeError, ValueError):  # compiled code may have no signature
        return set()
    fixed = method.keywords if isinstance(method, partial) else {}
    return ({"phase_bits"} & names) - fixed.keys()


@dataclass(frozen=True)
class OwnMethod(Wrapper):
    """A user's function as a method. If it gives phases alone, `inner` finds their best beams."""

    function: OwnFunction

    @property
    def takes(self) -> Collection[str]:
        return {*self.inner.takes, "phase_bits"} - {"init", "starts"}

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        checked_batch(problem, options)
        work = partial(self._on_chunk, options, backend)
        chunks = map_chunks(problem.detach(), joint_bytes(problem, options), work)
        found = join(self._alike(chunks), problem.batch_shape)
        # Nothing says that the solution is a maximum, so the envelope theorem does not hold.
        complaint = f"solve gives method {name_of(self.function)!r} no gradient; use precoded_rate"
        zero = without_derivative(complaint, *problem.tensors)
        return dataclasses.replace(found, rate=found.rate + zero, objective=found.objective + zero)

    def _on_chunk(self, options: Options, backend: str, chunk: Problem, _: int) -> Solution:
        """Call the function on a chunk's valid samples, if there are any, and score its answer."""
        valid = mask_invalid(chunk)[1]
        kept = chunk[valid]
        if len(kept):
            proposal = self._proposed(kept, options)
        else:
            proposal = Proposal(kept.h_ai.new_ones(0, kept.elements))
        return _among_invalid(self._scored(kept, proposal, options, backend), valid)

    def _proposed(self, problem: Problem, options: Options) -> Proposal:
        """Call the function and return its checked answer. Errors are raised with its name."""
        name = name_of(self.function)
        # The function gets a copy, so that changing it in place cannot change the score.
        copy = with_tensors(problem, [tensor.clone() for tensor in problem.tensors])
        values = {each: getattr(options, each) for each in asked_options(self.function)}
        asked = {each: value for each, value in values.items() if value}
        try:
            answer = self.function(copy, **asked)
        except Exception as error:
            if is_out_of_memory(error):  # the chunk is halved, and tried again
                raise
            raise ValueError(
                f"method {name!r} raised {type(error).__name__}{place_of(error)}: {error}"
            ) from error
        try:
            return checked_proposal(answer, problem, options)
        except (TypeError, ValueError) as error:
            raise ValueError(f"method {name!r} gave no valid solution: {error}") from None

    def _scored(
        self, problem: Problem, proposal: Proposal, options: Options, backend: str
    ) -> Solution:
        """Return a proposal as a scored `Solution`, with the best beams if it has none."""
        reflection = proposal.reflection
        if reflection is not None:
            problem = with_fields(problem, h_ai=problem.h_ai * reflection[:, None, None])
        if proposal.precoder is None:
            beams_only = options._replace(init=proposal.theta, phase_bits=None, history=False)
            found = self.inner.solve(problem, beams_only, backend)
            found = dataclasses.replace(found, iterations=torch.zeros_like(found.iterations))
        else:
            found = self._as_it_is(problem, proposal, options)
        history = _history_of(proposal, found, options)
        if options.points:
            found = discretised(problem, found, options)
        return dataclasses.replace(found, history=history, reflection=reflection)

    def _as_it_is(self, problem: Problem, proposal: Proposal, options: Options) -> Solution:
        """Return a proposal that has beams as a scored `Solution`."""
        for option in (*STOP_RULE, *BEAM_OPTIONS):
            if option in self.takes and not options.is_default(option):
                name = name_of(self.function)
                warn(f"{option} has no effect on method {name!r}, which gives its own beams")
        zeros = torch.zeros(len(problem), dtype=torch.int64, device=problem.device)
        status = zeros + int(Status.CONVERGED) if proposal.status is None else proposal.status
        return Outcome.of(
            problem,
            status != int(Status.INVALID_INPUT),
            proposal.theta,
            proposal.precoder,  # type: ignore[arg-type]
            proposal.jamming,
            iterations=zeros if proposal.iterations is None else proposal.iterations,
            converged=status == int(Status.CONVERGED),
            history=None,
        ).solution(with_precoder=True)

    def _alike(self, chunks: list[Solution]) -> list[Solution]:
        """Return the chunks' solutions with the same fields and shapes, or raise if they differ.

        A chunk with no valid sample takes on the form of the others.
        """
        is_void = [bool((each.status == int(Status.INVALID_INPUT)).all()) for each in chunks]
        if all(is_void):
            return chunks
        model = chunks[is_void.index(False)]
        none = Solution(**{name: tensor[:0] for name, tensor in tensors_of(model).items()})
        alike = [
            _among_invalid(none, torch.zeros_like(each.status, dtype=torch.bool)) if void else each
            for each, void in zip(chunks, is_void, strict=True)
        ]
        if any(_form(each) != _form(model) for each in alike):
            raise ValueError(
                f"method {name_of(self.function)!r} gave solutions of different forms for two "
                "parts of the batch; always give the same parts, with as many columns"
            )
        return alike


def _history_of(proposal: Proposal, found: Solution, options: Options) -> Tensor | None:
    """Return the method's own history up to each sample's last iteration, and then our score."""
    history = flat_history(found, options)
    if history is None or proposal.history is None:
        return history
    given = proposal.history[:, : history.shape[1]].to(history)
    running = torch.arange(given.shape[1], device=given.device) < found.iterations[:, None]
    history[:, : given.shape[1]] = given.where(running, found.objective[:, None])
    return history


def _form(solution: Solution) -> dict[str, torch.Size]:
    """Return the shape of each of a solution's tensors, without the batch axis."""
    return {name: tensor.shape[1:] for name, tensor in tensors_of(solution).items()}


def _among_invalid(solution: Solution, valid: Tensor) -> Solution:
    """Expand a solution of the `valid` samples to the whole batch, marking the rest invalid."""
    marks = dict.fromkeys(("rate", "objective", "history", "user_rates"), math.nan)
    marks |= {"theta": 1, "status": int(Status.INVALID_INPUT)}
    fields = {}
    for name, tensor in tensors_of(solution).items():
        fields[name] = tensor.new_full((len(valid), *tensor.shape[1:]), marks.get(name, 0))
        fields[name][valid] = tensor
    return Solution(**fields)
