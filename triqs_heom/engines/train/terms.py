"""The generator at one core of the train, as lists of products for the kernel."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from .blocks import Bond, CoreLayout, Routes, Rows
from .exponential import Map
from .kernels import ABSENT, apply_terms
from .operators import DONE, IDLE, LETTERS, MPO, Charge, Conserved
from .products import COMPLEX
from .reduction import Site

CONSTANT, LINEAR = np.eye(2)  # coefficients are polynomials in the strength with which a term is switched on


class Product(NamedTuple):
    """The factors on the bonds are sums over channels, or None for the identity."""

    behind: Array | None
    shift: Charge  # by which it changes the charge of the bond behind
    to: int
    of: int
    local: Array | None
    ahead: Array | None
    factor: Array = CONSTANT


class ChannelSums:
    """The distinct sums over the channels of one bond that some products have."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}
        self._weights: list[Array] = []

    def number(self, weights: Array | None) -> tuple[int, Array]:
        """The number of the channel or sum that `weights` is a multiple of, and that factor."""
        if weights is None:
            return ABSENT, CONSTANT
        if len(used := np.flatnonzero(weights.any(1))) == 1:
            return int(used[0]), weights[used[0]]
        size = weights[weights != 0][0]
        key = (unit := (weights / size).astype(COMPLEX) + 0).tobytes()
        if key not in self._numbers:
            self._numbers[key] = len(weights) + len(self._weights)
            self._weights.append(unit)
        return self._numbers[key], size * CONSTANT

    def of(self, channels: Array, powers: Array) -> Array:
        if not self._weights:
            return channels[:0]
        weights = np.array(self._weights) @ powers
        return (weights @ channels.reshape(len(channels), -1)).reshape(-1, *channels.shape[1:])


class ProductSum:
    """A sum of products, which the operators of the channels on both bonds turn into a linear map."""

    def __init__(self, products: list[Product], pieces: list[int], conserved: Conserved) -> None:
        self._add, self._largest = conserved.add, max(pieces)
        self._behind, self._ahead, self._moves = ChannelSums(), ChannelSums(), cache(self._moved)
        self._shifts = list(dict.fromkeys(product.shift for product in products))
        rows, factors, matrices, start = [], [], [np.zeros(0)], 0
        for p in sorted(products, key=lambda p: p.of):
            (behind, first), (ahead, second) = self._behind.number(p.behind), self._ahead.number(p.ahead)
            local, shift = ABSENT if p.local is None else start, self._shifts.index(p.shift)
            rows.append((behind, shift, p.of, pieces[p.of], p.to, pieces[p.to], local, ahead))
            factors.append((first, second, p.factor))
            if p.local is not None:
                matrices += [p.local.ravel(), p.local.T.ravel()]
                start += 2 * p.local.size
        self._table, self._site = np.array(rows, int).reshape(-1, 8), np.concatenate(matrices).astype(COMPLEX)
        self._factors = np.array(factors, COMPLEX).reshape(-1, 3, 2).T.copy()

    def map(self, behind: Array, ahead: Array, of: CoreLayout, to: CoreLayout, strength: float) -> Map:
        """`behind` is [channel, to, from] and `ahead` is [channel, from, to]. The layouts share rows."""
        bond, powers = of.rows.behind, np.array([1, strength], COMPLEX)
        widest = max(int(to.table[:, 2].max()), 1)
        return partial(
            apply_terms,
            self._table,
            (self._factors[0] + powers[1] * self._factors[1]).prod(0),
            self._moves(bond.charges),
            bond.starts,
            of.rows.table,
            behind,
            self._behind.of(behind, powers),
            self._site,
            ahead,
            self._ahead.of(ahead, powers),
            np.empty(2 * max(bond.sizes.values()) * self._largest * widest, COMPLEX),
            of.table,
            to.table,
        )

    def _moved(self, charges: tuple[Charge, ...]) -> Array:
        number = {charge: k for k, charge in enumerate(charges)}
        moves = [number.get(self._add(q, shift), ABSENT) for shift in self._shifts for q in charges]
        return np.array(moves, int).reshape(-1, len(charges))


class SiteTerms:
    """The generator's terms at one flavour, as a sweep in one direction needs them.

    `tensor` is the flavour's part of the commutator, as [channel, letter, channel, power of the strength],
    and `coupling` the factor on its coupling to the bath, by those powers too.
    """

    def __init__(
        self,
        site: Site,
        tensor: Array,
        coupling: Array,
        mpo: MPO,
        flavour: int,
        way: int,
        conserved: Conserved,
    ) -> None:
        self._site, self._coupling, self._zero = site, coupling, conserved.zero
        self._shifts, self.shifts = mpo.charges[flavour : flavour + 2][::way]
        self.weights = mpo.weights[flavour + (way == 1)]
        self._behind_idle, self._ahead_idle = (IDLE, DONE)[::way]
        self.pieces = [piece.size for piece in site.pieces]
        self.tier_0 = [p for p, piece in enumerate(site.pieces) if piece.has_tier_0]
        steps = [conserved.of_flavour(flavour, way * piece.charge) for piece in site.pieces]
        self._routes = cache(
            partial(Routes, pieces=self.pieces, onward=lambda q, p: conserved.add(q, steps[p]))
        )

        is_odd = np.array([charge[0] % 2 for charge in mpo.charges[flavour]])
        self._blocks = []  # between two pieces, the matrix [channel behind, channel ahead, power]
        for to, of in [(k, k) for k in range(len(site.pieces))] + list(site.ladders):
            new, old = site.pieces[to], site.pieces[of]
            matrix = np.tensordot(LETTERS[:, new.element, old.element], tensor, (0, 1))
            matrix = (-1.0) ** (is_odd * old.charge)[:, None, None] * matrix
            if matrix.any():
                oriented = matrix if way == 1 else matrix.swapaxes(0, 1)
                self._blocks.append((to, of, site.ladders.get((to, of)), oriented))

        def terms(products: Iterator[Product]) -> ProductSum:
            return ProductSum(list(products), self.pieces, conserved)

        count = len(self.shifts)
        self.core = terms(self._whole())
        self.channels = {w: terms(self._into(w)) for w in range(count) if w != self._behind_idle}
        self.enrichment = terms(p for w in range(2, count) for p in self._into(w, _unit(w, count)))
        self.bond = ProductSum(list(self._across()), [1], conserved)

    def rows(self, behind: Bond) -> Rows:
        return Rows(behind, self._routes(behind.charges))

    def _into(self, channel: int, ahead: Array | None = None) -> Iterator[Product]:
        """The operator that a channel ahead has on this flavour and all behind it."""
        for to, of, local, matrix in self._blocks:
            if used := matrix[:, channel].any(1).nonzero()[0].tolist():
                shift, behind = self._shifts[used[0]], matrix[:, channel]
                if used == [self._behind_idle] and (local is not None or ahead is not None):
                    yield Product(None, shift, to, of, local, ahead, behind[used[0]])
                else:
                    yield Product(behind, shift, to, of, local, ahead)
        if channel == self._ahead_idle:
            for (to, of), block in self._site.generator.items():
                yield Product(None, self._zero, to, of, block, None, CONSTANT if to == of else self._coupling)

    def _whole(self) -> Iterator[Product]:
        """The generator, in as few products as the rows or the columns of its blocks allow."""
        yield from self._into(self._ahead_idle)
        for to, of, local, matrix in self._blocks:
            rest, (height, width) = matrix.copy(), matrix.shape[:2]
            rest[:, self._ahead_idle] = 0
            if rest[self._behind_idle].any():
                yield Product(None, self._zero, to, of, local, rest[self._behind_idle].copy())
                rest[self._behind_idle] = 0
            groups: dict[Charge, list[int]] = {}
            for row in rest.any((1, 2)).nonzero()[0]:
                groups.setdefault(self._shifts[row], []).append(row)
            for shift, rows in groups.items():
                columns = rest[rows].any((0, 2)).nonzero()[0]
                if len(rows) <= len(columns):
                    pairs = [(_unit(k, height), rest[k]) for k in rows]
                else:
                    is_used = np.isin(range(height), rows)[:, None]
                    pairs = [(rest[:, k] * is_used, _unit(k, width)) for k in columns]
                yield from (Product(behind, shift, to, of, local, ahead) for behind, ahead in pairs)

    def _across(self) -> Iterator[Product]:
        for w, shift in enumerate(self.shifts):
            unit = _unit(w, len(self.shifts))
            behind, ahead = (None if w == idle else unit for idle in (self._behind_idle, self._ahead_idle))
            yield Product(behind, shift, 0, 0, None, ahead)


def _unit(channel: int, count: int) -> Array:
    return np.outer(np.arange(count) == channel, CONSTANT)
