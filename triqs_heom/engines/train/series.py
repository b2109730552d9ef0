"""Correlation functions of the stationary state, from their time series, which sums of poles continue."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import null_space

from ...bath.lorentzian import fermi_sum
from ...model import Polynomial, TwoTime
from ...model.eigenstates import lehmann_sum
from ...model.polynomial import add, adjoint, normal_ordered
from ...model.questions import WEIGHTS
from ...numerics.arrays import Array
from ...numerics.propagation import Unstable
from ..sparse.dynamics import from_fluctuations
from .cores import TierZero, acted_on
from .operators import Charge, product
from .relaxation import Relaxed
from .resolution import Resolution
from .sweeps import Train
from .system import System

_SHORTER = 0.8  # the share of a series from which it is continued a second time, to judge the first
_PROLONGED = 1.2 ** np.arange(5)  # the lengths that are tried, until the series can be continued
_CONTINUATION_SHARE = 1 / 12  # of the accuracy
_GROWTH = 3.0  # of a correlation function over its bound
_WIDEST = 150  # samples that one window of a series holds
_SHARPEST = 0.01  # the least damping of a pole, times the length of the series
_SIGNIFICANT = 2  # times the noise, for the amplitude of a pole whose damping a series can tell
_BRIEF = np.array([-1j, -2j, 1 - 1j, -1 - 1j])  # poles that only the first steps see, times the step


class PoleSum(NamedTuple):
    poles: Array  # (P,), below the real axis
    residues: Array  # (P, functions)

    def __call__(self, z: Array) -> Array:
        return 1 / (z[:, None] - self.poles) @ self.residues

    def in_time(self, times: Array) -> Array:
        return np.exp(-1j * times[:, None] * self.poles) @ self.residues


def fitted(series: Array, step: float, noise: float, moments: list[Array]) -> PoleSum:
    """series[n, f] ≈ Σ residue · exp(−i·pole·n·step), and exactly Σ residue · poleᵏ = moments[f][k].

    The poles are those of the ESPRIT method. `noise` is relative to the largest value of each function.
    """
    sizes = abs(series).max(0)
    scaled = series / (units := np.maximum(sizes, 0.1 * sizes.max() or 1))
    width = min(len(series) // 2, _WIDEST)
    hankel = sliding_window_view(scaled, width, axis=0).reshape(-1, width)
    _, weights, vectors = np.linalg.svd(hankel, full_matrices=False)
    signal = vectors[: int(np.clip((weights > noise * np.sqrt(len(hankel))).sum(), 1, 0.8 * width))].T
    factors = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    poles = 1j * np.log(factors[abs(factors) > 0.05])
    poles = np.append(poles.real - 1j * np.maximum(abs(poles.imag), _SHARPEST / len(series)), _BRIEF)
    # A pole that fits the noise would show as a sharp line. So none is narrower than the series can tell.
    amplitudes = abs(_residues(series, poles, step, noise, moments) / units).max(1)
    uncertainty = _SIGNIFICANT * noise / np.maximum(amplitudes, _SIGNIFICANT * noise) / len(series)
    poles = poles.real + 1j * np.minimum(poles.imag, -uncertainty)
    return PoleSum(poles / step, _residues(series, poles, step, noise, moments))


def _residues(series: Array, poles: Array, step: float, noise: float, moments: list[Array]) -> Array:
    """The poles are in units of 1/step."""
    waves, residues = np.exp(-1j * np.arange(len(series))[:, None] * poles), []
    for values, exact in zip(series.T, moments, strict=True):
        powers = np.arange(len(exact))
        fixed = np.linalg.lstsq(rows := poles ** powers[:, None], exact * step**powers, rcond=None)[0]
        free = null_space(rows)
        matrix = np.vstack([waves @ free, noise * np.eye(free.shape[1])])
        wanted = np.append(values - waves @ fixed, np.zeros(free.shape[1]))
        residues.append(fixed + free @ np.linalg.lstsq(matrix, wanted, rcond=None)[0])
    return np.array(residues).T


@dataclass(frozen=True, eq=False)
class PoleGreen:
    """G and ΣG as sums over poles below the real axis."""

    poles: Array  # (P,)
    weights: Array  # (P, 2, N, N)
    is_symmetric: bool  # whether time reversal holds
    error: float  # on the Matsubara axis, from the continuation of the time series
    reversal: Array | None = None  # the T with which G = T Gᵀ T† then holds, if it is not the identity

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """G and F = GΣ for Im z ≥ 0, each of shape (len(z), N, N)."""
        both = lehmann_sum(lambda x: 1 / (x - self.poles), z, self.weights).swapaxes(2, 3)
        green, sigma = both[:, 0].swapaxes(1, 2), np.linalg.solve(both[:, 0], both[:, 1]).swapaxes(1, 2)
        if self.is_symmetric:
            T = np.eye(green.shape[1]) if self.reversal is None else self.reversal
            green, sigma = ((x + T @ x.swapaxes(1, 2) @ T.conj().T) / 2 for x in (green, sigma))
        return green, green @ sigma


def steps_of(system: System, resolution: Resolution) -> tuple[float, int]:
    step = system.fast * resolution.step
    return step, ceil(resolution.duration * system.lasting / step)


def _series(
    system: System,
    state: Relaxed,
    resolution: Resolution,
    source: Polynomial,
    sides: tuple[int, int],
    probes: list[Polynomial],
) -> Iterator[Array]:
    """Ever longer series [time, probe] of Tr[probe · x(t)]. x(0) is the source on either side of ρ."""
    sites, conserved = state.sites, system.conserved
    cores = acted_on(state.cores, product(source, sides, conserved), sites, conserved)
    is_neutral = conserved.of_term(next(iter(source))) == conserved.zero
    pinned = system.readout(probes + [{(): 1}] * is_neutral)
    train = Train(state.liouvillian, cores, pinned, resolution.truncation(system.side_weight), 1.0)
    bounds = sum(map(abs, source.values())) * np.array([sum(map(abs, p.values())) for p in probes])
    bounds *= sites[-1].units.max() if state.field else 1
    (step, usual), readout, values = steps_of(system, resolution), system.readout(probes), list[Array]()
    for length in np.ceil(usual * _PROLONGED):
        while len(values) <= length:
            if values:
                train.sweep(step, len(values) / length)
            values.append(TierZero(train.cores(), sites).read(readout))
            if not (abs(values[-1]) <= _GROWTH * bounds).all():
                raise Unstable("The tensor train grows without bound.")
        yield np.array(values)


def green_function(system: System, state: Relaxed, resolution: Resolution) -> PoleGreen:
    """One column for each class of equivalent flavours, with ΣG = ⟨⟨[c, H_int]; c†⟩⟩."""
    count, fock, of_term = system.count, system.fock, system.conserved.of_term
    hamiltonian, rho = fock.matrix(system.hamiltonian), state.density_matrix
    z, step = 1j * system.task.scales.probes[:4].imag, steps_of(system, resolution)[0]
    tolerance = max(_CONTINUATION_SHARE * system.task.controls.accuracy, 5 * resolution.noise)

    def column(j: int) -> tuple[Array, Array, float, float]:
        """Poles, weights, the change of G(iωₙ) if the end of the series is left out, and its size."""
        rows = [i for i in range(count) if of_term(((True, i),)) == of_term(((True, j),))]
        c: list[Polynomial] = [{((False, i),): 1} for i in rows]
        probes = c + [_commutator(x, system.interaction) for x in c]
        creator, moments = fock.creator(j), []
        later = hamiltonian @ creator - creator @ hamiltonian
        for k, matrix in enumerate(map(fock.matrix, probes)):
            pairs = [(matrix, creator), (matrix, later)]
            if k < len(rows):
                pairs.append((matrix @ hamiltonian - hamiltonian @ matrix, later))
            moments.append(np.array([(x @ y + y @ x).multiply(rho.T).sum() for x, y in pairs]))
        for i in (bath := system.baths[j]).orbitals:
            total = bath.coupling @ (bath.greater + bath.lesser)  # the j-th row of a Hermitian matrix
            moments[rows.index(i)][2] += total[0, bath.orbitals.index(i)].conjugate()
        of_phonons = [{((False, i), *m): x for m, x in state.field.items()} for i in rows]
        probes[len(rows) :] = map(add, probes[len(rows) :], of_phonons)
        for series in _series(system, state, resolution, {((True, j),): 1}, (1, 1), probes):
            if state.field:  # their state is not known apart from the series, which has the first moments
                at_first = series[0, len(rows) :]
                firsts = (
                    x[:2] + [0, y - z[0]]
                    for x, y, z in zip(moments, at_first, moments[len(rows) :], strict=False)
                )
                moments = [*firsts, *at_first[:, None]]
            best = fitted(series, step, resolution.noise, moments)
            other = fitted(series[: ceil(_SHORTER * len(series))], step, resolution.noise, moments)
            change, size = (abs(x[:, : len(rows)]).max() for x in (best(z) - other(z), best(z)))
            if change <= tolerance * size:
                break
        weights = np.zeros((len(best.poles), 2, count, count), complex)
        residues = best.residues.reshape(-1, 2, len(rows))
        for k, (first, (image, phases)) in enumerate(system.equivalent):
            if first == j:
                weights[:, :, np.array(image)[rows], k] = residues * phases[rows] / phases[j]
        return best.poles + system.mu, weights, change, size

    columns, rotation = system.task.controls.ranks.map(column, system.distinct), system.arrangement.rotation
    poles, weights, changes, sizes = zip(*columns, strict=True)
    of_modes = rotation @ np.concatenate(weights) @ rotation.conj().T
    reversal = rotation @ system.time_reversal.matrix @ rotation.T if system.time_reversal else None
    error = float(max(changes) / max(sizes))
    return PoleGreen(np.concatenate(poles), of_modes, reversal is not None, error, reversal)


def two_time(system: System, state: Relaxed, resolution: Resolution, question: TwoTime) -> Array:
    """A commutator follows from the anticommutator, which stays well defined where little relaxes."""
    points, count = question.points, len(question.operators)
    parts: dict[Charge, dict[int, Polynomial]] = {}
    for i, given in enumerate(question.operators):
        operator = system.arrangement.operator(given)
        mean = system.fock.matrix(operator).multiply(state.density_matrix.T).sum()
        for monomial, value in normal_ordered(add(operator, {(): -mean})).items():
            parts.setdefault(system.conserved.of_term(monomial), {}).setdefault(i, {})[monomial] = value

    is_shifted = system.mu and any(charge[0] for charge in parts)
    is_indirect = question.order == "commutator" and not (points.are_times or is_shifted)
    poles, weights = fermi_sum(system.beta, 4 * np.ptp(system.task.scales.window))
    x = np.append(points.values, poles) if is_indirect else points.values
    values, step = np.zeros((len(x), count, count), complex), steps_of(system, resolution)[0]
    sides = WEIGHTS["anticommutator" if is_indirect else question.order]
    for charge, members in parts.items():
        for j, operator in members.items():
            series = next(_series(system, state, resolution, adjoint(operator), sides, [*members.values()]))
            found = fitted(series, step, resolution.noise, list(series[0][:, None]))
            found = found._replace(poles=found.poles - charge[0] * system.mu)
            values[:, list(members), j] += found.in_time(x) if points.are_times else found(x)
    if is_indirect:
        return from_fluctuations(points.values, values[: -len(poles)], poles, values[-len(poles) :], weights)
    return values


def _commutator(x: Polynomial, y: Polynomial) -> Polynomial:
    """[x, y] in normal order."""
    terms = (({m + n: a * b}, {n + m: -a * b}) for m, a in x.items() for n, b in y.items())
    return normal_ordered(add(*chain(*terms)))
