"""Several orbitals and Wannier files, from the command to the results file."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from commands import blank_figures, command, in_empty_folder  # noqa: F401

from triqs_heom import dmft
from triqs_heom.dmft import Bethe, Degenerate, Model, TightBinding
from triqs_heom.dmft.result import positive_frequencies
from triqs_heom.interop.structure import Structure
from triqs_heom.model import FockSpace

pytestmark = pytest.mark.usefixtures("blank_figures")


def write_square_lattice(levels):
    rows = [
        f"{x} {y} 0 {a + 1} {b + 1} {(a == b) * (-0.25 if x or y else levels[a])} 0"
        for x, y in [(-1, 0), (0, -1), (0, 0), (0, 1), (1, 0)]
        for b, a in product(range(len(levels)), repeat=2)
    ]
    Path("toy_hr.dat").write_text("\n".join(["a toy", str(len(levels)), "5", "1 1 1 1 1", *rows]))


def test_a_wannier_file_of_the_square_lattice_gives_its_result():
    write_square_lattice([5.0])
    assert "corner" in command("wannier toy_hr.dat --U 2 --T 0.5 --path nowhere", 2)
    assert "mass enhancement" in command("wannier toy_hr.dat --U 2 --T 0.5 --mu 5.4")
    ours, square = (
        dmft.load("toy_hr_U2_beta2_mu5.4.h5"),
        dmft.run(Model(lattice=dmft.Square(), U=2, beta=2, mu=0.4)),
    )
    np.testing.assert_allclose(
        positive_frequencies(ours.G_iw)[:, :9], positive_frequencies(square.G_iw)[:, :9], atol=2e-3
    )
    assert ours.density == pytest.approx(
        square.density, abs=ours.errors["density"] + square.errors["density"]
    )


@pytest.mark.parametrize("density_density", [False, True])
def test_the_interaction_has_the_multiplets_of_kanamori(density_density):
    """With two electrons in two orbitals: U − 3J three times, U − J twice, and U + J."""
    model = Model(lattice=Degenerate(Bethe(), 2), U=4, J=0.5, beta=1, density_density=density_density)
    h = FockSpace(4).matrix(Structure([("up", 2), ("down", 2)]).polynomial("h", model.interaction)).toarray()
    two = FockSpace(4).occupations.sum(axis=1) == 2
    expected = [2.5, 2.5, 3, 3, 4, 4] if density_density else [2.5, 2.5, 2.5, 3.5, 3.5, 4.5]
    np.testing.assert_allclose(np.linalg.eigvalsh(h[np.ix_(two, two)]), expected)


def test_hot_orbitals_are_atoms_with_hunds_coupling():
    U, J, beta = 8, 1.5, 0.3
    output = command(
        f"bethe --orbitals 2 --U {U} --J {J} --beta {beta} --filling 1.5 --tolerance 0.02 --out hot"
    )
    result = dmft.load("hot.h5")
    counts = np.repeat([0, 1, 2, 2, 2, 3, 4], [1, 4, 3, 2, 1, 4, 1])
    energies = np.repeat(
        [0, 0, U - 3 * J, U - J, U + J, 3 * U - 5 * J, 6 * U - 10 * J], [1, 4, 3, 2, 1, 4, 1]
    )
    weights = np.exp(-beta * (energies - result.mu * counts))
    assert counts @ weights / weights.sum() == pytest.approx(result.density, abs=0.01)
    assert energies @ weights / weights.sum() == pytest.approx(result.potential_energy, rel=0.015)
    assert result.orbital_filling == pytest.approx([0.75, 0.75], abs=5e-3) and "orbital filling" in output
    assert result.G_w["up"].data.shape[1:] == (2, 2) and result.controls.accuracy == 2e-2
    assert "Converged" in command("--resume hot.h5")
    assert "another lattice" in command("bethe --resume hot.h5 --orbitals 3", 2)


def test_equal_orbitals_with_any_self_energy_equal_the_sum_over_k():
    cosines = np.cos(np.pi * (np.arange(30) + 0.5) / 30)
    h_k = (cosines[:, None] + cosines).reshape(-1, 1, 1) / 2 * np.eye(2)
    zeta = np.array([[[0.2 + 0.4j, 0.1 - 0.05j], [0.3, -0.5 + 0.6j]]])
    np.testing.assert_allclose(
        Degenerate(dmft.Square(), 2).local(zeta), TightBinding(h_k).local(zeta), atol=1e-6
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bethe --U 2 --J 0.3 --T 1", "J acts between orbitals"),
        ("bethe --U 2 --orbitals 6 --T 1", "from 1 to 5"),
        ("bethe --U 2 --orbitals 2 --filling 4 --T 1", "below 4"),
        ("bethe --U 2 --T 1 --engine steam", "no engine"),
        ("wannier toy_hr.dat --U 2 --T 1 --afm", "sublattice"),
        ("scan wannier toy_hr.dat --U 1,2 --T 1 --orbitals 3", "single band"),
        ("wannier --U 2 --T 1", "FILE"),
    ],
)
def test_bad_input_is_refused(line, message):
    write_square_lattice([0.0, 0.3])
    assert message in command(line, 2)
