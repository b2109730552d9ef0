"""The conductivity of the built-in lattices, from Σ on the real axis.

With a local Σ the current vertex has no corrections, and for both spins together

    σ(Ω) = 2π ∫ dω [f(ω) − f(ω + Ω)] / Ω  ∫ dε Φ(ε) A(ε, ω) A(ε, ω + Ω),    Φ(ε) = Σₖ vₓ² δ(ε − εₖ).

With hopping between nearest neighbours dΦ/dε = −c ε ρ(ε), and so ∫₀^∞ σ dΩ = −(π/2) c E_kin.
The integral over ε is done in closed form, so that it holds however sharp the quasiparticles are.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..lattice.lattices import Bethe, Cubic, Lattice, Square
from ..numerics.arrays import Array
from ..numerics.hilbert import PiecewiseLinear
from .conduction import LEAST_RATE, Conduction, LoopError


class Convention(NamedTuple):
    curvature: float  # c
    unit: str  # of the resistivity


# In d dimensions c = 1/d. The Bethe lattice has no lengths, and its unit makes Φ(0) = 1.
CONVENTIONS: dict[type[Lattice], Convention] = {
    Bethe: Convention(3 * np.pi / 2, "ħD/(e²Φ(0))"),
    Square: Convention(1 / 2, "ħ/e²"),
    Cubic: Convention(1 / 3, "ħa/e²"),
}
_THERMAL = 30  # temperatures from the Fermi level, beyond which f is 0 or 1; half of it will do for Ω > 0
_GROWTH = 0.12  # from one low frequency Ω to the next


@dataclass(eq=False, repr=False)
class Transport(Conduction):
    """The transport of a run on the Bethe, the square or the cubic lattice.

    `kind` is one of `CONVENTIONS`, and `sigma_w` is Σ[sublattice, spin, frequency] on the even mesh `w`. It
    may lack the axis of the spin, as in an antiferromagnet, whose spins conduct alike.
    """

    kind: type[Lattice]
    w: Array
    mu: float
    sigma_w: Array
    beta: float
    sigma_error: Array | float = np.nan
    loop: LoopError | None = None

    @property
    def unit(self) -> str:
        return CONVENTIONS[self.kind].unit

    @cached_property
    def _carriers(self) -> tuple[Array, Array]:  # type: ignore[override]
        thermal = np.abs(self.beta * self.w) < _THERMAL
        w, here = self.w[thermal], self._points(self._zeta[..., thermal])
        slope = self.beta / (2 * np.cosh(self.beta * w / 2)) ** 2
        return w, np.array([slope * self._overlap(here, here) * (self.w[1] - self.w[0])])

    @cached_property
    def _damped(self) -> Array:  # type: ignore[override]
        if not np.isfinite(self.sigma_error).all():
            return np.nan * self._carriers[0]
        damped = self.sigma_w.real - 1j * (np.abs(self.sigma_w.imag) + self.sigma_error)
        return replace(self, sigma_w=damped)._carriers[1][0]

    @cached_property
    def optical_conductivity(self) -> Array:  # type: ignore[override]
        w, spacing = self.w, self.w[1] - self.w[0]
        (low, steps), points = self._frequencies(), self._points(self._zeta)
        # Between the points of the mesh ζ is interpolated, for all those frequencies at once.
        core = np.flatnonzero((np.abs(self.beta * w) < _THERMAL / 2) & (w + low[-1] <= w[-1]))
        shifted = (w[core] + low[:, None]).ravel()
        above = self._points(
            np.array([[np.interp(shifted, w, spin) for spin in site] for site in self._zeta])
        )
        overlaps = self._overlap(np.tile(points[..., core], len(low)), above).reshape(len(low), -1)
        f = scipy.special.expit(-self.beta * w)
        window = f[core] - scipy.special.expit(-self.beta * shifted).reshape(overlaps.shape)
        values = list((window * overlaps).sum(axis=1))
        for step in steps:
            below = np.s_[max(core[0] - step, 0) : min(core[-1], len(w) - step)]
            moved = np.s_[below.start + step : below.stop + step]
            values.append((f[below] - f[moved]) @ self._overlap(points[..., below], points[..., moved]))
        Omega = np.concatenate([low, spacing * steps])
        return np.array([np.r_[0, Omega], np.r_[1 / self.resistivity, spacing * np.array(values) / Omega]])

    @cached_property
    def _zeta(self) -> Array:
        """ω + μ − Σ. In older results files Im Σ can have the wrong sign."""
        sigma = self.sigma_w.reshape(2, -1, len(self.w))
        return self.w + self.mu - sigma.real + 1j * (np.abs(sigma.imag) + LEAST_RATE)

    def _frequencies(self) -> tuple[Array, Array]:
        """Low frequencies that resolve the Drude peak, and higher ones as whole numbers of mesh steps."""
        spacing, steps = self.w[1] - self.w[0], [round(1 / _GROWTH)]
        zeta, top = self._zeta[..., np.abs(self.beta * self.w) < _THERMAL], steps[0] * spacing
        widths = zeta.imag / np.maximum(np.abs(np.gradient(zeta, spacing, axis=2)), 1)
        drude = np.clip(widths.min(), LEAST_RATE, top)
        while steps[-1] < len(self.w) // 2:
            steps.append(steps[-1] + max(int(min(0.05 * steps[-1], 0.03 / spacing)), 1))
        return drude * np.sinh(np.arange(_GROWTH, np.arcsinh(top / drude), _GROWTH)), np.array(steps)

    def _h(self, u: Array) -> Array:
        """∫ dε Φ(ε) / (u − ε²), which is cut from 0 to 1."""
        root = 1j * np.sqrt(-u)
        return _transport_function(self.kind)(root.ravel()).reshape(root.shape) / root

    def _points(self, zeta: Array) -> Array:
        """ζ of the two sublattices and h of their product, from which the bubbles are made."""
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
        return (
            np.maximum((self._bubble(one, two.conj()) - self._bubble(one, two)).real, 0).mean(axis=0) / np.pi
        )


@cache
def _transport_function(kind: type[Lattice]) -> PiecewiseLinear:
    """The Hilbert transform of Φ, on a mesh that is dense at the band edges."""
    energies = -np.cos(np.linspace(0, np.pi, 501))
    middles = (energies[1:] + energies[:-1]) / 2
    rho = -kind().local((middles + 1j * LEAST_RATE)[:, None, None])[:, 0, 0].imag / np.pi
    Phi = np.r_[0, -CONVENTIONS[kind].curvature * np.cumsum(middles * rho * np.diff(energies))]
    return PiecewiseLinear(energies, np.minimum(Phi, Phi[::-1]).clip(0))
