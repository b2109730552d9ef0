"""What the misfit of the baths on the real axis does to currents and to functions of real time.

The impurity is replaced by stand-ins that scatter elastically, and so can be solved with the given baths
as well as with the fitted ones. One has the atom's Green's function, the other a level at its centre of
weight. Without interaction both are the impurity itself. Every error is that of the worse stand-in.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import expit

from ..bath import Hybridization
from ..bath.modes import BathModes
from ..engines.baths import Baths
from ..model import Problem, Reservoir, Scales
from ..model.eigenstates import LehmannGreen
from ..model.problem import atomic_green
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import dagger, imaginary_part
from ..runtime.deadline import check_deadline

Voltages = Mapping[str, float]  # by which leads are raised

_LINE_WIDTH = 1e-5  # of a bound state, in units of the level broadening or the temperature
_INELASTIC = 0.6  # the most that interaction adds to a width, in units of the level broadening
_MOST_NODES = 6000
_MOST_ASKED = 60  # frequencies or times at which a function is compared


def _resolved(
    w: Array, function: Callable[[Array], Array], allowed: Callable[[Array], Array | float]
) -> tuple[Array, Array]:
    """Nodes and values, with each step halved until its length times the change over it is `allowed`."""
    values = function(w)
    while len(w) < _MOST_NODES:
        check_deadline()
        middles, change = (w[1:] + w[:-1]) / 2, abs(np.diff(values, axis=0)).reshape(len(w) - 1, -1).max(1)
        rough = np.flatnonzero(np.diff(w) * change > allowed(middles))
        if not len(rough):
            break
        w = np.insert(w, rough + 1, middles[rough])
        values = np.insert(values, rough + 1, function(middles[rough]), axis=0)
    return w, values


def _around(centre: float, core: float, reach: float) -> Array:
    end = np.arcsinh(reach / core)
    return centre + core * np.sinh(np.linspace(-end, end, 2 * int(end / 0.06) + 3))


def _some(values: Array) -> Array:
    """The first values, and a few of the others."""
    count = _MOST_ASKED // 2
    places = np.append(np.geomspace(1, len(values), count), np.linspace(1, len(values), count))
    return values[np.unique(places.astype(int) - 1)]


@dataclass(frozen=True, eq=False)
class _Table:
    """One reservoir. Both versions are interpolated between the same nodes, so that this error cancels."""

    reservoir: Reservoir
    w: Array
    values: Array  # (nodes, 3, n, n): the given Δ, the fitted Δ, and the fit's excess of filled states

    def at(self, w: Array) -> tuple[Array, Array]:
        """Δ and its filled part of −Im Δ, each as (points, given or fitted, n, n)."""
        bath, values = self.reservoir.hybridization, interpolated(w, self.w, self.values)
        filled = -_fermi(bath, w)[:, None] * imaginary_part(values[:, :2])
        filled[:, 1] += values[:, 2]
        return values[:, :2], filled


def _fermi(bath: Hybridization, w: Array) -> Array:
    return expit(-bath.beta * (w - bath.mu))[:, None, None]


@dataclass(frozen=True, eq=False)
class _Scattering:
    """The solution of one stand-in. Matrices have the shape (nodes, given or fitted, n, n)."""

    w: Array
    green: Array
    filled: Array  # the spectra of occupied and of empty states
    empty: Array
    currents: dict[str, Array]  # given and fitted

    @property
    def edges(self) -> Array:
        return np.concatenate([self.w[:1], (self.w[1:] + self.w[:-1]) / 2, self.w[-1:]])

    def masses(self, spectrum: Array) -> Array:
        """The weight of each mode at each node."""
        return np.diff(self.edges)[:, None, None] * np.einsum("wvii->wvi", spectrum).real

    def amplitudes(self, spectrum: Array, times: Array) -> Array:
        return np.einsum("tw,wvi->vti", np.exp(-1j * np.outer(times, self.w)), self.masses(spectrum))

    def bubble(self, z: float) -> Array:
        """For a particle in one mode and a hole in another, as (given or fitted, n, n)."""
        edges, steps = self.edges, np.diff(self.edges)[:, None, None]
        integral = np.cumsum(np.pad(steps * np.einsum("wvii->wvi", self.green), ((1, 0), (0, 0), (0, 0))), 0)
        above, below = (np.diff(interpolated(edges + x, edges, integral), axis=0) / steps for x in (z, -z))
        masses = self.masses(self.filled)
        return np.einsum("wvi,wvj->vij", above, masses) + np.einsum("wvi,wvj->vij", masses, below.conj())


class Misfit:
    """The errors that `baths` cause in place of the reservoirs, which must be known on the real axis."""

    def __init__(self, problem: Problem, scales: Scales, baths: Baths) -> None:
        self._problem, self._scales = problem, scales
        self._tables, solved = [], list(zip(baths.modes, baths.shares, strict=True))
        for r in problem.reservoirs:
            fit, shares = next((fit, s) for fit, s in solved if fit.orbitals == r.modes and r.name in s)
            self._tables.append(self._table(r, fit, shares[r.name]))

    @cached_property
    def _stand_ins(self) -> list[LehmannGreen]:
        problem, scales = self._problem, self._scales
        atom = atomic_green(problem, scales.centre, scales.temperature, scales.broadening + scales.bias)
        if problem.is_free:
            return [atom]
        levels, orbitals = np.linalg.eigh(np.tensordot(atom.poles, atom.weights[:, 0], 1))
        projectors = np.einsum("ip,jp->pij", orbitals, orbitals.conj())
        return [atom, LehmannGreen(levels, np.stack([projectors, 0 * projectors], 1))]

    def _table(self, reservoir: Reservoir, fit: BathModes, share: float) -> _Table:
        bath, scales = reservoir.hybridization, self._scales
        height = abs(bath.at(bath.probes())).max()

        def both(w: Array) -> Array:
            greater, lesser = (share * x for x in fit.propagators(w + 0j))
            excess = imaginary_part(_fermi(bath, w) * (greater + lesser) - lesser)
            return np.stack([bath.at(w + 1e-9j / bath.beta), greater + lesser, excess], 1)

        start = _around(bath.mu, 2 / bath.beta, 10 * np.ptp(scales.window))
        w, values = _resolved(start, both, lambda w: 3e-4 * height * np.hypot(1 / bath.beta, w - bath.mu))
        return _Table(reservoir, w, values)

    def _leads(self, w: Array, voltages: Voltages) -> dict[str, Array]:
        """Δ and the filled part of each lead, on all modes."""
        shape = 2, len(w), 2, *self._problem.levels.shape
        sums = {table.reservoir.name: np.zeros(shape, complex) for table in self._tables}
        for table in self._tables:
            name, modes = table.reservoir.name, table.reservoir.modes
            rows, columns = np.ix_(modes, modes)
            sums[name][..., rows, columns] += table.at(w - voltages.get(name, 0.0))
        return sums

    def _total(self, w: Array, voltages: Voltages) -> Array:
        return np.sum([delta for delta, _ in self._leads(w, voltages).values()], axis=0)

    def _damped(self) -> Iterator[_Scattering]:
        """With a width for the inelastic scattering, which grows as the variance of the atomic spectrum."""
        atom, scales = self._stand_ins[0], self._scales
        weight, mean, square = (np.tensordot(atom.poles**k, atom.weights[:, 0], 1) for k in range(3))
        variance = abs(square @ weight - mean @ mean).max() * (len(self._stand_ins) > 1)
        return self._scattering({}, _INELASTIC * min(scales.broadening, variance / scales.width))

    def _scattering(self, voltages: Voltages, damping: float = 0.0) -> Iterator[_Scattering]:
        scales, n = self._scales, self._problem.n_modes
        line_width = damping + _LINE_WIDTH * min(scales.broadening, scales.temperature)
        shifted = [(table, voltages.get(table.reservoir.name, 0.0)) for table in self._tables]
        start = np.unique(np.concatenate([table.w + shift for table, shift in shifted]))
        start = start[np.append(True, np.diff(start) > 1e-9 * scales.temperature)]
        for stand_in in self._stand_ins:

            def green(w: Array, stand_in: LehmannGreen = stand_in) -> Array:
                atom = stand_in(w + 1j * line_width)[0][:, None]
                delta = self._total(w, voltages)
                return np.linalg.solve(np.eye(n) - atom @ delta, np.broadcast_to(atom, delta.shape))

            w, g = _resolved(start, green, lambda w: 3e-3)
            rates = {
                name: (filled, -imaginary_part(delta) - filled)
                for name, (delta, filled) in self._leads(w, voltages).items()
            }
            filled, empty = g @ np.sum(list(rates.values()), axis=0) @ dagger(g) / np.pi
            currents = {
                name: 2 * np.einsum("w,wvii->v", np.gradient(w), inward @ empty - outward @ filled).real
                for name, (inward, outward) in rates.items()
            }
            bound = -imaginary_part(g) / np.pi - filled - empty
            fermi = np.mean([_fermi(t.reservoir.hybridization, w - x) for t, x in shifted], 0)[:, None]
            yield _Scattering(w, g, filled + fermi * bound, empty + (1 - fermi) * bound, currents)

    def of_currents(self, voltages: Voltages | None = None, least: float = 0.0) -> float:
        """Relative to the largest stationary current, but not to `least` or one that a tiny bias drives."""
        least = max(least, self._scales.least_current)
        currents = (np.transpose(list(s.currents.values())) for s in self._scattering(voltages or {}))
        return max(_relative(of_leads, least) for of_leads in currents)

    def of_admittance(self, lead: str, biased: str, w: Array, least: float, slack: float) -> float:
        """Relative to the largest value at `w`, or to `least`; at ω ≠ 0, divided by `slack`.

        A voltage of frequency ω probes the stationary current at the biases ±ω, as Tien and Gordon found.
        """

        @cache
        def slopes(step: float) -> list[Array]:
            pairs = zip(self._scattering({biased: step}), self._scattering({biased: -step}), strict=True)
            return [(high.currents[lead] - low.currents[lead]) / (2 * step) for high, low in pairs]

        steps = np.quantile(abs(w), [0, 0.1, 0.3, 1], method="nearest").clip(self._scales.temperature / 40)
        given, fitted = np.transpose([slopes(step) for step in steps], (2, 0, 1))
        errors = (abs(fitted - given) / np.maximum(abs(given).max(0), least)).max(1)
        return float(max(errors.max() / slack, errors[0] * (0 in w)))

    def of_spectra(self, w: Array, solved: Callable[[Array], Array] | None) -> float:
        """The error of G at the frequencies `w`, relative to its largest value there or near the Fermi level.

        If G was `solved` with interaction, it needs no stand-in: δG is G δΔ G, or in a Hubbard band twice it.
        """
        least = 1 / self._scales.width
        if solved is None or len(self._stand_ins) == 1:
            return max(_relative(interpolated(w, s.w, s.green).swapaxes(0, 1), least) for s in self._damped())
        green, (given, fitted) = solved(w + 0j), self._total(w, {}).swapaxes(0, 1)
        return _relative(np.array([green, green + 2 * green @ (fitted - given) @ green]), least)

    def of_bubbles(self, w: Array) -> float:
        """The error of a response at the frequencies `w`, relative to its largest value there or at 2πT."""
        w, thermal = _some(np.unique(abs(w))), 2 * np.pi * self._scales.temperature
        bubbles = ((np.stack([s.bubble(z) for z in w], 1), s.bubble(thermal)) for s in self._damped())
        return max(_relative(values, abs(unit).max()) for values, unit in bubbles)

    def in_time(self, times: Array) -> float:
        """The error of the amplitudes that a particle or a hole survives for these times."""
        times = _some(times)
        return max(_relative(s.amplitudes(x, times), 1) for s in self._damped() for x in (s.filled, s.empty))

    def of_relaxation(self, duration: float) -> float:
        """The error of a population's rate of decay. An error x in it changes the population by up to x/e."""
        times = _some(np.linspace(0, duration, 1000))
        populations = (abs(s.amplitudes(s.filled + s.empty, times)) ** 2 for s in self._damped())
        return np.e * max(_relative(population, 1) for population in populations)


def _relative(values: Array, least: float) -> float:
    given, fitted = values
    return float(abs(fitted - given).max() / (max(abs(given).max(), least) or 1))
