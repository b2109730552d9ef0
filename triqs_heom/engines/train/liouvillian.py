"""The generator of the whole hierarchy, and two ways of switching it on."""

from dataclasses import replace

from ...arrays import Array
from .operators import DONE, IDLE, Chain, Conserved
from .reduction import Site
from .terms import Passage


class Liouvillian:
    """With `free_levels`, it grows out of flavours with those levels that do not interact.

    Without them, it grows out of the isolated atom as the baths are coupled.
    """

    def __init__(
        self, sites: list[Site], local: Chain, conserved: Conserved, free_levels: Array | None = None
    ) -> None:
        self.sites, self.local, self.conserved, self._free_levels = sites, local, conserved, free_levels
        self._whole: dict[tuple[int, int], Passage] = {}

    def passage(self, flavour: int, way: int, strength: float) -> Passage:
        if strength == 1 and (flavour, way) in self._whole:
            return self._whole[flavour, way]
        site, tensor = self.sites[flavour], self.local.tensors[flavour].copy()
        if self._free_levels is None:
            scaled = {(to, of): x * (1 if to == of else strength) for (to, of), x in site.generator.items()}
            site = replace(site, generator=scaled)
        else:
            tensor[IDLE, :, DONE:] *= strength
            tensor[IDLE, [3, 6], DONE] -= 1j * (1 - strength) * self._free_levels[flavour]
        passage = Passage(site, tensor, self.local, flavour, way, self.conserved)
        if strength == 1:
            self._whole[flavour, way] = passage
        return passage
