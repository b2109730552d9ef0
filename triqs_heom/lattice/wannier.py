"""The lattice of a Wannier Hamiltonian: G(ζ) = Σₖ [ζ − H(k)]⁻¹ for a matrix ζ, right down to the real axis.

A mesh of k points gives G with an error of order exp(−dτ). Here d is the distance of ζ from the bands, and
τ the time that an electron takes to reach the mesh's periodic images. So each ζ gets the mesh that it
needs, which for most frequencies is a small one. Close to the bands no mesh is enough, and

    G(ζ) = S(ζ) + [G − S](ζ),    S_ab(ζ) = ∫ dε ρ_ab(ε) / ((ζ_aa + ζ_bb)/2 − ε),

with the tetrahedron method's density of states ρ. S holds the band edges and van Hove singularities, and
is G itself if all orbitals have the same Σ or if none mix. The small remainder G − S is summed on the finest
mesh at two distances that it resolves, and extrapolated from there to ζ.
"""

from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..numerics.arrays import Array
from ..numerics.hilbert import PiecewiseLinear
from ..numerics.matrices import dagger, imaginary_part, real_part
from .lattices import ROUND_OFF, Lattice
from .zone_sums import ResolventSum, tetrahedron_dos

K_POINTS = 250_000  # in the finest mesh
BINS = 1000  # of the density of states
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
        """H[k1, k2, k3, a, b], with each t(R) times its factor. Its mean is zero, as in the whole zone."""
        folded = np.zeros((*mesh, *self.t.shape[1:]), complex)
        np.add.at(folded, tuple((self.steps % mesh).T), self.t * np.reshape(factors, (-1, 1, 1)))
        folded[0, 0, 0] = 0
        return scipy.fft.ifftn(folded, axes=(0, 1, 2), norm="forward", overwrite_x=True)


class Wannier(Lattice):
    """One correlated shell with H(k) = Σ_R exp(2πi k·R) t(R), the same for both spins.

    `vectors[R, 3]` are whole numbers, and `hoppings[R, a, b]` is ⟨a, 0|H|b, R⟩, the on-site term included.
    """

    name, title, is_smooth, is_shell = "wannier", "Wannier Hamiltonian", True, True

    def __init__(self, vectors: Array, hoppings: Array) -> None:
        given, hoppings = np.asarray(vectors), np.array(hoppings, dtype=complex)
        if hoppings.ndim != 3 or hoppings.shape[1] != hoppings.shape[2] or given.shape != (len(hoppings), 3):
            raise ValueError("vectors and hoppings must have the shapes (R, 3) and (R, orbital, orbital).")
        if not (hoppings.size and np.isfinite(hoppings).all() and np.array_equal(given, np.rint(given))):
            raise ValueError("vectors must be whole numbers, and hoppings finite.")
        self.vectors, t, adjoint = with_adjoint(given.astype(int), hoppings)
        if np.abs(t - adjoint).max() > ROUND_OFF * np.abs(t).max():
            raise ValueError("H must be Hermitian: t(−R) is the adjoint of t(R).")
        self.hoppings = (t + adjoint) / 2
        away = self.vectors.any(axis=1) & self.hoppings.any(axis=(1, 2))
        if not away.any():
            raise ValueError("H does not depend on k; for isolated atoms use Solver directly.")
        self._hop = Hoppings(self.vectors[away], self.hoppings[away])
        self.variance, self.axes = self._hop.variance, self._hop.axes
        self._meshes: dict[tuple[int, ...], ResolventSum] = {}
        on_site = self.hoppings[~self.vectors.any(axis=1)].sum(axis=0)
        h_k = self._hop.on_mesh(self._hop.mesh_for(self._hop.time_for(K_POINTS // 20))) + on_site
        self.sampled_bands = bands = np.linalg.eigvalsh(h_k)
        self.band_edges = (float(bands.min()), float(bands.max()))
        self._classes = _equal_elements(h_k.reshape(-1, *on_site.shape), self.scale)
        self.levels = np.real_if_close(self.symmetrized(on_site))

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "vectors": self.vectors, "hoppings": self.hoppings}

    @cached_property
    def fingerprint(self) -> Array:
        """G at two k points, which unlike the local G does not depend on any mesh."""
        z = (self.centre + 1j * self.scale) * np.eye(self.n_orbitals)
        return np.linalg.inv(z - self.hamiltonian(np.array(GENERIC_K)))

    def hamiltonian(self, k: Array) -> Array:
        """H[k, a, b] at points k[:, 3] in units of the reciprocal lattice vectors."""
        phases = (np.exp(2j * np.pi * (self._hop.vectors @ one)) for one in np.atleast_2d(k))
        return np.array([np.tensordot(phase, self._hop.t, 1) for phase in phases]) + self.levels

    @property
    def default_path(self) -> Array:
        """The corners of a path from Γ round the plane of strongest dispersion, and out of it in 3D."""
        (one, two, _), speeds = self.axes, self._hop.speeds
        cosine = one @ self._hop.metric @ two * speeds[0] * speeds[1]
        corner = (1 / 2, 1 / 2, 0) if abs(cosine) < 0.4 else (2 / 3 if cosine > 0 else 1 / 3, 1 / 3, 0)
        path = [(0, 0, 0), (1 / 2, 0, 0), corner, (0, 0, 0), (1 / 2, 1 / 2, 1 / 2)]
        dimensions = int(np.count_nonzero(speeds > 0.2 * speeds[0]))
        return np.array(path[: (2, 4, 5)[dimensions - 1]]) @ np.linalg.inv(self.axes).T

    def symmetrized(self, matrices: Array) -> Array:
        """Local matrices [..., a, b] with the zeros and the equal elements that the crystal imposes."""
        result = np.zeros_like(matrices)
        for members in self._classes:
            result[..., members] = matrices[..., members].mean(axis=-1, keepdims=True)
        return result

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        raise InputError(
            "A Wannier Hamiltonian does not say which sites form a sublattice; run a paramagnet."
        )

    def local(self, zeta: Array) -> Array:
        distance = self._distance(zeta)
        near = distance < max(self.scale / 4, self._resolution)
        G = np.empty(zeta.shape, complex)
        G[~near] = self._mesh_sum(zeta[~near], distance[~near])
        if near.any():
            G[near] = self._separable(zeta[near])
            if not self._is_scalar(zeta[near]):
                G[near] += self._remainder(zeta[near], distance[near])
        # A mesh need not have the crystal's symmetry.
        absent = ~np.any(self._classes, axis=0)
        if np.abs(zeta - self.symmetrized(zeta)).max(initial=0) < ROUND_OFF * self.scale:
            return self.symmetrized(G)
        return G if zeta[:, absent].any() else G * ~absent

    def local_error(self, zeta: Array) -> Array:
        """What the extrapolation of the remainder adds."""
        distance, error = self._distance(zeta), np.zeros(zeta.shape)
        if (near := distance < self._resolution).any() and not self._is_scalar(zeta[near]):
            with_it, without = (self._remainder(zeta[near], distance[near], slope) for slope in (1, 0))
            error[near] = abs(with_it - without)
        return error

    def _distance(self, zeta: Array) -> Array:
        """A lower bound on the singular values of ζ − H(k), up to a factor √2."""
        bottom, top = self.band_edges
        real, imaginary = np.linalg.eigvalsh([real_part(zeta), imaginary_part(zeta)])
        gap = np.maximum(np.maximum(real[:, 0] - top, bottom - real[:, -1]), 0)
        return np.hypot(np.maximum(imaginary[:, 0], 0), gap)

    @cached_property
    def _resolution(self) -> float:
        """The least distance at which the finest mesh has converged."""
        return DECAY / self._hop.time_for(K_POINTS)

    def _mesh_sum(self, zeta: Array, distance: Array) -> Array:
        """Sums each ζ on the coarsest mesh that its distance allows. Meshes differ by factors of √2."""
        ratio = np.minimum(distance, self.scale) / self._resolution
        rungs = np.floor(2 * np.log2(np.maximum(ratio, 1)))
        G = np.empty(zeta.shape, complex)
        for rung in np.unique(rungs):
            mesh = self._hop.mesh_for(DECAY / self._resolution / 2 ** (rung / 2))
            if mesh not in self._meshes:
                self._meshes[mesh] = ResolventSum(self._hop.on_mesh(mesh).reshape(-1, *zeta.shape[1:]))
            G[rungs == rung] = self._meshes[mesh](zeta[rungs == rung] - self.levels)
        return G

    @cached_property
    def _densities(self) -> list[tuple[Array, complex, PiecewiseLinear]]:
        """For Re ρ and Im ρ of each class of equal elements: its mask, 1 or i, and the Hilbert transform."""
        hop = self._hop
        mesh = hop.mesh_for(hop.time_for(K_POINTS))
        # Linear interpolation damps each harmonic of H(k); raising it beforehand cancels the leading error.
        turns = np.c_[hop.steps / mesh, (hop.steps / mesh).sum(axis=1)]
        phases = 2 * np.pi * np.minimum(np.abs(turns), 1 / 2)
        bands, states = np.linalg.eigh(hop.on_mesh(mesh, 1 + (phases**2).sum(axis=1) / 24) + self.levels)
        parts = [(members, unit) for members in self._classes for unit in (1, 1j)]
        parts = [(m, unit) for m, unit in parts if unit == 1 or (self.hoppings.imag.any() and not m.trace())]
        width = np.ptp(bands) / BINS
        edges = bands.min() + width * np.arange(-1.5, BINS + 2)
        rho = np.zeros((len(edges) - 1, len(parts)))
        for band in range(self.n_orbitals):
            state = states[..., band]
            weights = [
                (sum(state[..., a] * state[..., b].conj() for a, b in np.argwhere(m)) / (unit * m.sum())).real
                for m, unit in parts
            ]
            rho += tetrahedron_dos(bands[..., band], np.stack(weights, axis=-1), edges) / width
        centres = edges[1:] - width / 2
        return [(*part, PiecewiseLinear(centres, values)) for part, values in zip(parts, rho.T, strict=True)]

    def _separable(self, zeta: Array) -> Array:
        """S(ζ), as the module's docstring defines it."""
        S = np.zeros(zeta.shape, complex)
        for members, unit, transform in self._densities:
            for a, b in np.argwhere(members):
                S[:, a, b] += unit * transform((zeta[:, a, a] + zeta[:, b, b]) / 2)
        return S

    def _remainder(self, zeta: Array, distance: Array, slope: float = 1) -> Array:
        """G − S. It is smooth in ζ, so along a run of close frequencies it is summed at only some."""
        step = self._resolution
        anchors, left, share = _polygon(zeta, np.maximum(distance, step))
        zeta, distance = zeta[anchors], distance[anchors]
        lift = np.maximum(step - distance, 0)

        def lifted(which: Any, by: Array) -> Array:
            raised = zeta[which] + 1j * by[:, None, None] * np.eye(self.n_orbitals)
            return self._mesh_sum(raised, distance[which] + by + ROUND_OFF * step) - self._separable(raised)

        values, low = lifted(slice(None), lift), lift > 0
        values[low] += (slope * lift[low] / step)[:, None, None] * (
            values[low] - lifted(low, lift[low] + step)
        )
        right = np.minimum(left + 1, len(anchors) - 1)
        return values[left] + share[:, None, None] * (values[right] - values[left])


def _polygon(points: Array, smooth: Array) -> tuple[Array, Array, Array]:
    """Corners of a polygon through the points, and for each point its side and its place on that.

    A side is halved until it is short and straight, compared with the distance over which the function to be
    interpolated is `smooth`. So points that follow no curve all become corners.
    """
    flat, index = points.reshape(len(points), -1), np.arange(len(points))
    corners = np.unique([0, len(points) - 1])
    while True:
        left = np.searchsorted(corners, index, "right") - 1
        start, end = corners[left], corners[np.minimum(left + 1, len(corners) - 1)]
        side, offset = flat[end] - flat[start], flat - flat[start]
        square = (np.abs(side) ** 2).sum(axis=1)
        share = (offset * side.conj()).real.sum(axis=1) / np.where(square, square, 1)
        length, astray = np.abs(side).max(axis=1), np.abs(offset - share[:, None] * side).max(axis=1)
        bad = (index > start) & ((length > smooth / 3) | (astray > smooth / 50) | (np.abs(share - 0.5) > 1))
        if not bad.any():
            return corners, left, share
        corners = np.union1d(corners, (start[bad] + end[bad]) // 2)


def _equal_elements(h_k: Array, scale: float) -> list[Array]:
    """Masks of the elements that agree in every local moment ⟨Hᵖ⟩. Elements that vanish are in none."""
    n = h_k.shape[1]
    h_k = (h_k - np.einsum("kaa->", h_k).real / (n * len(h_k)) * np.eye(n)) / scale
    power, moments = h_k, []
    for _ in range(6):
        moments.append(power.mean(axis=0) / np.abs(power).max())
        power = power @ h_k
    signatures = np.stack([*moments, np.eye(n)], axis=-1)
    free, classes = np.abs(signatures).max(axis=-1) > FILE_NOISE, []
    while free.any():
        members = free & (np.abs(signatures - signatures[free][0]).max(axis=-1) < FILE_NOISE)
        classes.append(members)
        free = free & ~members
    return classes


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
