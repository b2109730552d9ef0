"""The stationary state of a hierarchy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..hierarchy import Generator, Space
from . import idr

_MOST_PRODUCTS = 6000
_SHADOWS = 3
VECTORS = idr.vectors_needed(_SHADOWS) + 2


@dataclass(frozen=True, eq=False)
class State:
    """A vector of auxiliary operators; `shortfall` is how far its residual stayed above the tolerance, or 0."""

    space: Space
    vector: Array
    shortfall: float = 0.0

    @property
    def density_matrix(self) -> Array:
        rho = self.space.operator(self.vector)
        return (rho + rho.conj().T) / (2 * np.trace(rho).real)

    def currents(self) -> Array:
        """The particles per unit time that enter the impurity from each bath, from the first tier."""
        h, fock = self.space.hierarchy, self.space.liouville.fock
        currents = np.zeros(len(h.baths))
        for b, bath in enumerate(h.baths):
            first_tier = np.array([self.space.operator(self.vector, j) for j in h.indices(b, -1)])
            for orbital, coupling in zip(bath.orbitals, bath.coupling, strict=True):
                rows, columns, signs = fock.action(((True, orbital),))
                currents[b] += 2 * (coupling @ first_tier[:, columns, rows] @ signs).imag
        return currents


def held_states(
    space: Space,
    hamiltonian: sparse.csr_array,
    held: Sequence[Array],
    broadening: float,
    tolerance: float,
    interrupt: Callable[[], None] = lambda: None,
) -> list[State]:
    """For each of the orthonormal operators B_j in `held`, solve 𝓛x = iκ Σ_i B_i (Tr[B_i x] − δ_ij).

    If `held` is the identity alone, this is the stationary state, as the trace is conserved. Otherwise the
    solutions span the states that a pump on the B_i can keep stationary. κ is `broadening`, the width
    that the baths give to the impurity's levels. `interrupt` is called at every step, and may raise.

    The preconditioner is the diagonal of 𝓛, damped by that width and by the hopping within the baths;
    without the damping, the near-zeros of the diagonal cost several times as many steps.
    """
    generator = Generator(space, hamiltonian)
    energies = space.hierarchy.energies
    hopping = np.linalg.norm(energies - np.diag(np.diag(energies)), axis=1)
    shift = 2.5 * broadening + 0.5 * np.median(hopping)
    preconditioner = generator.diagonal()
    preconditioner -= 1j * shift
    np.divide(shift, preconditioner, out=preconditioner)
    top, elements = space.locate()
    basis = np.array([b[space.liouville.ket[elements], space.liouville.bra[elements]] for b in held], complex)
    pumps, meters = -1j * broadening * basis, basis.conj()
    scratch = np.empty(space.size, complex)

    def apply(x: Array, out: Array) -> None:
        interrupt()
        np.multiply(preconditioner, x, out=scratch)
        generator(scratch, out)
        out[top] += (meters @ scratch[top]) @ pumps

    def solved(pump: Array) -> State:
        x, r = np.zeros(space.size, complex), np.zeros(space.size, complex)
        r[top] = pump
        taken, residual = 0, np.inf
        while taken < _MOST_PRODUCTS:
            taken += 1 + idr.solve(
                apply, x, r, _SHADOWS, 0.8 * tolerance * broadening, _MOST_PRODUCTS - taken
            )
            apply(x, r)
            r[top] -= pump
            r *= -1
            before, residual = residual, float(np.linalg.norm(r)) / broadening
            if not tolerance < residual < before / 2:
                break
        x *= preconditioner
        return State(space, x, 0.0 if residual <= max(tolerance, 1e-11) else residual / tolerance)

    return [solved(pump) for pump in pumps]


def stationary_state(
    space: Space,
    hamiltonian: sparse.csr_array,
    broadening: float,
    tolerance: float,
    interrupt: Callable[[], None] = lambda: None,
) -> State:
    """Solve 𝓛ρ = 0 with Tr ρ = 1; see `held_states` for the arguments."""
    size = space.liouville.fock.size
    (state,) = held_states(
        space, hamiltonian, [np.eye(size) / np.sqrt(size)], broadening, tolerance, interrupt
    )
    state.vector[:] /= np.trace(space.operator(state.vector))
    return state
