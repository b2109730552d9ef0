"""The impurity solver, with the interface of TRIQS's CT-HYB."""

import inspect
import json
import math
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

from . import impurity
from .convergence.plan import Plan
from .exceptions import ConvergenceWarning
from .gf import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
from .impurity.solved import SolvedImpurity
from .interop import correlators, keywords, meshes, problem, storage
from .interop.backend import backend
from .interop.checks import Flag, MeshSize, Positive, PositiveCount, suggestion, validated
from .interop.dynamics import Dynamics
from .interop.inputs import Inputs
from .interop.lattice_bath import LatticeBath
from .interop.progress import now_and_then
from .interop.results import Results
from .interop.retarded import RetardedInputs
from .interop.structure import Structure
from .io.display import Table
from .operators import Operator
from .runtime.compiled import compile_notice
from .runtime.deadline import seconds_left, solve_within, time_limit
from .runtime.ranks import Ranks
from .version import version

__all__ = ["ConstrParametersT", "SolveParametersT", "Solver", "SolverCore"]

_N_TAU = 10001  # the default of cthyb and ctseg
_OVERRIDES = ("tier", "n_poles", "n_pade", "closure", "expansion", "engine")
_CONTROLS = ("accuracy", "spectral_accuracy", "spectra", "max_memory", *_OVERRIDES)


def _is_plan(value: Any) -> bool:
    parts = value.items() if isinstance(value, dict) else ()
    return bool(parts) and all(isinstance(modes, tuple) and isinstance(x, Plan | None) for modes, x in parts)


class Solver(Dynamics):
    """An Anderson impurity. Any unit of energy will do, and ħ = k_B = 1.

    Fill one of `Delta_w`, `G0_w`, `G0_iw`, `Delta_iw` and `Delta_tau`, where G0⁻¹(z) = z − ε − Δ(z) and the
    Fermi level is at zero. Call `solve`, and read `G_w`, `Sigma_w`, `G_iw`, `Sigma_iw`, `G_tau`, `G_l` and
    `report`. Each function is a BlockGf whose blocks have `data[point, orbital, orbital]`. Each solve starts
    from the `plan` that the last one left, which you may set to another Solver's, or to None to solve afresh.

    A retarded interaction goes into `D0_tau`, `D0_iw` or `D0_w`.

    :param beta: The inverse temperature.
    :param gf_struct: The blocks, as pairs (name, size).
    :param n_iw: The number of positive Matsubara frequencies.
    :param n_tau: The number of imaginary times.
    :param n_l: The number of Legendre coefficients.
    :param delta_interface: Whether `solve` insists on `h_loc0` beside a Δ, as cthyb does.
    :param n_w: The number of real frequencies.
    :param w_min: The first of them.
    :param w_max: The last of them.
    :param nambu: Allows pairing. The two blocks are then the spins, and every function has the one block
        "nambu" of (c↑, c↓†).
    :param others: ctseg's `n_tau_bosonic`.

    >>> from triqs_heom import Solver
    >>> from triqs_heom.gf import SemiCircular
    >>> from triqs_heom.operators import n
    >>> S = Solver(beta=5, gf_struct=[("up", 1), ("down", 1)])
    >>> _ = S.Delta_w << 0.25 * SemiCircular(1.0)
    >>> up, down = n("up", 0), n("down", 0)
    >>> S.solve(h_int=2 * up * down, h_loc0=-(up + down), verbosity=0)
    >>> S.G_w["up"].data.shape
    (2001, 1, 1)
    >>> round(S.expectation(up), 2)
    0.5
    """

    _hdf5_format_ = "TRIQS_HEOM_Solver"
    _lattice_bath: LatticeBath | None = None  # which the adapter of a framework sets

    def __init__(
        self,
        beta: float,
        gf_struct: Any,
        n_iw: int = 1025,
        n_tau: int = _N_TAU,
        n_l: int = 30,
        delta_interface: bool = False,
        *,
        n_w: int = 2001,
        w_min: float = -10,
        w_max: float = 10,
        nambu: bool = False,
        **others: Any,
    ) -> None:
        self.n_tau_bosonic = validated("n_tau_bosonic", others.get("n_tau_bosonic", _N_TAU), MeshSize)
        for name in sorted(others.keys() - {"n_tau_bosonic"}):
            hint = suggestion(name, inspect.signature(Solver).parameters)
            raise TypeError(f"Solver has no keyword {name!r}.{hint}")
        self.nambu = validated("nambu", nambu, Flag)
        self._structure = Structure(gf_struct, self.nambu)
        self.beta = validated("beta", beta, Positive)
        self.gf_struct = list(self._structure.given)
        self.n_iw = validated("n_iw", n_iw, PositiveCount)
        self.n_tau = validated("n_tau", n_tau, MeshSize)
        self.n_l = validated("n_l", n_l, PositiveCount)
        self.delta_interface = validated("delta_interface", delta_interface, Flag)
        self.n_w = validated("n_w", n_w, MeshSize)
        self.w_min, self.w_max = validated("w_min", w_min, float), validated("w_max", w_max, float)
        if self.w_min >= self.w_max:
            raise ValueError(f"w_min = {w_min} must lie below w_max = {w_max}.")
        names = [name for name in inspect.signature(Solver).parameters if name != "others"]
        self._construction = {name: getattr(self, name) for name in (*names, *others)}
        self._meshes = {
            meshes.REAL: MeshReFreq(self.w_min, self.w_max, self.n_w),
            meshes.MATSUBARA: MeshImFreq(beta=self.beta, statistic="Fermion", n_iw=self.n_iw),
            meshes.TIME: MeshImTime(beta=self.beta, statistic="Fermion", n_tau=self.n_tau),
            meshes.LEGENDRE: MeshLegendre(beta=self.beta, statistic="Fermion", max_n=self.n_l),
        }
        self._inputs = Inputs(self._structure, self.beta, self._meshes)
        self._retarded_inputs = RetardedInputs(
            self._structure, self.beta, self.n_tau_bosonic, self.n_iw, self._meshes[meshes.REAL]
        )
        self._results, self._recomputed = None, {}
        self._notice_given = False
        self.plan: impurity.Plans | None = None

    def solve(self, h_int: Any, h_loc0: Any = None, **options: Any) -> None:
        """Solve in the bath that was written last. Under MPI this is collective.

        The results become attributes. A ConvergenceWarning says that an accuracy was missed. A solve that
        raises changes nothing.

        :param h_int: The interaction, a Hermitian operator.
        :param h_loc0: The levels, as an operator or a list of block matrices. A G0 has them already.
        :param accuracy: The wanted error of G(iωₙ), relative to its largest value; by default 5e-3.
        :param spectral_accuracy: The same for A(ω); by default 0.02 for one orbital, and 0.1 for several.
        :param phonons: A list of `Phonon`.
        :param leads: A dict of `Lead`, in place of an input.
        :param spectra: False stops at the stationary state.
        :param exclude: A list of products of densities, whose filled states are dropped.
        :param max_memory: A limit in bytes.
        :param max_time: A limit in seconds.
        :param verbosity: 0 prints nothing, 1 a line for each solve, and 2 every step.
        :param distribute: True spreads the hierarchy over the MPI ranks.
        :param options: Besides those above, the overrides `tier`, `n_poles`, `n_pade`, `closure`, `expansion`
            and `engine`, and the keywords of cthyb and ctseg.
        """
        ranks = Ranks.world()
        parameters = keywords.checked(options | {"h_loc0": h_loc0})
        parameters.update(h_int=h_int)
        requests = correlators.requested(self._structure, parameters)

        def say(level: int, line: str, file: Any = None) -> None:
            if ranks.rank == 0 and parameters.verbosity >= level:
                print(line, file=file, flush=True)

        max_time = None if parameters.max_time == keywords.NO_LIMIT else parameters.max_time
        compiling = compile_notice(lambda line: say(1, f"triqs_heom: {line}", sys.stderr))
        with ranks.threads(), solve_within(max_time, ranks.agree), compiling:
            sources, problems = zip(*ranks.each(lambda: self._pose(parameters)), strict=True)
            source, posed = sources[ranks.rank], problem.common(problems)
            given = parameters | {"plan": self.plan is None}
            for name in (*_CONTROLS, "max_time", "distribute", "plan"):
                if len(set(ranks.each(partial(given.get, name)))) > 1:
                    raise ValueError(f"The MPI ranks were given different values of {name}; they must agree.")
            controls = impurity.SolveControls(
                **{name: parameters[name] for name in _CONTROLS},
                max_time=max_time,
                frequencies=meshes.points(self._meshes[meshes.REAL]),
                log=partial(say, 2),
                progress=now_and_then(partial(say, 1)),
                ranks=ranks,
                continuation=self._continuation(posed),
                processes=(ranks if parameters.distribute else Ranks()).processes(),
            )
            for notice in problem.notices(posed, self._structure, self._inputs, source, parameters):
                ranks.warn(notice, UserWarning)
            unused = ", ".join(name for name in options if name not in keywords.HONOURED | keywords.REFUSED)
            if unused and parameters.verbosity and not self._notice_given:
                say(1, f"triqs_heom is not a Monte Carlo solver, so these have no effect: {unused}.")
                self._notice_given = True
            with time_limit(seconds_left() / (1 + len(requests)), grace=math.inf):
                solution = impurity.solve(posed, controls, self.plan)
            parameters = storage.snapshot(parameters | {"h_int": Operator() + h_int})
            solved, leads = SolvedImpurity(posed, controls, solution), list(parameters.leads or ())
            n_tau_bosonic = parameters.n_tau_chi2 or parameters.n_tau_bosonic or self.n_tau_bosonic
            measure = partial(correlators.measure, solved, n_tau=self.n_tau, n_tau_bosonic=n_tau_bosonic)
            measured, complaints = ranks.map(measure, [requests])[0]  # one rank measures for all
            results = Results(self._structure, self._meshes, solution, parameters, leads, measured, solved)
            self._adopt(results, source, partial(results.restate, posed.hybridization))
            self.plan = solution.plans

        report = solution.report
        bath = source or ("the leads" if posed.reservoirs else "the isolated atom")
        if source and (unfilled := [repr(block) for block, g in self._inputs[source] if not g.data.any()]):
            bath += f" (which is zero in {', '.join(unfilled)})"
        method = "as a tensor train" if report.engine == "train" else f"at tier {report.tier}"
        effort = f"with {report.n_poles} poles in {report.seconds:.1f} s"
        error = "no error estimate" if controls.all_fixed else f"estimated error {report.error_estimate:.1e}"
        say(1, f"triqs_heom: solved {bath} {method} {effort}; {error}.")
        for message in filter(None, [report.message, *complaints]):
            ranks.warn(message, ConvergenceWarning)

    def _pose(self, parameters: keywords.Parameters) -> tuple[str | None, impurity.Problem]:
        """The name of the input that is used, if any, and the problem."""
        for name, value in self._construction.items():
            if getattr(self, name) != value:
                raise ValueError(
                    f"{name} was changed after construction, which has no effect. Make a new Solver."
                )
        if self.plan is not None and not _is_plan(self.plan):
            raise TypeError(f"plan must be None or another Solver's plan, not {self.plan!r:.80}.")
        source = self._inputs.choose(parameters.leads is not None)
        posed = problem.build(
            self._structure, self.beta, self._inputs, source, self._retarded_inputs, parameters
        )
        if self.delta_interface and parameters.h_loc0 is None and not (source or "").startswith("G0"):
            raise ValueError(
                "With delta_interface=True, solve needs h_loc0; pass Operator() for zero levels."
            )
        return source, posed

    def _continuation(self, posed: impurity.Problem) -> Callable[..., Any]:
        """What the last solve says of this one's real axis."""
        if self._lattice_bath and not posed.is_on_real_axis:
            return self._lattice_bath.continuation
        last = self._results and self._results.impurity
        if not (last and last.controls.spectra) or posed.is_on_real_axis or posed.phonons:
            return impurity.SolveControls.continuation
        from .dmft.bethe_script import LastSolve  # only now, since a single solve needs nothing of the loop

        return LastSolve.of(last).continuation

    def evaluate(self, mesh: Any) -> Any:
        """G on another mesh than the solver's.

        :param mesh: Any real-frequency, Matsubara, imaginary-time, Legendre or DLR mesh.
        :returns: A BlockGf.
        """
        return self._solved().evaluate("green", mesh)

    def expectation(self, op: Any) -> Any:
        """An average in the stationary state.

        :param op: A local operator.
        :returns: A float if it is Hermitian, else a complex number.
        """
        return self._structure.expectation(op, self._solved().solution.expectation)

    def current(self, name: str) -> float:
        """The stationary current from a lead.

        :param name: The lead's name.
        :returns: Particles per unit time that enter the impurity, of all spins, with ħ = 1.
        """
        return float(self._solved().solution.current(self._solved().lead(name)))

    def plot(self, file: Any = None, *, window: tuple[float, float] | None = None) -> Any:
        """Draw A(ω) and −Im Σ(ω) for each spin-orbital, with their error bands.

        :param file: Where the figure is saved, if anywhere.
        :param window: The range of ω, which by default holds nearly all of the weight.
        :returns: A matplotlib Figure, whose two `axes` take further curves. It shows itself in a notebook,
            and its `show()` opens a window from a script.
        """
        from .interop.picture import draw  # only now, since matplotlib is slow to import

        self._solved()
        return draw(self, window).saved(file)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(beta={self.beta:g}, gf_struct={self.gf_struct})"

    def _repr_html_(self) -> str:
        rows = [
            ("Real frequencies", f"{self.n_w} from {self.w_min:g} to {self.w_max:g}"),
            ("Matsubara frequencies", f"{self.n_iw} positive ones"),
        ]
        if self._results is None:
            return Table(f"{self!r}, not solved yet", rows).html()
        leads = ", ".join(map(str, self._results.lead_names))
        rows.append(("Bath", f"the leads {leads}" if leads else self._inputs.last_used or "none"))
        for block, values in self._results.densities.items():
            rows.append((f"⟨n⟩ in {block}", ", ".join(f"{value:.4f}" for value in values)))
        return Table(repr(self), rows).html() + self._results.solution.report._repr_html_()

    def _stored(self, anything: bool) -> dict[str, Any]:
        objects: list[Any] = []
        stored = {
            "format_version": storage.FORMAT_VERSION,
            "version": version,
            "construction": json.dumps(self._construction),
            "inputs": self._inputs.to_dict(),
            "attributes": storage.to_text(self._held(), objects, anything),
            "objects": objects,
        }
        if retarded := self._retarded_inputs.to_dict():
            stored["retarded"] = retarded
        if self._results is not None:
            stored["solution"] = self._results.solution.to_dict()
            stored["parameters"] = storage.to_text(self._results.parameters, objects, anything)
            stored["leads"] = self._results.lead_names
            stored["measured"] = self._results.measured
        return stored

    def __reduce_to_dict__(self) -> dict[str, Any]:
        if "_hdf5_format_" not in vars(type(self)):
            raise TypeError(
                f"An archive would give back this {type(self).__name__} as a plain Solver. Give the class "
                "its own _hdf5_format_ and register it, or set that to Solver._hdf5_format_ to allow this."
            )
        return self._stored(anything=False)

    def __getstate__(self) -> dict[str, Any]:
        return self._stored(anything=True)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        found, objects = stored.get("format_version", 0), list(stored.get("objects", ()))
        if found not in range(1, storage.FORMAT_VERSION + 1):
            raise ValueError(
                f"This solver was stored in format {found} by triqs_heom {stored.get('version')}, and this "
                f"release reads formats up to {storage.FORMAT_VERSION}. Upgrade triqs_heom."
            )
        Solver.__init__(self, **json.loads(stored["construction"]))
        self._inputs.restore(stored["inputs"])
        for name, function in dict(stored.get("retarded", {})).items():
            self._retarded_inputs.assign(name, function)
        if "solution" in stored:
            solution = impurity.Solution.from_dict(stored["solution"])
            parameters = storage.parameters_from_text(stored["parameters"], objects, found)
            leads, measured = list(stored["leads"]), dict(stored.get("measured", {}))
            self._results = Results(self._structure, self._meshes, solution, parameters, leads, measured)
        self._restore(stored["outputs"] if found == 1 else storage.from_text(stored["attributes"], objects))

    def __copy__(self) -> "Solver":
        """Two solvers never share a Green's function, since a solve fills some in place."""
        return deepcopy(self)

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> "Solver":
        solver = cls.__new__(cls)
        solver.__setstate__(stored)
        return solver


ConstrParametersT = SolveParametersT = keywords.Parameters


class SolverCore(Solver):
    """A Solver by the name of cthyb's compiled core. It also takes keywords bundled as in cthyb 4."""

    _hdf5_format_ = "TRIQS_HEOM_SolverCore"

    def __init__(self, *arguments: Any, **given: Any) -> None:
        if len(arguments) == 1 and isinstance(arguments[0], Mapping):
            given = {**arguments[0], **given}
            arguments = ()
        super().__init__(*arguments, **(given if arguments else {"n_l": 50} | given))

    def __dir__(self) -> list[str]:
        """Without G_moments, which cthyb's core lacks: scripts take any name with a G for a BlockGf."""
        return [name for name in super().__dir__() if name != "G_moments"]

    def solve(self, h_int: Any, h_loc0: Any = None, **options: Any) -> None:
        bundle = h_int if isinstance(h_int, Mapping) else {"h_int": h_int}
        super().solve(**{"h_loc0": h_loc0, **bundle, **options})


backend.formats.register_class(Solver)
backend.formats.register_class(SolverCore)
