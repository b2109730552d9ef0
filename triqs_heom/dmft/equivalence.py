"""Which sites of a cell are alike, and the rotation of the orbitals that takes one to another.

The file of a material has no symmetries in it. So the loop is run for a few iterations with a mock solver,
whose Σ has the symmetries of the true one. What stays equal there is taken to be equal.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag, polar

from ..model.polynomial import Polynomial, normal_ordered, one_body, two_body
from ..numerics.arrays import Array
from ..numerics.matrices import dagger

_ITERATIONS = 3


def signatures(
    returned: Callable[[list[Array]], list[Array]],
    energy: Array,
    levels: list[Array],
    seeds: list[Array],
    interactions: list[Polynomial],
    unit: float,
) -> list[Array]:
    """Matrices [spin, number, a, b] of order one for each site.

    `returned` gives the Δ[spin, energy, a, b] of all sites from their Σ, which starts from the `seeds`. The
    levels count in this `unit`.
    """
    tensors = [_tensor(terms, x.shape[0] * x.shape[1]) for terms, x in zip(interactions, levels, strict=True)]
    marks = [[(h + seed)[:, None] / unit] for h, seed in zip(levels, seeds, strict=True)]
    sigma = [np.repeat(seed[:, None], len(energy), axis=1) for seed in seeds]
    for _ in range(_ITERATIONS):
        deltas = returned(sigma)
        greens = [
            np.linalg.inv(energy[:, None, None] * np.eye(h.shape[1]) - h[:, None] - delta - own)
            for h, delta, own in zip(levels, deltas, sigma, strict=True)
        ]
        greens = _of_order_one(greens)
        mocks = _of_order_one([*map(_mock, tensors, greens)])
        # G counts too, since it joins orbitals that the others join only through a third.
        for found, *functions in zip(marks, _of_order_one(deltas), greens, mocks, strict=True):
            found += functions
        # It is too small to make ζ acausal.
        sigma = [
            x[:, None] + energy.imag.min() / (2 * x.shape[1]) * y for x, y in zip(seeds, mocks, strict=True)
        ]
    return [np.concatenate(found, axis=1) for found in marks]


def _of_order_one(functions: list[Array]) -> list[Array]:
    largest = max(abs(x).max() for x in functions) or 1
    return [x / largest for x in functions]


def _tensor(interaction: Polynomial, count: int) -> tuple[Array, Array]:
    """The coefficients of c†c and the antisymmetric ones of c†c†cc, in units of the largest."""
    terms = {m: x for m, x in normal_ordered(interaction).items() if len(m) in (2, 4)}
    largest = max(map(abs, terms.values()), default=1)
    return one_body(terms, count) / largest, two_body(terms, count) / largest


def _mock(tensor: tuple[Array, Array], green: Array) -> Array:
    """The diagrams of first and second order, with no sum over frequencies."""
    (own, V), size, found = tensor, green.shape[-1], []
    for blocks in green.swapaxes(0, 1):
        G = block_diag(*blocks)
        second = np.einsum("abcd,ce,df,gb,efgh->ah", V, G, G, G, V, optimize=True)
        sigma = own + np.einsum("abcd,cb->ad", V, G) + second
        found.append([sigma[k : k + size, k : k + size] for k in range(0, len(G), size)])
    return np.swapaxes(found, 0, 1)


def rotation_between(ours: Array, theirs: Array, tolerance: float) -> Array | None:
    """A unitary U with U A U† = B for each of our matrices A and their B, if there is one."""
    ours, theirs = (np.concatenate([x, dagger(x)]) for x in (ours, theirs))
    if abs(ours - theirs).max() <= tolerance:
        return np.eye(ours.shape[1])
    unit = np.eye(ours.shape[1])
    equations = np.concatenate(
        [np.kron(unit, A.T) - np.kron(B, unit) for A, B in zip(ours, theirs, strict=True)]
    )
    squares, vectors = np.linalg.eigh(dagger(equations) @ equations)
    solutions = vectors[:, squares <= len(ours) * tolerance**2]
    mixture = solutions @ (dagger(solutions) @ np.random.default_rng(0).normal(size=unit.size))
    rotation = polar(mixture.reshape(unit.shape))[0]
    return rotation if abs(rotation @ ours @ dagger(rotation) - theirs).max() <= tolerance else None
