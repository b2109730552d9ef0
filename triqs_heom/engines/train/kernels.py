"""The compiled loops over the blocks of a core. A block is an array [behind, state, ahead].

All of them take the tables of `blocks.py`:

sectors:  where each sector of the bond behind starts
rows:     [sector behind, piece]: the number of the charge ahead, and the block's first row in its matrix
columns:  [charge ahead]: where its matrix starts in the core, and the start and the size of its sector
"""

import numpy as np

from ...numerics.arrays import Array
from ...runtime.compiled import compiled
from .products import BYTES, COMPLEX, At, multiply

ABSENT = -1  # for an identity among the factors, and for a block that does not exist
Tables = tuple[Array, Array]  # the rows and the columns of a core


@compiled
def stack_rows(sectors: Array, pieces: Array, rows: Array, heights: Array) -> None:
    """Fill in the first rows, and the number of rows for each charge ahead."""
    for a in range(len(rows)):
        for p in range(len(pieces)):
            rows[a, p, 1] = heights[rows[a, p, 0]]
            heights[rows[a, p, 0]] += (sectors[a + 1] - sectors[a]) * pieces[p]


@compiled
def _address(channels: Array, sums: Array, number: int, row: int, column: int) -> At:
    """The address of an entry of the matrix with this number. The sums are numbered after the channels."""
    count, height, width = channels.shape
    first = np.intp(channels.ctypes.data if number < count else sums.ctypes.data)
    return first + BYTES * (((number if number < count else number - count) * height + row) * width + column)


@compiled
def apply_terms(
    terms: Array,
    factors: Array,
    targets: Array,
    sectors: Array,
    rows: Array,
    behind: Array,
    behind_sums: Array,
    site: Array,
    ahead: Array,
    ahead_sums: Array,
    scratch: Array,
    x_columns: Array,
    y_columns: Array,
    x: Array,
    y: Array,
) -> None:
    """y += Σ factor · (behind ⊗ site ⊗ ahead) x, where `behind` is [to, from] and `ahead` is [from, to].

    terms:    rows of (matrix behind, row of `targets`, piece from, its size, piece to, its size,
              start in `site` of a matrix and then its transpose, matrix ahead)
    targets:  [shift, sector behind]: the sector that it goes to
    """
    one, first = COMPLEX(1), np.intp(scratch.ctypes.data)
    second = first + BYTES * (len(scratch) // 2)
    for a in range(len(rows)):
        depth = sectors[a + 1] - sectors[a]
        for t in range(len(terms)):
            b, of, to = targets[terms[t, 1], a], terms[t, 2], terms[t, 4]
            if b == ABSENT:
                continue
            q, r = rows[a, of, 0], rows[b, to, 0]
            if x_columns[q, 0] == ABSENT or y_columns[r, 0] == ABSENT:
                continue
            back, n_of, n_to, local, front = terms[t, 0], terms[t, 3], terms[t, 5], terms[t, 6], terms[t, 7]
            inner, width, factor = x_columns[q, 2], y_columns[r, 2], factors[t]
            source = np.intp(x.ctypes.data) + BYTES * (x_columns[q, 0] + rows[a, of, 1] * inner)
            result = np.intp(y.ctypes.data) + BYTES * (y_columns[r, 0] + rows[b, to, 1] * width)
            if front != ABSENT:
                adds = back == ABSENT and local == ABSENT
                out, scale = (result, factor) if adds else (first, one)
                matrix = _address(ahead, ahead_sums, front, x_columns[q, 1], y_columns[r, 1])
                height, stride = depth * n_of, ahead.shape[2]
                multiply(height, width, inner, source, inner, matrix, stride, out, width, scale, adds)
                source = first
            if local != ABSENT:
                matrix, adds = np.intp(site.ctypes.data) + BYTES * local, back == ABSENT
                out, scale = (result, factor) if adds else (second, one)
                if width == 1:
                    matrix += BYTES * n_of * n_to
                    multiply(depth, n_to, n_of, source, n_of, matrix, n_to, out, n_to, scale, adds)
                else:
                    for k in range(0, BYTES * width * depth, BYTES * width):
                        old, new = source + k * n_of, out + k * n_to
                        multiply(n_to, width, n_of, matrix, n_of, old, width, new, width, scale, adds)
                source = second
            if back != ABSENT:
                span, height, adds = n_to * width, sectors[b + 1] - sectors[b], np.bool_(True)
                matrix, stride = _address(behind, behind_sums, back, sectors[b], sectors[a]), behind.shape[2]
                multiply(height, span, depth, matrix, stride, source, span, result, span, factor, adds)


@compiled
def project(heights: Array, dual_columns: Array, duals: Array, columns: Array, x: Array, out: Array) -> None:
    """out[sector, sector] = duals · x for each charge ahead. `duals` has the transposed shapes of a core."""
    for q in range(len(heights)):
        if columns[q, 0] != ABSENT and dual_columns[q, 0] != ABSENT:
            left = np.intp(duals.ctypes.data) + BYTES * dual_columns[q, 0]
            right, width, inner = np.intp(x.ctypes.data) + BYTES * columns[q, 0], columns[q, 2], heights[q]
            at = np.intp(out.ctypes.data) + BYTES * (dual_columns[q, 1] * len(out) + columns[q, 1])
            height, adds = dual_columns[q, 2], np.bool_(False)
            multiply(height, width, inner, left, inner, right, width, at, len(out), COMPLEX(1), adds)


@compiled
def turn(pieces: Array, origins: Array, x_tables: Tables, x: Array, y_tables: Tables, y: Array) -> None:
    """The blocks of x, with the bonds exchanged. `origins` has x's sector behind for each charge ahead."""
    (x_rows, x_columns), (rows, columns) = x_tables, y_tables
    for a in range(len(rows)):
        for p in range(len(pieces)):
            q, states = rows[a, p, 0], pieces[p]
            if columns[q, 0] == ABSENT or x_columns[x_rows[origins[q], p, 0], 0] == ABSENT:
                continue
            r, width = x_rows[origins[q], p, 0], columns[q, 2]
            depth = x_columns[r, 2]
            old = x_columns[r, 0] + x_rows[origins[q], p, 1] * depth
            new = columns[q, 0] + rows[a, p, 1] * width
            for i in range(depth):
                for s in range(states):
                    for j in range(width):
                        y[new + (i * states + s) * width + j] = x[old + (j * states + s) * depth + i]
