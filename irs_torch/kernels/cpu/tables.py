"""Two-word views of scratch memory for Numba: ``table[column]`` or ``table[row, column]``.

Unlike arrays, tables can hold `Lanes`, and cost nothing to pass between functions.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .lanes import Lanes


class Table(types.Type):
    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"Table({entry})")


@register_model(Table)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, table: Table) -> None:
        pointer = manager.lookup(table.entry).get_value_type().as_pointer()
        super().__init__(manager, table, ir.LiteralStructType([pointer, cgutils.intp_t]))


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    (table, index), index_kind = values[:2], kinds[1]
    if isinstance(index_kind, types.BaseTuple):
        row, column = (
            context.cast(builder, builder.extract_value(index, axis), index_kind[axis], types.intp)
            for axis in (0, 1)
        )
        offset = builder.add(builder.mul(row, builder.extract_value(table, 1)), column)
    else:
        offset = context.cast(builder, index, index_kind, types.intp)
    return builder.gep(builder.extract_value(table, 0), [offset], inbounds=True)


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return lambda table, index: table.entry if isinstance(table, Table) else None


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    return lambda table, index, value: types.none if isinstance(table, Table) else None


@lower_builtin(operator.getitem, Table, types.Any)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values))


@lower_builtin(operator.setitem, Table, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    entry = context.cast(builder, values[2], signature.args[2], signature.args[0].entry)
    builder.store(entry, _address(context, builder, signature.args, values))
    return context.get_dummy_value()


@intrinsic
def carve(typing: Any, address: Any, like: Any, rows: Any, columns: Any) -> Any:
    """A table of entries of `like`'s type at `address`, and the next aligned address after it."""
    table = Table(types.unliteral(like))
    result = types.Tuple([table, types.intp])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, _, height, width = values
        entry = context.get_value_type(table.entry)
        size = builder.mul(builder.mul(height, width), start.type(context.get_abi_sizeof(entry)))
        end = builder.and_(builder.add(builder.add(start, size), start.type(63)), start.type(-64))
        view = cgutils.make_anonymous_struct(
            builder, [builder.inttoptr(start, entry.as_pointer()), width]
        )
        return context.make_tuple(builder, result, [view, end])

    return result(types.intp, like, types.intp, types.intp), lower


@intrinsic
def zero_lanes(typing: Any, array: Any) -> Any:
    """Complex lanes of zeros in the precision of a complex array."""
    lanes = Lanes(array.dtype.underlying_float, True)
    return lanes(array), lambda context, *_: context.get_constant_null(lanes)


@intrinsic
def zero(typing: Any, table: Table) -> Any:
    """A zero of the table's entry type."""
    return table.entry(table), lambda context, *_: context.get_constant_null(table.entry)


@intrinsic
def width(typing: Any, lanes: Lanes) -> Any:
    return types.intp(lanes), lambda *_: cgutils.intp_t(lanes.width)


@intrinsic
def reals(typing: Any, table: Table) -> Any:
    """A table of complex lanes as plain reals: per block, the real parts, then the imaginary."""
    lanes = table.entry

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, columns = (builder.extract_value(values[0], field) for field in (0, 1))
        start = builder.bitcast(start, lanes.vector.element.as_pointer())
        columns = builder.mul(columns, columns.type(2 * lanes.width))
        return cgutils.make_anonymous_struct(builder, [start, columns])

    return Table(lanes.real)(table), lower
