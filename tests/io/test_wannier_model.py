"""The shells of a Wannier Hamiltonian, and the files that Wannier90 writes beside it."""

import numpy as np
import pytest
from wannier_cases import D_P, SQUARE, XZ_YZ, hermitian, hr_text, lattice, supercell

from triqs_heom.dmft import Model, read_wannier
from triqs_heom.io.wannier_model import parse_shell, spelled

K = np.array([0.1, 0.27, 0.4])
CELL = np.array([[3.8, 0, 0], [0, 3.9, 0], [1.9, 1.95, 6.5]])
ROWS = "\n".join(" ".join(f"{x:.6f}" for x in row) for row in CELL)


@pytest.fixture
def read(tmp_path):
    def written(model, *shells, beside=None, **options):
        for ending, text in ({"_hr.dat": hr_text(model)} | (beside or {})).items():
            (tmp_path / f"a{ending}").write_text(text)
        return read_wannier(tmp_path / "a_hr.dat", shells, **options)

    return written


def xyz(*centres, atoms=("V 0 0 0",)):
    return "\n".join([str(len(centres) + len(atoms)), "centres", *(f"X {x}" for x in centres), *atoms, ""])


@pytest.mark.parametrize("text", ["1-3,7", "1,2,3,7", " 1 - 3, 7 ", "1-3 7"])
def test_a_shell_is_typed_as_ranges_or_lists(text):
    assert parse_shell(text) == [0, 1, 2, 6] and spelled(np.array(parse_shell(text))) == "1-3,7"


@pytest.mark.parametrize(
    ("shells", "message"),
    [
        (["0-1"], "count its functions from 1"),
        (["3-1"], "not a shell"),
        (["1-999999999"], "not a shell"),
        ([""], "not a shell"),
        (["4"], "not among the 3"),
        (["1-2", "2"], "named twice"),
    ],
)
def test_a_bad_shell_is_refused(read, shells, message):
    with pytest.raises(ValueError, match=message):
        read(D_P, *shells)


@pytest.mark.filterwarnings("error")
def test_declared_shells_are_taken_as_they_are(read):
    bilayer = {R: t * np.eye(2) + 0.1 * (1 - np.eye(2)) * (not any(R)) for R, t in SQUARE.items()}
    assert read(bilayer, "1", "2").shell_sizes == [1, 1]
    assert Model(lattice=read(bilayer, "1-2"), U=1, beta=1).sizes == [2]
    assert (read(D_P, [0]).n_ligands, read(D_P, "1").capacity) == (2, 6)
    with pytest.warns(UserWarning, match="as in a bilayer.*--shell 1-2.*--shell 1 --shell 2"):
        read(bilayer)


def test_a_shell_whose_functions_lie_apart_gets_a_notice(read):
    with pytest.warns(UserWarning, match="Functions 1 and 2 lie on different sites"):
        read(D_P, "1-2")
    with pytest.warns(UserWarning, match="different sites.*name the shells"):
        Model(lattice=lattice(supercell(SQUARE, (2, 1, 1))), U=1, beta=1)


@pytest.mark.filterwarnings("error")
def test_real_orbitals_that_mix_only_between_the_axes_are_no_spinors(read):
    mixing = 0.05 * (1 - np.eye(2))
    model = {R: t * np.eye(2) for R, t in SQUARE.items()} | hermitian(
        {(1, 1, 0): mixing, (1, -1, 0): -mixing}
    )
    assert np.linalg.eigvalsh(read(model).hamiltonian([0.25, 0.25, 0])[0]) == pytest.approx([-0.2, 0.2])


def test_the_order_of_the_spins_is_found_or_doubted(read):
    interleaved = {R: np.kron(t, np.eye(2)) for R, t in XZ_YZ.items()}
    assert read(interleaved, spinors=True).functions[0].tolist() == [0, 2, 1, 3]
    with pytest.warns(UserWarning, match="breaks time reversal.*--shell 1,3,2,4 keeps it"):
        read(interleaved, "1-4", spinors=True)


@pytest.mark.parametrize(
    "beside",
    [
        {".win": f"num_wann = 1\nbegin unit_cell_cart\n{ROWS}\nend unit_cell_cart\n"},
        {".win": f"Begin:Unit_Cell_Cart !\nAng\n\n{ROWS.replace(' ', ', ')}\nEND UNIT_CELL_CART"},
        {
            ".win": "begin unit_cell_cart\nbohr\n{} {} {}\n{} {} {}\n{} {} {}d0\nend unit_cell_cart\n".format(
                *CELL.ravel() / 0.529177211
            )
        },
        {
            ".wout": "   Lattice Vectors (Ang)\n"
            + "".join(f"  a_{k} {x}\n" for k, x in enumerate(ROWS.split("\n")))
        },
    ],
)
def test_the_cell_is_read_however_it_is_written(read, beside):
    assert read(SQUARE, beside=beside).cell == pytest.approx(CELL)


def test_the_path_is_that_of_the_win_file_up_to_its_first_jump(read):
    lines = "G 0 0 0 X 0.5 0 0\nX 0.5 0.0 0.0 M 0.5 0.5 0\nR 0.5 0.5 0.5 G 0 0 0"
    found = read(SQUARE, beside={".win": f"begin kpoint_path\n{lines}\nend kpoint_path\n"})
    assert found.geometry["path"] == "G 0 0 0; X 0.5 0 0; M 0.5 0.5 0"


@pytest.mark.filterwarnings("error")
def test_centres_that_were_moved_to_the_home_cell_are_moved_back(read):
    beside = {".win": f"begin unit_cell_cart\n{ROWS}\nend unit_cell_cart\n"}
    shell = read(XZ_YZ, beside=beside | {"_centres.xyz": xyz("0 0 0", "3.799999 0 0")})
    assert shell.shell_sizes == [2]
    ligands = read(D_P, "1", beside=beside | {"_centres.xyz": xyz("3.799999 0 0", "1.9 0 0", "0 1.95 0")})
    assert ligands.positions - ligands.positions[0] == pytest.approx(
        np.diag([0.5, 0.5, 0])[[2, 0, 1]], abs=1e-5
    )


def test_centres_do_not_hide_an_orbital_that_is_labelled_one_cell_off(read):
    mixing = np.outer([1, 0], [0, 1])
    model = {
        (0, 0, 0): 0.1 * (mixing + mixing.T),
        (1, 0, 0): 0.2 * mixing - 0.3 * np.eye(2),
        (2, 0, 0): 0.1 * mixing,
    }
    with pytest.raises(ValueError, match="centred 1.00 cells apart"):
        read(hermitian(model), beside={"_centres.xyz": xyz("2 2 2", "2 2 2")})


SHIFTS = "## with use_ws_distance=.true.\n" + "".join(
    f"{x} {y} 0 1 1\n" + (f"2\n0 0 0\n0 {2 * x} 0\n" if x else "1\n0 0 0\n") for x, y, _ in SQUARE
)


def test_hoppings_are_shared_among_their_wigner_seitz_images(read):
    x, y = 2 * np.pi * K[:2]
    expected = -(np.cos(x) + np.cos(x + 2 * y)) / 4 - np.cos(y) / 2
    assert read(SQUARE, beside={"_wsvec.dat": SHIFTS}).hamiltonian(K).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "beside",
    [
        {"_wsvec.dat": SHIFTS[:-4]},
        {"_wsvec.dat": SHIFTS + SHIFTS},
        {"_centres.xyz": xyz("0 0 0", "0 0 0")},
        {".win": "begin unit_cell_cart\n1 0 0\n0 1 0\nend unit_cell_cart\n"},
        {".win": "begin unit_cell_cart\n1 0 0\n"},
    ],
)
def test_a_damaged_file_beside_it_is_named(read, beside):
    with pytest.raises(ValueError, match=f"a{[*beside][0]}, which lies beside it"):
        read(SQUARE, beside=beside)
