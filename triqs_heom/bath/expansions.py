"""The ways to turn a hybridization into exponentials, by the name that `solve(expansion=...)` takes."""

from collections.abc import Callable

from .exponentials import BathFit, Goal
from .fitting.fit import by_fit
from .hybridization import Hybridization
from .lorentzian import by_pade

# The last argument is the result for the bath of the last solve in a loop, by any expansion.
EXPANSIONS: dict[str, Callable[[Hybridization, Goal, BathFit | None], BathFit]] = {
    "fit": by_fit,
    "pade": by_pade,
}
