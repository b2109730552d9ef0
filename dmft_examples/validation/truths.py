"""The right answers to the problems of random_impurities.py, from other methods wherever there are any."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from diagonalization import with_fitted_bath
from random_impurities import MESH, N_FREQUENCIES, SPINS
from scipy.special import expit

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.operators import n
from triqs_heom.peers import DensityImpurity, solve_cthyb


class Known(NamedTuple):
    """G[spin, orbital, frequency] and its own absolute error. It is NaN where nothing is known."""

    G: np.ndarray
    doubt: np.ndarray | float = 0.0


def _free(problem, z):
    energies = z[:, None] - problem.delta(z).swapaxes(1, 2)
    green = np.linalg.inv(energies[..., None] * np.eye(problem.orbitals) - problem.levels[:, None])
    return Known(green.diagonal(0, 2, 3).swapaxes(1, 2))


def _falicov_kimball(problem, z):
    """Spin up moves in the static potential of spin down, whose probability is a ratio of determinants."""
    beta, U, (up, down) = problem.beta, problem.U, problem.levels[:, 0, 0]
    iw = 1j * np.pi / beta * (2 * np.arange(200_000) + 1)
    logarithms = np.log(abs(1 - U / (iw - up - problem.delta(iw)[0, 0])))
    beyond = logarithms[-1] * (len(iw) - 0.5) ** 2 / len(iw)  # the terms fall as 1/ω²
    filled = expit(2 * (logarithms.sum() + beyond) - beta * (down + U / 2))
    inverse = z - up - problem.delta(z)[0]
    return Known(np.array([(1 - filled) / inverse + filled / (inverse - U), np.nan * inverse]))


def _by_pade(problem):
    """The paper's hierarchy in the exact Lorentzian bath, with no fit, no closure and no correction."""
    weight, _, width = problem.bands[0, 0, 0]
    plain, found = replace(problem, unit=1.0), []
    for n_pade, tier in ((8, 4), (11, 4)):
        S = Solver(problem.beta, [(spin, 1) for spin in SPINS])
        options = {"leads": {"L": Lead(Lorentzian(weight / width, width))}, "n_pade": n_pade, "tier": tier}
        S.solve(problem.U * n("up", 0) * n("down", 0), list(problem.levels), verbosity=0, **options)
        found.append((plain.diagonal(S.G_iw), plain.diagonal(S.G_w)))
    return [Known(fine, abs(fine - coarse)) for coarse, fine in zip(*found, strict=True)]


def _by_diagonalization(problem):
    """The doubt is the larger of the fit's own effect and the last change, scaled as the fit improved."""
    last = None
    for sites in range(3, 7):
        arguments = problem.beta, problem.levels, problem.delta, problem.interaction, sites, problem.iw
        new = with_fitted_bath(*arguments)
        if last is not None:
            change = abs(last.G_iw - new.G_iw).max() / abs(new.G_iw).max()
            if (error := max(new.misfit, change * min(1, new.misfit / last.misfit))) < 3e-4:
                break
        last = new
    return Known(new.G_iw.diagonal(0, 2, 3).swapaxes(1, 2), error * abs(new.G_iw).max())


def _by_finer_solve(problem, seconds):
    """This solver's own, from Δ(ω) and at tighter accuracies. It tests convergence alone."""
    plain = replace(problem, source="Delta_w", unit=1.0, decimals=None)
    for accuracy, factor in (1.5e-3, 1), (3e-3, 4):
        with suppress(TimeoutError, ValueError):
            S = plain.solve(accuracy=accuracy, spectral_accuracy=4 * accuracy, max_time=factor * seconds)
            if S.report.spectral_error_estimate < 0.02 * factor**0.5:
                break
    else:
        return [
            Known(np.full((2, 1, size), np.nan), np.zeros((2, 1, size)))
            for size in (N_FREQUENCIES, len(MESH))
        ]
    G_iw = plain.diagonal(S.G_iw)
    on_axis = Known(plain.diagonal(S.G_w), abs(plain.diagonal(S.G_w_error)))
    return Known(G_iw, S.report.error_estimate * abs(G_iw).max() + 0 * abs(G_iw)), on_axis


def _by_monte_carlo(problem, seconds):
    """The segment code of ALPS, at the first three frequencies. The doubt is three standard errors."""
    orbital, spin = np.divmod(np.arange(2 * problem.orbitals), 2)
    between = problem.between - problem.J * (spin[:, None] == spin)
    U = np.where(orbital[:, None] == orbital, problem.U, between) * (1 - np.eye(len(spin)))
    delta = problem.delta(1j * np.pi / problem.beta * (2 * np.arange(2048) + 1))[spin, orbital]
    posed = DensityImpurity(problem.beta, problem.levels[spin, orbital, orbital], U, delta)
    chains = solve_cthyb(posed, seconds=seconds, chains=10, peer="pyalps", n_measured=3).G_iw.samples[..., :3]
    chains = chains.reshape(len(chains), -1, 2, 3).swapaxes(1, 2)
    padding = (0, 0), (0, 0), (0, N_FREQUENCIES - 3)
    mean, noise = chains.mean(0), 3 * chains.std(0, ddof=1) / len(chains) ** 0.5
    return Known(np.pad(mean, padding, constant_values=np.nan), np.pad(noise, padding))


def truth(problem, is_claimed, seconds=8):
    """On the Matsubara axis and on the real one. `seconds` are for each calculation that needs a limit.

    No finer solve is spent on a spectrum whose accuracy was not claimed.
    """
    if problem.kind in ("free", "Falicov-Kimball"):
        exact = _free if problem.kind == "free" else _falicov_kimball
        return exact(problem, problem.iw), exact(problem, MESH + 0j)
    if problem.kind == "weak lead":
        return _by_pade(problem)
    if problem.kind == "hardly coupled":  # each orbital by itself, in the other engine
        axes = zip(
            *(_by_finer_solve(problem.orbital(a), seconds) for a in range(problem.orbitals)), strict=True
        )
        return [
            Known(np.hstack([x.G for x in of]), np.hstack([x.doubt + 0 * abs(x.G) for x in of]))
            for of in axes
        ]
    unknown = Known(np.full((2, problem.orbitals, len(MESH)), np.nan))
    if problem.kind == "shell":
        return _by_monte_carlo(problem, seconds), unknown
    return _by_diagonalization(problem), _by_finer_solve(problem, seconds)[1] if is_claimed else unknown
