"""The conductivity of the built-in lattices, from Σ on the real axis.

With a local Σ the current vertex has no corrections, and for both spins together

    σ(Ω) = 2π ∫ dω [f(ω) − f(ω + Ω)] / Ω  ∫ dε Φ(ε) A(ε, ω) A(ε, ω + Ω),    Φ(ε) = Σₖ vₓ² δ(ε − εₖ).

With hopping between nearest neighbours dΦ/dε = −c ε ρ(ε), and so ∫₀^∞ σ dΩ = −(π/2) c E_kin.
The integral over ε is done in closed form, so that it holds however sharp the quasiparticles are.
"""

from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..lattice.lattices import Bethe, Cubic, Lattice, Square
from ..numerics.arrays import Array
from ..numerics.hilbert import PiecewiseLinear
from .self_consistency import causal_zeta


class Convention(NamedTuple):
    curvature: float  # c
    unit: str  # of the resistivity


# In d dimensions c = 1/d. The Bethe lattice has no lengths, and its unit makes Φ(0) = 1.
CONVENTIONS: dict[type[Lattice], Convention] = {
    Bethe: Convention(3 * np.pi / 2, "ħD/(e²Φ(0))"),
    Square: Convention(1 / 2, "ħ/e²"),
    Cubic: Convention(1 / 3, "ħa/e²"),
}
_LEAST_RATE = 1e-8  # of scattering; it gives the Drude peak of free electrons a width
_THERMAL = 30  # temperatures from the Fermi level, beyond which f is 0 or 1; half of it will do for Ω > 0


class Transport:
    """The resistivity and the optical conductivity of a run, each computed when it is first read."""

    def __init__(
        self,
        kind: type[Lattice],
        w: Array,
        mu: float,
        sigma_w: Array,
        beta: float,
        sigma_error: Array | float,
    ) -> None:
        self.unit = CONVENTIONS[kind].unit  # of the resistivity; the conductivity has its inverse
        self._conductivity = partial(Conductivity, kind, w, mu, sigma_w, beta)
        self._sigma_error = sigma_error

    @cached_property
    def resistivity(self) -> float:
        """1/σ(0), in the lattice's unit of resistivity, which the attribute `unit` names."""
        return _inverse(self._conductivity().dc())

    @cached_property
    def resistivity_error(self) -> float:
        """Its change when −Im Σ grows by its own error; NaN if that is not known."""
        if not np.isfinite(self._sigma_error).all():
            return np.nan
        return abs(_inverse(self._conductivity(self._sigma_error).dc()) - self.resistivity)

    @cached_property
    def optical_conductivity(self) -> Array:
        """Two rows: the frequencies, which are dense within the Drude peak, and Re σ."""
        return np.array(self._conductivity().optical())

    def entries(self) -> dict[str, Any]:
        """As they stand in a results file."""
        names = ("resistivity", "resistivity_error", "optical_conductivity")
        return {name: getattr(self, name) for name in names} | {"resistivity_unit": self.unit}


def _inverse(conductivity: float) -> float:
    return 1 / conductivity if conductivity else np.inf


class Conductivity:
    """Of a lattice in `CONVENTIONS`, given Σ[spin, frequency] on the even mesh `w`.

    Unequal spins are those of one sublattice of an antiferromagnet.
    """

    def __init__(
        self,
        kind: type[Lattice],
        w: Array,
        mu: float,
        sigma_w: Array,
        beta: float,
        damping: Array | float = 0.0,
    ) -> None:
        self.w, self.beta, self._transform = w, beta, _transport_function(kind)
        self.zeta = causal_zeta(w + mu, sigma_w[..., None, None], 1.0)[..., 0, 0] + 1j * (
            damping + _LEAST_RATE
        )
        self._thermal = np.abs(beta * w) < _THERMAL

    def dc(self) -> float:
        w, here = self.w[self._thermal], self._points(self.zeta[:, self._thermal])
        slope = self.beta / (2 * np.cosh(self.beta * w / 2)) ** 2
        return float(slope @ self._overlap(here, here) * (self.w[1] - self.w[0]))

    def optical(self) -> tuple[Array, Array]:
        """Ω and Re σ(Ω), from Ω = 0 on a mesh that resolves the Drude peak."""
        w, spacing = self.w, self.w[1] - self.w[0]
        (low, steps), points = self._frequencies(), self._points(self.zeta)
        # Between the points of the mesh ζ is interpolated, for all those frequencies at once.
        core = np.flatnonzero(np.abs(self.beta * w) < _THERMAL / 2)
        core = core[w[core] + low[-1] <= w[-1]]
        shifted = (w[core] + low[:, None]).ravel()
        above = self._points(np.array([np.interp(shifted, w, spin) for spin in self.zeta]))
        overlaps = self._overlap(np.tile(points[:, core], len(low)), above).reshape(len(low), -1)
        f = scipy.special.expit(-self.beta * w)
        window = f[core] - scipy.special.expit(-self.beta * shifted).reshape(overlaps.shape)
        values = list((window * overlaps).sum(axis=1))
        for step in steps:
            below = np.s_[max(core[0] - step, 0) : min(core[-1], len(w) - step)]
            moved = np.s_[below.start + step : below.stop + step]
            values.append((f[below] - f[moved]) @ self._overlap(points[:, below], points[:, moved]))
        frequencies = np.concatenate([low, spacing * steps])
        return np.r_[0, frequencies], np.r_[self.dc(), spacing * np.array(values) / frequencies]

    def _frequencies(self) -> tuple[Array, Array]:
        """Low frequencies, 12% apart; and from 8 points of the mesh on, whole numbers of them."""
        spacing = self.w[1] - self.w[0]
        zeta = self.zeta[:, self._thermal]
        drude = (zeta.imag / np.maximum(np.abs(np.gradient(zeta, spacing, axis=1)), 1)).min()
        drude = min(drude, 8 * spacing)
        low = drude * np.sinh(np.arange(0.12, np.arcsinh(8 * spacing / drude), 0.12))
        steps = [8]
        while steps[-1] < len(self.w) // 2:
            steps.append(steps[-1] + max(int(min(0.05 * steps[-1], 0.03 / spacing)), 1))
        return low, np.array(steps)

    def _h(self, u: Array) -> Array:
        """∫ dε Φ(ε) / (u − ε²), which is cut from 0 to 1."""
        root = 1j * np.sqrt(-u)
        return self._transform(root) / root

    def _points(self, zeta: Array) -> Array:
        """All that a bubble needs of each frequency: ζ↑, ζ↓ and h(ζ↑ζ↓)."""
        return np.array([*zeta, self._h(zeta[0] * zeta[1])])

    def _bubble(self, one: Array, two: Array) -> Array:
        """∫ dε Φ(ε) G(ε) G′(ε) per site and spin, by partial fractions in ε²."""
        (up, down, h), (up_2, down_2, h_2) = one, two
        u, apart = up * down, up * down - up_2 * down_2
        step = 1e-4 * np.abs(u - np.clip(u.real, 0, 1))
        close = np.abs(apart) < step  # where the difference quotient would be rounding
        quotient = (h - h_2) / np.where(close, 1, apart)
        if close.any():
            middle, step = (u - apart / 2)[close], step[close]
            quotient[close] = (self._h(middle + step) - self._h(middle - step)) / (2 * step)
        return -((up * down_2 + down * up_2) / 2 + u) * quotient - h_2

    def _overlap(self, one: Array, two: Array) -> Array:
        """2π ∫ dε Φ A A′. In a gap the two bubbles cancel, and rounding must not make that negative."""
        return np.maximum((self._bubble(one, two.conj()) - self._bubble(one, two)).real, 0) / np.pi


@cache
def _transport_function(kind: type[Lattice]) -> PiecewiseLinear:
    """The Hilbert transform of Φ, on a mesh that is dense at the band edges."""
    energies = -np.cos(np.linspace(0, np.pi, 501))
    middles = (energies[1:] + energies[:-1]) / 2
    rho = -kind().local((middles + 1e-12j)[:, None, None])[:, 0, 0].imag / np.pi
    Phi = np.r_[0, -CONVENTIONS[kind].curvature * np.cumsum(middles * rho * np.diff(energies))]
    return PiecewiseLinear(energies, np.minimum(Phi, Phi[::-1]).clip(0))
