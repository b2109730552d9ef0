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
from ..model import Scales
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, inverse, positive_part
from . import thermal
from .echoes import Echoes, has_echoes
from .estimate import Estimate, Raw
from .given_bath import GivenBath
from .self_energy import RESOLVED, Function, SelfEnergy, nearest_causal

_CLOSELY = 0.03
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
    estimate: Estimate, anchor: Function, neighbour: Raw | None, given: GivenBath, baths: Baths
) -> tuple[RealAxis, Causes]:
    """Σ is held to `anchor` on the Matsubara axis. `neighbour` is the resolution next to the estimate's."""
    task, raw, w, scales = estimate.task, estimate.raw, given.w, estimate.task.scales
    missing, open_delta = (
        np.zeros((len(given.mesh), *raw.levels.shape), complex),
        given.left_open(raw.hybridization),
    )
    if given.is_known:
        missing = given.on_mesh - raw.hybridization(given.mesh)
    if baths.leak or raw.is_restricted:  # feeble baths and projections are not in the input's G0
        missing, open_delta = 0 * missing, open_delta + abs(interpolated(w, given.mesh, missing))
    open_delta = _widened(open_delta)
    echoes = Echoes(task, raw, given) if given.is_known and has_echoes(task) and not baths.leak else None

    def corrected(raw: Raw, offset: Array) -> Function:
        own = echoes.exchanged(raw.self_energy) if echoes else raw.self_energy
        return lambda w: estimate.corrected(own, offset, w)

    on_axis, causal = corrected(raw, estimate.offset.offset), None
    if not (raw.is_restricted or task.problem.is_free):
        # Only an anchor that is causal itself can be followed closely without bending the spectrum.
        slack = _CLOSELY if isinstance(anchor, SelfEnergy) else 1
        causal = nearest_causal(on_axis, anchor, scales, slack * task.controls.accuracy)
    before = on_axis(w)
    sigma = causal(w + 0j) if causal else before
    delta = raw.hybridization(w) + interpolated(w, given.mesh, missing)
    green = dyson(w, raw.levels + delta + sigma)
    spectrum = abs(imaginary_part(green))
    axis = RealAxis(given.mesh, missing, causal, w, np.full(sigma.shape, np.nan), open_delta, np.inf, np.inf)
    axis = (
        replace(axis, echo=(echoes.static, echoes.response(given.mesh, estimate.is_symmetric)))
        if echoes
        else axis
    )
    if neighbour is None:
        return axis, Causes(np.inf, lambda baths: 0.0)

    def in_spectrum(error: Array) -> float:
        return float(propagated(green, error).max() / spectrum.max())

    other_offset = estimate.offset.trust * thermal.extrapolated(neighbour.self_energy, scales)[0]
    change = (before - corrected(neighbour, other_offset)(w)) / (_GAIN - 1)
    acausal = 2 * abs(positive_part(imaginary_part(before))) * bool(causal)
    truncation = _widened(abs(change) + np.maximum(acausal, abs(sigma - before)))
    truncation += estimate.offset.uncertainty * abs(thermal.envelope(w, scales))

    dynamic, felt_at = _dynamic_part(raw, sigma, scales), _felt_at(estimate, given)

    def through(change: Array) -> Array:
        """δΣ = (Σ − Σ_H)² δΔ₂/M, from a `change` of the Δ₂ in Σ = Σ_H + M/(ω − ε − Δ₂)."""
        return np.asarray(dynamic @ change @ dynamic.swapaxes(1, 2))

    @cache
    def misfit(baths: Baths) -> Array:
        """The error of Σ(ω) that comes from the misfit of Δ(ω) in these baths."""
        fitted = replace(raw, baths=baths.modes).hybridization
        if echoes:
            return through(_widened(echoes.uncertainty(w, fitted))[:, :, None] * np.eye(2))
        felt = abs(given.above(felt_at) - fitted(felt_at)) if given.is_known else 0 * fitted(felt_at).real
        return through(_FELT * _widened(interpolated(w, felt_at.real, felt)))

    # An error of the distribution function, and a share of the worst other one, reach all frequencies.
    reach = np.minimum(abs(sigma - sigma[[0, -1]].mean(axis=0).real), abs(inverse(green)))
    fit = (
        misfit(baths) + (baths.error / 2 + _SPREAD * min(in_spectrum(truncation + misfit(baths)), 1)) * reach
    )
    # What imaginary-axis data leave open reaches Σ only as far as it survives the blur that Σ sees.
    survives = np.exp(
        -_FINENESS * felt_at.imag.min() / np.hypot(w, np.pi * scales.temperature) * given.is_known
    )
    error = np.hypot(truncation, fit) + through(_FELT * open_delta * survives[:, None, None])

    def near_fermi_level(table: Array) -> Array:
        return table[abs(w - scales.centre) <= np.pi * scales.temperature].diagonal(0, 1, 2)

    rate = near_fermi_level(abs(sigma.imag)).mean(axis=0) + RESOLVED * scales.width
    acausal = np.maximum(acausal, abs((sigma - before).imag))
    rate_error = near_fermi_level(abs(change.imag) + acausal + estimate.offset.uncertainty).max(axis=0)
    is_metal = np.minimum(near_fermi_level(spectrum).min(axis=0) / spectrum.max() / _METALLIC, 1) ** 2
    total = max(in_spectrum(error + open_delta), raw.propagator.error)
    scattering = float((is_metal * rate_error / rate).max())

    def by_fit(baths: Baths) -> float:
        """To first order, which shows progress even where a sharp line is still out of place."""
        return float((abs(green) @ misfit(baths) @ abs(green)).max() / spectrum.max())

    left_open = in_spectrum(open_delta) * (not task.problem.is_on_real_axis)
    causes = Causes(in_spectrum(truncation), by_fit, left_open, bool(abs(green).max() > 2 * spectrum.max()))
    return replace(axis, self_energy_error=error, error=total, scattering_error=scattering), causes


def dyson(z: Array, energies: Array) -> Array:
    """(z − energies)⁻¹. A level outside the band, without interaction, may lie right on the mesh."""
    finite = z + 1j * np.spacing(abs(z).max(initial=0) + np.finfo(float).eps)
    return inverse(finite[:, None, None] * np.eye(energies.shape[1]) - energies)


def propagated(green: Array, error: Array) -> Array:
    """The error of G from that of G⁻¹. At a pole of Σ the latter is huge, and yet G stays small."""
    size = abs(green)
    return np.asarray(np.minimum(size @ error @ size, 2 * size.max(axis=(1, 2), keepdims=True)))


def _felt_at(estimate: Estimate, given: GivenBath) -> Array:
    """The points at which Σ feels Δ: as far above the axis as the impurity forgets its state."""
    scales, w = estimate.task.scales, given.w[::2]
    damping = -estimate.raw.hybridization(np.array([scales.centre]))[0].diagonal().imag
    if given.is_known:
        damping = -given.above(np.array([scales.centre + 0.1j * scales.temperature]))[0].diagonal().imag
    rate = _RELAXATION * damping[damping > 0].min(initial=scales.width)
    return np.asarray(w + 1j * np.hypot(rate, np.gradient(w) / 2))


def _dynamic_part(raw: Raw, sigma: Array, scales: Scales) -> Array:
    """|Σ − Σ_H|/√M, where Σ → Σ_H + M/ω."""
    static, moment = raw.tail(scales)
    return np.asarray(abs(sigma - static) / moment**0.5) * (not raw.is_restricted)


def _widened(error: Array) -> Array:
    """A difference of two curves has zeros where the error need not."""
    return np.asarray(scipy.ndimage.maximum_filter1d(error, 5, axis=0))
