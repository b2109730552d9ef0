"""Symmetries that exchange modes: the flip of spin, a point group, and time reversal."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import NEGLIGIBLE, Array
from ..runtime.deadline import check_deadline
from .polynomial import Polynomial, normal_ordered, occupation_change, relabel

_MOST_TRIES = 200  # permutations that are tested for each pair of modes


class Exchange(NamedTuple):
    """c†_i becomes phases[i] · c†_image[i]."""

    image: tuple[int, ...]
    phases: Array

    @property
    def matrix(self) -> Array:
        """The S with which the coefficients M of Σ M[i, j] c†_i c_j become S M S†."""
        return np.eye(len(self.image))[:, self.image] * self.phases


class Exchanges:
    """Those that leave each of the `operators` unchanged, and each of the `matrices`, of shape (k, N, N).

    The `tolerance` is relative to the first operator, or to all matrices.
    """

    def __init__(
        self, operators: list[Polynomial], matrices: Array, tolerance: float, has_phases: bool = True
    ) -> None:
        self._count, self._tolerance, self._has_phases = matrices.shape[1], tolerance, has_phases
        operators = [{m: x for m, x in normal_ordered(operator).items() if m} for operator in operators]
        scale = max(map(abs, operators[0].values()), default=0.0) or 1.0
        self._operators = [{m: x / scale for m, x in operator.items()} for operator in operators]
        self._matrices = matrices / (abs(matrices).max(initial=0) or 1)
        # What no phase changes narrows the search before any polynomial is compared.
        strength, sizes = np.zeros((self._count,) * 2), abs(self._matrices)
        for monomial, coefficient in self._operators[0].items():
            modes = sorted({mode for _, mode in monomial})
            strength[np.ix_(modes, modes)] += abs(coefficient)
        sizes = np.where(np.eye(self._count), self._matrices, (sizes + sizes.swapaxes(1, 2)) / 2)
        self._invariants = np.concatenate([sizes, strength[None] / (strength.max() or 1)])

    def equivalent_modes(self) -> list[tuple[int, Exchange]]:
        """For each mode, the first mode equivalent to it and an exchange that takes that one to it."""
        found: list[tuple[int, Exchange]] = []
        nothing = Exchange(tuple(range(self._count)), np.ones(self._count))
        for mode in range(self._count):
            firsts = sorted({first for first, _ in found})
            candidates = ((first, x) for first in firsts for x in self._moving(first, [mode], False))
            found.append(next(candidates, (mode, nothing)))
        return found

    def time_reversal(self) -> Exchange | None:
        """One that is a symmetry together with complex conjugation, which transposes the matrices."""
        return next(self._moving(0, list(range(self._count)), True), None)

    def _moving(self, mode: int, choices: list[int], is_reversed: bool) -> Iterator[Exchange]:
        for image in islice(self._completions({}, mode, choices), _MOST_TRIES):
            changes, moved, wanted = self._terms(image, is_reversed)
            angles = np.zeros(self._count)
            if self._has_phases:
                order = np.argsort(-abs(wanted))[: (abs(wanted) > self._tolerance).sum()]
                angles = _angles(changes[order], np.angle(wanted * moved.conj())[order])
            if abs(moved * np.exp(1j * changes @ angles) - wanted).max(initial=0) <= self._tolerance:
                yield Exchange(image, np.exp(1j * angles[list(image)]))

    def _terms(self, image: tuple[int, ...], is_reversed: bool) -> tuple[Array, Array, Array]:
        """For every term the particles that it adds to each mode, and its new and its old coefficient."""
        unit, back, before = np.eye(self._count), np.argsort(image), self._matrices
        after = (before.swapaxes(1, 2) if is_reversed else before)[:, back[:, None], back]
        hops = np.broadcast_to(unit[:, None] - unit, (*before.shape, self._count))
        changes, moved, wanted = [hops.reshape(-1, self._count)], list(after.ravel()), list(before.ravel())
        for old in self._operators:
            new = normal_ordered(relabel(old, image))
            for monomial in old | new:
                changes.append(occupation_change(monomial, self._count))
                moved.append(np.conj(new.get(monomial, 0)) if is_reversed else new.get(monomial, 0))
                wanted.append(old.get(monomial, 0))
        return np.vstack(changes), np.array(moved), np.array(wanted)

    def _completions(self, image: dict[int, int], mode: int, choices: list[int]) -> Iterator[tuple[int, ...]]:
        """The permutations that extend `image`, send `mode` to one of `choices`, and keep the invariants."""
        everything, kept = range(self._count), self._invariants
        for choice in choices:
            check_deadline()
            trial = {**image, mode: choice}
            old, new = np.array(list(trial)), np.array(list(trial.values()))
            if abs(kept[:, old[:, None], old] - kept[:, new[:, None], new]).max() > self._tolerance:
                continue
            if open_modes := [i for i in everything if i not in trial]:
                yield from self._completions(trial, open_modes[0], [i for i in everything if i not in new])
            else:
                yield tuple(trial[i] for i in everything)


def equivalent_modes(operators: list[Polynomial], matrices: Array) -> list[tuple[int, tuple[int, ...]]]:
    """`Exchanges.equivalent_modes` for plain permutations."""
    found = Exchanges(operators, matrices, NEGLIGIBLE, has_phases=False).equivalent_modes()
    return [(first, exchange.image) for first, exchange in found]


def _angles(integers: Array, values: Array) -> Array:
    """Angles with integers · angles = values modulo 2π, if there are any, by Euclid's elimination."""
    equations, pivots = np.c_[integers, values], []
    for column in range(integers.shape[1]):
        while len(live := np.flatnonzero(equations[:, column])):
            pivot = equations[live[abs(equations[live, column]).argmin()]].copy()
            equations[live] -= np.outer(equations[live, column] // pivot[column], pivot)
            if not equations[:, column].any():
                pivots.append((column, pivot))
            else:
                equations = np.vstack([pivot, equations])
    angles = np.zeros(integers.shape[1])
    for column, pivot in reversed(pivots):
        angles[column] = (pivot[-1] - pivot[:-1] @ angles) / pivot[column]
    return angles
