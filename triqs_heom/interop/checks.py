"""Checks of single arguments. Each takes the argument's name and value, and returns the value."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

Check = Callable[[str, Any], Any]


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to a misspelt one, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}.")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    if number(name, value) < least or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}.")
    return int(value)


def positive_count(name: str, value: Any) -> int:
    return count(name, value, 1)


def limit(name: str, value: Any) -> float | None:
    """A budget; None stands for no limit, which TRIQS spells −1 or 0."""
    if isinstance(value, Real) and value in (-1, 0, math.inf):
        return None
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, or -1 for no limit, not {value}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def instance(kind: Any, description: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {description}, not {value!r}.")
        return value

    return check


text = instance(str, "a string")
mapping = instance(Mapping, "a dict")
collection = instance(list | tuple | set | frozenset, "a list")


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if text(name, value) not in choices:
            raise ValueError(f"{name} must be one of {choices}, not {value!r}.{suggestion(value, choices)}")
        return value

    return check
