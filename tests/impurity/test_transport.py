"""Currents, the lesser function and the admittance, against Landauer, QuTiP and each other."""

import numpy as np
import pytest
from dynamics_cases import (
    BETA,
    BIASED,
    CHARGE,
    CUT,
    QUTIP,
    UNBIASED,
    UP,
    W,
    delta,
    dot,
    fermi,
    filled_spectrum,
    landauer,
    observed,
)
from scipy.integrate import trapezoid

from triqs_heom import Lead, Lorentzian
from triqs_heom.gf import BlockGf, MeshImFreq, MeshReFreq


def raised(leads, voltage):
    left = leads["L"]
    return {**leads, "L": Lead(left.hybridization, mu=left.mu + voltage, beta=left.beta)}


def test_a_free_dot_matches_qutip_and_with_more_poles_landauer():
    S = dot(0, BIASED, tier=2, n_pade=2, spectra=False)  # QuTiP 5.3 at this truncation
    assert (S.expectation(UP), S.current("L")) == pytest.approx((0.681118, 0.167576), abs=1e-6)
    assert landauer(BIASED) == pytest.approx(0.167786, abs=1e-6)
    for options in ({"tier": 2, "n_pade": 8}, {"accuracy": 1e-3}):
        assert dot(0, BIASED, spectra=False, **options).current("L") == pytest.approx(0.167786, abs=1e-5)


@pytest.mark.parametrize(
    "right",
    [
        Lead(Lorentzian(0.5, 6), mu=-0.01),
        Lead(Lorentzian(0.5, 3), mu=-0.01),
        Lead(Lorentzian(0.5, 6), beta=3.0),
    ],
    ids=["small bias", "unlike bands", "thermal bias"],
)
def test_small_currents_have_the_default_accuracy(right):
    leads = {"L": UNBIASED["L"], "R": right}
    assert dot(0, leads, spectra=False).current("L") == pytest.approx(landauer(leads), rel=5e-3)


def test_an_interacting_dot_matches_qutip_and_conserves_charge():
    S = dot(3, BIASED, **CUT)
    np.testing.assert_allclose(observed(S), QUTIP["stationary"], atol=1e-8)
    assert abs(S.current("L") + S.current("R")) < 1e-10


def test_a_tabulated_lead_is_like_its_lorentzian():
    mesh, w = MeshReFreq(-300, 300, 6001), np.linspace(-300, 300, 6001)
    table = BlockGf(mesh=mesh, gf_struct=[("up", 1), ("down", 1)])
    for _, g in table:
        g.data[:, 0, 0] = delta(BIASED["L"], w)
    S = dot(0, {**BIASED, "L": Lead(table, mu=0.9)}, spectra=False)
    assert S.current("L") == pytest.approx(landauer(BIASED), rel=5e-3)


def test_the_lesser_function_of_a_free_dot():
    lesser = dot(0, BIASED, tier=2, n_pade=8).lesser()
    np.testing.assert_allclose(
        lesser["down"].data[:, 0, 0], 2j * np.pi * filled_spectrum(BIASED, W), atol=1e-6
    )


def test_the_lesser_function_gives_the_density_and_the_current_of_meir_and_wingreen():
    S, left = dot(3, BIASED, tier=4, n_pade=2), BIASED["L"]
    mesh, w = MeshReFreq(-25, 25, 1001), np.linspace(-25, 25, 1001)
    filled = S.lesser(mesh)["up"].data[:, 0, 0].imag / (2 * np.pi)
    spectrum = -S.evaluate(mesh)["up"].data[:, 0, 0].imag / np.pi
    assert trapezoid(filled, w) == pytest.approx(S.expectation(UP), abs=1e-3)
    flow = -4 * delta(left, w).imag * (fermi(left, w) * spectrum - filled)
    assert trapezoid(flow, w) == pytest.approx(S.current("L"), rel=5e-3)


def test_the_conductance_is_the_slope_of_the_current():
    S, step = dot(3, BIASED, **CUT), 1e-3
    high, low = (dot(3, raised(BIASED, v), spectra=False, **CUT).current("R") for v in (step, -step))
    assert S.conductance("R", "L") == pytest.approx((high - low) / (2 * step), rel=1e-6)
    assert S.conductance("L") == pytest.approx(-S.conductance("R", "L"), rel=1e-7)


def test_the_conductance_of_a_sharp_level_survives_a_breakdown_of_lanczos():
    leads = {"L": Lead(Lorentzian(1e-3, 5), mu=0.5), "R": Lead(Lorentzian(2e-3, 5), mu=-0.5)}
    options = {"tier": 2, "n_pade": 12, "beta": 2.0, "spectra": False}
    high, low = (dot(0, raised(leads, v), **options).current("L") for v in (1e-3, -1e-3))
    assert dot(0, leads, **options).conductance("L") == pytest.approx((high - low) / 2e-3, rel=1e-5)


def test_three_ways_to_the_zero_bias_conductance():
    S, w = dot(3), np.linspace(-12, 12, 481)
    spectrum = -S.evaluate(MeshReFreq(-12, 12, 481))["up"].data[:, 0, 0].imag / np.pi
    left, right = (-delta(lead, w).imag for lead in UNBIASED.values())
    slope = BETA / (4 * np.cosh(BETA * w / 2) ** 2)
    from_spectrum = trapezoid(4 * left * right / (left + right) * spectrum * slope, w)
    from_current = dot(3, raised(UNBIASED, 0.01), spectra=False).current("L") / 0.01
    admittance = S.admittance("L", mesh=MeshReFreq(0, 1e-3, 2)).data
    np.testing.assert_allclose([from_spectrum, *admittance], from_current, rtol=5e-3)


def test_raising_all_leads_is_lowering_the_dot():
    """Gauge invariance and charge conservation tie the admittances to the charge susceptibility."""
    S = dot(3, BIASED, **CUT)
    total = sum(S.admittance(lead, biased).data for lead in "LR" for biased in "LR")
    np.testing.assert_allclose(total, -1j * W * S.susceptibility(CHARGE).data, atol=1e-7)


def test_bad_arguments():
    S = dot(3, **CUT)
    with pytest.raises(ValueError, match="no lead 'M'"):
        S.admittance("L", "M")
    for method in (S.lesser, lambda mesh: S.admittance("L", mesh=mesh)):
        with pytest.raises(TypeError, match="real frequencies"):
            method(MeshImFreq(BETA, "Boson", 3))
