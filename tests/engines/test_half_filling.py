"""One orbital with particle-hole symmetry is solved in Majorana flavours, with the results of any other."""

import numpy as np
import pytest
from hard_cases import assert_right, band, exact, green, solve, with_bath
from solver_cases import DOUBLE, NUMBER, distance

from triqs_heom.engines import majorana
from triqs_heom.engines.hierarchy import Space
from triqs_heom.engines.sparse import half_filling
from triqs_heom.engines.sparse.engine import HalfFilledState
from triqs_heom.impurity.green import GreensFunction
from triqs_heom.numerics import lanczos
from triqs_heom.operators import n


def two_bands(z):
    return band(z, 0.07, 0.6) + band(z, 0.07, -0.6)


STATES = {}


@pytest.fixture(autouse=True)
def remember_states(monkeypatch):
    usual = GreensFunction.solution

    def solution(observable, outcome):
        part = usual(observable, outcome)
        STATES[part] = outcome.best.state
        return part

    monkeypatch.setattr(GreensFunction, "solution", solution)


def state(S):
    return STATES[S._results.solution.parts[0]]


@pytest.fixture
def generally(monkeypatch):
    def solved(function):
        with monkeypatch.context() as patch:
            patch.setattr(half_filling, "applies", lambda *given: False)
            return function()

    return solved


@pytest.mark.parametrize("U", [1.7, -0.9])
@pytest.mark.parametrize("source", ["Delta_iw", "Delta_w"])
def test_the_results_are_those_of_the_general_equations(generally, source, U):
    def solved():
        return solve(with_bath(source, two_bands, beta=8.0), U, -U / 2)

    S, general = solved(), generally(solved)
    assert isinstance(state(S), HalfFilledState) and not isinstance(state(general), HalfFilledState)
    assert S.report.unknowns == general.report.unknowns == Space(state(S).hierarchy).unknowns
    assert S.expectation(DOUBLE) == pytest.approx(general.expectation(DOUBLE), abs=2e-5)
    assert state(S).pair_averages()[1] == pytest.approx(state(general).pair_averages()[1], abs=2e-5)
    for name, tolerance in ("G_iw", 1e-4), ("Sigma_iw", 3e-4), ("G_w", 2e-3), ("Sigma_w", 2e-3):
        assert distance(getattr(S, name), getattr(general, name)) < tolerance


def test_the_self_energy_holds_what_h_int_holds():
    plain, centred = (with_bath("Delta_iw", two_bands) for _ in range(2))
    plain.solve(2 * DOUBLE, -NUMBER, verbosity=0)
    centred.solve(2 * (n("up", 0) - 0.5) * (n("down", 0) - 0.5), 0 * NUMBER, verbosity=0)
    assert isinstance(state(centred), HalfFilledState)
    assert plain.Sigma_iw["up"].data - centred.Sigma_iw["down"].data == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("baths", "options"),
    [
        ((two_bands,), {"level": -1 + 1e-5}),
        ((two_bands,), {"field": 1e-5}),
        ((two_bands, lambda z: 1.00001 * two_bands(z)), {}),
        ((lambda z: two_bands(z + 1e-4),), {}),
        ((lambda z: two_bands(z + 0.1), lambda z: two_bands(z - 0.1)), {}),
        ((two_bands,), {"tier": 2, "n_poles": 2}),
    ],
    ids=["doped", "field", "unequal baths", "shifted bath", "antiferromagnet", "plain cut"],
)
def test_a_small_asymmetry_is_not_lost(baths, options):
    S = solve(with_bath("Delta_iw", *baths), **{"level": -1, "accuracy": 2e-2} | options)
    assert not isinstance(state(S), HalfFilledState)


def test_a_double_occupancy_that_hardly_relaxes_is_left_to_detailed_balance():
    def narrow(z):
        return band(z, 0.01, width=0.3)

    S = solve(with_bath("Delta_iw", narrow, beta=1.5), 4, -2)
    assert state(S).n_slow
    assert_right(S, exact(narrow, beta=1.5, U=4, level=-2, sites=3))


def test_large_tables_are_built_in_pieces_and_not_kept(monkeypatch):
    def solved():
        return green(solve(with_bath("Delta_iw", two_bands), 2, -1))

    usual = solved()
    majorana.remembered.cache_clear()
    monkeypatch.setattr(half_filling, "_REMEMBERED", 0)
    monkeypatch.setattr("triqs_heom.runtime.threads.ROUND", 1e4)
    monkeypatch.setattr(majorana, "CACHED", 0)
    assert np.array_equal(solved(), usual) and not majorana.remembered.cache_info().currsize


def test_a_run_that_nearly_breaks_down_begins_anew_with_the_same_result(monkeypatch):
    def solved():
        return solve(with_bath("Delta_w", two_bands, beta=8.0), 1.7, -0.85)

    straight = solved()
    monkeypatch.setattr(lanczos, "_JUMP", 1.0)
    monkeypatch.setattr(half_filling, "_DETOUR", 0.1)
    S = solved()
    for name, tolerance in ("G_iw", 1e-4), ("Sigma_iw", 3e-4), ("G_w", 2e-3), ("Sigma_w", 2e-3):
        assert 0 < distance(getattr(S, name), getattr(straight, name)) < tolerance


def test_a_long_run_neither_overflows_nor_underflows():
    def in_units(unit):
        S = with_bath("Delta_iw", lambda z: unit * two_bands(z / unit), beta=20 / unit)
        return unit * solve(S, 2 * unit, -unit).G_iw["up"].data

    for unit in 1e-6, 1e6:
        assert in_units(unit) == pytest.approx(in_units(1.0), abs=2e-3)
