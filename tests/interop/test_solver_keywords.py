"""Every keyword of cthyb and ctseg, 3.2 to 4.0, is honoured, accepted without effect, or refused by name."""

import numpy as np
import pytest
from clocks import ticking
from numpy.testing import assert_allclose
from solver_cases import (
    DOUBLE,
    NUMBER,
    PAIR,
    PAIR_LEVELS,
    PAIR_REPULSION,
    QUICK,
    SMALL,
    SPINS,
    distance,
    hubbard,
    quadratic,
    semicircle,
    values,
)

from triqs_heom import ConstrParametersT, ConvergenceWarning, SolveParametersT, Solver, SolverCore, version
from triqs_heom.gf import BlockGf
from triqs_heom.h5 import HDFArchive
from triqs_heom.interop import keywords
from triqs_heom.operators import n

WITHOUT_EFFECT = {
    "n_cycles": 1e6,
    "length_cycle": 200,
    "n_warmup_cycles": 0,
    "random_seed": np.int64(7),
    "random_name": "mt19937",
    "move_shift": False,
    "move_double": False,
    "move_global": {"flip": {("up", 0): ("down", 0)}},
    "move_global_prob": 0.1,
    "proposal_prob": {"up": 2.0},
    "use_trace_estimator": True,
    "use_norm_as_weight": True,
    "measure_O_tau_min_ins": 100,
    "det_init_size": 10,
    "det_n_operations_before_check": 10,
    "det_precision_warning": 1e-6,
    "det_precision_error": 1e-3,
    "det_singular_threshold": -1,
    "perform_tail_fit": True,
    "fit_min_n": 5,
    "fit_max_n": 20,
    "fit_min_w": 4.0,
    "fit_max_w": None,
    "fit_max_moment": 4,
    "fit_known_moments": {"up": np.zeros((1, 1, 1))},
    "measure_G2_block_order": "ABBA",
    "measure_G2_blocks": {("up", "up")},
    "measure_G2_n_tau": 5,
    "measure_G2_n_bosonic": 5,
    "measure_G2_n_fermionic": 5,
    "measure_G2_n_l": 5,
    "measure_G2_iwll_nfft_buf_size": 5,
    "nfft_buf_sizes": {"up": 64},
    "initial_configuration": object(),
    "histogram_max_order": 10,
    "move_insert_segment": False,
    "move_swap_spin_lines": True,
    "measure_pert_order": True,
    "performance_analysis": True,
    "max_length_cycle": 100,
    "target_auto_corr_time": 1.0,
    "max_warmup_cycles": 1000,
    "continue_after_ncycles_done": False,
    "visualize_config": True,
    "n_w_b_vertex": 3,
    "n_w_f_vertex": 3,
    "dlr_omega_max": 10,
    "dlr_epsilon": 1e-6,
    "dlr_eps": 1e-6,
    "length_cycle_g3": 7,
}
G2 = "tau iw iw_nfft iw_pp iw_pp_nfft iw_ph iw_ph_nfft iwll_pp iwll_ph".split()
REFUSED = {
    **{f"measure_G2_{kind}": True for kind in G2},
    **dict.fromkeys(["measure_g2w", "measure_g3w", "measure_nn_nu_dlr", "measure_Sperp_asym_tau"], True),
    "measure_dyn_corr": True,
    "add_dyn_int": True,
}
REQUESTS = {
    "measure_G_tau": lambda S: S.G_tau["up"].data,
    "measure_g_tau": lambda S: S.G_tau["up"].data,
    "measure_G_l": lambda S: S.G_l["up"].data,
    "measure_g_l": lambda S: S.G_l["up"].data,
    "perform_post_proc": lambda S: S.Sigma_iw["up"].data,
    "measure_density_matrix": lambda S: S.density_matrix,
    "measure_densities": lambda S: S.results.densities["up"],
    "measure_average_sign": lambda S: S.results.average_sign,
    "measure_F_tau": lambda S: S.results.F_tau["up"].data,
    "measure_nn_static": lambda S: S.results.nn_static["up", "down"],
    "measure_nn_tau": lambda S: S.results.nn_tau["up", "down"].data,
    "measure_Sperp_tau": lambda S: S.results.Sperp_tau.data,
    "measure_state_hist": lambda S: S.results.state_hist,
    "calc_gtau": lambda S: S.G_tau["up"].data,
    "calc_gw": lambda S: S.G_w["up"].data,
    "calc_gl": lambda S: S.G_l["up"].data,
    "calc_dm": lambda S: S.density_matrix,
}


def atom(**keywords):
    S = Solver(4.0, SPINS, **SMALL)
    S.solve(2 * DOUBLE, **{"h_loc0": -0.6 * NUMBER, "verbosity": 0, **keywords})
    return S


def test_monte_carlo_keywords_draw_one_notice_and_change_nothing(capsys):
    plain, S = hubbard(), hubbard()
    plain.solve(h_int=2 * DOUBLE, **QUICK)
    assert capsys.readouterr().out == ""
    for _ in range(2):
        S.solve(h_int=2 * DOUBLE, tier=2, n_poles=2, max_time=-1, **WITHOUT_EFFECT)
    (notice,) = [line for line in capsys.readouterr().out.splitlines() if "no effect" in line]
    assert all(name in notice for name in WITHOUT_EFFECT) and "max_time" not in notice
    assert distance(S.G_iw, plain.G_iw) < 1e-7
    assert S.last_solve_parameters["length_cycle"] == S.last_solve_parameters.length_cycle == 200
    assert plain.last_solve_parameters["length_cycle"] is None


@pytest.mark.parametrize(
    "given",
    [
        {"length_cycle": -1, "n_warmup_cycles": -1, "n_cycles": -1},
        {"max_time": 0},
        {"max_time": np.inf, "verbosity": False},
        {"max_time": None, "spectra": 1},
        {"measure_G2_blocks": {}, "fit_known_moments": np.zeros((1, 1, 1))},
        {"measure_chi3pp_iw": False, "measure_F_tau_worm": None},
    ],
    ids=str,
)
def test_what_the_monte_carlo_solvers_take_is_taken(given):
    assert atom(**given).report.converged


def test_histograms_are_empty_and_can_be_archived(tmp_path):
    assert atom().perturbation_order_total is None
    S = atom(measure_pert_order=True, performance_analysis=True)
    with HDFArchive(str(tmp_path / "run.h5"), "w") as archive:
        archive["total"], archive["blocks"] = S.perturbation_order_total, S.perturbation_order
        archive["analysis"], archive["ctseg"] = S.performance_analysis, S.results.pert_order_Delta
        archive["hashes"] = [version.version, version.triqs_hash, version.triqs_cthyb_hash]
    with HDFArchive(str(tmp_path / "run.h5"), "r") as archive:
        for histogram in (archive["total"], archive["blocks"]["up"], archive["blocks"]["down"]):
            assert histogram.n_data_pts == 0 and not histogram.data.any()
        assert not archive["ctseg"].any() and np.isnan([S.average_order, S.average_sign_error]).all()


def test_the_core_takes_keywords_or_their_bundles():
    construction = {"beta": 4.0, "gf_struct": SPINS, **SMALL}
    call = {"h_int": 2 * DOUBLE, "h_loc0": -0.6 * NUMBER, "n_cycles": 10, "verbosity": 0}
    old, new = SolverCore(**construction), SolverCore(ConstrParametersT(**construction))
    old.solve(**call)
    new.solve(SolveParametersT(**call))
    assert distance(old.G_iw, atom().G_iw) == distance(new.G_iw, old.G_iw) == 0 and len(new.G_l.mesh) == 50
    assert all(isinstance(getattr(new, name), BlockGf | None) for name in dir(new) if "G" in name)


def test_the_block_order_in_cthybs_own_spelling():
    assert (
        atom(measure_G2_block_order="block_order::ABBA").last_solve_parameters.measure_G2_block_order
        == "ABBA"
    )


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    with pytest.raises(ValueError, match=f"{name} is not supported"):
        atom(**{name: REFUSED[name]})
    assert atom(**{name: False}).report.converged


@pytest.mark.parametrize("name", REQUESTS)
def test_requests_are_delivered(name):
    assert np.abs(REQUESTS[name](atom(**{name: True}))).max() > 0


@pytest.mark.parametrize(
    "name", "model_parameters T Lambda Nz Tmin keep keepenergy keepmin alpha gamma method bandrescale".split()
)
def test_keywords_of_nrg_are_refused(name):
    with pytest.raises(TypeError, match=f"no keyword '{name}'"):
        atom(**{name: 1})


@pytest.mark.parametrize("name", "idelta model symtype mesh_max mesh_min mesh_ratio".split())
def test_constructor_keywords_of_hubbard_one_and_nrg_are_refused(name):
    with pytest.raises(TypeError, match=f"no keyword '{name}'"):
        Solver(4.0, SPINS, **{name: 1})


def test_retarded_spin_flips_are_refused():
    with pytest.raises(AttributeError, match="Jperp_tau is not supported"):
        hubbard().Jperp_tau = None


@pytest.mark.parametrize(
    ("wrong", "right"), [("acuracy", "accuracy"), ("ncycles", "n_cycles"), ("measure_g_L", "measure_g_l")]
)
def test_a_misspelt_keyword_gets_a_suggestion(wrong, right):
    with pytest.raises(TypeError, match=f"(?i)'{wrong}'. Did you mean '{right}'"):
        atom(**{wrong: 1})


@pytest.mark.parametrize(
    "name",
    sorted({*keywords.HONOURED, *keywords.WITHOUT_EFFECT, *keywords.REFUSED} - {"initial_configuration"}),
)
def test_a_value_of_the_wrong_type_is_named(name):
    for value in (1j, np.nan):
        with pytest.raises((TypeError, ValueError), match=name):
            atom(**{name: value})


@pytest.mark.parametrize(
    "given",
    [
        {"accuracy": 0},
        {"accuracy": 1},
        {"tier": -1},
        {"tier": 2.5},
        {"n_poles": 0},
        {"n_pade": -3},
        {"n_poles": 2, "n_pade": 2},
        {"closure": "cutt"},
        {"closure": "wick", "tier": 2},
        {"expansion": "prony"},
        {"max_memory": -1},
        {"max_time": -2},
        {"verbosity": -1},
        {"n_cycles": -5},
        {"n_tau_G": 1},
        {"loc_n_min": 3},
        {"loc_n_min": 2, "loc_n_max": 1},
        {"partition_method": "auto"},
        {"partition_method": "quantum_numbers"},
        {"quantum_numbers": [n("sideways", 0)]},
        {"spectra": False, "measure_G_l": True},
    ],
    ids=str,
)
def test_a_bad_value_is_named(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        atom(**given)


def test_numpy_scalars_count_as_pythons():
    given = {"accuracy": np.float32(0.25), "tier": np.int32(2), "spectra": np.True_, "distribute": np.int8(0)}
    taken = keywords.checked(given | {"n_poles": np.float64(3), "engine": np.str_("exact")})
    assert [type(taken[name]) for name in (*given, "n_poles", "engine")] == [float, int, bool, bool, int, str]


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"accuracy": "1e-3"}, TypeError, "accuracy must be a real number, not '1e-3'"),
        ({"accuracy": None}, TypeError, "accuracy must be a real number"),
        ({"accuracy": np.complex128(0.1)}, TypeError, "accuracy must be a real number"),
        ({"tier": np.True_}, TypeError, "tier must be a real number"),
        ({"tier": 2.5}, ValueError, "tier must be a whole number, not 2.5"),
        ({"tier": 0}, ValueError, "tier must be at least 1, not 0"),
        ({"tier": np.inf}, ValueError, "tier must be finite"),
        ({"spectra": 2}, TypeError, "spectra must be True or False"),
        ({"max_time": np.nan}, ValueError, "max_time must be positive, or -1 for no limit"),
        ({"exclude": DOUBLE}, TypeError, "exclude must be a .*list"),
        ({"leads": ["L"]}, TypeError, "leads must be a .*dict"),
        ({"closure": 1}, TypeError, "closure must be a .*string"),
    ],
)
def test_a_message_names_the_keyword_and_the_cause(given, error, message):
    with pytest.raises(error, match=message):
        atom(**given)


def test_the_fock_space_is_cut():
    S = atom(loc_n_max=1)
    weight = np.exp(4 * 0.6)
    jump = (1 + weight) / (1 + 2 * weight)
    assert S.expectation(DOUBLE) == 0
    assert_allclose(S.G_iw["up"].data[:, 0, 0], jump / (values(S.G_iw.mesh) + 0.6), atol=1e-10)
    assert_allclose(S.G_tau["up"].data[[0, -1]].sum(), -jump)
    assert sum(map(len, S.density_matrix)) == 3
    assert_allclose(atom(loc_n_min=2).expectation(DOUBLE), 1)


@pytest.mark.parametrize(
    ("given", "hopping"),
    [({}, 0.2 + 0.3j), ({"imag_threshold": 0.31}, 0.2), ({"off_diag_threshold": 0.7}, 0)],
)
def test_thresholds_drop_small_hoppings(given, hopping):
    S = Solver(3.0, PAIR, **SMALL)
    S.solve(PAIR_REPULSION, quadratic("pair", PAIR_LEVELS), verbosity=0, **given)
    assert_allclose(S.Delta_infty[0], [[-0.6, hopping], [np.conj(hopping), 0.1]], atol=1e-14)


@pytest.mark.parametrize(
    ("given", "sizes"),
    [
        ({}, [1, 1, 1, 1]),
        ({"partition_method": "none"}, [4]),
        ({"partition_method": "quantum_numbers", "quantum_numbers": [NUMBER]}, [1, 1, 2]),
    ],
)
def test_the_partition_sets_the_blocks_of_the_density_matrix(given, sizes):
    assert sorted(map(len, atom(**given).density_matrix)) == sizes


def test_ctsegs_grid():
    assert len(atom(n_tau_G=51).results.G_tau.mesh) == 51


def test_without_spectra_no_stale_green_function_is_left():
    S = hubbard()
    S.solve(2 * DOUBLE, **QUICK)
    double, _ = S.expectation(DOUBLE), S.G_iw
    S.solve(3 * DOUBLE, spectra=False, **QUICK)
    assert abs(S.expectation(DOUBLE) - double) > 1e-3
    for name in ("G_iw", "G_w", "Sigma_iw", "G_tau"):
        with pytest.raises(ValueError, match="spectra=False"):
            getattr(S, name)


def test_a_budget_that_stops_the_refinement_draws_the_warning():
    S = hubbard(t2=0.5)
    with pytest.warns(ConvergenceWarning), ticking(1e-4):
        S.solve(2 * DOUBLE, accuracy=1e-4, max_time=1e-3, verbosity=0)
    assert not S.report.converged and S.solve_status == 1 and S.G_iw["up"].data.any()


def test_the_log_names_a_block_that_was_left_empty(capsys):
    S = Solver(2.0, SPINS)
    S.Delta_iw["up"] << semicircle(S.Delta_iw.mesh)["up"]
    S.solve(2 * DOUBLE, -0.6 * NUMBER, tier=2, n_poles=2)
    line = capsys.readouterr().out
    assert "Delta_iw (which is zero in 'down')" in line and "no error estimate" in line
