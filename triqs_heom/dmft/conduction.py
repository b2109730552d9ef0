"""The resistivity and the thermopower with their errors, from what each frequency adds to σ(0)."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..io.display import Table, Tabulated, number_with_error
from ..numerics.arrays import Array

LEAST_RATE = 1e-8  # is added to the scattering rate, so that the Drude peak of free electrons has a width
_ACTIVATED = 5  # temperatures from the Fermi level, beyond which a metal has 1% of its carriers


class LoopError(NamedTuple):
    """What a run's bath and μ leave open."""

    bath: float  # relative
    mu: float
    w: Array
    spectrum: Array  # −Im G(ω) over the largest |G(iωₙ)|


class Conduction(ABC, Tabulated):
    """The transport of a run. Each number is computed when it is first read."""

    beta: float
    loop: LoopError | None  # older files lack it
    thermopower_unit = "k_B/|e|"
    _entropy_unit = 1.0

    @property
    @abstractmethod
    def unit(self) -> str:
        """The unit of the resistivity. The conductivity has its inverse."""

    @property
    @abstractmethod
    def optical_conductivity(self) -> Array:
        """Two rows: the frequencies, which are dense within the Drude peak, and Re σ."""

    @property
    @abstractmethod
    def _carriers(self) -> tuple[Array, Array]:
        """Frequencies, and what each adds to σ(0) on each of one or two meshes of k."""

    @property
    @abstractmethod
    def _damped(self) -> Array:
        """The mean of those shares if −Im Σ is larger by its error; NaN if that is not known."""

    @cached_property
    def resistivity(self) -> float:
        """1/σ(0), in the unit that the attribute `unit` names."""
        return 1 / total if (total := float(self._carriers[1].mean(axis=0).sum())) else np.inf

    @cached_property
    def thermopower(self) -> float:
        """The Seebeck coefficient in the `thermopower_unit`. It is negative for electrons."""
        return self._thermopower(self._carriers[1].mean(axis=0))

    def _thermopower(self, shares: Array) -> float:
        return float(
            -self._entropy_unit * self.beta * (shares @ self._carriers[0]) / (shares.sum() or np.nan)
        )

    @cached_property
    def _doubtful(self) -> Array:
        """The relative error of each share that the loop's bath causes. The current goes as the square of A.

        An error that is small beside the largest |G(iωₙ)| need not be small beside the spectrum in a gap.
        """
        if not self.loop:
            return np.zeros(len(self._carriers[0]))
        spectrum = np.interp(self._carriers[0], self.loop.w, self.loop.spectrum)
        return np.asarray(1 - (1 - self.loop.bath / np.maximum(spectrum, self.loop.bath)) ** 2)

    @cached_property
    def resistivity_error(self) -> float:
        """From the error of Σ(ω), that of the loop and that of the sum over k; NaN if Σ has none."""
        (w, meshes), rho = self._carriers, self.resistivity
        if not (np.isfinite(rho) and self._damped.any()):
            return np.inf
        # In a gap more damping lowers the resistivity, and less would raise it by the same factor.
        ratio, shares = self._damped.sum() * rho, meshes.mean(axis=0) * rho
        certain = float(shares @ (1 - self._doubtful))
        relative = max(ratio, 1 / ratio) - 1 + np.ptp(meshes.sum(axis=1)) * rho
        if self.loop:  # a shift of a gap's edges counts in units of T
            shift = self.loop.bath * (shares @ abs(w)) + self.loop.mu * abs(
                shares @ np.tanh(self.beta * w / 2)
            )
            relative += self.beta * shift + (1 / certain - 1 if certain > 0 else np.inf)
        return float(rho * relative)

    @cached_property
    def thermopower_error(self) -> float:
        """Likewise. It takes the errors of electrons and of holes to have opposite signs."""
        (w, meshes), value = self._carriers, self.thermopower
        shares = meshes.mean(axis=0)
        lopsided = [self._thermopower(np.where(side, self._damped, shares)) for side in (w > 0, w < 0)]
        error = np.ptp(lopsided) / 2 + np.ptp([*map(self._thermopower, meshes)])
        if self.loop:
            weights, heat = shares * self.resistivity, self._entropy_unit * self.beta * w
            error += weights @ (self._doubtful * abs(heat + value)) / 2
            error += (
                self._entropy_unit * self.beta * self.loop.mu * weights[abs(self.beta * w) > _ACTIVATED].sum()
            )
        return float(error)

    def _printed(self) -> dict[str, str]:
        """The numbers that its table shows, with their units."""
        return {"resistivity": self.unit, "thermopower": self.thermopower_unit}

    def _table(self) -> Table:
        rows = [
            [name, number_with_error(getattr(self, name), getattr(self, f"{name}_error"), ".6g"), unit]
            for name, unit in self._printed().items()
        ]
        return Table("", rows)

    def entries(self) -> dict[str, Any]:
        """The keys and values for a results file."""
        names = ["resistivity", "resistivity_error", "optical_conductivity"]
        names += ["thermopower", "thermopower_error", "thermopower_unit"]
        return {name: getattr(self, name) for name in names} | {"resistivity_unit": self.unit}
