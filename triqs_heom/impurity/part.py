"""The result for a group of modes that is independent of all others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..bath.modes import BathModes, total_propagators
from ..engines import Propagator
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, positive_part
from ..spectra.errors import RealAxis, dyson, propagated
from ..spectra.raw import Raw
from ..spectra.self_energy import Function
from .report import Report


@dataclass(frozen=True, eq=False)
class PartialSolution:
    """Functions take frequencies that are either all real or all above the axis, and give (len(z), N, N).

    G follows from `sigma` by Dyson's equation. Where nothing needs correcting or may be corrected, as in
    exact diagonalization or one given hierarchy, the engine's `propagator` stands in its place.
    """

    levels: Array
    baths: list[BathModes]
    density_matrix: Array  # on the whole Fock space of these modes
    currents: dict[str, float]
    propagator: Propagator | None
    is_restricted: bool
    report: Report
    sigma: Function | None = None
    axis: RealAxis | Callable[[], RealAxis] | None = None  # or the step that makes it

    @cached_property
    def real_axis(self) -> RealAxis | None:
        return self.axis() if callable(self.axis) else self.axis

    @property
    def raw(self) -> Raw:
        if self.propagator is None:
            raise ValueError(
                "The last solve had spectra=False, so there is no Green's function; solve again."
            )
        return Raw(self.levels, self.baths, self.propagator, self.is_restricted)

    def _at(self, z: Array) -> tuple[Array, RealAxis | None]:
        """The points at which to evaluate, which lie above a spectrum of sharp lines, and their axis."""
        return (z, None) if z.imag.any() else (z + 1j * self.report.broadening, self.real_axis)

    def self_energy(self, z: Array) -> Array:
        points, axis = self._at(z)
        return ((axis and axis.sigma) or self.sigma or self.raw.self_energy)(points)

    def green(self, z: Array) -> Array:
        points, axis = self._at(z)
        if not (axis or self.sigma):
            return self.raw.green(points)
        return dyson(points, self.levels + self.hybridization(z) + self.self_energy(z))

    def hybridization(self, z: Array) -> Array:
        """The fitted Δ, but on the real axis the given one."""
        points, axis = self._at(z)
        delta = np.asarray(total_propagators(self.baths, points, len(self.levels)).sum(0))
        if axis:
            beyond = np.maximum(z.real - axis.mesh[-1], axis.mesh[0] - z.real).clip(0) / np.ptp(axis.mesh)
            delta += interpolated(z.real, axis.mesh, axis.missing) / (1 + beyond[:, None, None]) ** 2
            delta -= 2j * positive_part(imaginary_part(delta))  # interpolation can turn the sign in a gap
        return delta

    def self_energy_error(self, w: Array) -> Array:
        """Exact diagonalization has none, and a fixed hierarchy no estimate."""
        if (axis := self.real_axis) is None:
            return np.asarray(self.report.spectral_error_estimate * abs(self.self_energy(w)))
        return interpolated(w.real, axis.error_mesh, axis.self_energy_error)

    def green_error(self, w: Array) -> Array:
        """From δG = G (δΣ + δΔ) G."""
        if (axis := self.real_axis) is None:
            return np.asarray(self.report.spectral_error_estimate * abs(self.green(w)))
        error = interpolated(w.real, axis.error_mesh, axis.self_energy_error + axis.hybridization_error)
        return propagated(self.green(w), error)
