"""The impurity half of an iteration: each impurity is solved in its bath, and read out as blocks."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .. import impurity
from ..bath import from_real_axis
from ..impurity import Plans, Problem, Reservoir, Solution
from ..interop.retarded import holstein
from ..numerics.arrays import Array
from ..numerics.hilbert import retarded
from ..runtime.ranks import Ranks
from .cell import Blocks, Impurity
from .self_consistency import SelfConsistency


class Solved:
    """The impurities in `bath` at `mu`. `plans` are the last iteration's, and `options` the solver's."""

    def __init__(
        self,
        sums: SelfConsistency,
        bath: Blocks,
        mu: float,
        plans: list[Plans] | None = None,
        ranks: Ranks | None = None,
        **options: Any,
    ) -> None:
        self.sums, self.cell, beta, ranks = sums, sums.cell, float(sums.model.beta), ranks or Ranks.world()
        bath, self.mu = ranks.agree((bath, mu))  # ranks may differ by round-off
        self.bath, self.delta_w, self.options = bath, [*map(retarded, bath)], options
        self.levels = [h - self.mu * q for h, q in zip(self.cell.levels, self.cell.charges, strict=True)]
        hybridizations = [from_real_axis(sums.w, delta, beta) for delta in self.delta_w]
        self.controls = controls = impurity.SolveControls(frequencies=sums.w, ranks=ranks, **options)
        self.problems, self.solutions = list[Problem](), list[Solution]()
        for index, site in enumerate(self.cell.impurities):
            levels, charge = (self.cell.on_modes(x, index) for x in (self.levels, self.cell.charges))
            baths = tuple(Reservoir("", tuple(modes), hybridizations[b]) for b, modes in self._modes(site))
            problem = Problem(
                beta, levels, site.interaction, baths, phonons=holstein(sums.model.phonons, charge.diagonal())
            )
            self.problems.append(problem)
            with ranks.threads():
                self.solutions.append(impurity.solve(problem, controls, plans[index] if plans else None))
        self.plans = [solution.plans for solution in self.solutions]
        self.sigma_iw = self.self_energy(sums.iw)
        if not all(np.isfinite(sigma).all() for sigma in self.sigma_iw):
            raise RuntimeError("The impurity solver returned a self-energy that is not finite.")

    def _modes(self, site: Impurity) -> Iterator[tuple[int, range]]:
        """Each of its blocks, with its modes."""
        first = 0
        for block in site.blocks:
            yield block, range(first, first := first + len(self.cell.levels[block]))

    def _blocks(self, function: Callable[[Solution], Array], is_error: bool = False) -> Blocks:
        """From matrices over each impurity's modes. A block that occurs several times gets their mean."""
        found: list[Blocks] = [[] for _ in self.cell.levels]
        for site, solution in zip(self.cell.impurities, self.solutions, strict=True):
            matrices = function(solution)
            for block, modes in self._modes(site):
                found[block].append(matrices[..., modes.start : modes.stop, modes.start : modes.stop])
        return self.cell.symmetrized([np.mean(values, axis=0) for values in found], is_error)

    def self_energy(self, z: Array) -> Blocks:
        """One causal function on and above the real axis."""
        return self._blocks(lambda solution: solution.without_real_axis().self_energy(z))

    def green(self, z: Array) -> Blocks:
        return self._blocks(lambda solution: solution.without_real_axis().green(z))

    def given_hybridization(self, z: Array) -> Blocks:
        problems = dict(zip(self.solutions, self.problems, strict=True))
        return self._blocks(lambda solution: problems[solution].hybridization(z))

    def self_energy_error(self) -> Blocks:
        """On the real mesh. Unless the spectrum was sought, this takes the step to the real axis."""
        return self._blocks(lambda solution: abs(solution.self_energy_error(self.sums.w)), True)

    @cached_property
    def occupations(self) -> Blocks:
        """⟨c†_b c_a⟩. Only the diagonal is needed unless a site has rotated orbitals."""
        is_whole = any(site.rotation is not None for site in self.cell.sites)

        def of_modes(solution: Solution) -> Array:
            matrix = np.zeros(solution.levels.shape, complex)
            for a, b in np.argwhere(np.eye(len(matrix)) + is_whole).tolist():
                matrix[a, b] = solution.expectation({((True, b), (False, a)): 1})
            return matrix

        return self._blocks(of_modes)

    @cached_property
    def density(self) -> float:
        return self.cell.electrons(self.occupations) + self.sums.ligands(self.sigma_iw, self.mu)[0]

    @property
    def energy(self) -> tuple[float, float]:
        """That of the cell, with any field, and the error that the solver leaves in it."""
        cell, pairs = self.cell, zip(self.cell.impurities, self.solutions, strict=True)
        total = sum(site.weight * solution.expectation(site.interaction).real for site, solution in pairs)
        total += cell.total([h @ n for h, n in zip(cell.shifts, self.occupations, strict=True)])
        sums = self.sums
        scale = (sums.scale + abs(sums.guess.full_shift) / 2) * sum(sums.model.lattice.shell_sizes)
        return total + sums.kinetic_energy(self.sigma_iw, self.mu), self.worst("error_estimate") * scale / 2

    @cached_property
    def sum_error(self) -> float:
        """The relative error of the lattice's G(iω₀), from its mesh of k points and its rough symmetries."""
        first = self.sums.iw[:1], self.mu, [sigma[:1] for sigma in self.sigma_iw]
        errors, sizes = self.sums.local_error(*first), self.sums.local(*first)
        return float(max(x.max() for x in errors) / max(abs(G).max() for G in sizes))

    def worst(self, name: str) -> Any:
        """The largest value that the reports have for this entry."""
        return np.max([getattr(solution.report, name) for solution in self.solutions]).item()

    @property
    def complaint(self) -> str:
        """Empty if the solver reached its accuracy."""
        reports = [solution.report for solution in self.solutions]
        if messages := " ".join(dict.fromkeys(report.message for report in reports if report.message)):
            return f"the impurity solver warns: {messages}"
        is_confirmed = all(report.converged for report in reports)
        return "" if is_confirmed else "the impurity solver could not confirm its accuracy"
