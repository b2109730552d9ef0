"""Where the blocks of a core lie, as a sweep sees it: a bond behind, a flavour, and a bond ahead."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, product

import numpy as np

from ...numerics.arrays import Array
from .kernels import ABSENT, stack_rows, turn
from .operators import Charge
from .products import COMPLEX

# Arrays [left, state, right] by the charge of the left bond, the piece and the charge of the right bond.
# The charge of a bond is that of all flavours to its left.
Core = dict[tuple[Charge, int, Charge], Array]


class Bond:
    """A basis whose vectors are sorted by charge."""

    def __init__(self, sizes: dict[Charge, int]) -> None:
        self.sizes = {charge: sizes[charge] for charge in sorted(sizes) if sizes[charge]}
        self.charges, starts = tuple(self.sizes), [0, *accumulate(self.sizes.values())]
        self.starts, self.size = np.array(starts), starts[-1]
        self.number = {charge: k for k, charge in enumerate(self.sizes)}
        self.slices = {q: slice(starts[k], starts[k + 1]) for q, k in self.number.items()}


def bonds_of(cores: list[Core]) -> list[Bond]:
    """Bond i lies to the left of core i."""
    sizes: list[dict[Charge, int]] = [{} for _ in range(len(cores) + 1)]
    for i, core in enumerate(cores):
        for (left, _, right), block in core.items():
            sizes[i][left], sizes[i + 1][right] = block.shape[0], block.shape[2]
    return [Bond(of_bond) for of_bond in sizes]


class Routes:
    """The charge that each sector of a bond passes on through each piece of a flavour."""

    def __init__(
        self, charges: tuple[Charge, ...], pieces: list[int], onward: Callable[[Charge, int], Charge]
    ) -> None:
        self.pieces, self.number = np.array(pieces), dict[Charge, int]()
        self.table = np.zeros((len(charges), len(pieces), 2), int)
        for (a, charge), p in product(enumerate(charges), range(len(pieces))):
            self.table[a, p, 0] = self.number.setdefault(onward(charge, p), len(self.number))
        self.charges = list(self.number)


class Rows:
    """The states of the bond behind times those of the flavour, sorted by the charge that they pass on."""

    def __init__(self, behind: Bond, routes: Routes) -> None:
        self.behind, self.routes = behind, routes
        self.table, self.heights = routes.table.copy(), np.zeros(len(routes.charges), int)
        stack_rows(behind.starts, routes.pieces, self.table, self.heights)

    def blocks(self, pieces: Iterable[int] | None = None) -> Iterator[tuple[Charge, int, Charge, slice]]:
        """The charge behind, the piece, the charge ahead, and the rows in the matrix of that charge."""
        states, table = self.routes.pieces.tolist(), self.table.tolist()
        for p in range(len(states)) if pieces is None else pieces:
            for (charge, size), of_piece in zip(self.behind.sizes.items(), table, strict=True):
                ahead, start = of_piece[p]
                yield charge, p, self.routes.charges[ahead], slice(start, start + size * states[p])


class CoreLayout:
    """A core as one vector, which holds a matrix [rows, columns] for each charge ahead.

    `columns` says which part of the basis ahead goes with each charge.
    """

    def __init__(self, rows: Rows, columns: dict[Charge, slice]) -> None:
        self.rows, self.size, heights = rows, 0, rows.heights.tolist()
        self.table = np.full((len(heights), 3), ABSENT)
        self._shapes: dict[Charge, tuple[int, int, int]] = {}
        for ahead, part in columns.items():
            if (q := rows.routes.number.get(ahead)) is not None:
                width = part.stop - part.start
                self.table[q] = self.size, part.start, width
                self._shapes[ahead] = self.size, heights[q], width
                self.size += heights[q] * width

    def zeros(self) -> Array:
        return np.zeros(self.size, COMPLEX)

    def matrices(self, vector: Array) -> dict[Charge, Array]:
        """The matrix of each charge ahead, as a view of the vector."""
        return {q: vector[at : at + m * n].reshape(m, n) for q, (at, m, n) in self._shapes.items()}

    def joined(self, matrices: dict[Charge, Array]) -> Array:
        return np.concatenate([matrices[q].ravel() for q in self._shapes], dtype=COMPLEX)

    def unpacked(self, vector: Array, way: int, pieces: Iterable[int] | None = None) -> Core:
        """The blocks of the core as views of the vector: all, or those of some pieces."""
        matrices, core = self.matrices(vector), Core()
        for charge, p, ahead, lines in self.rows.blocks(pieces):
            if (matrix := matrices.get(ahead)) is not None:
                block = matrix[lines].reshape(self.rows.behind.sizes[charge], -1, matrix.shape[1])
                left, right = (charge, ahead)[::way]
                core[left, p, right] = block if way == 1 else block.T
        return core

    def packed(self, core: Core, way: int) -> Array:
        vector = self.zeros()
        for key, block in self.unpacked(vector, way).items():
            if key in core:
                block[...] = core[key]
        return vector

    def turned(self, other: "CoreLayout", x: Array) -> Array:
        """A core that lies in `other` for the opposite way, with the same two bonds."""
        rows, sectors, y = self.rows, other.rows.behind.number, self.zeros()
        origins = np.array([sectors.get(q, ABSENT) for q in rows.routes.charges])
        turn(rows.routes.pieces, origins, (other.rows.table, other.table), x, (rows.table, self.table), y)
        return y
