"""How large a hierarchy will be, found without building it."""

from dataclasses import dataclass

import numpy as np

from .indices import Hierarchy
from .labels import count_table

_SAMPLES = 2000


@dataclass(frozen=True)
class Size:
    """Counts for the stationary state, good to a few per cent; a response has a little fewer unknowns."""

    labels: float
    operators: float  # the labels that the charges allow
    unknowns: float
    steps: float
    hops: float

    def memory(self, vectors: float, generators: int) -> float:
        """Bytes for that many vectors and generators on the space."""
        space = 8 * self.labels + 12 * self.operators + 6 * self.steps
        return space + generators * (24 * self.operators + 6 * self.hops) + 16 * vectors * self.unknowns

    @property
    def is_addressable(self) -> bool:
        """Whether 32-bit offsets are enough."""
        return max(self.labels, self.unknowns) < 0.9 * 2**31


def predict_size(hierarchy: Hierarchy) -> Size:
    """Count the labels exactly, and average the rest over a uniform sample of them."""
    h, space = hierarchy, hierarchy.liouville
    counts = count_table(h.costs, h.budget, float)
    left, held = np.full(_SAMPLES, h.budget), np.zeros((_SAMPLES, len(h.costs)), bool)
    random = np.random.default_rng(0)
    for j, cost in enumerate(h.costs):
        held[:, j] = random.random(_SAMPLES) * counts[j, left] >= counts[j + 1, left]
        left -= cost * held[:, j]
    sectors = space.sectors(held @ h.index_charges)
    stored = sectors >= 0
    # A hop goes to a partner that is no dearer, or is the reverse of such a hop.
    cheaper = ((h.partners >= 0) & (h.partners < np.arange(len(h.costs))[:, None])).sum(1)
    hops = held @ (2 * cheaper + 0.3 * (h.pairs is not None))
    means = stored, stored * space.dimensions[sectors], stored * 2 * held.sum(1), stored * hops
    labels = counts[0, -1]
    return Size(labels, *(labels * max(np.mean(x), 1 / _SAMPLES) for x in means))
