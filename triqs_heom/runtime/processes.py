"""The processes over which vectors are spread. Each holds one stretch of every vector."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value")


class Transfer(NamedTuple):
    """Both take this process's stretch of a vector."""

    fetch: Callable[[NDArray], object]  # overwrites the copies with their originals
    add_back: Callable[[NDArray], object]  # adds the copies to their originals


class Processes:
    """This process alone; `PetscProcesses` is for several, which must all make the same calls."""

    rank, size = 0, 1
    block = 1  # the offsets that one entry takes up in a whole vector
    has_real_solver = True  # whether equations can be solved that are linear over the real numbers only

    def total(self, summand: Value) -> Value:
        """The sum over all processes."""
        return summand

    def transfer(self, length: int, wanted: NDArray, copies: NDArray) -> Transfer:
        """Between the entries `wanted` of vectors whose stretches have this length, and `copies`."""
        return Transfer(
            lambda vector: vector.take(wanted, out=copies), lambda vector: np.add.at(vector, wanted, copies)
        )

    def norm(self, vector: NDArray) -> float:
        return float(np.sqrt(self.total(np.vdot(vector, vector).real)))


ALONE = Processes()
