"""The keywords of a solve as JSON text, since TRIQS's archives hold neither None nor long operators."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..operators import Operator
from . import keywords
from .structure import from_terms

FORMAT_VERSION = 1


def check_version(stored: Mapping[str, Any]) -> None:
    found = stored.get("format_version")
    if found != FORMAT_VERSION:
        raise ValueError(
            f"This solver was stored in format {found} by triqs_heom {stored.get('version')}, and this "
            f"release reads format {FORMAT_VERSION}. Upgrade triqs_heom."
        )


def _encode(value: Any) -> Any:
    if isinstance(value, Operator):
        return {"operator": [[monomial, complex(x).real, complex(x).imag] for monomial, x in value]}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(type(value).__name__)


def _decode(entry: dict[str, Any]) -> Any:
    if set(entry) == {"operator"}:
        return from_terms((monomial, complex(re, im)) for monomial, re, im in entry["operator"])
    return entry


def parameters_to_text(parameters: Mapping[str, Any]) -> str:
    """All keywords that consist of numbers, strings and operators; `leads`, for one, is left out."""
    plain = {}
    for name, value in parameters.items():
        try:
            plain[name] = json.loads(json.dumps(value, default=_encode))
        except TypeError:
            continue
    return json.dumps(plain)


def parameters_from_text(text: str) -> keywords.Parameters:
    return keywords.with_defaults({"h_loc0": None, **json.loads(text, object_hook=_decode)})
