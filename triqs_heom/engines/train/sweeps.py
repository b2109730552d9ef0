"""The hierarchy as a train of cores, one for each flavour, and its evolution one core at a time."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...deadline import check_deadline
from .blocks import Bond, Core, Layout, Rows, bonds_of
from .exponential import propagated
from .kernels import COMPLEX
from .liouvillian import Liouvillian
from .operators import DONE, IDLE, Charge, Readout
from .terms import Passage
from .truncation import Truncation, chosen_basis

_SKETCH = 6  # random combinations of the leaks, for each charge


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
        self,
        liouvillian: Liouvillian,
        cores: list[Core],
        readout: Readout,
        truncation: Truncation,
        strength: float = 1.0,
    ) -> None:
        """`strength` is how far the generator is switched on, as in `sweep`."""
        self.liouvillian, self.cores, self.way = liouvillian, list(cores), 1
        self._parts = {way: readout.parts(liouvillian.conserved, way) for way in (1, -1)}
        self._random, self._norm = np.random.default_rng(0), 0.0
        bonds, unit = bonds_of(cores), np.eye(2, dtype=COMPLEX).reshape(2, 2, 1, 1)
        # By the bond, and the way that leads there. Until a sweep has passed, only the bond counts.
        self._sides = {(i, -1): _Side(bond, unit[DONE], np.ones((1, 1))) for i, bond in enumerate(bonds)}
        self._sides[0, 1] = _Side(bonds[0], unit[IDLE], np.ones((1, 1)))
        self.truncation = truncation._replace(bond=max(bond.size for bond in bonds), side_weight=1.0)
        self.sweep(0.0, strength)
        self.truncation, self._norm = truncation, self.norm
        self.sweep(0.0, strength)

    @property
    def norm(self) -> float:
        centre = self.cores[0 if self.way == 1 else -1]
        return float(np.sqrt(sum(np.vdot(block, block).real for block in centre.values())))

    @property
    def size(self) -> int:
        return sum(block.size for core in self.cores for block in core.values())

    def sweep(self, time: float, strength: float = 1.0, progress: float = np.nan) -> None:
        """Advance by `time` on the way to the other end, by the time-dependent variational principle.

        `strength` is how far the generator is switched on, and `progress` the share of the run that is done.
        """
        self._strength = strength
        way, count, tolerance = self.way, len(self.cores), self.truncation.tolerance
        for done, i in enumerate(range(count)[::way]):
            check_deadline(progress)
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
            leaks = self._leaks(passage, behind, ahead.bond, layout, x)
            basis = chosen_basis(matrices, readouts, leaks, self.truncation, self._norm)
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
                y = propagated(
                    passage.bond.map(side.channels, facing, link, link, strength), y, -time, tolerance
                )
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

    def _leaks(
        self, passage: Passage, behind: _Side, ahead: Bond, layout: Layout, x: Array
    ) -> dict[Charge, Array]:
        """Samples of where the terms that cross the bond ahead take the state."""
        noise = self._random.standard_normal((len(passage.weights), ahead.size, _SKETCH), np.float32)
        noise = (noise * np.sqrt(passage.weights)[:, None, None]).astype(COMPLEX)
        sketch = Layout(layout.rows, dict.fromkeys(layout.rows.count, slice(0, _SKETCH)))
        return sketch.matrices(passage.leaks.map(behind.channels, noise, layout, sketch, self._strength)(x))

    def _channels(
        self,
        passage: Passage,
        behind: _Side,
        kept: Layout,
        basis: Array,
        bond: Bond,
        duals: dict[Charge, Array],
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


def _absorbed(link: dict[Charge, Array], core: Core, way: int) -> Core:
    """The next core, times the matrices [new basis, old basis] on the bond behind it."""
    result = {}
    for key, block in core.items():
        if (matrix := link.get(key[0] if way == 1 else key[2])) is not None:
            facing = block if way == 1 else block.T
            product = (matrix @ facing.reshape(len(facing), -1)).reshape(-1, *facing.shape[1:])
            result[key] = product if way == 1 else product.T
    return result
