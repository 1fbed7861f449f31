"""The decorators that compile the kernels and their helpers.

They take the `shortcuts` through Numba's compiler where those work, and else its public way, which
takes longer to build them.
"""

from collections.abc import Callable
from typing import Any

from numba import njit

# No fast-math: NaN must survive so that bad samples are seen, and the lanes set their own flags.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

shortcuts: Any
try:
    from . import shortcuts
except Exception:  # they rest on private names, which any release of Numba may change
    shortcuts = None


def kernel(source: Callable[..., int], allocates: bool, cache: bool) -> Any:
    """Return a kernel's dispatcher. One that `allocates` arrays is scalar code."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": allocates}
    if shortcuts is not None:
        options["pipeline_class"] = (
            shortcuts.ScalarPipeline if allocates else shortcuts.LanesPipeline
        )
    return njit(nogil=True, cache=cache, **options)(source)


def _helpers(**options: bool) -> Callable[[Any], Any]:
    chosen = _OPTIONS | {"no_cpython_wrapper": True} | options
    if shortcuts is None:
        return njit(**chosen)
    return lambda function: shortcuts.helper(function, chosen)


helper, inlined, allocating = _helpers(), _helpers(forceinline=True), _helpers(_nrt=True)
