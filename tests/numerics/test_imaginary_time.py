"""G(τ) and Legendre coefficients from G(z), against closed forms and quadrature."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import ive

from triqs_heom.numerics.imaginary_time import ImaginaryTime, to_matsubara


def kernel(tau, energy, beta):
    return -np.exp(-tau * energy - np.logaddexp(0, -beta * energy))


@pytest.mark.parametrize(("beta", "unit"), [(0.5, 1.0), (20.0, 1.0), (1000.0, 1.0), (0.02, 1000.0)])
def test_sharp_levels_with_complex_hopping(beta, unit):
    h = unit * np.array([[0.3, 0.5 - 1j], [0.5 + 1j, -7.0]])
    energies, vectors = np.linalg.eigh(h)
    projectors = np.einsum("ik,jk->kij", vectors, vectors.conj())
    transform = ImaginaryTime(lambda z: np.linalg.inv(z[:, None, None] * np.eye(2) - h), beta, np.eye(2))
    tau = np.linspace(0, beta, 2001)
    values = transform.at(tau)
    assert_allclose(values, np.tensordot(kernel(tau[:, None], energies, beta), projectors, 1), atol=1e-8)
    assert_allclose(-values[0] - values[-1], np.eye(2), atol=1e-12)

    order, x = np.arange(100)[:, None], beta * np.abs(energies) / 2
    bessel = np.sqrt(np.pi / (2 * x)) * ive(order + 0.5, x) / (1 + np.exp(-2 * x))
    exact = -beta * np.sqrt(2 * order + 1) * (-np.sign(energies)) ** order * bessel
    assert_allclose(transform.legendre(100), np.tensordot(exact, projectors, 1), atol=1e-8 * beta)


@pytest.mark.parametrize("pole", [0.4 - 2j, 0.4 - 300j])
def test_a_spectrum_with_lorentzian_tails(pole):
    beta, tau = 10.0, np.array([0.001, 0.1, 5.0, 9.9])

    def exact(t):
        def integrand(u):
            return kernel(t, np.sinh(u), beta) * -(np.cosh(u) / (np.sinh(u) - pole)).imag / np.pi

        return quad(integrand, -15, 15, points=[0], limit=500, epsabs=1e-11)[0]

    values = ImaginaryTime(lambda z: 1 / (z[:, None, None] - pole), beta).at(tau)
    assert_allclose(values[:, 0, 0], [exact(t) for t in tau], atol=1e-8)


def test_a_small_acausal_part_is_transformed_and_not_amplified():
    def green(z):
        return (1 / (z - 0.5) + 1e-3 / (z - 1 - 0.7j) ** 4)[:, None, None]

    tau, z = np.linspace(0, 20, 7), 1j * np.pi / 20 * (2 * np.arange(20000) + 1)
    rest = np.exp(-tau[:, None] * z) @ (green(z)[:, 0, 0] - 1 / (z - 0.5))
    values = ImaginaryTime(green, 20.0, np.eye(1)).at(tau)
    assert_allclose(values[:, 0, 0], kernel(tau, 0.5, 20.0) + rest.real / 10, atol=1e-7)


@pytest.mark.parametrize("bosonic", [False, True])
@pytest.mark.parametrize(("count", "noise", "error"), [(20, 0, 1e-8), (1025, 0, 1e-9), (1025, 1e-6, 1e-3)])
def test_values_on_a_mesh_go_both_ways(bosonic, count, noise, error):
    beta, level, residue = 5.0, 2.0, 1 + 0.5j  # as of an off-diagonal element
    indices, tau = np.arange(bosonic - count, count), np.linspace(0, beta, 2001)
    in_frequency = residue / (1j * np.pi * (2 * indices + 1 - bosonic) / beta - level)
    in_time = -residue * np.exp(-level * tau) / (1 + (-1) ** bosonic * np.exp(-beta * level))
    noisy = in_frequency + noise * np.random.default_rng(0).normal(size=len(indices))
    assert_allclose(ImaginaryTime(noisy, beta, bosonic=bosonic).at(tau), in_time, atol=error)
    assert_allclose(to_matsubara(in_time, beta, indices, bosonic), in_frequency, atol=1e-11)


def test_a_long_mesh_takes_little_more_memory_than_its_values():
    transform, tau = ImaginaryTime(lambda z: 1 / (z[:, None, None] - 0.3), 5.0), np.linspace(0, 5, 20001)
    tracemalloc.start()
    values = transform.at(tau)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e7
    assert_allclose(values[:, 0, 0], kernel(tau, 0.3, 5.0), atol=1e-8)
