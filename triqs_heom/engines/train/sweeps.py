"""The hierarchy as a train of cores, one for each flavour, and its evolution one core at a time."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...runtime.deadline import check_deadline
from .blocks import Bond, Core, CoreLayout, Routes, Rows, bonds_of
from .exponential import propagated
from .kernels import project
from .liouvillian import Liouvillian
from .operators import DONE, IDLE, Charge, Readout
from .products import COMPLEX
from .terms import SiteTerms
from .truncation import Truncation, chosen_basis

_SKETCH = 6  # random samples for each charge, from which the basis of a bond is enriched


class _Environment(NamedTuple):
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
        self.liouvillian, self.way = liouvillian, 1
        units = [site.units[:, None] for site in liouvillian.sites]
        self._parts = {way: list(map(np.multiply, readout.parts(way), units)) for way in (1, -1)}
        self._random, self._norm = np.random.default_rng(0), 0.0
        bonds, unit = bonds_of(cores), np.eye(2, dtype=COMPLEX).reshape(2, 2, 1, 1)
        # Each core is laid out for the last sweep, which went in the opposite direction to the next one.
        self._cores: list[tuple[CoreLayout, Array]] = []
        for i, core in enumerate(cores):
            layout = CoreLayout(liouvillian.terms[i, -1].rows(bonds[i + 1]), bonds[i].slices)
            self._cores.append((layout, layout.packed(core, -1)))
        # The environments by bond and direction. Until a sweep has passed, only their `bond` is valid.
        self._envs = {
            (i, -1): _Environment(bond, unit[DONE], np.ones((1, 1))) for i, bond in enumerate(bonds)
        }
        self._envs[0, 1] = _Environment(bonds[0], unit[IDLE], np.ones((1, 1)))
        self.truncation = truncation._replace(bond=max(bond.size for bond in bonds), side_weight=1.0)
        self.sweep(0.0, strength)
        self.truncation, self._norm = truncation, float(np.linalg.norm(self._cores[-1][1]))
        self.sweep(0.0, strength)

    def cores(self, only_tier_0: bool = False) -> list[Core]:
        return [
            layout.unpacked(x, -self.way, self.liouvillian.terms[i, 1].tier_0 if only_tier_0 else None)
            for i, (layout, x) in enumerate(self._cores)
        ]

    def sweep(self, time: float, strength: float = 1.0, progress: float = np.nan) -> None:
        """Advance by `time` on the way to the other end, by the time-dependent variational principle.

        `strength` is how far the generator is switched on, and `progress` the share of the run that is done.
        """
        self._strength = strength
        way, count, tolerance = self.way, len(self._cores), self.truncation.tolerance
        for done, i in enumerate(range(count)[::way]):
            check_deadline(progress)
            terms = self.liouvillian.terms[i, way]
            back, front = (i, i + 1)[::way]
            behind, ahead = self._envs[back, way], self._envs[front, -way]
            layout = CoreLayout(terms.rows(behind.bond), ahead.bond.slices)
            x = layout.turned(*self._cores[i])
            facing = np.ascontiguousarray(ahead.channels.transpose(0, 2, 1))
            if time:
                generator = terms.core.map(behind.channels, facing, layout, layout, strength)
                x = propagated(generator, x, time, tolerance)
            if done == count - 1:
                self._cores[i] = layout, x
                break

            matrices, readouts = layout.matrices(x), self._readouts(i, layout.rows, behind)
            enrichment = self._enrichment(terms, behind, ahead.bond, layout, x)
            basis = chosen_basis(matrices, readouts, enrichment, self.truncation, self._norm)
            bond = Bond({q: vectors.shape[1] for q, vectors in basis.items()})
            duals = {q: np.ascontiguousarray(basis[q].T).conj() for q in bond.sizes}
            kept = CoreLayout(layout.rows, bond.slices)
            self._cores[i] = kept, kept.joined(basis)
            parts = np.zeros((self._parts[way][i].shape[2], bond.size), COMPLEX)
            for q in readouts.keys() & bond.sizes.keys():
                parts[:, bond.slices[q]] = readouts[q] @ basis[q]
            channels = self._channels(terms, behind, *self._cores[i], bond, kept.joined(duals))
            self._envs[front, way] = _Environment(bond, channels, parts)

            link = CoreLayout(Rows(bond, _straight(bond.charges)), ahead.bond.slices)
            y = link.joined({q: duals[q] @ matrices[q] for q in duals.keys() & matrices.keys()})
            if time:
                y = propagated(terms.bond.map(channels, facing, link, link, strength), y, -time, tolerance)
            self._cores[i + way] = _absorbed(link.matrices(y), bond, *self._cores[i + way])
        self.way = -way

    def _readouts(self, i: int, rows: Rows, behind: _Environment) -> dict[Charge, Array]:
        """[part, row] for each charge that has any."""
        parts, pieces = self._parts[self.way][i], self.liouvillian.sites[i].pieces
        onward, found = parts.transpose(1, 2, 0) @ behind.readouts, dict[Charge, Array]()
        matter = np.add.reduceat(abs(onward).sum(1), behind.bond.starts[:-1], axis=1) > 0
        for charge, p, q, lines in rows.blocks(self.liouvillian.terms[i, self.way].tier_0):
            if matter[pieces[p].element, behind.bond.number[charge]]:
                if q not in found:
                    found[q] = np.zeros((parts.shape[2], rows.heights[rows.routes.number[q]]), COMPLEX)
                values = onward[pieces[p].element][:, behind.bond.slices[charge]]
                found[q][:, lines.start : lines.stop : pieces[p].size] = values
        return found

    def _enrichment(
        self, terms: SiteTerms, behind: _Environment, ahead: Bond, layout: CoreLayout, x: Array
    ) -> dict[Charge, Array]:
        """Random samples of the directions in which the terms that cross the bond ahead move the state."""
        noise = self._random.standard_normal((len(terms.weights), ahead.size, _SKETCH), np.float32)
        noise = (noise * np.sqrt(terms.weights)[:, None, None]).astype(COMPLEX)
        sketch = CoreLayout(layout.rows, dict.fromkeys(layout.rows.routes.charges, slice(0, _SKETCH)))
        terms.enrichment.map(behind.channels, noise, layout, sketch, self._strength)(x, y := sketch.zeros())
        return sketch.matrices(y)

    def _channels(
        self, terms: SiteTerms, behind: _Environment, kept: CoreLayout, basis: Array, bond: Bond, duals: Array
    ) -> Array:
        channels = np.zeros((len(terms.shifts), bond.size, bond.size), COMPLEX)
        channels[IDLE if self.way == 1 else DONE] = np.eye(bond.size)
        add, layouts = self.liouvillian.conserved.add, dict[Charge, CoreLayout]()
        for w, products in terms.channels.items():
            if (shift := terms.shifts[w]) not in layouts:
                moved = ((add(q, shift), part) for q, part in bond.slices.items())
                layouts[shift] = CoreLayout(kept.rows, {q: part for q, part in moved if q in bond.sizes})
            if (layout := layouts[shift]).size:
                image = layout.zeros()
                products.map(behind.channels, channels[:0], kept, layout, self._strength)(basis, image)
                project(kept.rows.heights, kept.table, duals, layout.table, image, channels[w])
        return channels


@lru_cache
def _straight(charges: tuple[Charge, ...]) -> Routes:
    """The routes across a bare bond, which is treated as a flavour with one state."""
    return Routes(charges, [1], lambda charge, piece: charge)


def _absorbed(
    link: dict[Charge, Array], bond: Bond, layout: CoreLayout, x: Array
) -> tuple[CoreLayout, Array]:
    """The next core, which faces the sweep, times the matrices [new basis, old basis] of the `bond`."""
    products = {q: matrix @ link[q].T for q, matrix in layout.matrices(x).items() if q in link}
    new = CoreLayout(layout.rows, {q: bond.slices[q] for q in products})
    return new, new.joined(products)
