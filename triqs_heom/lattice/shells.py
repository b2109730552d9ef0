"""Cells of several correlated shells and of ligands, and the hybridization of each shell.

It is a plain sum over k, on the coarsest mesh that the distance of ζ from the bands allows. Along the real
axis no mesh may be enough. Then Δ is summed at two distances that are resolved, and extrapolated from there.
That amounts to a blur with a positive kernel, so Δ stays causal.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..numerics.arrays import Array
from ..numerics.matrices import dagger, inverse
from ..numerics.polygon import along_polygon
from .angular import spin_orbit
from .hoppings import DECAY, Periodic, checked
from .lattices import MAX_ORBITALS, ROUND_OFF, Lattice, TightBinding
from .zone_sums import ResolventSum, extrapolated

MAX_FUNCTIONS = 100
_WORK, _MOST_POINTS = 1e7, 60_000  # the multiplications and the k points for one real frequency
_LAX = 2  # along the real axis a mesh serves so much nearer to the bands, since the blur costs more
_MATSUBARA = 8  # times as many points may be used for the few frequencies near iω₀
_ELEMENTS = 6e6  # of H(k) on one mesh
_SAMPLE = 3e5  # the same, for estimates


class Shells(Lattice):
    """Here ζ is a list with one array for each shell, and the ligands have the `energy` z + μ."""

    is_smooth = True
    sample: tuple[Array, Array]  # H(k) of all functions on a coarse mesh, and the weights of its points
    resolution: float  # the least distance from the bands at which the real axis is summed

    def _declare(self, functions: list[Array], h_k: Array, weights: Array) -> None:
        self._functions, self.sample = functions, (h_k, weights / weights.sum())
        inside, self._mean = np.concatenate(functions), np.average(h_k, axis=0, weights=weights)
        self._order = np.r_[inside, np.setdiff1d(range(len(self._mean)), inside)]
        self._parts = [slice(*ends) for ends in pairwise(accumulate(map(len, functions), initial=0))]
        self.n_ligands = len(self._mean) - len(inside)
        self.shell_levels = [np.real_if_close(self._mean[np.ix_(x, x)]) for x in functions]
        self.levels, bands = self.shell_levels[0], np.linalg.eigvalsh(h_k)
        self.band_edges = (float(bands.min()), float(bands.max()))
        squares = self.sample[1] @ (abs(h_k[:, inside]) ** 2).sum(axis=(1, 2))
        self.variance = float(squares - sum((abs(x) ** 2).sum() for x in self.shell_levels)) / len(inside)
        if self.variance <= (ROUND_OFF * abs(h_k).max()) ** 2 / ROUND_OFF:
            raise InputError("Nothing hops out of the shells; for isolated atoms use Solver directly.")

    @property
    def functions(self) -> list[Array]:
        return self._functions

    @property
    def ligand_levels(self) -> Array:
        return self._mean.diagonal().real[self._order[self._parts[-1].stop :]]

    @abstractmethod
    def _sums(self, distance: Array, is_rough: bool) -> Iterator[tuple[Array, ResolventSum]]:
        """Each sum with a mask of the distances that it serves."""

    def _sum_of(self, h_k: Array, weights: Array | None = None) -> ResolventSum:
        return ResolventSum(h_k[:, self._order[:, None], self._order], weights, self.n_ligands)

    def local(self, zeta: Array) -> Array:
        raise InputError(
            "A cell of several shells or with ligands has no G of one site; see `hybridizations`."
        )

    @cached_property
    def asymmetry(self) -> float:
        """How far the local spectra are from being even about one centre. Ligands and spinors never are."""
        if self.n_ligands or self.is_spinor:
            return np.inf
        z = self.centre + self.scale * (np.linspace(-2, 2, 9) + 0.25j)
        deltas = self.hybridizations([z[:, None, None] * np.eye(len(x)) for x in self.functions], z)
        whole = self._joined([delta + h for delta, h in zip(deltas, self.shell_levels, strict=True)])
        whole -= self.centre * np.eye(whole.shape[1])
        return float(abs(whole + dagger(whole[::-1])).max() / abs(whole).max())

    def _distance(self, zetas: list[Array], energy: Array) -> Array:
        return self.distance([*zetas, *[energy[:, None, None]] * bool(self.n_ligands)])

    def _joined(self, zetas: list[Array]) -> Array:
        whole = np.zeros((len(zetas[0]), *[self._parts[-1].stop] * 2), complex)
        for part, zeta in zip(self._parts, zetas, strict=True):
            whole[:, part, part] = zeta
        return whole

    def hybridizations(self, zetas: list[Array], energy: Array, is_rough: bool = False) -> list[Array]:
        """By the plain sum. If it `is_rough`, too coarse a mesh is made coarser still, to show its error."""
        return self._summed(zetas, energy, self._distance(zetas, energy), is_rough)

    def _summed(self, zetas: list[Array], energy: Array, distance: Array, is_rough: bool) -> list[Array]:
        whole = self._joined(zetas)
        for which, total in self._sums(distance, is_rough):
            whole[which] = total(whole[which], energy[which])
        parts = zip(zetas, self.shell_levels, self._parts, strict=True)
        return [zeta - levels - inverse(whole[:, part, part]) for zeta, levels, part in parts]

    def along_real_axis(self, zetas: list[Array], energy: Array, slope: float = 1) -> list[Array]:
        """Δ at a run of close frequencies. With `slope=0` it is not extrapolated, which shows its error."""
        distance, step = self._distance(zetas, energy), self.resolution

        def lifted(which: Array, by: Array) -> Array:
            raised = [zeta[which] + 1j * by[:, None, None] * np.eye(zeta.shape[1]) for zeta in zetas]
            return self._joined(
                self._summed(raised, energy[which] + 1j * by, _LAX * (distance[which] + by), False)
            )

        lifts = np.maximum((1 + ROUND_OFF) * step - distance, 0)
        at_corners = partial(extrapolated, lifted, lifts, step, slope)
        points = np.hstack([energy[:, None], *(zeta.reshape(len(energy), -1) for zeta in zetas)])
        whole = along_polygon(at_corners, points, np.clip(distance, step, max(step, self.scale)))
        return [whole[:, part, part] for part in self._parts]

    def ligand_trace(self, zetas: list[Array], energy: Array) -> Array:
        """The sum of the local G of all ligands."""
        whole, trace = self._joined(zetas), np.zeros(len(energy), complex)
        for which, total in self._sums(self._distance(zetas, energy), False):
            trace[which] = total(whole[which], energy[which], wants_ligands=True)
        return trace


class Crystal(Shells, Periodic):
    """A cell with H(k) as in `Wannier`, of which only some functions interact.

    :param vectors: The lattice vectors [R, 3], as whole numbers.
    :param hoppings: ⟨a, 0|H|b, R⟩ as [R, a, b], the on-site term included.
    :param shells: For each shell a list of functions, counted from 0. The others are ligands.
    :param spinors: Whether the functions hold the spin. A shell then lists those of spin up first.
    :param soc: The λ of a term λ L·S that is added to every shell, whose orbitals are then xz, yz, xy or z²,
        xz, yz, x² − y², xy.
    :param geometry: Optional: the `cell`, whose rows are the lattice vectors in Å, and the functions'
        `positions` in units of those.
    """

    name = "crystal"

    def __init__(
        self,
        vectors: Array,
        hoppings: Array,
        shells: Sequence[Sequence[int]],
        spinors: bool = False,
        soc: float = 0.0,
        **geometry: Any,
    ) -> None:
        vectors, t = checked(vectors, hoppings)
        count, self.is_spinor = t.shape[1], bool(spinors or soc)
        functions = checked_shells(shells, count, bool(spinors))
        self._given = {"vectors": vectors, "hoppings": t, "shells": [x.tolist() for x in functions]}
        self._given |= {"spinors": bool(spinors), "soc": float(soc)}
        self._given |= {key: value for key, value in geometry.items() if value is not None}
        if not np.isfinite(soc):
            raise InputError(f"soc must be a finite number, not {soc}.")
        if soc:
            if not spinors:
                t, functions = np.kron(np.eye(2), t), [np.r_[x, count + x] for x in functions]
                if geometry.get("positions") is not None:
                    geometry["positions"] = np.tile(geometry["positions"], (2, 1))
            vectors, t = np.r_[vectors, [[0, 0, 0]]], np.r_[t, 0 * t[:1]]
            for shell in functions:
                t[-1][np.ix_(shell, shell)] = soc * spin_orbit(len(shell) // 2)
        Periodic.__init__(self, vectors, t, **geometry)
        h_k = self.sampled(int(min(_SAMPLE / t.shape[1] ** 2, _MOST_POINTS / 10)))
        self._declare(functions, h_k, np.ones(len(h_k)))
        self._meshes: dict[tuple[int, ...], ResolventSum] = {}

    def description(self) -> dict[str, Any]:
        return {"name": self.name} | self._given

    def _points(self, factor: float) -> int:
        count = len(self.on_site)
        points = min(_WORK / (count * (count - self.n_ligands) ** 2), _MOST_POINTS)
        return int(min(factor * points, _ELEMENTS / count**2))

    @cached_property
    def resolution(self) -> float:  # type: ignore[override]
        return DECAY / _LAX / self.hop.time_for(self._points(1))

    @cached_property
    def _least_distance(self) -> float:
        return DECAY / self.hop.time_for(self._points(_MATSUBARA))

    def _sums(self, distance: Array, is_rough: bool) -> Iterator[tuple[Array, ResolventSum]]:
        """Meshes differ by factors of √2. Far from the bands they must still reach beyond the hoppings."""
        nearest = np.maximum(np.minimum(distance, 2 * self.hop.variance**0.5), self._least_distance)
        rungs = np.floor(2 * np.log2(nearest / self.resolution))
        for rung in np.unique(rungs):
            resolved = max(self.resolution * 2 ** (rung / 2), self._least_distance)
            resolved *= 2 ** (is_rough * (distance[rungs == rung].min() < self._least_distance) / 2)
            if (mesh := self.hop.mesh_for(DECAY / resolved)) not in self._meshes:
                h_k = self.hop.on_mesh(mesh).reshape(-1, *self.on_site.shape)
                self._meshes[mesh] = self._sum_of(h_k + self.on_site)
            yield rungs == rung, self._meshes[mesh]


class PartlyFree(Shells):
    """A `TightBinding` of which only some `orbitals` interact. Its k points are all that there are."""

    def __init__(self, lattice: TightBinding, orbitals: Array) -> None:
        self._declare([orbitals], lattice.h_k, lattice.weights)
        self._sum, self.title = self._sum_of(lattice.h_k, lattice.weights), lattice.title
        gaps = np.diff(np.sort(np.linalg.eigvalsh(lattice.h_k), axis=0), axis=0)
        usual = (gaps**2).sum(axis=0) / (gaps.sum(axis=0) + ROUND_OFF * self.scale)  # within each band
        self.resolution = float(max(2 * usual.max(), self.scale / 100))

    def _sums(self, distance: Array, is_rough: bool) -> Iterator[tuple[Array, ResolventSum]]:
        yield np.ones(len(distance), bool), self._sum

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        raise InputError("Order on two sublattices needs an interaction on every orbital.")


def checked_shells(shells: Sequence[Sequence[int]], count: int, are_spinors: bool) -> list[Array]:
    if count > MAX_FUNCTIONS:
        raise InputError(f"The cell has {count} functions, and the limit is {MAX_FUNCTIONS}.")
    functions = [np.asarray(shell) for shell in shells]
    if not functions or any(x.ndim != 1 or not len(x) or x.dtype.kind not in "iu" for x in functions):
        raise InputError("shells must be a list with a list of whole numbers for each shell.")
    every = np.concatenate(functions)
    if every.min() < 0 or every.max() >= count:
        raise InputError(f"A shell names a function that is not among the {count} of the cell.")
    if len(set(every)) < len(every):
        raise InputError("A function is named twice; each belongs to one shell at most.")
    for shell in functions:
        if are_spinors and len(shell) % 2:
            raise InputError(
                f"A shell of spinors has both spins of each orbital, not {len(shell)} functions."
            )
        if (size := len(shell) // (1 + are_spinors)) > MAX_ORBITALS:
            raise InputError(f"A shell has {size} orbitals, and the limit is {MAX_ORBITALS}.")
    return functions


def static_occupations(
    lattice: Shells | Periodic, shifts: Array, beta: float, mu: float | None, filling: float | None
) -> tuple[float, Array]:
    """μ and the electrons of each shell without interaction, if the shells' levels are raised by `shifts`."""
    (h_k, weights), spins = lattice.sample, 2 - lattice.is_spinor
    member = np.array([np.isin(range(h_k.shape[1]), shell) for shell in lattice.functions])
    bands, states = np.linalg.eigh(h_k + np.diag(shifts @ member))

    def filled(at: float) -> Array:
        return spins * weights[:, None] * scipy.special.expit(beta * (at - bands))

    if filling is not None:
        # It lies between those of flat bands at the two band edges.
        ends = np.array([bands.min(), bands.max()]) + scipy.special.logit(filling / lattice.capacity) / beta
        mu = scipy.optimize.brentq(lambda at: filled(at).sum() - filling, *ends)
    return float(mu or 0), member @ np.einsum("kab,kb->a", abs(states) ** 2, filled(mu or 0))
