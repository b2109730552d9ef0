"""The mixer on maps with known fixed points."""

import numpy as np
import pytest

from triqs_heom.dmft.mixing import Anderson


def iterate(function, x, count):
    mixer = Anderson()
    for _ in range(count):
        x = x + mixer.step(x, function(x) - x, lambda vector: vector)
    return x


def test_mixing_beats_plain_iteration_on_a_slow_map():
    rates = np.array([0.9, 0.5, -0.3])
    assert np.abs(iterate(lambda x: rates * x, np.full(3, 0.3), 8)).max() < 1e-4 < 0.3 * 0.9**8


@pytest.mark.parametrize(
    ("residuals", "mean"),
    [([3, -2, 2, -1], 0.5), ([2, 2, 1, 1], None), ([9, -9, 1, -1], None), ([1, -1], None)],
)
def test_only_small_residuals_that_cancel_are_taken_for_noise(residuals, mean):
    assert Anderson(recent=[np.float64(x) for x in residuals]).mean_of_noise(abs, limit=5) == mean


@pytest.mark.parametrize(
    ("slope", "share"), [(0.6, 1), (-0.25, 0.8), (1j, 0.5), (np.exp(0.3j), 0.5), (-3, 0.5)]
)
def test_whole_steps_are_taken_unless_the_map_turns_or_overshoots(slope, share):
    step = np.array([1.0, 2j])
    assert Anderson([step], [(slope - 1) * step]).relaxation(slice(None)) == pytest.approx(share)


def test_mixing_leaves_an_unstable_fixed_point():
    """Mean-field magnetism: the root nearest to the start is m = 0, and the stable one is 0.65857."""
    assert iterate(lambda m: np.tanh(1.2 * m), np.array([0.02]), 20)[0] == pytest.approx(0.65857, abs=1e-4)
