"""The time evolution as the observable of a refinement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..convergence.misfit import Misfit
from ..convergence.observable import Answer, BathDemand, Observable
from ..engines import State
from ..engines.task import Task
from ..model import FockSpace, Polynomial, Protocol
from ..numerics.arrays import Array

_SAMPLES = 2000  # of a signal, to find its size and its frequency


@dataclass(frozen=True, eq=False)
class History:
    """The density matrix on `fock` and the currents, at each time."""

    fock: FockSpace
    density_matrices: Array
    currents: dict[str, Array]


class TimeEvolution(Observable):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert isinstance(task.question, Protocol)
        self.protocol, self.fock, times = task.question, task.problem.fock_space(), task.question.times
        self._samples = np.union1d(times, np.linspace(times[0], times[-1], _SAMPLES))
        n_bytes = 16.0 * len(times) * self.fock.size**2
        task.memory.require(n_bytes, "The density matrix at all times", "Ask for fewer times.")

    @cached_property
    def _reach(self) -> tuple[float, float]:
        """The most by which a level is shifted, and the highest typical frequency of the signals."""
        t, shift, frequency = self._samples, 0.0, 0.0
        signals = [(_largest_shift(o), f) for o, f in self.protocol.drives]
        for size, signal in signals + [(1.0, f) for f in self.protocol.voltages.values()]:
            values = np.array([signal(x) for x in t])
            shift += size * abs(values).max()
            if np.ptp(values):
                swing = np.diff(t) @ abs(values[1:] - values.mean())
                frequency = max(frequency, abs(np.diff(values)).sum() / swing)
        return shift, frequency

    @cached_property
    def _disturbance(self) -> float:
        """How far the state is taken from the stationary one, up to 1."""
        return min(self._reach[0] / self.task.scales.width, 1) if self.protocol.is_stationary else 1

    @cached_property
    def _strength(self) -> float:
        """A weak drive makes small currents, which the bath's own misfit must not swamp."""
        return float(np.clip(self._disturbance or 1, 1e-3, 0.1))

    @property
    def _least_current(self) -> float:
        return 0.05 * self._strength * self.task.scales.broadening

    def demand(self) -> BathDemand:
        def error(misfit: Misfit) -> float:
            """That of the relaxation, or of the currents that would settle at the strongest voltages."""
            relaxation = self._disturbance * misfit.of_relaxation(np.ptp(self.protocol.times))
            moments = ({name: f(t) for name, f in self.protocol.voltages.items()} for t in self._samples)
            voltages = max(moments, key=lambda voltages: sum(map(abs, voltages.values())))
            is_biased = any(voltages.values()) or not self.task.problem.equilibrium
            return max(relaxation, misfit.of_currents(voltages, self._least_current) if is_biased else 0)

        return BathDemand(1 / self._strength, sum(self._reach), bool(self.protocol.voltages), error)

    def measure(self, state: State) -> Answer:
        (values, error), leads, size = state.answer(), self.task.problem.leads, self.fock.size
        currents, rho = np.split(values, [len(leads)], 1)
        unit = max(abs(currents).max(), self._least_current) if leads else 1.0
        by_lead = dict(zip(leads, currents.real.T, strict=True))
        history = History(self.fock, rho.reshape(-1, size, size), by_lead)
        error += state.baths.leak * np.ptp(self.protocol.times)
        return Answer(values, np.repeat([unit, 1.0], [len(leads), size**2]), error, history)


def _largest_shift(operator: Polynomial) -> float:
    modes = {mode for monomial in operator for _, mode in monomial}
    return max(sum(abs(x) for m, x in operator.items() if (True, mode) in m) for mode in modes)
