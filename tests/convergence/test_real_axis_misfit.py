"""Sharp band edges: a result is within its accuracy, or warns with an estimate of the right size."""

import re
import warnings

import numpy as np
import pytest
from dynamics_cases import DOWN, MOMENT, UP, W, dot
from scipy.special import expit

from triqs_heom import ConvergenceWarning, Lead, Lorentzian, Solver
from triqs_heom.gf import BlockGf, MeshReFreq
from triqs_heom.operators import Operator, c

ACCURACY = 5e-3
STEP = 0.002
BAND = np.arange(-2 + STEP / 2, 2, STEP)


def semicircle(gamma, w, centre=0.0):
    z = w - centre + 1e-12j
    return gamma * (z - np.sqrt(z - 1) * np.sqrt(z + 1))


def lead(gamma, mu=0.0, gf_struct=(("up", 1), ("down", 1))):
    table = BlockGf(mesh=MeshReFreq(-3, 3, 1500), gf_struct=list(gf_struct))
    for _, g in table:
        g.data[:] = semicircle(1, np.linspace(-3, 3, 1500))[:, None, None] * gamma
    return Lead(table, mu=mu)


def landauer(levels, left, right, beta, bias, shift=0.0):
    """For one spin, with the left lead raised by `shift` and semicircles times the matrices given."""
    left, right = (semicircle(1, BAND, x)[:, None, None] * g for g, x in ((left, shift), (right, 0)))
    green = np.linalg.inv(BAND[:, None, None] * np.eye(len(levels)) - levels - left - right)
    transmission = 4 * np.einsum("wii->w", left.imag @ green @ right.imag @ green.conj().swapaxes(1, 2)).real
    window = expit(beta * (bias / 2 + shift - BAND)) - expit(beta * (-bias / 2 - BAND))
    return STEP * transmission @ window / (2 * np.pi)


def with_bound(question):
    """The answer, and the error that is claimed for it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        answer = question()
    estimates = [re.search(r"estimated error is (\S+\d)", str(w.message)) for w in caught]
    return answer, max([ACCURACY, *(float(found[1]) for found in estimates if found)])


@pytest.mark.parametrize(("gamma", "level", "n_poles"), [(0.25, -0.3, None), (0.05, 0.8, 7)])
def test_the_estimate_covers_the_current(gamma, level, n_poles):
    leads = {"L": lead(gamma, 0.15), "R": lead(gamma, -0.15)}
    S, _ = with_bound(lambda: dot(0, leads, level, beta=2.0, spectra=False, n_poles=n_poles))
    error = abs(S.current("L") / (2 * landauer([[level]], gamma, gamma, 2.0, 0.3)) - 1)
    assert error <= S.report.error_estimate < 4 * max(error, ACCURACY / 4)
    assert S.report.converged == (n_poles is None)


def test_the_estimate_covers_the_current_through_two_orbitals_with_few_poles():
    levels, left, right = np.array([[-0.3, 0.2], [0.2, 0.5]]), np.diag([0.2, 0]), np.full((2, 2), 0.1)
    S = Solver(2.0, [("pair", 2)], n_iw=20)
    leads = {"L": lead(left, 0.2, gf_struct=S.gf_struct), "R": lead(right, -0.2, gf_struct=S.gf_struct)}
    with pytest.warns(ConvergenceWarning):
        S.solve(Operator(), [levels], leads=leads, n_poles=5, spectra=False, verbosity=0)
    assert abs(S.current("L") / landauer(levels, left, right, 2.0, 0.4) - 1) <= S.report.error_estimate


def test_the_conductance_with_an_edge_in_the_bias_window():
    leads = {"L": lead(0.2, 0.8), "R": lead(0.3, -0.8)}
    S, _ = with_bound(lambda: dot(0, leads, -0.3, beta=4.0, spectra=False, n_poles=8))
    found, bound = with_bound(lambda: S.conductance("L"))
    high, low = (2 * landauer([[-0.3]], 0.2, 0.3, 4.0, 1.6, shift) for shift in (0.01, -0.01))
    assert bound / 2 < abs(found * 0.02 / (high - low) - 1) < 2 * bound


def test_the_conductance_in_a_coulomb_blockade():
    leads = {"L": Lead(Lorentzian(0.02, 6), mu=0.3), "R": Lead(Lorentzian(0.03, 4), mu=-0.3)}
    fitted, exact = (dot(4, leads, -1.8, beta=3.0, spectra=False, **o) for o in ({}, {"n_pade": 8}))
    assert fitted.conductance("L") == pytest.approx(exact.conductance("L"), rel=ACCURACY)


def test_a_spectrum_warns_of_the_band_edge_but_not_on_a_mesh_that_avoids_it():
    S = dot(0, {"L": lead(0.5)}, -0.2, beta=10.0)
    exact = 1 / (W + 0.2 - semicircle(0.5, W))
    found, bound = with_bound(lambda: S.retarded(c("up", 0)).data)
    error = abs(found - exact).max() / abs(exact).max() / 4
    assert 2 * ACCURACY < bound and bound / 2 < error < 2 * bound
    inner = S.retarded(c("up", 0), mesh=MeshReFreq(-0.5, 0.5, 3)).data
    np.testing.assert_allclose(inner, exact[15:18], atol=4 * ACCURACY * abs(exact).max())


def test_a_band_edge_that_an_interacting_susceptibility_hardly_feels_draws_no_warning():
    S = dot(2, {"L": lead(0.5)}, -0.8, beta=4.0, spectra=False)
    assert with_bound(lambda: S.susceptibility(MOMENT))[1] == ACCURACY


def test_the_estimate_covers_the_threshold_in_a_susceptibility():
    def green(w):
        return 1 / (w - 0.7 - semicircle(0.1, w))

    S = dot(0, {"L": lead(0.1)}, 0.7, beta=4.0, spectra=False, n_poles=5)
    found, bound = with_bound(lambda: S.susceptibility(UP, mesh=MeshReFreq(1, 2, 11)).data)
    filled = -STEP * green(BAND).imag * expit(-4 * BAND) / np.pi
    exact = np.array([-filled @ (green(BAND + w) + green(BAND - w).conj()) for w in np.linspace(1, 2, 11)])
    error = abs(found - exact).max() / abs(exact).max() / 4
    assert ACCURACY < bound and bound / 2 < error < 2 * bound


def test_the_decay_of_a_level_near_the_band_edge():
    """Against the diagonalization of a finely divided band."""
    S, times = dot(0, {"L": lead(0.1)}, 0.7, beta=2.0, spectra=False), np.linspace(0, 12, 13)
    band = np.linspace(-1, 1, 201)[1:] - 0.005
    hamiltonian = np.diag([0.7, *band])
    hamiltonian[0, 1:] = hamiltonian[1:, 0] = np.sqrt(-0.01 * semicircle(0.1, band).imag / np.pi)
    energies, vectors = np.linalg.eigh(hamiltonian)
    amplitudes = (vectors[0] * np.exp(-1j * np.outer(times, energies))) @ vectors.T
    run = S.evolve(times, initial=UP * DOWN)
    error = abs(run.expectation(UP) - abs(amplitudes) ** 2 @ [1, *expit(-2 * band)]).max()
    assert error <= run.error_estimate <= ACCURACY
