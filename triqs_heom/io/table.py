"""A text table: the lines above it, and its columns of numbers or words."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ..numerics.arrays import Array
from .text import LineError, Row, row_of, without_comment

MAX_LINE = 10_000


@dataclass
class Column:
    cells: list[str]
    values: Array  # NaN where a cell is no number
    lines: Array
    title: str = ""

    def __getitem__(self, rows: slice) -> "Column":
        return Column(self.cells[rows], self.values[rows], self.lines[rows], self.title)

    @cached_property
    def is_text(self) -> bool:
        return 2 * int(np.isfinite(self.values).sum()) < len(self.values)

    def numbers(self) -> Array:
        """The values, if all are finite."""
        for row in np.flatnonzero(~np.isfinite(self.values))[:1]:
            raise LineError(
                self.lines[row],
                f"{self.cells[row][:40]!r} is not a finite number; correct it or start the line with #.",
            )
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
        counts = Counter(place for row in self.rows for place in _places(row))
        return 1 + max((place for place, count in counts.items() if 2 * count >= len(self.rows)), default=0)

    def columns(self, titles: list[str]) -> list[Column]:
        """Words may follow the last column in any row, and so may numbers under a title."""
        first, width = self.rows[0], self.width
        usual = next((row for row in self.rows if _places(row)[-1:] == (width - 1,)), first)
        if len(first.cells) == 1:
            raise LineError(
                first.line, "has one number, not an energy and a density; if it is a title, start it with #."
            )
        for row in self.rows:
            surplus = len(titles) <= width < len(row.cells) and row.numbers[width] is not None
            if surplus or (len(row.cells) < width and (row.separator == " " or not titles)):
                raise LineError(
                    row.line,
                    f"has {len(_places(row))} numbers, but line {usual.line} has {len(_places(usual))}. "
                    "Every row needs the same columns, and decimal commas need semicolons, tabs or spaces "
                    "between the columns.",
                )
        lines, count = np.array([row.line for row in self.rows]), max(width, 2)
        cells = zip_longest(*(row.cells[:count] for row in self.rows), fillvalue="")
        values = zip_longest(*(row.numbers[:count] for row in self.rows))
        return [
            Column(list(texts), np.array(numbers, float), lines, title)
            for texts, numbers, title in zip(cells, values, titles + [""] * count, strict=False)
        ]


def table_of(lines: list[str], max_rows: int, first_line: int = 1) -> TextTable:
    rows, notes = [], []
    for line, text in enumerate(lines, start=first_line):
        if not text.strip():
            continue
        content, comment = without_comment(text)
        row = row_of(line, content[:MAX_LINE])
        if len(content) > MAX_LINE and _places(row) and not _is_heading(row):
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
        raise ValueError(
            "holds fewer than two rows of numbers; expected an energy and a density on each line."
        )
    notes += [(row.line, lines[row.line - first_line][:MAX_LINE]) for row in rows[:start] + rows[end:]]
    notes.sort(key=lambda note: note[0])
    rows, indent = _aligned(rows[start:end])
    above = [text for line, text in notes if line < rows[0].line]
    return TextTable(above, [text for _, text in notes[len(above) :]], rows, indent)


def _places(row: Row) -> tuple[int, ...]:
    """The indices of the cells that hold numbers."""
    return tuple(place for place, value in enumerate(row.numbers) if value is not None)


def _extent(rows: list[Row]) -> tuple[int, int]:
    """Where the data begin and end. Text is a heading above them, a remark below, and an error among them."""
    shapes = Counter(places for row in rows if len(places := _places(row)) > 1)
    usual = shapes.most_common(1)[0][0] if shapes else None
    wordy = [_is_heading(row) for row in rows]
    regular = [_places(row) == usual for row in rows] + [False]
    # A sentence that happens to have its numbers in the right places is not followed by a regular row.
    start = next((i for i in range(len(rows)) if regular[i] and (regular[i + 1] or not wordy[i])), len(rows))
    while start and (not wordy[start - 1] or (start < len(rows) and _is_like(rows[start - 1], rows[start]))):
        start -= 1
    end = len(rows)
    while end > start and wordy[end - 1] and not _places(rows[end - 1]):
        end -= 1
    return start + _numbers_the_columns(rows[start : start + 3]), end


def _is_like(row: Row, below: Row) -> bool:
    """Whether a row among columns of text differs from the one below by a single spoilt number."""
    alike = row.separator == below.separator and len(row.cells) == len(below.cells) > len(_places(below))
    return alike and bool(_places(row)) and len(set(_places(row)) ^ set(_places(below))) == 1


def _is_heading(row: Row) -> bool:
    """A line with words, unless it looks like a row of data with a slip in it."""
    cells = [cell for cell in row.cells if cell]
    if len(cells) == len(_places(row)):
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


def _aligned(rows: list[Row]) -> tuple[list[Row], int]:
    """The rows without tabs that only align them, and the number of empty columns cut from their left."""
    filled = [[place for place, cell in enumerate(row.cells) if cell] for row in rows]
    indent = min(places[0] for places in filled)
    complete = len(set(map(len, filled))) == 1
    result = []
    for row, places in zip(rows, filled, strict=True):
        kept = places if complete and row.separator == "\t" else range(indent, len(row.cells))
        result.append(
            Row(row.line, row.separator, [row.cells[i] for i in kept], [row.numbers[i] for i in kept])
        )
    return result, indent
