"""Reading hybridizations: constants, zeros, discrete levels, and the inputs that are refused."""

import numpy as np
import pytest
from scipy.special import expit

from triqs_heom import bath
from triqs_heom.bath.reading import imaginary_axis
from triqs_heom.numerics.hilbert import PiecewiseLinear

BETA = 20.0
W = np.linspace(-10, 10, 2001)
Z = 1j * (2 * np.arange(300) + 1) * np.pi / BETA
MIXING = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 0.5]])


def semicircle(z):
    """t² G of the Bethe lattice with half bandwidth 1, for Im z ≥ 0."""
    return (z - np.sqrt(z - 1 + 0j) * np.sqrt(z + 1 + 0j)) / 2


def doped(z):
    return semicircle(z + 0.4)


def block(values):
    return values[:, None, None] if values.ndim == 1 else values


def on_matsubara(function, beta=BETA, indices=None, **options):
    omega = (2 * (np.arange(-200, 200) if indices is None else np.array(indices)) + 1) * np.pi / beta
    delta = block(function(1j * np.abs(omega)))
    delta = np.where(omega[:, None, None] > 0, delta, delta.conj().transpose(0, 2, 1))
    return bath.from_matsubara(omega, delta, beta, **options)


def on_real_axis(function, w=W, beta=BETA, **options):
    return bath.from_real_axis(w, block(function(w + 0j)), beta, **options)


def in_time(energies, strengths, beta=BETA):
    tau = np.linspace(0, beta, 501)
    kernel = -np.exp(-tau[:, None] * energies - np.logaddexp(0, -beta * energies))
    return bath.from_imaginary_time(tau, block(kernel @ strengths), beta)


def distance(hybridization, function):
    return np.abs(hybridization.at(Z) - block(function(Z))).max()


SPARSE = [-900, -200, -60, -25, -12, -7, -4, -3, -2, -1, 0, 1, 2, 3, 5, 9, 17, 40, 110, 400]


@pytest.mark.parametrize(
    ("read", "accuracy"),
    [
        (on_matsubara, 1e-9),
        (lambda f: on_matsubara(f, indices=SPARSE), 1e-7),
        (lambda f: on_matsubara(f, indices=range(8)), 1e-4),
        (on_real_axis, 2e-5),
        (lambda f: on_real_axis(f, 0.1 * np.sinh(np.linspace(-4, 5, 400))), 5e-5),
        (lambda f: on_real_axis(f, np.linspace(-5, 5, 101)), 1e-3),
    ],
)
def test_constant_is_split_from_a_complex_matrix(read, accuracy):
    shift = np.array([[0.7, 0.2j], [-0.2j, -1.1]])
    found = read(lambda z: block(doped(z)) * MIXING + shift)
    assert np.abs(found.constant - shift).max() < accuracy / 2
    assert distance(found, lambda z: block(doped(z)) * MIXING) < accuracy
    assert found.discrete_levels() is None


def test_imaginary_time():
    angles = (np.arange(200) + 0.5) * np.pi / 200
    found = in_time(np.cos(angles) - 0.4, np.sin(angles) ** 2 / 400)
    assert distance(found, doped) < 1e-10
    assert not found.on_real_axis and found.discrete_levels() is None


@pytest.mark.parametrize("edge", [np.inf, np.nan])
def test_flat_band_with_a_mesh_point_on_its_edge(edge):
    with np.errstate(divide="ignore"):
        delta = np.log(np.abs((W + 1) / (W - 1))) / 2 - 0.5j * np.pi * (np.abs(W) < 1)
    delta[[900, 1100]] = edge
    found = bath.from_real_axis(W, block(delta), BETA)
    assert distance(found, lambda z: np.log((z + 1) / (z - 1)) / 2) < 1e-5


@pytest.mark.parametrize(
    ("function", "accuracy"),
    [
        (lambda z: -1j + 0 * z, 1e-5),
        (lambda z: doped(z + 0.01j) - 0.01j, 1e-4),
        (lambda z: 2 / (z - 1 + 4j), 3e-4),
    ],
    ids=["wide band", "broadened", "Lorentzian tails"],
)
@pytest.mark.parametrize("read", [on_matsubara, on_real_axis])
def test_weight_beyond_the_mesh(read, function, accuracy):
    assert distance(read(function), function) < accuracy


@pytest.mark.parametrize(("read", "reach"), [(on_matsubara, 63), (on_real_axis, 10)])
def test_atom_is_zero_and_a_faint_bath_is_not(read, reach):
    def from_propagator(strength):
        return read(lambda z: z - 1 / (1 / (z + 1.0003 - strength * doped(z))), roundoff=4e-16 * reach)

    assert from_propagator(0).is_zero
    assert from_propagator(0).constant[0, 0] == pytest.approx(-1.0003, abs=1e-12)
    assert distance(from_propagator(1e-7), lambda z: 1e-7 * doped(z)) < 1e-11


@pytest.mark.parametrize("read", [on_matsubara, on_real_axis])
def test_components_and_matches(read):
    def four_orbitals(z):
        delta = np.zeros((len(z), 4, 4), dtype=complex)
        delta[:, 0::2, 0::2] = block(doped(z)) * MIXING
        delta[:, 3, 3] = semicircle(z) + 0.5
        return delta

    groups = dict(read(four_orbitals).components())
    assert list(groups) == [(0, 2), (1,), (3,)]
    assert [part.is_zero for part in groups.values()] == [False, True, False]
    assert distance(groups[3,], semicircle) < 1e-4
    assert read(doped).matches(read(lambda z: doped(z) + 0.3))
    assert not read(doped).matches(read(lambda z: (1 + 1e-7) * doped(z)))
    assert not read(doped).matches(read(doped, beta=21))


@pytest.mark.parametrize("beta", [1, 10, 100])
def test_discrete_levels(beta):
    energies, hoppings = np.array([-1.0, 0, 0, 4]), np.array([[1, 2, 0.5j, 5], [0.3j, 0, 1, 1]])

    def levels(z, energies=energies, hoppings=hoppings):
        return np.einsum("ik,zk,jk->zij", hoppings, 1 / (z[:, None] - energies), hoppings.conj())

    found = on_matsubara(lambda z: levels(z) + 0.3 * np.eye(2), beta)
    assert found.discrete_levels()[0] == pytest.approx(energies, abs=1e-8)
    assert levels(Z, *found.discrete_levels()) == pytest.approx(levels(Z), abs=1e-6)
    assert found.constant == pytest.approx(0.3 * np.eye(2), abs=1e-10)
    from_time = in_time(np.array([0.0, 4]), np.array([4.0, 25]), beta).discrete_levels()
    assert from_time[0] == pytest.approx([0, 4], abs=1e-7)
    assert np.abs(from_time[1][0]) == pytest.approx([2, 5])


@pytest.mark.parametrize("beta", [0.01, 0.1, 1])
def test_hot_continuum_is_not_discrete(beta):
    assert on_matsubara(doped, beta).discrete_levels() is None


def with_hole(z):
    return np.where(np.arange(len(z)) == 150, np.nan, doped(z))


@pytest.mark.parametrize("read", [on_matsubara, on_real_axis])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (with_hole, "NaN"),
        (lambda z: -doped(z), "wrong sign"),
        (lambda z: block(doped(z)) * np.array([[1, 2], [2, 1]]), "wrong sign"),
        (lambda z: doped(z) - 0.01 * z, "grows with frequency"),
        (lambda z: doped(z) + z, "grows with frequency"),
    ],
)
def test_bad_data(read, function, message):
    with pytest.raises(ValueError, match=message):
        read(function)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: on_real_axis(semicircle, W / 20), "cuts off"),
        (lambda: on_real_axis(lambda z: 1 / (z - 0.123)), "unbroadened"),
        (lambda: on_real_axis(lambda z: doped(z) + 0.1 / (z - 2.003)), "unbroadened"),
        (lambda: on_real_axis(doped, W[::-1]), "ascend"),
        (lambda: on_real_axis(doped, beta=0), "beta"),
        (lambda: on_matsubara(doped, indices=[0, -1]), "One Matsubara frequency"),
        (lambda: bath.from_matsubara(Z.imag, block(doped(Z)), 21), "with that beta"),
        (lambda: bath.from_matsubara(Z.imag, doped(Z), BETA), "shape"),
        (
            lambda: bath.from_matsubara(np.append(-Z.imag, Z.imag), np.full((600, 1, 1), -1j), BETA),
            "one half",
        ),
        (lambda: in_time(np.array([0.3]), np.array([-1.0])), "wrong sign"),
        (lambda: bath.from_lorentzian(-1, 5, BETA), "wrong sign"),
        (lambda: bath.from_lorentzian([[1, 1], [0, 1]], 5, BETA), "Hermitian"),
        (lambda: bath.from_lorentzian(1, 0, BETA), "width"),
        (lambda: bath.pade(on_real_axis(doped), 3), "Lorentzian"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


# The third width is the one pole of the [0/1] approximant, √12 T; the last is the first of any long one.
@pytest.mark.parametrize(("width", "n_pade"), [(5, 12), (0.01, 12), (12**0.5 / 2, 1), (np.pi / 2, 12)])
def test_pade(width, n_pade):
    beta, mu = 2, 0.4
    lead = bath.from_lorentzian(MIXING, width, beta, mu)
    exponentials = bath.pade(lead, n_pade)
    assert len(exponentials.poles) == n_pade + 1
    assert exponentials.hybridization(Z) == pytest.approx(lead.at(Z), rel=2e-5)
    w = np.linspace(-3, 3, 31)
    x = beta * (w - mu)
    fermi = expit(-x) if n_pade > 1 else 0.5 - 3 * x / (x**2 + 12)
    lesser = -(1 / (w[:, None] - exponentials.poles) @ exponentials.lesser[:, 0, 0]).imag
    assert lesser == pytest.approx(fermi * width**2 / ((w - mu) ** 2 + width**2), abs=1e-5)


def test_of_a_long_matsubara_mesh_only_a_few_thousand_points_are_expanded(monkeypatch):
    """The expansion cannot be interrupted, and would outlast a short `max_time`."""
    sizes, triangle = [], imaginary_axis.triangle
    monkeypatch.setattr(
        imaginary_axis, "triangle", lambda *x, **y: sizes.append(len(x[0])) or triangle(*x, **y)
    )
    z = 1j * (2 * np.arange(100_000) + 1) * np.pi / BETA
    found = bath.from_matsubara(
        z.imag, (0.5 / (z + np.sqrt(z - 1) * np.sqrt(z + 1)) + 0.3)[:, None, None], BETA
    )
    assert max(sizes) < 5000 and found.constant[0, 0] == pytest.approx(0.3, abs=1e-9)
    assert found.at(Z)[:, 0, 0] == pytest.approx(semicircle(Z), abs=1e-9)


def test_the_spike_that_a_constant_leaves_in_imaginary_time_is_read_as_that_constant():
    """The sum of a constant over 600 Matsubara frequencies is a Dirichlet kernel."""
    tau, energies = np.linspace(0, BETA, 10001), np.cos(np.pi * np.arange(1, 200) / 200)
    kernel = np.exp(-np.outer(tau, energies)) * expit(BETA * energies)
    delta = -kernel @ (1 - energies**2) / 400 + 2 / BETA * -0.17 * np.cos(np.outer(tau, Z.imag)).sum(1)
    found = bath.from_imaginary_time(tau, delta[:, None, None], BETA)
    assert found.constant[0, 0] == pytest.approx(-0.17, abs=1e-5)
    assert found.at(Z[:5])[:, 0, 0] == pytest.approx(semicircle(Z[:5]), abs=1e-5)


@pytest.mark.parametrize(("centre", "width"), [(0.057, 0.094), (-0.123, 0.061), (0.3, 0.207)])
def test_a_band_of_a_few_mesh_steps_keeps_its_matsubara_values(centre, width):
    """Lines through its points alone are off by about 1e-3."""

    def narrow(z):
        return semicircle(z / 2) / 2 + 0.3 * semicircle((z - centre) / width) / width

    found, z = on_real_axis(narrow, beta=80.0), 1j * np.pi / 80 * np.arange(1, 40, 2)
    error = abs(found.at(z)[:, 0, 0] + found.constant[0, 0] - narrow(z))
    assert error.max() < 2e-4 * abs(narrow(z)).max()
    assert error.max() < 2 * found.uncertainty(z).max() < 2e-3 * abs(narrow(z)).max()


def test_data_that_stand_for_straight_lines_are_read_as_such():
    """As are the baths of a DMFT run. Their real part shows it."""
    lines = PiecewiseLinear(W, 0.1 * np.exp(-((W / 0.05) ** 2)) * (abs(W) < 1))
    assert distance(on_real_axis(lambda z: lines(z + 1e-13j)), lines) < 1e-8


def test_a_sharper_fit_of_a_gapped_bath_stays_thermal():
    gapped = on_real_axis(lambda z: (semicircle(2 * (z - 1)) + semicircle(2 * (z + 1.3))) / 2, beta=50.0)
    goal, fits = bath.Goal((-2.0, 2.0), 5e-4), [None]
    for sharpness in range(4):
        fits.append(bath.EXPANSIONS["fit"](gapped, goal._replace(sharpness=sharpness), fits[-1]))
    misfits = [abs(fit.exponentials.hybridization(W + 0j) - gapped.retarded(W)).mean() for fit in fits[1:]]
    assert max(fit.error for fit in fits[1:]) < 5e-4 and misfits[3] < misfits[0] / 10
