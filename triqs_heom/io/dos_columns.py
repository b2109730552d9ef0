"""Which column is the energy and which the density: by their titles, or else by what they hold."""

import numpy as np
import scipy

from ..numerics.arrays import Array
from . import dos_header as header
from .table import Column
from .text import LineError

FEW = 12  # among more columns than this, only titles decide
NEGLIGIBLE = 1e-3  # a relative difference that is put down to a file's rounding


def label(columns: list[Column], place: int) -> str:
    title = columns[place].title[:40]
    return f"column {place + 1}" + f" ({title!r})" * bool(title)


def energy_column(columns: list[Column], chosen: int | None, notices: list[str]) -> int:
    named = [place for place, column in enumerate(columns) if header.is_energy(column.title)]
    named = [place for place in named if place == 0 or not columns[place].is_text]
    if named:
        return next((place for place in named if _is_energy(columns[place])), named[0])
    numeric = [place for place, column in enumerate(columns) if not column.is_text]
    if len(numeric) < 2:
        return 0
    first, *others = numeric
    grids = [place for place in others if place != chosen and _is_monotonic(columns[place].values)]
    if _counts_rows(columns[first]):
        grids = [place for place in grids[:FEW] if not is_integral(columns, first, place)]
        if grids and len(numeric) > 2:
            notices.append(f"column {first + 1} holds row numbers, so column {grids[0] + 1} is the energy.")
            return grids[0]
        if any(column.title for column in columns) and header.is_index(columns[first].title):
            raise ValueError(f"{label(columns, first)} is an index, and no other column holds energies.")
        notices.append(f"column {first + 1} was taken as the energy, although it looks like row numbers.")
    elif not _is_monotonic(columns[first].values) and columns[first].values.min() >= 0:
        steps = {place: np.diff(columns[place].values) for place in grids}
        even = [place for place in grids if np.ptp(steps[place]) < abs(steps[place][0]) / 2]
        if len(even) == 1:
            notices.append(f"column {even[0] + 1} is the only even grid, so it was taken as the energy.")
            return even[0]
    return first


def density_columns(columns: list[Column], energy: int, chosen: int | None) -> list[int]:
    """One column, or one for each spin."""
    line = columns[0].lines[0]
    if chosen is not None:
        if chosen >= len(columns):
            raise LineError(line, f"has {len(columns)} columns, so there is no column {chosen + 1}.")
        if chosen == energy or _is_energy(columns[chosen]):
            raise ValueError(f"{label(columns, chosen)} is the energy; columns count from 1.")
        if is_integral(columns, energy, chosen):
            raise ValueError(f"{label(columns, chosen)} is an integral of the density; choose the density.")
        return [chosen]
    places = [place for place in range(len(columns)) if _may_be_density(columns, energy, place)]
    if not places:
        for place, column in enumerate(columns):
            if header.is_integral(column.title):
                raise ValueError(f"{label(columns, place)} is an integral, and no column holds the density.")
        if len(columns) == 2:
            columns[1 - energy].numbers()
        raise LineError(line, "has no column of numbers that could be the density.")
    groups = _spin_pairs(columns, places)
    ranks = [header.rank(columns[group[0]].title) for group in groups]
    if len(groups) == 1 or (max(ranks) > 0 and ranks.count(max(ranks)) == 1):
        return groups[int(np.argmax(ranks))]
    values = np.array([columns[place].numbers() for place in places])
    if len(places) == 2 and values[0].min() >= 0 >= values[1].max() and values[1].any():
        return places  # spin down, drawn below the axis
    total, parts = values[0], np.abs(values[1:])
    if parts.any(axis=1).sum() > 1 and np.abs(total - parts.sum(axis=0)).max() < NEGLIGIBLE * total.max():
        return places[:1]
    options = ", ".join(label(columns, place) for place in places[:FEW]) + ", ..." * (len(places) > FEW)
    raise LineError(
        line,
        f"has {len(columns)} columns; name the one that holds the density (--column N): {options}."
        + " If its commas are decimal commas, separate the columns by semicolons."
        * all(cell.lstrip("+-").isdigit() for cell in columns[energy].cells),
    )


def is_integral(columns: list[Column], energy: int, place: int) -> bool:
    """Whether the title says so, or the column is the running integral of another, for one spin or two."""
    title = columns[place].title
    if header.is_integral(title) or header.rank(title) or len(columns) > FEW:
        return header.is_integral(title)
    grid, count = columns[energy].values, columns[place].values
    direction = np.sign(grid[-1] - grid[0])
    rise = (count[-1] - count[0]) * direction
    if not rise > 0 or not (np.diff(count) * direction > -0.05 * rise).all():
        return False
    densities = [
        np.abs(column.values) for other, column in enumerate(columns) if other not in (energy, place)
    ]
    for density in densities + [one + two for one, two in zip(densities, densities[1:], strict=False)]:
        running = scipy.integrate.cumulative_trapezoid(density, grid, initial=0)
        slack = 0.03 * rise + np.abs(np.diff(running)).max() / 2  # some programs sum rectangles
        if any(np.abs(count - count[0] - spins * running).max() < spins * slack for spins in (1, 2)):
            return True
    return False


def _may_be_density(columns: list[Column], energy: int, place: int) -> bool:
    column = columns[place]
    if place == energy or _is_energy(column) or header.is_fermi_level(column.title):
        return False
    if is_integral(columns, energy, place):
        return False
    numbering = header.is_index(column.title) and (place < energy or column.title) and _counts_rows(column)
    return header.rank(column.title) > 0 or not (column.is_text or (numbering and len(columns) > 2))


def _spin_pairs(columns: list[Column], places: list[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    waiting: dict[tuple[str, str], list[int]] = {}  # groups, by the spin and the title that they lack
    for place in places:
        spin, rest = header.spin_of(columns[place].title)
        if (spin, rest) in waiting:
            waiting.pop((spin, rest)).append(place)
            continue
        groups.append([place])
        if spin:
            waiting["down" if spin == "up" else "up", rest] = groups[-1]
    return groups


def _is_energy(column: Column) -> bool:
    """The title alone does not settle it, since "w" is a weight as well as a frequency."""
    return header.is_energy(column.title) and _is_monotonic(column.values)


def _is_monotonic(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _counts_rows(column: Column) -> bool:
    """Whole numbers in steps of one; under the title of an index, in any steps."""
    if not all(cell.isdigit() for cell in column.cells):
        return False
    named = bool(column.title) and header.is_index(column.title)
    return _is_monotonic(column.values) and (named or bool((np.abs(np.diff(column.values)) == 1).all()))
