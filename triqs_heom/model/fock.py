"""The Fock space of a few fermionic modes, and the additive quantum numbers that divide it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics.arrays import Array
from .polynomial import Monomial, Polynomial, occupation_change

Entries = tuple[Array, Array, Array]  # the rows, columns and values of a sparse matrix


def entries_of(matrix: sparse.csr_array) -> Entries:
    matrix = matrix.tocsr()
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data


def overlaps(dense: Iterable[Array], operators: list[sparse.csr_array]) -> Array:
    """Tr[operator_j† dense_i]."""
    entries = [entries_of(x) for x in operators]
    return np.array([[np.vdot(values, a[rows, columns]) for rows, columns, values in entries] for a in dense])


class FockSpace:
    """States c†_i c†_j … |0⟩ with i < j < …, each named by the integer whose bits i, j, … are set.

    `occupancy` keeps only the states whose particle number lies in that closed range, and `excluded`
    drops those in which all modes of one of its groups are filled.
    """

    copies = 1  # of each state, which differ in the state of the phonons

    def __init__(
        self,
        n_modes: int,
        occupancy: tuple[int, int] | None = None,
        excluded: tuple[tuple[int, ...], ...] = (),
    ) -> None:
        self.n_modes = n_modes
        bits = (np.arange(2**n_modes)[:, None] >> np.arange(n_modes)) & 1
        lowest, highest = occupancy or (0, n_modes)
        kept = (bits.sum(1) >= lowest) & (bits.sum(1) <= highest)
        for group in excluded:
            kept &= ~bits[:, list(group)].all(1)
        self.states = np.flatnonzero(kept)
        self.occupations = bits[kept]
        self.size = len(self.states)
        self._position = np.where(kept, np.cumsum(kept) - 1, -1)
        self._sign = 1 - 2 * (bits.sum(1) % 2)

    def action(self, monomial: Monomial) -> Entries:
        """The entries of the monomial's matrix, projected on this space; the values are ±1."""
        states, columns, signs = self.states, np.arange(self.size), np.ones(self.size, int)
        for dagger, mode in reversed(monomial):
            alive = ((states >> mode) & 1) != dagger
            states, columns = states[alive] ^ (1 << mode), columns[alive]
            signs = signs[alive] * self._sign[states & ((1 << mode) - 1)]
        rows = self._position[states]
        return rows[rows >= 0], columns[rows >= 0], signs[rows >= 0]

    def permuted(self, image: tuple[int, ...]) -> tuple[Array, Array]:
        """Where each state goes if mode i becomes image[i], or −1 if it leaves the space, and its sign."""
        modes = np.array(image)
        places = np.arange(len(modes))
        crossings = ((modes[:, None] > modes) & (places[:, None] < places)).astype(int)
        swaps = ((self.occupations @ crossings) * self.occupations).sum(1)
        return self._position[self.occupations @ (1 << modes)], 1 - 2 * (swaps % 2)

    def matrix(self, polynomial: Polynomial) -> sparse.csr_array:
        """The operator's matrix."""
        shape = (self.size, self.size)
        if not polynomial:
            return sparse.csr_array(shape, dtype=complex)
        rows, columns, signs = zip(*map(self.action, polynomial), strict=True)
        values = [complex(x) * sign for x, sign in zip(polynomial.values(), signs, strict=True)]
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        result = sparse.csr_array(entries, shape=shape)
        result.eliminate_zeros()
        return result

    @property
    def electrons(self) -> "FockSpace":
        """The space without phonons. The next four methods change nothing unless there are some."""
        return self

    def with_phonons(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The matrix plus their energy and their coupling."""
        return matrix

    def lifted(self, operator: Array) -> Array:
        """An operator of the `electrons` that leaves them alone."""
        return operator

    def traced(self, rho: Array) -> Array:
        """The state of the `electrons`."""
        return rho

    def thermalized(self, rho: Array, beta: float) -> Array:
        """A state of the `electrons`, with phonons that have settled around it."""
        return rho

    def anticommutators(
        self, rho: Array, left: list[sparse.csr_array], right: list[sparse.csr_array]
    ) -> Array:
        """⟨{left_i, right_j†}⟩ for matrices on this space, with `rho` on the whole Fock space."""
        rho = rho[np.ix_(self.states, self.states)]
        return overlaps((a @ rho + rho @ a for a in left), right)

    def density(self, rho: Array) -> Array:
        """The matrix ⟨c†_j c_i⟩."""
        c = [self.annihilator(mode) for mode in range(self.n_modes)]
        return overlaps((x @ rho for x in c), c)

    def gaussian_state(self, density: Array) -> Array:
        """The density matrix that has this `density` and obeys Wick's theorem."""
        fillings, orbitals = np.linalg.eigh(density)
        state = np.eye(self.size, dtype=complex)
        for filling, orbital in zip(fillings, orbitals.T, strict=True):
            natural = self.matrix({((False, mode),): x for mode, x in enumerate(orbital.conj())})
            state = (1 - filling) * state + (2 * filling - 1) * (natural.conj().T @ (natural @ state))
        return state

    def annihilator(self, mode: int) -> sparse.csr_array:
        """The matrix of c_mode."""
        return self.matrix({((False, mode),): 1})

    def creator(self, mode: int) -> sparse.csr_array:
        """The matrix of c†_mode."""
        return self.matrix({((True, mode),): 1})


@dataclass(frozen=True, eq=False)
class Charges:
    """Conserved sums of occupations: particle numbers (modulus 0) and parities (modulus 2)."""

    of_mode: Array  # (modes, charges)
    moduli: Array  # (charges,)

    @classmethod
    def find(cls, n_modes: int, operators: Iterable[Polynomial], mixed: Iterable[Iterable[int]]) -> "Charges":
        """All charges that the operators conserve, if particles also move within each group of `mixed`."""
        unit = np.eye(n_modes, dtype=int)
        moves = {tuple(occupation_change(monomial, n_modes)) for op in operators for monomial in op}
        for first, *others in mixed:
            moves.update(tuple(unit[first] - unit[other]) for other in others)
        numbers, parities = list(unit), list[Array]()
        for move in map(np.array, sorted(moves)):
            numbers, lost = _conserved_by(numbers, move)
            # A lost number may live on as a parity, alone or combined with another one that the move flips.
            odd = [q for q in parities + lost if q @ move % 2]
            even = [q for q in parities + lost if not q @ move % 2]
            parities = [q % 2 for q in even] + [(q + odd[0]) % 2 for q in odd[1:]]
        moduli = np.array([0] * len(numbers) + [2] * len(parities), int)
        return cls(np.array(numbers + parities, int).reshape(-1, n_modes).T.copy(), moduli)

    def of(self, occupations: Array) -> Array:
        """The charges of occupations, or of changes in them, given along the last axis."""
        return self.reduced(occupations @ self.of_mode)

    def reduced(self, charges: Array) -> Array:
        """The charges with every parity brought to 0 or 1."""
        return np.where(self.moduli == 2, charges % 2, charges)


def _conserved_by(numbers: list[Array], move: Array) -> tuple[list[Array], list[Array]]:
    """Another integer basis for `numbers`, by Euclid: those that the move keeps, and at most one other."""
    kept = [q for q in numbers if q @ move == 0]
    broken = [q for q in numbers if q @ move != 0]
    while len(broken) > 1:
        pivot, *rest = sorted(broken, key=lambda q: abs(q @ move))
        rest = [q - (q @ move) // (pivot @ move) * pivot for q in rest]
        kept += [q for q in rest if q @ move == 0]
        broken = [pivot] + [q for q in rest if q @ move != 0]
    return kept, broken
