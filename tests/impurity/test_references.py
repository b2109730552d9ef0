"""Default settings against Monte Carlo, and against the closed form without interaction."""

import numpy as np
import pytest

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.gf import SemiCircular, inverse, iOmega_n
from triqs_heom.operators import Operator, U_matrix_kanamori, c, c_dag, h_int_kanamori, n

UP, DOWN = n("up", 0), n("down", 0)

# ALPS CT-HYB (pyalps 3.1), 12 seeds, Δ = 0.25 · SemiCircular(1); the standard error of G is about 0.002.
# U, β, μ, G at the first three frequencies, Σ at the first, n, d
SEMICIRCULAR = [
    (2, 10, 1.0, [-0.9225j, -0.6078j, -0.4662j], 1 - 0.4029j, 0.5, 0.0936),
    (2, 20, 1.0, [-1.2137j, -0.8392j, -0.6737j], 1 - 0.2393j, 0.5, 0.1014),
    (3, 20, 0.6, [-0.1323 - 1.1313j, -0.0349 - 0.7787j, -0.0237 - 0.6183j], 0.7020 - 0.2873j, 0.4098, 0.0243),
]


def frequencies(g):
    return np.array([complex(point) for point in g.mesh])


def semicircle(z):
    return 2 * (z - np.sqrt(z - 1) * np.sqrt(z + 1))


def hopping(matrix, blocks=("up", "down")):
    terms = (
        x.item() * c_dag(b, int(i)) * c(b, int(j)) for b in blocks for (i, j), x in np.ndenumerate(matrix)
    )
    return sum(terms, Operator())


@pytest.mark.parametrize(("U", "beta", "mu", "G", "Sigma", "density", "double"), SEMICIRCULAR)
def test_semicircular_bath(U, beta, mu, G, Sigma, density, double):
    real, matsubara = (Solver(beta, [("up", 1), ("down", 1)]) for _ in range(2))
    real.Delta_w << 0.25 * SemiCircular(1.0)
    real.solve(U * UP * DOWN, -mu * (UP + DOWN))
    matsubara.G0_iw << inverse(iOmega_n + mu - 0.25 * SemiCircular(1.0))
    matsubara.solve(U * UP * DOWN)
    for S in real, matsubara:
        assert S.report.converged
        assert S.G_iw["up"].data[S.n_iw : S.n_iw + 3, 0, 0] == pytest.approx(G, abs=0.01 * abs(G[0]))
        assert S.Sigma_iw["down"].data[S.n_iw, 0, 0] == pytest.approx(Sigma, abs=0.01)
        assert S.expectation(DOWN) == pytest.approx(density, abs=2e-3)
        assert S.expectation(UP * DOWN) == pytest.approx(double, abs=2e-3)
        assert -S.G_tau["up"].data[-1, 0, 0].real == pytest.approx(density, abs=2e-3)
    # Matsubara data alone give nearly the spectrum of the true bath.
    spectra = [-S.G_w["up"].data[:, 0, 0].imag / np.pi for S in (real, matsubara)]
    assert spectra[0].sum() * 0.01 == pytest.approx(1, abs=5e-3)
    assert abs(spectra[0] - spectra[1]).sum() * 0.01 < 0.05


# TRIQS cthyb 3.2.1, U = 2, J = 0.4, μ = 2, β = 4; the standard error is about 0.002.
KANAMORI = {
    "weak": (
        [[0.05, 0.02], [0.02, 0.04]],
        [[0, 0.1], [0.1, 0.3]],
        {(0, 0): 0.0056 - 0.4568j, (1, 1): 0.0304 - 0.4766j, (0, 1): 0.0063 - 0.0149j},
        [0.5066, 0.4797],
        [0.0369, 0.0131],
    ),
    "warm": (
        [[0.25, 0], [0, 0.25]],
        [[0, 0.2], [0.2, 0.3]],
        {(0, 0): 0.0112 - 0.5893j, (1, 1): -0.0275 - 0.6004j},
        [0.5147, 0.4551],
        [0.1068, 0.0555],
    ),
}


@pytest.mark.parametrize("name", KANAMORI)
@pytest.mark.slow
def test_kanamori(name):
    t2, h0, G, density, double = KANAMORI[name]
    S = Solver(4, [("up", 2), ("down", 2)])
    for _, g0 in S.G0_iw:
        z = frequencies(g0)[:, None, None]
        g0.data[:] = np.linalg.inv((z + 2) * np.eye(2) - h0 - semicircle(z) * t2)
    same, opposite = np.array([[0, 0.8], [0.8, 0]]), np.array([[2, 1.2], [1.2, 2]])
    S.solve(h_int_kanamori(["up", "down"], 2, same, opposite, 0.4, off_diag=True))
    for (i, j), value in G.items():
        assert S.G_iw["down"].data[S.n_iw, i, j] == pytest.approx(value, abs=0.01 * abs(G[1, 1]))
    assert [S.expectation(n("up", i)) for i in (0, 1)] == pytest.approx(density, abs=2e-3)
    assert [S.expectation(n("up", i) * n("down", i)) for i in (0, 1)] == pytest.approx(double, abs=2e-3)


LEVELS = np.array([[0.3, 0.2 - 0.4j], [0.2 + 0.4j, -0.5]])
COUPLING = np.array([[0.5, 0.1 + 0.2j], [0.1 - 0.2j, 0.3]])


def test_no_interaction_is_exact_at_tier_2_for_a_complex_lead():
    S = Solver(3, [("a", 2)])
    lead = Lead(Lorentzian(COUPLING, 2.0), mu=0.4)
    S.solve(Operator(), hopping(LEVELS, "a"), leads={"L": lead}, tier=2, n_pade=3)
    for g in S.G_w["a"], S.G_iw["a"]:
        upper = frequencies(g).imag >= 0
        z = frequencies(g)[upper, None, None]
        exact = np.linalg.inv(z * np.eye(2) - LEVELS - 2 * COUPLING / (z - 0.4 + 2j))
        assert abs(g.data[upper] - exact).max() < 1e-8
    assert abs(S.Sigma_w["a"].data).max() < 1e-12
    assert S.report.checks["spectral weight"] < 1e-8


def test_no_interaction_is_exact_at_tier_2_for_a_fitted_complex_bath():
    S = Solver(5, [("a", 2)])
    z = frequencies(S.Delta_w["a"])[:, None, None] + 1e-12j
    S.Delta_w["a"].data[:] = 0.3 * COUPLING * semicircle(z - 0.2) + np.diag([0.05, 0.1]) * semicircle(z + 0.4)
    S.solve(Operator(), hopping(LEVELS, "a"), tier=2, n_poles=5)
    fitted = S._results.solution.hybridization(z.real.ravel())
    exact = np.linalg.inv(z.real * np.eye(2) - S._results.solution.levels - fitted)
    assert abs(S.G_w["a"].data - exact).max() < 1e-8 * abs(exact).max()
    assert S.report.checks["spectral weight"] < 1e-8


def test_no_interaction_needs_only_tier_2_for_every_average():
    S = Solver(3, [("a", 2)])
    S.solve(Operator(), hopping(LEVELS, "a"), leads={"L": Lead(Lorentzian(COUPLING, 2.0))}, tier=2)
    assert S.report.converged
    density = S.G_iw["a"].density()
    assert S.expectation(c_dag("a", 1) * c("a", 0)) == pytest.approx(density[0, 1], abs=1e-3)
    assert S.expectation(n("a", 0) * n("a", 1)) == pytest.approx(np.linalg.det(density).real, abs=1e-3)


@pytest.mark.slow
def test_the_stationary_equations_of_three_orbitals_are_solved():
    """The spectrum of their preconditioned generator is too wide for a short recurrence."""
    S = Solver(4, [("up", 3), ("down", 3)])
    S.Delta_iw << 0.25 * SemiCircular(1.0)
    h_int = h_int_kanamori(["up", "down"], 3, *U_matrix_kanamori(3, 2.0, 0.4), 0.4, off_diag=True)
    S.solve(h_int, [-3 * np.eye(3)] * 2, accuracy=0.2, spectra=False, engine="sparse")
    assert S.report.converged and S.report.tier >= 4
    assert S.expectation(n("up", 1)) == pytest.approx(0.5, abs=1e-3)  # by particle-hole symmetry
