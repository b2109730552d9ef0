"""In an antiferromagnet at half filling, exchanging particles and holes makes one spin from the other."""

import numpy as np
import pytest
from solver_cases import SMALL, distance, quadratic, values

from triqs_heom import Solver
from triqs_heom.engines.baths import Baths
from triqs_heom.engines.sparse import green
from triqs_heom.model import Problem
from triqs_heom.operators import n

U = 1.5
LEVELS = np.array([[0.2, 0.1 + 0.2j], [0.1 - 0.2j, -0.3]])
COUPLING = np.array([[0.08, 0.02j], [-0.02j, 0.05]])


def solved(size, mu=U / 2, centres=(0.4, -0.4), **options):
    S = Solver(3.0, [("up", size), ("down", size)], **SMALL)
    levels, coupling = LEVELS[:size, :size], COUPLING[:size, :size]
    for (_, delta), centre, matrix in zip(S.Delta_iw, centres, (coupling, coupling.conj()), strict=True):
        z = values(delta.mesh)[:, None, None] - centre
        delta.data[:] = 2 * matrix / (z + np.sqrt(z - 1) * np.sqrt(z + 1))
    shift = mu * np.eye(size)
    h_loc0 = quadratic("up", levels - shift) + quadratic("down", -levels.conj() - shift)
    S.solve(U * sum(n("up", a) * n("down", a) for a in range(size)), h_loc0, verbosity=0, **options)
    return S


@pytest.fixture
def rows(monkeypatch):
    """The modes for which a Krylov run was begun."""
    begun, usual = set(), green.RowRun.of
    monkeypatch.setattr(green.RowRun, "of", lambda *given: begun.add(given[2].columns[0]) or usual(*given))
    return begun


@pytest.mark.parametrize("size", [1, 2])
def test_the_image_is_what_solving_gives(monkeypatch, rows, size):
    S = solved(size, tier=2, n_poles=2)
    assert rows == set(range(size))
    monkeypatch.setattr(Baths, "mirror", lambda *given: None)
    plain = solved(size, tier=2, n_poles=2)
    assert rows == set(range(2 * size)) and abs(S.G_iw["up"].data - S.G_iw["down"].data).max() > 0.1
    for name in "G_iw", "Sigma_iw", "G_w", "Sigma_w":
        assert distance(getattr(S, name), getattr(plain, name)) < 1e-5


def test_the_image_of_a_fit_is_as_good_as_a_fit(monkeypatch):
    S = solved(1, accuracy=1e-3)
    monkeypatch.setattr(Problem, "mirror", None)
    assert distance(S.G_iw, solved(1, accuracy=1e-3).G_iw) < 1e-3 * abs(S.G_iw["up"].data).max()


@pytest.mark.parametrize("change", [{"mu": 0.7}, {"centres": (0.4, -0.399)}], ids=["doped", "other bath"])
def test_without_the_symmetry_both_spins_are_solved(rows, change):
    solved(1, tier=2, n_poles=2, **change)
    assert rows == {0, 1}
