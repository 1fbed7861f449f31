"""Solve a large batch on a GPU, by each path. Without one, it runs a smaller batch on the CPU."""

from collections.abc import Callable
from functools import partial

import torch
from torch.utils.benchmark import Timer

import irs_torch as irs

device = "cuda" if torch.cuda.is_available() else "cpu"
problem = irs.Scenario().sample(16384 if device == "cuda" else 512, seed=0, device=device)
model = irs.UnrolledSolver(layers=2, init="learned").to(device).requires_grad_(False)
paths: dict[str, Callable[[irs.Problem], irs.Solution]] = {
    "the paper's method": irs.solve,  # on CUDA, these two are Triton kernels
    "quasi-Newton": partial(irs.solve, method="quasi-newton"),
    "network and 2 layers": model,
}
if device == "cuda":
    paths["the same as a CUDA graph"] = irs.GraphedSolver(model, problem)

print(f"{'On ' + device:26}{'bit/s/Hz':>9}{'channels/s':>12}")
rates = {}
for name, path in paths.items():
    rates[name] = path(problem).rate  # the first call compiles
    # Timer waits for the GPU, which a plain clock would not.
    names, threads = {"path": path, "problem": problem}, torch.get_num_threads()
    seconds = Timer("path(problem)", globals=names, num_threads=threads).timeit(5).mean
    print(f"{name:26}{rates[name].mean():9.3f}{len(problem) / seconds:12,.0f}")
