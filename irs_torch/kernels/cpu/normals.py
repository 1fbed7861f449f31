"""NumPy's `standard_normal` on PCG64, bit for bit, without its unpredictable branch on the sign.

The generator is O'Neill's, and the method is Marsaglia and Tsang's ziggurat.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.random._constants import fi_double, ki_double, wi_double, ziggurat_nor_inv_r
from numba.np.random._constants import ziggurat_nor_r as _TAIL

from .workspace import inlined

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_SIGNED_WIDTHS = np.concatenate([wi_double, -wi_double])


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def draw_normals(words: Any, draws: Any) -> int:
        """`words` holds the halves of the generator's state and increment, the high one first."""
        state = words[0], words[1], words[2], words[3]
        for index in range(len(draws)):
            while True:
                state, bits = _advance(state)
                layer, place = bits & 0xFF, (bits >> 9) & (2**52 - 1)
                draw = place * _SIGNED_WIDTHS[bits & 0x1FF]
                if place < np.int64(ki_double[layer]):
                    break
                if layer == 0:
                    state, beyond = _tail(state)
                    draw = -beyond if place & 0x100 else beyond
                    break
                state, height = _uniform(state)
                low, high = fi_double[layer], fi_double[layer - 1]
                if (high - low) * height + low < math.exp(-0.5 * draw * draw):
                    break
            draws[index] = draw
        return fingerprint

    return draw_normals


@inlined
def _tail(state: Any) -> tuple[Any, float]:
    while True:
        state, first = _uniform(state)
        state, second = _uniform(state)
        excess = -ziggurat_nor_inv_r * math.log1p(-first)
        if -2 * math.log1p(-second) > excess * excess:
            return state, _TAIL + excess


@inlined
def _uniform(state: Any) -> tuple[Any, float]:
    state, bits = _advance(state)
    return state, ((bits >> 11) & (2**53 - 1)) * 2.0**-53


@intrinsic
def _advance(typing: Any, state: Any) -> Any:
    """The next state, and its 64 random bits. Numba itself has no 128-bit integers."""
    result, word, wide = types.Tuple([state, types.int64]), ir.IntType(64), ir.IntType(128)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def joined(high: Any, low: Any) -> Any:
            high, low = builder.zext(high, wide), builder.zext(low, wide)
            return builder.or_(builder.shl(high, wide(64)), low)

        words = cgutils.unpack_tuple(builder, values[0])
        moved = builder.add(builder.mul(joined(*words[:2]), wide(_MULTIPLIER)), joined(*words[2:]))
        high, low = (builder.trunc(each, word) for each in (builder.lshr(moved, wide(64)), moved))
        mixed, kind = builder.xor(high, low), ir.FunctionType(word, [word] * 3)
        rotate = cgutils.get_or_insert_function(builder.module, kind, "llvm.fshr.i64")
        bits = builder.call(rotate, [mixed, mixed, builder.lshr(high, word(58))])
        after = context.make_tuple(builder, state, [high, low, *words[2:]])
        return context.make_tuple(builder, result, [after, bits])

    return result(state), lower
