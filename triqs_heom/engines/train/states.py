"""Into a train and out of it: operators with an empty hierarchy, the source of G, and tier 0."""

from itertools import product

import numpy as np

from ...numerics.arrays import Array
from .blocks import Core, bonds_of
from .operators import BRA, KET, LETTERS, MPO, Charge, Conserved, Readout, elements
from .products import COMPLEX
from .reduction import MeanField, Site


def free_core(site: Site, mean_field: MeanField, conserved: Conserved) -> Core:
    """The stationary state of one flavour on its own."""
    parts = site.free_state(mean_field)
    return {(conserved.zero, p, conserved.zero): x.astype(COMPLEX)[None, :, None] for p, x in parts.items()}


def cores_of(mpo: MPO, sites: list[Site], conserved: Conserved) -> list[Core]:
    """An operator of the impurity that is not correlated with the baths."""
    cores = []
    for i, (tensor, site) in enumerate(zip(mpo.tensors, sites, strict=True)):
        lefts, rights = (
            {q: [k for k, other in enumerate(charges) if other == q] for q in charges}
            for charges in mpo.charges[i : i + 2]
        )
        core: Core = {}
        for (left, rows), (p, piece) in ((x, y) for x in lefts.items() for y in enumerate(site.pieces)):
            right = conserved.add(left, conserved.of_flavour(i, piece.charge))
            if piece.has_tier_0 and right in rights:
                block = core[left, p, right] = np.zeros((len(rows), piece.size, len(rights[right])), COMPLEX)
                values = tensor[:, piece.element][np.ix_(rows, rights[right])]
                block[:, 0] = values / site.units[piece.element]
        cores.append(core)
    return cores


def acted_on(cores: list[Core], mpo: MPO, sites: list[Site], conserved: Conserved) -> list[Core]:
    """The train after an operator in `LETTERS`. Each bond holds its old basis once for every channel."""
    places, sizes = [], []
    for bond, shifts in zip(bonds_of(cores), mpo.charges, strict=True):
        places.append(place := dict[tuple[int, Charge], tuple[Charge, slice]]())
        sizes.append(size := dict[Charge, int]())
        for (w, shift), (charge, count) in product(enumerate(shifts), bond.sizes.items()):
            start = size.get(new := conserved.add(charge, shift), 0)
            place[w, charge], size[new] = (new, slice(start, start + count)), start + count

    result, total = [Core() for _ in cores], mpo.charges[-1][0]
    for i, (core, tensor, site) in enumerate(zip(cores, mpo.tensors, sites, strict=True)):
        is_odd = np.array([(shift[0] + total[0]) % 2 for shift in mpo.charges[i]])
        moves = {(p, p): np.eye(piece.size) for p, piece in enumerate(site.pieces)} | site.ladders
        for ((left, p, right), block), ((to, of), local) in product(core.items(), moves.items()):
            if of != p:
                continue
            matrix = np.tensordot(LETTERS[:, site.pieces[to].element, site.pieces[p].element], tensor, (0, 1))
            matrix = (-1.0) ** (is_odd * site.pieces[p].charge)[:, None] * matrix
            for v, w in np.argwhere(matrix):
                (first, rows), (last, columns) = places[i][v, left], places[i + 1][w, right]
                empty = np.zeros((sizes[i][first], len(local), sizes[i + 1][last]), COMPLEX)
                target = result[i].setdefault((first, to, last), empty)
                target[rows, :, columns] += matrix[v, w] * (local @ block)
    return result


def reweighted(core: Core, site: Site, exponent: float) -> Core:
    """The core with its flavour exp(exponent) times as likely to be filled."""
    factors = np.exp(exponent / 2 * (KET + BRA)).astype(np.float32)
    return {key: factors[site.pieces[key[1]].element] * block for key, block in core.items()}


class TierZero:
    """The operator of the impurity that a train holds, as two halves: all of it may be too large."""

    def __init__(self, cores: list[Core], sites: list[Site]) -> None:
        bonds, tensors = bonds_of(cores), []
        for core, site, before, after in zip(cores, sites, bonds, bonds[1:], strict=False):
            tensor = np.zeros((before.size, 4, after.size), complex)
            for (left, p, right), block in core.items():
                if site.pieces[p].has_tier_0:
                    tensor[before.slices[left], site.pieces[p].element, after.slices[right]] = block[:, 0]
            tensors.append(tensor * site.units[:, None])
        self._count, self._middle = len(cores), len(cores) // 2
        self._left = self._right = np.ones((1, 1), complex)
        for tensor in tensors[: self._middle]:
            self._left = np.tensordot(self._left, tensor, 1).reshape(-1, tensor.shape[2])
        for tensor in tensors[self._middle :][::-1]:
            self._right = np.tensordot(tensor, self._right, 1).reshape(len(tensor), -1)

    def _halves(self, words: Array) -> tuple[Array, Array]:
        number = words @ 4 ** np.arange(self._count)[::-1]
        return np.divmod(number, 4 ** (self._count - self._middle))

    def read(self, readout: Readout) -> Array:
        left, right = self._halves(readout.words)
        result = np.zeros(readout.count, complex)
        np.add.at(result, readout.owners, readout.values * (self._left[left] * self._right.T[right]).sum(1))
        return result

    def matrix(self) -> Array:
        whole, states = self._left @ self._right, np.arange(2**self._count)
        rows = (elements(np.full_like(states, ket), states, self._count) for ket in states)
        return np.array([signs * whole[self._halves(words)] for words, signs in rows])

    def populations(self) -> Array:
        states = np.arange(2**self._count)
        left, right = self._halves(elements(states, states, self._count)[0])
        return (self._left[left] * self._right.T[right]).sum(1)
