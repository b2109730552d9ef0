"""Phonons and retarded interactions as the user gives them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..bath import retarded
from ..gf import Gf, MeshImFreq, MeshImTime
from ..model import Phonons
from ..numerics.arrays import Array
from . import meshes
from .backend import backend
from .checks import validate_fields
from .structure import Structure

AXES = {"D0_tau": meshes.TIME, "D0_iw": meshes.MATSUBARA, "D0_w": meshes.REAL}
_READERS = {
    "D0_tau": retarded.from_bosonic_times,
    "D0_iw": lambda z, values, beta: retarded.from_bosonic_frequencies(z.imag, values, beta),
    "D0_w": retarded.from_bosonic_spectrum,
}


@dataclass(frozen=True)
class Phonon:
    """Adds g (N − N₀)(b + b†) + omega b†b, where N₀ is the number of orbitals.

    A level that stands alone gets side bands at multiples of `omega`, with Poisson's weights for (g/omega)².

    :param g: The coupling to the charge.
    :param omega: The frequency.
    """

    g: float
    omega: float

    def __post_init__(self) -> None:
        validate_fields(self)
        if self.omega <= 0:
            raise ValueError(f"A phonon with omega = {self.omega} makes the energy unbounded from below.")


def holstein(phonons: Sequence[Phonon], charges: Array) -> Phonons | None:
    """For modes that carry these `charges`. Phonons of one frequency act as one."""
    if not all(isinstance(phonon, Phonon) for phonon in phonons):
        raise TypeError(f"phonons must be a list such as [Phonon(0.3, 0.5)], not {phonons!r}.")
    frequencies = sorted({float(phonon.omega) for phonon in phonons if phonon.g})
    g = np.array([np.linalg.norm([x.g for x in phonons if x.omega == omega]) for omega in frequencies])
    return Phonons(np.array(frequencies), np.outer(g, charges), g * charges.sum() / 2) if len(g) else None


class _Pairs(dict[tuple[str, str], Any]):
    """What stands for a Block2Gf without TRIQS."""

    def __lshift__(self, value: Any) -> "_Pairs":
        if isinstance(value, Gf):  # as TRIQS refuses it too
            raise TypeError("Assign a single Gf, as in S.D0_w = D; << takes one for each pair of blocks.")
        for pair, g in self.items():
            g << (value[pair] if isinstance(value, Mapping) else value)
        return self


def pairs_of_blocks(structure: Structure, blocks: Mapping[tuple[str, str], Any]) -> Any:
    """A Block2Gf on TRIQS, and else a dict."""
    names = structure.names
    if backend.name != "triqs":
        return _Pairs(blocks)
    return backend.gf.Block2Gf(names, names, [[blocks[a, b] for b in names] for a in names])


class RetardedInputs:
    """`D0_tau`, `D0_iw` and `D0_w`, each of which comes into being when it is first asked for."""

    def __init__(self, structure: Structure, beta: float, n_tau: int, n_iw: int, real_mesh: Any) -> None:
        self._structure, self._beta, self._functions = structure, beta, dict[str, Any]()
        self._meshes = {
            "D0_tau": MeshImTime(beta=beta, statistic="Boson", n_tau=n_tau),
            "D0_iw": MeshImFreq(beta=beta, statistic="Boson", n_iw=n_iw),
            "D0_w": real_mesh,
        }

    def __getitem__(self, name: str) -> Any:
        if name not in self._functions:
            self._set(name, self._meshes[name], 0)
        return self._functions[name]

    def _pairs(self) -> Iterator[tuple[tuple[str, str], Any]]:
        for a, rows in self._structure:
            for b, columns in self._structure:
                yield (a, b), np.s_[:, rows, columns]

    def _set(self, name: str, mesh: Any, values: Any) -> None:
        whole = np.broadcast_to(values, (len(mesh), *[self._structure.size] * 2))
        blocks = {pair: meshes.gf_on(mesh, whole[part]) for pair, part in self._pairs()}
        self._functions[name] = pairs_of_blocks(self._structure, blocks)

    def _whole(self, name: str, function: Any) -> Any:
        """One Gf over all modes."""
        mesh = function[next(self._pairs())[0]].mesh
        values = np.zeros((len(mesh), *[self._structure.size] * 2), complex)
        for pair, part in self._pairs():
            if function[pair].data.shape != values[part].shape:
                raise ValueError(f"The block {pair} of {name} does not have the shape {values[part].shape}.")
            values[part] = function[pair].data
        return meshes.gf_on(mesh, values)

    def assign(self, name: str, value: Any) -> None:
        """A Gf of one element couples the total charge to itself. It may be on any mesh of that axis."""
        if (
            not isinstance(value, Gf)
            and not isinstance(value, Mapping)
            and type(value).__name__ != "Block2Gf"
        ):
            raise TypeError(
                f"Assign a Gf to {name}, or one for each pair of blocks; got {type(value).__name__}."
            )
        whole = value if isinstance(value, Gf) else self._whole(name, value)
        if meshes.axis(whole.mesh, self._beta, name, "Boson") != AXES[name]:
            raise ValueError(
                f"{name} needs a mesh on the {AXES[name]} axis, not {type(whole.mesh).__name__}."
            )
        if (count := whole.data[0].size) not in (1, self._structure.size**2):
            raise ValueError(f"{name} must have one element, or one for each pair of spin-orbitals.")
        self._set(name, whole.mesh, whole.data.reshape(-1, *[round(count**0.5)] * 2))

    def to_dict(self) -> dict[str, Any]:
        """Those that are not zero, each as one Gf."""
        wholes = {name: self._whole(name, function) for name, function in self._functions.items()}
        return {name: whole for name, whole in wholes.items() if whole.data.any()}

    def phonons(self, tolerance: float) -> Phonons | None:
        """Those that give the interaction on the Matsubara axis, to this absolute `tolerance`."""
        if len(filled := self.to_dict()) > 1:
            raise ValueError(f"{' and '.join(filled)} were given at once; solve takes one. Zero the other.")
        for name, whole in filled.items():
            try:
                if not np.isfinite(whole.data).all():
                    raise ValueError("It holds NaN or infinity.")
                return _fitted(_READERS[name](meshes.points(whole.mesh), whole.data, self._beta), tolerance)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        return None


def _fitted(given: retarded.Retarded, tolerance: float) -> Phonons | None:
    """Channel by channel, such as the charge and the spin."""
    mixture = np.tensordot(np.random.default_rng(0).uniform(size=len(given.values)), given.values.real, 1)
    channels = np.linalg.eigh(mixture + mixture.T)[1]
    if abs(channels.T @ given.values @ channels * (1 - np.eye(len(channels)))).max() > tolerance:
        raise ValueError("Its matrices must be symmetric, and diagonal in one basis at all frequencies.")
    found = []
    for vector in channels.T.round(10):  # equal couplings must stay equal, for the sake of the symmetries
        own, allowed = given.along(vector), tolerance / (vector**2).max()
        if abs(own.values).max() > allowed:
            frequencies, squares, (w, missing) = retarded.lines(own, allowed)
            couplings = np.outer(np.sqrt(squares), vector)
            found.append(Phonons(frequencies, couplings, 0 * squares, ((w, np.outer(missing, vector**2)),)))
    return reduce(add, found) if found else None
