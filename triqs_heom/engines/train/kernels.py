"""Sums of products (behind ⊗ site ⊗ ahead) applied to a core that is stored block by block.

A core has hundreds of blocks when charges move, and most are small, so BLAS is called from compiled code.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from ...arrays import Array
from ...compiled import compiled

COMPLEX = np.complex64  # its round-off is far below what any train truncates
_BYTES = 8
At = Any  # an address
ABSENT = -1  # for an identity among the factors, and for a block that does not exist

binding.add_symbol("triqs_heom_cgemm", get_cython_function_address("scipy.linalg.cython_blas", "cgemm"))
_cgemm: Any = types.ExternalFunction("triqs_heom_cgemm", types.void(*[types.intp] * 13))


@compiled
def _product(
    m: int, n: int, k: int, a: At, lda: int, b: At, ldb: int, c: At, alpha: At, beta: At, numbers: Array
) -> None:
    """C = alpha·AB + beta·C for matrices stored by rows, all given by their addresses."""
    numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5] = ord("N"), n, m, k, ldb, lda
    at = np.intp(numbers.ctypes.data)
    _cgemm(at, at, at + 4, at + 8, at + 12, alpha, b, at + 16, a, at + 20, beta, c, at + 4)


@compiled
def apply_terms(
    terms: Array,
    factors: Array,
    targets: Array,
    sectors: Array,
    behind: Array,
    site: Array,
    ahead: Array,
    x_blocks: Array,
    x: Array,
    y_blocks: Array,
    y: Array,
    scratch: Array,
) -> None:
    """y += Σ factor · (behind ⊗ site ⊗ ahead) x. A block is an array [behind, state, ahead].

    terms:    rows of (matrix in `behind`, row of `targets`, piece from, its size, piece to, its size,
              start in `site`, matrix in `ahead`)
    targets:  [shift, sector behind]: the sector that it goes to
    sectors:  where each sector behind starts in the matrices `behind`, which are [to, from]
    x_blocks: [sector behind, piece]: the start in x, and the start and size of the sector in the matrices
              `ahead`, which are [from, to]
    """
    numbers, constants = np.empty(6, np.int32), np.array([0, 1], COMPLEX)
    zero = np.intp(constants.ctypes.data)
    one = zero + _BYTES
    first = np.intp(scratch.ctypes.data)
    second = first + _BYTES * (len(scratch) // 2)
    for t in range(len(terms)):
        back, shift, of, n_of, to, n_to, local, front = terms[t]
        factor = np.intp(factors.ctypes.data) + _BYTES * t
        for a in range(len(sectors) - 1):
            b = targets[shift, a]
            if b == ABSENT or x_blocks[a, of, 0] == ABSENT or y_blocks[b, to, 0] == ABSENT:
                continue
            source = np.intp(x.ctypes.data) + _BYTES * x_blocks[a, of, 0]
            result = np.intp(y.ctypes.data) + _BYTES * y_blocks[b, to, 0]
            rows, columns = sectors[a + 1] - sectors[a], y_blocks[b, to, 2]
            if front != ABSENT:
                is_last, width = back == ABSENT and local == ABSENT, ahead.shape[2]
                at = (front * ahead.shape[1] + x_blocks[a, of, 1]) * width + y_blocks[b, to, 1]
                matrix, inner = np.intp(ahead.ctypes.data) + _BYTES * at, x_blocks[a, of, 2]
                out, alpha, beta = (result, factor, one) if is_last else (first, one, zero)
                _product(rows * n_of, columns, inner, source, inner, matrix, width, out, alpha, beta, numbers)
                source = first
            if local != ABSENT:
                matrix, step = np.intp(site.ctypes.data) + _BYTES * local, _BYTES * columns
                out, alpha, beta = (result, factor, one) if back == ABSENT else (second, one, zero)
                for row in range(rows):
                    old, new = source + step * row * n_of, out + step * row * n_to
                    _product(n_to, columns, n_of, matrix, n_of, old, columns, new, alpha, beta, numbers)
                source = second
            if back != ABSENT:
                width, length, height = behind.shape[2], n_to * columns, sectors[b + 1] - sectors[b]
                at = (back * behind.shape[1] + sectors[b]) * width + sectors[a]
                matrix = np.intp(behind.ctypes.data) + _BYTES * at
                _product(height, length, rows, matrix, width, source, length, result, factor, one, numbers)
    numbers[0] = constants[0].real  # both must outlive their addresses
