"""The vector space of the auxiliary operators, with only the entries that the charges allow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.eigenstates import DENSE
from ...numerics.arrays import Array
from ...runtime.processes import ALONE, Processes
from ...runtime.threads import in_rounds, rounds
from . import labels
from .labels import Hierarchy
from .symmetry import Symmetry, symmetry_of

_PIECES = 100  # for each further process, so that their shares agree to about a per cent


class VectorLayout(NamedTuple):
    """Where the operators lie in a vector: in runs, one for each sector of the Liouville space."""

    first: Array  # the first operator of each run, and the number of operators
    start: Array  # the offset of each run, and the length of a vector
    sector: Array
    dimension: Array


class Space:
    """The auxiliary operators of a hierarchy whose top operator has the charge `root`.

    A vector holds them sector by sector, and within a sector in descending order of cost. With a
    `symmetry`, it holds one operator of each orbit. Each of the `processes` holds the labels of one range
    of ranks: `size` entries, from `base` on. `unknowns` counts all entries before either saving.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        root: Array | None = None,
        processes: Processes = ALONE,
        symmetry: Symmetry | None = None,
    ) -> None:
        self.hierarchy, self.liouville, self.processes = hierarchy, hierarchy.liouville, processes
        self.symmetry = symmetry or symmetry_of(hierarchy)
        h, space = hierarchy, self.liouville
        self.root = np.zeros(len(space.reach), np.int64) if root is None else root.astype(np.int64)
        width, n_labels = h.budget + 1, int(h.counts[0, -1])
        groups = np.empty(n_labels, np.int32)  # these two are explained in `labels.classify`
        self.images = np.zeros(n_labels if self.symmetry.order > 1 else 0, np.uint8)
        lookup = space.charges.moduli, space.reach, space.radix, space.sector_of_key
        tables = h.costs, h.counts, (h.index_charges, self.root, *lookup), self.symmetry
        work = h.tier * (1 + self.symmetry.order) * n_labels
        in_rounds(labels.classify, n_labels, work, *tables, groups, self.images)

        # The labels are counted in pieces, of which each process gets a range with equally many entries.
        # Labels in one range begin with the same few indices, so most couplings stay within it.
        dimensions = space.dimensions.repeat(width)
        pieces, stored, self.unknowns = [], [], 0
        for lo, hi in rounds(n_labels, work, least=_PIECES * (processes.size - 1)):
            piece = groups[lo:hi]
            pieces.append((lo, hi))
            stored.append(int(dimensions[piece[piece >= 0]].sum()))
            self.unknowns += stored[-1] + int(dimensions[groups[-2 - piece[piece < -1]]].sum())
        owners = (np.cumsum(stored) - stored) * processes.size // (sum(stored) + 1)
        self.whole_size, group_starts = 0, []
        for process in range(processes.size):
            own, number = list(compress(pieces, owners == process)), np.zeros_like(dimensions)
            for lo, hi in own:
                number += np.bincount(groups[lo:hi][groups[lo:hi] >= 0], minlength=len(number))
            first, start = np.append(0, np.cumsum(number)), np.append(0, np.cumsum(number * dimensions))
            cursors = np.column_stack([first[:-1], self.whole_size + start[:-1], dimensions])
            ranks = np.empty(first[-1], np.int32)
            for lo, hi in own:
                labels.sort_into_groups(lo, hi, groups, cursors, ranks)
            if process == processes.rank:
                self.base, self.ranks = self.whole_size, ranks
                self._arrange(first, start, width)
            group_starts.append(self.whole_size + start[:-1])
            self.whole_size += int(start[-1])
        self._group_starts = np.concatenate(group_starts)
        for lo, hi in rounds(n_labels if len(self.images) else 0, work):
            piece = groups[lo:hi]
            piece[piece < -1] = groups[-2 - piece[piece < -1]]
        self.offsets = groups  # of each label, or of its representative, in a whole vector; or −1

    def _arrange(self, first: Array, start: Array, width: int) -> None:
        """Set the layout from the first operator and entry of each group of one sector and one cost."""
        number = np.diff(first)
        used = np.flatnonzero(number.reshape(-1, width).any(1))
        edges = np.append(used * width, -1)
        self.layout = VectorLayout(first[edges], start[edges], used, self.liouville.dimensions[used])
        self.n_operators, self.size = int(first[-1]), int(start[-1])
        filled = np.flatnonzero(number)
        filled = filled[np.argsort(filled % width, kind="stable")]
        # The ranges of rows with one sector and one cost, the costliest first, and those costs.
        self.segments = np.column_stack([start[filled], start[filled + 1]]), width - 1 - filled % width

    @contextmanager
    def without_tables(self) -> Iterator[None]:
        """Within it, free the tables over all labels, if each of several processes holds them."""
        if self.processes.size == 1:
            yield
            return
        del self.offsets, self.images
        try:
            yield
        finally:
            again = Space(self.hierarchy, self.root, self.processes, self.symmetry)
            self.offsets, self.images = again.offsets, again.images

    def with_root(self, root: Array) -> "Space":
        """The space of a response, which has none of the state's symmetries."""
        return Space(self.hierarchy, root, self.processes)

    def cost_at(self, entries: Array) -> Array:
        """The costs of the labels to which these entries of a whole vector belong."""
        budget = self.hierarchy.budget
        return budget - (np.searchsorted(self._group_starts, entries, "right") - 1) % (budget + 1)

    def label_sums(self, values: Array) -> Array:
        """For each operator, the sum of `values` over the indices in its label."""
        h, sums = self.hierarchy, np.empty(self.n_operators, complex)
        arguments = self.ranks, h.costs, h.counts, np.ascontiguousarray(values, complex), sums
        work = len(h.costs) * self.whole_size / self.processes.size
        in_rounds(labels.sum_over_labels, self.n_operators, work, *arguments)
        return sums

    def spread(self, values: Array) -> Array:
        """The vector that repeats one value for each operator over its entries."""
        return values.repeat(self.layout.dimension.repeat(np.diff(self.layout.first)))

    def runs(self, vector: Array) -> Iterator[tuple[int, Array]]:
        """Each sector with a view of its operators in the vector, one to a row."""
        _, start, sectors, dimensions = self.layout
        for run, sector in enumerate(sectors):
            yield sector, vector[start[run] : start[run + 1]].reshape(-1, dimensions[run])

    def _sector(self, label: Sequence[int]) -> int:
        return self.liouville.sector(self.root + self.hierarchy.index_charges[list(label)].sum(0))

    def locate(self, *label: int) -> tuple[slice, slice]:
        """Where this process holds the operator with this label, if it does, and which elements that has."""
        sector, rank = self._sector(label), self.hierarchy.rank(*label)
        offset = int(self.offsets[rank]) - self.base
        if not 0 <= offset < self.size or self.images[rank : rank + 1].any():
            return slice(0, 0), slice(0, 0)
        return slice(offset, offset + self.liouville.dimensions[sector]), self.liouville.elements(sector)

    def entries(self, vector: Array, ranks: Array, sectors: Array) -> Array:
        """The operators of these ranks, which lie in these sectors, end to end; wherever they are held."""
        sizes = self.liouville.dimensions[sectors]
        shifts = self.liouville.start[sectors] - (sizes.cumsum() - sizes)
        elements = np.arange(sizes.sum()) + shifts.repeat(sizes)
        images = self.images[ranks].repeat(sizes) if len(self.images) else np.uint8(0)
        places, values = self.symmetry.places[images >> 1, elements], np.empty(len(elements), complex)
        columns = self.offsets[ranks].repeat(sizes) + (places >> 1)
        self.processes.transfer(self.size, columns)(vector, values)
        np.negative(values, out=values, where=(places ^ images) & 1 > 0)
        return np.conjugate(values, out=values, where=self.symmetry.conjugates[images >> 1])

    def operator(self, vector: Array, *label: int) -> Array:
        """The auxiliary operator with this label, as a matrix on the Fock space."""
        space, sector = self.liouville, self._sector(label)
        matrix = np.zeros((space.fock.size,) * 2, complex)
        if sector >= 0:
            elements, rank = space.elements(sector), self.hierarchy.rank(*label)
            values = self.entries(vector, np.array([rank]), np.array([sector]))
            matrix[space.ket[elements], space.bra[elements]] = values
        return matrix

    def embed(self, matrix: Array, *label: int) -> Array:
        """The vector that holds the allowed entries of `matrix` under this label, and zero elsewhere."""
        entries, elements = self.locate(*label)
        vector = np.zeros(self.size, complex)
        vector[entries] = matrix[self.liouville.ket[elements], self.liouville.bra[elements]]
        return vector

    def transform(self, superoperator: sparse.csr_array, vector: Array, target: "Space") -> Array:
        """Apply a superoperator to every auxiliary operator, and keep the part that lies in `target`."""
        space, result = self.liouville, np.zeros(target.size, complex)
        origins = space.sectors(space.charge_of_sector[target.layout.sector] + self.root - target.root)
        sectors = origins.astype(np.int32).repeat(np.diff(target.layout.first))
        values = self.entries(vector, target.ranks[sectors >= 0], sectors[sectors >= 0])
        table = superoperator.toarray() if superoperator.shape[0] <= DENSE else superoperator
        for origin, (sector, rows) in zip(origins, target.runs(result), strict=True):
            if origin >= 0:
                block = table[space.elements(sector), space.elements(origin)]
                operators, values = np.split(values, [len(rows) * block.shape[1]])
                rows[:] = operators.reshape(len(rows), -1) @ block.T
        return result

    def pair_averages(self, state: Array) -> list[Array]:
        """For each bath, the `pairs` of a hierarchy in which this state has Tr ρ_jk = 0."""
        h, space, sector = self.hierarchy, self.liouville, self._sector(())
        diagonal = (space.ket == space.bra)[space.elements(sector)]
        averages = []
        for b in range(len(h.baths)):
            minus, plus = h.indices(b, -1), h.indices(b, 1)
            first, second = np.minimum.outer(minus, plus).ravel(), np.maximum.outer(minus, plus).ravel()
            ranks = labels.rank_of(np.column_stack([first, second]), h.costs, h.counts)
            operators = self.entries(state, ranks, np.full(len(ranks), sector))
            traces = operators.reshape(len(minus), len(plus), -1)[:, :, diagonal].sum(2)
            traces *= np.sign(plus - minus[:, None])
            traces -= h.pairs[np.ix_(minus, plus)]
            averages.append((traces + traces.conj().T) / 2)
        return averages
