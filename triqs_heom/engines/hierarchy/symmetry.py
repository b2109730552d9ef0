"""Hermiticity and exchanges of equivalent modes, which tie the operators of a stationary state together.

An exchange π takes ρ_J to ρ_π(J) = U ρ_J U†. Hermiticity takes it to ρ_J† under the label with every σ
flipped and the order reversed. Bringing a label back to ascending order gives the sign of that permutation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import ROUND_OFF, Array
from ...runtime.deadline import check_deadline
from .labels import Hierarchy

_LARGEST_GROUP = 48  # of exchanges; every label is tried with each


class Symmetry(NamedTuple):
    """What each member of the group does; the first is the identity."""

    indices: Array  # [member, index]: the image of a bath index
    sectors: Array  # [member, sector]: the image of a sector
    places: Array  # [member, element]: 2 · (the place of its image within that sector) + (minus)
    conjugates: Array  # [member]

    @property
    def order(self) -> int:
        return len(self.conjugates)


def symmetry_of(h: Hierarchy, exchanges: Iterable[tuple[int, ...]] = (), hermitian: bool = False) -> Symmetry:
    """The group made by those `exchanges` that leave the hierarchy as it is, and by Hermiticity if wanted.

    The exchanges are permutations of the modes, and must leave the Hamiltonian unchanged.
    """
    space = h.liouville
    identity = tuple(range(space.fock.n_modes))
    group, generators = [identity], list[tuple[int, ...]]()
    for exchange in exchanges:
        if exchange not in group and _is_kept(h, exchange):
            larger = _closure(group, [*generators, exchange])
            if len(larger) <= _LARGEST_GROUP:
                group, generators = larger, [*generators, exchange]
    flipped = _index_images(h, np.arange(len(h.baths)), -1)
    hermitian = hermitian and _alike(h.pairs[np.ix_(flipped, flipped)], -h.pairs.conj())
    members = []
    for exchange in group:
        check_deadline()
        states, signs = space.fock.permuted(exchange)
        ket, bra, minus = states[space.ket], states[space.bra], signs[space.ket] != signs[space.bra]
        for conjugate in (False, True)[: 1 + hermitian]:
            elements = space.element(bra, ket) if conjugate else space.element(ket, bra)
            indices = _index_images(h, _bath_images(h, exchange), -1 if conjugate else 1)
            places = (2 * space.index_in_sector[elements] + minus).astype(np.int32)
            members.append((indices, space.sector_of_element[elements[space.start[:-1]]], places, conjugate))
    return Symmetry(*map(np.array, zip(*members, strict=True)))


def _closure(group: list[tuple[int, ...]], generators: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The group that the generators make, or a part of it that is too large already."""
    group = list(group)
    for member in group:
        products = (tuple(generator[i] for i in member) for generator in generators)
        group += [product for product in dict.fromkeys(products) if product not in group]
        if len(group) > _LARGEST_GROUP:
            break
    return group


def _alike(a: Array, b: Array) -> bool:
    return a.shape == b.shape and bool(abs(a - b).max(initial=0) <= ROUND_OFF * abs(a).max(initial=0))


def _bath_images(h: Hierarchy, exchange: tuple[int, ...]) -> Array:
    """The k-th bath on some orbitals goes to the k-th bath on their images, or to −1."""
    orbitals = [bath.orbitals for bath in h.baths]
    number = {(modes, orbitals[:b].count(modes)): b for b, modes in enumerate(orbitals)}
    return np.array([number.get((tuple(exchange[i] for i in modes), k), -1) for modes, k in number], int)


def _index_images(h: Hierarchy, baths: Array, flip: int) -> Array:
    images = np.empty(len(h.costs), np.int64)
    for bath, image in enumerate(baths):
        for sigma in (-1, 1):
            images[h.indices(bath, sigma)] = h.indices(image, flip * sigma)
    return images


def _is_kept(h: Hierarchy, exchange: tuple[int, ...]) -> bool:
    """Whether the baths, the truncation, the Fock space and its sectors all go over into themselves."""
    space, baths = h.liouville, _bath_images(h, exchange)
    states, _ = space.fock.permuted(exchange)
    if (baths < 0).any() or (states < 0).any():
        return False
    for bath, image in zip(h.baths, baths, strict=True):
        names = "energy", "coupling", "greater", "lesser"
        if not all(_alike(getattr(bath, name), getattr(h.baths[image], name)) for name in names):
            return False
    indices = _index_images(h, baths, 1)
    sectors = space.sector_of_element[space.element(states[space.ket], states[space.bra])]
    return (
        np.array_equal(sectors, sectors[space.start[:-1]].repeat(space.dimensions))
        and np.array_equal(h.costs[indices], h.costs)
        and _alike(h.pairs[np.ix_(indices, indices)], h.pairs)
    )
