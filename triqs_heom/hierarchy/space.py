"""The vector space of the auxiliary operators, with only the entries that the charges allow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..numerics.processes import ALONE, Processes
from ..numerics.threads import in_parallel
from . import labels
from .indices import Hierarchy
from .symmetry import Symmetry, fold, stand_ins, symmetry_of

_WORTH_FREEING = 1e6  # labels


class Layout(NamedTuple):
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
        lookup = space.charges.moduli, space.reach, space.radix, space.sector_of_key
        groups = labels.groups_by_rank(h.costs, h.counts, h.index_charges, self.root, lookup)
        width = h.budget + 1
        dimensions = space.dimensions.repeat(width)
        self.unknowns = int(labels.count_groups(groups, len(dimensions)) @ dimensions)
        self.images = np.zeros(len(groups) if self.symmetry.order > 1 else 0, np.uint8)  # see `fold`
        if len(self.images):
            arguments = h.costs, h.counts, self.symmetry, groups, self.images
            in_parallel(fold, 0, len(groups), 30 * len(groups), *arguments)

        edges = (
            labels.even_ranges(groups, dimensions, processes.size) if processes.size > 1 else [0, len(groups)]
        )
        self.whole_size, group_starts = 0, []
        for process, (lo, hi) in enumerate(pairwise(edges)):
            number = labels.count_groups(groups[lo:hi], len(dimensions))
            first, start = np.append(0, np.cumsum(number)), np.append(0, np.cumsum(number * dimensions))
            ranks = labels.sort_into_groups(lo, hi, groups, first, self.whole_size + start, dimensions)
            if process == processes.rank:
                self.base, self.ranks = self.whole_size, ranks
                self._arrange(first, start, width)
            group_starts.append(self.whole_size + start[:-1])
            self.whole_size += int(start[-1])
        self._group_starts = np.concatenate(group_starts)
        labels.follow_stand_ins(groups)
        self.offsets = groups  # of each label in a whole vector, or −1

    def _arrange(self, first: Array, start: Array, width: int) -> None:
        """From the first operator and the first entry of each group of one sector and one cost."""
        number = np.diff(first)
        used = np.flatnonzero(number.reshape(-1, width).any(1))
        edges = np.append(used * width, -1)
        self.layout = Layout(first[edges], start[edges], used, self.liouville.dimensions[used])
        self.n_operators, self.size = int(first[-1]), int(start[-1])
        filled = np.flatnonzero(number)
        filled = filled[np.argsort(filled % width, kind="stable")]
        # The ranges of rows with one sector and one cost, the dearest first, and those costs.
        self.segments = np.column_stack([start[filled], start[filled + 1]]), width - 1 - filled % width

    @contextmanager
    def without_tables(self) -> Iterator[None]:
        """Meanwhile free the tables over all labels, if each of several processes holds large ones."""
        if self.processes.size == 1 or len(self.offsets) < _WORTH_FREEING:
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
        in_parallel(labels.sum_over_labels, 0, self.n_operators, 30 * self.n_operators, *arguments)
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
        ranks, sectors = np.asarray(ranks, np.int32), np.asarray(sectors, np.int32)
        tables = self.liouville.start, self.offsets, self.images, self.symmetry
        length = self.liouville.dimensions[sectors].sum()
        columns, changes, values = (np.empty(length, kind) for kind in (np.int32, np.uint8, complex))
        stand_ins(ranks, sectors, *tables, columns, changes)
        self.processes.transfer(self.size, columns, values).fetch(vector)
        np.negative(values, out=values, where=changes & 1 > 0)
        return np.conjugate(values, out=values, where=changes > 1)

    def operator(self, vector: Array, *label: int) -> Array:
        """The auxiliary operator with this label, as a matrix on the Fock space."""
        space, sector = self.liouville, self._sector(label)
        matrix = np.zeros((space.fock.size,) * 2, complex)
        if sector >= 0:
            elements, rank = space.elements(sector), self.hierarchy.rank(*label)
            matrix[space.ket[elements], space.bra[elements]] = self.entries(
                vector, np.array([rank]), np.array([sector])
            )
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
        for origin, (sector, rows) in zip(origins, target.runs(result), strict=True):
            if origin >= 0:
                block = superoperator[space.elements(sector), space.elements(origin)]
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
            ranks = np.array([h.rank(*sorted((j, k))) for j in minus for k in plus])
            operators = self.entries(state, ranks, np.full(len(ranks), sector))
            traces = operators.reshape(len(minus), len(plus), -1)[:, :, diagonal].sum(2)
            traces *= np.sign(plus - minus[:, None])
            if h.pairs is not None:
                traces -= h.pairs[np.ix_(minus, plus)]
            averages.append((traces + traces.conj().T) / 2)
        return averages
