"""Run DCore with this solver, under the name "triqs_heom".

    python -m triqs_heom.dcore INPUT.ini [--np N]

This stands in for `dcore` and for `dcore_anacont`: after the loop it writes the last self-energy on the real
axis to the file from which `dcore_spectrum` reads it. Importing the module adds the solver to DCore's table.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np

from .exceptions import InputError
from .gf import dyson
from .interop.structure import Structure
from .numerics.arrays import Array
from .runtime.ranks import Ranks
from .solver import Solver

try:
    from dcore import impurity_solvers
    from dcore.dcore import dcore
    from dcore.impurity_solvers.base import BlockGf, GfReFreq, MeshReFreq, SolverBase
    from dcore.program_options import create_parser, parse_parameters

    _MISSING = ""
except ImportError as error:  # the module still imports, for tools that walk the package
    SolverBase = object
    _MISSING = f"DCore does not import ({error}). Install it with: pip install dcore 'dcorelib<1'"

__all__ = ["HEOMSolver", "run"]

NAME = "triqs_heom"
_SEEDS_PER_SHELL = 1000  # DCore tells a solver its shell only through the offset of the random seed


def _interaction(structure: Structure, u: Array) -> Any:
    """½ Σ u[i, j, k, l] c†_i c†_j c_l c_k."""
    elements = zip(np.argwhere(u).tolist(), u[u != 0].tolist(), strict=True)
    terms: Any = {((True, i), (True, j), (False, m), (False, k)): x / 2 for (i, j, k, m), x in elements}
    return structure.operator(terms)


def _copy(source: Any, target: Any) -> None:
    """DCore may have Green's functions of its own kind, so only their data pass."""
    for name, g in target:
        g.data[...] = source[name].data


class HEOMSolver(SolverBase):
    """DCore makes one for each shell and iteration. Each shell keeps its Solver between iterations."""

    real_mesh: dict[str, Any] = {}  # the arguments w_min, w_max and n_w of each Solver
    solvers: dict[int, Solver] = {}  # by shell

    def name(self) -> str:
        return NAME

    @classmethod
    def is_gf_realomega_available(cls) -> bool:
        return True

    def solve(self, rot: Any, mpirun_command: str, params: dict[str, Any]) -> None:
        """Solve in this process. `rot` only eases a sign problem, so it is not applied."""
        # DCore forbids MPI here. The first call decides that, so it must not see a Cray's variables.
        with patch.dict(os.environ, clear=True):
            Ranks.world()
        options, real_mesh = dict(params), self.real_mesh
        shell = options.pop("random_seed_offset", 0) // _SEEDS_PER_SHELL
        options.pop("exec_path", None)  # the program of another solver
        if is_wanted := options.pop("calc_Sigma_w", False):
            given = {"w_min": "omega_min", "w_max": "omega_max", "n_w": "n_omega"}
            real_mesh = {ours: options.pop(theirs) for ours, theirs in given.items()}
        blocks = [(name, len(self.gf_struct[name])) for name in self.block_names]
        solver = Solver(self.beta, blocks, n_iw=self.n_iw, **real_mesh)
        if shell in self.solvers and self.solvers[shell].constr_parameters == solver.constr_parameters:
            solver = self.solvers[shell]
        _copy(self._G0_iw, solver.G0_iw)
        solver.solve(_interaction(Structure(blocks), self.u_mat), **options)
        self.solvers[shell] = solver

        _copy(solver.Sigma_iw, self._Sigma_iw)
        # This G is that in DCore's own bath, free of the fit's error.
        _copy(dyson(G0_iw=solver.G0_iw, Sigma_iw=solver.Sigma_iw), self._Gimp_iw)
        results: Any = solver.results
        pairs, names = results.nn_static, self.block_names
        self.quant_to_save["nn_equal_time"] = np.block([[pairs[a, b] for b in names] for a in names])
        report = solver.report
        self.quant_to_save |= {"error_estimate": report.error_estimate, "converged": int(report.converged)}
        if is_wanted:
            mesh = MeshReFreq(solver.w_min, solver.w_max, solver.n_w)
            functions = [GfReFreq(mesh=mesh, data=g.data.copy()) for _, g in solver.Sigma_w]
            self._Sigma_w = BlockGf(name_list=names, block_list=functions, make_copies=False)

    def _refuse_vertex(self, *arguments: Any, **named: Any) -> None:
        raise NotImplementedError(
            "triqs_heom does not compute the four-point functions that dcore_bse needs."
        )

    calc_Xloc_ph = calc_Xloc_ph_sparse = _refuse_vertex


if not _MISSING:
    impurity_solvers.solver_classes[NAME] = HEOMSolver


def run(input_files: Sequence[str], processes: int = 1) -> Path:
    """DCore's loop, and the path of the real-axis self-energy, which is on the mesh of [post.anacont]."""
    if _MISSING:
        raise InputError(_MISSING)
    parser = create_parser(["system", "model", "impurity_solver", "control", "post", "post.anacont"])
    parser.read(list(input_files))
    params = parser.as_dict()
    parse_parameters(params)
    if (name := params["impurity_solver"]["name"]) != NAME:
        raise InputError(f"The input asks for the solver {name}. Write name = {NAME} in [impurity_solver].")
    if params["control"]["max_step"] < 1:
        raise InputError("Σ(ω) comes from a solve, so max_step must be at least 1.")
    w_min, w_max, n_w = (params["post.anacont"][key] for key in ("omega_min", "omega_max", "Nomega"))
    HEOMSolver.real_mesh, HEOMSolver.solvers = {"w_min": w_min, "w_max": w_max, "n_w": n_w}, {}
    dcore(list(input_files), processes)

    blocks = []
    for _, solver in sorted(HEOMSolver.solvers.items()):
        spins = [g.data for _, g in solver.Sigma_w]
        blocks += [np.mean(spins, axis=0)] * len(spins) if params["control"]["time_reversal"] else spins
    path = Path(params["post"]["dir_post"]) / "sigma_w.npz"
    path.parent.mkdir(parents=True, exist_ok=True)
    entries: dict[str, Any] = {f"data{i}": block for i, block in enumerate(blocks)}
    np.savez(path, omega=np.linspace(w_min, w_max, n_w), **entries)
    return path


@click.command()
@click.argument("input_files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False))
@click.option("--np", "processes", type=click.IntRange(1), default=1, help="MPI processes of DCore's k sums.")
def _main(input_files: tuple[str, ...], processes: int) -> None:
    """Run DCore's loop on INPUT_FILES, and write the real-axis self-energy for dcore_spectrum."""
    try:
        path = run(input_files, processes)
    except InputError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"triqs_heom: wrote Σ(ω) to {path}. Go on with dcore_spectrum.")


if __name__ == "__main__":
    _main()
