"""Argument checks that say what was given and what fits."""

import math
import sys
import traceback
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from types import FrameType

import torch

_INSIDE = ("irs_torch", "torch", "dataclasses")


def warn(message: str, while_tracing: bool = False) -> None:
    """Warn at the line that called the library.

    Traced code stays silent, and so in one graph. Code that a tracer calls as plain Python, to take
    its result for a constant, can warn `while_tracing`.
    """
    if torch.compiler.is_compiling() and not while_tracing:
        return
    frame, depth = sys._getframe(), 1
    while frame.f_back and _is_inside(frame):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def place_of(error: Exception) -> str:
    """Return " at FILE:LINE" for the last of a user's own lines that led to an error, if any."""
    places = [
        f" at {frame.f_code.co_filename}:{line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not _is_inside(frame)
    ]
    return places[-1] if places else ""


def _is_inside(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").split(".")[0] in _INSIDE


def describe(error: Exception) -> str:
    """Return an error's kind and the beginning of its message, on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


def check_integer(name: str, value: object, low: int = 0, high: int | None = None) -> int:
    if isinstance(value, (int, Integral)) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be a whole number {span}, got {value!r}")


def check_number(
    name: str, value: object, low: float = -math.inf, *, positive: bool = False
) -> float:
    if isinstance(value, (float, Real)) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and number >= low and (number > 0 or not positive):
            return number
    kind = "a positive, finite number" if positive else "a finite number"
    span = f" of at least {low:g}" if math.isfinite(low) else ""
    raise ValueError(f"{name} must be {kind}{span}, got {value!r}")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return value


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_dtype(dtype: object) -> torch.dtype:
    if isinstance(dtype, torch.dtype) and dtype in (torch.complex64, torch.complex128):
        return dtype
    raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def check_device(device: str | torch.device) -> torch.device:
    try:
        parsed = torch.device(device)
    except RuntimeError:
        raise ValueError(f"device must be like 'cpu', 'cuda' or 'cuda:1', got {device!r}") from None
    if parsed.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(f"device is '{device}', but CUDA is not available here; use 'cpu'")
        if (parsed.index or 0) >= (count := torch.cuda.device_count()):
            raise ValueError(f"device is '{device}', but the last GPU is 'cuda:{count - 1}'")
    elif parsed.type == "mps":
        raise ValueError("device 'mps' has no float64, which the W step needs; use 'cpu' or 'cuda'")
    elif parsed.type not in ("cpu", "meta"):
        try:
            torch.empty(0, dtype=torch.float64, device=parsed)
        except Exception:  # each absent backend raises its own kind
            raise ValueError(f"device '{device}' is not available here; use 'cpu'") from None
    return parsed
