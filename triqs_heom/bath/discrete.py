"""Recognize Matsubara data that are a few sharp levels."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .matrices import dagger, magnitude, real_part

_MOST_POINTS = 24


@dataclass(frozen=True, eq=False)
class Samples:
    """Δ(iω), constant included, at ascending positive frequencies, with its round-off error."""

    omega: Array
    delta: Array
    error: Array

    def thinned(self) -> "Samples":
        """A few of the points, spread evenly in ln ω."""
        if len(self.omega) <= _MOST_POINTS:
            return self
        wanted = np.geomspace(self.omega[0], self.omega[-1], _MOST_POINTS)
        kept = np.union1d(np.searchsorted(self.omega, wanted).clip(max=len(self.omega) - 1), np.arange(6))
        return Samples(self.omega[kept], self.delta[kept], self.error[kept])


@dataclass(frozen=True, eq=False)
class DiscreteBath:
    energies: Array  # (K,)
    hoppings: Array  # (n, K)
    constant: Array  # (n, n)


def find_levels(samples: Samples) -> DiscreteBath | None:
    """The levels that reproduce the samples to round-off, or None for a continuum."""
    energies = _energies_from_rank(samples)
    if energies is None:
        return None
    energies, residues, constant, misfit = _polish(samples, energies)
    if not misfit < 100:
        return None
    levels, hoppings = [], []
    for energy, residue in zip(energies, residues, strict=True):
        strengths, orbitals = np.linalg.eigh(residue if residue.imag.any() else residue.real)
        if strengths[-1] <= 0 or strengths[0] < -1e-6 * strengths[-1]:
            return None
        for index in np.flatnonzero(strengths > 1e-7 * strengths[-1]):
            levels.append(energy)
            hoppings.append(np.sqrt(strengths[index]) * orbitals[:, index])
    return DiscreteBath(np.array(levels), np.array(hoppings).T, constant)


def _energies_from_rank(samples: Samples) -> Array | None:
    """The distinct level energies, from the Pick matrix of tr Δ.

    That matrix is Σ_k F[i, k] F[j, k]* with F[i, k] = V_k / (z_i − ε_k), so its rank counts the levels.
    The eigenvalues of a continuum fall steadily to round-off; those of a few levels end in a cliff.
    """
    z, trace = 1j * samples.omega, np.trace(samples.delta, axis1=1, axis2=2)
    error = samples.error * samples.delta.shape[1]
    weight = np.sqrt(samples.omega / error)  # every element then has an error of about one
    pick = -(trace[:, None] - trace.conj()) / (z[:, None] - z.conj()) * weight[:, None] * weight
    values, vectors = np.linalg.eigh(pick)
    values, vectors = values[::-1], vectors[:, ::-1]
    floor = max(np.sqrt(len(z)), -3 * values[-1])
    rank = int(np.sum(values > 3 * floor))
    if not 0 < rank < len(z):
        return None
    cliff = values[rank - 1] / max(np.abs(values[rank:]).max(), 0.03 * floor)
    steps = values[: rank - 1] / values[1:rank]
    if cliff < (max(1e4, 30 * steps.max()) if rank > 1 else 1e9):
        return None
    factor = vectors[:, :rank] / weight[:, None]
    shifted = z[:, None] * factor
    # z F − F ε is the same for every z.
    system = np.column_stack([vectors[:, :rank], weight / np.linalg.norm(weight)])
    hamiltonian = np.linalg.lstsq(system, weight[:, None] * shifted, rcond=None)[0][:rank]
    return np.sort(np.linalg.eigvals(hamiltonian).real)


def _polish(samples: Samples, energies: Array) -> tuple[Array, Array, Array, float]:
    """Gauss–Newton on the energies; returns them, the residues, the constant and the misfit."""
    z = 1j * np.concatenate([samples.omega, -samples.omega])
    error = np.tile(samples.error, 2)[:, None]
    data = np.concatenate([samples.delta, dagger(samples.delta)]).reshape(len(z), -1) / error
    step = np.zeros_like(energies)
    for _ in range(5):
        energies = energies + step
        poles = 1 / (z[:, None] - energies)
        basis, triangle = np.linalg.qr(np.column_stack([poles, np.ones(len(z))]) / error)
        norms = np.linalg.norm(triangle, axis=0)
        solution = np.linalg.lstsq(triangle / norms, dagger(basis) @ data, rcond=None)[0] / norms[:, None]
        misfit = data - basis @ (dagger(basis) @ data)
        slopes = poles**2 / error
        slopes -= basis @ (dagger(basis) @ slopes)
        jacobian = (slopes[:, None, :] * solution[:-1].T).reshape(-1, len(energies))
        step = np.linalg.lstsq(jacobian, misfit.ravel(), rcond=None)[0].real
    matrices = real_part(solution.reshape(-1, *samples.delta.shape[1:]))
    if (magnitude(samples.delta - np.swapaxes(samples.delta, 1, 2)) <= 10 * samples.error).all():
        matrices = matrices.real
    return energies, matrices[:-1], matrices[-1], float(np.abs(misfit).max())
