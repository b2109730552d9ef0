"""Bases in which a train may be short. All but the first are the same however the problem was written."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, polar

from ...model.polynomial import Polynomial, two_body
from ...numerics.arrays import ROUND_OFF, Array
from ...numerics.matrices import dagger, unpack
from ...numerics.subspaces import eigenspaces, mixture
from ...runtime.deadline import check_deadline

_STARTS = 6  # random ones, in the search for the sparsest interaction
_MOST_STEPS = 400  # of that search
_BETTER = 1e-6  # the relative gain for which a later start is preferred


def candidates(delta: Array, levels: Array, interaction: Polynomial, tolerance: float) -> Iterator[Array]:
    """Unitary matrices [mode, flavour]. Δ and the levels are in units in which `tolerance` is negligible.

    After the given basis come the eigenvectors of Δ, and those of the levels. Where these are degenerate,
    a conserved number such as the spin decides, and then the interaction, whose parities show when sparse.
    """
    unit, tensor = np.eye(len(levels)) + 0j, _two_body(interaction, len(levels))
    yield unit
    charge = _conserved_charge(np.concatenate([delta, [levels]]), tensor, tolerance)
    for matrices in [mixture(delta)], [levels, mixture(delta)]:
        spaces = [unit]
        for matrix in [*matrices, charge]:
            spaces = [x @ part for x in spaces for part in eigenspaces(dagger(x) @ matrix @ x, tolerance)]
        yield sparsest(tensor, spaces)


def _conserved_charge(matrices: Array, tensor: Array, tolerance: float) -> Array:
    """An arbitrary one-body operator that commutes with all. Its eigenvectors conserve the most numbers."""
    count = len(tensor)
    generators, changes = unpack(np.eye(count**2)), []
    for x in generators:
        factors = enumerate([x, x, -x.T, -x.T])
        turned = sum(np.moveaxis(np.tensordot(y, tensor, (1, axis)), 0, axis) for axis, y in factors)
        changes.append(np.append(x @ matrices - matrices @ x, turned / np.linalg.norm(tensor).clip(1)))
    squares, vectors = np.linalg.eigh((np.conj(changes) @ np.transpose(changes)).real)
    kept = vectors[:, squares < tolerance**2]
    return unpack(kept @ (np.random.default_rng(0).normal(size=count**2) @ kept))


def _two_body(interaction: Polynomial, count: int) -> Array:
    """The antisymmetric coefficients of c†c†cc, without N(N − 1), which is the same in every basis."""
    tensor, unit = two_body(interaction, count), np.eye(count)
    pairs = 2 * (np.einsum("ad,bc->abcd", unit, unit) - np.einsum("ac,bd->abcd", unit, unit))
    tensor -= pairs * np.vdot(pairs, tensor) / (np.vdot(pairs, pairs) or 1)
    return np.asarray(tensor / (abs(tensor).max() or 1))


def sparsest(tensor: Array, spaces: list[Array]) -> Array:
    """The basis of these spaces with the largest Σ|element|⁴. Since Σ|element|² is fixed, it is sparse."""
    sizes, random = [space.shape[1] for space in spaces], np.random.default_rng(0)
    parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
    best, most = np.hstack(spaces), 0.0
    for _ in range(_STARTS * (max(sizes) > 1)):
        basis = best @ block_diag(*(polar(random.normal(size=(n, n, 2)) @ [1, 1j])[0] for n in sizes))
        for _ in range(_MOST_STEPS):
            check_deadline()
            turned = tensor
            for factor in basis.conj(), basis.conj(), basis, basis:
                turned = np.tensordot(turned, factor, (0, 0))
            slope = np.tensordot(turned, abs(turned) ** 2 * turned.conj(), ((1, 2, 3), (1, 2, 3)))
            slope += np.eye(len(slope)) * (abs(slope).max() / 2 or 1)  # which keeps a step from overshooting
            step = block_diag(*(polar(slope[part, part])[0] for part in parts))
            basis = basis @ step
            if abs(step - np.eye(len(step))).max() < ROUND_OFF:
                break
        if (value := (abs(turned) ** 4).sum()) > (1 + _BETTER) * most:
            best, most = basis, value
    return best
