"""Lattice sums against plain sums over k and quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

from triqs_heom.dmft import Bethe, Cubic, DensityOfStates, Model, Square, TightBinding, run, scan
from triqs_heom.dmft.self_consistency import SelfConsistency
from triqs_heom.numerics.hilbert import retarded
from triqs_heom.operators import n

Z = np.array([0.3j, 0.2 + 0.25j, -0.5 + 0.3j, 0.9 + 0.2j, -1.4 + 1e-9j, 30j])


def band(dimensions, points):
    cosines = np.cos(np.pi * (np.arange(points) + 0.5) / points)
    return np.mean(np.meshgrid(*[cosines] * dimensions), axis=0).ravel()


@pytest.mark.parametrize(("lattice", "dimensions"), [(Square(), 2), (Cubic(), 3)])
def test_closed_forms_equal_the_sum_over_k(lattice, dimensions):
    energies = band(dimensions, 30)
    np.testing.assert_allclose(lattice.hilbert(Z), (1 / (Z[:, None] - energies)).mean(axis=1), atol=1e-7)
    assert lattice.variance == pytest.approx(energies.var())


@pytest.mark.parametrize("lattice", [Bethe(), Square(), Cubic()])
def test_the_spectrum_on_the_real_axis_is_positive_with_weight_one(lattice):
    w = np.linspace(-1.5, 1.5, 6000)
    spectrum = -lattice.hilbert(w + 1e-12j).imag / np.pi
    assert spectrum.min() > -1e-12
    assert spectrum.sum() * (w[1] - w[0]) == pytest.approx(1, abs=5e-4)


def test_a_table_is_transformed_exactly_near_the_axis_and_far_away():
    random = np.random.default_rng(1)
    energies, values = np.sort(random.uniform(-1, 3, 200)), random.uniform(0, 1, 200)
    dos = DensityOfStates(energies, values)
    for z in (0.5 + 0.1j, -1.3 + 0.01j, 20 + 1j):
        integrand = lambda e, z=z: np.interp(e, energies, values) / (z - e)  # noqa: E731
        exact = quad(integrand, *energies[[0, -1]], points=energies, limit=500, complex_func=True)[0]
        assert dos.hilbert(np.array([z]))[0] * dos.weight == pytest.approx(exact, rel=1e-9)
    np.testing.assert_allclose(
        -dos.hilbert(energies[1:-1] + 1e-13j).imag * dos.weight / np.pi, values[1:-1], atol=1e-6
    )
    far = np.array([1e4j])
    assert ((far - dos.centre - 1 / dos.hilbert(far)) * far)[0] == pytest.approx(dos.variance, rel=1e-3)


def test_kramers_kronig_on_the_mesh():
    w = np.linspace(-3, 3, 1201)
    exact = Bethe().hilbert(w - 0.4 + 1e-14j)[:, None, None] * np.array([[1, 0.3j], [-0.3j, 0.5]])
    spectrum = (exact.conj().swapaxes(1, 2) - exact) / (2j * np.pi)
    away_from_edges = np.abs(np.abs(w - 0.4) - 1) > 0.1
    np.testing.assert_allclose(retarded(spectrum)[away_from_edges], exact[away_from_edges], atol=2e-3)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_orbitals_and_sublattices_equal_the_inverse_of_the_whole_cell(size):
    random = np.random.default_rng(size)
    hopping, level = (x + x.conj().T for x in random.normal(size=(2, size, size, 2)) @ [0.2, 0.2j])
    h_k = band(1, 12)[:, None, None] * hopping + level
    lattice = TightBinding(h_k)
    here, there = (Z[:3, None, None] * np.eye(size) + shift * hopping for shift in (0.2, -0.7))
    np.testing.assert_allclose(lattice.local(here), np.linalg.inv(here[:, None] - h_k).mean(axis=1))
    cell = [
        [np.block([[a - level, level - h], [level - h, b - level]]) for h in h_k]
        for a, b in zip(here, there, strict=True)
    ]
    np.testing.assert_allclose(
        lattice.local_staggered(here, there), np.linalg.inv(cell).mean(axis=1)[:, :size, :size]
    )


def test_a_weight_counts_as_repeated_k_points():
    h_k, weights, zeta = np.array([-0.5, 0.1, 0.7, 0.1])[:, None, None], [3, 1, 0, 2], Z[:, None, None]
    weighted, repeated = TightBinding(h_k, weights), TightBinding(np.repeat(h_k, weights, axis=0))
    np.testing.assert_allclose(weighted.local(zeta), np.average(1 / (zeta[:, None] - h_k), 1, weights))
    np.testing.assert_allclose(*(each.local_staggered(zeta, zeta + 0.3) for each in (weighted, repeated)))
    assert weighted.variance == pytest.approx(repeated.variance)


def test_a_staggered_band_equals_the_sum_over_k():
    here, there = (Z + 0.4)[:, None, None], (Z - 0.3 + 0.1j)[:, None, None]
    summed = TightBinding(band(2, 30)[:, None, None]).local_staggered(here, there)
    np.testing.assert_allclose(Square().local_staggered(here, there), summed, atol=1e-7)


GAPPED = DensityOfStates([-3, -2, -1, 1, 1.5, 2], [0, 1, 0, 0, 3, 0])


@pytest.mark.parametrize("lattice", [Bethe(), Square(), GAPPED, TightBinding(band(1, 8)[:, None, None])])
@pytest.mark.parametrize("width", [0.5, 1e-7, 0])
def test_the_bath_on_the_mesh_gives_back_the_matsubara_hybridization(lattice, width):
    """Even with delta peaks in Δ, or a Mott pole in Σ."""
    sums = SelfConsistency(Model(lattice=lattice, U=2, beta=10, mu=0.3))

    def sigma(z):
        return [(0.6 + 1 / (z + 1j * width))[:, None, None]]

    bath = sums.bath(sigma, 0.3)[0][:, 0, 0]
    direct = sums.hybridization(sums.iw, 0.3, sigma(sums.iw))[0][:20, 0, 0]
    assert bath.real.min() >= 0
    through_mesh = (sums.spacing / (sums.iw[:20, None] - sums.w)) @ bath
    np.testing.assert_allclose(through_mesh, direct, atol=5e-3 * np.abs(direct).max())


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"U": 2, "beta": -1}, ValueError, "beta must be"),
        ({"U": np.nan}, ValueError, "U must be finite"),
        ({"U": "2"}, TypeError, "real number"),
        ({}, ValueError, "either U or h_int"),
        ({"U": 2, "filling": 2}, ValueError, "below 2"),
        ({"U": 2, "filling": 1, "mu": 1}, ValueError, "not both"),
        ({"U": 2, "lattice": GAPPED, "afm": True}, ValueError, "bipartite"),
        ({"h_int": n("up", 0) * n("dn", 0)}, ValueError, "'dn'"),
        ({"h_int": n("up", 0) * n("down", 0) + n("up", 0)}, ValueError, "alike"),
        ({"U": 2, "beta": 1e6}, ValueError, "units of the band"),
    ],
)
def test_bad_models_are_refused(parameters, error, message):
    with pytest.raises(error, match=message):
        SelfConsistency(Model(**({"lattice": Bethe(), "beta": 10} | parameters)))


class Wide(Bethe):
    variance, band_edges = 1.0, (-2.0, 2.0)

    def hilbert(self, z):
        return super().hilbert(z / 2) / 2


class Impostor(Wide):
    name = "bethe"


class Forgetful(Bethe):
    name = "forgetful"

    def __init__(self, width=1.0):
        self.width = width

    def hilbert(self, z):
        return super().hilbert(z / self.width) / self.width


@pytest.mark.parametrize("lattice", [Wide(), Impostor(), Forgetful(2.0)])
def test_a_lattice_that_would_come_back_as_another_is_not_stored(lattice, tmp_path):
    model = Model(lattice=lattice, U=1, beta=2)
    with pytest.raises(ValueError, match="would not come back whole"):
        run(model, out=tmp_path / "run.h5")
    with pytest.raises(ValueError, match="would not come back whole"):
        scan(model, "U", [1, 2], out=tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())
