"""From an input Green's function or leads, and the arguments of `solve`, to an impurity problem on arrays."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from .. import bath
from ..bath.reading.broadening import from_broadened
from ..gf import BlockGf, Gf, MeshReFreq, SemiCircular
from ..impurity import Problem, Reservoir
from ..numerics.arrays import Array
from ..numerics.matrices import inverse
from ..runtime.threads import one_blas_thread
from . import meshes
from .checks import Positive, validate_fields
from .inputs import Inputs
from .keywords import Parameters
from .retarded import RetardedInputs, holstein
from .structure import Structure

_SAME_LEVELS = 1e-4  # relative to the problem's energy scale
_RETARDED_SHARE = 0.1  # of the accuracy, for the fit of a retarded interaction
_SAME_INPUT = 1e-8  # the relative difference that is allowed between MPI ranks


def pointwise_inverse(matrices: Array) -> Array:
    """Inverses that are infinite, and not an error, where a matrix is singular."""
    result = np.full_like(matrices, np.nan, dtype=complex)
    infinite = np.isinf(matrices).any(axis=(1, 2))
    result[infinite] = 0 if matrices.shape[1] == 1 else np.inf
    rows = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    signs = matrices[rows, 0, 0] if matrices.shape[1] == 1 else np.linalg.slogdet(matrices[rows])[0]
    singular = signs == 0
    result[rows[singular]] = np.inf
    result[rows[~singular]] = inverse(matrices[rows[~singular]])
    return result


def _rounding(data: Array) -> float:
    """The error of numbers that were cut to some decimals, as in a text file; else zero."""
    numbers = np.unique(np.append(data.real, data.imag))
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < 12:  # such as a constant, which may well be a round number
        return 0.0
    return next((0.4 * 10.0**-d for d in range(3, 14) if (numbers.round(d) == numbers).all()), 0.0)


def _strip_propagator(z: Array, G0: Array) -> tuple[Array, Array]:
    """z − G0⁻¹, which is the levels plus Δ, and the round-off error that the subtraction leaves."""
    inverted = pointwise_inverse(G0)
    if np.isinf(inverted).any(axis=(1, 2)).mean() > 0.5:
        raise ValueError("It is zero or singular. Fill every block and every orbital.")
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.linalg.norm(inverted, axis=(1, 2))
        error = 4 * np.finfo(float).eps * (np.abs(z) + size**2 * np.linalg.norm(G0, axis=(1, 2)))
        error += size**2 * _rounding(G0)
    return z[:, None, None] * np.eye(G0.shape[1]) - inverted, np.where(np.isfinite(error), error, 0)


@contextmanager
def _reading(culprit: str, block: str) -> Iterator[None]:
    """Name the input and the block in any complaint about their data."""
    try:
        with one_blas_thread():
            yield
    except ValueError as error:
        raise ValueError(f"{culprit}, block {block!r}: {error}") from None


@cache
def _semicircle_fills_whole_blocks() -> bool:
    g = Gf(mesh=MeshReFreq(-0.5, 0.5, 2), target_shape=[2, 2])
    g << SemiCircular(1.0)
    return bool(g.data[0, 0, 1] != 0)


def _doubts(name: str, function: Any) -> Iterator[str]:
    """Warnings about a real-axis input that looks like a known slip."""
    for block, g in function:
        if g.target_shape[0] == 1 or not _semicircle_fills_whole_blocks():
            continue
        delta = _strip_propagator(meshes.points(g.mesh), g.data)[0] if name == "G0_w" else g.data
        delta = delta[np.isfinite(delta).all(axis=(1, 2))]
        change = delta - delta[:1]
        size = np.abs(change).max(initial=0)
        differences = [np.abs(np.diff(change, axis=axis)).max(initial=0) for axis in (1, 2)]
        if size > 1e-9 * np.abs(delta).max(initial=0) and min(differences) < 1e-9 * size:
            yield (
                f"{name}, block {block!r}: the hybridization has equal rows or columns, so all orbitals "
                "share one bath. On the real axis this TRIQS's SemiCircular fills every element of a block. "
                "If each orbital is to have its own bath, fill g[i, i] one by one."
            )


def notices(
    problem: Problem, structure: Structure, inputs: Inputs, source: str | None, parameters: Parameters
) -> Iterator[str]:
    """Doubts about the input `source`, and each repair that it or a lead needed before it could be solved."""
    if parameters.h_loc0 is None and not (source or "").startswith("G0") and not _has_levels(problem):
        yield (
            f"h_loc0 was not given, and {source or 'a lead'} carries no levels, so all lie at zero. Give "
            "them as h_loc0, with the chemical potential; if zero is meant, pass h_loc0=Operator()."
        )
    if source in ("Delta_w", "G0_w"):
        yield from _doubts(source, inputs[source])
    names = {mode: repr(block) for block, modes in structure for mode in range(modes.start, modes.stop)}
    blocks: dict[tuple[str, str], list[str]] = {}
    for reservoir in problem.reservoirs:
        for sentence in reservoir.hybridization.repairs:
            owner = source or f"lead {reservoir.name!r}"
            blocks.setdefault((owner, sentence), []).append(names[reservoir.modes[0]])
    for (owner, sentence), listed in blocks.items():
        yield f"{owner}, block {' and '.join(dict.fromkeys(listed))}: {sentence}"


def _has_levels(problem: Problem) -> bool:
    """Whether `h_int` has a quadratic term, or Δ a constant that is more than its error."""
    baths = [reservoir.hybridization for reservoir in problem.reservoirs]
    has_constant = any(abs(x.constant).max() > x.blur(x.probes()).max() for x in baths)
    return has_constant or any(len(monomial) == 2 for monomial in problem.interaction)


def _hybridization(name: str, mesh: Any, data: Array, beta: float) -> bath.Hybridization:
    axis, points = meshes.axis(mesh, beta, name), meshes.points(mesh)
    delta, error = _strip_propagator(points, data) if name.startswith("G0") else (data, _rounding(data))
    if axis == meshes.REAL:
        return from_broadened(points, delta, beta, roundoff=error, is_propagator=name == "G0_w")
    if axis == meshes.MATSUBARA:
        return bath.from_matsubara(points.imag, delta, beta, roundoff=error)
    return bath.from_imaginary_time(points, delta, beta)


def _from_input(name: str, function: Any, structure: Structure, beta: float) -> list[Reservoir]:
    """The unnamed reservoirs of `Delta_*` or `G0_*`. The levels of a G0 become their constants.

    The orbitals of a diagonal Δ(ω) are read one by one, so that none is charged with another's sharp edges.
    """
    reservoirs, by_contents = [], {}
    for block, modes in structure:
        g, whole = function[block], np.arange(modes.stop - modes.start)
        is_diagonal = name == "Delta_w" and not g.data[:, whole[:, None] != whole].any()
        for orbitals in whole[:, None] if is_diagonal else [whole]:
            data = g.data[:, orbitals[:, None], orbitals]
            if (contents := data.tobytes()) not in by_contents:
                with _reading(name, block):
                    by_contents[contents] = _hybridization(name, g.mesh, data, beta)
            reservoirs.append(Reservoir("", tuple((modes.start + orbitals).tolist()), by_contents[contents]))
    return reservoirs


@dataclass(frozen=True, eq=False)
class Lorentzian:
    """−Im Δ(ω) = gamma · width² / ((ω − mu)² + width²), centred on its lead's mu.

    :param gamma: A number or a matrix for every block alike, or a dict with one of them for each block.
    :param width: The half width.
    """

    gamma: Any
    width: Positive

    def __post_init__(self) -> None:
        validate_fields(self)


@dataclass(frozen=True, eq=False)
class Lead:
    """A reservoir with its own chemical potential and temperature.

    A level without interaction between two leads carries the current of Landauer's formula.

    :param hybridization: A `Lorentzian`, or a BlockGf with Δ(ω) on a real mesh, which `mu` does not shift.
    :param mu: The level up to which it is filled.
    :param beta: Its inverse temperature, by default the solver's.

    >>> from triqs_heom import Lead, Lorentzian, Solver
    >>> from triqs_heom.operators import n
    >>> leads = {"L": Lead(Lorentzian(0.3, 6), mu=0.5), "R": Lead(Lorentzian(0.3, 6), mu=-0.5)}
    >>> S = Solver(beta=2, gf_struct=[("level", 1)])
    >>> S.solve(h_int=0 * n("level", 0), h_loc0=0 * n("level", 0), leads=leads, verbosity=0)
    >>> print(f"{S.current('L'):.2f} {S.current('R'):.2f}")
    0.09 -0.09
    """

    hybridization: Any
    mu: float = 0.0
    beta: Positive | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.hybridization, Lorentzian | BlockGf):
            kind = type(self.hybridization).__name__
            raise TypeError(f"A Lead takes a Lorentzian or a BlockGf, not {kind}.")
        validate_fields(self)


def _couplings(owner: str, gamma: Any, structure: Structure) -> list[Array]:
    is_list_of_matrices = isinstance(gamma, list | tuple | np.ndarray) and any(np.ndim(x) == 2 for x in gamma)
    if not (isinstance(gamma, Mapping) or is_list_of_matrices):
        gamma = [gamma] * len(structure.blocks)
    return structure.per_block(f"gamma of {owner}", gamma, times_identity=True)


def _from_leads(leads: Mapping[str, Lead], structure: Structure, beta: float) -> list[Reservoir]:
    """One reservoir for each lead and block."""
    if not leads:
        raise ValueError("leads is empty; name at least one Lead, or leave the keyword out.")
    reservoirs = []
    for name, lead in leads.items():
        if not isinstance(name, str) or not name or not isinstance(lead, Lead):
            raise TypeError(
                f"leads maps names to Leads, as in {{'L': Lead(Lorentzian(1, 10))}}; got {name!r}: {lead!r}."
            )
        owner, shape = f"lead {name!r}", lead.hybridization
        reservoir = float(lead.beta or beta), float(lead.mu)
        if isinstance(shape, Lorentzian):
            couplings = dict(zip(structure.names, _couplings(owner, shape.gamma, structure), strict=True))
        else:
            structure.check_block_gf(owner, shape)
        for block, modes in structure:
            with _reading(owner, block):
                if isinstance(shape, Lorentzian):
                    hybridization = bath.from_lorentzian(couplings[block], shape.width, *reservoir)
                elif meshes.axis(shape[block].mesh, beta, owner) == meshes.REAL:
                    g = shape[block]
                    hybridization = bath.from_real_axis(meshes.points(g.mesh), g.data, *reservoir)
                else:
                    raise ValueError("A lead needs Δ(ω) on a real-frequency mesh.")
            reservoirs.append(Reservoir(name, tuple(range(modes.start, modes.stop)), hybridization))
    return reservoirs


def _constants(reservoirs: Sequence[Reservoir], size: int) -> Array:
    total = np.zeros((size, size), dtype=complex)
    for reservoir in reservoirs:
        total[np.ix_(reservoir.modes, reservoir.modes)] += reservoir.hybridization.constant
    return total


def _levels(structure: Structure, beta: float, source: str, constants: Array, p: Parameters) -> Array:
    """The levels that the reservoirs' constants do not already hold, less what the thresholds drop."""
    levels = structure.levels(0 if p.h_loc0 is None else p.h_loc0)
    if p.h_loc0 is not None and source.startswith("G0"):
        difference, levels = np.abs(levels - constants).max(), np.zeros_like(constants)
        if difference > _SAME_LEVELS * max(np.abs(constants).max(), 1 / beta):
            raise ValueError(
                f"h_loc0 differs by {difference:.3g} from the levels that {source} already carries. Leave "
                "h_loc0 out, or give the bath as Delta_w, Delta_iw or Delta_tau."
            )
    total = levels + constants
    is_small = (np.abs(total) < p.off_diag_threshold) & ~np.eye(len(total), dtype=bool)
    return levels - np.where(is_small, total, 1j * total.imag * (np.abs(total.imag) < p.imag_threshold))


def build(
    structure: Structure,
    beta: float,
    inputs: Inputs,
    source: str | None,
    retarded: RetardedInputs,
    parameters: Parameters,
) -> Problem:
    """The bath is the input `source`, or else the leads."""
    reservoirs = []
    if source is not None:
        reservoirs = _from_input(source, inputs[source], structure, beta)
    elif parameters.leads is not None:
        reservoirs = _from_leads(parameters.leads, structure, beta)
    elif parameters.h_loc0 is None:
        raise ValueError(
            "There is no input. Fill one of Delta_w, G0_w, G0_iw, Delta_iw and Delta_tau with <<, or "
            "pass leads; for the isolated atom pass h_loc0."
        )
    levels = _levels(structure, beta, source or "", _constants(reservoirs, structure.size), parameters)
    if parameters.loc_n_min > structure.size:
        raise ValueError(f"loc_n_min = {parameters.loc_n_min}, but the impurity has {structure.size} modes.")
    occupancy = parameters.loc_n_min, min(parameters.loc_n_max, structure.size)
    for op in parameters.quantum_numbers:
        structure.hamiltonian("An entry of quantum_numbers", op)
    if structure.is_nambu and (parameters.exclude or occupancy != (0, structure.size)):
        raise ValueError("With nambu=True the Fock space cannot be restricted.")
    problem = Problem(
        beta=beta,
        levels=levels,
        interaction=structure.hamiltonian("h_int", parameters.h_int),
        reservoirs=tuple(reservoirs),
        occupancy=None if occupancy == (0, structure.size) else occupancy,
        excluded=structure.filled_together(parameters.exclude),
    )
    # An error of the interaction shifts a level by up to half of all modes, against this width.
    width = np.pi / beta + abs(problem.hybridization(np.array([1j * np.pi / beta]))).max()
    with one_blas_thread():
        fitted = retarded.phonons(_RETARDED_SHARE * parameters.accuracy * width * 2 / structure.size)
    given = holstein(parameters.phonons, structure.charges)
    return replace(problem, phonons=given + fitted if given and fitted else given or fitted)


def common(problems: Sequence[Problem]) -> Problem:
    """The first rank's problem, once it is clear that the others differ from it by round-off at most."""
    first, monomials = problems[0], list({m for problem in problems for m in problem.interaction})

    def fingerprint(problem: Problem) -> Array:
        z = 1j * np.pi / first.beta * np.logspace(0, 2, 4)
        levels = problem.levels + _constants(problem.reservoirs, problem.n_modes)
        terms = [problem.interaction.get(m, 0) for m in monomials]
        if phonons := problem.phonons:
            terms += [*phonons.frequencies, *abs(phonons.couplings).flat]
        return np.append(levels + problem.hybridization(z), [1 / problem.beta, *terms])

    for rank, problem in enumerate(problems[1:], 1):
        mine, theirs = fingerprint(first), fingerprint(problem)
        if mine.shape != theirs.shape or np.abs(mine - theirs).max() > _SAME_INPUT * np.abs(mine).max():
            raise ValueError(
                f"MPI ranks 0 and {rank} were given different problems. solve is collective: fill the same "
                "input on every rank, or broadcast it first."
            )
    return first
