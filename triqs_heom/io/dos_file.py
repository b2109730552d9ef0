"""Reads a density of states from a text file, says what it took, and refuses to guess."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..lattice.lattices import DensityOfStates, reads
from ..numerics.arrays import Array
from . import dos_header as header
from .dos_columns import NEGLIGIBLE, density_columns, energy_column, label
from .dos_programs import Source, doscar, is_doscar, recognised
from .files import FilePath
from .table import Column, table_of
from .text import LineError, interpreting, read_lines

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000


@dataclass(frozen=True)
class DosFile:
    dos: DensityOfStates
    summary: str  # what was taken: columns, range, unit, Fermi level
    notices: list[str]  # what was repaired or inferred
    fermi_notice: str  # for those who have not chosen a filling, unless the Fermi level means half filling


def read_dos(path: FilePath, column: int | None = None) -> DensityOfStates:
    """The density of states in a table, or in the output of VASP, Quantum ESPRESSO, Wannier90, WIEN2k or Elk.

    Columns are known by their titles. `column` (from 1) picks the density where they leave a choice.
    Energies stay as they are in the file. A warning tells of each repair, such as weight other than 1,
    and of the filling that a stated Fermi level means. Anything ambiguous raises ValueError with the
    line number. The table may hold up to 20 MB and 100,000 rows.
    """
    file = read_dos_file(path, column)
    for notice in filter(None, [*file.notices, file.fermi_notice]):
        warnings.warn(notice, stacklevel=2)
    return file.dos


@reads("dos", column=(int, "Column of the density, from 1, where the titles leave a choice."))
def _for_the_command(path: Path, options: dict[str, Any]) -> tuple[DensityOfStates, str]:
    """A band with the density of states in FILE.

    FILE is a table of energies and densities, up to 20 MB and 100,000 rows, or the output of VASP, Quantum
    ESPRESSO, Wannier90, WIEN2k or Elk. U, T and mu are in its unit of energy.
    """
    file = read_dos_file(path, options["column"])
    filling_is_chosen = options["mu"] is not None or options["filling"] is not None
    for notice in filter(None, [*file.notices, "" if filling_is_chosen else file.fermi_notice]):
        warnings.warn(notice, stacklevel=2)
    return file.dos, file.summary


def read_dos_file(path: FilePath, column: int | None = None) -> DosFile:
    if column is not None and column < 1:
        raise InputError(f"column counts from 1, so it cannot be {column}.")
    with interpreting(path):
        lines, is_whole = read_lines(path, MAX_BYTES)
        if is_doscar(lines):  # its projected blocks are not needed, so they may have any size
            source = doscar(lines, MAX_ROWS)
        elif is_whole:
            source = recognised(table_of(lines, MAX_ROWS), Path(path).name)
        else:
            raise ValueError(f"is larger than the limit of {MAX_BYTES:,} bytes; use a coarser grid.")
        return _interpreted(source, None if column is None else column - 1, str(path))


def _interpreted(source: Source, chosen: int | None, path: str) -> DosFile:
    notices = source.notices
    columns = source.table.columns(source.titles)
    energy = energy_column(columns, chosen, notices)
    columns[energy].numbers()
    if len(columns) == 2 and energy == 0:
        columns = _blocks_side_by_side(*columns)
    taken = density_columns(columns, energy, chosen)
    labels = [label(columns, place) for place in taken]
    _check_decimal_marks([columns[place] for place in (energy, *taken)])
    energies, values, lines = _in_order(columns[energy], _both_spins(columns, taken, notices))
    never_falls = (np.diff(values) * np.diff(energies) >= 0).all()
    if len(values) > 10 and never_falls and values.min() < values.max() / 2:
        notices.append(f"{labels[0]} never falls with the energy; check that it is no integral.")
    dos = DensityOfStates(energies, _without_negative_noise(values, lines, source))
    if not (np.isfinite([dos.weight, dos.centre, dos.variance]).all() and dos.variance > 0):
        raise ValueError("its numbers are too large or too small to integrate; use other units.")
    if abs(dos.weight - 1) > NEGLIGIBLE:
        notices.append(f"the total weight is {dos.weight:.6g}; it was normalised to 1.")

    unit, fermi = _unit_and_fermi_level(source, columns, energy)
    in_unit = f" {unit}" * bool(unit)
    summary = [
        f"Read {path}" + f" ({source.program})" * bool(source.program),
        f"  energy       {label(columns, energy)}: {len(energies)} points from {dos.energies[0]:g} to "
        f"{dos.energies[-1]:g}" + (f" {unit}, the unit of U, mu and T" if unit else ", unit not stated"),
        "  density      " + " + ".join(labels),
        "  Fermi level  not stated",
    ]
    fermi_notice = ""
    if fermi is not None:
        filling = _filling(dos, fermi)
        summary[-1] = f"  Fermi level  {fermi:g}{in_unit}, where the band holds {filling:.4g} of 2 electrons"
        remedy = f"give the filling {filling:.4g} to use it"
        if abs(filling - 1) > NEGLIGIBLE:
            fermi_notice = (
                f"{path}: its Fermi level, {fermi:g}{in_unit}, is not used, and the default is half filling; "
                f"{remedy if 0 < filling < 2 else 'it lies outside the band'}."
            )
    return DosFile(dos, "\n".join(summary), [f"{path}: {notice}" for notice in notices], fermi_notice)


def _unit_and_fermi_level(source: Source, columns: list[Column], energy: int) -> tuple[str, float | None]:
    table = source.table
    unit = source.unit or header.unit_in(columns[energy].title)
    unit = unit or header.unit_in(" ".join(map(header.without_fermi_level, table.headings)))
    if source.fermi_level is not None:
        return unit, source.fermi_level
    texts = table.headings + table.remarks
    stated = [
        f"{column.title} = {column.cells[0]}"
        for column in columns
        if header.is_fermi_level(column.title) and len(set(column.cells) - {""}) == 1
    ]
    fermi = header.fermi_level(stated + texts, unit)
    if fermi is None and (mentions := [text.strip() for text in texts if "fermi" in text.lower()]):
        source.notices.append(f"no Fermi level was taken from {mentions[0][:80]!r}.")
    return unit, fermi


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
    blocks = [density[start : start + size] for start in starts]
    for block in blocks:
        block.title = f"block from line {block.lines[0]}"
    if len(blocks) == 2 and blocks[1].values.sum() < 0 < blocks[0].values.sum():
        blocks[0].title, blocks[1].title = "spin up block", "spin down block"
    return [energy[:size], *blocks]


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


def _both_spins(columns: list[Column], taken: list[int], notices: list[str]) -> Array:
    """The sum of the columns. Spin down is often drawn below the axis, and is turned back."""
    parts = [columns[place].numbers() for place in taken]
    is_down = header.spin_of(columns[taken[0]].title)[0] == "down"
    if len(parts) == 1:
        if parts[0].sum() < 0 and (is_down or (len(columns) > 2 and parts[0].max() <= 0)):
            notices.append(
                f"{label(columns, taken[0])} is negative, as spin down is drawn; it was turned over."
            )
            return -parts[0]
        return parts[0]
    up, down = parts[::-1] if is_down else parts
    down = -down if down.sum() < 0 else down
    difference = np.abs(up - down).sum() / np.abs(parts).sum()
    if difference > NEGLIGIBLE:
        notices.append(
            f"the two spins differ by {difference:.1%} of the weight. The model has one band for both, so "
            f"their mean was taken; --column {taken[0] + 1} or {taken[1] + 1} takes one."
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


def _without_negative_noise(values: Array, lines: Array, source: Source) -> Array:
    """Rounding leaves tiny negative values, and a program's Methfessel-Paxton smearing larger ones."""
    if values.min() >= 0:
        return values
    worst, kept = int(values.argmin()), np.maximum(values, 0)
    share = (kept - values).sum() / kept.sum()
    if values[worst] < -NEGLIGIBLE * values.max() and not (source.program and share < 0.1):
        raise LineError(
            lines[worst],
            f"the density {values[worst]:g} is negative; check its sign and column, or use a smearing that "
            "keeps it positive.",
        )
    source.notices.append(
        f"negative densities (line {lines[worst]}: {values[worst]:g}), {share:.2%} of the weight, "
        "were set to 0."
    )
    return kept


def _filling(dos: DensityOfStates, fermi_level: float) -> float:
    """Electrons of both spins below the Fermi level, at U = 0 and T = 0."""
    energies = np.minimum(dos.energies, fermi_level)
    below = scipy.integrate.trapezoid(np.interp(energies, dos.energies, dos.values), energies)
    return 2 * float(below / scipy.integrate.trapezoid(dos.values, dos.energies))
