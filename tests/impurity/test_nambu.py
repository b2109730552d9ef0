"""An impurity in a superconducting bath."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import DOUBLE, NUMBER, SPINS, values

from triqs_heom import Solver
from triqs_heom.operators import c, c_dag, n

PAIR = c("down", 0) * c("up", 0)


def test_a_doped_impurity_beside_a_paired_site_agrees_with_diagonalization():
    """The reference has the electrons as they are, with no exchange of particles and holes."""
    U, level, own, site, gap, hopping, beta = -1.2, 0.3, 0.1, 0.2, 0.35, 0.4, 4.0
    S, charge = Solver(beta, SPINS, nambu=True), np.diag([1, -1])
    z = values(S.Delta_iw.mesh)[:, None, None]
    S.Delta_iw["nambu"].data[:] = (
        hopping**2 * charge @ np.linalg.inv(z * np.eye(2) - [[site, gap], [gap, -site]]) @ charge
    )
    h_loc0 = level * NUMBER + own * (PAIR + c_dag("up", 0) * c_dag("down", 0))
    S.solve(U * DOUBLE, h_loc0, verbosity=0)

    lower, sign = np.diag([1.0], 1), np.diag([1.0, -1])
    up, down, site_up, site_down = (
        reduce(np.kron, [sign] * k + [lower] + [np.eye(2)] * (3 - k)) for k in range(4)
    )
    H = hopping * (up.T @ site_up + down.T @ site_down) + own * down @ up + gap * site_down @ site_up
    H = H + H.T + U * up.T @ up @ down.T @ down + level * (up.T @ up + down.T @ down)
    E, states = np.linalg.eigh(H + site * (site_up.T @ site_up + site_down.T @ site_down))
    p, spinor = np.exp(-beta * E) / np.exp(-beta * E).sum(), states.T @ np.array([up, down.T]) @ states
    G = np.einsum("amn,bmn,mn->ab", spinor, spinor, (p[:, None] + p) / (1j * np.pi / beta + E[:, None] - E))
    allowed = 1e-7
    for solver in S, pickle.loads(pickle.dumps(S)):
        assert_allclose(solver.G_iw["nambu"].data[S.n_iw], G, atol=allowed * abs(G).max())
        for operator, matrix in (PAIR, down @ up), (n("down", 0), down.T @ down):
            assert_allclose(
                solver.expectation(operator), p @ (states.T @ matrix @ states).diagonal(), atol=allowed
            )


def test_pairing_needs_nambu_and_nambu_needs_two_spins():
    with pytest.raises(ValueError, match="nambu=True"):
        Solver(4.0, SPINS).solve(DOUBLE, PAIR + c_dag("up", 0) * c_dag("down", 0))
    with pytest.raises(ValueError, match="one block for each spin"):
        Solver(4.0, [("up", 1)], nambu=True)
    with pytest.raises(ValueError, match="must conserve N↑ − N↓"):
        Solver(4.0, SPINS, nambu=True).solve(
            DOUBLE, c_dag("up", 0) * c("down", 0) + c_dag("down", 0) * c("up", 0)
        )
