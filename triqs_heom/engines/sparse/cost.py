"""The size of a hierarchy, and the memory and the time that it will take, found without building it."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...model import Admittance, Green, Problem, Protocol, TwoTime
from ...numerics import lanczos, propagation
from ...numerics.arrays import COMPLEX_BYTES
from ...runtime.processes import ALONE, Processes
from .. import majorana
from ..hierarchy import Hierarchy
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
        for name, count, block in ("labels", self.labels, 1), ("unknowns", self.unknowns, processes.block):
            if count > (most := _MOST_OFFSETS / block):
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
        unknowns, order, seconds = majorana.unknowns(*half_filling.truncation(hierarchy)), 4.0, _SECONDS / 5
        size = Size(0, unknowns / 2, unknowns, 5 * hierarchy.tier * unknowns)
    else:
        size, seconds = predict_size(hierarchy, 2 * equations.hamiltonian.nnz / equations.fock.size), _SECONDS
        order = equations.symmetry(hierarchy).order ** 0.95  # some labels are their own images
    if phonons := equations.task.problem.phonons:  # the sweeps handle their coupling only if it is weak
        seconds *= max(1, abs(phonons.couplings).max() / equations.task.scales.broadening)
    unfolded = _unfolded_solves(equations, held)
    remedy = "Use fewer orbitals, poles or tiers, or a looser accuracy."
    if controls.ranks.size > controls.processes.size:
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
