"""How large a hierarchy will be, found without building it."""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import COMPLEX_BYTES
from ...runtime.processes import ALONE, Processes
from .labels import Hierarchy

_SAMPLES = 2000  # labels
_MOST_OFFSETS = 0.9 * np.iinfo(np.int32).max  # with a margin for the error of the prediction


@dataclass(frozen=True)
class Size:
    """Counts for the stationary state, good to a few per cent; a response has a little fewer unknowns."""

    labels: float
    operators: float  # the labels that the charges allow
    unknowns: float
    entries: float  # of the generator

    def memory(self, vectors: float, generators: float) -> float:
        """Bytes for that many vectors and generators on the space."""
        space = 5 * self.labels + 4 * self.operators
        return space + generators * (24 * self.unknowns + 6 * self.entries) + self.vectors(vectors)

    def vectors(self, count: float) -> float:
        """Bytes for that many vectors alone."""
        return COMPLEX_BYTES * count * self.unknowns

    def divided(self, parts: float) -> "Size":
        """One of so many equal parts; each has the tables over all labels."""
        return Size(self.labels, self.operators / parts, self.unknowns / parts, self.entries / parts)

    def overflow(self, processes: Processes = ALONE) -> str:
        """Why 32-bit offsets are not enough, however much memory there is; empty if they are.

        Labels and unknowns are numbered over all processes, but each numbers only its own couplings.
        """
        for name, count, most in (
            ("labels", self.labels, _MOST_OFFSETS),
            ("unknowns", self.unknowns, _MOST_OFFSETS / processes.block),
        ):
            if count > most:
                return f"{count:.1e} {name}, but 32-bit offsets reach only {most:.1e} on any number of ranks."
        ranks = math.ceil(self.entries / (2 * _MOST_OFFSETS))
        if ranks > processes.size:
            return (
                f"{self.entries:.1e} couplings, but the 32-bit offsets of one process reach only "
                f"{2 * _MOST_OFFSETS:.1e}. It needs distribute=True on {ranks} or more MPI ranks."
            )
        return ""


def predict_size(hierarchy: Hierarchy, local_entries: float = 0.0) -> Size:
    """Count the labels exactly, and average the rest over a uniform sample of them.

    `local_entries` is the number of off-diagonal entries in a row of the commutator with the Hamiltonian.
    """
    h, space = hierarchy, hierarchy.liouville
    counts, labels = h.real_counts, h.n_labels
    left, held = np.full(_SAMPLES, h.budget), np.zeros((len(h.costs), _SAMPLES), bool)
    draws, is_empty = np.random.default_rng(0).random(held.shape), counts[1:] / counts[:-1]
    for cost, draw, chance, holds in zip(h.costs, draws, is_empty, held, strict=True):
        left -= cost * np.greater_equal(draw, chance.take(left), out=holds)
    held = held.T.astype(float)  # for BLAS
    sectors, hops = space.sectors((held @ h.index_charges).astype(int)), h.hops
    stored = sectors >= 0
    # Half of all steps and hops lead to a cheaper label, and the others are their reverses.
    cheaper = np.tril(hops).sum(1)
    orbitals = np.array([len(bath.orbitals) for bath in h.baths])[h.bath]
    occupied_partners = (held @ hops.astype(float)) * held
    entries = held @ (2 * cheaper + 2 * orbitals + 0.3 * h.pairs.any()) - occupied_partners.sum(1)
    unknowns = stored * space.dimensions[sectors]
    means = stored, unknowns, unknowns * (1.1 * entries + local_entries)
    return Size(labels, *(labels * max(np.mean(x), 1 / _SAMPLES) for x in means))
