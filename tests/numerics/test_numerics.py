"""The Krylov methods and the Hilbert transform, against dense linear algebra and quadrature."""

import numpy as np
import pytest
from hard_cases import band, green, solve, with_bath
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from triqs_heom.impurity import green as observable
from triqs_heom.numerics import idr
from triqs_heom.numerics.hilbert import PiecewiseLinear, hat_transforms
from triqs_heom.numerics.lanczos import Lanczos


@given(st.integers(2, 400), st.integers(0, 100))
def test_multipoles_give_the_plain_sum(count, seed):
    random = np.random.default_rng(seed)
    energies, values = np.sort(random.normal(size=count)) ** 3, random.random(count)
    z = 3 * random.normal(size=40) + 1j * 10 ** random.uniform(-9, 3, 40)
    assert PiecewiseLinear(energies, values)(z) == pytest.approx(hat_transforms(energies, z) @ values, 1e-10)


@pytest.mark.parametrize("z", [0.3 + 0.05j, -4 + 1e-3j, 1e6j])
def test_the_transform_is_the_integral(z):
    energies = np.linspace(-1, 2, 31)
    values = np.cos(energies) ** 2
    wanted = quad(
        lambda x: np.interp(x, energies, values) / (z - x), -1, 2, points=energies, complex_func=True
    )
    assert PiecewiseLinear(energies, values)(np.array([z]))[0] == pytest.approx(wanted[0], rel=1e-8)


def by_idr(matrix, wanted, patience):
    x = np.zeros_like(wanted)
    products = idr.solve(lambda v, out: matrix.dot(v, out), x, wanted.copy(), 11, 1e-10, patience)
    return np.linalg.norm(matrix @ x - wanted), products


@pytest.mark.parametrize("next_entry", [0, 1, -1])
def test_idr_sees_any_right_hand_side_with_few_entries(next_entry):
    matrix = np.eye(300) + np.random.default_rng(1).normal(size=(300, 300)) / 100
    sides = np.eye(300) + next_entry * np.eye(300, k=1)
    assert max(by_idr(matrix, side, 50)[0] for side in sides) < 1e-9


def test_idr_goes_on_while_it_gains_digits_and_no_longer():
    residual, products = by_idr(np.diag(np.linspace(1, 200, 500)), np.ones(500), 50)
    assert residual < 1e-8 and products > 100
    residual, products = by_idr(np.diag(np.linspace(0, 200, 500)), np.ones(500), 50)
    assert residual > 0.9 and products < 200


def test_a_rough_run_gives_up_a_krylov_run_that_does_not_converge():
    energies, taken = np.linspace(-1, 1, 2000) + 0j, []

    def products(v, w, v_next, w_next):
        taken.append(1)
        v_next[:], w_next[:] = energies * v, energies * w

    def change(new, old):
        return float(abs(new(z) - old(z)).max())

    z, start = np.array([0.1 + 1e-4j]), np.full(2000, 2000**-0.5, complex)
    run = Lanczos.of(products, start, [start])
    run.converged(lambda new, old: 0.0, 1.0)
    model = run.converged(change, 1e-6, is_rough=True)
    assert model.error > 1e-6 and 300 < len(taken) < 500


def test_a_krylov_run_is_not_ended_on_the_plateau_before_a_narrow_peak(monkeypatch):
    """A cold local moment. With checks after every third step, G(iω₀) was 2% off."""

    def solved():
        S = with_bath("Delta_iw", lambda z: band(z, 0.03, 0, 3.8) / 3.8**2 * 4.8, beta=122.0)
        return green(solve(S, 4.1, -1.9))

    usual = solved()
    monkeypatch.setattr(observable, "KRYLOV_SHARE", 1e-5)
    assert abs(usual - solved()).max() < 1e-3 * abs(usual).max()


@pytest.mark.parametrize("level", [-0.85, -0.6])
def test_the_matsubara_self_energy_is_converged_without_the_real_axis(monkeypatch, level):
    """Its continued fraction converges later than that of G."""

    def solved():
        S = with_bath("Delta_iw", lambda z: band(z, 0.07, 0.6) + band(z, 0.07, -0.6), beta=8.0)
        return solve(S, 1.7, level).Sigma_iw["up"].data

    usual = solved()
    monkeypatch.setattr(observable, "KRYLOV_SHARE", 1e-5)
    assert abs(usual - solved()).max() < 3e-4
