"""The Kubo formula, against plain sums over k, the Drude limit and the optical sum rule."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit

from triqs_heom.dmft import Bethe, Cubic, Model, Square, Triangular, load, scan
from triqs_heom.dmft.transport import Transport
from triqs_heom.h5 import HDFArchive

# The c of dΦ/dε = −c ε ρ(ε), which is 1/d in d dimensions.
CURVATURES = {Bethe: 3 * np.pi / 2, Square: 1 / 2, Cubic: 1 / 3}
W = np.linspace(-10, 10, 1001)


def model_sigma(z, field=0.0):
    """Causal, and without particle-hole symmetry."""
    sigma = 0.3 / (z + 1.2 + 0.7j) + 0.5 / (z - 0.9 + 0.5j)
    return np.array([sigma - field, sigma + field])


@pytest.mark.parametrize(("kind", "dimension", "field"), [(Square, 2, 0), (Cubic, 3, 0), (Square, 2, 0.4)])
def test_against_a_sum_over_k_in_absolute_units(kind, dimension, field):
    beta, mu, count = 5, 0.3, 24 if dimension == 2 else 16
    k = np.pi * (np.indices([count] * dimension).reshape(dimension, -1) + 0.5) / count
    energies, where = np.unique(np.round(-np.cos(k).mean(axis=0), 12), return_inverse=True)
    squares = np.bincount(where, (np.sin(k[0]) / dimension) ** 2) / k.shape[1]

    def spectra(w):
        """Of the two sublattices, as [ω, ε, site, site]."""
        up, down = (w + mu - model_sigma(w, field))[..., None] + 0 * energies
        G = np.array([[down, energies + 0 * up], [energies + 0 * up, up]]) / (up * down - energies**2)
        return np.moveaxis(-G.imag / np.pi, (0, 1), (2, 3))

    frequencies, values = Transport(kind(), W, mu, model_sigma(W, field), beta).optical_conductivity
    w = np.linspace(-6, 4, 201)
    for index in np.searchsorted(frequencies, [0, 0.05, 1.5]):
        Omega = frequencies[index] or 1e-7
        window = (expit(-beta * w) - expit(-beta * (w + Omega))) / Omega
        trace = np.einsum("weab,weba,e->w", spectra(w), spectra(w + Omega)[..., ::-1, ::-1], squares)
        assert values[index] == pytest.approx(np.pi * window @ trace * 0.05, rel=1e-3)


def test_the_bethe_lattice_has_the_drude_resistivity_in_its_unit():
    w, rate = np.linspace(-3, 3, 6001), 1e-4
    dc = 1 / Transport(Bethe(), w, 0.5, np.full((2, len(w)), -1j * rate), 200).resistivity
    assert dc == pytest.approx((1 - 0.5**2) ** 1.5 / rate, rel=1e-3)  # 2 Φ(μ) τ, with 1/τ = 2 rate


@pytest.mark.parametrize(
    ("kind", "state"),
    [(Bethe, "free"), *product(CURVATURES, ["metal", "insulator", "antiferromagnet"])],
)
def test_the_optical_sum_rule(kind, state):
    beta, lattice = 10, kind()
    mu, sigma = {
        "free": (0.3, lambda z: np.zeros((2, len(z)), complex)),
        "metal": (0.3, model_sigma),
        "insulator": (0, lambda z: np.array([4 / (z - 0.3 / (z + 2 + 1j) - 0.3 / (z - 2 + 1j) + 1e-9j)] * 2)),
        "antiferromagnet": (0.1, lambda z: model_sigma(z, 0.8)),
    }[state]
    iw = 1j * np.pi * (2 * np.arange(20_000) + 1) / beta
    zeta = (iw + mu - sigma(iw))[..., None, None]
    hopping = [zeta[s] * lattice.local_staggered(zeta[s], zeta[1 - s]) - 1 for s in (0, 1)]
    kinetic_energy = 2 * np.sum(hopping).real / beta
    frequencies, values = Transport(kind(), W, mu, sigma(W + 0j), beta).optical_conductivity
    weight = np.diff(frequencies) @ (values[1:] + values[:-1]) / 2
    assert weight == pytest.approx(-np.pi / 2 * CURVATURES[kind] * kinetic_energy, rel=1e-2)


@pytest.mark.parametrize("pole", [-1e16j, 1e16j, 1e12])
def test_a_huge_self_energy_at_the_pole_in_a_gap_changes_nothing(pole):
    sigma = np.array([4 / (W + 1e-3j)] * 2)
    expected = Transport(Bethe(), W, 0, sigma, 3)
    found = Transport(Bethe(), W, 0, np.where(W == W[len(W) // 2], pole, sigma), 3)
    assert found.resistivity == pytest.approx(expected.resistivity, rel=1e-3)
    weights = [trapezoid(*each.optical_conductivity[::-1]) for each in (found, expected)]
    assert weights[0] == pytest.approx(weights[1], rel=1e-3)


def test_a_doped_scan_stores_it_and_obeys_the_sum_rule(tmp_path):
    model = Model(lattice=Square(), U=2, beta=3, filling=0.8)
    done = scan(model, "beta", [3, 4], both_ways=False, out=tmp_path / "scan.h5")
    with HDFArchive(str(tmp_path / "scan.h5"), "r") as stored:
        point, (hot, cold) = stored["point_1"], stored["table"]["resistivity"]
        frequencies, values = point["optical_conductivity"]
        assert point["resistivity_unit"] == "ħ/e²" and 0 < point["resistivity_error"] < cold / 5
    assert hot > cold == pytest.approx(1 / values[0])
    weight = np.diff(frequencies) @ (values[1:] + values[:-1]) / 2
    assert weight == pytest.approx(-np.pi / 4 * done.results[1].kinetic_energy, rel=1e-2)
    assert "resistivity_error" in (tmp_path / "scan.csv").read_text()


def test_files_of_the_first_format_get_it_from_their_self_energy(data_directory):
    assert 0 < load(data_directory / "dmft_run_v1.h5").transport.resistivity < np.inf


@pytest.mark.parametrize(("lattice", "mu"), [(Square(), -0.4), (Square(-0.3), 0.1), (Triangular(), -0.3)])
def test_the_thermopower_and_the_hall_number_of_long_lived_electrons_are_boltzmanns(lattice, mu):
    angles = 2 * np.pi * (np.indices([400, 400]).reshape(2, -1) + 0.5) / 400
    if isinstance(lattice, Square):
        axes, hoppings = np.eye(2), {(1, 0): 1 / 4, (0, 1): 1 / 4}
        hoppings |= dict.fromkeys([(1, 1), (1, -1)], lattice.t_prime / 4)
    else:
        axes, hoppings = np.array([[1, 0], [0.5, 0.75**0.5]]), dict.fromkeys([(1, 0), (0, 1), (-1, 1)], 2 / 9)
    steps, t = np.array(list(hoppings)), np.array(list(hoppings.values()))[:, None]
    (x, y), cos, sin = (steps @ axes).T, 2 * t * np.cos(steps @ angles), 2 * t * np.sin(steps @ angles)
    energy, v_x, v_y = -cos.sum(axis=0) - mu, x @ sin, y @ sin
    slope = 2 * 10 * expit(10 * energy) * expit(-10 * energy)
    drude = (slope * v_x**2).mean()
    hall = (slope * (v_x**2 * (y * y @ cos) - v_x * v_y * (x * y @ cos))).mean()

    w = np.linspace(-4, 4, 4001)
    transport = Transport(lattice, w, mu, np.full((2, len(w)), -1e-5j), 10)
    assert transport.thermopower == pytest.approx(-10 * (slope * v_x**2 * energy).mean() / drude, rel=0.005)
    assert transport.hall_number == pytest.approx(-(drude**2) / hall, rel=0.005)
