"""Watching every tensor operation, to find without a GPU what would stall one."""

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..model.loss import shortfall
from ..model.scenario import Scenario
from ..solvers.unrolled.solver import UnrolledSolver

# Each of these makes the host wait for a CUDA device, or cannot be captured in a graph.
HOST_WAITS = frozenset({
    "_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select",
    "_linalg_check_errors", "_linalg_eigh", "linalg_eig", "_linalg_svd",
})  # fmt: skip


class DeviceFault(RuntimeError):
    pass


class LaunchCount(TorchDispatchMode):
    """Counts the tensor operations that would launch work on a GPU."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        if not func.is_view and name not in ("_unsafe_view", "new_empty"):
            self.launches[name] += 1
        return func(*args, **(kwargs or {}))


class DeviceAudit(LaunchCount):
    """Also refuses host waits and CPU tensors. Use it on the "meta" device, in place of a GPU."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        operands = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        masked = name.startswith("index") and any(each.dtype == torch.bool for each in operands[1:])
        if name in HOST_WAITS or masked:
            raise DeviceFault(f"{name} waits for the host")
        # A CPU scalar is passed by value, and costs nothing.
        if any(each.device.type == "cpu" and each.ndim for each in operands):
            raise DeviceFault(f"{name} is given a CPU tensor")
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if any(
            isinstance(each, torch.Tensor) and each.device.type == "cpu" and each.numel()
            for each in tree_leaves(result)
        ):
            raise DeviceFault(f"{name} makes a CPU tensor")
        return result


def operations_per_layer(eve_antennas: int, training: bool, users: int = 1) -> int:
    """Count one layer's operations off the CPU, with the backward pass if `training`."""
    problem = Scenario(eve_antennas=eve_antennas, users=users).sample(2, seed=0, device="meta")
    theta = problem.h_ai.new_ones(2, problem.elements).requires_grad_(training)

    def count(layers: int) -> int:
        with DeviceAudit() as audit:
            objective = UnrolledSolver(layers, backend="torch")(problem, theta).objective
            if training:
                torch.autograd.grad(objective.sum(), theta)
        return audit.launches.total()

    return count(2) - count(1)


def fused_operations(layers: int, job: str) -> int:
    """Count the operations of a "training" step, or of "inference" from the learned start.

    The kernels do not run on the "meta" device, so their launches and sums count as one each.
    """
    problem = Scenario().sample(2, seed=0, device="meta")
    init = "learned" if job == "inference" else None
    model = UnrolledSolver(layers, init, learn_steps=True, backend="triton").to("meta")
    exact = problem.power.expand(2)
    with DeviceAudit() as audit, torch.set_grad_enabled(job == "training"):
        objective = model(problem).objective
        if job == "training":
            shortfall(objective, exact).backward()
    return audit.launches.total()
