"""Operators and states of the impurity as trains over its flavours (spin-orbitals).

A flavour's element |ket⟩⟨bra| is numbered ket + 2·bra. Multiplying by c from the left is one fermion, a,
and multiplying by c from the right, after the parity of the operand, is another, b. The two anticommute,
with each other and with those of other flavours, so the usual sign strings apply.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model import Charges, Polynomial
from ...model.fock import entries_of
from ...model.polynomial import Monomial, normal_ordered
from ...numerics.arrays import ROUND_OFF, Array
from .kernels import SINGLE_EPSILON

Charge = tuple[int, ...]  # the particle number of ket less bra, and then all else that is conserved

KET, BRA = np.arange(4) % 2, np.arange(4) // 2
PARITY = np.diag((-1.0) ** (KET + BRA))
_LOWER = np.array([[0.0, 1.0], [0.0, 0.0]])
# By the particles that they add to ket less bra.
A = {-1: np.kron(np.eye(2), _LOWER), 1: np.kron(np.eye(2), _LOWER.T)}
B = {-1: np.kron(_LOWER.T, np.eye(2)) @ PARITY, 1: np.kron(_LOWER, np.eye(2)) @ PARITY}
# All that a normal-ordered term can do to one flavour. The odd letters must also anticommute with the
# bath's indices, whose parity is that of the element times that of the flavour's charge. The first factor
# is included here; the second joins the sign string.
LETTERS = np.array(
    [np.eye(4), A[1] @ PARITY, A[-1] @ PARITY, A[1] @ A[-1], B[1] @ PARITY, B[-1] @ PARITY, B[-1] @ B[1]]
)
_CHARGE_OF_LETTER = np.array([0, 1, -1, 0, 1, -1, 0])
NUMBERS = [3, 6]  # the letters of n·X and of −X·n
# Four more letters follow for each partner of a flavour. They add an index σ to the label, for the particle
# that the partner's ket or bra has lost or gained. These are their σ, and the partner's letters.
DRIVE_SIGMAS, _DRIVING = (-1, -1, 1, 1), (2, 5, 1, 4)
PHONON_LETTERS = (-2, -1)  # the last two multiply ket and bra by the field of the phonons
IDLE, DONE = 0, 1  # the channels of the terms that lie wholly to the right and to the left of a bond


class Conserved:
    """The charges that the flavours carry along the train."""

    def __init__(self, n_modes: int, hamiltonian: Polynomial) -> None:
        self.n_modes, found = n_modes, Charges.find(n_modes, [hamiltonian], [])
        self._of_mode = [(1, *row) for row in found.of_mode.tolist()]
        self._moduli = [0, *found.moduli.tolist()]
        self.add = cache(self._add)
        self.zero: Charge = (0,) * len(self._moduli)

    def of_flavour(self, flavour: int, particles: int) -> Charge:
        return self.add(self.zero, self._of_mode[flavour], particles)

    def of_term(self, monomial: Monomial) -> Charge:
        steps = (self.of_flavour(mode, 2 * dagger - 1) for dagger, mode in monomial)
        return reduce(self.add, steps, self.zero)

    def _add(self, charge: Charge, other: Charge, times: int = 1) -> Charge:
        sums = zip(charge, other, self._moduli, strict=True)
        return tuple((x + times * y) % 2 if modulus else x + times * y for x, y, modulus in sums)


@dataclass(frozen=True, eq=False)
class MPO:
    """A matrix product operator: a sum of words with one letter for each flavour."""

    tensors: list[Array]  # for each flavour, [channel, letter, channel]
    charges: list[list[Charge]]  # [bond][channel]: of the letters to the left; bond i is left of flavour i
    weights: list[Array]  # [bond][channel]: singular values


class Drive(NamedTuple):
    """An off-diagonal element of Δ: a partner excites the modes of another flavour's bath."""

    flavour: int
    slot: int  # the partner's place among those of the flavour
    partner: int
    factor: complex  # as that of c†_flavour c_partner


def commutator(
    hamiltonian: Polynomial, conserved: Conserved, drives: list[Drive], mean: float | None = None
) -> MPO:
    """X → −i[H, X] and the drives, in `LETTERS`, with the channels IDLE and DONE on every bond.

    Phonons couple to the number of electrons less its `mean`.
    """
    words, values = _spelled({m: x for m, x in hamiltonian.items() if m}, (-1j, 1j), conserved.n_modes)
    for flavour, slot, partner, factor in drives:
        four = np.zeros((4, conserved.n_modes), int)
        four[:, flavour], four[:, partner] = len(LETTERS) + 4 * slot + np.arange(4), _DRIVING
        factors = np.sign(flavour - partner) * np.kron([factor, np.conj(factor)], [-1j, 1j])
        words, values = np.vstack([words, four]), np.append(values, factors)
    slots = max((drive.slot + 1 for drive in drives), default=0)
    charges = np.append(_CHARGE_OF_LETTER, -np.tile(DRIVE_SIGMAS, slots))
    if mean is not None:  # on the last core, each of their two letters meets every flavour's density
        for number, letter in zip(NUMBERS, PHONON_LETTERS, strict=True):
            coupled = number * np.eye(conserved.n_modes - 1, conserved.n_modes, dtype=int)
            coupled[:, -1] = len(charges) + len(PHONON_LETTERS) + letter
            words, values = np.vstack([words, coupled]), np.append(values, [-1j] * len(coupled))
        alone = np.outer(np.unique(words[:, -1])[1:], np.eye(conserved.n_modes, dtype=int)[-1])
        words, values = np.vstack([words, alone]), np.append(values, np.array([1j, -1j]) * mean)
        charges = np.append(charges, [0, 0])
    return _factorized(words, values, charges, conserved, has_ends=True)


def product(operator: Polynomial, sides: tuple[int, int], conserved: Conserved) -> MPO:
    """ρ → sides[0]·Oρ + sides[1]·ρO on all tiers, for an operator of one charge."""
    return _factorized(*_spelled(operator, sides, conserved.n_modes), _CHARGE_OF_LETTER, conserved)


def _spelled(operator: Polynomial, sides: tuple[complex, complex], n_modes: int) -> tuple[Array, Array]:
    """The words and their coefficients, for the operator acting from the left and from the right."""
    found: dict[tuple[int, ...], complex] = {}
    for monomial, value in normal_ordered(operator).items():
        from_the_right = sides[1] * (-1) ** (len(monomial) // 2)
        for factors, offset, weight in ((monomial, 0, sides[0]), (monomial[::-1], 3, from_the_right)):
            letters, modes = np.zeros(n_modes, int), [mode for _, mode in factors]
            for is_dagger, mode in factors:
                letters[mode] += 1 if is_dagger else 2
            swaps = sum(x > y for k, x in enumerate(modes) for y in modes[k + 1 :])
            word = tuple(letters + offset * (letters > 0))
            found[word] = found.get(word, 0) + weight * (-1) ** swaps * value
    return np.array(list(found), int).reshape(-1, n_modes), np.array(list(found.values()), complex)


def elements(kets: Array, bras: Array, n_modes: int) -> tuple[Array, Array]:
    """Each |ket⟩⟨bra| of the Fock space as a word of the flavours' elements, and the sign between them."""
    ket, bra = ((states[:, None] >> np.arange(n_modes)) & 1 for states in (kets, bras))
    swaps = ((ket + bra) * (np.cumsum(bra, 1) - bra)).sum(1)
    return ket + 2 * bra, 1 - 2 * (swaps % 2)


def state_mpo(rho: sparse.csr_array, conserved: Conserved, most: int) -> MPO:
    """An operator on the Fock space, with at most `most` channels of each charge.

    On a core of phonons, the letter is the number of electrons plus four.
    """
    entries, count = rho.tocoo(), rho.shape[0].bit_length() - 1
    words, signs = elements(entries.row, entries.col, conserved.n_modes)
    words[:, count:] = 4 + KET[words].sum(axis=1, keepdims=True)
    charges = np.pad(KET - BRA, (0, (count + 1) * (conserved.n_modes - count)))
    return _factorized(words, signs * entries.data, charges, conserved, most=most)


class Readout:
    """The functionals X → Tr(O X) of several matrices O on the Fock space."""

    def __init__(self, operators: Iterable[sparse.csr_array], conserved: Conserved) -> None:
        matrices, self._conserved = list(operators), conserved
        rows, columns, values = map(np.concatenate, zip(*map(entries_of, matrices), strict=True))
        self.words, signs = elements(columns, rows, conserved.n_modes)
        starts = np.cumsum([0, *(matrix.nnz for matrix in matrices)])
        self.weights = sparse.csr_array((signs * values, np.arange(len(values)), starts))  # [operator, word]

    def parts(self, way: int) -> list[Array]:
        """For each flavour, a tensor [in, element, out] towards the parts of all functionals up to it.

        These are the parts from the left if `way` is 1, and from the right if it is −1.
        """
        owners, _, values = entries_of(self.weights)
        sizes = abs(self.weights).max(axis=1).toarray().ravel()
        mpo = _factorized(self.words, values / sizes[owners], KET - BRA, self._conserved, way, owners)
        return mpo.tensors[::way]


def _factorized(
    words: Array,
    values: Array,
    charge_of_letter: Array,
    conserved: Conserved,
    way: int = 1,
    owners: Array | None = None,
    has_ends: bool = False,
    most: int | None = None,
) -> MPO:
    """Split off one flavour after the other by singular value decompositions, charge by charge.

    No word may occur twice for one of the `owners`, who are kept apart. `has_ends` sets the channels
    IDLE and DONE apart, and needs the letter 0 to be the identity.
    """
    n_letters, n_modes = len(charge_of_letter), words.shape[1]
    flavours = range(n_modes)[::way]
    rest = np.c_[words[:, ::way], np.zeros(len(words), int) if owners is None else owners]
    pending = np.array([values, 0 * values][: 1 + has_ends], complex)
    mpo = MPO([], [[conserved.zero] * len(pending)], [np.ones(len(pending))])
    for flavour in flavours:
        largest = abs(pending).max(initial=0)
        letters, (rest, column) = rest[:, 0], np.unique(rest[:, 1:], axis=0, return_inverse=True)
        matrix: Array = np.zeros((len(pending), n_letters, len(rest)), complex)
        matrix[:, letters, column.ravel()] = pending
        matrix = matrix.reshape(len(pending) * n_letters, len(rest))
        steps = [conserved.of_flavour(flavour, int(q)) for q in charge_of_letter]
        of_row = [conserved.add(charge, step) for charge in mpo.charges[-1] for step in steps]
        channels: list[tuple[Array, Array, Charge, float]] = []
        if has_ends:
            is_done, idle = ~rest.any(1), np.eye(len(matrix))[0]
            channels.append((idle, matrix[0].copy(), conserved.zero, 0.0))
            matrix[0] = 0
            done = matrix[:, is_done].sum(1)
            done[DONE * n_letters] = 1
            matrix[:, is_done] = 0
            channels.append((done, np.zeros(len(rest)), conserved.zero, 0.0))
        for charge in sorted(set(of_row)):
            rows = np.flatnonzero([q == charge for q in of_row])
            columns = np.flatnonzero(matrix[rows].any(0))
            left, weights, right = np.linalg.svd(matrix[np.ix_(rows, columns)], full_matrices=False)
            for k in np.flatnonzero(weights > SINGLE_EPSILON * largest)[:most]:
                share = np.sqrt(weights[k]) if has_ends else 1.0
                vector, remainder = np.zeros(len(matrix), complex), np.zeros(len(rest), complex)
                vector[rows], remainder[columns] = share * left[:, k], weights[k] / share * right[k]
                channels.append((vector, remainder, charge, weights[k]))
        vectors, remainders, charges, sizes = zip(*channels, strict=True)
        tensor = np.array(vectors, complex).T.reshape(len(pending), n_letters, -1)
        tensor[abs(tensor) < ROUND_OFF * abs(tensor).max()] = 0
        mpo.tensors.append(tensor)
        mpo.charges.append(list(charges))
        mpo.weights.append(np.array(sizes))
        pending = np.array(remainders, complex)
    if owners is None and not has_ends:
        mpo.tensors[-1] = mpo.tensors[-1] @ pending
    return mpo
