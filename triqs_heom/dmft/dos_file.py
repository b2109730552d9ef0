"""Reads a density of states from a text file as people save them, and refuses to guess."""

import codecs
import re
import unicodedata
import warnings
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .lattices import DensityOfStates

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(
    r"#(?!N/A|NAME\?|[A-Z/0]+!)|(?<![A-Z])(?<!/0)!|//|^\s*[%@*&]|\s%\s+\S"
)  # but not #VALUE! and its kin
# Fortran writes 1.0D-03, and drops the letter from three-digit exponents: 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})


class _Row(NamedTuple):
    line: int
    numbers: list[float]


class _LineError(ValueError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


def read_dos(path: str | PathLike[str], column: int | None = None) -> DensityOfStates:
    """The energy is the first column. `column` (from 1) picks the density where there are more than two.

    Weight other than 1 is normalised with a warning. Anything ambiguous raises ValueError with the
    line number. The file may hold up to 20 MB and 100,000 rows.
    """
    if column is not None and column < 2:
        raise ValueError(f"column counts from 1 and the first is the energy, so it cannot be {column}.")
    with Path(path).open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"is larger than the limit of {MAX_BYTES // 10**6} MB; use a coarser grid.")
        rows = _rows(_decode(content))
        energies, values, lines = _columns(rows, column)
        dos = DensityOfStates(energies, _without_negative_noise(values, lines, path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if abs(dos.weight - 1) > 1e-3:
        warnings.warn(f"{path}: the total weight is {dos.weight:.6g}; it was normalised to 1.", stacklevel=2)
    return dos


def _decode(content: bytes) -> str:
    """Only titles can hold letters outside ASCII, so a legacy code page need not be identified."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if "\0" in text:
        raise ValueError("is not a text file; save it as two columns of plain text or CSV.")
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _cells(text: str) -> list[str]:
    """Split at the strongest separator present; commas that are left are decimal commas."""
    if '"' in text and re.fullmatch(r'\s*("[^"]*"|[^",;\s]*)(\s*,\s*("[^"]*"|[^",;\s]*))+\s*', text):
        cells = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', text)
    elif re.search("[;|]", text):
        cells = re.split("[;|]", text)
    elif re.search(r",\s|\s,|,$", text.strip()):
        cells = re.split(r"\s*,\s+|\s+,|,$" if re.search(r"\d,\s|\s,", text) else ",", text.strip())
    elif len(text.split()) > 1:
        cells = re.split(r" *\t *| +", text.strip()) if re.search(r"\S *\t *\t *\S", text) else text.split()
    else:
        cells = text.split(",")
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1] if filled else []
    # Repeated tabs only align two columns; among more, they may stand for an empty cell.
    return [cell for cell in cells if cell] if "\t" in text and len(filled) == 2 else cells


def _number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell if "." in cell else cell.replace(",", ".", 1))
    if match:
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _rows(text: str) -> list[_Row]:
    """The numeric rows. Text is a title or header above them, and an error once they have begun."""
    rows: list[_Row] = []
    decimal_marks: dict[str, int] = {}
    for line, content in enumerate(re.split(r"\r*\n|\r", text), start=1):
        content = _COMMENT.split(content, maxsplit=1)[0]
        cells = _cells(content[:10_000])
        numbers = [_number(cell) for cell in cells]
        if not cells or (not rows and _is_heading(cells, numbers)):
            continue
        if len(content) > 10_000:
            raise _LineError(line, "is over 10,000 characters long; give one row per energy.")
        for cell, number in zip(cells, numbers, strict=True):
            if number is None or not np.isfinite(number):
                raise _LineError(
                    line, f"{cell[:40]!r} is not a finite number; correct it or start the line with #."
                )
            for mark in set(cell) & {".", ","}:
                decimal_marks.setdefault(mark, line)
        if len(decimal_marks) == 2:
            raise _LineError(
                line,
                f"decimal points (line {decimal_marks['.']}) and decimal commas (line {decimal_marks[',']}) "
                "are mixed; use one of them, and no thousands separators.",
            )
        rows.append(_Row(line, [number for number in numbers if number is not None]))
        if len(rows) > MAX_ROWS:
            raise _LineError(line, f"more than the limit of {MAX_ROWS:,} rows; use a coarser grid.")
    return rows


def _is_heading(cells: list[str], numbers: list[float | None]) -> bool:
    """A line with words, unless it looks like a first row of data with a slip in it."""
    if all(number is not None for number in numbers):
        return False
    cells = [cell for cell in cells if cell]
    # A count, as in "401 points" or "Figure 3", is no sign of data.
    measured = [
        bool(re.match(r"\(?[+-]?[.,]?\d", cell)) and not re.fullmatch(r"[1-9]\d*\w*", cell) for cell in cells
    ]
    if len(cells) == 2:
        return not any(measured)
    return sum(measured) < max(2, len(cells) / 2 + 0.5)


def _columns(rows: list[_Row], column: int | None) -> tuple[Array, Array, Array]:
    """Energies, densities and their line numbers."""
    if len(rows) < 2:
        raise ValueError(
            "holds fewer than two rows of numbers; expected an energy and a density on each line."
        )
    first, width = rows[0].line, len(rows[0].numbers)
    if width == 1:
        raise _LineError(
            first, "has one number, not an energy and a density; if it is a title, start it with #."
        )
    for row in rows:
        if len(row.numbers) != width:
            raise _LineError(
                row.line,
                f"has {len(row.numbers)} numbers, but line {first} has {width}. Every row needs the same "
                "columns, and decimal commas need semicolons, tabs or spaces between the columns.",
            )
    if column is None and width > 2:
        raise _LineError(
            first,
            f"has {width} columns; name the one that holds the density (--column N). If its commas are "
            "decimal commas, separate the columns by semicolons.",
        )
    if column is not None and column > width:
        raise _LineError(first, f"has {width} columns, so there is no column {column}.")
    table, lines = np.array([row.numbers for row in rows]), np.array([row.line for row in rows])
    table = table[:, [0, (column or 2) - 1]]
    fresh = np.r_[True, np.diff(table, axis=0).any(axis=1)]
    table, lines = table[fresh], lines[fresh]
    steps = np.sign(np.diff(table[:, 0]))
    for index in np.flatnonzero(steps != (1 if steps.sum() >= 0 else -1))[:1]:
        raise _LineError(
            lines[index + 1],
            f"the energy {table[index + 1, 0]:g} follows {table[index, 0]:g}; energies must rise or fall "
            "throughout, without repeats. Keep one data set per file, with the energy in the first column.",
        )
    return table[:, 0], table[:, 1], lines


def _without_negative_noise(values: Array, lines: Array, path: str | PathLike[str]) -> Array:
    """Tetrahedron and smearing methods leave tiny negative values; larger ones are a mistake."""
    if values.min() >= 0:
        return values
    worst = int(values.argmin())
    if values[worst] < -1e-3 * values.max():
        raise _LineError(
            lines[worst], f"the density {values[worst]:g} is negative; check its sign and column."
        )
    warnings.warn(
        f"{path}: slightly negative densities (line {lines[worst]}: {values[worst]:g}) were set to 0.",
        stacklevel=3,
    )
    return np.maximum(values, 0)
