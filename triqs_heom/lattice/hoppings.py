"""A Hamiltonian given by its hoppings, H(k) = Σ_R exp(2πi k·R) t(R), and meshes that suit it."""

from functools import cached_property
from itertools import permutations

import numpy as np
import scipy

from ..numerics.arrays import Array
from ..numerics.matrices import dagger
from .lattices import ROUND_OFF


class Hoppings:
    """`t[R, a, b]` at the whole-numbered `vectors[R]`, without the on-site term.

    A file's lattice vectors are arbitrary, and it gives no lengths. So distance is measured by the time an
    electron takes to cross it, and meshes are laid along the `axes` that are shortest in that measure. In
    a layered crystal two of them lie in the layers, which get nearly all of the k points.
    """

    def __init__(self, vectors: Array, t: Array) -> None:
        self.vectors, self.t = vectors, t
        weights = (np.abs(t) ** 2).sum(axis=(1, 2))
        self.variance = float(weights.sum() / t.shape[1])
        velocities = (vectors.T * weights) @ vectors / t.shape[1]  # ⟨vᵢ vⱼ⟩
        self.metric = np.linalg.inv(velocities + ROUND_OFF * np.trace(velocities) * np.eye(3))
        self.axes = _shortest_basis(self.metric)
        self.steps = np.rint(vectors @ np.linalg.inv(self.axes)).astype(int)  # R along the axes
        self.speeds = np.einsum("ia,ab,ib->i", self.axes, self.metric, self.axes) ** -0.5

    def at(self, k: Array) -> Array:
        """At the points k[:, 3], in units of the file's reciprocal vectors."""
        return np.array([np.tensordot(np.exp(2j * np.pi * (self.vectors @ one)), self.t, 1) for one in k])

    def mesh_for(self, time: float) -> tuple[int, ...]:
        """An even mesh whose periodic images an electron needs this `time` to reach."""
        moves = np.abs(self.steps).any(axis=0)
        return tuple(int(n) for n in np.where(moves, 2 * np.ceil(2 + self.speeds * time / 2), 1))

    def time_for(self, points: int) -> float:
        """The inverse of `mesh_for`, with at most this many points."""
        times = np.geomspace(1, 3e3, 400) / self.speeds.max()
        return float(max((t for t in times if np.prod(self.mesh_for(t)) <= points), default=times[0]))

    def on_mesh(self, mesh: tuple[int, ...], factors: Array | float = 1.0) -> Array:
        """H[k1, k2, k3, a, b], with each t(R) times its factor. Its mean is zero, as in the whole zone."""
        folded = np.zeros((*mesh, *self.t.shape[1:]), complex)
        np.add.at(folded, tuple((self.steps % mesh).T), self.t * np.reshape(factors, (-1, 1, 1)))
        folded[0, 0, 0] = 0
        return scipy.fft.ifftn(folded, axes=(0, 1, 2), norm="forward", overwrite_x=True)

    @cached_property
    def corners(self) -> Array:
        """A path from Γ round the zone's plane of strongest dispersion, and out of it unless that is weak."""
        one, two, _ = self.axes
        cosine = one @ self.metric @ two * self.speeds[0] * self.speeds[1]
        corner = (1 / 2, 1 / 2, 0) if abs(cosine) < 0.4 else (2 / 3 if cosine > 0 else 1 / 3, 1 / 3, 0)
        path = [(0, 0, 0), (1 / 2, 0, 0), corner, (0, 0, 0), (1 / 2, 1 / 2, 1 / 2)]
        dimensions = int(np.count_nonzero(self.speeds > 0.2 * self.speeds[0]))
        return np.array(path[: (2, 4, 5)[dimensions - 1]]) @ np.linalg.inv(self.axes).T


def with_adjoint(vectors: Array, t: Array) -> tuple[Array, Array, Array]:
    """Every R and −R once, in ascending order; t(R) there; and t(−R)†, which equals it if H is Hermitian."""
    both, places = np.unique(np.concatenate([vectors, -vectors]), axis=0, return_inverse=True)
    whole = np.zeros((len(both), *t.shape[1:]), complex)
    np.add.at(whole, places.ravel()[: len(t)], t)
    return both, whole, dagger(whole[::-1])


def _shortest_basis(metric: Array) -> Array:
    """Lagrange's reduction, pair by pair. The shortest vector comes first."""
    basis, changed = np.eye(3, dtype=int), True
    while changed:
        changed = False
        for i, j in permutations(range(3), 2):
            overlap = basis[i] @ metric @ basis[j] / (basis[j] @ metric @ basis[j])
            if abs(overlap) > 0.501:
                basis[i] -= round(overlap) * basis[j]
                changed = True
    lengths = np.einsum("ia,ab,ib->i", basis, metric, basis)
    return basis[np.argsort(np.round(np.log(lengths), 3), kind="stable")]
