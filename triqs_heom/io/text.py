"""Lines, cells, numbers and tables of a text file, however it was saved or typed.

Every pattern here takes a time that is linear in its input: none has two ways to match the same text.
"""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np
from charset_normalizer import from_bytes

from ..exceptions import InputError
from ..numerics.arrays import Array
from .files import FilePath

# A table has too few words to tell code pages apart, and only its titles differ between them.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
# Typographic dashes and quotes, in Unicode and in Windows's code pages, and invisible characters.
_LOOKALIKES = dict.fromkeys("\u2212\u2013\x96", "-") | dict.fromkeys("\u201c\u201d\x93\x94", '"')
_LOOKALIKES |= dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
# Neither a spreadsheet's #VALUE! nor the ***** of a number that overflowed its Fortran field is a comment.
_COMMENT = re.compile(
    r"#(?!N/A|NAME\?|[A-Z/0]+!)|(?<![A-Z])(?<!/0)!|//|^\s*(?:[%@&]|\*(?!\*\*+\s+[-\d.]))|\s%(?=\s+\S)"
)
# Fortran writes 1.0D-03, and drops the letter from three-digit exponents: 1.0-100.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.I | re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I | re.ASCII)
_QUOTED = re.compile(r'"[^"]*"')
_SPECIAL = ";|,\t #!%/"
_HIDE = {ord(mark): 0xE000 + index for index, mark in enumerate(_SPECIAL)}  # to Unicode's private area
_SHOW = {hidden: mark for mark, hidden in _HIDE.items()}
SEPARATORS = (";", "|", "\t", ", ", ",", " ")
MAX_LINE = 10_000


class LineError(ValueError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


@dataclass
class Row:
    line: int
    separator: str
    cells: list[str]
    numbers: list[float | None]

    @property
    def places(self) -> tuple[int, ...]:
        """The indices of the cells that hold numbers."""
        return tuple(place for place, value in enumerate(self.numbers) if value is not None)


@dataclass(eq=False)
class Column:
    place: int  # from 1
    title: str
    cells: list[str]
    values: Array  # NaN where a cell is no number
    lines: Array

    def __str__(self) -> str:
        return f"column {self.place}" + f" ({self.title[:40]!r})" * bool(self.title)

    @property
    def is_text(self) -> bool:
        return 2 * int(np.isfinite(self.values).sum()) < len(self.values)

    def numbers(self) -> Array:
        """The values, if all are finite."""
        for row in np.flatnonzero(~np.isfinite(self.values))[:1]:
            problem = f"{self.cells[row][:40]!r} is not a finite number; correct it or start the line with #."
            raise LineError(self.lines[row], problem)
        return self.values


@dataclass
class TextTable:
    headings: list[str]  # the lines above the first row, without their comment marks
    remarks: list[str]  # comments and text from there on
    rows: list[Row]
    indent: int  # empty columns that stood left of the table

    @cached_property
    def width(self) -> int:
        """The number of columns, up to the last one that holds mostly numbers."""
        counts = Counter(place for row in self.rows for place in row.places)
        return 1 + max((place for place, count in counts.items() if 2 * count >= len(self.rows)), default=0)

    def columns(self, titles: list[str]) -> list[Column]:
        """Words may follow the last column in any row, and so may numbers under a title."""
        first, width = self.rows[0], self.width
        usual = next((row for row in self.rows if row.places[-1:] == (width - 1,)), first)
        if len(first.cells) == 1:
            problem = "has one number, not an energy and a density; if it is a title, start it with #."
            raise LineError(first.line, problem)
        for row in self.rows:
            surplus = len(titles) <= width < len(row.cells) and row.numbers[width] is not None
            if surplus or (len(row.cells) < width and (row.separator == " " or not titles)):
                raise LineError(
                    row.line,
                    f"has {len(row.places)} numbers, but line {usual.line} has {len(usual.places)}. "
                    "Every row needs the same columns, and decimal commas need semicolons, tabs or spaces "
                    "between the columns.",
                )
        lines, count = np.array([row.line for row in self.rows]), max(width, 2)
        titles = titles + [""] * count
        cells = zip_longest(*(row.cells[:count] for row in self.rows), fillvalue="")
        values = zip_longest(*(row.numbers[:count] for row in self.rows))
        return [
            Column(place, title, list(texts), np.array(numbers, float), lines)
            for place, title, texts, numbers in zip(range(1, count + 1), titles, cells, values, strict=False)
        ]


@contextmanager
def interpreting(path: FilePath) -> Iterator[list[str]]:
    """Yields a list for notices. They become warnings, and a ValueError an InputError, that name the file."""
    notices: list[str] = []
    try:
        with np.errstate(all="ignore"):  # the readers check for overflow and NaN
            yield notices
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    for notice in notices:
        warnings.warn(f"{path}: {notice}", stacklevel=4)


def read_lines(path: FilePath, max_bytes: int) -> tuple[list[str], bool]:
    """The lines within the first `max_bytes`, and whether they are the whole file."""
    with open(path, "rb") as file:
        content, is_whole = file.read(max_bytes), not file.read(1)
    readings = from_bytes(content, threshold=np.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    # Any even number of bytes can pass for Chinese in UTF-16, but then it has no lines.
    text = next((text for text in map(str, readings) if "\n" in text or "\r" in text), "")
    if "\0" in text:
        raise ValueError("is not a text file; unpack it, or save it as plain text or CSV.")
    # Letter by letter, since normalising a run of accents at once takes quadratic time.
    plain = {letter: unicodedata.normalize("NFKC", letter) for letter in set(text)} | _LOOKALIKES
    text = text.translate(str.maketrans(plain))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n"), is_whole


def number(cell: str) -> float | None:
    """With a decimal point or a decimal comma; None for text."""
    match = _NUMBER.fullmatch(cell if "." in cell else cell.replace(",", ".", 1))
    if match:
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _protected(text: str) -> str:
    """Hides the separators and comment marks within quotes, unless the whole line is one quotation."""
    if _QUOTED.fullmatch(text.strip()):
        return text.strip()[1:-1]
    return _QUOTED.sub(lambda quoted: quoted[0].translate(_HIDE), text)


def without_comment(text: str) -> tuple[str, str]:
    """The part before a comment mark, and the part after it."""
    before, *after = _COMMENT.split(_protected(text), maxsplit=1)
    return before, "".join(after).translate(_SHOW)


def split(text: str, separator: str) -> list[str]:
    """The cells, unquoted, without the empty ones at the end."""
    cells = _protected(text).split(None if separator == " " else separator)
    cells = [cell.translate(_SHOW).strip().strip("\"'").strip().removesuffix(",") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def row_of(line: int, text: str) -> Row:
    """Splits at the separator that yields two numbers and leaves the fewest digits within words."""
    options = []
    for separator in [mark for mark in SEPARATORS[:-1] if mark in text] + [" "]:
        cells = split(text, separator)
        numbers = [number(cell) for cell in cells]
        words = [cell for cell, value in zip(cells, numbers, strict=True) if value is None]
        spoilt = [word for word in words if re.search(r"\d", word)]
        missing = max(2 - len(cells) + len(words), 0)
        if any(re.search(r"\d[;|\t][-+\d]", word) for word in spoilt):
            missing = 2  # two numbers were left in one cell
        if not missing and not spoilt:
            return Row(line, separator, cells, numbers)
        spaced = bool(missing) and any(" " in word for word in spoilt)
        options.append(((missing, len(spoilt), spaced), Row(line, separator, cells, numbers)))
    return min(options, key=lambda option: option[0])[1]


def table_of(lines: list[str], max_rows: int, first_line: int = 1) -> TextTable:
    rows, notes = [], []
    for line, text in enumerate(lines, start=first_line):
        if not text.strip():
            continue
        content, comment = without_comment(text)
        row = row_of(line, content[:MAX_LINE])
        if len(content) > MAX_LINE and row.places and not _is_heading(row):
            raise LineError(line, f"is over {MAX_LINE:,} characters long; give one row per energy.")
        if row.cells:
            rows.append(row)
        if comment:
            notes.append((line, comment[:MAX_LINE]))
        if len(rows) > 2 * max_rows:  # leaves room for the headings
            break
    start, end = _extent(rows)
    if end - start > max_rows or len(rows) > 2 * max_rows:
        raise LineError(rows[max_rows].line, f"more than the limit of {max_rows:,} rows; use a coarser grid.")
    if end - start < 2:
        raise ValueError("holds fewer than two rows of numbers; each needs an energy and a density.")
    notes += [(row.line, lines[row.line - first_line][:MAX_LINE]) for row in rows[:start] + rows[end:]]
    notes.sort(key=lambda note: note[0])
    rows = rows[start:end]
    above = [text for line, text in notes if line < rows[0].line]
    return TextTable(above, [text for _, text in notes[len(above) :]], rows, _align(rows))


def _extent(rows: list[Row]) -> tuple[int, int]:
    """Where the data begin and end. Text is a heading above them, a remark below, and an error among them."""
    shapes = Counter(places for row in rows if len(places := row.places) > 1)
    usual = shapes.most_common(1)[0][0] if shapes else None
    wordy = [_is_heading(row) for row in rows]
    regular = [row.places == usual for row in rows] + [False]
    # A sentence that happens to have its numbers in the right places is not followed by a regular row.
    start = next((i for i in range(len(rows)) if regular[i] and (regular[i + 1] or not wordy[i])), len(rows))
    while start and (not wordy[start - 1] or (start < len(rows) and _is_like(rows[start - 1], rows[start]))):
        start -= 1
    end = len(rows)
    while end > start and wordy[end - 1] and not rows[end - 1].places:
        end -= 1
    return start + _numbers_the_columns(rows[start : start + 3]), end


def _is_like(row: Row, below: Row) -> bool:
    """Whether a row among columns of text differs from the one below by a single spoilt number."""
    alike = row.separator == below.separator and len(row.cells) == len(below.cells) > len(below.places)
    return alike and bool(row.places) and len(set(row.places) ^ set(below.places)) == 1


def _is_heading(row: Row) -> bool:
    """A line with words, unless it looks like a row of data with a slip in it."""
    cells = [cell for cell in row.cells if cell]
    if len(cells) == len(row.places):
        return False
    if re.search(r"[=:]$|fermi|^e_?f\b", cells[0], re.I):  # a name and its value
        return True
    # A count, as in "401 points" or "Figure 3", or a unit such as 1/eV is no sign of data.
    measured = sum(
        bool(re.match(r"\(?[+-]?[.,]?\d", cell)) and not re.fullmatch(r"[1-9]\w*|\(?1/\D.*", cell)
        for cell in cells
    )
    return not measured if len(cells) == 2 else measured < max(2, len(cells) / 2 + 0.5)


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is 0,1,…, a data frame's titles, and out of step with the next two."""
    if len(rows) < 3 or rows[0].separator == " ":
        return False
    titles, one, two = list(filter(None, rows[0].cells)), rows[1].numbers[0], rows[2].numbers[0]
    if len(titles) < 2 or titles != list(map(str, range(len(titles)))) or one is None or two is None:
        return False
    return not rows[0].cells[0] or ("." in rows[1].cells[0] and not np.isclose(2 * one, two, rtol=0.3))


def _align(rows: list[Row]) -> int:
    """Cuts out tabs that only align the cells, and the empty columns to their left, which it counts."""
    filled = [[place for place, cell in enumerate(row.cells) if cell] for row in rows]
    indent, complete = min(places[0] for places in filled), len(set(map(len, filled))) == 1
    for row, places in zip(rows, filled, strict=True):
        kept = places if complete and row.separator == "\t" else range(indent, len(row.cells))
        row.cells, row.numbers = [row.cells[i] for i in kept], [row.numbers[i] for i in kept]
    return indent
