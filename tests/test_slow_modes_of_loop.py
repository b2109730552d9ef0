"""Near a transition the loop either gets to its fixed point or says that it has not."""

import numpy as np
import pytest

from triqs_heom.dmft import Bethe, Controls, Model, loop
from triqs_heom.dmft.mixing import Anderson
from triqs_heom.dmft.slow_mode import SlowMode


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


def test_a_melting_magnetization_has_not_converged_and_is_within_its_error_of_zero():
    """U = 2, β = 10 is just above the Néel temperature: m drains to below 0.01.

    The run is judged when it has first measured the slow mode. Later steps of so coarse a solver are erratic.
    """
    model = Model(lattice=Bethe(), U=2, beta=10, afm=True)
    controls = Controls(accuracy=3e-2, n_poles=6, tolerance=1e-2, max_iterations=12)
    results = loop.iterations(model, controls, None, None)
    result = next(x for x in results if x.history[-1].amplification > loop.CRITICAL)
    assert "transition is near" in loop._what_is_left(model, controls, result.history[-1])
    assert result.history[-1].residual < 5e-2 and not result.converged
    assert 0.2 < abs(result.magnetization) < result.errors["magnetization"] < 1
