"""The outputs that cthyb's and ctseg's scripts read, and `solve_generic`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import (
    DOUBLE,
    NUMBER,
    PAIR_LEVELS,
    PAIR_REPULSION,
    QUICK,
    SMALL,
    distance,
    hubbard,
    pair,
    quadratic,
    semicircle,
    values,
)

from triqs_heom import CRMParams, LegendreParams, Solver, TailFitParams, gf, solve_generic
from triqs_heom.gf import Fourier, MeshImFreq, MeshImTime, MeshReFreq, SemiCircular, inverse, iOmega_n
from triqs_heom.operators import U_matrix_kanamori, c, c_dag, h_int_kanamori, n


@pytest.fixture(scope="module")
def doped():
    S = hubbard()
    S.solve(2 * DOUBLE, verbosity=0)
    return S


@pytest.fixture(
    scope="module", params=[PAIR_LEVELS, np.diag([-0.6, 0.1])], ids=["hopping", "bath alone mixes"]
)
def mixed(request):
    S = pair()
    S.solve(PAIR_REPULSION, quadratic("pair", request.param), verbosity=0)
    return S


def test_outputs_before_and_after_a_solve():
    S = hubbard()
    assert S.G_tau is S.G_l is S.report is S.density_matrix is S.Sigma_moments is S.G2_iw is S.O_tau is None
    assert not S.Sigma_iw["up"].data.any() and not S.G_w["up"].data.any()
    G, Sigma = S.G_iw << SemiCircular(1.0), S.Sigma_iw << 7.0
    S.solve(2 * DOUBLE, **QUICK)
    untouched = hubbard()
    untouched.solve(2 * DOUBLE, **QUICK)
    assert S.G_iw is G and distance(G, untouched.G_iw) < 1e-12
    assert S.Sigma_iw is not Sigma and distance(S.Sigma_iw, untouched.Sigma_iw_raw) < 1e-12
    assert (S.average_sign, S.solve_status, S.auto_corr_time) == (1, 0, 0)
    with pytest.raises(AttributeError, match="h_loc0 is a result"):
        S.h_loc0 = NUMBER


def test_all_axes_come_from_one_solution(mixed):
    G_tau = mixed.G_tau["pair"]
    assert_allclose(-G_tau.data[0] - G_tau.data[-1], np.eye(2), atol=1e-12)
    back = mixed.G_iw.copy()
    back << Fourier(mixed.G_tau)
    assert distance(back, mixed.G_iw) < 1e-6
    orders = np.arange(30)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(G_tau.mesh)), 29) * np.sqrt(
        2 * orders + 1
    )
    assert_allclose(np.tensordot(basis, mixed.G_l["pair"].data, 1) / 3.0, G_tau.data, atol=1e-4)
    coarse = mixed.evaluate(MeshImTime(beta=3.0, statistic="Fermion", n_tau=3))
    assert_allclose(coarse["pair"].data, G_tau.data[::600], atol=1e-12)
    assert_allclose(
        mixed.evaluate(MeshReFreq(-4, 4, 3))["pair"].data, mixed.G_w["pair"].data[::200], atol=1e-12
    )


def test_occupations_are_the_transpose_of_the_density(mixed):
    hop = mixed.expectation(c_dag("pair", 0) * c("pair", 1))
    assert abs(hop.imag) > 3e-3
    assert mixed.orbital_occupations["pair"][0, 1] == hop
    assert_allclose(mixed.G_iw.density()["pair"].T, mixed.orbital_occupations["pair"], atol=5e-4)
    assert isinstance(mixed.expectation(PAIR_REPULSION), float)


def test_moments_of_one_orbital(doped):
    filling = doped.expectation(n("down", 0))
    assert_allclose(doped.Sigma_moments["up"].ravel(), [2 * filling, 4 * filling * (1 - filling)])
    assert_allclose(doped.Sigma_Hartree["up"], [[2 * filling]])
    assert_allclose(doped.G_moments["up"].ravel(), [0, 1, 2 * filling - 0.6], atol=1e-7)


def test_matrix_moments_are_the_tails(mixed):
    z = values(mixed.Sigma_iw.mesh)[-1]
    static, first = mixed.Sigma_moments["pair"]
    assert_allclose(z * (mixed.Sigma_iw["pair"].data[-1] - static), first, atol=5e-3)
    tail = z * (z * mixed.G_iw["pair"].data[-1] - np.eye(2))
    assert_allclose((tail + tail.conj().T) / 2, mixed.G_moments["pair"][2], atol=2e-4)


def test_the_density_matrix_is_in_the_eigenbasis_of_h_loc(mixed):
    atom, blocks = mixed.h_loc_diagonalization, mixed.density_matrix
    assert len(blocks) == atom.n_subspaces
    assert_allclose(sum(np.trace(block) for block in blocks), 1)
    energy = atom.gs_energy + sum(np.diag(b) @ e for b, e in zip(blocks, atom.energies, strict=True))
    assert_allclose(energy, mixed.expectation(mixed.h_loc))


@pytest.mark.needs_triqs
def test_trace_rho_op_sees_coherences(mixed):
    from triqs.atom_diag import trace_rho_op

    for op in (c_dag("pair", 0) * c("pair", 1), n("pair", 1), PAIR_REPULSION):
        traced = trace_rho_op(mixed.density_matrix, op, mixed.h_loc_diagonalization)
        assert_allclose(traced, mixed.expectation(op), atol=1e-12)


@pytest.mark.needs_triqs
def test_trace_rho_op_with_exchange_and_unsorted_blocks():
    from triqs.atom_diag import atomic_density_matrix, trace_rho_op

    S = Solver(2.0, [("up", 2), ("down", 2)], **SMALL)
    h_int = h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 2.0, 0.4), 0.4, off_diag=True)
    S.solve(h_int, [np.array([[-2.0, 0.3], [0.3, -1.5]]), np.array([[-1.8, 0.1], [0.1, -1.5]])], verbosity=0)
    atom = S.h_loc_diagonalization
    for ours, thermal in zip(S.density_matrix, atomic_density_matrix(atom, 2.0), strict=True):
        assert_allclose(ours, thermal, atol=1e-10)
    flip = c_dag("up", 0) * c("down", 0) * c_dag("down", 1) * c("up", 1)
    assert abs(S.expectation(flip)) > 0.01
    assert_allclose(trace_rho_op(S.density_matrix, flip, atom), S.expectation(flip))


def test_results_under_ctsegs_names(doped):
    results, double = doped.results, doped.expectation(DOUBLE)
    assert_allclose(results.densities["up"], -results.G_tau["up"].data[-1, 0], atol=1e-3)
    assert_allclose([results.nn_static["up", "down"][0, 0], results.state_hist[3]], double)
    assert_allclose(-results.F_tau["up"].data[-1], 2 * double, atol=2e-3)


def test_results_agree_with_ctseg_in_a_field():
    """The values are ctseg 3.3's after 1.5e6 cycles. Its G and F are binned, and ten times noisier."""
    S = Solver(beta=8, gf_struct=[("up", 1), ("down", 1)], n_tau_bosonic=9)
    S.Delta_iw << 0.25 * SemiCircular(1.0)
    S.solve(2 * DOUBLE, -0.7 * n("up", 0) - 0.5 * n("down", 0), n_tau_G=9, measure_nn_tau=True, verbosity=0)
    results, times = S.results, ([1, 4, 7], 0, 0)
    assert_allclose(results.state_hist, [0.1580, 0.5905, 0.2032, 0.0483], atol=1.5e-3)
    assert_allclose(results.nn_tau["up", "down"].data[times], [0.0587, 0.0815, 0.0589], atol=1e-3)
    assert_allclose(results.nn_tau["up", "up"].data[times], [0.5493, 0.4997, 0.5494], atol=1.5e-3)
    assert_allclose(results.G_tau["down"].data[times], [-0.2867, -0.1128, -0.1535], atol=4e-3)
    assert_allclose(results.F_tau["down"].data[times], [-0.3110, -0.0895, -0.0971], atol=4e-3)


def test_other_names_of_the_parameters(doped):
    assert doped.solve_parameters is doped.solve_params is doped.last_solve_parameters
    assert doped.constr_parameters == doped.constr_params == doped.last_constr_parameters


@pytest.mark.needs_triqs
def test_a_run_of_cthyb_is_repeated_from_its_own_parameters():
    cthyb = pytest.importorskip("triqs_cthyb", reason="needs TRIQS's cthyb")
    peer = cthyb.Solver(beta=4.0, gf_struct=[("up", 1), ("down", 1)], n_iw=200, n_tau=1201)
    peer.G0_iw << hubbard().G0_iw
    measure = {"measure_density_matrix": True, "use_norm_as_weight": True}
    peer.solve(h_int=2 * DOUBLE, n_cycles=50_000, verbosity=0, **measure)
    S = Solver(**peer.last_constr_parameters)
    S.G0_iw << peer.G0_iw
    S.solve(**peer.last_solve_parameters)
    assert [name for name in dir(peer) if not name.startswith("_") and not hasattr(S, name)] == []
    assert_allclose(S.Sigma_moments["up"], peer.Sigma_moments["up"], atol=0.03)
    assert_allclose(S.G_iw["up"].data[200], peer.G_iw["up"].data[200], atol=0.03)


def test_solve_generic(doped):
    Delta, levels = semicircle(doped.G_iw.mesh), [np.array([[-0.6]])] * 2
    result = solve_generic(Delta, levels, 2 * DOUBLE, LegendreParams(n_l=12), n_cycles=10, verbosity=0)
    assert distance(result["G_iw"], doped.G_iw) < 1e-5
    assert_allclose(result.Sigma_dynamic["up"].data + result.Sigma_HartreeFock[0], result.Sigma_iw["up"].data)
    assert len(result.G_l.mesh) == 12 and "G_l" in result and "Sigma_dlr" not in result
    assert list(solve_generic(Delta, -0.6 * NUMBER, 2 * DOUBLE, **QUICK).keys()) == ["Solver"]
    assert len(solve_generic(Delta, levels, DOUBLE, TailFitParams(), n_tau=11, **QUICK).G_tau.mesh) == 11
    for keywords in ({"postprocess": "legendre"}, {"symmetrize_func": abs}):
        with pytest.raises(ValueError, match=next(iter(keywords))):
            solve_generic(Delta, levels, DOUBLE, **keywords)


def test_solve_generic_as_each_solver_has_it(doped):
    arguments = semicircle(doped.G_iw.mesh), np.full((2, 1, 1), -0.6, object), 2 * DOUBLE
    ctseg = solve_generic(*arguments, n_tau_bosonic=11, analytic_hf=True, dlr_eps=1e-8, **QUICK)
    assert distance(ctseg.Sigma_iw, ctseg.Solver.Sigma_iw) == 0 and ctseg.G_iw is not ctseg.Solver.G_iw
    for use_measured, size in ((False, 12), (True, 20)):
        cthyb = solve_generic(*arguments, LegendreParams(12, use_measured), n_l=20, **QUICK)
        assert (len(cthyb.G_l.mesh), cthyb.Solver.n_l) == (size, 20)


def test_moments_are_hermitian_bit_for_bit():
    S = pair()
    S.solve(PAIR_REPULSION, [PAIR_LEVELS], **QUICK)
    for m in (*S.Sigma_moments["pair"], *S.G_moments["pair"], S.orbital_occupations["pair"]):
        assert (m == m.conj().T).all()


@pytest.mark.needs_triqs
def test_dlr_meshes_in_and_out(doped):
    mesh = gf.MeshDLRImFreq(4.0, "Fermion", 10.0, 1e-12)
    result = solve_generic(semicircle(mesh), -0.6 * NUMBER, 2 * DOUBLE, "dyson", verbosity=0)
    low = MeshImFreq(beta=4.0, statistic="Fermion", n_iw=10)
    assert distance(result.Solver.evaluate(low), doped.evaluate(low)) < 2e-3
    assert result.Sigma_dlr.mesh == mesh
    G = result.Solver.evaluate(mesh)
    assert distance(gf.make_gf_dlr_imfreq(gf.make_gf_dlr(result.G_tau_dlr)), G) < 1e-4
    assert (
        distance(gf.make_gf_dlr_imfreq(result.Solver.evaluate(gf.MeshDLR(4.0, "Fermion", 10.0, 1e-12))), G)
        < 1e-4
    )

    S = hubbard()
    S.G0_iw.zero()
    S.Delta_tau = gf.make_gf_dlr_imtime(gf.make_gf_dlr(semicircle(mesh)))
    S.solve(2 * DOUBLE, -0.6 * NUMBER, verbosity=0)
    assert distance(S.G_iw, doped.G_iw) < 2e-3
    crm = solve_generic(semicircle(low), -0.6 * NUMBER, DOUBLE, CRMParams(w_max=5.0), **QUICK)
    assert crm.Sigma_dynamic.mesh.w_max == crm.G_tau_dlr.mesh.w_max == 5


def test_the_adapter_hands_solid_dmft_our_self_energy(monkeypatch):
    import importlib.util
    import sys

    from triqs_heom.solid_dmft import replace_cthyb

    for name in ("triqs_cthyb", "triqs_cthyb.solver", "triqs_cthyb.version"):
        monkeypatch.setitem(sys.modules, name, None)  # so that each is put back afterwards
    with pytest.raises(TypeError, match="Did you mean 'accuracy'"):
        replace_cthyb(acuracy=1e-3)
    replace_cthyb(n_w=11, **QUICK)
    from triqs_cthyb.solver import Solver as cthyb
    from triqs_cthyb.version import version

    assert importlib.util.find_spec("triqs_cthyb") and version.startswith("triqs_heom")
    S = cthyb(beta=4.0, gf_struct=[("up_0", 1), ("down_0", 1)], n_iw=100, n_tau=601, delta_interface=False)
    S.G0_iw << inverse(iOmega_n + 0.6 - 0.1 * SemiCircular(1.0))
    S.solve(h_int=2 * n("up_0", 0) * n("down_0", 0), n_cycles=10, measure_pert_order=False, max_time=-1)
    assert (S.report.tier, len(S.G_w.mesh)) == (2, 11)
    assert distance(inverse(S.G0_iw) - inverse(S.G_iw), S.Sigma_iw) < 1e-9


def test_the_adapter_leaves_the_rest_of_an_installed_cthyb_to_other_solvers(tmp_path):
    import subprocess
    import sys

    package = tmp_path / "triqs_cthyb"
    package.mkdir()
    for name in ("__init__", "solver", "tail_fit"):
        (package / f"{name}.py").write_text("Solver = moments = 'installed'")
    script = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
        "from triqs_heom.solid_dmft import replace_cthyb; replace_cthyb(); replace_cthyb(tier=2)\n"
        "from triqs_cthyb.solver import Solver; from triqs_cthyb.tail_fit import moments\n"
        "print(Solver.__module__, moments)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.split()[-2:] == ["triqs_heom.solid_dmft", "installed"]
