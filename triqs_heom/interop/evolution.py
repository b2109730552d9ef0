"""From the arguments of `Solver.evolve` to a protocol, and from its trajectory to observables."""

from typing import Any

import numpy as np

from ..impurity.solved import Trajectory
from ..model.questions import Protocol, Signal
from ..numerics.arrays import Array
from .checks import Dict, Positive, validated
from .structure import Structure


def checked_times(times: Any) -> Array:
    values = np.asarray(times)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"times must be an array of real numbers, not {times!r}.")
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError("times must be a one-dimensional array of finite numbers, and not empty.")
    return values.astype(float)


def checked_lead(name: str, names: list[str]) -> str:
    if name not in names:
        raise ValueError(f"There is no lead {name!r}; the last solve had the leads {names}.")
    return name


def _signal(name: str, given: Any) -> Signal:
    """A constant or a function of time, whose every value is checked."""
    if not callable(given):
        constant = validated(name, given, float)
        return lambda t: constant
    return lambda t: validated(f"{name} at t = {t:g}", np.asarray(given(t))[()], float)


def protocol(
    structure: Structure, leads: list[str], times: Any, drive: Any, voltages: Any, initial: Any, max_step: Any
) -> Protocol:
    times = checked_times(times)
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise ValueError("times must increase, from the start of the evolution to at least one later time.")
    if not isinstance(drive, list | tuple) or any(
        not isinstance(d, list | tuple) or len(d) != 2 for d in drive
    ):
        raise TypeError(
            "drive is a list of pairs (operator, function of time), as in [(n('up', 0), np.sin)]."
        )
    drives = [(structure.hamiltonian("A drive", op), _signal("A drive's amplitude", f)) for op, f in drive]
    given = validated("voltages", voltages, Dict | None) or {}
    return Protocol(
        times,
        drives,
        {checked_lead(name, leads): _signal(f"The voltage of {name!r}", f) for name, f in given.items()},
        None if initial is None else structure.hamiltonian("initial", initial),
        validated("max_step", max_step, Positive | None) or np.diff(times).max(),
    )


class Evolution:
    """The result of `Solver.evolve`: observables as arrays over `times`.

    `error_estimate` is that of the density matrix, and of the currents relative to the largest one. It is
    NaN if `tier` and the poles were both fixed.
    """

    def __init__(self, structure: Structure, leads: list[str], trajectory: Trajectory) -> None:
        self._structure, self._leads, self._trajectory = structure, leads, trajectory
        self.times: Array = trajectory.times
        self.error_estimate: float = trajectory.error

    def expectation(self, op: Any) -> Array:
        """⟨op⟩ of a local operator: real if it is Hermitian, else complex."""
        return self._structure.expectation(op, self._trajectory.expectation)

    def current(self, name: str) -> Array:
        """Particles per unit time that enter the impurity from the lead `name`, all spins, with ħ = 1."""
        return self._trajectory.current(checked_lead(name, self._leads))
