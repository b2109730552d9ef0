"""The corrections that an engine's Σ gets before it is made causal: its symmetry and its thermal offset.

The offset is the constant error that a truncation leaves in Im Σ of a cold Fermi liquid.

In equilibrium Γ(ω) = −Im Σ(ω) is Γ^>(ω)/(1 − f(ω)), so it vanishes at ω = ±iπT if Σ^>(t) decays faster than
exp(−πTt). In a Fermi liquid that is the familiar ω² + π²T². The error of an engine is smooth on the scale of
T, and so it is what a polynomial through Γ(ω) gives at iπT. Left in, it would swamp the scattering rate, and
enter the quasiparticle weight divided by ω₀.

The condition fails if the impurity has a degree of freedom that relaxes slowly, since that scatters
elastically. So it is imposed only as far as the solution shows that there is none.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..engines.task import Task
from ..model import ONE_ORBITAL, Scales
from ..model.polynomial import particle_hole_asymmetry
from ..numerics.arrays import Array
from ..numerics.matrices import imaginary_part, inverse
from .echoes import Echoes
from .raw import Raw
from .self_energy import Function, SelfEnergy, nearest_causal

_SPAN = 1.5  # in units of πT; further out Im Σ is no polynomial, further in noise is magnified
_COLD = 0.18  # Im Σ(iω₀) G(iω₀), at which the condition is some 5% off
_GAPPED = 0.02  # −Im Δ at the Fermi level over its largest value
_STEEPNESS = 8  # of the switches, which are smooth so that a DMFT loop does not jump
_SYMMETRIC = 1e-7  # of the spectrum's width, for the change under an exchange of particles and holes


class ThermalOffset(NamedTuple):
    offset: Array  # by how much −Im Σ is too large at the Fermi level
    uncertainty: Array
    trust: Array  # from 0 to 1, for each element


def _extrapolated(sigma: Function, scales: Scales) -> tuple[Array, Array]:
    """Γ(iπT) and its uncertainty."""
    x = chebyshev.chebpts1(21)
    rates = -imaginary_part(sigma(scales.centre + _SPAN * np.pi * scales.temperature * x))

    def by_polynomial(degree: int) -> Array:
        at_pole = chebyshev.chebvander(1j / _SPAN, degree)[0].real
        return np.tensordot(at_pole @ np.linalg.pinv(chebyshev.chebvander(x, degree)), rates, 1)

    return by_polynomial(4), abs(by_polynomial(4) - by_polynomial(2)) / 2


def _fermi_liquid(warmth: Array, gap: Array, fillings: Array, scales: Scales) -> Array:
    """For each pair of modes, 1 if they are cold and relax quickly, as do all that could scatter them.

    `warmth` is |Im Σ G| at iω₀, and `gap` the spectrum of the bath at the Fermi level over its largest value.
    """
    is_quick = _switch(scales.broadening / 2, np.pi * scales.temperature)
    own = is_quick * _switch(_COLD, warmth) * _switch(gap, _GAPPED)
    fluctuation = (4 * fillings * (1 - fillings)).clip(0, 1)
    own = np.minimum(own, 1 - ((1 - own) * fluctuation).max())
    return np.asarray(np.minimum.outer(own, own))


def envelope(z: Array, scales: Scales) -> Array:
    """How the offset fades away from the Fermi level: analytically, and too fast to change a moment of Σ."""
    return np.asarray((1 - 1j * (z - scales.centre) / scales.width) ** -2)[:, None, None]


def _switch(x: Array | float, threshold: Array | float) -> Array:
    """Rises from 0 to 1 as x passes the threshold."""
    power = np.minimum(x / (threshold + np.finfo(float).tiny ** 0.5), 1 / np.finfo(float).eps) ** _STEEPNESS
    return np.asarray(power / (1 + power))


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
        change, z = particle_hole_asymmetry(problem.screened, range(problem.n_modes)), scales.probes
        odd = self.raw.hybridization(z + scales.width) + self.raw.hybridization(z - scales.width).conj()
        return bool(max(change, abs(odd).max()) < _SYMMETRIC * scales.width)

    @cached_property
    def offset(self) -> ThermalOffset:
        """It is believed where it exceeds its uncertainty, and the error of G can account for it."""
        raw, scales = self.raw, self.task.scales
        if self.task.problem.equilibrium is None or raw.is_restricted:
            return ThermalOffset(*np.zeros((3, *raw.levels.shape)))
        z = scales.probes[:1]
        # A shell screens its spin far below the scale of its quasiparticles, and so each orbital counts.
        warmth = abs(imaginary_part(raw.self_energy(z)) @ raw.green(z))[0].diagonal()
        warmth = warmth * max(len(warmth) / ONE_ORBITAL, 1)
        spectrum = abs(raw.hybridization(np.append(scales.centre, self.frequencies)).diagonal(0, 1, 2).imag)
        gap = spectrum[0] / np.maximum(spectrum.max(axis=0), np.finfo(float).tiny)
        offset, uncertainty = _extrapolated(raw.self_energy, scales)
        trust = _fermi_liquid(warmth, gap, self.fillings, scales) * _switch(abs(offset), 2 * uncertainty)
        trust = trust * _switch(4 * self.error * scales.width, abs(offset))
        return ThermalOffset(trust * offset, trust * uncertainty, trust)

    @property
    def needs_causality(self) -> bool:
        """Without interaction Σ is exact, and in a restricted Fock space it is not causal."""
        return not (self.raw.is_restricted or self.task.problem.is_free)

    @cached_property
    def causal(self) -> SelfEnergy | None:
        scales, accuracy = self.task.scales, self.task.controls.accuracy
        return nearest_causal(self, self, scales, accuracy, self.raw.green) if self.needs_causality else None

    def __call__(self, z: Array) -> Array:
        return self.corrected(self.raw)(z)

    def corrected(self, raw: Raw, echoes: Echoes | None = None) -> Function:
        """The same for any resolution, trusting its offset as far as this one's. Echoes hold on the axis."""
        scales, offset = self.task.scales, self.offset.offset
        if raw is not self.raw and self.offset.trust.any():
            offset = self.offset.trust * _extrapolated(raw.self_energy, scales)[0]
        self_energy = echoes.exchanged(raw.self_energy) if echoes else raw.self_energy
        shift = 1j * scales.width * np.eye(len(offset))
        # An error of Σ_H is taken out first. In the mean it would become a damping at all frequencies.
        origin = shift + raw.tail(scales)[0] if self.is_symmetric else 0

        def at(z: Array) -> Array:
            if self.is_symmetric:  # the mean is taken of a function that has no pole where Σ has one
                here, there = np.split(inverse(self_energy(np.append(z, -z.conj())) - origin), 2)
                sigma = shift - raw.levels.real + inverse((here - there.conj()) / 2)
            else:
                sigma = self_energy(z)
            return np.asarray(sigma + 1j * offset * envelope(z, scales))

        return at
