"""Σ(ω) and G(ω) as they are handed out, and their error at each frequency.

An engine solves the fitted bath, whose Δ(ω) has ripples and round edges. Σ depends on Δ far more smoothly
than G does, so G(ω) is rebuilt from Σ and the Δ(ω) that was given. Σ is first rid of the misfit's `echoes`,
and made to obey what holds exactly: particle-hole symmetry if the problem has it, the thermal rule of
`_thermal_offset`, and Im Σ ≤ 0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from ..bath import Hybridization
from ..bath.continuation import best_guess, left_open
from ..engines.baths import Baths
from ..engines.task import Task
from ..model.polynomial import particle_hole_asymmetry
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, inverse, positive_part, real_part
from .echoes import Echoes, has_echoes
from .part import PartialSolution, RealAxis, propagated

_FELT = 2.0  # δΔ₂ over δΔ where no echo is measured; about three in a Mott insulator
_RELAXATION = 0.3  # the rate at which the impurity forgets its state, over −Im Δ at the Fermi level
_THERMAL_SPAN = 1.5  # in units of πT; further out Im Σ is no polynomial, further in noise is magnified
_COLD = 0.18  # Im Σ(iω₀) G(iω₀), at which the thermal rule is some 5% off
_SLOW = 0.5  # πT over the broadening by the bath, from which the rule is further off than an engine
_GAPPED = 0.02  # −Im Δ at the Fermi level over its largest value
_GAIN = 2.7  # the factor by which the error falls from one resolution to the next
_SPREAD = 0.2  # the share of the largest error that is found even where the estimate has a zero
_METALLIC = 0.1  # below this A(0) over the largest A(ω), transport no longer depends on Im Σ(0)


class SpectralErrors(NamedTuple):
    """Those of A(ω) over its largest value, and the relative one of Im Σ near the Fermi level."""

    truncation: float
    fit: Callable[[Baths], float]  # for any fit of the same reservoirs
    total: float
    rate: float
    left_open: float = 0.0  # by imaginary-axis data
    has_line: bool = False  # whether G has a pole that falls between the frequencies


class Spectra:
    """What the results of one task have in common on the real axis."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem, scales = task, task.problem, task.scales
        (low, high), mesh, step = scales.window, task.controls.frequencies, scales.temperature / 4
        # The tails of Hubbard bands lie beyond the window.
        self._span = low, high = low - (high - low) / 4, high + (high - low) / 4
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

    def _given(self, w: Array) -> Array:
        return self._summed(lambda bath: self._guesses[bath].retarded(w))

    def _above(self, z: Array) -> Array:
        return self._summed(lambda bath: self._guesses[bath].at(z))

    @cached_property
    def _given_on_mesh(self) -> Array:
        return self._given(self.mesh)

    @cached_property
    def _felt_at(self) -> Array:
        """The points at which Σ feels Δ."""
        scales, w = self.task.scales, self.w[::2]
        fermi_level = np.array([scales.centre + 0.1j * scales.temperature])
        damping = -self._above(fermi_level)[0].diagonal().imag
        rate = _RELAXATION * damping[damping > 0].min(initial=scales.width)
        return np.asarray(w + 1j * np.hypot(rate, np.gradient(w) / 2))

    @cached_property
    def _felt(self) -> Array:
        return self._above(self._felt_at)

    def _is_symmetric(self, part: PartialSolution) -> bool:
        """Whether c → c† leaves the Hamiltonian and the fitted bath as they are."""
        if self.problem.equilibrium is None or self.problem.equilibrium[1] or self.problem.is_restricted:
            return False
        width = self.task.scales.width
        change = particle_hole_asymmetry(self.problem.hamiltonian, range(self.problem.n_modes))
        z = width * np.array([0.3 + 0.1j, 2 + 0.5j])
        odd = part.hybridization(z) + part.hybridization(-z.conj()).conj()
        return bool(max(change, abs(odd).max()) < 1e-7 * width)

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
        """1 in a Fermi liquid, and 0 once T nears the width of its resonance, where no polynomial will do.

        It is 0 too if the bath lets the impurity keep its state for longer than 1/πT, however small Σ is.
        """
        scales = self.task.scales
        z = np.array([scales.centre + 1j * np.pi * scales.temperature])
        warmth = abs(imaginary_part(part.self_energy(z)) @ part.green(z))[0].diagonal()
        forgets = _switch(_SLOW * scales.broadening, np.pi * scales.temperature)
        return np.asarray(forgets * _switch(_COLD, np.maximum.outer(warmth, warmth)))

    def _gaplessness(self, part: PartialSolution) -> Array:
        """0 where the bath has a gap. Im Σ then vanishes over whole ranges, and a shift makes it acausal."""
        spectrum = abs(part.hybridization(np.append(self.task.scales.centre, self.w) + 0j).imag)
        share = (spectrum[0] / (spectrum.max(axis=0) + 1e-300)).diagonal()
        return _switch(np.minimum.outer(share, share), _GAPPED)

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
            10 * abs(offset - other_offset) + accuracy * min(largest, axis.width), 10 * accuracy * axis.width
        )
        trust = self._coherence(part) * _switch(abs(offset), 2 * doubt) * _switch(possible, abs(offset))
        trust *= self._gaplessness(replace(part, real_axis=axis))
        return replace(axis, offset=trust * offset), replace(axis, offset=trust * other_offset), trust * doubt

    def _left_open(self, bath: Hybridization) -> Array:
        guess = self._guesses[bath]
        return left_open(guess if guess.on_real_axis else bath, guess.at, self.w)

    def _with_given_bath(self, part: PartialSolution, baths: Baths) -> RealAxis:
        """An axis with the given Δ(ω) and its error, but as yet with no offset and no error of Σ."""
        w, scales, zero = self.w, self.task.scales, np.zeros(part.levels.shape)
        if self._is_known:
            missing = self._given_on_mesh - part.hybridization(self.mesh + 0j)
            error = self._summed(self._left_open).real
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
    ) -> tuple[RealAxis, SpectralErrors]:
        """The axis of `part`. `neighbour` is the next resolution, or the part itself if that is exact."""
        w, other = self.w, neighbour or part
        axis, echoes = self._with_given_bath(part, baths), None
        if self._is_known and has_echoes(self.task) and not baths.leak:
            echoes = Echoes(self.task, part, self._given, self._above, self._span)
            echo, response = echoes.missing(self.mesh), echoes.response(self.mesh, axis.is_symmetric)
            axis = replace(axis, static=echoes.static, echo=echo, response=response)
        axis, other_axis, doubt = self._without_offset(axis, part, other)
        sigma, green = part.corrected(w, axis), replace(part, real_axis=axis).green(w + 0j)
        spectrum, dynamic = abs(imaginary_part(green)), self._dynamic_part(part, sigma)

        def in_spectrum(error: Array) -> float:
            return float(propagated(green, error).max() / spectrum.max())

        change = (sigma - other.corrected(w, other_axis)) / (_GAIN - 1)
        acausal = 2 * abs(positive_part(imaginary_part(sigma))) * (not part.is_restricted)
        truncation = _widened(abs(change) + acausal) + doubt * abs(axis.envelope(w))
        misfit = cache(partial(self._misfit, dynamic, part, echoes))
        # An error of the distribution function, and a share of the worst other one, reach all frequencies.
        fit = misfit(baths)
        reach = np.minimum(abs(sigma - sigma[[0, -1]].mean(axis=0).real), abs(inverse(green)))
        fit = fit + (baths.error / 2 + _SPREAD * min(in_spectrum(truncation + fit), 1)) * reach
        error = np.hypot(truncation, fit) + _through(
            dynamic, _FELT * axis.hybridization_error * self._reaches_self_energy()
        )
        unknown = in_spectrum(axis.hybridization_error) * part.report.continued
        off_axis = part.report.broadening * np.eye(len(part.levels))
        axis = replace(
            axis,
            self_energy_error=error if neighbour else error * np.nan,
            hybridization_error=axis.hybridization_error + off_axis,
        )
        if neighbour is None:
            return axis, SpectralErrors(np.inf, lambda baths: 0.0, np.inf, np.inf)

        def near_fermi_level(table: Array) -> Array:
            return table[abs(w - axis.centre) <= np.pi * self.task.scales.temperature].diagonal(0, 1, 2)

        rate = near_fermi_level(abs(sigma.imag)).mean(axis=0) + 1e-10 * axis.width
        rate_error = near_fermi_level(abs(change.imag) + acausal + doubt).max(axis=0)
        is_metal = np.minimum(near_fermi_level(spectrum).min(axis=0) / spectrum.max() / _METALLIC, 1) ** 2
        total = in_spectrum(error + axis.hybridization_error)
        relative = float((is_metal * rate_error / rate).max())
        has_line = bool(abs(green).max() > 2 * spectrum.max())

        def by_fit(baths: Baths) -> float:
            """To first order, which shows progress even where a sharp line is still out of place."""
            return float((abs(green) @ misfit(baths) @ abs(green)).max() / spectrum.max())

        return axis, SpectralErrors(in_spectrum(truncation), by_fit, total, relative, unknown, has_line)

    def _dynamic_part(self, part: PartialSolution, sigma: Array) -> Array:
        """|Σ − Σ_H|/√M, where Σ → Σ_H + M/ω."""
        far = 1e3j * np.ptp(self.w)
        tail = part.self_energy(np.array([far]))
        moment = abs(far * imaginary_part(tail))[0].diagonal() + (1e-8 * self.task.scales.width) ** 2
        return np.asarray(abs(sigma - real_part(tail)) / moment**0.5) * (not part.is_restricted)

    def _misfit(self, dynamic: Array, part: PartialSolution, echoes: Echoes | None, baths: Baths) -> Array:
        """The error of Σ(ω) that comes from the misfit of Δ(ω) in these baths."""
        if not self._is_known:
            return 0 * dynamic
        if echoes:
            return _through(dynamic, _widened(echoes.doubt(self.w, baths))[:, :, None] * np.eye(2))
        misfit = abs(self._felt - replace(part, baths=baths.modes).hybridization(self._felt_at))
        return _through(dynamic, _FELT * _widened(interpolated(self.w, self._felt_at.real, misfit)))

    def _reaches_self_energy(self) -> Array:
        """The share that is left of what imaginary-axis data leave open, after the blur that Σ sees."""
        if not self._is_known:
            return np.ones(1)
        fineness = np.hypot(self.w, np.pi * self.task.scales.temperature) / 60
        return np.asarray(np.exp(-self._felt_at.imag.min() / fineness))[:, None, None]


def _through(dynamic: Array, change: Array) -> Array:
    """δΣ = (Σ − Σ_H)² δΔ₂/M, from a `change` of the Δ₂ in Σ = Σ_H + M/(ω − ε − Δ₂)."""
    return np.asarray(dynamic @ change @ dynamic.swapaxes(1, 2))


def _switch(x: Array | float, threshold: Array | float) -> Array:
    """Rises smoothly from 0 to 1 as x passes the threshold, lest a loop jitter."""
    return np.asarray(x**8 / (x**8 + threshold**8 + 1e-300))


def _widened(error: Array) -> Array:
    """A difference of two curves has zeros where the error need not."""
    return np.asarray(scipy.ndimage.maximum_filter1d(error, 5, axis=0))
