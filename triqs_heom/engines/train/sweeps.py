"""The hierarchy as a train of cores, one for each flavour, and its evolution one core at a time."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...deadline import check_deadline
from .blocks import Bond, Core, Layout, Rows
from .exponential import propagated
from .kernels import COMPLEX
from .liouvillian import Liouvillian
from .operators import DONE, IDLE, Charge, Readout
from .terms import Passage

_SKETCH = 6  # random combinations of the leaks, for each charge
_SIDE = 1.0
_SPARE = 0.1  # of the bond, for directions into which the state is about to move
_NEGLIGIBLE = 1e-6  # of a vector's length, in single precision


class Truncation(NamedTuple):
    bond: int  # the most singular values that are kept
    cutoff: float  # the least one, relative to the state's first norm
    tolerance: float  # of each exponential


class _Side(NamedTuple):
    """All flavours on one side of a bond, in the basis that is kept for them."""

    bond: Bond
    channels: Array  # [channel, to, from]
    readouts: Array  # [part, basis]


class Train:
    """Between sweeps all cores are orthonormal bases, but for the one at the end where the next one starts.

    Every basis holds its side's parts of the `readout` functionals. Those then obey their exact equations
    of motion: without the trace among them the evolution blows up, and without the densities it drifts.
    """

    def __init__(
        self, liouvillian: Liouvillian, cores: list[Core], readout: Readout, truncation: Truncation, strength: float = 1.0
    ) -> None:
        """The cores must be orthonormal, or nearly, from the left."""
        self.liouvillian, self.cores, self.truncation = liouvillian, list(cores), truncation
        self.discarded, self.way = 0.0, -1
        self._parts = {way: readout.parts(liouvillian.conserved, way) for way in (1, -1)}
        self._random = np.random.default_rng(0)
        self._sides: dict[tuple[int, int], _Side] = {}  # by the bond, and the way that leads there
        for i, core in enumerate(cores):
            self._sides[i, 1] = self._edge({key[0]: block.shape[0] for key, block in core.items()}, IDLE)
        self._sides[len(cores), -1] = self._edge({key[2]: 1 for key in cores[-1]}, DONE)
        self._norm = self.norm
        self.sweep(0.0, strength)

    @staticmethod
    def _edge(sizes: dict[Charge, int], channel: int) -> _Side:
        return _Side(Bond(sizes), np.eye(2, dtype=COMPLEX)[channel].reshape(2, 1, 1), np.ones((1, 1)))

    @property
    def norm(self) -> float:
        centre = self.cores[0 if self.way == 1 else -1]
        return float(np.sqrt(sum(np.vdot(block, block).real for block in centre.values())))

    @property
    def size(self) -> int:
        return sum(block.size for core in self.cores for block in core.values())

    def sweep(self, time: float, strength: float = 1.0) -> None:
        """Advance by `time`, on the way to the other end. `strength` is how far the generator is switched on."""
        self._strength = strength
        way, count, tolerance = self.way, len(self.cores), self.truncation.tolerance
        for done, i in enumerate(range(count)[::way]):
            check_deadline()
            passage = self.liouvillian.passages[i, way]
            back, front = (i, i + 1)[::way]
            behind, ahead = self._sides[back, way], self._sides[front, -way]
            layout = Layout(Rows(behind.bond, passage.pieces, passage.onward), ahead.bond.slices)
            x, facing = layout.packed(self.cores[i], way), ahead.channels.transpose(0, 2, 1)
            if time:
                generator = passage.core.map(behind.channels, facing, layout, layout, strength)
                x = propagated(generator, x, time, tolerance)
            if done == count - 1:
                self.cores[i] = layout.unpacked(x, way)
                break

            matrices, readouts = layout.matrices(x), self._readouts(i, layout.rows, behind)
            basis = self._basis(matrices, readouts, self._leaks(passage, behind, ahead.bond, layout, x))
            bond = Bond({q: vectors.shape[1] for q, vectors in basis.items()})
            duals = {q: basis[q].conj().T for q in bond.sizes}
            kept = Layout(layout.rows, bond.slices)
            self.cores[i] = kept.unpacked(joined := kept.joined(basis), way)
            side = self._sides[front, way] = _Side(
                bond,
                self._channels(passage, behind, kept, joined, bond, duals),
                np.hstack([readouts[q] @ basis[q] for q in bond.sizes]),
            )

            link = Layout(Rows(bond, [1], lambda charge, piece: charge), ahead.bond.slices)
            y = link.joined({q: duals[q] @ matrices[q] for q in duals.keys() & matrices.keys()})
            if time:
                y = propagated(passage.bond.map(side.channels, facing, link, link, strength), y, -time, tolerance)
            self.cores[i + way] = _absorbed(link.matrices(y), self.cores[i + way], way)
        self.way = -way

    def _readouts(self, i: int, rows: Rows, behind: _Side) -> dict[Charge, Array]:
        """For each charge, [part, row]."""
        parts, pieces = self._parts[self.way][i], self.liouvillian.sites[i].pieces
        onward = np.tensordot(parts, behind.readouts, (0, 0))
        found = {q: np.zeros((parts.shape[2], count), COMPLEX) for q, count in rows.count.items()}
        for q, blocks in rows.blocks.items():
            for charge, p, lines in blocks:
                if pieces[p].has_tier_0:
                    values = onward[pieces[p].element][:, behind.bond.slices[charge]]
                    found[q][:, lines.start : lines.stop : pieces[p].size] = values
        return found

    def _leaks(self, passage: Passage, behind: _Side, ahead: Bond, layout: Layout, x: Array) -> dict[Charge, Array]:
        """Samples of where the terms that cross the bond ahead take the state."""
        noise = self._random.standard_normal((len(passage.weights), ahead.size, _SKETCH), np.float32)
        noise = (noise * np.sqrt(passage.weights)[:, None, None]).astype(COMPLEX)
        sketch = Layout(layout.rows, dict.fromkeys(layout.rows.count, slice(0, _SKETCH)))
        return sketch.matrices(passage.leaks.map(behind.channels, noise, layout, sketch, self._strength)(x))

    def _basis(
        self, matrices: dict[Charge, Array], readouts: dict[Charge, Array], leaks: dict[Charge, Array]
    ) -> dict[Charge, Array]:
        """The readouts, then the largest singular vectors of the state, then those of its leaks."""
        most, cutoff, _ = self.truncation
        basis = {}
        for q, rows in readouts.items():
            lengths = np.linalg.norm(rows, axis=1)
            present = lengths > _NEGLIGIBLE if q in matrices or leaks[q].any() else lengths < 0
            basis[q] = (rows[present] / lengths[present, None]).conj().T
        basis, _ = _extended({q: x[:, :0] for q, x in basis.items()}, basis, None, 1e-3)
        main = max(matrices, key=lambda q: np.linalg.norm(matrices[q]))
        pinned = sum(vectors.shape[1] for vectors in basis.values())
        least = max(cutoff * self._norm, _NEGLIGIBLE * _length(matrices))
        basis, lost = _extended(basis, matrices, most, least, main)
        self.discarded = max(self.discarded, lost / self._norm)
        rank = sum(vectors.shape[1] for vectors in basis.values()) - pinned
        spare = max(2, round(_SPARE * most))
        return _extended(basis, leaks, min(most - rank, 2 * spare) + spare, max(least, 10 * _NEGLIGIBLE * _length(leaks)), main)[0]

    def _channels(
        self, passage: Passage, behind: _Side, kept: Layout, basis: Array, bond: Bond, duals: dict[Charge, Array]
    ) -> Array:
        channels = np.zeros((len(passage.shifts), bond.size, bond.size), COMPLEX)
        channels[IDLE if self.way == 1 else DONE] = np.eye(bond.size)
        add, layouts = self.liouvillian.conserved.add, dict[Charge, tuple[Layout, dict[Charge, slice]]]()
        for w, terms in passage.channels.items():
            if (shift := passage.shifts[w]) not in layouts:
                moved = {add(q, shift): part for q, part in bond.slices.items()}
                columns = {q: part for q, part in moved.items() if q in duals}
                layouts[shift] = Layout(kept.rows, columns), columns
            layout, columns = layouts[shift]
            image = terms.map(behind.channels, channels[:0], kept, layout, self._strength)(basis)
            for q, matrix in layout.matrices(image).items():
                channels[w, bond.slices[q], columns[q]] = duals[q] @ matrix
        return channels


def _length(matrices: dict[Charge, Array]) -> float:
    return float(np.sqrt(sum(np.vdot(matrix, matrix).real for matrix in matrices.values())))


def _extended(
    basis: dict[Charge, Array], candidates: dict[Charge, Array], most: int | None, least: float, main: Charge | None = None
) -> tuple[dict[Charge, Array], float]:
    """The basis with the largest singular vectors of what it misses, and the length of what is still missed."""
    found = {}
    for q, matrix in candidates.items():
        if matrix.shape[1]:
            for _ in range(2 * bool(basis[q].size)):
                matrix = matrix - basis[q] @ (matrix.conj().T @ basis[q]).conj().T
            rest = matrix.astype(complex)
            squares, vectors = np.linalg.eigh(rest.conj().T @ rest)
            found[q] = rest, np.sqrt(np.maximum(squares, 0)), vectors
    weight = {q: 1 if main in (q, None) else _SIDE for q in found}
    values = np.sort(np.concatenate([np.zeros(0), *(weight[q] * found[q][1] for q in found)]))[::-1]
    limit = values[values > least][:most].min(initial=np.inf)
    basis = dict(basis)
    for q, (rest, own, vectors) in found.items():
        kept = weight[q] * own >= limit
        basis[q] = np.hstack([basis[q], rest @ (vectors[:, kept] / own[kept])], dtype=COMPLEX)
    return basis, float(np.linalg.norm(values[values < limit]))


def _absorbed(link: dict[Charge, Array], core: Core, way: int) -> Core:
    """The next core, times the matrices [new basis, old basis] on the bond behind it."""
    result = {}
    for key, block in core.items():
        if (matrix := link.get(key[0 if way == 1 else 2])) is not None:
            facing = block if way == 1 else block.T
            product = (matrix @ facing.reshape(len(facing), -1)).reshape(-1, *facing.shape[1:])
            result[key] = product if way == 1 else product.T
    return result
