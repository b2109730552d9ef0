"""An impurity problem in terms of numbered modes and arrays, and its energy scales."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..bath import Hybridization
from ..numerics.arrays import NEGLIGIBLE, Array
from . import FockSpace, Polynomial
from .eigenstates import Eigenstates, LehmannGreen
from .oscillators import Oscillators
from .phonons import Phonons
from .polynomial import add, normal_ordered, particle_hole_asymmetry, quadratic, relabel

ONE_ORBITAL = 2  # up to this many modes, a problem is cheap at any accuracy that DMFT needs


@dataclass(frozen=True, eq=False)
class Reservoir:
    """The bath of some modes; `name` is that of its lead, or empty."""

    name: str
    modes: tuple[int, ...]
    hybridization: Hybridization


@dataclass(frozen=True, eq=False)
class Problem:
    """H = Σ levels[i, j] c†_i c_j + interaction, coupled to reservoirs. See `FockSpace` for the rest."""

    beta: float
    levels: Array
    interaction: Polynomial
    reservoirs: tuple[Reservoir, ...]
    occupancy: tuple[int, int] | None = None
    excluded: tuple[tuple[int, ...], ...] = ()
    phonons: Phonons | None = None

    @property
    def n_modes(self) -> int:
        return len(self.levels)

    @property
    def hamiltonian(self) -> Polynomial:
        return add(quadratic(self.levels), self.interaction)

    @property
    def screened(self) -> Polynomial:
        """The Hamiltonian if the phonons follow the charge at once. It has the atom's lowest energies."""
        return add(self.hamiltonian, self.phonons.screening) if self.phonons else self.hamiltonian

    @property
    def restricts_occupancy(self) -> bool:
        return self.occupancy is not None and (self.occupancy[0] > 0 or self.occupancy[1] < self.n_modes)

    @property
    def is_restricted(self) -> bool:
        return self.restricts_occupancy or bool(self.excluded)

    @property
    def equilibrium(self) -> tuple[float, float] | None:
        """β and the Fermi level, if all reservoirs agree on them."""
        states = {(r.hybridization.beta, r.hybridization.mu) for r in self.reservoirs} or {(self.beta, 0.0)}
        return states.pop() if len(states) == 1 else None

    @property
    def is_free(self) -> bool:
        """Whether there is no interaction, not even by a restriction of the Fock space."""
        is_quadratic = all(len(monomial) <= 2 for monomial in self.interaction)
        return is_quadratic and not (self.is_restricted or self.phonons)

    @property
    def is_on_real_axis(self) -> bool:
        """Whether the input fixes every Δ(ω)."""
        return all(r.hybridization.on_real_axis for r in self.reservoirs)

    @property
    def leads(self) -> list[str]:
        return sorted({r.name for r in self.reservoirs} - {""})

    @cached_property
    def mirror(self) -> Array | None:
        """The mode of the other spin for each, if a flip of spins that exchanges particles and holes leaves
        the Hamiltonian as it is. In an antiferromagnet at half filling, that makes one spin from the other.
        """
        if self.n_modes % 2 or self.equilibrium != (self.beta, 0) or self.is_restricted:
            return None
        partner = np.roll(range(self.n_modes), self.n_modes // 2)
        scale = max([abs(self.levels).max(), *map(abs, self.interaction.values())])
        if self.phonons and (self.phonons.couplings != self.phonons.couplings[:, partner]).any():
            return None
        asymmetry = particle_hole_asymmetry(self.screened, partner.tolist())
        return partner if asymmetry <= 1e-7 * scale else None

    def hybridization(self, z: Array) -> Array:
        """Δ as it was given, without its constant, for Im z > 0."""
        total = np.zeros((len(z), *self.levels.shape), complex)
        for reservoir in self.reservoirs:
            modes = np.array(reservoir.modes)
            total[:, modes[:, None], modes] += reservoir.hybridization.at(z)
        return total

    def fock_space(self) -> FockSpace:
        return FockSpace(self.n_modes, self.occupancy, self.excluded)

    def density_matrix(self, initial: Polynomial) -> Array:
        """The operator, normalized, on `fock_space`."""
        rho = self.fock_space().matrix(initial).toarray()
        values = np.linalg.eigvalsh(rho)
        if not values[-1] > 0 or values[0] < -NEGLIGIBLE * values[-1]:
            raise ValueError(
                f"initial has eigenvalues from {values[0]:.3g} to {values[-1]:.3g} on the Fock space, so it "
                "is no density operator. Give a projector such as n('up', 0) * (1 - n('down', 0)), or a sum "
                "of such."
            )
        return rho / values.sum()

    def simplified(self) -> "Problem":
        """The same problem with the baths' constants in the levels, and each bath in its connected pieces.

        Nothing after this step may read a hybridization's `constant`.
        """
        levels = np.array(self.levels, complex)
        pieces = []
        for reservoir in self.reservoirs:
            modes = np.array(reservoir.modes)
            levels[np.ix_(modes, modes)] += reservoir.hybridization.constant
            for members, part in reservoir.hybridization.components():
                if not part.is_zero:
                    pieces.append(Reservoir(reservoir.name, tuple(modes[list(members)].tolist()), part))
        levels = (levels + levels.conj().T) / 2
        # Round-off in a constant found from data would hide the conserved charges.
        noise = NEGLIGIBLE * max(abs(levels).max(), 1 / self.beta)
        levels[(abs(levels) < noise) & ~np.eye(len(levels), dtype=bool)] = 0
        interaction = normal_ordered(self.interaction)
        return replace(self, levels=levels, interaction=interaction, reservoirs=tuple(pieces))

    def independent_parts(
        self, keep_baths_together: bool, bridges: Iterable[Iterable[int]] = ()
    ) -> Iterator[tuple[tuple[int, ...], "Problem"]]:
        """The groups of modes that neither the problem nor `bridges` join, each with its own problem."""
        groups = [[mode for _, mode in monomial] for monomial in self.hamiltonian] + [*map(list, bridges)]
        groups += [list(r.modes) for r in self.reservoirs] + [list(group) for group in self.excluded]
        if keep_baths_together:
            groups.append([mode for r in self.reservoirs for mode in r.modes])
        if self.restricts_occupancy or self.phonons:
            groups.append(list(range(self.n_modes)))
        joined = np.zeros((self.n_modes,) * 2, bool)
        for group in groups:
            joined[np.ix_(group, group)] = True
        count, part_of_mode = connected_components(joined, directed=False)
        for part in range(count):
            modes = np.flatnonzero(part_of_mode == part).tolist()
            yield tuple(modes), self._restricted_to(modes)

    def _restricted_to(self, modes: list[int]) -> "Problem":
        new, levels = {mode: i for i, mode in enumerate(modes)}, self.levels[np.ix_(modes, modes)]
        interaction = relabel({m: x for m, x in self.interaction.items() if m and m[0][1] in new}, new)
        attached = (r for r in self.reservoirs if r.modes[0] in new)
        reservoirs = tuple(replace(r, modes=tuple(new[i] for i in r.modes)) for r in attached)
        occupancy = self.occupancy if self.restricts_occupancy else None
        excluded = tuple(tuple(new[i] for i in group) for group in self.excluded if group[0] in new)
        return Problem(self.beta, levels, interaction, reservoirs, occupancy, excluded, self.phonons)


@dataclass(frozen=True)
class Scales:
    """The energy scales of an impurity, from its atomic spectrum and the strength of its baths."""

    temperature: float  # the lowest one
    centre: float  # between the Fermi levels
    broadening: float  # of a level by the baths
    width: float  # 1/|G| near the Fermi level, roughly
    window: tuple[float, float]  # where the impurity has spectral weight
    bias: float  # how far the reservoirs differ in Fermi level and temperature

    @property
    def probes(self) -> Array:
        """A few Matsubara frequencies, at which fitted baths are compared."""
        return self.centre + 1j * np.pi * self.temperature * 3.0 ** np.arange(6)

    @property
    def least_current(self) -> float:
        """The smallest current to which errors are referred. Under a tiny bias, all are smaller."""
        return 0.01 * self.broadening * max(self.bias, self.temperature / 10) / self.width

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        leads = [(r.hybridization.beta, r.hybridization.mu) for r in problem.reservoirs]
        betas, mus = zip(*(leads or [(problem.beta, 0)]), strict=True)
        temperature, warmest, low, high = 1 / max(betas), 1 / min(betas), min(mus), max(mus)
        centre = (low + high) / 2

        # The broadening Γ solves Γ = |Δ(iΓ + iπT)| for the most strongly coupled mode.
        heights = np.pi * temperature * (1 + 2 * np.append(0, np.unique(np.round(1.3 ** np.arange(60)))))
        strength = np.zeros((problem.n_modes, len(heights)))
        for r in problem.reservoirs:
            values = r.hybridization.at(r.hybridization.mu + 1j * heights)
            strength[list(r.modes)] += abs(np.einsum("zii->iz", values))
        broadening = float(np.minimum(strength.max(0), heights).max())

        atom = atomic_green(problem, centre, warmest, broadening + high - low)
        poles, weights = atom.poles, np.einsum("pii->p", atom.weights[:, 0]).real
        if not weights.sum() > 0:
            raise ValueError("The restricted Fock space leaves no way to add or remove a particle; widen it.")
        if problem.phonons:
            poles, weights = problem.phonons.side_bands(poles - centre, weights, 1 / warmest)
            poles += centre
        blur = broadening + np.pi * warmest
        width = float(weights.sum() / (weights / np.hypot(poles - centre, blur)).sum())
        seen = np.append(poles[weights > 1e-4 * weights.max()], [low, high])
        window = float(seen.min() - 2 * blur), float(seen.max() + 2 * blur)
        return cls(temperature, centre, broadening, width, window, high - low + 3 * (warmest - temperature))


def _atom(problem: Problem, mu: float, temperature: float, blur: float) -> Eigenstates:
    """The isolated atom. A `blur` by the baths mixes in excited states, as more heat would."""
    shifted = add(problem.screened, quadratic(-mu * np.eye(problem.n_modes)))
    return Eigenstates(problem.fock_space(), shifted, 1 / (temperature + blur / 2))


def atomic_green(problem: Problem, mu: float, temperature: float, blur: float) -> LehmannGreen:
    atom = _atom(problem, mu, temperature, blur).green(problem.n_modes, {})
    return LehmannGreen(atom.poles + mu, atom.weights)


def oscillators(problem: Problem, scales: Scales) -> tuple[Oscillators, Array]:
    """The states of its phonons, and the fillings for which they were chosen."""
    assert problem.phonons
    atom = _atom(problem, scales.centre, scales.temperature, scales.broadening + scales.bias)
    populations, filled = (abs(atom.thermal_columns()) ** 2).sum(axis=1), atom.fock.occupations
    return Oscillators.of(problem.phonons, problem.beta, filled, populations), populations @ filled
