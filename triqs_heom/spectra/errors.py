"""The real axis as it is handed out: Δ(ω), Σ(ω) and their errors at each frequency.

An engine solves the fitted bath, whose Δ(ω) has ripples and round edges. Σ depends on Δ far more smoothly
than G does, so G(ω) is rebuilt from Σ and the Δ(ω) that was given. What Σ keeps of the misfit are its
`echoes`, which are exchanged for those of the given bath.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ..engines.baths import Baths
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, inverse, positive_part
from .echoes import Echoes, has_echoes
from .estimate import Estimate, envelope
from .given_bath import GivenBath
from .raw import Raw
from .self_energy import RESOLVED, Function, SelfEnergy, nearest_causal

_CLOSELY = 0.03  # the share of the accuracy to which an anchor is followed; it is causal, so that is possible
_FELT = 2.0  # δΔ₂ over δΔ where no echo is measured; about three in a Mott insulator
_RELAXATION = 0.3  # the rate at which the impurity forgets its state, over −Im Δ at the Fermi level
_GAIN = 2.7  # the factor by which the error falls from one resolution to the next
_SPREAD = 0.2  # the share of the largest error that is found even where the estimate has a zero
_METALLIC = 0.1  # below this A(0) over the largest A(ω), transport no longer depends on Im Σ(0)
_FINENESS = 60  # a frequency over the finest structure that imaginary-axis data may hide there


@dataclass(frozen=True, eq=False)
class RealAxis:
    """`sigma` is None where the engine's own Σ stands, as without interaction."""

    mesh: Array
    missing: Array  # the given Δ(ω) less the fitted one, on that mesh
    sigma: Function | None
    error_mesh: Array
    self_energy_error: Array
    hybridization_error: Array
    error: float = 0.0  # of A(ω), over its largest value
    scattering_error: float = 0.0  # the relative one of Im Σ near the Fermi level
    echo: tuple[Array, Array] | None = None  # Σ_H, and on the mesh the slope of 1/(Σ − Σ_H) in a narrow δΔ


class Causes(NamedTuple):
    """The parts of `RealAxis.error`."""

    truncation: float
    fit: Callable[[Baths], float]  # for any fit of the same reservoirs
    left_open: float = 0.0  # by imaginary-axis data
    has_line: bool = False  # whether G has a pole that falls between the frequencies


def real_axis(
    estimate: Estimate, anchor: SelfEnergy | None, neighbour: Raw | None, given: GivenBath, baths: Baths
) -> tuple[RealAxis, Causes]:
    """`anchor` is a Σ whose Matsubara values must be kept, and `neighbour` the next resolution."""
    task, raw, w = estimate.task, estimate.raw, given.w
    fitted, open_delta = raw.hybridization(given.mesh), given.left_open(raw.hybridization)
    missing = given.on_mesh - fitted if given.is_known else 0 * fitted
    if baths.leak or raw.is_restricted:  # feeble baths and projections are not in the input's G0
        missing, open_delta = 0 * missing, open_delta + abs(interpolated(w, given.mesh, missing))
    echoes = Echoes(task, raw, given) if given.is_known and has_echoes(task) and not baths.leak else None
    if echoes or (anchor and anchor is not estimate.causal):
        on_axis = estimate.corrected(raw, echoes)
        accuracy = task.controls.accuracy * (_CLOSELY if anchor else 1)
        above = anchor or estimate
        causal: SelfEnergy | None = nearest_causal(on_axis, above, task.scales, accuracy, raw.green)
    else:
        causal = estimate.causal
    echo = (echoes.static, echoes.response(given.mesh, estimate.is_symmetric)) if echoes else None
    unknown = np.full(open_delta.shape, np.nan)
    axis = RealAxis(given.mesh, missing, causal, w, unknown, _widened(open_delta), np.inf, np.inf, echo)
    if neighbour is None:
        return axis, Causes(np.inf, lambda baths: 0.0)
    return _ErrorBars(estimate, given, echoes, axis).added(neighbour, baths)


class _ErrorBars:
    """Tables are on the frequencies `given.w`."""

    def __init__(self, estimate: Estimate, given: GivenBath, echoes: Echoes | None, axis: RealAxis) -> None:
        self._estimate, self._given, self._echoes, self._axis = estimate, given, echoes, axis
        raw, w, scales = estimate.raw, given.w, estimate.task.scales
        self._before = estimate.corrected(raw, echoes)(w)
        self._sigma = axis.sigma(w + 0j) if axis.sigma else self._before
        delta = raw.hybridization(w) + interpolated(w, given.mesh, axis.missing)
        self._green = dyson(w, raw.levels + delta + self._sigma)
        self._spectrum = abs(imaginary_part(self._green))
        static, moment = raw.tail(scales)
        self._dynamic = abs(self._sigma - static) / moment**0.5 * (not raw.is_restricted)
        # Σ feels Δ as far above the axis as the rate at which the impurity forgets its state.
        near = np.array([scales.centre + 0.1j * scales.temperature])
        damping = -(given.above if given.is_known else raw.hybridization)(near)[0].diagonal().imag
        rate = _RELAXATION * damping[damping > 0].min(initial=scales.width)
        self._felt_at = w[::2] + 1j * np.hypot(rate, np.gradient(w[::2]) / 2)
        self._misfit = cache(self._of_misfit)

    def _in_spectrum(self, error: Array) -> float:
        return float(propagated(self._green, error).max() / self._spectrum.max())

    def _through(self, change: Array) -> Array:
        """δΣ = (Σ − Σ_H)² δΔ₂/M, from a `change` of the Δ₂ in Σ = Σ_H + M/(ω − ε − Δ₂)."""
        return np.asarray(self._dynamic @ change @ self._dynamic.swapaxes(1, 2))

    def _of_misfit(self, baths: Baths) -> Array:
        """The error of Σ(ω) that comes from the misfit of Δ(ω) in these baths."""
        given, z = self._given, self._felt_at
        fitted = replace(self._estimate.raw, baths=baths.modes).hybridization
        if self._echoes:
            return self._through(_widened(self._echoes.uncertainty(given.w, fitted))[:, :, None] * np.eye(2))
        if not given.is_known:
            return 0 * self._dynamic
        return self._through(_FELT * _widened(interpolated(given.w, z.real, abs(given.above(z) - fitted(z)))))

    def _by_fit(self, baths: Baths) -> float:
        """To first order, which shows progress even where a sharp line is still out of place."""
        return float((abs(self._green) @ self._misfit(baths) @ abs(self._green)).max() / self._spectrum.max())

    def added(self, neighbour: Raw, baths: Baths) -> tuple[RealAxis, Causes]:
        estimate, sigma, green, spectrum = self._estimate, self._sigma, self._green, self._spectrum
        w, scales, open_delta = self._given.w, estimate.task.scales, self._axis.hybridization_error
        change = (self._before - estimate.corrected(neighbour, self._echoes)(w)) / (_GAIN - 1)
        acausal = 2 * abs(positive_part(imaginary_part(self._before))) * estimate.needs_causality
        moved, of_offset = sigma - self._before, estimate.offset.uncertainty
        truncation = _widened(abs(change) + np.maximum(acausal, abs(moved)))
        truncation += of_offset * abs(envelope(w, scales))
        # An error of the distribution function, and a share of the worst other one, reach all frequencies.
        reach = np.minimum(abs(sigma - sigma[[0, -1]].mean(axis=0).real), abs(inverse(green)))
        worst = min(self._in_spectrum(truncation + self._misfit(baths)), 1)
        fit = self._misfit(baths) + (baths.error / 2 + _SPREAD * worst) * reach
        # What imaginary-axis data leave open reaches Σ only as far as it survives the blur that Σ sees.
        blur = self._felt_at.imag.min() * self._given.is_known
        survives = np.exp(-_FINENESS * blur / np.hypot(w, np.pi * scales.temperature))[:, None, None]
        error = np.hypot(truncation, fit) + self._through(_FELT * open_delta * survives)
        total = max(self._in_spectrum(error + open_delta), estimate.raw.propagator.error)

        def near_fermi_level(table: Array) -> Array:
            return table[abs(w - scales.centre) <= np.pi * scales.temperature].diagonal(0, 1, 2)

        rate = near_fermi_level(abs(sigma.imag)).mean(axis=0) + RESOLVED * scales.width
        rate_error = near_fermi_level(abs(change.imag) + np.maximum(acausal, abs(moved.imag)) + of_offset)
        is_metal = np.minimum(near_fermi_level(spectrum).min(axis=0) / spectrum.max() / _METALLIC, 1) ** 2
        scattering = float((is_metal * rate_error.max(axis=0) / rate).max())
        left_open = self._in_spectrum(open_delta) * (not estimate.task.problem.is_on_real_axis)
        has_line = bool(abs(green).max() > 2 * spectrum.max())
        axis = replace(self._axis, self_energy_error=error, error=total, scattering_error=scattering)
        return axis, Causes(self._in_spectrum(truncation), self._by_fit, left_open, has_line)


def dyson(z: Array, energies: Array) -> Array:
    """(z − energies)⁻¹. A level outside the band, without interaction, may lie right on the mesh."""
    finite = z + 1j * np.spacing(abs(z) + np.finfo(float).eps)
    return inverse(finite[:, None, None] * np.eye(energies.shape[1]) - energies)


def propagated(green: Array, error: Array) -> Array:
    """The error of G from that of G⁻¹. At a pole of Σ the latter is huge, and yet G stays small."""
    size = abs(green)
    return np.asarray(np.minimum(size @ error @ size, 2 * size.max(axis=(1, 2), keepdims=True)))


def _widened(error: Array) -> Array:
    """A difference of two curves has zeros where the error need not."""
    return np.asarray(scipy.ndimage.maximum_filter1d(error, 5, axis=0))
