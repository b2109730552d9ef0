"""The hierarchy of one orbital with particle-hole symmetry and equal spins, in four Majorana flavours.

With 2c↑ = Γ₀ − iΓ₁ and 2c↓ = Γ₂ − iΓ₃, the Hamiltonian is −U Γ₀Γ₁Γ₂Γ₃/4. Each Γ has a copy of the bath's
modes to itself, so the auxiliary operators are symmetric under permutations of the flavours, and one label
of each orbit is stored. The truncation is that of a `Space`, and so are the results. But a response has a
fifth of the couplings, and all of them are real.

Let b†_j add the index j to a flavour's label, and f† put its Γ into the operator. With the energies E, the
couplings g and Δ^> = g (z − E)⁻¹ η of `BathModes`, the terms of `equation` for one flavour are

    d/dt = Σ Im E_jk b†_j b_k + √2 Σ (g_j f† b_j − Re η_j b†_j f + Im η_j b†_j f†),

once each b† has taken the phase e^{iπ/4} and each f† its inverse. That conserves the parity of the number
of b and f. Only U changes it, for all four flavours at once, so a label has two amplitudes. They are held
as the real and the imaginary part of one number, on which U acts as an imaginary factor.
"""

import math
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..bath.modes import BathModes
from ..numerics.arrays import ROUND_OFF, Array
from ..runtime.compiled import compiled
from ..runtime.threads import ROUND, rounds
from .hierarchy.kernel import CACHED, Matrix, aligned, row_sums

_MOST_MODES = np.iinfo(np.int64).bits - 2  # a label is held in the bits, less one for the sign and one spare
_FLAVOURS = 4
_HUGE = 1e50  # Lanczos vectors are normalized when a product of two exceeds this, or its inverse


def takes(bath: BathModes) -> bool:
    """Whether the modes are few enough, and are those of a symmetric bath with the phases of `balanced`."""
    weights = np.sqrt(bath.importance)[:, None]  # round-off is larger in the feeble modes
    energy, columns = weights * bath.energy * weights.T, np.hstack([bath.coupling.T, bath.greater])
    image = np.hstack([bath.coupling.T, bath.lesser]).conj()
    odd = max(abs(energy.real).max() / abs(energy).max(), abs(columns - image).max() / abs(columns).max())
    return len(weights) <= _MOST_MODES and odd < 1e-8


def _runs(lengths: Array) -> tuple[Array, Array]:
    """For the members of runs of these lengths, the number of the run and the place within it."""
    run = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
    return run, np.arange(len(run), dtype=np.int32) - (lengths.cumsum() - lengths).astype(np.int32)[run]


class FlavourLabels:
    """The labels of one flavour in ascending order of cost, and the couplings between them, row by row."""

    def __init__(self, costs: Array, budget: int) -> None:
        digits, spent = np.zeros(1, np.int64), np.zeros(1, np.int64)
        for index, cost in enumerate(costs):
            fits = spent + cost <= budget
            digits = np.append(digits, digits[fits] + (1 << index))
            spent = np.append(spent, spent[fits] + cost)
        order, count = np.argsort(spent, kind="stable"), len(costs)
        self.budget, self.costs = budget, spent[order]
        self.holds = (digits[order, None] >> np.arange(count + 1)) & 1  # the last index stands for none
        self.tiers = self.holds.sum(1)
        self.affordable = np.searchsorted(self.costs, np.arange(budget + 1), "right")

        # A coupling toggles the indices j < k.
        change = np.append(costs, 0) * (1 - 2 * self.holds)
        j, k = np.triu_indices(count + 1, 1)
        row, term = np.nonzero(self.costs[:, None] + change[:, j] + change[:, k] <= budget)
        j, k = j[term], k[term]
        toggled = digits[order][row] ^ (1 << j) ^ (1 << k) * (k < count)
        column = np.argsort(order)[np.searchsorted(digits, toggled)]
        before = self.holds.cumsum(1) - self.holds
        minus = (before[row, j] + (before[row, k] + 1) * (k < count)) & 1
        fields = term, self.holds[row, j], self.holds[row, k], minus, self.tiers[row] & 1
        by_row = np.lexsort((column, row))
        # The place in `coefficients`, if the flavour has even parity.
        self.code = np.ravel_multi_index(fields, (term.max() + 1, 2, 2, 2, 2))[by_row].astype(np.uint16)
        row, self.column = row[by_row], column[by_row]
        # [label, c]: the end of its couplings to labels that cost at most c; at c = −1, their start.
        key = row * (budget + 2) + self.costs[self.column]
        bounds = (budget + 2) * np.arange(len(order))[:, None] + np.append(np.arange(budget + 1), -1)
        self.ends = np.searchsorted(key, bounds, "right")


def coefficients(bath: BathModes, pairs: Array) -> Array:
    """The coefficients of d/dt and of its transpose, with the real antisymmetric `pairs` factored out.

    The axes are: the pair j < k, whether the row holds j, whether it holds k, minus, whether it holds f.
    """
    rates, none = bath.energy.imag, len(pairs)
    g, eta = 2**0.5 * bath.coupling[0].real, 2**0.5 * bath.greater[:, 0]
    table = np.zeros((none + 1, none + 1, 2, 2, 2))
    table[:-1, :-1, 1, 0], table[:-1, :-1, 0, 1] = rates[..., None], -rates.T[..., None]
    table[:-1, :-1, 1, 1] = (rates @ pairs + pairs @ rates.T)[..., None]
    table[:-1, -1, 0, 0, 1] = g
    table[:-1, -1, 1, 0] = np.column_stack([-eta.real, g @ pairs - eta.imag])
    transposed = -table[:, :, ::-1, ::-1]
    transposed[:, -1] = table[:, -1, ::-1, :, ::-1]
    terms = np.triu_indices(none + 1, 1)
    return np.array([table[terms], transposed[terms]])[..., None, :] * np.array([[1], [-1]])


class Orbits:
    """One label of each orbit, in descending order of cost; in a response, the first flavour stands apart.

    The real amplitude is that in which all flavours have even parity, but for the first one of a response.
    """

    def __init__(self, flavour: FlavourLabels, is_response: bool) -> None:
        self.flavour, self._apart = flavour, int(is_response)
        labels: list[Array] = []
        left, self._firsts = np.array([flavour.budget]), []
        for position in range(_FLAVOURS):
            choices = flavour.affordable[left]
            if position > self._apart:
                choices = np.minimum(choices, labels[-1] + 1)
            parent, label = _runs(choices)
            self._firsts.append((choices.cumsum() - choices).astype(np.int32))
            labels, left = [*(x[parent] for x in labels), label], left[parent] - flavour.costs[label]
        flat = np.array(labels)
        lengths = flavour.ends[flat, left + flavour.costs[flat]] - flavour.ends[flat, -1]
        order = np.lexsort((lengths.sum(0), left))  # equal rows in a run help the branch predictor
        self.size, self._places = len(order), np.argsort(order).astype(np.int32)
        self.labels, left = flat[:, order], left[order]

        edges = np.append(np.flatnonzero(np.diff(left, prepend=-1)), self.size)
        self.segments = np.column_stack([edges[:-1], edges[1:]]), flavour.budget - left[edges[:-1]]
        alike = self.labels[self._apart :]
        ties = np.tril(np.ones((len(alike),) * 2))[:, :, None] * (alike[:, None] == alike)
        self.multiplicity = (np.arange(1, len(alike) + 1)[:, None] / ties.sum(1)).prod(0)
        parities = np.arange(_FLAVOURS)[:, None] < self._apart
        self.has_f = (flavour.tiers[self.labels] + parities) & 1  # in the real amplitude
        self._couple(lengths.T[order])

    def place(self, labels: Array) -> Array:
        """Where the orbits of these labels lie. The first axis is that of the flavours."""
        ordered = list(labels)
        for a, b in combinations(range(self._apart, _FLAVOURS), 2):
            ordered[a], ordered[b] = np.maximum(ordered[a], ordered[b]), np.minimum(ordered[a], ordered[b])
        at = ordered[0]
        for first, label in zip(self._firsts[1:], ordered[1:], strict=True):
            at = first.take(at) + label
        return self._places.take(at)

    def _couple(self, lengths: Array) -> None:
        """The pattern of the matrix, from the number of couplings that each row has in each flavour."""
        flavour, firsts = self.flavour, self.flavour.ends[self.labels.T, -1]
        self._start = np.append(0, lengths.sum(1).cumsum()).astype(np.uint32)
        self._middle, self.entries = self._start[:-1].copy(), int(self._start[-1])
        self._column, self._code = np.empty(self.entries, np.uint32), np.empty(self.entries, np.uint16)
        for lo, hi in rounds(self.size, 100 * self.entries):
            run, coupling = _runs(lengths[lo:hi].ravel())
            coupling += firsts[lo:hi].ravel()[run]
            row, position = run >> 2, run & 3
            others = self.labels[:, lo:hi].take(row, axis=1)
            others[position, np.arange(len(run))] = flavour.column[coupling]
            column, entries = self.place(others), slice(self._start[lo], self._start[hi])
            is_upper = column > lo + row
            order = np.argsort(2 * row + is_upper, kind="stable")
            self._column[entries] = column[order]
            self._code[entries] = (flavour.code[coupling] ^ (position < self._apart))[order]
            self._middle[lo:hi] += np.bincount(row[~is_upper], minlength=hi - lo).astype(np.uint32)

    def summed(self, values: Array) -> Array:
        """For each orbit, the sum of `values` over the indices in its label."""
        return np.asarray((self.flavour.holds[:, :-1] @ values)[self.labels].sum(0))

    def interaction(self, repulsion: float) -> Array:
        """The part of d/dt that is due to U. It acts on the operators with one Γ and with three."""
        count = self.has_f.sum(0)
        return np.asarray((self._apart - 0.5) * 1j * repulsion * (2 - count) * (count & 1))

    def matrix(self, values: Array, diagonal: Array) -> Matrix:
        """The matrix with these `coefficients`. That of a response holds its transpose too."""
        real, imaginary = values.reshape(2, -1), values[..., ::-1].reshape(2, -1)
        zero = np.zeros_like(real[0])
        lanes = (imaginary[0], real[1], imaginary[1]) if self._apart else (zero, zero, imaginary[0])
        table = aligned(np.stack([real[0], *lanes], 1))
        return self._start, self._middle, self._column, self._code, table, self.size > CACHED, diagonal


class Majoranas(NamedTuple):
    """The tables that depend only on the truncation, and not on the bath or on U."""

    flavour: FlavourLabels
    stationary: Orbits
    response: Orbits
    origins: Array  # of the response's labels, among the stationary ones

    @classmethod
    def of(cls, budget: int, *costs: int) -> "Majoranas":
        flavour = FlavourLabels(np.array(costs), budget)
        stationary, response = Orbits(flavour, False), Orbits(flavour, True)
        return cls(flavour, stationary, response, stationary.place(response.labels))

    def created(self, state: Array) -> Array:
        """f† of the first flavour on a stationary vector, which is half the anticommutator with Γ₀."""
        values = state[self.origins]
        return np.where(self.response.has_f[0], values.real, 1j * values.imag)

    def pairs(self, state: Array) -> Array:
        """Tr ρ_jk in one flavour, as an antisymmetric matrix."""
        (doubles,), count = np.nonzero(self.flavour.tiers == 2), self.flavour.holds.shape[1] - 1
        j, k = np.nonzero(self.flavour.holds[doubles])[1].reshape(-1, 2).T
        pairs = np.zeros((count, count))
        pairs[j, k] = state[self.stationary.place(np.array([doubles, *[0 * doubles] * 3]))].real
        return pairs - pairs.T


@lru_cache
def unknowns(budget: int, *costs: int) -> int:
    """How many unknowns the same stationary state has in a `Space`."""
    tiers = np.arange(min(len(costs), budget) + 1)
    number = np.zeros((len(tiers), budget + 1))  # of one flavour's labels, by tier and cost
    number[0, 0] = 1
    for cost in costs:
        number[1:, cost:] += number[:-1, : budget + 1 - cost].copy()
    # One spin has two operators if its label holds as many σ = + as σ = −, and one if they differ by one.
    partners = (2 - abs(tiers[:, None] - tiers)).clip(0) @ number
    of_spin = np.sum([np.convolve(*pair) for pair in zip(number, partners, strict=True)], axis=0)
    return int(np.convolve(of_spin, of_spin)[: budget + 1].sum())


remembered = lru_cache(maxsize=12)(Majoranas.of)  # a loop asks for the same ones in each iteration


class RealSteps:
    """The `lanczos.Steps` for 𝓛 = i·`matrix`, with the `weights` in every inner product.

    They are so short that they run compiled. The probe has length 1. The sources are `start` and i·`source`.
    """

    def __init__(self, matrix: Matrix, weights: Array, probe: Array, start: Array, source: Array) -> None:
        self._fixed, self._taken = (matrix, weights, weights * source), 0
        self._most = 1 + int(ROUND / (len(matrix[3]) + 1))
        self._vectors = aligned(np.zeros((3 * len(probe), 4))).view(complex).reshape(3, -1, 2)
        self._vectors[0, :, 0], self._vectors[0, :, 1] = start, probe
        self._first = np.vdot(probe, weights * start).real
        self._memory = np.array([self._first, 0, 1])

    def __call__(self, count: int) -> Array:
        rows = np.zeros((min(count, self._most), 5))
        rows[0, 3] = 0 if self._taken else self._first
        rows = rows[: _steps(*self._fixed, self._vectors, self._memory, self._taken, rows)]
        self._taken += len(rows)
        return np.asarray(rows * [1j, 1j, 1j, 1, 1j])


@compiled
def _steps(
    matrix: Matrix, weights: Array, source: Array, vectors: Array, memory: Array, taken: int, rows: Array
) -> int:
    """The recurrence of `lanczos`. Each complex number stands for two real ones; v and w lie side by side.

    They are normalized only before they would overflow, which saves a pass over them.
    """
    start, _, column, code, table, prefetch, own = matrix
    size = np.uint64(len(weights))
    for k in range(len(rows)):
        step = taken + k
        now, new, before = vectors[step % 3], vectors[(step + 1) % 3], vectors[(step + 2) % 3]
        overlap, to_before, length = memory[0], memory[1], memory[2]
        diagonal = with_source = square = next_overlap = 0.0
        for i in range(size):
            later = start[i] + 128 if prefetch else 0
            v, w = row_sums(start[i], start[i + np.uint64(1)], later, column, code, table, (now,))
            v += own[i] * now[i, 0] - _times(to_before, before[i, 0])
            w += own[i].conjugate() * now[i, 1] - _times(to_before, before[i, 1])
            diagonal += weights[i] * _dot(now[i, 1], v)
            with_source += _dot(now[i, 1], source[i])
            new[i, 0], new[i, 1] = v, w
        diagonal /= overlap
        for i in range(size):
            v, w = new[i, 0] - _times(diagonal, now[i, 0]), new[i, 1] - _times(diagonal, now[i, 1])
            square += weights[i] * _dot(w, w)
            next_overlap += weights[i] * _dot(w, v)
            new[i, 0], new[i, 1] = v, w
        next_length = math.sqrt(square)
        growth = next_length / length
        is_exhausted = growth <= ROUND_OFF * (abs(diagonal) + math.sqrt(abs(to_before)))
        rows[k, 0], rows[k, 1], rows[k, 4] = diagonal, 0.0 if is_exhausted else growth, with_source / length
        if is_exhausted or not 0 < abs(next_overlap) < math.inf:
            return k + 1
        memory[0], memory[1], memory[2] = next_overlap, next_overlap / overlap, next_length
        rows[k, 2] = memory[1] / growth
        if not (1 / _HUGE < square < _HUGE and 1 / _HUGE < abs(next_overlap) < _HUGE):
            of_v, of_w, memory[0], memory[2] = next_length / next_overlap, 1 / next_length, 1.0, 1.0
            for i in range(size):
                new[i, 0], new[i, 1] = _times(of_v, new[i, 0]), _times(of_w, new[i, 1])
                now[i, 0], now[i, 1] = _times(of_v, now[i, 0]), _times(of_w, now[i, 1])
    return len(rows)


@compiled
def _times(factor: float, pair: complex) -> complex:
    return complex(factor * pair.real, factor * pair.imag)


@compiled
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag
