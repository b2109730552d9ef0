"""Where the hierarchy is cut, and what stands in for the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ...bath.modes import BathModes
from ...model import LiouvilleSpace
from ...numerics.arrays import Array
from .labels import Hierarchy, count_table

_UNIT = 4  # a cost of this much is a factor e in importance
_LEAST_COST = 2
_FIRST_BUDGET = 4 * _UNIT
_GROWTH = 1.8  # the least factor in the number of labels from one hierarchy to the next


@lru_cache(maxsize=256)
def _count(budget: int, *costs: int) -> float:
    """The number of labels, with two indices for each cost. A loop asks the same in each iteration."""
    return float(count_table(np.array(2 * costs), budget)[0, -1])


@dataclass(eq=False)
class Cut:
    """The paper's closure: all labels up to a tier, which is the budget, and nothing beyond.

    A closure is a sequence of ever larger hierarchies, one for each budget from `first` on. The impurity's
    spectrum lies within about `width` of `centre`. It may keep the `costs` of a plan that is held.
    """

    liouville: LiouvilleSpace
    baths: Sequence[BathModes]
    centre: float
    width: float
    costs: list[Array] = field(default_factory=list)
    is_literal = True  # nothing may be assumed of the solution: neither a thermal state nor a product
    gain = 1.9  # the least factor by which the error falls from one hierarchy to the next

    def __post_init__(self) -> None:
        self.costs, self.first = [np.ones(len(bath.energy), int) for bath in self.baths], 2

    def hierarchy(self, budget: int, pairs: Callable[[], list[Array] | None] = lambda: None) -> Hierarchy:
        """`pairs` gives the pair averages in the state of a smaller hierarchy."""
        return Hierarchy(self.liouville, self.baths, self.costs, budget)

    def after(self, budget: int) -> int:
        return budget + 1

    def is_complete(self, budget: int) -> bool:
        """Whether nothing is cut."""
        return budget >= 2 * sum(int(costs.sum()) for costs in self.costs)


class Wick(Cut):
    """The labels whose importance, the product of that of their modes, is above exp(−budget/4).

    Pair averages are factored out, as in Wick's theorem. Tiers 1 and 2 are always whole.
    """

    is_literal, gain = False, 2.7

    def __post_init__(self) -> None:
        self.baths = [bath.balanced(self.centre, self.width) for bath in self.baths]
        exact = [np.maximum(-_UNIT * np.log(bath.importance), _LEAST_COST) for bath in self.baths]
        if [*map(len, self.costs)] != [*map(len, exact)]:
            self.costs = [np.round(costs).astype(int) for costs in exact]
        self._step = max(_UNIT, min(int(costs.min()) for costs in self.costs))
        self.first = max(_FIRST_BUDGET, 2 * self._step)

    def _capped(self, budget: int) -> list[Array]:
        return [np.minimum(costs, budget // 2) for costs in self.costs]

    def _n_labels(self, budget: int) -> float:
        return _count(budget, *np.concatenate(self._capped(budget)).tolist())

    def hierarchy(self, budget: int, pairs: Callable[[], list[Array] | None] = lambda: None) -> Hierarchy:
        return Hierarchy(self.liouville, self.baths, self._capped(budget), budget, pairs())

    def after(self, budget: int) -> int:
        """A budget with room for one more of the cheapest modes, and for many more labels."""
        wanted, budget = _GROWTH * self._n_labels(budget), budget + self._step
        while self._n_labels(budget) < wanted and not self.is_complete(budget):
            budget += 1
        return budget


# By the name that `solve(closure=...)` takes. A further closure needs only an entry here.
CLOSURES: dict[str, type[Cut]] = {"cut": Cut, "wick": Wick}
