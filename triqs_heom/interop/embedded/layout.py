"""How TRIQS lays out its objects in HDF5: an operator as a table, and all others as groups."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from .block import BlockGf
from .green import Gf
from .meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
from .operators import Operator, index_order

_LONGEST_MONOMIAL = 4
_TERM = np.dtype(
    [("is_real", "<i4"), ("re", "<f8"), ("im", "<f8"), ("op_indices", "<i8", (_LONGEST_MONOMIAL,))],
    align=True,
)


def members(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The format's name and the members of anything that is stored as a group."""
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


def _ensemble(stored: dict[str, Any]) -> tuple[float, str]:
    domain = stored.get("domain", stored)  # older files have that subgroup
    return domain["beta"], {"F": "Fermion", "B": "Boson"}[domain["statistic"]]


def _matsubara_mesh(stored: dict[str, Any]) -> MeshImFreq:
    size = stored["size"]
    return MeshImFreq(*_ensemble(stored), size if stored.get("positive_freq_only") else (size + 1) // 2)


def _legendre_mesh(stored: dict[str, Any]) -> MeshLegendre:
    domain = stored.get("domain", stored)
    return MeshLegendre(*_ensemble(stored), domain.get("max_n", domain.get("n_max")))


def _gf(stored: dict[str, Any]) -> Gf:
    mesh, data = stored["mesh"], stored["data"]
    if isinstance(mesh, MeshImFreq) and len(data) < len(mesh):  # only ω ≥ 0 was stored: G(τ) is real
        data = np.concatenate([data[::-1][: len(mesh) - len(data)].conj(), data])
    return Gf(mesh=mesh, data=data)


def _sequence(stored: dict[str, Any]) -> list[Any]:
    return [stored[key] for key in sorted(stored, key=int)]


READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "Dict": dict,
    "List": _sequence,
    "Tuple": lambda stored: tuple(_sequence(stored)),
    "Gf": _gf,
    "BlockGf": lambda stored: BlockGf(
        name_list=stored["block_names"], block_list=[stored[name] for name in stored["block_names"]]
    ),
    "MeshImFreq": _matsubara_mesh,
    "MeshImTime": lambda stored: MeshImTime(*_ensemble(stored), stored.get("n_tau", stored.get("size"))),
    "MeshLegendre": _legendre_mesh,
    "MeshReFreq": lambda stored: MeshReFreq(stored["min"], stored["max"], stored["size"]),
}


def operator_table(op: Operator) -> tuple[Array, Array]:
    """One record for each term, and the labels of the modes that the records count from 1."""
    terms = list(op)
    modes = sorted({tuple(indices) for monomial, _ in terms for _, indices in monomial}, key=index_order)
    table = np.zeros(len(terms), _TERM)
    for row, (monomial, x) in enumerate(terms):
        if len(monomial) > _LONGEST_MONOMIAL:
            raise ValueError(f"TRIQS's layout holds products of at most {_LONGEST_MONOMIAL} operators.")
        codes = [(modes.index(tuple(indices)) + 1) * (1 if creates else -1) for creates, indices in monomial]
        table[row] = (not x.imag, x.real, x.imag, codes + [0] * (_LONGEST_MONOMIAL - len(codes)))
    width = max(map(len, modes), default=0)
    labels = [
        [f"{'s' if isinstance(i, str) else 'i'}{i}".encode() for i in mode] + [b""] * (width - len(mode))
        for mode in modes
    ]
    longest = max((len(label) for mode in labels for label in mode), default=0)
    return table, np.array(labels, f"S{longest + 1}").reshape(len(modes), width)


def operator_from_table(table: Array, labels: Array) -> Operator:
    modes = [
        tuple(label[1:].decode() if label.startswith(b"s") else int(label[1:]) for label in mode if label)
        for mode in labels
    ]
    return Operator.from_terms(
        (
            tuple((bool(code > 0), modes[abs(code) - 1]) for code in term["op_indices"] if code),
            complex(term["re"], term["im"]),
        )
        for term in table
    )
