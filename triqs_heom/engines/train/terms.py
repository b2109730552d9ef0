"""The generator at one core of the train, as lists of products for the kernel."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .blocks import Bond, Layout
from .kernels import ABSENT, COMPLEX, apply_terms
from .operators import DONE, IDLE, LETTERS, Chain, Charge, Conserved
from .reduction import Site


class Product(NamedTuple):
    """The factors on the bonds are sums over channels, or None for the identity."""

    behind: Array | None
    shift: Charge  # by which it changes the charge of the bond behind
    to: int
    of: int
    local: Array | None
    ahead: Array | None
    factor: complex = 1.0


class Terms:
    """A sum of products, which the operators of the channels on both bonds turn into a linear map."""

    def __init__(self, products: list[Product], pieces: list[int], conserved: Conserved) -> None:
        self._conserved, self._largest = conserved, max(pieces)
        sums: tuple[dict[bytes, int], ...] = {}, {}
        self._shifts = list(dict.fromkeys(product.shift for product in products))
        rows, matrices, start = [], [np.zeros(0)], 0
        for p in products:
            behind, ahead = (
                ABSENT if x is None else known.setdefault(x.astype(COMPLEX).tobytes(), len(known))
                for x, known in zip((p.behind, p.ahead), sums, strict=True)
            )
            local = ABSENT if p.local is None else start
            rows.append((behind, self._shifts.index(p.shift), p.of, pieces[p.of], p.to, pieces[p.to], local, ahead))
            if p.local is not None:
                matrices.append(p.local.ravel())
                start += p.local.size
        self._table, self._site = np.array(rows, int).reshape(-1, 8), np.concatenate(matrices).astype(COMPLEX)
        self._sums = [np.array([np.frombuffer(x, COMPLEX) for x in known]) for known in sums]
        self._factors = np.array([p.factor for p in products], COMPLEX)
        self._targets: dict[Charge, list[Charge]] = {}

    def map(self, behind: Array, ahead: Array, of: Layout, to: Layout) -> Callable[[Array], Array]:
        """`behind` is [channel, to, from] and `ahead` is [channel, from, to]."""
        bond = of.rows.behind
        behind, ahead = (
            np.tensordot(sums, channels, 1) if len(sums) else np.zeros((0, 1, 1), COMPLEX)
            for sums, channels in zip(self._sums, (behind, ahead), strict=True)
        )
        fixed = self._table, self._factors, self._moves(bond), bond.starts, behind, self._site, ahead
        widest = max(int(to.table[..., 2].max()), 1)
        scratch = np.empty(2 * max(bond.sizes.values()) * self._largest * widest, COMPLEX)

        def apply(x: Array) -> Array:
            y = to.zeros()
            apply_terms(*fixed, of.table, x, to.table, y, scratch)
            return y

        return apply

    def _moves(self, bond: Bond) -> Array:
        for charge in bond.sizes.keys() - self._targets.keys():
            self._targets[charge] = [self._conserved.add(charge, shift) for shift in self._shifts]
        moves = [[bond.number.get(target, ABSENT) for target in self._targets[q]] for q in bond.sizes]
        return np.array(moves, int).T.copy()


class Passage:
    """All that a sweep in one direction needs at one flavour."""

    def __init__(
        self, site: Site, tensor: Array, liouvillian: Chain, flavour: int, way: int, conserved: Conserved
    ) -> None:
        self._site, self._zero = site, conserved.zero
        self._shifts, self.shifts = liouvillian.charges[flavour : flavour + 2][::way]
        self.weights = liouvillian.weights[flavour + (way == 1)]
        self._behind_idle, self._ahead_idle = (IDLE, DONE)[::way]
        self.pieces = [piece.size for piece in site.pieces]
        self._steps = [conserved.of_flavour(flavour, way * piece.charge) for piece in site.pieces]
        self._conserved, self._onward = conserved, dict[tuple[Charge, int], Charge]()

        is_odd = np.array([charge[0] % 2 for charge in liouvillian.charges[flavour]])
        self._blocks = []  # between two pieces, the matrix [channel behind, channel ahead]
        for to, of in [(k, k) for k in range(len(site.pieces))] + list(site.ladders):
            new, old = site.pieces[to], site.pieces[of]
            matrix = np.tensordot(LETTERS[:, new.element, old.element], tensor, (0, 1))
            matrix = (-1.0) ** (is_odd * old.charge)[:, None] * matrix
            self._blocks.append((to, of, site.ladders.get((to, of)), matrix if way == 1 else matrix.T))

        def terms(products: Iterator[Product]) -> Terms:
            return Terms(list(products), self.pieces, conserved)

        channels = range(len(self.shifts))
        self.core = terms(self._whole())
        self.channels = {w: terms(self._into(w)) for w in channels if w != self._behind_idle}
        self.leaks = terms(p for w in channels[2:] for p in self._into(w, np.eye(len(channels))[w]))
        self.bond = Terms(list(self._across()), [1], conserved)

    def onward(self, charge: Charge, piece: int) -> Charge:
        if (charge, piece) not in self._onward:
            self._onward[charge, piece] = self._conserved.add(charge, self._steps[piece])
        return self._onward[charge, piece]

    def _into(self, channel: int, ahead: Array | None = None) -> Iterator[Product]:
        """The operator that a channel ahead has on this flavour and all behind it."""
        for to, of, local, matrix in self._blocks:
            if len(used := np.flatnonzero(matrix[:, channel])):
                shift, behind = self._shifts[used[0]], matrix[:, channel]
                if list(used) == [self._behind_idle] and (local is not None or ahead is not None):
                    yield Product(None, shift, to, of, local, ahead, behind[used[0]])
                else:
                    yield Product(behind, shift, to, of, local, ahead)
        if channel == self._ahead_idle:
            for (to, of), block in self._site.generator.items():
                yield Product(None, self._zero, to, of, block, None)

    def _whole(self) -> Iterator[Product]:
        """The generator, in as few products as the rows or the columns of its blocks allow."""
        yield from self._into(self._ahead_idle)
        for to, of, local, matrix in self._blocks:
            rest = matrix * (np.arange(matrix.shape[1]) != self._ahead_idle)
            if rest[self._behind_idle].any():
                yield Product(None, self._zero, to, of, local, rest[self._behind_idle].copy())
                rest[self._behind_idle] = 0
            for shift in dict.fromkeys(self._shifts):
                part = rest * np.array([charge == shift for charge in self._shifts])[:, None]
                rows, columns = np.flatnonzero(part.any(1)), np.flatnonzero(part.any(0))
                if len(rows) <= len(columns):
                    pairs = [(np.eye(len(part))[k], part[k]) for k in rows]
                else:
                    pairs = [(part[:, k], np.eye(part.shape[1])[k]) for k in columns]
                yield from (Product(behind, shift, to, of, local, ahead) for behind, ahead in pairs)

    def _across(self) -> Iterator[Product]:
        for w, (unit, shift) in enumerate(zip(np.eye(len(self.shifts)), self.shifts, strict=True)):
            behind, ahead = (None if w == idle else unit for idle in (self._behind_idle, self._ahead_idle))
            yield Product(behind, shift, 0, 0, None, ahead)
