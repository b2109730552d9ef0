"""G(ω) and Σ(ω) with their error bars. The NRG values are from NRG Ljubljana, with Λ = 3."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
from hard_cases import band, exact, solve, with_bath

from triqs_heom import ConvergenceWarning
from triqs_heom.impurity import completion

W = np.linspace(-10, 10, 2001)
BETHE = partial(band, t2=0.25)
# A(ω) for U = 1, level −0.2 and β = 10
NRG_W = np.array([-1.5, -1.1, -0.9, -0.5, 0.0, 0.3, 0.69, 0.9, 1.1, 1.5])
NRG_A = np.array([0.0207, 0.0728, 0.2316, 0.3396, 0.563, 0.596, 0.4551, 0.3449, 0.1277, 0.1239])


def up(function):
    return function["up"].data[:, 0, 0]


def spectrum(S):
    return -up(S.G_w).imag / np.pi


@cache
def doped(source):
    return solve(with_bath(source, BETHE, beta=10.0), U=1.0, level=-0.2)


@pytest.mark.parametrize("level", [0.3, -0.47, 1.7])
def test_without_interaction_the_band_edges_are_exact(level):
    S = solve(with_bath("Delta_w", BETHE, beta=20.0), U=0.0, level=level)
    assert up(S.evaluate(S.G_w.mesh)) == pytest.approx(1 / (W - level - BETHE(W)), rel=1e-6)


def test_a_narrow_peak_outside_the_band_does_not_follow_the_ripples_of_the_fit():
    """A nearly full level hardly blurs them. The value is that of 14 and of 20 poles; 8 are 0.005 off."""
    S = solve(with_bath("Delta_w", partial(band, t2=0.076027), beta=46.9), U=-1.67155, level=0.65235)
    assert np.interp(-1.25, W, up(S.Sigma_w)) == pytest.approx(-1.7704 - 0.0778j, abs=2e-3)  # 2% of A(ω)


def test_whole_band_agrees_with_nrg():
    S = doped("Delta_w")
    assert np.interp(NRG_W, W, spectrum(S)) == pytest.approx(NRG_A, abs=0.01 * NRG_A.max())
    assert S.report.spectral_error_estimate < 0.02 and up(S.Sigma_w).imag.max() <= 0
    dyson = 1 / (W + 0.2 - BETHE(W) - up(S.Sigma_w))
    assert up(S.G_w) == pytest.approx(dyson, rel=1e-4)


def test_exact_matsubara_data_give_the_whole_band():
    S = doped("Delta_iw")
    assert np.interp(NRG_W, W, spectrum(S)) == pytest.approx(NRG_A, abs=0.01 * NRG_A.max())


def two_bands(z):
    return band(z, 0.1, -1.2, 0.7) + band(z, 0.15, 1.0, 0.5)


def flat(z):
    return 0.2 * np.arctanh(1.234 / (z - 0.3 + 1e-14j))


@pytest.mark.parametrize("bath", [BETHE, two_bands, flat])
def test_sharp_bands_are_recognized_in_matsubara_data(bath):
    S = solve(with_bath("Delta_iw", bath, beta=8.0), U=0.0, level=0.3)
    wanted = -(1 / (W - 0.3 - bath(W))).imag / np.pi
    at_points = -up(S.evaluate(S.G_w.mesh)).imag / np.pi  # without the state that is bound between two bands
    assert at_points == pytest.approx(wanted, abs=1e-3 * wanted.max())


@pytest.mark.parametrize(
    "bath", [lambda z: BETHE(z + 0.01j), lambda z: BETHE(z).round(5)], ids=["round edges", "five decimals"]
)
def test_error_bars_cover_what_imaginary_axis_input_leaves_open(bath):
    S, truth = (solve(with_bath(x, bath, beta=10.0), U=1.0, level=-0.2) for x in ("Delta_iw", "Delta_w"))
    with pytest.warns(ConvergenceWarning, match="spectral_accuracy=0.02 .* give the bath on the real axis"):
        error, bar = abs(up(S.G_w) - up(truth.G_w)), up(S.G_w_error).real
    assert (error <= 2 * bar)[abs(W) < 2].mean() > 0.95
    assert 0.03 < abs(spectrum(S) - spectrum(truth)).max() / NRG_A.max() < S.report.spectral_error_estimate
    assert up(S.G_w_error)[1000].real < 0.05 * abs(up(S.G_w)[1000])
    with pytest.warns(ConvergenceWarning, match="spectral_accuracy=0.05 .* give the bath on the real axis"):
        solve(with_bath("Delta_iw", bath, beta=10.0), U=1.0, level=-0.2, spectral_accuracy=0.05)


def test_an_imaginary_axis_script_does_not_pay_for_the_error_bars_of_the_real_axis(monkeypatch):
    calls, step = [], completion.real_axis
    monkeypatch.setattr(completion, "real_axis", lambda *given: calls.append(1) or step(*given))
    S = solve(with_bath("Delta_iw", band))
    G_iw = up(S.G_iw).copy()
    assert S.Sigma_iw and S.G_tau and S.report.converged and S.report.error_estimate < 5e-3 and not calls
    assert pickle.loads(pickle.dumps(S.report)) == S.report and (on_first_read := len(calls))
    assert up(S.G_w_error).real.max() > 0 and S.Sigma_w and S.Sigma_w_error
    assert len(calls) == on_first_read and np.array_equal(up(S.evaluate(S.G_iw.mesh)), G_iw)
    assert {"positive spectrum", "detailed balance"} < S.report.checks.keys()


@pytest.mark.parametrize(("source", "beta"), [("Delta_w", 200.0), ("Delta_iw", 300.0)])
def test_cold_metal_scatters_as_t_squared(source, beta):
    """NRG has −Im Σ(0) = 4.85 π²T² at β = 400."""
    S = solve(with_bath(source, BETHE, beta=beta), U=2.0, level=-1.0)
    sigma = up(S.Sigma_w)
    assert -sigma[1000].imag * (beta / np.pi) ** 2 == pytest.approx(4.85, rel=0.06)
    assert S.report.scattering_error_estimate < 0.1
    assert sigma[::-1] - 1 == pytest.approx(-(sigma - 1).conj(), rel=1e-6, abs=1e-9)


def test_elastic_scattering_is_not_taken_for_an_error():
    """Beside a frozen spin, G is the mean of two free ones, and Im Σ(0) stays finite as T → 0."""
    S = solve(with_bath("Delta_w", BETHE, np.zeros_like, beta=40.0), U=0.2, level=-0.1)
    free = [1 / (shift - BETHE(np.zeros(1))[0]) for shift in (0.1, -0.1)]
    assert up(S.Sigma_w)[1000].imag == pytest.approx((-BETHE(np.zeros(1))[0] - 2 / sum(free)).imag, rel=0.05)


def peaked(z):
    return band(z, 0.04, width=0.2) + band(z, 0.075, -0.85, 0.8) + band(z, 0.075, 0.85, 0.8)


@pytest.mark.parametrize(("bath", "beta", "U", "level"), [(peaked, 4.5, 2.4, 0.14), (BETHE, 7.4, 1.2, -0.4)])
def test_the_scattering_of_a_warm_impurity_is_not_taken_for_an_error(bath, beta, U, level):
    """The spectrum must give the G(iω₀) of exact diagonalization."""
    S = solve(with_bath("Delta_w", bath, beta=beta), U=U, level=level)
    summed = (W[1] - W[0]) * np.sum(spectrum(S) / (1j * np.pi / beta - W))
    assert summed == pytest.approx(up(S.G_iw)[S.n_iw], rel=2e-3)
    assert summed == pytest.approx(
        exact(bath, beta=beta, U=U, level=level, sites=5).G_iw[0, 0, 0, 0], rel=3e-3
    )


def test_the_fit_is_sharpened_where_sigma_follows_it():
    """A local moment's Hubbard band lies on the edge of a weak bath, and few poles leave ripples.

    The exchange of echoes takes out most of them: the engine's own Σ is several times further off.
    """
    solved = [
        solve(with_bath("Delta_w", partial(band, t2=0.05)), U=1.5, level=-0.5, spectral_accuracy=wanted)
        for wanted in (0.9, None)
    ]
    rough, sharp = solved
    error = abs(spectrum(rough) - spectrum(sharp)).max() / spectrum(sharp).max()
    assert sharp.report.n_poles > rough.report.n_poles and sharp.report.spectral_error_estimate < 0.02
    assert 0.01 < error < min(0.04, 2 * rough.report.spectral_error_estimate)


@pytest.mark.filterwarnings("error")
def test_a_plain_loop_takes_its_own_green_function_without_a_word():
    S = with_bath("Delta_w", BETHE, beta=20.0)
    for _ in range(6):
        S.Delta_w << 0.25 * solve(S, U=2.0, level=-1.0).G_w
    assert S.report.converged


def test_real_axis_results_survive_storage():
    S = solve(with_bath("Delta_w", band), U=1.0)
    copy = pickle.loads(pickle.dumps(S))
    for name in ("G_w", "Sigma_w", "G_w_error", "Sigma_w_error"):
        assert np.array_equal(up(getattr(copy, name)), up(getattr(S, name)))


def test_a_fixed_hierarchy_has_no_error_bar_and_the_atom_no_error():
    assert np.isnan(up(solve(with_bath("Delta_w", band), tier=2, n_poles=3).G_w_error)).all()
    assert not up(solve(with_bath("Delta_w", np.zeros_like)).Sigma_w_error).any()


@pytest.mark.parametrize("value", [0, -0.1, "tight"])
def test_bad_spectral_accuracy(value):
    with pytest.raises((ValueError, TypeError), match="spectral_accuracy"):
        solve(with_bath("Delta_w", band), spectral_accuracy=value)
