"""The loop against CT-HYB loops and exact limits."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.signal import find_peaks
from scipy.special import expit

from triqs_heom import ConvergenceWarning, impurity
from triqs_heom.dmft import Bethe, Controls, DensityOfStates, Model, Square, TightBinding, load, run, scan
from triqs_heom.dmft.impurity_step import Solved
from triqs_heom.dmft.observables import observables
from triqs_heom.dmft.result import positive_frequencies
from triqs_heom.dmft.self_consistency import SelfConsistency
from triqs_heom.operators import n


def G_iw0(result):
    return positive_frequencies(result.G_iw)[0, 0].squeeze()


def spectrum_at(result, omega):
    return np.interp(omega, result.omega, -result.G_w["up"].data[:, 0, 0].imag / np.pi)


# Paramagnetic Bethe lattice with ALPS CT-HYB (pyalps 3.1): means of the last 12 of 28 iterations.
# U, beta, mu, G(iω₀), density, double occupancy
DOPED = (3.0, 10.0, 0.5, 0.0659 - 0.9174j, 0.8502, 0.0136)
METAL = (2.0, 20.0, 1.0, -1.0505j, 1.0, 0.0656)
INSULATOR = (3.5, 20.0, 1.75, -0.0698j, 1.0, 0.0110)


def run_and_check(U, beta, mu, G, density, double_occupancy):
    result = run(Model(lattice=Bethe(), U=U, beta=beta, mu=mu))
    assert result.converged
    assert abs(G_iw0(result) - G) < max(0.01 * abs(G), 0.005)
    assert result.density == pytest.approx(density, abs=4e-3)
    assert result.double_occupancy == pytest.approx(double_occupancy, abs=2e-3)
    assert spectrum_at(result, result.omega).sum() * np.diff(result.omega)[0] == pytest.approx(1, abs=5e-3)
    return result


def test_the_metal_matches_cthyb_and_has_a_quasiparticle_peak():
    result = run_and_check(*METAL)
    assert result.iterations <= 12
    peak, dip, hubbard_band = spectrum_at(result, [0, 0.45, 1.0])
    assert peak > 0.45 and hubbard_band > dip
    assert 0 < result.G_w_error["up"].data.real.max() / np.pi < 0.05 * peak
    assert 0 < result.errors["real_axis_Z"] < 0.2 * result.real_axis_Z


def test_the_insulator_matches_cthyb_and_has_a_gap():
    result = run_and_check(*INSULATOR)
    assert spectrum_at(result, np.linspace(-0.3, 0.3, 31)).max() < 0.01
    assert spectrum_at(result, 1.75) > 0.25


def test_the_edges_of_mott_bands_are_sharp():
    """For large U the bands are semicircles of weight 1/2 and half width 1 about ±U/2, up to terms in 1/U."""
    result = run(Model(lattice=Bethe(), U=12, beta=10))
    x = np.linspace(-0.97, 0.95, 50)
    assert result.converged and np.pi * spectrum_at(result, 6 + x) == pytest.approx(
        (1 - x**2) ** 0.5, abs=0.06
    )
    assert np.pi * spectrum_at(result, np.array([4.96, 7.02])).max() < 0.01


@pytest.mark.slow
def test_an_insulator_with_a_small_gap_is_followed_into_the_coexistence_region():
    """The closing gap sheds spikes, which the automatic fit would follow and the loop would sharpen."""
    start = run(Model(lattice=Bethe(), U=2.7, beta=50))
    result = run(Model(lattice=Bethe(), U=2.38, beta=50), Controls(max_iterations=30), start=start)
    on_the_way = [line.n_poles for line in result.history if line.distance > 5e-3]
    assert result.converged and max(on_the_way) < 16  # the last iterations take more, for the sake of A(ω)
    assert spectrum_at(result, 0) < 0.05 and -0.3 < G_iw0(result).imag < G_iw0(start).imag


def test_a_filling_is_reached_at_the_chemical_potential_of_cthyb():
    U, beta, mu, G, density, double_occupancy = DOPED
    result = run(Model(lattice=Bethe(), U=U, beta=beta, filling=density))
    assert result.density == pytest.approx(density, abs=1e-4)
    assert result.mu == pytest.approx(mu, abs=0.01)
    assert abs(G_iw0(result) - G) < 0.01 * abs(G)
    assert result.double_occupancy == pytest.approx(double_occupancy, abs=2e-3)
    # Galitskii and Migdal: T Σ Tr ΣG / 2 is the potential energy.
    product = (positive_frequencies(result.Sigma_iw) * positive_frequencies(result.G_iw))[0, :, 0, 0]
    hartree = U * result.density / 2
    assert 2 * product.real.sum() / beta + hartree / 2 == pytest.approx(result.potential_energy, abs=0.01)


def test_neel_order_matches_cthyb_when_cold_and_is_absent_when_hot():
    """Reference: a loop with ALPS CT-HYB (pyalps 3.1, improved estimator) and Δ↑ = G↓/4.

    The mean of the last 8 of 12 iterations, of 5 core-seconds each, is m = 0.826(3) and d = 0.0580(2).
    """
    quick = Controls(accuracy=3e-2, tolerance=4e-3, n_poles=7)
    cold = run(Model(lattice=Bethe(), U=2, beta=20, afm=True), quick)
    assert cold.magnetization == pytest.approx(0.826, abs=0.01)
    assert cold.double_occupancy == pytest.approx(0.0580, abs=2e-3)
    hot = run(Model(lattice=Bethe(), U=2, beta=5, afm=True), quick, start=cold)
    assert abs(hot.magnetization) < 0.01


@pytest.mark.slow
def test_the_antiferromagnet_of_dcores_tutorial():
    """U = 4t and T = 0.1t on the square lattice."""
    result = run(Model(lattice=Square(), U=1, beta=40, afm=True))
    assert result.converged and result.magnetization == pytest.approx(0.565, abs=0.008)


@pytest.mark.slow
def test_a_cold_antiferromagnet_converges_to_the_spin_polaron_ladder():
    """For a large U the peaks follow t (2t/U)^(2/3) |aₙ|, with the zeros aₙ of Airy's function.

    That is the continuum limit of Strack and Vollhardt, Phys. Rev. B 46, 13852. It lacks the hops over
    two sites, which give each peak a width of the order of t²/U.
    """
    U, t = 5, 0.5
    result = run(Model(lattice=Bethe(), U=U, beta=60, afm=True))
    spectrum = spectrum_at(result, omega := np.linspace(-1.5, -3.5, 2000))
    first, second = omega[find_peaks(spectrum, prominence=0.05 * spectrum.max())[0][:2]]
    assert result.converged and first - second == pytest.approx(
        t * (2 * t / U) ** (2 / 3) * 1.75, abs=2 * t**2 / U
    )


@pytest.mark.parametrize(("asked", "sought", "is_frugal"), [(None, 0.25, True), (0.05, 0.05, False)])
def test_an_antiferromagnet_spends_more_on_its_spectrum_only_on_request(
    monkeypatch, asked, sought, is_frugal
):
    seen, solve = [], impurity.solve
    monkeypatch.setattr(impurity, "solve", lambda *given: seen.append(given[1]) or solve(*given))
    assert run(Model(lattice=Bethe(), U=1, beta=1, afm=True), Controls(spectral_accuracy=asked)).converged
    assert (seen[-1].seeks_spectrum, seen[-1].spectral_accuracy, seen[-1].is_frugal) == (
        True,
        sought,
        is_frugal,
    )


def test_without_interaction_the_observables_are_those_of_the_band():
    beta, mu = 4.0, -0.3
    result = run(Model(lattice=Bethe(), U=0, beta=beta, mu=mu))
    density, energy = (
        quad(lambda e, k=k: 4 / np.pi * np.sqrt(1 - e * e) * e**k * expit(beta * (mu - e)), -1, 1)[0]
        for k in (0, 1)
    )
    assert result.density == pytest.approx(density, abs=2e-3)
    assert result.kinetic_energy == pytest.approx(energy, abs=1e-5)
    assert result.quasiparticle_weight == pytest.approx(1, abs=1e-5)
    assert result.scattering_rate == pytest.approx(0, abs=1e-5)
    assert result.real_axis_Z == pytest.approx(1, abs=1e-4)


def test_a_table_in_other_units_and_with_another_origin_gives_the_bethe_result():
    unit, origin, x = 1500.0, 7000.0, np.linspace(-1, 1, 401)
    table = DensityOfStates(origin + unit * x, np.sqrt(1 - x**2))
    ours = run(Model(lattice=table, U=2 * unit, beta=4 / unit, mu=origin + 0.4 * unit))
    bethe = run(Model(lattice=Bethe(), U=2, beta=4, mu=0.4))
    assert abs(unit * G_iw0(ours) - G_iw0(bethe)) < 2e-3
    assert ours.density == pytest.approx(bethe.density, abs=1e-3)
    assert (ours.kinetic_energy - origin * ours.density) / unit == pytest.approx(
        bethe.kinetic_energy, abs=0.01
    )


def test_two_orbitals_that_do_not_interact_with_each_other_are_two_hubbard_models(tmp_path):
    k = np.pi * (np.arange(12) + 0.5) / 12
    band = (np.cos(k)[:, None] + np.cos(k)).ravel() / 2
    lattice = TightBinding(band[:, None, None] * np.eye(2) + np.diag([0, 0.3]))
    h_int = 2 * n("up", 0) * n("down", 0) + 2 * n("up", 1) * n("down", 1)
    rough = Controls(accuracy=2e-2, tolerance=3e-3)
    run(Model(lattice=lattice, h_int=h_int, beta=1, mu=0.6), rough, out=tmp_path / "two.h5")
    both = load(tmp_path / "two.h5")
    each = [run(Model(lattice=Square(), U=2, beta=1, mu=mu)) for mu in (0.6, 0.3)]
    np.testing.assert_allclose(G_iw0(both), np.diag([G_iw0(one) for one in each]), atol=3e-3)
    assert both.density == pytest.approx(sum(one.density for one in each), abs=5e-3)
    assert both.quasiparticle_weight.shape == (2,)
    assert (both.model.h_int - h_int).is_zero()


def in_semicircle(model, **options):
    sums = SelfConsistency(model)
    bath = np.sqrt(np.maximum(1 - sums.w**2, 0)) / (2 * np.pi)
    return Solved(sums, [bath[:, None, None] + 0j], model.mu, **options)


def test_the_mass_enhancement_is_the_slope_of_the_self_energy_on_the_real_axis():
    """Σ = a/(ω + iΓ) has the slope a/Γ² at ω = 0, which its value at iω₀ does not show."""
    solved = in_semicircle(Model(lattice=Bethe(), U=0, beta=10, mu=0.0))
    solved.self_energy = lambda z: [-0.5 / (z + 1j)[:, None, None]]
    assert observables(solved)["mass_enhancement"] == pytest.approx(1.5, rel=1e-3)


def test_a_cold_fermi_liquid_has_the_same_quasiparticle_weight_on_both_axes():
    """What a coarse solve leaves in Im Σ would be divided by ω₀, and lower the Matsubara one by 8%."""
    values = observables(in_semicircle(Model(lattice=Bethe(), U=1.5, beta=300, mu=0.5), accuracy=2e-2))
    assert values["quasiparticle_weight"] == pytest.approx(values["real_axis_Z"], rel=0.015)


def test_one_given_hierarchy_gives_a_causal_loop_that_never_counts_as_converged():
    with pytest.warns(ConvergenceWarning, match="could not confirm"):
        result = run(Model(lattice=Bethe(), U=3, beta=4, mu=1.0), Controls(tier=3, n_poles=3))
    assert result.Sigma_w["up"].data.imag.max() <= 0 and result.history[-1].distance < 1e-3


def test_running_out_of_iterations_is_said():
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        result = run(Model(lattice=Bethe(), U=2, beta=3), Controls(max_iterations=2, tolerance=1e-6))
    assert not result.converged


def test_a_stationary_loop_with_an_inaccurate_solver_has_not_converged():
    with pytest.warns(ConvergenceWarning, match="impurity solver"):
        result = run(Model(lattice=Bethe(), U=2, beta=3), Controls(accuracy=1e-6, tier=3))
    assert result.history[-1].distance < result.controls.tolerance
    assert not result.converged


def test_a_scan_returns_along_its_own_path_outside_the_coexistence_region():
    table = scan(Model(lattice=Bethe(), U=2, beta=2), "filling", [0.6, 0.8]).table()
    np.testing.assert_allclose(table["density"], [0.6, 0.8, 0.6], atol=1e-4)
    assert table["mu"][2] == pytest.approx(table["mu"][0], abs=5e-3)
    assert table["backward"].tolist() == [False, False, True]
