"""The thermal eigenstates of a closed system, and its Lehmann sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.arrays import COMPLEX_BYTES, EPSILON, Array
from ..runtime.deadline import check_deadline
from .fock import Charges, FockSpace, entries_of
from .polynomial import Polynomial

DENSE = 64  # up to this many rows, a dense matrix is faster than a sparse one


def lehmann_sum(kernel: Callable[[Array], Array], points: Array, weights: Array) -> Array:
    """Σ_p kernel(points)[:, p] · weights[p], in pieces that keep the kernel's table small."""
    pieces = np.array_split(points, 1 + len(points) * len(weights) // 2**19)
    return np.concatenate([np.tensordot(kernel(x[:, None]), weights, 1) for x in pieces])


@dataclass(frozen=True, eq=False)
class LehmannGreen:
    """G and F = GΣ as sums over real poles."""

    poles: Array  # (P,)
    weights: Array  # (P, 2, N, N)
    error = 0.0

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """G and F for Im z > 0, each of shape (len(z), N, N)."""
        both = lehmann_sum(lambda x: 1 / (x - self.poles), z, self.weights)
        return both[:, 0], both[:, 1]


class Transitions(NamedTuple):
    """From |a⟩ to |b⟩, one to a row."""

    energy: Array  # E_b − E_a
    before: Array  # the population of a
    after: Array  # that of b
    amplitudes: Array  # ⟨b|O|a⟩, with a column for each operator


class Eigenstates:
    """The eigenstates of a Hamiltonian, found sector by sector when they are first needed."""

    def __init__(self, fock: FockSpace, hamiltonian: Polynomial, beta: float) -> None:
        self.fock, self.beta, self.hamiltonian = fock, beta, fock.with_phonons(fock.matrix(hamiltonian))
        self.charges = Charges.find(fock.n_modes, [hamiltonian], [])
        self._sector = np.unique(self.charges.of(fock.occupations), axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(self._sector, kind="stable")
        self.sectors = np.split(order, np.cumsum(np.bincount(self._sector))[:-1])  # the states of each

    def _handy(self, matrix: sparse.csr_array) -> Any:
        return matrix.toarray() if self.fock.size <= DENSE else matrix

    @cached_property
    def eigen(self) -> list[tuple[Array, Array]]:
        """The energies and the eigenvectors of each sector."""
        matrix, found = self._handy(self.hamiltonian), []
        matrix = matrix if self.hamiltonian.data.imag.any() else matrix.real
        for members in self.sectors:
            check_deadline()
            block = matrix[members][:, members]
            found.append(np.linalg.eigh(block.toarray() if sparse.issparse(block) else block))
        return list(found)

    @cached_property
    def populations(self) -> list[Array]:
        ground = min(energies[0] for energies, _ in self.eigen)
        boltzmann = [np.exp(-self.beta * (energies - ground)) for energies, _ in self.eigen]
        partition = sum(factors.sum() for factors in boltzmann)
        return [factors / partition for factors in boltzmann]

    def thermal_columns(self, least: float = EPSILON) -> sparse.csr_array:
        """Ψ with ΨΨ† the thermal state, less the eigenstates whose population is below `least`."""
        sectors = zip(self.eigen, self.populations, strict=True)
        blocks = [(vectors * np.sqrt(p))[:, p > least] for (_, vectors), p in sectors]
        return sparse.csr_array(sparse.block_diag(blocks))[np.argsort(np.concatenate(self.sectors))]

    def density_matrix(self, n_modes: int) -> Array:
        """The thermal state of the first modes, on their whole Fock space, with the others traced out."""
        rho = np.zeros((2**n_modes,) * 2, complex)
        for members, (_, vectors), p in zip(self.sectors, self.eigen, self.populations, strict=True):
            amplitudes = vectors * np.sqrt(p)
            traced, kept = np.divmod(self.fock.states[members], 2**n_modes)
            for configuration in np.unique(traced):
                rows = traced == configuration
                rho[np.ix_(kept[rows], kept[rows])] += amplitudes[rows] @ amplitudes[rows].conj().T
        return rho

    def transitions(self, operators: Sequence[sparse.csr_array], count: Callable[[int], None]) -> Transitions:
        """The transitions that carry weight. `count` is called with their number so far, and may raise."""
        stacked, size = sparse.vstack(operators, "csr"), self.fock.size
        (to, of, values), offsets = entries_of(stacked), size * np.arange(len(operators))[:, None]
        stacked, least, total = self._handy(stacked), EPSILON * abs(values).max(initial=0) ** 2, 0
        rows = [(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, len(operators)), complex))]
        for a, b in np.unique([self._sector[of], self._sector[to % size]], axis=1).T:
            if max(self.populations[a].max(), self.populations[b].max()) < EPSILON:
                continue
            check_deadline()
            (low, kets), (high, bras) = self.eigen[a], self.eigen[b]
            block = stacked[(self.sectors[b] + offsets).ravel()][:, self.sectors[a]] @ kets
            amplitudes = (bras.conj().T @ block.reshape(len(operators), len(high), -1)).transpose(1, 2, 0)
            before, after = np.meshgrid(self.populations[a], self.populations[b])
            kept = (before + after) * (abs(amplitudes) ** 2).sum(2) > least
            count(total := total + int(kept.sum()))
            rows.append(((high[:, None] - low)[kept], before[kept], after[kept], amplitudes[kept]))
        return Transitions(*map(np.concatenate, zip(*rows, strict=True)))

    def green(
        self, n_modes: int, interaction: Polynomial, require: Callable[[float], None] = lambda n_bytes: None
    ) -> LehmannGreen:
        """G and F of the first modes. `require` is called with the bytes that they need, and may raise."""
        h_int, of_mode = self.fock.with_phonons(self.fock.matrix(interaction)), self.charges.of_mode[:n_modes]
        poles, weights = list[Array](), list[Array]()

        def count(more: int) -> None:  # the weights of G and F are held twice while they are joined
            require(4 * COMPLEX_BYTES * n_modes**2 * (more + sum(map(len, poles))))

        for charge in np.unique(of_mode, axis=0):
            modes = np.flatnonzero((of_mode == charge).all(1))
            creators = [self.fock.creator(mode) for mode in modes.tolist()]
            # F is scaled by the size of h_int, so that the unit of energy does not select the transitions.
            unit = abs(h_int.data).max(initial=0) or 1.0
            found = self.transitions(creators + [(h_int @ c - c @ h_int) / unit for c in creators], count)
            both = found.amplitudes.reshape(-1, 2, len(modes)) * [[1], [unit]]
            rounded = np.round(found.energy * self.beta / 1e-11)  # degenerate transitions share one pole
            _, first, line = np.unique(rounded, return_index=True, return_inverse=True)
            terms = np.einsum("p,pi,psj->psij", found.before + found.after, both[:, 0].conj(), both)
            summed = np.zeros((len(first), *terms.shape[1:]), complex)
            np.add.at(summed, line, terms)
            poles.append(found.energy[first])
            weights.append(np.zeros((len(first), 2, n_modes, n_modes), complex))
            weights[-1][:, :, modes[:, None], modes] = summed
        return LehmannGreen(np.concatenate(poles), np.concatenate(weights))
