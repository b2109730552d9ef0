"""The density matrix as cthyb gives it: a block for each subspace of h_loc, in the eigenbasis."""

import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ..model import FockSpace, Polynomial
from ..model.polynomial import quadratic
from ..numerics.arrays import Array
from .backend import backend
from .keywords import Parameters
from .structure import ROUNDOFF, Structure


def _embedded(structure: Structure, h_loc: Polynomial, rho: Array, parameters: Parameters) -> Any:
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


def _triqs(structure: Structure, h_loc: Polynomial, rho: Array, parameters: Parameters) -> Iterator[Any]:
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


def in_eigenbasis(
    structure: Structure, h_loc: Polynomial, rho: Array, parameters: Parameters
) -> tuple[Any, list[Array]]:
    """The diagonalization of `h_loc`, with subspaces wide enough to hold all of `rho`, and `rho` in them."""
    arguments = structure, h_loc, rho, parameters
    for atom in _triqs(*arguments) if backend.name == "triqs" else [_embedded(*arguments)]:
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
