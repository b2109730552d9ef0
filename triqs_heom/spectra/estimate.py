"""The corrections that an engine's Σ gets before it is made causal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engines.task import Task
from ..model.polynomial import particle_hole_asymmetry
from ..numerics.arrays import Array
from ..numerics.matrices import imaginary_part, inverse
from . import thermal
from .echoes import Echoes
from .raw import Raw
from .self_energy import Function, SelfEnergy, nearest_causal

_SYMMETRIC = 1e-7  # of the spectrum's width, for the change under an exchange of particles and holes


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

    @property
    def needs_causality(self) -> bool:
        """Without interaction Σ is exact, and in a restricted Fock space it is not causal."""
        return not (self.raw.is_restricted or self.task.problem.is_free)

    @cached_property
    def causal(self) -> SelfEnergy | None:
        scales, accuracy = self.task.scales, self.task.controls.accuracy
        return nearest_causal(self, self, scales, accuracy) if self.needs_causality else None

    def __call__(self, z: Array) -> Array:
        return self.corrected(self.raw)(z)

    def corrected(self, raw: Raw, echoes: Echoes | None = None) -> Function:
        """The same for any resolution, trusting its offset as far as this one's. Echoes hold on the axis."""
        scales, offset = self.task.scales, self.offset.offset
        if raw is not self.raw and self.offset.trust.any():
            offset = self.offset.trust * thermal.extrapolated(raw.self_energy, scales)[0]
        self_energy = echoes.exchanged(raw.self_energy) if echoes else raw.self_energy
        origin = 1j * scales.width * np.eye(len(offset)) - raw.levels.real

        def at(z: Array) -> Array:
            if self.is_symmetric:  # the mean is taken of a function that has no pole where Σ has one
                here, there = np.split(inverse(self_energy(np.append(z, -z.conj())) - origin), 2)
                sigma = origin + inverse((here - there.conj()) / 2)
            else:
                sigma = self_energy(z)
            return np.asarray(sigma + 1j * offset * thermal.envelope(z, scales))

        return at
