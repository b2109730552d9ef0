"""Lorentzian leads and their Padé expansion."""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from ..numerics.arrays import SQRT_EPS, Array
from ..numerics.matrices import imaginary_part, real_part
from .exponentials import MOST_POLES, BathFit, Exponentials, Goal
from .hybridization import Hybridization, LorentzianPeak
from .reading.checks import check_reservoir

_LEAST_SPLITTING = 2e-3  # of the squares of two poles; its square is the error of keeping them apart


def from_lorentzian(gamma_matrix: Array, width: float, beta: float, mu: float = 0.0) -> Hybridization:
    """The bath with −Im Δ(ω) = gamma · width² / ((ω − mu)² + width²).

    :param gamma_matrix: The strength, as a matrix.
    :param width: The half width.
    :param beta: The inverse temperature.
    :param mu: Its centre, up to which it is filled.
    :returns: A `Hybridization`.
    """
    check_reservoir(beta, mu)
    gamma = np.atleast_2d(np.array(gamma_matrix, dtype=complex))
    if not (np.isfinite(width) and width > 0):
        raise ValueError(f"The Lorentzian's width is {width}: give a finite width > 0.")
    if gamma.shape != (len(gamma), len(gamma)) or not gamma.size or not np.isfinite(gamma).all():
        raise ValueError("gamma is not square or holds NaN: give a finite number or n × n matrix.")
    slack = SQRT_EPS * np.abs(gamma).max()
    if np.abs(imaginary_part(gamma)).max() > slack:
        raise ValueError("gamma is not Hermitian: give a matrix that equals its conjugate transpose.")
    if np.linalg.eigvalsh(gamma)[0] < -slack:
        raise ValueError("gamma has the wrong sign: it is −Im Δ, so give one without negative eigenvalues.")
    peak = LorentzianPeak(float(mu), float(width))
    return Hybridization(beta, mu, np.zeros_like(gamma), True, peak, real_part(gamma)[None], np.zeros((2, 0)))


def fermi_poles(n_pade: int) -> tuple[Array, Array]:
    """The [N−1/N] approximant 1/(eˣ + 1) ≈ 1/2 − Σ 2κx / (x² + ξ²).

    :param n_pade: The order N.
    :returns: ξ and κ.
    """
    odd = 2.0 * np.arange(2 * n_pade) + 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * n_pade), 0.5 / np.sqrt(odd[:-1] * odd[1:]))
    xi = 1 / values[n_pade:][::-1]
    return xi, (vectors[0, n_pade:][::-1] * xi / 2) ** 2


_kept_poles = lru_cache(maxsize=8)(fermi_poles)


def pade(hybridization: Hybridization, n_pade: int) -> Exponentials:
    """A Lorentzian times the [N−1/N] Padé form of the Fermi function.

    :param hybridization: A bath from `from_lorentzian`.
    :param n_pade: The order N.
    :returns: The expansion, with the Lorentzian's own pole and then N more.
    """
    peak = hybridization.shapes
    if not isinstance(peak, LorentzianPeak):
        raise ValueError("n_pade applies to Lorentzian leads only: leave it out, or set n_poles instead.")
    if n_pade < 1 or n_pade != int(n_pade):
        raise ValueError(f"n_pade = {n_pade} is no number of poles: give an integer ≥ 1.")
    xi, kappa = fermi_poles(int(n_pade))
    width = peak.width * hybridization.beta  # energies are in units of T from here on
    near = int(np.argmin(np.abs(np.log(xi / width))))
    others = np.arange(len(xi)) != near

    # A width on a Padé pole makes a double pole. Moving the two apart at a fixed sum of squares changes
    # the spectrum in second order only, and the distribution function not at all.
    squares = np.array([width, xi[near]]) ** 2
    if np.ptp(squares) < _LEAST_SPLITTING * squares.sum():
        squares = squares.mean() * (1 + _LEAST_SPLITTING * np.array([1, -1]))
    pair, rest = -1j * np.sqrt(squares), -1j * xi[others]
    height = squares.prod() / xi[near] ** 2 / np.pi

    # The spectrum's even part (from 1/2) and odd part (from f − 1/2), as residues at each pole.
    even, odd = np.zeros((2, len(xi) + 1), dtype=complex)
    factor = pair**2 + xi[near] ** 2
    smooth = (kappa[others] / (pair[:, None] ** 2 + xi[others] ** 2)).sum(axis=1)
    slope = 2 * pair * (squares[::-1] - squares)
    even[[0, near + 1]] = factor / 2 / slope
    odd[[0, near + 1]] = -2 * pair * (kappa[near] + factor * smooth) / slope
    odd[1:][others] = -kappa[others] * (rest**2 + xi[near] ** 2) / (rest[:, None] ** 2 + squares).prod(axis=1)
    poles = -1j * np.append(width, xi)
    poles[[0, near + 1]] = pair

    coupling = -2j * np.pi * height / hybridization.beta * hybridization.weights
    greater, lesser = (even - odd)[:, None, None] * coupling, (even + odd)[:, None, None] * coupling
    return Exponentials(peak.centre + poles / hybridization.beta, greater, lesser)


def fermi_sum(beta: float, span: float) -> tuple[Array, Array]:
    """z and w such that f(ω) = 1/2 + Σ_k 2 w_k Re 1/(z_k − ω) for |ω| up to many times `span`."""
    xi, kappa = _kept_poles(int(20 + 3 * np.sqrt(beta * span)))
    return 1j * xi / beta, kappa / beta


def by_pade(delta: Hybridization, goal: Goal, start: BathFit | None) -> BathFit:
    """The Padé expansion, whose Δ is exact; its error is that of the Fermi function in the window."""
    x = delta.beta * (np.linspace(*goal.window, 400) - delta.mu)
    for order in [goal.order] if goal.order else range(1, MOST_POLES):
        xi, kappa = fermi_poles(order)
        error = float(np.abs(0.5 - 2 * x * (1 / (x[:, None] ** 2 + xi**2) @ kappa) - expit(-x)).mean())
        if error <= goal.tolerance:
            break
    return BathFit(pade(delta, order), error, 0.0, 0.0)
