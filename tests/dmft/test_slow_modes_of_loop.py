"""Near a transition the loop either gets to its fixed point or says that it has not."""

from functools import partial

import numpy as np
import pytest
from hard_cases import band, solve, with_bath

from triqs_heom import ConvergenceWarning
from triqs_heom.dmft import Bethe, Controls, Model, run
from triqs_heom.dmft.mixing import Anderson
from triqs_heom.dmft.slow_mode import SlowMode
from triqs_heom.operators import n


@pytest.mark.parametrize("slope", [0.9, 0.98, 0.995, 1.0, 1.005, 1.05])
@pytest.mark.parametrize("seed", range(5))
def test_the_error_covers_the_way_to_the_fixed_point_of_a_mean_field_magnet(slope, seed):
    """m = tanh(slope · m) drives a fast variable, and now and then the map jumps as a refitted bath does."""
    exact = 1.0
    for _ in range(20_000):
        exact = np.tanh(slope * exact)
    random, noise, offset = np.random.default_rng(seed), 3e-4, 0.0
    x, mixer, mode = np.array([0.8, 0.0]), Anderson(), SlowMode()
    for _ in range(100):
        if jumped := random.random() < 0.15:
            offset = noise * random.uniform(-1, 1)
            mixer.forget_last()
        residual = np.array([np.tanh(slope * x[0]) + offset * x[0], 0.3 * x[1] + x[0] ** 2]) - x
        mode = mode.after(x, residual, {"m": x[0]}, jumped)
        step = mixer.step(x, residual, lambda vector: vector, mode.present_amplification)
        if max(mode.distance(residual), *np.abs(residual), *np.abs(step)) < 1e-3:
            break
        x = x + step
    else:
        pytest.fail("no convergence")
    assert abs(abs(x[0]) - exact) < mode.error("m", 2 * noise) + 1e-3 < 0.06


def test_a_small_magnetization_hardly_changes_just_inside_the_neel_phase():
    """At U = 2 and β = 10 a plain iteration multiplies it by 1.002, as found with `accuracy=5e-4`."""
    S, ms = with_bath("Delta_iw", partial(band, t2=0.25), beta=10.0), []
    for i in range(16):
        solve(S, U=2.0, level=-1.0, field=1e-3 * (i == 6))
        ms.append(S.expectation(n("up", 0) - n("down", 0)))
        S.Delta_iw["up"] << 0.25 * S.G_iw["down"]
        S.Delta_iw["down"] << 0.25 * S.G_iw["up"]
    assert abs(ms[-1]) > 1e-3 and abs(ms[-1] / ms[-5]) ** 0.25 == pytest.approx(1.002, abs=0.02)


def test_a_small_residual_in_a_slow_mode_is_not_taken_for_convergence():
    """The run starts from a solution, but is told that its residuals are amplified a million times."""
    model = Model(lattice=Bethe(), U=1.5, beta=2)
    solution = run(model)
    bath = solution._next.slow_mode.previous[0]
    solution._next.slow_mode = SlowMode(1e6, bath / np.linalg.norm(bath), slopes={"double_occupancy": 1.0})
    with pytest.warns(ConvergenceWarning, match="transition is near"):
        result = run(model, Controls(max_iterations=1), start=solution)
    assert result.history[-1].residual < 5e-3 < result.history[-1].distance
    assert result.errors["double_occupancy"] > 10 * solution.errors["double_occupancy"]
