"""The processes over which vectors are spread. Each holds one stretch of every vector."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value")
Transfer = Callable[[NDArray], object]  # takes this process's stretch of a vector


class Processes:
    """This process alone; `PetscProcesses` is for several, which must all make the same calls."""

    rank, size = 0, 1
    block = 1  # the offsets that one entry takes up in a whole vector
    has_real_solver = True  # whether equations can be solved that are linear over the real numbers only

    def total(self, summand: Value) -> Value:
        """The sum over all processes."""
        return summand

    def transfer(self, length: int, wanted: NDArray, copies: NDArray) -> Transfer:
        """A function that fills `copies` with the entries `wanted` of a vector. Its stretch has `length`."""
        return lambda vector: vector.take(wanted, out=copies)

    def norm(self, vector: NDArray) -> float:
        return float(np.sqrt(self.total(np.vdot(vector, vector).real)))


ALONE = Processes()
