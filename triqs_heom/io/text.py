"""Lines, cells and numbers of a text file, however it was saved or typed.

Every pattern here takes a time that is linear in its input: none has two ways to match the same text.
"""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from ..exceptions import InputError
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


class LineError(ValueError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


class Row(NamedTuple):
    line: int
    separator: str
    cells: list[str]
    numbers: list[float | None]


@contextmanager
def interpreting(path: FilePath) -> Iterator[None]:
    """Turns a ValueError into an InputError that names the file. The readers check for overflow and NaN."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def read_lines(path: FilePath, max_bytes: int) -> tuple[list[str], bool]:
    """The lines within the first `max_bytes`, and whether they are the whole file."""
    with open(path, "rb") as file:
        content, is_whole = file.read(max_bytes), not file.read(1)
    readings = from_bytes(content, threshold=inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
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
    if '"' not in text:
        return text
    if _QUOTED.fullmatch(text.strip()):
        return text.strip()[1:-1]
    return _QUOTED.sub(lambda quoted: quoted[0].translate(_HIDE), text)


def without_comment(text: str) -> tuple[str, str]:
    """The part before a comment mark, and the part after it."""
    before, *after = _COMMENT.split(_protected(text), maxsplit=1)
    return before, "".join(after).translate(_SHOW)


def split(text: str, separator: str) -> list[str]:
    """The cells, unquoted, without the empty ones at the end."""
    text = _protected(text)
    cells = text.split(None if separator == " " else separator)
    if '"' in text:
        cells = [cell.translate(_SHOW) for cell in cells]
    cells = [cell.strip().strip("\"'").strip().removesuffix(",") for cell in cells]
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
