"""Near a transition the loop either gets to its fixed point or says that it has not."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hard_cases import band, solve, with_bath, write

from triqs_heom import ConvergenceWarning
from triqs_heom.dmft import Bethe, Controls, Model, loop
from triqs_heom.dmft.impurity_step import ImpurityStep
from triqs_heom.dmft.mixing import Anderson
from triqs_heom.dmft.next_bath import BathMixer
from triqs_heom.dmft.self_consistency import SelfConsistency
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


def test_a_melting_magnetization_has_not_converged_and_is_within_its_error_of_zero():
    """U = 2, β = 10 is just above the Néel temperature: m drains to below 0.01.

    The run is judged when it has first measured the slow mode. Later steps of so coarse a solver are erratic.
    """
    model = Model(lattice=Bethe(), U=2, beta=10, afm=True)
    controls = Controls(accuracy=3e-2, n_poles=6, tolerance=1e-2, max_iterations=12)
    results = loop.iterations(model, controls, None, None)
    count = next(x.iterations for x in results if x.history[-1].amplification > loop.CRITICAL)
    with pytest.warns(ConvergenceWarning, match="transition is near"):
        result = loop.run(model, replace(controls, max_iterations=count))
    assert result.history[-1].residual < 5e-2 and not result.converged
    assert 0.1 < abs(result.magnetization) < result.errors["magnetization"] < 1


def gapped(z, filling=0.0):
    return band(z - 1.4, t2=0.06) + band(z + 1.5, t2=0.06) + band(z, t2=filling)


def test_a_spin_that_was_slow_is_held_while_in_doubt_and_that_changes_no_result():
    def solved(*fillings):
        S = with_bath("Delta_w", gapped, beta=20.0)
        for filling in fillings:
            for _, delta in S.Delta_w:
                write(delta, partial(gapped, filling=filling))
            solve(S, level=-0.85, field=0.05, accuracy=2e-2, spectral_accuracy=10)
        return S._results.solution.parts[0].restart.state.n_slow, S.expectation(n("up", 0))

    fresh, after_a_gap = solved(0.12), solved(0.0, 0.12)
    assert (fresh[0], after_a_gap[0]) == (0, 1) and after_a_gap[1] == pytest.approx(fresh[1], abs=2e-3)


def test_the_next_bath_of_an_antiferromagnet_is_that_of_its_matsubara_self_energy():
    """Σ(ω) of so rough a solve is far from causal, and its repair alone would move Δ(iωₙ) by 2%."""
    sums = SelfConsistency(Model(lattice=Bethe(), U=2, beta=20, afm=True))
    solution = ImpurityStep(sums).solve(sums.first_bath(), 1.0, accuracy=3e-2, spectral_accuracy=loop.DRAFT)
    bath = BathMixer(sums, 3e-2)._returned(solution, 1.0)[:, :, 0, 0]
    wanted = sums.local(sums.zeta_iw(solution.sigma_iw, 1.0))[::-1, :20, 0, 0] / 4  # t² G of the other spin
    assert bath @ (sums.spacing / (sums.iw[:20] - sums.w[:, None])) == pytest.approx(wanted, abs=3e-4)
    assert bath.real.min() >= 0
