"""The lattice half of an iteration: from Σ to the local G and the next bath.

A bath is its spectral density −Im Δ/π on the real mesh. Like every function of frequency here, it
has the shape (spin, frequency, orbital, orbital).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ..exceptions import InputError
from ..numerics.arrays import Array
from ..numerics.matrices import dagger, imaginary_part, inverse, real_part
from .model import Model

MAX_FREQUENCIES = 200_001
_REFINE = 3


def map_eigenvalues(hermitian: Array, function: Callable[[Array], Array]) -> Array:
    if hermitian.shape[-1] == 1:
        return function(hermitian.real).astype(hermitian.dtype)
    values, vectors = np.linalg.eigh(hermitian)
    return (vectors * function(values)[..., None, :]) @ dagger(vectors)


class SelfConsistency:
    """The meshes that one model needs, and the lattice sums on them."""

    def __init__(self, model: Model) -> None:
        self.model, self.lattice = model, model.lattice
        self.identity = np.eye(self.lattice.n_orbitals)
        self.symmetric = model.particle_hole_symmetric
        self.fixed_mu = model.mu is not None or self.symmetric
        self.full_shift = model.full_shift
        # A bound on how far the interaction spreads the spectrum.
        self._spread = sum(abs(value) for m, value in model.interaction if m) / self.lattice.n_orbitals

        scale, temperature = self.lattice.scale, 1 / model.beta
        window = self._window()
        self.spacing = min(temperature / 6, scale / 100)
        half = int(np.ceil(window / self.spacing))
        if 2 * half + 1 > MAX_FREQUENCIES:
            raise InputError(
                f"Resolving {self.spacing:.2g} over ±{window:.3g} takes {2 * half + 1:,} frequencies, and "
                f"the limit is {MAX_FREQUENCIES:,}. Check that U, mu and 1/beta are in the units of the "
                f"band, whose half width is about {scale:.3g}."
            )
        self.w = self.spacing * np.arange(-half, half + 1)
        count = max(1025, int(model.beta * window))
        self.iw = 1j * np.pi * temperature * (2 * np.arange(count) + 1)
        # Baths are compared on a contour through iω₀ that lies below all other Matsubara frequencies. There Δ
        # is smooth, and yet shows all that the impurity can feel of it.
        omega_0 = np.pi * temperature
        x = omega_0 * np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(self.w[-1] / omega_0))
        self.contour = x + 1j * np.hypot(omega_0, 0.7 * x)

    def _window(self) -> float:
        """Both Hubbard bands, and the tails that particle-hole pairs add to them."""
        bottom, top = self.lattice.band_edges
        shifts = (self.full_shift - self._spread) / 2, (self.full_shift + self._spread) / 2
        low, high = bottom + shifts[0], top + shifts[1]
        if self.fixed_mu:
            mu = self.first_mu()
            reach = max(high - mu, mu - low)
        else:
            reach = high - low + max(0.0, abs(self._free_mu - self.lattice.centre) - (top - bottom) / 2)
        return reach + 3 * self.lattice.scale

    @cached_property
    def _free_mu(self) -> float:
        """μ of the lattice without interaction, at the target filling."""
        beta, (bottom, top) = self.model.beta, self.lattice.band_edges
        margin = 40 / beta + self.lattice.scale
        count = int(np.clip(beta * (top - bottom + margin), 32, MAX_FREQUENCIES))
        iw = 1j * np.pi * (2 * np.arange(count) + 1) / beta

        def excess(mu: float) -> float:
            G = self.lattice.local((iw + mu)[:, None, None] * self.identity)
            return 2 * np.trace(_occupations(G, iw)).real - self.model.target_filling

        if excess(bottom - margin) * excess(top + margin) > 0:
            raise InputError("The filling is too close to an empty or a full band to fix μ; give mu instead.")
        return scipy.optimize.brentq(excess, bottom - margin, top + margin, xtol=1e-13 * self.lattice.scale)

    def first_mu(self) -> float:
        model, filling = self.model, self.model.target_filling
        if filling is None:
            return float(model.mu or 0.0)
        if self.symmetric:
            return self.lattice.centre + self.full_shift / 2
        share, shift = filling / (2 * self.lattice.n_orbitals), self.full_shift
        if share == 0.5 or shift < 0 or (self.lattice.n_orbitals > 1 and not self.lattice.is_shell):
            return self._free_mu + shift * share
        if self.lattice.n_orbitals > 1:
            # From Hartree's shift towards that of an atom, (n − 1/2) times the mean repulsion of a pair.
            pair = shift / (2 * self.lattice.n_orbitals - 1)
            carriers = min(1, filling, 2 * self.lattice.n_orbitals - filling)
            return (
                self._free_mu
                + shift * share
                - carriers * (0.5 - share) * pair**2 / (pair + self.lattice.scale)
            )
        # Away from half filling the carriers avoid each other, and the shift saturates with U.
        screened = shift / (1 + shift / (3 * self.lattice.scale))
        return self._free_mu + (screened * share if share < 0.5 else shift - screened * (1 - share))

    def first_bath(self) -> Array:
        """The metal without interaction; for an antiferromagnet, with a strong exchange field."""
        filling, scale = self.model.target_filling, self.lattice.scale
        if filling is not None:
            mu = self.lattice.centre if self.symmetric else self._free_mu
        else:
            # Undo roughly the Hartree shift, and beyond a full or an empty band exactly.
            offset = self.first_mu() - self.lattice.centre - self.full_shift / 2
            share = np.clip(offset / (abs(self.full_shift) + 2 * scale), -0.5, 0.5)
            mu = self.lattice.centre + offset - self.full_shift * share
        field = 0.3 * self._spread / self.lattice.n_orbitals if self.model.afm else 0.0
        sigma = np.array([-field, field])[:, None, None, None] * self.identity + 0j * self.w[:, None, None]
        return self.bath(sigma, mu)

    def local(self, zeta: Array) -> Array:
        """G of both spins, on the sublattice of the impurity."""
        if self.model.afm:
            return np.array([self.lattice.local_staggered(zeta[s], zeta[1 - s]) for s in (0, 1)])
        return np.array([self.lattice.local(zeta[0])] * 2)

    def hybridization(self, zeta: Array) -> Array:
        return zeta - self.lattice.levels - inverse(self.local(zeta))

    def zeta_iw(self, sigma_iw: Array, mu: float) -> Array:
        return (self.iw + mu)[:, None, None] * self.identity - sigma_iw

    def G_w(self, sigma_w: Array, mu: float) -> Array:
        """A sum over k points needs the resolution of the mesh; a Hilbert transform needs none."""
        zeta, step = causal_zeta(self.w + mu, sigma_w, self.lattice.scale), 1j * self.spacing * self.identity
        if self.lattice.is_smooth:
            return self.local(zeta)
        return 2 * self.local(zeta + step) - self.local(zeta + 2 * step)

    def G_w_error(self, sigma_w: Array, sigma_error: Array, mu: float, G_w: Array) -> Array:
        """G is analytic in Σ, so an error of any phase moves it about as much as further damping does."""
        if not np.isfinite(sigma_error).all():
            return np.full(G_w.shape, np.nan)
        return np.abs(self.G_w(sigma_w - 1j * sigma_error * self.identity, mu) - G_w)

    def bath(self, sigma_w: Array, mu: float) -> Array:
        """The spectrum of Δ, averaged around each mesh point so that no sharp peak is missed.

        It is sampled on a finer mesh, at ζ + iη with η just enough to make every peak one fine step
        wide. Extrapolating from η and 2η amounts to a positive kernel with 1/ω⁴ tails, which changes
        Δ(iωₙ) only in second order.
        """
        scale, sigma_w = self.lattice.scale, sigma_w[: 1 + self.model.afm]
        offset = 1j * scale * self.identity
        smooth = inverse(causal_zeta(self.w + mu, sigma_w, scale) + offset)  # even at a pole of Σ
        fine = offset - inverse(_refined(smooth))
        zeta = causal_zeta(np.zeros(fine.shape[1]), fine, scale)
        stride = np.abs(np.gradient(zeta, axis=1)).max(axis=(0, 2, 3))
        step = 1j * np.maximum(stride, self.spacing)[:, None, None] * self.identity
        delta = 2 * self.hybridization(zeta + step) - self.hybridization(zeta + 2 * step)
        return self.physical(_coarsened((dagger(delta) - delta) / (2j * np.pi)))

    def symmetrized(self, function: Array) -> Array:
        """With the symmetries between spins and orbitals exactly, which an `h_int` need not share."""
        if not self.model.afm:
            function = (function + function[::-1]) / 2
        return function if self.model.U is None else self.lattice.symmetrized(function)

    def physical(self, bath: Array) -> Array:
        """The nearest bath that is causal, ends inside the window and has the model's symmetries exactly."""
        if self.symmetric:
            bath = (bath + bath[::-1, ::-1]) / 2
        bath = self.symmetrized(bath)
        size = np.abs(bath).max()
        coupled = np.abs(bath).max(axis=(0, 1)) > 1e-9 * size
        if np.abs(bath.imag).max() < 1e-9 * size:
            bath = bath.real
        bath = coupled * map_eigenvalues(coupled * bath, lambda x: np.maximum(x, 0)).astype(complex)
        bath[:, [0, -1]] = 0
        return bath

    def occupations(self, sigma_iw: Array, mu: float) -> Array:
        """The lattice's local density matrix of each spin."""
        return _occupations(self.local(self.zeta_iw(sigma_iw, mu)), self.iw)

    @property
    def longest_mu_step(self) -> float:
        return (self.lattice.scale + 1 / self.model.beta) / 2

    def next_mu(self, sigma_iw: Array, mu: float, density: float) -> float:
        """A Newton step for the impurity's `density`, from the compressibility of the lattice at fixed Σ.

        Σ follows μ and so lowers the compressibility, to between that value and Z times it.
        """
        filling = self.model.target_filling
        if self.fixed_mu or filling is None or abs(filling - density) < 1e-9:
            return mu
        shift = 0.1 / self.model.beta
        below, above = (np.einsum("saa->", self.occupations(sigma_iw, mu + x)).real for x in (-shift, shift))
        longest = self.longest_mu_step
        # In a gap that slope vanishes, and the step would overshoot the band edge.
        carriers = min(filling, 2 * self.lattice.n_orbitals - filling)
        Z = 1 / max(1, 1 - sigma_iw[:, 0].diagonal(0, 1, 2).imag.mean() / self.iw[0].imag)
        slope = max(Z**0.5 * (above - below) / (2 * shift), 0.1 * carriers / longest)
        return mu + float(np.clip((filling - density) / slope, -longest, longest))

    def kinetic_energy(self, sigma_iw: Array, mu: float) -> float:
        """Σₖ Tr H(k) n(k) per site: the hopping is T Σₙ Tr ΔG."""
        zeta = self.zeta_iw(sigma_iw, mu)
        hopping = _matsubara_sum(self.hybridization(zeta) @ self.local(zeta), self.iw)
        return float(np.einsum("saa->", hopping + self.lattice.levels @ self.occupations(sigma_iw, mu)).real)


def _refined(values: Array) -> Array:
    """On the finer mesh, by the cubic through the four nearest points."""
    padded = np.pad(values, [(0, 0), (1, 2), (0, 0), (0, 0)], "reflect", reflect_type="odd")
    weights = np.vander(np.arange(_REFINE) / _REFINE, 4) @ np.linalg.inv(np.vander(np.arange(-1, 3)))
    fine = np.einsum("swabk,fk->swfab", sliding_window_view(padded, 4, axis=1), weights)
    return fine.reshape(len(values), -1, *values.shape[2:])[:, : 1 - _REFINE]


def _coarsened(values: Array) -> Array:
    """Back on the mesh, averaged with the hat around each of its points."""
    hat = (_REFINE - np.abs(np.arange(1 - _REFINE, _REFINE))) / _REFINE**2
    padded = np.pad(values, [(0, 0), (_REFINE - 1,) * 2, (0, 0), (0, 0)])
    return sliding_window_view(padded, len(hat), axis=1)[:, ::_REFINE] @ hat


def causal_zeta(energy: Array, sigma_w: Array, scale: float) -> Array:
    """ζ = energy − Σ with a positive imaginary part, as a sum over k requires.

    A slightly positive Im Σ is taken as zero. A large one is the pole in a Mott gap on the wrong
    side of the axis, and is reflected: zero would put a metallic spike into the gap.
    """

    def repaired(x: Array) -> Array:
        return np.asarray(abs(x) * np.where(x >= 0, 1, x**2 / (x**2 + (0.1 * scale) ** 2)) + 1e-12 * scale)

    size, largest = np.abs(sigma_w).max(axis=(-1, -2), keepdims=True), 1e4 * scale
    zeta = energy[:, None, None] * np.eye(sigma_w.shape[-1]) - sigma_w * (largest / np.maximum(size, largest))
    return real_part(zeta) + 1j * map_eigenvalues(imaginary_part(zeta), repaired)


def _matsubara_sum(values: Array, iw: Array) -> Array:
    """T Σₙ over both signs of ωₙ, paired, for a function whose Hermitian part falls as 1/ω²."""
    temperature = iw[0].imag / np.pi
    even = values + dagger(values)
    beyond = iw[-1].imag ** 2 * (1 / (8 * temperature**2) - np.sum(1 / iw.imag**2))
    return temperature * (even.sum(axis=-3) + beyond * even[..., -1, :, :])


def _occupations(G_iw: Array, iw: Array) -> Array:
    return np.eye(G_iw.shape[-1]) / 2 + _matsubara_sum(G_iw, iw)
