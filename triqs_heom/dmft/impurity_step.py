"""The impurity half of an iteration: one Solver, fed a bath and read out as arrays."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import ConvergenceWarning
from ..numerics.arrays import Array
from ..numerics.hilbert import retarded
from ..operators import Operator, c, c_dag, n
from ..solver import Solver
from .model import SPINS
from .result import positive_frequencies, spin_arrays
from .self_consistency import SelfConsistency

WILD_ERROR = 0.05


@dataclass(frozen=True)
class ImpuritySolution:
    sigma_w: Array
    sigma_iw: Array
    sigma_w_error: Array
    G_w: Array
    G_iw: Array
    occupations: Array  # [spin, orbital]
    double_occupancy: float
    potential_energy: float
    report: Any
    complaint: str  # empty if the solver reached the accuracy
    echo: tuple[float, Array] | None  # as `Solution.echo` gives it
    sigma_contour: Array | None  # for one orbital, unless the echoes have made Σ(ω) the better one

    @property
    def density(self) -> float:
        return float(self.occupations.sum())

    @property
    def magnetization(self) -> float:
        return float((self.occupations[0] - self.occupations[1]).sum())


class ImpurityStep:
    """Keeps one Solver, so that its bath fit and truncation carry over between iterations."""

    def __init__(self, lattice_sums: SelfConsistency) -> None:
        self.model, self._symmetrized = lattice_sums.model, lattice_sums.symmetrized
        w, n_iw = lattice_sums.w, len(lattice_sums.iw)
        self._w, self._iw, self._contour = w, lattice_sums.iw, lattice_sums.contour
        self._new_solver = partial(
            Solver,
            beta=float(self.model.beta),
            gf_struct=[(spin, self.model.lattice.n_orbitals) for spin in SPINS],
            n_iw=n_iw,
            n_tau=2 * n_iw + 1,
            n_w=len(w),
            w_min=float(w[0]),
            w_max=float(w[-1]),
        )
        self.solver = self._new_solver()
        self._last: ImpuritySolution | None = None

    def solve(self, bath: Array, mu: float, **options: Any) -> ImpuritySolution:
        """If a carried-over fit stops working, a new Solver tries again: one wild Σ can change the phase."""
        solution = self._attempt(bath, mu, **options)
        if solution.complaint and self._last is not None:
            if not self._last.complaint or solution.report.error_estimate > WILD_ERROR:
                first, self.solver = self.solver, self._new_solver()
                again = self._attempt(bath, mu, **options)
                if not again.complaint or again.report.error_estimate < solution.report.error_estimate:
                    solution = again
                else:
                    self.solver = first
        self._last = solution
        return solution

    def _attempt(self, bath: Array, mu: float, **options: Any) -> ImpuritySolution:
        model, solver = self.model, self.solver
        orbitals = range(model.lattice.n_orbitals)
        levels = model.lattice.levels - mu * np.eye(len(orbitals))
        h_loc0 = Operator()
        for spin, delta in zip(SPINS, retarded(bath), strict=True):
            solver.Delta_w[spin].data[:] = delta
            for (a, b), level in np.ndenumerate(levels):
                h_loc0 = h_loc0 + (level.real if a == b else level).item() * c_dag(spin, a) * c(spin, b)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            solver.solve(h_int=model.interaction, h_loc0=h_loc0, verbosity=0, **options)
        complaint = "" if solver.report.converged else "the impurity solver could not confirm its accuracy"
        for item in caught:
            if issubclass(item.category, ConvergenceWarning):
                complaint = f"the impurity solver warns: {item.message}"
            else:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)

        def average(operator: Any) -> float:
            return float(np.real(solver.expectation(operator)))

        occupations = np.array([np.diag([average(n(spin, a)) for a in orbitals]) for spin in SPINS])
        # The next bath comes from Σ(ω), and the Matsubara axis is to describe the same function.
        results, G_iw = solver._solved(), positive_frequencies(solver.G_iw)

        def of_spins(function: Callable[[Array], Array], z: Array) -> Array:
            return np.array([*results.structure.split(function(z)).values()])

        correction = of_spins(results.solution.thermal_correction, self._iw)
        echo, sigma_contour = results.solution.echo(self._w), None
        if echo is None and len(orbitals) == 1:
            parts = results.solution.self_energy, results.solution.thermal_correction
            sigma_contour = self._symmetrized(
                np.sum([of_spins(part, self._contour) for part in parts], axis=0)
            )
        solution = ImpuritySolution(
            sigma_w=self._symmetrized(spin_arrays(solver.Sigma_w)),
            sigma_iw=self._symmetrized(positive_frequencies(solver.Sigma_iw) + correction),
            sigma_w_error=self._symmetrized(np.abs(spin_arrays(solver.Sigma_w_error))),
            G_w=spin_arrays(solver.G_w),
            G_iw=np.linalg.solve(np.eye(len(orbitals)) - G_iw @ correction, G_iw),
            occupations=self._symmetrized(occupations).diagonal(0, 1, 2),
            double_occupancy=sum(average(n("up", a) * n("down", a)) for a in orbitals),
            potential_energy=average(model.interaction),
            report=solver.report,
            complaint=complaint,
            echo=echo,
            sigma_contour=sigma_contour,
        )
        if not (np.isfinite(solution.sigma_w).all() and np.isfinite(solution.sigma_iw).all()):
            raise RuntimeError("The impurity solver returned a self-energy that is not finite.")
        return solution

    def on_real_mesh(self, data: Array) -> Any:
        return _filled_copy(self.solver.Sigma_w, data)

    def on_matsubara_mesh(self, positive: Array) -> Any:
        negative = positive[:, ::-1].conj().swapaxes(-1, -2)
        return _filled_copy(self.solver.Sigma_iw, np.concatenate([negative, positive], axis=1))


def _filled_copy(template: Any, data: Array) -> Any:
    block_gf = template.copy()
    for spin, block in zip(SPINS, data, strict=True):
        block_gf[spin].data[:] = block
    return block_gf
