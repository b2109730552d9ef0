"""Products and triangular solves with a sparse matrix whose entries come from a short table.

A matrix is the plain tuple (start, middle, column, code, table, prefetch, diagonal), which Numba takes much
faster than a named one. Row i has the off-diagonal entries start[i] … start[i+1]−1, with the values
table[code]. Those before middle[i] are the lower triangle, in the order in which `Space.segments` lists the
rows, and the others the upper one. `prefetch` is for vectors that do not fit the cache.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...numerics.arrays import Array
from ...runtime.compiled import INT32, call, compiled, loop, unchecked, variable

Matrix = tuple[Array, Array, Array, Array, Array, bool, Array]

CACHED = 1e5  # unknowns up to which a vector stays close to the core, and needs no prefetching
_u = np.uint64  # unsigned indices spare the check for negative ones
_ENTRIES_AHEAD, _ROWS_AHEAD = 384, _u(24)  # how far ahead to prefetch, to hide the memory's latency
_SHORT = 8  # entries; such a row belongs to the last tier, and reads only the few operators before it
_PAIR, _QUADRUPLE = (ir.VectorType(ir.DoubleType(), n) for n in (2, 4))
_COMPLEX = ir.LiteralStructType([ir.DoubleType()] * 2)


def aligned(rows: Array) -> Array:
    """A copy of rows of four real numbers, in which none straddles two cache lines."""
    room = np.empty(rows.size + 3)
    copy = room[-room.ctypes.data // room.itemsize % 4 :][: rows.size].reshape(rows.shape)
    copy[:] = rows
    return copy


def _row_sums(_: Any, lo: Any, hi: Any, later: Any, column: Any, code: Any, table: Any, vectors: Any) -> Any:
    """Σ table[code[e], k] · vectors[k][column[e]] over e = lo … hi−1, for each k. All arrays are contiguous.

    The table holds real 2×2 matrices, which act on the real and the imaginary part. One vector of pairs of
    numbers may stand for two vectors; then the table holds the diagonals of their two matrices.
    Unless `later` is 0, what as many entries from that one on will read is called into the cache.
    """
    sums = types.UniTuple(types.complex128, len(vectors) * vectors[0].ndim)
    return sums(*[types.intp] * 3, column, code, table, vectors), _vector_instructions


row_sums: Any = intrinsic(_row_sums)


def _vector_instructions(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """The code of `row_sums`, which Numba does not find by itself."""
    (lo, hi, later), count, one = given[:3], len(signature.args[6]), given[0].type(1)
    has_pairs = signature.args[6][0].ndim == 2
    element, lanes = (_QUADRUPLE, (0, 1, 2, 3)) if has_pairs else (_PAIR, (0, 1, 0, 1))
    values = *given[3:6], *(builder.extract_value(given[6], k) for k in range(count))
    kinds = zip((*signature.args[3:6], *signature.args[6]), values, strict=True)
    column, code, table, *vectors = (context.make_array(kind)(context, builder, x) for kind, x in kinds)
    # Two sets of sums, so that no addition waits for the one before.
    even, odd = ([variable(builder, _QUADRUPLE(None)) for _ in vectors] for _ in range(2))
    load = partial(builder.load, align=np.dtype(float).alignment)  # NumPy promises no more

    def shuffled(x: Any, *lanes: int) -> Any:
        return builder.shuffle_vector(x, x, ir.VectorType(INT32, len(lanes))(lanes))

    def address(array: Any, kind: Any, indices: Any, entry: Any, *within: Any) -> Any:
        index = builder.zext(builder.load(builder.gep(indices.data, [entry])), lo.type)
        return builder.gep(builder.bitcast(array.data, kind.as_pointer()), [index, *within])

    def add(entry: Any, totals: list[Any], ahead: Any) -> None:
        for k, (x, total) in enumerate(zip(vectors, totals, strict=True)):
            if ahead is not None:  # for reading, into every level of the data cache
                wanted = address(x, element, column, builder.add(entry, ahead))
                call(builder, "llvm.prefetch.p0", ir.VoidType(), wanted, INT32(0), INT32(3), INT32(1))
            matrix = load(address(table, ir.ArrayType(_QUADRUPLE, count), code, entry, INT32(k)))
            terms = matrix, shuffled(load(address(x, element, column, entry)), *lanes), builder.load(total)
            builder.store(call(builder, "llvm.fmuladd.v4f64", _QUADRUPLE, *terms), total)

    def add_all(ahead: Any) -> None:
        is_odd = builder.and_(builder.sub(hi, lo), one)
        with builder.if_then(builder.trunc(is_odd, ir.IntType(1))):
            add(lo, odd, ahead)
        with loop(builder, builder.add(lo, is_odd), hi, 2) as entry:
            add(entry, even, ahead)
            add(builder.add(entry, one), odd, ahead)

    with builder.if_else(builder.icmp_signed(">=", later, one)) as (prefetching, plain):
        with prefetching:
            ahead, room = builder.sub(later, lo), builder.sub(column.nitems, hi)
            add_all(builder.select(builder.icmp_signed("<", ahead, room), ahead, room))
        with plain:
            add_all(None)
    sums = []
    for first, second in zip(even, odd, strict=True):
        total = builder.fadd(builder.load(first), builder.load(second))
        total = total if has_pairs else builder.fadd(shuffled(total, 0, 2), shuffled(total, 1, 3))
        for k in range(0, total.type.count, 2):
            real, imaginary = (builder.extract_element(total, INT32(k + part)) for part in (0, 1))
            sums.append(builder.insert_value(builder.insert_value(_COMPLEX(None), real, 0), imaginary, 1))
    return context.make_tuple(builder, signature.return_type, sums)


@compiled
def multiply(lo: int, hi: int, matrix: Matrix, vectors: tuple[Array, ...], images: tuple[Array, ...]) -> None:
    """The rows lo … hi−1 of the products with the `vectors`, each with its own values in the table."""
    start, _, column, code, table, prefetch, diagonal = matrix
    x, y = unchecked(vectors), unchecked(images)
    for i in range(_u(lo), _u(hi)):
        first, stop = start[i], start[i + _u(1)]
        later = first + _ENTRIES_AHEAD if prefetch and stop - first > _SHORT else 0
        sums = row_sums(first, stop, later, column, code, table, vectors)
        for k in range(len(vectors)):
            y[k][i] = sums[k] + diagonal[i] * x[k][i]


@compiled
def sweep_back(lo: int, hi: int, segments: Array, matrix: Matrix, inverse: Array, x: Array, t: Array) -> None:
    """The segments hi−1 … lo of t = (1 + inverse · U)⁻¹ x."""
    start, middle, column, code, table, prefetch, _ = matrix
    for segment in range(hi - 1, lo - 1, -1):
        first, stop = _u(segments[segment, 0]), _u(segments[segment, 1])
        for k in range(stop - first):
            i = stop - _u(1) - k
            later = middle[i - _ROWS_AHEAD] if prefetch and i >= _ROWS_AHEAD else 0
            (upper,) = row_sums(middle[i], start[i + _u(1)], later, column, code, table, (t,))
            t[i] = x[i] - inverse[i] * upper


@compiled
def sweep_forth(
    lo: int, hi: int, segments: Array, matrix: Matrix, inverse: Array, t: Array, s: Array
) -> None:
    """The segments lo … hi−1 of s → (1 + inverse · L)⁻¹ (s − 2t + inverse · D t)."""
    start, middle, column, code, table, prefetch, diagonal = matrix
    for segment in range(lo, hi):
        for i in range(_u(segments[segment, 0]), _u(segments[segment, 1])):
            later = start[i + _ROWS_AHEAD] if prefetch and i + _ROWS_AHEAD < _u(len(start)) else 0
            (lower,) = row_sums(start[i], middle[i], later, column, code, table, (s,))
            s[i] += inverse[i] * (diagonal[i] * t[i] - lower) - (t[i] + t[i])
