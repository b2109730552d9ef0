"""Superconductors, phonons and clusters in the loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from triqs_heom import Phonon
from triqs_heom.dmft import Bethe, Cluster, Model, Square, load, run
from triqs_heom.plot import run_figure


def test_the_pairing_at_half_filling_is_the_antiferromagnets_moment(tmp_path):
    paired = run(Model(lattice=Bethe(), U=-3, beta=15, superconducting=True), out=tmp_path / "run.h5")
    ordered = run(Model(lattice=Bethe(), U=3, beta=15, afm=True))
    assert ordered.magnetization > 0.5
    assert_allclose(2 * paired.pairing, ordered.magnetization, atol=0.01)
    stored = load(tmp_path / "run.h5")
    assert stored.pairing == paired.pairing and stored.model.superconducting
    assert_allclose(stored.anomalous["Sigma_w"].data, paired.anomalous["Sigma_w"].data)
    assert_allclose(abs(stored.anomalous["Sigma_iw"].data[-1]), 3 * stored.pairing, rtol=0.02)
    assert run_figure(stored).axes


@pytest.mark.parametrize(("beta", "published"), [(25, 0.425), (21, 0.362)])
def test_the_square_lattice_agrees_with_edipack(beta, published):
    result = run(Model(lattice=Square(), U=-4, beta=beta, superconducting=True))
    assert_allclose(result.pairing, published, atol=0.015)


@pytest.mark.slow
def test_a_doped_superconductor():
    """Pairs are spins in a field, whose transverse moment falls about as √(n(2 − n))."""
    half, doped = (
        run(Model(lattice=Bethe(), U=-2, beta=15, filling=n, superconducting=True)) for n in (1, 0.7)
    )
    assert_allclose(doped.density, 0.7, atol=1e-3)
    assert_allclose(doped.pairing, half.pairing * np.sqrt(0.7 * 1.3), atol=0.02)


def test_a_fast_phonon_only_lowers_the_repulsion(tmp_path):
    model = Model(lattice=Bethe(), U=1.6, beta=3, filling=0.8, phonons=[Phonon(g=0.6, omega=8)])
    result, static = (
        run(model, out=tmp_path / "run.h5"),
        run(Model(lattice=Bethe(), U=1.51, beta=3, filling=0.8)),
    )
    assert_allclose(result.double_occupancy, static.double_occupancy, atol=0.0015)
    assert load(tmp_path / "run.h5").model.phonons[0].omega == 8


def test_a_free_cluster_is_the_square_lattice(tmp_path):
    run(Model(lattice=Cluster("2x2"), U=0, beta=4, filling=0.9), out=tmp_path / "run.h5")
    result, k = load(tmp_path / "run.h5"), 2 * np.pi * (np.arange(200) + 0.5) / 200
    band = -(np.cos(k) + np.cos(k)[:, None]) / 2
    f = expit(4 * (result.mu - band))
    assert_allclose([2 * f.mean(), result.kinetic_energy], [0.9, 2 * (f * band).mean()], rtol=0.005)
    w = np.linspace(-1, 1, 41)
    periodized = result.spectral_function([[0.2, 0.1, 0]], w, broadening=0.1)[:, 0, 0]
    level = -(np.cos(0.4 * np.pi) + np.cos(0.2 * np.pi)) / 2 - result.mu
    assert_allclose(periodized, 0.1 / np.pi / ((w - level) ** 2 + 0.01), rtol=0.005)
    assert any("node" in str(axes.get_legend_handles_labels()[1]).lower() for axes in run_figure(result).axes)


def test_a_warm_dimer_is_near_the_single_site():
    dimer, site = (run(Model(lattice=x, U=1, beta=2, filling=0.8)) for x in (Cluster("2x1"), Square()))
    assert_allclose([dimer.mu, dimer.potential_energy], [site.mu, site.potential_energy], atol=0.005)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"afm": True, "superconducting": True}, "other order"),
        ({"lattice": Cluster("2x1"), "afm": True}, "order|one site"),
    ],
)
def test_combinations_that_are_not_solved_are_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        Model(**{"lattice": Bethe(), "U": -1, "beta": 2} | given)
