"""Results as nested dicts and lists of arrays, numbers and strings, which HDF5 can hold.

The names of the dataclasses' fields are therefore part of the stored format of a Solver.
"""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np


def to_record(value: Any) -> Any:
    """Fields that are None, or that are marked as not stored, are left out."""
    if is_dataclass(value):
        stored = {f.name: getattr(value, f.name) for f in fields(value) if f.metadata.get("stored", True)}
        return {"kind": type(value).__name__} | {k: to_record(v) for k, v in stored.items() if v is not None}
    if isinstance(value, dict):  # as pairs, since HDF5 does not take every string as a name
        return [[key, to_record(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [to_record(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_record(kind: Any, record: Any) -> Any:
    """The value of the annotated type `kind` that `to_record` turned into `record`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return from_record(next(k for k in arguments if k.__name__ == record["kind"]), record)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        optional = {name: None for name, hint in hints.items() if type(None) in get_args(hint)}
        return kind(**optional | {k: from_record(hints[k], v) for k, v in record.items() if k != "kind"})
    if origin is dict:
        return {key: from_record(arguments[1], item) for key, item in record}
    if origin in (list, tuple):
        return origin(from_record(arguments[0], item) for item in record)
    return kind(record) if kind in (bool, int, float, str) else np.ascontiguousarray(record)
