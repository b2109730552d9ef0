"""NAME_hr.dat gives the same H(k) however it was saved, or a message that names the cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from wannier_cases import P_X, P_Y, SQUARE, XZ_YZ, hermitian, hr_text

from triqs_heom.dmft import read_wannier
from triqs_heom.io import hr_file

MODEL = XZ_YZ | hermitian({(2, 0, 0): [[0, 0.03], [-0.01, 0]], (0, 3, 1): np.diag([0.01, 0])})
TEXT = hr_text(MODEL)
LINES = TEXT.splitlines(True)


def read(tmp_path, content):
    (tmp_path / "a_hr.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_wannier(tmp_path / "a_hr.dat")


def changed(line, text):
    return "".join([*LINES[: line - 1], text + "\n", *LINES[line:]])


SPELLINGS = {
    "plain": TEXT,
    "no comment": "".join(LINES[1:]),
    "blank comment": changed(1, ""),
    "numbers for a comment": changed(1, "2024 5 12"),
    "remarks": "".join([LINES[0], "2 ! num_wann\n", "13 nrpts\n", *LINES[3:], "# end\n\n"]),
    "a degeneracy a line": changed(4, "\n".join(LINES[3].split())),
    "sorted by orbital": "".join(LINES[:4] + sorted(LINES[4:], key=lambda line: line[15:25])),
    "windows": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "fortran": TEXT.replace("0\n", "0D+00\n"),
    "spreadsheet": "".join(";".join(line.split()).replace(".", ",") + ";\n" for line in LINES),
    "no space before a sign": "".join(LINES[:4] + [x[:25] + x[25:].replace("   -", "-") for x in LINES[4:]]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_hamiltonian(tmp_path, spelling):
    k = np.array([0.1, 0.27, 0.4])
    expected = sum(np.exp(2j * np.pi * k @ R) * t for R, t in MODEL.items())
    np.testing.assert_allclose(read(tmp_path, SPELLINGS[spelling]).hamiltonian(k)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("".join(LINES[:-3]), "is cut off: it has 49 of the 52"),
        (TEXT[:-20], "line 56: has 6 numbers.*cut off"),
        ("".join(LINES[:3]), "is cut off"),
        (TEXT + LINES[-1], "line 57: goes on after"),
        (changed(3, "12"), "line 4: expected 12 degeneracies"),
        (changed(9, "1 0 0 1 1 -0.7 0"), r"not Hermitian: t\(-1, 0, 0\) of orbitals 1, 1 .* by 0.05"),
        (changed(9, "1 0 0 1 1 ******** 0"), "line 9: .* is not a number"),
        (changed(9, "1 0 0 1 1 nan 0"), "line 9: .* not a finite"),
        (changed(9, "1 0 0 3 1 0.1 0"), "line 9: the orbitals must count from 1 to 2"),
        (changed(9, "1.5 0 0 1 1 0.1 0"), "line 9: .* whole numbers"),
        (changed(10, LINES[8].rstrip()), "line 10: .* given before"),
        (changed(56, "9 9 9 2 2 0 0"), "line 56: .* one lattice vector more"),
        ("-1 0\n0 1\n1 0\n", "does not begin like"),
        ("", "does not begin like"),
        (changed(3, "1000000000000"), "degeneracies"),
    ],
    ids=lambda value: value[:20],
)
def test_a_damaged_file_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"a_hr.dat: .*{message}"):
        read(tmp_path, content)


HOP = np.array([[0, -1], [0, 0]])
X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
BEYOND = {
    "graphene": ({(0, 0, 0): HOP + HOP.T, (1, 0, 0): HOP, (0, 1, 0): HOP}, "different sites"),
    "graphene, another cell": (
        {(0, 0, 0): 0 * HOP, (1, 0, 0): HOP, (0, 1, 0): HOP, (1, 1, 0): HOP},
        "different sites",
    ),
    "copper and oxygen": (
        {(0, 0, 0): np.diag([0, -3, -3]) + P_X + P_X.T + P_Y + P_Y.T, (1, 0, 0): -P_X, (0, 1, 0): -P_Y},
        "different sites",
    ),
    "rashba": (
        {(0, 0, 0): 0 * X, (1, 0, 0): 0.1j * Y - np.eye(2), (0, 1, 0): -0.1j * X - np.eye(2)},
        "spinors",
    ),
    "two orbitals, with spin": ({R: np.kron(np.eye(2), t) for R, t in XZ_YZ.items()}, "spinors"),
    "six functions": ({(0, 0, 0): np.eye(6), (1, 0, 0): np.eye(6)}, "6 functions are more than one shell"),
}


@pytest.mark.parametrize("name", BEYOND)
def test_a_model_beyond_one_shell_is_refused_with_options_that_fit(tmp_path, name):
    model, cause = BEYOND[name]
    with pytest.raises(ValueError, match=f"{cause}.*--shell") as refusal:
        read(tmp_path, hr_text(hermitian(model)))
    advice = str(refusal.value).rpartition(": ")[2].split(" or ")[0]
    found = read_wannier(tmp_path / "a_hr.dat", advice.split("--shell ")[1:], spinors="--spinors" in advice)
    assert found.n_ligands == 0 and found.is_spinor == (cause == "spinors")


def test_a_models_file_may_have_ones_to_spare(tmp_path):
    assert read(tmp_path, "chain\n1\n2\n1 1 1\n1 0 0 1 1 -1 0\n-1 0 0 1 1 -1 0\n").variance == 2


def test_the_centres_settle_what_the_hoppings_leave_open(tmp_path):
    bilayer = hr_text({R: t * np.eye(2) + 0.2 * X * (not any(R)) for R, t in SQUARE.items()})
    with pytest.warns(UserWarning, match="mix by 0.2 within the cell"):
        read(tmp_path, bilayer)
    (tmp_path / "a_centres.xyz").write_text("3\n centres\nX 0 0 0\nX 0 0 3.2\nCu 0 0 0\n")
    with pytest.raises(ValueError, match="3.20 Å apart"):
        read(tmp_path, bilayer)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (hr_text({R: t * np.eye(2) for R, t in SQUARE.items()}), "doubly degenerate.*spinors"),
        (changed(9, "1 0 0 1 1 -0.6002 0"), "made Hermitian.* by 0.0001"),
    ],
    ids=["twins", "repair"],
)
def test_what_is_assumed_or_repaired_is_announced(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, content)


def test_the_size_is_limited_but_too_many_orbitals_are_named_first(tmp_path, monkeypatch):
    monkeypatch.setattr(hr_file, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match="the limit of"):
        read(tmp_path, TEXT * 3)
    with pytest.raises(ValueError, match="400 Wannier functions"):
        read(tmp_path, changed(2, "400") * 3)


PIECES = [*'019.,;-e \n#"', "nan", "1e308", "999"]


@pytest.mark.filterwarnings("ignore:.*a_hr.dat", "error::RuntimeWarning")
@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(edits=st.lists(st.tuples(st.integers(0, 330), st.integers(0, 3), st.sampled_from(PIECES)), max_size=3))
def test_any_damage_ends_in_a_lattice_or_a_message(tmp_path_factory, edits):
    text = hr_text(SQUARE)
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    try:
        assert 0 < read(tmp_path_factory.getbasetemp(), text).variance < np.inf
    except ValueError as error:
        assert "a_hr.dat: " in str(error)
