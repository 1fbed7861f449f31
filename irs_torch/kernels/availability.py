"""Whether the CPU's kernels can run here, and falling back to torch if they cannot."""

import functools
import importlib
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

from ..common.checks import describe, warn
from ..common.eager import constant_when_traced

P = ParamSpec("P")
T = TypeVar("T")
_REINSTALL = "install versions of Numba and NumPy that fit each other and this release"


class Obstacle(NamedTuple):
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


class KernelFailed(ValueError):
    """Numba could not build a kernel. From then on, `numba_obstacle` says so."""


@functools.cache
def _faults() -> list[Obstacle]:
    """Return what has been found wrong with Numba in this process, to which more may be added."""
    try:
        importlib.import_module(".cpu.launch", __package__)
    except Exception as error:  # a package that does not fit its neighbours may raise anything
        return [Obstacle(f"Numba cannot be loaded ({describe(error)})", _REINSTALL)]
    return []


def kernel_failed(error: Exception) -> KernelFailed:
    """Note that compiling raised `error`, and return what to raise in its place."""
    _faults().append(Obstacle(f"Numba cannot build our kernels ({describe(error)})", _REINSTALL))
    return KernelFailed(f"{_faults()[0]}, or use backend 'torch'")


@constant_when_traced
def numba_obstacle() -> str | None:
    """Return why the CPU's kernels cannot run, with the remedy, or None if they can."""
    obstacle = _obstacle()
    return None if obstacle is None else str(obstacle)


@constant_when_traced
def numba_can_run() -> bool:
    """Return whether "auto" may take the CPU's kernels, with a warning if it may not."""
    if obstacle := _obstacle():
        (_warn_once if _faults() else _warn)(obstacle)
    return obstacle is None


def again_without_kernels(function: Callable[P, T]) -> Callable[P, T]:
    """Repeat a call in which a kernel failed to build. Its choice of backend then avoids Numba."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except KernelFailed:
            return function(*args, **kwargs)

    return call


def _obstacle() -> Obstacle | None:
    if faults := _faults():
        return faults[0]
    from numba import config

    return Obstacle("NUMBA_DISABLE_JIT is set", "unset it") if config.DISABLE_JIT else None


def _warn(obstacle: Obstacle) -> None:
    warn(
        f"{obstacle.cause}, so the much slower torch code runs; {obstacle.remedy}, or pass "
        "backend='torch' to confirm",
        while_tracing=True,
    )


_warn_once = functools.cache(_warn)
