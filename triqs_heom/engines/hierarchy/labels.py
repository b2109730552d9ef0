"""The labels of the auxiliary operators: sets of bath indices whose costs fit a budget.

With every cost equal to 1 the budget is the paper's tier. Indices come in ascending order of cost. Labels
are numbered exactly, so that none is stored and none is hashed. Their order is that of the binary numbers
whose j-th digit says whether index j is held, so the rank of a label is Σ_j counts[j + 1, the budget that
the indices before j leave], over the j that it holds.
"""

import numpy as np

from ...numerics.arrays import Array
from ...runtime.compiled import compiled
from ...runtime.intrinsics import scratch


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
