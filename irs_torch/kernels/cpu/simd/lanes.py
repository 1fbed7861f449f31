"""`Lanes`: a vector of reals, or two of them for complex values, and its arithmetic."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

Parts = tuple[Any, Any]  # LLVM values: the real part, and the imaginary part or None


class Lanes(types.Type):
    def __init__(self, real: Any, width: int, is_complex: bool) -> None:
        self.real, self.width, self.is_complex = real, width, is_complex
        self.vector = ir.VectorType(
            ir.FloatType() if real.bitwidth == 32 else ir.DoubleType(), width
        )
        super().__init__(f"Lanes({real}, {width}, {is_complex})")

    def of_kind(self, is_complex: bool) -> "Lanes":
        return Lanes(self.real, self.width, is_complex)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        layout = ir.LiteralStructType([lanes.vector] * 2) if lanes.is_complex else lanes.vector
        super().__init__(manager, lanes, layout)


def shuffle(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    return builder.shuffle_vector(
        left, right, ir.VectorType(ir.IntType(32), len(picks))(list(picks))
    )


def spread(builder: Any, scalar: Any, width: int) -> Any:
    first = builder.insert_element(
        ir.VectorType(scalar.type, width)(None), scalar, cgutils.int32_t(0)
    )
    return shuffle(builder, first, first, [0] * width)


def unpack(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Parts:
    """The parts of `value` in the precision of `lanes`. A scalar fills every lane."""

    def convert(part: Any) -> Any:
        if isinstance(kind, Lanes):
            resize = builder.fpext if kind.real < lanes.real else builder.fptrunc
            return part if kind.real == lanes.real else resize(part, lanes.vector)
        scalar = context.cast(builder, part, getattr(kind, "underlying_float", kind), lanes.real)
        return spread(builder, scalar, lanes.width)

    if _is_complex(kind):
        return convert(builder.extract_value(value, 0)), convert(builder.extract_value(value, 1))
    return convert(value), None


def pack(builder: Any, parts: Parts, lanes: Lanes) -> Any:
    if not lanes.is_complex:
        return parts[0]
    imag = lanes.vector(None) if parts[1] is None else parts[1]
    return cgutils.make_anonymous_struct(builder, [parts[0], imag])


def common(*kinds: Any) -> Lanes | None:
    """The type of an operation on lanes and scalars. Scalars never raise the precision."""
    vectors = [kind for kind in kinds if isinstance(kind, Lanes)]
    if len({each.width for each in vectors}) != 1:
        return None
    return Lanes(max(each.real for each in vectors), vectors[0].width, any(map(_is_complex, kinds)))


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Lanes) else isinstance(kind, types.Complex)


@lower_cast(Lanes, Lanes)
@lower_cast(types.Number, Lanes)
def _convert(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    return pack(builder, unpack(context, builder, value, source, target), target)


def _fusing(vector: Any) -> tuple[str, ...]:
    """Single precision may also estimate reciprocals.

    Sums are never regrouped: a process that compiles a kernel runs helpers that were optimised
    once, and one that loads it runs copies optimised twice, which would then round differently.
    """
    single = vector.type.element == ir.FloatType()
    return ("contract", "arcp", "afn", "nsz") if single else ("contract",)


def _add(builder: Any, left: Parts, right: Parts) -> Parts:
    real, imag = (
        y if x is None else x if y is None else builder.fadd(x, y, flags=_fusing(x))
        for x, y in zip(left, right, strict=True)
    )
    return real, imag


def _subtract(builder: Any, left: Parts, right: Parts) -> Parts:
    real, imag = (None if part is None else builder.fneg(part) for part in right)
    return _add(builder, left, (real, imag))


def _multiply(builder: Any, left: Parts, right: Parts) -> Parts:
    def times(x: Any, y: Any) -> Any:
        return None if x is None or y is None else builder.fmul(x, y, flags=_fusing(x))

    (a, b), (c, d) = left, right
    minus_b = None if b is None else builder.fneg(b)
    return _add(builder, (times(a, c), times(a, d)), (times(minus_b, d), times(b, c)))


def _divide(builder: Any, left: Parts, right: Parts) -> Parts:
    assert left[1] is right[1] is None, "only real lanes divide"
    return builder.fdiv(left[0], right[0]), None


def _select(comparison: str) -> Callable[[Any, Parts, Parts], Parts]:
    return lambda builder, left, right: (
        builder.select(builder.fcmp_ordered(comparison, left[0], right[0]), left[0], right[0]),
        None,
    )


def register_binary(operation: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Define an operator on lanes and scalars, from ``emit(builder, left parts, right parts)``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = common(*signature.args)
        assert lanes is not None
        pairs = zip(values, signature.args, strict=True)
        value = emit(builder, *(unpack(context, builder, *pair, lanes) for pair in pairs))
        return pack(builder, value, lanes) if isinstance(value, tuple) else value

    type_callable(operation)(lambda context: lambda left, right: result(left, right))
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(lower)


def larger(left: Any, right: Any) -> Any:
    """The lane-wise maximum, in compiled code."""


def smaller(left: Any, right: Any) -> Any:
    """The lane-wise minimum, in compiled code."""


for _operations, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), _divide),
    ((larger,), _select(">")),
    ((smaller,), _select("<")),
):
    for _operation in _operations:
        register_binary(_operation, common, _emit)


def _elementwise(result: Callable[[Lanes], Lanes], emit: Callable[..., Parts]) -> Any:
    """A function of one Lanes argument, from ``emit(builder, real, imag)``."""

    def typer(typing: Any, lanes: Lanes) -> Any:
        target = result(lanes)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = unpack(context, builder, values[0], lanes, target)
            return pack(builder, emit(builder, *parts), target)

        return target(lanes), lower

    return intrinsic(typer)


def _real_valued(emit: Callable[..., Any]) -> Any:
    return _elementwise(lambda lanes: lanes.of_kind(False), lambda *parts: (emit(*parts), None))


def _llvm(builder: Any, name: str, vector: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = vector.type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
    return builder.call(function, [vector], fastmath=flags)


def _inverse_root(builder: Any, real: Any, imag: Any) -> Any:
    # In single precision, "fast" allows an estimate and a Newton step in place of the divider.
    flags = ("fast",) if real.type.element == ir.FloatType() else ()
    return builder.fdiv(real.type(1.0), _llvm(builder, "sqrt", real, flags), flags=flags)


conj = _elementwise(lambda lanes: lanes, lambda builder, real, imag: (real, builder.fneg(imag)))
widen = _elementwise(
    lambda lanes: Lanes(types.float64, lanes.width, lanes.is_complex), lambda _, *parts: parts
)
real_part = _real_valued(lambda builder, real, imag: real)
imag_part = _real_valued(lambda builder, real, imag: imag)
absolute = _real_valued(lambda builder, real, imag: _llvm(builder, "fabs", real))
root = _real_valued(lambda builder, real, imag: _llvm(builder, "sqrt", real))
inverse_root = _real_valued(_inverse_root)
squared = _real_valued(
    lambda builder, real, imag: _multiply(builder, (real, imag), (real, builder.fneg(imag)))[0]
)
