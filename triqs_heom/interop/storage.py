"""Keywords and attributes as JSON text, since TRIQS's archives hold neither None nor long operators.

Whatever JSON lacks is an object with one key, its tag. Green's functions go into a list beside the
text, which refers to them by position.
"""

import json
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from ..gf import BlockGf, Gf
from ..operators import Operator
from . import keywords
from .problem import Lead, Lorentzian
from .retarded import Phonon
from .structure import from_terms

FORMAT_VERSION = 3

_TAGS: dict[str, Callable[[Any], Any]] = {
    "operator": lambda terms: from_terms((monomial, complex(re, im)) for monomial, re, im in terms),
    "complex": lambda parts: complex(*parts),
    "dict": dict,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "array": lambda fields: np.fromiter(fields[0], fields[1]).reshape(fields[2]),
    "lead": lambda fields: Lead(*fields),
    "phonon": lambda fields: Phonon(*fields),
    "lorentzian": lambda fields: Lorentzian(*fields),
}


def to_text(named: Mapping[str, Any], objects: list[Any], anything: bool = False) -> str:
    """Green's functions are appended to `objects`, and with `anything` so is all else that has no tag."""

    def encode(value: Any, name: str) -> Any:
        def each(items: Any) -> list[Any]:
            return [encode(item, name) for item in items]

        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return each(value)
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, Operator):
            return {"operator": [[monomial, complex(x).real, complex(x).imag] for monomial, x in value]}
        if isinstance(value, Mapping):
            return {"dict": [each(pair) for pair in value.items()]}
        if type(value) in (tuple, set, frozenset):
            return {type(value).__name__: each(value)}
        if isinstance(value, Lead):
            return {"lead": each([value.hybridization, value.mu, value.beta])}
        if isinstance(value, Phonon):
            return {"phonon": each([value.g, value.omega])}
        if isinstance(value, Lorentzian):
            return {"lorentzian": each([value.gamma, value.width])}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufcUO":
            return {"array": [each(np.asarray(value).flat), value.dtype.str, value.shape]}
        if not (anything or isinstance(value, Gf | BlockGf)):
            raise TypeError(
                f"This solver cannot be stored whole: {name} holds a {type(value).__name__}. "
                "Remove that, or store it separately."
            )
        objects.append(value)
        return {"object": len(objects) - 1}

    return json.dumps({"dict": [[name, encode(value, name)] for name, value in named.items()]})


def from_text(text: str, objects: list[Any], version: int = FORMAT_VERSION) -> dict[str, Any]:
    tags = _TAGS | {"object": objects.__getitem__}
    if version == 1:  # its dicts were plain JSON
        tags = {"operator": tags["operator"]}

    def decode(entry: dict[str, Any]) -> Any:
        tag = next(iter(entry), "")
        return tags[tag](entry[tag]) if len(entry) == 1 and tag in tags else entry

    return json.loads(text, object_hook=decode)


def snapshot(parameters: Mapping[str, Any]) -> keywords.Parameters:
    """A copy that stays as it is when the user changes an operator, a matrix or a list in place."""
    objects: list[Any] = []
    text = to_text(parameters, objects, anything=True)
    return keywords.Parameters(from_text(text, deepcopy(objects)))


def parameters_from_text(text: str, objects: list[Any], version: int) -> keywords.Parameters:
    """Format 1 left out `leads`, and an `h_loc0` made of arrays; they must not pass for None."""
    lost = dict.fromkeys(("h_loc0", "leads"), keywords.NOT_STORED)
    return keywords.with_defaults(lost | from_text(text, objects, version))
