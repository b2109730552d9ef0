"""The solver's inputs and outputs as attributes, among them all that scripts for cthyb and ctseg read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np

from ..gf import BlockGf, MeshImTime
from ..model import FockSpace
from ..numerics.arrays import Array
from . import meshes
from .backend import backend
from .inputs import Inputs, Restate
from .keywords import G2_KINDS, Parameters
from .results import Results
from .retarded import RetardedInputs, pairs_of_blocks
from .structure import Structure


@dataclass(frozen=True)
class EmptyHistogram:
    """What the embedded back end offers in place of TRIQS's Histogram. Nothing is sampled or counted."""

    _hdf5_format_ = "TRIQS_HEOM_EmptyHistogram"
    limits, data = (0.0, 1.0), np.zeros(2)
    n_data_pts = n_lost_pts = 0

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {"limits": self.limits, "n_data_pts": self.n_data_pts, "n_lost_pts": self.n_lost_pts}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> "EmptyHistogram":
        return cls()


def _empty_histogram() -> Any:
    if backend.name != "triqs":
        return EmptyHistogram()
    from triqs.stat import Histogram

    return Histogram(0, 1)


backend.formats.register_class(EmptyHistogram)


class SegmentResults:
    """What a ctseg script reads from `S.results`."""

    # The statistics of a Monte Carlo run. Nothing is sampled here, so they are constants.
    average_sign = 1.0
    average_order_Delta = average_order_Jperp = np.nan
    pert_order_Delta = pert_order_Jperp = np.zeros(1)
    g2w = g3w = nn_nu_dlr = Sminus_Splus_tau = Splus_Sminus_tau = dyn_phi_n = dyn_phi_phi = None  # refused

    def __init__(self, results: Results) -> None:
        self._results, self.densities = results, results.densities
        n_tau = results.parameters.n_tau_G or len(results.meshes[meshes.TIME])
        self._mesh = MeshImTime(beta=results.beta, statistic="Fermion", n_tau=n_tau)

    @cached_property
    def G_tau(self) -> Any:
        return self._results.evaluate("green", self._mesh)

    @cached_property
    def F_tau(self) -> Any:
        """The transform of Σ(iω) G(iω)."""
        solution = self._results.solution
        return self._results.on_mesh(lambda z: solution.self_energy(z) @ solution.green(z), self._mesh)

    @cached_property
    def nn_tau(self) -> Any:
        """⟨n_i(τ) n_j⟩ as a Block2Gf on TRIQS and else as a dict, or None without `measure_nn_tau`."""
        if "nn_tau" not in self._results.measured:
            return None
        structure = self._results.structure
        block = partial(self._results.correlator, "nn_tau")
        blocks = {(a, b): block(rows, columns) for a, rows in structure for b, columns in structure}
        return pairs_of_blocks(structure, blocks)

    @cached_property
    def Sperp_tau(self) -> Any:
        """⟨S_x(τ) S_x⟩ as a 1 × 1 matrix, or None without `measure_Sperp_tau`."""
        return self._results.correlator("Sperp_tau")

    @cached_property
    def state_hist(self) -> Array:
        """The probability of each Fock state; bit i of its position is the occupation of mode i."""
        return self._results.solution.density_matrix.diagonal().real.copy()

    @cached_property
    def nn_static(self) -> dict[tuple[str, str], Array]:
        """⟨n_i n_j⟩ for each pair of blocks."""
        structure = self._results.structure
        filled = FockSpace(structure.size).occupations
        pairs = np.einsum("s,si,sj->ij", self.state_hist, filled, filled)
        return {(a, b): pairs[rows, columns] for a, rows in structure for b, columns in structure}


def _input(name: str) -> Any:
    """A BlockGf that the user fills."""
    return property(lambda solver: solver._inputs[name], lambda solver, g: solver._inputs.assign(name, g))


class Output:
    """Computed from the last solve when first read, and None before any. Writing to it changes no solve.

    Its value then stands in the solver's `__dict__`, which is what an archive holds. If it is `recomputed`,
    only a value that the user assigned stands there.
    """

    def __init__(self, compute: Callable[[Results], Any], recomputed: bool = False) -> None:
        self.compute, self.recomputed = compute, recomputed
        self.unsolved: Callable[[Any], Any] = lambda solver: None  # its value before any solve

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, solver: Any, owner: type) -> Any:
        if solver is None:
            return self
        values = solver._recomputed if self.recomputed else vars(solver)
        if self.name not in values:
            values[self.name] = self.compute(solver._results) if solver._results else self.unsolved(solver)
        return values[self.name]


class ReadOnly(Output):
    """An output that could be mistaken for an input, and so cannot be set."""

    def __set__(self, solver: Any, value: Any) -> None:
        raise AttributeError(f"{self.name} is a result. Pass h_int and h_loc0 to solve instead.")


def _on_mesh(function: str, axis: str) -> Output:
    """A function of the solution on one of the solver's meshes. In frequency it is zero before any solve."""
    output = Output(lambda r: r.evaluate(function, r.meshes[axis]))
    if axis in (meshes.REAL, meshes.MATSUBARA):
        output.unsolved = lambda solver: solver._structure.block_gf(solver._meshes[axis])
    return output


def _retarded(name: str) -> Any:
    """A function for each pair of blocks, which the user fills."""
    return property(
        lambda solver: solver._retarded_inputs[name],
        lambda solver, g: solver._retarded_inputs.assign(name, g),
    )


def _refuse_spin_flips(solver: Any, value: Any = None) -> Any:
    raise AttributeError("Jperp_tau is not supported: a retarded interaction can act only between densities.")


def _if_asked(keyword: str, compute: Callable[[Results], Any]) -> Output:
    return Output(lambda r: compute(r) if r.parameters[keyword] else None, recomputed=True)


_OWN = {  # what a solver's __dict__ holds apart from the user's attributes
    *("beta", "gf_struct", "n_iw", "n_tau", "n_l", "delta_interface", "n_w", "w_min", "w_max"),
    *("n_tau_bosonic", "_construction", "_structure", "_meshes", "_inputs", "_results", "_recomputed"),
    *("_notice_given", "_retarded_inputs", "_lattice_bath", "nambu", "plan"),
}


class Attributes:
    """The state of a solver, and its view as attributes."""

    _structure: Structure
    _meshes: dict[str, Any]
    _inputs: Inputs
    _retarded_inputs: RetardedInputs
    _results: Results | None
    _recomputed: dict[str, Any]

    Delta_w = _input("Delta_w")
    G0_w = _input("G0_w")
    G0_iw = _input("G0_iw")
    Delta_iw = _input("Delta_iw")
    Delta_tau = _input("Delta_tau")

    G_w = _on_mesh("green_on_mesh", meshes.REAL)
    G_iw = _on_mesh("green", meshes.MATSUBARA)
    G_tau = _on_mesh("green", meshes.TIME)
    G_tau_accum = _on_mesh("green", meshes.TIME)
    G_l = _on_mesh("green", meshes.LEGENDRE)
    Sigma_w = _on_mesh("self_energy", meshes.REAL)
    G_w_error = _on_mesh("green_error", meshes.REAL)
    Sigma_w_error = _on_mesh("self_energy_error", meshes.REAL)
    Sigma_iw = _on_mesh("self_energy", meshes.MATSUBARA)
    G_iw_raw = _on_mesh("green", meshes.MATSUBARA)
    Sigma_iw_raw = _on_mesh("self_energy", meshes.MATSUBARA)

    report = Output(lambda r: r.solution.report, recomputed=True)
    last_solve_parameters = Output(lambda r: type(r.parameters)(r.parameters), recomputed=True)
    solve_parameters = solve_params = property(attrgetter("last_solve_parameters"))
    last_constr_parameters = property(lambda solver: Parameters(solver._construction))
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
    results = ReadOnly(SegmentResults, recomputed=True)
    results.__doc__ = "The results under ctseg's names, or None before the first solve."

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
    asymmetry_G_tau = Output(lambda r: r.structure.block_gf(r.meshes[meshes.TIME]))
    perturbation_order_total = _if_asked("measure_pert_order", lambda r: _empty_histogram())
    perturbation_order = _if_asked(
        "measure_pert_order", lambda r: {name: _empty_histogram() for name in r.structure.names}
    )
    performance_analysis = _if_asked("performance_analysis", lambda r: {})
    last_configuration = None
    hybridisation_is_complex = local_hamiltonian_is_complex = True  # in cthyb, what the build supports

    D0_tau = _retarded("D0_tau")
    D0_iw = _retarded("D0_iw")
    D0_w = _retarded("D0_w")
    Jperp_tau = property(_refuse_spin_flips, _refuse_spin_flips)

    def _solved(self) -> Results:
        if self._results is None:
            raise ValueError("There are no results yet; call solve first.")
        return self._results

    def _held(self) -> dict[str, Any]:
        """All that the user may have changed: outputs, also under ctseg's names, and new attributes."""
        segment = vars(self.results) if self._recomputed.get("results") else {}
        # nn_tau is of another type on each back end
        held = {f"results.{k}": v for k, v in segment.items() if not k.startswith("_") and k != "nn_tau"}
        return held | {name: value for name, value in vars(self).items() if name not in _OWN}

    def _restore(self, held: dict[str, Any]) -> None:
        for path, value in held.items():
            owner, _, name = path.rpartition(".")
            setattr(self.results if owner else self, name, value)

    def _adopt(self, results: Results, source: str | None, restate: Restate) -> None:
        """Switch to new results. As in cthyb, G_iw is filled in place and the others are new objects."""
        held: Any = vars(self).get("G_iw")
        is_refilled = isinstance(held, BlockGf) and results.parameters.spectra
        fresh = results.evaluate("green", self._meshes[meshes.MATSUBARA]) if is_refilled else None
        self._inputs.overwrite(source, restate)  # the last step that can fail
        self._results, self._recomputed = results, {}
        for name in vars(self).keys() & vars(Attributes):
            delattr(self, name)
        if is_refilled:
            self.G_iw = held << fresh if meshes.alike(held, fresh) else fresh


for _kind in G2_KINDS:
    setattr(Attributes, f"G2_{_kind}", None)
