"""A bath as a few damped modes, in the paper's basis or in order of importance."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import ROUND_OFF, Array
from .exponentials import Exponentials

# Tuned for the fewest unknowns at a given error in G(iωₙ), on metals with one and two orbitals.
_BLUR = 0.2  # the width that a pole gains, over its distance from the centre
_FLATNESS, _HEIGHT = 4.0, 3.3  # by these factors the impurity's Lorentzian is widened and raised


@dataclass(frozen=True, eq=False)
class BathModes:
    """Δ^≷(z) = coupling · (z − energy)⁻¹ · greater or lesser, on some of the impurity's modes.

    Each bath mode gives the hierarchy two indices, σ = − and σ = +.
    """

    orbitals: tuple[int, ...]
    energy: Array  # (m, m)
    coupling: Array  # (n, m)
    greater: Array  # (m, n)
    lesser: Array  # (m, n)
    importance: Array  # (m,): about the factor by which the mode makes a label matter less

    @classmethod
    def diagonal(cls, orbitals: tuple[int, ...], bath: Exponentials) -> "BathModes":
        """One mode for each pole and orbital, scaled by √|η|; fewer where a residue lacks full rank."""
        n = len(orbitals)
        left, size, right = np.linalg.svd(np.concatenate([bath.greater, bath.lesser], 2), full_matrices=False)
        pole, column = np.nonzero(size > ROUND_OFF * size[:, :1])
        root = np.sqrt(size[pole, column])[:, None]
        coupling, source = left[pole, :, column] * root, right[pole, column] * root
        energy = np.diag(bath.poles[pole]).astype(complex)
        return cls(orbitals, energy, coupling.T, source[:, :n], source[:, n:], np.ones(len(pole)))

    def balanced(self, centre: float, width: float, blur: float = _BLUR) -> "BathModes":
        """The same bath in the basis whose modes are as easily excited as they are felt.

        This is the balancing of control theory, for an impurity whose spectrum is taken to be a
        Lorentzian. The importances are Hankel singular values, and fall off about exponentially.
        The sharpness of a pole far from the Fermi level hardly matters, so it is blurred for this purpose.
        """
        poles = np.diag(self.energy) - 1j * blur * abs(np.diag(self.energy).real - centre)
        width *= _FLATNESS
        all_poles = np.append(poles, centre - 1j * width)
        nodes = np.tan(np.pi * ((np.arange(24) + 0.5) / 24 - 0.5))
        w = np.sort((all_poles.real[:, None] + all_poles.imag[:, None] * nodes).ravel())
        weight = _HEIGHT * np.gradient(np.arctan((w - centre) / width)) / np.pi
        response = np.sqrt(weight)[:, None] / (w[:, None] - poles)
        excited = (response[:, None] * np.hstack([self.greater, self.lesser]).T).reshape(-1, len(poles))
        felt = (response[:, None] * self.coupling).reshape(-1, len(poles))
        excited, felt = np.linalg.qr(excited)[1].T, np.linalg.qr(felt)[1]
        left, importance, right = np.linalg.svd(felt @ excited)
        kept = importance > ROUND_OFF * importance[0]
        root = np.sqrt(importance[kept])
        to_new = (left[:, kept] / root).conj().T @ felt
        to_old = excited @ (right[kept].conj().T / root)
        # The phases of the modes are free. These make a bath with particle-hole symmetry real.
        greater, lesser = to_new @ self.greater[:, 0], to_new @ self.lesser[:, 0]
        squares = (self.coupling[0] @ to_old) ** 2 + np.conj(greater * lesser)
        phases = np.exp(-0.5j * np.angle(-1j * squares) - 0.25j * np.pi)
        to_new, to_old = to_new / phases[:, None], to_old * phases
        energy, sources = to_new @ self.energy @ to_old, (to_new @ self.greater, to_new @ self.lesser)
        return BathModes(self.orbitals, energy, self.coupling @ to_old, *sources, importance[kept])

    @cached_property
    def _poles_and_residues(self) -> tuple[Array, Array]:
        poles, vectors = np.linalg.eig(self.energy)
        felt, excited = self.coupling @ vectors, np.linalg.solve(vectors[None], [self.greater, self.lesser])
        return poles, np.einsum("ik,skj->ksij", felt, excited)

    def propagators(self, z: Array) -> tuple[Array, Array]:
        """Δ^>(z) and Δ^<(z), each of shape (len(z), n, n)."""
        poles, residues = self._poles_and_residues
        greater, lesser = np.tensordot(np.reciprocal(z[:, None] - poles), residues, 1).swapaxes(0, 1)
        return greater, lesser


def total_propagators(baths: Iterable[BathModes], z: Array, n_modes: int) -> Array:
    """Δ^>(z) and Δ^<(z) on all modes, of shape (2, len(z), N, N)."""
    values = np.zeros((2, len(z), n_modes, n_modes), complex)
    for bath in baths:
        modes = np.array(bath.orbitals)
        values[:, :, modes[:, None], modes] += bath.propagators(z)
    return values
