"""Arithmetic, and expressions that wait for the Green's function which they are to fill."""

import operator
from collections.abc import Callable
from typing import Any

Operation = Callable[[Any, Any], Any]


def _from_either_side(operation: Operation) -> tuple[Operation, Operation]:
    """The method for this operation and its reflected form, such as `__add__` and `__radd__`."""
    return (lambda a, b: a._combine(operation, a, b)), (lambda b, a: b._combine(operation, a, b))


def _in_place(operation: Operation) -> Operation:
    return lambda a, b: a << operation(a, b)


class Arithmetic:
    """The four operations from either side, all by way of `_combine`."""

    __array_ufunc__ = None  # so that NumPy leaves `array * self` to us

    def _combine(self, operation: Operation, left: Any, right: Any) -> Any:
        raise NotImplementedError

    __add__, __radd__ = _from_either_side(operator.add)
    __sub__, __rsub__ = _from_either_side(operator.sub)
    __mul__, __rmul__ = _from_either_side(operator.mul)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1


class Fillable(Arithmetic):
    """Something that `<<` fills, so that augmented assignment works in place."""

    __iadd__ = _in_place(operator.add)
    __isub__ = _in_place(operator.sub)
    __imul__ = _in_place(operator.mul)
    __itruediv__ = _in_place(operator.truediv)


class Blocks(Fillable):
    """Something that holds one value for each block name."""

    def __getitem__(self, name: str) -> Any:
        raise NotImplementedError


class LazyExpr(Arithmetic):
    """`recipe(target, block)` gives its value for the Gf `target`, whose block name is `block` or None."""

    def __init__(self, recipe: Callable[[Any, str | None], Any]) -> None:
        self.recipe = recipe

    def _combine(self, operation: Operation, left: Any, right: Any) -> "LazyExpr":
        if isinstance(left, Blocks) or isinstance(right, Blocks):
            raise TypeError("A BlockGf cannot be part of a lazy expression; loop over its blocks.")
        return LazyExpr(lambda *place: operation(resolve(left, *place), resolve(right, *place)))


def resolve(term: Any, target: Any, block: str | None) -> Any:
    """The Gf, number or matrix that `term` stands for when it fills `target`."""
    if isinstance(term, LazyExpr):
        return term.recipe(target, block)
    if isinstance(term, Blocks):
        if block is None:
            raise TypeError("A BlockGf cannot fill a single Gf; pick one of its blocks.")
        return term[block]
    return term
