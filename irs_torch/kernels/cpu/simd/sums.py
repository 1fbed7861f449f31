"""Reductions over lanes."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from .lanes import Lanes, pack, shuffle, unpack, widen
from .masks import SLOTS
from .tables import Table, address_of

_REGISTER_BITS = 256


def _halve(builder: Any, vector: Any, width: int, combine: Any) -> Any:
    """Combine a vector's halves until `width` lanes are left."""
    while (size := vector.type.count) > width:
        halves = (
            shuffle(builder, vector, vector, part)
            for part in (range(size // 2), range(size // 2, size))
        )
        vector = combine(*halves)
    return vector


def _only_lane(context: Any, builder: Any, vector: Any, lanes: Lanes) -> Any:
    return context.cast(
        builder, builder.extract_element(vector, cgutils.int32_t(0)), lanes.real, types.float64
    )


@intrinsic
def total(typing: Any, lanes: Lanes) -> Any:
    """The sum of the lanes, as a double-precision scalar."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            _only_lane(context, builder, _halve(builder, part, 1, builder.fadd), lanes)
            for part in unpack(context, builder, values[0], lanes, lanes)
            if part is not None
        ]
        return cgutils.make_anonymous_struct(builder, parts) if lanes.is_complex else parts[0]

    return (types.complex128 if lanes.is_complex else types.float64)(lanes), lower


@intrinsic
def peak(typing: Any, lanes: Lanes) -> Any:
    """The largest of real lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def larger(left: Any, right: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", left, right), left, right)

        return _only_lane(context, builder, _halve(builder, values[0], 1, larger), lanes)

    return types.float64(lanes), lower


@intrinsic
def folded(typing: Any, lanes: Lanes) -> Any:
    """A block added up as far as one register: a partial sum for `totals`."""
    partial = Lanes(lanes.real, _REGISTER_BITS // lanes.real.bitwidth, lanes.is_complex)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = (
            None if part is None else _halve(builder, part, partial.width, builder.fadd)
            for part in unpack(context, builder, values[0], lanes, lanes)
        )
        return pack(builder, (real, imag), partial)

    return partial(lanes), lower


@intrinsic
def narrow_totals(typing: Any, table: Table, row: Any) -> Any:
    """The sum of ``table[row, slot]`` for every slot.

    Reducing the slots together takes a third of the shuffles. Each is summed in the same order.
    """
    partial = table.entry
    result, size = Lanes(partial.real, SLOTS, partial.is_complex), partial.width

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def merge(left: Any, right: Any, stride: int) -> Any:
            """Add the lanes that are `stride` apart, and interleave the two vectors' sums."""
            own = [k + size * bool(k & stride) for k in range(size)]
            sides = (shuffle(builder, left, right, [k ^ x for k in own]) for x in (0, stride))
            return builder.fadd(*sides)

        def add_up(vectors: Any) -> Any:
            for stride in (2**k for k in range(size.bit_length() - 1)):
                pairs = zip(vectors[::2], vectors[1::2], strict=True)
                vectors = [merge(*pair, stride) for pair in pairs]
            return shuffle(builder, vectors[0], vectors[-1], range(SLOTS))

        start = builder.mul(values[1], cgutils.intp_t(SLOTS))
        first = address_of(context, builder, values[0], start, types.intp)
        entries = (
            builder.load(builder.gep(first, [cgutils.intp_t(slot)])) for slot in range(SLOTS)
        )
        real, imag = zip(
            *(unpack(context, builder, each, partial, partial) for each in entries), strict=True
        )
        return pack(builder, (add_up(real), add_up(imag) if partial.is_complex else None), result)

    return result(table, types.intp), lower


@register_jitable(forceinline=True, _nrt=False)
def totals(table: Table, row: int) -> Any:
    """`narrow_totals`, in double precision."""
    return widen(narrow_totals(table, row))
