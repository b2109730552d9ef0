"""What only a scan can tell: the specific heat, and the place of a first-order transition."""

from itertools import pairwise

import numpy as np
import scipy

from ..numerics.arrays import Array
from .result import Result

Point = tuple[str, float, Result]  # the direction, the value of the parameter, and the run


def _at_fixed_control(result: Result, energy: float) -> float:
    """Less μn, if μ is what the scan holds."""
    return energy - (result.model.mu or 0) * result.density


def specific_heat(points: list[Point]) -> Array:
    """T dS/dT at each point and its error, from a spline through the energies of its direction.

    The spline's own error is its distance from finite differences, so a jump or a kink shows as a wide bar.
    """
    found = np.full((2, len(points)), np.nan)
    for direction in "forward", "backward":
        own = {1 / run.model.beta: i for i, (way, _, run) in enumerate(points) if way == direction}
        turn = [i for i, (way, _, _) in enumerate(points) if way == "forward"][-1]
        usable = {1 / points[turn][2].model.beta: turn} | own
        T = np.array(sorted(x for x, i in usable.items() if points[i][2].converged))
        if len(T) < 2:
            continue
        runs = [points[usable[x]][2] for x in T]
        energies = [
            run.kinetic_energy + run.potential_energy - (run.model.field or 0) * run.magnetization
            for run in runs
        ]
        energies = [*map(_at_fixed_control, runs, energies)]
        errors = [run.errors["kinetic_energy"] + run.errors["potential_energy"] for run in runs]
        slopes = scipy.interpolate.CubicSpline(T, np.eye(len(T)))(T, 1)
        values = slopes @ energies
        rough = np.gradient(energies, T) if len(T) > 2 else 0
        bars = abs(values - rough) + np.linalg.norm(slopes * errors, axis=1)
        for x, value, bar in zip(T, values, bars, strict=True):
            if x in own:
                found[:, own[x]] = value, bar
    return found


def are_different_phases(one: Result, other: Result) -> bool:
    """Whether two runs at the same parameters differ by more than their errors."""
    names = "double_occupancy", "density", "magnetization"
    return any(
        abs(getattr(one, name) - getattr(other, name))
        > one.errors.get(name, 0) + other.errors.get(name, 0) + 2 * one.controls.tolerance
        for name in names
    )


def coexisting(points: list[Point]) -> list[tuple[float, Result, Result]]:
    """The values at which the two directions have converged to different phases, with both runs."""
    there = {x: run for way, x, run in points if way == "forward" and run.converged}
    back = [
        (x, there[x], run) for way, x, run in points if way == "backward" and run.converged and x in there
    ]
    return sorted((x for x in back if are_different_phases(*x[1:])), key=lambda x: x[0])


def crossing(points: list[Point]) -> tuple[float, float] | None:
    """Between two points of coexistence, or else on the line through the two that are nearest to it."""
    gaps = []
    for x, one, other in coexisting(points):
        if one.free_energy is not None and other.free_energy is not None:
            gap = _at_fixed_control(one, one.free_energy) - _at_fixed_control(other, other.free_energy)
            gaps.append((x, gap, np.hypot(one.errors["free_energy"], other.errors["free_energy"])))
    if len(gaps) < 2:
        return None
    (x, gap, error), (x_2, gap_2, error_2) = min(
        pairwise(gaps), key=lambda pair: (pair[0][1] * pair[1][1] > 0, abs(pair[0][1] + pair[1][1]))
    )
    share = gap / (gap - gap_2)
    if not -1 < share < 2:
        return None
    return float(x + share * (x_2 - x)), float(
        np.hypot((1 - share) * error, share * error_2) * (x_2 - x) / abs(gap - gap_2)
    )
