"""By how much a result violates what holds exactly. Nothing here changes a result."""

import numpy as np

from ..bath.lorentzian import fermi_sum
from ..engines.task import Task
from ..model.fock import overlaps
from ..numerics.arrays import Array
from ..numerics.matrices import eigenvalues, imaginary_part
from .raw import Raw


def negativity(density_matrix: Array) -> float:
    """The most negative probability."""
    least = np.linalg.eigvalsh(density_matrix)[0] if np.isfinite(density_matrix).all() else -np.inf
    return max(0.0, -float(least))


def on_matsubara_axis(raw: Raw, density_matrix: Array, task: Task) -> dict[str, float]:
    """The spectral weight, the first moment in units of the window, and detailed balance.

    Detailed balance is tested on the density: ∫ A(ω) f(ω) dω must be that of the stationary state.
    """
    fock, equilibrium = task.problem.fock_space(), task.problem.equilibrium
    hamiltonian = fock.matrix(task.problem.hamiltonian)
    rho = density_matrix[np.ix_(fock.states, fock.states)]
    c = [fock.annihilator(i) for i in range(fock.n_modes)]
    both = fock.anticommutators(density_matrix, c + [x @ hamiltonian - hamiltonian @ x for x in c], c)
    weight, first = np.split(both, 2)
    span = max(map(abs, task.scales.window))
    z = 1e6j * span
    tail = z * raw.green(np.array([z]))[0]
    violations = {
        "spectral weight": float(abs(tail - weight - first / z).max()),
        "first moment": float(abs(z * (tail - weight) - first).max() / span),
    }
    if equilibrium:
        beta, mu = equilibrium
        poles, weights = fermi_sum(beta, span + abs(mu))
        summed = np.tensordot(weights, raw.green(mu + poles), 1)
        density = overlaps([x @ rho for x in c], c)
        violations["detailed balance"] = float(abs(weight / 2 + summed + summed.conj().T - density).max())
    return violations


def on_real_axis(raw: Raw, w: Array) -> dict[str, float]:
    """The most negative A(ω), and the largest change that Im Σ(ω) > 0 makes in G, over the largest A."""
    green = raw.green(w)
    spectrum = -eigenvalues(imaginary_part(green))
    violations = {"positive spectrum": max(0.0, -float(spectrum.min() / spectrum.max()))}
    if not raw.is_restricted:
        values, vectors = np.linalg.eigh(imaginary_part(raw.self_energy(w)))
        effect = values.clip(0) * (abs(green @ vectors) ** 2).sum(1)
        violations["causal self-energy"] = float(effect.max() / spectrum.max())
        violations["largest Im Σ"] = max(0.0, float(values.max()))
    return violations
