"""The density-of-states files of band-structure programs, which often omit titles and units."""

import re
from dataclasses import dataclass, field

import numpy as np

from . import dos_header as header
from .table import TextTable, table_of
from .text import LineError, row_of

_DOSCAR_HEADER = 6  # lines, of which the last is EMAX EMIN NEDOS EFERMI 1


@dataclass
class Source:
    """A table, and what is known of it before its columns are chosen."""

    table: TextTable
    titles: list[str]
    program: str = ""
    unit: str = ""
    fermi_level: float | None = None
    notices: list[str] = field(default_factory=list)


def is_doscar(lines: list[str]) -> bool:
    return len(lines) > 4 and row_of(4, lines[3][:100]).cells == ["CAR"]


def doscar(lines: list[str], max_rows: int) -> Source:
    """VASP's total density, which is the NEDOS rows after the header."""
    head, body = lines[:_DOSCAR_HEADER], lines[_DOSCAR_HEADER:]
    # From 10,000 points on, no space is left between EMIN and NEDOS.
    last = row_of(len(head), re.sub(r"(\.\d{8})(\d{5})\b", r"\1 \2", head[-1][:200]))
    match [value for value in last.numbers if value is not None and np.isfinite(value)]:
        case [_, _, nedos, fermi_level, _] if nedos >= 2:
            count = int(nedos)
        case _:
            problem = "the header of this VASP DOSCAR lacks EMAX, EMIN, NEDOS and the Fermi level."
            raise LineError(_DOSCAR_HEADER, problem)
    table = table_of(body[:count], max_rows, first_line=_DOSCAR_HEADER + 1)
    if len(table.rows) < count:
        raise ValueError(f"this VASP DOSCAR is cut off: it has {len(table.rows)} of its {count} energies.")
    first, spins = table.rows[0].line, table.width // 2
    titles = {3: ["DOS", "integral"], 5: ["DOS up", "DOS down", "integral up", "integral down"]}
    if table.width not in titles:
        raise LineError(first, f"the total density of a VASP DOSCAR has 3 or 5 columns, not {table.width}.")
    program = "VASP DOSCAR" + ", without its projected blocks" * any(map(str.strip, body[count : count + 2]))
    source = Source(table, ["energy", *titles[table.width]], program, "eV", fermi_level)
    # VASP's density is the difference of its integral, so the first row holds every state below EMIN.
    energy, *values = (column.numbers() for column in table.columns(source.titles))
    density, below = np.sum(values[:spins], axis=0), np.sum(values[spins:], axis=0)[0]
    if count > 2 and density[0] > 2 * density[1] and density[0] * (energy[1] - energy[0]) > below / 2 > 0:
        table.rows = table.rows[1:]
        source.notices.append(f"line {first} was left out, because VASP puts all states below EMIN there.")
    return source


def recognised(table: TextTable, name: str) -> Source:
    """Any other table; `name` is that of the file, which is all that marks Elk's and Wannier90's."""
    source = Source(table, header.titles_of(table))
    text = "\n".join(table.headings)
    if "NDOS=" in text and "NENRG=" in text:
        _complete_wien2k(source, name)
    elif re.search(r"E \(eV\)\s+[lp]?dos(up)? ?\(E\)", text):
        source.program = "Quantum ESPRESSO"
        if re.search(r"\bik\b", text):
            raise ValueError("is resolved in k (column 'ik'); run projwfc.x without kresolveddos.")
    elif not text and re.search(r"(TDOS|IDOS|PDOS_S\d\d_A\d{4})\.OUT", name.upper()):
        source.program, source.unit, source.fermi_level = "Elk", "Ha", 0.0
    elif not text and name.endswith("-dos.dat") and table.width in (2, 4) and "E" in table.rows[0].cells[0]:
        source.program, source.unit = "Wannier90", "eV"
        source.titles = ["energy", "total DOS", "spin up", "spin down"][: table.width]
    return source


def _complete_wien2k(source: Source, name: str) -> None:
    """case.dos1 is in Ry; case.dos1ev is in eV from the Fermi level. Each spin has its own file."""
    table = source.table
    stated = header.fermi_level(table.headings, "")
    suffix = re.search(r"\.dos\d{1,2}(ev)?(up|dn)?", name.lower())
    shifted = bool(suffix[1]) if suffix else stated == 0
    source.program = "WIEN2k"
    source.unit, source.fermi_level = ("eV", 0.0) if shifted else ("Ry", stated)
    # The user's own labels may be blank or hold spaces, so only the first is sure to be in its place.
    source.titles = source.titles or table.headings[-1].split()[:2]
    if suffix and suffix[2]:
        source.notices.append(
            f"WIEN2k writes each spin to its own file; this one ({suffix[2]}) serves for both."
        )
    count = re.search(r"NENRG= {0,9}(\d{1,9})", "\n".join(table.headings))
    if count and len(table.rows) < int(count[1]):
        source.notices.append(
            f"it has only {len(table.rows)} of the {count[1]} energies that its header states."
        )
