"""The inner loop of all products, written in vector instructions, which Numba does not find by itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..arrays import Array

_PAIR, _QUADRUPLE = (ir.VectorType(ir.DoubleType(), n) for n in (2, 4))
_LANE = ir.IntType(32)


def as_table(values: Array) -> Array:
    """Real 2 × 2 matrices, one to a row: x → value · x for each value, then x → value · x* for each."""
    a, b = values.real, values.imag
    return np.concatenate([np.stack([a, -b, b, a], 1), np.stack([a, b, b, -a], 1)])


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    typed = list(zip(arguments, signature.args, strict=True))
    lo, hi = (context.cast(builder, value, kind, types.intp) for value, kind in typed[:2])
    column, code, table, x = (context.make_array(kind)(context, builder, v).data for v, kind in typed[2:])
    one, two = lo.type(1), lo.type(2)
    twice = ir.Constant(ir.VectorType(_LANE, 4), [0, 1, 0, 1])

    def gather(source: Any, indices: Any, entry: Any, kind: Any) -> Any:
        index = builder.zext(builder.load(builder.gep(indices, [entry])), lo.type)
        return builder.load(builder.gep(builder.bitcast(source, kind.as_pointer()), [index]), align=8)

    def add(entry: Any, total: Any) -> None:
        pair = gather(x, column, entry, _PAIR)
        term = builder.fmul(gather(table, code, entry, _QUADRUPLE), builder.shuffle_vector(pair, pair, twice))
        builder.store(builder.fadd(builder.load(total), term), total)

    # Two sums, so that no addition waits for the one before.
    even, odd = (cgutils.alloca_once_value(builder, ir.Constant(_QUADRUPLE, [0.0] * 4)) for _ in range(2))
    with cgutils.for_range_slice(builder, lo, builder.sub(hi, one), two) as (entry, _):
        add(entry, even)
        add(builder.add(entry, one), odd)
    with builder.if_then(builder.trunc(builder.sub(hi, lo), ir.IntType(1))):
        add(builder.sub(hi, one), even)
    total = builder.fadd(builder.load(even), builder.load(odd))
    lanes = [builder.extract_element(total, _LANE(k)) for k in range(4)]
    real, imaginary = builder.fadd(*lanes[:2]), builder.fadd(*lanes[2:])
    return cgutils.make_anonymous_struct(builder, [real, imaginary])


def _row_sum(context: Any, lo: Any, hi: Any, column: Any, code: Any, table: Any, x: Any) -> Any:
    """Σ table[code[e]] · x[column[e]] over e = lo … hi−1, for contiguous arrays and a complex x."""
    if x.dtype == types.complex128 and all(array.is_c_contig for array in (column, code, table, x)):
        return types.complex128(lo, hi, column, code, table, x), _generate
    return None


row_sum: Any = intrinsic(_row_sum)
