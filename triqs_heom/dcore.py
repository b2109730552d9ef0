"""Run DCore with this solver, under the name "triqs_heom".

    python -m triqs_heom.dcore INPUT.ini [--np N]

This stands in for `dcore` and for `dcore_anacont`: after each iteration it writes the self-energy on the real
axis to the file from which `dcore_spectrum` reads it. Importing the module adds the solver to DCore's table.
"""

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np

from . import gf
from .exceptions import InputError
from .interop.lattice_bath import LatticeBath, real_frequencies, take_out_broadening
from .interop.structure import Structure
from .io.files import write_atomically
from .numerics.arrays import Array
from .numerics.matrices import dagger, inverse
from .runtime.ranks import Ranks
from .solver import Solver

try:
    from dcore import impurity_solvers
    from dcore.dcore import dcore
    from dcore.dmft_core import DMFTCoreSolver, _load_symm_generators
    from dcore.impurity_solvers.base import BlockGf, GfReFreq, MeshReFreq, SolverBase
    from dcore.program_options import create_parser, parse_parameters
    from dcore.tools import symmetrize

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


def _in_dcores_form(function: Any) -> Any:
    mesh = MeshReFreq(function.mesh.w_min, function.mesh.w_max, len(function.mesh))
    names, blocks = zip(
        *((name, GfReFreq(mesh=mesh, data=g.data.copy())) for name, g in function), strict=True
    )
    return BlockGf(name_list=list(names), block_list=list(blocks), make_copies=False)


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
        _copy(gf.dyson(G0_iw=solver.G0_iw, Sigma_iw=solver.Sigma_iw), self._Gimp_iw)
        results: Any = solver.results
        pairs, names = results.nn_static, self.block_names
        self.quant_to_save["nn_equal_time"] = np.block([[pairs[a, b] for b in names] for a in names])
        report = solver.report
        self.quant_to_save |= {"error_estimate": report.error_estimate, "converged": int(report.converged)}
        if is_wanted:
            self._Sigma_w = _in_dcores_form(solver.Sigma_w)

    def _refuse_vertex(self, *arguments: Any, **named: Any) -> None:
        raise NotImplementedError(
            "triqs_heom does not compute the four-point functions that dcore_bse needs."
        )

    calc_Xloc_ph = calc_Xloc_ph_sparse = _refuse_vertex


if not _MISSING:
    impurity_solvers.solver_classes[NAME] = HEOMSolver


def _self_energies(loop: Any, mesh: Any) -> list[Any]:
    """Σ(ω) of the last solve of each shell, with the symmetries that DCore imposes on Σ(iωₙ)."""
    control, found = loop._params["control"], []
    generators = _load_symm_generators(control["symmetry_generators"], loop.use_spin_orbit, loop._dim_sh)
    for shell, solver in sorted(HEOMSolver.solvers.items()):
        sigma = _in_dcores_form(solver._solved().evaluate("self_energy", mesh))
        sigma = loop._spin_symm[shell](sigma) if control["time_reversal"] else sigma
        found.append(symmetrize(sigma, generators[shell]))
    return found


def _set_lattice_baths(loop: Any) -> None:
    """DCore's own sum runs in other processes, so this one takes its H(k), projectors and potentials."""
    model, solvers, mu = loop._sk, HEOMSolver.solvers, loop._chemical_potential
    impurities = [x for solver in solvers.values() if (x := solver._solved().impurity)]
    w, eta = real_frequencies(impurities, model.hopping, mu)
    sigmas = _self_energies(loop, gf.MeshReFreq(w[0], w[-1], len(w)))
    for sigma in sigmas:
        take_out_broadening(sigma, eta)
    greens = [0 * solvers[shell]._structure.joined(sigma) for shell, sigma in enumerate(sigmas)]
    for name in loop.spin_block_names:
        static = [
            loop._local_potential[shell][name] - loop._params["system"]["with_dc"] * loop._dc_imp[site][name]
            for site, shell in enumerate(model.corr_to_inequiv)
        ]
        for k, (weight, count) in enumerate(zip(model.bz_weights, model.n_orbitals[:, 0], strict=True)):
            P = [x[: len(own), :count] for x, own in zip(model.proj_mat[k, 0], static, strict=True)]
            P = [dagger(R) @ x for R, x in zip(model.rot_mat, P, strict=True)] if model.use_rotations else P
            zeta = (w + mu + 1j * eta)[:, None, None] * np.eye(count) - model.hopping[k, 0, :count, :count]
            for site, shell in enumerate(model.corr_to_inequiv):
                zeta -= dagger(P[site]) @ (sigmas[shell][name].data + static[site]) @ P[site]
            G = weight * inverse(zeta)
            for shell, site in enumerate(model.inequiv_to_corr):
                modes = dict(solvers[shell]._structure)[name]
                greens[shell][:, modes, modes] += P[site] @ G @ dagger(P[site])
    for shell, solver in solvers.items():
        sigma = solver._structure.joined(sigmas[shell])
        solver._lattice_bath = LatticeBath.of(w, eta, greens[shell], sigma, solver._lattice_bath)


def _with_real_axis(solve_shells: Callable[..., Any], w: Array, path: Path) -> Callable[..., Any]:
    def iteration(loop: Any, *arguments: Any, **named: Any) -> Any:
        if HEOMSolver.solvers:
            _set_lattice_baths(loop)
        results, content = solve_shells(loop, *arguments, **named), io.BytesIO()
        sigmas = _self_energies(loop, gf.MeshReFreq(w[0], w[-1], len(w)))
        blocks = [sigma[name].data for sigma in sigmas for name in loop.spin_block_names]
        entries: dict[str, Any] = {f"data{i}": block for i, block in enumerate(blocks)}
        np.savez(content, omega=w, **entries)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())
        return results

    return iteration


def run(input_files: Sequence[str], processes: int = 1) -> Path:
    """Run DCore's loop with this solver.

    :param input_files: DCore's input.
    :param processes: The MPI processes of its k sums.
    :returns: The path of the real-axis self-energy, which is on the mesh of [post.anacont].
    """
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
    path = Path(params["post"]["dir_post"]).absolute() / "sigma_w.npz"
    iteration = _with_real_axis(DMFTCoreSolver.solve_impurity_models, np.linspace(w_min, w_max, n_w), path)
    with patch.object(DMFTCoreSolver, "solve_impurity_models", iteration):
        dcore(list(input_files), processes)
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
