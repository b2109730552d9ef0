"""The solver's methods for two-time functions, transport and time evolution."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import ConvergenceWarning
from ..impurity.solved import SolvedImpurity, Trajectory
from ..model.polynomial import adjoint
from ..model.questions import Protocol, Signal
from ..numerics.arrays import Array
from ..runtime.ranks import Ranks
from . import meshes, progress
from .attributes import Attributes
from .checks import Dict, Positive, is_pair, one_of, validated
from .correlators import Correlators, operators_of
from .results import Results


def _checked_times(times: Any) -> Array:
    values = np.asarray(times)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"times must be an array of real numbers, not {times!r}.")
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError("times must be a one-dimensional array of finite numbers, and not empty.")
    return values.astype(float)


def _signal(name: str, given: Any) -> Signal:
    """A constant or a function of time, whose every value is checked."""
    if not callable(given):
        constant = validated(name, given, float)
        return lambda t: constant
    return lambda t: validated(f"{name} at t = {t:g}", np.asarray(given(t))[()], float)


class Evolution:
    """The result of `Solver.evolve`: observables as arrays over `times`.

    `error_estimate` is that of the density matrix, and of the currents relative to the largest one. It is
    NaN if `tier` and the poles were both fixed.
    """

    def __init__(self, results: Results, trajectory: Trajectory) -> None:
        self._results, self._trajectory = results, trajectory
        self.times: Array = trajectory.times
        self.error_estimate: float = trajectory.error

    def expectation(self, op: Any) -> Array:
        """An average at each time.

        :param op: A local operator.
        :returns: An array, which is real if `op` is Hermitian.
        """
        return self._results.structure.expectation(op, self._trajectory.expectation)

    def current(self, name: str) -> Array:
        """The current from a lead at each time.

        :param name: The lead's name.
        :returns: Particles per unit time that enter the impurity, of all spins, with ħ = 1.
        """
        return self._trajectory.current(self._results.lead(name))


class Dynamics(Attributes):
    """Each method builds its own hierarchies for the problem of the last solve, with that solve's accuracy,
    overrides and budgets, and issues a ConvergenceWarning if it misses the accuracy. None is collective.
    """

    @contextmanager
    def _impurity(self) -> Iterator[SolvedImpurity]:
        """The last solve's impurity, set to show progress. Afterwards each missed accuracy is a warning."""
        results = self._solved()
        if results.impurity is None:
            raise ValueError(
                "This solver was read from an archive or copied, which keeps its results but not its "
                "hierarchy. Call solve again first."
            )
        with progress.of_question(results.parameters.verbosity > 0 and Ranks.world().rank == 0) as listener:
            controls = replace(results.impurity.controls, progress=listener)
            yield (impurity := replace(results.impurity, controls=controls, complaints=[]))
        for message in impurity.complaints:
            Ranks.world().warn(message, ConvergenceWarning, stacklevel=4)

    def _pair(self, impurity: SolvedImpurity, what: str, A: Any, B: Any, route: str) -> Correlators:
        a = self._structure.polynomial("A", A)
        b = adjoint(a) if B is None else self._structure.polynomial("B", B)
        by_propagation = one_of("route", route, ("frequency", "time")) == "time"
        return Correlators(impurity, what, operators_of(a, b), by_propagation)

    def _mesh_or_times(self, mesh: Any, times: Any) -> tuple[Any, Array | None]:
        if times is not None and mesh is not None:
            raise ValueError("Give either mesh or times, not both.")
        if times is not None:
            return None, _checked_times(times)
        return self._meshes[meshes.REAL] if mesh is None else mesh, None

    def _real_mesh(self, mesh: Any, what: str) -> tuple[Any, Array]:
        mesh = self._meshes[meshes.REAL] if mesh is None else mesh
        if not type(mesh).__name__.startswith("MeshReFreq"):
            raise TypeError(f"{what} needs a mesh of real frequencies; got {type(mesh).__name__}.")
        return mesh, meshes.points(mesh)

    def _retarded(self, pair: Correlators, sign: int, mesh: Any, times: Any) -> Any:
        mesh, times = self._mesh_or_times(mesh, times)
        if times is None:
            return pair.retarded(mesh, lambda values: sign * values[:, 0, -1])
        return -1j * sign * (times >= 0) * pair.in_time(times.clip(0))[:, 0, -1]

    def susceptibility(
        self, A: Any, B: Any = None, mesh: Any = None, *, times: Any = None, route: str = "frequency"
    ) -> Any:
        """χ_AB = δ⟨A⟩/δh for H − h B, the transform of i θ(t) ⟨[A(t), B]⟩.

        :param A: A local operator.
        :param B: Another one of the same statistics, by default A†.
        :param mesh: That of `G_w` by default, or any real or bosonic one. In imaginary time the result is
            ⟨A(τ) B⟩ − ⟨A⟩⟨B⟩.
        :param times: Real times, in place of a mesh.
        :param route: "time" reaches real frequencies by a propagation and a Fourier integral, as a slow
            check.
        :returns: A scalar-valued Gf, or an array over `times`.
        """
        with self._impurity() as impurity:
            pair = self._pair(impurity, "the susceptibility", A, B, route)
            if pair.fermionic:
                raise ValueError("susceptibility takes bosonic operators; for fermionic ones call retarded.")
            return self._retarded(pair, -1, mesh, times)

    def retarded(
        self, A: Any, B: Any = None, mesh: Any = None, *, times: Any = None, route: str = "frequency"
    ) -> Any:
        """The Green's function −i θ(t) ⟨{A(t), B}⟩ of two fermionic operators; for bosonic ones, −χ_AB.

        :param A: A local operator.
        :param B: Another one of the same statistics, by default A†.
        :param mesh: That of `G_w` by default, or any that is real or has the operators' statistics.
        :param times: Real times, in place of a mesh.
        :param route: "time" reaches real frequencies by a propagation and a Fourier integral, as a slow
            check.
        :returns: A scalar-valued Gf, or an array over `times`.
        """
        with self._impurity() as impurity:
            return self._retarded(self._pair(impurity, "the retarded function", A, B, route), 1, mesh, times)

    def correlation(
        self, A: Any, B: Any = None, mesh: Any = None, *, times: Any = None, route: str = "frequency"
    ) -> Any:
        """⟨A(t) B⟩, with nothing subtracted.

        :param A: A local operator.
        :param B: Another one of the same statistics, by default A†.
        :param mesh: Imaginary times, or real frequencies as by default. Those give ∫ dt exp(iωt) ⟨A(t) B⟩
            without the term 2π δ(ω) ⟨A⟩⟨B⟩.
        :param times: Real times, in place of a mesh.
        :param route: "time" reaches real frequencies by a propagation and a Fourier integral, as a slow
            check.
        :returns: A scalar-valued Gf, or an array over `times`.
        """
        with self._impurity() as impurity:
            pair = self._pair(impurity, "the correlation function", A, B, route)
            mesh, times = self._mesh_or_times(mesh, times)
            if times is not None:
                return (pair.in_time(times, "greater") + pair.disconnected)[:, 0, -1]
            if (axis := pair.axis(mesh)) == meshes.REAL:
                return meshes.gf_on(mesh, pair.spectrum("greater", meshes.points(mesh))[:, 0, -1])
            if axis == meshes.TIME:
                return pair.retarded(mesh, lambda values: (pair.disconnected - values)[:, 0, -1])
        raise TypeError(
            "correlation takes real frequencies or imaginary times; on other meshes call retarded."
        )

    def lesser(self, mesh: Any = None) -> Any:
        """The lesser G(ω). In equilibrium it is 2πi f(ω) A(ω).

        :param mesh: Real frequencies, by default those of `G_w`.
        :returns: A BlockGf.
        """
        mesh, w = self._real_mesh(mesh, "lesser")
        annihilators: list[Any] = [{((False, i),): 1 + 0j} for i in range(self._structure.size)]
        with self._impurity() as impurity:
            modes = Correlators(impurity, "the lesser function", annihilators)
            return self._structure.block_gf(mesh, 1j * modes.spectrum("lesser", w))

    def _leads(self, lead: str, biased: str | None) -> tuple[str, str]:
        return self._solved().lead(lead), self._solved().lead(lead if biased is None else biased)

    def admittance(self, lead: str, biased: str | None = None, mesh: Any = None) -> Any:
        """δI/δV for a voltage V exp(−iωt), around the state of the last solve.

        :param lead: The lead whose current is measured.
        :param biased: The lead whose levels and mu the voltage raises, by default the same.
        :param mesh: Real frequencies, by default those of `G_w`.
        :returns: A scalar-valued Gf, in units with e = ħ = 1. Multiply by 2π for e²/h.
        """
        mesh, w = self._real_mesh(mesh, "admittance")
        with self._impurity() as impurity:
            return meshes.gf_on(mesh, impurity.admittance(*self._leads(lead, biased), w + 0j))

    def conductance(self, lead: str, biased: str | None = None) -> float:
        """The differential conductance at the bias of the last solve.

        :param lead: The lead whose current is measured.
        :param biased: The lead whose levels and mu the voltage raises, by default the same.
        :returns: The `admittance` at ω = 0.
        """
        with self._impurity() as impurity:
            return float(impurity.admittance(*self._leads(lead, biased), np.zeros(1, complex))[0].real)

    def evolve(
        self, times: Any, drive: Any = (), voltages: Any = None, initial: Any = None, max_step: Any = None
    ) -> Evolution:
        """Propagate the impurity in real time.

        :param times: Ascending times, at which the state is kept.
        :param drive: Pairs (op, f), which add f(t)·op to the Hamiltonian. `op` is Hermitian and conserves the
            particle number. A number in place of f is a quench.
        :param voltages: For each named lead a function V(t) or a number, which raises its levels and its mu
            alike.
        :param initial: By default the stationary state of the last solve. A local density operator, such as
            `n("up", 0) * (1 - n("down", 0))`, is coupled to the baths at the first time. Modes that it does
            not name are fully mixed.
        :param max_step: The longest step, by default the spacing of `times`. A shorter pulse may be missed.
        :returns: An `Evolution`.
        """
        results, hamiltonian = self._solved(), self._structure.hamiltonian
        times = _checked_times(times)
        if len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError("times must increase, from the start of the evolution to at least one more.")
        if not isinstance(drive, list | tuple) or not all(map(is_pair, drive)):
            raise TypeError("drive is a list of pairs (operator, function), as in [(n('up', 0), np.sin)].")
        voltages = validated("voltages", voltages, Dict | None) or {}
        protocol = Protocol(
            times,
            [(hamiltonian("A drive", op), _signal("A drive's amplitude", f)) for op, f in drive],
            {results.lead(name): _signal(f"The voltage of {name!r}", f) for name, f in voltages.items()},
            None if initial is None else hamiltonian("initial", initial),
            validated("max_step", max_step, Positive | None) or np.diff(times).max(),
        )
        with self._impurity() as impurity:
            return Evolution(results, impurity.evolve(protocol))
