"""One causal, analytic Σ(z) serves both axes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hard_cases import band, matsubara, solve, with_bath

from triqs_heom import Solver
from triqs_heom.model import Scales
from triqs_heom.numerics.matrices import imaginary_part
from triqs_heom.operators import n
from triqs_heom.spectra.self_energy import nearest_causal

BETHE = partial(band, t2=0.25)
SCALES = Scales(temperature=0.02, centre=0.0, broadening=0.3, width=1.0, window=(-3.0, 3.0), bias=0.0)


def weight(S):
    return 1 / (1 - S.Sigma_iw["up"].data[S.n_iw, 0, 0].imag * S.beta / np.pi)


def hilbert_mismatch(S):
    """At the first three Matsubara frequencies, relative to Σ − Σ_H."""
    w, z = np.linspace(S.w_min, S.w_max, S.n_w), matsubara(S.beta, 3)
    summed = (w[1] - w[0]) / (z[:, None] - w) @ -S.Sigma_w["up"].data[:, 0, 0].imag / np.pi
    return abs(
        summed / (S.Sigma_iw["up"].data[S.n_iw : S.n_iw + 3] - S.Sigma_Hartree["up"])[:, 0, 0] - 1
    ).max()


@pytest.mark.parametrize(
    ("source", "beta", "U", "level", "field"),
    [
        pytest.param("Delta_iw", 1000.0, 2.0, -1.0, 0.0, marks=pytest.mark.slow),
        ("Delta_w", 300.0, 1.5, -0.5, 0.0),
        pytest.param("Delta_iw", 200.0, 2.0, -0.7, 0.1, marks=pytest.mark.slow),
        ("Delta_iw", 100.0, 0.2, -0.3, 0.0),
        ("Delta_w", 10.0, 3.0, -0.6, 0.0),
    ],
)
def test_the_matsubara_values_are_the_hilbert_transform_of_the_real_axis(source, beta, U, level, field):
    S = solve(with_bath(source, BETHE, beta=beta, n_w=16001), U, level, field)
    assert hilbert_mismatch(S) < 2e-3 and S.Sigma_w["up"].data.imag.max() <= 0


def test_a_cold_metal_has_its_quasiparticle_weight_on_the_matsubara_axis():
    """At β = 300 and `accuracy=5e-4`, Σ(iω₀) gives 0.5735 and the slope of Re Σ(ω) 0.5731."""
    assert weight(solve(with_bath("Delta_iw", BETHE, beta=1000.0), U=1.5, level=-0.5)) == pytest.approx(
        0.573, rel=0.01
    )


@pytest.mark.slow
def test_orbitals_that_hardly_interact_have_the_cold_weight_of_one_in_the_train():
    """One orbital has 0.571 in the sparse hierarchy at `accuracy=1e-3`."""
    S = Solver(beta=200, gf_struct=[("up", 2), ("down", 2)], n_w=4001)
    for _, delta in S.Delta_w:
        delta.data[:] = BETHE(np.linspace(-10, 10, S.n_w))[:, None, None] * np.eye(2)
    N = [n("up", a) + n("down", a) for a in (0, 1)]
    h_int = sum(1.5 * n("up", a) * n("down", a) for a in (0, 1)) + 1e-6 * N[0] * N[1]
    S.solve(h_int=h_int, h_loc0=-0.5 * (N[0] + N[1]), verbosity=0)
    assert S.report.engine == "train" and weight(S) == pytest.approx(0.571, rel=0.015)
    assert hilbert_mismatch(S) < 2e-3


def test_a_causal_function_is_left_as_it_is():
    def sigma(z):
        return (0.7 + band(z, 0.5, 1.2) + 0.2 / (z + 1 + 1e-3j))[:, None, None]

    causal, z = nearest_causal(sigma, sigma, SCALES, 1e-3), np.append(matsubara(50.0), [0.3, -0.99, 1.7, 40])
    assert causal(z) == pytest.approx(sigma(z), rel=2e-3)
    assert causal(z[:12]) == pytest.approx(sigma(z[:12]), abs=1e-6)


def test_a_mott_pole_on_the_wrong_side_keeps_its_weight_and_opens_no_states_in_the_gap():
    def sigma(z, height=1e-3):
        return (2 / (z - 1j * height) + band(z, 0.2, 2) + band(z, 0.2, -2))[:, None, None]

    causal, z = nearest_causal(sigma, sigma, SCALES, 5e-3), matsubara(50.0)
    assert 1 / causal(z) == pytest.approx(1 / sigma(z, 0.0), abs=1e-3)
    gap = 1 / causal(np.linspace(-0.3, 0.3, 61) + 0j)
    assert 0 <= gap.imag.min() and gap.imag.max() < 1e-4


def test_a_matrix_with_acausal_ripples_becomes_causal_in_any_basis():
    def sigma(z, basis=np.eye(2)):  # noqa: B008
        ripple = 0.01 / (z - 2.6 + 0.2j) - 0.01 / (z - 2.9 + 0.2j)
        parts = [band(z, 0.5, 1.0), band(z, 0.3, -0.8), ripple]
        matrices = np.array([[[1, 0.3j], [-0.3j, 0.5]], [[0.4, -0.2], [-0.2, 1]], [[1, 1], [1, -1]]])
        return basis @ np.tensordot(np.transpose(parts), matrices, 1) @ basis.conj().T

    rotation = np.linalg.qr(np.array([[1, 2j], [0.5, -1]]))[0]
    rotated, w, z = partial(sigma, basis=rotation), np.linspace(-5, 5, 501) + 0j, matsubara(50.0)
    causal, other = nearest_causal(sigma, sigma, SCALES, 5e-3), nearest_causal(rotated, rotated, SCALES, 5e-3)
    assert np.linalg.eigvalsh(imaginary_part(sigma(w))).max() > 0.03
    assert np.linalg.eigvalsh(imaginary_part(causal(w))).max() < 1e-12
    assert causal(z) == pytest.approx(sigma(z), abs=1e-3)
    assert other(w) == pytest.approx(rotation @ causal(w) @ rotation.conj().T, abs=3e-3)


@pytest.mark.parametrize("U", [300.0, 1e5])
def test_a_narrow_pole_is_found_in_a_window_of_very_many_widths(U):
    def sigma(z):
        return (U**2 / 4 / (z - U / 2 + 1e-6j * U))[:, None, None]

    causal = nearest_causal(sigma, sigma, replace(SCALES, window=(-3.0, U + 3.0)), 5e-3)
    z = np.array([0.1j, 0.3 * U + 1j])
    assert causal(z) == pytest.approx(sigma(z), rel=2e-3)


def test_the_hartree_term_cancels_precisely_in_a_doped_level_at_huge_u():
    """Σ_H is about 100 and Σ(iω₀) below 0.1. Σ has a limit as U grows."""
    large, huge = (
        solve(with_bath("Delta_iw", partial(band, t2=0.02), beta=30.0), U, 0.0) for U in (100.0, 300.0)
    )
    assert huge.Sigma_iw["up"](0) == pytest.approx(large.Sigma_iw["up"](0), abs=3e-4)
