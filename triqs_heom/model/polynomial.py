"""Operators as sums of products of creators and annihilators of numbered modes."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..numerics.arrays import Array

Monomial = tuple[tuple[bool, int], ...]  # (is_dagger, mode), read left to right
Polynomial = dict[Monomial, complex]


def quadratic(matrix: Array) -> Polynomial:
    """Σ matrix[i, j] c†_i c_j."""
    return {((True, int(i)), (False, int(j))): complex(matrix[i, j]) for i, j in np.argwhere(matrix)}


def one_body(polynomial: Polynomial, n_modes: int) -> Array:
    """The coefficients of the terms c†_a c_b, of a polynomial in normal order."""
    matrix = np.zeros((n_modes, n_modes), complex)
    for (_, a), (_, b) in (monomial for monomial in polynomial if len(monomial) == 2):
        matrix[a, b] = polynomial[(True, a), (False, b)]
    return matrix


def two_body(polynomial: Polynomial, n_modes: int) -> Array:
    """The antisymmetric V with which the terms c†c†cc are ¼ Σ V[a, b, c, d] c†_a c†_b c_c c_d."""
    V = np.zeros((n_modes,) * 4, complex)
    for monomial, value in polynomial.items():
        if [is_dagger for is_dagger, _ in monomial] == [True, True, False, False]:
            V[tuple(mode for _, mode in monomial)] += value
    return V - V.swapaxes(0, 1) - V.swapaxes(2, 3) + V.transpose(1, 0, 3, 2)


def half_filled_field(polynomial: Polynomial, n_modes: int) -> Array:
    """The matrix of the mean field that terms of one and two bodies give if every mode is half filled."""
    terms = normal_ordered(polynomial)
    return np.einsum("accb->ab", two_body(terms, n_modes)) / 2 + one_body(terms, n_modes)


def add(*terms: Polynomial) -> Polynomial:
    """The sum of polynomials."""
    total: Polynomial = {}
    for term in terms:
        for monomial, coefficient in term.items():
            total[monomial] = total.get(monomial, 0) + coefficient
    return total


def relabel(polynomial: Polynomial, new_mode: Mapping[int, int] | Sequence[int]) -> Polynomial:
    """The same operator with mode i renamed to new_mode[i]."""
    return {tuple((d, new_mode[i]) for d, i in monomial): x for monomial, x in polynomial.items()}


def normal_ordered(polynomial: Polynomial) -> Polynomial:
    """The unique form with creators first, ascending, and then annihilators, descending."""
    result: Polynomial = {}
    pending = list(polynomial.items())
    while pending:
        monomial, coefficient = pending.pop()
        keys = [(0, i) if dagger else (1, -i) for dagger, i in monomial]
        at = next((k for k in range(len(keys) - 1) if keys[k] >= keys[k + 1]), None)
        if at is None:
            result[monomial] = result.get(monomial, 0) + coefficient
        elif keys[at] != keys[at + 1]:
            head, (first, second), tail = monomial[:at], monomial[at : at + 2], monomial[at + 2 :]
            pending.append(((*head, second, first, *tail), -coefficient))
            if first[1] == second[1]:
                pending.append((head + tail, coefficient))
    return {monomial: x for monomial, x in result.items() if x != 0}


def occupation_change(monomial: Monomial, n_modes: int) -> Array:
    """How many particles the monomial adds to each mode."""
    change = np.zeros(n_modes, int)
    for dagger, mode in monomial:
        change[mode] += 1 if dagger else -1
    return change


def adjoint(polynomial: Polynomial) -> Polynomial:
    return {tuple((not d, i) for d, i in reversed(m)): np.conj(x) for m, x in polynomial.items()}


def particle_hole_asymmetry(polynomial: Polynomial, partner: Sequence[int]) -> float:
    """The largest change of a coefficient, but for the constant, if each c_i becomes c†_partner[i]."""
    image = {tuple((not d, partner[i]) for d, i in monomial): -x for monomial, x in polynomial.items()}
    return max((abs(x) for term, x in normal_ordered(add(polynomial, image)).items() if term), default=0.0)


def is_fermionic(polynomial: Polynomial) -> bool:
    return any(len(monomial) % 2 for monomial in polynomial)


def is_charged(polynomial: Polynomial) -> bool:
    """Whether it changes the particle number, so that the Fermi level matters to it."""
    return any(2 * sum(dagger for dagger, _ in monomial) != len(monomial) for monomial in polynomial)
