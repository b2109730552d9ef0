"""Several impurities, and Fock spaces from which states are dropped."""

import numpy as np
import pytest
from dynamics_cases import BIASED, CUT, DOWN, MOMENT, UNBIASED, UP, W, dot

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.operators import c, c_dag, n

SPINS = ("up", "down")


def chain(U, levels, t, beta, leads, **options):
    S = Solver(beta, [(spin, len(U)) for spin in SPINS], n_iw=20, n_w=len(W), w_min=W[0], w_max=W[-1])
    hopping = np.diag(levels) + t * (np.eye(len(U), k=1) + np.eye(len(U), k=-1))
    h_int = sum(u * n("up", i) * n("down", i) for i, u in enumerate(U))
    S.solve(h_int, [hopping, hopping], leads=leads, verbosity=0, **options)
    return S


@pytest.mark.parametrize(("t", "split"), [(0.5, False), (2.0, True)])
def test_hopping_splits_the_kondo_peak_of_two_impurities(t, split):
    """The model of Figure 4 in Li et al., Phys. Rev. Lett. 109, 266403."""
    S = chain([10, 10], [-5, -5], t, 2.0, {"L": Lead(Lorentzian(1, 10))}, tier=3, n_pade=1)
    centre, beside = -S.G_w["up"].data[[16, 17], 0, 0].imag
    assert (centre < beside) == split


def test_three_uncoupled_impurities_are_three_single_ones():
    U, levels = [1.0, 2.0, 3.0], [-0.4, -1.2, -1.0]
    leads = {"L": Lead(Lorentzian(0.2, 6))}
    S = chain(U, levels, 0.0, 1.25, leads)
    for i, (u, level) in enumerate(zip(U, levels, strict=True)):
        alone = dot(u, leads, level)
        np.testing.assert_allclose(S.G_w["down"].data[:, i, i], alone.G_w["down"].data[:, 0, 0], atol=1e-6)
    both = S.susceptibility(n("up", 2) - n("down", 2) + n("up", 0), n("up", 2) - n("down", 2))
    np.testing.assert_allclose(both.data, alone.susceptibility(MOMENT).data, atol=1e-5)


@pytest.mark.parametrize("restriction", [{"exclude": [UP * DOWN]}, {"loc_n_max": 1}])
def test_no_double_occupancy_is_infinite_repulsion(restriction):
    S, large = dot(0, BIASED, **restriction), dot(2000, BIASED, spectra=False)
    assert S.expectation(UP * DOWN) == 0
    assert S.expectation(UP) == pytest.approx(large.expectation(UP), abs=1e-3)
    assert S.current("L") == pytest.approx(large.current("L"), rel=5e-3)
    assert -S.G_tau["up"].data[[0, -1], 0, 0].sum() == pytest.approx(1 - S.expectation(DOWN))
    high, low = (dot(0, BIASED, field=h, **restriction, **CUT).expectation(MOMENT) for h in (1e-3, -1e-3))
    chi = dot(0, BIASED, **restriction, **CUT).susceptibility(MOMENT)
    assert chi.data[16] == pytest.approx((high - low) / 2e-3, rel=1e-5)


def test_double_occupancy_can_be_dropped_on_each_impurity():
    doubles = [n("up", i) * n("down", i) for i in range(2)]
    small = {"tier": 2, "n_poles": 6, "spectra": False}
    S = chain([0, 0], [-1, -0.5], 0.6, 1.25, UNBIASED, exclude=doubles, **small)
    large = chain([2000, 2000], [-1, -0.5], 0.6, 1.25, UNBIASED, **small)
    for op in (n("up", 0) * n("down", 1), c_dag("up", 0) * c("up", 1)):
        assert S.expectation(op) == pytest.approx(
            large.expectation(op), abs=3e-3
        )  # the rest is of order ΓW/U


@pytest.mark.parametrize("entry", [UP, UP + DOWN, c_dag("up", 0) * c("down", 0)])
def test_exclude_takes_products_of_densities(entry):
    with pytest.raises(ValueError, match="products of densities"):
        dot(3, exclude=[entry])
