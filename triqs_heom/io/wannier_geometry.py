"""The files beside NAME_hr.dat: the cell and the path, the centres, and the Wigner-Seitz shifts."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy

from ..lattice.sites import Centres
from ..numerics.arrays import Array
from .hr_file import MAX_BYTES
from .k_path import MAX_CORNERS, parse_path
from .text import number, read_lines

_BOHR = scipy.constants.value("Bohr radius") / scipy.constants.angstrom


class Beside:
    """Each of them may be missing. One that is there and damaged is an error."""

    def __init__(self, hr_file: Path) -> None:
        self._stem = hr_file.with_name(re.sub(r"(?i)_hr\.dat$", "", hr_file.name))

    def _lines(self, ending: str) -> list[str]:
        if not (path := Path(f"{self._stem}{ending}")).is_file():
            return []
        lines, is_whole = read_lines(path, MAX_BYTES)
        if not is_whole:
            raise self._damaged(ending, f"is larger than {MAX_BYTES:,} bytes")
        return lines

    def _damaged(self, ending: str, problem: str) -> ValueError:
        return ValueError(
            f"{self._stem.name}{ending}, which lies beside it, {problem}; mend or move that file."
        )

    def _block(self, name: str) -> list[list[str]]:
        """The words of each line of a block in NAME.win."""
        rows = [re.split(r"[!#]", line)[0].replace(",", " ").split() for line in self._lines(".win")]
        marks = [re.sub("[:=]", "", "".join(row).lower()) for row in rows]
        if f"begin{name}" not in marks:
            return []
        if f"end{name}" not in marks:
            raise self._damaged(".win", f"does not end its block {name}")
        return [row for row in rows[marks.index(f"begin{name}") + 1 : marks.index(f"end{name}")] if row]

    def cell(self) -> Array | None:
        """The lattice vectors in Å, as rows."""
        ending, rows = ".win", self._block("unit_cell_cart")
        unit = rows.pop(0)[0] if rows and len(rows[0]) == 1 else "ang"
        if not rows:
            ending, lines = ".wout", self._lines(".wout")
            if not (found := [k for k, line in enumerate(lines) if "Lattice Vectors" in line]):
                return None
            unit, rows = lines[found[-1]], [line.split()[1:] for line in lines[found[-1] + 1 : found[-1] + 4]]
        cell = _table(rows)
        if cell is None or len(cell) != 3 or not abs(np.linalg.det(cell)) > 0:
            raise self._damaged(ending, "does not have three lattice vectors")
        return cell * (_BOHR if "bohr" in unit.lower() else 1)

    def path(self) -> str | None:
        """The corners of `kpoint_path` up to its first jump, as `parse_path` takes them."""
        corners: list[list[str]] = []
        for row in self._block("kpoint_path"):
            if (ends := _table([row[1:4], row[5:]])) is None:
                raise self._damaged(".win", "has a line in kpoint_path that is not two named points")
            if corners and not np.allclose(ends[0], _table([corners[-1][1:]])):  # type: ignore[arg-type]
                break
            corners += [row[:4], row[4:]][bool(corners) :]
        if len(corners) > MAX_CORNERS or not corners:
            return None
        parse_path(text := "; ".join(map(" ".join, corners)))  # lest a bad one be found only after the run
        return text

    def centres(self, count: int, cell: Array | None) -> Centres | None:
        if not (lines := self._lines("_centres.xyz")):
            return None
        rows = [row for line in lines[2:] if (row := line.split())]
        places, is_function = (
            _table([row[1:] for row in rows]),
            np.array([row[0].upper() == "X" for row in rows]),
        )
        if places is None or is_function.sum() != count:
            raise self._damaged("_centres.xyz", f"does not have the centres of {count} functions")
        return Centres(places[is_function], places[~is_function], cell)

    def shifted(self, vectors: Array, t: Array) -> tuple[Array, Array]:
        """With each t(R) shared among the images R + T that lie nearest, as NAME_wsvec.dat lists them."""
        lines = self._lines("_wsvec.dat")
        if not lines or "ndegen_applied=.true." in lines[0].lower():
            return vectors, t
        words = (word for line in lines if not re.search("[a-zA-Z#]", line) for word in line.split())
        place, numbers = {tuple(R): k for k, R in enumerate(vectors.tolist())}, map(int, words)
        moved: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(t.shape[1:], complex))
        seen = np.zeros(t.shape, int)
        try:
            for x, y, z, a, b, count in zip(*[numbers] * 6, strict=True):
                seen[element := (place[x, y, z], a - 1, b - 1)] += count > 0 and a > 0 and b > 0
                for _ in range(count):
                    moved[x + next(numbers), y + next(numbers), z + next(numbers)][element[1:]] += (
                        t[element] / count
                    )
        except (KeyError, IndexError, StopIteration, ValueError):
            seen[:] = 0
        if (seen != 1).any():
            raise self._damaged("_wsvec.dat", "does not list each matrix element once")
        return np.array(list(moved)), np.array(list(moved.values()))


def _table(rows: list[list[str]]) -> Array | None:
    """None unless each row has three finite numbers."""
    values = np.array([[*map(number, row)] if len(row) == 3 else [None] * 3 for row in rows], float)
    return values if rows and np.isfinite(values).all() else None
