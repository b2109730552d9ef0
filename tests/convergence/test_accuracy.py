"""A tighter accuracy is met, and the self-energy is causal in a metal and in a gap."""

from functools import partial

import pytest
from hard_cases import assert_right, band, exact, solve, with_bath
from solver_cases import values

SEMICIRCLE = partial(band, t2=0.25)


@pytest.mark.parametrize(
    ("U", "beta", "mu", "source"),
    [(2.0, 10.0, 1.0, "Delta_w"), (2.0, 20.0, 1.0, "Delta_iw"), (3.0, 20.0, 0.6, "Delta_iw")],
)
def test_an_accuracy_of_one_in_a_thousand(U, beta, mu, source):
    S = solve(with_bath(source, SEMICIRCLE, beta=beta), U, -mu, accuracy=1e-3)
    assert_right(S, exact(SEMICIRCLE, beta=beta, U=U, level=-mu, sites=5), accuracy=1e-3)


@pytest.mark.parametrize("source", ["Delta_w", "Delta_iw"])
def test_the_self_energy_in_a_mott_gap(source):
    S = with_bath(source, lambda z: band(z, 0.125, -1.75) + band(z, 0.125, 1.75), beta=20.0)
    sigma = solve(S, 3.5, -1.75).Sigma_w["up"]
    assert sigma.data.imag.max() <= 1e-3
    assert sigma.data[0, 0, 0].real == pytest.approx(1.75 + 1.75**2 / values(sigma.mesh)[0].real, abs=0.02)
