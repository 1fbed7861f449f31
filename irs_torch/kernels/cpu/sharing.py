"""The kernels' side of `threads`: claiming samples, and noticing a stop.

`queue` is the counter that all threads share. `permit` is a thread's own.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .kinds import Array
from .pipelines import inlined

STOP, QUOTA, RUN = range(3)  # in a permit: a flag, the samples left to claim, and how many at once
_BEYOND_ANY_BATCH = 2**62


@inlined
def own_entry(array: Array, sample: int) -> int:
    """Return the sample's place in an array, which has one entry if the batch shares it."""
    return sample if len(array) > 1 else 0


@inlined
def claim(queue: Array, permit: Array, count: int) -> int:
    """The first of `count` samples for this thread. It is past the batch when none is left."""
    if permit[QUOTA] <= 0:
        return _BEYOND_ANY_BATCH
    permit[QUOTA] -= count
    return _fetch_and_add(queue, count)


@intrinsic
def _fetch_and_add(typing: Any, counter: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, values[1], "monotonic")

    return types.int64(counter, types.int64), lower


@intrinsic
def is_stopped(typing: Any, permit: Any) -> Any:
    """The load is atomic, or it would be hoisted out of loops."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(permit)(context, builder, values[0]).data
        value = builder.load_atomic(builder.gep(data, [cgutils.intp_t(STOP)]), "monotonic", 8)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(permit), lower
