"""Which auxiliary operators feed which.

A step link joins neighbouring tiers; its code is 4·index + 2·(source is the deeper one) + (sign is minus).
A hop link exchanges one index for another of the same bath, or takes a pair of them away or adds it; its
code is 2·(entry of the table of amplitudes) + (sign is minus). The sign is that of the paper's Eq. (1):
minus if the label holds an odd number of larger indices.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..arrays import Array
from .labels import rank_of, unrank


class Links(NamedTuple):
    """A compressed list of links for each stored operator."""

    start: Array  # (operators + 1,)
    source: Array  # offset of the source in a vector
    code: Array

    @classmethod
    def sized(cls, start: Array, n_codes: int) -> "Links":
        """Unfilled links, given how many operator i has in start[i + 1]."""
        np.cumsum(start, out=start)
        return cls(start, np.empty(start[-1], np.uint32), np.empty(start[-1], _code_type(n_codes)))


def _code_type(n_codes: int) -> type:
    return np.uint16 if n_codes <= 2**16 else np.uint32


@njit(cache=True, nogil=True)
def find_steps(
    lo: int, hi: int, ranks: Array, offsets: Array, costs: Array, counts: Array, links: Links
) -> None:
    """Fill in the step links of the operators lo … hi−1, or count them if there is no room for any."""
    counting = len(links.source) == 0
    start, sources, codes = links
    label = np.empty(len(costs) + 1, np.int64)
    for operator in range(lo, hi):
        tier, left = unrank(ranks[operator], costs, counts, label)
        label[tier] = len(costs)
        at = 0 if counting else start[operator]
        r = 0
        for j in range(len(costs)):
            if j == label[r]:
                r += 1
                source, code = offsets[rank_of(label, tier, j, -1, costs, counts)], 4 * j
            elif costs[j] <= left:
                source, code = offsets[rank_of(label, tier, -1, j, costs, counts)], 4 * j + 2
            else:
                continue
            if source >= 0:
                if not counting:
                    sources[at], codes[at] = source, code + ((tier - r) & 1)
                at += 1
        if counting:
            start[operator + 1] = at


@njit(cache=True, nogil=True)
def find_hops(
    lo: int, hi: int, ranks: Array, offsets: Array, costs: Array, counts: Array, links: Links,
    partners: Array, pairing: Array, transposed: bool,
) -> None:  # fmt: skip
    """Like `find_steps`, for the hop links.

    partners[j] lists the other indices that j can hop to, in ascending order and padded with −1.
    pairing[j, k] numbers the pairs j < k whose average is factored out, and is −1 for the others.
    """
    n_indices, width = partners.shape
    counting = len(links.source) == 0
    start, sources, codes = links
    label, other = np.empty(n_indices + 1, np.int64), np.empty(n_indices + 1, np.int64)
    for operator in range(lo, hi):
        tier, left = unrank(ranks[operator], costs, counts, label)
        label[tier] = n_indices
        at = 0 if counting else start[operator]
        for r in range(tier):
            j, s = label[r], 0
            for p in range(width):
                k = partners[j, p]
                if k < 0 or costs[k] > left + costs[j]:
                    break
                while label[s] < k:
                    s += 1
                if label[s] != k:
                    if not counting:
                        passed = s - r - 1 if k > j else r - s
                        sources[at] = offsets[rank_of(label, tier, j, k, costs, counts)]
                        codes[at] = 2 * (j * width + p) + (passed & 1)
                    at += 1

        # The generator reads the label without a pair, and its transpose the label with one more.
        r = 0
        for j in range(len(pairing)):
            held = j == label[r]
            r += held
            if held == transposed or (transposed and 2 * costs[j] > left):
                continue
            size = tier - 1 if held else tier + 1
            for q in range(size):
                if held:
                    other[q] = label[q + (q >= r - 1)]
                else:
                    other[q] = j if q == r else label[q - (q > r)]
            s = r
            for k in range(j + 1, n_indices):
                also_held = k == label[s]
                s += also_held
                if pairing[j, k] >= 0 and also_held == held and (held or costs[j] + costs[k] <= left):
                    if not counting:
                        drop, add = (k, -1) if held else (-1, k)
                        sources[at] = offsets[rank_of(other, size, drop, add, costs, counts)]
                        codes[at] = 2 * (partners.size + pairing[j, k]) + ((s - r + transposed) & 1)
                    at += 1
        if counting:
            start[operator + 1] = at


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
