"""The conductivity of a Wannier Hamiltonian, by a sum over k with the whole matrix A(k, ω).

    σ_αβ(Ω) = (π/V) Σ_spin ∫ dω [f(ω) − f(ω + Ω)] / Ω  ⟨Tr v_α A(k, ω) v_β A(k, ω + Ω)⟩

The mesh of k need not resolve the width of a quasiparticle. After the integral over ω the summand is smooth
on the scale of T, and that is what the mesh resolves. Two meshes that interleave show its error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..interop.checks import one_of
from ..lattice.hoppings import DECAY, Periodic
from ..lattice.zone_sums import currents, in_batches
from ..numerics.arrays import Array
from ..numerics.matrices import imaginary_part, positive_part, real_part
from .conduction import LEAST_RATE, Conduction, LoopError

MAX_FUNCTIONS = 30
AXES = "x", "y", "z"
_ELEMENTS, _MOST_POINTS = 4e5, 40_000  # of H(k) on each of the two meshes
_SHIFTS = np.array([[0.25, 0.25, 0.25], [0.75, 0.75, 0.75]])
_NEGLIGIBLE = 1e-6  # of the most carriers at one frequency
_DENSE = 9  # temperatures from the Fermi level, within which the optical conductivity has an even mesh
_GROWTH = 0.04  # of the frequencies beyond
_MICRO_OHM_CM = 1e-2 * scipy.constants.hbar / scipy.constants.e**2  # in ħ/e² times an Å
_MICROVOLT = 1e6 * scipy.constants.k / scipy.constants.e  # per kelvin, in k_B/|e|


@dataclass(eq=False, repr=False)
class BandTransport(Conduction):
    """The transport of a material along one `axis`, which by default is the one that conducts best.

    `zeta(w, is_damped)` gives ω + μ − Σ over all functions, for each spin that differs. The local `spectrum`
    on the mesh `w` shows where there are carriers.
    """

    lattice: Periodic
    zeta: Callable[[Array, bool], Array]
    w: Array
    spectrum: Array
    beta: float
    loop: LoopError | None = None
    chosen_axis: str | None = None

    def __post_init__(self) -> None:
        self._has_cell = "cell" in self.lattice.geometry
        if self._has_cell:
            self.thermopower_unit, self._entropy_unit = "μV/K", _MICROVOLT

    @property
    def unit(self) -> str:
        return "μΩ cm" if self._has_cell else "ħa/e²"

    @cached_property
    def axis(self) -> str:
        """The direction of `resistivity`, `thermopower` and `optical_conductivity`: "x", "y" or "z"."""
        diagonal = self._tensors.sum(axis=(0, 1)).diagonal()
        return self.chosen_axis or AXES[np.argmax(diagonal > 0.9 * diagonal.max())]

    def along(self, axis: str) -> "BandTransport":
        """The same along "x", "y" or "z"."""
        return replace(self, chosen_axis=one_of("axis", axis, AXES))

    @cached_property
    def resistivity_tensor(self) -> Array:
        """The inverse of the 3 × 3 matrix σ(0). It is infinite along an axis without hopping."""
        sigma = self._tensors.mean(axis=0).sum(axis=0)
        conducts, tensor = sigma.diagonal() > 0, np.diag([np.inf] * 3)
        tensor[np.ix_(conducts, conducts)] = np.linalg.pinv(sigma[np.ix_(conducts, conducts)])
        return tensor

    def entries(self) -> dict[str, Any]:
        return super().entries() | {
            "resistivity_tensor": self.resistivity_tensor,
            "transport_axis": self.axis,
        }

    @cached_property
    def _step(self) -> float:
        """It resolves the narrowest quasiparticles, within limits."""
        T = 1 / self.beta
        below, middle, above = self.zeta(T * np.array([-1.0, 0, 1]), False).swapaxes(0, 1).diagonal(0, 2, 3)
        widths = middle.imag / np.maximum(abs(above - below).real / (2 * T), 1)
        narrowest = widths[:, np.concatenate(self.lattice.functions)].min()
        return float(
            np.clip(narrowest / 2, min(T / 12, self.lattice.scale / 50), min(T / 3, self.lattice.scale / 50))
        )

    def _batches(self, shift: Array, zeta: Array, axes: slice) -> Iterator[Array]:
        """v A as [axis, ω, part, a, b, k], such that its squares sum to the conductivity."""
        hop, count = self.lattice.hop, len(self.lattice.on_site)
        wanted = 1.5 * DECAY * max(self.beta / np.pi, 4 / self.lattice.scale)
        mesh = hop.mesh_for(min(wanted, hop.time_for(int(min(_ELEMENTS / count**2, _MOST_POINTS)))))
        h_k, v = self.lattice.with_velocities(mesh, shift)
        spins, volume = 2 - self.lattice.is_spinor, abs(np.linalg.det(self.lattice.cell))
        weight = np.pi * spins / (len(zeta) * len(h_k) * volume * (_MICRO_OHM_CM if self._has_cell else 1))
        v = v[:, axes] * weight**0.5
        tables = (
            in_batches(h_k.real),
            in_batches(h_k.imag),
            *(in_batches(x, "constant") for x in (v.real, v.imag)),
        )
        for own in zeta:
            own = real_part(own) + 1j * (positive_part(imaginary_part(own)) + LEAST_RATE * np.eye(count))
            for batch in zip(*tables, strict=True):
                yield currents(own, *batch)

    @cached_property
    def _thermal(self) -> tuple[Array, Array]:
        """The frequencies that have carriers, and the weight −f′ dω of each."""
        w = self._step * np.arange(np.ceil(self.w[0] / self._step), self.w[-1] / self._step)
        weights = (
            self._step * self.beta * scipy.special.expit(self.beta * w) * scipy.special.expit(-self.beta * w)
        )
        carriers = weights * np.interp(w, self.w, self.spectrum)
        kept = carriers >= _NEGLIGIBLE * carriers.max()
        return w[kept], weights[kept]

    def _dc(self, shift: Array, zeta: Array, axes: slice) -> Array:
        """[ω, α, β]."""
        weights, total = self._thermal[1], np.zeros(())
        for x in self._batches(shift, zeta, axes):
            total = total + (_flat(x).swapaxes(0, 1) @ _flat(_partner(x)).transpose(1, 2, 0))
        return np.asarray(total * weights[:, None, None])

    @cached_property
    def _tensors(self) -> Array:
        zeta = self.zeta(self._thermal[0], False)
        return np.array([self._dc(shift, zeta, slice(None)) for shift in _SHIFTS])

    @property
    def _own(self) -> slice:
        return slice(place := AXES.index(self.axis), place + 1)

    @property
    def _carriers(self) -> tuple[Array, Array]:
        return self._thermal[0], self._tensors[:, :, self._own, self._own][..., 0, 0]

    @cached_property
    def _damped(self) -> Array:
        if not np.isfinite(zeta := self.zeta(self._thermal[0], True)).all():
            return np.nan * self._thermal[0]
        return np.mean([self._dc(shift, zeta, self._own)[:, 0, 0] for shift in _SHIFTS], axis=0)

    @cached_property
    def optical_conductivity(self) -> Array:  # type: ignore[override]
        """Two rows: the frequencies, which are dense within the Drude peak, and Re σ."""
        step, reach = self._step, self.w[-1]
        dense = min(_DENSE / self.beta, self.lattice.scale * 2)
        w = _growing(step, dense, reach)
        w = np.r_[-w[:0:-1], w]
        # Beyond the even mesh, a band is made as wide as the mesh can see. Two such blurs make one that has
        # no long tails.
        zeta = self.zeta(w, False)
        missing = (np.gradient(w) * (abs(w) > dense))[:, None] - zeta.diagonal(0, 2, 3).imag
        lift = 1j * missing.clip(0)[..., None] * np.eye(zeta.shape[-1])
        edge = max(dense, 2 * _DENSE / self.beta)
        filled, empty, overlaps = w < edge, w > -edge, np.zeros((len(w), len(w)))
        pairs = np.zeros((filled.sum(), empty.sum()))
        for shift in _SHIFTS:
            blurred = (self._batches(shift, zeta + k * lift, self._own) for k in (1, 2))
            for x in (2 * near - far for near, far in zip(*blurred, strict=True)):
                pairs += _flat(x)[0, : len(pairs)] @ _flat(_partner(x))[0, -pairs.shape[1] :].T
        overlaps[np.ix_(filled, empty)] = pairs / len(_SHIFTS)
        between = scipy.interpolate.RegularGridInterpolator(
            (w, w), overlaps, bounds_error=False, fill_value=0
        )

        def at(Omega: float) -> float:
            x = np.union1d(w, w - Omega) if Omega > dense / 2 else w
            window = scipy.special.expit(-self.beta * x) - scipy.special.expit(-self.beta * (x + Omega))
            return float(scipy.integrate.trapezoid(window * between(np.c_[x, x + Omega]), x) / Omega)

        Omegas = _growing(step, min(dense, step / _GROWTH), reach)[1:]
        return np.array([np.r_[0, Omegas], np.r_[1 / self.resistivity, [*map(at, Omegas)]]])


def _growing(step: float, dense: float, reach: float) -> Array:
    """Multiples of `step` from zero: all of them up to `dense`, and then ever fewer."""
    counts = [0]
    while counts[-1] * step < reach:
        counts.append(counts[-1] + max(1, int(_GROWTH * counts[-1]) * (counts[-1] * step > dense)))
    return step * np.array(counts[:-1])


def _partner(x: Array) -> Array:
    """The array whose product with another v A is the real part of their trace."""
    return x.swapaxes(3, 4) * np.array([1, -1], np.float32)[:, None, None, None]


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:2], -1)
