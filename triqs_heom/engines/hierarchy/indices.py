"""The bath indices of a hierarchy, and which of their combinations it keeps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...bath.modes import BathModes
from ...model import LiouvilleSpace
from ...numerics.arrays import Array
from . import labels
from .equation import BathTerms, bath_terms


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
        ends = np.cumsum([2 * len(of_bath) for of_bath in costs], dtype=int)
        in_order = np.lexsort((self.mode, self.sigma, self.bath))
        self._of_baths = [part.reshape(2, -1) for part in np.split(in_order, ends[:-1])]
        orbital = np.array([bath.orbitals[0] for bath in baths], int)[self.bath]
        self.index_charges = self.sigma[:, None] * liouville.charges.of_mode[orbital]
        self.tier = int(np.count_nonzero(np.cumsum(self.costs) <= budget))
        self.pairs = None
        if pairs is not None:
            self.pairs = np.zeros((len(indices),) * 2, complex)
            for b, averages in enumerate(pairs):
                self.pairs[np.ix_(self.indices(b, 1), self.indices(b, -1))] = averages.T
            self.pairs -= self.pairs.T.copy()

    def indices(self, bath: int, sigma: int | None = None) -> Array:
        """The indices of one bath and one σ in the order of its modes; without σ, those of − and then +."""
        both = self._of_baths[bath]
        return both.ravel() if sigma is None else both[int(sigma > 0)]

    @cached_property
    def terms(self) -> list[BathTerms]:
        """The coefficients of the equation of motion, for each bath."""
        pairs = np.zeros((len(self.costs),) * 2) if self.pairs is None else self.pairs
        return [bath_terms(bath, pairs[self._block(b)]) for b, bath in enumerate(self.baths)]

    def _block(self, bath: int) -> tuple[Array, Array]:
        indices = self.indices(bath)
        return indices[:, None], indices

    @cached_property
    def energies(self) -> Array:
        """The matrix E of complex energies (−iγ) between all indices."""
        energies = np.zeros((len(self.costs),) * 2, complex)
        for b, terms in enumerate(self.terms):
            energies[self._block(b)] = terms.E
        return energies

    @property
    def hops(self) -> Array:
        """[j, k]: whether the equation exchanges one index for the other."""
        return (self.energies != 0) & ~np.eye(len(self.costs), dtype=bool)

    @cached_property
    def real_counts(self) -> Array:
        """See `labels.count_table`."""
        return labels.count_table(self.costs, self.budget)

    @cached_property
    def counts(self) -> Array:
        """The same as integers, for a hierarchy that is small enough to be built."""
        return self.real_counts.astype(np.int64)

    @property
    def n_labels(self) -> float:
        return float(self.real_counts[0, -1])

    def rank(self, *label: int) -> int:
        """The rank of the label with these ascending indices."""
        return int(labels.rank_of(np.array(label), self.costs, self.counts)) if label else 0
