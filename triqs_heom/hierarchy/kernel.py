"""The product of the hierarchy's generator with a vector."""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..arrays import Array


class Layout(NamedTuple):
    """Where the operators lie in a vector: in runs, one for each sector of the Liouville space."""

    first: Array  # the first operator of each run, and the number of operators
    start: Array  # the offset of each run, and the length of a vector
    sector: Array
    dimension: Array


class Local(NamedTuple):
    """The commutator with the local Hamiltonian, compressed by rows."""

    first: Array  # the first row of each sector
    start: Array
    column: Array  # counted within the sector
    value: Array


class Amplitudes(NamedTuple):
    """The numbers that go with the links."""

    step: Array  # (step codes, channels)
    slots: Array  # (step codes, 2): the range of `Hierarchy.ladders` that the step applies
    hop: Array  # (hop codes,)
    energy: Array  # (operators,): the complex energy of the bath excitations in the label


@njit(cache=True, nogil=True, fastmath={"contract"})
def multiply(lo: int, hi: int, arrays: tuple[Array, ...], x: Array, y: Array) -> None:
    """Set the operators lo … hi−1 of y to those of 𝓛x.

    `arrays` is a Layout, the step Links, the hop Links, `Hierarchy.ladders`, a Local and the Amplitudes,
    flattened: Numba takes a plain tuple some thirty times faster than nested named ones.
    """
    u = np.uint64  # unsigned indices spare the check for negative ones
    first, start, sectors, dimensions = arrays[:4]
    step_start, step_source, step_code, hop_start, hop_source, hop_code, ladders = arrays[4:11]
    local_first, local_start, local_column, local_value, step, shape, hop, energy = arrays[11:]
    for run in range(len(sectors)):
        n, first_element = u(dimensions[run]), u(local_first[sectors[run]])
        for operator in range(u(max(lo, first[run])), u(min(hi, first[run + 1]))):
            here = u(start[run]) + (operator - u(first[run])) * n
            after = operator + u(1)
            for i in range(n):
                element = first_element + i
                total = energy[operator] * x[here + i]
                for e in range(u(local_start[element]), u(local_start[element + u(1)])):
                    total += local_value[e] * x[here + u(local_column[e])]
                for link in range(u(hop_start[operator]), u(hop_start[after])):
                    total += hop[hop_code[link]] * x[hop_source[link] + i]
                for link in range(u(step_start[operator]), u(step_start[after])):
                    source, code = u(step_source[link]), step_code[link]
                    slot, end = shape[code, 0], shape[code, 1]
                    while slot < end:
                        total += (
                            step[code, ladders[element, slot, 0]] * x[source + ladders[element, slot, 1]]
                            + step[code, ladders[element, slot, 2]] * x[source + ladders[element, slot, 3]]
                        )
                        slot += np.uint32(1)
                y[here + i] = total
