"""Into a train and out of it: operators with an empty hierarchy, the source of G, and tier 0."""

import numpy as np

from ...arrays import Array
from .blocks import Bond, Core
from .kernels import COMPLEX
from .operators import BRA, KET, LETTERS, Chain, Charge, Conserved, Readout, elements
from .reduction import Site

_CREATOR = LETTERS[1] + LETTERS[4]  # the anticommutator with c†


def cores_of(chain: Chain, sites: list[Site], conserved: Conserved) -> list[Core]:
    """An operator of the impurity that is not correlated with the baths."""
    cores = []
    for i, (tensor, site) in enumerate(zip(chain.tensors, sites, strict=True)):
        lefts, rights = (
            {q: [k for k, other in enumerate(charges) if other == q] for q in charges}
            for charges in chain.charges[i : i + 2]
        )
        core: Core = {}
        for (left, rows), (p, piece) in ((x, y) for x in lefts.items() for y in enumerate(site.pieces)):
            right = conserved.add(left, conserved.of_flavour(i, piece.charge))
            if piece.has_tier_0 and right in rights:
                block = core[left, p, right] = np.zeros((len(rows), piece.size, len(rights[right])), COMPLEX)
                block[:, 0] = tensor[:, piece.element][np.ix_(rows, rights[right])]
        cores.append(core)
    return cores


def with_particle(cores: list[Core], flavour: int, site: Site, conserved: Conserved) -> list[Core]:
    """{c†, ρ} on all tiers, whose evolution gives a column of G."""
    step, created = conserved.of_flavour(flavour, 1), Core()
    for (left, p, right), block in cores[flavour].items():
        for (to, of), ladder in site.ladders.items():
            if of == p and (factor := _CREATOR[site.pieces[to].element, site.pieces[p].element]):
                key, sign = (left, to, conserved.add(right, step)), (-1) ** ((left[0] + site.pieces[p].charge) % 2)
                created[key] = created.get(key, 0) + COMPLEX(sign * factor) * (ladder @ block)
    beyond = [
        {(conserved.add(left, step), p, conserved.add(right, step)): x for (left, p, right), x in core.items()}
        for core in cores[flavour + 1 :]
    ]
    return [*cores[:flavour], created, *beyond]


class TierZero:
    """The operator of the impurity that a train holds, as two halves: all of it may be too large."""

    def __init__(self, cores: list[Core], sites: list[Site]) -> None:
        sizes: list[dict[Charge, int]] = [{} for _ in range(len(cores) + 1)]
        for i, core in enumerate(cores):
            for (left, _, right), block in core.items():
                sizes[i][left], sizes[i + 1][right] = block.shape[0], block.shape[2]
        bonds, tensors = [Bond(x) for x in sizes], []
        for core, site, before, after in zip(cores, sites, bonds, bonds[1:], strict=False):
            tensors.append(np.zeros((before.size, 4, after.size), complex))
            for (left, p, right), block in core.items():
                if site.pieces[p].has_tier_0:
                    tensors[-1][before.slices[left], site.pieces[p].element, after.slices[right]] = block[:, 0]
        self._count, self._middle = len(cores), len(cores) // 2
        self._left = self._right = np.ones((1, 1), complex)
        for tensor in tensors[: self._middle]:
            self._left = np.tensordot(self._left, tensor, 1).reshape(-1, tensor.shape[2])
        for tensor in tensors[self._middle :][::-1]:
            self._right = np.tensordot(tensor, self._right, 1).reshape(len(tensor), -1)

    def _halves(self, words: Array) -> tuple[Array, Array]:
        number = words @ 4 ** np.arange(self._count)[::-1]
        return np.divmod(number, 4 ** (self._count - self._middle))

    def read(self, readout: Readout) -> Array:
        left, right = self._halves(readout.words)
        result = np.zeros(readout.count, complex)
        np.add.at(result, readout.owners, readout.values * (self._left[left] * self._right.T[right]).sum(1))
        return result

    def matrix(self) -> Array:
        whole, states = self._left @ self._right, np.arange(2**self._count)
        rows = (elements(0 * states + ket, states, self._count) for ket in states)
        return np.array([signs * whole[self._halves(words)] for words, signs in rows])


def free_core(site: Site, level: float, conserved: Conserved) -> Core:
    """The stationary state of one flavour on its own."""
    neutral = [piece for piece in site.pieces if piece.charge == 0]
    starts = np.cumsum([0, *(piece.size for piece in neutral)])
    energies = np.repeat([(KET - BRA)[piece.element] for piece in neutral], np.diff(starts))
    generator, trace = np.diag(-1j * level * energies), np.zeros(starts[-1])
    for (to, of), block in site.generator.items():
        if of < len(neutral):
            generator[starts[to] : starts[to + 1], starts[of] : starts[of + 1]] += block
    trace[[start for start, piece in zip(starts, neutral, strict=False) if piece.has_tier_0]] = 1
    rho = np.linalg.solve(generator + abs(generator).max() * np.outer(trace, trace), trace)
    parts = np.split((rho / np.linalg.norm(rho)).astype(COMPLEX), starts[1:-1])
    return {(conserved.zero, p, conserved.zero): part[None, :, None] for p, part in enumerate(parts)}
