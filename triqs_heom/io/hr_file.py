"""Reads Wannier90's NAME_hr.dat, and refuses a model that is more than one correlated shell.

The file has a line of comment, the number of orbitals, the number of lattice vectors R, the degeneracy of
each R, and then rows of R₁ R₂ R₃ a b Re Im for ⟨a, 0|H|b, R⟩.
"""

import cmath
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, islice, product
from pathlib import Path
from typing import Any

import numpy as np

from ..lattice.lattices import MAX_ORBITALS, reads
from ..lattice.wannier import GENERIC_K, Wannier, with_adjoint
from ..numerics.arrays import Array
from .files import FilePath
from .text import LineError, interpreting, read_lines, row_of, without_comment

MAX_BYTES = 50_000_000
_COLUMNS = ["R1", "R2", "R3", "a", "b", "Re", "Im"]
_MAX_INDEX = 1000
_LAST_DIGIT = 1e-6  # Wannier90 writes six decimals
_SAME = 2e-3  # energies that differ by less than this part of the half bandwidth count as equal

Rows = Iterator[tuple[int, list[float]]]


class _OutOfScope(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause} This loop takes one shell of 1 to {MAX_ORBITALS} orbitals on one site, without "
            "spin-orbit coupling. For several sites, ligand bands or spinors, use this solver within "
            "solid_dmft or DCore."
        )


def read_wannier(path: FilePath) -> Wannier:
    """The lattice in a NAME_hr.dat file of up to 50 MB, in that file's unit of energy.

    A damaged file, a non-Hermitian H, and a model with several sites, ligand bands or spinors raise
    ValueError. A warning tells of a small repair, and of a model whose nature the file leaves open.
    """
    with interpreting(path) as notices:
        lines, is_whole = read_lines(path, MAX_BYTES)
        rows = _rows(lines)
        counts = [int(x[0]) for _, x in islice(rows, 2) if len(x) == 1 and x[0].is_integer() and x[0] > 0]
        if len(counts) < 2:
            raise ValueError(
                "does not begin like Wannier90's NAME_hr.dat: a comment, the number of orbitals, and the "
                "number of lattice vectors, each on a line. Wannier90 writes it with write_hr = true."
            )
        if counts[0] > MAX_ORBITALS:  # a large model is refused for this, and not for its bytes
            raise _OutOfScope(f"has {counts[0]} Wannier functions.")
        if not is_whole:
            raise ValueError(f"is larger than the limit of {MAX_BYTES:,} bytes; use fewer k points.")
        vectors, t = _hermitian(*_parsed(rows, counts[0], counts[1]), notices)
        _check_one_site(vectors, t, Path(path), notices)
        lattice = Wannier(vectors, t)
        _check_no_spinors(lattice, notices)
    return lattice


@reads("wannier", path=(str, "Corners for A(k, w), such as 'G 0 0 0, X 1/2 0 0, M 1/2 1/2 0'."))
def read_for_command(path: Path, options: dict[str, Any]) -> tuple[Wannier, str]:
    """One shell of one to five orbitals, with the Hamiltonian in Wannier90's FILE_hr.dat.

    The interaction is Kanamori's unless --density-density is given. U, J, T and mu are in the file's unit of
    energy, and no double counting is subtracted.
    """
    lattice = read_wannier(path)
    levels = ", ".join(f"{level:.4f}" for level in lattice.levels.diagonal().real)
    bottom, top = lattice.band_edges
    summary = f"{path}: {lattice.n_orbitals} orbital(s) at {levels}; bands from {bottom:.3f} to {top:.3f}."
    return lattice, summary


def _rows(lines: list[str]) -> Rows:
    """The lines that hold numbers. Text may stand above the first, and after each of the two counts."""
    found = 0
    for line, text in enumerate(lines, start=1):
        try:
            numbers = [float(cell) for cell in text.split()]
        except ValueError:
            # A wide number leaves no space before its sign.
            row = row_of(line, re.sub(r"(?<=\d)-(?=\d{1,9}\.)", " -", without_comment(text)[0]))
            cells = [(cell, value) for cell, value in zip(row.cells, row.numbers, strict=True) if cell]
            numbers = [value for _, value in cells if value is not None]
            if found < 2 and line > 1 and len(numbers) == 1 and cells[0][1] is not None:
                cells = cells[:1]
            for word in [cell for cell, value in cells if value is None][:1]:
                if found:
                    raise LineError(line, f"{word[:40]!r} is not a number.") from None
                numbers = []
        if numbers and (line > 1 or len(numbers) == 1):
            found += 1
            yield line, numbers


def _parsed(rows: Rows, n: int, count: int) -> tuple[Array, Array]:
    """R and t(R), divided by the degeneracy. The rows may come in any order."""
    degeneracies: list[float] = []
    for line, numbers in rows:
        degeneracies += numbers
        if len(degeneracies) > count and set(degeneracies) == {1}:  # files of toy models may list too many
            del degeneracies[count:]
        if len(degeneracies) > count or not all(x.is_integer() and x > 0 for x in numbers):
            raise LineError(line, f"expected {count} degeneracies in all, each a positive whole number.")
        if len(degeneracies) == count:
            break
    t: dict[tuple[float, ...], Array] = defaultdict(lambda: np.full((n, n), np.nan, complex))
    found, expected = 0, count * n**2
    for found, (line, numbers) in enumerate(rows, start=1):
        if found > expected:
            raise LineError(line, f"goes on after the {expected} matrix elements that the header announces.")
        if len(numbers) != len(_COLUMNS):
            is_cut = len(numbers) < len(_COLUMNS) and next(rows, None) is None
            problem = f"has {len(numbers)} numbers, not {' '.join(_COLUMNS)}"
            raise LineError(line, problem + ("; the file is cut off." if is_cut else "."))
        *R, a, b, real, imag = numbers
        if not abs(real) + abs(imag) < 1e50:
            raise LineError(line, "the matrix element is not a finite number.")
        if not all(map(float.is_integer, numbers[:5])) or max(map(abs, R)) > _MAX_INDEX:
            raise LineError(line, f"R, a and b must be whole numbers up to {_MAX_INDEX}.")
        if not (1 <= a <= n and 1 <= b <= n):
            raise LineError(line, f"the orbitals must count from 1 to {n}.")
        matrix, element = t[tuple(R)], (int(a) - 1, int(b) - 1)
        if len(t) > count:
            raise LineError(line, f"this is one lattice vector more than the {count} of the header.")
        if not cmath.isnan(matrix[element]):
            raise LineError(line, "this matrix element was given before.")
        matrix[element] = complex(real, imag)
    if found < expected:
        raise ValueError(f"is cut off: it has {found} of the {expected} matrix elements that it announces.")
    # The degeneracies are in the order in which the vectors first appear.
    return np.array(list(t), int), np.array(list(t.values())) / np.reshape(degeneracies, (-1, 1, 1))


def _hermitian(vectors: Array, t: Array, notices: list[str]) -> tuple[Array, Array]:
    vectors, t, adjoint = with_adjoint(vectors, t)
    defect, size = np.abs(t - adjoint), np.abs(t[vectors.any(axis=1)]).max(initial=0)
    R, a, b = np.unravel_index(defect.argmax(), defect.shape)
    element = f"t({', '.join(map(str, vectors[R]))}) of orbitals {a + 1}, {b + 1}"
    where = f"{element} differs from the conjugate at -R by {defect.max():.2g}"
    if defect.max() > 1e-3 * size + 2 * _LAST_DIGIT:
        raise ValueError(f"H is not Hermitian: {where}.")
    if defect.max() > 2 * _LAST_DIGIT:
        notices.append(f"H was made Hermitian: {where}.")
    return vectors, (t + adjoint) / 2


def _check_one_site(vectors: Array, t: Array, path: Path, notices: list[str]) -> None:
    """The file has no positions. But the hoppings between two orbitals are centred on their separation."""
    n, home = t.shape[1], ~vectors.any(axis=1)
    centres = _centres(path, n)
    total = (np.abs(t[~home]) ** 2).sum() / n
    for a, b in combinations(range(n), 2):
        pair = f"orbitals {a + 1} and {b + 1}"
        if centres is not None:
            apart = np.linalg.norm(centres[a] - centres[b])
            if apart > 0.7:  # in Å, which is shorter than any bond
                raise _OutOfScope(f"{pair} lie on different sites, {apart:.2f} Å apart.")
            continue
        weights = np.abs(t[:, a, b]) ** 2
        if weights.sum() <= 1e-4 * total:
            continue
        offset = np.abs(weights @ vectors).max() / weights.sum()
        # On one site without inversion symmetry the hoppings are off centre too. But then the strong ones
        # point both ways, and none of them is at R = 0.
        bonds = vectors[weights > 0.1 * weights.max()]
        one_way = len(bonds) > 1 and bool((bonds @ (weights @ vectors) > 0).all()) and offset > 0.6
        if offset > 0.2 and (one_way or not bonds.any(axis=1).all()):
            raise _OutOfScope(
                f"{pair} lie on different sites: their hoppings are centred {offset:.2f} cells apart."
            )
        if weights[home].sum() > 0.02 * total:
            notices.append(
                f"{pair} mix by {weights[home].sum() ** 0.5:.3g} within the cell, which is taken as a "
                "crystal field. If they lie on different sites, as in a bilayer, use solid_dmft or DCore."
            )


def _centres(path: Path, n: int) -> Array | None:
    """The orbitals' positions, if Wannier90 has written NAME_centres.xyz beside the file."""
    beside = path.with_name(path.name.removesuffix("_hr.dat") + "_centres.xyz")
    try:
        rows = [line.split() for line in read_lines(beside, MAX_BYTES)[0][2:]]
        centres = np.array([row[1:] for row in rows if row[:1] == ["X"]], float)
    except (OSError, ValueError):
        return None
    return centres if centres.shape == (n, 3) else None


def _check_no_spinors(lattice: Wannier, notices: list[str]) -> None:
    """Spinors come in Kramers pairs at every k that equals −k."""
    invariant_k = np.array(list(product((0, 0.5), repeat=3)))
    at_invariant_k = np.linalg.eigvalsh(lattice.hamiltonian(invariant_k)) / lattice.scale
    at_generic_k = np.linalg.eigvalsh(lattice.hamiltonian(np.array(GENERIC_K))) / lattice.scale
    is_complex = np.abs(lattice.hoppings.imag).max() > _SAME * lattice.scale
    if lattice.n_orbitals % 2 == 0 and np.diff(at_invariant_k)[:, ::2].max() < _SAME:
        # Only a model whose bands are all one and the same may be meant as equal orbitals.
        if is_complex or np.ptp(at_generic_k, axis=1).max() > _SAME:
            raise _OutOfScope("its bands form Kramers pairs, so its functions are spinors.")
        notices.append(
            "every band is doubly degenerate. Each function is taken as an orbital with two spins; if they "
            "are spinors, keep one spin, or use solid_dmft or DCore."
        )
    elif is_complex:
        notices.append(
            "H(R) is complex. Each function is taken as an orbital with two spins, and the interaction as "
            "that of real orbitals; for spinors use solid_dmft or DCore."
        )
