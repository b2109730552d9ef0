"""The average over continuous symmetries, for two orbitals. Mode 2a + s is orbital a with spin s."""

import numpy as np
import pytest
from hard_cases import band, green, write
from solver_cases import SMALL

from triqs_heom import Solver, operators
from triqs_heom.model import FockSpace
from triqs_heom.model.symmetries import Rotations
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori

FOCK = FockSpace(4)
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def spin(orbital, axis):
    terms = np.ndenumerate(PAULI[axis] / 2)
    return FOCK.matrix({((True, 2 * orbital + s), (False, 2 * orbital + t)): x for (s, t), x in terms})


ISING, HEISENBERG = spin(0, 2) @ spin(1, 2), sum(spin(0, axis) @ spin(1, axis) for axis in range(3))
BY_ORBITAL, BY_MODE = np.diag([1.0, 1, 2, 2])[None], np.diag([1.0, 1.1, 2, 2])[None]
MIXING = np.kron([[0, 0.3], [0.3, 0]], np.diag([1, 0]))  # of the orbitals, for one spin


def test_a_spin_that_is_free_to_turn_loses_its_anisotropy():
    averaged = Rotations(FOCK, HEISENBERG, BY_ORBITAL).averaged(ISING + spin(0, 2))
    assert abs(averaged - HEISENBERG / 3).max() < 1e-9


@pytest.mark.parametrize(
    ("hamiltonian", "baths"),
    [
        (ISING, BY_ORBITAL),
        (HEISENBERG + 1e-3 * spin(0, 2), BY_ORBITAL),
        (HEISENBERG, BY_MODE),
        (HEISENBERG, BY_ORBITAL + MIXING),
    ],
    ids=["density-density", "field", "polarized bath", "polarized off the diagonal"],
)
def test_nothing_is_averaged_if_the_symmetry_is_broken(hamiltonian, baths):
    assert abs(Rotations(FOCK, hamiltonian, baths).averaged(ISING) - ISING).max() < 1e-12


def test_without_hunds_coupling_all_pairs_of_equal_orbitals_are_alike():
    n = [FOCK.creator(mode) @ FOCK.annihilator(mode) for mode in range(4)]
    pairs = sum(n[i] @ n[j] for i in range(4) for j in range(i))
    assert abs(Rotations(FOCK, pairs, np.eye(4)[None]).averaged(n[0] @ n[1]) - pairs / 6).max() < 1e-9


def test_the_sparse_hierarchy_fills_the_triplet_of_a_mott_insulator_evenly():
    """Nothing turns the spin, so its quadrupole relaxes no faster than the populations of the multiplets.

    G(iω₀) is from validation/diagonalization.py, with two fitted bath sites for each orbital.
    """
    S = Solver(10.0, [("up", 2), ("down", 2)], **SMALL)
    for _, g in S.Delta_iw:
        write(g, lambda z: (band(z, 0.5, -6.0, 2.0) + band(z, 0.5, 6.0, 2.0))[:, None, None] * np.eye(2))
    h_int = h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 10.0, 2.0), 2.0, off_diag=True)
    S.solve(h_int, [-9 * np.eye(2)] * 2, engine="sparse", verbosity=0)
    assert green(S)[0, 0, 0, 0] == pytest.approx(0.02874 - 0.01021j, abs=3e-4)
    first, second = (operators.n("up", a) - operators.n("down", a) for a in (0, 1))
    assert S.expectation(first * second) == pytest.approx(1 / 3, abs=0.01)
