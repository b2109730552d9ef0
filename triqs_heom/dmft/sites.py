"""A cell with several sites, ligands, spinors, order or a field. Each kind of site is solved once."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from ..lattice.lattices import ROUND_OFF
from ..lattice.shells import Crystal, Shells
from ..model import Polynomial
from ..numerics.arrays import Array
from ..numerics.matrices import dagger, equal_elements, inverse
from .cell import Blocks, Cell, Image, Impurity, Paramagnet
from .equivalence import rotation_between, signatures
from .first_guess import FirstGuess, matsubara_sum
from .model import Model
from .nambu import Nambu

_SEED = 0.3  # the field from which an ordered state starts, over the interaction

BySite = list[Array]  # for each site an array whose first axis is the spin, or of length one for spinors


class Sites(Cell):
    def __init__(self, guess: FirstGuess, accuracy: float) -> None:
        """A file keeps its symmetries only roughly. What it breaks by half the `accuracy` is restored."""
        self.model, self.lattice = model, lattice = guess.model, guess.lattice
        self._tolerance = accuracy / 2 if isinstance(lattice, Crystal) else 100 * ROUND_OFF
        self._ligand_fields = model.zeeman[: 2 - lattice.is_spinor]
        on_site = lattice.shell_levels if isinstance(lattice, Shells) else [lattice.levels] * model.n_sites
        self._shifts = site_shifts(guess.model, guess.double_counting)
        self.seeds = [self._seed(guess, site) for site in range(model.n_sites)]

        # Sites and orbitals are alike if they stay so in a few iterations with a mock solver.
        interactions = {size: model.polynomial(size) for size in model.sizes}
        height = max(
            np.pi / model.beta, 3 * lattice.resolution if isinstance(lattice, Shells) else lattice.scale / 3
        )
        energy = guess.band_mu + height * np.array([1j, 2 + 1.5j, -3 + 2j])
        levels = [own + shifts for own, shifts in zip(on_site, self._shifts, strict=True)]

        def returned(sigma: BySite) -> BySite:
            zeta = [energy[:, None, None] * np.eye(x.shape[-1]) - x for x in sigma]
            return self._hybridizations(zeta, energy)

        terms = [interactions[size] for size in model.sizes]
        # However weak a field is, its effects must not be taken for noise.
        fields = site_shifts(model, [0.0] * len(levels))
        seeds = [
            seed + np.sign(field) * lattice.scale / 10 for seed, field in zip(self.seeds, fields, strict=True)
        ]
        marks = signatures(returned, energy, levels, seeds, terms, min(1 / model.beta, lattice.scale / 10))
        self.impurities, self.sites, self.origins = [], [], []
        self._patterns: list[list[Array]] = []  # of the equal elements in each block
        for site, own in enumerate(marks):
            self.sites.append(self._image(own, marks) or self._new_impurity(site, own, terms[site]))
        weight = len(lattice.functions) / model.n_sites
        for index, impurity in enumerate(self.impurities):
            count = sum(image.impurity == index for image in self.sites)
            self.impurities[index] = impurity._replace(weight=count * weight)
        self.levels, self.shifts = map(self.gathered, (levels, self._shifts))
        self.levels = [np.real_if_close(x) for x in self.levels]
        if model.particle_hole_symmetric:
            self.mirror = [self.sites[site].blocks[1 - spin] for site, spin in self.origins]

    def _seed(self, guess: FirstGuess, site: int) -> Array:
        """The static Σ from which the site starts."""
        model, size = self.model, self.model.sizes[site]
        strength, lowered = _SEED * guess.spread / self.lattice.n_orbitals, np.zeros((2, size))
        if model.signs:
            lowered += ("-0+".index(model.signs[site]) - 1) * np.array([[1], [-1]])
        if model.orbital_order:
            lowered += (np.arange(size) == model.orbital_order[site]) - 1 / size
        return _as_blocks(guess.static[site] - strength * lowered, self.lattice.is_spinor)

    def _image(self, own: Array, marks: BySite) -> Image | None:
        for index, impurity in enumerate(self.impurities):
            first = marks[self.origins[impurity.blocks[0]][0]]
            if first.shape != own.shape:
                continue
            for way in 1, -1:
                ours, theirs = (x.reshape(-1, *own.shape[2:]) for x in (first[::way], own))
                if (rotation := rotation_between(ours, theirs, self._tolerance)) is not None:
                    is_identity = np.array_equal(rotation, np.eye(len(rotation)))
                    return Image(index, impurity.blocks[::way], None if is_identity else rotation)
        return None

    def _new_impurity(self, site: int, own: Array, interaction: Polynomial) -> Image:
        is_polarized = bool(abs(own[0] - own[-1]).max() > self._tolerance)
        blocks = tuple(len(self.origins) + spin * is_polarized for spin in range(len(own)))
        for spin in range(len(set(blocks))):
            both = np.concatenate([own[spin], dagger(own[spin])])
            self._patterns.append(equal_elements(both, self._tolerance, (1, -1, 1j, -1j)))
            self.origins.append((site, spin))
        self.impurities.append(Impurity(blocks, interaction))
        return Image(len(self.impurities) - 1, blocks)

    def symmetrized(self, function: Blocks, is_error: bool = False) -> Blocks:
        results = [np.zeros(block.shape, float if is_error else complex) for block in function]
        for block, result, patterns in zip(function, results, self._patterns, strict=True):
            for pattern in patterns:
                phases = (abs(pattern) if is_error else pattern)[members := pattern != 0]
                result[..., members] = (block[..., members] / phases).mean(axis=-1, keepdims=True) * phases
        return results

    def _of_images(self, function: BySite) -> list[Array]:
        """For each block, the values of all sites that are its images, in its own orbitals."""
        found: list[Blocks] = [[] for _ in self.origins]
        for image, spins in zip(self.sites, function, strict=True):
            rotation = image.rotation
            for block, values in zip(image.blocks, spins, strict=True):
                found[block].append(values if rotation is None else dagger(rotation) @ values @ rotation)
        return [*map(np.array, found)]

    def gathered(self, function: BySite) -> Blocks:
        return self.symmetrized([values.mean(axis=0) for values in self._of_images(function)])

    def _by_spin(self, function: Callable, zeta: BySite, energy: Array) -> list:
        """`function` of the lattice's ζ on all sites and of the ligands' energy, for each spin."""
        zeta = [x - shifts[:, None] for x, shifts in zip(zeta, self._shifts, strict=True)]
        fields = self._ligand_fields
        if not self.model.field and all(np.array_equal(x[0], x[-1]) for x in zeta):
            return [function([x[0] for x in zeta], energy)] * len(fields)
        return [function([x[spin] for x in zeta], energy + field) for spin, field in enumerate(fields)]

    def _hybridizations(self, zeta: BySite, energy: Array, is_rough: bool = False) -> BySite:
        lattice = self.lattice

        def of_one_spin(zetas: Blocks, own_energy: Array) -> Blocks:
            if not isinstance(lattice, Shells):
                pairs = zip(zetas, zetas[::-1], strict=True)
                G = (
                    [lattice.local_staggered(*pair) for pair in pairs]
                    if zetas[1:]
                    else [lattice.local(*zetas)]
                )
                return [x - lattice.levels - inverse(g) for x, g in zip(zetas, G, strict=True)]
            if energy.imag.max() < 1 / self.model.beta:  # all other points lie at least πT above the axis
                return lattice.along_real_axis(zetas, own_energy, slope=not is_rough)
            return lattice.hybridizations(zetas, own_energy, is_rough)

        return [*map(np.array, zip(*self._by_spin(of_one_spin, zeta, energy), strict=True))]

    def hybridization(self, zeta: Blocks, energy: Array) -> Blocks:
        return self.gathered(self._hybridizations([image.of(zeta) for image in self.sites], energy))

    def _dyson(self, zeta: Blocks, delta: Blocks) -> Blocks:
        return [inverse(x - levels - own) for x, levels, own in zip(zeta, self.levels, delta, strict=True)]

    def local(self, zeta: Blocks, energy: Array) -> Blocks:
        return self._dyson(zeta, self.hybridization(zeta, energy))

    def local_error(self, zeta: Blocks, energy: Array) -> Blocks:
        """That of the mesh, and what the symmetries have changed."""
        if not isinstance(self.lattice, Shells):
            return [self.lattice.local_error(x - shift) for x, shift in zip(zeta, self.shifts, strict=True)]
        rough = self._of_images(self._hybridizations([image.of(zeta) for image in self.sites], energy, True))
        both = zip(self.local(zeta, energy), self._dyson(zeta, rough), strict=True)
        return [abs(G - others).max(axis=0) for G, others in both]

    def ligands(self, zeta: Blocks, iw: Array, mu: float) -> tuple[float, float]:
        if not isinstance(lattice := self.lattice, Shells) or not (count := lattice.n_ligands):
            return 0.0, 0.0
        traces = np.array(self._by_spin(lattice.ligand_trace, [x.of(zeta) for x in self.sites], iw + mu))
        # The trace of HG is that of ζG − 1, which falls off as the levels over iω.
        of_energy = (iw + mu + self._ligand_fields[:, None]) * traces - count
        density, energy = (
            matsubara_sum(x.sum(axis=0)[:, None, None], iw).real.item() for x in (traces, of_energy)
        )
        return density + len(traces) * count / 2, energy + len(traces) * lattice.ligand_levels.sum() / 2


def _as_blocks(diagonal: Array, is_spinor: bool) -> Array:
    """From values [spin, orbital]."""
    blocks = diagonal[:, :, None] * np.eye(diagonal.shape[1])
    return block_diag(*blocks)[None] if is_spinor else blocks


def site_shifts(model: Model, double_countings: list[float]) -> BySite:
    """What the field and the double counting add to the levels of each site."""
    return [
        _as_blocks(-x - np.outer(model.zeeman, np.ones(size)), model.lattice.is_spinor)
        for x, size in zip(double_countings, model.sizes, strict=True)
    ]


def cell_of(guess: FirstGuess, accuracy: float) -> Cell:
    model = guess.model
    if model.superconducting:
        return Nambu(guess)
    is_plain = not (model.is_magnetic or model.orbital_order or isinstance(model.lattice, Shells))
    return Paramagnet(model) if is_plain else Sites(guess, accuracy)
