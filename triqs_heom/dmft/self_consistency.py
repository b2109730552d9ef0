"""The lattice half of an iteration: from Σ(z) to the local G, the next bath and the next μ.

A bath is its spectral density −Im Δ/π on the real mesh.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from ..exceptions import InputError
from ..numerics.arrays import Array
from ..numerics.matrices import imaginary_part, positive_part
from ..numerics.rescaling import Rescaling
from ..spectra.self_energy import RESOLVED
from .cell import Blocks, Cell
from .first_guess import MAX_FREQUENCIES, first_guess, matsubara_sum, occupations
from .model import Controls, Model
from .sites import cell_of

FINEST = 1e-2  # a misfit on the contour that is worth doubling a stretch of the spectrum


class Contour:
    """Where baths are compared: on a contour through iω₀ that lies below all other Matsubara frequencies.

    There Δ is smooth, and yet shows all that the impurity can feel of it. Each orbital's difference is
    measured against that orbital's own size, so a wide band hides nothing of a narrow one.
    """

    def __init__(self, w: Array, omega_0: float) -> None:
        x = omega_0 * np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(w[-1] / omega_0))
        self.z = x + 1j * np.hypot(omega_0, 0.7 * x)
        self._rescaling = Rescaling(w, self.z, omega_0)

    def transform(self, bath: Blocks) -> Blocks:
        return [*map(self._rescaling.transform, bath)]

    def rescaled(self, bath: Blocks, delta: Blocks, resolution: float = FINEST) -> Blocks:
        """The bath times the smooth factor that gives it about this Δ on the contour."""
        weights = [np.eye(unit.shape[-1]) / (resolution * unit) for unit in units(delta)]
        return [*map(self._rescaling, bath, delta, weights)]


def units(function: Blocks) -> Blocks:
    """For each element, the geometric mean of the largest values in its two orbitals, if these have any."""
    sizes = [abs(block.diagonal(0, 1, 2)).max(axis=0) for block in function]
    largest = max(size.max() for size in sizes)
    roots = [np.sqrt(np.where(size > RESOLVED * largest, size, largest)) for size in sizes]
    return [np.broadcast_to(np.outer(root, root), x.shape) for root, x in zip(roots, function, strict=True)]


def relative_distance(function: Blocks, reference: Blocks, floor: float = 1.0) -> float:
    """That of the worst orbital and point. No value counts as smaller than `floor` times the largest."""
    sizes = [np.sqrt(abs(block.diagonal(0, 1, 2))) for block in reference]
    own = [
        np.maximum(x[:, :, None] * x[:, None], floor * y)
        for x, y in zip(sizes, units(reference), strict=True)
    ]
    return max(float(abs((x - y) / unit).max()) for x, y, unit in zip(function, reference, own, strict=True))


class SelfConsistency:
    """The meshes that a model needs, and the lattice sums on them. The `cell` is by default the model's."""

    def __init__(self, model: Model, cell: Cell | None = None, accuracy: float = Controls().accuracy) -> None:
        self.model, self.guess = model, first_guess(model)
        self.scale, temperature, window = model.lattice.scale, 1 / model.beta, self.guess.window
        self.spacing = min(temperature / 6, self.scale / 100)
        half = int(np.ceil(window / self.spacing))
        if 2 * half + 1 > MAX_FREQUENCIES:
            raise InputError(
                f"Resolving {self.spacing:.2g} over ±{window:.3g} takes {2 * half + 1:,} frequencies, and "
                f"the limit is {MAX_FREQUENCIES:,}. Check that U, mu and 1/beta are in the units of the "
                f"band, whose half width is about {self.scale:.3g}."
            )
        self.cell = cell or cell_of(self.guess, accuracy)
        self.w = self.spacing * np.arange(-half, half + 1)
        count = max(1025, int(model.beta * window))
        self.iw = 1j * np.pi * temperature * (2 * np.arange(count) + 1)
        self.longest_mu_step = (self.scale + temperature) / 2

    @cached_property
    def contour(self) -> Contour:
        return Contour(self.w, self.iw[0].imag)

    def zeta(self, z: Array, mu: float, sigma: Blocks) -> Blocks:
        """z + μ − Σ."""
        blocks = zip(self.cell.charges, sigma, strict=True)
        return [z[:, None, None] * np.eye(len(charge)) + mu * charge - block for charge, block in blocks]

    def local(self, z: Array, mu: float, sigma: Blocks) -> Blocks:
        return self.cell.local(self.zeta(z, mu, sigma), z + mu)

    def hybridization(self, z: Array, mu: float, sigma: Blocks) -> Blocks:
        return self.cell.hybridization(self.zeta(z, mu, sigma), z + mu)

    def local_error(self, z: Array, mu: float, sigma: Blocks) -> Blocks:
        return self.cell.local_error(self.zeta(z, mu, sigma), z + mu)

    def ligands(self, sigma_iw: Blocks, mu: float) -> tuple[float, float]:
        return self.cell.ligands(self.zeta(self.iw, mu, sigma_iw), self.iw, mu)

    def G_w(self, sigma_w: Blocks, mu: float) -> Blocks:
        """A sum over k points needs the resolution of the mesh; a Hilbert transform needs none."""
        if self.model.lattice.is_smooth:
            return self.local(self.w + 1j * RESOLVED * self.spacing, mu, sigma_w)
        return _extrapolated(lambda eta: self.local(self.w + eta, mu, sigma_w), self.spacing)

    def G_w_error(self, sigma_w: Blocks, sigma_error: Blocks, mu: float, G_w: Blocks) -> Blocks:
        """G is analytic in Σ, so an error of any phase moves it about as much as further damping does."""
        if not all(np.isfinite(error).all() for error in sigma_error):
            return [np.full(G.shape, np.nan) for G in G_w]
        damped = [x - 1j * error * np.eye(x.shape[-1]) for x, error in zip(sigma_w, sigma_error, strict=True)]
        of_sum = self.local_error(self.w + 1j * RESOLVED * self.spacing, mu, sigma_w)
        return [abs(new - old) + x for new, old, x in zip(self.G_w(damped, mu), G_w, of_sum, strict=True)]

    def bath(self, self_energy: Callable[[Array], Blocks], mu: float, resolution: float = 0.0) -> Blocks:
        """The spectrum of Δ, averaged around each mesh point so that no sharp peak is missed.

        Δ(z) is analytic, so the average is its value at ω + iη, with η one step of the mesh. The same blur
        then applies to every orbital, however steep the Σ of another is. It may be `blurred` further. What
        all that and the mesh cost is taken out on the contour, where the lattice gives Δ exactly.
        """

        def above(eta: complex) -> Blocks:
            return self.hybridization(self.w + eta, mu, self_energy(self.w + eta))

        sampled = self.physical([-imaginary_part(x) / np.pi for x in _extrapolated(above, self.spacing)])
        sampled = self.blurred(sampled, resolution) if resolution else sampled
        exact = self.hybridization(self.contour.z, mu, self_energy(self.contour.z))
        return self.physical(self.contour.rescaled(sampled, exact))

    def blurred(self, function: Blocks, resolution: float) -> Blocks:
        """Over this share of each frequency, and evenly near the Fermi level.

        It is projected onto cubic B-splines and back, which keeps the weight and the sign.
        """
        u = np.arcsinh(self.w / min(25 / self.model.beta, self.scale / 2)) / resolution
        splines = scipy.interpolate.BSpline.design_matrix(u, np.arange(np.floor(u[0]) - 3, u[-1] + 4), 3)
        sizes = np.maximum(splines.sum(axis=0), RESOLVED)[:, None]
        return [(splines @ (splines.T @ x.reshape(len(u), -1) / sizes)).reshape(x.shape) for x in function]

    def physical(self, bath: Blocks) -> Blocks:
        """The nearest bath that is causal, ends inside the window and has the cell's symmetries exactly."""
        return [*map(without_round_off, self.cell.symmetrized(self.cell.mirrored(bath)))]

    def density(self, sigma_iw: Blocks, mu: float) -> float:
        """The density of the lattice with this Σ."""
        shells = self.cell.electrons([occupations(G, self.iw) for G in self.local(self.iw, mu, sigma_iw)])
        return shells + self.ligands(sigma_iw, mu)[0]

    def next_mu(self, sigma_iw: Blocks, mu: float, density: float) -> float:
        """A Newton step for the impurities' `density`, from the compressibility of the lattice at fixed Σ.

        Σ follows μ and so lowers the compressibility, to between that value and Z times it.
        """
        filling, longest = self.model.target_filling, self.longest_mu_step
        is_set = self.guess.is_mu_fixed or self.model.full_shift < 0  # attraction gets its μ in each solve
        if is_set or filling is None or abs(filling - density) < RESOLVED:
            return mu
        below, above = (self.density(sigma_iw, mu + shift) for shift in (-self.spacing / 2, self.spacing / 2))
        n_modes = self.cell.total([np.eye(len(levels)) for levels in self.cell.levels])
        mass = 1 - self.cell.total([imaginary_part(x[0]) for x in sigma_iw]) / n_modes / self.iw[0].imag
        # In a gap that slope vanishes, and the step would overshoot the band edge.
        least = 0.1 * min(filling, self.model.lattice.capacity - filling) / longest
        slope = max((above - below) / self.spacing / max(1, mass) ** 0.5, least)
        return mu + float(np.clip((filling - density) / slope, -longest, longest))

    def kinetic_energy(self, sigma_iw: Blocks, mu: float) -> float:
        """Σₖ Tr H(k) n(k): the hopping is T Σₙ Tr ΔG."""
        iw, cell, greens = self.iw, self.cell, self.local(self.iw, mu, sigma_iw)
        filled = cell.filled([occupations(G, iw) for G in greens])
        blocks = zip(
            cell.levels, cell.shifts, filled, self.hybridization(iw, mu, sigma_iw), greens, strict=True
        )
        shells = cell.total([matsubara_sum(d @ G, iw) + (h - shift) @ n for h, shift, n, d, G in blocks])
        return shells + self.ligands(sigma_iw, mu)[1]


def _extrapolated(function: Callable[[complex], Blocks], eta: float) -> Blocks:
    """To the real axis, from η and 2η above it.

    That amounts to a positive kernel with 1/ω⁴ tails, which changes Matsubara values only in second order.
    """
    return [2 * near - far for near, far in zip(function(1j * eta), function(2j * eta), strict=True)]


def without_round_off(spectrum: Array) -> Array:
    """Round-off in an element that should vanish, or be real, would hide a symmetry from the solver."""
    noise = RESOLVED * abs(spectrum).max()
    coupled = abs(spectrum).max(axis=0) > noise
    spectrum = spectrum.real if abs(spectrum.imag).max() < noise else spectrum
    spectrum = coupled * positive_part(coupled * spectrum).astype(complex)
    spectrum[[0, -1]] = 0
    return np.asarray(spectrum)
