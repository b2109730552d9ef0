"""How a loop gets from one bath to the next, and what it remembers on the way."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from hard_cases import band, solve, with_bath, write

from triqs_heom.convergence.outcome import Trial
from triqs_heom.dmft import Bethe, Controls, Model, loop
from triqs_heom.dmft.band_edges import BandEdges
from triqs_heom.dmft.impurity_step import ImpurityStep
from triqs_heom.dmft.next_bath import BathMixer
from triqs_heom.dmft.result import Checkpoint
from triqs_heom.dmft.self_consistency import SelfConsistency


def test_the_collapse_of_a_metal_leaves_no_holes_in_the_hubbard_bands():
    """A bath with holes and spikes takes a hierarchy of a million unknowns, in place of some thousand."""
    results = loop.iterations(Model(lattice=Bethe(), U=2.7, beta=50), Controls(), None, None)
    for _, result in zip(range(7), results, strict=False):
        bands = (abs(result.omega) > 1.1) & (abs(result.omega) < 1.9)
        spectrum = result._next.bath[0, :, 0, 0].real
        assert spectrum[bands].min() > 0.03 * spectrum.max()
    assert result.double_occupancy == pytest.approx(0.0197, abs=1e-3)


def test_the_bands_of_a_mott_insulator_move_with_u():
    def first_change(start, U):
        results = loop.iterations(Model(lattice=Bethe(), U=U, beta=8), Controls(), None, start)
        return next(results).history[0].residual

    rough = Controls(accuracy=2e-2, tolerance=1e-2, spectral_accuracy=0.5)
    start = loop.run(Model(lattice=Bethe(), U=5, beta=8), rough)
    assert first_change(start, 4) < 0.03 and first_change(start, 6) < 0.03


@pytest.mark.parametrize(("error", "is_slope"), [(1.0, False), (1e-9, True)])
def test_a_step_across_a_new_fit_is_a_slope_only_if_it_exceeds_the_errors(error, is_slope):
    sums = SelfConsistency(Model(lattice=Bethe(), U=1.5, beta=3))
    impurity, mixer = ImpurityStep(sums), BathMixer(sums, 1e-2)
    state, past = Checkpoint(sums.first_bath(), 0.75), []
    for n_poles in 4, 5:
        solution = impurity.solve(state.bath, state.mu, accuracy=1e-2, spectral_accuracy=loop.DRAFT)
        report = SimpleNamespace(tier=4, n_poles=n_poles, error_estimate=error, distance=1.0)
        edges = BandEdges(sums, solution, state.bath, state.mu)
        state, _ = mixer.advance(state, replace(solution, report=report), edges, {}, past)
        past.append(report)
    assert len(mixer.anderson.steps) == is_slope


def test_a_loop_keeps_a_depth_that_it_has_needed_twice(monkeypatch):
    S, is_settled = with_bath("Delta_iw", band), Trial.is_settled

    def budget(share):
        """Of a solve in which each estimate has to meet this share of the accuracy."""
        monkeypatch.setattr(Trial, "is_settled", lambda t, accuracy, n: is_settled(t, share * accuracy, n))
        for _, delta in S.Delta_iw:
            write(delta, band)
        return solve(S, accuracy=3e-2)._results.solution.parts[0].restart.state.hierarchy.budget

    usual, deep, after_once, again, after_twice = map(budget, (1, 1e-3, 1, 1e-3, 1))
    assert usual == after_once < deep == again == after_twice
