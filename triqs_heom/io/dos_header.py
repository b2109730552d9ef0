"""What the words of a density-of-states file say: its program, titles, unit and Fermi level."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from .text import SEPARATORS, LineError, TextTable, number, row_of, split, table_of

_DOSCAR_HEADER = 6  # lines, of which the last is EMAX EMIN NEDOS EFERMI 1
_UNITS = {"ev": "eV", "mev": "meV", "ry": "Ry", "ryd": "Ry", "rydberg": "Ry", "ha": "Ha", "hartree": "Ha"}
_UNIT = rf"(?<![a-z])({'|'.join(_UNITS)})s?(?![a-z])"

# These match a whole `key`.
_FERMI_NAME = "(?:efermi|ef|εf|fermi(?:level|energy|energie)?|chemicalpotential)"
FERMI_LEVEL = re.compile(f"{_FERMI_NAME}(?:{'|'.join(_UNITS)})?")
ENERGY = re.compile(
    r"\d{0,2}(?:band)?(?:e|en|ene|ener|energ(?:y|ies|ie|ia)|eps|epsilon|ε|w|ω|omega|freq|frequency)"
    rf"(?:{_FERMI_NAME})?(?:in)?(?:{'|'.join(_UNITS)})?"
)
_DENSITY = "(?:l?dos|densityofstates|density|states|rho|ρ|zustandsdichte)"
_RANKS = [re.compile(_DENSITY), re.compile(rf"tdos|tot(?:al)?{_DENSITY}?|{_DENSITY}tot(?:al)?")]
INDEX = re.compile("|index|idx|i|n|no|nr|id|row|rownumber|point|unnamed0")
# These are searched for in lower-case text.
INTEGRAL = re.compile(
    r"integ|cumul|(?<![a-z])(?:int|cum|(?:i|int|cum)t?dos|nos|(?:dos|t)int)(?:up|dw|dn|down)?(?![a-z])"
    r"|number.of.(?:states|electrons)|∫"
)
_SPIN = re.compile(r"(?:spin.?)?(?:(?P<up>up|↑|majority)|down|dn|dw|↓|minority)(?![a-z])")
_VALUE = r"[+-]?(?:\d{1,20}(?:[.,]\d{0,20})?|\.\d{1,20})(?:[ed][+-]?\d{1,3})?"
_FERMI = re.compile(
    r"(?<![a-z])(?<!e-)(?<!e - )"
    r"(?:[eε][_ ]?\(?f(?:ermi)?\)?|fermi(?:[ _-]?(?:level|energy|energie))?"
    r"|chemical potential|(?:mu|μ)(?= ?=))"
    rf"(?P<link>(?:[ =:,;\"()\[\]_]|is|at|of|in|e_?f|{_UNIT}){{1,12}})"
    rf"(?P<value>{_VALUE})(?P<second> ?[ -]\d{{1,3}}\.\d{{3}}(?= ev))?(?P<after>[ ,;(\[]{{0,2}}{_UNIT})?"
)
_FERMI_AT_ZERO = re.compile(
    r"(?:relative to|respect to|measured from|(?<!not )shifted (?:by|to)|reference.{0,40}|\be(?:nergy)? ?-)"
    r" ?(?:the )?(?:fermi|e_?f\b|chemical potential)"
    r"|(?:fermi|\be_?f\b).{0,30}(?:zero(?! temp)|(?<!not )subtracted|(?:set|shifted) to 0)"
)
# Words that are part of the next title, or of the previous one. The ambiguous ones may also stand alone.
_LEADING = {"int", "int.", "integrated", "cumulative", "partial", "of", "in", "-"}
_TRAILING = {"of", "in", "-", "/", *_UNITS}
_MAYBE_LEADING, _MAYBE_TRAILING = {"total", "integral", "spin"}, {"up", "down", "dn", "dw"}


@dataclass
class Source:
    """A table, and what its header says."""

    table: TextTable
    titles: list[str]
    program: str = ""
    unit: str = ""
    fermi_level: float | None = None

    def unit_of(self, title: str) -> str:
        """The unit of the energies under this title. The Fermi level may be stated in another."""
        headings = (_FERMI.sub("", " ".join(text.lower().split())) for text in self.table.headings)
        return self.unit or _unit_in(title) or _unit_in(" ".join(headings))


def key(title: str) -> str:
    """The letters and digits of a title before its unit or argument, in lower case."""
    name = re.split(r"[(\[]|/(?= ?[a-z1])", title.lower().lstrip("(["), maxsplit=1)[0]
    return "".join(filter(str.isalnum, name.replace("é", "e").replace("í", "i")))


def spin_of(title: str) -> tuple[str, str]:
    """The spin that a title names ("up", "down" or none), and the rest of it."""
    match = _SPIN.search(title.lower())
    return ("" if not match else "up" if match["up"] else "down"), _SPIN.sub("", title.lower(), count=1)


def rank(title: str) -> int:
    """2 for the title of a total density, 1 for that of a density, 0 for others, such as a projection's."""
    name = key(spin_of(title)[1])
    name = re.sub(rf"(?:states)?(?:per)?(?:{'|'.join(_UNITS)})$", "", name) or name
    return max((place for place, kind in enumerate(_RANKS, 1) if kind.fullmatch(name)), default=0)


def _unit_in(text: str) -> str:
    """The unit of energy, if the text names exactly one."""
    units = {_UNITS[name] for name in re.findall(_UNIT, text.lower())}
    return units.pop() if len(units) == 1 else ""


def fermi_level(texts: list[str], unit: str) -> float | None:
    """Where the texts put the Fermi level on an axis in `unit`; the mean, if each spin has its own."""
    texts = [" ".join(text.lower().split()) for text in texts]
    if any(_FERMI_AT_ZERO.search(text) for text in texts):
        return 0.0
    for match in filter(None, map(_FERMI.search, texts)):
        values = [number(cell.strip()) or 0.0 for cell in (match["value"], match["second"]) if cell]
        given = _unit_in(f"{match['link']} {match['after'] or ''}")
        return sum(values) / len(values) * (_in_joules(given) / _in_joules(unit) if given and unit else 1)
    return None


def _in_joules(unit: str) -> float:
    eV, hartree = scipy.constants.eV, scipy.constants.value("Hartree energy")
    return {"eV": eV, "meV": scipy.constants.milli * eV, "Ry": hartree / 2, "Ha": hartree}[unit]


def _titles(table: TextTable) -> list[str]:
    """A title for each column, from the last heading that has enough; one with an energy is preferred."""
    legend = {
        int(match[1]): match[2].strip()
        for heading in table.headings
        for match in re.finditer(r"(?i)\bcol(?:umn|\.)? ?(\d{1,4}) ?[:=]([^,;:=]*)(?![^,;])", heading)
    }
    if len(legend) > 1:
        return [legend.get(place + 1, "") for place in range(table.width)]
    fallback: list[str] = []
    counted = table.rows[0].cells[0].isdigit()
    for heading in reversed(table.headings):
        for titles, surplus in _readings(heading, table):
            has_energy = any(ENERGY.fullmatch(key(title)) for title in titles)
            if len(titles) == table.width - 1 and counted and has_energy:
                titles = ["", *titles]  # R gives no title to its row numbers
            if table.width <= len(titles) <= table.width + surplus:
                if has_energy:
                    return titles
                if all(number(title) is None for title in titles):
                    fallback = fallback or titles
    return fallback


def _readings(heading: str, table: TextTable) -> Iterator[tuple[list[str], int]]:
    """Ways to cut a heading into titles, each with the number of titles it may have beyond the numbers."""
    heading = re.sub(r"(?i)^(?:columns?|fields) ?:", "", heading.strip(" #!%").partition("EFermi =")[0])
    for separator in SEPARATORS[:-1]:
        if separator in heading:
            titles = split(heading, separator)
            if separator == table.rows[0].separator and not any(titles[: table.indent]):
                yield titles[table.indent :], len(titles)
            yield [title for title in titles if title], 0
    words = split(heading, " ")
    surplus = max(len(table.rows[0].cells) - table.width, 0)
    yield _phrases(words, _LEADING | _MAYBE_LEADING, _TRAILING | _MAYBE_TRAILING), surplus
    yield [title.strip() for title in heading.split("  ") if title.strip()], surplus
    yield _phrases(words, _LEADING, _TRAILING), surplus
    yield _phrases(words, set(), set()), surplus


def _phrases(words: list[str], leading: set[str], trailing: set[str]) -> list[str]:
    """Joins brackets and the `trailing` words to the word before, and the `leading` ones to the next."""
    phrases: list[list[str]] = []
    depth = 0
    for word in words:
        is_bracketed = depth > 0 or word[:1] in "(["
        if phrases and (is_bracketed or word.lower() in trailing or phrases[-1][-1].lower() in leading):
            phrases[-1].append(word)
        else:
            phrases.append([word])
        depth += word.count("(") + word.count("[") - word.count(")") - word.count("]")
    return [" ".join(phrase) for phrase in phrases]


def is_doscar(lines: list[str]) -> bool:
    return len(lines) > 4 and row_of(4, lines[3][:100]).cells == ["CAR"]


def doscar(lines: list[str], max_rows: int, notices: list[str]) -> Source:
    """VASP's total density, which is the NEDOS rows after the header."""
    head, body = lines[:_DOSCAR_HEADER], lines[_DOSCAR_HEADER:]
    # From 10,000 points on, no space is left between EMIN and NEDOS.
    last = row_of(len(head), re.sub(r"(\.\d{8})(\d{5})\b", r"\1 \2", head[-1][:200]))
    match [value for value in last.numbers if value is not None and np.isfinite(value)]:
        case [_, _, nedos, fermi, _] if nedos >= 2:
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
    # VASP's density is the difference of its integral, so the first row holds every state below EMIN.
    source = Source(table, ["energy", *titles[table.width]], program, "eV", fermi)
    energy, *values = (column.numbers() for column in table.columns(source.titles))
    density, below = np.sum(values[:spins], axis=0), np.sum(values[spins:], axis=0)[0]
    if count > 2 and density[0] > 2 * density[1] and density[0] * (energy[1] - energy[0]) > below / 2 > 0:
        table.rows = table.rows[1:]
        notices.append(f"line {first} was left out, because VASP puts all states below EMIN there.")
    return source


def recognised(table: TextTable, name: str, notices: list[str]) -> Source:
    """Any other table; `name` is that of the file, which is all that marks Elk's and Wannier90's."""
    source, text = Source(table, _titles(table)), "\n".join(table.headings)
    if "NDOS=" in text and "NENRG=" in text:
        # case.dos1 is in Ry; case.dos1ev is in eV from the Fermi level.
        suffix = re.search(r"\.dos\d{1,2}(ev)?(up|dn)?", name.lower())
        source.program, source.unit, source.fermi_level = "WIEN2k", "Ry", fermi_level(table.headings, "")
        if suffix[1] if suffix else source.fermi_level == 0:
            source.unit, source.fermi_level = "eV", 0.0
        # The user's own labels may be blank or hold spaces, so only the first is sure to be in its place.
        source.titles = source.titles or table.headings[-1].split()[:2]
        if suffix and suffix[2]:
            notices.append(f"WIEN2k writes a file for each spin; this one ({suffix[2]}) serves for both.")
        if (count := re.search(r"NENRG= {0,9}(\d{1,9})", text)) and len(table.rows) < int(count[1]):
            notices.append(f"it has only {len(table.rows)} of the {count[1]} energies in its header.")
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
