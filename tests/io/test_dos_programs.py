"""One made-up band, written in the formats of the band-structure programs."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from triqs_heom.cli import main
from triqs_heom.io import dos_file

E = np.linspace(4, 6, 41)
UP = np.maximum(1 - np.abs(E - 5), 0)
DOWN = UP**2
BOTH = UP + DOWN


def rows(*columns, style="{:16.8E}"):
    return "".join("".join(map(style.format, row)) + "\n" for row in zip(*columns, strict=True))


def integral(density):
    return np.cumsum(density) * 0.05


def doscar(*densities, projected=False, first=0):
    sixth = f"{6:16.8f}{4:16.8f}{len(E):5d}{4.5:16.8f}{1:16.8f}\n"
    spiked = [np.r_[first / 0.05, density[1:]] for density in densities]
    total = rows(E, *spiked, *map(integral, spiked))
    top = "   2   2   1   0\n  0.12E+02  0.25E-09  0.25E-09  0.25E-09  0.5E-15\n  1.0E-004\n  CAR \n 1 2\n"
    return top + sixth + total + (sixth + rows(E, *[DOWN] * 9)) * 2 * projected


def wien2k(fermi, titles, *columns):
    top = f"# case\n#EF={fermi:10.5f}     NDOS= 2     NENRG=   41    Gaussian bradening: 0.00300\n"
    return f"{top}# ENERGY    {titles}\n" + rows(E, *columns, style="{:14.8f}")


DOS_X = "#  E (eV)   {}   Int dos(E) EFermi =    4.500 eV\n"
FILES = [
    ("DOSCAR", doscar(BOTH), "eV", 4.5),
    ("renamed", doscar(UP, DOWN, projected=True), "eV", 4.5),
    ("a.dos", DOS_X.format("dos(E)") + rows(E, BOTH, integral(BOTH)), "eV", 4.5),
    ("a.dos", DOS_X.format("dosup(E)     dosdw(E)") + rows(E, UP, DOWN, integral(BOTH)), "eV", 4.5),
    ("a.pdos_tot", "# E (eV)  dos(E)    pdos(E)\n" + rows(E, BOTH, UP), "eV", None),
    (
        "a.pdos_tot",
        "# E (eV)  dosup(E)   dosdw(E)  pdosup(E)  pdosdw(E)\n" + rows(E, UP, DOWN, UP, UP),
        "eV",
        None,
    ),
    (
        "a.pdos_atm#1(V)_wfc#2(p)",
        "# E (eV)   ldos(E)" + "   pdos(E)" * 3 + "\n" + rows(E, BOTH, UP, UP, UP),
        "eV",
        None,
    ),
    (
        "a.pdos",
        "# E (eV)  ldosup(E)  ldosdw(E) pdosup(E)  pdosdw(E)\n" + rows(E, UP, DOWN, UP, UP),
        "eV",
        None,
    ),
    ("a-dos.dat", rows(E, BOTH), "eV", None),
    ("a-dos.dat", rows(E, BOTH, UP, DOWN), "eV", None),
    ("renamed", rows(E, BOTH, UP, DOWN), "", None),
    ("a.dos1", wien2k(4.5, "total-DOS    1:total", BOTH, UP), "Ry", 4.5),
    ("a.dos1evup", wien2k(0, "1:total      total-DOS", UP, BOTH), "eV", 0),
    ("renamed", wien2k(0, "total V d eg", BOTH, UP), "eV", 0),
    ("TDOS.OUT", rows(E, BOTH) + "     \n", "Ha", 0),
    ("TDOS.OUT", rows(E, UP) + "     \n" + rows(E, -DOWN) + "     \n", "Ha", 0),
    ("renamed", rows(E, UP) + rows(E, -DOWN), "", None),
]


def read(tmp_path, name, text, column=None):
    (tmp_path / name).write_text(text)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        dos, summary = dos_file.read_for_command(tmp_path / name, {"column": column, "mu": 0})
    return SimpleNamespace(dos=dos, summary=summary, notices=[str(notice.message) for notice in notices])


@pytest.mark.parametrize(("name", "text", "unit", "fermi"), FILES, ids=[case[0] for case in FILES])
def test_the_total_density_is_taken_with_its_unit_and_fermi_level(tmp_path, name, text, unit, fermi):
    file = read(tmp_path, name, text)
    np.testing.assert_allclose([file.dos.energies, file.dos.values], [E, BOTH], atol=1e-7)
    assert "41 points from 4 to 6" + (f" {unit}," if unit else ", unit not stated") in file.summary
    assert "Fermi level  " + ("not stated" if fermi is None else f"{fermi} {unit}") in file.summary


def test_unequal_spins_are_announced_and_one_can_be_chosen(tmp_path):
    assert "the two spins differ by 19.9%" in read(tmp_path, "DOSCAR", doscar(UP, DOWN)).notices[0]
    for name, text in [("DOSCAR", doscar(UP, DOWN)), FILES[-2][:2]]:
        np.testing.assert_allclose(read(tmp_path, name, text, column=3).dos.values, DOWN, atol=1e-7)


def test_elks_projections_are_a_choice(tmp_path):
    text = "     \n".join(rows(E, block) for block in (UP, DOWN, BOTH))
    with pytest.raises(ValueError, match="column 3 .'block from line 43'"):
        read(tmp_path, "PDOS_S01_A0001.OUT", text)
    np.testing.assert_allclose(read(tmp_path, "PDOS_S01_A0001.OUT", text, 4).dos.values, BOTH, atol=1e-7)


def test_projected_blocks_do_not_count_towards_the_size(tmp_path, monkeypatch):
    monkeypatch.setattr(dos_file, "MAX_BYTES", 3000)
    assert len(read(tmp_path, "DOSCAR", doscar(BOTH, projected=True)).dos.energies) == 41


def test_states_below_a_doscars_window_are_no_peak(tmp_path):
    file = read(tmp_path, "DOSCAR", doscar(BOTH, first=6))
    np.testing.assert_allclose(file.dos.values, BOTH[1:], atol=1e-7)
    assert "below EMIN" in file.notices[0]


def test_the_undershoot_of_a_smearing_is_cut_with_its_size(tmp_path):
    file = read(tmp_path, "DOSCAR", doscar(np.where(E < 4.12, -0.1, BOTH)))
    assert file.dos.values.min() == 0 and "0.60% of the weight" in file.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(doscar(BOTH).splitlines(True)[:30]), "DOSCAR is cut off: it has 24 of its 41"),
        ("".join(doscar(BOTH).splitlines(True)[:5]), "line 6: the header of this VASP DOSCAR"),
        ("# ik    E (eV)  dos(E)    pdos(E)\n" + rows(E * 0 + 1, E, UP, UP), "resolved in k"),
    ],
)
def test_incomplete_output_is_refused_as_what_it_is(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "file", text)


@pytest.mark.parametrize("filling", [[], ["--filling", "0.5"]])
def test_the_command_prints_what_it_took(tmp_path, filling):
    (tmp_path / "DOSCAR").write_text(doscar(UP))
    options = ["--U", "1", "--beta", "-1", *filling]  # stops before the loop
    output = CliRunner().invoke(main, ["dos", str(tmp_path / "DOSCAR"), *options]).output
    assert "column 2 ('DOS')" in output and "4.5 eV, where the band holds 0.25 of 2 electrons" in output
    assert ("give the filling 0.25" in output) == (not filling)
