"""The labels of the auxiliary operators: sets of bath indices whose costs fit a budget.

With every cost equal to 1 the budget is the paper's tier. Labels are numbered exactly, by their rank in
dictionary order, so that no label is stored and none is hashed. Indices come in ascending order of cost.
"""

import numpy as np

from ..arrays import Array
from ..compiled import compiled


def count_table(costs: Array, budget: int, dtype: type = np.int64) -> Array:
    """[j, b]: the number of sets of the indices j, j+1, … that cost at most b."""
    counts: Array = np.ones((len(costs) + 1, budget + 1), dtype)
    for j in reversed(range(len(costs))):
        counts[j] = counts[j + 1]
        if costs[j] <= budget:
            counts[j, costs[j] :] += counts[j + 1, : budget + 1 - costs[j]]
    return counts


@compiled
def unrank(rank: int, costs: Array, counts: Array, label: Array) -> tuple[int, int]:
    """Write the label of this rank into `label`; return its tier and the budget that it leaves."""
    tier, left, j = 0, counts.shape[1] - 1, 0
    while rank > 0:
        rank -= 1
        while rank >= counts[j, left] - counts[j + 1, left]:
            rank -= counts[j, left] - counts[j + 1, left]
            j += 1
        label[tier] = j
        tier, left, j = tier + 1, left - costs[j], j + 1
    return tier, left


@compiled
def rank_of(label: Array, tier: int, drop: int, add: int, costs: Array, counts: Array) -> int:
    """The rank of the label without the index `drop` and with the index `add`; −1 stands for none."""
    rank, left, first, at = 0, counts.shape[1] - 1, 0, 0
    while at < tier or add >= 0:
        if at < tier and (add < 0 or label[at] < add):
            j = label[at]
            at += 1
            if j == drop:
                continue
        else:
            j, add = add, -1
        rank += 1 + counts[first, left] - counts[j, left]
        first, left = j + 1, left - costs[j]
    return rank


@compiled
def sector_of(charge: Array, moduli: Array, reach: Array, radix: Array, sector_of_key: Array) -> int:
    """`LiouvilleSpace.sector` for compiled code."""
    key = 0
    for c in range(len(charge)):
        q = charge[c] & 1 if moduli[c] else charge[c]
        if abs(q) > reach[c]:
            return -1
        key += (q + reach[c]) * radix[c]
    return sector_of_key[key]


@compiled
def groups_by_rank(
    costs: Array, counts: Array, index_charges: Array, root: Array, lookup: tuple[Array, Array, Array, Array]
) -> Array:
    """sector · (budget + 1) + the budget left, for every label in order of rank; −1 if no sector.

    The empty label has the charge `root`.
    """
    moduli, reach, radix, sector_of_key = lookup
    groups = np.empty(counts[0, -1], np.int32)
    label = np.empty(len(costs) + 1, np.int64)
    charge = root.copy()
    tier, left, j = 0, counts.shape[1] - 1, 0
    for rank in range(len(groups)):
        sector = sector_of(charge, moduli, reach, radix, sector_of_key)
        groups[rank] = sector * counts.shape[1] + left if sector >= 0 else -1
        while tier > 0 and (j == len(costs) or costs[j] > left):
            tier -= 1
            j = label[tier]
            left += costs[j]
            for c in range(len(charge)):
                charge[c] -= index_charges[j, c]
            j += 1
        if j < len(costs):
            label[tier] = j
            for c in range(len(charge)):
                charge[c] += index_charges[j, c]
            tier, left, j = tier + 1, left - costs[j], j + 1
    return groups


@compiled
def count_groups(groups: Array, n_groups: int) -> Array:
    """How many labels each group has."""
    number = np.zeros(n_groups, np.int64)
    for group in groups:
        if group >= 0:
            number[group] += 1
    return number


@compiled
def even_ranges(groups: Array, dimensions: Array, n_ranges: int) -> Array:
    """The edges of ranges of ranks that hold equally many entries.

    Labels in one range begin with the same few indices, so most steps and hops stay within it.
    """
    edges = np.full(n_ranges + 1, len(groups))
    total, passed, edge = (count_groups(groups, len(dimensions)) * dimensions).sum(), 0, 0
    for rank in range(len(groups)):
        while edge < n_ranges and passed * n_ranges >= total * edge:
            edges[edge], edge = rank, edge + 1
        if groups[rank] >= 0:
            passed += dimensions[groups[rank]]
    return edges


@compiled
def sort_into_groups(lo: int, hi: int, groups: Array, first: Array, start: Array, dimensions: Array) -> Array:
    """The rank of each stored operator among lo … hi−1. Its entry in `groups` becomes its offset."""
    ranks = np.empty(first[-1], np.int32)
    seen = np.zeros(len(dimensions), np.int64)
    for rank in range(lo, hi):
        group = groups[rank]
        if group >= 0:
            ranks[first[group] + seen[group]] = rank
            groups[rank] = start[group] + seen[group] * dimensions[group]
            seen[group] += 1
    return ranks


@compiled
def follow_stand_ins(offsets: Array) -> None:
    """Replace each −2 − rank by the offset of that rank."""
    for rank in range(len(offsets)):
        if offsets[rank] < -1:
            offsets[rank] = offsets[-2 - offsets[rank]]


@compiled
def sum_over_labels(
    lo: int, hi: int, ranks: Array, costs: Array, counts: Array, x: Array, out: Array
) -> None:
    """out[i] = the sum of x over the indices in the label of operator i."""
    label = np.empty(len(costs) + 1, np.int64)
    for operator in range(lo, hi):
        tier, _ = unrank(ranks[operator], costs, counts, label)
        total = 0j
        for r in range(tier):
            total += x[label[r]]
        out[operator] = total
