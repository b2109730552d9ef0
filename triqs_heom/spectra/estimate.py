"""G and Σ as an engine gives them, and the corrections that Σ gets before it is made causal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..bath.modes import BathModes, total_propagators
from ..engines import Propagator
from ..engines.task import Task
from ..model import Scales
from ..model.polynomial import particle_hole_asymmetry
from ..numerics.arrays import Array
from ..numerics.matrices import imaginary_part, inverse, quotient, real_part
from . import thermal
from .self_energy import RESOLVED, Function

_FAR = 1e4  # windows
_SYMMETRIC = 1e-7  # of the spectrum's width, for the change under an exchange of particles and holes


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
        return quotient(green, f)

    def tail(self, scales: Scales) -> tuple[Array, Array]:
        """Σ_H, and the diagonal of M in Σ → Σ_H + M/z, which is kept above zero."""
        far = _FAR * np.ptp(scales.window)
        (sigma,) = self.self_energy(np.array([1j * far]))
        return real_part(sigma), abs(far * sigma.diagonal().imag) + (RESOLVED * scales.width) ** 2


@dataclass(frozen=True, eq=False)
class Estimate:
    """An engine's Σ with particle-hole symmetry, if the problem has it, and without its thermal offset.

    `error` is the relative one of G(iωₙ), and `frequencies` are real ones that cover the spectrum.
    """

    task: Task
    raw: Raw
    fillings: Array
    error: float
    frequencies: Array

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether c → c† leaves the Hamiltonian and the fitted bath as they are."""
        problem, scales = self.task.problem, self.task.scales
        if problem.equilibrium is None or scales.centre or problem.is_restricted:
            return False
        change, z = particle_hole_asymmetry(problem.hamiltonian, range(problem.n_modes)), scales.probes
        odd = self.raw.hybridization(z + scales.width) + self.raw.hybridization(z - scales.width).conj()
        return bool(max(change, abs(odd).max()) < _SYMMETRIC * scales.width)

    @cached_property
    def offset(self) -> thermal.ThermalOffset:
        raw, scales = self.raw, self.task.scales
        if self.task.problem.equilibrium is None or raw.is_restricted:
            return thermal.ThermalOffset(*np.zeros((3, *raw.levels.shape)))
        z = scales.probes[:1]
        warmth = abs(imaginary_part(raw.self_energy(z)) @ raw.green(z))[0].diagonal()
        spectrum = abs(raw.hybridization(np.append(scales.centre, self.frequencies)).diagonal(0, 1, 2).imag)
        gap = spectrum[0] / np.maximum(spectrum.max(axis=0), np.finfo(float).tiny)
        is_liquid = thermal.fermi_liquid(warmth, gap, self.fillings, scales)
        return thermal.thermal_offset(raw.self_energy, scales, is_liquid, self.error)

    def __call__(self, z: Array) -> Array:
        return self.corrected(self.raw.self_energy, self.offset.offset, z)

    def corrected(self, self_energy: Function, offset: Array, z: Array) -> Array:
        """The same for another function: this one with other echoes, or that of another resolution."""
        if self.is_symmetric:
            # The mean is taken of a function that has no pole where Σ has one.
            origin = 1j * self.task.scales.width * np.eye(len(offset)) - self.raw.levels.real
            here, there = np.split(inverse(self_energy(np.append(z, -z.conj())) - origin), 2)
            sigma = origin + inverse((here - there.conj()) / 2)
        else:
            sigma = self_energy(z)
        return np.asarray(sigma + 1j * offset * thermal.envelope(z, self.task.scales))
