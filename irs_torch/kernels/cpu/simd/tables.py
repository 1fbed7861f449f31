"""`Table`: a view of scratch memory with up to three indices.

Unlike arrays, tables can hold `Lanes`, and cost next to nothing to pass between functions.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .lanes import Lanes, pack, shuffle, spread
from .masks import SLOTS

BLOCK_BYTES = 128  # of a block of elements: their real parts, say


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
def set_lane(typing: Any, table: Table, index: Any, number: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[3]) if table.entry.is_complex else values[3:]
        for part, address in zip(
            parts, _lane_addresses(context, builder, signature, values), strict=True
        ):
            builder.store(part, address)
        return context.get_dummy_value()

    return types.none(table, index, types.intp, _scalar_of(table.entry)), lower


@intrinsic
def gather(typing: Any, like: Table, array: Any, first: Any, stride: Any, count: Any) -> Any:
    """`count` entries of a contiguous complex array, from the flat index `first`, then zeros."""
    lanes = like.entry

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.gep(context.make_array(array)(context, builder, values[1]).data, [values[2]])
        # Gathers are slow, so each of their lanes fetches 8 bytes, and neighbours need none.
        size, per_entry = 8, lanes.real.bitwidth // 32
        places = range(per_entry * lanes.width)
        words = ir.VectorType(ir.DoubleType(), len(places))
        indices = ir.VectorType(cgutils.intp_t, len(places))
        start, step, limit = (
            spread(builder, each, len(places))
            for each in (builder.ptrtoint(data, cgutils.intp_t), *values[3:])
        )
        wanted = builder.icmp_signed("<", indices([k // per_entry for k in places]), limit)
        fetched = cgutils.alloca_once(builder, words)

        def fetch(operation: str, source: Any, suffix: str) -> None:
            arguments = [source, cgutils.int32_t(size // 2), wanted, words(None)]
            kind = ir.FunctionType(words, [each.type for each in arguments])
            name = f"llvm.masked.{operation}.v{len(places)}f64.{suffix}"
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.store(builder.call(function, arguments), fetched)

        adjacent = builder.icmp_signed("==", values[3], cgutils.intp_t(1))
        with builder.if_else(adjacent) as (neighbours, scattered):
            with neighbours:
                fetch("load", builder.bitcast(data, words.as_pointer()), "p0")
            with scattered:
                entries = builder.mul(step, indices([size * (k - k % per_entry) for k in places]))
                offsets = builder.add(entries, indices([size * (k % per_entry) for k in places]))
                pointers = ir.VectorType(words.element.as_pointer(), len(places))
                sources = builder.inttoptr(builder.add(start, offsets), pointers)
                fetch("gather", sources, f"v{len(places)}p0")
        pairs = builder.bitcast(
            builder.load(fetched), ir.VectorType(lanes.vector.element, 2 * lanes.width)
        )
        real, imag = (shuffle(builder, pairs, pairs, range(k, 2 * lanes.width, 2)) for k in (0, 1))
        return pack(builder, (real, imag), lanes)

    return lanes(like, array, types.intp, types.intp, types.intp), lower


@intrinsic
def claim(typing: Any, counter: Any, count: Any) -> Any:
    """Add to ``counter[0]`` atomically, and return what it was."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, values[1], "monotonic")

    return types.int64(counter, types.int64), lower


@intrinsic
def is_set(typing: Any, flag: Any) -> Any:
    """Whether ``flag[0]`` is not zero. The load is atomic, or it would be hoisted out of loops."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(flag)(context, builder, values[0]).data
        value = builder.load_atomic(data, "monotonic", 8)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), lower
