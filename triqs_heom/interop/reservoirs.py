"""From an input Green's function, or from leads, to the reservoirs of an impurity problem."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from .. import bath
from ..bath.reading.broadening import from_broadened
from ..gf import Gf, MeshReFreq, SemiCircular
from ..impurity import Reservoir
from ..numerics.arrays import Array
from ..numerics.matrices import inverse
from ..runtime.blas import one_blas_thread
from . import meshes
from .leads import Lead, Lorentzian
from .structure import Structure


def pointwise_inverse(matrices: Array) -> Array:
    """Inverses that are infinite, and not an error, where a matrix is singular."""
    result = np.full_like(matrices, np.nan, dtype=complex)
    infinite = np.isinf(matrices).any(axis=(1, 2))
    result[infinite] = 0 if matrices.shape[1] == 1 else np.inf
    rows = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    signs = matrices[rows, 0, 0] if matrices.shape[1] == 1 else np.linalg.slogdet(matrices[rows])[0]
    singular = signs == 0
    result[rows[singular]] = np.inf
    result[rows[~singular]] = inverse(matrices[rows[~singular]])
    return result


def _rounding(data: Array) -> float:
    """The error of numbers that were cut to some decimals, as in a text file; else zero."""
    numbers = np.unique(np.append(data.real, data.imag))
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < 12:  # such as a constant, which may well be a round number
        return 0.0
    return next((0.4 * 10.0**-d for d in range(3, 14) if (numbers.round(d) == numbers).all()), 0.0)


def _strip_propagator(z: Array, G0: Array) -> tuple[Array, Array]:
    """z − G0⁻¹, which is the levels plus Δ, and the round-off error that the subtraction leaves."""
    inverted = pointwise_inverse(G0)
    if np.isinf(inverted).any(axis=(1, 2)).mean() > 0.5:
        raise ValueError("It is zero or singular. Fill every block and every orbital.")
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.linalg.norm(inverted, axis=(1, 2))
        error = 4 * np.finfo(float).eps * (np.abs(z) + size**2 * np.linalg.norm(G0, axis=(1, 2)))
        error += size**2 * _rounding(G0)
    return z[:, None, None] * np.eye(G0.shape[1]) - inverted, np.where(np.isfinite(error), error, 0)


@contextmanager
def _blaming(culprit: str, block: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{culprit}, block {block!r}: {error}") from None


@cache
def _semicircle_fills_whole_blocks() -> bool:
    g = Gf(mesh=MeshReFreq(-0.5, 0.5, 2), target_shape=[2, 2])
    g << SemiCircular(1.0)
    return bool(g.data[0, 0, 1] != 0)


def doubts(name: str, function: Any) -> Iterator[str]:
    """Warnings about a real-axis input that looks like a known slip."""
    for block, g in function:
        if g.target_shape[0] == 1 or not _semicircle_fills_whole_blocks():
            continue
        delta = _strip_propagator(meshes.points(g.mesh), g.data)[0] if name == "G0_w" else g.data
        delta = delta[np.isfinite(delta).all(axis=(1, 2))]
        change = delta - delta[:1]
        size = np.abs(change).max(initial=0)
        if size > 1e-9 * np.abs(delta).max(initial=0) and any(
            np.abs(np.diff(change, axis=axis)).max() < 1e-9 * size for axis in (1, 2)
        ):
            yield (
                f"{name}, block {block!r}: the hybridization has equal rows or columns, so all orbitals "
                "share one bath. On the real axis this TRIQS's SemiCircular fills every element of a block. "
                "If each orbital is to have its own bath, fill g[i, i] one by one."
            )


def repairs(source: str | None, reservoirs: Iterable[Reservoir], structure: Structure) -> Iterator[str]:
    """A notice for each change that the input `source`, or a lead, needed before it could be solved."""
    names = {modes.start: block for block, modes in structure}
    blocks: dict[tuple[str, str], list[str]] = {}
    for reservoir in reservoirs:
        for sentence in reservoir.hybridization.repairs:
            owner = source or f"lead {reservoir.name!r}"
            blocks.setdefault((owner, sentence), []).append(repr(names[reservoir.modes[0]]))
    for (owner, sentence), listed in blocks.items():
        yield f"{owner}, block {' and '.join(listed)}: {sentence}"


def _hybridization(name: str, g: Any, beta: float) -> bath.Hybridization:
    axis, points = meshes.axis(g.mesh, beta, name), meshes.points(g.mesh)
    delta, error = _strip_propagator(points, g.data) if name.startswith("G0") else (g.data, _rounding(g.data))
    if axis == meshes.REAL:
        return from_broadened(points, delta, beta, roundoff=error, is_propagator=name == "G0_w")
    if axis == meshes.MATSUBARA:
        return bath.from_matsubara(points.imag, delta, beta, roundoff=error)
    return bath.from_imaginary_time(points, delta, beta)


def from_input(name: str, function: Any, structure: Structure, beta: float) -> list[Reservoir]:
    """One unnamed reservoir for each block of `Delta_*` or `G0_*`. The levels of a G0 become its constant."""
    reservoirs, by_contents = [], {}
    for block, modes in structure:
        contents = function[block].data.tobytes()
        if contents not in by_contents:
            with _blaming(name, block), one_blas_thread():
                by_contents[contents] = _hybridization(name, function[block], beta)
        reservoirs.append(Reservoir("", tuple(range(modes.start, modes.stop)), by_contents[contents]))
    return reservoirs


def _couplings(owner: str, gamma: Any, structure: Structure) -> list[Array]:
    is_list_of_matrices = isinstance(gamma, list | tuple | np.ndarray) and any(np.ndim(x) == 2 for x in gamma)
    if not (isinstance(gamma, Mapping) or is_list_of_matrices):
        gamma = [gamma] * len(structure.blocks)
    return structure.per_block(f"gamma of {owner}", gamma, lambda x, size: x if x.ndim else x * np.eye(size))


def from_leads(leads: Mapping[str, Lead], structure: Structure, beta: float) -> list[Reservoir]:
    """One reservoir for each lead and block."""
    if not leads:
        raise ValueError("leads is empty; name at least one Lead, or leave the keyword out.")
    reservoirs = []
    for name, lead in leads.items():
        if not isinstance(name, str) or not name or not isinstance(lead, Lead):
            raise TypeError(
                f"leads maps names to Leads, as in {{'L': Lead(Lorentzian(1, 10))}}; got {name!r}: {lead!r}."
            )
        owner, shape = f"lead {name!r}", lead.hybridization
        reservoir = float(beta if lead.beta is None else lead.beta), float(lead.mu)
        if isinstance(shape, Lorentzian):
            couplings = dict(zip(structure.names, _couplings(owner, shape.gamma, structure), strict=True))
        else:
            structure.check_block_gf(owner, shape)
        for block, modes in structure:
            with _blaming(owner, block), one_blas_thread():
                if isinstance(shape, Lorentzian):
                    hybridization = bath.from_lorentzian(couplings[block], shape.width, *reservoir)
                elif meshes.axis(shape[block].mesh, beta, owner) == meshes.REAL:
                    g = shape[block]
                    hybridization = bath.from_real_axis(meshes.points(g.mesh), g.data, *reservoir)
                else:
                    raise ValueError("A lead needs Δ(ω) on a real-frequency mesh.")
            reservoirs.append(Reservoir(name, tuple(range(modes.start, modes.stop)), hybridization))
    return reservoirs
