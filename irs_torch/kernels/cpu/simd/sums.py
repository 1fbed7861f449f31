"""Reductions over lanes."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import Lanes, pack, shuffle, unpack
from .masks import SLOTS
from .tables import Table, address_of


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
    """A block's two halves added up: a partial sum for `totals`."""
    half = Lanes(lanes.real, lanes.width // 2, lanes.is_complex)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = (
            None if part is None else _halve(builder, part, half.width, builder.fadd)
            for part in unpack(context, builder, values[0], lanes, lanes)
        )
        return pack(builder, (real, imag), half)

    return half(lanes), lower


@intrinsic
def totals(typing: Any, table: Table, row: Any) -> Any:
    """In double precision, the sum of ``table[row, slot]`` for every slot.

    Reducing the slots together takes half the shuffles. Each is summed in the same order.
    """
    partial = table.entry
    result = Lanes(types.float64, SLOTS, partial.is_complex)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def add_neighbours(left: Any, right: Any, length: int) -> Any:
            return builder.fadd(
                *(shuffle(builder, left, right, range(odd, length, 2)) for odd in (0, 1))
            )

        def reduce(vectors: Any) -> Any:
            while len(vectors) > 1:
                pairs = zip(vectors[::2], vectors[1::2], strict=True)
                vectors = [add_neighbours(*pair, 2 * partial.width) for pair in pairs]
            (vector,) = vectors
            while vector.type.count > SLOTS:
                vector = add_neighbours(vector, vector, vector.type.count)
            return builder.fpext(vector, result.vector)

        start = builder.mul(values[1], cgutils.intp_t(SLOTS))
        first = address_of(context, builder, values[0], start, types.intp)
        entries = (
            builder.load(builder.gep(first, [cgutils.intp_t(slot)])) for slot in range(SLOTS)
        )
        real, imag = zip(
            *(unpack(context, builder, each, partial, partial) for each in entries), strict=True
        )
        return pack(builder, (reduce(real), reduce(imag) if partial.is_complex else None), result)

    return result(table, types.intp), lower
