"""The constant error that a truncation leaves in Im Σ of a cold Fermi liquid.

In equilibrium Γ(ω) = −Im Σ(ω) is Γ^>(ω)/(1 − f(ω)), so it vanishes at ω = ±iπT if Σ^>(t) decays faster than
exp(−πTt). In a Fermi liquid that is the familiar ω² + π²T². The error of an engine is smooth on the scale of
T, and so it is what a polynomial through Γ(ω) gives at iπT. Left in, it would swamp the scattering rate, and
enter the quasiparticle weight divided by ω₀.

The condition fails if the impurity has a degree of freedom that relaxes slowly, since that scatters
elastically. So it is imposed only as far as the solution shows that there is none.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..model import Scales
from ..numerics.arrays import Array
from ..numerics.matrices import imaginary_part
from .self_energy import Function

_SPAN = 1.5  # in units of πT; further out Im Σ is no polynomial, further in noise is magnified
_COLD = 0.18  # Im Σ(iω₀) G(iω₀), at which the condition is some 5% off
_GAPPED = 0.02  # −Im Δ at the Fermi level over its largest value
_STEEPNESS = 8  # of the switches, which are smooth so that a DMFT loop does not jump


class ThermalOffset(NamedTuple):
    offset: Array  # by how much −Im Σ is too large at the Fermi level
    uncertainty: Array
    trust: Array  # from 0 to 1, for each element


def extrapolated(sigma: Function, scales: Scales) -> tuple[Array, Array]:
    """Γ(iπT) and its uncertainty."""
    x = chebyshev.chebpts1(21)
    rates = -imaginary_part(sigma(scales.centre + _SPAN * np.pi * scales.temperature * x))

    def by_polynomial(degree: int) -> Array:
        at_pole = chebyshev.chebvander(1j / _SPAN, degree)[0].real
        return np.tensordot(at_pole @ np.linalg.pinv(chebyshev.chebvander(x, degree)), rates, 1)

    return by_polynomial(4), abs(by_polynomial(4) - by_polynomial(2)) / 2


def fermi_liquid(warmth: Array, gap: Array, fillings: Array, scales: Scales) -> Array:
    """For each pair of modes, 1 if they are cold and relax quickly, as do all that could scatter them.

    `warmth` is |Im Σ G| at iω₀, and `gap` the spectrum of the bath at the Fermi level over its largest value.
    """
    is_quick = _switch(scales.broadening / 2, np.pi * scales.temperature)
    own = is_quick * _switch(_COLD, warmth) * _switch(gap, _GAPPED)
    fluctuation = (4 * fillings * (1 - fillings)).clip(0, 1)
    own = np.minimum(own, 1 - ((1 - own) * fluctuation).max())
    return np.asarray(np.minimum.outer(own, own))


def thermal_offset(sigma: Function, scales: Scales, is_liquid: Array, error: float) -> ThermalOffset:
    """It is believed where it exceeds its uncertainty, and the relative `error` of G can account for it."""
    offset, uncertainty = extrapolated(sigma, scales)
    trust = is_liquid * _switch(abs(offset), 2 * uncertainty) * _switch(4 * error * scales.width, abs(offset))
    return ThermalOffset(trust * offset, trust * uncertainty, trust)


def envelope(z: Array, scales: Scales) -> Array:
    """How the offset fades away from the Fermi level: analytically, and too fast to change a moment of Σ."""
    return np.asarray((1 - 1j * (z - scales.centre) / scales.width) ** -2)[:, None, None]


def _switch(x: Array | float, threshold: Array | float) -> Array:
    """Rises from 0 to 1 as x passes the threshold."""
    power = np.minimum(x / (threshold + np.finfo(float).tiny ** 0.5), 1 / np.finfo(float).eps) ** _STEEPNESS
    return np.asarray(power / (1 + power))
