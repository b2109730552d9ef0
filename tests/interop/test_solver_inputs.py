"""Which input a solve uses, and what it says about bad input."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import DOUBLE, NUMBER, QUICK, SMALL, SPINS, distance, hubbard, semicircle, values

from triqs_heom import Lead, Lorentzian, Solver, gf, impurity
from triqs_heom.gf import (
    BlockGf,
    Flat,
    Fourier,
    MeshImFreq,
    MeshReFreq,
    Omega,
    SemiCircular,
    inverse,
    iOmega_n,
)
from triqs_heom.operators import c, c_dag, n

H_INT, H_LOC0 = 2 * DOUBLE, -0.6 * NUMBER
LEADS = {"L": Lead(Lorentzian(0.1, 2.0))}


def empty(**keywords):
    return Solver(4.0, SPINS, **{**SMALL, **keywords})


def fill(S, name, t2=0.1):
    """Write the bath of `hubbard` to one input, and return the h_loc0 that goes with it."""
    if name == "Delta_tau":
        S.Delta_tau << Fourier(semicircle(S.G_iw.mesh, t2))
    elif name.startswith("Delta"):
        getattr(S, name) << t2 * SemiCircular(1.0)
    else:
        getattr(S, name) << inverse(iOmega_n + 0.6 - t2 * SemiCircular(1.0))
    return None if name.startswith("G0") else H_LOC0


@pytest.fixture(scope="module")
def solved():
    S = hubbard()
    S.solve(H_INT, verbosity=0)
    return S


@pytest.mark.parametrize("name", ["Delta_w", "G0_w", "Delta_iw", "Delta_tau"])
def test_every_input_gives_one_answer_and_fills_the_others(solved, name):
    S = empty(w_min=-4.003)
    S.solve(H_INT, fill(S, name), verbosity=0)
    assert distance(S.G_iw, solved.G_iw) < 5e-3
    assert distance(S.G0_iw, solved.G0_iw) < 1e-3
    assert distance(S.Delta_tau, solved.Delta_tau) < 1e-4
    assert_allclose(S.Delta_infty, [[[-0.6]]] * 2, atol=1e-4)


def test_delta_tau_is_the_transform_of_the_input(solved):
    exact = solved.Delta_tau.copy()
    exact << Fourier(semicircle(solved.G_iw.mesh))
    assert distance(solved.Delta_tau, exact) < 1e-7


def test_real_axis_companions_satisfy_dyson(solved):
    assert distance(inverse(solved.G0_w) - inverse(solved.G_w), solved.Sigma_w) < 2e-3


def test_a_constant_in_delta_shifts_the_level(solved):
    S = empty()
    S.Delta_iw << 0.1 * SemiCircular(1.0) - 0.2
    S.solve(H_INT, -0.4 * NUMBER, verbosity=0)
    assert distance(S.G_iw, solved.G_iw) < 1e-6
    assert max(abs(x) for _, x in S.h_loc0 - H_LOC0 + 1e-10) < 1e-7


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_g0_that_vanishes_on_a_band_edge():
    results = []
    for w_min in (-4, -4.003):
        S = empty(w_min=w_min)
        S.G0_w << inverse(Omega + 0.6 - 0.1 * Flat(1.0))
        with pytest.warns(UserWarning, match="not finite at 2") if w_min == -4 else nullcontext():
            S.solve(H_INT, verbosity=0)
        results.append(S.G_iw)
    assert distance(*results) < 5e-3


def test_no_input_is_the_isolated_atom():
    S = empty()
    S.solve(H_INT, H_LOC0, verbosity=0)
    weights = np.exp(-4 * np.array([0, -0.6, -0.6, 0.8]))
    filling = weights[2:].sum() / weights.sum()
    z = values(S.G_iw.mesh)
    assert_allclose(S.G_iw["up"].data[:, 0, 0], (1 - filling) / (z + 0.6) + filling / (z - 1.4), atol=1e-10)
    assert_allclose(S.G0_iw["up"].data[:, 0, 0], 1 / (z + 0.6), atol=1e-12)
    assert not S.Delta_w["up"].data.any()


def test_the_input_written_last_is_used_even_with_its_earlier_values():
    S = empty()
    held = S.Delta_iw
    S.solve(H_INT, fill(S, "Delta_iw"), **QUICK)
    first = S.G_iw.copy()
    assert S.Delta_tau["up"].data.any() and S.G0_w["up"].data.any()  # filled, but not by the user
    S.solve(H_INT, H_LOC0, **QUICK)
    assert distance(S.G_iw, first) < 1e-7
    S.solve(H_INT, fill(S, "G0_iw", t2=0.3), **QUICK)
    assert distance(S.G_iw, first) > 0.01
    held << 0.1 * SemiCircular(1.0)
    S.solve(H_INT, H_LOC0, **QUICK)
    assert distance(S.G_iw, first) < 1e-7


def test_leads_leave_the_last_input_in_place():
    S = hubbard()
    S.solve(H_INT, **QUICK)
    first = S.G_iw.copy()
    S.solve(H_INT, H_LOC0, leads=LEADS, **QUICK)
    assert distance(S.G_iw, first) > 1e-3
    S.solve(H_INT, **QUICK)
    assert distance(S.G_iw, first) < 1e-7


def test_two_inputs_at_once_are_named_and_one_can_be_cleared():
    S = hubbard()
    with pytest.raises(ValueError, match="G0_iw and leads"):
        S.solve(H_INT, leads=LEADS)
    fill(S, "Delta_w")
    with pytest.raises(ValueError, match="G0_iw and Delta_w"):
        S.solve(H_INT)
    S.Delta_w.zero()
    S.solve(H_INT, **QUICK)
    S.G0_iw = S.G0_iw  # an assignment counts, whatever its values
    fill(S, "Delta_iw", t2=0.2)
    with pytest.raises(ValueError, match="G0_iw and Delta_iw"):
        S.solve(H_INT)


def test_assignment_may_bring_another_mesh(solved):
    S = empty()
    S.Delta_w = semicircle(MeshReFreq(-1.5, 1.5, 301))
    S.solve(H_INT, H_LOC0, verbosity=0)
    assert distance(S.G_iw, solved.G_iw) < 5e-3
    assert len(S.G_w.mesh) == SMALL["n_w"]


def test_h_loc0_beside_g0_must_agree_with_it():
    S = hubbard()
    with pytest.raises(ValueError, match="h_loc0 differs by 0.4 .* G0_iw"):
        S.solve(H_INT, -NUMBER)
    S.solve(H_INT, H_LOC0, **QUICK)
    assert_allclose(S.Delta_infty, [[[-0.6]]] * 2, atol=1e-7)


def test_gamma_for_each_block_and_a_lead_from_data():
    S = empty(w_min=-30, w_max=30, n_w=3001)
    gamma = {"down": [[0.2]], "up": 0.1}
    S.solve(H_INT, H_LOC0, leads={"L": Lead(Lorentzian(gamma, 2.0), mu=0.3)}, verbosity=0)
    first, Delta = S.G_iw.copy(), S.G_w.copy()
    for name, strength in (("up", 0.1), ("down", 0.2)):
        Delta[name] << 2 * strength * inverse(Omega - 0.3 + 2j)
    S.solve(H_INT, H_LOC0, leads={"other": Lead(Delta, mu=0.3)}, verbosity=0)
    assert distance(S.G_iw, first) < 5e-3
    assert abs(first["up"](0) - first["down"](0)) > 0.01
    assert abs(S.current("other")) < 1e-6
    with pytest.raises(ValueError, match="no lead 'L'.*other"):
        S.current("L")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_failed_solve_changes_nothing(monkeypatch, failure):
    S = hubbard()
    S.solve(H_INT, **QUICK)
    G, report = S.G_iw.copy(), S.report

    def fail(*arguments):
        raise failure

    fill(S, "Delta_iw", t2=0.3)
    with monkeypatch.context() as patch, pytest.raises(failure):
        patch.setattr(impurity, "solve", fail)
        S.solve(H_INT, H_LOC0, **QUICK)
    assert distance(S.G_iw, G) == 0 and distance(S.evaluate(G.mesh), G) == 0 and S.report is report
    S.solve(H_INT, H_LOC0, **QUICK)
    assert distance(S.G_iw, G) > 0.01


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"beta": 0}, ValueError, "beta must be positive"),
        ({"beta": np.inf}, ValueError, "beta must be finite"),
        ({"beta": "20"}, TypeError, "beta must be a real number"),
        ({"gf_struct": []}, ValueError, "at least one block"),
        ({"gf_struct": [("a", 1), ("a", 1)]}, ValueError, "no name twice"),
        ({"gf_struct": [("a", 0)]}, ValueError, "size of block 'a'"),
        ({"gf_struct": [(0, 1)]}, TypeError, "pairs of a string and a size"),
        ({"gf_struct": "up"}, TypeError, "gf_struct must be a list"),
        ({"gf_struct": [("block_names", 1)]}, ValueError, "reserves"),
        ({"n_iw": 0}, ValueError, "n_iw"),
        ({"n_tau": 10.5}, ValueError, "n_tau"),
        ({"n_l": None}, TypeError, "n_l"),
        ({"n_w": 1}, ValueError, "n_w"),
        ({"w_min": 10}, ValueError, "w_min = 10 must lie below"),
        ({"delta_interface": "yes"}, TypeError, "delta_interface"),
        ({"wmax": 3}, TypeError, "Did you mean 'w_max'"),
    ],
)
def test_bad_construction(keywords, error, message):
    with pytest.raises(error, match=message):
        Solver(**{"beta": 4.0, "gf_struct": SPINS, **keywords})


def test_older_forms_of_gf_struct_and_ctsegs_keyword():
    S = Solver(beta=np.float32(2), gf_struct={"b": [0, 1], "a": np.int64(1)}, n_tau=101, n_tau_bosonic=11)
    assert S.gf_struct == [("b", 2), ("a", 1)] == S.last_constr_parameters["gf_struct"]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"h_int": 2.0}, TypeError, "h_int must be an operator"),
        ({"h_int": n("dn", 0)}, ValueError, r"index \('dn', 0\), which is not in gf_struct"),
        ({"h_int": n("up", 1)}, ValueError, r"index \('up', 1\)"),
        ({"h_int": np.inf * DOUBLE}, ValueError, "h_int has a coefficient that is"),
        (
            {"h_int": H_INT + c_dag("up", 0) * c("down", 0)},
            ValueError,
            r"Hermitian.*c_dag\('up',0\)\*c\('down',0\) ",
        ),
        ({"h_int": 1j * DOUBLE}, ValueError, "h_int is not Hermitian"),
        ({"h_int": c("up", 0) + c_dag("up", 0)}, ValueError, r"particle number.*\('up',0\)"),
        ({"h_loc0": DOUBLE}, ValueError, "h_loc0 must be quadratic"),
        ({"h_loc0": -0.6}, TypeError, "h_loc0 must be an operator"),
        ({"h_loc0": [np.eye(2)] * 2}, ValueError, r"h_loc0 has shape \(2, 2\) for block 'up'"),
        ({"h_loc0": [[[np.nan]]] * 2}, ValueError, "h_loc0 holds NaN"),
        ({"h_loc0": None}, ValueError, "There is no input"),
        ({"leads": {}}, ValueError, "leads is empty"),
        ({"leads": {"L": Lorentzian(1, 1)}}, TypeError, "names to Leads"),
        ({"leads": {"L": Lead(Lorentzian(-1, 1))}}, ValueError, "lead 'L', block 'up'.*sign"),
        ({"leads": {"L": Lead(Lorentzian("1", 1))}}, TypeError, "gamma of lead 'L'"),
        ({"leads": {"L": Lead(Lorentzian({"up": 1}, 1))}}, ValueError, "gamma of lead 'L' has the blocks"),
        ({"leads": {"L": Lead(Lorentzian(np.eye(2), 1))}}, ValueError, "gamma of lead 'L' has shape"),
    ],
)
def test_bad_operators_and_leads(keywords, error, message):
    with pytest.raises(error, match=message):
        empty().solve(**{"h_int": H_INT, "h_loc0": H_LOC0, **keywords})


def test_bad_leads_are_refused_when_made():
    with pytest.raises(ValueError, match="width"):
        Lorentzian(1.0, 0.0)
    with pytest.raises(ValueError, match="beta"):
        Lead(Lorentzian(1.0, 1.0), beta=-1)
    with pytest.raises(TypeError, match="Lorentzian or a BlockGf"):
        Lead(0.5)


def test_bad_green_functions(solved):
    other_beta = MeshImFreq(beta=5.0, statistic="Fermion", n_iw=200)
    S = empty()
    with pytest.raises(ValueError, match="beta = 5.0, but the solver has beta = 4.0"):
        S.Delta_iw = semicircle(other_beta)
    with pytest.raises(ValueError, match="beta = 5.0"):
        solved.evaluate(other_beta)
    with pytest.raises(ValueError, match="bosonic"):
        solved.evaluate(MeshImFreq(beta=4.0, statistic="Boson", n_iw=3))
    with pytest.raises(TypeError, match="meshes"):
        solved.evaluate(np.arange(3.0))
    with pytest.raises(ValueError, match="Delta_iw needs a mesh on the Matsubara axis"):
        S.Delta_iw = semicircle(MeshReFreq(-2, 2, 11))
    with pytest.raises(ValueError, match="do not match gf_struct"):
        S.Delta_iw = BlockGf(mesh=S.G_iw.mesh, gf_struct=[("up", 1)])
    with pytest.raises(ValueError, match="call solve first"):
        S.expectation(DOUBLE)
    S.G0_iw["up"] << inverse(iOmega_n)
    with pytest.raises(ValueError, match="G0_iw, block 'down': It is zero"):
        S.solve(H_INT)
    S.G0_iw["down"].data[:] = np.nan
    with pytest.raises(ValueError, match="G0_iw, block 'down'.*NaN"):
        S.solve(H_INT)
    S.beta = 8.0
    with pytest.raises(ValueError, match="beta was changed"):
        S.solve(H_INT)


def test_delta_interface_insists_on_h_loc0():
    S = empty(delta_interface=True)
    fill(S, "Delta_tau")
    with pytest.raises(ValueError, match="needs h_loc0"):
        S.solve(H_INT)


@pytest.mark.needs_triqs
def test_a_semicircle_that_fills_a_whole_block_draws_a_warning():
    S = Solver(2.0, [("both", 2)], **SMALL)
    S.Delta_w << 0.05 * SemiCircular(1.0)
    if not S.Delta_w["both"].data[:, 0, 1].any():
        pytest.skip("this TRIQS fills the diagonal only")
    with pytest.warns(UserWarning, match="SemiCircular fills every element"):
        S.solve(n("both", 0) * n("both", 1), **QUICK)


@pytest.mark.needs_triqs
@pytest.mark.parametrize("constant", [-0.001, -0.02, -0.17])
def test_a_constant_that_was_left_in_delta_tau_shifts_the_level(constant):
    """So solid_dmft makes Δ(τ), from a Δ(iωₙ) that holds a constant if G0 was mixed or averaged."""

    def first_green(constant, level):
        S = Solver(10.0, [("up", 1), ("down", 1)], n_iw=301)
        delta = S.G_iw["up"].copy()
        delta << 0.3 * gf.SemiCircular(1.2) + constant
        tail, _ = gf.fit_hermitian_tail(delta, gf.make_zero_tail(delta, 1))
        for _, g in S.Delta_tau:
            g << gf.make_gf_from_fourier(delta, g.mesh, tail).real
        S.solve(2 * DOUBLE, level * NUMBER, verbosity=0)
        return S.G_iw["up"].data[301, 0, 0]

    assert first_green(constant, -0.6) == pytest.approx(first_green(0.0, -0.6 + constant), rel=2e-3)


def test_forgotten_levels_get_a_notice():
    S = Solver(2.0, [("up", 1), ("down", 1)])
    S.Delta_iw << 0.25 * gf.SemiCircular(1.0)
    with pytest.warns(UserWarning, match="h_loc0 was not given, and Delta_iw carries no levels"):
        S.solve(DOUBLE, verbosity=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        S.solve(DOUBLE - 0.5 * NUMBER, verbosity=0)
        S.Delta_iw << 0.25 * gf.SemiCircular(1.0) - 0.5
        S.solve(DOUBLE, verbosity=0)
