"""An HDF5 file that behaves as a dictionary, in TRIQS's layout, on h5py."""

import os
import uuid
import warnings
from collections.abc import Callable, Iterator, MutableMapping
from functools import partial
from typing import Any

import h5py
import numpy as np

from ...numerics.arrays import Array
from .block import BlockGf
from .green import Gf
from .meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
from .operators import Operator, modes_of

_LONGEST_MONOMIAL = 4
_TERM = np.dtype(
    [("is_real", "<i4"), ("re", "<f8"), ("im", "<f8"), ("op_indices", "<i8", (_LONGEST_MONOMIAL,))],
    align=True,
)


def _members(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The format's name and the members of anything that is stored as a group."""
    if hasattr(value, "__reduce_to_dict__"):
        return _format_name(type(value)), value.__reduce_to_dict__()
    if isinstance(value, dict):
        return "Dict", {str(key): member for key, member in value.items()}
    if isinstance(value, list | tuple):
        return "List" if isinstance(value, list) else "Tuple", {str(i): x for i, x in enumerate(value)}
    if isinstance(value, Gf):
        return "Gf", {"mesh": value.mesh, "data": value.data}
    if isinstance(value, BlockGf):
        return "BlockGf", {"block_names": list(value.indices), **dict(iter(value))}
    if isinstance(value, MeshReFreq):
        return "MeshReFreq", {"min": value.w_min, "max": value.w_max, "size": len(value)}
    if isinstance(value, MeshImFreq | MeshImTime | MeshLegendre):
        stored: dict[str, Any] = {"beta": value.beta, "statistic": value.statistic[0]}
        if isinstance(value, MeshImFreq):
            stored.update(size=len(value), positive_freq_only=np.int32(0))
        else:
            stored["n_tau" if isinstance(value, MeshImTime) else "max_n"] = len(value)
        return type(value).__name__, stored
    return None


def _thermal_mesh(kind: type, stored: dict[str, Any]) -> Any:
    stored = {**stored, **stored.get("domain", {})}  # older files have that subgroup
    size = next(stored[key] for key in ("n_tau", "max_n", "n_max", "size") if key in stored)
    if kind is MeshImFreq and not stored.get("positive_freq_only"):
        size = (size + 1) // 2
    return kind(stored["beta"], {"F": "Fermion", "B": "Boson"}[stored["statistic"]], size)


def _gf(stored: dict[str, Any]) -> Gf:
    mesh, data = stored["mesh"], stored["data"]
    if isinstance(mesh, MeshImFreq) and len(data) < len(mesh):  # only ω ≥ 0 was stored: G(τ) is real
        data = np.concatenate([data[::-1][: len(mesh) - len(data)].conj(), data])
    return Gf(mesh=mesh, data=data)


def _sequence(stored: dict[str, Any]) -> list[Any]:
    return [stored[key] for key in sorted(stored, key=int)]


_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "Dict": dict,
    "List": _sequence,
    "Tuple": lambda stored: tuple(_sequence(stored)),
    "Gf": _gf,
    "BlockGf": lambda stored: BlockGf(
        name_list=stored["block_names"], block_list=[stored[name] for name in stored["block_names"]]
    ),
    "MeshReFreq": lambda stored: MeshReFreq(stored["min"], stored["max"], stored["size"]),
    **{kind.__name__: partial(_thermal_mesh, kind) for kind in (MeshImFreq, MeshImTime, MeshLegendre)},
}


def _format_name(cls: type) -> str:
    return getattr(cls, "_hdf5_format_", cls.__name__)


def register_class(cls: Any) -> None:
    """Let archives hold a class that has `__reduce_to_dict__` and `__factory_from_dict__`."""
    _READERS[_format_name(cls)] = partial(cls.__factory_from_dict__, _format_name(cls))


def _operator_table(op: Operator) -> tuple[Array, Array]:
    """One record for each term, and the labels of the modes that the records count from 1."""
    modes, table = modes_of(op._terms), np.zeros(len(op._terms), _TERM)
    for row, (monomial, x) in enumerate(op._terms.items()):
        if len(monomial) > _LONGEST_MONOMIAL:
            raise ValueError(f"TRIQS's layout holds products of at most {_LONGEST_MONOMIAL} operators.")
        codes = [(modes.index(indices) + 1) * (1 if creates else -1) for creates, indices in monomial]
        table[row] = (not x.imag, x.real, x.imag, codes + [0] * (_LONGEST_MONOMIAL - len(codes)))
    width = max(map(len, modes), default=0)
    labels = [
        [f"{'s' if isinstance(i, str) else 'i'}{i}".encode() for i in mode] + [b""] * (width - len(mode))
        for mode in modes
    ]
    longest = max((len(label) for mode in labels for label in mode), default=0)
    return table, np.array(labels, f"S{longest + 1}").reshape(len(modes), width)


def _operator_from_table(table: Array, labels: Array) -> Operator:
    modes = [
        tuple(label[1:].decode() if label.startswith(b"s") else int(label[1:]) for label in mode if label)
        for mode in labels
    ]
    monomials = (tuple((i > 0, modes[abs(i) - 1]) for i in row if i) for row in table["op_indices"].tolist())
    return Operator.from_terms(zip(monomials, map(complex, table["re"], table["im"]), strict=True))


def _checked(key: Any) -> str:
    if "/" in str(key) or str(key) in ("", "."):
        raise ValueError(f"{key!r} cannot be a key in an archive: it must be a name, without '/'.")
    return str(key)


def _write(group: h5py.Group, key: str, value: Any) -> None:
    if parts := _members(value):
        group.create_group(key).attrs["Format"] = parts[0]
        for name, member in parts[1].items():
            _write(group[key], _checked(name), member)
    elif isinstance(value, Operator):
        table, labels = _operator_table(value)
        group.create_dataset(key, data=table).attrs.update(Format="Operator", fundamental_operator_set=labels)
    elif isinstance(value, str):
        group[key] = str(value)
    elif (array := np.asarray(value)).dtype.kind in "biufc":
        options = {"compression": "gzip", "compression_opts": 1} if array.ndim and array.size else {}
        if array.dtype.kind == "c":
            pairs = np.stack([array.real, array.imag], axis=-1)
            group.create_dataset(key, data=pairs, **options).attrs["__complex__"] = "1"
        else:
            group.create_dataset(key, data=array, **options)
    else:
        raise TypeError(f"An archive cannot hold {type(value).__name__} (under {key!r}).")


def _read(node: Any) -> Any:
    if isinstance(node, h5py.Group):
        name = os.fsdecode(node.attrs.get("Format", ""))  # which may be bytes
        if name in _READERS:
            return _READERS[name](dict(HDFArchiveGroup(node)))
        if name:
            warnings.warn(f"{node.name} has the unknown format {name!r}; it stays a group.", stacklevel=3)
        return HDFArchiveGroup(node)
    value = node[()]
    if "fundamental_operator_set" in node.attrs:
        return _operator_from_table(value, node.attrs["fundamental_operator_set"])
    if "__complex__" in node.attrs:
        value = np.ascontiguousarray(value, float).view(complex)[..., 0]
    if isinstance(value, bytes):
        return value.decode()
    return value if value.ndim else value.item()


class HDFArchiveGroup(MutableMapping[str, Any]):
    """A group of an open archive."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(f"The archive has no {key!r}; it has {list(self)}.")
        return _read(self._group[str(key)])

    def __setitem__(self, key: str, value: Any) -> None:
        """Store `value`; if that fails, what was under `key` stays."""
        key, draft = _checked(key), uuid.uuid4().hex
        try:
            _write(self._group, draft, value)
            self._group.pop(key, None)
            self._group.move(draft, key)
        except TypeError as error:
            raise TypeError(str(error).replace(draft, key)) from None
        finally:
            self._group.pop(draft, None)
        self._group.file.flush()

    def __delitem__(self, key: str) -> None:
        del self._group[str(key)]

    def __contains__(self, key: object) -> bool:
        return str(key) in self._group

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._group))

    def __len__(self) -> int:
        return len(self._group)

    def create_group(self, key: str) -> None:
        """An empty group, which as in TRIQS replaces whatever was under `key`."""
        self._group.pop(_checked(key), None)
        self._group.create_group(str(key))

    def is_group(self, key: str) -> bool:
        return isinstance(self._group.get(str(key)), h5py.Group)

    def is_data(self, key: str) -> bool:
        return isinstance(self._group.get(str(key)), h5py.Dataset)


class HDFArchive(HDFArchiveGroup):
    """A file that acts as a dict of numbers, strings, arrays, containers, Gfs, operators and solvers.

    :param descriptor: Its path.
    :param open_flag: "r" to read, "w" to write afresh, or "a" to add to it.
    """

    def __init__(self, descriptor: str | os.PathLike[str], open_flag: str = "a") -> None:
        if open_flag not in ("r", "w", "a"):
            raise ValueError(f"An archive opens with 'r', 'w' or 'a', not {open_flag!r}.")
        super().__init__(h5py.File(descriptor, open_flag))

    def __enter__(self) -> "HDFArchive":
        return self

    def __exit__(self, *exception: object) -> None:
        self._group.close()
