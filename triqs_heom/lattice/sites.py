"""What the hoppings and the centres tell of which functions are the orbitals of one atom."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..numerics.arrays import Array
from .hoppings import GENERIC_K, likely_positions

_BOND = 0.7  # in Å, which is shorter than any bond
_OFF_CENTRE = 0.2  # in cells
_FAINT = 1e-4  # of the mean square hopping
_SAME = 2e-3  # energies that differ by less than this part of the half bandwidth count as equal


class Doubt(NamedTuple):
    text: str
    is_certain: bool  # whether the functions cannot be one shell
    are_spinors: bool = False


class Centres(NamedTuple):
    """In Å. Wannier90 may have moved each by a lattice vector, which only the `cell` can undo."""

    functions: Array
    atoms: Array
    cell: Array | None

    def apart(self, one: Array, others: Array) -> Array:
        steps = others - one
        if self.cell is not None:
            steps = steps - np.rint(steps @ np.linalg.inv(self.cell)) @ self.cell
        return np.asarray(np.linalg.norm(steps, axis=-1))

    def has_atom(self, function: int) -> bool:
        return bool((self.apart(self.functions[function], self.atoms) < _BOND).any())


def doubts(vectors: Array, t: Array, shell: Array, centres: Centres | None = None) -> Iterator[Doubt]:
    """Whether the functions lie on one site. The hoppings between two are centred on their separation."""
    home, total = ~vectors.any(axis=1), _mean_square(vectors, t)
    for a, b in combinations(shell, 2):
        pair, weights = f"Functions {a + 1} and {b + 1}", np.abs(t[:, a, b]) ** 2
        mixing = weights[home].sum() ** 0.5 * (weights[home].sum() > _FAINT * total)
        if centres and (apart := centres.apart(*centres.functions[[a, b]])) > _BOND:
            if centres.cell is not None or mixing or (centres.has_atom(a) and centres.has_atom(b)):
                yield Doubt(f"{pair} lie on different sites, {apart:.2f} Å apart.", True)
                continue
            yield Doubt(f"{pair} are {apart:.2f} Å apart, which is taken to be a lattice vector.", False)
        if weights.sum() <= _FAINT * total:
            continue
        offset = np.abs(weights @ vectors).max() / weights.sum()
        # On one site without inversion symmetry the hoppings are off centre too. But then the strong ones
        # point both ways, and none of them is at R = 0.
        bonds = vectors[weights > 0.1 * weights.max()]
        one_way = len(bonds) > 1 and bool((bonds @ (weights @ vectors) > 0).all()) and offset > 0.6
        if offset > _OFF_CENTRE and (one_way or not bonds.any(axis=1).all()):
            text = f"{pair} lie on different sites: their hoppings are centred {offset:.2f} cells apart."
            yield Doubt(text, not centres or offset > 0.6)
        elif mixing and not centres:
            text = f"{pair} mix by {mixing:.3g} within the cell, which is taken as a crystal field"
            yield Doubt(f"{text}, though they may lie on different sites, as in a bilayer.", False)


def spinor_doubts(vectors: Array, t: Array) -> Iterator[Doubt]:
    """Spinors come in Kramers pairs at every k that equals −k. What splits those elsewhere is odd in k."""
    least = _SAME * 2 * _mean_square(vectors, t) ** 0.5
    at_invariant_k, at_generic_k = (
        np.linalg.eigvalsh(np.tensordot(np.exp(2j * np.pi * np.array(k) @ vectors.T), t, 1))
        for k in (list(product((0, 0.5), repeat=3)), GENERIC_K)
    )
    is_complex, is_odd = abs(t.imag).max() > least, abs(t - t.swapaxes(1, 2)).max() > least
    has_pairs = t.shape[1] % 2 == 0 and np.diff(at_invariant_k)[:, ::2].max() < least
    # Only a model whose bands are all one and the same may be meant as equal orbitals.
    if has_pairs and not is_complex and np.ptp(at_generic_k, axis=1).max() < least:
        yield Doubt(
            "Every band is doubly degenerate, as spinors are. They are taken as orbitals.", False, True
        )
    elif has_pairs and (is_complex or is_odd or np.diff(at_generic_k)[:, ::2].max() < least):
        yield Doubt("The bands form Kramers pairs, so the functions are spinors.", True, True)
    elif is_complex:
        yield Doubt("H(R) is complex, as for spinors. Each function is taken as a real orbital.", False, True)


def has_time_reversal(vectors: Array, t: Array, shell: Array) -> bool:
    """Whether the second half of a shell of spinors is the first half with the spin turned over."""
    own, turn = t[:, shell[:, None], shell], np.kron([[0, 1], [-1, 0]], np.eye(len(shell) // 2))
    return bool(abs(turn @ own.conj() @ turn.T - own).max() < _SAME * 2 * _mean_square(vectors, t) ** 0.5)


def by_site(vectors: Array, t: Array, centres: Centres | None) -> list[Array]:
    """The functions in groups that seem to have one place."""
    if centres:
        are_near = np.array([centres.apart(one, centres.functions) < _BOND for one in centres.functions])
    else:
        places = likely_positions(vectors, t, [])
        are_near = abs(places[:, None] - places).max(axis=2) < _OFF_CENTRE
    count, labels = connected_components(are_near)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _mean_square(vectors: Array, t: Array) -> float:
    return float((np.abs(t[vectors.any(axis=1)]) ** 2).sum() / t.shape[1])
