"""Arithmetic, and expressions that wait for the Green's function which they are to fill."""

import operator
from collections.abc import Callable
from typing import Any

Operation = Callable[[Any, Any], Any]


class Arithmetic:
    """The four operations from either side, all by way of `_combine`."""

    __array_ufunc__ = None  # so that NumPy leaves `array * self` to us

    def _combine(self, operation: Operation, left: Any, right: Any) -> Any:
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        return self._combine(operator.add, self, other)

    def __radd__(self, other: Any) -> Any:
        return self._combine(operator.add, other, self)

    def __sub__(self, other: Any) -> Any:
        return self._combine(operator.sub, self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._combine(operator.sub, other, self)

    def __mul__(self, other: Any) -> Any:
        return self._combine(operator.mul, self, other)

    def __rmul__(self, other: Any) -> Any:
        return self._combine(operator.mul, other, self)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1


class Fillable(Arithmetic):
    """Something that `<<` fills, so that augmented assignment works in place."""

    def __lshift__(self, source: Any) -> Any:
        raise NotImplementedError

    def __iadd__(self, other: Any) -> Any:
        return self << self + other

    def __isub__(self, other: Any) -> Any:
        return self << self - other

    def __imul__(self, other: Any) -> Any:
        return self << self * other

    def __itruediv__(self, other: Any) -> Any:
        return self << self / other


class Blocks(Fillable):
    """Something that holds one value for each block name."""

    def __getitem__(self, name: str) -> Any:
        raise NotImplementedError


class Lazy(Arithmetic):
    """`recipe(target, block)` gives the value for the Gf `target`, the block of that name or None."""

    def __init__(self, recipe: Callable[[Any, str | None], Any]) -> None:
        self.recipe = recipe

    def _combine(self, operation: Operation, left: Any, right: Any) -> "Lazy":
        if isinstance(left, Blocks) or isinstance(right, Blocks):
            raise TypeError("A BlockGf cannot be part of a lazy expression; loop over its blocks.")
        return Lazy(lambda *place: operation(resolve(left, *place), resolve(right, *place)))


def resolve(term: Any, target: Any, block: str | None) -> Any:
    """The Gf, number or matrix that `term` stands for when it fills `target`."""
    if isinstance(term, Lazy):
        return term.recipe(target, block)
    if isinstance(term, Blocks):
        if block is None:
            raise TypeError("A BlockGf cannot fill a single Gf; pick one of its blocks.")
        return term[block]
    return term
