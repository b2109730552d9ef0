"""The generator 𝓛 of `equation`, as a sparse matrix.

Every term toggles up to two indices of the label, and applies a superoperator to the operator that it
finds there. Each toggled index gives a minus if the label holds an odd number of larger ones.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.fock import Entries, entries_of
from ...numerics.arrays import Array
from ...numerics.lanczos import Products
from ...runtime.compiled import compiled, scratch, unchecked
from ...runtime.deadline import check_deadline
from ...runtime.processes import Transfer
from ...runtime.threads import in_parallel, in_rounds
from .kernel import CACHED, Matrix, aligned, multiply
from .labels import Hierarchy, unrank
from .space import Space


class Generator:
    """𝓛 on one space, or its transpose, which generates the Heisenberg picture.

    One matrix can hold both. `transposed` says which of them applies to each vector of `multiply`.
    """

    def __init__(self, space: Space, hamiltonian: sparse.csr_array, transposed: Sequence[bool] = (False,)):
        self.space, h, symmetry = space, space.hierarchy, space.symmetry
        terms, values = _tabulate(h, hamiltonian, transposed)
        a, b, may_conjugate = values.real, values.imag, symmetry.conjugates.any()
        matrices = [(a, -b, b, a), (a, b, b, -a)]  # of x → value · x, and of x → value · x*
        table = aligned(np.concatenate([np.stack(x, -1) for x in matrices[: 1 + may_conjugate]]))
        storage = space.ranks, space.offsets, space.images, symmetry.places, symmetry.conjugates
        first, run_start, sectors, dimensions = space.layout
        layout = first, run_start, space.liouville.start[sectors], dimensions
        start, diagonal = np.zeros(space.size + 1, np.uint32), np.empty(space.size, complex)
        row_length = 2 * (len(h.costs) + hamiltonian.nnz / hamiltonian.shape[0])
        work = row_length * space.whole_size / space.processes.size

        def assembled(entries: int, n_codes: int) -> Matrix:
            code = np.empty(entries, np.uint16 if len(table) <= np.iinfo(np.uint16).max else np.uint32)
            column, middle = np.empty(entries, np.uint32), start[:-1].copy()
            matrix = start, middle, start[1:].copy(), column, code, diagonal
            arguments = h.costs, h.counts, layout, space.base, storage, terms, matrix, n_codes
            in_rounds(assemble, space.n_operators, work, *arguments)
            return start, middle, column, code, table, space.size > CACHED, diagonal

        assembled(0, 0)
        self.entries = int(start.sum(dtype=np.int64))
        if space.processes.total(int(self.entries > np.iinfo(start.dtype).max)):
            raise MemoryError(f"The hierarchy has {self.entries:.1e} couplings, too many for one process.")
        np.cumsum(start, out=start)
        self.matrix = assembled(self.entries, len(values))

    def multiply(self, vectors: tuple[Array, ...], images: tuple[Array, ...]) -> None:
        in_parallel(multiply, 0, self.space.size, len(vectors) * self.entries, self.matrix, vectors, images)

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """The product with one vector."""
        out = np.empty_like(x) if out is None else out
        self.multiply((x,), (out,))
        return out


class DistributedGenerator(Generator):
    """The rows that one of several processes holds. They read a vector that is extended by ghosts.

    Those are copies of the entries `wanted` of a whole vector, in ascending order of their `costs`.
    """

    def __init__(self, space: Space, hamiltonian: sparse.csr_array, transposed: Sequence[bool] = (False,)):
        super().__init__(space, hamiltonian, transposed)
        pieces = np.array_split(self.matrix[2], 1 + int(self.entries / CACHED))  # to keep temporaries small
        is_ghost = np.zeros(space.whole_size, bool)
        for columns in pieces:
            is_ghost[columns] = True
        is_ghost[space.base : space.base + space.size] = False
        wanted = np.flatnonzero(is_ghost).astype(np.uint32)
        order = np.argsort(costs := space.cost_at(wanted), kind="stable")
        self.wanted, self.costs, places = wanted[order], costs[order], space.size + np.argsort(order)
        for columns in pieces:
            outside = is_ghost[columns]
            columns[~outside] -= space.base
            columns[outside] = places[np.searchsorted(wanted, columns[outside])]
        self._extended = np.empty((len(transposed), space.size + len(wanted)), complex)

    @cached_property
    def _fetch(self) -> Transfer:
        return self.space.processes.transfer(self.space.size, self.wanted)

    def multiply(self, vectors: tuple[Array, ...], images: tuple[Array, ...]) -> None:
        for vector, extended in zip(vectors, self._extended, strict=True):
            extended[: len(vector)] = vector
            self._fetch(vector, extended[len(vector) :])
        super().multiply(tuple(self._extended), images)


def both_at_once(space: Space, hamiltonian: sparse.csr_array) -> Products:
    """The products with 𝓛 and with its transpose in one pass, on any space without a symmetry."""
    kind = Generator if space.processes.size == 1 else DistributedGenerator
    generator = kind(space, hamiltonian, transposed=(False, True))
    return lambda v, w, v_next, w_next: generator.multiply((v, w), (v_next, w_next))


class Terms(NamedTuple):
    """The equation as tables. The index after the last stands for none; no label holds it.

    An entry ±(1 + c) of a superoperator stands for ± the c-th coefficient of the term that applies it.
    """

    first: Array  # [2j + (the label holds j)]: the first of the terms that toggle j
    terms: Array  # rows of: the other index k, the costs that j and k add, superoperator, first code
    energies: Array  # E_jj
    levels: Array  # the diagonal of [H, ·]
    first_entry: Array  # of each row of the superoperators, which lie one below the other
    targets: Array  # the row of each entry, counted within its sector
    sources: Array  # its column
    entries: Array


def _tabulate(h: Hierarchy, hamiltonian: sparse.csr_array, transposed: Sequence[bool]) -> tuple[Terms, Array]:
    """The terms, and their coefficients: the code 2c stands for the c-th, and 2c + 1 for its negative.

    Each entry of `transposed` gives a column of coefficients, for 𝓛 or for 𝓛ᵀ. They share the terms.
    """
    none = len(h.costs)
    values, *local = _local_tables(h, hamiltonian)
    values = np.stack([values.conj() if flag else values for flag in transposed], -1)  # H is Hermitian

    # j, does the label hold it, k, does it hold that, the superoperator, and the coefficients
    families: list[tuple] = [(none, 0, none, 0, 2 * len(h.baths) + 1, values[None])]
    for b, terms in enumerate(h.terms):
        versions = [terms.transposed() if flag else terms for flag in transposed]
        E, A, C, P = (np.stack(parts, -1) for parts in zip(*versions, strict=True))
        j = h.indices(b)
        families.append((j, 0, none, 0, 2 * b + 1 + (h.sigma[j] < 0), A.reshape(len(j), -1, len(versions))))
        families.append((j, 1, none, 0, 2 * b + 1 + (h.sigma[j] > 0), C.reshape(len(j), -1, len(versions))))
        order = np.sign(j - j[:, None])[..., None]
        P, adds = P * (order > 0), np.array(transposed)
        for matrix, holds in (E * order, (1, 0)), (P * ~adds, (1, 1)), (P * adds, (0, 0)):
            r, s = np.nonzero(matrix.any(-1))
            families.append((j[r], holds[0], j[s], holds[1], 0, matrix[r, s, None]))
    columns = [np.broadcast_arrays(*fields, np.full(len(x), x.shape[1])) for *fields, x in families]
    j, holds_j, k, holds_k, superoperator, widths = np.hstack(columns)
    costs = np.append(h.costs, 0)
    for_j, for_k = costs[j] * (1 - 2 * holds_j), costs[k] * (1 - 2 * holds_k)
    order = np.lexsort((for_j + for_k, holds_j, j))
    first = np.searchsorted((2 * j + holds_j)[order], np.arange(2 * none + 2))
    rows = np.stack([k, for_j, for_k, superoperator, 2 * (widths.cumsum() - widths)], 1)[order]
    tables = Terms(first, rows, h.energies.diagonal().copy(), *local)
    values = np.concatenate([family[5].reshape(-1, len(transposed)) for family in families])
    return tables, np.stack([values, -values], 1).reshape(-1, len(transposed))


def _local_tables(h: Hierarchy, hamiltonian: sparse.csr_array) -> tuple[Array, ...]:
    """The distinct off-diagonal values of H, and the fields of `Terms` that all truncations share.

    The superoperators are the identity; cX and ±Xc on the orbitals of each bath, and the same with c†; and
    the commutator with the off-diagonal part of H.
    """
    space, orbitals = h.liouville, tuple(bath.orbitals for bath in h.baths)
    levels, (rows, columns, data) = hamiltonian.diagonal(), entries_of(hamiltonian)
    mixes, elements = (rows != columns) & (data != 0), np.arange(space.fock.size**2)
    values, which = np.unique(data[mixes], return_inverse=True)
    blocks = [_by_rows(len(elements), [(elements, elements, np.ones_like(elements))])]
    for modes, dagger in product(orbitals, (False, True)):
        sides = []
        for mu, mode in enumerate(modes):
            c = space.fock.action(((dagger, mode),))
            (to, of, signs), right = space.on_left(*c), space.on_right(*c)
            sides.append((to, of, (2 * mu + 1) * signs))
            sides.append((*right[:2], (2 * mu + 2) * right[2] * space.parity[right[1]]))
        blocks.append(_by_rows(len(elements), sides))
    mixing = rows[mixes], columns[mixes]
    commutator = [space.on_left(*mixing, 1 + which), space.on_right(*mixing, -1 - which)]
    blocks.append(_by_rows(len(elements), commutator))
    lengths, sources, entries = map(np.concatenate, zip(*blocks, strict=True))
    diagonal = (levels[space.ket] - levels[space.bra]).astype(complex)
    targets = np.resize(space.index_in_sector.astype(np.int32), len(lengths)).repeat(lengths)
    return values, diagonal, np.append(0, lengths).cumsum(dtype=np.int32), targets, sources, entries


def _by_rows(size: int, terms: list[Entries]) -> tuple[Array, ...]:
    """The lengths of the rows of a sum whose terms do not overlap, and its columns and values row by row."""
    check_deadline()
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    order = np.argsort(rows * size + columns)
    return np.bincount(rows, minlength=size), columns[order].astype(np.int32), values[order].astype(np.int32)


@compiled
def assemble(
    lo: int, hi: int, costs: Array, counts: Array, layout: tuple[Array, ...], base: int,
    storage: tuple[Array, ...], tables: Terms, matrix: tuple[Array, ...], n_codes: int,
) -> None:  # fmt: skip
    """Fill in the rows of the operators lo … hi−1. If `n_codes` is 0, add their lengths to start[row + 1].

    The lower triangle, of the costlier labels, fills from `middle` up, and the upper one from `end` down.
    Labels of equal cost on other processes count as costlier.

    Columns count in the whole vector, in which the first row is number `base`. An operator that is not
    stored is read from its representative; `n_codes` is added to the code if that is to be conjugated.
    """
    ranks, offsets, images, places, conjugates, count = unchecked((*storage, counts))
    first_operator, first_row, first_element, dimensions = unchecked(layout)
    first, terms, energies, levels, first_entry, targets, sources, entries = unchecked(tables)
    start, middle, end, column, code, diagonal = unchecked(matrix)
    none, width, n_elements, run = len(costs), counts.shape[1], len(tables.levels), 0
    beyond = base + len(matrix[1])
    label, above, room = scratch(none), scratch(none + 2), scratch(none + 2)
    for operator in range(lo, hi):
        while operator >= first_operator[run + 1]:
            run += 1
        element, dimension = first_element[run], dimensions[run]
        here = first_row[run] + (operator - first_operator[run]) * dimension
        tier, left = unrank(ranks[operator] + 0, costs, counts, label)
        r, energy, unspent = 0, 0j, width - 1
        for j in range(none + 2):
            above[j], room[j] = tier - r, unspent  # the indices from j on, and the budget for them
            if r < tier and label[r] == j:
                r, energy, unspent = r + 1, energy + energies[j], unspent - costs[j]
        for i in range(dimension):
            diagonal[here + i] = energy + levels[element + i]

        for j in range(none + 1):
            group = 2 * j + above[j] - above[j + 1]
            for t in range(first[group], first[group + 1]):
                k, for_j, for_k = terms[5 * t], terms[5 * t + 1], terms[5 * t + 2]
                if for_j + for_k > left:
                    break
                if above[k] - above[k + 1] != (for_k < 0):
                    continue
                rows = terms[5 * t + 3] * n_elements + element
                if not n_codes:
                    for e in range(first_entry[rows], first_entry[rows + dimension]):
                        start[here + targets[e] + 1] += 1
                    continue
                rank = count[(j + 1) * width + room[j] - (k < j) * for_k] if for_j > 0 else 0
                rank += count[(k + 1) * width + room[k] - (j < k) * for_j] if for_k > 0 else 0
                for r in range(tier):
                    i = label[r]
                    if i != j and i != k:
                        rank += count[(i + 1) * width + room[i] - (j < i) * for_j - (k < i) * for_k]
                image = images[rank] if len(storage[2]) else 0
                minus = above[j + 1] + above[k + 1] + image
                first_code = terms[5 * t + 4] + n_codes * conjugates[image >> 1] - 2
                for e in range(first_entry[rows], first_entry[rows + dimension]):
                    row, place = here + targets[e], places[(image >> 1) * n_elements + sources[e]]
                    source = offsets[rank] + (place >> 1)
                    if 2 * (for_j + for_k) + (source < base + row or source >= beyond) > 0:
                        at, middle[row] = middle[row] + 0, middle[row] + 1
                    else:
                        at = end[row] = end[row] - 1
                    column[at] = source
                    code[at] = first_code + 2 * abs(entries[e]) + ((minus + place + (entries[e] < 0)) & 1)
