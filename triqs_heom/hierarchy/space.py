"""The vector space of the auxiliary operators, with only the entries that the charges allow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from . import labels
from .indices import Hierarchy
from .threads import in_parallel


class Layout(NamedTuple):
    """Where the operators lie in a vector: in runs, one for each sector of the Liouville space."""

    first: Array  # the first operator of each run, and the number of operators
    start: Array  # the offset of each run, and the length of a vector
    sector: Array
    dimension: Array


class Space:
    """The auxiliary operators of a hierarchy whose top operator has the charge `root`.

    A vector holds them sector by sector, and within a sector in descending order of cost.
    """

    def __init__(self, hierarchy: Hierarchy, root: Array | None = None) -> None:
        self.hierarchy, self.liouville = hierarchy, hierarchy.liouville
        space = self.liouville
        self.root = np.zeros(len(space.reach), np.int64) if root is None else root.astype(np.int64)
        lookup = space.charges.moduli, space.reach, space.radix, space.sector_of_key
        groups = labels.groups_by_rank(
            hierarchy.costs, hierarchy.counts, hierarchy.index_charges, self.root, lookup
        )
        width = hierarchy.budget + 1
        dimensions = space.dimensions.repeat(width)
        number = np.bincount(groups[groups >= 0], minlength=len(dimensions))
        first, start = np.append(0, np.cumsum(number)), np.append(0, np.cumsum(number * dimensions))
        used = np.flatnonzero(number.reshape(-1, width).any(1))
        edges = np.append(used * width, -1)
        self.layout = Layout(first[edges], start[edges], used, space.dimensions[used])
        self.n_operators, self.size = int(first[-1]), int(start[-1])
        self.ranks, self.offsets = labels.sort_into_groups(groups, first, start, dimensions), groups
        filled = np.flatnonzero(number)
        filled = filled[np.argsort(filled % width, kind="stable")]
        # The ranges of rows with one sector and one cost, the dearest first, and those costs.
        self.segments = np.column_stack([start[filled], start[filled + 1]]), hierarchy.budget - filled % width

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

    def locate(self, *label: int) -> tuple[slice, slice]:
        """Where the operator with this label lies in a vector, and which elements it holds."""
        sector = self.liouville.sector(self.root + self.hierarchy.index_charges[list(label)].sum(0))
        if sector < 0:
            return slice(0, 0), slice(0, 0)
        offset = int(self.offsets[self.hierarchy.rank(*label)])
        return slice(offset, offset + self.liouville.dimensions[sector]), self.liouville.elements(sector)

    def operator(self, vector: Array, *label: int) -> Array:
        """The auxiliary operator with this label, as a matrix on the Fock space."""
        entries, elements = self.locate(*label)
        matrix = np.zeros((self.liouville.fock.size,) * 2, complex)
        matrix[self.liouville.ket[elements], self.liouville.bra[elements]] = vector[entries]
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
        rows = dict(target.runs(result))
        for sector, operators in self.runs(vector):
            image = space.sector(space.charge_of_sector[sector] + target.root - self.root)
            if image >= 0:
                rows[image][:] = operators @ superoperator[space.elements(image), space.elements(sector)].T
        return result

    def pair_averages(self, state: Array) -> list[Array]:
        """For each bath, the `pairs` of a hierarchy in which this state has Tr ρ_jk = 0."""
        h, space = self.hierarchy, self.liouville
        _, elements = self.locate()
        diagonal = np.flatnonzero(space.ket[elements] == space.bra[elements])
        averages = []
        for b in range(len(h.baths)):
            minus, plus = h.indices(b, -1), h.indices(b, 1)
            offsets = self.offsets[[[h.rank(*sorted((j, k))) for k in plus] for j in minus]]
            traces = state[offsets[:, :, None] + diagonal].sum(2) * np.sign(plus - minus[:, None])
            averages.append(traces if h.pairs is None else traces - h.pairs[np.ix_(minus, plus)])
        return averages
