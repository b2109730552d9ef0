"""H(k) = Σ_R exp(2πi k·R) t(R): its meshes, its velocities, and the places of its functions."""

from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..numerics.arrays import Array
from ..numerics.matrices import dagger
from .lattices import ROUND_OFF, Lattice

DECAY = 12.0  # dτ, with τ at the mean speed; the fastest electrons, which matter, have about half of it
FILE_NOISE = 2e-4  # relative differences below this come from a file's six decimals or from its own k mesh
GENERIC_K = [(0.13, 0.29, 0.41), (0.37, 0.07, 0.23)]  # without any symmetry; stored fingerprints use them


class Hoppings:
    """`t[R, a, b]` at the whole-numbered `vectors[R]`, without the on-site term, and meshes that suit it.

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

    def mesh_for(self, time: float) -> tuple[int, ...]:
        """An even mesh whose periodic images an electron needs this `time` to reach."""
        moves = np.abs(self.steps).any(axis=0)
        return tuple(int(n) for n in np.where(moves, 2 * np.ceil(2 + self.speeds * time / 2), 1))

    def time_for(self, points: int) -> float:
        """The inverse of `mesh_for`, with at most this many points."""
        times = np.geomspace(1, 3e3, 400) / self.speeds.max()
        return float(max((t for t in times if np.prod(self.mesh_for(t)) <= points), default=times[0]))

    def on_mesh(self, mesh: tuple[int, ...], factors: Array | float = 1.0) -> Array:
        """H[k1, k2, k3, a, b], with t[R, a, b] times `factors`. Its mean is zero, as in the whole zone."""
        folded = np.zeros((*mesh, *self.t.shape[1:]), complex)
        np.add.at(folded, tuple((self.steps % mesh).T), self.t * factors)
        folded[0, 0, 0] = 0
        return scipy.fft.ifftn(folded, axes=(0, 1, 2), norm="forward", overwrite_x=True)


class Periodic(Lattice):
    """A lattice that is given by its hoppings. Its `geometry` is optional, and changes no local result.

    That may have the lattice vectors in Å as the rows of `cell`, the `positions` of the functions in units of
    those, and a `path` through the zone.
    """

    title, is_smooth, is_shell = "Wannier Hamiltonian", True, True
    on_site: Array  # t(0), of all functions
    sample: tuple[Array, Array]  # H(k) on a coarse mesh, and the weights of its points

    def __init__(self, vectors: Array, hoppings: Array, **geometry: Any) -> None:
        self.vectors, self.hoppings = checked(vectors, hoppings)
        away = self.vectors.any(axis=1) & self.hoppings.any(axis=(1, 2))
        if not away.any():
            raise InputError("H does not depend on k; for isolated atoms use Solver directly.")
        self.hop = Hoppings(self.vectors[away], self.hoppings[away])
        self.on_site = self.hoppings[~self.vectors.any(axis=1)].sum(axis=0)
        self.geometry = {key: value for key, value in geometry.items() if value is not None}
        shapes = {"cell": (3, 3), "positions": (len(self.on_site), 3), "path": ()}
        for key, value in self.geometry.items():
            if shapes.get(key) != np.shape(value):
                raise InputError(f"{key} does not fit; the geometry has the names and shapes {shapes}.")
        if not abs(np.linalg.det(self.cell)) > 0:
            raise InputError("The three rows of cell must span a volume.")

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "vectors": self.vectors, "hoppings": self.hoppings} | self.geometry

    @cached_property
    def fingerprint(self) -> Array:
        """G at two k points, which unlike the local G does not depend on any mesh."""
        z = (self.centre + 1j * self.scale) * np.eye(len(self.on_site))
        return np.linalg.inv(z - self.hamiltonian(np.array(GENERIC_K)))

    def hamiltonian(self, k: Array) -> Array:
        """The Hamiltonian without interaction.

        :param k: Points [k, 3], in units of the reciprocal lattice vectors.
        :returns: H[k, a, b].
        """
        phases = (np.exp(2j * np.pi * (self.hop.vectors @ one)) for one in np.atleast_2d(k))
        return np.array([np.tensordot(phase, self.hop.t, 1) for phase in phases]) + self.on_site

    def bands(self, k: Array) -> Array:
        return np.linalg.eigvalsh(self.hamiltonian(k))

    def sampled(self, points: int) -> Array:
        """H[k, a, b] on a mesh of at most so many points, or else on the coarsest."""
        h_k = self.hop.on_mesh(self.hop.mesh_for(self.hop.time_for(points))) + self.on_site
        return h_k.reshape(-1, *self.on_site.shape)

    @property
    def cell(self) -> Array:
        """If it is not known, the lattice vectors of the fastest hopping are taken to be orthonormal."""
        return np.asarray(self.geometry.get("cell", np.linalg.inv(self.hop.axes)))

    @property
    def lengths(self) -> Array:
        """k times this matrix is Cartesian, in units of 2π."""
        return np.linalg.inv(self.cell).T

    @cached_property
    def positions(self) -> Array:
        """Of the functions, in units of the lattice vectors."""
        if "positions" in self.geometry:
            return np.asarray(self.geometry["positions"])
        return likely_positions(self.vectors, self.hoppings, self.functions)

    def with_velocities(self, mesh: tuple[int, ...], shift: Array) -> tuple[Array, Array]:
        """H[k, a, b] and ∂H/∂k[k, direction, a, b], on a mesh that is moved by `shift` of its steps."""
        hop, shape = self.hop, (-1, *self.on_site.shape)
        phases = np.exp(2j * np.pi * hop.steps @ (shift / mesh))[:, None, None]
        h_k = hop.on_mesh(mesh, phases).reshape(shape) + self.on_site
        slopes = [
            hop.on_mesh(mesh, phases * R[:, None, None]).reshape(shape) for R in (hop.vectors @ self.cell).T
        ]
        places = (self.positions @ self.cell).T
        return h_k, 1j * (np.stack(slopes, 1) + (places[:, None] - places[:, :, None]) * h_k[:, None])

    @property
    def default_path(self) -> Array:
        """The corners of a path from Γ round the plane of strongest dispersion, and out of it in 3D."""
        (one, two, _), speeds = self.hop.axes, self.hop.speeds
        cosine = one @ self.hop.metric @ two * speeds[0] * speeds[1]
        corner = (1 / 2, 1 / 2, 0) if abs(cosine) < 0.4 else (2 / 3 if cosine > 0 else 1 / 3, 1 / 3, 0)
        path = [(0, 0, 0), (1 / 2, 0, 0), corner, (0, 0, 0), (1 / 2, 1 / 2, 1 / 2)]
        dimensions = int(np.count_nonzero(speeds > 0.2 * speeds[0]))
        return np.array(path[: (2, 4, 5)[dimensions - 1]]) @ np.linalg.inv(self.hop.axes).T

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        raise InputError(
            "A Wannier Hamiltonian does not say which sites form a sublattice. Give a cell that holds both, "
            "and the sign of each shell."
        )


def checked(vectors: Array, hoppings: Array) -> tuple[Array, Array]:
    """Every R and −R once, and t(R)."""
    given, hoppings = np.asarray(vectors), np.array(hoppings, dtype=complex)
    if hoppings.ndim != 3 or hoppings.shape[1] != hoppings.shape[2] or given.shape != (len(hoppings), 3):
        raise InputError("vectors and hoppings must have the shapes (R, 3) and (R, orbital, orbital).")
    if not (hoppings.size and np.isfinite(hoppings).all() and np.array_equal(given, np.rint(given))):
        raise InputError("vectors must be whole numbers, and hoppings finite.")
    vectors, t, adjoint = with_adjoint(given.astype(int), hoppings)
    if np.abs(t - adjoint).max() > ROUND_OFF * np.abs(t).max():
        raise InputError("H must be Hermitian: t(−R) is the adjoint of t(R).")
    return vectors, (t + adjoint) / 2


def likely_positions(vectors: Array, t: Array, together: list[Array]) -> Array:
    """Those at which the strong hoppings are shortest. Each group of functions `together` has one place."""
    labels = np.arange(t.shape[1])
    for group in together:
        labels[group] = group[0]
    member, weights = labels[:, None] == np.unique(labels), abs(t) ** 2
    bonds = member.T @ weights.sum(axis=0) @ member
    pulls = member.T @ weights.sum(axis=2).T @ vectors
    return member @ np.linalg.lstsq(np.diag(bonds.sum(axis=1)) - bonds, pulls, rcond=ROUND_OFF)[0]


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
