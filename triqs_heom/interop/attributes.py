"""The solver's inputs and outputs as attributes, among them all that cthyb's scripts read."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from ..gf import BlockGf
from . import meshes
from .histograms import empty_histogram
from .inputs import Inputs
from .keywords import G2_KINDS, NOT_RETARDED
from .results import Results
from .segment import SegmentResults
from .structure import Structure


class Input:
    """A BlockGf that the user fills."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, solver: Any, owner: type) -> Any:
        return self if solver is None else solver._inputs[self.name]

    def __set__(self, solver: Any, value: Any) -> None:
        solver._inputs[self.name] = value


class Output:
    """Computed from the last solve when first read, and None before any. Writing to it changes no solve.

    An archive holds its present value. If it is `recomputed`, an archive holds only what the user assigned.
    """

    def __init__(self, compute: Callable[[Results], Any], recomputed: bool = False) -> None:
        self.compute, self.recomputed = compute, recomputed

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def value(self, solver: "Attributes", results: Results | None) -> Any:
        return None if results is None else self.compute(results)

    def __get__(self, solver: Any, owner: type) -> Any:
        if solver is None:
            return self
        if self.name not in solver._outputs:
            solver._outputs[self.name] = self.value(solver, solver._results)
        return solver._outputs[self.name]

    def __set__(self, solver: Any, value: Any) -> None:
        solver._outputs[self.name] = value
        solver._assigned.add(self.name)


class ReadOnly(Output):
    """An output that could be mistaken for an input, and so cannot be set."""

    def __set__(self, solver: Any, value: Any) -> None:
        raise AttributeError(f"{self.name} is a result. Pass h_int and h_loc0 to solve instead.")


class OutputOnMesh(Output):
    """A BlockGf on one of the solver's meshes. Those in frequency are zero before the first solve."""

    def __init__(self, evaluate: Callable[[Results, Any], Any], axis: str) -> None:
        self.evaluate, self.axis, self.recomputed = evaluate, axis, False

    def value(self, solver: "Attributes", results: Results | None) -> Any:
        mesh = solver._meshes[self.axis]
        if results is not None:
            return self.evaluate(results, mesh)
        return solver._structure.block_gf(mesh) if self.axis in (meshes.REAL, meshes.MATSUBARA) else None


def _retarded_interaction(name: str) -> property:
    def refuse(solver: Any, value: Any = None) -> Any:
        raise AttributeError(f"{name} is not supported: {NOT_RETARDED}.")

    return property(refuse, refuse)


def _if_asked(keyword: str, compute: Callable[[Results], Any]) -> Output:
    return Output(lambda r: compute(r) if r.parameters[keyword] else None, recomputed=True)


_OWN = {  # what a solver's __dict__ holds apart from the user's attributes
    *("beta", "gf_struct", "n_iw", "n_tau", "n_l", "delta_interface", "n_w", "w_min", "w_max"),
    *("n_tau_bosonic", "_construction", "_structure", "_meshes", "_inputs", "_results", "_outputs"),
    *("_assigned", "_notice_given", "plan"),
}


class Attributes:
    """The state of a solver, and its view as attributes."""

    _structure: Structure
    _meshes: dict[str, Any]
    _inputs: Inputs
    _results: Results | None
    _outputs: dict[str, Any]
    _assigned: set[str]

    Delta_w = Input()
    G0_w = Input()
    G0_iw = Input()
    Delta_iw = Input()
    Delta_tau = Input()

    G_w = OutputOnMesh(Results.green, meshes.REAL)
    G_iw = OutputOnMesh(Results.green, meshes.MATSUBARA)
    G_tau = OutputOnMesh(Results.green, meshes.TIME)
    G_tau_accum = OutputOnMesh(Results.green, meshes.TIME)
    G_l = OutputOnMesh(Results.green, meshes.LEGENDRE)
    Sigma_w = OutputOnMesh(Results.self_energy, meshes.REAL)
    G_w_error = OutputOnMesh(Results.green_error, meshes.REAL)
    Sigma_w_error = OutputOnMesh(Results.self_energy_error, meshes.REAL)
    Sigma_iw = OutputOnMesh(Results.self_energy, meshes.MATSUBARA)
    G_iw_raw = OutputOnMesh(Results.green, meshes.MATSUBARA)
    Sigma_iw_raw = OutputOnMesh(Results.self_energy, meshes.MATSUBARA)

    report = Output(lambda r: r.solution.report, recomputed=True)
    last_solve_parameters = Output(lambda r: type(r.parameters)(r.parameters), recomputed=True)
    solve_parameters = solve_params = property(attrgetter("last_solve_parameters"))
    constr_parameters = constr_params = property(attrgetter("last_constr_parameters"))
    h_loc0 = ReadOnly(lambda r: r.structure.operator(r.h_loc0), recomputed=True)
    h_loc = ReadOnly(lambda r: r.structure.operator(r.h_loc), recomputed=True)
    h_loc_diagonalization = Output(lambda r: r.eigenbasis[0], recomputed=True)
    density_matrix = Output(lambda r: r.eigenbasis[1], recomputed=True)  # its basis depends on the back end
    orbital_occupations = Output(lambda r: r.structure.split(r.occupations))
    densities = Output(lambda r: r.densities)
    Sigma_moments = Output(lambda r: r.structure.split(r.self_energy_moments))
    Sigma_Hartree = Output(lambda r: r.structure.split(r.self_energy_moments[0]))
    G_moments = Output(lambda r: r.structure.split(r.green_moments))
    Delta_infty = ReadOnly(lambda r: list(r.structure.split(r.solution.levels).values()), recomputed=True)
    O_tau = Output(lambda r: r.correlator("O_tau", 0, -1))

    # The statistics of a Monte Carlo run. Nothing is sampled here, so they are constants.
    average_sign = Output(lambda r: 1.0)
    auto_corr_time = Output(lambda r: 0.0)
    auto_corr_time_converged = Output(lambda r: True)
    average_order = Output(lambda r: np.nan)
    average_order_error = Output(lambda r: np.nan)
    average_sign_error = Output(lambda r: np.nan)
    densities_errors = Output(lambda r: {name: np.nan * n for name, n in r.densities.items()})
    density_matrix_errors = Output(lambda r: [np.nan * rho.real for rho in r.eigenbasis[1]], recomputed=True)
    length_cycle_used = Output(lambda r: 0)
    warmup_cycles_done = Output(lambda r: 0)
    solve_status = Output(lambda r: 0 if not r.solution.report.message else 1)
    asymmetry_G_tau = OutputOnMesh(lambda r, mesh: r.structure.block_gf(mesh), meshes.TIME)
    perturbation_order_total = _if_asked("measure_pert_order", lambda r: empty_histogram())
    perturbation_order = _if_asked(
        "measure_pert_order", lambda r: {name: empty_histogram() for name in r.structure.names}
    )
    performance_analysis = _if_asked("performance_analysis", lambda r: {})
    last_configuration = None
    hybridisation_is_complex = local_hamiltonian_is_complex = True  # in cthyb, what the build supports

    D0_tau = _retarded_interaction("D0_tau")
    Jperp_tau = _retarded_interaction("Jperp_tau")

    @property
    def results(self) -> SegmentResults | None:
        """The results under ctseg's names."""
        if self._results is not None and "results" not in self._outputs:
            self._outputs["results"] = SegmentResults(self._results, len(self._meshes[meshes.TIME]))
        return self._outputs.get("results")

    def _solved(self) -> Results:
        if self._results is None:
            raise ValueError("There are no results yet; call solve first.")
        return self._results

    def _held(self) -> dict[str, Any]:
        """All that the user may have changed: outputs, also under ctseg's names, and new attributes."""
        held = {
            name: value
            for name, value in self._outputs.items()
            if name != "results" and (name in self._assigned or not getattr(Attributes, name).recomputed)
        }
        segment = vars(self._outputs["results"]) if "results" in self._outputs else {}
        # nn_tau is of another type on each back end
        held |= {f"results.{k}": v for k, v in segment.items() if not k.startswith("_") and k != "nn_tau"}
        return held | {name: value for name, value in vars(self).items() if name not in _OWN}

    def _restore(self, held: dict[str, Any]) -> None:
        for path, value in held.items():
            owner, _, name = path.rpartition(".")
            setattr(self.results if owner else self, name, value)

    def _adopt(self, results: Results, commit_inputs: Callable[[], None]) -> None:
        """Switch to new results. As in cthyb, G_iw is filled in place and the others are new objects."""
        outputs, held = {}, self._outputs.get("G_iw")
        if isinstance(held, BlockGf) and results.parameters.spectra:
            fresh = outputs["G_iw"] = results.green(self._meshes[meshes.MATSUBARA])
            if [(b, g.data.shape) for b, g in held] == [(b, g.data.shape) for b, g in fresh]:
                outputs["G_iw"] = held << fresh if meshes.same(held.mesh, fresh.mesh) else fresh
        self._results, self._outputs, self._assigned = results, outputs, set()
        commit_inputs()


for _kind in G2_KINDS:
    setattr(Attributes, f"G2_{_kind}", None)
