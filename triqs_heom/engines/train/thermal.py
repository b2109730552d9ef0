"""What the isolated atom and the free flavours tell about the stationary state."""

import numpy as np
import scipy
from scipy import sparse

from ...bath.lorentzian import fermi_sum
from ...bath.modes import BathModes
from ...model.eigenstates import Eigenstates
from ...numerics.arrays import NEGLIGIBLE, Array

_UNPOPULATED = 1e-6


def free_level(bath: BathModes, filling: float, beta: float, span: float) -> float:
    """The level that has this filling without interaction, or the nearest within ±span."""
    poles, weights = fermi_sum(beta, 2 * span)
    delta = np.add(*bath.propagators(poles))[:, 0, 0]

    def excess(level: float) -> float:
        return float(0.5 + 2 * (weights @ (1 / (poles - level - delta))).real - filling)

    if excess(-span) * excess(span) >= 0:
        return float(span * np.sign(excess(span)))
    return float(scipy.optimize.brentq(excess, -span, span, xtol=NEGLIGIBLE * span))


def gibbs_state(atom: Eigenstates, beta: float, baths: list[BathModes] | None = None) -> sparse.csr_array:
    """The atom's thermal state. `baths`, one for each flavour, shift its energies to second order."""
    energies = np.concatenate([values for values, _ in atom.eigen])
    vectors = sparse.csr_array(sparse.block_diag([vectors for _, vectors in atom.eigen]))
    vectors, shifts = vectors[np.argsort(np.concatenate(atom.sectors))], np.zeros(len(energies))
    for flavour, bath in enumerate(baths or ()):
        added = sparse.coo_array(vectors.conj().T @ atom.fock.creator(flavour) @ vectors)
        greater, lesser = bath.propagators(energies[added.row] - energies[added.col] + 1j * np.pi / beta)
        np.add.at(shifts, added.col, -(abs(added.data) ** 2) * lesser[:, 0, 0].real)
        np.add.at(shifts, added.row, abs(added.data) ** 2 * greater[:, 0, 0].real)
    weights = np.exp(-beta * (energies + shifts - (energies + shifts).min()))
    weights *= weights > _UNPOPULATED
    rho = sparse.csr_array(vectors @ sparse.diags_array(weights / weights.sum()) @ vectors.conj().T)
    rho.data[abs(rho.data) < NEGLIGIBLE] = 0
    rho.eliminate_zeros()
    return rho


def correlations(populations: Array, occupations: Array) -> Array:
    """⟨n_i n_j⟩."""
    return (occupations.T * populations.real) @ occupations
