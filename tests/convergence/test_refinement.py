"""The refinement, with engines and closures that are added from outside the package."""

from functools import partial
from itertools import count

import numpy as np
import pytest
from clocks import ticking
from hard_cases import assert_right, band, exact, green, matsubara, relative_error, solve, with_bath, write
from solver_cases import NUMBER

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.engines import ENGINES, Engine, Forecast, State, Unsuitable
from triqs_heom.engines.hierarchy.closures import CLOSURES, Cut
from triqs_heom.gf import SemiCircular
from triqs_heom.interop import progress
from triqs_heom.model import Green
from triqs_heom.numerics import lanczos
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n
from triqs_heom.runtime import deadline


class FreeLevel(Engine):
    """One level without interaction. The resolution is the number of terms in the Matsubara sum for n."""

    def __init__(self, task):
        super().__init__(task)
        if not (task.problem.is_free and task.problem.n_modes == 1 and isinstance(task.question, Green)):
            raise Unsuitable("anything but G of a free level")

    def start(self, baths, held):
        self.baths = baths
        return 2

    def forecast(self, terms):
        return Forecast(f"{terms} terms", seconds=1e-9 * terms, memory=16 * terms)

    def solve(self, terms, coarser):
        return FreeState(self.task.problem, self.baths, terms)

    def finer(self, terms, state):
        return 2 * terms


class FreeState(State):
    def __init__(self, problem, baths, terms):
        self.problem, self.baths, self.unknowns = problem, baths, terms

    def __call__(self, z):
        delta = sum(self.baths.modes[0].propagators(z))
        return 1 / (z[:, None, None] - self.problem.levels - delta), 0 * delta

    def green(self, z, tolerance, is_rough=False):
        return self

    def density_matrix(self):
        beta = self.problem.beta
        filling = 0.5 + 2 / beta * self(matsubara(beta, self.unknowns))[0].real.sum()
        return np.diag([1 - filling, filling]) + 0j


def free_level(**options):
    return solve(with_bath("Delta_iw", band), U=0, **options)


@pytest.mark.parametrize("engine", ["toy", "auto"])
def test_an_engine_from_outside_is_refined_to_the_accuracy(monkeypatch, engine):
    monkeypatch.setitem(ENGINES, "toy", FreeLevel)
    S = free_level(engine=engine)
    assert S.report.engine == "toy" and S.report.unknowns > 16
    assert_right(S, exact(band, U=0))


def test_what_an_engine_cannot_take_falls_to_another_or_is_refused_by_name(monkeypatch):
    monkeypatch.setitem(ENGINES, "toy", FreeLevel)
    assert solve(with_bath("Delta_iw", band)).report.engine == "sparse"
    static = free_level().susceptibility(NUMBER, times=[0.5])
    assert abs(static - free_level(engine="sparse").susceptibility(NUMBER, times=[0.5])) < 1e-3 < abs(static)
    with pytest.raises(ValueError, match="'toy' cannot take anything but G of a free level"):
        solve(with_bath("Delta_iw", band), engine="toy")
    with pytest.raises(ValueError, match="'exact' cannot take a bath that is not a few sharp levels"):
        solve(with_bath("Delta_iw", band), engine="exact")
    with pytest.raises(ValueError, match="no engine 'nrg'.*'auto', 'exact', 'free', 'sparse'"):
        free_level(engine="nrg")


def test_the_best_result_is_returned_and_its_resolution_held(monkeypatch):
    starts = []

    class Failing(FreeLevel):
        def start(self, baths, held):
            starts.append(held)
            return super().start(baths, held)

        def solve(self, terms, coarser):
            state = super().solve(terms if terms <= 16 else 1, coarser)
            state.error, state.held = 0.9 * (terms > 16), lambda: state.unknowns
            return state

    monkeypatch.setitem(ENGINES, "toy", Failing)
    S = with_bath("Delta_iw", band)
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="Finer resolutions do not lower it"):
            solve(S, U=0, engine="toy")
    assert S.report.unknowns == 16 and starts == [None, None, 16, 16]
    assert abs(S.expectation(n("up", 0)) - exact(band, U=0).density[0, 0]) < S.report.error_estimate < 0.1


def test_a_closure_from_outside(monkeypatch):
    class EvenTiers(Cut):
        def after(self, budget):
            return budget + 2

    monkeypatch.setitem(CLOSURES, "even", EvenTiers)
    S = solve(with_bath("Delta_iw", band, beta=2), closure="even")
    assert S.report.tier % 2 == 0
    assert_right(S, exact(band, beta=2))


def test_a_hopeless_job_is_refused_before_it_starts(monkeypatch):
    class Slow(FreeLevel):
        def forecast(self, terms):
            return Forecast("a million terms", 1e5, 0, "Use fewer.")

        def solve(self, terms, coarser):
            pytest.fail("it was started")

    monkeypatch.setitem(ENGINES, "toy", Slow)
    with pytest.raises(TimeoutError, match="a million terms.*100000 s, but max_time=60.*Use fewer"):
        free_level(engine="toy", max_time=60)
    with pytest.raises(TimeoutError, match="100000 s; give max_time"):
        free_level(engine="toy")


def test_one_deadline_covers_the_search_for_slow_modes():
    max_time = 3
    S = Solver(20, [("up", 2), ("down", 2)])
    S.Delta_iw << 0.25 * SemiCircular(1.0)
    h_int = h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 2.0, 0.3), 0.3, off_diag=True)
    with pytest.raises(TimeoutError, match=f"max_time={max_time}"), ticking(5e-3) as clock:
        S.solve(h_int, [np.diag([-2.0, -1.9])] * 2, max_time=max_time, engine="sparse", verbosity=0)
    assert clock.monotonic() < 1.2 * max_time + 1


def test_a_long_solve_shows_progress_and_a_short_one_does_not(monkeypatch, capsys):
    S = with_bath("Delta_iw", band)
    monkeypatch.setattr(progress, "monotonic", lambda: 0)
    S.solve(2 * n("up", 0) * n("down", 0), -0.6 * NUMBER)
    assert "after" not in capsys.readouterr().out
    monkeypatch.setattr(progress, "monotonic", count().__next__)
    S.solve(2 * n("up", 0) * n("down", 0), -0.6 * NUMBER)
    assert "after 11 s, at the solve" in (printed := capsys.readouterr().out) and "unknowns" in printed


def test_an_unconverged_detailed_balance_is_no_converged_state(monkeypatch):
    def gapped(z):
        return band(z, 0.04, -1.2, 0.4) + band(z, 0.03, 1.0, 0.4)

    problem = {"level": -0.8, "field": 0.02, "spectra": False, "max_memory": 3e7}
    assert solve(with_bath("Delta_iw", gapped, beta=20), **problem).report.converged
    monkeypatch.setattr(lanczos, "_MOST_STEPS", 8)
    with pytest.warns(ConvergenceWarning):
        solve(with_bath("Delta_iw", gapped, beta=20), **problem)


def test_the_lehmann_weights_count_against_max_memory():
    random = np.random.default_rng(0).normal(size=(3, 3))
    h_int = h_int_kanamori(["up", "down"], 3, *U_matrix_kanamori(3, 2.0, 0.3), 0.3, off_diag=True)
    S, levels = Solver(1, [("up", 3), ("down", 3)]), [random + random.T] * 2
    S.solve(h_int, levels, max_memory=3e5, spectra=False, verbosity=0)
    with pytest.raises(MemoryError, match="Diagonalizing 6 modes would need"):
        S.solve(h_int, levels, max_memory=3e5, verbosity=0)
    S.solve(h_int, levels, max_memory=3e7, verbosity=0)
    assert S.report.engine == "exact" and relative_error(green(S)[0], green(S)[1]) < 1e-10


@pytest.fixture
def tried(monkeypatch):
    """What an engine solves that promises much, but is lost unless the bath is weak. Another stands by."""
    tried = []

    class Hopeful(FreeLevel):
        @property
        def is_lost(self):
            return abs(self.task.problem.hybridization(matsubara(5.0, 1))).max() > 0.02

        def seconds_to_converge(self, first):
            return 0.0

        def forecast(self, terms):
            return Forecast(f"{terms} terms", seconds=terms / 2 * self.is_lost, memory=0)

        def solve(self, terms, coarser):
            tried.append(terms)
            state = super().solve(terms, coarser)
            state.error = 0.5 * self.is_lost
            return state

    class Steady(FreeLevel):
        is_steady = True

        def seconds_to_converge(self, first):
            return 60.0

    monkeypatch.setitem(ENGINES, "hopeful", Hopeful)
    monkeypatch.setitem(ENGINES, "steady", Steady)
    return tried


def test_a_steady_engine_takes_over_from_one_that_turns_out_dearer(tried):
    S = free_level()
    assert S.report.engine == "steady" and set(tried) == {2, 4, 8}
    assert_right(S, exact(band, U=0))


def test_an_engine_that_is_lost_gives_way_even_to_one_that_may_not_finish(tried):
    assert free_level(max_time=30).report.engine == "steady"


def test_a_loop_holds_its_engine_until_its_bath_has_changed(tried):
    S = free_level()
    for t2, engine, is_tried in (0.1005, "steady", False), (0.04, "steady", True), (0.005, "hopeful", True):
        tried.clear()
        for _, delta in S.Delta_iw:
            write(delta, partial(band, t2=t2))
        assert (solve(S, U=0).report.engine, bool(tried)) == (engine, is_tried)


def test_a_plan_that_has_stopped_working_is_replaced(monkeypatch):
    class Spoilt(FreeLevel):
        def start(self, baths, held):
            self.error = 0.5 * bool(held)
            return super().start(baths, held)

        def solve(self, terms, coarser):
            state = super().solve(terms, coarser)
            state.error, state.held = self.error, lambda: terms
            return state

        def finer(self, terms, state):
            return 2 * terms if terms < 4096 else None

    monkeypatch.setitem(ENGINES, "toy", Spoilt)
    assert_right(solve(free_level(engine="toy"), U=0, engine="toy"), exact(band, U=0))


def test_a_result_is_kept_if_time_runs_out_in_the_next_forecast(monkeypatch):
    class Late(FreeLevel):
        def forecast(self, terms):
            if terms > 4:
                raise deadline.OutOfTime
            return super().forecast(terms)

    monkeypatch.setitem(ENGINES, "toy", Late)
    with pytest.warns(ConvergenceWarning, match="max_time allows no finer resolution"):
        assert free_level(engine="toy").report.unknowns == 4
