"""What a fit has to reproduce, and how its errors are weighed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ...numerics.arrays import Array
from ...numerics.matrices import dagger, imaginary_part, magnitude
from ..continuation import best_guess, continued
from ..hybridization import Hybridization
from .factors import Factors

# The contour's height over its distance from the Fermi level; the error allowed on it, in units of the
# tolerance; and the error below which further poles would only sharpen band edges.
_CONTOUR = 0.1, 40.0, 6e-3
_CONTINUED_CONTOUR = 0.2, 20.0, 1e-2  # for imaginary-axis data, whose real axis is a guess
# Each step of sharpness lowers the contour by one factor, and the error allowed on it by another. Together
# they take about four more poles, and make the error that the fit causes in A(ω) five times smaller.
_CLOSER, _FINER, _SHARP_ERROR = 1.7, 3.0, 0.02
_NOISE_SLACK = 2.5  # the misfit allowed to noisy data, in standard errors
_GRID_STEP = 0.14  # of the real grid, in asinh(ω / 2T)


def occupation(roots: Array) -> tuple[Array, Array, Array]:
    """tr A, A⁻¹ and the distribution function A⁻¹A^<, kept finite where a matrix spectrum loses rank."""
    size = roots.shape[-1]
    greater, lesser = roots @ dagger(roots) if size > 1 else roots * roots.conj()
    density = np.einsum("zii->z", greater + lesser).real
    if size == 1:
        return density, 1 / (greater + lesser), lesser / (greater + lesser)
    inverse = np.linalg.inv(greater + lesser + 1e-12 * density[:, None, None] * np.eye(size))
    return density, inverse, inverse @ lesser


@dataclass(frozen=True, eq=False)
class Grid:
    """Real frequencies, the Fermi function there, and how much an error in it matters."""

    omega: Array
    fermi: Array
    inside: Array  # one in the window, and falling quickly beyond it
    tails: Array  # beyond it the impurity has only the weight that the bath lends it: this times tr A

    @cached_property
    def table(self) -> Array:
        return np.array([self.omega, self.fermi, self.inside, self.tails, self.smoothness, *self.extremes])

    @cached_property
    def smoothness(self) -> Array:
        """How much a bend of the spectrum counts."""
        return self.inside**0.25

    @property
    def extremes(self) -> Array:
        """One where S^> should vanish, and where S^< should; else zero."""
        return np.array([self.fermi, 1 - self.fermi]) ** 8

    def weight(self, density: Array) -> Array:
        return self.inside + self.tails * density

    def thermal_error(self, factors: Factors) -> float:
        """The largest weighted distance of an eigenvalue of A⁻¹A^< from the Fermi function."""
        density, _, filled = occupation(factors.roots(self.omega))
        shares = filled[:, 0] if filled.shape[1] == 1 else np.linalg.eigvals(filled)
        return float((self.weight(density) * np.abs(shares - self.fermi[:, None]).max(axis=1)).max())


@dataclass(frozen=True)
class Errors:
    matsubara: float  # of Δ(iωₙ) and of the distribution function
    real: float  # of Δ on the contour
    excess: float  # what is to be brought below the tolerance: both of these, less the noise


class Target:
    """Samples of one bath. Energies count from the Fermi level in units of `unit`, Δ in units of `height`."""

    def __init__(
        self,
        bath: Hybridization,
        window: tuple[float, float],
        tolerance: float,
        guided: bool = True,
        bias: float = 0.0,
        sharpness: int = 0,
    ) -> None:
        first = np.pi / bath.beta
        probes = bath.probes()
        values = bath.at(probes)
        self.height = float(np.linalg.norm(values, 2, axis=(1, 2)).max())
        lo, hi = min(window[0] - bath.mu, -first), max(window[1] - bath.mu, first)
        self.unit = max(-lo, hi)
        self.sharpness, closer = sharpness, _CLOSER**sharpness
        self.narrowest = min(1 / (bath.beta * self.unit), 0.1) * (0.4 if bath.on_real_axis else 1) / closer
        slope, contour_slack, contour_floor = _CONTOUR if bath.on_real_axis else _CONTINUED_CONTOUR
        slope /= closer
        self.sharpest = 0.6 * slope  # the least width of a pole over its energy
        self.size, self.bath, self.window = bath.size, bath, window
        reach = self.unit + self.height  # 1/reach is about the least that the largest |G| can be

        # The bath matters up to where G²Δ has fallen below the tolerance.
        axis, strength = probes[:19].imag, magnitude(values[:19])
        matters = axis[strength * reach > 0.1 * min(tolerance, 1e-3) * axis**2]
        top = max(30 * reach, 2 * matters.max(initial=0))
        # Fast poles make the hierarchy stiff. They may go a little beyond the impurity and the bath.
        weight = axis * strength
        extent = min(axis[np.argmax(weight > 0.6 * weight.max())], matters.max(initial=0))
        self.fastest = 2 * max(reach, extent) / self.unit
        index = np.unique(np.round(1.25 ** np.arange(np.log(top / first) / np.log(1.25) + 1)) - 1)
        z = 1j * first * (2 * index[index <= max(top / first / 2, 4)] + 1)
        if bath.mu:
            z = np.append(z, z[::2] - bath.mu)
        thermal = len(z)
        if bias and bath.on_real_axis:
            # A current is proportional to the spectrum itself, wherever the Fermi functions differ.
            x = _sinh_grid(0.5 / slope / bath.beta, bias + first, 1.5 * slope)
            z = np.append(z, x + 1j * np.hypot(0.5 / bath.beta, slope * x))
        self._on_axis = len(z)
        self.guide: Hybridization | None = bath if bath.on_real_axis else None
        if sharpness:
            self.guide = best_guess(bath, max(extent, first))
        elif guided and self.guide is None:
            self.guide = continued(bath, z.imag, max(extent, first), tolerance)
        if self.guide is not None:
            lowest = min(0.3 / bath.beta, 0.1 * self.unit if sharpness else np.inf) / closer
            x = _sinh_grid(lowest / slope, 4 * reach, slope)
            # Only where the impurity has weight does a sharper contour come closer.
            far = np.clip(np.abs(x) / (1.5 * self.unit), 1, closer)
            z = np.append(z, x + 1j * np.hypot(lowest, slope * far * x))
        delta, doubt = self.values(bath, self.guide, z), self.size * bath.uncertainty(bath.mu + z)
        if not bath.on_real_axis:
            doubt[self._on_axis :] = doubt[: self._on_axis].max()

        # δG = G δΔ G, and |G| ≤ 1/damping. A weak bath must still be right to a few tolerances of itself.
        damping = z.imag + np.linalg.eigvalsh(-imaginary_part(delta))[:, 0].clip(min=0)
        decay = np.maximum(1, np.maximum(damping, np.abs(z.real) / 2) / reach)
        scale = np.minimum(damping, 10 * self.height * decay) * decay
        scale[thermal : self._on_axis] = 4 * self.height  # the current averages over the misfit
        self.noise = float((doubt / scale)[: self._on_axis].max())
        self.tolerance = max(tolerance, self.noise / 3)
        contour = max(contour_slack, contour_floor / self.tolerance)
        if sharpness:
            contour = min(contour, _SHARP_ERROR / _FINER**sharpness / self.tolerance)
        slack = np.where(np.arange(len(z)) < self._on_axis, 1, contour)
        allowed = np.hypot(slack * scale, _NOISE_SLACK * doubt / self.tolerance)

        blur = 2 * doubt + 1e-8 * scale + 10 * bath.roundoff
        known = slice(None if bath.on_real_axis else self._on_axis)
        partner = np.abs(z[:, None] + z.conj()).argmin(axis=1)
        image, lone = -delta[partner].conj(), z[partner] != -z.conj()
        image[lone] = -bath.at(bath.mu - z[lone].conj()).conj()
        self.symmetric = bool((magnitude(delta - image) <= 2 * blur)[known].all())
        self.real = bool((magnitude(delta - np.swapaxes(delta, 1, 2)) <= 2 * blur)[known].all())
        if self.symmetric:
            lo, hi = -self.unit, self.unit
            kept = (z.real >= 0) | (np.arange(len(z)) < self._on_axis)
            z, delta, scale, allowed = z[kept], delta[kept], scale[kept], allowed[kept]
        self.z, self.delta = z / self.unit, delta / self.height
        self._scale, self.weight = scale / self.height, self.height / allowed

        def grid(step: float) -> Grid:
            omega = _sinh_grid(2 / bath.beta, top, step)
            # Far out a coarser grid will do.
            omega = omega[(np.abs(omega) < 3 * reach) | ((np.arange(len(omega)) - len(omega) // 2) % 3 == 0)]
            omega = omega[omega >= 0] if self.symmetric else omega
            outside = np.maximum(0, np.maximum(lo - omega, omega - hi))
            inside = (1 + (outside / (0.2 * self.unit)) ** 2) ** -4
            span = np.abs(omega) + first
            tails = (1 - inside) * span / (outside**2 + span * np.interp(span, axis, strength) / 2)
            return Grid(omega / self.unit, expit(-bath.beta * omega), inside, tails * self.height)

        # Narrow poles and zeros must not slip between the points on which the Fermi function is fitted.
        step = _GRID_STEP / 2**sharpness
        self.grid, self._fine_grid = grid(step), grid(step / 5)

    def values(self, bath: Hybridization, guide: Hybridization | None, z: Array) -> Array:
        """Δ at points ordered like this target's: from the bath, then on the contour from the guide."""
        on_axis, on_contour = np.split(bath.mu + z, [self._on_axis])
        return np.concatenate([bath.at(on_axis), (guide or bath).at(on_contour)])

    def errors(self, factors: Factors) -> Errors:
        difference = factors.hybridization(self.z) - self.delta
        misfit = magnitude(difference) if self.size == 1 else np.linalg.norm(difference, 2, axis=(1, 2))
        thermal = self._fine_grid.thermal_error(factors)
        relative = misfit / self._scale
        return Errors(
            max(float(relative[: self._on_axis].max()), thermal),
            float(relative[self._on_axis :].max(initial=0)),
            max(float((misfit * self.weight).max()), thermal),
        )


def _sinh_grid(core: float, reach: float, step: float) -> Array:
    """Points from −reach to reach, even within `core` of zero and logarithmic beyond."""
    count = int(np.arcsinh(reach / core) / step) + 1
    return core * np.sinh(step * np.arange(-count, count + 1))
