"""The kinds and keys of a solution in a solver's archive. Keys may be added, but never renamed or dropped."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bath.modes import BathModes
from ..engines import Propagator
from ..engines.free import FreeGreen
from ..engines.sparse.green import GreenRow, KrylovGreen
from ..engines.train.series import PoleGreen
from ..io.records import array, dict_of, list_of, read, register
from ..model.eigenstates import LehmannGreen
from ..numerics.arrays import Array, interpolated
from ..numerics.lanczos import Resolvent
from ..numerics.matrices import imaginary_part, inverse, positive_part, quotient
from ..spectra.errors import RealAxis
from ..spectra.self_energy import SelfEnergy
from .report import Report
from .solution import PartialSolution, Solution


@dataclass(frozen=True, eq=False)
class PointwiseSelfEnergy:
    """The Σ(ω) of formats 1 and 2, which was the engine's own with corrections at each real frequency."""

    propagator: Propagator
    levels: Array
    mesh: Array
    is_symmetric: bool
    offset: Array
    centre: float
    width: float
    static: Array | None = None
    echo: Array | None = None

    def _echoed(self, z: Array) -> Array:
        sigma = quotient(*self.propagator(z))
        if self.echo is None:
            return sigma
        dynamic = sigma.diagonal(0, 1, 2) - self.static
        diagonal = self.static + dynamic / (1 + dynamic * interpolated(z.real, self.mesh, self.echo))
        return np.asarray(diagonal[:, :, None] * np.eye(sigma.shape[1]))

    def __call__(self, z: Array) -> Array:
        sigma = self._echoed(z)
        if self.is_symmetric:
            origin = 1j * self.width * np.eye(len(self.levels)) - self.levels.real
            here, there = inverse(sigma - origin), inverse(self._echoed(-z.conj()) - origin)
            sigma = origin + inverse((here - there.conj()) / 2)
        sigma = sigma + 1j * self.offset / (1 - 1j * (z.real - self.centre) / self.width)[:, None, None]
        return np.asarray(sigma - 2j * positive_part(imaginary_part(sigma)))


register(
    PointwiseSelfEnergy,
    "PointwiseSelfEnergy",
    dict.fromkeys(("levels", "mesh", "offset", "static", "echo"), array)
    | {"propagator": read, "is_symmetric": bool, "centre": float, "width": float},
)


def _part(record: Mapping[str, Any]) -> Any:
    """In formats 1 and 2, the `RealAxis` of a part held the corrections in place of a function."""
    if "real_axis" not in record or "offset" not in (axis := dict(record["real_axis"].items())):
        return read(record)
    if not record["is_restricted"]:
        propagator, levels = record["on_axis" if "on_axis" in record else "propagator"], record["levels"]
        axis["sigma"] = axis | {"kind": "PointwiseSelfEnergy", "propagator": propagator, "levels": levels}
    return read(dict(record.items()) | {"real_axis": axis})


register(
    Solution,
    "Solution",
    {"levels": array, "modes": list_of(tuple), "parts": list_of(_part), "report": read, "has_phonons": bool},
    left_out=("plans",),
)
register(
    PartialSolution,
    "Part",
    {"levels": array, "baths": list_of(read), "density_matrix": array, "currents": dict_of(float)}
    | {"propagator": read, "is_restricted": bool, "report": read, "sigma": read, "real_axis": read},
    attributes={"real_axis": "axis"},
)
register(
    Report,
    "Report",
    dict.fromkeys(("error_estimate", "spectral_error_estimate", "fit_error", "broadening", "seconds"), float)
    | dict.fromkeys(("tier", "n_poles", "unknowns"), int)
    | {"converged": bool, "continued": bool, "checks": dict_of(float), "message": str, "engine": str}
    | {"scattering_error_estimate": float, "spectral_accuracy": float},
)
register(
    RealAxis,
    "RealAxis",
    dict.fromkeys(("mesh", "missing", "error_mesh", "self_energy_error", "hybridization_error"), array)
    | {
        "sigma": read,
        "error": float,
        "scattering_error": float,
        "least_error": float,
        "peak_error": float,
        "accuracy": float,
        "complaint": str,
    },
    left_out=("echo",),
)
register(SelfEnergy, "SelfEnergy", dict.fromkeys(("static", "nodes", "densities", "matrices"), array))
register(
    BathModes,
    "BathModes",
    {"orbitals": tuple} | dict.fromkeys(("energy", "coupling", "greater", "lesser", "importance"), array),
)
register(FreeGreen, "FreeGreen", {"levels": array, "baths": list_of(read)})
register(LehmannGreen, "LehmannGreen", {"poles": array, "weights": array})
register(
    PoleGreen,
    "PoleGreen",
    dict.fromkeys(("poles", "weights", "reversal"), array) | {"is_symmetric": bool, "error": float},
)
register(KrylovGreen, "KrylovGreen", {"rows": list_of(read), "row_of_mode": array, "permutations": array})
register(GreenRow, "GreenRow", {"columns": array, "resolvent": read})
register(
    Resolvent,
    "Resolvent",
    dict.fromkeys(("diagonal", "below", "above", "overlaps"), array) | {"error": float},
)
