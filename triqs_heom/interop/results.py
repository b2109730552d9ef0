"""One solution as TRIQS objects. Each is computed when it is asked for."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ..exceptions import ConvergenceWarning
from ..gf import MeshImTime
from ..impurity import Solution
from ..impurity.solved import SolvedImpurity
from ..model import FockSpace, Polynomial
from ..model.polynomial import add, quadratic
from ..numerics.arrays import Array
from ..numerics.imaginary_time import ImaginaryTime
from ..numerics.matrices import imaginary_part, real_part
from ..runtime.ranks import Ranks
from ..runtime.threads import one_blas_thread
from . import meshes
from .backend import backend
from .keywords import Parameters
from .meshes import Function
from .problem import pointwise_inverse
from .structure import ROUNDOFF, Structure

_FAR = 1e5  # times the levels, where Σ shows its moments
_LOST = 0.05  # the share of a spectrum's weight that a mesh may miss without a notice


@dataclass(frozen=True, eq=False)
class Results:
    """`parameters` are those of the solve, `h_int` among them."""

    structure: Structure
    meshes: dict[str, Any]  # the solver's, by axis
    solution: Solution
    parameters: Parameters
    lead_names: list[str]
    measured: dict[str, Array]  # correlators in imaginary time
    impurity: SolvedImpurity | None = None  # an archive does not keep it

    @property
    def beta(self) -> float:
        return self.meshes[meshes.TIME].beta

    def on_mesh(self, function: Function, mesh: Any, jump: Array | None = None) -> Any:
        """A BlockGf on any mesh. For imaginary time the function must decay, as `jump`/z if given."""
        meshes.axis(mesh, self.beta, "evaluate")
        in_time = partial(ImaginaryTime, function, self.beta, jump)
        with one_blas_thread():
            return meshes.sampled(mesh, function, in_time, self.structure.block_gf)

    def evaluate(self, function: str, mesh: Any) -> Any:
        """The solution's `function`, such as "green" or "self_energy", as a BlockGf."""
        jump = self._jump if function == "green" else None
        result = self.on_mesh(getattr(self.solution, function), mesh, jump)
        if meshes.axis(mesh, self.beta, "evaluate") == meshes.REAL:
            for complaint in filter(None, dict.fromkeys(part.complaint for part in self.solution.parts)):
                Ranks.world().warn(complaint, ConvergenceWarning, stacklevel=4)
        if function == "green_on_mesh" and not self.solution.report.broadening:
            self._check_weight(result)
        return result

    def _check_weight(self, G_w: Any) -> None:
        """Say so if the mesh does not suit the spectrum. A window may cut it, if it keeps a fair part."""
        w = meshes.points(G_w.mesh)
        spectra = -np.hstack([g.data.diagonal(0, 1, 2).imag for _, g in G_w]) / np.pi
        weights = spectra.sum(axis=0) * (w[1] - w[0]) / self._jump.diagonal().real
        is_cut = spectra[[0, -1]].max(axis=0) * np.ptp(w) > _LOST / 2
        is_off = np.where(is_cut & (weights < 1), weights < 2 * _LOST, abs(weights - 1) > _LOST)
        if is_off.any():
            warnings.warn(
                f"On the mesh from {w[0]:g} to {w[-1]:g} in steps of {w[1] - w[0]:.2g}, a spectrum has the "
                f"weight {weights[is_off][0]:.2g} in place of 1. Choose w_min, w_max and n_w to suit its "
                "energies and its narrowest peak.",
                stacklevel=5,
            )

    def lead(self, name: str) -> str:
        if name not in self.lead_names:
            raise ValueError(f"There is no lead {name!r}; the last solve had the leads {self.lead_names}.")
        return name

    def correlator(self, name: str, rows: Any = slice(None), columns: Any = slice(None)) -> Any:
        """These elements of a measured correlator as a Gf, or None if the solve was not asked for it."""
        if (values := self.measured.get(name)) is None:
            return None
        mesh = MeshImTime(beta=self.beta, statistic="Boson", n_tau=len(values))
        return meshes.gf_on(mesh, values[:, rows, columns])

    def restate(self, given: Function, name: str, mesh: Any) -> Any:
        """The bath in the form of the input `name`: the `given` Δ, or on the real axis the solved one."""
        delta = self.solution.hybridization if name.endswith("_w") else given

        def propagator(z: Array) -> Array:
            identity = np.eye(self.structure.size)
            return pointwise_inverse(z[:, None, None] * identity - self.solution.levels - delta(z))

        return self.on_mesh(propagator if name.startswith("G0") else delta, mesh)

    @cached_property
    def h_int(self) -> Polynomial:
        return self.structure.hamiltonian("h_int", self.parameters.h_int)

    @cached_property
    def h_loc0(self) -> Polynomial:
        """The levels that were solved. Entries that are only round-off from reading a G0 become zero."""
        levels = np.array(self.solution.levels, dtype=complex)
        for part in (levels.real, levels.imag):
            part[np.abs(part) < ROUNDOFF * max(np.abs(levels).max(), 1 / self.beta)] = 0
        return quadratic(levels)

    @cached_property
    def h_loc(self) -> Polynomial:
        return add(self.h_int, self.h_loc0)

    @cached_property
    def eigenbasis(self) -> tuple[Any, list[Array]]:
        """The diagonalization of `h_loc`, with subspaces wide enough to hold all of ρ, and ρ in each."""
        rho = self.solution.density_matrix
        arguments = self.structure, self.h_loc, rho, self.parameters
        for atom in _triqs_atoms(*arguments) if backend.name == "triqs" else [_embedded_atom(*arguments)]:
            places = [np.ix_(*[np.array(states, dtype=int)] * 2) for states in atom.fock_states]
            outside = rho.copy()
            for place in places:
                outside[place] = 0
            if np.abs(outside).max() <= ROUNDOFF:
                break
        blocks = [u.conj().T @ rho[place] @ u for u, place in zip(atom.unitary_matrices, places, strict=True)]
        if not np.iscomplexobj(atom.unitary_matrices[0]) and np.abs(rho.imag).max() <= ROUNDOFF:
            blocks = [block.real for block in blocks]
        return atom, [(block + block.conj().T) / 2 for block in blocks]

    @cached_property
    def _jump(self) -> Array:
        """⟨{c_i, c†_j}⟩, which is the identity unless the Fock space is cut."""
        size, lowest, highest = self.structure.size, self.parameters.loc_n_min, self.parameters.loc_n_max
        if lowest == 0 and highest >= size and not self.parameters.exclude:
            return np.eye(size)
        space = FockSpace(size, (lowest, highest), self.structure.filled_together(self.parameters.exclude))
        c = [space.annihilator(i) for i in range(size)]
        return space.anticommutators(self.solution.density_matrix, c, c)

    @cached_property
    def self_energy_moments(self) -> Array:
        """The constant of Σ and its term in 1/z, from q = [c, h_int]."""
        if self.solution.has_phonons:  # whose state is not kept
            far = _FAR * (abs(self.solution.levels).max() + 1 / self.beta)
            (sigma,) = self.solution.self_energy(np.array([1j * far]))
            return np.array([real_part(sigma), -far * imaginary_part(sigma)])
        space = FockSpace(self.structure.size)
        h = space.matrix(self.h_int)
        c = [space.annihilator(i) for i in range(self.structure.size)]
        q = [a @ h - h @ a for a in c]
        static, square = (space.anticommutators(self.solution.density_matrix, q, x) for x in (c, q))
        return real_part(np.array([static, square - static @ static]))

    @property
    def green_moments(self) -> Array:
        second = self.solution.levels + self.self_energy_moments[0]
        return real_part(np.array([0 * self._jump, self._jump, second]))

    @cached_property
    def occupations(self) -> Array:
        """⟨c†_i c_j⟩."""
        modes = range(self.structure.size)
        pairs = [[self.solution.expectation({((True, i), (False, j)): 1}) for j in modes] for i in modes]
        return real_part(np.array(pairs))

    @property
    def densities(self) -> dict[str, Array]:
        return {name: self.occupations.diagonal()[modes].real.copy() for name, modes in self.structure}


def _embedded_atom(structure: Structure, h_loc: Polynomial, rho: Array, parameters: Parameters) -> Any:
    """A record with the fields of TRIQS's AtomDiag. As there, `energies` count from the ground state."""
    space = FockSpace(structure.size, (parameters.loc_n_min, parameters.loc_n_max))
    h = space.matrix(h_loc).toarray()
    h = h if h.imag.any() else h.real
    linked = (h != 0) | (np.abs(rho[np.ix_(space.states, space.states)]) > ROUNDOFF)
    linked |= parameters.partition_method == "none"
    if parameters.partition_method == "quantum_numbers":
        operators = [structure.polynomial("quantum_numbers", op) for op in parameters.quantum_numbers]
        values = np.array([space.matrix(op).diagonal() for op in operators])
        linked |= np.isclose(values[:, :, None], values[:, None, :]).all(axis=0)
    count, labels = connected_components(linked, directed=False)
    subspaces = [np.flatnonzero(labels == label) for label in range(count)]
    spectra = [(space.states[s], *np.linalg.eigh(h[np.ix_(s, s)])) for s in subspaces]
    spectra.sort(key=lambda spectrum: spectrum[1][0])
    atom = SimpleNamespace(fops=structure.modes, n_subspaces=count, gs_energy=float(spectra[0][1][0]))
    atom.fock_states, energies, atom.unitary_matrices = map(list, zip(*spectra, strict=True))
    atom.energies = [e - atom.gs_energy for e in energies]
    return atom


def _triqs_atoms(structure: Structure, h_loc: Polynomial, rho: Array, parameters: Parameters) -> Iterator:
    """The partition that was asked for, and then one that any bath within the blocks respects."""
    from triqs.atom_diag import AtomDiagComplex, AtomDiagReal

    is_complex = any(x.imag for x in h_loc.values()) or np.abs(rho.imag).max() > ROUNDOFF
    diagonalize = AtomDiagComplex if is_complex else AtomDiagReal
    h, modes = structure.operator(h_loc), structure.modes
    if parameters.partition_method == "quantum_numbers":
        yield diagonalize(h, modes, list(parameters.quantum_numbers))
        warnings.warn(
            "The bath does not conserve the given quantum_numbers, so density_matrix has other blocks.",
            stacklevel=2,
        )
    elif parameters.partition_method == "none":
        yield diagonalize(h, modes, [])
    elif parameters.loc_n_min > 0 or parameters.loc_n_max < structure.size:
        yield diagonalize(h, modes, parameters.loc_n_min, min(parameters.loc_n_max, structure.size))
    else:
        yield diagonalize(h, modes)
    hops = structure.operator(quadratic(block_diag(*(1 - np.eye(size) for _, size in structure.blocks))))
    try:
        merged = diagonalize(h, modes, hops)
    except TypeError:  # before TRIQS 3.3, the operator came second
        merged = diagonalize(h, hops, modes)
    yield merged
    yield diagonalize(h, modes, [])
