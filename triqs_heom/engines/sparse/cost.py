"""The memory and the time that a hierarchy will take."""

import numpy as np

from ...hierarchy import Hierarchy
from ...numerics import lanczos, propagation
from ...problem import Admittance, Green, Problem, Protocol, Task, TwoTime
from ..protocol import Forecast
from . import stationary
from .equations import Equations

CHEAP = 3e4  # unknowns up to which Krylov runs are kept, and polish beyond the accuracy is affordable
_ROUTINE = 3e6  # unknowns for each process, which take some minutes
_OVERHEAD = 12e6  # bytes, for what does not grow with the hierarchy
_GHOSTS = 3.5  # the memory for what other processes hold, in vectors for each generator
_SECONDS = 3e-7  # for each entry of the generator: some hundred products, at a few nanoseconds


def table_memory(problem: Problem) -> float:
    """Bytes for the tables over all elements of an operator."""
    slots = 2 * sum(len(reservoir.modes) for reservoir in problem.reservoirs)
    return (200.0 + 36 * slots + 20 * problem.n_modes) * 4.0**problem.n_modes


def _of_question(task: Task) -> tuple[float, float]:
    """The vectors and the further bytes that the answer to another question than `Green` holds."""
    match task.question:
        case TwoTime(operators=operators, points=points):
            held = propagation.VECTORS if points.are_times or points.by_propagation else lanczos.VECTORS
            return held + len(operators) + 4, 16 * 8 * len(points.values) * len(operators) ** 2
        case Protocol(times=times, voltages=voltages):
            return propagation.VECTORS + len(voltages) + 3, 16 * 6 * len(
                times
            ) * task.problem.fock_space().size ** 2
    assert isinstance(task.question, Admittance)
    return lanczos.VECTORS + 7, 0


def forecast(equations: Equations, hierarchy: Hierarchy, held: int) -> Forecast:
    """`held` counts the stationary solves that slow populations need, and is 0 without any."""
    task, size, processes = equations.task, equations.size(hierarchy), equations.processes(hierarchy)
    is_green, n_rows = (
        isinstance(task.question, Green),
        len({first for first, _ in equations.equivalent_modes}),
    )
    ghosts, order = _GHOSTS * np.log2(processes.size), equations.symmetry(hierarchy).order ** 0.95
    whole, folded = size.divided(processes.size), size.divided(processes.size * order)
    needed, further = folded.memory(stationary.VECTORS + 1.5 + ghosts, 1), _OVERHEAD
    run = whole.memory(lanczos.VECTORS + 1 + ghosts, 2 if processes.size == 1 else 1)
    states = 2 * folded.memory(1, 0)  # of two earlier hierarchies
    if is_green and task.controls.spectra:
        block = np.unique(equations.charges.of_mode, axis=0, return_counts=True)[1].max()
        row = run + whole.vectors(2 * block + 0.5)
        needed = max(needed, row + states) + n_rows * min(1, CHEAP / size.unknowns) * row
    if held:
        needed = max(needed, run + states + whole.vectors(held + 1.5)) + folded.vectors(held)
    needed = 1.1 * needed + further
    if not is_green:
        vectors, further = _of_question(task)
        needed = max(needed, 1.1 * (size.memory(vectors, 2) + size.memory(0, 0)) + further)

    is_folded = is_green and not (task.controls.spectra or held)
    solves = max(held, 1) / order + (not is_folded) * (n_rows if is_green else 1) + max(held - 1, 0)
    remedy = "Use fewer orbitals, poles or tiers, or a looser accuracy."
    if task.controls.team.size > task.controls.processes.size:
        remedy += " With distribute=True, each MPI rank would hold only a part of it."
    overflow = (size.divided(order) if is_folded else size).overflow(processes)
    return Forecast(
        f"tier {hierarchy.tier} with {size.unknowns:.1e} unknowns",
        _SECONDS * solves * whole.entries,
        needed + table_memory(task.problem),
        remedy,
        is_routine=size.unknowns <= _ROUTINE * task.controls.processes.size or task.controls.tier is not None,
        obstacle=overflow and f"has {overflow}",
    )
