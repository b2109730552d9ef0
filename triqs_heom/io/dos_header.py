"""What the words of a density-of-states file say: titles of columns, the unit, the Fermi level."""

import re
from collections.abc import Iterator

import scipy

from .table import TextTable
from .text import SEPARATORS, number, split

_UNITS = {"ev": "eV", "mev": "meV", "ry": "Ry", "ryd": "Ry", "rydberg": "Ry", "ha": "Ha", "hartree": "Ha"}
_UNIT = rf"(?<![a-z])({'|'.join(_UNITS)})s?(?![a-z])"

# These match a whole `key`.
_FERMI_NAME = "(?:efermi|ef|εf|fermi(?:level|energy|energie)?|chemicalpotential)"
_ENERGY = re.compile(
    r"\d{0,2}(?:band)?(?:e|en|ene|ener|energ(?:y|ies|ie|ia)|eps|epsilon|ε|w|ω|omega|freq|frequency)"
    rf"(?:{_FERMI_NAME})?(?:in)?(?:{'|'.join(_UNITS)})?"
)
_DENSITY = "(?:l?dos|densityofstates|density|states|rho|ρ|zustandsdichte)"
_RANKS = [re.compile(_DENSITY), re.compile(rf"tdos|tot(?:al)?{_DENSITY}?|{_DENSITY}tot(?:al)?")]
_INDEX = re.compile("|index|idx|i|n|no|nr|id|row|rownumber|point|unnamed0")
_INTEGRAL = re.compile(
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


def key(title: str) -> str:
    """The letters and digits of a title before its unit or argument, in lower case."""
    name = re.split(r"[(\[]|/(?= ?[a-z1])", title.lower().lstrip("(["), maxsplit=1)[0]
    return "".join(filter(str.isalnum, name.replace("é", "e").replace("í", "i")))


def is_energy(title: str) -> bool:
    return bool(_ENERGY.fullmatch(key(title)))


def is_index(title: str) -> bool:
    return bool(_INDEX.fullmatch(key(title)))


def is_fermi_level(title: str) -> bool:
    return bool(re.fullmatch(f"{_FERMI_NAME}(?:{'|'.join(_UNITS)})?", key(title)))


def is_integral(title: str) -> bool:
    return bool(_INTEGRAL.search(title.lower()))


def spin_of(title: str) -> tuple[str, str]:
    """The spin that a title names ("up", "down" or none), and the rest of it."""
    match = _SPIN.search(title.lower())
    return ("" if not match else "up" if match["up"] else "down"), _SPIN.sub("", title.lower(), count=1)


def rank(title: str) -> int:
    """2 for the title of a total density, 1 for that of a density, 0 for others, such as a projection's."""
    name = key(spin_of(title)[1])
    name = re.sub(rf"(?:states)?(?:per)?(?:{'|'.join(_UNITS)})$", "", name) or name
    return max((place for place, kind in enumerate(_RANKS, 1) if kind.fullmatch(name)), default=0)


def unit_in(text: str) -> str:
    """The unit of energy, if the text names exactly one."""
    units = {_UNITS[name] for name in re.findall(_UNIT, text.lower())}
    return units.pop() if len(units) == 1 else ""


def _plain(text: str) -> str:
    return " ".join(text.lower().split())


def without_fermi_level(text: str) -> str:
    return _FERMI.sub("", _plain(text))


def fermi_level(texts: list[str], unit: str) -> float | None:
    """Where the texts put the Fermi level on an axis in `unit`; the mean, if each spin has its own."""
    texts = [_plain(text) for text in texts]
    if any(_FERMI_AT_ZERO.search(text) for text in texts):
        return 0.0
    for match in filter(None, map(_FERMI.search, texts)):
        values = [number(cell.strip()) or 0.0 for cell in (match["value"], match["second"]) if cell]
        given = unit_in(f"{match['link']} {match['after'] or ''}")
        return sum(values) / len(values) * (_in_joules(given) / _in_joules(unit) if given and unit else 1)
    return None


def _in_joules(unit: str) -> float:
    eV, hartree = scipy.constants.eV, scipy.constants.value("Hartree energy")
    return {"eV": eV, "meV": scipy.constants.milli * eV, "Ry": hartree / 2, "Ha": hartree}[unit]


def titles_of(table: TextTable) -> list[str]:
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
            if len(titles) == table.width - 1 and counted and any(map(is_energy, titles)):
                titles = ["", *titles]  # R gives no title to its row numbers
            if table.width <= len(titles) <= table.width + surplus:
                if any(map(is_energy, titles)):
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
        if phrases and (
            depth > 0 or word[:1] in "([" or word.lower() in trailing or phrases[-1][-1].lower() in leading
        ):
            phrases[-1].append(word)
        else:
            phrases.append([word])
        depth += word.count("(") + word.count("[") - word.count(")") - word.count("]")
    return [" ".join(phrase) for phrase in phrases]
