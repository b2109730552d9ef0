"""The inner loop of all products, written in vector instructions, which Numba does not find by itself."""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...numerics.arrays import Array
from ...runtime.intrinsics import INT32, call, loop, variable

_PAIR, _QUADRUPLE = (ir.VectorType(ir.DoubleType(), n) for n in (2, 4))
_COMPLEX = ir.LiteralStructType([ir.DoubleType()] * 2)
_ALIGNMENT = np.dtype(float).alignment  # NumPy promises no more for a vector of numbers


def as_table(values: Array, conjugates: bool) -> Array:
    """Four real numbers for each row of `values`, which has a column for each vector that is summed at once.

    For one vector they are the matrix of x → value · x. With `conjugates`, those of x → value · x* follow.
    """
    a, b = values.real.T, values.imag.T
    rows = [(a[0], -b[0], b[0], a[0]) if len(a) == 1 else (a[0], b[0], a[1], b[1])]
    rows += [(a[0], b[0], b[0], -a[0])] * conjugates
    return aligned(np.concatenate([np.stack(row, 1) for row in rows]))


def aligned(rows: Array) -> Array:
    """A copy of rows of four real numbers, in which none straddles two cache lines."""
    room = np.empty(rows.size + 3)
    copy = room[-room.ctypes.data // room.itemsize % 4 :][: rows.size].reshape(-1, 4)
    copy[:] = rows
    return copy


def _generate(count: int, has_diagonal: bool, context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """For `count` vectors, or with `count` = 4 for one whose entries are four real numbers."""
    typed = list(zip(given, signature.args, strict=True))
    lo, hi, later, i = (context.cast(builder, value, kind, types.intp) for value, kind in typed[:4])
    arrays = [context.make_array(kind)(context, builder, x) for x, kind in typed[5:] if kind != types.none]
    column, code, table, *vectors = (array.data for array in arrays)
    diagonal = vectors.pop(0) if has_diagonal else None
    entry_type, one = _QUADRUPLE if count == 4 else _PAIR, lo.type(1)
    # Two sets of sums, so that no addition waits for the one before.
    even, odd = ([variable(builder, _QUADRUPLE(None)) for _ in vectors] for _ in range(2))

    def fused(x: Any, y: Any, z: Any) -> Any:
        return call(builder, "llvm.fmuladd.v4f64", _QUADRUPLE, x, y, z)

    def shuffled(x: Any, y: Any, *lanes: int) -> Any:
        return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(INT32, 4), lanes))

    def address(source: Any, index: Any, kind: Any) -> Any:
        return builder.gep(builder.bitcast(source, kind.as_pointer()), [index])

    def read(indices: Any, entry: Any) -> Any:
        return builder.zext(builder.load(builder.gep(indices, [entry])), lo.type)

    def add(row: Any, index: Any, totals: list[Any]) -> None:
        pairs = [builder.load(address(x, index, entry_type), align=_ALIGNMENT) for x in vectors]
        factors = [shuffled(row, row, k, k, k + 2, k + 2) for k in (0, 1)] if count == 2 else [row]
        for factor, total in zip(factors, totals, strict=True):
            values = shuffled(pairs[0], pairs[-1], 0, 1, 2, 3)
            builder.store(fused(factor, values, builder.load(total)), total)

    def add_entry(entry: Any, totals: list[Any], ahead: Any) -> None:
        for x in vectors if ahead is not None else ():
            wanted = address(x, read(column, builder.add(entry, ahead)), entry_type)
            # For reading, into every level of the data cache.
            call(builder, "llvm.prefetch.p0", ir.VoidType(), wanted, INT32(0), INT32(3), INT32(1))
        row = builder.load(address(table, read(code, entry), _QUADRUPLE), align=_ALIGNMENT)
        add(row, read(column, entry), totals)

    def add_all(ahead: Any) -> None:
        is_odd = builder.and_(builder.sub(hi, lo), one)
        with builder.if_then(builder.trunc(is_odd, ir.IntType(1))):
            add_entry(lo, odd, ahead)
        with loop(builder, builder.add(lo, is_odd), hi, 2) as entry:
            add_entry(entry, even, ahead)
            add_entry(builder.add(entry, one), odd, ahead)

    if diagonal is not None:  # as `as_table` would have it
        value = builder.load(address(diagonal, i, _PAIR), align=_ALIGNMENT)
        lanes = (0, 3, 1, 0) if count == 1 else (0, 1, 0, 1)
        add(shuffled(value, builder.fneg(value), *lanes), i, even)
    with builder.if_else(context.cast(builder, *typed[4], types.boolean)) as (prefetching, plain):
        with prefetching:
            ahead, room = builder.sub(later, lo), builder.sub(arrays[0].nitems, hi)
            add_all(builder.select(builder.icmp_signed("<", ahead, room), ahead, room))
        with plain:
            add_all(None)
    sums = [builder.fadd(builder.load(x), builder.load(y)) for x, y in zip(even, odd, strict=True)]
    if count == 1:
        total = builder.fadd(shuffled(*sums * 2, 0, 2, 0, 2), shuffled(*sums * 2, 1, 3, 1, 3))
    elif count == 4:
        (total,) = sums
    else:  # those with the real parts of the values, plus i times those with the imaginary parts
        signs = ir.Constant(_QUADRUPLE, [-1.0, 1.0] * 2)
        total = fused(shuffled(sums[1], sums[1], 1, 0, 3, 2), signs, sums[0])
    numbers = [_COMPLEX(None)] * min(count, 2)
    for k in range(2 * len(numbers)):
        part = builder.extract_element(total, INT32(k))
        numbers[k // 2] = builder.insert_value(numbers[k // 2], part, k % 2)
    return numbers[0] if count == 1 else context.make_tuple(builder, signature.return_type, numbers)


def _typed(result: Any, count: int, *arguments: Any) -> Any:
    arrays = [x for x in arguments[5:] if x != types.none]
    if all(x.is_c_contig for x in arrays) and all(x.dtype == types.complex128 for x in arrays[3:]):
        return result(*arguments), partial(_generate, count, len(arrays) > 3 + count)
    return None


def _row_sum(context, lo, hi, later, i, prefetch, column, code, table, diagonal, x):  # type: ignore[no-untyped-def]
    """Σ table[code[e]] · x[column[e]] over e = lo … hi−1, plus diagonal[i] · x[i] unless that is None.

    The arrays are contiguous. `prefetch` calls the x of as many entries from `later` on into the cache.
    """
    return _typed(types.complex128, 1, lo, hi, later, i, prefetch, column, code, table, diagonal, x)


def _row_sums(context, lo, hi, later, i, prefetch, column, code, table, diagonal, v, w):  # type: ignore[no-untyped-def]
    """The same for two vectors, each with its own values, at little more than the cost of one."""
    pair = types.UniTuple(types.complex128, 2)
    return _typed(pair, 2, lo, hi, later, i, prefetch, column, code, table, diagonal, v, w)


def _lane_sums(context, lo, hi, later, i, prefetch, column, code, table, diagonal, x):  # type: ignore[no-untyped-def]
    """The same with no diagonal, for rows of x that are four real numbers, each with its own values."""
    pair = types.UniTuple(types.complex128, 2)
    return _typed(pair, 4, lo, hi, later, i, prefetch, column, code, table, diagonal, x)


row_sum: Any = intrinsic(_row_sum)
row_sums: Any = intrinsic(_row_sums)
lane_sums: Any = intrinsic(_lane_sums)
