"""Reads a density of states from a text file, says what it took, and refuses to guess.

Which column is the energy and which the density follows from their titles, or else from what they hold.
"""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..lattice.lattices import ROUND_OFF, DensityOfStates, reads
from ..numerics.arrays import Array
from . import dos_header as header
from .dos_header import ENERGY, FERMI_LEVEL, INDEX, INTEGRAL, key
from .files import FilePath
from .text import Column, LineError, interpreting, read_lines, table_of

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
FEW = 12  # among more columns than this, only titles decide
NEGLIGIBLE = 1e-3  # a relative difference that is put down to a file's rounding

Reading = tuple[DensityOfStates, str]  # the band, and a summary of what was taken


def read_dos(path: FilePath, column: int | None = None) -> DensityOfStates:
    """Read a table, or the output of VASP, Quantum ESPRESSO, Wannier90, WIEN2k or Elk.

    A warning tells of each repair, such as weight other than 1, and of the filling that a stated Fermi level
    means. Anything ambiguous raises ValueError with the line number.

    :param path: The file, of up to 20 MB and 100,000 rows.
    :param column: The density's column, counted from 1, where the titles leave a choice.
    :returns: A `DensityOfStates`, in the file's unit of energy.
    """
    with interpreting(path) as notices:
        return _read(path, column, False, notices)[0]


@reads("dos", column=(int, "Column of the density, from 1, where the titles leave a choice."))
def read_for_command(path: Path, options: dict[str, Any]) -> Reading:
    """A band with the density of states in FILE.

    FILE is a table of energies and densities, up to 20 MB and 100,000 rows, or the output of VASP, Quantum
    ESPRESSO, Wannier90, WIEN2k or Elk. U, T and mu are in its unit of energy.
    """
    has_filling = options["mu"] is not None or options["filling"] is not None
    with interpreting(path) as notices:
        return _read(path, options["column"], has_filling, notices)


def _read(path: FilePath, chosen: int | None, has_filling: bool, notices: list[str]) -> Reading:
    lines, is_whole = read_lines(path, MAX_BYTES)
    if header.is_doscar(lines):  # its projected blocks are not needed, so they may have any size
        source = header.doscar(lines, MAX_ROWS, notices)
    elif is_whole:
        source = header.recognised(table_of(lines, MAX_ROWS), Path(path).name, notices)
    else:
        raise ValueError(f"is larger than the limit of {MAX_BYTES:,} bytes; use a coarser grid.")
    columns = source.table.columns(source.titles)
    energy = _energy_column(columns, chosen, notices)
    energy.numbers()
    if columns[0] is energy and len(columns) == 2:
        energy, *_ = columns = _blocks_side_by_side(*columns)
    taken = _density_columns(columns, energy, chosen)
    _check_decimal_marks([energy, *taken])
    energies, values, line_numbers = _in_order(energy, _both_spins(taken, len(columns), notices))
    never_falls = (np.diff(values) * np.diff(energies) >= 0).all()
    if len(values) > 10 and never_falls and values.min() < values.max() / 2:
        notices.append(f"{taken[0]} never falls with the energy; check that it is no integral.")
    dos = DensityOfStates(energies, _without_negative_noise(values, line_numbers, source.program, notices))
    if not (np.isfinite([dos.weight, dos.centre, dos.variance]).all() and dos.variance > 0):
        raise ValueError("its numbers are too large or too small to integrate; use other units.")
    if abs(dos.weight - 1) > NEGLIGIBLE:
        notices.append(f"the total weight is {dos.weight:.6g}; it was normalised to 1.")

    unit, level = source.unit_of(energy.title), "not stated"
    if (fermi := _fermi_level(source, columns, unit, notices)) is not None:
        below, level = np.minimum(dos.energies, fermi), f"{fermi:g} {unit}".strip()
        density = np.interp(below, dos.energies, dos.values) / dos.weight
        filling = 2 * scipy.integrate.trapezoid(density, below)
        if abs(filling - 1) > NEGLIGIBLE and not has_filling:
            inside = abs(filling - 1) < 1 - ROUND_OFF
            remedy = f"give the filling {filling:.4g} to use it" if inside else "it lies outside the band"
            notices.append(f"its Fermi level, {level}, is not used: the default is half filling; {remedy}.")
        level += f", where the band holds {filling:.4g} of 2 electrons"
    summary = [
        f"Read {path}" + f" ({source.program})" * bool(source.program),
        f"  energy       {energy}: {len(energies)} points from {dos.energies[0]:g} to {dos.energies[-1]:g}"
        + (f" {unit}, the unit of U, mu and T" if unit else ", unit not stated"),
        "  density      " + " + ".join(map(str, taken)),
        f"  Fermi level  {level}",
    ]
    return dos, "\n".join(summary)


def _fermi_level(source: header.Source, columns: list[Column], unit: str, notices: list[str]) -> float | None:
    """From the program's header, from a column that holds one value, or from any line of text."""
    if source.fermi_level is not None:
        return source.fermi_level
    constant = [x for x in columns if FERMI_LEVEL.fullmatch(key(x.title)) and len(set(x.cells) - {""}) == 1]
    texts = source.table.headings + source.table.remarks
    fermi = header.fermi_level([f"{x.title} = {x.cells[0]}" for x in constant] + texts, unit)
    if fermi is None and (mentions := [text.strip() for text in texts if "fermi" in text.lower()]):
        notices.append(f"no Fermi level was taken from {mentions[0][:80]!r}.")
    return fermi


def _energy_column(columns: list[Column], chosen: int | None, notices: list[str]) -> Column:
    if named := [x for x in columns if ENERGY.fullmatch(key(x.title)) and (x.place == 1 or not x.is_text)]:
        return next(filter(_is_monotonic, named), named[0])
    numeric = [column for column in columns if not column.is_text]
    if len(numeric) < 2:
        return columns[0]
    first, *others = numeric
    grids = [column for column in others if column.place != chosen and _is_monotonic(column)]
    if _counts_rows(first):
        grids = [column for column in grids[:FEW] if not _is_integral(column, columns, first)]
        if grids and len(numeric) > 2:
            notices.append(f"{first} holds row numbers, so {grids[0]} is the energy.")
            return grids[0]
        if any(column.title for column in columns) and INDEX.fullmatch(key(first.title)):
            raise ValueError(f"{first} is an index, and no other column holds energies.")
        notices.append(f"{first} was taken as the energy, although it looks like row numbers.")
    elif not _is_monotonic(first) and first.values.min() >= 0:
        even = [x for x in grids if np.ptp(np.diff(x.values)) < abs(x.values[1] - x.values[0]) / 2]
        if len(even) == 1:
            notices.append(f"{even[0]} is the only even grid, so it was taken as the energy.")
            return even[0]
    return first


def _density_columns(columns: list[Column], energy: Column, chosen: int | None) -> list[Column]:
    """One column, or one for each spin."""
    line = energy.lines[0]
    if chosen is not None:
        if not 1 <= chosen <= len(columns):
            raise LineError(line, f"has the columns 1 to {len(columns)}, so there is no column {chosen}.")
        if (column := columns[chosen - 1]) is energy or _is_energy(column):
            raise ValueError(f"{column} is the energy; columns count from 1.")
        if _is_integral(column, columns, energy):
            raise ValueError(f"{column} is an integral of the density; choose the density.")
        return [column]
    possible = [column for column in columns if _may_be_density(column, columns, energy)]
    if not possible:
        for column in columns:
            if INTEGRAL.search(column.title.lower()):
                raise ValueError(f"{column} is an integral, and no column holds the density.")
        if len(columns) == 2:
            columns[2 - energy.place].numbers()
        raise LineError(line, "has no column of numbers that could be the density.")
    groups = _spin_pairs(possible)
    ranks = [header.rank(group[0].title) for group in groups]
    if len(groups) == 1 or (max(ranks) > 0 and ranks.count(max(ranks)) == 1):
        return groups[int(np.argmax(ranks))]
    values = np.array([column.numbers() for column in possible])
    if len(possible) == 2 and values[0].min() >= 0 >= values[1].max() and values[1].any():
        return possible  # spin down, drawn below the axis
    total, parts = values[0], np.abs(values[1:])
    if parts.any(axis=1).sum() > 1 and np.abs(total - parts.sum(axis=0)).max() < NEGLIGIBLE * total.max():
        return possible[:1]
    options = ", ".join(map(str, possible[:FEW])) + ", ..." * (len(possible) > FEW)
    problem = f"has {len(columns)} columns; name the one that holds the density (--column N): {options}."
    if all(cell.lstrip("+-").isdigit() for cell in energy.cells):
        problem += " If its commas are decimal commas, separate the columns by semicolons."
    raise LineError(line, problem)


def _is_integral(column: Column, columns: list[Column], energy: Column) -> bool:
    """Whether the title says so, or the column is the running integral of another, for one spin or two."""
    if (is_named := INTEGRAL.search(column.title.lower())) or header.rank(column.title) or len(columns) > FEW:
        return bool(is_named)
    grid, count = energy.values, column.values
    direction = np.sign(grid[-1] - grid[0])
    rise = (count[-1] - count[0]) * direction
    if not rise > 0 or not (np.diff(count) * direction > -0.05 * rise).all():
        return False
    densities = [np.abs(other.values) for other in columns if other not in (energy, column)]
    for density in densities + [one + two for one, two in pairwise(densities)]:
        running = scipy.integrate.cumulative_trapezoid(density, grid, initial=0)
        slack = 0.03 * rise + np.abs(np.diff(running)).max() / 2  # some programs sum rectangles
        if any(np.abs(count - count[0] - spins * running).max() < spins * slack for spins in (1, 2)):
            return True
    return False


def _may_be_density(column: Column, columns: list[Column], energy: Column) -> bool:
    if column is energy or _is_energy(column) or FERMI_LEVEL.fullmatch(key(column.title)):
        return False
    is_index = INDEX.fullmatch(key(column.title)) and (column.place < energy.place or column.title)
    is_label = column.is_text or (is_index and len(columns) > 2 and _counts_rows(column))
    return (header.rank(column.title) > 0 or not is_label) and not _is_integral(column, columns, energy)


def _spin_pairs(columns: list[Column]) -> list[list[Column]]:
    groups: list[list[Column]] = []
    waiting: dict[tuple[str, str], list[Column]] = {}  # groups, by the spin and the title that they lack
    for column in columns:
        spin, rest = header.spin_of(column.title)
        if (spin, rest) in waiting:
            waiting.pop((spin, rest)).append(column)
            continue
        groups.append([column])
        if spin:
            waiting["down" if spin == "up" else "up", rest] = groups[-1]
    return groups


def _is_energy(column: Column) -> bool:
    """The title alone does not settle it, since "w" is a weight as well as a frequency."""
    return bool(ENERGY.fullmatch(key(column.title))) and _is_monotonic(column)


def _is_monotonic(column: Column) -> bool:
    return bool((np.diff(column.values) > 0).all() or (np.diff(column.values) < 0).all())


def _counts_rows(column: Column) -> bool:
    """Whole numbers in steps of one; under the title of an index, in any steps."""
    is_whole = all(map(str.isdigit, column.cells)) and _is_monotonic(column)
    is_named = column.title and INDEX.fullmatch(key(column.title))
    return is_whole and bool(is_named or (np.abs(np.diff(column.values)) == 1).all())


def _blocks_side_by_side(energy: Column, density: Column) -> list[Column]:
    """Blocks on one grid, as Elk writes spins and projections, become columns 2, 3, ...

    A repeated grid is such a block only if a line sets it off or if it is drawn below the axis.
    """
    starts = np.flatnonzero(energy.values == energy.values[0])
    size = len(energy.values) // len(starts)
    is_repeated = np.array_equal(energy.values, np.tile(energy.values[:size], len(starts)))
    if len(starts) < 2 or size < 2 or not is_repeated:
        return [energy, density]
    gaps = np.diff(energy.lines)
    if not ((gaps[starts[1:] - 1] > gaps.min()).all() or density.values[size:].max() <= 0):
        return [energy, density]
    blocks = [Column(1, energy.title, energy.cells[:size], energy.values[:size], energy.lines[:size])]
    for place, rows in enumerate((np.s_[start : start + size] for start in starts), 2):
        title = f"block from line {density.lines[rows][0]}"
        blocks.append(Column(place, title, density.cells[rows], density.values[rows], density.lines[rows]))
    if len(blocks) == 3 and blocks[2].values.sum() < 0 < blocks[1].values.sum():
        blocks[1].title, blocks[2].title = "spin up block", "spin down block"
    return blocks


def _check_decimal_marks(columns: list[Column]) -> None:
    cells = [pair for column in columns for pair in zip(column.lines, column.cells, strict=True)]
    point, comma = (min((line for line, cell in cells if mark in cell), default=0) for mark in ".,")
    if point and comma:
        for column in columns:
            column.numbers()
        raise LineError(
            max(point, comma),
            f"decimal points (line {point}) and decimal commas (line {comma}) are mixed; use one of them, "
            "and no thousands separators.",
        )


def _both_spins(taken: list[Column], width: int, notices: list[str]) -> Array:
    """The sum of the columns. Spin down is often drawn below the axis, and is turned back."""
    parts, is_down = [column.numbers() for column in taken], header.spin_of(taken[0].title)[0] == "down"
    if len(parts) == 1:
        if parts[0].sum() < 0 and (is_down or (width > 2 and parts[0].max() <= 0)):
            notices.append(f"{taken[0]} is negative, as spin down is drawn; it was turned over.")
            return -parts[0]
        return parts[0]
    up, down = parts[::-1] if is_down else parts
    down = -down if down.sum() < 0 else down
    difference = np.abs(up - down).sum() / np.abs(parts).sum()
    if difference > NEGLIGIBLE:
        notices.append(
            f"the two spins differ by {difference:.1%} of the weight. The model has one band for both, so "
            f"their mean was taken; --column {taken[0].place} or {taken[1].place} takes one."
        )
    return up + down


def _in_order(energy: Column, values: Array) -> tuple[Array, Array, Array]:
    """Energies, densities and line numbers, without rows that were typed twice."""
    fresh = np.r_[True, (np.diff(energy.values) != 0) | (np.diff(values) != 0)]
    energies, values, lines = energy.values[fresh], values[fresh], energy.lines[fresh]
    if len(energies) < 2:
        raise LineError(lines[0], "is repeated in every row; a band needs at least two energies.")
    steps = np.sign(np.diff(energies))
    for index in np.flatnonzero(steps != (1 if steps.sum() >= 0 else -1))[:1]:
        raise LineError(
            lines[index + 1],
            f"the energy {energies[index + 1]:g} follows {energies[index]:g}; energies must rise or fall "
            "throughout, without repeats. Keep one data set per file, with the energy in the first "
            "column or under the title 'energy'.",
        )
    return energies, values, lines


def _without_negative_noise(values: Array, lines: Array, program: str, notices: list[str]) -> Array:
    """Rounding leaves tiny negative values, and a program's Methfessel-Paxton smearing larger ones."""
    worst, kept = int(values.argmin()), np.maximum(values, 0)
    share, line, value = (kept - values).sum() / kept.sum(), lines[worst], values[worst]
    if value < min(-NEGLIGIBLE * values.max(), 0) and not (program and share < 0.1):
        remedy = "check its sign and column, or use a smearing that keeps it positive"
        raise LineError(line, f"the density {value:g} is negative; {remedy}.")
    if value < 0:
        notices.append(f"negative densities (line {line}: {value:g}; {share:.2%} of the weight) became 0.")
    return kept if value < 0 else values
