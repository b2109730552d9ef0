"""The labels of the auxiliary operators: sets of bath indices whose costs fit a budget.

With every cost equal to 1 the budget is the paper's tier. Labels are numbered exactly, by their rank in
dictionary order, so that no label is stored and none is hashed. Indices come in ascending order of cost.
"""

import numpy as np
from numba import njit

from ..arrays import Array


def count_table(costs: Array, budget: int, dtype: type = np.int64) -> Array:
    """[j, b]: the number of sets of the indices j, j+1, … that cost at most b."""
    counts: Array = np.ones((len(costs) + 1, budget + 1), dtype)
    for j in reversed(range(len(costs))):
        counts[j] = counts[j + 1]
        if costs[j] <= budget:
            counts[j, costs[j] :] += counts[j + 1, : budget + 1 - costs[j]]
    return counts


@njit(cache=True, nogil=True)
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


@njit(cache=True, nogil=True)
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


@njit(cache=True, nogil=True)
def sector_of(charge: Array, moduli: Array, reach: Array, radix: Array, sector_of_key: Array) -> int:
    """`LiouvilleSpace.sector` for compiled code."""
    key = 0
    for c in range(len(charge)):
        q = charge[c] & 1 if moduli[c] else charge[c]
        if abs(q) > reach[c]:
            return -1
        key += (q + reach[c]) * radix[c]
    return sector_of_key[key]


@njit(cache=True, nogil=True)
def groups_by_rank(
    costs: Array, counts: Array, index_charges: Array, root: Array, lookup: tuple[Array, Array, Array, Array]
) -> Array:
    """sector · (budget + 1) + the budget left, for every label in order of rank; negative if no sector.

    The empty label has the charge `root`.
    """
    moduli, reach, radix, sector_of_key = lookup
    groups = np.empty(counts[0, -1], np.int32)
    label = np.empty(len(costs) + 1, np.int64)
    charge = root.copy()
    tier, left, j = 0, counts.shape[1] - 1, 0
    for rank in range(len(groups)):
        groups[rank] = sector_of(charge, moduli, reach, radix, sector_of_key) * counts.shape[1] + left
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


@njit(cache=True, nogil=True)
def sort_into_groups(groups: Array, first: Array, start: Array, dimensions: Array) -> Array:
    """The rank of each stored operator. `groups` becomes the offset of each label in a vector, or −1."""
    ranks = np.empty(first[-1], np.int32)
    seen = np.zeros(len(dimensions), np.int64)
    for rank in range(len(groups)):
        group, groups[rank] = groups[rank], -1
        if group >= 0:
            ranks[first[group] + seen[group]] = rank
            groups[rank] = start[group] + seen[group] * dimensions[group]
            seen[group] += 1
    return ranks


@njit(cache=True, nogil=True)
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
