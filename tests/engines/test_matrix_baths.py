"""The train in a Δ that no rotation makes diagonal, and the basis that it chooses."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import unitary_group
from solver_cases import SMALL, distance, quadratic, values

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.engines.train import engine, terms
from triqs_heom.h5 import HDFArchive
from triqs_heom.operators import U_matrix_slater, c, c_dag, h_int_slater, n
from triqs_heom.runtime.threads import at_most_threads

SPINS = "up", "down"
LEVELS = np.array([[-0.6, 0.2 + 0.3j, 0.25], [0.2 - 0.3j, 0.1, -0.1j], [0.25, 0.1j, -0.3]])


def lattice_bath(z, centres, hoppings):
    """Semicircles about the eigenvalues of `centres`, which do not commute with the hoppings."""
    energies, vectors = np.linalg.eigh(centres)
    x, hopping = z[:, None, None] - energies, np.diag(hoppings) @ vectors
    return (hopping * 2 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))) @ hopping.conj().T


def three_modes():
    S = Solver(beta=3.0, gf_struct=[("a", 3)], **SMALL)
    S.Delta_iw["a"].data[:] = lattice_bath(values(S.Delta_iw.mesh), LEVELS, [0.45, 0.25, 0.35])
    h_int = 1.2 * n("a", 0) * n("a", 1) + 0.7 * n("a", 1) * n("a", 2)
    return S, {"h_int": h_int, "h_loc0": quadratic("a", LEVELS), "n_poles": 3, "verbosity": 0}


def two_kanamori_orbitals(R):
    """With U = 2.2 and J = 0.35, in the orbitals that are the columns of R."""
    field, S = np.array([[-0.1, 0.25], [0.25, 0.15]]), Solver(30.0, [(s, 2) for s in SPINS], n_iw=200)
    for _, delta in S.Delta_iw:
        delta.data[:] = (
            R.conj().T @ lattice_bath(values(delta.mesh), field + 0.2 * np.eye(2), [0.55, 0.35]) @ R
        )
    direct, exchange, pair = (np.einsum(f"{x}->abcd", *[np.eye(2)] * 2) for x in ("ac,bd", "ad,bc", "ab,cd"))
    U = np.einsum("abcd,ai,bj,ck,dl", 1.5 * direct + 0.35 * (exchange + pair), R.conj(), R.conj(), R, R)
    h_int = sum(
        complex(U[a, b, e, f]) / 2 * c_dag(s, a) * c_dag(t, b) * c(t, f) * c(s, e)
        for s, t, a, b, e, f in product(SPINS, SPINS, *[range(2)] * 4)
    )
    levels = R.conj().T @ (field - 1.3 * np.eye(2)) @ R
    return S, {"h_int": h_int, "h_loc0": quadratic("up", levels) + quadratic("down", levels), "verbosity": 0}


def coarsest_train(monkeypatch, S, options):
    monkeypatch.setattr(engine, "FINEST", 0)
    with pytest.warns(ConvergenceWarning):
        S.solve(engine="train", accuracy=2e-2, **options)
    return S


@pytest.mark.slow
def test_a_complex_matrix_agrees_with_the_sparse_hierarchy_and_is_stored(monkeypatch, tmp_path):
    train, (sparse, options) = coarsest_train(monkeypatch, *three_modes()), three_modes()
    sparse.solve(tier=4, **options)
    assert abs(sparse.Sigma_iw["a"].data[:, 0, 1]).max() > 0.05
    assert distance(train.G_iw, sparse.G_iw) < 3e-3 * abs(sparse.G_iw["a"].data).max()
    hop = c_dag("a", 0) * c("a", 2)
    assert train.expectation(hop) == pytest.approx(sparse.expectation(hop), abs=1e-3)
    with HDFArchive(str(tmp_path / "solver.h5"), "w") as archive:
        archive["S"] = train
        assert distance(archive["S"].G_iw, train.G_iw) < 1e-12


@pytest.mark.slow
def test_two_mixed_orbitals_in_a_random_basis_agree_with_exact_diagonalization(monkeypatch):
    """The values are for five bath sites, from `with_fitted_matrix_bath`. CT-HYB with double moves agrees."""
    R = unitary_group.rvs(2, random_state=1)
    S = coarsest_train(monkeypatch, *two_kanamori_orbitals(R))
    G = (R @ S.G_iw["up"].data[S.n_iw : S.n_iw + 2] @ R.conj().T).reshape(2, 4)[:, [0, 1, 3]]
    exact = [
        [-0.2154 - 1.2209j, -0.3897 - 0.0706j, -0.6954 - 1.9347j],
        [-0.1467 - 0.9617j, -0.2343 - 0.0862j, -0.3574 - 1.2617j],
    ]
    assert abs(G - exact).max() < 0.02 * abs(G).max()


def test_the_flavours_do_not_depend_on_the_basis_of_the_problem(monkeypatch):
    class Chosen(Exception):
        pass

    def solve(self, *_):
        raise Chosen(self.arrangement)

    monkeypatch.setattr(engine.TensorTrain, "solve", solve)
    found = []
    for R in np.eye(2), unitary_group.rvs(2, random_state=2):
        S, options = two_kanamori_orbitals(R)
        with pytest.raises(Chosen) as chosen:
            S.solve(accuracy=2e-2, **options)
        (arrangement,) = chosen.value.args
        assert arrangement.mixing < 1e-6 and all(len(x) == 1 for x in arrangement.partners)
        found.append([arrangement.cost, *sorted(map(abs, arrangement.hamiltonian.values()))])
    assert found[1] == pytest.approx(found[0], abs=1e-4)


@pytest.mark.slow
def test_threads_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr(terms, "_LEAST_WORK", 1e5)
    results = []
    for threads in 1, 2:
        with at_most_threads(threads):
            results.append(coarsest_train(monkeypatch, *three_modes()).G_iw)
    assert distance(*results) == 0


def test_an_f_shell_is_refused_with_its_cause():
    S = Solver(beta=10.0, gf_struct=[(s, 7) for s in SPINS], **SMALL)
    for _, delta in S.Delta_iw:
        delta.data[:] = lattice_bath(values(delta.mesh), np.zeros((7, 7)), [0.2] * 7)
    h_int = h_int_slater(SPINS, 7, U_matrix_slater(3, U_int=6.0, J_hund=0.7), off_diag=True)
    with pytest.raises(MemoryError, match="more than 12 interacting spin-orbitals; keep only those"):
        S.solve(h_int, quadratic("up", -np.eye(7)) + quadratic("down", -np.eye(7)))
