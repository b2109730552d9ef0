"""Results as nested dicts and lists of arrays, numbers and strings, which any archive can hold.

A class is stored only as it is registered here. Its kind and its keys belong to the file format and never
change; when an attribute is renamed, `attributes` says which one a key now stands for. An engine
registers the class of its Green's function in its own module:

    records.register(PoleGreen, "PoleGreen", {"poles": records.array, "error": float})
"""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

Reader = Callable[[Any], Any]  # from what the archive gives back to the attribute's value


class Layout(NamedTuple):
    cls: type
    readers: Mapping[str, Reader]  # by key
    attributes: Mapping[str, str]  # by key; each is also an argument of the constructor


LAYOUTS: dict[str, Layout] = {}  # by kind


def register(
    cls: type,
    kind: str,
    readers: Mapping[str, Reader],
    attributes: Mapping[str, str] | None = None,
    left_out: tuple[str, ...] = (),
) -> None:
    """Every argument of the constructor must be stored under a key, or be `left_out` on purpose."""
    attributes = {key: key for key in readers} | dict(attributes or {})
    if unmatched := set(signature(cls).parameters) ^ {*attributes.values(), *left_out}:
        raise TypeError(
            f"The stored form of {cls.__name__} and its constructor differ in {sorted(unmatched)}."
        )
    LAYOUTS[kind] = Layout(cls, readers, attributes)


def members(value: Any) -> dict[str, Any]:
    """The attributes of a registered object by their keys, as they are, without those that are None."""
    layout = next(layout for layout in LAYOUTS.values() if isinstance(value, layout.cls))
    return {key: x for key, name in layout.attributes.items() if (x := getattr(value, name)) is not None}


def write(value: Any) -> Any:
    """Attributes that are None are left out, and a dict becomes pairs, as HDF5 does not take every name."""
    for kind, layout in LAYOUTS.items():
        if type(value) is layout.cls:
            return {"kind": kind} | {key: write(x) for key, x in members(value).items()}
    if isinstance(value, dict | list | tuple):
        return [write(item) for item in (value.items() if isinstance(value, dict) else value)]
    if not isinstance(value, np.ndarray | np.generic | int | float | complex | str):
        raise TypeError(f"A {type(value).__name__} cannot be stored, as it is not registered in {__name__}.")
    return value.item() if isinstance(value, np.generic) else value


def read(record: Mapping[str, Any], kind: str | None = None) -> Any:
    """An attribute whose key is absent gets its default, or else None. `kind` overrides the record's."""
    kind = kind or record["kind"]
    if kind not in LAYOUTS:
        raise ValueError(f"The archive holds a {kind}. Import the engine that made it, or upgrade.")
    cls, readers, attributes = LAYOUTS[kind]
    absent = {name: None for name, p in signature(cls).parameters.items() if p.default is p.empty}
    present = {attributes[key]: reader(record[key]) for key, reader in readers.items() if key in record}
    return cls(**absent | present)


array: Reader = np.ascontiguousarray


def list_of(reader: Reader) -> Reader:
    return lambda items: [reader(item) for item in items]


def dict_of(reader: Reader) -> Reader:
    return lambda pairs: {key: reader(item) for key, item in pairs}
