"""Polynomials in fermionic operators, kept in normal order."""

import operator
from collections.abc import Iterable, Iterator
from numbers import Complex
from typing import Any

from ...model.polynomial import add, adjoint, normal_ordered
from ...numerics.arrays import EPSILON
from .lazy import Arithmetic, Operation

Indices = tuple[str | int, ...]
Monomial = tuple[tuple[bool, Indices], ...]

_NEGLIGIBLE = 100 * EPSILON


def modes_of(monomials: Iterable[Monomial]) -> list[Indices]:
    """In TRIQS's order, where integers come before strings."""
    modes = {indices for monomial in monomials for _, indices in monomial}
    return sorted(modes, key=lambda indices: [(isinstance(i, str), i) for i in indices])


class Operator(Arithmetic):
    """A polynomial in `c` and `c_dag`, built with `+`, `-` and `*`. Iteration yields (monomial, coefficient).

    :param constant: Its value to begin with, by default zero.
    """

    def __init__(self, constant: Any = 0) -> None:
        self._terms: dict[Monomial, complex] = dict(_terms_of(constant))

    @classmethod
    def from_terms(cls, terms: Iterable[tuple[Monomial, complex]]) -> "Operator":
        terms = list(terms)
        modes = modes_of(monomial for monomial, _ in terms)
        number = {indices: i for i, indices in enumerate(modes)}
        ordered = normal_ordered(add(*({tuple((d, number[i]) for d, i in m): complex(x)} for m, x in terms)))
        result = cls()
        for m in sorted(ordered, key=lambda m: (len(m), [(0, i) if d else (1, -i) for d, i in m])):
            if not abs(ordered[m]) < _NEGLIGIBLE:  # NaN must stay
                result._terms[tuple((d, modes[i]) for d, i in m)] = ordered[m]
        return result

    def _combine(self, operation: Operation, left: Any, right: Any) -> Any:
        if not all(isinstance(term, Operator | Complex) for term in (left, right)):
            return NotImplemented
        a, b = _terms_of(left), _terms_of(right)
        if operation is operator.mul:
            return Operator.from_terms((m + k, x * y) for m, x in a for k, y in b)
        return Operator.from_terms([*a, *((m, operation(0, y)) for m, y in b)])

    def __iter__(self) -> Iterator[tuple[list[tuple[bool, list[str | int]]], complex]]:
        for monomial, x in self._terms.items():
            yield [(creates, list(indices)) for creates, indices in monomial], x if x.imag else x.real

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Operator | Complex) and (self - other).is_zero()

    def __repr__(self) -> str:
        terms = []
        for monomial, x in self:
            factors = [f"{'c_dag' if d else 'c'}({','.join(map(repr, i))})" for d, i in monomial]
            terms.append("*".join([f"({x:g})" if x.imag else f"{x:g}", *factors]))
        return " + ".join(terms) or "0"

    def is_zero(self) -> bool:
        return not self._terms

    @property
    def real(self) -> "Operator":
        return Operator.from_terms((m, x.real) for m, x in self._terms.items())

    @property
    def imag(self) -> "Operator":
        return Operator.from_terms((m, x.imag) for m, x in self._terms.items())


def _terms_of(x: Any) -> Iterable[tuple[Monomial, complex]]:
    return x._terms.items() if isinstance(x, Operator) else [] if x == 0 else [((), complex(x))]


def _ladder(creates: bool, indices: Indices) -> Operator:
    indices = tuple(str(i) if isinstance(i, str) else operator.index(i) for i in indices)
    return Operator.from_terms([(((creates, indices),), 1)])


def c(*indices: str | int) -> Operator:
    """An annihilator.

    :param indices: The block and the orbital.
    :returns: An `Operator`.
    """
    return _ladder(False, indices)


def c_dag(*indices: str | int) -> Operator:
    """A creator.

    :param indices: The block and the orbital.
    :returns: An `Operator`.
    """
    return _ladder(True, indices)


def n(*indices: str | int) -> Operator:
    """An occupation number.

    :param indices: The block and the orbital.
    :returns: An `Operator`.
    """
    return c_dag(*indices) * c(*indices)


def dagger(op: Operator) -> Operator:
    """The Hermitian conjugate.

    :param op: An `Operator`.
    :returns: Another.
    """
    return Operator.from_terms(adjoint(op._terms).items())  # type: ignore[arg-type]
