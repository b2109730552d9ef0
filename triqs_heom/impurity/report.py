"""How a solve went."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..io.display import Table, Tabulated


class _OnDemand:
    """A value that may be given as a function, which is called whenever the value is read."""

    def __init__(self, default: Any = 0.0) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, report: Any, value: Any) -> None:
        vars(report)[self._name] = value

    def __get__(self, report: Any, owner: type) -> Any:
        value = self._default if report is None else vars(report)[self._name]
        return value() if callable(value) else value


@dataclass(frozen=True)
class Report(Tabulated):
    """How a solve went. Errors are relative to the largest value of the function, and NaN if not sought."""

    tier: int  #: The deepest tier of the hierarchy; 0 for exact diagonalization.
    n_poles: int  #: The number of poles of the fitted bath that has most.
    error_estimate: float  #: The error of G(iωₙ), or with `spectra=False` of the occupations.
    converged: Any = _OnDemand(False)  #: Whether every accuracy that was sought so far has been reached.
    spectral_error_estimate: Any = _OnDemand()  #: The error of A(ω), in the worst spin-orbital.
    fit_error: float = 0.0  #: The part of `error_estimate` that is due to the fit of the bath.
    unknowns: int = 0  #: The size of the largest stationary state.
    broadening: float = 0.0  #: Real-axis results are those at ω + i·broadening.
    continued: bool = False  #: Whether Δ(ω) had to be inferred from imaginary-axis data.
    checks: dict[str, float] = field(default_factory=dict)  #: By how much each exact property is violated.
    message: Any = _OnDemand("")  #: Why an accuracy was missed.
    seconds: float = 0.0  #: The duration of the solve.
    engine: str = ""  #: The engine that ran; that of the largest part, if independent parts differed.
    scattering_error_estimate: Any = _OnDemand()  #: In a metal, the relative error of Im Σ(0).
    spectral_accuracy: Any = _OnDemand()  #: The one that was sought for A(ω); zero if the spectrum is exact.

    def __getstate__(self) -> dict[str, Any]:
        """The errors of the real axis come first, since reading them may change the verdict."""
        names = ["spectral_error_estimate", *(entry.name for entry in fields(self))]
        return {name: getattr(self, name) for name in names}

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
