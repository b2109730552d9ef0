"""The conductivity of the built-in lattices, from Σ on the real axis.

With a local Σ the current vertex has no corrections, and for both spins together

    σ(Ω) = 2π ∫ dω [f(ω) − f(ω + Ω)] / Ω  ∫ dε Φ(ε) A(ε, ω) A(ε, ω + Ω),    Φ(ε) = Σₖ vₓ² δ(ε − εₖ).

The integral over ε is done in closed form, so that it holds however sharp the quasiparticles are.
In a weak field σ_xy/B = (4π²/3) ∫ dω (−f′) ∫ dε Φ_H(ε) A(ε, ω)³.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..lattice.lattices import BuiltIn
from ..numerics.arrays import Array
from ..numerics.hilbert import PiecewiseLinear
from .conduction import LEAST_RATE, Conduction, LoopError

_THERMAL = 30  # temperatures from the Fermi level, beyond which f is 0 or 1; half of it will do for Ω > 0
_ANGLES = 200  # nodes across the line of A(ε, ω), for the Hall effect
_GROWTH = 0.12  # from one low frequency Ω to the next


@dataclass(eq=False, repr=False)
class Transport(Conduction):
    """The transport of a run on a built-in lattice.

    `sigma_w` is Σ[sublattice, spin, frequency] on the even mesh `w`. It
    may lack the axis of the spin, as in an antiferromagnet, whose spins conduct alike.
    """

    lattice: BuiltIn
    w: Array
    mu: float
    sigma_w: Array
    beta: float
    sigma_error: Array | float = np.nan
    loop: LoopError | None = None

    @property
    def unit(self) -> str:
        return self.lattice.resistivity_unit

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
    def hall_coefficient(self) -> float:
        """R_H in the volume of a site over |e|; negative for electrons. NaN without one lattice in space."""
        energies, _, Phi = self.lattice.transport_functions
        if Phi is None or self._is_staggered:
            return np.nan
        w, zeta = self._carriers[0], self._zeta[0][:, np.abs(self.beta * self.w) < _THERMAL, None]
        # With ε = Re ζ + Im ζ tan θ, the line has no width that a mesh would have to resolve.
        low, high = (np.arctan((edge - zeta.real) / zeta.imag) for edge in energies[[0, -1]])
        x, weights = np.polynomial.legendre.leggauss(_ANGLES)
        angles = low + (high - low) * (x + 1) / 2
        values = np.interp(zeta.real + zeta.imag * np.tan(angles), energies, Phi) * np.cos(angles) ** 4
        cubes = ((values * (high - low) / 2 / zeta.imag**2) @ weights).mean(axis=0) / np.pi**3
        slope = self.beta / (2 * np.cosh(self.beta * w / 2)) ** 2 * (self.w[1] - self.w[0])
        return float(-4 * np.pi**2 / 3 * (slope @ cubes) * (self.resistivity / self.lattice.volume) ** 2)

    @cached_property
    def hall_coefficient_error(self) -> float:
        """From the error of Σ(ω) as a damping and as a shift, and from that of the loop."""
        if not np.isfinite(self.sigma_error).all() or np.isnan(value := self.hall_coefficient):
            return np.nan
        sigma = self.sigma_w.real - 1j * np.abs(self.sigma_w.imag)
        shift = self.sigma_error + (self.loop.mu if self.loop else 0)
        changed = (replace(self, sigma_w=sigma - x).hall_coefficient for x in (1j * self.sigma_error, shift))
        doubtful = self._carriers[1][0] @ self._doubtful * self.resistivity
        return float(sum(abs(x - value) for x in changed) + doubtful * abs(value))

    @property
    def hall_number(self) -> float:
        """1/(|e| R_H) per site: the density of holes, or minus that of electrons."""
        return 1 / self.hall_coefficient if self.hall_coefficient else np.inf

    @property
    def hall_number_error(self) -> float:
        """It is infinite if R_H may vanish, as at half filling."""
        least = abs(self.hall_coefficient) - self.hall_coefficient_error
        return np.inf if least <= 0 else 1 / least - abs(self.hall_number)

    def _printed(self) -> dict[str, str]:
        hall = {"hall_number": "per site"} if np.isfinite(self.hall_number_error) else {}
        return super()._printed() | hall

    def entries(self) -> dict[str, Any]:
        names = ("hall_number", "hall_number_error") * (not np.isnan(self.hall_coefficient))
        return super().entries() | {name: getattr(self, name) for name in names}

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

    @cached_property
    def _transform(self) -> PiecewiseLinear:
        """The Hilbert transform of Φ, per volume."""
        energies, Phi, _ = self.lattice.transport_functions
        return PiecewiseLinear(energies, Phi / self.lattice.volume)

    @cached_property
    def _is_staggered(self) -> bool:
        return not np.array_equal(*self._zeta)

    def _h(self, u: Array) -> Array:
        """∫ dε Φ(ε) / (u − ε), or on two sublattices ∫ dε Φ(ε) / (u − ε²)."""
        if self._is_staggered:
            root = 1j * np.sqrt(-u)
            return self._transform(root.ravel()).reshape(root.shape) / root
        values = self._transform((u.real + 1j * abs(u.imag)).ravel()).reshape(u.shape)
        return np.where(u.imag < 0, values.conj(), values)

    def _points(self, zeta: Array) -> Array:
        """ζ of the two sublattices, the u that they make and h(u), from which the bubbles are made."""
        u = zeta[0] * zeta[1] if self._is_staggered else zeta[0]
        return np.array([*zeta, u, self._h(u)])

    def _bubble(self, one: Array, two: Array) -> Array:
        """∫ dε Φ(ε) G(ε) G′(ε) per site and spin, by partial fractions."""
        (up, down, u, h), (up_2, down_2, u_2, h_2) = one, two
        cut, apart = (0, 1) if self._is_staggered else self.lattice.band_edges, u - u_2
        step = 1e-4 * np.abs(u - np.clip(u.real, *cut))
        close = np.abs(apart) < step  # where the difference quotient would be rounding
        quotient = (h - h_2) / np.where(close, 1, apart)
        if close.any():
            middle, step = (u - apart / 2)[close], step[close]
            quotient[close] = (self._h(middle + step) - self._h(middle - step)) / (2 * step)
        return -((up * down_2 + down * up_2) / 2 + u) * quotient - h_2 if self._is_staggered else -quotient

    def _overlap(self, one: Array, two: Array) -> Array:
        """2π ∫ dε Φ A A′. In a gap the two bubbles cancel, and rounding must not make that negative."""
        return (
            np.maximum((self._bubble(one, two.conj()) - self._bubble(one, two)).real, 0).mean(axis=0) / np.pi
        )
