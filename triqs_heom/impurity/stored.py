"""The kinds and keys of a solution in a solver's archive. Keys may be added, but never renamed or dropped."""

from ..bath.modes import BathModes
from ..engines.sparse.green import GreenRow, KrylovGreen
from ..engines.train.series import PoleGreen
from ..io.records import array, dict_of, list_of, read, register
from ..model.eigenstates import LehmannGreen
from ..numerics.lanczos import Resolvent
from ..spectra.errors import RealAxis
from ..spectra.self_energy import SelfEnergy
from .format_2 import migrated
from .part import PartialSolution
from .report import Report
from .solution import Solution

register(
    Solution,
    "Solution",
    {
        "levels": array,
        "modes": list_of(tuple),
        "parts": list_of(lambda part: read(migrated(part))),
        "report": read,
    },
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
    | {"scattering_error_estimate": float},
)
register(
    RealAxis,
    "RealAxis",
    dict.fromkeys(("mesh", "missing", "error_mesh", "self_energy_error", "hybridization_error"), array)
    | {"sigma": read, "error": float, "scattering_error": float},
    left_out=("echo",),
)
register(SelfEnergy, "SelfEnergy", dict.fromkeys(("static", "nodes", "densities", "matrices"), array))
register(
    BathModes,
    "BathModes",
    {"orbitals": tuple} | dict.fromkeys(("energy", "coupling", "greater", "lesser", "importance"), array),
)
register(LehmannGreen, "LehmannGreen", {"poles": array, "weights": array})
register(PoleGreen, "PoleGreen", {"poles": array, "weights": array, "is_symmetric": bool, "error": float})
register(KrylovGreen, "KrylovGreen", {"rows": list_of(read), "row_of_mode": array, "permutations": array})
register(GreenRow, "GreenRow", {"columns": array, "resolvent": read})
register(
    Resolvent,
    "Resolvent",
    dict.fromkeys(("diagonal", "below", "above", "overlaps"), array) | {"error": float},
)
