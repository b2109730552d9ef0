"""Where the blocks of a core lie, as a sweep sees it: a bond behind, a flavour, and a bond ahead."""

from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np

from ...arrays import Array
from .kernels import ABSENT, COMPLEX
from .operators import Charge

# Arrays [left, state, right] by the charge of the left bond, the piece and the charge of the right bond.
# The charge of a bond is that of all flavours to its left.
Core = dict[tuple[Charge, int, Charge], Array]


class Bond:
    """A basis whose vectors are sorted by charge."""

    def __init__(self, sizes: dict[Charge, int]) -> None:
        self.sizes = {charge: size for charge, size in sizes.items() if size}
        self.starts = np.array([0, *accumulate(self.sizes.values())])
        self.size = int(self.starts[-1])
        self.number = {charge: k for k, charge in enumerate(self.sizes)}
        self.slices = {q: slice(self.starts[k], self.starts[k + 1]) for q, k in self.number.items()}


def bonds_of(cores: list[Core]) -> list[Bond]:
    """Bond i lies to the left of core i."""
    sizes: list[dict[Charge, int]] = [{} for _ in range(len(cores) + 1)]
    for i, core in enumerate(cores):
        for (left, _, right), block in core.items():
            sizes[i][left], sizes[i + 1][right] = block.shape[0], block.shape[2]
    return [Bond(of_bond) for of_bond in sizes]


class Rows:
    """The states of the bond behind times those of the flavour, sorted by the charge that they pass on."""

    def __init__(self, behind: Bond, pieces: list[int], onward: Callable[[Charge, int], Charge]) -> None:
        self.behind, self.pieces = behind, pieces
        self.count: dict[Charge, int] = {}
        self.blocks: dict[Charge, list[tuple[Charge, int, slice]]] = {}
        for charge, size in behind.sizes.items():
            for piece, states in enumerate(pieces):
                start = self.count.get(ahead := onward(charge, piece), 0)
                self.count[ahead] = start + size * states
                self.blocks.setdefault(ahead, []).append((charge, piece, slice(start, start + size * states)))


class Layout:
    """A core as one vector, which holds a matrix [rows, columns] for each charge ahead.

    `columns` says which part of the basis ahead goes with each charge.
    """

    def __init__(self, rows: Rows, columns: dict[Charge, slice]) -> None:
        self.rows, self.size = rows, 0
        self.table = np.full((len(rows.behind.sizes), len(rows.pieces), 3), ABSENT)
        self._shapes: dict[Charge, tuple[int, int, int]] = {}
        for ahead, part in columns.items():
            width = part.stop - part.start
            for charge, piece, lines in rows.blocks.get(ahead, ()):
                self.table[rows.behind.number[charge], piece] = (
                    self.size + lines.start * width,
                    part.start,
                    width,
                )
            if ahead in rows.count:
                self._shapes[ahead] = self.size, rows.count[ahead], width
                self.size += rows.count[ahead] * width

    def zeros(self) -> Array:
        return np.zeros(self.size, COMPLEX)

    def matrices(self, vector: Array) -> dict[Charge, Array]:
        """Views of the vector."""
        return {q: vector[at : at + m * n].reshape(m, n) for q, (at, m, n) in self._shapes.items()}

    def joined(self, matrices: dict[Charge, Array]) -> Array:
        return np.concatenate([matrices[q].ravel() for q in self._shapes], dtype=COMPLEX)

    def _views(self, vector: Array, way: int) -> Iterator[tuple[tuple[Charge, int, Charge], Array]]:
        for ahead, matrix in self.matrices(vector).items():
            for charge, piece, lines in self.rows.blocks[ahead]:
                block = matrix[lines].reshape(-1, self.rows.pieces[piece], matrix.shape[1])
                yield ((charge, piece, ahead), block) if way == 1 else ((ahead, piece, charge), block.T)

    def packed(self, core: Core, way: int) -> Array:
        vector = self.zeros()
        for key, block in self._views(vector, way):
            if key in core:
                block[...] = core[key]
        return vector

    def unpacked(self, vector: Array, way: int) -> Core:
        return dict(self._views(vector, way))
