"""Symmetries that exchange modes with phases, and the blocks into which matrices split."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import unitary_group

from triqs_heom.model.exchanges import Exchanges
from triqs_heom.model.polynomial import quadratic
from triqs_heom.numerics.subspaces import irreducible_blocks


def symmetries(levels):
    return Exchanges([quadratic(levels)], np.array([levels]), 1e-9)


def ring(flux):
    hops = np.roll(np.diag([np.exp(1j * flux), 1, 1]), 1, axis=0)
    return hops + hops.conj().T


def test_the_sites_of_a_ring_are_equivalent_wherever_its_flux_is_written():
    levels = ring(0.7)
    for mode, (first, exchange) in enumerate(symmetries(levels).equivalent_modes()):
        assert (first, exchange.image[0]) == (0, mode)
        assert exchange.matrix @ levels @ exchange.matrix.conj().T == pytest.approx(levels)


def test_a_flux_breaks_time_reversal_but_a_gauge_does_not():
    field, gauge = np.diag([0.1, 0.2, 0.4]), np.diag(np.exp(1j * np.array([0.3, 1.1, -2.0])))
    assert symmetries(ring(0.7) + field).time_reversal() is None
    levels = gauge @ (ring(0) + field) @ gauge.conj()
    T = symmetries(levels).time_reversal().matrix
    assert T @ levels.T @ T.conj().T == pytest.approx(levels)


def test_matrices_in_a_random_basis_split_into_their_blocks_and_copies():
    random, R = np.random.default_rng(0), unitary_group.rvs(8, random_state=0)
    parts = [[random.normal(size=(k, k, 2)) @ [1, 1j] for k in (2, 3, 1)] for _ in range(5)]
    matrices = R @ np.array([block_diag(a, a, b, c) for a, b, c in parts]) @ R.conj().T
    blocks = irreducible_blocks(matrices, np.full(5, 1e-9))
    assert sorted(block.shape for block in blocks) == [(1, 8, 1), (1, 8, 3), (2, 8, 2)]
    rebuilt = sum(x @ block[0].conj().T @ matrices @ block[0] @ x.conj().T for block in blocks for x in block)
    assert rebuilt == pytest.approx(matrices)
