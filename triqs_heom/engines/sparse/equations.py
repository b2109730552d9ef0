"""The equations of one task, ready to be solved in any hierarchy."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model import ONE_ORBITAL, Charges, LiouvilleSpace
from ...model.exchanges import equivalent_modes
from ...model.oscillators import FockWithPhonons
from ...model.symmetries import Rotations
from ...numerics.arrays import Array
from ...runtime.processes import ALONE, Processes
from ...runtime.ranks import Item, Value
from ..baths import Baths
from ..hierarchy import Hierarchy, Space, Symmetry, symmetry_of
from ..task import Task

_COOLING = 2.0  # times the accuracy: what the cooling of the phonons may disturb at the coarsest resolution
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
    def __init__(self, task: Task, baths: Baths, step: int = 0) -> None:
        """The `step` of the refinement says how many states the phonons have."""
        problem = task.problem
        self.task, self.baths, self.fock, self._step = task, baths, problem.fock_space(), step
        if problem.phonons:
            self.fock = FockWithPhonons(self.fock, task.oscillators(step))
        self.hamiltonian = self.fock.with_phonons(self.fock.matrix(problem.hamiltonian))
        self.interaction = self.fock.with_phonons(self.fock.matrix(problem.interaction))
        operators = [problem.hamiltonian, problem.interaction, *task.question.breaking]
        self.charges = Charges.find(problem.n_modes, operators, [bath.orbitals for bath in baths.modes])
        self.liouville = LiouvilleSpace(self.fock, self.charges)
        self._invariants = baths.invariants(task)
        self.equivalent_modes = equivalent_modes([problem.hamiltonian, problem.interaction], self._invariants)
        self.row = cache(partial(RowOperators.of, self.liouville, self.interaction))

    @cached_property
    def decay(self) -> sparse.csr_array | None:
        """See `StationarySolver.decay`."""
        parts = [x for x in (self._anisotropy(), self._cooling()) if x is not None]
        return sum(parts[1:], parts[0]) if parts else None

    def _cooling(self) -> sparse.csr_array | None:
        """Now and then the phonons are made thermal.

        Where the electrons cannot damp them, as in a gap, the errors of the baths would otherwise heat them.
        """
        fock, space, phonons = self.fock, self.liouville, self.task.problem.phonons
        if not (phonons and isinstance(fock, FockWithPhonons)):
            return None
        neutral, scales = space.elements(space.sector(0 * space.reach)), self.task.scales
        (p, ket), (q, bra) = (np.divmod(x[neutral], fock.electrons.size) for x in (space.ket, space.bra))
        thermal = fock.thermal_states(self.task.problem.beta)
        pair = np.unique(ket * fock.size + bra, return_inverse=True)[1]
        spread = sparse.csr_array(((thermal[ket, p, q] + thermal[bra, p, q]) / 2, (np.arange(len(p)), pair)))
        trace = sparse.csr_array((1.0 * (p == q), (pair, np.arange(len(p)))))
        # It disturbs the electrons only as far as the phonons lag behind them.
        squares = (phonons.couplings**2).max(axis=1) / phonons.frequencies**2
        lag = (squares / (1 + (phonons.frequencies / (2 * scales.broadening)) ** 2)).sum()
        disturbance = _COOLING * self.task.controls.accuracy / 2**self._step  # so that a refinement sees it
        share = min(1, disturbance * scales.width / (lag * scales.broadening))
        return sparse.csr_array(share * (sparse.eye_array(len(p)) - spread @ trace))

    def _anisotropy(self) -> sparse.csr_array | None:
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
