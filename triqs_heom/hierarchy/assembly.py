"""Which entries of the auxiliary operators feed which.

A step joins neighbouring tiers. A hop leaves the impurity alone: it exchanges one index for another of the
same bath, or takes away or adds a pair of them. Signs are those of the paper's Eq. (1): each index that
comes or goes gives a minus if the label holds an odd number of larger ones.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..compiled import compiled
from .kernel import Matrix
from .labels import rank_of, unrank


class Rules(NamedTuple):
    """The generator's structure, and where its values lie in the table.

    A step has the number 4·index + 2·(its source is the deeper one) + (minus), and takes the table's entry
    number · channels + channel. A hop takes `first_hop` + 2·(its place in `partners`, or after all of those
    its number in `pairing`) + (minus).
    """

    costs: Array
    counts: Array
    energies: Array  # of each index
    partners: Array  # [j]: the indices that j hops to, ascending and padded with −1
    pairing: Array  # [j, k]: numbers the pairs j < k whose average is factored out; −1 for the others
    transposed: bool
    ladders: Array  # see `Hierarchy.ladders`
    slots: Array  # (steps, 2): the range of the ladders that a step applies
    channels: int
    first_hop: int
    local_start: Array  # the off-diagonal entries of [H, ·], by rows
    local_column: Array  # counted within the sector
    local_code: Array
    local_diagonal: Array
    first_conjugate: int  # added to a code if the source is to be conjugated


@compiled
def _hops(
    label: Array, tier: int, left: int, rules: Rules, with_ranks: bool, other: Array, found: Array
) -> int:
    """Write the rank, the code and the change in cost of each hop to the rows of `found`, and count them."""
    costs, counts, partners, pairing = rules.costs, rules.counts, rules.partners, rules.pairing
    width, transposed, n = partners.shape[1], rules.transposed, 0
    for r in range(tier):
        j, s = label[r], 0
        for p in range(width):
            k = partners[j, p]
            if k < 0 or costs[k] > left + costs[j]:
                break
            while label[s] < k:
                s += 1
            if label[s] != k:
                if with_ranks:
                    passed = s - r - 1 if k > j else r - s
                    found[n, 0] = rank_of(label, tier, j, k, costs, counts)
                    found[n, 1], found[n, 2] = 2 * (j * width + p) + (passed & 1), costs[k] - costs[j]
                n += 1

    # The generator reads the label without a pair, and its transpose the label with one more.
    if len(pairing) == 0:
        return n
    for r in range(0 if transposed else tier):
        for q in range(tier - 1):
            other[q] = label[q + (q >= r)]
        for s in range(r + 1, tier):
            if pairing[label[r], label[s]] >= 0:
                if with_ranks:
                    found[n, 0] = rank_of(other, tier - 1, label[s], -1, costs, counts)
                    found[n, 1] = 2 * (partners.size + pairing[label[r], label[s]]) + ((s - r) & 1)
                    found[n, 2] = -1
                n += 1
    r = 0
    for j in range(len(costs) if transposed else 0):
        if 2 * costs[j] > left:
            break
        if j == label[r]:
            r += 1
            continue
        for q in range(tier + 1):
            other[q] = j if q == r else label[q - (q > r)]
        s = r
        for k in range(j + 1, len(costs)):
            if costs[j] + costs[k] > left:
                break
            if k == label[s]:
                s += 1
            elif pairing[j, k] >= 0:
                if with_ranks:
                    found[n, 0] = rank_of(other, tier + 1, -1, k, costs, counts)
                    found[n, 1], found[n, 2] = 2 * (partners.size + pairing[j, k]) + ((s - r + 1) & 1), 1
                n += 1
    return n


@compiled
def assemble(
    lo: int, hi: int, layout: tuple[Array, ...], base: int, storage: tuple[Array, ...], rules: Rules,
    matrix: Matrix, filling: bool,
) -> None:  # fmt: skip
    """Fill in the rows of the operators lo … hi−1, or only put their lengths into start[row + 1].

    Columns count in the whole vector, in which the first row is number `base`. A source that is not stored
    is read from its stand-in; the last bit of a code is its sign.
    """
    ranks, offsets, images, places, conjugates = storage
    first, run_start, first_elements, dimensions = layout
    start, middle, _, column, code, _, diagonal = matrix
    costs, counts, energies, ladders, slots = (
        rules.costs,
        rules.counts,
        rules.energies,
        rules.ladders,
        rules.slots,
    )
    local_start, local_column, local_code = rules.local_start, rules.local_column, rules.local_code
    n_indices = len(costs)
    label, other = np.empty(n_indices + 1, np.int64), np.empty(n_indices + 1, np.int64)
    steps, hops = np.zeros((n_indices, 3), np.int64), np.zeros((2 * n_indices**2, 4), np.int64)
    run = 0
    for operator in range(lo, hi):
        while operator >= first[run + 1]:
            run += 1
        here = run_start[run] + (operator - first[run]) * dimensions[run]
        tier, left = unrank(ranks[operator], costs, counts, label)
        label[tier] = n_indices
        n_steps, r, energy = 0, 0, 0j
        for j in range(n_indices):
            held = j == label[r]
            if held:
                r += 1
                energy += energies[j]
            elif costs[j] > left:
                continue
            if filling:
                rank = rank_of(label, tier, j if held else -1, -1 if held else j, costs, counts)
                steps[n_steps, 0], steps[n_steps, 2] = offsets[rank], images[rank] if len(images) else 0
            steps[n_steps, 1] = 4 * j + 2 * (not held) + ((tier - r) & 1)
            n_steps += 1
        n_hops = _hops(label, tier, left, rules, filling, other, hops)
        for h in range(n_hops if filling else 0):
            rank = hops[h, 0]
            image = images[rank] if len(images) else 0
            hops[h, 0], hops[h, 3] = offsets[rank], image >> 1
            hops[h, 1] = (hops[h, 1] ^ (image & 1)) + rules.first_hop
            hops[h, 1] += rules.first_conjugate * conjugates[image >> 1]
            hops[h, 2] = hops[h, 2] > 0 or (hops[h, 2] == 0 and hops[h, 0] < base + here)

        for i in range(dimensions[run]):
            row, element = here + i, first_elements[run] + i
            if not filling:
                length = n_hops + local_start[element + 1] - local_start[element]
                for s in range(n_steps):
                    for slot in range(slots[steps[s, 1], 0], slots[steps[s, 1], 1]):
                        length += (ladders[element, slot, 0] > 0) + (ladders[element, slot, 2] > 0)
                start[row + 1] = length
                continue
            # The lower triangle, of the dearer labels, fills from the front, and the upper from the back.
            front, back = np.int64(start[row]), np.int64(start[row + 1]) - 1
            for e in range(local_start[element], local_start[element + 1]):
                lower = local_column[e] < i
                at, front, back = front if lower else back, front + lower, back - (not lower)
                column[at], code[at] = base + here + local_column[e], local_code[e]
            for h in range(n_hops):
                lower, place = hops[h, 2] > 0, places[hops[h, 3], element]
                at, front, back = front if lower else back, front + lower, back - (not lower)
                column[at], code[at] = hops[h, 0] + (place >> 1), hops[h, 1] ^ (place & 1)
            for s in range(n_steps):
                source, step, image = steps[s, 0], steps[s, 1], steps[s, 2]
                first_code = step * rules.channels + rules.first_conjugate * conjugates[image >> 1] - 1
                lower = (step & 2) > 0
                for slot in range(slots[step, 0], slots[step, 1]):
                    for side in (0, 2):
                        if ladders[element, slot, side] > 0:
                            at, front, back = front if lower else back, front + lower, back - (not lower)
                            place = places[image >> 1, ladders[element, slot, side + 1]]
                            column[at] = source + (place >> 1)
                            code[at] = (first_code + ladders[element, slot, side]) ^ ((place ^ image) & 1)
            middle[row], diagonal[row] = front, energy + rules.local_diagonal[element]
