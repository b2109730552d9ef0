"""The k sum of a Wannier Hamiltonian, against closed forms and against plain sums that have converged."""

import numpy as np
import pytest
from wannier_cases import CUBIC, SQUARE, XZ_YZ, hermitian, lattice

from triqs_heom.dmft import Cubic, Square, Wannier
from triqs_heom.io.k_path import KPath, parse_path, spectral_function
from triqs_heom.lattice.lattices import lattice_from


def plain_sum(model, zeta, n):
    """Over an n × n mesh, in closed form for two orbitals."""
    k = np.indices((n, n, 1)).reshape(3, -1).T / n
    h_k = np.tensordot(np.exp(2j * np.pi * k @ np.array(list(model)).T), list(model.values()), 1)
    result = []
    for one in zeta:
        (a, b), (c, d) = np.moveaxis(one - h_k, 0, -1)
        result.append((np.array([[d, -b], [-c, a]]) / (a * d - b * c)).mean(axis=-1))
    return np.array(result)


@pytest.mark.parametrize(("model", "exact"), [(SQUARE, Square()), (CUBIC, Cubic())])
def test_one_band_matches_the_closed_form_on_the_real_axis(model, exact):
    w = np.linspace(-1.5, 1.5, 601)
    w = w[(np.abs(np.abs(w)[:, None] - [0, 1 / 3, 1]) > 0.03).all(axis=1)]  # clear of the singularities
    band = lattice(model)
    for z, tolerance in (w + 1e-9j, 4e-3), (w + 0.05j, 5e-4), (1j * np.geomspace(0.1, 1e4, 30), 2e-4):
        np.testing.assert_allclose(band.local(z[:, None, None])[:, 0, 0], exact.hilbert(z), rtol=tolerance)


def test_the_choice_of_lattice_vectors_does_not_matter():
    skew = np.array([[1, 2, 1], [0, 1, 1], [1, 2, 2]])
    band = lattice({tuple(R @ skew): t for R, t in SQUARE.items()})
    z = np.linspace(0.1, 0.9, 9) + 1e-3j
    np.testing.assert_allclose(band.local(z[:, None, None])[:, 0, 0], Square().hilbert(z), rtol=1e-3)
    np.testing.assert_allclose(band.hamiltonian(band.default_path).ravel(), [-1, 0, 1, -1], atol=1e-12)


TWISTED = XZ_YZ | hermitian({(0, 0, 0): [[0.1, 0.1j], [-0.1j, -0.1]], (2, 0, 0): [[0, 0.05], [0.02j, 0]]})


@pytest.mark.parametrize(("model", "mixing"), [(XZ_YZ, 0), (TWISTED, 0.05)])
def test_orbitals_with_unequal_self_energies(model, mixing):
    w = np.linspace(-1.2, 1.2, 2401)[:, None, None]
    sigma = np.array([[0.15, mixing], [mixing, -0.1]]) - (w + 0.3j * w**2 + 0.006j) * np.diag([1, 2])
    zeta, band = w * np.eye(2) - sigma, lattice(model)
    G, some = band.local(zeta), np.r_[0:2401:300, 1033:1400:70]
    assert np.abs(G[some] - plain_sum(model, zeta[some], 500)).max() < 5e-3 * np.abs(G).max()
    bars = 2 * band.local_error(zeta)[some] + 2e-3 * np.abs(G).max()
    assert (np.abs(G[some] - plain_sum(model, zeta[some], 500)) < bars).all()
    # No k points show, and no weight is negative.
    A = np.linalg.eigvalsh((G.conj().swapaxes(1, 2) - G) / 2j)
    rising = np.diff(A.sum(axis=1)) > 0
    assert A.min() > 0 and np.count_nonzero(rising[1:] != rising[:-1]) < 12
    # Frequencies in no order get no help from their neighbours, and the same answer.
    shuffled = np.random.default_rng(0).permutation(len(w))[:40]
    assert np.abs(band.local(zeta[shuffled]) - G[shuffled]).max() < 3e-3 * np.abs(G).max()


def test_symmetry_survives_rounding_and_the_mesh():
    band = lattice(XZ_YZ | {(0, 0, 0): np.array([[0.100001, 1e-6], [1e-6, 0.1]])})
    G = band.local(np.array([0.2 + 1e-3j, 0.3j, 5j])[:, None, None] * np.eye(2))
    for matrix in *G, band.levels:
        assert np.array_equal(matrix, matrix[0, 0] * np.eye(2))
    assert np.array_equal(band.symmetrized(np.array([[1.0, 5], [5, 3]])), 2 * np.eye(2))


def test_the_hybridization_has_the_weight_of_the_hoppings():
    band, z = lattice(TWISTED), 300j * np.eye(2)
    delta = z - band.levels - np.linalg.inv(band.local(z[None])[0])
    np.testing.assert_allclose(
        z @ delta, sum(t @ t.conj().T for R, t in TWISTED.items() if any(R)), atol=5e-4
    )


def test_it_comes_back_from_its_description():
    band = lattice(TWISTED)
    assert np.array_equal(lattice_from(band.description()).fingerprint, band.fingerprint)


@pytest.mark.parametrize(
    ("vectors", "hoppings", "message"),
    [
        ([[1, 0, 0]], [[[1]]], "Hermitian"),
        ([[0, 0, 0]], [[[1]]], "does not depend on k"),
        ([[0.5, 0, 0]], [[[1]]], "whole numbers"),
        ([[1, 0]], [[[1]]], "shapes"),
    ],
)
def test_bad_hoppings_are_refused(vectors, hoppings, message):
    with pytest.raises(ValueError, match=message):
        Wannier(vectors, hoppings)


def test_the_spectral_function_on_a_path_is_a_lorentzian_around_the_band():
    band, path = lattice(SQUARE), parse_path("G 0 0 0, X 1/2 0 0, .5 0.5 0")
    assert path.names == ["Γ", "X", "(1/2,1/2,0)"] and KPath.through(band.default_path).names[0] == "Γ"
    k, _, ticks = path.sampled(band, 5)
    energies, w = np.array([-1, -0.5, 0, 0.5, 1]), np.linspace(-1, 1, 7)[:, None]
    A = spectral_function(band.hamiltonian(k), w[:, None] + 0.1j)[..., 0]
    np.testing.assert_allclose(A, 0.1 / np.pi / ((w - energies) ** 2 + 0.01))
    np.testing.assert_allclose(ticks, [0, 0.5, 1])


@pytest.mark.parametrize(
    "text", ["", "G 0 0 0", "G X M", "0 0 0, 0 0 0", "0 0 0, 1/0 0 0", "0 0 0, nan 0 0", "0 0, 1 0"]
)
def test_a_bad_path_is_refused(text):
    with pytest.raises(ValueError, match="path"):
        parse_path(text)
