"""Σ(ω) and G(ω) as they are handed out, and their error at each frequency.

An engine solves the fitted bath, whose Δ(ω) has ripples and round edges. Σ depends on Δ far more smoothly
than G does, so G(ω) is rebuilt from Σ and the Δ(ω) that was given. Σ is first made to obey what holds
exactly: particle-hole symmetry if the problem has it, the thermal rule of `_thermal_offset`, and Im Σ ≤ 0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from ..arrays import Array, interpolated
from ..atom.polynomial import add, normal_ordered
from ..bath import Hybridization
from ..bath.continuation import best_guess, left_open
from ..bath.matrices import imaginary_part, positive_part, real_part
from ..problem import Baths, Task
from .part import PartialSolution, RealAxis, propagated

_FELT = 2.0  # δΔ₂ over δΔ; three in that approximation, and about two when measured
_RELAXATION = 0.3  # the rate at which the impurity forgets its state, over −Im Δ at the Fermi level
_THERMAL_SPAN = 1.5  # in units of πT; further out Im Σ is no polynomial, further in noise is magnified
_COLD = 0.18  # Im Σ(iω₀) G(iω₀), at which the thermal rule is some 5% off
_GAIN = 2.7  # the factor by which the error falls from one resolution to the next
_SPREAD = 0.15  # the share of the largest error that is found even where the estimate has a zero
_METALLIC = 0.1  # below this A(0) over the largest A(ω), transport no longer depends on Im Σ(0)


class SpectralErrors(NamedTuple):
    """Those of A(ω) over its largest value, and the relative one of Im Σ near the Fermi level."""

    truncation: float
    fit: Callable[[Baths], float]  # for any fit of the same reservoirs
    total: float
    rate: float


class Spectra:
    """What the results of one task have in common on the real axis."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem, scales = task, task.problem, task.scales
        (low, high), mesh, step = scales.window, task.controls.frequencies, scales.temperature / 4
        # The tails of Hubbard bands lie beyond the window.
        low, high = low - (high - low) / 4, high + (high - low) / 4
        reach = np.arcsinh(4 * (high - low) / step)
        near = scales.centre + step * np.sinh(np.linspace(-reach, reach, 161))
        inside = mesh[(mesh >= low) & (mesh <= high)]
        self.w = np.unique([*np.linspace(low, high, 200), *near, *inside[:: 1 + len(inside) // 800]])
        self.mesh = np.union1d(self.w, mesh)

    def _summed(self, function: Callable[[Hybridization], Array]) -> Array:
        """Over the reservoirs, as matrices on all modes. Equal blocks share one evaluation."""
        values = {bath: function(bath) for bath in self._guesses}
        total = np.zeros((len(next(iter(values.values()))), *self.problem.levels.shape), complex)
        for reservoir in self.problem.reservoirs:
            rows, columns = np.ix_(reservoir.modes, reservoir.modes)
            total[:, rows, columns] += values[reservoir.hybridization]
        return total

    @cached_property
    def _guesses(self) -> dict[Hybridization, Any]:
        """Each bath on the real axis, or None."""
        baths = {reservoir.hybridization for reservoir in self.problem.reservoirs}
        return {bath: best_guess(bath, self.task.scales.width) for bath in baths}

    @property
    def _is_known(self) -> bool:
        return None not in self._guesses.values()

    @cached_property
    def _given(self) -> Array:
        return self._summed(lambda bath: self._guesses[bath].retarded(self.mesh))

    @cached_property
    def _blurred(self) -> tuple[Array, Array]:
        """The points at which Σ feels Δ, and Δ there."""
        scales, w = self.task.scales, self.w[::2]
        fermi_level = np.array([scales.centre + 0.1j * scales.temperature])
        damping = -self._summed(lambda bath: self._guesses[bath].at(fermi_level))[0].diagonal().imag
        z = w + 1j * np.hypot(
            _RELAXATION * damping[damping > 0].min(initial=scales.width), np.gradient(w) / 2
        )
        return z, self._summed(lambda bath: self._guesses[bath].at(z))

    def _is_symmetric(self, part: PartialSolution) -> bool:
        """Whether c → c† leaves the Hamiltonian and the fitted bath as they are."""
        if self.problem.equilibrium is None or self.problem.equilibrium[1] or self.problem.is_restricted:
            return False
        hamiltonian, width = self.problem.hamiltonian, self.task.scales.width
        image = {tuple((not dagger, mode) for dagger, mode in term): -x for term, x in hamiltonian.items()}
        change = [abs(x) for term, x in normal_ordered(add(hamiltonian, image)).items() if term]
        z = width * np.array([0.3 + 0.1j, 2 + 0.5j])
        odd = part.hybridization(z) + part.hybridization(-z.conj()).conj()
        return bool(max(*change, abs(odd).max(), 0) < 1e-7 * width)

    def _thermal_offset(self, part: PartialSolution) -> tuple[Array, Array]:
        """By how much −Im Σ is too large near the Fermi level, and the uncertainty of that.

        In equilibrium Γ(ω) = −Im Σ(ω) is Γ^>(ω)/(1 − f(ω)), so it vanishes at ω = ±iπT, unless Σ^>(t) decays
        more slowly than exp(−πTt). In a Fermi liquid that is the familiar ω² + π²T². The error of an engine
        is smooth on the scale of T, and so it is what a polynomial through Γ(ω) gives at iπT.
        """
        beta, mu = self.problem.equilibrium or (self.problem.beta, 0.0)
        x = chebyshev.chebpts1(21)
        rates = -imaginary_part(part.self_energy(mu + _THERMAL_SPAN * np.pi / beta * x + 0j))

        def extrapolated(degree: int) -> Array:
            at_pole = chebyshev.chebvander(1j / _THERMAL_SPAN, degree)[0].real
            return np.tensordot(at_pole @ np.linalg.pinv(chebyshev.chebvander(x, degree)), rates, 1)

        return extrapolated(4), abs(extrapolated(4) - extrapolated(2)) / 2

    def _coherence(self, part: PartialSolution) -> Array:
        """1 in a Fermi liquid, and 0 once T nears the width of its resonance, where no polynomial will do."""
        z = np.array([self.task.scales.centre + 1j * np.pi * self.task.scales.temperature])
        warmth = abs(imaginary_part(part.self_energy(z)) @ part.green(z))[0].diagonal()
        return _switch(_COLD, np.maximum.outer(warmth, warmth))

    def _without_offset(
        self, axis: RealAxis, part: PartialSolution, other: PartialSolution
    ) -> tuple[RealAxis, RealAxis, Array]:
        """The axes of two resolutions with their thermal offsets, and the uncertainty of the first offset."""
        if self.problem.equilibrium is None or part.is_restricted:
            return axis, axis, axis.offset
        (offset, doubt), (other_offset, _) = self._thermal_offset(part), self._thermal_offset(other)
        # It is believed where it exceeds its uncertainty, is no more than the engine may be off by, and is
        # not an elastic rate, on which the two resolutions would agree.
        accuracy, largest = self.task.controls.accuracy, abs(part.self_energy(self.w[::8] + 0j).imag).max()
        possible = np.minimum(
            10 * abs(offset - other_offset) + accuracy * largest, 10 * accuracy * axis.width
        )
        trust = self._coherence(part) * _switch(abs(offset), 2 * doubt) * _switch(possible, abs(offset))
        return replace(axis, offset=trust * offset), replace(axis, offset=trust * other_offset), trust * doubt

    def _with_given_bath(self, part: PartialSolution, baths: Baths) -> RealAxis:
        """An axis with the given Δ(ω) and its error, but as yet with no offset and no error of Σ."""
        w, scales, zero = self.w, self.task.scales, np.zeros(part.levels.shape)
        if self._is_known:
            missing = self._given - part.hybridization(self.mesh + 0j)
            error = self._summed(lambda bath: left_open(bath, self._guesses[bath].at, w)).real
        else:
            missing = np.zeros((len(self.mesh), *zero.shape))
            bath = next(bath for bath, guess in self._guesses.items() if guess is None)
            error = left_open(bath, part.hybridization, w)
        if baths.leak or part.is_restricted:  # feeble baths and projections are not in the input's G0
            missing, error = 0 * missing, error + abs(interpolated(w, self.mesh, missing))
        is_symmetric, error = self._is_symmetric(part), _widened(error)
        return RealAxis(
            self.mesh, missing, is_symmetric, zero, scales.centre, scales.width, w, 0 * error, error
        )

    def judged(
        self, part: PartialSolution, neighbour: PartialSolution | None, baths: Baths
    ) -> tuple[PartialSolution, SpectralErrors]:
        """With its `real_axis`. `neighbour` is the next resolution, or the part itself if that is exact."""
        w, other = self.w, neighbour or part
        axis, other_axis, doubt = self._without_offset(self._with_given_bath(part, baths), part, other)
        sigma, green = part.corrected(w, axis), replace(part, real_axis=axis).green(w + 0j)
        spectrum, dynamic = abs(imaginary_part(green)), self._dynamic_part(part, sigma)

        def in_spectrum(error: Array) -> float:
            return float(propagated(green, error).max() / spectrum.max())

        change = (sigma - other.corrected(w, other_axis)) / (_GAIN - 1)
        acausal = 2 * abs(positive_part(imaginary_part(sigma))) * (not part.is_restricted)
        truncation = _widened(abs(change) + acausal) + doubt * abs(axis.envelope(w))
        misfit = partial(self._misfit, dynamic, part)
        # An error of the distribution function, and a share of the worst other one, reach all frequencies.
        fit = misfit(baths)
        reach = np.minimum(abs(sigma - sigma[[0, -1]].mean(axis=0).real), abs(np.linalg.inv(green)))
        fit += (baths.error / 3 + _SPREAD * min(in_spectrum(truncation + fit), 1)) * reach
        error = np.hypot(truncation, fit) + _through(
            dynamic, axis.hybridization_error * self._reaches_self_energy()
        )
        part = replace(
            part, real_axis=replace(axis, self_energy_error=error if neighbour else error * np.nan)
        )
        if neighbour is None:
            return part, SpectralErrors(np.inf, lambda baths: 0.0, np.inf, np.inf)

        def near_fermi_level(table: Array) -> Array:
            return table[abs(w - axis.centre) <= np.pi * self.task.scales.temperature].diagonal(0, 1, 2)

        rate = near_fermi_level(abs(sigma.imag)).mean(axis=0) + 1e-10 * axis.width
        rate_error = near_fermi_level(abs(change.imag) + acausal + doubt).max(axis=0)
        is_metal = np.minimum(near_fermi_level(spectrum).min(axis=0) / spectrum.max() / _METALLIC, 1)
        total = in_spectrum(error + axis.hybridization_error)
        relative = float((is_metal * rate_error / rate).max())
        return part, SpectralErrors(
            in_spectrum(truncation), lambda x: in_spectrum(misfit(x)), total, relative
        )

    def _dynamic_part(self, part: PartialSolution, sigma: Array) -> Array:
        """|Σ − Σ_H|/√M, where Σ → Σ_H + M/ω."""
        far = 1e3j * np.ptp(self.w)
        tail = part.self_energy(np.array([far]))
        moment = abs(far * imaginary_part(tail))[0].diagonal() + (1e-8 * self.task.scales.width) ** 2
        return np.asarray(abs(sigma - real_part(tail)) / moment**0.5) * (not part.is_restricted)

    def _misfit(self, dynamic: Array, part: PartialSolution, baths: Baths) -> Array:
        """The error of Σ(ω) that comes from the misfit of Δ(ω) in these baths."""
        if not self._is_known:
            return 0 * dynamic
        z, given = self._blurred
        misfit = abs(given - replace(part, baths=baths.modes).hybridization(z))
        return _through(dynamic, _widened(interpolated(self.w, z.real, misfit)))

    def _reaches_self_energy(self) -> Array:
        """The share that is left of what imaginary-axis data leave open, after the blur that Σ sees."""
        if not self._is_known:
            return np.ones(1)
        fineness = np.hypot(self.w, np.pi * self.task.scales.temperature) / 60
        return np.asarray(np.exp(-self._blurred[0].imag.min() / fineness))[:, None, None]


def _through(dynamic: Array, misfit: Array) -> Array:
    """δΣ from δΔ.

    With Σ = Σ_H + M/(ω − ε − Δ₂), as in Hubbard's third approximation, δΣ = (Σ − Σ_H)² δΔ₂/M. There δΔ₂ is
    a multiple of δΔ, averaged over the time for which the impurity remembers its state.
    """
    return np.asarray(_FELT * dynamic @ misfit @ dynamic.swapaxes(1, 2))


def _switch(x: Array | float, threshold: Array) -> Array:
    """Rises smoothly from 0 to 1 as x passes the threshold, lest a loop jitter."""
    return np.asarray(x**8 / (x**8 + threshold**8 + 1e-300))


def _widened(error: Array) -> Array:
    """A difference of two curves has zeros where the error need not."""
    return np.asarray(scipy.ndimage.maximum_filter1d(error, 5, axis=0))
