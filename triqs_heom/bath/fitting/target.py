"""What a fit has to reproduce, and how its errors are weighed."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from ...numerics.arrays import ROUND_OFF, Array
from ...numerics.matrices import imaginary_part, inverse, magnitude
from ..continuation import continued
from ..exponentials import Goal
from ..hybridization import Hybridization, sinh_grid, sparse_matsubara
from .factors import Factors

# Near the real axis Δ is fitted on a contour. These are its slope; the error allowed on it, in units of the
# tolerance; and the error below which further poles would only sharpen band edges.
_CONTOUR = 0.1, 40.0, 6e-3
_CONTINUED_CONTOUR = 0.2, 20.0, 1e-2  # for imaginary-axis data, whose real axis is a guess
_LOWEST = 0.3  # the contour's height at the Fermi level, in units of T
# Each step of sharpness lowers the contour by one factor, and the error allowed on it by another. Together
# they take about four more poles, and make the error that the fit causes in A(ω) five times smaller.
_CLOSER, _FINER, _SHARP_ERROR = 1.7, 3.0, 0.02
_NOISE_SLACK = 2.5  # the misfit allowed to noisy data, in standard errors
_WEAK_SLACK = 10.0  # a bath that hardly changes G must still be right to so many tolerances of itself
_GRID_STEP = 0.14  # of the real grid, in asinh(ω / 2T)
_FINE = 4  # points on which the distribution function is checked, for each on which it is fitted
_TAPER = 0.2  # the distance from the window, in its own units, over which the Fermi function ceases to count


class Stage(NamedTuple):
    """The best bath found with some number of poles, and its errors."""

    factors: Factors
    penalty: float  # the weight of the regularization that it was refined with
    error: float  # of Δ(iωₙ) and of the distribution function
    error_real: float  # of Δ on the contour
    excess: float  # what is to be brought below the tolerance: both of these, less the noise
    error_thermal: float  # of the distribution function alone


def occupation(roots: Array) -> tuple[Array, Array, Array]:
    """tr A, A⁻¹ and the distribution function A⁻¹A^<, kept finite where a matrix spectrum loses rank."""
    greater, lesser = np.einsum("szab,szcb->szac", roots, roots.conj())
    density = np.einsum("zii->z", greater + lesser).real
    inverses = inverse(greater + lesser + ROUND_OFF * density[:, None, None] * np.eye(roots.shape[-1]))
    return density, inverses, np.einsum("zab,zbc->zac", inverses, lesser)


class Target:
    """Samples of one bath. Energies count from the Fermi level in units of `unit`, Δ in units of `height`.

    The first `on_axis` points of `z` are held to the tolerance. The others lie on the contour, and take Δ
    from `guide`: the bath itself if it is known there, else a smooth continuation, if one is wanted
    (`guided`) and exists.
    """

    def __init__(self, bath: Hybridization, goal: Goal, guided: bool = True) -> None:
        self.bath, self.goal, self.size = bath, goal, bath.size
        first, closer, probes = np.pi / bath.beta, _CLOSER**goal.sharpness, bath.probes()
        values = bath.at(probes)
        self.height = float(np.linalg.norm(values, 2, axis=(1, 2)).max())
        lo, hi = min(goal.window[0] - bath.mu, -first), max(goal.window[1] - bath.mu, first)
        self.unit = max(-lo, hi)
        reach = self.unit + self.height  # 1/reach is about the least that the largest |G| can be

        # The bath matters up to where G²Δ has fallen well below the tolerance.
        axis, strength = probes[probes.real == bath.mu].imag, magnitude(values[probes.real == bath.mu])
        matters = axis[strength * reach > 0.1 * goal.tolerance * axis**2].max(initial=0)
        top = max(30 * reach, 2 * matters)
        extent = max(first, min(axis[np.argmax(axis * strength > (axis * strength).max() / 2)], matters))
        self.guide: Hybridization | None = bath if bath.on_real_axis else None
        z = 1j * sparse_matsubara(bath.beta, top)
        if guided and self.guide is None:
            self.guide = continued(bath, z.imag, extent, goal.tolerance)

        slope, contour_slack, contour_floor = _CONTOUR if bath.on_real_axis else _CONTINUED_CONTOUR
        slope, lowest = slope / closer, _LOWEST / bath.beta / closer
        # The limits on the poles: the least width, the least width over the energy, and the largest modulus.
        # Fast poles make the hierarchy stiff, so they may go only a little beyond the impurity and the bath.
        self.narrowest = min(1 / (bath.beta * self.unit), 0.1) * (0.4 if bath.on_real_axis else 1) / closer
        self.sharpest = (0.3 if goal.sharpness else 0.6) * slope  # an edge needs poles well below the contour
        self.fastest = 2 * max(reach, extent) / self.unit

        if bath.mu:
            z = np.append(z, z[::2] - bath.mu)
        thermal = len(z)
        if goal.bias and bath.on_real_axis:
            # A current is proportional to the spectrum itself, wherever the Fermi functions differ.
            x = sinh_grid(0.5 / slope / bath.beta, goal.bias + first, 1.5 * slope)
            z = np.append(z, x + 1j * np.hypot(0.5 / bath.beta, slope * x))
        self.on_axis = len(z)
        if self.guide is not None:
            x = sinh_grid(lowest / slope, 4 * reach, slope)
            # Only where the impurity has weight does a sharper contour come closer.
            far = np.clip(np.abs(x) / (1.5 * self.unit), 1, closer)
            z = np.append(z, x + 1j * np.hypot(lowest, slope * far * x))
        self.known = known = slice(None if bath.on_real_axis else self.on_axis)  # where the data fix Δ
        delta = self.values(bath, self.guide, z)
        uncertainty = self.size * bath.uncertainty(bath.mu + z[known])
        uncertainty = np.pad(uncertainty, (0, len(z) - len(uncertainty)), "maximum")

        # The error that counts is δG = G δΔ G, and |G| ≤ 1/damping.
        damping = z.imag + np.linalg.eigvalsh(-imaginary_part(delta))[:, 0].clip(min=0)
        decay = np.maximum(1, np.maximum(damping, np.abs(z.real) / 2) / reach)
        scale = np.minimum(damping, _WEAK_SLACK * self.height * decay) * decay
        scale[thermal : self.on_axis] = 4 * self.height  # the current averages over the misfit
        self.noise = float((uncertainty / scale)[: self.on_axis].max())
        self.tolerance = max(goal.tolerance, self.noise / 3)
        on_contour = max(contour_slack * self.tolerance, contour_floor)
        if goal.sharpness:
            on_contour = min(on_contour, _SHARP_ERROR / _FINER**goal.sharpness)
        is_on_axis = np.arange(len(z)) < self.on_axis
        tolerances = np.where(is_on_axis, self.tolerance, on_contour)
        slack = np.where(is_on_axis, _NOISE_SLACK, _NOISE_SLACK / closer)
        allowed = np.hypot(tolerances * scale, slack * uncertainty)

        blur, image = bath.blur(bath.mu + z[known]), -bath.at(bath.mu - z[known].conj()).conj()
        self.symmetric = bool((magnitude(delta[known] - image) <= blur).all())
        self.real = bool((magnitude(delta - np.swapaxes(delta, 1, 2))[known] <= blur).all())
        kept = is_on_axis | (z.real >= 0) | (not self.symmetric)
        self.z, self.delta = z[kept] / self.unit, delta[kept] / self.height
        self._scale, self.weight = scale[kept] / self.height, self.tolerance * self.height / allowed[kept]
        self.weighted = self.weight[:, None, None] * self.delta

        def grid(step: float) -> Array:
            """Rows of real ω, the Fermi function, two parts of its weight, and the weight of a bend of A(ω).

            The first part is one in the window. The other is times tr A, the weight that the bath lends to G.
            """
            omega = sinh_grid(2 / bath.beta, top, step)
            # Far out a coarser grid will do.
            omega = omega[(np.abs(omega) < 3 * reach) | ((np.arange(len(omega)) - len(omega) // 2) % 3 == 0)]
            omega = omega[omega >= 0] if self.symmetric else omega
            outside = abs(omega - (omega.clip(0, self.unit) if self.symmetric else omega.clip(lo, hi)))
            taper, span = 1 / (1 + (outside / (_TAPER * self.unit)) ** 2), np.abs(omega) + first
            tails = (1 - taper**4) * span / (outside**2 + span * np.interp(span, axis, strength) / 2)
            fermi = expit(-bath.beta * omega)
            return np.array([omega / self.unit, fermi, taper**4, tails * self.height, taper])

        # Narrow poles and zeros must not slip between the points on which the Fermi function is fitted.
        step = _GRID_STEP / 2**goal.sharpness
        self.grid, self._fine_grid = grid(step), grid(step / _FINE)

    def values(self, bath: Hybridization, guide: Hybridization | None, z: Array) -> Array:
        """Δ at points ordered like this target's: from the bath, then on the contour from the guide."""
        on_axis, on_contour = np.split(bath.mu + z, [self.on_axis])
        return np.concatenate([bath.at(on_axis), (guide or bath).at(on_contour)])

    def stage(self, factors: Factors, penalty: float) -> Stage:
        difference = factors.hybridization(self.z, np.ones(len(self.z))) - self.delta
        misfit = magnitude(difference) if self.size == 1 else np.linalg.norm(difference, 2, axis=(1, 2))
        omega, fermi, inside, tails, _ = self._fine_grid
        density, _, filled = occupation(factors.roots(omega))
        shares = filled[:, 0] if self.size == 1 else np.linalg.eigvals(filled)
        deviation = np.abs(shares - fermi[:, None]).max(axis=1)
        if self.goal.sharpness:
            # Beside a sharp edge the spectrum has narrow dips to nearly zero, whose filling hardly counts.
            deviation *= np.minimum(1, density / uniform_filter1d(density, 2 * _FINE + 1))
        thermal = float(((inside + tails * density) * deviation).max())
        on_axis, on_contour = np.split(misfit / self._scale, [self.on_axis])
        errors = float(on_axis.max(initial=thermal)), float(on_contour.max(initial=0))
        return Stage(factors, penalty, *errors, float((misfit * self.weight).max(initial=thermal)), thermal)
