"""How Σ(ω) of one orbital echoes the fine structure of Δ(ω), and so what the misfit of Δ(ω) does to it.

Write Σ = Σ_H + M/(ω − ε − Δ₂). Beside a smooth part, Δ₂ holds three echoes of the bath: that of the same spin
at ω, that of the other spin after a flip, and that of the other spin's holes after a pair has formed. In
Hubbard's third approximation each has the strength one. In truth each is blurred by the rate at which the
impurity forgets its state, so a Mott insulator has sharp echoes and a good metal none.

The ripples and the round edges of the fitted Δ show in the engine's Δ₂. A regression on them gives the
strength and the blur of the echoes, and with those the echo of the fit is exchanged for that of the given Δ.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np
import scipy

from ..bath.modes import total_propagators
from ..engines.task import Task
from ..numerics.arrays import Array, interpolated
from ..numerics.hilbert import PiecewiseLinear
from .bath_table import is_regular, tabulated, with_steps
from .given_bath import GivenBath
from .raw import Raw
from .self_energy import RESOLVED, Function

_BLURS = np.array([0.0, 0.1, 0.3, 1.0, 3.0])  # the rates that are tried, over −Im Δ near the Fermi level
_USUAL = 2  # the index of the one that is assumed of whatever the regression does not explain
_POINTS, _STRIDE = 1025, 2  # of the regression, and of the third difference that leaves the fine structure
_STRETCHES = 25  # of the frequency range, each with strengths of its own
_RIDGE = 0.1
ECHO_ERROR = 0.1  # the relative error of an echo that was found
_UNEXPLAINED = 2 / 3  # the strength that each may have where none was
_STRONGEST = 3.0  # for an echo from any frequency, whose strength is judged by the damping
_FAINT = 0.03  # of the largest damping by echoes
_ELASTIC = 1.2  # the most by which the regression misses an echo that does all of the damping
_NARROW, _FINE, _COARSE = 0.01, 0.03, 0.1  # of the width of the spectrum
_REMOTE = 0.6  # the strength with which a coarse misfit acts at other frequencies


def has_echoes(task: Task) -> bool:
    """Whether it is one interacting orbital, whose spins nothing mixes, and the spectrum is sought.

    A loop that does not seek it has fits that are too blunt for their echoes to be exchanged.
    """
    problem, is_wanted = task.problem, task.controls.seeks_spectrum
    is_diagonal = all(len(reservoir.modes) == 1 for reservoir in problem.reservoirs)
    is_plain = not (problem.is_free or problem.is_restricted)
    return is_wanted and problem.n_modes == 2 and is_plain and is_diagonal and not problem.levels[0, 1]


class Echoes:
    """Tables have the axes (frequency, spin), and those of the echoes (frequency, spin, blur, kind)."""

    def __init__(self, task: Task, raw: Raw, given: GivenBath) -> None:
        self._raw, self._w, self._bath = raw, np.linspace(*given.span, _POINTS), given
        self._grid, self._given = tabulated(given, np.spacing(task.scales.width))
        self._splitting, self._pair = _dressed_energies(task, raw)
        scales, x = task.scales, np.linspace(-12, 12, 49)
        damping = abs(_diagonal(given.on_axis(scales.centre + scales.temperature * x)).imag)
        # What one spin hears is blurred by the motion of the other.
        self._rates = np.outer(np.average(damping, axis=0, weights=np.cosh(x / 2) ** -2)[::-1], _BLURS)
        self._width = scales.width
        coarse, fine = _COARSE * scales.width, max(self._rates[:, _USUAL].mean(), _FINE * scales.width)
        self._lines = (self._w[::4] + 1j * np.array([[coarse], [fine]])).ravel()
        self._on_lines = _diagonal(given.above(self._lines))
        static, self._moment = raw.tail(scales)
        self.static = static.diagonal().real

    def _heard(self, w: Array, blurred: Callable[[Array, float], Array]) -> Array:
        """The three echoes at each blur, of the function that `blurred` gives at ω + i·rate."""

        def at(rate: float) -> Array:
            flipped = blurred(w + self._splitting, rate)[:, 1], blurred(w - self._splitting, rate)[:, 0]
            holes = -blurred(self._pair - w, rate)[:, ::-1].conj()
            return np.stack([blurred(w, rate), np.stack(flipped, axis=1), holes], axis=2)

        heard = {rate: at(rate) for rate in set(self._rates.flat)}
        return np.stack(
            [np.stack([heard[r][:, s] for r in self._rates[s]], axis=1) for s in range(2)], axis=1
        )

    @cached_property
    def _strengths(self) -> tuple[Array, Array, Array]:
        """The strengths that were found, and those possible beyond them: from anywhere, and of each kind."""
        w, raw = self._w, self._raw
        dynamic = _diagonal(raw.self_energy(w)) - self.static
        second = -self._moment / (dynamic + 1e-100)  # Δ₂, but for a straight line
        echoes = self._heard(w, lambda x, rate: _diagonal(raw.hybridization(x + 1j * rate)))
        # Where Σ = Σ_H, Δ₂ has a pole that means nothing.
        weight = 1 / (self._moment + abs(second) ** 2)
        weight = scipy.ndimage.minimum_filter1d(weight, 3 * _STRIDE + 1, axis=0)
        table = np.concatenate([second[..., None], echoes.reshape(len(w), 2, -1)], axis=2)
        for _ in range(3):
            table = table[_STRIDE:] - table[:-_STRIDE]
        inner = slice(3 * _STRIDE // 2, -3 * _STRIDE // 2)
        table, centres = table * weight[inner, :, None], np.linspace(w[0], w[-1], _STRETCHES)
        windows = np.exp(-(((w[inner] - centres[:, None]) / (centres[1] - centres[0])) ** 2) / 4)
        up, down = table.swapaxes(0, 1)
        spins = [up] if np.array_equal(up, down) else [up, down]
        fits = np.array([[_regressed(x[u > 0.02] * u[u > 0.02, None]) for x in spins] for u in windows])
        fits = interpolated(w, centres, fits[:, [0, -1]])
        found, unexplained = fits[..., 1:].reshape(echoes.shape), fits[..., :1]
        of_each = abs(echoes.imag) + 1e-100
        found *= _by_damping(-second.imag, (found * of_each).sum((2, 3)))[..., None, None]
        possible = abs(second.imag)[..., None] / of_each[:, :, _USUAL]
        anywhere = np.minimum(abs(second.imag) / abs(self._given.imag).max(), _STRONGEST)
        return found, unexplained[..., 0] * anywhere, np.minimum(_UNEXPLAINED * unexplained, possible)

    def _misfit(self, fitted: Function) -> Array:
        return np.asarray(self._given - _diagonal(fitted(self._grid)))

    def _blurred(self, misfit: Array) -> Callable[[Array, float], Array]:
        """A table on the grid, at ω + i·rate."""
        grid = self._grid
        size = scipy.fft.next_fast_len(2 * len(grid))
        times = 2 * np.pi * abs(np.fft.fftfreq(size, grid[1] - grid[0]))[:, None]
        in_time = np.fft.fft(misfit, size, axis=0)
        rates = set(self._rates.flat)
        blurred = {r: np.fft.ifft(in_time * np.exp(-r * times), axis=0)[: len(grid)] for r in rates}
        return lambda x, rate: _inside(x, grid, blurred[rate])

    @cached_property
    def _with_steps(self) -> tuple[Array, Array, Array]:
        return with_steps(self._bath, self._grid, self._given)

    @cached_property
    def _missing(self) -> list[PiecewiseLinear]:
        """What 1/(Σ − Σ_H) of each spin lacks, since the engine had the fitted Δ.

        Strengths that vary with ω make it not quite analytic, which near a pole of Σ would change the pole's
        weight. So its real part is taken from its imaginary one.
        """
        grid, fitted = self._grid, self._raw.hybridization
        nodes, spectrum, steps = self._with_steps
        sharp, blurred = -1j * spectrum - _diagonal(fitted(nodes)), self._blurred(self._misfit(fitted))
        images = np.concatenate([steps + self._splitting, steps - self._splitting, self._pair - steps])
        w = np.union1d(nodes, images[(images > grid[0]) & (images < grid[-1])])
        w = w[np.diff(w, prepend=-np.inf) > RESOLVED * self._width]
        least = (grid[1] - grid[0]) / 10  # the blur that the grid can show
        echoes = self._heard(w, lambda x, r: blurred(x, r) if r > least else _inside(x, nodes, sharp))
        found = interpolated(w, self._w, self._strengths[0])
        missing = -np.einsum("wsrk,wsrk->sw", found, echoes) / self._moment[:, None]
        spectra = -missing.imag / np.pi
        spectra[:, [0, -1]] = 0
        return [PiecewiseLinear(w, spectrum) for spectrum in spectra]

    def exchanged(self, self_energy: Function) -> Function:
        """An engine's Σ(ω), with the echoes of the given Δ(ω) in place of those of the fitted one."""

        def at(w: Array) -> Array:
            dynamic, z = _diagonal(self_energy(w)) - self.static, w + 1j * np.spacing(self._width)
            diagonal = self.static + dynamic / (1 + dynamic * np.transpose([x(z) for x in self._missing]))
            return np.asarray(diagonal[:, :, None] * np.eye(2))

        return at

    def response(self, w: Array, is_symmetric: bool) -> Array:
        """The slope of 1/(Σ − Σ_H) in a narrow change of both spins' Δ."""
        is_here = np.array([True, not self._splitting, is_symmetric])
        sharpness = np.exp(-self._rates / (_NARROW * self._width))
        slope = -(self._strengths[0] @ is_here * sharpness).sum(2) / self._moment
        return interpolated(w, self._w, slope)

    def _felt(self, w: Array, misfit: Array) -> Array:
        found = interpolated(w, self._w, self._strengths[0])
        return np.asarray((found * self._heard(w, self._blurred(misfit))).sum((2, 3)))

    def unresolved(self, w: Array) -> Array:
        """The possible error of Δ₂ beside an edge of the bath, which is open between the points of the mesh.

        Each frequency gets the largest error of the mesh points that lie next to it.
        """
        points = self._bath.points
        errors = abs(self._felt(points, self._misfit(self._bath.on_axis)))
        largest, places = interpolated(w, points, errors), np.searchsorted(w, points)
        for beside in places - 1, places:
            np.maximum.at(largest, beside.clip(0, len(w) - 1), errors)
        return largest

    @cached_property
    def missed(self) -> Array:
        """The likely error there, at the points: the echo of what the table misses of the given values."""
        points, fitted, (nodes, spectrum, _) = self._bath.points, self._raw.hybridization, self._with_steps
        lacking = (spectrum + _diagonal(fitted(nodes)).imag) / np.pi
        lacking[[0, -1]] = 0
        missed = np.transpose(
            [PiecewiseLinear(nodes, x)(points + 1j * np.spacing(self._width)) for x in lacking.T]
        )
        given = _diagonal(self._bath.on_axis(points))
        missed = (missed - (given - _diagonal(fitted(points)))).real
        # What the fit misses beyond the grid is smooth here, and is restored with the Matsubara values.
        missed -= np.median(missed, axis=0)
        missed *= is_regular(missed, given)
        return self._felt(points, interpolated(self._grid, points, missed))

    def uncertainty(self, w: Array, fitted: Function) -> Array:
        """The error that the misfit of a fitted Δ leaves in Δ₂."""
        found, anywhere, possible = (interpolated(w, self._w, table) for table in self._strengths)
        echoes = abs(self._heard(w, self._blurred(self._misfit(fitted))))
        local = np.hypot(ECHO_ERROR * (found * echoes).sum((2, 3)), (possible * echoes[:, :, _USUAL]).sum(2))
        # Inelastic scattering carries the coarse part of the misfit to all frequencies, and fine structure
        # that is not explained may come from anywhere. A narrow peak outside the band is sensitive to both.
        coarse, fine = abs(self._on_lines - _diagonal(fitted(self._lines))).reshape(2, -1).max(1)
        return np.asarray(np.hypot(local, np.maximum(_REMOTE * coarse, anywhere * fine)))


def _dressed_energies(task: Task, raw: Raw) -> tuple[float, float]:
    """Those of a spin flip and of a pair, with the shifts that the bath gives the atom in second order.

    A sharp echo that is sought a few points of the mesh away from its place is not found at all.
    """
    energies = task.problem.fock_space().matrix(task.problem.screened).diagonal().real
    shifts = np.zeros(len(energies))
    for spin, without in product(range(2), range(len(energies))):
        if (held := without | 1 << spin) != without:
            z = np.array([energies[held] - energies[without] + 1j * task.scales.broadening])
            greater, lesser = total_propagators(raw.baths, z, 2)[:, 0, spin, spin].real
            shifts[[held, without]] += greater, -lesser
    empty, up, down, both = energies + shifts
    return down - up, both - empty


def _regressed(table: Array) -> Array:
    """The share of the first column that the others do not explain, and their strengths, none negative."""
    table = np.vstack([table.real, table.imag])
    if not 0 < (size := np.linalg.norm(table[:, 0])) < np.inf:
        return np.eye(table.shape[1])[0]
    wanted, design = table[:, 0] / size, table[:, 1:] / size
    lengths = np.hypot(1, np.linalg.norm(design, axis=0))
    design, ridge = design / lengths, _RIDGE
    # The ridge spreads an echo over all blurs that look alike, so it is kept below what is not explained.
    for _ in range(3):
        damped = np.vstack([design, ridge * np.eye(len(lengths))])
        strengths = scipy.optimize.nnls(damped, np.append(wanted, 0 * lengths))[0]
        if (unexplained := float(np.linalg.norm(wanted - design @ strengths))) >= ridge:
            break
        ridge = max(unexplained, _RIDGE**3)
    return np.append(unexplained, strengths / lengths)


def _by_damping(whole: Array, echoed: Array) -> Array:
    """The factor for the echoes, from −Im Δ₂ as a `whole` and the part that is `echoed`.

    The part cannot exceed the whole, which in a cold metal leaves Im Σ(0) alone. If it nearly is the whole,
    the scattering is elastic, and then the whole is the better measure. Outside the bands both are too faint
    to be compared, and their neighbourhood decides.
    """
    nearby = [scipy.ndimage.gaussian_filter1d(x, _POINTS / 100, axis=0) for x in (whole, echoed + 1e-100)]
    faint = _FAINT * echoed.max(axis=0) + 1e-100
    ratio = (whole + faint * nearby[0] / nearby[1]) / (echoed + faint)
    return np.asarray(np.interp(ratio, [0, _ELASTIC, _ELASTIC**2.5], [0, _ELASTIC, 1]))


def _inside(x: Array, grid: Array, table: Array) -> Array:
    return np.asarray(interpolated(x, grid, table) * ((x >= grid[0]) & (x <= grid[-1]))[:, None])


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, 1, 2)
