"""The plain cut against Li et al., Phys. Rev. Lett. 109, 266403, and an independent implementation."""

import numpy as np
import pytest
from plain_hierarchy import PlainHierarchy

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.gf import MeshReFreq
from triqs_heom.operators import n

UP, DOWN = n("up", 0), n("down", 0)


def solved(T, n_pade, tier, level=-5, U=15, gamma=1, width=10, **options):
    S = Solver(1 / T, [("up", 1), ("down", 1)])
    leads = {name: Lead(Lorentzian(gamma / 2, width)) for name in "LR"}
    S.solve(
        U * UP * DOWN, level * (UP + DOWN), leads=leads, n_pade=n_pade, tier=tier, closure="cut", **options
    )
    return S


@pytest.mark.parametrize(
    ("tier", "density"), list(enumerate([0.49156, 0.47980, 0.47602, 0.47650, 0.47649, 0.47649], 1))
)
def test_table_s1(tier, density):
    S = solved(1.5, 4, tier, spectra=False)
    assert S.expectation(UP) == pytest.approx(density, abs=2e-5)
    assert (S.report.tier, S.report.n_poles) == (tier, 5)


@pytest.mark.parametrize(("tier", "density"), list(enumerate([0.50000, 0.49163, 0.47832, 0.48224], 1)))
def test_table_s2(tier, density):
    assert solved(0.075, 15, tier, spectra=False).expectation(UP) == pytest.approx(density, abs=2e-5)


def test_table_s1_at_tier_4():
    """n is from QuTiP 5.3, and the rest from the project's SciPy prototype."""
    S = solved(1.5, 4, 4)
    assert S.expectation(UP) == pytest.approx(0.47649939, abs=1e-8)
    assert S.expectation(UP * DOWN) == pytest.approx(0.019083, abs=1e-5)
    real_axis = S.evaluate(MeshReFreq(-5, 10, 4))["down"].data[[0, 1, 3], 0, 0]
    assert real_axis == pytest.approx(
        [0.031965 - 0.275638j, 0.051520 - 0.079770j, -0.146037 - 0.213144j], abs=1e-5
    )
    assert S.G_iw["up"].data[S.n_iw, 0, 0] == pytest.approx(0.006612 - 0.082948j, abs=1e-5)


def test_only_the_entries_that_the_charges_allow_are_stored():
    assert solved(1.5, 4, 6, spectra=False).report.unknowns == 56_644  # the paper has 3,920,896


@pytest.mark.parametrize("tier", [2, 3, 4])
def test_against_the_plain_matrix(tier):
    model = dict(level=-0.6, U=2.3, T=0.4, gamma=0.5, width=1.7, n_pade=2, tier=tier)
    plain, S = PlainHierarchy(**model), solved(**model)
    assert plain.stationary()[3] == pytest.approx(S.expectation(UP * DOWN), abs=1e-9)
    expected = plain.green(np.linspace(-3, 3, 5))
    assert S.evaluate(MeshReFreq(-3, 3, 5))["up"].data[:, 0, 0] == pytest.approx(expected, abs=1e-6)


def test_one_given_hierarchy_claims_no_accuracy():
    report = solved(1.5, 4, 2).report
    assert np.isnan(report.error_estimate)
    assert not report.converged
