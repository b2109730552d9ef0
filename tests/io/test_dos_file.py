"""A density of states is read the same however it was saved, or refused with its line number."""

import codecs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triqs_heom.dmft import Bethe, read_dos
from triqs_heom.io import dos_file

ENERGIES = np.linspace(-1, 1, 401)
VALUES = 2 / np.pi * np.sqrt(1 - ENERGIES**2)


def table(pattern="{:.8f} {:.8f}", energies=ENERGIES, values=VALUES):
    return "".join(pattern.format(*row) + "\n" for row in zip(energies, values, strict=True))


def read(tmp_path, content, **options):
    path = tmp_path / "dos.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dos(path, **options)


UNEVEN = -np.cos(np.linspace(0, np.pi, 150))
SPELLINGS = {
    "spaces": table("  {:12.8f}   {:12.8f}  "),
    "tabs": table("{:.8f}\t{:.8f}"),
    "aligning tabs": table("{:.8f}\t\t{:.8f}\t"),
    "commas": table("{:.8g},{:.8g}"),
    "commas and spaces": table("{:.8g}, {:.8g}"),
    "trailing commas": table("{:.8g},{:.8g},"),
    "semicolons": table("{:.8f};{:.8f};"),
    "decimal commas, semicolons": table("{:.8g};{:.8g}").replace(".", ","),
    "decimal commas, tabs": table("{:.8g}\t{:.8g}").replace(".", ","),
    "decimal commas, spaces": table("{:.8g} {:.8g}").replace(".", ","),
    "decimal commas, quoted": table('"{:.8g}","{:.8g}"').replace(".", ","),
    "decimal commas, comma and space": table("{:.8f}, {:.8f}").replace(".", ","),
    "fortran": table("{:.8E} {:.8E}").replace("E", "D").replace("0.00000000D+00\n", "0.1-120\n"),
    "comments": "# one\n! two\n% three\n" + table("{:.8f} {:.8f}  # 3 4") + "# end",
    "header": "energy,dos\n" + table("{:.8f},{:.8f}"),
    "title": "Semicircle, D = 1.0\n401 points\n\nE (eV)  DOS (1/eV)\n-----  -----\n" + table(),
    "short titles": "2D lattice\nFigure 3\nEF = 0.0\nD = 1.0, t = 0.5\n" + table(),
    "blank lines": "\n \n" + table().replace("\n", "\n\n") + ";\n,,\n",
    "byte-order mark": codecs.BOM_UTF8 + table().encode(),
    "utf-16": ("ε ρ\n" + table()).encode("utf-16"),
    "utf-16 big-endian, unmarked": table().encode("utf-16-be"),
    "code page": ("Densité d'états\n" + table()).encode("cp1252"),
    "cyrillic code page": ("# Плотность состояний\n" + table()).encode("cp1251"),
    "japanese code page": ("# 状態密度、\n" + table()).encode("cp932"),
    "dashes of a code page": table().replace("-", "\u2013").encode("cp1252"),
    "accents in an odd number of bytes": "\n" + table("{:+.8f} {:.8f} é\n"),
    "accents in an even number of bytes": table("{:+.8f} {:.8f} é\n"),
    "windows": table().replace("\n", "\r\n"),
    "old mac": table().replace("\n", "\r"),
    "typographic": table().replace("-", "\u2212").replace(" ", "\u00a0"),
    "descending": table(energies=ENERGIES[::-1]),
    "uneven": table(energies=UNEVEN, values=2 / np.pi * np.sqrt(1 - UNEVEN**2)),
    "padded with zeros": "-50 0\n" + table() + "3 0\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_semicircle(tmp_path, spelling):
    z = np.array([0.15j, 0.4 + 1e-9j, -2 + 0.1j])
    np.testing.assert_allclose(read(tmp_path, SPELLINGS[spelling]).hilbert(z), Bethe().hilbert(z), atol=5e-4)


def test_other_weight_is_normalised_with_a_notice(tmp_path):
    with pytest.warns(UserWarning, match="total weight is 1.9997"):
        dos = read(tmp_path, table(values=2 * VALUES))
    assert dos.hilbert(np.array([1e6j]))[0] * 1e6j == pytest.approx(1)


def test_negative_noise_is_dropped_with_a_notice(tmp_path):
    with pytest.warns(UserWarning, match="line 1: -1e-06"):
        assert read(tmp_path, "-1.1 -1e-6\n" + table()).values[0] == 0


def test_one_of_several_columns_can_be_chosen(tmp_path):
    np.testing.assert_allclose(read(tmp_path, table("{} 7 {}"), column=3).values, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("-1 0 0\n0 1 1\n1 0 0\n", "line 1: has 3 columns.*--column"),
        ("-1,0,0,0\n0,0,1,0\n1,0,0,0\n", "line 1: has 4 columns.*decimal commas"),
        ("-1,0\n0,5,1\n1,0\n", "line 2: has 3 numbers, but line 1 has 2"),
        ("-1 0\n0\n1 0\n", "line 2: has 1 numbers"),
        ("3\n-1 0\n0 1\n1 0\n", "line 1: has one number"),
        ("-1.0 0\n0 1,000\n1.0 0\n", "line 2: decimal points .line 1. and decimal commas"),
        ("-1 0\n0 1.000,5\n1 0\n", "line 2: '1.000,5' is not"),
        ("-1 0\n\n0 nan\n1 0\n", "line 3: 'nan' is not a finite"),
        ("-1 0\n0 1e999\n1 0\n", "line 2: '1e999' is not a finite"),
        ("-1.0 O.5\n0 1\n1 0\n", "line 1: 'O.5' is not"),
        ("-1.O 0.5\n0 1\n1 0\n", "line 1: '-1.O' is not"),
        ("e,dos\nn/a,0.0\n0,1\n1,0\n", "line 2: 'n/a' is not"),
        ("(1.0),0.0\n0,1\n1,0\n", "line 1: '.1.0.' is not"),
        ("-1,0\n#VALUE!,1\n0,1\n1,0\n", "line 2: '#VALUE!' is not"),
        ("-1 0\n0 1\nspin down\n1 0\n", "line 3: 'spin' is not"),
        ("-1;;0\n0;1;1\n1;0;0\n", "line 1: '' is not"),
        ("-1 0\n0 1\n1 0\n-1 0\n0 1\n1 0\n", "line 4: the energy -1 follows 1"),
        ("-1 0\n0 1\n0 2\n1 0\n", "line 3: the energy 0 follows 0"),
        ("-1 0\n0 -1\n1 1\n", "line 2: the density -1 is negative"),
        ("-1 0\n1 0\n", "somewhere positive"),
        ("e,dos,band\nn/a,0.0,s\n0,1,s\n1,0,s\n", "line 2: 'n/a' is not"),
        ("-1,5;0\n0,0;1.250,5\n1,5;0\n", "line 2: '1.250,5' is not"),
        ("", "fewer than two rows"),
        (b"\x89HDF\r\n\x1a\n\0abcdefgh", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"dos.txt: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS"])
def test_the_size_is_limited(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(dos_file, limit, 100)
    with pytest.raises(ValueError, match="the limit of"):
        read(tmp_path, table())


@pytest.mark.filterwarnings("ignore:.*total weight")
@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    values=st.lists(st.floats(1e-30, 1e30), min_size=2, max_size=6),
    first=st.floats(-100, 100),
    separator=st.sampled_from([" ", "\t", ";", " ; ", ", ", " | "]),
    decimal=st.sampled_from(".,"),
    style=st.sampled_from(["{!r}", "{:+.17e}", "{:.17G}"]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, first, separator, decimal, style):
    energies = [first + 0.25 * index for index in range(len(values))]
    text = table(style + separator + style, energies, values).replace(".", decimal)
    dos = read(tmp_path_factory.getbasetemp(), text)
    assert (dos.energies.tolist(), dos.values.tolist()) == (energies, values)


def same_band(dos, energies=ENERGIES, values=VALUES, tolerance=1e-6):
    np.testing.assert_allclose(dos.energies, energies, atol=1e-8)
    np.testing.assert_allclose(dos.values / dos.values.max(), values / values.max(), atol=tolerance)


def titled(heading, pattern):
    """In the pattern e is the energy, d the density, n its integral, i the row and x another curve."""
    integral = np.cumsum(VALUES) * 0.005
    rows = zip(ENERGIES, VALUES, integral, VALUES * ENERGIES**2, strict=True)
    cells = (dict(zip("ednx", (f"{v:.8f}" for v in row), strict=True), i=i) for i, row in enumerate(rows))
    return heading + "\n" + "".join(pattern.format(**row) + "\n" for row in cells)


LAYOUTS = [
    (",energy,dos", "{i},{e},{d}"),
    (",0,1", "{i},{e},{d}"),
    ("0,1", "{e},{d}"),
    ('"energy" "dos"', '"{i}" {e} {d}'),
    ("#,E,g(E)", "{i},{e},{d}"),
    ("", "{i} {e} {d}"),
    ("No.;x;y", "{i};{e};{d}"),
    ("dos,energy", "{d},{e}"),
    ("", "{d} {e}"),
    ("# DOS (states/eV)   E - E_F (eV)", "{d} {e}"),
    ("Density of states\tEnergy [eV]", "{d}\t{e}"),
    ("energy density of states", "{e} {d}"),
    ("E  integrated DOS  DOS", "{e} {n} {d}"),
    ("# energy(Ha) DOS Integrated DOS", "{e} {d} {n}"),
    ("Energy,IDOS,N(E)", "{e},{n},{d}"),
    ("", "{e} {n} {d}"),
    ("", "{e} {d} {n}"),
    ("band,energy,dos", "t2g,{e},{d}"),
    ("energy,note,dos", '{e},"edge, #1; top",{d}'),
    ("energy,dos,note", "{e},{d},peak 1 of 2"),
    ("energy\tnote\tdos", "{e}\tupper band\t{d}"),
    ("", "{e} {d} upper band"),
    ("", "Cu {e} {d}"),
    ("energy,unused,dos", "{e},,{d}"),
    (";;energy;dos", ";;{e};{d}"),
    ("| E | DOS |\n|---|---|", "| {e} | {d} |"),
    ("energy,dos", '"{e},{d}"'),
    ("Energy\tp\tTotal DOS\neV\t1/eV\t1/eV", "{e}\t{x}\t{d}"),
    ("#Energy TDOS-UP TDOS-DOWN", "{e} {d} -{d}"),
    ("energy pdos(up) pdos(down) dos(down) dos(up)", "{e} {x} {x} {d} {d}"),
    ("", "{e} {d} -{d}"),
    ("# column 1: DOS\n# column 2: error\n# column 3: energy", "{d} {x} {e}"),
    ("Sample,A\nWidth,2.0\nenergy,w", "{e},{d}"),
    ("-1.0 1.0 are the edges\nE DOS", "{e} {d}"),
]


@pytest.mark.filterwarnings("ignore:.*dos.txt")
@pytest.mark.parametrize(("heading", "pattern"), LAYOUTS)
def test_columns_are_known_by_their_titles_or_contents(tmp_path, heading, pattern):
    same_band(read(tmp_path, titled(heading, pattern)))


@pytest.mark.parametrize(
    ("heading", "pattern", "column", "message"),
    [
        ("energy,integrated dos", "{e},{n}", None, "column 2 .* is an integral"),
        ("E dos Int dos(E)", "{e} {d} {n}", 3, "column 3 .* is an integral"),
        ("", "{e} {d} {n}", 3, "column 3 is an integral"),
        (",energy,dos", "{i},{e},{d}", 2, "column 2 .* is the energy"),
        ("index,dos", "{i},{d}", None, "column 1 .* is an index"),
        (",dos", "{i},{d}", None, "column 1 is an index"),
        ("E t2g eg", "{e} {d} {x}", None, "--column N.*column 2 .'t2g'., column 3 .'eg'."),
        ("energy,dos,p", "{e},n/a,{x}", None, "line 2: 'n/a' is not"),
    ],
)
def test_a_wrong_column_is_named(tmp_path, heading, pattern, column, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, titled(heading, pattern), column=column)


@pytest.mark.parametrize(
    "heading",
    [
        "# Fermi energy : -0.5",
        "E_F = -0,5 eV",
        "Fermi level (eV),-0.5",
        "EF -0.5",
        "# The Fermi level is at -500 meV\n# E (eV) DOS",
        "#  E (eV)   dos(E)  EFermi =  -0.400 -0.600 eV",
    ],
)
def test_a_stated_fermi_level_is_mentioned_with_its_filling(tmp_path, heading):
    filling = 2 / 3 - 3**0.5 / (2 * np.pi)  # of the semicircle, up to -1/2
    with pytest.warns(UserWarning, match=f"Fermi level, -0.5.* filling {str(filling)[:4]}"):
        same_band(read(tmp_path, titled(heading, "{e} {d}")))


@pytest.mark.parametrize(
    "heading",
    [
        "# E-EF (eV) DOS",
        "# Energies refer to their reference, the chemical potential mu = -5.3 eV",
        "EF = 5.3 subtracted",
    ],
)
def test_a_fermi_level_that_was_subtracted_is_at_zero(tmp_path, heading):
    (tmp_path / "dos.txt").write_text(titled(heading, "{e} {d}"))
    _, summary = dos_file.read_for_command(tmp_path / "dos.txt", {"column": None, "mu": 0})
    assert "where the band holds 1 of 2" in summary


@pytest.mark.parametrize(
    "unit", ['", ', '"', ", ", " ", "\t ", "\r", "1", "(", "#A", "\u0301\u0316", "EF ", "e "]
)
def test_a_long_title_is_read_at_once(tmp_path, unit):
    """With quadratic time in a line, let alone exponential, this would not end."""
    assert read(tmp_path, '"Energy"' + unit * 200_000 + "title\n-1,0\n0,1\n1,0\n").energies.tolist() == [
        -1,
        0,
        1,
    ]


PIECES = [
    *'0123456789.,;|"#!-e \t\n\n\r(',
    "E",
    "dos",
    "int",
    "up",
    "down",
    "EF=",
    "nan",
    "1e308",
    "CAR\n",
    "-1 0\n",
]


@pytest.mark.filterwarnings("ignore:.*dos.txt", "error::RuntimeWarning")
@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(edits=st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3), st.sampled_from(PIECES)), max_size=8))
def test_a_damaged_table_is_read_or_refused_by_name(tmp_path_factory, edits):
    text = "# EF = 0.1\nE dos int\n-1.0 0.0 0.0\n0.0 1.0 0.5\n1.0 0.0 1.0\n"
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    try:
        dos = read(tmp_path_factory.getbasetemp(), text)
    except ValueError as error:
        assert "dos.txt: " in str(error)
    else:
        assert dos.weight > 0 and dos.values.min() >= 0 and np.isfinite(dos.variance)
