"""Reads Wannier90's NAME_hr.dat.

The file has a line of comment, the number of orbitals, the number of lattice vectors R, the degeneracy of
each R, and then rows of R₁ R₂ R₃ a b Re Im for ⟨a, 0|H|b, R⟩.
"""

import cmath
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from ..lattice.hoppings import with_adjoint
from ..lattice.shells import MAX_FUNCTIONS
from ..numerics.arrays import Array
from .files import FilePath
from .text import LineError, read_lines, row_of, without_comment

MAX_BYTES, _HEADER_BYTES = 250_000_000, 100_000
_COLUMNS = ["R1", "R2", "R3", "a", "b", "Re", "Im"]
_MAX_INDEX = 1000
_LAST_DIGIT = 1e-6  # Wannier90 writes six decimals

Rows = Iterator[tuple[int, list[float]]]


def read_hoppings(path: FilePath) -> tuple[Array, Array]:
    """R and t(R). A large model is refused from the header, before the rest is read."""
    header = _rows(read_lines(path, _HEADER_BYTES)[0])
    counts = [int(x[0]) for _, x in islice(header, 2) if len(x) == 1 and x[0].is_integer() and x[0] > 0]
    if len(counts) < 2:
        raise ValueError(
            "does not begin like Wannier90's NAME_hr.dat: a comment, the number of orbitals, and the "
            "number of lattice vectors, each on a line. Wannier90 writes it with write_hr = true."
        )
    if counts[0] > MAX_FUNCTIONS:
        raise ValueError(f"has {counts[0]} Wannier functions, and the limit is {MAX_FUNCTIONS}.")
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"is larger than the limit of {MAX_BYTES:,} bytes; use fewer k points.")
    return _parsed(islice(_rows(read_lines(path, MAX_BYTES)[0]), 2, None), counts[0], counts[1])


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


def hermitian(vectors: Array, t: Array, notices: list[str]) -> tuple[Array, Array]:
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
