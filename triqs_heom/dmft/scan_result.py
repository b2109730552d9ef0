"""The outcome of a scan, and its table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..io.display import Table, Tabulated
from ..numerics.arrays import Array
from .model import Controls, Model
from .result import FIRST_COLUMNS, OBSERVABLES, OPTIONAL, Result, cell, is_void, positive_frequencies
from .scan_thermodynamics import crossing, specific_heat
from .transport import Transport

_THERMODYNAMICS = "entropy", "free_energy", "specific_heat", "compressibility", "uniform_susceptibility"


@dataclass(frozen=True, eq=False)
class Scan(Tabulated):
    """Runs along `values` of one `parameter`, and back again if `both_ways`.

    `results[i]` belongs to `path[i]`; an interrupted scan has fewer results than points.
    """

    parameter: str
    values: list[float]
    both_ways: bool
    results: list[Result]
    _under_way: dict[int, Result] = field(default_factory=dict)  # by its index, a point's last iteration

    @property
    def path(self) -> list[tuple[str, float]]:
        """The direction and the value of each point, in the order in which they are run."""
        back = self.values[-2::-1] if self.both_ways else []
        return [("forward", value) for value in self.values] + [("backward", value) for value in back]

    @property
    def points(self) -> list[tuple[str, float, Result]]:
        """The direction, the value and the result of each point that has been run."""
        return [(*point, result) for point, result in zip(self.path, self.results, strict=False)]

    @property
    def model(self) -> Model:
        """That of the first point."""
        return [*self.results, *self._under_way.values()][0].model

    @property
    def controls(self) -> Controls:
        """Those that were used last."""
        return [*self.results, *self._under_way.values()][-1].controls

    @property
    def finished(self) -> bool:
        return len(self.results) == len(self.path) and not self._under_way

    @property
    def converged(self) -> bool:
        return self.finished and all(result.converged for result in self.results)

    def _table(self) -> Table:
        if any(x.entropy is not None for x in self.results):  # only then, as it computes the transport too
            return self._with_errors(["density", *_THERMODYNAMICS], self.table())
        names = ["density", "double_occupancy", "quasiparticle_weight", "scattering_rate"]
        return self._of({name: [np.round(getattr(x, name), 4) for x in self.results] for name in names})

    def _with_errors(self, names: list[str], table: dict[str, Array]) -> Table:
        """Those of these columns that the `table` has."""
        pairs = {
            name: zip(table[name], table[f"{name}_error"], strict=True) for name in names if name in table
        }
        return self._of(
            {name: [cell(name, *pair, ".4g") for pair in column] for name, column in pairs.items()}
        )

    def _of(self, columns: dict[str, list[Any]]) -> Table:
        rows = [
            [f"{value:g}, {direction}", *cells, "yes" if result.converged else "NO"]
            for (direction, value, result), *cells in zip(self.points, *columns.values(), strict=True)
        ]
        title = f"Scan: {self.model.summary(leave_out=self.parameter)}"
        return Table(title, [[self.parameter, *columns, "converged"], *rows])

    def table(self) -> dict[str, Array]:
        """One column per quantity, one row per point. `backward` tells the two directions apart."""
        rows = [
            {self.parameter: value, "backward": direction == "backward"} | _row(result)
            for direction, value, result in self.points
        ]
        names = dict.fromkeys(name for row in rows for name in row)
        table = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
        if self.parameter in ("T", "beta") and "entropy" in table:
            table["specific_heat"], table["specific_heat_error"] = specific_heat(self.points)
        return table

    @property
    def transition(self) -> tuple[float, float] | None:
        """Where the free energies of two coexisting phases cross, and the error of that, or else None."""
        return crossing(self.points)


def _row(result: Result) -> dict[str, Any]:
    row = {"converged": result.converged} | {name: result.with_error(name)[0] for name in FIRST_COLUMNS}
    row["Im_G_iw0"] = positive_frequencies(result.G_iw)[:, 0].diagonal(0, 1, 2).imag.mean()
    for name in ("error_estimate", "spectral_mismatch", "distance", "tier", "n_poles"):
        row[name] = getattr(result.history[-1], name)
    row["iterations"] = result.iterations
    given = {name: result.with_error(name) for name in OBSERVABLES}
    pairs = {name: np.where(is_void(name, pair[0]), np.nan, pair) for name, pair in given.items()}
    row |= {name: value for name, (value, _) in pairs.items()}
    row |= {f"{name}_error": error for name, (_, error) in pairs.items()}
    for name in filter(result.observables.__contains__, OPTIONAL):
        row[name], row[f"{name}_error"] = result.with_error(name)
    if transport := result.transport:
        names = ("resistivity", "resistivity_error", "thermopower", "thermopower_error")
        row |= {name: getattr(transport, name) for name in names}
        if isinstance(transport, Transport) and transport.lattice.transport_functions.hall is not None:
            hall = (f"hall_{x}{suffix}" for x in ("number", "coefficient") for suffix in ("", "_error"))
            row |= {name: getattr(transport, name) for name in hall}
    return row
