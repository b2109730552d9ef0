"""The flavours of a train: combinations of the impurity's modes that have a bath each, in a good order."""

from itertools import permutations, product

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ...bath.modes import BathModes
from ...model import FockSpace, Polynomial, Problem
from ...model.polynomial import add, normal_ordered, quadratic
from ...numerics.arrays import NEGLIGIBLE, Array
from ...numerics.matrices import imaginary_part, real_part
from .kernels import SINGLE_EPSILON


class Arrangement:
    """c_mode = Σ rotation[mode, flavour] · c_flavour.

    `mixing` is what the rotation leaves of the off-diagonal Δ, as a relative error of G. Off-diagonal
    parts of Δ or of the levels that change G by less than `tolerance` are left out of `hamiltonian` and of
    the rotation, since they would cost the conserved charges.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.count = problem.n_modes
        z = problem.equilibrium[1] + 1j * np.pi / problem.beta * (2.0 ** np.arange(1, 12) - 1)  # type: ignore[index]
        delta = problem.hybridization(z)
        basis = _diagonalizing(delta) if _mixing(delta, z) > tolerance else np.eye(self.count) + 0j
        adjoint = basis.conj().T
        self.mixing = _mixing(adjoint @ delta @ basis, z)
        levels = adjoint @ problem.levels @ basis
        levels[(abs(levels) < tolerance * z[0].imag) & ~np.eye(self.count, dtype=bool)] = 0
        self.hamiltonian = add(quadratic(basis @ levels @ adjoint), problem.interaction)
        self.rotation = basis  # until the order is found, which needs the Hamiltonian in this basis
        self.rotation = basis[:, _order(self.operator(self.hamiltonian), self.count)]

    def operator(self, operator: Polynomial) -> Polynomial:
        """An operator of the modes, rewritten in terms of the flavours."""
        result: Polynomial = {}
        sums = [[(k, x) for k, x in enumerate(row) if abs(x) > NEGLIGIBLE] for row in self.rotation]
        for monomial, value in operator.items():
            factors = [[((d, k), x.conjugate() if d else x) for k, x in sums[mode]] for d, mode in monomial]
            for choice in product(*factors):
                key = tuple(letter for letter, _ in choice)
                result[key] = result.get(key, 0) + value * complex(np.prod([x for _, x in choice]))
        result = normal_ordered(result)
        least = NEGLIGIBLE * max(map(abs, result.values()), default=0)
        return {monomial: value for monomial, value in result.items() if abs(value) > least}

    def bath(self, baths: list[BathModes], flavour: int, mu: float) -> BathModes:
        """The one bath that the `baths` together make for this flavour, with energies counted from `mu`."""
        parts = []
        for bath in baths:
            weights = self.rotation[list(bath.orbitals), flavour]
            coupling = weights.conj() @ bath.coupling
            greater, lesser = coupling * (bath.greater @ weights), coupling * (bath.lesser @ weights)
            parts.append((np.diag(bath.energy), greater, lesser))
        poles, greater, lesser = map(np.concatenate, zip(*parts, strict=True))
        size = np.hypot(abs(greater), abs(lesser))
        kept = size > NEGLIGIBLE * size.max()
        root = np.sqrt(size[kept])[:, None]
        sources = greater[kept, None] / root, lesser[kept, None] / root
        return BathModes((0,), np.diag(poles[kept] - mu), root.T + 0j, *sources, np.ones(len(root)))

    def density_matrix(self, of_flavours: Array) -> Array:
        """A density matrix of the flavours, rewritten in terms of the modes."""
        fock = FockSpace(self.count)
        # The flavours are created in reverse order. The sign of that cancels at a fixed particle number.
        states = sparse.eye_array(fock.size, 1)
        for column in self.rotation.T:
            creator = sum(x * fock.creator(mode) for mode, x in enumerate(column) if abs(x) > NEGLIGIBLE)
            states = sparse.hstack([states, creator @ states], "csr")
        return (states.conj() @ (states @ of_flavours).T).T


def _mixing(delta: Array, z: Array) -> float:
    sizes = np.sqrt(z.imag[:, None] + abs(np.einsum("zii->zi", delta)))
    return float((abs(delta) * (1 - np.eye(delta.shape[1])) / sizes[:, None] / sizes[:, :, None]).max())


def _diagonalizing(delta: Array) -> Array:
    """The common eigenvectors of all Δ(z), if there are any: those of an arbitrary mixture of them."""
    spread = 1 + np.sin(np.arange(len(delta))) / 2
    mixture = np.tensordot(spread, imaginary_part(delta) + spread[:, None, None] / 7 * real_part(delta), 1)
    if abs(mixture.imag).max() < SINGLE_EPSILON * abs(mixture).max():
        mixture = mixture.real
    count, group = connected_components(abs(delta).max(0) > 0, directed=False)
    members = [np.flatnonzero(group == k) for k in range(count)]
    basis = block_diag(*(np.linalg.eigh(mixture[np.ix_(m, m)])[1] for m in members))
    places = np.argsort(np.concatenate(members))
    return basis[np.ix_(places, places)] + 0j


def _order(hamiltonian: Polynomial, count: int) -> list[int]:
    """The flavours in a row in which the strongest terms cross the fewest bonds."""
    strengths: dict[frozenset[int], float] = {}
    for monomial, value in hamiltonian.items():
        modes = frozenset(mode for _, mode in monomial)
        strengths[modes] = strengths.get(modes, 0) + abs(value) ** 2
    touched = np.array([[mode in modes for mode in range(count)] for modes in strengths if modes], bool)
    weights = np.array([strength for modes, strength in strengths.items() if modes])

    def cost(order: list[int]) -> float:
        rows = touched.reshape(-1, count)[:, order]
        return float(weights @ (count - rows.argmax(1) - rows[:, ::-1].argmax(1)))

    best = list(range(count))
    while True:
        moves = []
        for old, new in permutations(range(count), 2):
            rest = best[:old] + best[old + 1 :]
            moves.append([*rest[:new], best[old], *rest[new:]])
        if cost(better := min(moves, key=cost)) >= cost(best) * (1 - NEGLIGIBLE):
            return best
        best = better
