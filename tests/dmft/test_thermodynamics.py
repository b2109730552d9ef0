"""Thermodynamics and response, against free electrons and against identities that the code does not use."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy

from triqs_heom import Phonon
from triqs_heom.dmft import Bethe, Controls, Model, free_energy, load, run, scan, staggered_susceptibility
from triqs_heom.plot import run_figure, scan_figure

WITH = Controls(thermodynamics=True)
ANGLES = (np.arange(1500) + 0.5) * np.pi / 1500
ENERGIES, WEIGHTS = np.cos(ANGLES), 2 * np.sin(ANGLES) ** 2 / 1500  # the semicircle


@cache
def bethe(**parameters):
    return run(Model(lattice=Bethe(), **parameters), WITH)


def free_electrons(beta, mu):
    e, f = ENERGIES, expit(beta * (mu - ENERGIES))
    entropy, energy = -2 * WEIGHTS @ (xlogy(f, f) + xlogy(1 - f, 1 - f)), 2 * WEIGHTS @ (e * f)
    gaps = e - e[:, None] + np.eye(len(e))
    bubble = (f[:, None] - f) / gaps + np.diag(beta * f * (1 - f))
    uniform = 2 * WEIGHTS @ bubble.diagonal()
    return {
        "entropy": entropy,
        "free_energy": energy - entropy / beta,
        "compressibility": uniform,
        "uniform_susceptibility": uniform,
        "staggered_susceptibility": 2 * WEIGHTS @ bubble[:, ::-1].diagonal(),
        "local_susceptibility": 2 * WEIGHTS @ bubble @ WEIGHTS,
        "kinetic_energy": energy,
    }


def test_free_electrons_have_their_closed_forms():
    result = bethe(U=0, beta=10, filling=0.8)
    for name, exact in free_electrons(10, result.mu).items():
        assert_allclose(getattr(result, name), exact, rtol=0.005, err_msg=name)


def test_a_file_keeps_them_and_the_figure_shows_the_local_susceptibility(tmp_path):
    model = Model(lattice=Bethe(), U=1, beta=2, filling=0.8)
    plain = run(model, out=tmp_path / "run.h5")
    assert plain.entropy is None and "entropy" not in plain.errors
    result, stored = run(model, WITH, out=tmp_path / "run.h5", resume=True), load(tmp_path / "run.h5")
    assert stored.entropy == result.entropy and stored.errors["entropy"] == result.errors["entropy"]
    w, chi, _ = stored.local_susceptibility_w
    positive = w.real > 0
    static = (
        2
        / np.pi
        * np.trapezoid(
            np.r_[chi[positive][0].imag / w[positive][0].real, chi[positive].imag / w[positive].real],
            np.r_[0, w[positive].real],
        )
    )
    assert_allclose(static, stored.local_susceptibility, rtol=0.02)
    assert any("χ" in axes.get_ylabel() for axes in run_figure(stored).axes)


def test_the_mott_insulator_has_the_entropy_of_a_free_spin():
    result = bethe(U=4, beta=10)
    assert abs(result.entropy - np.log(2)) < min(result.errors["entropy"], 0.005)


@pytest.mark.slow
def test_derivatives_of_a_doped_metal():
    """Each side of an identity comes from other runs, or by another route."""
    centre, step = bethe(U=2, beta=3, mu=0.4), 0.1
    assert centre.errors["entropy"] < 0.01

    def slope(name, varied, of=lambda result, name: getattr(result, name), width=step):
        own = {"U": 2, "T": 1 / 3, "mu": 0.4}
        ends = [own | {varied: own[varied] + sign * width} for sign in (-1, 1)]
        runs = [bethe(U=x["U"], beta=1 / x["T"], mu=x["mu"]) for x in ends]
        error = sum(x.errors[name] for x in runs) / (2 * width)
        return (of(runs[1], name) - of(runs[0], name)) / (2 * width), error

    def grand(result, name):
        return result.free_energy - result.mu * result.density

    assert_allclose(slope("free_energy", "U", grand)[0], centre.double_occupancy, atol=0.001)
    assert_allclose(slope("free_energy", "T", grand, 0.02)[0], -centre.entropy, rtol=0.005)
    assert_allclose(slope("density", "mu")[0], centre.compressibility, rtol=0.01)
    (left, error), (right, other_error) = slope("entropy", "mu"), slope("density", "T", width=0.02)
    assert abs(left - right) < min(error + other_error, 0.01)
    in_field = run(
        Model(lattice=Bethe(), U=2, beta=3, mu=0.4, field=0.02), Controls(accuracy=1e-3, tolerance=1e-4)
    )
    assert_allclose(in_field.magnetization / 0.02, centre.uniform_susceptibility, rtol=0.01)


def test_the_staggered_susceptibility_of_a_run_at_the_default_accuracy_has_an_honest_error():
    """Ten per cent above the Néel temperature. Runs at an accuracy of 2e-4 give 71.5 to 72.1."""
    value, error = staggered_susceptibility(run(Model(lattice=Bethe(), U=2, beta=1 / 0.11)))
    assert abs(value - 71.8) < error < 0.2 * value


@pytest.mark.slow
def test_the_staggered_susceptibility_diverges_where_the_order_sets_in():
    above, below = [0.11, 0.103], [0.09, 0.094]
    inverses = [1 / staggered_susceptibility(run(Model(lattice=Bethe(), U=2, beta=1 / T)))[0] for T in above]
    squares = [run(Model(lattice=Bethe(), U=2, beta=1 / T, afm=True)).magnetization ** 2 for T in below]
    assert_allclose(
        np.roots(np.polyfit(above, inverses, 1)), np.roots(np.polyfit(below, squares, 1)), rtol=0.03
    )


def test_the_specific_heat_of_free_electrons():
    T = np.linspace(0.16, 0.24, 5)
    sweep = scan(Model(lattice=Bethe(), U=0, beta=5, filling=0.8), "T", T, WITH, both_ways=False)
    f = expit((sweep.results[2].mu - ENERGIES) / T[2])
    moments = [2 * WEIGHTS @ (f * (1 - f) * ENERGIES**k) for k in range(3)]
    exact = (moments[2] - moments[1] ** 2 / moments[0]) / T[2] ** 2
    assert_allclose(sweep.table()["specific_heat"][2], exact, rtol=0.005)
    assert sweep.transition is None and "specific_heat" in str(sweep)
    labels = " ".join(axes.get_ylabel() for axes in scan_figure(sweep).axes)
    assert "specific heat" in labels and "uniform susceptibility (1/D)" in labels


@pytest.mark.slow
def test_the_first_order_transition_lies_between_the_spinodals_and_nearer_the_metals():
    """The metal is the stable phase over most of the coexistence region, which here ends at U = 2.40."""
    model = Model(lattice=Bethe(), U=2.3, beta=1 / 0.019)
    sweep = scan(model, "U", [2.3, 2.375, 2.39, 2.5], Controls(accuracy=2e-3))
    for index in 1, 2, 4, 5:
        value, error = free_energy(result := sweep.results[index], accuracy=2e-4)
        errors = result.errors | {"free_energy": error}
        sweep.results[index] = replace(result, free_energy=value, errors=errors)
    U, error = sweep.transition
    assert 2.38 < U < 2.405 and error < 0.03
    assert scan_figure(sweep).axes


def test_what_is_not_computed_is_refused():
    with pytest.raises(ValueError, match="phonons"):
        run(Model(lattice=Bethe(), U=1, beta=2, phonons=[Phonon(0.1, 0.5)]), WITH)
    with pytest.warns(UserWarning, match="not converged"):
        unfinished = run(Model(lattice=Bethe(), U=2, beta=2), Controls(max_iterations=1))
    with pytest.raises(ValueError, match="converged"):
        free_energy(unfinished)
