"""A sequence of ever larger truncations of the hierarchy."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..atom import LiouvilleSpace
from ..hierarchy import BathModes, Hierarchy
from ..hierarchy.labels import count_table
from .scales import Scales

_UNIT = 4  # a cost of this much is a factor e in importance
_LEAST_COST = 2
_FIRST_BUDGET = 4 * _UNIT
_GROWTH = 1.8  # the least factor in the number of labels from one truncation to the next


class Tiers:
    """The paper's truncation: all labels up to a tier, which is the budget."""

    def __init__(self, liouville: LiouvilleSpace, baths: Sequence[BathModes]) -> None:
        self.liouville, self.baths = liouville, list(baths)
        self.costs = [np.ones(len(bath.energy), int) for bath in baths]
        self.first = 2

    def hierarchy(self, budget: int, pairs: Sequence[Array] | None = None) -> Hierarchy:
        return Hierarchy(self.liouville, self.baths, self.costs, budget)

    def after(self, budget: int) -> int:
        return budget + 1

    def is_complete(self, budget: int) -> bool:
        """Whether nothing is truncated."""
        return budget >= 2 * sum(int(costs.sum()) for costs in self.costs)


class Filtered(Tiers):
    """The labels whose importance, the product of that of their modes, is above exp(−budget/4).

    Tiers 1 and 2 are always whole. `earlier` are the costs of the last solve in a loop; they are kept
    while they nearly fit, so that the result varies smoothly from one iteration to the next.
    """

    def __init__(
        self, liouville: LiouvilleSpace, baths: Sequence[BathModes], scales: Scales, earlier: Sequence[Array]
    ) -> None:
        super().__init__(liouville, [bath.balanced(scales.centre, scales.width) for bath in baths])
        exact = [np.maximum(-_UNIT * np.log(bath.importance), _LEAST_COST) for bath in self.baths]
        self.is_unchanged = [len(c) for c in earlier] == [len(c) for c in exact] and all(
            (abs(old - new) < 0.7 + 0.08 * new).all() for old, new in zip(earlier, exact, strict=True)
        )
        self.costs = list(earlier) if self.is_unchanged else [np.round(c).astype(int) for c in exact]
        self._step = max(_UNIT, min(int(costs.min()) for costs in self.costs))
        self.first = max(_FIRST_BUDGET, 2 * self._step)

    def _capped(self, budget: int) -> list[Array]:
        return [np.minimum(costs, budget // 2) for costs in self.costs]

    def _n_labels(self, budget: int) -> float:
        return float(count_table(np.concatenate(2 * self._capped(budget)), budget, float)[0, -1])

    def hierarchy(self, budget: int, pairs: Sequence[Array] | None = None) -> Hierarchy:
        return Hierarchy(self.liouville, self.baths, self._capped(budget), budget, pairs)

    def after(self, budget: int) -> int:
        """A budget with room for one more of the cheapest modes, and for many more labels."""
        wanted, budget = _GROWTH * self._n_labels(budget), budget + self._step
        while self._n_labels(budget) < wanted and not self.is_complete(budget):
            budget += 1
        return budget
