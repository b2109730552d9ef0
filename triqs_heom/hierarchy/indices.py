"""The bath indices of a hierarchy, and which of their combinations it keeps."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Array
from ..atom import LiouvilleSpace
from . import labels
from .modes import BathModes

Orbitals = tuple[tuple[int, ...], ...]  # of each bath
_known_ladders: WeakKeyDictionary[LiouvilleSpace, dict[Orbitals, Array]] = WeakKeyDictionary()


class Hierarchy:
    """The bath indices and the labels that are kept: those whose `costs` sum to at most `budget`.

    `costs` has an array of positive integers for each bath, one for each of its modes.

    `pairs` has a matrix for each bath: the averages Tr ρ_jk of its σ = − with its σ = + indices. They are
    factored out of all auxiliary operators as in Wick's theorem. That leaves tiers 0 and 1 of the full
    hierarchy as they are, whatever the matrices, and good ones shrink what the truncation drops.
    """

    def __init__(
        self,
        liouville: LiouvilleSpace,
        baths: Sequence[BathModes],
        costs: Sequence[Array],
        budget: int,
        pairs: Sequence[Array] | None = None,
    ) -> None:
        self.liouville, self.baths, self.budget = liouville, list(baths), budget
        indices = sorted(
            (int(cost), mode, bath, sigma)
            for bath, of_bath in enumerate(costs)
            for mode, cost in enumerate(of_bath)
            for sigma in (-1, 1)
        )
        self.costs, self.mode, self.bath, self.sigma = np.array(indices, np.int64).reshape(-1, 4).T.copy()
        orbital = np.array([bath.orbitals[0] for bath in baths], int)[self.bath]
        self.index_charges = self.sigma[:, None] * liouville.charges.of_mode[orbital]
        self.tier = int(np.count_nonzero(np.cumsum(self.costs) <= budget))
        self.pairs, self.pairing = None, np.zeros((0, 0), np.int64)
        if pairs is not None:
            self.pairs = np.zeros((len(indices),) * 2, complex)
            for b, averages in enumerate(pairs):
                self.pairs[np.ix_(self.indices(b, 1), self.indices(b, -1))] = averages.T
            self.pairs -= self.pairs.T.copy()
            allowed = np.triu((self.bath[:, None] == self.bath) & (self.sigma[:, None] != self.sigma))
            self.pairing = np.where(allowed, np.cumsum(allowed).reshape(allowed.shape) - 1, -1)

    def indices(self, bath: int, sigma: int) -> Array:
        """The indices of one bath and one σ, in the order of its modes."""
        found = np.flatnonzero((self.bath == bath) & (self.sigma == sigma))
        return found[np.argsort(self.mode[found])]

    @cached_property
    def energies(self) -> Array:
        """The matrix of complex energies (−iγ) between the indices."""
        energies = np.zeros((len(self.costs),) * 2, complex)
        for b, bath in enumerate(self.baths):
            minus, plus = self.indices(b, -1), self.indices(b, 1)
            energies[np.ix_(minus, minus)] = bath.energy
            energies[np.ix_(plus, plus)] = -bath.energy.conj()
        return energies

    @cached_property
    def partners(self) -> Array:
        """For each index, the others that it hops to or from, padded with −1."""
        joined = (self.energies != 0) | (self.energies.T != 0)
        np.fill_diagonal(joined, False)
        partners = np.full((len(joined), joined.sum(1).max(initial=0)), -1, np.int64)
        for j, row in enumerate(joined):
            partners[j, : row.sum()] = np.flatnonzero(row)
        return partners

    @cached_property
    def counts(self) -> Array:
        """See `labels.count_table`."""
        return labels.count_table(self.costs, self.budget)

    @property
    def n_labels(self) -> float:
        return float(labels.count_table(self.costs, self.budget, float)[0, -1])

    @property
    def ladders(self) -> Array:
        """[element, slot]: channel and source element of the entry from the left, then from the right.

        The slots hold c of each orbital of the first bath, then c†, then likewise for the next bath.
        From the right means X → ±X·c, with the minus sign for a fermionic X. The channel picks one of a
        step's amplitudes: 1 + 4·orbital + 2·(from the right) + (sign is minus), or 0 for no entry.
        """
        known, orbitals = _known_ladders.setdefault(self.liouville, {}), tuple(b.orbitals for b in self.baths)
        if orbitals not in known:  # all truncations of a problem share them
            known[orbitals] = _ladders(self.liouville, orbitals)
        return known[orbitals]

    def rank(self, *label: int) -> int:
        """The rank of the label with these ascending indices."""
        return labels.rank_of(np.array(label, np.int64), len(label), -1, -1, self.costs, self.counts)


def _ladders(space: LiouvilleSpace, baths: Orbitals) -> Array:
    slots = [
        (i, ladder(orbital))
        for orbitals in baths
        for ladder in (space.fock.annihilator, space.fock.creator)
        for i, orbital in enumerate(orbitals)
    ]
    ladders = np.zeros((space.fock.size**2, len(slots), 4), np.uint32)
    for slot, (i, ladder) in enumerate(slots):
        for side, act in enumerate((space.left, space.right)):
            m = act(ladder).tocoo()
            sign = m.data.real * (space.parity[m.col] if side else 1)
            ladders[m.row, slot, 2 * side] = 1 + 4 * i + 2 * side + (sign < 0)
            ladders[m.row, slot, 2 * side + 1] = m.col
    return ladders
