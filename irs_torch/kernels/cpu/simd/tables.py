"""`Table`: a view of scratch memory with up to three indices.

Unlike arrays, tables can hold `Lanes`, and cost next to nothing to pass between functions.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from .lanes import Lanes, pack, shuffle
from .masks import SLOTS

BLOCK_BYTES = 128  # of a block of elements: their real parts, say
PARTS = 4  # of a block, each small enough to be widened without leaving the registers
_WORD = ir.DoubleType()


class Table(types.Type):
    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"Table({entry})")


@register_model(Table)
class _TableModel(models.PrimitiveModel):
    """A pointer, and the sizes of the last two axes."""

    def __init__(self, manager: Any, table: Table) -> None:
        pointer = manager.lookup(table.entry).get_value_type().as_pointer()
        layout = ir.LiteralStructType([pointer, cgutils.intp_t, cgutils.intp_t])
        super().__init__(manager, table, layout)


def address_of(context: Any, builder: Any, table: Any, index: Any, kind: Any) -> Any:
    """Missing leading indices are zero."""
    several = isinstance(kind, types.BaseTuple)
    pairs = (
        zip(cgutils.unpack_tuple(builder, index), kind, strict=True) if several else [(index, kind)]
    )
    offset, *rest = (context.cast(builder, *pair, types.intp) for pair in pairs)
    for axis, position in enumerate(rest, start=3 - len(rest)):
        offset = builder.add(builder.mul(offset, builder.extract_value(table, axis)), position)
    return builder.gep(builder.extract_value(table, 0), [offset], inbounds=True)


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return lambda table, index: table.entry if isinstance(table, Table) else None


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    return lambda table, index, value: types.none if isinstance(table, Table) else None


@lower_builtin(operator.getitem, Table, types.Any)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(address_of(context, builder, values[0], values[1], signature.args[1]))


@lower_builtin(operator.setitem, Table, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    entry = context.cast(builder, values[2], signature.args[2], signature.args[0].entry)
    builder.store(entry, address_of(context, builder, values[0], values[1], signature.args[1]))
    return context.get_dummy_value()


@register_jitable(forceinline=True, _nrt=False)
def first_address(memory: Any) -> Any:
    """Return the first address in an array at which a table may begin."""
    return -(-np.int64(memory.ctypes.data) // BLOCK_BYTES) * BLOCK_BYTES


@intrinsic
def carve(typing: Any, address: Any, like: Any, shape: Any) -> Any:
    """A table of entries like `like` at `address`, and the next aligned address after it."""
    table = Table(types.unliteral(like))
    result = types.Tuple([table, types.intp])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, entry = values[0], context.get_value_type(table.entry)
        sizes = [start.type(1)] * 2 + cgutils.unpack_tuple(builder, values[2])
        length = start.type(context.get_abi_sizeof(entry))
        for size in sizes:
            length = builder.mul(length, size)
        end = builder.add(builder.add(start, length), start.type(BLOCK_BYTES - 1))
        pointer = builder.inttoptr(start, entry.as_pointer())
        view = cgutils.make_anonymous_struct(builder, [pointer, *sizes[-2:]])
        return context.make_tuple(
            builder, result, [view, builder.and_(end, start.type(-BLOCK_BYTES))]
        )

    return result(types.intp, like, types.UniTuple(types.intp, len(shape))), lower


def _zeros(kind_of: Any) -> Any:
    def typer(typing: Any, source: Any) -> Any:
        kind = kind_of(source)
        return kind(source), lambda context, *_: context.get_constant_null(kind)

    return intrinsic(typer)


# Complex zeros in a complex array's precision, along L or across the slots; and a table's zero.
zero_block = _zeros(
    lambda array: Lanes(
        array.dtype.underlying_float, 16 * BLOCK_BYTES // array.dtype.bitwidth, True
    )
)
zero_slots = _zeros(lambda array: Lanes(array.dtype.underlying_float, SLOTS, True))
zero = _zeros(lambda table: table.entry)


@intrinsic
def width(typing: Any, table: Table) -> Any:
    """The lanes in each of a table's entries."""
    return types.intp(table), lambda *_: cgutils.intp_t(table.entry.width)


def _lane_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    lanes = signature.args[0].entry
    entry = address_of(context, builder, values[0], values[1], signature.args[1])
    real = builder.gep(builder.bitcast(entry, lanes.vector.element.as_pointer()), [values[2]])
    return [real, builder.gep(real, [cgutils.intp_t(lanes.width)])][: 1 + lanes.is_complex]


def _scalar_of(lanes: Lanes) -> Any:
    return getattr(types, f"complex{2 * lanes.real.bitwidth}") if lanes.is_complex else lanes.real


@intrinsic
def lane(typing: Any, table: Table, index: Any, number: Any) -> Any:
    """One lane of ``table[index]``, as a scalar."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            builder.load(each) for each in _lane_addresses(context, builder, signature, values)
        ]
        return cgutils.make_anonymous_struct(builder, parts) if len(parts) > 1 else parts[0]

    return _scalar_of(table.entry)(table, index, types.intp), lower


@intrinsic
def wide_part(typing: Any, table: Table, index: Any, part: Any) -> Any:
    """One of the `PARTS` of the complex ``table[index]``, in double precision."""
    narrow, wide = (
        Lanes(real, table.entry.width // PARTS, True) for real in (table.entry.real, types.float64)
    )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.mul(values[2], cgutils.intp_t(narrow.width))
        real, imag = (
            builder.fpext(
                builder.load(builder.bitcast(each, narrow.vector.as_pointer())), wide.vector
            )
            for each in _lane_addresses(context, builder, signature, [*values[:2], first])
        )
        return pack(builder, (real, imag), wide)

    return wide(table, index, types.intp), lower


@intrinsic
def set_lane(typing: Any, table: Table, index: Any, number: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[3]) if table.entry.is_complex else values[3:]
        for part, address in zip(
            parts, _lane_addresses(context, builder, signature, values), strict=True
        ):
            builder.store(part, address)
        return context.get_dummy_value()

    return types.none(table, index, types.intp, _scalar_of(table.entry)), lower


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def gather(typing: Any, like: Table, array: Any, first: Any, stride: Any) -> Any:
    """A block of entries of a contiguous complex array, from the flat index `first`."""
    lanes = like.entry

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = _entry(context, builder, array, values[1], values[2])
        pairs = ir.VectorType(lanes.vector.element, 2 * lanes.width)
        # Gathers are slow, so each step fetches 8 bytes, and neighbours need none.
        per_entry = lanes.real.bitwidth // 32
        words = ir.VectorType(_WORD, per_entry * lanes.width)(None)
        fetched = cgutils.alloca_once(builder, pairs)
        adjacent = builder.icmp_signed("==", values[3], cgutils.intp_t(1))
        with builder.if_else(adjacent) as (neighbours, scattered):
            with neighbours:
                whole = builder.load(builder.bitcast(data, pairs.as_pointer()), align=4)
                builder.store(whole, fetched)
            with scattered:
                for k in range(words.type.count):
                    offset = builder.mul(values[3], cgutils.intp_t(k // per_entry))
                    entry = builder.bitcast(builder.gep(data, [offset]), _WORD.as_pointer())
                    word = builder.load(
                        builder.gep(entry, [cgutils.intp_t(k % per_entry)]), align=4
                    )
                    words = builder.insert_element(words, word, cgutils.int32_t(k))
                builder.store(builder.bitcast(words, pairs), fetched)
        both = builder.load(fetched)
        real, imag = (shuffle(builder, both, both, range(k, pairs.count, 2)) for k in (0, 1))
        return pack(builder, (real, imag), lanes)

    return lanes(like, array, types.intp, types.intp), lower


@intrinsic
def put(typing: Any, array: Any, first: Any, lanes: Lanes) -> Any:
    """Write a block to a contiguous complex array of its precision, from the flat index `first`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        picks = [k // 2 + k % 2 * lanes.width for k in range(2 * lanes.width)]
        real, imag = cgutils.unpack_tuple(builder, values[2], 2)
        pairs = shuffle(builder, real, imag, picks)
        data = _entry(context, builder, array, *values[:2])
        builder.store(pairs, builder.bitcast(data, pairs.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), lower


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of a contiguous array's flat `index`, without waiting for it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_entry(context, builder, array, *values), cgutils.voidptr_t)
        arguments = [address, *map(cgutils.int32_t, (0, 2, 1))]  # to read, into L2, as data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, arguments)
        return context.get_dummy_value()

    return types.none(array, types.intp), lower
