"""`solve_generic`, the one-call interface that TRIQS 4's solvers share."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np

from .gf import BlockGf, MeshLegendre
from .interop import meshes
from .interop.backend import backend
from .solver import Solver

__all__ = ["CRMParams", "LegendreParams", "TailFitParams", "solve_generic"]

_CTSEG_REFUSED = ("symmetrize_func", "degenerate_blk")
_CTSEG_WITHOUT_EFFECT = ("analytic_hf", "truncate_uchi")
_CTSEG_ONLY = (*_CTSEG_REFUSED, *_CTSEG_WITHOUT_EFFECT, "n_tau_bosonic", "D0_iw")


@dataclass(frozen=True)
class TailFitParams:
    """Asks for the self-energy. There is no noisy tail to fit, so the fields have no effect."""

    fit_min_n: int | None = None
    fit_max_n: int | None = None
    fit_min_w: float | None = None
    fit_max_w: float | None = None
    fit_max_moment: int = 3


@dataclass(frozen=True)
class LegendreParams:
    """Asks for the self-energy and Legendre coefficients. Nothing is filtered.

    :param n_l: The number of coefficients.
    :param use_measured: Take the solver's own `n_l` instead.
    """

    n_l: int = 40
    use_measured: bool = False


@dataclass(frozen=True)
class CRMParams:
    """Asks for the self-energy and G(τ) on DLR meshes.

    :param w_max: The cutoff of those meshes.
    :param eps: Their accuracy.
    """

    w_max: float = 10.0
    eps: float = 1e-10


class SolverResults(SimpleNamespace):
    """What `solve_generic` returns where TRIQS has no class of this name; unfilled fields are None."""

    G_iw = G_tau = G_l = G_tau_dlr = density_matrix = None
    Sigma_iw = Sigma_dynamic = Sigma_dlr = Sigma_HartreeFock = Sigma_moments = None

    def keys(self) -> list[str]:
        return list(vars(self))

    def __contains__(self, name: str) -> bool:
        return name in vars(self)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"SolverResults({', '.join(self.keys())})"


def _results(**filled: Any) -> Any:
    if backend.name == "triqs" and find_spec("triqs.solver_utils"):
        return import_module("triqs.solver_utils").SolverResults(**filled)
    return SolverResults(**filled)


def _strategy(postprocess: Any) -> str | None:
    """The kind of post-processing; objects are told by their class's name, so that cthyb's own serve too."""
    if isinstance(postprocess, str) and postprocess != "dyson":
        raise ValueError(f"The only string that postprocess takes is 'dyson', not {postprocess!r}.")
    kind = type(postprocess).__name__
    if kind not in ("NoneType", "str", "TailFitParams", "LegendreParams", "CRMParams"):
        raise TypeError(
            f"postprocess is None, 'dyson', TailFitParams, LegendreParams or CRMParams, not {kind}."
        )
    if kind == "CRMParams" and backend.name != "triqs":
        raise ValueError("CRMParams asks for DLR meshes, which need TRIQS itself. Use postprocess='dyson'.")
    return None if postprocess is None else kind


def _dynamic_part(solver: Solver, mesh: Any) -> Any:
    Sigma = solver._solved().evaluate("self_energy", mesh)
    for name, block in Sigma:
        block.data[...] -= solver.Sigma_Hartree[name]
    return Sigma


def solve_generic(
    Delta_iw: Any, h_loc0: Any, h_int: Any, postprocess: Any = None, **solver_params: Any
) -> Any:
    """Solve one impurity through TRIQS's generic interface to its solvers.

    :param Delta_iw: A BlockGf on a Matsubara or DLR mesh, which also gives β and the blocks.
    :param h_loc0: The levels, as an operator or a list of block matrices.
    :param h_int: The interaction.
    :param postprocess: `None` leaves only `Solver` in the result, unless a keyword shows that the call was
        written for ctseg. With `"dyson"` or `TailFitParams` it also has `G_iw`, `G_tau`, `Sigma_iw`,
        `Sigma_dynamic`, `Sigma_HartreeFock`, `Sigma_moments` and `density_matrix`. `LegendreParams` adds
        `G_l`. `CRMParams` and DLR input add `Sigma_dlr`, which lacks the static part, and `G_tau_dlr`.
    :param solver_params: The keywords of `solve`, those of the constructor that size its meshes, and ctseg's
        `D0_iw`. ctseg's `symmetrize_func` and `degenerate_blk` must be `None`.
    :returns: An object with the fields that `postprocess` selects.
    """
    is_for_ctseg = any(name in _CTSEG_ONLY or name.startswith("dlr_") for name in solver_params)
    strategy = _strategy("dyson" if postprocess is None and is_for_ctseg else postprocess)
    if not isinstance(Delta_iw, BlockGf):
        raise TypeError(f"Delta_iw must be a BlockGf, not {type(Delta_iw).__name__}.")
    mesh = Delta_iw.mesh
    if type(mesh).__name__ not in ("MeshImFreq", "MeshDLRImFreq"):
        raise ValueError(f"Delta_iw must be on a MeshImFreq or a MeshDLRImFreq, not a {type(mesh).__name__}.")
    for name in _CTSEG_REFUSED:
        if solver_params.pop(name, None):
            raise ValueError(f"{name} is not supported by this solver. Leave it out.")
    for name in _CTSEG_WITHOUT_EFFECT:
        solver_params.pop(name, None)
    on_dlr = type(mesh).__name__ == "MeshDLRImFreq"
    last_index = round((meshes.points(mesh).imag.max() * mesh.beta / np.pi - 1) / 2)
    sizes = {"n_iw": 2 * last_index if on_dlr else last_index + 1, "n_l": LegendreParams.n_l}
    for name in ("n_iw", "n_tau", "n_tau_bosonic", "n_l", "n_w", "w_min", "w_max"):
        if name in solver_params:
            sizes[name] = solver_params.pop(name)
    gf_struct = [(name, g.target_shape[0] if len(g.target_shape) else 0) for name, g in Delta_iw]
    solver = Solver(mesh.beta, gf_struct, delta_interface=True, **sizes)
    solver.Delta_iw = Delta_iw
    if (retarded := solver_params.pop("D0_iw", None)) is not None:
        solver.D0_iw = retarded
    solver.solve(h_int, h_loc0, **solver_params | {"measure_density_matrix": True})
    if strategy is None:
        return _results(Solver=solver)

    filled = {name: getattr(solver, name).copy() for name in ("G_iw", "G_tau", "Sigma_iw", "Sigma_moments")}
    filled["Sigma_dynamic"] = _dynamic_part(solver, solver.Sigma_iw.mesh)
    filled["Sigma_HartreeFock"] = list(solver.Sigma_Hartree.values())
    filled["density_matrix"] = solver.density_matrix
    if strategy == "LegendreParams":
        n_l = solver.n_l if postprocess.use_measured else postprocess.n_l
        filled["G_l"] = solver.evaluate(MeshLegendre(beta=mesh.beta, statistic="Fermion", max_n=n_l))
    if strategy == "CRMParams":
        mesh = backend.gf.MeshDLRImFreq(mesh.beta, "Fermion", postprocess.w_max, postprocess.eps)
        filled["Sigma_dynamic"] = _dynamic_part(solver, mesh)
    if on_dlr or strategy == "CRMParams":
        filled["Sigma_dlr"] = _dynamic_part(solver, mesh)
        filled["G_tau_dlr"] = solver.evaluate(meshes.dlr_times(mesh))
    return _results(Solver=solver, **filled)
