"""The subspaces that a set of matrices leaves invariant."""

import numpy as np
from scipy.linalg import polar
from scipy.sparse.csgraph import connected_components

from .arrays import Array
from .matrices import dagger, imaginary_part, magnitude, real_part


def mixture(matrices: Array) -> Array:
    """An arbitrary Hermitian sum of their parts. It has their common eigenvectors, if there are any."""
    k = np.arange(len(matrices))
    mixed = np.tensordot(1 + np.sin(k) / 2, -imaginary_part(matrices), 1)
    return np.asarray(mixed + np.tensordot(np.cos(k) / 3, real_part(matrices), 1))


def eigenspaces(hermitian: Array, tolerance: float) -> list[Array]:
    """Orthonormal columns for each eigenvalue, from the largest. Those within `tolerance` count as one."""
    values, vectors = np.linalg.eigh(-hermitian if abs(hermitian.imag).max() > tolerance else -hermitian.real)
    return np.split(vectors + 0j, 1 + np.flatnonzero(np.diff(values) > tolerance), axis=1)


def irreducible_blocks(matrices: Array, blur: Array) -> list[Array]:
    """The smallest blocks into which one rotation splits all matrices, each to within its `blur`.

    A block is an array [copy, row, column] of orthonormal columns. The matrices are the same in each copy.
    """
    parts = np.concatenate([real_part(matrices), imaginary_part(matrices)])
    first, second, blur = mixture(matrices), mixture(dagger(matrices[::-1])), np.tile(blur, 2)
    # Every plain sum keeps the degeneracy of Kramers, even where the two partners lie in different blocks.
    spaces = eigenspaces(first + 1j * (first @ second - second @ first) / magnitude(second), blur.max())
    links = np.array([[(magnitude(dagger(a) @ parts @ b) / blur).max() for b in spaces] for a in spaces])
    count, labels = connected_components(links > 1, directed=False)
    blocks = []
    for label in range(count):
        copies = _in_copies([spaces[k] for k in np.flatnonzero(labels == label)], parts, blur)
        # In the eigenvectors of a plain sum the block is real, if it is in any basis.
        own = np.linalg.eigh(dagger(copies[0]) @ first @ copies[0])[1].T[:, :, None]
        blocks.append(copies @ _in_copies(list(own), dagger(copies[0]) @ parts @ copies[0], blur)[0])
    return blocks


def _in_copies(spaces: list[Array], matrices: Array, blur: Array) -> Array:
    """Each copy takes one column of every space, once these are turned so that the matrices join them."""
    whole, aligned = np.hstack(spaces), spaces[:1]
    if len({space.shape[1] for space in spaces}) == 1:
        left = spaces[1:]
        while left:
            joins = np.array([np.concatenate([dagger(x) @ matrices @ y for y in aligned]) for x in left])
            nearest, strongest = np.unravel_index(magnitude(joins).argmax(), joins.shape[:2])
            aligned.append(left.pop(nearest) @ polar(joins[nearest, strongest])[0])
        copies = np.stack(aligned).T
        rebuilt = sum(copy @ dagger(copies[0]) @ matrices @ copies[0] @ dagger(copy) for copy in copies)
        if (magnitude(dagger(whole) @ (rebuilt - matrices) @ whole) <= len(copies) * blur).all():
            return copies
    return whole[None]
