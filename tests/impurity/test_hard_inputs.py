"""Baths and levels that are awkward for a hierarchy, through the Solver and against independent values."""

from functools import cache, partial

import numpy as np
import pytest
from diagonalization import diagonalize, with_fitted_bath
from hard_cases import (
    ACCURACY,
    COUNT,
    assert_right,
    assert_right_or_flagged,
    band,
    exact,
    green,
    matsubara,
    relative_error,
    repulsion,
    solve,
    with_bath,
    write,
)
from solver_cases import DOUBLE, SPINS, values

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.gf import Flat, inverse, iOmega_n
from triqs_heom.operators import n

BOTH_AXES = pytest.mark.parametrize("source", ["Delta_w", "Delta_iw"])


@cache
def usual():
    return exact(band)


def atom(z, beta, U, level):
    weights = np.exp(-beta * np.array([0, level, level, 2 * level + U]))
    density = weights[2:].sum() / weights.sum()
    return (1 - density) / (z - level) + density / (z - level - U)


def test_the_yardstick_against_published_values():
    """ALPS CT-HYB with a standard error of 0.002, and the closed form of the atom."""
    result = exact(partial(band, t2=0.25), beta=20.0, U=3.0, sites=5)
    assert result.G_iw[0, :2, 0, 0] == pytest.approx([-0.1323 - 1.1313j, -0.0349 - 0.7787j], abs=5e-3)
    assert (result.density[0, 0], result.double_occupancy[0]) == pytest.approx((0.4098, 0.0243), abs=5e-4)
    alone = diagonalize(5.0, np.full((2, 1, 1), -0.6), 1, repulsion(2.0), matsubara(5.0))
    assert alone.G_iw[1, :, 0, 0] == pytest.approx(atom(matsubara(5.0), 5.0, 2.0, -0.6))


@pytest.mark.parametrize("source", ["Delta_w", "Delta_iw", "Delta_tau", "G0_iw"])
def test_no_hybridization_gives_the_atom(source):
    S = Solver(5.0, SPINS)
    if source == "G0_iw":
        for _, g0 in S.G0_iw:
            g0 << inverse(iOmega_n + 0.6)
    else:
        setattr(S, source, 0 * getattr(S, source))
    solve(S)
    assert S.G_iw["down"].data[:, 0, 0] == pytest.approx(atom(values(S.G_iw.mesh), 5.0, 2.0, -0.6), abs=1e-9)


@pytest.mark.parametrize("layout", ["one block for each spin", "one block for each mode"])
def test_one_orbital_of_two_without_a_bath(layout):
    def interaction(c_dag, c):
        a_up, a_down, b_up, b_down = (c_dag(s, i) * c(s, i) for i in range(2) for s in range(2))
        return 2 * a_up * a_down + 1.5 * b_up * b_down + 0.7 * (a_up + a_down) * (b_up + b_down)

    beta, levels, t2 = 2.0, np.diag([-1.4, -1.1]), np.array([0.05, 0.0])
    iw, together = matsubara(beta), layout.endswith("spin")
    wanted = with_fitted_bath(
        beta,
        np.array([levels] * 2),
        lambda z: [t2[:, None] * band(z, 1)] * np.ones((2, 1, 1)),
        interaction,
        2,
        iw,
    )
    assert wanted.misfit < 2e-4

    def index(s, i):
        return (f"s{s}", i) if together else (f"s{s}o{i}", 0)

    S = Solver(beta, {index(s, i)[0]: 1 + together for s in range(2) for i in range(2)})
    for s in range(2):
        write(S.Delta_iw[index(s, 0)[0]], lambda z: band(z, 1)[:, None, None] * np.diag(t2[: 1 + together]))
    h_int = interaction(lambda s, i: n(*index(s, i)), lambda s, i: 1)
    S.solve(h_int, sum(levels[i, i] * n(*index(s, i)) for s in range(2) for i in range(2)), verbosity=0)
    found = np.array([green(S, [name])[0, :, k, k] for name, k in (index(1, 0), index(1, 1))])
    assert relative_error(found, np.einsum("zii->iz", wanted.G_iw[1])) < ACCURACY
    assert S.expectation(n(*index(0, 1))) == pytest.approx(wanted.density[0, 1], abs=ACCURACY)


def test_flat_band_with_a_mesh_point_on_its_edge():
    S = Solver(5.0, SPINS, n_w=1025, w_min=-8, w_max=8)
    assert 1.0 in values(S.Delta_w.mesh)
    with np.errstate(all="ignore"):
        S.Delta_w << 0.1 * Flat(1.0)
    assert_right(solve(S), exact(lambda z: 0.05 * np.log((z + 1) / (z - 1))))


def gapped(z):
    return band(z, 0.1, -1.2, 0.6) + band(z, 0.1, 1.0, 0.6)


def van_hove(z):
    """The square lattice, from the arithmetic-geometric mean. The mesh has a point on the singularity."""
    a = z + 1e-12j
    b = np.sqrt(a - 1) * np.sqrt(a + 1)
    for _ in range(30):
        a, b = (a + b) / 2, np.sqrt(a) * np.sqrt(b)
    return 0.1 / a


HARD = {
    "gapped bath": ("Delta_w", {"up": gapped, "beta": 15.0}, {}),
    "gapped bath and a field": ("Delta_iw", {"up": gapped, "beta": 15.0}, {"field": 0.05}),
    "van Hove singularity": ("Delta_w", {"up": van_hove}, {}),
    "a bath for each spin": (
        "Delta_iw",
        {"up": partial(band, centre=0.4), "down": partial(band, t2=0.05)},
        {},
    ),
    "a bath for one spin only": ("Delta_iw", {"up": band, "down": lambda z: 0 * z}, {}),
    "magnetic field": ("Delta_iw", {"up": band}, {"field": 0.15}),
    "attraction": ("Delta_w", {"up": band}, {"U": -1.5, "level": 0.85}),
    "empty level": ("Delta_iw", {"up": band}, {"level": 4.0}),
    "full level": ("Delta_w", {"up": band}, {"level": -6.0}),
}


def test_a_line_in_a_gap_keeps_its_weight():
    S = solve(with_bath("Delta_w", gapped, beta=15.0), spectral_accuracy=0.9)
    assert -S.G_w["up"].data.imag.sum() * 0.01 / np.pi == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("name", HARD)
def test_against_diagonalization(name):
    source, bath, impurity = HARD[name]
    # The default spectral accuracy warns of a sharp line in a gap, or outside the band.
    options = {"spectral_accuracy": {"gapped bath": 1e3, "full level": 1e3}.get(name)}
    assert_right(solve(with_bath(source, **bath), **impurity, **options), exact(**bath, **impurity))


@pytest.mark.parametrize(
    ("mirror", "U", "level", "field"), [(1, -2.0, 1.0124, 0.0), (-1, 3.0, -1.5, -0.0114)]
)
def test_nearly_degenerate_states_in_a_cold_gap(mirror, U, level, field):
    """An error in their splitting changes their populations β times as much."""

    def lopsided(z, sign=1):
        return band(z, 0.1, -1.2 * sign, 0.6) + band(z, 0.15, 1.6 * sign, 0.8)

    bath = {"up": lopsided, "down": partial(lopsided, sign=mirror), "beta": 200.0}
    reference = exact(**bath, U=U, level=level, field=field, sites=6)
    assert_right(solve(with_bath("Delta_iw", **bath), U, level, field), reference)


@pytest.mark.parametrize(
    ("width", "polarization", "accuracy"),
    [(0.09, 0.85, 0.03), (0.09, 0.85, ACCURACY), pytest.param(0.058, 0.2, 0.008, marks=pytest.mark.slow)],
)
def test_the_bath_of_a_doped_antiferromagnet_has_honest_errors(width, polarization, accuracy):
    """Its narrow bands bind states whose populations hardly relax, and a rough fit would pump them."""

    def polarized(z, spin=1):
        above, below = (band(z, 0.16, 0.5436 * s, width) + band(z, 0.09, 1.3436 * s, 0.6) for s in (1, -1))
        return (above + below + spin * polarization * (above - below)) / 2

    bath, impurity = {"up": polarized, "down": partial(polarized, spin=-1), "beta": 40.0}, (2.948, -1.395)
    S = solve(with_bath("Delta_iw", **bath), *impurity, accuracy=accuracy)
    reference = exact(**bath, U=impurity[0], level=impurity[1])
    assert relative_error(green(S), reference.G_iw) < S.report.error_estimate < accuracy


@BOTH_AXES
def test_wide_band(source):
    """The values are from the TRIQS/benchmarks repository."""
    S = solve(with_bath(source, lambda z: 0 * z - 1j), U=5.0, level=-2.0, field=0.2)
    assert relative_error(green(S)[:, 0, 0, 0], np.array([0.1361 - 0.4265j, -0.1633 - 0.3752j])) < ACCURACY


def test_discrete_bath():
    """The value is from the TRIQS/benchmarks repository."""
    S = solve(with_bath("Delta_iw", lambda z: 4 / z + 25 / (z - 4)), U=5.0, level=-2.0, field=0.2)
    assert green(S)[0, 0, 0, 0] == pytest.approx(0.05824 - 0.08593j, abs=2e-5)


@BOTH_AXES
def test_a_constant_in_delta(source):
    assert_right(solve(with_bath(source, lambda z: band(z) + 7.5), level=-8.1), usual())


def noisy(seed):
    random = np.random.default_rng(seed)
    noise = 1e-3 * (random.normal(size=1025) + 1j * random.normal(size=1025))
    return lambda z: band(z) + np.append(noise[::-1], noise)


@pytest.mark.parametrize("seed", range(2))
def test_monte_carlo_noise(seed):
    assert_right(solve(with_bath("Delta_iw", noisy(seed))), usual())


def test_noise_that_differs_between_the_spins():
    """It acts as a field, which can move G by more than the accuracy."""
    S = assert_right_or_flagged(lambda: solve(with_bath("Delta_iw", noisy(2), noisy(3))), usual())
    assert S.report.error_estimate < 2 * ACCURACY


@pytest.mark.parametrize("n_iw", [8, 30])
def test_few_matsubara_frequencies(n_iw):
    assert_right(solve(with_bath("Delta_iw", band, n_iw=n_iw)), usual())


def test_a_coarse_real_mesh():
    assert_right(solve(with_bath("Delta_w", band, n_w=201)), usual())


@pytest.mark.parametrize("n_w", [32, 61])
def test_a_mesh_that_hardly_shows_the_band_is_right_or_flagged(n_w):
    assert_right_or_flagged(lambda: solve(with_bath("Delta_w", band, n_w=n_w)), usual())


@pytest.mark.parametrize("options", [{}, {"n_pade": 3}])
def test_a_lorentzian_as_wide_as_a_pade_pole(options):
    # The poles of the [N−1/N] approximant are 2 over the eigenvalues of a tridiagonal matrix.
    odd = 2 * np.arange(6) + 1
    width = 2 / np.linalg.eigvalsh(np.diag((odd[1:] * odd[:-1]) ** -0.5, -1))[-1] / 3.0
    leads = {"bath": Lead(Lorentzian(0.15, width))}
    S = solve(Solver(3.0, SPINS), leads=leads, **options)
    assert_right(S, exact(lambda z: 0.15 * width / (z + 1j * width), beta=3.0, sites=5))


@BOTH_AXES
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_other_units(unit, source):
    S = with_bath(source, lambda z: unit * band(z / unit), beta=5 / unit, w_min=-10 * unit, w_max=10 * unit)
    solve(S, U=2 * unit, level=-0.6 * unit)
    assert relative_error(unit * green(S), usual().G_iw) < ACCURACY
    assert S.expectation(DOUBLE) == pytest.approx(usual().double_occupancy[0], abs=1e-3)


@pytest.mark.parametrize(
    ("gf_struct", "up", "down"),
    [
        ([("z", 1), ("0 a-b", 1)], ("0 a-b", 0), ("z", 0)),
        ([("up", 1), ("down", 1)], ("down", 0), ("up", 0)),
        ([("ud", 2)], ("ud", 1), ("ud", 0)),
    ],
)
def test_any_names_and_order_and_spin_inside_a_block(gf_struct, up, down):
    baths, S = {up: partial(band, centre=0.4), down: partial(band, t2=0.05)}, Solver(5.0, gf_struct)
    for (name, i), bath in baths.items():
        S.Delta_iw[name].data[:, i, i] = bath(values(S.Delta_iw.mesh))
    S.solve(2 * n(*up) * n(*down), -0.7 * n(*up) - 0.5 * n(*down), verbosity=0)
    found = np.array([green(S, [name], COUNT)[0, :, i, i] for name, i in baths])
    assert relative_error(found, exact(*baths.values(), field=0.1).G_iw[:, :, 0, 0]) < ACCURACY
