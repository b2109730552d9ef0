"""The result for a group of modes that is independent of all others."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..bath.modes import BathModes, total_propagators
from ..engines import Propagator
from ..io.display import Table, Tabulated
from ..later import Lazy, amended
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, inverse, positive_part, quotient


@dataclass(frozen=True)
class Report(Tabulated, Lazy):
    """How a solve went. Errors are relative to the largest value of the function, and NaN if not sought."""

    tier: int  #: The deepest tier of the hierarchy; 0 for exact diagonalization.
    n_poles: int  #: The number of poles of the fitted bath that has most.
    error_estimate: float  #: The error of G(iωₙ), or with `spectra=False` of the occupations.
    converged: bool  #: Whether every accuracy that was sought has been reached.
    spectral_error_estimate: float = 0.0  #: The error of A(ω).
    fit_error: float = 0.0  #: The part of `error_estimate` that is due to the fit of the bath.
    unknowns: int = 0  #: The size of the largest stationary state.
    broadening: float = 0.0  #: Real-axis results are those at ω + i·broadening.
    continued: bool = False  #: Whether Δ(ω) had to be inferred from imaginary-axis data.
    checks: dict[str, float] = field(default_factory=dict)  #: By how much each exact property is violated.
    message: str = ""  #: Why an accuracy was missed.
    seconds: float = 0.0  #: The duration of the solve.
    engine: str = ""  #: The engine that ran; that of the largest part, if independent parts differed.
    scattering_error_estimate: float = 0.0  #: In a metal, the relative error of Im Σ at the Fermi level.

    def _table(self) -> Table:
        def share(error: float) -> str:
            return "not estimated" if np.isnan(error) else f"{100 * error:.2g}% of the largest value"

        rows = [("Error of G(iωₙ)", share(self.error_estimate))]
        inferred = ", with what imaginary-axis input leaves open" * self.continued
        rows.append(("Error of A(ω)", share(self.spectral_error_estimate) + inferred))
        if self.broadening:
            rows.append(("Broadening", f"{self.broadening:.2g}"))
        rows.append(("Engine", self.engine or "not recorded"))
        rows.append(("Size", f"{self.n_poles} poles, tier {self.tier}, {self.unknowns:,} unknowns"))
        rows.append(("Time", f"{self.seconds:.1f} s"))
        verdict = "Converged" if self.converged else "Not converged" if self.message else "Not checked"
        return Table(verdict, rows, self.message)


@dataclass(frozen=True, eq=False)
class RealAxis:
    """What turns an engine's Σ(ω) and Δ(ω) into those that are handed out; `real_axis.py` has the reasons."""

    mesh: Array
    missing: Array  # the given Δ(ω) less the fitted one, on that mesh
    is_symmetric: bool  # under the exchange of particles and holes
    offset: Array  # by how much −Im Σ is too large at the Fermi level
    centre: float  # the Fermi level
    width: float  # of the range in which the offset is taken out
    error_mesh: Array
    self_energy_error: Array
    hybridization_error: Array
    static: Array | None = None  # Σ_H of each mode, if `echoes.py` applies
    echo: Array | None = None  # what 1/(Σ − Σ_H) of each mode lacks, on the mesh
    response: Array | None = None  # and its slope in a narrow change of Δ

    def echoed(self, w: Array, sigma: Array) -> Array:
        """The engine's Σ(ω), with the echo of the given Δ(ω) in place of that of the fitted one."""
        if self.echo is None:
            return sigma
        dynamic = sigma.diagonal(0, 1, 2) - self.static
        diagonal = self.static + dynamic / (1 + dynamic * interpolated(w, self.mesh, self.echo))
        return np.asarray(diagonal[:, :, None] * np.eye(sigma.shape[1]))

    def envelope(self, w: Array) -> Array:
        return np.asarray(1 / (1 - 1j * (w - self.centre) / self.width))[:, None, None]

    def thermal_correction(self, z: Array) -> Array:
        """It takes the offset out of Σ, and is analytic above the real axis."""
        return np.asarray(1j * self.offset * self.envelope(z))


@dataclass(frozen=True, eq=False)
class PartialSolution(Lazy):
    """For modes that are independent of all others. Functions of z take Im z ≥ 0 and give (len(z), N, N)."""

    levels: Array
    baths: list[BathModes]
    density_matrix: Array  # on the whole Fock space of these modes
    currents: dict[str, float]
    propagator: Propagator | None
    is_restricted: bool
    report: Report
    restart: Any = None  # what a next solve can start from
    real_axis: RealAxis | None = None  # without it, real-axis results are the engine's own
    on_axis: Propagator | None = None  # for the real axis, if it was taken further than `propagator`

    def _off_the_lines(self, z: Array) -> Array:
        return z + 1j * self.report.broadening * (z.imag == 0) if (z.imag == 0).any() else z

    def _green_and_f(self, z: Array) -> tuple[Array, Array]:
        if self.propagator is None:
            raise ValueError(
                "The last solve had spectra=False, so there is no Green's function; solve again."
            )
        propagator = (self.on_axis if (z.imag == 0).any() else None) or self.propagator
        return propagator(self._off_the_lines(z))

    def _by_axis(
        self, z: Array, own: Callable[[Array], Array], real: Callable[[Array, RealAxis], Array]
    ) -> Array:
        """The engine's `own` function, but on the real axis the `real` one."""
        is_real = z.imag == 0
        if not is_real.any() or self.real_axis is None:
            return own(z)
        values = np.zeros((len(z), *self.levels.shape), complex)
        values[is_real] = real(z[is_real].real, self.real_axis)
        if not is_real.all():
            values[~is_real] = own(z[~is_real])
        return values

    def _free(self, z: Array) -> Array:
        """G0⁻¹."""
        z = z + 0j
        return (
            self._off_the_lines(z)[:, None, None] * np.eye(len(self.levels))
            - self.levels
            - self.hybridization(z)
        )

    def green(self, z: Array) -> Array:
        def rebuilt(w: Array, axis: RealAxis) -> Array:
            # A level outside the band, without interaction, may lie right on the mesh.
            finite = 1e-12j * axis.width * np.eye(len(self.levels))
            return inverse(self._free(w) - self.self_energy(w + 0j) + finite)

        return self._by_axis(z, lambda z: self._green_and_f(z)[0], rebuilt)

    def hybridization(self, z: Array) -> Array:
        def given(w: Array, axis: RealAxis) -> Array:
            beyond = np.maximum(w - axis.mesh[-1], axis.mesh[0] - w).clip(0) / np.ptp(axis.mesh)
            return _causal(
                self._fitted(w + 0j)
                + interpolated(w, axis.mesh, axis.missing) / (1 + beyond[:, None, None]) ** 2
            )

        return self._by_axis(z, self._fitted, given)

    def _fitted(self, z: Array) -> Array:
        return np.asarray(total_propagators(self.baths, self._off_the_lines(z), len(self.levels)).sum(0))

    def self_energy(self, z: Array) -> Array:
        def causal(w: Array, axis: RealAxis) -> Array:
            return self.corrected(w, axis) if self.is_restricted else _causal(self.corrected(w, axis))

        return self._by_axis(z, self._estimator, causal)

    def _estimator(self, z: Array) -> Array:
        """Σ = G⁻¹F, which is what the symmetric estimator comes to in this hierarchy."""
        green, f = self._green_and_f(z)
        if self.is_restricted:  # projected operators do not obey the equation of motion behind F
            return amended(self, real_axis=None)._free(z) - inverse(green)
        return quotient(green, f)

    def corrected(self, w: Array, axis: RealAxis) -> Array:
        """Σ(ω) for the given bath, with its symmetry and without its offset, but not yet made causal."""
        sigma = axis.echoed(w, self._estimator(w + 0j))
        if axis.is_symmetric:
            # The mean is taken of a function that has no pole where Σ has one.
            origin = 1j * axis.width * np.eye(len(self.levels)) - self.levels.real
            is_even = np.allclose(w, -w[::-1], 0, 1e-13 * axis.width)
            mirrored = sigma[::-1] if is_even else axis.echoed(-w, self._estimator(-w + 0j))
            here, there = (inverse(x - origin) for x in (sigma, mirrored))
            sigma = origin + inverse((here - there.conj()) / 2)
        return np.asarray(sigma + axis.thermal_correction(w))

    def thermal_correction(self, z: Array) -> Array:
        axis = self.real_axis
        return np.zeros((len(z), *self.levels.shape)) if axis is None else axis.thermal_correction(z)

    def self_energy_error(self, z: Array) -> Array:
        """On the real axis. Exact diagonalization has none, and a fixed hierarchy no estimate."""
        if self.real_axis is None:
            error = self.report.spectral_error_estimate
            return error * abs(self.self_energy(z))
        return interpolated(z.real, self.real_axis.error_mesh, self.real_axis.self_energy_error)

    def green_error(self, z: Array) -> Array:
        """On the real axis, from δG = G (δΣ + δΔ) G."""
        green, axis = abs(self.green(z)), self.real_axis
        if axis is None:
            return self.report.spectral_error_estimate * green
        error = interpolated(z.real, axis.error_mesh, axis.self_energy_error + axis.hybridization_error)
        return propagated(green, error)


def propagated(green: Array, error: Array) -> Array:
    """The error of G from that of G⁻¹. At a pole of Σ the latter is huge, and yet G stays small."""
    return np.asarray(
        np.minimum(abs(green) @ error @ abs(green), 2 * abs(green).max(axis=(1, 2), keepdims=True))
    )


def _causal(values: Array) -> Array:
    """A positive imaginary part is reflected. Zero would turn a pole of Σ on the wrong side into one of G."""
    return np.asarray(values - 2j * positive_part(imaginary_part(values)))
