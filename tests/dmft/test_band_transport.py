"""The transport of Wannier Hamiltonians, against closed forms, a plain sum and the optical sum rule."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit
from wannier_cases import CUBIC, D_P, XZ_YZ, crystal, lattice

from triqs_heom.dmft import Bethe, Cubic, Wannier
from triqs_heom.dmft.band_transport import BandTransport
from triqs_heom.dmft.transport import Transport

W = np.linspace(-12, 12, 4801)


def fermi_liquid(z):
    return 0.25 / (z + 0.9 + 0.4j) + 0.15 / (z - 1.1 + 0.4j)


def transport(band, mu, beta, strengths):
    def zeta(z, is_damped=False):
        return ((z + mu)[:, None] - np.outer(fermi_liquid(z), strengths))[None, :, :, None] * np.eye(
            len(strengths)
        )

    return BandTransport(band, zeta, W, np.ones(len(W)), beta)


def test_the_cubic_lattice_has_its_closed_form_and_in_a_known_cell_laboratory_units():
    exact = Transport(Cubic(), W, -0.4, np.array([0.3 * fermi_liquid(W)] * 2), 20)
    found = transport(lattice(CUBIC), -0.4, 20, [0.3])
    assert found.resistivity_tensor == pytest.approx(
        exact.resistivity * np.eye(3), abs=5e-3 * exact.resistivity
    )
    assert exact.thermopower < -0.05 and found.thermopower == pytest.approx(exact.thermopower, abs=3e-3)
    Omega, sigma = found.optical_conductivity
    assert sigma[Omega < 2] == pytest.approx(
        np.interp(Omega[Omega < 2], *exact.optical_conductivity), rel=0.03
    )
    measured = transport(Wannier([*CUBIC], [*CUBIC.values()], cell=4 * np.eye(3)), -0.4, 20, [0.3])
    assert (measured.unit, measured.thermopower_unit) == ("μΩ cm", "μV/K")
    assert measured.resistivity == pytest.approx(164.3 * found.resistivity, rel=1e-3)
    assert measured.thermopower == pytest.approx(86.17 * found.thermopower, rel=1e-3)


def test_the_thermopower_at_a_constant_rate_is_that_of_mott():
    beta, mu = 100, -0.4
    found = Transport(Bethe(), W / 4, mu, np.full((2, len(W)), -1e-4j), beta).thermopower
    assert found == pytest.approx(-(np.pi**2) / (3 * beta) * -3 * mu / (1 - mu**2), rel=5e-3)


@pytest.mark.parametrize(
    ("model", "shells", "places", "strengths", "mu"),
    [(XZ_YZ, [[0, 1]], [0, 0], [1, 0.5], -0.3), (D_P, [[0]], [0, 0.5, 0], [3, 0, 0], 0.6)],
    ids=["orbitals", "ligands"],
)
def test_against_a_plain_sum_and_the_sum_rule(model, shells, places, strengths, mu):
    beta, unit = 5, np.eye(len(places))
    found = transport(crystal(model, shells), mu, beta, strengths).along("x")
    R, k = np.array([*model]), 2 * np.pi * (np.indices((40, 40, 1)).reshape(3, -1).T + 0.3) / 40
    x = R[:, :1, None] + np.subtract.outer(places, places).T
    h_k, v, curvature = (
        np.tensordot(np.exp(1j * k @ R.T), (1j * x) ** p * [*model.values()], 1) for p in range(3)
    )

    def green(z):
        return np.linalg.inv(found.zeta(z)[0][:, None] - h_k)

    w = np.linspace(-2.5, 2.5, 126)
    vA = v @ (1j / (2 * np.pi) * ((G := green(w)) - G.conj().swapaxes(2, 3)))
    shares = beta * expit(beta * w) * expit(-beta * w) * np.einsum("wkab,wkba->w", vA, vA).real / len(k)
    assert 1 / found.resistivity == pytest.approx(2 * np.pi * trapezoid(shares, w), rel=0.01)
    assert found.thermopower == pytest.approx(-beta * (shares @ w) / shares.sum(), abs=0.01)
    assert np.isinf(found.resistivity_tensor[2, 2])

    G = green(1j * np.pi / beta * (2 * np.arange(300) + 1)).sum(axis=0)
    occupations = unit / 2 + (G + G.conj().swapaxes(1, 2)) / beta
    weight = np.pi * np.einsum("kab,kba->", occupations, curvature).real / len(k)
    assert trapezoid(*found.optical_conductivity[::-1]) == pytest.approx(weight, rel=0.02)
