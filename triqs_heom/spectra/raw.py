"""G and Σ as an engine gives them, and by how much they violate what holds exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..bath.lorentzian import fermi_sum
from ..bath.modes import BathModes, total_propagators
from ..engines import Propagator
from ..engines.task import Task
from ..model import Scales
from ..numerics.arrays import Array
from ..numerics.matrices import eigenvalues, imaginary_part, inverse, quotient, real_part
from .self_energy import RESOLVED

_FAR = 1e4  # windows, for the tail of Σ


@dataclass(frozen=True, eq=False)
class Raw:
    """An engine's own functions of Im z ≥ 0, in the baths that it solved."""

    levels: Array
    baths: list[BathModes]
    propagator: Propagator
    is_restricted: bool

    def green(self, z: Array) -> Array:
        return self.propagator(z + 0j)[0]

    def hybridization(self, z: Array) -> Array:
        return np.asarray(total_propagators(self.baths, z + 0j, len(self.levels)).sum(0))

    def self_energy(self, z: Array) -> Array:
        """Σ = G⁻¹F, which is what the symmetric estimator comes to in this hierarchy."""
        green, f = self.propagator(z + 0j)
        if self.is_restricted:  # projected operators do not obey the equation of motion behind F
            free = z[:, None, None] * np.eye(len(self.levels)) - self.levels - self.hybridization(z)
            return free - inverse(green)
        return quotient(green, f) - self._stray

    @cached_property
    def _stray(self) -> Array:
        """i Im Σ(∞). A state is Hermitian only as far as it was solved, and that would spoil Σ's moments."""
        far = _FAR**2 * max(abs(x).max(initial=0) for x in (self.levels, *(b.energy for b in self.baths)))
        near, further = quotient(*self.propagator(1j * (far or 1) * np.array([1, 2])))
        return 1j * imaginary_part(2 * further - near) * bool(far)

    def tail(self, scales: Scales) -> tuple[Array, Array]:
        """Σ_H, and the diagonal of M in Σ → Σ_H + M/z, which is kept above zero."""
        far = _FAR * np.ptp(scales.window)
        (sigma,) = self.self_energy(np.array([1j * far]))
        return real_part(sigma), abs(far * sigma.diagonal().imag) + (RESOLVED * scales.width) ** 2


def checks_on_matsubara_axis(raw: Raw, density_matrix: Array, task: Task) -> dict[str, float]:
    """The spectral weight, the first moment in units of the window, and detailed balance.

    Detailed balance is tested on the density: ∫ A(ω) f(ω) dω must be that of the stationary state.
    """
    fock, equilibrium = task.problem.fock_space(), task.problem.equilibrium
    hamiltonian = fock.matrix(task.problem.hamiltonian)
    rho = density_matrix[np.ix_(fock.states, fock.states)]
    c = [fock.annihilator(i) for i in range(fock.n_modes)]
    both = fock.anticommutators(density_matrix, c + [x @ hamiltonian - hamiltonian @ x for x in c], c)
    weight, first = np.split(both, 2)
    if phonons := task.problem.phonons:
        first = first + np.diag(phonons.mean_field(rho.diagonal().real @ fock.occupations))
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
        density = fock.density(rho)
        violations["detailed balance"] = float(abs(weight / 2 + summed + summed.conj().T - density).max())
    return violations


def checks_on_real_axis(raw: Raw, w: Array) -> dict[str, float]:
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
