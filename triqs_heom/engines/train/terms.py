"""The generator at each core of the train, as lists of products for the kernel."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...runtime.threads import n_threads, together
from .cores import Bond, CoreLayout, Rows
from .kernels import ABSENT, COMPLEX, apply_terms
from .operators import DONE, IDLE, LETTERS, MPO, NUMBERS, Charge, Conserved
from .reduction import Site

Map = Callable[[Array, Array], None]  # adds its value at the first vector to the second
_LEAST_WORK = 3e6  # multiplications that are worth waking a thread for
CONSTANT, LINEAR = np.eye(2)  # coefficients are polynomials in the strength with which a term is switched on


class Product(NamedTuple):
    """The factors on the two bonds are given by their numbers in `ChannelSums`, or are ABSENT."""

    behind: int
    shift: Charge  # by which it changes the charge of the bond behind
    to: int
    of: int
    local: Array | None
    ahead: int
    factor: Array = CONSTANT


class ChannelSums:
    """The channels of one bond, and after them the distinct sums of channels that some product has."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def number(self, weights: Array) -> tuple[int, Array]:
        """The number of the channel or sum that `weights` is a multiple of, and that factor."""
        if len(used := np.flatnonzero(weights.any(1))) == 1:
            return int(used[0]), weights[used[0]]
        size = weights[weights != 0][0]
        key = ((weights / size).astype(COMPLEX) + 0).tobytes()  # adding zero turns −0 into 0
        return self._numbers.setdefault(key, len(weights) + len(self._numbers)), size * CONSTANT

    def of(self, channels: Array, strength: float) -> Array:
        weights = np.frombuffer(b"".join(self._numbers), COMPLEX).reshape(-1, len(channels), 2)
        sums = np.tensordot(weights @ np.array([1, strength], COMPLEX), channels, 1)
        return np.concatenate([channels, sums])


class ProductSum:
    """A sum of products, which the operators on both bonds turn into a linear map."""

    def __init__(self, products: Iterable[Product], sizes: list[int], conserved: Conserved) -> None:
        self._add, self._largest, self._moves = conserved.add, max(sizes), cache(self._moved)
        self._shifts: dict[Charge, int] = {}
        rows, factors, matrices, start = [], [], [np.zeros(0)], 0
        for behind, shift, to, of, local, ahead, factor in sorted(products, key=lambda p: (p.to, p.of)):
            move, at = self._shifts.setdefault(shift, len(self._shifts)), ABSENT if local is None else start
            rows.append((behind, move, of, sizes[of], to, sizes[to], at, ahead))
            factors.append(factor)
            if local is not None:
                matrices += [local.ravel(), local.T.ravel()]
                start += 2 * local.size
        self._table, self._site = np.array(rows, int).reshape(-1, 8), np.concatenate(matrices).astype(COMPLEX)
        self._firsts = np.searchsorted(self._table[:, 4], np.arange(len(sizes) + 1))
        self._loads = np.diff(self._firsts) * sizes  # of a block with one row and one column, by piece
        self._per_piece = len(rows) / len(sizes)
        self._constant, self._linear = np.array(factors, COMPLEX).reshape(-1, 2).T

    def map(self, behind: Array, ahead: Array, of: CoreLayout, to: CoreLayout, strength: float) -> Map:
        """`behind` is [number, to, from] and `ahead` is [number, from, to]. The layouts share their rows."""
        bond, factors = of.rows.behind, self._constant + COMPLEX(strength) * self._linear
        depth, width = max(bond.sizes.values()), int(to.table[:, 2].max(initial=1))
        blocks, taken = np.arange(to.rows.table.size // 2), np.zeros(1, np.int64)
        if (threads := 1 + int(to.size * self._per_piece * (depth + width) / _LEAST_WORK)) > 1:
            widths = to.table[
                to.rows.table[:, :, 0], 2
            ]  # the largest blocks go first, so that none ends late
            blocks = np.argsort(-(np.diff(bond.starts)[:, None] * self._loads * widths).ravel())
            threads = min(threads, n_threads())
        scratch = np.empty((threads, 2 * depth * self._largest * width), COMPLEX)
        tables = self._table, self._firsts, factors, self._moves(bond.charges), bond.starts, of.rows.table
        kernel = partial(apply_terms, *tables, behind, self._site, ahead, of.table, to.table, blocks, taken)
        return partial(_applied, kernel, taken, scratch)

    def _moved(self, charges: tuple[Charge, ...]) -> Array:
        number = {charge: k for k, charge in enumerate(charges)}
        moves = [number.get(self._add(q, shift, -1), ABSENT) for shift in self._shifts for q in charges]
        return np.array(moves, int).reshape(-1, len(charges))


def _applied(kernel: Callable[..., None], taken: Array, scratch: Array, x: Array, y: Array) -> None:
    taken[0] = 0
    if len(scratch) == 1:
        kernel(x, y, scratch[0])
    else:
        together([partial(kernel, x, y, own) for own in scratch])


class SiteTerms:
    """The generator's terms at one flavour, as a sweep in one direction needs them.

    With a `free_level`, the generator grows with the strength out of flavours that do not interact, and this
    one has that level. Without, it grows out of the isolated atom as the baths are coupled.
    """

    def __init__(
        self, site: Site, mpo: MPO, flavour: int, way: int, conserved: Conserved, free_level: float | None
    ) -> None:
        tensor, self._coupling = np.multiply.outer(mpo.tensors[flavour], CONSTANT), LINEAR
        if free_level is not None:
            tensor[IDLE, :, DONE:], self._coupling = tensor[IDLE, :, DONE:, :1] * LINEAR, CONSTANT
            tensor[IDLE, NUMBERS, DONE] -= 1j * free_level * (CONSTANT - LINEAR)
        elif site.is_flavour:  # the atom starts with its phonons
            tensor[:, len(LETTERS) :] = tensor[:, len(LETTERS) :, :, :1] * LINEAR
        self._blocks = [  # between two pieces, with the matrix [channel behind, channel ahead, power]
            (to, of, local, matrix if way == 1 else matrix.swapaxes(0, 1))
            for to, of, local, matrix in site.blocks_of(tensor, [q[0] for q in mpo.charges[flavour]])
        ]
        self.site, self.conserved, self.behind, self.ahead = site, conserved, ChannelSums(), ChannelSums()
        self._shifts, self.shifts = mpo.charges[flavour : flavour + 2][::way]
        self._behind_idle, self._ahead_idle = (IDLE, DONE)[::way]
        self.weights = mpo.weights[flavour + (way == 1)]
        self._pieces = [(p.size, conserved.of_flavour(flavour, way * p.charge)) for p in site.pieces]

        terms = partial(ProductSum, sizes=[piece.size for piece in site.pieces], conserved=conserved)
        count = len(self.shifts)
        self.core = terms(self._whole())
        self.channels = {w: terms(self._into(w)) for w in range(count) if w != self._behind_idle}
        self.enrichment = terms(p for w in range(2, count) for p in self._into(w, ahead=w))
        self.bond = ProductSum(self._across(), [1], conserved)

    def rows(self, behind: Bond) -> Rows:
        return Rows(behind, self._pieces, self.conserved)

    def _into(self, channel: int, ahead: int = ABSENT) -> Iterator[Product]:
        """The operator that a channel ahead has on this flavour and all behind it."""
        for to, of, local, matrix in self._blocks:
            if len(used := np.flatnonzero(matrix[:, channel].any(1))):
                behind, factor = self.behind.number(matrix[:, channel])
                if behind == self._behind_idle and (local is not None or ahead != ABSENT):
                    behind = ABSENT  # the kernel needs one factor, even if that is the identity
                yield Product(behind, self._shifts[used[0]], to, of, local, ahead, factor)
        if channel == self._ahead_idle:
            for (to, of), block in self.site.generator.items():
                factor = CONSTANT if to == of else self._coupling
                yield Product(ABSENT, self.conserved.zero, to, of, block, ABSENT, factor)

    def _whole(self) -> Iterator[Product]:
        """The generator, in as few products as the rows or the columns of its blocks allow."""
        yield from self._into(self._ahead_idle)
        for to, of, local, matrix in self._blocks:
            rest, groups = matrix.copy(), dict[tuple[Charge, bool], list[int]]()
            rest[:, self._ahead_idle] = 0
            for row in np.flatnonzero(rest.any((1, 2))).tolist():
                groups.setdefault((self._shifts[row], row == self._behind_idle), []).append(row)
            for (shift, is_idle), rows in groups.items():
                own = rest * np.isin(range(len(rest)), rows)[:, None, None]
                if len(rows) <= len(columns := np.flatnonzero(own.any((0, 2))).tolist()):
                    for k in rows:
                        ahead, factor = self.ahead.number(own[k])
                        yield Product(ABSENT if is_idle else k, shift, to, of, local, ahead, factor)
                else:
                    for k in columns:
                        behind, factor = self.behind.number(own[:, k])
                        yield Product(behind, shift, to, of, local, k, factor)

    def _across(self) -> Iterator[Product]:
        """The generator on the bare bond ahead, which is treated as a flavour with one state."""
        for w, shift in enumerate(self.shifts):
            behind, ahead = (ABSENT if w == idle else w for idle in (self._behind_idle, self._ahead_idle))
            yield Product(behind, shift, 0, 0, None, ahead)


Liouvillian = dict[tuple[int, int], SiteTerms]  # the whole generator, by flavour and direction
