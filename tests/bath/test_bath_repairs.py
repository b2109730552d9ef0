"""Inputs that are not quite a bath: broadened, rounded, transformed, not Hermitian or not causal."""

import re

import numpy as np
import pytest
from test_bath_input import BETA, MIXING, W, Z, block, distance, doped, on_matsubara, on_real_axis, semicircle

from triqs_heom import Solver, bath
from triqs_heom.bath.reading.broadening import from_broadened
from triqs_heom.gf import Fourier
from triqs_heom.operators import n

SPINS = [("up", 1), ("down", 1)]
DOUBLE, NUMBER = n("up", 0) * n("down", 0), n("up", 0) + n("down", 0)


def mott(z):
    return (semicircle(z - 2) + semicircle(z + 2)) / 2


def two_bands(z):
    return block(doped(z)) * MIXING + block(semicircle(z - 1)) * np.eye(2)


def two_levels(z):
    return 4 / z + 25 / (z - 4)


def broadened(function, eta, w=W, shift=1, is_propagator=True):
    delta = block(function(w + 1j * eta * shift))
    delta = delta - 1j * eta * np.eye(delta.shape[1])
    return from_broadened(w, delta, BETA, roundoff=1e-14, is_propagator=is_propagator)


def size_of(hybridization, words):
    (notice,) = [sentence for sentence in hybridization.repairs if words in sentence]
    return float(re.search(r"([\d.]+)%", notice)[1]) / 100


def test_broadening_does_not_change_the_double_occupancy():
    S, z = Solver(beta=10, gf_struct=SPINS), W + 0.05j
    for _, g in S.G0_w:
        g.data[:, 0, 0] = 1 / (z + 0.7 - semicircle(z))
    with pytest.warns(UserWarning, match="G0_w, block 'up' and 'down'.*broadening η = 0.05 "):
        S.solve(h_int=2 * DOUBLE, spectra=False, verbosity=0)
    assert S.expectation(DOUBLE) == pytest.approx(0.0607, abs=5e-4)


@pytest.mark.parametrize(
    ("function", "eta", "options"),
    [
        (doped, 0.2, {}),
        (doped, 1e-3, {"is_propagator": False}),
        (doped, 0.05, {"shift": 0}),
        (mott, 0.05, {"w": 0.4 * W, "is_propagator": False}),
        (two_bands, 0.05, {}),
        (lambda z: 0.5 / (z + 1j), 0.01, {}),
    ],
    ids=["above πT", "below the mesh step", "in the propagator alone", "tight window", "matrix", "tails"],
)
def test_broadening_is_taken_out(function, eta, options):
    found = broadened(function, eta, **options)
    assert distance(found, function) < 5e-5
    assert len(found.repairs) == 1 and f"η = {eta} " in found.repairs[0]


def test_broadened_levels_are_sharp_again():
    energies, _ = broadened(lambda z: 0.2 / (z - 0.5) + 0.1 / (z + 1), 0.05).discrete_levels()
    assert energies == pytest.approx([-1, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("function", "is_propagator", "is_told"),
    [(np.zeros_like, False, False), (np.zeros_like, True, True), (doped, False, True)],
)
def test_flat_band_is_kept(function, is_propagator, is_told):
    found = broadened(function, 0.1, shift=0, is_propagator=is_propagator)
    assert distance(found, lambda z: function(z) - 0.1j) < 1e-4
    assert ["was kept" in sentence for sentence in found.repairs] == [True] * is_told


def test_non_hermitian_input_is_announced():
    S = Solver(beta=5, gf_struct=SPINS, n_iw=50)
    z = 1j * np.pi * np.arange(-99, 100, 2) / 5
    for _, g in S.Delta_iw:
        g.data[:, 0, 0] = (1 + 0.01j) * two_levels(z)
    with pytest.warns(UserWarning, match="Delta_iw.*Hermitian.*by 1%"):
        S.solve(h_int=DOUBLE, verbosity=0)


def test_each_repair_comes_with_its_size():
    tau = np.linspace(0, BETA, 201)
    delta = block(-np.exp(-0.3 * tau) / (1 + np.exp(-0.3 * BETA)))
    assert size_of(bath.from_imaginary_time(tau, (1 + 0.02j) * delta, BETA), "Hermitian") == 0.02
    negative = delta - 0.03 * delta[::-1]
    assert 1e-3 < size_of(bath.from_imaginary_time(tau, negative, BETA), "causal") < 0.03
    assert 1e-4 < size_of(on_matsubara(lambda z: semicircle(z) - 0.02 / (z - 1.5)), "causal") < 0.04
    removed = size_of(on_real_axis(lambda z: semicircle(z) - 0.02 * semicircle(z - 3)), "causal")
    assert removed == pytest.approx(0.02, rel=0.1)
    assert 0.02 < size_of(on_real_axis(lambda z: doped(z) + 0.03 * doped(z).real), "Kramers") < 0.04
    assert size_of(on_real_axis(lambda z: 1j * doped(z).imag), "Kramers") > 0.5
    spiked = on_real_axis(lambda z: np.where(np.arange(len(z)) == 1000, np.inf, doped(z)))
    assert size_of(spiked, "not finite") == pytest.approx(0.006, rel=0.1)


@pytest.mark.parametrize("read", [on_matsubara, on_real_axis])
@pytest.mark.parametrize("function", [doped, mott, two_bands, lambda z: 2 / (z + 3j), lambda z: 0 * z - 1j])
def test_sound_input_needs_no_repair(read, function):
    assert read(function).repairs == ()


@pytest.mark.parametrize("route", ["Delta_iw", "G0_iw", "Delta_tau", "there and back"])
@pytest.mark.parametrize("n_iw", [50, 1025])
def test_spoilt_levels_are_solved_exactly(route, n_iw):
    """The discrete bath of TRIQS/benchmarks, without a field; the value is from diagonalizing six modes."""
    S = Solver(beta=5, gf_struct=SPINS, n_iw=n_iw)
    z, exact = 1j * np.pi * np.arange(1 - 2 * n_iw, 2 * n_iw, 2) / 5, S.Delta_iw.copy()
    for name, g in exact:
        g.data[:, 0, 0] = two_levels(z)
        if route == "Delta_iw":
            S.Delta_iw[name].data[:] = g.data.round(6)
        elif route == "G0_iw":
            S.G0_iw[name].data[:, 0, 0] = np.round(1 / (z + 2 - two_levels(z)), 6)
        else:
            in_time = S.Delta_tau[name] if route == "Delta_tau" else S.Delta_tau[name].copy()
            in_time << Fourier(g)
            if route != "Delta_tau":
                S.Delta_iw[name] << Fourier(in_time)
    S.solve(h_int=5 * DOUBLE, h_loc0=None if route == "G0_iw" else -2 * NUMBER, verbosity=0)
    assert (S.report.tier, S.report.n_poles) == (0, 2) and S.report.error_estimate < 1e-3
    assert S.G_iw["up"].data[n_iw, 0, 0] == pytest.approx(0.057114 - 0.088587j, abs=1e-5)


@pytest.mark.parametrize(
    ("energies", "hoppings"),
    [
        ([-0.4, 0.27], np.ones((2, 2))),
        ([-0.4, 0.15, 0.27], np.ones((3, 3))),
        ([0.07, 0.07, 0.28, 0.28], np.kron([[0.8, 0.6], [-0.6, 0.8]], np.eye(2))),
        ([-1, 0, 0.5, 2], np.array([[1, 0.5, 0.5j, 1], [0.3j, 0, 1, 1]])),
    ],
    ids=["dimer", "trimer", "degenerate", "complex"],
)
def test_rounded_matrices_of_levels(energies, hoppings):
    def levels(z):
        return np.einsum("ik,zk,jk->zij", hoppings, 1 / (z[:, None] - energies), hoppings.conj())

    found = on_matsubara(lambda z: levels(z).round(6), 5)
    assert found.discrete_levels()[0] == pytest.approx(energies, abs=5e-3)
    assert distance(found, levels) < 1e-3 * np.abs(levels(Z)).max() and found.level_error() < 1e-5


@pytest.mark.parametrize("function", [doped, mott, two_bands])
@pytest.mark.parametrize(("beta", "decimals"), [(0.1, 6), (2, 4), (5, 6), (20, 6), (100, 8)])
def test_rounded_continuum_is_not_discrete(function, beta, decimals):
    assert on_matsubara(lambda z: function(z).round(decimals), beta).discrete_levels() is None


def test_ringing_of_a_fourier_transform_shifts_no_level():
    tau = np.linspace(0, BETA, 4001)
    energies = np.cos((np.arange(200) + 0.5) * np.pi / 200) - 0.4
    kernel = -np.exp(-tau[:, None] * energies - np.logaddexp(0, -BETA * energies))
    ringing = 1e-8 * np.sinc(np.minimum(tau, BETA - tau) / 0.025)
    found = bath.from_imaginary_time(tau, block(kernel @ (1 - (energies + 0.4) ** 2) / 400 + ringing), BETA)
    assert distance(found, doped) < 1e-7
