"""Explicit SIMD for Numba: a vector of elements that computes like a number.

A `Lanes` value holds 64 bytes of reals, or two such vectors for complex values. LLVM maps it to
whatever registers the processor has. Rows of 32 elements are too short for the auto-vectoriser,
whose run-time checks would cost more than the arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 64
_FUSE = ("contract",)

Parts = tuple[Any, Any]  # LLVM values: the real part, and the imaginary part or None


class Lanes(types.Type):
    def __init__(self, real: Any, is_complex: bool) -> None:
        self.real, self.is_complex = real, is_complex
        self.width = 8 * BYTES // real.bitwidth
        self.vector = ir.VectorType(
            ir.FloatType() if real.bitwidth == 32 else ir.DoubleType(), self.width
        )
        super().__init__(f"Lanes({real}, {is_complex})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        layout = ir.LiteralStructType([lanes.vector] * 2) if lanes.is_complex else lanes.vector
        super().__init__(manager, lanes, layout)


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _unpack(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Parts:
    """The parts of `value`. A scalar is cast to the lanes' precision and fills every lane."""

    def spread(scalar: Any, scalar_kind: Any) -> Any:
        scalar = context.cast(builder, scalar, scalar_kind, lanes.real)
        first = builder.insert_element(lanes.vector(None), scalar, cgutils.int32_t(0))
        return _shuffle(builder, first, first, [0] * lanes.width)

    if isinstance(kind, Lanes):
        if kind.is_complex:
            return builder.extract_value(value, 0), builder.extract_value(value, 1)
        return value, None
    if isinstance(kind, types.Complex):
        real, imag = (
            spread(builder.extract_value(value, i), kind.underlying_float) for i in (0, 1)
        )
        return real, imag
    return spread(value, kind), None


def _pack(builder: Any, parts: Parts) -> Any:
    return parts[0] if parts[1] is None else cgutils.make_anonymous_struct(builder, parts)


def _add(builder: Any, left: Parts, right: Parts) -> Parts:
    real, imag = (
        y if x is None else x if y is None else builder.fadd(x, y, flags=_FUSE)
        for x, y in zip(left, right, strict=True)
    )
    return real, imag


def _subtract(builder: Any, left: Parts, right: Parts) -> Parts:
    real, imag = (None if part is None else builder.fneg(part) for part in right)
    return _add(builder, left, (real, imag))


def _multiply(builder: Any, left: Parts, right: Parts) -> Parts:
    def times(x: Any, y: Any) -> Any:
        return None if x is None or y is None else builder.fmul(x, y, flags=_FUSE)

    (a, b), (c, d) = left, right
    minus_b = None if b is None else builder.fneg(b)
    return _add(builder, (times(a, c), times(a, d)), (times(minus_b, d), times(b, c)))


def _divide(builder: Any, left: Parts, right: Parts) -> Parts:
    assert left[1] is None and right[1] is None, "only real lanes divide"  # noqa: PT018
    return builder.fdiv(left[0], right[0]), None


def _register(operation: Callable[..., Any], emit: Callable[[Any, Parts, Parts], Parts]) -> None:
    def result(left: Any, right: Any) -> Lanes | None:
        reals = {kind.real for kind in (left, right) if isinstance(kind, Lanes)}
        if len(reals) != 1:
            return None
        flags = (
            getattr(kind, "is_complex", kind in types.complex_domain) for kind in (left, right)
        )
        return Lanes(reals.pop(), any(flags))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (
            _unpack(context, builder, value, kind, signature.return_type)
            for value, kind in zip(values, signature.args, strict=True)
        )
        return _pack(builder, emit(builder, left, right))

    type_callable(operation)(lambda context: result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(lower)


for _operations, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), _divide),
):
    for _operation in _operations:
        _register(_operation, _emit)


def _elementwise(is_complex: bool, emit: Callable[..., Parts]) -> Any:
    """An intrinsic of one Lanes argument, from ``emit(builder, real, imag)``."""

    def typer(typing: Any, lanes: Lanes) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _pack(
                builder, emit(builder, *_unpack(context, builder, values[0], lanes, lanes))
            )

        return Lanes(lanes.real, is_complex)(lanes), lower

    return intrinsic(typer)


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(kind, [kind] * len(vectors)),
        f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}",
    )
    return builder.call(function, vectors)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _squared(builder: Any, real: Any, imag: Any) -> Parts:
    return _multiply(builder, (real, imag), (real, builder.fneg(imag)))[0], None


conj = _elementwise(True, lambda builder, real, imag: (real, builder.fneg(imag)))
real_part = _elementwise(False, lambda builder, real, imag: (real, None))
imag_part = _elementwise(False, lambda builder, real, imag: (imag, None))
squared = _elementwise(False, _squared)
root = _elementwise(False, lambda builder, real, imag: (_llvm(builder, "sqrt", real), None))


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine a vector's halves until two lanes are left."""
    while (half := vector.type.count // 2) > 1:
        low = _shuffle(builder, vector, vector, list(range(half)))
        vector = combine(low, _shuffle(builder, vector, vector, list(range(half, 2 * half))))
    return vector


def _two_doubles(builder: Any, pair: Any) -> list[Any]:
    if pair.type.element != ir.DoubleType():
        pair = builder.fpext(pair, ir.VectorType(ir.DoubleType(), 2))
    return [builder.extract_element(pair, cgutils.int32_t(lane)) for lane in (0, 1)]


@intrinsic
def total(typing: Any, lanes: Lanes) -> Any:
    """The sum over the lanes, as a double-precision scalar."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = _unpack(context, builder, values[0], lanes, lanes)
        if imag is None:
            return builder.fadd(*_two_doubles(builder, _fold(builder, real, builder.fadd)))
        # Interleaving the two parts lets them share one reduction.
        even = [i + side * lanes.width for i in range(0, lanes.width, 2) for side in (0, 1)]
        halves = (_shuffle(builder, real, imag, [i + odd for i in even]) for odd in (0, 1))
        pair = _fold(builder, builder.fadd(*halves), builder.fadd)
        return cgutils.make_anonymous_struct(builder, _two_doubles(builder, pair))

    return (types.complex128 if lanes.is_complex else types.float64)(lanes), lower


@intrinsic
def peak(typing: Any, lanes: Lanes) -> Any:
    """The largest absolute value of any real or imaginary part."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _unpack(context, builder, values[0], lanes, lanes)
        sizes = [_llvm(builder, "fabs", part) for part in parts if part is not None]
        pair = _fold(
            builder, _larger(builder, sizes[0], sizes[-1]), lambda x, y: _larger(builder, x, y)
        )
        return _larger(builder, *_two_doubles(builder, pair))

    return types.float64(lanes), lower
