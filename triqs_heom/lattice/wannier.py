"""The lattice of a Wannier Hamiltonian: G(ζ) = Σₖ [ζ − H(k)]⁻¹ for a matrix ζ, right down to the real axis.

A mesh of k points gives G with an error of order exp(−dτ). Here d is the distance of ζ from the bands, and
τ the time that an electron takes to reach the mesh's periodic images. So each ζ gets the mesh that it
needs, which for most frequencies is a small one. Close to the bands no mesh is enough, and

    G(ζ) = S(ζ) + [G − S](ζ),    S_ab(ζ) = ∫ dε ρ_ab(ε) / ((ζ_aa + ζ_bb)/2 − ε),

with the tetrahedron method's density of states ρ. S holds the band edges and van Hove singularities, and
is G itself if all orbitals have the same Σ or if none mix. The small remainder G − S is summed on the finest
mesh at two distances that it resolves, and extrapolated from there to ζ.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..numerics.arrays import Array
from ..numerics.hilbert import PiecewiseLinear
from ..numerics.matrices import equal_elements
from ..numerics.polygon import along_polygon
from .hoppings import DECAY, FILE_NOISE, Periodic
from .lattices import ROUND_OFF
from .sites import doubts
from .zone_sums import ResolventSum, extrapolated, tetrahedron_dos

K_POINTS = 250_000  # in the finest mesh
BINS = 1000  # of the density of states


class Wannier(Periodic):
    """One correlated shell with H(k) = Σ_R exp(2πi k·R) t(R), the same for both spins.

    :param vectors: The lattice vectors [R, 3], as whole numbers.
    :param hoppings: ⟨a, 0|H|b, R⟩ as [R, a, b], the on-site term included.
    :param geometry: Optional: the `cell`, whose rows are the lattice vectors in Å, and the functions'
        `positions` in units of those.
    """

    name = "wannier"

    def __init__(self, vectors: Array, hoppings: Array, **geometry: Any) -> None:
        super().__init__(vectors, hoppings, **geometry)
        self.variance, self.levels, h_k = self.hop.variance, self.on_site, self.sampled(K_POINTS // 20)
        self._meshes: dict[tuple[int, ...], ResolventSum] = {}
        self.sample, bands = (h_k, np.full(len(h_k), 1 / len(h_k))), np.linalg.eigvalsh(h_k)
        self.band_edges = (float(bands.min()), float(bands.max()))
        self._classes = _equal_elements(h_k, self.scale)
        self.on_site = self.levels = np.real_if_close(self.symmetrized(self.on_site))
        self.doubt = " ".join(x.text for x in doubts(self.vectors, self.hoppings, np.arange(self.n_orbitals)))

    def symmetrized(self, matrices: Array) -> Array:
        """Local matrices [..., a, b] with the zeros and the equal elements that the crystal imposes."""
        result = np.zeros_like(matrices)
        for members in self._classes:
            result[..., members] = matrices[..., members].mean(axis=-1, keepdims=True)
        return result

    def local(self, zeta: Array) -> Array:
        distance = self.distance([zeta])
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
        distance, error = self.distance([zeta]), np.zeros(zeta.shape)
        if (near := distance < self._resolution).any() and not self._is_scalar(zeta[near]):
            with_it, without = (self._remainder(zeta[near], distance[near], slope) for slope in (1, 0))
            error[near] = abs(with_it - without)
        return error

    @cached_property
    def _resolution(self) -> float:
        """The least distance at which the finest mesh has converged."""
        return DECAY / self.hop.time_for(K_POINTS)

    def _mesh_sum(self, zeta: Array, distance: Array) -> Array:
        """Sums each ζ on the coarsest mesh that its distance allows. Meshes differ by factors of √2."""
        ratio = np.minimum(distance, self.scale) / self._resolution
        rungs = np.floor(2 * np.log2(np.maximum(ratio, 1)))
        G = np.empty(zeta.shape, complex)
        for rung in np.unique(rungs):
            mesh = self.hop.mesh_for(DECAY / self._resolution / 2 ** (rung / 2))
            if mesh not in self._meshes:
                self._meshes[mesh] = ResolventSum(self.hop.on_mesh(mesh).reshape(-1, *zeta.shape[1:]))
            G[rungs == rung] = self._meshes[mesh](zeta[rungs == rung] - self.levels)
        return G

    @cached_property
    def _densities(self) -> list[tuple[Array, complex, PiecewiseLinear]]:
        """For Re ρ and Im ρ of each class of equal elements: its mask, 1 or i, and the Hilbert transform."""
        hop = self.hop
        mesh = hop.mesh_for(hop.time_for(K_POINTS))
        # Linear interpolation damps each harmonic of H(k); raising it beforehand cancels the leading error.
        turns = np.c_[hop.steps / mesh, (hop.steps / mesh).sum(axis=1)]
        phases = 2 * np.pi * np.minimum(np.abs(turns), 1 / 2)
        raised = 1 + (phases**2).sum(axis=1)[:, None, None] / 24
        bands, states = np.linalg.eigh(hop.on_mesh(mesh, raised) + self.levels)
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

        def lifted(which: Array, by: Array) -> Array:
            raised = zeta[which] + 1j * by[:, None, None] * np.eye(self.n_orbitals)
            return self._mesh_sum(raised, distance[which] + by + ROUND_OFF * step) - self._separable(raised)

        at_corners = partial(extrapolated, lifted, np.maximum(step - distance, 0), step, slope)
        return along_polygon(at_corners, zeta, np.maximum(distance, step))


def _equal_elements(h_k: Array, scale: float) -> list[Array]:
    """Masks of the elements that agree in every local moment ⟨Hᵖ⟩. Elements that vanish are in none."""
    n = h_k.shape[1]
    h_k = (h_k - np.einsum("kaa->", h_k).real / (n * len(h_k)) * np.eye(n)) / scale
    power, moments = h_k, []
    for _ in range(6):
        moments.append(power.mean(axis=0) / np.abs(power).max())
        power = power @ h_k
    return [pattern != 0 for pattern in equal_elements(np.array(moments), FILE_NOISE)]
