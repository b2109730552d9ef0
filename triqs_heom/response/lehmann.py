"""Exact diagonalization, for an impurity with no bath or with a few sharp bath levels."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..atom import Charges, FockSpace, Polynomial

_NEGLIGIBLE = 1e-16


@dataclass(frozen=True, eq=False)
class LehmannGreen:
    """G and F = GΣ as sums over real poles."""

    poles: Array  # (P,)
    weights: Array  # (P, 2, N, N)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """G and F for Im z > 0, each of shape (len(z), N, N)."""
        pieces = np.array_split(z, 1 + len(z) * len(self.poles) // 2**20)
        both = np.concatenate([np.tensordot(1 / (x[:, None] - self.poles), self.weights, 1) for x in pieces])
        return both[:, 0], both[:, 1]


class Eigenstates:
    """The thermal eigenstates of a Hamiltonian, found sector by sector."""

    def __init__(self, fock: FockSpace, hamiltonian: Polynomial, beta: float) -> None:
        self.fock, self.beta = fock, beta
        self.charges = Charges.find(fock.n_modes, [hamiltonian], [])
        matrix = fock.matrix(hamiltonian)
        matrix = matrix if matrix.data.imag.any() else matrix.real
        labels, sector = np.unique(self.charges.of(fock.occupations), axis=0, return_inverse=True)
        self.states = {tuple(q): np.flatnonzero(sector.ravel() == k) for k, q in enumerate(labels)}
        self.eigen = {q: np.linalg.eigh(matrix[s][:, s].toarray()) for q, s in self.states.items()}
        ground = min(energies[0] for energies, _ in self.eigen.values())
        boltzmann = {q: np.exp(-beta * (energies - ground)) for q, (energies, _) in self.eigen.items()}
        partition = sum(factors.sum() for factors in boltzmann.values())
        self.populations = {q: factors / partition for q, factors in boltzmann.items()}

    def density_matrix(self, n_modes: int) -> Array:
        """The thermal state of the first modes, on their whole Fock space, with the others traced out."""
        rho = np.zeros((2**n_modes,) * 2, complex)
        for q, members in self.states.items():
            amplitudes = self.eigen[q][1] * np.sqrt(self.populations[q])
            traced, kept = np.divmod(self.fock.states[members], 2**n_modes)
            for configuration in np.unique(traced):
                rows = traced == configuration
                rho[np.ix_(kept[rows], kept[rows])] += amplitudes[rows] @ amplitudes[rows].conj().T
        return rho

    def green(self, n_modes: int, interaction: Polynomial) -> LehmannGreen:
        """G and F of the first modes."""
        h_int = self.fock.matrix(interaction)
        creators = [self.fock.creator(mode) for mode in range(n_modes)]
        commutators = [h_int @ creator - creator @ h_int for creator in creators]
        of_mode = self.charges.of_mode[:n_modes]
        poles, weights = [np.zeros(0)], [np.zeros((0, 2, n_modes, n_modes), complex)]
        for charge in np.unique(of_mode, axis=0):
            modes = np.flatnonzero((of_mode == charge).all(1))
            for q, members in self.states.items():
                above = tuple(self.charges.reduced(q + charge))
                if above not in self.states:
                    continue
                thermal = self.populations[above][:, None] + self.populations[q]
                if thermal.max() < _NEGLIGIBLE:
                    continue
                (low, before), (high, after) = self.eigen[q], self.eigen[above]
                c, f = (
                    np.array(
                        [after.conj().T @ (ops[m][self.states[above]][:, members] @ before) for m in modes]
                    )
                    for ops in (creators, commutators)
                )
                kept = thermal * (abs(c) ** 2).sum(0) > _NEGLIGIBLE
                weight = np.zeros((kept.sum(), 2, n_modes, n_modes), complex)
                weight[:, :, modes[:, None], modes] = np.einsum(
                    "p,ip,sjp->psij", thermal[kept], c[:, kept].conj(), np.array([c[:, kept], f[:, kept]])
                )
                poles.append((high[:, None] - low)[kept])
                weights.append(weight)
        return _merged(np.concatenate(poles), np.concatenate(weights), 1e-11 / self.beta)


def _merged(poles: Array, weights: Array, resolution: float) -> LehmannGreen:
    _, first, group = np.unique(np.round(poles / resolution), return_index=True, return_inverse=True)
    summed = np.zeros((len(first), *weights.shape[1:]), complex)
    np.add.at(summed, group, weights)
    return LehmannGreen(poles[first], summed)
