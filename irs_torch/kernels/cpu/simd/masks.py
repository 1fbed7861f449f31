"""`Mask`: a set of slots. It comes from comparing lanes, selects among them, and is iterable."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .lanes import common, pack, register_binary, unpack

SLOTS = 8
_BITS = ir.IntType(SLOTS)


class _Slots(types.SimpleIteratorType):
    """Points to the bits that are still to come."""


class Mask(types.SimpleIterableType):
    pass


_slots = _Slots("Slots", types.intp)
_mask = Mask("Mask", _slots)
register_model(Mask)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))
register_model(_Slots)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS.as_pointer())
)


@lower_builtin("getiter", Mask)
def _iterate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.alloca_once_value(builder, values[0])


@lower_builtin("iternext", _Slots)
@iternext_impl(RefType.UNTRACKED)
def _next_slot(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    bits = builder.load(values[0])
    result.set_valid(builder.icmp_unsigned("!=", bits, _BITS(0)))
    result.yield_(builder.cttz(builder.zext(bits, cgutils.intp_t), cgutils.false_bit))
    builder.store(builder.and_(bits, builder.sub(bits, _BITS(1))), values[0])


def _comparison(symbol: str) -> Any:
    return lambda builder, left, right: builder.bitcast(
        builder.fcmp_ordered(symbol, left[0], right[0]), _BITS
    )


def _on_masks(operation: Any, arity: int, result: Any, emit: Any) -> None:
    def one(mask: Any) -> Any:
        return result if mask == _mask else None

    def two(left: Any, right: Any) -> Any:
        return one(left) and one(right)

    type_callable(operation)(lambda context: one if arity == 1 else two)
    lower_builtin(operation, *[Mask] * arity)(lambda _, builder, __, values: emit(builder, *values))


for _operation, _symbol in ((operator.gt, ">"), (operator.lt, "<"), (operator.le, "<=")):
    register_binary(_operation, lambda *kinds: common(*kinds) and _mask, _comparison(_symbol))
for _operation in (operator.and_, operator.iand):
    _on_masks(_operation, 2, _mask, ir.IRBuilder.and_)
for _operation in (operator.or_, operator.ior):
    _on_masks(_operation, 2, _mask, ir.IRBuilder.or_)
_on_masks(operator.invert, 1, _mask, ir.IRBuilder.not_)
_on_masks(
    len, 1, types.intp, lambda builder, bits: builder.ctpop(builder.zext(bits, cgutils.intp_t))
)


@type_callable(operator.contains)
def _type_membership(context: Any) -> Any:
    return lambda mask, slot: types.boolean if mask == _mask else None


@lower_builtin(operator.contains, Mask, types.intp)
def _contains(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    shifted = builder.lshr(builder.zext(values[0], cgutils.intp_t), values[1])
    return builder.trunc(shifted, cgutils.bool_t)


@intrinsic
def mask_of(typing: Any, bits: Any) -> Any:
    """The slots whose bits are set in an integer."""
    return _mask(types.intp), lambda _, builder, __, values: builder.trunc(values[0], _BITS)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    lanes = common(chosen, other)
    assert lanes is not None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.bitcast(values[0], ir.VectorType(ir.IntType(1), SLOTS))
        sides = (unpack(context, builder, values[k], signature.args[k], lanes) for k in (1, 2))
        real, imag = (
            builder.select(flags, *(lanes.vector(None) if part is None else part for part in pair))
            for pair in zip(*sides, strict=True)
        )
        return pack(builder, (real, imag), lanes)

    return lanes(mask, chosen, other), lower
