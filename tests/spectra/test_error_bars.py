"""Where an estimate is easily too small: weak baths, narrow peaks, lines and imaginary-axis input."""

import pickle
from functools import partial

import numpy as np
import pytest
from hard_cases import band, green, matsubara, relative_error, solve, with_bath, write
from scipy.optimize import brentq
from solver_cases import DOUBLE, SPINS

from triqs_heom import ConvergenceWarning, Lead, Lorentzian, Solver
from triqs_heom.bath import from_matsubara
from triqs_heom.bath.continuation import best_guess
from triqs_heom.dmft import Bethe, Controls, Model, run
from triqs_heom.gf import MeshReFreq, SemiCircular, inverse, iOmega_n
from triqs_heom.operators import c, c_dag, n
from triqs_heom.spectra.lines import all_lines, edge_lines, with_lines

W = np.linspace(-10, 10, 2001)
BETHE = partial(band, t2=0.25)


def up(function):
    return function["up"].data[:, 0, 0]


def peak(z, weight, centre, width):
    return weight / (z - centre + 1j * width)


def uncovered(S, exact):
    """The share of the spectrum's weight at which G is outside twice its error bar."""
    return np.average(abs(up(S.G_w) - exact) > 2 * up(S.G_w_error).real, weights=abs(exact.imag))


@pytest.mark.parametrize(
    ("gamma", "U", "level", "field"), [(0.005, 1.0, -0.4, 0.2), (0.012, 1.6, -0.7, 0.12)]
)
def test_a_local_moment_in_a_field_and_a_weak_bath(gamma, U, level, field):
    """The reference is the plain hierarchy in the exact Padé bath. The first has n↓ = 0.0019."""
    problem = partial(solve, U=U, level=level, field=field, leads={"L": Lead(Lorentzian(gamma, 3))})
    S, reference = problem(Solver(20, SPINS)), problem(Solver(20, SPINS), n_pade=12, tier=3)
    assert relative_error(green(S), green(reference)) < 2 * S.report.error_estimate
    assert S.expectation(n("down", 0)) == pytest.approx(reference.expectation(n("down", 0)), abs=5e-4)
    assert uncovered(S, up(reference.G_w)) < 0.01


def test_a_blunter_fit_that_is_far_worse_does_not_narrow_the_bars():
    """Four poles leave this warm spectrum 1.4% off, and two say nothing about that."""
    lead = Lead(Lorentzian(0.0502, 2.375))
    problem = partial(solve, U=0.97, level=-0.46, field=0.254, leads={"L": lead})
    S, reference = problem(Solver(5.9, SPINS), n_poles=4), problem(Solver(5.9, SPINS), n_pade=8, tier=4)
    assert uncovered(S, up(reference.G_w)) < 0.01


def test_a_bath_with_narrow_peaks():
    """Fits with 9, 12 and 14 poles give Im G(−0.02) = −3.15 ± 0.10 at tighter accuracies, and six −2.72."""

    def bath(z):
        return band(z, 0.02, 0, 2) + band(z, 0.017, 0.07, 0.07) + band(z, 0.035, 0.13, 0.05)

    S = solve(with_bath("Delta_w", bath), U=2.19, level=-0.77)
    assert up(S.G_w)[998].imag == pytest.approx(-3.15, abs=0.1 + 2 * up(S.G_w_error)[998].real)


@pytest.mark.parametrize("level", [1.5, 1.7, -2.0])
def test_a_bound_state_keeps_its_weight_and_its_place(level):
    """It lies at ε + t²/ε, and weighs 1 − t²/ε²."""
    S = solve(with_bath("Delta_w", BETHE, beta=20.0), U=0.0, level=level)
    weights, outside = -up(S.G_w).imag * 0.01 / np.pi, abs(W) > 1.1
    assert weights[outside].sum() == pytest.approx(1 - 0.25 / level**2, rel=2e-3)
    assert np.average(W[outside], weights=weights[outside]) == pytest.approx(level + 0.25 / level, abs=1e-4)
    exact = 1 / (W - level - BETHE(W))
    assert (abs(up(S.G_w) - exact) <= up(S.G_w_error).real).all()
    assert up(S.evaluate(MeshReFreq(-10, 10, 2001))) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("beyond", [2e-4, 1e-3, 3e-3])
def test_a_bound_state_that_shares_its_step_with_the_band_edge_keeps_its_weight(beyond):
    bath, place = partial(band, t2=0.01, centre=0.004), 1.004 + beyond
    S = solve(with_bath("Delta_w", bath), U=0.0, level=place - bath(place).real)
    assert -up(S.G_w).imag.sum() * 0.01 / np.pi == pytest.approx(1, abs=0.03)


def test_a_bound_state_right_on_a_mesh_point():
    S = solve(with_bath("Delta_w", BETHE, beta=20.0), U=0.0, level=1.25)
    assert -up(S.G_w).imag.sum() * 0.01 / np.pi == pytest.approx(1, abs=2e-3)


@pytest.mark.filterwarnings("ignore:On the mesh")
def test_the_sharp_line_of_one_spin_hides_no_error_of_the_other():
    """In the half-filled Falicov-Kimball impurity, spin up has one of two levels with equal odds."""
    S = solve(with_bath("Delta_w", BETHE, lambda z: 0 * z, beta=100.0), U=0.5, level=-0.25)
    exact = sum(0.5 / (W + level - BETHE(W)) for level in (0.25, -0.25))
    assert relative_error(up(S.G_w).imag, exact.imag) < 0.02 and uncovered(S, exact) < 0.1


def box(z, t2, centre, width):
    return t2 / width * np.arctanh(width / (z + 1e-12j - centre))


def test_a_state_that_is_bound_just_outside_a_flat_band_keeps_its_weight():
    """It is a step and a half from the edge, where G⁻¹ bends sharply."""
    bath = partial(box, t2=0.2, centre=0.345, width=1.022)
    place = brentq(lambda w: w + 0.18 - bath(w).real, -1, -0.678)
    S = solve(with_bath("Delta_w", bath), U=0.0, level=-0.18)
    weight = 1 / (1 + 0.2 / ((place - 0.345) ** 2 - 1.022**2))
    assert -up(S.G_w).imag[W < -0.675].sum() * 0.01 / np.pi == pytest.approx(weight, rel=0.1)


@pytest.mark.filterwarnings("ignore:On the mesh")
@pytest.mark.parametrize("source", ["Delta_w", "Delta_iw"])
def test_a_step_of_the_bath_keeps_its_place_between_two_points(source):
    """The Falicov-Kimball impurity again. The upper edge is a tenth of a step beyond a point."""
    bath = partial(box, t2=0.25, centre=0.1143, width=1.8566)
    S = solve(with_bath(source, bath, lambda z: 0 * z, beta=1.3), U=2.95, level=-1.92)
    filled, inside = S.expectation(n("down", 0)), abs(W - 0.1143) < 1.8566
    exact = (1 - filled) / (W + 1.92 - bath(W)) + filled / (W - 1.03 - bath(W))
    assert relative_error(up(S.G_w).imag[inside], exact.imag[inside]) < 0.02


def test_a_faint_line_that_shares_a_step_with_a_pole_of_sigma_is_found():
    def inverse_green(w):
        return (1 / (0.6 + 1e-3 / (w + 1e-12j - 0.1271)))[:, None, None]

    values = inverse_green(W)
    G = with_lines(W, 1 / values, all_lines(W, inverse_green, 0 * values.real, 0.1)).ravel()
    assert -G.imag.sum() * 0.01 / np.pi == pytest.approx(1e-3, rel=1e-3) and G.imag.max() <= 0
    assert np.average(W, weights=G.imag) == pytest.approx(0.1271, abs=1e-5)


def test_a_mesh_that_does_not_suit_the_unit_of_energy_is_named():
    for unit, weight in (1e3, "0.00"), (1e-3, ""):
        S = with_bath("Delta_iw", lambda z, unit=unit: unit * BETHE(z / unit), beta=5 / unit)
        solve(S, U=2 * unit, level=-0.7 * unit)
        with pytest.warns(UserWarning, match=f"has the weight {weight}.* Choose w_min, w_max and n_w"):
            assert S.G_w


@pytest.mark.parametrize("flat", [False, True], ids=["semicircle", "box"])
def test_a_band_in_mev_is_not_taken_for_one_without_end(flat):
    """In a window that holds it, the double occupancy is 0.0656 for the semicircle, and 0.11 without end."""

    def bath(z):
        return 250 * np.arctanh(1000 / (z + 1e-9j)) if flat else 1000 * BETHE(z / 1000)

    with pytest.warns(ConvergenceWarning, match="a wider window"):
        S = solve(with_bath("Delta_w", bath, beta=0.02), U=2000.0, level=-700.0)
    assert S.report.error_estimate > 0.05
    wide = solve(
        with_bath("Delta_w", lambda z: 1000 * BETHE(z / 1000), beta=0.02, w_min=-1e4, w_max=1e4),
        2000.0,
        -700.0,
    )
    assert wide.expectation(DOUBLE) == pytest.approx(0.0656, abs=3e-4)


def test_exact_matsubara_data_show_a_small_narrow_peak():
    def bath(z):
        return peak(z, 0.3, 0, 3) + peak(z, 0.002, 1.5, 0.02)

    S = solve(with_bath("Delta_iw", bath, beta=10.0), U=0.0, level=1.4)
    assert up(S.G_w) == pytest.approx(1 / (W - 1.4 - bath(W)), rel=1e-3) and S.report.converged


def test_a_spectrum_that_the_data_leave_open_warns_when_it_is_read():
    def bath(z):
        return sum(band(z, 0.06, centre, 0.3) for centre in (-1.2, -0.4, 0.4, 1.2))

    S = solve(with_bath("Delta_iw", bath, beta=10.0), U=0.0, level=0.3)
    assert S.report.converged
    with pytest.warns(ConvergenceWarning, match="give the bath on the real axis"):
        assert uncovered(S, 1 / (W - 0.3 - bath(W))) < 0.1
    assert not S.report.converged and "spectral_accuracy" in S.report.message


def test_reading_the_real_axis_seeks_its_accuracy_and_leaves_the_matsubara_values():
    problem = partial(solve, U=-1.67155, level=0.65235)
    S, given = (problem(with_bath(x, partial(band, t2=0.076), beta=47.0)) for x in ("Delta_iw", "Delta_w"))
    G_iw, Sigma_iw = up(S.G_iw).copy(), up(S.Sigma_iw).copy()
    assert relative_error(up(S.G_w).imag, up(given.G_w).imag) < 0.02 == S.report.spectral_accuracy
    assert np.array_equal(up(S.evaluate(S.G_iw.mesh)), G_iw) and np.array_equal(up(S.Sigma_iw), Sigma_iw)


def script(U, mu, beta, mixing, iterations, unit=1.0):
    """The Bethe lattice as TRIQS's tutorial iterates it."""
    S = Solver(beta / unit, SPINS, w_min=-10 * unit, w_max=10 * unit)
    S.G_iw << SemiCircular(unit)
    g = S.G_iw["up"].copy()
    for _ in range(iterations):
        g << mixing * 0.5 * (S.G_iw["up"] + S.G_iw["down"]) + (1 - mixing) * g
        for _, g0 in S.G0_iw:
            g0 << inverse(iOmega_n + mu * unit - 0.25 * unit**2 * g)
        S.solve(U * unit * DOUBLE, verbosity=0)
    return S


@pytest.mark.parametrize(
    ("U", "mu", "mixing", "unit"),
    [
        pytest.param(2.0, 1.0, 1.0, 2.0, id="metal"),
        pytest.param(4.0, 2.0, 1.0, 1.0, id="insulator", marks=pytest.mark.slow),
        pytest.param(4.0, 0.7, 0.7, 1.0, id="doped", marks=pytest.mark.slow),
    ],
)
def test_a_matsubara_script_for_the_bethe_lattice_gets_the_spectrum_of_the_loop(U, mu, mixing, unit):
    loop = run(Model(lattice=Bethe(), U=U, mu=mu, beta=20), Controls(accuracy=2e-3, tolerance=4e-4))
    S = script(U, mu, 20, mixing, 12, unit)
    assert relative_error(unit * up(S.G_w).imag, np.interp(W, loop.omega, up(loop.G_w).imag)) < 0.05
    assert S.report.converged


def test_the_lines_of_two_spins_may_share_a_mesh_point():
    S = with_bath("Delta_w", BETHE, beta=20.0)
    S.solve(1e-6 * DOUBLE, 1.5 * n("up", 0) + 1.51 * n("down", 0), verbosity=0)
    assert [-g.data.imag.sum() * 0.01 / np.pi for _, g in S.G_w] == pytest.approx([1, 1], abs=5e-3)


def test_orbitals_without_interaction_have_the_spectrum_of_their_data():
    """The peaks are five steps wide, and so Re Δ is not quite what the mesh makes of Im Δ."""

    def bath(z):
        return band(z, 0.14, 0.0, 2.0) + band(z, 0.07, -0.1, 0.06) + band(z, 0.04, -0.73, 0.055)

    levels = np.array([[0.1, 0.2, -0.1], [0.2, -0.2, 0.15], [-0.1, 0.15, 0.3]])
    S = Solver(60.0, [("up", 3)])
    w, weights = np.linspace(S.w_min, S.w_max, S.n_w), np.diag([1, 0.8, 0.6])
    S.Delta_w["up"].data[:] = bath(w + 1e-12j)[:, None, None] * weights
    S.solve(0 * n("up", 0), [levels], verbosity=0)

    def exact(z):
        return np.linalg.inv(z[:, None, None] * np.eye(3) - levels - bath(z)[:, None, None] * weights)

    assert S.report.converged and S.report.engine == "free"
    assert abs(S.G_w["up"].data - exact(w + 1e-12j)).max() < 1e-6
    z = matsubara(S.beta, 20000)
    assert abs(S.G_iw["up"].data[S.n_iw :][:50] - exact(z[:50])).max() < 5e-3 * abs(exact(z)).max()
    density = np.eye(3) / 2 + 2 * exact(z).real.sum(0) / S.beta
    assert S.expectation(c_dag("up", 0) * c("up", 1)) == pytest.approx(density[1, 0], abs=1e-3)
    pair = density[0, 0] * density[2, 2] - density[0, 2] ** 2
    assert S.expectation(n("up", 0) * n("up", 2)) == pytest.approx(pair, abs=1e-3)
    assert np.array_equal(pickle.loads(pickle.dumps(S)).G_w["up"].data, S.G_w["up"].data)


def test_two_free_orbitals_that_are_bound_in_a_gap_are_thermal():
    def bath(z):
        return (band(z, 0.12, -1.4, 1.0) + band(z, 0.12, 1.4, 1.0))[:, None, None] * np.diag([1, 0.8])

    levels, S = np.array([[-0.16, 0.15], [0.15, 0.1]]), Solver(30.0, [("up", 2)])
    S.Delta_w["up"].data[:] = bath(W + 1e-12j)
    S.solve(0 * n("up", 0), [levels], verbosity=0)
    z = matsubara(S.beta, 20000)
    density = (
        0.5 + 2 * np.linalg.inv(z[:, None, None] * np.eye(2) - levels - bath(z))[:, 0, 0].real.sum() / 30
    )
    assert S.report.converged and S.expectation(n("up", 0)) == pytest.approx(density, abs=1e-3)


def test_a_warm_band_is_not_taken_for_the_few_poles_that_give_its_data():
    """With U = 0 the truth is exact. Four poles give this broadened band's Δ(iωₙ) to eleven digits."""

    def bath(z):
        return band(z + 0.04j * np.where(z.imag < 0, -1, 1), 0.025, 0.1, 1.15)

    S = with_bath("Delta_iw", bath, beta=1.8)
    S.solve(0 * DOUBLE, -1.0 * (n("up", 0) + n("down", 0)), verbosity=0)
    with pytest.warns(ConvergenceWarning, match="give the bath on the real axis"):
        found, bar = S.G_w["up"].data[:, 0, 0], S.G_w_error["up"].data[:, 0, 0].real
    exact = 1 / (W + 1.0 - bath(W + 0j))
    assert abs(exact.imag) @ (abs(found - exact) > 2 * bar) < 0.1 * abs(exact.imag).sum()


def test_two_peaks_that_overlap_are_not_taken_for_other_bands():
    rng = np.random.default_rng(0)
    for beta, first, second in rng.uniform((1, -0.1, -0.1), (5, 0.1, 0.1), (8, 3)):

        def delta(z, first=first, second=second):
            return band(z, 0.15, 0.0, 2.0) + band(z, 0.05, first, 0.07) + band(z, 0.05, second, 0.1)

        z = matsubara(beta, 1025)
        guess = best_guess(from_matsubara(z.imag, delta(z)[:, None, None], beta), 1.5)
        assert guess.doubt or guess.retarded(W)[:, 0, 0] == pytest.approx(delta(W + 1e-12j), abs=0.02)


@pytest.mark.slow
def test_elastic_scattering_keeps_a_band_edge_that_lies_beside_a_mesh_point():
    """The Falicov-Kimball impurity, whose G is exact for the occupation of the spin that does not move."""

    def bath(z):
        return band(z, 0.16, -0.95, 0.469) + band(z, 0.28, 0.95, 0.469)

    S = with_bath("Delta_w", bath, beta=1.0)
    S.Delta_w["down"].data[:] = 0
    S.solve(3.5 * DOUBLE, -1.75 * (n("up", 0) + n("down", 0)), verbosity=0)
    filled, inverse_g = S.expectation(n("down", 0)).real, W + 1.75 - bath(W + 1e-12j)
    exact = ((1 - filled) / inverse_g + filled / (inverse_g - 3.5)).imag[abs(W) < 1.5]
    assert S.G_w["up"].data[abs(W) < 1.5, 0, 0].imag == pytest.approx(exact, abs=0.04 * abs(exact).max())


@pytest.mark.parametrize("beta", [2.5, 4.9])
def test_the_bars_cover_peaks_that_matsubara_data_hide(beta):
    def bath(z):
        return band(z, 0.051, 0, 2) + band(z, 0.011, 0.034, 0.074) + band(z, 0.005, -0.033, 0.087)

    S = solve(with_bath("Delta_iw", bath, beta=beta), U=0.0, level=-0.18)
    with pytest.warns(ConvergenceWarning, match="give the bath on the real axis"):
        assert uncovered(S, 1 / (W + 0.18 - bath(W))) < 0.1


def test_a_blunter_fit_that_shares_the_error_does_not_hide_it():
    """With five poles A(ω) is 2.6% off, and with three hardly more."""
    problem = partial(solve, U=-1.5, level=0.5483, field=0.2231)
    S, reference = (with_bath("Delta_w", lambda z: band(z, 0.058, -0.224, 1.32), beta=2.8) for _ in range(2))
    exact = up(problem(reference, accuracy=1e-3, spectral_accuracy=3e-3).G_w)
    assert relative_error(up(problem(S).G_w).imag, exact.imag) < 0.02 and uncovered(S, exact) < 0.1


@pytest.mark.slow
def test_a_sharp_echo_is_found_where_the_bath_has_moved_it():
    """The bare energy of a pair is −0.046, and in this gapped bath it is zero to within T."""

    def bath(z):
        return band(z, 0.092, -1.351, 0.7) + band(z, 0.052, 1.786, 0.7)

    problem = partial(solve, U=-2.87, level=1.412)
    S, sharp = problem(with_bath("Delta_w", bath, beta=54.0)), with_bath("Delta_w", bath, beta=54.0)
    assert S.report.converged and S.report.n_poles < 20
    exact = up(problem(sharp, spectral_accuracy=0.013).G_w)
    assert relative_error(up(S.G_w).imag, exact.imag) < 0.02 + 0.01 and uncovered(S, exact) < 0.1


@pytest.mark.slow
def test_a_cold_frozen_spin_converges_though_its_population_magnifies_every_error():
    """The feeble bath that makes it thermal must weaken along with the error of the fit."""
    bath = partial(band, t2=0.192, width=1.224)
    S = solve(with_bath("Delta_w", bath, lambda z: 0 * z, beta=61.0), U=3.38, level=-1.69)
    z = matsubara(61.0)
    exact = sum(0.5 / (z + level - bath(z)) for level in (1.69, -1.69))
    assert S.report.converged and relative_error(green(S)[0].ravel(), exact) < S.report.error_estimate


@pytest.mark.slow
def test_a_blunter_fit_that_is_no_worse_vouches_for_nothing():
    """The peak lies on the echo of a band edge. Fits with eight and ten poles both put it 12% off."""
    bath = partial(band, t2=0.25, centre=-0.05537, width=1.99254)
    problem = partial(solve, U=3.41, level=-1.705, field=0.21, accuracy=1.5e-3)
    S, sharp = (problem(with_bath("Delta_w", bath, beta=24.6), spectral_accuracy=x) for x in (0.025, 0.012))
    assert relative_error(up(S.G_w).imag, up(sharp.G_w).imag) < 0.025 and uncovered(S, up(sharp.G_w)) < 0.1


@pytest.mark.slow
def test_the_bars_of_several_orbitals_cover_a_peak_at_a_band_edge():
    """Nothing measures the error of their fit, which here is three times what the model says."""
    baths = partial(band, t2=0.072, width=1.305), partial(band, t2=0.0575, width=1.183)
    S = Solver(3.4, [("up", 2), ("down", 2)])
    for _, delta in S.Delta_w:
        write(delta, lambda z: np.transpose([bath(z) for bath in baths])[:, None] * np.eye(2))
    h_int = sum(2.76 * n("up", a) * n("down", a) for a in range(2)) + 1e-5 * n("up", 0) * n("down", 1)
    S.solve(h_int + 1e-5 * n("down", 0) * n("up", 1), [np.diag([-1.12, -0.97])] * 2, verbosity=0)
    alone = solve(with_bath("Delta_w", baths[0], beta=3.4), U=2.76, level=-1.12, spectral_accuracy=6e-3)
    assert uncovered(S, up(alone.G_w)) < 0.1


def frozen_spin(bath, beta, U, level):
    """The Solver of a Falicov-Kimball impurity, and its exact G(ω) for the filling that was found."""
    S = solve(with_bath("Delta_w", bath, lambda z: 0 * z, beta=beta), U=U, level=level)
    filled, inverse_g = S.expectation(n("down", 0)).real, W - level - bath(W + 1e-12j)
    return S, (1 - filled) / inverse_g + filled / (inverse_g - U)


def test_the_feeble_bath_of_a_frozen_spin_does_not_widen_a_narrow_peak():
    """Its half width is a third of a step of the mesh."""
    S, exact = frozen_spin(lambda z: 0.042 / (z - 0.1659 + 1.2631j), 1.724, 2.982, -3.4234)
    assert S.report.converged and relative_error(up(S.G_w).imag, exact.imag) < 0.01


@pytest.mark.slow
def test_the_first_point_beside_the_edge_of_a_narrow_band_is_right():
    """Between the points of the mesh, only Re Δ tells where the edge is."""

    def bath(z):
        return band(z, 0.2852, 0, 2) + band(z, 0.0797, -0.7681, 0.1377) + band(z, 0.046, 0.4185, 0.082)

    S, exact = frozen_spin(bath, 2.1, 2.08, -0.72)
    assert (
        S.report.converged and relative_error(up(S.G_w).imag, exact.imag) < S.report.spectral_error_estimate
    )


def test_a_bound_state_beside_a_band_edge_keeps_its_weight_where_another_mode_has_no_gap():
    """The edge is at −0.3977 and the state at −0.3942. A straight G⁻¹ between the points loses 0.07."""

    def inverse_green(w):
        delta = sum(band(w + 1e-12j, 0.056685, sign * 1.676138, 1.278393) for sign in (-1, 1))
        gapped = 1 / (0.456 / (w - 0.4243 - delta) + 0.544 / (w + 0.44576 - delta))
        return np.transpose([gapped, w - band(w + 1e-12j)])[:, None] * np.eye(2)

    green = np.linalg.inv(inverse_green(W))
    lines = all_lines(W, inverse_green, np.full(green.shape, 0.005), 0.1)
    whole = with_lines(W, green, lines) + edge_lines(W, green, lines)
    assert -whole.imag.sum(0).diagonal() * 0.01 / np.pi == pytest.approx(1, abs=0.01)
