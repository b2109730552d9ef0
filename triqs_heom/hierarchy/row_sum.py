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
_PREFETCH = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])


def as_table(values: Array) -> Array:
    """Real 2 × 2 matrices, one to a row: x → value · x for each value, then x → value · x* for each."""
    a, b = values.real, values.imag
    room = np.empty(8 * len(values) + 3)
    table = room[-room.ctypes.data % 32 // 8 :][: 8 * len(values)]  # so that no row straddles two cache lines
    rows = np.stack([a, -b, b, a], 1), np.stack([a, b, b, -a], 1)
    return np.concatenate(rows, out=table.reshape(-1, 4))


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    typed = list(zip(arguments, signature.args, strict=True))
    lo, hi, later = (context.cast(builder, value, kind, types.intp) for value, kind in typed[:3])
    arrays = [context.make_array(kind)(context, builder, value) for value, kind in typed[3:7]]
    column, code, table, x = (array.data for array in arrays)
    one, two = lo.type(1), lo.type(2)
    twice = ir.Constant(ir.VectorType(_LANE, 4), [0, 1, 0, 1])

    def address(source: Any, indices: Any, entry: Any, kind: Any) -> Any:
        index = builder.zext(builder.load(builder.gep(indices, [entry])), lo.type)
        return builder.gep(builder.bitcast(source, kind.as_pointer()), [index])

    def add(entry: Any, total: Any, ahead: Any) -> None:
        if ahead is not None:
            wanted = builder.bitcast(address(x, column, builder.add(entry, ahead), _PAIR), cgutils.voidptr_t)
            prefetch = cgutils.get_or_insert_function(builder.module, _PREFETCH, "llvm.prefetch.p0")
            builder.call(prefetch, [wanted, _LANE(0), _LANE(3), _LANE(1)])  # to read, into every data cache
        pair = builder.load(address(x, column, entry, _PAIR), align=8)
        matrix = builder.load(address(table, code, entry, _QUADRUPLE), align=8)
        term = builder.fmul(matrix, builder.shuffle_vector(pair, pair, twice))
        builder.store(builder.fadd(builder.load(total), term), total)

    # Two sums, so that no addition waits for the one before.
    even, odd = (cgutils.alloca_once_value(builder, ir.Constant(_QUADRUPLE, [0.0] * 4)) for _ in range(2))

    def add_all(ahead: Any) -> None:
        with cgutils.for_range_slice(builder, lo, builder.sub(hi, one), two) as (entry, _):
            add(entry, even, ahead)
            add(builder.add(entry, one), odd, ahead)
        with builder.if_then(builder.trunc(builder.sub(hi, lo), ir.IntType(1))):
            add(builder.sub(hi, one), even, ahead)

    with builder.if_else(context.cast(builder, *typed[7], types.boolean)) as (prefetching, plain):
        with prefetching:
            ahead, room = builder.sub(later, lo), builder.sub(arrays[0].nitems, hi)
            add_all(builder.select(builder.icmp_signed("<", ahead, room), ahead, room))
        with plain:
            add_all(None)
    total = builder.fadd(builder.load(even), builder.load(odd))
    lanes = [builder.extract_element(total, _LANE(k)) for k in range(4)]
    real, imaginary = builder.fadd(*lanes[:2]), builder.fadd(*lanes[2:])
    return cgutils.make_anonymous_struct(builder, [real, imaginary])


def _row_sum(
    context: Any, lo: Any, hi: Any, later: Any, column: Any, code: Any, table: Any, x: Any, prefetch: Any
) -> Any:
    """Σ table[code[e]] · x[column[e]] over e = lo … hi−1, for contiguous arrays and a complex x.

    With `prefetch`, it also calls the x of as many entries from `later` on into the cache.
    """
    if x.dtype == types.complex128 and all(array.is_c_contig for array in (column, code, table, x)):
        return types.complex128(lo, hi, later, column, code, table, x, prefetch), _generate
    return None


row_sum: Any = intrinsic(_row_sum)
