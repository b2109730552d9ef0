"""Run solid_dmft with this solver in the place of cthyb.

    python -m triqs_heom.solid_dmft [--accuracy X] [CONFIGURATION]

solid_dmft takes no plugins, and much of its behaviour hangs on the solver's type being "cthyb". All that
it imports for that type is `triqs_cthyb.solver` and `triqs_cthyb.version`, so those names are answered
here, in this process only and only on request. Four of its functions are wrapped: to take the type
"triqs_heom" for "cthyb", to choose the inputs, to sum over k on the real axis too, and to add the real-axis
results to its archive.
"""

import sys
from collections.abc import Callable
from copy import copy
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from inspect import signature
from operator import attrgetter
from typing import Any

import click

from .gf import MeshReFreq, dyson
from .interop import keywords
from .interop.backend import backend
from .interop.lattice_bath import LatticeBath, real_frequencies, take_out_broadening
from .solver import Solver
from .version import triqs_cthyb_hash

__all__ = ["replace_cthyb"]

_TYPE = "triqs_heom"
_MESH_KEYWORDS = ("n_w", "w_min", "w_max")
_SHARED_KEYS = (  # solid_dmft knows these keywords of `solve`, and passes them on
    *("max_time", "loc_n_min", "loc_n_max", "imag_threshold", "off_diag_threshold"),
    *("measure_density_matrix", "measure_G_l"),
)
_COMPULSORY = {"length_cycle": 1, "n_cycles_tot": 1, "n_warmup_cycles": 0}  # for cthyb, and without effect
_ARCHIVED = {"Sigma_Refreq": "Sigma_w", "Gimp_Refreq": "G_w", "G0_Refreq": "G0_w"}  # as for Hubbard-I
_ARCHIVED |= {"Sigma_Refreq_error": "Sigma_w_error", "Gimp_Refreq_error": "G_w_error"}


class _SolverForSolidDmft(Solver):
    _hdf5_format_ = Solver._hdf5_format_  # the options are among the stored keywords
    options: dict[str, Any] = {}  # those given to replace_cthyb, which prevail
    configured: dict[str, Any] = {}  # those from solid_dmft's input
    owners: dict[int, Any] = {}  # solid_dmft's own solver around each of these, by its id

    def __init__(self, *arguments: Any, **given: Any) -> None:
        given.update({k: v for k, v in (self.configured | self.options).items() if k in _MESH_KEYWORDS})
        super().__init__(*arguments, **given)

    def solve(self, h_int: Any, h_loc0: Any = None, **options: Any) -> None:
        options.update({k: v for k, v in (self.configured | self.options).items() if k not in _MESH_KEYWORDS})
        super().solve(h_int, h_loc0, **options)
        # solid_dmft takes Σ from G and its own G0. This G gives it our Σ, free of the bath fit's error.
        # Its G0 is not the one that was solved if it has dropped a part of Δ or of the levels.
        G0 = self.owners[id(self)].G0_freq if id(self) in self.owners else self.G0_iw
        self.G_iw << dyson(G0_iw=G0, Sigma_iw=self.Sigma_iw)


def _with_our_type(run: Callable[..., Any], params: Any, *others: Any, **named: Any) -> Any:
    """Turn each [solver] of the type "triqs_heom" into one for cthyb, and keep our own keywords."""
    _SolverForSolidDmft.configured = {}
    if params is None or "solver" not in params:
        return run(params, *others, **named)
    entries = list(params["solver"]) if isinstance(params["solver"], list) else [params["solver"]]
    if {"cthyb", _TYPE} <= {entry.get("type") for entry in entries}:
        raise ValueError(f'"{_TYPE}" takes the place of "cthyb", so one run cannot have both types.')
    asked = []
    for i, entry in enumerate(entries):
        if entry.get("type") == _TYPE:
            asked.append({k: v for k, v in entry.items() if k in keywords.HONOURED and k not in _SHARED_KEYS})
            entries[i] = _COMPULSORY | {k: entry[k] for k in entry if k not in asked[-1]} | {"type": "cthyb"}
    for options in asked:
        keywords.checked(options)
        if options != asked[0]:
            raise ValueError(f"The keywords of {_TYPE} hold for all impurities, but they differ: {asked}.")
        _SolverForSolidDmft.configured = options
    return run(params | {"solver": entries}, *others, **named)


def _with_our_inputs(
    cycle: Callable[..., Any], general_params: Any, solver_params: Any, *others: Any, **named: Any
) -> Any:
    """Take the real mesh, and ask for G0 in place of Δ(τ), unless its off-diagonal part is to be dropped.

    solid_dmft's Δ keeps a constant if G0 was mixed or averaged, and Δ(τ) holds that only roughly.
    """
    for entry in solver_params if isinstance(solver_params, list) else [solver_params]:
        if entry.get("type") == "cthyb" and not entry.get("diag_delta"):
            entry["delta_interface"] = False
    if general_params.get("n_w") and general_params.get("w_range"):
        mesh = general_params["n_w"], *general_params["w_range"]
        _SolverForSolidDmft.configured.update(zip(_MESH_KEYWORDS, mesh, strict=True))
    return cycle(general_params, solver_params, *others, **named)


def _of_shell(given: dict[str, Any], shell: int, function: Callable[[Solver], Any]) -> Any:
    """As on the Matsubara axis, degenerate blocks are averaged and an antiferromagnet's sites copied."""
    solver, is_flipped = _source(given, shell)
    result = (found := function(solver)).copy()
    for block, g in result if is_flipped else ():
        g << found[block.replace(*(("up", "down") if "up" in block else ("down", "up")))]
    given["sum_k"].symm_deg_gf(result, shell)
    return result


def _source(given: dict[str, Any], shell: int) -> tuple[Any, bool]:
    """The solver that stands for a shell, and whether its spins are flipped."""
    general = given["general_params"]
    is_mapped = general["magnetic"] and general["afm_order"]
    _, source, is_flipped = general["afm_mapping"][shell] if is_mapped else (False, shell, False)
    return getattr(given["solvers"][source], "triqs_solver", None), is_flipped


def _with_lattice_baths(step: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """The sum is taken by a copy of its SumkDFT, on all ranks, once every shell has a Σ(ω) of ours."""
    given = signature(step).bind(*arguments, **named).arguments
    shells, lattice = range(len(given["solvers"])), copy(given["sum_k"])
    _SolverForSolidDmft.owners = {id(getattr(x, "triqs_solver", None)): x for x in given["solvers"]}
    solvers = [_source(given, shell)[0] for shell in shells]
    if all(isinstance(x, _SolverForSolidDmft) and x._results and x._results.impurity for x in solvers):
        w, eta = real_frequencies(
            (x._results.impurity for x in solvers), lattice.hopping, lattice.chemical_potential
        )
        lattice.mesh, lattice.mesh_values = MeshReFreq(w[0], w[-1], len(w)), w
        vars(lattice).pop("G_latt", None)
        sigmas = [
            _of_shell(given, k, lambda x: x._solved().evaluate("self_energy", lattice.mesh)) for k in shells
        ]
        for sigma in sigmas:
            take_out_broadening(sigma, eta)
        lattice.put_Sigma(sigmas)
        for shell, green in enumerate(lattice.extract_G_loc(broadening=eta)):
            lattice.symm_deg_gf(green, shell)
            if (solver := solvers[shell]) is given["solvers"][shell].triqs_solver:
                green, sigma = (solver._structure.joined(x) for x in (green, sigmas[shell]))
                solver._lattice_bath = LatticeBath.of(w, eta, green, sigma, solver._lattice_bath)
    return step(*arguments, **named)


def _with_real_axis(compile_entries: Callable[..., Any], *arguments: Any, **named: Any) -> dict[str, Any]:
    entries = compile_entries(*arguments, **named)
    given = signature(compile_entries).bind(*arguments, **named).arguments
    for shell in range(len(given["solvers"])):
        if isinstance(solver := _source(given, shell)[0], _SolverForSolidDmft):
            for key, name in _ARCHIVED.items():
                entries[f"{key}_{shell}"] = _of_shell(given, shell, attrgetter(name))
            entries[f"error_estimate_{shell}"] = float(solver.report.error_estimate)
            entries[f"converged_{shell}"] = bool(solver.report.converged)
    return entries


def _wrap(module_name: str, name: str, wrapper: Callable[..., Any]) -> None:
    module = import_module(f"solid_dmft.{module_name}")
    original = getattr(module, name, None)  # run_dmft came with solid_dmft 3.3
    if original is not None and not hasattr(original, "__wrapped__"):
        setattr(module, name, wraps(original)(lambda *args, **named: wrapper(original, *args, **named)))


def replace_cthyb(**options: Any) -> None:
    """Make the solver types "triqs_heom" and "cthyb" mean this solver. Call it before importing solid_dmft.

    :param options: Keywords of `solve`, such as `accuracy`, and `n_w`, `w_min` and `w_max`. They prevail over
        solid_dmft's input.
    """
    keywords.checked({name: value for name, value in options.items() if name not in _MESH_KEYWORDS})
    is_replaced = getattr(sys.modules.get("triqs_cthyb"), "Solver", None) is _SolverForSolidDmft
    if sys.modules.get("solid_dmft.dmft_tools.solver") and not is_replaced:
        raise ValueError("solid_dmft has already chosen its solvers; call replace_cthyb before importing it.")
    _SolverForSolidDmft.options = options
    contents: dict[str, dict[str, Any]] = {
        "triqs_cthyb": {"Solver": _SolverForSolidDmft},
        "triqs_cthyb.solver": {"Solver": _SolverForSolidDmft},
        "triqs_cthyb.version": {"version": triqs_cthyb_hash, "triqs_cthyb_hash": triqs_cthyb_hash},
    }
    installed = find_spec("triqs_cthyb")
    for name, attributes in contents.items():
        sys.modules[name] = module_from_spec(ModuleSpec(name, None, is_package="." not in name))
        vars(sys.modules[name]).update(attributes)
    if installed:  # solid_dmft's Hubbard-I solver borrows cthyb's `tail_fit` and `util`
        sys.modules["triqs_cthyb"].__path__.extend(installed.submodule_search_locations or [])
    if find_spec("solid_dmft"):  # in this order, since each module imports the one before
        _wrap("dmft_tools.results_to_archive", "_compile_information", _with_real_axis)
        _wrap("dmft_cycle", "_dmft_step", _with_lattice_baths)
        _wrap("dmft_cycle", "dmft_cycle", _with_our_inputs)
        _wrap("main", "run_dmft", _with_our_type)


@click.command()
@click.argument("configuration", required=False)
@click.option("--accuracy", type=click.FloatRange(0, min_open=True), help="Wanted relative error of G(iωₙ).")
def _main(configuration: str | None, accuracy: float | None) -> None:
    """Run solid_dmft on CONFIGURATION, with triqs_heom for the solver types "triqs_heom" and "cthyb"."""
    if backend.name != "triqs":
        raise click.ClickException("solid_dmft needs TRIQS itself, which does not import here. Install both.")
    try:
        replace_cthyb(**({} if accuracy is None else {"accuracy": accuracy}))
        from solid_dmft.main import main
    except ModuleNotFoundError as error:
        message = f"solid_dmft does not import ({error}). Install it beside TRIQS."
        raise click.ClickException(message) from None
    main(["solid_dmft", *filter(None, [configuration])])


if __name__ == "__main__":
    _main()
