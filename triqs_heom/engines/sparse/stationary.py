"""The stationary state of a hierarchy."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics import idr
from ...numerics.arrays import COMPLEX_BYTES, Array
from ...runtime.deadline import check_deadline
from ...runtime.processes import ALONE, PetscProcesses, Processes
from ..hierarchy import Space, preconditioners
from ..hierarchy.gauss_seidel import GaussSeidel


class _Try(NamedTuple):
    """Settings of the linear solver. Each is tried only if the cheaper ones before it have failed."""

    caution: float = 1.0  # a factor on the damping
    vectors: float = 600  # for the Krylov method; short recurrences can fail with several orbitals
    patience: int = 600  # it is given up after so many products without gaining a digit


_FEWEST = idr.vectors_needed(3)
_TRIES = _Try(vectors=_FEWEST, patience=200), _Try(), _Try(caution=2), _Try(caution=4, patience=3000)
VECTORS = _FEWEST + 3


@dataclass(frozen=True, eq=False)
class Auxiliaries:
    """A vector of auxiliary operators; `shortfall` is its residual over the tolerance, if that was missed."""

    space: Space
    vector: Array
    shortfall: float = 0.0

    @property
    def density_matrix(self) -> Array:
        rho = self.space.liouville.fock.traced(self.space.operator(self.vector))
        return (rho + rho.conj().T) / (2 * np.trace(rho).real)

    def unfolded(self) -> "Auxiliaries":
        """The same state on a space that holds every operator."""
        space, whole = self.space, self.space.with_root(self.space.root)
        sectors = whole.layout.sector.repeat(np.diff(whole.layout.first))
        return Auxiliaries(whole, space.entries(self.vector, whole.ranks, sectors), self.shortfall)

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


@dataclass(frozen=True, eq=False)
class StationarySolver:
    """Finds stationary states in any hierarchy of one impurity."""

    hamiltonian: sparse.csr_array
    broadening: float  # κ, the width that the baths give to the impurity's levels
    # This maps the top operator to what hardly relaxes by itself and is made to decay, in units of κ: a part
    # that symmetry forbids, such as the quadrupole of a free spin, and any heat of the phonons.
    decay: sparse.csr_array | None = None
    spare: Callable[[], float] = lambda: np.inf  # bytes that each process has free, beyond `VECTORS`
    beta: float = 1.0  # of the phonons in what is pumped in

    def state(self, space: Space, tolerance: float) -> Auxiliaries:
        """Solve 𝓛ρ = 0 with Tr ρ = 1. The trace is conserved, so it is enough to hold the identity."""
        size = space.liouville.fock.electrons.size
        (state,) = self.held_states(space, [np.eye(size) / np.sqrt(size)], tolerance)
        state.vector[:] /= np.trace(space.operator(state.vector)).real or 1  # zero if no try made a step
        return state

    def held_states(
        self, space: Space, held: list[Array], tolerance: float, peaks: float = 1
    ) -> list[Auxiliaries]:
        """For each of the orthonormal operators B_j in `held`, solve 𝓛x = iκ Σ_i B_i (Tr[B_i x] − δ_ij).

        The solutions span the states that a pump on the B_i can keep stationary. The B_j must have the
        symmetry of the space. `peaks` is the factor by which the baths may be stronger than κ in places.
        """
        precondition, liouville = preconditioners(space, self.hamiltonian), space.liouville
        elements = liouville.elements(liouville.sector(space.root))
        fock, where = liouville.fock, (liouville.ket[elements], liouville.bra[elements])
        pumps = -1j * self.broadening * np.array([fock.thermalized(b, self.beta)[where] for b in held])
        duals = np.array([fock.lifted(b)[where] for b in held], complex).conj()
        places, conjugates = space.symmetry.places[:, elements], space.symmetry.conjugates[:, None]
        places, signs = places >> 1, (1 - 2 * (places & 1)) / len(places)

        def pumped(rho: Array) -> Array:
            """The pump, and a decay of the part without the symmetry, which a folded space does not feel."""
            images = rho[places] * signs
            asymmetric = rho - np.where(conjugates, images.conj(), images).sum(0)
            forbidden = asymmetric if self.decay is None else asymmetric + self.decay @ rho
            return pumps.T @ (duals @ (rho - asymmetric)) - 1j * self.broadening * forbidden

        def sweeps(caution: float) -> GaussSeidel:
            n_modes, energies = liouville.fock.n_modes, space.hierarchy.energies
            damping = damping_of(energies, space.label_sums, n_modes, peaks * self.broadening)
            return precondition(space.spread(caution * damping), pumped)

        return [Auxiliaries(space, *x) for x in pumped_solutions(sweeps, pumps, tolerance, self.spare, space)]


def pumped_solutions(
    make_sweeps: Callable[[float], GaussSeidel],
    pumps: Iterable[Array],
    tolerance: float,
    spare: Callable[[], float],
    space: Space | None = None,
) -> list[tuple[Array, float]]:
    """For each right-hand side on the top operator, the solution and its `Auxiliaries.shortfall`.

    `make_sweeps` takes a factor on the damping. Without a `space`, the vectors are real and not distributed.
    """
    attempt, later, sweeps, solutions = _TRIES[0], list(_TRIES[1:]), None, []
    processes = space.processes if space else ALONE
    # Conjugation is not complex-linear.
    scalars = complex if space and not space.symmetry.conjugates.any() else float
    for pump in pumps:
        best = None  # a later try can end worse than an earlier one, if it stalls on a slow mode
        while True:
            sweeps = sweeps or make_sweeps(attempt.caution)
            with space.without_tables() if space else nullcontext():
                x, residual = _solve(sweeps, pump, processes, scalars, tolerance, attempt)
            solved = residual <= max(tolerance, 1e-11)
            shortfall = 0.0 if solved else float(np.nan_to_num(residual / tolerance, nan=np.inf))
            if best is None or shortfall < best[1]:
                best = x, shortfall
            del x
            if solved or not later:
                break
            room = max(spare(), 0) / (COMPLEX_BYTES * processes.total(sweeps.size) / processes.size)
            attempt, sweeps = later.pop(0), None
            attempt = attempt._replace(vectors=min(attempt.vectors, _FEWEST + room))
        solutions.append(best)
    return solutions


def damping_of(
    energies: Array, label_sums: Callable[[Array], Array], n_modes: int, broadening: float
) -> Array:
    """A width for each operator that keeps the sweeps stable: from the baths, and from the hops within them.

    The factors were tuned on metals, insulators and wide bands with one and two orbitals.
    """
    hopping = np.linalg.norm(energies - np.diag(energies.diagonal()), axis=1)
    excess = np.maximum(hopping - 1.5 * abs(energies.diagonal()), 0)
    return np.asarray(0.9 * broadening * n_modes**0.7 + 1.2 * np.sqrt(label_sums(excess**2)))


def _solve(
    sweeps: GaussSeidel, pump: Array, processes: Processes, scalars: type, tolerance: float, attempt: _Try
) -> tuple[Array, float]:
    """The solution and its relative residual."""

    def apply(x: Array, out: Array) -> None:
        check_deadline()
        sweeps(x.view(complex), out.view(complex))

    x, r = np.zeros(sweeps.size, complex), np.empty(sweeps.size, complex)
    sweeps.right_hand_side(pump, r)
    top = np.flatnonzero(r)
    wanted, unit, residual = r[top], processes.norm(r), 1.0
    effort = attempt.vectors, 0.9 * tolerance * unit, attempt.patience
    while True:
        if isinstance(processes, PetscProcesses):
            processes.solve(apply, x, r, *effort)
        else:
            idr.solve(apply, x.view(scalars), r.view(scalars), *effort)
        apply(x, r)
        r *= -1
        r[top] += wanted
        before, residual = residual, processes.norm(r) / unit
        if not tolerance < residual < before / 10:
            break
    sweeps.to_solution(x)
    return x, residual
