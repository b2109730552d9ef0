"""The flavours of a train: combinations of the impurity's modes, in a good basis and a good order."""

from functools import cached_property, reduce
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...bath.modes import BathModes
from ...model import FockSpace, Polynomial, Problem
from ...model.polynomial import add, normal_ordered, occupation_change, quadratic
from ...numerics.arrays import NEGLIGIBLE, Array
from .basis import candidates
from .operators import Conserved, Drive, commutator

UNCERTAIN = 1e-6  # the relative error of a basis that was found from data
_TRIFLE = 0.1  # of the tolerance, for each single term of the Hamiltonian that is left out
_HOPPING = 10  # an interaction must be this much stronger than a hopping to entangle two flavours as much
_CHEAPER = 0.7  # the factor by which a later basis must lower the cost


def arranged(problem: Problem, tolerance: float) -> "Arrangement":
    """The cheapest of a few bases. What changes G by less than `tolerance` may be left out."""
    z = problem.equilibrium[1] + 1j * np.pi / problem.beta * (2.0 ** np.arange(1, 12) - 1)  # type: ignore[index]
    delta = problem.hybridization(z)
    scaled = delta / (z.imag + np.linalg.norm(delta, 2, axis=(1, 2)))[:, None, None]
    bases = candidates(scaled, problem.levels / z[0].imag, problem.interaction, _TRIFLE * tolerance)
    given = Arrangement(problem, next(bases), z, delta, tolerance)
    if not (given.moves or given.coupling.any()):
        return given
    others = [Arrangement(problem, basis, z, delta, tolerance) for basis in bases]
    # Of two that cost about the same, the one with the more diagonal Δ entangles the flavours less.
    ranked = [*others, given] if given.coupling.any() else [given, *others]
    return reduce(lambda best, other: other if other.cost < _CHEAPER * best.cost else best, ranked)


class Arrangement:
    """c_mode = Σ rotation[mode, flavour] · c_flavour. All other attributes are in terms of the flavours.

    `coupling` is the size of each off-diagonal element of Δ that is kept. Small ones are left out, as are
    small terms that move particles, since they would cost the conserved charges. `mixing` is the relative
    error of G that this leaves.
    """

    def __init__(self, problem: Problem, basis: Array, z: Array, delta: Array, tolerance: float) -> None:
        self.count, self._least = problem.n_modes, _TRIFLE * tolerance * z[0].imag
        self._n_cores = self.count + bool(problem.phonons)
        sizes = abs(basis.conj().T @ delta @ basis)
        dampings, sizes = np.sqrt(z.imag[:, None] + sizes.diagonal(0, 1, 2)), sizes * (1 - np.eye(self.count))
        errors = (sizes / dampings[:, None] / dampings[:, :, None]).max(0)
        is_kept = np.maximum(errors, errors.T) > tolerance
        self.mixing, coupling = float(errors[~is_kept].max()), is_kept * sizes.max(0)

        self.rotation = basis  # until the order is found, which needs the Hamiltonian in this basis
        order = _order(add(self._pruned(problem.hamiltonian), quadratic(1j * coupling)), self.count)
        self.rotation, self.coupling = basis[:, order], coupling[np.ix_(order, order)]
        self.hamiltonian, self.interaction = map(self._pruned, (problem.hamiltonian, problem.interaction))
        self.moves = {m: x for m, x in self.hamiltonian.items() if occupation_change(m, self.count).any()}
        self.partners: list[list[int]] = [np.flatnonzero(row).tolist() for row in self.coupling]

    @cached_property
    def conserved(self) -> Conserved:
        return Conserved(self._n_cores, add(self.hamiltonian, quadratic(1j * self.coupling)))

    @cached_property
    def cost(self) -> float:
        """In arbitrary units. Each bond is about as large as its channels are many."""
        drives = [Drive(a, slot, b, 1.0) for a, row in enumerate(self.partners) for slot, b in enumerate(row)]
        bonds = commutator(self.hamiltonian, self.conserved, drives).charges
        return float(sum(len(channels) ** 3 for channels in bonds))

    def _pruned(self, operator: Polynomial) -> Polynomial:
        terms = self.operator(operator).items()
        return {m: x for m, x in terms if abs(x) > self._least or not occupation_change(m, self.count).any()}

    def operator(self, operator: Polynomial) -> Polynomial:
        """An operator of the modes, rewritten in terms of the flavours, one factor after the other."""
        sums = [[(k, x) for k, x in enumerate(row) if abs(x) > NEGLIGIBLE] for row in self.rotation.tolist()]
        for place in range(max(map(len, operator), default=0)):
            old, operator = operator, {m: x for m, x in operator.items() if len(m) <= place}
            for monomial, value in old.items():
                for is_dagger, mode in monomial[place : place + 1]:
                    for k, x in sums[mode]:
                        new = (*monomial[:place], (is_dagger, k), *monomial[place + 1 :])
                        operator[new] = operator.get(new, 0) + value * (x.conjugate() if is_dagger else x)
        result = normal_ordered(operator)
        least = NEGLIGIBLE * max(map(abs, result.values()), default=0)
        return {monomial: value for monomial, value in result.items() if abs(value) > least}

    def bath(self, baths: list[BathModes], flavour: int, mu: float) -> BathModes:
        """This flavour's row of Δ, with energies counted from `mu`.

        It alone feels these modes. They are driven by the `orbitals`, which are itself and its partners.
        """
        drivers, residues = [flavour, *self.partners[flavour]], dict[complex, Array]()
        for bath in baths:
            weights = self.rotation[np.ix_(bath.orbitals, drivers)]
            sources = np.stack([bath.greater @ weights, bath.lesser @ weights], 1)
            felt = (weights[:, 0].conj() @ bath.coupling)[:, None, None]
            for pole, x in zip(bath.energy.diagonal(), felt * sources, strict=True):
                residues[pole] = residues.get(pole, 0) + x
        poles, (greater, lesser) = np.array([*residues]), np.stack([*residues.values()], 1)
        size = np.hypot(abs(greater), abs(lesser)).max(1)
        kept = size > UNCERTAIN * size.max()
        root = np.sqrt(size[kept])[:, None]
        energy, ones = np.diag(poles[kept] - mu), np.ones(len(root))
        return BathModes(tuple(drivers), energy, root.T + 0j, greater[kept] / root, lesser[kept] / root, ones)

    def density_matrix(self, of_flavours: Array) -> Array:
        """A density matrix of the flavours, rewritten in terms of the modes."""
        fock = FockSpace(self.count)
        # The flavours are created in reverse order. The sign of that cancels at a fixed particle number.
        states = sparse.eye_array(fock.size, 1)
        for column in self.rotation.T:
            creator = sum(x * fock.creator(mode) for mode, x in enumerate(column) if abs(x) > NEGLIGIBLE)
            states = sparse.hstack([states, creator @ states], "csr")
        return (states.conj() @ (states @ of_flavours).T).T


def _order(hamiltonian: Polynomial, count: int) -> list[int]:
    """The flavours in a row in which the strongest terms cross the fewest bonds."""
    strengths: dict[frozenset[int], float] = {}
    for monomial, value in hamiltonian.items():
        modes = frozenset(mode for _, mode in monomial)
        size = abs(value) * (_HOPPING if len(monomial) == len(modes) == 2 else 1)
        strengths[modes] = strengths.get(modes, 0) + size**2
    touched = np.array([[mode in modes for mode in range(count)] for modes in strengths if modes], bool)
    weights = np.array([strength for modes, strength in strengths.items() if modes])

    def cost(order: list[int]) -> float:
        rows = touched.reshape(-1, count)[:, order]
        return float(weights @ (count - rows.argmax(1) - rows[:, ::-1].argmax(1)))

    def improved(best: list[int]) -> list[int]:
        moves = []
        for old, new in permutations(range(count), 2):
            rest = best[:old] + best[old + 1 :]
            moves.append([*rest[:new], best[old], *rest[new:]])
        better = min(moves, key=cost)
        return improved(better) if cost(better) < cost(best) * (1 - NEGLIGIBLE) else best

    # No single move leads to the order in which all flavours that hop into each other are neighbours.
    hops = np.zeros((count, count))
    for (_, a), (_, b) in (monomial for monomial in hamiltonian if len(monomial) == 2):
        hops[a, b] = 1
    grouped = np.argsort(connected_components(hops)[1], kind="stable").tolist()
    return min(improved(list(range(count))), improved(grouped), key=cost)
