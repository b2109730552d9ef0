"""The CT-HYB wrappers against exact diagonalization, with every symmetry broken."""

from functools import reduce

import numpy as np
import pytest

from triqs_heom.numerics.imaginary_time import to_matsubara
from triqs_heom.peers import DensityImpurity, available_peers, montecarlo, solve_cthyb
from triqs_heom.peers.montecarlo import matsubara, to_imaginary_time

BETA, U = 6.0, 2.0
LEVELS = np.array([-0.9, -0.6])
BATH_LEVELS = np.array([[-0.5, 0.9], [-0.2, 0.4]])
HOPPINGS = np.array([[0.45, 0.3], [0.25, 0.4]])
IW = matsubara(BETA, 512)
DELTA_IW = (HOPPINGS[..., None] ** 2 / (IW - BATH_LEVELS[..., None])).sum(axis=1)


def exact():
    """G(iω₀), n and d of the impurity with its two bath sites per spin."""
    lower, sign = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    c = [reduce(np.kron, [sign] * k + [lower] + [np.eye(2)] * (5 - k)) for k in range(6)]
    n = [x.T @ x for x in c]
    h = U * n[0] @ n[1] + LEVELS[0] * n[0] + LEVELS[1] * n[1]
    for spin, site in np.ndindex(2, 2):
        k = 2 + 2 * spin + site
        h += BATH_LEVELS[spin, site] * n[k] + HOPPINGS[spin, site] * (c[spin].T @ c[k] + c[k].T @ c[spin])
    energy, vectors = np.linalg.eigh(h)
    weight = np.exp(-BETA * (energy - energy[0]))
    weight /= weight.sum()
    kernel = (weight[:, None] + weight) / (IW[0] + energy[:, None] - energy)
    averages = [weight @ np.diag(vectors.T @ op @ vectors) for op in (n[0], n[1], n[0] @ n[1])]
    return [np.sum((vectors.T @ c[s] @ vectors) ** 2 * kernel) for s in (0, 1)], averages[:2], averages[2]


def test_transforms_match_the_closed_form_of_a_discrete_bath():
    tau = np.linspace(0, BETA, 301)
    level = BATH_LEVELS[..., None]
    delta_tau = -(HOPPINGS[..., None] ** 2 * np.exp(-level * tau) / (1 + np.exp(-BETA * level))).sum(axis=1)
    np.testing.assert_allclose(to_imaginary_time(DELTA_IW, BETA, 301), delta_tau, atol=1e-7)
    np.testing.assert_allclose(to_matsubara(delta_tau.T, BETA, np.arange(512)).T, DELTA_IW, atol=1e-8)
    problem = DensityImpurity.from_tau(BETA, LEVELS, U * (1 - np.eye(2)), delta_tau)
    np.testing.assert_allclose(problem.Delta_iw[:, :512], DELTA_IW, atol=1e-8)


@pytest.mark.parametrize("peer", ["pyalps", "triqs_cthyb"])
def test_peer_matches_exact_diagonalization_and_leaves_no_trace(peer, tmp_path, monkeypatch, capfd):
    if peer not in available_peers():
        pytest.skip(f"{peer} is not installed")
    monkeypatch.chdir(tmp_path)
    problem = DensityImpurity(BETA, LEVELS, U * (1 - np.eye(2)), DELTA_IW)
    result = solve_cthyb(problem, peer=peer, chains=8, measurements=4000)
    G, n, d = exact()
    for estimate, index, value in [
        (result.G_iw, np.s_[:, 0], G),
        (result.density, np.s_[:], n),
        (result.double_occupancy, 0, d),
    ]:
        error = np.abs(estimate.error[index])
        assert np.all(error < 0.02)
        assert np.all(np.abs(estimate.mean[index] - value) < 4 * error)
    np.testing.assert_allclose(-result.G_tau(21).mean[:, -1], n, atol=0.03)
    assert result.core_seconds > 0
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_a_missing_peer_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(montecarlo, "available_peers", list)
    with pytest.raises(ImportError, match="pip install 'pyalps"):
        solve_cthyb(DensityImpurity.hubbard(BETA, U, 1.0, DELTA_IW))


def test_a_bath_on_negative_frequencies_is_refused():
    with pytest.raises(ValueError, match="positive frequencies"):
        DensityImpurity.hubbard(BETA, U, 1.0, DELTA_IW.conj())
