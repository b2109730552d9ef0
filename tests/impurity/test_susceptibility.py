"""Two-time functions, against finite fields, the bubble, CT-HYB, exact limits and each other."""

import pickle

import numpy as np
import pytest
from dynamics_cases import BETA, BIASED, CHARGE, CUT, DOWN, FLIP, MOMENT, RAISE, UNBIASED, UP, W, bubble, dot
from scipy.special import expit
from solver_cases import DOUBLE, PAIR_LEVELS, PAIR_REPULSION, SPINS, pair, quadratic, values

from triqs_heom import ConvergenceWarning, Lead, Lorentzian, Solver
from triqs_heom.gf import MeshImFreq, MeshImTime, MeshReFreq, SemiCircular, inverse, iOmega_n
from triqs_heom.h5 import HDFArchive
from triqs_heom.numerics.arnoldi import minimal_residual
from triqs_heom.operators import c, c_dag, dagger, n

BOSONIC, TAU, ZERO = MeshImFreq(BETA, "Boson", 4), MeshImTime(BETA, "Boson", 21), len(W) // 2
TWIST = 1j * (RAISE - dagger(RAISE))


@pytest.fixture(scope="module")
def converged():
    return dot(3, field=0.4, accuracy=1e-3)


@pytest.mark.parametrize(
    ("leads", "options"),
    [(UNBIASED, {"tier": 4, "n_pade": 2}), (BIASED, CUT), (UNBIASED, {"accuracy": 1e-4}), (None, {})],
    ids=["cut", "biased", "automatic", "atom"],
)
def test_the_static_value_is_the_response_to_a_field(leads, options):
    S, step = dot(3, leads, spectra=False, **options), 2e-3
    high, low = (dot(3, leads, field=h, spectra=False, **options).expectation(MOMENT) for h in (step, -step))
    assert S.susceptibility(MOMENT).data[ZERO] == pytest.approx((high - low) / (2 * step), rel=1e-4)
    assert S.susceptibility(MOMENT, mesh=BOSONIC).data[3] == pytest.approx(
        (high - low) / (2 * step), rel=1e-4
    )


@pytest.mark.parametrize("leads", [UNBIASED, BIASED], ids=["equilibrium", "biased"])
@pytest.mark.parametrize(
    ("options", "error"),
    [({"tier": 2, "n_pade": 10}, 1e-6), ({}, 5e-3), ({"accuracy": 1e-3}, 1e-4)],
    ids=["cut", "auto", "tight"],
)
def test_without_interaction_it_is_the_bubble(leads, options, error):
    S = dot(0, leads, field=0.3, spectra=False, **options)
    along = bubble(leads, W, -1.3, -1.3) + bubble(leads, W, -0.7, -0.7)
    chi = S.susceptibility(CHARGE)
    assert chi.target_shape == () and abs(chi.data - along).max() < error * abs(along).max()
    across = bubble(leads, W, -0.7, -1.3)  # the two spins were solved apart, and this operator joins them
    assert abs(S.susceptibility(dagger(RAISE)).data - across).max() < error * abs(across).max()


def test_both_halves_of_the_matsubara_axis_without_time_reversal():
    S, z = dot(0, field=0.3, tier=2, n_pade=10), 1j * values(BOSONIC)[3:].imag
    expected = 1j * (bubble(UNBIASED, z, -0.7, -1.3) - bubble(UNBIASED, z, -1.3, -0.7))
    found = S.susceptibility(FLIP, TWIST, BOSONIC).data
    np.testing.assert_allclose(found, np.append(-expected[:0:-1], expected), atol=1e-7)
    assert abs(found[4]) > 0.01


def test_against_cthyb():
    """triqs_cthyb 3.2.1 by `dmft_examples/validation/dynamics_references.py cthyb`: means and errors."""
    reference = (
        ([0.68515, 0.55233, 0.48442, 0.44827, 0.43099], [0.00197, 0.00254, 0.00208, 0.00262, 0.00308]),
        ([0.79563, 0.7274, 0.71112, 0.7059, 0.70429], [0.00152, 0.00154, 0.00083, 0.00127, 0.00149]),
    )
    S = Solver(beta=10, gf_struct=SPINS, n_iw=200, n_tau=1001)
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + 0.6 - 0.25 * SemiCircular(1.0))
    S.solve(
        h_int=3 * DOUBLE, measure_O_tau=(MOMENT, MOMENT), measure_nn_tau=True, n_tau_chi2=1001, verbosity=0
    )
    nn = {(a, b): S.results.nn_tau[a, b].data[:, 0, 0] for a, _ in SPINS for b, _ in SPINS}
    for found, (mean, error) in zip((S.O_tau.data, sum(nn.values())), reference, strict=True):
        assert (abs(found[1:501].reshape(5, -1).mean(axis=1) - mean) < 3 * np.array(error)).all()
    np.testing.assert_allclose(2 * (nn["up", "up"] - nn["up", "down"]), S.O_tau.data, atol=1e-3)


def test_imaginary_time_starts_and_ends_at_the_static_averages(converged):
    S = converged
    for a, b in ((MOMENT, CHARGE), (RAISE, dagger(RAISE)), (FLIP, TWIST), (UP * DOWN, UP)):
        ends = S.correlation(a, b, TAU).data[[0, -1]]
        np.testing.assert_allclose(ends, [S.expectation(a * b), S.expectation(b * a)], atol=3e-4)
    connected = S.expectation(MOMENT * MOMENT) - S.expectation(MOMENT) ** 2
    assert S.susceptibility(MOMENT, mesh=TAU).data[0] == pytest.approx(connected, abs=3e-4)


def test_detailed_balance_for_bosons_and_fermions():
    S = dot(3, field=0.4, accuracy=1e-3, n_pade=5)
    fluctuation, dissipation = S.correlation(RAISE).data, S.susceptibility(RAISE).data.imag
    np.testing.assert_allclose(
        fluctuation, 2 * dissipation + S.correlation(dagger(RAISE)).data[::-1], atol=3e-3
    )
    low = abs(W) < 2
    np.testing.assert_allclose((-np.expm1(-BETA * W) * fluctuation)[low], 2 * dissipation[low], atol=3e-3)
    spectrum = -2 * S.G_w["up"].data[:, 0, 0].imag
    np.testing.assert_allclose(S.correlation(c("up", 0)).data, expit(BETA * W) * spectrum, atol=3e-3)
    np.testing.assert_allclose(S.lesser()["up"].data[:, 0, 0], 1j * expit(-BETA * W) * spectrum, atol=3e-3)


def test_the_time_and_the_frequency_domain_agree():
    S = dot(3, BIASED, **CUT)
    np.testing.assert_allclose(
        S.retarded(c("up", 0), route="time").data, S.G_w["up"].data[:, 0, 0], atol=1e-6
    )
    for method in (S.susceptibility, S.correlation):
        np.testing.assert_allclose(method(UP, DOWN, route="time").data, method(UP, DOWN).data, atol=1e-6)


def test_the_response_in_time_is_that_to_a_step():
    S, times = dot(3, BIASED, field=0.4, **CUT), np.linspace(0, 2, 401)
    step = S.evolve(times, [(TWIST, -1e-5)]).expectation(FLIP) / 1e-5
    chi = S.susceptibility(FLIP, TWIST, times=times)
    np.testing.assert_allclose(np.gradient(step, times, edge_order=2), chi, atol=5e-4)
    commutator = S.correlation(FLIP, TWIST, times=times) - S.correlation(TWIST, FLIP, times=-times)
    np.testing.assert_allclose(1j * commutator, chi, atol=1e-7)
    assert abs(chi).max() > 0.1 and S.susceptibility(FLIP, TWIST, times=[-1.0]) == 0


def test_fermionic_functions_of_a_complex_matrix_problem():
    S = pair()
    S.solve(PAIR_REPULSION, quadratic("pair", PAIR_LEVELS), tier=2, n_poles=2, verbosity=0)
    a, b = c("pair", 0), c_dag("pair", 1)
    for g in (S.G_w["pair"], S.G_iw["pair"], S.G_tau["pair"], S.G_l["pair"]):
        np.testing.assert_allclose(S.retarded(a, b, g.mesh).data, g.data[:, 0, 1], atol=1e-5)
    composite = S.retarded(a, PAIR_REPULSION * b - b * PAIR_REPULSION, S.G_iw.mesh).data
    product = (S.G_iw["pair"].data @ S.Sigma_iw["pair"].data)[:, 0, 1]
    np.testing.assert_allclose(composite[200:], product[200:], atol=1e-6)


@pytest.mark.parametrize("window", [25, 70])
def test_the_minimal_residual_method_against_a_dense_inverse(window):
    random = np.random.default_rng(1)
    matrix = (
        np.diag(random.uniform(-3, 3, 60) - 1j * random.uniform(1, 3, 60)) + random.normal(size=(60, 60)) / 9
    )
    probe, *sources = random.normal(size=(3, 60)) + 0j
    z = np.array([0, -2, 1.5, 0.3j, 1e9j])
    found, residual = minimal_residual(
        lambda x, out: np.dot(matrix.T, x, out), probe, sources, z, np.ones(5), 1e-10, window
    )
    exact = [probe @ np.linalg.solve(x * np.eye(60) - matrix, np.transpose(sources)) for x in z]
    assert residual <= 1e-10
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_the_isolated_atom():
    S, times = dot(3, None, field=0.4), np.linspace(-3, 3, 7)
    down = S.expectation(DOWN * (1 - UP))
    np.testing.assert_allclose(S.correlation(dagger(RAISE), times=times), down * np.exp(0.8j * times))
    np.testing.assert_allclose(
        S.correlation(dagger(RAISE), mesh=TAU).data, down * np.exp(0.8 * values(TAU)), atol=1e-8
    )
    np.testing.assert_allclose(
        S.susceptibility(RAISE, mesh=BOSONIC).data, S.expectation(MOMENT) / (0.8 - values(BOSONIC))
    )
    curie = BETA * (S.expectation(MOMENT * MOMENT) - S.expectation(MOMENT) ** 2)
    np.testing.assert_allclose(S.susceptibility(MOMENT, mesh=BOSONIC).data, curie * np.eye(7)[3], atol=1e-12)
    np.testing.assert_allclose(S.retarded(c("up", 0)).data, S.G_w["up"].data[:, 0, 0], atol=1e-12)


def test_a_spin_that_hardly_relaxes_obeys_curies_law():
    feeble = {"L": Lead(Lorentzian(1e-4, 6))}
    S, atom = (dot(6, leads, level=-2.5, field=0.05, beta=4.0, spectra=False) for leads in (feeble, None))
    assert S.susceptibility(MOMENT).data[ZERO] == pytest.approx(
        atom.susceptibility(MOMENT).data[ZERO], rel=2e-3
    )


def test_what_cannot_respond_gives_zero():
    S = dot(3, **CUT)
    assert not S.susceptibility(1 + 0 * UP).data.any() and not S.susceptibility(0 * UP, UP).data.any()
    assert abs(S.susceptibility(RAISE, RAISE).data).max() == 0
    assert abs(dot(3).susceptibility(MOMENT, CHARGE).data).max() < 1e-4


def test_measured_correlators_are_archived_but_the_hierarchy_is_not(tmp_path):
    S = dot(3, field=0.4, measure_O_tau=(RAISE, dagger(RAISE)), measure_nn_tau=True, n_tau_bosonic=5, **CUT)
    np.testing.assert_allclose(S.O_tau.data, S.correlation(dagger(RAISE), RAISE, TAU).data, atol=1e-10)
    with HDFArchive(str(tmp_path / "solver.h5"), "w") as archive:
        archive["S"] = S
    with HDFArchive(str(tmp_path / "solver.h5"), "r") as archive:
        read = archive["S"]
    for copy in (read, pickle.loads(pickle.dumps(S))):
        np.testing.assert_array_equal(copy.O_tau.data, S.O_tau.data)
        assert copy.results.nn_tau["up", "down"].data.shape == (5, 1, 1)
        with pytest.raises(ValueError, match="solve again"):
            copy.susceptibility(MOMENT)


def test_the_transverse_spin_correlator_of_ctseg():
    S = dot(3, measure_Sperp_tau=True, measure_O_tau=(MOMENT, MOMENT), n_tau_chi2=21, **CUT)
    np.testing.assert_allclose(S.results.Sperp_tau.data[:, 0, 0], S.O_tau.data / 4, atol=1e-7)
    atom = dot(3, None, field=0.4, measure_Sperp_tau=True, n_tau_chi2=21)
    up, down = (atom.expectation(a * (1 - b)) for a, b in ((UP, DOWN), (DOWN, UP)))
    exact = (up * np.exp(-0.8 * values(TAU)) + down * np.exp(0.8 * values(TAU))) / 4
    np.testing.assert_allclose(atom.results.Sperp_tau.data[:, 0, 0], exact, atol=1e-8)
    assert dot(3, None).results.Sperp_tau is None
    with pytest.raises(ValueError, match="one orbital"):
        Solver(1.0, [("up", 2), ("down", 2)]).solve(DOUBLE, CHARGE, measure_Sperp_tau=True, verbosity=0)


def test_a_tier_that_is_too_low_draws_a_warning():
    with pytest.warns(ConvergenceWarning):
        S = dot(3, tier=3, beta=8.0, spectra=False)
    with pytest.warns(ConvergenceWarning, match="missed for the susceptibility"):
        S.susceptibility(MOMENT)


@pytest.mark.needs_triqs
def test_dlr_meshes(converged):
    from triqs.gf import MeshDLR, MeshDLRImFreq, make_gf_imfreq

    expected = converged.susceptibility(MOMENT, mesh=BOSONIC).data
    compact = converged.susceptibility(MOMENT, mesh=MeshDLR(BETA, "Boson", 200.0, 1e-10))
    np.testing.assert_allclose(make_gf_imfreq(compact, 4).data, expected, atol=1e-4)
    sparse = converged.susceptibility(MOMENT, mesh=MeshDLRImFreq(BETA, "Boson", 200.0, 1e-10))
    assert sparse.data.real.max() == pytest.approx(expected[3].real, rel=1e-3)


@pytest.mark.parametrize(
    ("ask", "error", "words"),
    [
        (lambda S: S.susceptibility(c("up", 0)), ValueError, "call retarded"),
        (lambda S: S.retarded(c("up", 0), UP), ValueError, "odd and even"),
        (lambda S: S.susceptibility("up"), TypeError, "must be an operator"),
        (lambda S: S.susceptibility(n("side", 0)), ValueError, "not in gf_struct"),
        (lambda S: S.susceptibility(UP, mesh=S.G_iw.mesh), ValueError, "statistic='Boson'"),
        (lambda S: S.susceptibility(UP, mesh=MeshImFreq(2.0, "Boson", 3)), ValueError, "beta = 2"),
        (lambda S: S.susceptibility(UP, mesh=TAU), ValueError, "Imaginary time has no meaning"),
        (lambda S: S.susceptibility(UP, mesh=BOSONIC, route="time"), ValueError, "real frequencies only"),
        (lambda S: S.susceptibility(UP, route="fast"), ValueError, "route"),
        (lambda S: S.correlation(UP, mesh=MeshReFreq(0, 1, 2), times=[0]), ValueError, "not both"),
        (lambda S: S.correlation(UP, mesh=BOSONIC), TypeError, "call retarded"),
        (lambda S: Solver(1.0, SPINS).susceptibility(UP), ValueError, "call solve first"),
        (lambda S: dot(3, measure_O_tau=UP), TypeError, "pair of operators"),
    ],
)
def test_bad_arguments(ask, error, words):
    with pytest.raises(error, match=words):
        ask(dot(3, BIASED, tier=2, n_pade=1))
