"""The memory and the time that a hierarchy will take."""

from collections import Counter

import numpy as np

from ...model import Admittance, Green, Problem, Protocol, TwoTime
from ...numerics import lanczos, propagation
from ...numerics.arrays import COMPLEX_BYTES
from ..hierarchy import Hierarchy, Size
from ..protocol import Forecast
from ..task import Task
from . import half_filling, stationary
from .equations import Equations

CHEAP = 3e4  # unknowns up to which polish beyond the accuracy is affordable
KEPT = 1e5  # unknowns up to which Krylov runs are kept, so that they can be taken further
_ROUTINE = 3e6  # unknowns for each process, which take some minutes
_OVERHEAD = 12e6  # bytes, for what does not grow with the hierarchy
_GHOSTS = 3.5  # the memory for what other processes hold, in vectors for each generator
_SECONDS = 3e-7  # for each entry of the generator: some hundred products, at a few nanoseconds
_MARGIN = 1.1  # on the memory, for the error of the predicted size
_COPIES = 8  # of an answer, which are held while it is assembled and compared


def table_memory(problem: Problem) -> float:
    """Bytes for the tables over all elements of an operator."""
    ladders = 2 * max(sum(len(reservoir.modes) for reservoir in problem.reservoirs), problem.n_modes)
    return 48 * (ladders + 4) * 4.0**problem.n_modes  # each c and c† has tables, and a few are common


def _of_question(task: Task) -> tuple[float, float]:
    """The number of vectors that a question other than `Green` needs, and the entries of its answer."""
    match task.question:
        case TwoTime(operators=operators, points=points):
            held = propagation.VECTORS if points.are_times or points.by_propagation else lanczos.VECTORS
            return held + len(operators) + 4, len(points.values) * len(operators) ** 2
        case Protocol(times=times, voltages=voltages):
            return propagation.VECTORS + len(voltages) + 3, len(times) * task.problem.fock_space().size ** 2
    assert isinstance(task.question, Admittance)
    return lanczos.VECTORS + 7, 0


def _memory(equations: Equations, size: Size, ranks: int, order: float, held: int) -> float:
    """Bytes on each of the `ranks` that share the hierarchy, which a symmetry folds by `order`."""
    task, ghosts = equations.task, _GHOSTS * np.log2(ranks)
    whole, folded = size.divided(ranks), size.divided(ranks * order)
    needed = folded.memory(stationary.VECTORS + 2 + ghosts, 1)
    run = whole.memory(lanczos.VECTORS + 1 + ghosts, _MARGIN)
    states = 2 * folded.memory(1, 0)  # of two earlier hierarchies
    if isinstance(task.question, Green) and task.controls.spectra:
        block = max(Counter(map(bytes, equations.charges.of_mode)).values())
        row = run + whole.vectors(2 * block + 0.5)
        kept = len(equations.solved_rows) * min(1, KEPT / size.unknowns)
        needed = max(needed, row + states) + kept * row
    if held:
        needed = max(needed, run + states + whole.vectors(held + 2)) + folded.vectors(held)
    needed = _MARGIN * needed + _OVERHEAD
    if not isinstance(task.question, Green):
        vectors, entries = _of_question(task)
        working = size.memory(vectors, 2) + size.memory(0, 0)
        needed = max(needed, _MARGIN * working + _COPIES * COMPLEX_BYTES * entries)
    return float(needed + table_memory(task.problem))


def _unfolded_solves(equations: Equations, held: int) -> int:
    """How many solves need the whole hierarchy. The stationary state needs only its folded part."""
    if not isinstance(equations.task.question, Green):
        return max(held, 1)
    return len(equations.solved_rows) + max(held - 1, 0) if equations.task.controls.spectra or held else 0


def forecast(equations: Equations, hierarchy: Hierarchy, held: int, is_half_filled: bool) -> Forecast:
    """`held` counts the stationary solves that slow populations need, and is 0 without any."""
    controls, processes = equations.task.controls, equations.processes(hierarchy)
    if is_half_filled:  # it stores more for each of its fewer unknowns; this is about twice what it takes
        size, order, seconds = half_filling.size_of(hierarchy), 4.0, _SECONDS / 5
    else:
        size, seconds = equations.size(hierarchy), _SECONDS
        order = equations.symmetry(hierarchy).order ** 0.95  # some labels are their own images
    unfolded = _unfolded_solves(equations, held)
    remedy = "Use fewer orbitals, poles or tiers, or a looser accuracy."
    if controls.team.size > controls.processes.size:
        remedy += " With distribute=True, each MPI rank would hold only a part of it."
    overflow = (size if unfolded else size.divided(order)).overflow(processes)
    return Forecast(
        f"tier {hierarchy.tier} with {size.unknowns:.1e} unknowns",
        seconds * (max(held, 1) / order + unfolded) * size.entries / processes.size,
        _memory(equations, size, processes.size, order, held),
        remedy,
        is_routine=size.unknowns <= _ROUTINE * controls.processes.size or controls.tier is not None,
        obstacle=overflow and f"has {overflow}",
    )
