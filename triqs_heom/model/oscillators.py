"""The few states of all phonons together that an impurity needs, and its Fock space with them.

The phonons become part of the system, so nothing is assumed of their coupling. Their states are the natural
ones of a model ensemble: thermal about the displacement of each likely charge, and shaken as they are when an
electron comes or goes. A refinement takes more of these states at each step.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..exceptions import InputError
from ..numerics.arrays import Array
from .fock import Entries, FockSpace
from .phonons import Phonons

MOST_STATES = 200
_JOINED = 30  # states of each of two groups of oscillators, from whose products those of both are chosen
_UNLIKELY = 1e-10  # the weight of a member of the ensemble, or of a state, that is left out
_TWICE = 0.1  # the weight of a second electron that comes or goes, against that of the first


class Oscillators(NamedTuple):
    """H = `energy` + Σₐ nₐ fields[a], on states that come in the order of their `weights`."""

    energy: Array
    fields: Array
    weights: Array

    @classmethod
    def of(cls, phonons: Phonons, beta: float, occupations: Array, populations: Array) -> "Oscillators":
        """For an impurity whose Fock states, with these `occupations`, have about these `populations`."""
        weights, before, after = _ensemble(phonons.forces(occupations), occupations, populations)
        mean = weights @ before

        def single(k: int) -> _Group:
            frequency = phonons.frequencies[k]
            old, new = ((forces[:, k] - mean[k]) / frequency for forces in (before, after))
            x, quanta, members = _displaced(old, new, beta * frequency)
            # The states are those around the mean displacement, so that x lacks this constant.
            whole = x - 2 * mean[k] / frequency * np.eye(len(x))
            energy = frequency * quanta - mean[k] * x - phonons.offsets[k] * whole
            return _Group(energy, np.multiply.outer(phonons.couplings[k], whole), members).natural(weights)

        def both(one: _Group, other: _Group) -> _Group:
            return one.joined(other).natural(weights)

        energy, fields, members = reduce(both, map(single, range(len(mean))))
        return cls(energy, fields, np.tensordot(weights, members, 1).diagonal())

    def needed(self, lost: float) -> int:
        """How many states leave out no more than this weight."""
        return int(np.count_nonzero(np.cumsum(self.weights[::-1]) > lost))

    def first(self, count: int, fillings: Array) -> "Oscillators":
        """So many states, in the basis that is stationary at these fillings."""
        energy, fields = self.energy[:count, :count], self.fields[:, :count, :count]
        basis = np.linalg.eigh(energy + np.tensordot(fillings, fields, 1))[1]
        return Oscillators(basis.T @ energy @ basis, basis.T @ fields @ basis, self.weights[:count])

    def thermal(self, occupations: Array, beta: float) -> Array:
        """Their thermal state beside electrons that stay as they are."""
        energies, states = np.linalg.eigh(self.energy + np.tensordot(occupations, self.fields, 1))
        populations = np.exp(-beta * (energies - energies[0]))
        return np.asarray(states * populations @ states.T / populations.sum())


class _Group(NamedTuple):
    """Some of the oscillators, with their density matrix in each member of the ensemble."""

    energy: Array
    fields: Array
    members: Array

    def natural(self, weights: Array) -> "_Group":
        values, states = np.linalg.eigh(-np.tensordot(weights, self.members, 1))
        states = states[:, -values > _UNLIKELY]
        return _Group(*(states.T @ x @ states for x in self))

    def joined(self, other: "_Group") -> "_Group":
        one, other = (_Group(*(x[..., :_JOINED, :_JOINED] for x in group)) for group in (self, other))
        left, right = np.eye(len(one.energy)), np.eye(len(other.energy))
        energy, fields = (np.kron(x, right) + np.kron(left, y) for x, y in zip(one[:2], other, strict=False))
        return _Group(energy, fields, np.array([*map(np.kron, one.members, other.members)]))


def _ensemble(forces: Array, occupations: Array, populations: Array) -> tuple[Array, Array, Array]:
    """The weight of each member, the forces in which it was thermal, and those in which it is now."""
    distinct, kind = np.unique(forces.round(12), axis=0, return_inverse=True)
    member = np.eye(len(distinct))[kind.ravel()]
    electrons = occupations.sum(axis=1)
    is_next = electrons[:, None] + electrons - 2.0 * occupations @ occupations.T == 1
    steps = member.T @ (is_next @ member)
    steps /= steps.sum(axis=1, keepdims=True)
    at_rest = np.diag(populations @ member)
    weights = at_rest + at_rest @ steps + _TWICE * at_rest @ steps @ steps
    before, after = np.nonzero(weights > _UNLIKELY**0.5)
    return weights[before, after] / weights[before, after].sum(), distinct[before], distinct[after]


def _displaced(before: Array, after: Array, coldness: float) -> tuple[Array, Array, Array]:
    """b + b†, b†b, and the time average of a thermal state whose force changes. The unit of energy is Ω."""
    reach = (abs(after) + abs(after - before)).max() + np.sqrt(-np.log(_UNLIKELY) / coldness)
    if reach**2 > 2 * MOST_STATES:
        raise InputError(
            f"A phonon would need over {MOST_STATES} states, since its frequency is far below its coupling "
            "or the temperature. Raise its frequency."
        )
    numbers = np.arange((reach + 4) ** 2)
    x, quanta = np.diag(numbers[1:] ** 0.5, 1) + np.diag(numbers[1:] ** 0.5, -1), np.diag(numbers)
    states = {force: np.linalg.eigh(quanta + force * x)[1] for force in {*before, *after}}
    thermal = np.exp(-coldness * numbers) * -np.expm1(-coldness)
    members = [
        states[new] * ((states[new].T @ states[old]) ** 2 @ thermal) @ states[new].T
        for old, new in zip(before, after, strict=True)
    ]
    return x, quanta, np.array(members)


class FockWithPhonons(FockSpace):
    """One copy of the `electrons`' states for each state of the oscillators, which is in the higher bits."""

    def __init__(self, electrons: FockSpace, oscillators: Oscillators) -> None:
        self._electrons, self.oscillators, self.copies = electrons, oscillators, len(oscillators.energy)
        self.n_modes, self.size = electrons.n_modes, self.copies * electrons.size
        self.occupations = np.tile(electrons.occupations, (self.copies, 1))
        self.states = (electrons.states + (np.arange(self.copies)[:, None] << self.n_modes)).ravel()
        self._starts = electrons.size * np.arange(self.copies)[:, None]

    @property
    def electrons(self) -> FockSpace:
        return self._electrons

    def action(self, monomial: tuple[tuple[bool, int], ...]) -> Entries:
        rows, columns, signs = self._electrons.action(monomial)
        return (rows + self._starts).ravel(), (columns + self._starts).ravel(), np.tile(signs, self.copies)

    def permuted(self, image: tuple[int, ...]) -> tuple[Array, Array]:
        states, signs = self._electrons.permuted(image)
        return np.where(states < 0, -1, states + self._starts).ravel(), np.tile(signs, self.copies)

    def with_phonons(self, matrix: sparse.csr_array) -> sparse.csr_array:
        energy, fields, _ = self.oscillators
        filled = self._electrons.occupations[:, : len(fields)]
        blocks = energy + np.tensordot(filled, fields, 1)
        blocks *= abs(blocks) > _UNLIKELY * abs(blocks).max()
        state, p, q = np.nonzero(blocks)
        places = (state + self._starts[k, 0] for k in (p, q))
        return matrix + sparse.csr_array((blocks[state, p, q], tuple(places)), shape=matrix.shape)

    def lifted(self, operator: Array) -> Array:
        return np.kron(np.eye(self.copies), operator)

    def traced(self, rho: Array) -> Array:
        return np.einsum("papb->ab", rho.reshape(self.copies, -1, self.copies, self._electrons.size))

    def thermalized(self, rho: Array, beta: float) -> Array:
        thermal = self.thermal_states(beta)
        return np.einsum("ab,apq->paqb", rho, thermal).reshape(self.size, self.size)

    def thermal_states(self, beta: float) -> Array:
        """That of the oscillators beside each state of the electrons."""
        filled = self._electrons.occupations[:, : len(self.oscillators.fields)]
        return np.array([self.oscillators.thermal(x, beta) for x in filled])
