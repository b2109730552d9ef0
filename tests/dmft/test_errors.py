"""The errors of a run's observables, and runs that once ended in a dead end."""

import shutil

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

from triqs_heom import ConvergenceWarning
from triqs_heom.dmft import Bethe, Controls, Cubic, Degenerate, Model, Wannier, load, run, scan


@pytest.mark.slow
def test_in_a_gap_the_error_of_mu_says_how_loosely_the_filling_fixes_it():
    """Two bands hold two electrons. The right μ makes holes and electrons equally many."""
    beta, levels, t = 20, np.array([-1.2, 2.4]), np.array([-0.1, -0.4])
    vectors = np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)])
    lattice = Wannier(vectors, np.array([np.diag(levels)] + 4 * [np.diag(t)]))
    cos = np.cos(2 * np.pi * np.arange(100) / 100)
    low, high = (e + 2 * hop * (cos[:, None] + cos) for e, hop in zip(levels, t, strict=True))
    exact = brentq(lambda mu: np.log(expit(beta * (mu - high)).sum() / expit(beta * (low - mu)).sum()), -2, 2)
    result = run(Model(lattice=lattice, U=0, beta=beta, filling=2))
    assert abs(result.mu - exact) < result.errors["mu"] < 1.6


def test_in_a_metal_the_filling_fixes_mu():
    assert run(Model(lattice=Bethe(), U=1, beta=5, filling=0.7)).errors["mu"] < 0.01


@pytest.mark.slow
def test_the_error_of_an_insulators_resistivity_includes_the_loops():
    """Near the spinodal. Runs at a fifth of the accuracy and of the tolerance give 173 to 177."""
    result = run(Model(lattice=Bethe(), U=2.38, beta=50), start=run(Model(lattice=Bethe(), U=2.6, beta=50)))
    transport = result.transport
    assert abs(transport.resistivity - 175) / 2 < transport.resistivity_error < transport.resistivity


@pytest.mark.slow
def test_far_from_the_spinodal_an_insulators_resistivity_is_well_known():
    """A run at a fifth of the accuracy and of the tolerance gives 381."""
    transport = run(Model(lattice=Bethe(), U=3, beta=10)).transport
    assert abs(transport.resistivity - 381) < transport.resistivity_error < 0.15 * transport.resistivity


def test_the_error_of_a_deep_insulators_resistivity_reaches_far_beyond_its_value():
    """The default run gives 1e9, and one at a fifth of the accuracy and of the tolerance 1e11."""
    transport = run(Model(lattice=Bethe(), U=3.893, beta=25.5)).transport
    assert transport.resistivity_error > 50 * transport.resistivity


def test_the_error_of_the_mass_covers_the_ripples_of_sigma():
    """Runs at a fifth of the accuracy and of the tolerance give 1.46."""
    mass, error = run(Model(lattice=Bethe(), U=-1.85, beta=6.5, mu=-1.15)).with_error("mass_enhancement")
    assert abs(mass - 1.46) < error < 0.4


def test_the_error_of_the_rate_covers_the_height_of_a_blurred_pole():
    """A warm Mott insulator. Runs at a fifth of the accuracy and of the tolerance give 13.7 to 14.0."""
    rate, error = run(Model(lattice=Cubic(), U=2.0406, beta=3.4281)).with_error("scattering_rate")
    assert abs(rate - 13.9) < error < 0.6 * rate


def test_a_scans_table_has_no_mass_where_there_is_no_quasiparticle():
    table = scan(Model(lattice=Bethe(), U=1, beta=8), "U", [1, 4], both_ways=False).table()
    for name in "mass_enhancement", "real_axis_Z", "mass_enhancement_error":
        assert table[name][0] > 0 and np.isnan(table[name][1])


@pytest.mark.slow
def test_bound_pairs_reach_their_filling():
    """At μ = −1.555 the loop has n = 0.6045, as has a plain damped one, and −1.5 is half filling."""
    result = run(Model(lattice=Bethe(), U=-3, beta=20, filling=0.75))
    assert result.mu == pytest.approx(-1.534, abs=2e-3) and result.density == pytest.approx(0.75, abs=1e-4)


def test_a_warmer_attraction_reaches_its_filling():
    result = run(Model(lattice=Bethe(), U=-2, beta=6, filling=1.4))
    assert run(Model(lattice=Bethe(), U=-2, beta=6, mu=result.mu), start=result).density == pytest.approx(
        1.4, abs=5e-3
    )


@pytest.mark.parametrize("U", [0.1, 0.11])
def test_a_cold_metal_with_a_weak_interaction_converges(U):
    """To second order −Im Σ(0) = (π/2) U² ρ³ π²T², with ρ = 2/π."""
    result = run(Model(lattice=Bethe(), U=U, beta=100))
    assert result.scattering_rate == pytest.approx(
        np.pi / 2 * U**2 * (2 / np.pi) ** 3 * (np.pi / 100) ** 2, rel=0.1
    )


def test_a_temperature_in_kelvin_is_doubted_at_once():
    with (
        pytest.warns(UserWarning, match="not in kelvin: 300 K would be T = 0.0259"),
        pytest.warns(ConvergenceWarning),
    ):
        run(Model(lattice=Bethe(), U=2, beta=1 / 300), Controls(max_iterations=1))


def test_one_control_leaves_the_defaults_of_the_others():
    model = Model(lattice=Degenerate(Bethe(), 3), U=2, beta=2)
    controls = Controls(max_iterations=100).completed(model)
    assert (controls.accuracy, controls.tolerance, controls.max_iterations) == (3e-2, 5e-3, 100)
    assert Controls(accuracy=5e-3).completed(model).accuracy == 5e-3


@pytest.mark.parametrize("is_scan", [False, True])
def test_a_job_leaves_the_file_that_another_has_written_meanwhile(tmp_path, is_scan):
    other, shared, model = tmp_path / "other.h5", tmp_path / "shared.h5", Model(lattice=Bethe(), U=1, beta=2)
    run(Model(lattice=Bethe(), U=0.5, beta=2), out=other)
    arguments = {"out": shared, "progress": lambda _: shutil.copy(other, shared)}
    with pytest.raises(FileExistsError, match="Another job has written"):
        scan(model, "U", [1, 1.2], **arguments) if is_scan else run(model, **arguments)
    assert load(shared).model.U == 0.5
    assert [load(path).model.U for path in tmp_path.glob("shared_*.h5")] == [1]
