"""The labels of the auxiliary operators: sets of bath indices whose costs fit a budget.

With every cost equal to 1 the budget is the paper's tier. Indices come in ascending order of cost. Labels
are numbered exactly, so that none is stored and none is hashed. Their order is that of the binary numbers
whose j-th digit says whether index j is held, so the rank of a label is Σ_j counts[j + 1, the budget that
the indices before j leave], over the j that it holds.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...bath.modes import BathModes
from ...model import LiouvilleSpace
from ...numerics.arrays import Array
from ...runtime.compiled import compiled, scratch
from .equation import bath_terms


class Hierarchy:
    """The bath indices and the labels that are kept: those whose `costs` sum to at most `budget`.

    `costs` has an array of positive integers for each bath, one for each of its modes.

    `pairs` has a matrix for each bath: the averages Tr ρ_jk of its σ = − with its σ = + indices. They are
    factored out of all auxiliary operators as in Wick's theorem. That leaves tiers 0 and 1 of the full
    hierarchy as they are, whatever the matrices, and good ones shrink what the truncation drops.

    `energies` is the matrix E between all indices, and `hops` says where it exchanges one for another.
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
        self.pairs, self.energies = np.zeros((2, len(indices), len(indices)), complex)
        for b, averages in enumerate(pairs or ()):
            self.pairs[np.ix_(self.indices(b, 1), self.indices(b, -1))] = averages.T
        self.pairs -= self.pairs.T.copy()
        self.terms = []  # the coefficients of the equation of motion, for each bath
        for b, modes in enumerate(baths):
            block = np.ix_(self.indices(b), self.indices(b))
            self.terms.append(bath_terms(modes, self.pairs[block]))
            self.energies[block] = self.terms[b].E
        self.hops = (self.energies != 0) & ~np.eye(len(indices), dtype=bool)
        self.real_counts = count_table(self.costs, budget)
        self.n_labels = float(self.real_counts[0, -1])

    def indices(self, bath: int, sigma: int | None = None) -> Array:
        """The indices of one bath and one σ in the order of its modes; without σ, those of − and then +."""
        both = self._of_baths[bath]
        return both.ravel() if sigma is None else both[int(sigma > 0)]

    @cached_property
    def counts(self) -> Array:
        """The `count_table` as integers, for a hierarchy that is small enough to be built."""
        return self.real_counts.astype(np.int64)

    def rank(self, *label: int) -> int:
        """The rank of the label with these ascending indices."""
        return int(rank_of(np.array(label), self.costs, self.counts)) if label else 0


def count_table(costs: Array, budget: int) -> Array:
    """[j, b]: how many sets of the indices j, j+1, … cost at most b. Floats cannot overflow."""
    counts = np.ones((len(costs) + 1, budget + 1))
    for j in reversed(range(len(costs))):
        counts[j] = counts[j + 1]
        if costs[j] <= budget:
            counts[j, costs[j] :] += counts[j + 1, : budget + 1 - costs[j]]
    return counts


def rank_of(label: Array, costs: Array, counts: Array) -> Array:
    """The ranks of the labels that have their ascending indices along the last axis."""
    own = costs[label]
    return np.asarray(counts[label + 1, counts.shape[1] - 1 - own.cumsum(-1) + own].sum(-1))


@compiled
def unrank(rank: int, costs: Array, counts: Array, label: Array) -> tuple[int, int]:
    """Write the label of this rank into `label`; return its tier and the budget that it leaves."""
    tier, left = 0, counts.shape[1] - 1
    for j in range(len(costs)):
        if rank >= counts[j + 1, left]:
            rank -= counts[j + 1, left]
            label[tier] = j
            tier, left = tier + 1, left - costs[j]
            if rank == 0:
                break
    return tier, left


@compiled
def classify(
    lo: int, hi: int, costs: Array, counts: Array, charges: tuple[Array, ...], symmetry: tuple[Array, ...],
    groups: Array, images: Array,
) -> None:  # fmt: skip
    """Write sector · (budget + 1) + the budget left to the `groups` of the ranks lo … hi−1; −1 if no sector.

    Of the labels that the `Symmetry` ties together, that with the lowest sector and then the lowest rank is
    the representative. The others get −2 − its rank, and in `images` 2 · (the member that leads to it) +
    (minus).
    """
    index_charges, root, moduli, reach, radix, sector_of_key = charges
    indices, sectors, _, conjugates = symmetry
    label, image = scratch(len(costs)), scratch(len(costs))
    for rank in range(lo, hi):
        tier, left = unrank(rank, costs, counts, label)
        key = 0  # as in `LiouvilleSpace.sectors`
        for c in range(len(root)):
            q = root[c]
            for r in range(tier):
                q += index_charges[label[r], c]
            q = q & 1 if moduli[c] else q
            key += (q + reach[c]) * radix[c] if abs(q) <= reach[c] else -radix[-1]
        sector = sector_of_key[key] if key >= 0 else -1
        groups[rank] = sector * counts.shape[1] + left if sector >= 0 else -1

        lowest, best = sector, rank
        for member in range(1, len(conjugates) if sector >= 0 else 0):
            if sectors[member, sector] > lowest:
                continue
            swaps = (tier >> 1) * conjugates[member]  # as even or odd as the reversal
            for r in range(tier):
                j, at = indices[member, label[r]], r
                while at > 0 and image[at - 1] > j:
                    image[at], at, swaps = image[at - 1], at - 1, swaps + 1
                image[at] = j
            found, room = 0, counts.shape[1] - 1
            for r in range(tier):
                found, room = found + counts[image[r] + 1, room], room - costs[image[r]]
            if sectors[member, sector] < lowest or found < best:
                lowest, best = sectors[member, sector], found
                groups[rank], images[rank] = -2 - found, 2 * member + (swaps & 1)


@compiled
def sort_into_groups(lo: int, hi: int, groups: Array, cursors: Array, ranks: Array) -> None:
    """Enter each stored label among lo … hi−1 in `ranks`, and turn its entry in `groups` into its offset.

    A row of `cursors` has a group's next place in `ranks`, its next offset, and the size of its operators.
    """
    for rank in range(lo, hi):
        group = groups[rank]
        if group >= 0:
            ranks[cursors[group, 0]] = rank
            groups[rank] = cursors[group, 1]
            cursors[group, 0] += 1
            cursors[group, 1] += cursors[group, 2]


@compiled
def sum_over_labels(
    lo: int, hi: int, ranks: Array, costs: Array, counts: Array, x: Array, out: Array
) -> None:
    """out[i] = the sum of x over the indices in the label of operator i."""
    label = scratch(len(costs))
    for operator in range(lo, hi):
        tier, _ = unrank(ranks[operator] + 0, costs, counts, label)
        total = 0j
        for r in range(tier):
            total += x[label[r]]
        out[operator] = total
