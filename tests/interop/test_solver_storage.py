"""A solver in an archive or a pickle, and across back ends."""

import copy
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import (
    DOUBLE,
    NUMBER,
    PAIR,
    PAIR_COUPLING,
    PAIR_LEVELS,
    PAIR_REPULSION,
    QUICK,
    SMALL,
    distance,
    hubbard,
    pair,
    quadratic,
)

from triqs_heom import Lead, Lorentzian, Solver, SolverCore
from triqs_heom.gf import BlockGf, MeshReFreq, SemiCircular
from triqs_heom.h5 import HDFArchive
from triqs_heom.io import records
from triqs_heom.operators import c, c_dag, n

HOP = c_dag("pair", 0) * c("pair", 1)
H_INT = PAIR_REPULSION + 0.1j * HOP - 0.1j * c_dag("pair", 1) * c("pair", 0)
H_LOC0 = quadratic("pair", PAIR_LEVELS)


@pytest.fixture(params=["archive", "pickle", "deepcopy"])
def round_trip(request, tmp_path):
    def through_archive(S):
        with HDFArchive(str(tmp_path / "S.h5"), "w") as archive:
            archive["S"] = S
        with HDFArchive(str(tmp_path / "S.h5"), "r") as archive:
            return archive["S"]

    ways = {"archive": through_archive, "pickle": lambda S: pickle.loads(pickle.dumps(S))}
    return ways.get(request.param, copy.deepcopy)


def test_a_complex_problem_comes_back_and_solves_again(round_trip):
    S = pair()
    S.solve(H_INT, H_LOC0, n_cycles=10, **QUICK)
    S.Sigma_iw << 0.5 * S.Sigma_iw  # as a script's mixing would
    back = round_trip(S)
    assert type(back) is Solver and back.last_constr_parameters == S.last_constr_parameters
    for name in ("G_w", "Sigma_w", "G_iw", "Sigma_iw", "G_tau", "G_l", "Delta_iw", "Delta_tau", "G0_w"):
        assert distance(getattr(back, name), getattr(S, name)) < 1e-12
    assert repr(back.report) == repr(S.report) and back.last_solve_parameters.n_cycles == 10
    assert (back.h_loc - S.h_loc).is_zero() and back.expectation(HOP) == S.expectation(HOP)
    assert_allclose(back.Sigma_moments["pair"], S.Sigma_moments["pair"])
    fresh = pair()
    for solver in (fresh, back):
        solver.solve(2 * H_INT, H_LOC0, **QUICK)
    assert distance(back.G_iw, fresh.G_iw) < 1e-7


def test_what_was_written_but_not_yet_solved_is_remembered(round_trip):
    S = round_trip(hubbard())
    assert S.report is None
    S.solve(DOUBLE, **QUICK)
    first = S.G_iw.copy()
    S.Delta_iw << 3 * S.Delta_iw
    S = round_trip(S)
    S.solve(DOUBLE, -0.6 * NUMBER, **QUICK)
    assert distance(S.G_iw, first) > 0.01


def test_leads_and_a_three_body_term_without_spectra(round_trip):
    S = Solver(1.0, [("a", 3)], n_iw=8, n_tau=11, n_w=11)
    leads = {"left/top": Lead(Lorentzian(0.1, 2.0), mu=1), "R": Lead(Lorentzian(0.1, 2.0), beta=2)}
    h_int = n("a", 0) * n("a", 1) * n("a", 2)
    S.solve(h_int, leads=leads, tier=2, n_pade=1, spectra=False, verbosity=0)
    back = round_trip(S)
    assert back.current("left/top") == S.current("left/top") > 0
    assert (back.last_solve_parameters["h_int"] - h_int).is_zero()


def same(a, b):
    if isinstance(a, Lead | Lorentzian):
        return type(a) is type(b) and same(vars(a), vars(b))
    if isinstance(a, dict):
        return isinstance(b, dict) and a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, BlockGf):
        return a.mesh == b.mesh and distance(a, b) == 0
    if isinstance(a, list | tuple | np.ndarray):
        return type(a) is type(b) and len(a) == len(b) and all(map(same, a, b))
    return a == b


def test_every_keyword_comes_back_as_it_was_given(round_trip):
    S = Solver(3.0, PAIR, n_tau_bosonic=21, **SMALL)
    band = BlockGf(mesh=MeshReFreq(-3.0, 3.0, 301), gf_struct=PAIR)
    for i in range(2):
        band["pair"][i, i] << 0.05 * SemiCircular(1.0)
    levels = [PAIR_LEVELS.copy()]
    given = {
        "h_loc0": levels,
        "leads": {"L": Lead(Lorentzian({"pair": PAIR_COUPLING}, 2.0), 0.1), "R": Lead(band, beta=2.0)},
        "move_global": {"swap": {("pair", 0): ("pair", 1)}},
        "measure_G2_blocks": {("pair", "pair")},
        "fit_known_moments": {"pair": np.ones((1, 2, 2))},
        "proposal_prob": {"operator": np.float32(2)},
        "quantum_numbers": (n("pair", 0) + n("pair", 1),),
    }
    S.solve(H_INT, **given, initial_configuration=object(), spectra=False, **QUICK)
    assert same(given, {name: S.last_solve_parameters[name] for name in given})
    levels[0] += 1  # as a loop that adjusts the chemical potential would
    back = round_trip(S)
    assert same(S.last_solve_parameters, back.last_solve_parameters) and back.n_tau_bosonic == 21
    back.solve(**back.last_solve_parameters)
    assert_allclose([back.expectation(HOP), back.current("L")], [S.expectation(HOP), S.current("L")], 1e-6)


def test_changed_outputs_and_the_users_attributes_come_back(round_trip):
    S = SolverCore(beta=3.0, gf_struct=PAIR, **SMALL)
    S.solve(H_INT, H_LOC0, measure_pert_order=True, verbosity=0)
    S.Sigma_moments["pair"] *= 2
    S.results.G_tau << 3 * S.results.G_tau
    S.density_matrix, S.iteration, S.mixed = [np.eye(2)], 7, {"G": S.G_iw.copy(), "h": H_INT, 1: None}
    assert S.perturbation_order and S.h_loc_diagonalization and S.report
    back = round_trip(S)
    for name in ("Sigma_moments", "density_matrix", "iteration", "mixed", "perturbation_order"):
        assert same(getattr(S, name), getattr(back, name))
    assert type(back) is SolverCore and same(S.results.G_tau, back.results.G_tau)


class Derived(Solver):
    pass


def test_an_archive_refuses_what_it_would_not_give_back(tmp_path):
    S, derived = hubbard(), Derived(1.0, PAIR)
    S.folder = tmp_path
    with HDFArchive(str(tmp_path / "S.h5"), "w") as archive:
        with pytest.raises(TypeError, match="folder holds a PosixPath"):
            archive["S"] = S
        with pytest.raises(TypeError, match="Derived as a plain Solver"):
            archive["derived"] = derived
    assert pickle.loads(pickle.dumps(S)).folder == tmp_path and type(copy.copy(derived)) is Derived


def test_the_stored_exact_diagonalization_of_format_1(data_directory):
    """Release 0.1.0 wrote the file, with `h_loc0` as matrices, for a level −0.7 and a bath level 0.3."""
    with HDFArchive(str(data_directory / "solver_format_1_exact.h5"), "r") as archive:
        S, G_iw, Sigma_w, double = (archive[key] for key in ("S", "G_iw", "Sigma_w", "double"))
    assert distance(S.evaluate(G_iw.mesh), G_iw) < 1e-12 and distance(S.Sigma_w, Sigma_w) < 1e-9
    assert_allclose(S.expectation(DOUBLE), double)
    assert (S.report.tier, S.report.converged) == (0, True)
    with pytest.raises(ValueError, match="format 1 .* lacks h_loc0"):
        S.solve(**S.last_solve_parameters)
    S.solve(**S.last_solve_parameters | {"h_loc0": -0.7 * NUMBER})
    assert distance(S.G_iw, G_iw) < 1e-8


def test_the_stored_sample_of_format_1(data_directory):
    """The file holds a solve of `pair()` on short meshes, written through TRIQS 3.2.1."""
    with HDFArchive(str(data_directory / "solver_format_1.h5"), "r") as archive:
        S, G_iw, hop = archive["S"], archive["G_iw"], archive["hop"]
    assert distance(S.evaluate(G_iw.mesh), G_iw) < 1e-10
    assert_allclose(S.expectation(HOP), hop)
    assert (S.report.tier, S.gf_struct) == (2, [("pair", 2)])
    S.solve(H_INT, H_LOC0, verbosity=0)
    assert distance(S.G_iw, G_iw) < 0.05


def test_the_stored_sample_of_format_2(data_directory):
    """The file holds the solve at the end of this module, written through TRIQS 3.3."""
    with HDFArchive(str(data_directory / "solver_format_2.h5"), "r") as archive:
        S, G_iw, hop = archive["S"], archive["G_iw"], archive["hop"]
    assert distance(S.evaluate(G_iw.mesh), G_iw) < 1e-10 and S.iteration == 7
    assert_allclose(S.expectation(HOP), hop)
    assert same(S.last_solve_parameters.h_loc0, [PAIR_LEVELS])
    S.solve(**S.last_solve_parameters | {"tier": None, "n_poles": None})
    assert distance(S.G_iw, G_iw) < 0.05


KEYS = {
    "Solution": "has_phonons levels modes parts report",
    "Part": "levels baths density_matrix currents propagator is_restricted report real_axis sigma",
    "RealAxis": "mesh missing sigma error_mesh self_energy_error hybridization_error error scattering_error "
    "least_error peak_error accuracy complaint",
    "SelfEnergy": "static nodes densities matrices",
    "PointwiseSelfEnergy": "propagator levels mesh is_symmetric offset centre width static echo",
    "Report": "tier n_poles error_estimate converged spectral_error_estimate fit_error unknowns broadening "
    "continued checks message seconds engine scattering_error_estimate spectral_accuracy",
    "BathModes": "orbitals energy coupling greater lesser importance",
    "LehmannGreen": "poles weights",
    "KrylovGreen": "rows row_of_mode permutations",
    "GreenRow": "columns resolvent",
    "Resolvent": "diagonal below above overlaps error",
}


def test_the_keys_of_the_archive_are_pinned():
    """Users' files have these. Add to them; to rename or remove one takes a new format and a migration."""
    assert {kind: set(records.LAYOUTS[kind].readers) for kind in KEYS} == {
        kind: set(keys.split()) for kind, keys in KEYS.items()
    }
    S = pair()
    S.solve(H_INT, H_LOC0, **QUICK)
    stored = S.__reduce_to_dict__()
    top = "format_version version construction inputs attributes objects solution parameters leads measured"
    assert set(stored) == set(top.split()) and set(stored["inputs"]) == {"functions", "written", "last_used"}
    assert set(stored["solution"]["parts"][0]) == {"kind", *KEYS["Part"].split()} - {"real_axis", "sigma"}


def test_an_engine_registers_its_own_green_function(monkeypatch):
    @dataclass
    class Renamed:
        energies: np.ndarray
        error: float = 0.0

    monkeypatch.setattr(records, "LAYOUTS", dict(records.LAYOUTS))
    with pytest.raises(TypeError, match="Renamed cannot be stored"):
        records.write(Renamed(np.ones(2)))
    with pytest.raises(ValueError, match="holds a Toy"):
        records.read({"kind": "Toy"})
    keys = {"poles": records.array, "error": float}
    with pytest.raises(TypeError, match="differ in .*energies.*poles"):
        records.register(Renamed, "Toy", keys)
    records.register(Renamed, "Toy", keys, attributes={"poles": "energies"})
    assert same(records.write(Renamed(np.ones(2), 0.1)), {"kind": "Toy", "poles": np.ones(2), "error": 0.1})
    assert same(vars(records.read({"kind": "Toy", "poles": [1.0]})), {"energies": np.ones(1), "error": 0.0})


def test_a_newer_format_is_refused():
    stored = {**hubbard().__reduce_to_dict__(), "format_version": 99}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        Solver.__factory_from_dict__("S", stored)


@pytest.mark.needs_triqs
def test_archives_cross_between_the_back_ends(tmp_path):
    S, path = pair(), str(tmp_path / "both.h5")
    S.solve(H_INT, H_LOC0, **QUICK)
    with HDFArchive(path, "w") as archive:
        archive["from TRIQS"] = S
    code = """
import sys, triqs_heom.h5
from solver_cases import QUICK
with triqs_heom.h5.HDFArchive(sys.argv[1]) as archive:
    S = archive["from TRIQS"]
    S.solve(2 * S.last_solve_parameters["h_int"], S.h_loc0, **QUICK)
    archive.update({"from embedded": S, "h_loc": S.h_loc, "G_l": S.G_l})
"""
    search = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = {**os.environ, "TRIQS_HEOM_BACKEND": "embedded", "PYTHONPATH": search}
    subprocess.run([sys.executable, "-c", code, path], env=environment, check=True, timeout=300)
    S = pair()
    S.solve(2 * H_INT, H_LOC0, **QUICK)
    with HDFArchive(path, "r") as archive:
        assert distance(archive["from embedded"].G_iw, S.G_iw) < 1e-6
        assert distance(archive["G_l"], S.G_l) < 1e-6
        assert_allclose(S.expectation(archive["h_loc"]), S.expectation(S.h_loc))


if __name__ == "__main__":  # writes the sample of a new format to the file that is named
    sample = pair(n_iw=40, n_tau=41, n_w=21)
    sample.solve(H_INT, [PAIR_LEVELS], **QUICK)
    sample.iteration = 7
    with HDFArchive(sys.argv[1], "w") as file:
        file["S"], file["G_iw"], file["hop"] = sample, sample.G_iw, sample.expectation(HOP)
