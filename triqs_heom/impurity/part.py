"""The result for a group of modes that is independent of all others."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..display import html_table
from ..engines import Propagator
from ..hierarchy import BathModes


@dataclass(frozen=True)
class Report:
    """How a solve went. Errors are relative to the largest value of the function, and NaN if not sought."""

    tier: int  # the deepest one; 0 for exact diagonalization
    n_poles: int  # of the bath that has most
    error_estimate: float  # of G(iωₙ), or with spectra=False of the occupations
    converged: bool
    spectral_error_estimate: float = 0.0  # of A(ω)
    fit_error: float = 0.0  # the part of error_estimate that is due to the bath
    unknowns: int = 0  # of the largest stationary state
    broadening: float = 0.0  # real-axis results are those at ω + i·broadening
    continued: bool = False  # whether Δ(ω) had to be inferred from imaginary-axis data
    checks: dict[str, float] = field(default_factory=dict)  # by how much each exact property is violated
    message: str = ""  # why `accuracy` was missed
    seconds: float = 0.0
    engine: str = ""  # that ran; of the largest part, if independent parts had different ones

    def _repr_html_(self) -> str:
        def share(error: float) -> str:
            return "not estimated" if np.isnan(error) else f"{100 * error:.2g}% of the largest value"

        rows = [("Error of G(iωₙ)", share(self.error_estimate))]
        inferred = ", for the bath that was inferred from the imaginary axis" * self.continued
        rows.append(("Error of A(ω)", share(self.spectral_error_estimate) + inferred))
        if self.broadening:
            rows.append(("Broadening", f"{self.broadening:.2g}"))
        rows.append(("Engine", self.engine or "not recorded"))
        rows.append(("Size", f"{self.n_poles} poles, tier {self.tier}, {self.unknowns:,} unknowns"))
        rows.append(("Time", f"{self.seconds:.1f} s"))
        verdict = "Converged" if self.converged else "Not converged" if self.message else "Not checked"
        return html_table(verdict, rows, self.message)


@dataclass(frozen=True, eq=False)
class PartialSolution:
    """For modes that are independent of all others. Functions of z take Im z ≥ 0 and give (len(z), N, N)."""

    levels: Array
    baths: list[BathModes]
    density_matrix: Array  # on the whole Fock space of these modes
    currents: dict[str, float]
    propagator: Propagator | None
    is_restricted: bool
    report: Report
    restart: Any = None  # what a next solve can start from

    def _off_the_lines(self, z: Array) -> Array:
        return z + 1j * self.report.broadening * (z.imag == 0)

    def _green_and_f(self, z: Array) -> tuple[Array, Array]:
        if self.propagator is None:
            raise ValueError(
                "The last solve had spectra=False, so there is no Green's function; solve again."
            )
        return self.propagator(self._off_the_lines(z))

    def green(self, z: Array) -> Array:
        return self._green_and_f(z)[0]

    def hybridization(self, z: Array) -> Array:
        delta = np.zeros((len(z), *self.levels.shape), complex)
        for bath in self.baths:
            rows, columns = np.ix_(bath.orbitals, bath.orbitals)
            delta[:, rows, columns] += sum(bath.propagators(self._off_the_lines(z)))
        return delta

    def self_energy(self, z: Array) -> Array:
        """Σ = G⁻¹F, which is what the symmetric estimator comes to in this hierarchy."""
        green, f = self._green_and_f(z)
        if self.is_restricted:  # projected operators do not obey the equation of motion behind F
            return self.dyson(z)
        return np.linalg.solve(green, f)

    def dyson(self, z: Array) -> Array:
        free = self._off_the_lines(z)[:, None, None] * np.eye(len(self.levels)) - self.levels
        return free - self.hybridization(z) - np.linalg.inv(self.green(z))
