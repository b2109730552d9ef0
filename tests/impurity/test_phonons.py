"""Phonons and retarded interactions, against a segment code, diagonalization and the atomic limit."""

import pickle
from functools import reduce
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import DOUBLE, NUMBER, SPINS, values

from triqs_heom import ConvergenceWarning, Phonon, Solver, solve_generic
from triqs_heom.gf import Gf, MeshImFreq, MeshReFreq, SemiCircular, inverse, iOmega_n
from triqs_heom.h5 import HDFArchive
from triqs_heom.operators import U_matrix_kanamori, h_int_density, n


def first(S, count=3):
    return S.G_iw[S.gf_struct[0][0]].data[S.n_iw : S.n_iw + count, 0, 0]


# U, level, g, Ω and G(iωₙ) at β = 20, from the segment code of ALPS (pyalps 3.1), with errors of 0.0013.
SEGMENT = {
    "repulsive": (2.0, -1.0, 0.3, 0.3, [-0.0006 - 1.257j, -0.0013 - 0.8665j, 0.0004 - 0.6911j]),
    "doped": (0.5, -0.15, 0.35, 0.6, [-0.2819 - 1.5943j, -0.1528 - 1.167j, -0.0936 - 0.9051j]),
}


@pytest.mark.parametrize(
    ("case", "engine"), [("repulsive", "sparse"), ("doped", "sparse"), ("doped", "train")]
)
def test_a_holstein_impurity_agrees_with_monte_carlo(case, engine):
    U, level, g, omega, expected = SEGMENT[case]
    S = Solver(20, SPINS)
    S.Delta_iw << 0.25 * SemiCircular(1.0)
    S.solve(U * DOUBLE, level * NUMBER, phonons=[Phonon(g, omega)], engine=engine, verbosity=0)
    assert_allclose(first(S), expected, atol=0.005 * abs(expected[0]))


def test_the_shift_operator_fills_every_pair_of_blocks():
    S, other = Solver(4, SPINS), Solver(4, SPINS)
    D = Gf(mesh=S.D0_iw["up", "up"].mesh, target_shape=[1, 1])
    D << 0.1 * inverse(iOmega_n * iOmega_n - 1)
    S.D0_iw = D
    other.D0_iw << S.D0_iw
    assert_allclose(other.D0_iw["up", "down"].data, D.data)


def test_the_side_bands_of_an_atom_have_poisson_weights():
    g, omega, U = 0.6, 0.5, 12.0
    S = Solver(60, SPINS, n_w=8001, w_min=0, w_max=16)
    S.solve(U * DOUBLE, -U / 2 * NUMBER, phonons=[Phonon(g, omega)], verbosity=0)
    w, spectrum = np.linspace(0, 16, 8001), -S.G_w["up"].data[:, 0, 0].imag / np.pi
    lines, mean = U / 2 - g**2 / omega + omega * np.arange(5), (g / omega) ** 2
    weights = [spectrum[abs(w - line) < omega / 2].sum() * w[1] for line in lines]
    assert_allclose(weights, [np.exp(-mean) * mean**k / factorial(k) / 2 for k in range(5)], atol=1e-3)


def diagonalized(U, level, site, hopping, modes, beta, z, quanta=12):
    """G↑ of an impurity with one bath site. Each mode is (g↑, g↓, offset, Ω)."""
    lower, sign, unit = np.diag([1.0], 1), np.diag([1.0, -1]), np.eye(2)
    c = [reduce(np.kron, [sign] * k + [lower] + [unit] * (3 - k)) for k in range(4)]
    number = [x.T @ x for x in c]
    H = U * number[0] @ number[1] + level * (number[0] + number[1]) + site * (number[2] + number[3])
    H += hopping * sum(c[k].T @ c[k + 2] + c[k + 2].T @ c[k] for k in (0, 1))
    b, up, down, one = np.diag(np.arange(1, quanta) ** 0.5, 1), number[0], number[1], np.eye(16)
    for g_up, g_down, offset, omega in modes:
        force = g_up * up + g_down * down - offset * one
        H = np.kron(H, np.eye(quanta)) + np.kron(force, b + b.T) + omega * np.kron(one, b.T @ b)
        up, down, one, c[0] = (np.kron(x, np.eye(quanta)) for x in (up, down, one, c[0]))
    E, states = np.linalg.eigh(H)
    p, elements = np.exp(-beta * (E - E[0])), (states.T @ c[0] @ states) ** 2
    return np.array([((p[:, None] + p) * elements / (x + E[:, None] - E)).sum() / p.sum() for x in z])


def with_one_site(beta, **sizes):
    S = Solver(beta, SPINS, **sizes)
    for _, delta in S.Delta_iw:
        delta << 0.16 * inverse(iOmega_n - 0.2)
    return S, 1j * np.pi / beta * np.array([1, 3, 5])


@pytest.mark.filterwarnings("ignore::triqs_heom.ConvergenceWarning")
@pytest.mark.parametrize(
    ("engine", "U", "level", "g", "omega"),
    [("exact", 1.5, -0.5, 0.3, 0.5), ("exact", 6, -2.8, 4, 8), ("sparse", 1.5, -0.5, 0.3, 0.5)],
)
def test_in_a_sharp_bath_that_cannot_damp_it(engine, U, level, g, omega):
    S, z = with_one_site(5.0)
    S.solve(U * DOUBLE, level * NUMBER, phonons=[Phonon(g, omega)], engine=engine, accuracy=2e-2, verbosity=0)
    expected = diagonalized(U, level, 0.2, 0.4, [(g, g, g, omega)], 5.0, z, 20)
    allowed = 1e-6 if engine == "exact" else min(S.report.error_estimate, 2e-2)
    assert_allclose(first(S), expected, atol=allowed * abs(expected).max())
    assert_allclose(S.Sigma_Hartree["up"], S.Sigma_iw["up"].data[-1].real, atol=1e-3 * U)


def boson(z, g, omega):
    return 2 * g**2 * omega / (z**2 - omega**2)


def fill_in_time(S, modes):
    tau = values(S.D0_tau["up", "up"].mesh).real
    for a, b in np.ndindex(2, 2):
        shapes = [
            x[a] * x[b] * np.cosh(x[3] * (S.beta / 2 - tau)) / np.sinh(S.beta * x[3] / 2) for x in modes
        ]
        S.D0_tau[SPINS[a][0], SPINS[b][0]].data[:, 0, 0] = -sum(shapes)


def test_ctsegs_d0_tau_in_the_charge_and_the_spin_channel(tmp_path):
    modes, (S, z) = [(0.3, 0.3, 0, 1.0), (0.2, -0.2, 0, 1.5)], with_one_site(5.0, n_tau_bosonic=501)
    fill_in_time(S, modes)
    S.solve(1.5 * DOUBLE, -0.4 * NUMBER, verbosity=0)
    assert_allclose(first(S), diagonalized(1.5, -0.4, 0.2, 0.4, modes, 5.0, z, 7), rtol=1e-4)
    with HDFArchive(str(tmp_path / "solver.h5"), "w") as archive:
        archive["S"] = S
    with HDFArchive(str(tmp_path / "solver.h5"), "r") as archive:
        copies = archive["S"], pickle.loads(pickle.dumps(S))
    for copy in copies:
        assert_allclose(copy.D0_tau["up", "down"].data, S.D0_tau["up", "down"].data)
        assert_allclose(copy.Sigma_Hartree["up"], S.Sigma_Hartree["up"])


def test_d0_iw_of_two_phonons_through_solve_generic():
    S, z = with_one_site(5.0)
    D = Gf(mesh=MeshImFreq(beta=5.0, statistic="Boson", n_iw=300), target_shape=[1, 1])
    D.data[:, 0, 0] = boson(values(D.mesh), 0.25, 0.8) + boson(values(D.mesh), 0.8, 5.0)
    found = solve_generic(S.Delta_iw, -0.3 * NUMBER, 1.5 * DOUBLE, D0_iw=D, verbosity=0, accuracy=1e-2).Solver
    modes = [(0.25, 0.25, 0, 0.8), (0.8, 0.8, 0, 5.0)]
    assert_allclose(first(found), diagonalized(1.5, -0.3, 0.2, 0.4, modes, 5.0, z, 7), rtol=5e-3)


def plasmon(width):
    D = Gf(mesh=MeshReFreq(0, 60, 6001), target_shape=[1, 1])
    w = np.linspace(0, 60, 6001)
    D.data[:, 0, 0] = 2 * 1.5**2 * 4 / (w**2 - 4**2 + 2j * width * w)
    return D


def test_a_broad_plasmon_on_the_real_axis_screens_as_its_matsubara_values_do():
    results = []
    for name in "D0_w", "D0_iw":
        S = Solver(2, SPINS)
        S.Delta_w << 0.25 * SemiCircular(1.0)
        D = Gf(mesh=MeshImFreq(beta=2, statistic="Boson", n_iw=300), target_shape=[1, 1])
        nu = abs(values(D.mesh))
        D.data[:, 0, 0] = -2 * 1.5**2 * 4 / (nu**2 + 4**2 + 2 * 0.3 * nu)
        setattr(S, name, plasmon(0.3) if name == "D0_w" else D)
        with pytest.warns(ConvergenceWarning, match="side bands are too sharp"):
            S.solve(3 * DOUBLE, -0.2 * NUMBER, accuracy=2e-2, verbosity=0)
        results.append(first(S))
    assert_allclose(*results, rtol=5e-3)


def test_what_no_phonon_can_be_is_refused_by_name():
    with pytest.raises(ValueError, match="unbounded"):
        Phonon(0.3, -1.0)
    S, _ = with_one_site(5.0, n_tau_bosonic=201)
    with pytest.raises(TypeError, match="phonons must be a list"):
        S.solve(DOUBLE, -NUMBER, phonons=[(0.3, 1.0)])
    fill_in_time(S, [(0.3, 0.3, 0, 1.0)])
    S.D0_tau["up", "up"].data[:] = S.D0_tau["down", "down"].data[:] = 0
    with pytest.raises(ValueError, match="D0_tau: It is not causal"):
        S.solve(DOUBLE, -NUMBER)
    S.D0_w = D = plasmon(0.3)
    with pytest.raises(ValueError, match="D0_tau and D0_w were given at once"):
        S.solve(DOUBLE, -NUMBER)
    for change, message in (5.0, "not causal"), (-3j, "unbounded"):
        S, _ = with_one_site(5.0)
        S.D0_w = Gf(mesh=D.mesh, data=D.data + change)
        with pytest.raises(ValueError, match=f"D0_w: .*{message}"):
            S.solve(DOUBLE, -NUMBER)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:spectral_accuracy")
def test_a_t2g_shell_gets_its_plasmon_satellites():
    """Far above all other energies, a plasmon leaves the weight exp(−g²/Ω²) to a screened shell."""
    g, omega, U, blocks = 4.0, 10.0, 2.0, [("up", 3), ("down", 3)]
    number = sum(n(spin, a) for spin in ("up", "down") for a in range(3))
    screened = h_int_density(["up", "down"], 3, *U_matrix_kanamori(3, U, 0.2)[:2], off_diag=True)
    weight, results = np.exp(-((g / omega) ** 2)), []
    for phonons in [Phonon(g, omega)], []:
        S = Solver(4, blocks, n_w=3001, w_min=-30, w_max=30)
        for _, delta in S.Delta_w:
            for a in range(3):
                delta[a, a] << 0.25 * (1 if phonons else weight) * SemiCircular(1.0)
        bare = screened + g**2 / omega * (number - 3) * (number - 3) * len(phonons)
        S.solve(bare, -0.7 * number, phonons=phonons, accuracy=4e-2, verbosity=0)
        results.append(S)
    (S, static), w = results, np.linspace(-30, 30, 3001)
    assert S.report.engine == "train"
    assert_allclose(first(S, 1), weight * first(static, 1), rtol=0.05)
    satellite = -S.G_w["up"].data[abs(abs(w) - omega) < omega / 2, 0, 0].imag.sum() * 0.02 / np.pi
    assert_allclose(satellite, weight * (g / omega) ** 2, rtol=0.15)
