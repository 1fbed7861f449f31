"""Replaying a fixed-shape model as one CUDA graph."""

from collections.abc import Callable

import torch
from torch import nn

from ...model.problem import Problem, check_problem, map_fields
from ...model.receivers import Receivers
from ...model.solution import Solution, tensors_of

_WARM_UP_RUNS = 3


class GraphedSolver:
    """Captures ``model(example)`` once, and replays it for other problems.

    They need the example's N, L, M, dtype and device, and at most as many samples; a smaller
    batch is padded. For inference only. The graph reads the model's parameters where they lie,
    so changes made in place are seen. The model is moved to the example's device, and must stay.

    Args:
        model: an `UnrolledSolver`, or any module from a problem to a solution that never waits
            for the host.
        example: a problem on a CUDA device.

    Example:
        >>> problem = irs.Scenario().sample(8, seed=0, device="cuda")
        >>> graphed = irs.GraphedSolver(irs.UnrolledSolver(5), problem)
        >>> graphed(problem[:3]).rate.shape
        torch.Size([3])
    """

    def __init__(self, model: nn.Module, example: Problem) -> None:
        check_problem(example)
        self._model = model  # keeps the memory that the graph reads alive
        # Every sample gets its own copy of every field, since a later problem may not share it.
        # A tensor made in inference mode could not be written to outside it.
        with torch.inference_mode(False), torch.no_grad():
            if isinstance(model, nn.Module):  # a graph cannot hold a copy from the host
                model.to(example.device)
            self._input = map_fields(
                example.detach(),
                lambda tensor, _: tensor.clone(memory_format=torch.contiguous_format),
            )
            self._replay, self._output = _capture(model, self._input)

    def __call__(self, problem: Problem) -> Solution:
        """A solution of its own, which later calls leave alone."""
        check_problem(problem)
        batch, captured = problem.batch_shape, self._input.batch_shape
        # A model that widens the batch has no sample that belongs to the padding alone.
        paddable = self._output.rate.shape == captured and batch.numel() <= captured.numel()
        if _kind(problem) != _kind(self._input) or not (batch == captured or paddable):
            raise ValueError(
                f"problem is {problem}, but the graph was captured for {self._input}; split the "
                "batch, or capture another graph"
            )
        count = batch.numel()
        with torch.no_grad():
            for static, fresh in zip(self._input.tensors, problem.tensors, strict=True):
                tail = static.shape[len(captured) :]
                static.view(-1, *tail)[:count].view(batch + tail).copy_(fresh)
            self._replay()
            fields = tensors_of(self._output)
            if batch != captured:
                for name, tensor in fields.items():
                    tail = tensor.shape[len(captured) :]
                    fields[name] = tensor.reshape(-1, *tail)[:count].reshape(batch + tail)
            return Solution(**{name: tensor.clone() for name, tensor in fields.items()})


def _kind(problem: Problem) -> tuple[object, ...]:
    """Return all that two problems must share for one graph to serve both."""
    sizes = problem.antennas, problem.elements, problem.eve_antennas
    return *sizes, Receivers.of(problem), problem.dtype, problem.device


def _capture(model: nn.Module, example: Problem) -> tuple[Callable[[], None], Solution]:
    """Record the model, and return a function that replays it, and where its answer goes."""
    if example.device.type != "cuda":
        raise ValueError(
            f"example is on {example.device}, but a CUDA graph needs a CUDA device; "
            "move it with .to('cuda'), or call the model directly"
        )
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(example.device):
        # Libraries set up their handles on first use, which must not happen during capture.
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            for _ in range(_WARM_UP_RUNS):
                model(example)
        torch.cuda.current_stream().wait_stream(side)
        with torch.cuda.graph(graph, stream=side):
            output = model(example)
    return graph.replay, output
