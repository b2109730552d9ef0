"""The vector space of the auxiliary operators, with only the entries that the charges allow."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from . import labels
from .indices import Hierarchy
from .kernel import Layout
from .links import Links, find_hops, find_steps, sum_over_labels
from .threads import in_parallel


class Space:
    """The auxiliary operators of a hierarchy whose top operator has the charge `root`.

    A vector holds the bosonic operators first and the fermionic ones after them.
    """

    def __init__(self, hierarchy: Hierarchy, root: Array | None = None) -> None:
        self.hierarchy, self.liouville = hierarchy, hierarchy.liouville
        space = self.liouville
        self.root = np.zeros(len(space.reach), np.int64) if root is None else root.astype(np.int64)
        lookup = space.charges.moduli, space.reach, space.radix, space.sector_of_key
        sectors = labels.sectors_by_rank(
            hierarchy.costs, hierarchy.counts, hierarchy.index_charges, self.root, lookup
        )
        number = np.bincount(sectors[sectors >= 0], minlength=len(space.dimensions))
        used = np.flatnonzero(number)
        fermionic = space.parity[space.start[used]] < 0
        used = used[np.argsort(fermionic, kind="stable")]
        self.bosonic_runs = int(np.count_nonzero(~fermionic))
        first = np.cumsum([0, *number[used]])
        start = np.cumsum([0, *(number * space.dimensions)[used]])
        self.layout = Layout(first, start, used, space.dimensions[used])
        self.n_operators, self.size = int(first[-1]), int(start[-1])
        self._run = np.full(len(number), -1)
        self._run[used] = np.arange(len(used))
        self.ranks, self.offsets = labels.group_by_sector(
            sectors, first[self._run], start[self._run], space.dimensions
        )

    @cached_property
    def step_links(self) -> Links:
        """The links between neighbouring tiers, which serve the generator and its transpose alike."""
        return self._links(find_steps, 4 * len(self.hierarchy.costs))

    def release_links(self) -> None:
        """Free the links; they are found again if they are needed."""
        self.__dict__.pop("step_links", None)

    def hop_links(self, transposed: bool) -> Links:
        """The links that leave the impurity alone."""
        h = self.hierarchy
        if not h.partners.size and h.pairs is None:
            return Links.sized(np.zeros(self.n_operators + 1, np.int64), 0)
        n_codes = 2 * (h.partners.size + h.pairing.max(initial=0) + 1)
        return self._links(find_hops, n_codes, h.partners, h.pairing, transposed)

    def _links(self, find: Callable[..., None], n_codes: int, *details: Any) -> Links:
        h, links = self.hierarchy, Links.sized(np.zeros(self.n_operators + 1, np.int64), n_codes)
        arguments = 0, self.n_operators, 100 * self.n_operators, self.ranks, self.offsets, h.costs, h.counts
        in_parallel(find, *arguments, links, *details)
        links = Links.sized(links.start, n_codes)
        if len(links.source):
            in_parallel(find, *arguments, links, *details)
        return links

    def label_sums(self, values: Array) -> Array:
        """For each operator, the sum of `values` over the indices in its label."""
        h, sums = self.hierarchy, np.empty(self.n_operators, complex)
        arguments = self.ranks, h.costs, h.counts, np.ascontiguousarray(values, complex), sums
        in_parallel(sum_over_labels, 0, self.n_operators, 30 * self.n_operators, *arguments)
        return sums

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
