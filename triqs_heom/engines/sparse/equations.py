"""The equations of one task, ready to be solved in any hierarchy."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model import ONE_ORBITAL, Charges, LiouvilleSpace
from ...model.exchanges import equivalent_modes
from ...model.symmetries import Rotations
from ...numerics.arrays import Array
from ...runtime.processes import ALONE, Processes
from ...runtime.ranks import Item, Value
from ..baths import Baths
from ..hierarchy import Hierarchy, Space, Symmetry, symmetry_of
from ..task import Task

_LEAST_LABELS = 1000  # for each process; all of them solve a smaller hierarchy whole


class RowOperators(NamedTuple):
    """The operators for one row of G and F."""

    columns: Array  # the modes to which G connects this one, itself first
    creator: Array
    sources: list[sparse.csr_array]  # the anticommutators with their c†, and then with their [H_int, c†]

    @classmethod
    def of(cls, liouville: LiouvilleSpace, interaction: sparse.csr_array, mode: int) -> "RowOperators":
        charges = liouville.charges.of_mode
        columns = [mode, *(k for k, q in enumerate(charges) if k != mode and (q == charges[mode]).all())]
        creators = [liouville.fock.creator(column) for column in columns]
        operators = creators + [interaction @ creator - creator @ interaction for creator in creators]
        return cls(np.array(columns), creators[0].toarray(), [liouville.bracket(x, 1, 1) for x in operators])


class Equations:
    def __init__(self, task: Task, baths: Baths) -> None:
        problem = task.problem
        self.task, self.baths, self.fock = task, baths, problem.fock_space()
        self.hamiltonian = self.fock.matrix(problem.hamiltonian)
        self.interaction = self.fock.matrix(problem.interaction)
        operators = [problem.hamiltonian, problem.interaction, *task.question.breaking]
        self.charges = Charges.find(problem.n_modes, operators, [bath.orbitals for bath in baths.modes])
        self.liouville = LiouvilleSpace(self.fock, self.charges)
        self._invariants = baths.invariants(task)
        self.equivalent_modes = equivalent_modes([problem.hamiltonian, problem.interaction], self._invariants)
        self.row = cache(partial(RowOperators.of, self.liouville, self.interaction))

    @cached_property
    def anisotropy(self) -> sparse.csr_array | None:
        """See `Rotations.anisotropy`. For one orbital, the exchange of the spins tells as much."""
        if self.fock.n_modes <= ONE_ORBITAL or self.task.problem.is_restricted:
            return None
        return Rotations(self.fock, self.hamiltonian, self._invariants).anisotropy(self.liouville)

    @cached_property
    def mirror(self) -> Array | None:
        """`Baths.mirror`, if it spares any row of G."""
        firsts = [first for first, _ in self.equivalent_modes]
        return None if max(firsts) < len(firsts) // 2 else self.baths.mirror(self.task)

    @cached_property
    def solved_rows(self) -> list[int]:
        """The modes whose rows of G no symmetry gives."""
        firsts = sorted({first for first, _ in self.equivalent_modes})
        mirror = self.mirror
        return [m for m in firsts if mirror is None or mirror[m] not in firsts or mirror[m] > m]

    @property
    def stride(self) -> int:
        """The steps between checks of a Krylov run, half as many as it can rest before a narrow peak."""
        scales = self.task.scales
        return max(3, round(np.sqrt(np.ptp(scales.window) / (np.pi * scales.temperature))))

    def processes(self, hierarchy: Hierarchy) -> Processes:
        processes = self.task.controls.processes
        return processes if hierarchy.n_labels >= _LEAST_LABELS * processes.size else ALONE

    def symmetry(self, hierarchy: Hierarchy) -> Symmetry:
        exchanges = tuple(permutation for _, permutation in self.equivalent_modes)
        return symmetry_of(hierarchy, exchanges, self.processes(hierarchy).has_real_solver)

    def space(self, hierarchy: Hierarchy) -> Space:
        """The space of the stationary state."""
        return Space(hierarchy, None, self.processes(hierarchy), self.symmetry(hierarchy))

    def map(self, space: Space, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """The ranks share out the items, unless they share the space and so must all work on each."""
        if space.processes.size > 1:
            return [function(item) for item in items]
        return self.task.controls.ranks.map(function, items)
