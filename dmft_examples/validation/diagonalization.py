"""Exact diagonalization with a few bath sites fitted on the Matsubara axis.

It is the yardstick of the calibration and the tests, for the hierarchy and for the exact engine alike. That
is why it has a Fock space and a Lehmann sum of its own, and shares no code with either. Hamiltonians are
real, and conserve the number of particles of each spin. Arrays over spins have spin up first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.optimize import least_squares

from triqs_heom.numerics.arrays import Array

# Takes c†(spin, orbital) and c(spin, orbital), which `*` multiplies, and gives the interaction.
Interaction = Callable[[Callable[[int, int], Any], Callable[[int, int], Any]], Any]

_NEGLIGIBLE = 1e-9  # Boltzmann weight


@dataclass(frozen=True)
class Diagonalized:
    G_iw: Array  # [spin, frequency, orbital, orbital]
    density: Array  # [spin, orbital]
    double_occupancy: Array  # [orbital]
    misfit: float = 0.0  # the relative change in G that the error of the fit would make without interaction


def fit_sites(iw: Array, delta: Array, count: int, is_wide: bool) -> tuple[Array, Array]:
    """The energies and hoppings of `count` sites whose hybridization is closest to `delta`.

    All nodes weigh the same. The misfit at high frequencies shifts the energies of the impurity's states,
    which hardly shows in a free G, but changes the populations of nearly degenerate ones β times as much.
    A band that `is_wide` would then take all sites for itself, so there the low frequencies weigh more.
    """
    weight = 1 / (iw.imag + abs(delta.imag)) if is_wide else np.ones(len(iw))

    def stacked(values: Array) -> Array:
        return np.concatenate([values.real, values.imag])

    def residual(x: Array) -> Array:
        return stacked(weight * ((x[count:] ** 2 / (iw[:, None] - x[:count])).sum(1) - delta))

    def jacobian(x: Array) -> Array:
        ratio = x[count:] / (iw[:, None] - x[:count])
        return stacked(weight[:, None] * np.hstack([ratio**2, 2 * ratio]))

    random, hopping = np.random.default_rng(0), np.sqrt(abs(iw * delta).max() / count)
    starts = [np.append(random.normal(0, 0.7, count), np.full(count, hopping)) for _ in range(6)]
    with np.errstate(all="ignore"):  # a site that is not needed may run off to infinity
        fits = [least_squares(residual, x, jacobian, method="lm", max_nfev=1000) for x in starts]
    best = fits[np.nanargmin([fit.cost for fit in fits])].x
    return best[:count], best[count:]


def _annihilators(count: int) -> list[Any]:
    lower, sign = sparse.csr_matrix([[0.0, 1], [0, 0]]), sparse.diags([1.0, -1])
    string, operators = sparse.identity(1), []
    for mode in range(count):
        rest = sparse.identity(2 ** (count - mode - 1))
        operators.append(sparse.kron(sparse.kron(string, lower, "csr"), rest, "csr"))
        string = sparse.kron(string, sign, "csr")
    return operators


def diagonalize(
    beta: float, one_body: Array, n_orbitals: int, interaction: Interaction, z: Array
) -> Diagonalized:
    """G(z) of the first `n_orbitals` sites of the cluster with the matrices `one_body[spin]`."""
    size = one_body.shape[1]
    modes = _annihilators(2 * size)
    c = [modes[:size], modes[size:]]
    hamiltonian = interaction(lambda s, i: c[s][i].T, lambda s, i: c[s][i])
    for s, i, j in np.argwhere(one_body):
        hamiltonian = hamiltonian + one_body[s, i, j] * c[s][i].T * c[s][j]
    hamiltonian = hamiltonian.tocsr()
    filled = np.array([[(x.T * x).diagonal() for x in row] for row in c])
    up, down = filled.sum(1)
    sectors = {k: np.flatnonzero((up == k[0]) & (down == k[1])) for k in product(range(size + 1), repeat=2)}
    eigen = {k: eigh(hamiltonian[s][:, s].toarray(), driver="evd") for k, s in sectors.items()}
    lowest = min(energies[0] for energies, _ in eigen.values())
    weights = {k: np.exp(-beta * (energies - lowest)) for k, (energies, _) in eigen.items()}
    total = sum(w.sum() for w in weights.values())

    probability = np.zeros(len(up))
    green = np.zeros((2, len(z), n_orbitals**2), complex)
    for key, states in sectors.items():
        kept = weights[key] > _NEGLIGIBLE
        energies, vectors, weight = eigen[key][0][kept], eigen[key][1][:, kept], weights[key][kept] / total
        probability[states] = vectors**2 @ weight
        for spin, change in product(range(2), (1, -1)):
            other = (key[0] + change * (1 - spin), key[1] + change * spin)
            if other not in sectors or not kept.any():
                continue
            steps = [
                (x.T.tocsr() if change > 0 else x)[sectors[other]][:, states] for x in c[spin][:n_orbitals]
            ]
            elements = np.array([eigen[other][1].T @ (step @ vectors) for step in steps]) * np.sqrt(weight)
            seen = abs(elements).max(0) > 1e-7
            poles, elements = change * (eigen[other][0][:, None] - energies)[seen], elements[:, seen]
            residues = (elements[:, None] * elements).reshape(n_orbitals**2, -1)
            for k, frequency in enumerate(z):
                offset = frequency.real - poles
                inverse = 1 / (offset**2 + frequency.imag**2)
                green[spin, k] += residues @ (offset * inverse) - 1j * frequency.imag * (residues @ inverse)
    filled = filled[:, :n_orbitals]
    return Diagonalized(
        green.reshape(2, -1, n_orbitals, n_orbitals), filled @ probability, filled.prod(0) @ probability
    )


def with_fitted_bath(
    beta: float,
    levels: Array,
    delta: Callable[[Array], Array],
    interaction: Interaction,
    sites: int,
    iw: Array,
    is_wide: bool = False,
) -> Diagonalized:
    """Solve with `sites` bath sites for each orbital; `delta(z)` gives [spin, orbital, frequency].

    G is built from the cluster's self-energy and the true Δ, which removes most of the fit's error.
    """
    n = levels.shape[1]
    nodes = 1j * np.pi / beta * (2 * np.union1d(np.arange(12), np.round(1.3 ** np.arange(25))) + 1)
    one_body = np.zeros((2, n * (1 + sites), n * (1 + sites)))
    one_body[:, :n, :n] = levels
    excess = np.zeros((2, len(iw), n, n), complex)
    for spin, orbital in product(range(2), range(n)):
        energies, hoppings = fit_sites(nodes, delta(nodes)[spin, orbital], sites, is_wide)
        bath = n + sites * orbital + np.arange(sites)
        one_body[spin, bath, bath] = energies
        one_body[spin, orbital, bath] = one_body[spin, bath, orbital] = hoppings
        fitted = (hoppings**2 / (iw[:, None] - energies)).sum(1)
        excess[spin, :, orbital, orbital] = fitted - delta(iw)[spin, orbital]
    return _in_true_bath(diagonalize(beta, one_body, n, interaction, iw), excess)


def _in_true_bath(cluster: Diagonalized, excess: Array) -> Diagonalized:
    """With the cluster's self-energy, if its Δ exceeds the true one by so much."""
    green = np.linalg.inv(np.linalg.inv(cluster.G_iw) + excess)
    misfit = float(abs(green - cluster.G_iw).max() / abs(green).max())
    return Diagonalized(green, cluster.density, cluster.double_occupancy, misfit)


def with_fitted_matrix_bath(
    beta: float,
    levels: Array,
    delta: Callable[[Array], Array],
    interaction: Interaction,
    sites: int,
    iw: Array,
) -> Diagonalized:
    """The same with `sites` bath sites in all, for a real Δ[frequency, orbital, orbital] of both spins."""
    n, nodes = (
        levels.shape[1],
        1j * np.pi / beta * (2 * np.union1d(range(6), np.round(1.5 ** np.arange(15))) + 1),
    )
    wanted, random = delta(nodes), np.random.default_rng(0)

    def fitted(x: Array, z: Array) -> Array:
        hoppings = x[sites:].reshape(n, sites)
        return (hoppings / (z[:, None, None] - x[:sites])) @ hoppings.T

    starts = random.normal(0, 0.4, (6, sites * (1 + n)))
    fits = [least_squares(lambda x: (fitted(x, nodes) - wanted).ravel().view(float), x) for x in starts]
    x = min(fits, key=lambda fit: fit.cost).x
    hoppings = x[sites:].reshape(n, sites)
    one_body = np.array([np.block([[own, hoppings], [hoppings.T, np.diag(x[:sites])]]) for own in levels])
    return _in_true_bath(diagonalize(beta, one_body, n, interaction, iw), fitted(x, iw) - delta(iw))
