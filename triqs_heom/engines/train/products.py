"""The product of two small complex matrices, in the processor's vector registers.

A core is made of hundreds of blocks with a few dozen rows or less. BLAS spends most of its time on such
blocks in copying and checking them, so the innermost tile is spelled out here for LLVM.
"""

import os
from itertools import product
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from ...numerics.arrays import Array
from ...runtime.compiled import compiled
from ...runtime.intrinsics import INT32, call, loop, variable

COMPLEX = np.complex64  # its round-off is far below what any train truncates
BYTES = np.dtype(COMPLEX).itemsize
SINGLE_EPSILON = float(np.finfo(COMPLEX).eps)
At = Any  # an address

_FLOAT, _BOTH = ir.FloatType(), ir.DoubleType()

# AVX-512 has registers for masks. Without those, a masked store can take as long as a small tile.
try:
    _HAS_MASKS = "NUMBA_CPU_NAME" not in os.environ and binding.get_host_cpu_features().get("avx512f", False)
except RuntimeError:  # LLVM cannot tell on every platform
    _HAS_MASKS = False
_LANES = 16 if _HAS_MASKS else 4  # the complex numbers in two AVX-512 registers, or in one of AVX2


def _tile(rows: int, share: float, is_full: bool = False) -> Any:
    """`multiply` on at most `rows` rows and this `share` of the lanes. A full tile needs no mask."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        m, n, k, a, lda, b, ldb, c, ldc, factor, adds = arguments
        count = int(2 * _LANES * share)
        vector, index = ir.VectorType(_FLOAT, count), m.type

        def numbers(values: Any, kind: Any = INT32) -> Any:
            return ir.Constant(ir.VectorType(kind, count), list(values))

        def spread(x: Any) -> Any:
            first = builder.insert_element(ir.VectorType(x.type, count)(None), x, INT32(0))
            return builder.shuffle_vector(first, first, numbers([0] * count))

        def pointer(start: Any, offset: Any) -> Any:
            address = builder.add(start, builder.mul(offset, index(BYTES)))
            return builder.inttoptr(address, _FLOAT.as_pointer())

        def fused(x: Any, y: Any, z: Any) -> Any:
            return call(builder, f"llvm.fmuladd.v{count}f32", vector, x, y, z)

        def load(at: Any, mask: Any) -> Any:
            at = builder.bitcast(at, vector.as_pointer())
            return call(builder, f"llvm.masked.load.v{count}f32.p0", vector, at, INT32(4), mask, vector(None))

        def combined(x: Any, y: Any) -> Any:
            """x + iy"""
            swapped = builder.shuffle_vector(y, y, numbers(j ^ 1 for j in range(count)))
            return fused(swapped, numbers([-1.0, 1.0] * (count // 2), _FLOAT), x)

        columns = INT32(count) if is_full else builder.trunc(n, INT32)
        mask = builder.icmp_signed("<", numbers(j // 2 for j in range(count)), spread(columns))
        last = builder.sub(m, index(1))  # a row that does not exist repeats the last one
        lines = [builder.select(builder.icmp_signed("<", index(i), m), index(i), last) for i in range(rows)]
        sums = {key: variable(builder, vector(None)) for key in product(range(rows), (0, 1))}
        with loop(builder, index(0), k) as inner:
            right = load(pointer(b, builder.mul(inner, ldb)), mask)
            for (i, part), total in sums.items():
                left = pointer(a, builder.add(builder.mul(lines[i], lda), inner))
                left = spread(builder.load(builder.gep(left, [INT32(part)])))
                builder.store(fused(left, right, builder.load(total)), total)

        places = [pointer(c, builder.mul(line, ldc)) for line in lines]
        olds = [load(place, builder.and_(mask, spread(adds))) for place in places]
        real, imaginary = (spread(builder.extract_value(factor, part)) for part in (0, 1))
        totals = [combined(builder.load(sums[i, 0]), builder.load(sums[i, 1])) for i in range(rows)]
        pairs = zip(totals, olds, strict=True)
        news = [combined(fused(real, x, old), builder.fmul(imaginary, x)) for x, old in pairs]
        if is_full or _HAS_MASKS:
            for place, new in zip(places, news, strict=True):
                place = builder.bitcast(place, vector.as_pointer())
                call(builder, f"llvm.masked.store.v{count}f32.p0", ir.VoidType(), new, place, INT32(4), mask)
            return
        for j in range(count // 2):  # one by one, each as eight bytes
            with builder.if_then(builder.icmp_signed("<", index(j), n)):
                for place, new in zip(places, news, strict=True):
                    entries = builder.bitcast(new, ir.VectorType(_BOTH, count // 2))
                    target = builder.gep(builder.bitcast(place, _BOTH.as_pointer()), [INT32(j)])
                    builder.store(builder.extract_element(entries, INT32(j)), target, 4)

    def typed(context, m, n, k, a, lda, b, ldb, c, ldc, factor, adds):  # type: ignore[no-untyped-def]
        return types.void(*[types.intp] * 9, types.complex64, types.boolean), generate

    return intrinsic(typed)


_full, _wide, _low, _narrow = _tile(4, 1, is_full=True), _tile(4, 1), _tile(2, 1), _tile(4, 0.5)
_double = _tile(3, 2, is_full=True)  # it takes fewer loads for each product


@compiled
def multiply(
    m: int, n: int, k: int, a: At, lda: int, b: At, ldb: int, c: At, ldc: int, factor: Any, adds: Any
) -> None:
    """C[m, n] = factor · A[m, k] B[k, n] + adds · C, for matrices stored by rows."""
    doubled = n // (2 * _LANES) * (2 * _LANES) if m > 4 and not _HAS_MASKS else 0
    for j in range(0, doubled, 2 * _LANES):
        for i in range(0, m, 3):
            left, out = a + BYTES * i * lda, c + BYTES * (i * ldc + j)
            _double(m - i, n - j, k, left, lda, b + BYTES * j, ldb, out, ldc, factor, adds)
    for j in range(doubled, n, _LANES):
        right = b + BYTES * j
        for i in range(0, m, 4):
            left, out = a + BYTES * i * lda, c + BYTES * (i * ldc + j)
            if 2 * (n - j) <= _LANES:
                _narrow(m - i, n - j, k, left, lda, right, ldb, out, ldc, factor, adds)
            elif m - i <= 2:
                _low(m - i, n - j, k, left, lda, right, ldb, out, ldc, factor, adds)
            elif n - j < _LANES:
                _wide(m - i, n - j, k, left, lda, right, ldb, out, ldc, factor, adds)
            else:
                _full(m - i, n - j, k, left, lda, right, ldb, out, ldc, factor, adds)


def times(a: Array, b: Array) -> Array:
    """The product of two whole matrices."""
    a, b = np.ascontiguousarray(a, COMPLEX), np.ascontiguousarray(b, COMPLEX)
    (m, k), n = a.shape, b.shape[1]
    c = np.empty((m, n), COMPLEX)
    multiply(m, n, k, a.ctypes.data, k, b.ctypes.data, n, c.ctypes.data, n, COMPLEX(1), False)
    return c


def length_of(x: Array) -> float:
    return float(np.vdot(x, x).real) ** 0.5
