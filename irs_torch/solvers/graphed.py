"""Replaying a fixed-shape model as one CUDA graph."""

import torch
from torch import nn

from ..problem import FIELDS, Problem, check_problem
from ..solution import Solution, tensors_of

_WARM_UP_RUNS = 3


class GraphedSolver:
    """Captures ``model(example)`` once, and replays it for problems of the same shapes.

    For inference only. The graph reads the model's parameters where they lie, so changes made
    in place are seen, and the model must not be moved.

    Args:
        model: an `UnrolledSolver`, or any module from a problem to a solution that never waits
            for the host.
        example: a problem on a CUDA device.
    """

    def __init__(self, model: nn.Module, example: Problem) -> None:
        check_problem(example)
        if example.device.type != "cuda":
            raise ValueError(
                f"example is on {example.device}, but a CUDA graph needs a CUDA device; "
                "move it with .to('cuda'), or call the model directly"
            )
        self._model = model  # keeps the memory that the graph reads alive
        self._input = Problem._assemble(tensor.detach().clone() for tensor in example.tensors)
        self._graph = torch.cuda.CUDAGraph()
        with torch.no_grad(), torch.cuda.device(example.device):
            # Libraries set up their handles on first use, which must not happen during capture.
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                for _ in range(_WARM_UP_RUNS):
                    model(self._input)
            torch.cuda.current_stream().wait_stream(side)
            with torch.cuda.graph(self._graph, stream=side):
                self._output = model(self._input)

    def __call__(self, problem: Problem) -> Solution:
        """A solution of its own, which later calls leave alone."""
        check_problem(problem)
        pairs = list(zip(self._input.tensors, problem.tensors, strict=True))
        for name, pair in zip(FIELDS, pairs, strict=True):
            captured, given = ((tuple(each.shape), each.dtype, each.device) for each in pair)
            if given != captured:
                raise ValueError(
                    f"{name} is {given}, but the graph was captured for {captured}; "
                    "pad the batch, or capture another graph"
                )
        with torch.no_grad():
            for static, fresh in pairs:
                static.copy_(fresh)
            self._graph.replay()
            return Solution(
                **{name: each.clone() for name, each in tensors_of(self._output).items()}
            )
