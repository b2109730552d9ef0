"""Fitted baths, judged by the exact G and occupation of a level without interaction."""

import pickle

import numpy as np
import pytest
from scipy.special import expit
from test_bath_input import BETA, MIXING, Z, block, doped, on_matsubara, on_real_axis, semicircle

from triqs_heom import Lead, Lorentzian, Solver, bath
from triqs_heom.bath.fitting.factors import Factors
from triqs_heom.bath.fitting.search import Residuals
from triqs_heom.bath.fitting.target import Target, occupation
from triqs_heom.operators import n
from triqs_heom.runtime.deadline import OutOfTime, time_limit

WINDOW = (-3, 3)
REAL = 0.01 * np.sinh(np.linspace(-14, 14, 20001))

BATHS = {
    "doped": doped,
    "flat": lambda z: np.log((z + 1 + 1e-30j) / (z - 1 + 1e-30j)) / 2,
    "mott": lambda z: (semicircle(z - 1.75) + semicircle(z + 1.75)) / 2,
    "polarized": lambda z: 1.8 * semicircle(2 * z - 3) + 0.2 * semicircle(2 * z + 3),
    "three peaks": lambda z: 0.4 * (semicircle(z - 1.2) + semicircle(z + 1.2)) + semicircle(5 * z),
    "lorentzian": lambda z: 25 / (z + 50j),
}


def spectra(exponentials, w):
    """A^> and A^< on the real axis."""
    values = np.einsum(
        "wk,skij->swij", 1 / (w[:, None] - exponentials.poles), [exponentials.greater, exponentials.lesser]
    )
    return (values.conj().swapaxes(2, 3) - values) / (2j * np.pi)


def green(z, level, delta):
    return np.linalg.inv((z - level)[:, None, None] * np.eye(delta.shape[1]) - delta)


def exact_occupation(function, beta, level):
    z = 1j * (2 * np.arange(20000) + 1) * np.pi / beta
    traces = np.trace(green(z, level, block(function(z))), axis1=1, axis2=2)
    size = block(function(z[:1])).shape[1]
    return size * expit(-beta * level) + 2 / beta * (traces - size / (z - level)).real.sum()


def fitted_occupation(exponentials, level):
    """∫ tr G A^< G† by residues, since a level in a gap is too narrow for a grid."""
    size, poles = exponentials.greater.shape[1], exponentials.poles
    matrix = np.kron(np.diag(np.append(level, poles)), np.eye(size))
    matrix[:size, size:] = np.hstack(exponentials.greater + exponentials.lesser)
    matrix[size:, :size] = np.tile(np.eye(size), (len(poles), 1))
    energies, vectors = np.linalg.eig(matrix)
    left, right = vectors[:size], np.linalg.inv(vectors)[:, :size]
    lesser = np.tensordot(1 / (energies.conj()[:, None] - poles), exponentials.lesser, 1)
    overlap = np.einsum("ai,bij,bj->ab", right, lesser, right.conj())
    overlap = (overlap - overlap.conj().T) / (energies[:, None] - energies.conj())
    return np.sum(overlap * (left.T @ left.conj())).real


def check(result, function, beta, tolerance, levels=(-2, -0.2, 0.7, 2.5)):
    assert result.error <= tolerance
    exponentials = result.exponentials
    assert (exponentials.poles.imag < 0).all()
    assert np.linalg.eigvalsh(spectra(exponentials, REAL[::10])).min() > -1e-12
    z = 1j * (2 * np.arange(300) + 1) * np.pi / beta
    for level in levels:
        exact = green(z, level, block(function(z)))
        deviation = green(z, level, exponentials.hybridization(z)) - exact
        assert np.abs(deviation).max() < 2 * result.error * np.abs(exact).max()
        occupation = exact_occupation(function, beta, level)
        assert abs(fitted_occupation(exponentials, level) - occupation) < 2 * result.error * exact.shape[1]


@pytest.mark.parametrize(
    ("name", "beta", "tolerance", "most"),
    [
        ("doped", 1, 1e-3, 4),
        ("doped", 200, 1e-4, 10),
        ("flat", 50, 3e-4, 8),
        ("mott", 50, 1e-3, 7),
        ("polarized", 20, 3e-4, 7),
        ("three peaks", 50, 1e-3, 8),
        ("lorentzian", 20, 1e-3, 8),
    ],
)
def test_level_inside_and_outside_the_band(name, beta, tolerance, most):
    result = bath.fit(on_matsubara(BATHS[name], beta), WINDOW, tolerance=tolerance)
    check(result, BATHS[name], beta, tolerance)
    assert len(result.exponentials.poles) <= most


@pytest.mark.parametrize("beta", [10, 20, 50])
def test_matsubara_input_gives_a_smooth_spectrum(beta):
    result = bath.fit(on_matsubara(doped, beta), WINDOW, tolerance=5e-4)
    w = np.linspace(-3, 3, 301) + 1e-9j
    fitted, true = result.exponentials.hybridization(w)[:, 0, 0].imag, doped(w).imag
    assert np.abs(fitted - true).sum() < 0.15 * np.abs(true).sum()
    assert abs(fitted[150] / true[150] - 1) < 0.05


def test_real_axis_input_keeps_its_shape():
    result = bath.fit(on_real_axis(doped), WINDOW, tolerance=1e-3)
    check(result, doped, BETA, 1e-3)
    z = np.linspace(-3, 3, 201) + 0.2j * np.abs(np.linspace(-3, 3, 201)) + 0.03j
    assert np.abs(result.exponentials.hybridization(z)[:, 0, 0] - doped(z)).max() < 0.02
    assert 0 < result.error_real < 0.04  # forty tolerances, on a contour half as high


def test_fermi_level_of_a_lead():
    result = bath.fit(bath.from_lorentzian(0.3, 6, 5, mu=0.9), WINDOW, tolerance=3e-4)
    w = np.linspace(*WINDOW, 301)
    greater, lesser = spectra(result.exponentials, w)[:, :, 0, 0].real
    assert lesser / (greater + lesser) == pytest.approx(expit(-5 * (w - 0.9)), abs=3e-4)
    assert np.pi * (greater + lesser) == pytest.approx(0.3 * 36 / ((w - 0.9) ** 2 + 36), rel=0.02)


@pytest.mark.parametrize("read", [on_matsubara, on_real_axis])
@pytest.mark.parametrize("function", [semicircle, lambda z: -1j + 0 * z], ids=["semicircle", "wide band"])
def test_particle_hole_symmetry_is_exact(read, function):
    exponentials = bath.fit(read(lambda z: function(z) + 0.3), (-2, 2.5), tolerance=3e-3).exponentials
    image = [list(exponentials.poles).index(-pole.conjugate()) for pole in exponentials.poles]
    assert np.array_equal(exponentials.greater, exponentials.lesser[image].conj())
    assert exponentials.hybridization(Z[:3])[:, 0, 0] == pytest.approx(function(Z[:3]), abs=5e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_units(unit):
    plain = bath.fit(on_matsubara(doped), WINDOW, tolerance=1e-3).exponentials
    rescaled = on_matsubara(lambda z: unit * doped(z / unit), BETA / unit)
    other = bath.fit(rescaled, (-3 * unit, 3 * unit), tolerance=1e-3).exponentials
    assert other.hybridization(unit * Z) / unit == pytest.approx(plain.hybridization(Z), abs=1e-6)


@pytest.mark.parametrize(
    ("first", "second", "most"),
    [
        (MIXING, np.array([[0.2, -0.1j], [0.1j, 1]]), 7),
        (MIXING.real, np.diag([0.2, 1]), 7),
        (np.ones((2, 2)), np.array([[1, -1], [-1, 1]]), 12),
        (np.ones((3, 3)), np.zeros((3, 3)), 6),
    ],
    ids=["complex", "real", "two channels", "rank one"],
)
def test_matrices(first, second, most):
    def function(z):
        return block(doped(z)) * first + block(semicircle(z - 0.5)) * second / 2

    result = bath.fit(on_matsubara(function, 10), WINDOW, tolerance=2e-3)
    check(result, function, 10, 2e-3, levels=(-0.21, 2) if second.any() else ())
    exponentials = result.exponentials
    assert len(exponentials.poles) <= most
    assert exponentials.hybridization(Z[1:]) == pytest.approx(function(Z[1:]), abs=0.01)
    if np.isrealobj(first + second):
        assert np.abs(spectra(exponentials, REAL[::100]).imag).max() < 1e-12


def test_noise_is_not_fitted():
    noise = np.random.default_rng(0).normal(size=(len(Z), 2)) @ [1e-3, 1e-3j]
    result = bath.fit(bath.from_matsubara(Z.imag, block(doped(Z) + noise), BETA), WINDOW, tolerance=3e-5)
    assert 5e-4 < result.noise <= result.error
    assert len(result.exponentials.poles) <= 7
    check(result, doped, BETA, 1e-2)


def test_unreachable_tolerance_is_reported():
    def acausal(z):
        return BATHS["mott"](z) - 1e-4 / (z + 0.05j)

    result = bath.fit(on_matsubara(acausal), WINDOW, tolerance=1e-4)
    misfit = np.abs(result.exponentials.hybridization(Z[:1])[0, 0] - acausal(Z[:1]))[0]
    assert result.error > 0.99 * misfit / (Z[0] - acausal(Z[0])).imag
    assert result.error < 1e-2


@pytest.mark.parametrize("function", [semicircle, doped])
def test_fixed_number_of_poles(function):
    hybridization, fits = on_matsubara(function), [None]
    for count in (1, 3, 4, 7, 2):
        fits.append(bath.fit(hybridization, WINDOW, tolerance=1e-3, n_poles=count, start=fits[-1]))
    assert [len(result.exponentials.poles) for result in fits[1:]] == [1, 3, 4, 7, 2]
    assert fits[1].error > fits[2].error > fits[3].error > fits[4].error


def test_warm_start_follows_the_bath_and_nothing_else():
    start = pickle.loads(pickle.dumps(bath.fit(on_matsubara(doped), WINDOW, tolerance=1e-3)))

    def change(shift):
        result = bath.fit(on_matsubara(lambda z: doped(z + shift)), WINDOW, tolerance=1e-3, start=start)
        return (result.exponentials.hybridization(Z) - start.exponentials.hybridization(Z))[:, 0, 0]

    assert np.abs(change(0)).max() < 1e-12
    for shift in (1e-7, 1e-4, 0.1):
        assert change(shift) == pytest.approx(doped(Z + shift) - doped(Z), abs=0.1 * shift)
    tighter = bath.fit(on_matsubara(doped), WINDOW, tolerance=3e-5, start=start)
    check(tighter, doped, BETA, 3e-5)
    looser = bath.fit(on_matsubara(doped), WINDOW, tolerance=3e-2, start=tighter)
    assert len(looser.exponentials.poles) < len(tighter.exponentials.poles)
    unlike = bath.fit(on_matsubara(BATHS["mott"], 50), (-4, 4), tolerance=1e-3, start=start)
    check(unlike, BATHS["mott"], 50, 1e-3)


@pytest.mark.parametrize("options", [{}, {"order": 5}, {"sharpness": 1}], ids=str)
def test_small_changes_of_a_real_axis_bath_change_the_fit_smoothly(options):
    goal, fits = bath.Goal(WINDOW, 1e-3, **options), [None]
    for shift in (0, 0, 1e-4, 2e-4):
        hybridization = on_real_axis(lambda z, shift=shift: (1 + shift) / (z + 0.4 + shift + 1j) / 4)
        fits.append(bath.EXPANSIONS["fit"](hybridization, goal, fits[-1]))
    first, same, second, third = (result.exponentials.poles for result in fits[1:])
    assert same == pytest.approx(first, abs=1e-12)
    assert 0 < abs(second - first).max() < 1e-2
    assert abs(third - 2 * second + first).max() < 0.05 * abs(second - first).max()


def test_a_bath_that_slowly_becomes_simpler_sheds_its_poles():
    def fitted(share, start):
        hybridization = on_real_axis(lambda z: share * BATHS["three peaks"](z) + (1 - share) / (z + 4j))
        return bath.fit(hybridization, WINDOW, tolerance=1e-3, start=start)

    result = first = fitted(1, None)
    for share in np.linspace(1, 0, 21):
        result = fitted(share, result)
    count = len(result.exponentials.poles)
    assert count <= len(fitted(0, None).exponentials.poles) + 2 and count < len(first.exponentials.poles)


def test_no_bath_has_no_poles():
    result = bath.fit(on_matsubara(lambda z: 0 * z), WINDOW, tolerance=1e-3)
    assert result.exponentials.greater.shape == (0, 1, 1) and result.error == 0


@pytest.mark.parametrize("size", [1, 2])
def test_derivatives(size):
    target = Target(bath.from_lorentzian(np.eye(size), 2, 10), bath.Goal((-2, 2), 1e-3))
    amplitudes = np.random.default_rng(0).normal(size=(2, 4, size, size, 2)) @ [1, 1j]
    factors = Factors(np.array([0.3 - 0.01j, -0.4 - 0.5j, -0.45 - 0.55j, 100 - 50j]), amplitudes)
    slopes = Residuals(target, factors, 0.1).normal_equations(None)[0]
    for slope, step in zip(slopes, 1e-6 * np.eye(len(slopes)), strict=True):
        ahead, behind = (Residuals(target, factors.moved(sign * step), 0.1).values for sign in (1, -1))
        assert np.abs((ahead - behind) / 2e-6 - slope).max() < 1e-6 * np.abs(slopes).max()


def test_two_equal_orbitals_have_the_errors_of_one():
    """One orbital takes the compiled way to the distribution function, and a matrix the general one."""
    amplitudes = np.random.default_rng(1).normal(size=(2, 3, 1, 1, 2)) @ [1, 1j]
    poles, found = np.array([0.3 - 0.01j, -0.4 - 0.5j, -0.45 - 0.55j]), []
    targets = [Target(bath.from_lorentzian(np.eye(size), 2, 10), bath.Goal((-2, 2), 1e-3)) for size in (1, 2)]
    targets[1].grid[3] = targets[0].grid[3] / 2  # this weight multiplies the trace of the spectrum
    for size, target in enumerate(targets, 1):
        factors = Factors(poles, amplitudes * np.eye(size))
        values, points = Residuals(target, factors, 0.1).values, target.grid.shape[1]
        first = 2 * target.delta.size
        of_matrices, rest = np.split(values[first:], [points * size**2])
        found.append(np.concatenate([values[: first : 2 * size**2], of_matrices[:: size**2], rest]))
    assert found[0] == pytest.approx(found[1], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("size", [1, 2])
def test_metric_is_the_mean_relative_change_of_the_roots(size):
    target, random = (
        Target(bath.from_lorentzian(np.eye(size), 2, 10), bath.Goal((-2, 2), 1e-3)),
        np.random.default_rng(2),
    )
    poles, omega = np.array([0.3 - 0.1j, -0.4 - 0.5j]), target.grid[0]
    factors, change = (Factors(poles, random.normal(size=(2, 2, size, size, 2)) @ [1, 1j]) for _ in range(2))
    inverse, roots = occupation(factors.roots(omega))[1], change.roots(omega)
    expected = np.einsum("swai,wab,swbi->", roots.conj(), inverse, roots).real / len(omega)
    step = np.append(change.amplitudes, [1, 2j]).view(float)
    assert step @ Residuals(target, factors, 0.1).normal_equations(None)[2] @ step == pytest.approx(
        expected + 5
    )


def test_an_expansion_from_outside_the_package(monkeypatch):
    def seven_terms(delta, goal, start):
        return bath.BathFit(bath.pade(delta, 7), error=0.0, error_real=0.0, noise=0.0)

    monkeypatch.setitem(bath.EXPANSIONS, "mine", seven_terms)
    S, up, down = Solver(beta=2, gf_struct=[("up", 1), ("down", 1)]), n("up", 0), n("down", 0)
    found = {}
    for name in ("mine", "pade", "fit"):
        leads = {"L": Lead(Lorentzian(0.1, 3))}
        S.solve(2 * up * down, -0.6 * (up + down), leads=leads, expansion=name, spectra=False, verbosity=0)
        found[name] = S.report.n_poles, S.expectation(up * down)
    assert found["mine"][0] == 8 > found["pade"][0]
    assert [found["mine"][1], found["pade"][1]] == pytest.approx(2 * [found["fit"][1]], abs=1e-3)
    with pytest.raises(ValueError, match="no expansion 'prony'"):
        S.solve(up * down, leads=leads, expansion="prony")


def test_the_fit_gives_up_when_time_is_up():
    hybridization = on_matsubara(doped)
    with pytest.raises(OutOfTime), time_limit(0):
        bath.fit(hybridization, WINDOW, tolerance=1e-3)
    assert len(bath.fit(hybridization, WINDOW, tolerance=1e-5, seconds=0).exponentials.poles) <= 4
