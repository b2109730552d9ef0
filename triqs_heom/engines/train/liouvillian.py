"""The generator of the whole hierarchy, and two ways of switching it on."""

import numpy as np

from ...numerics.arrays import Array
from .operators import DONE, IDLE, MPO, NUMBERS, Conserved
from .reduction import Site
from .terms import CONSTANT, LINEAR, SiteTerms


class Liouvillian:
    """With `free_levels`, it grows out of flavours with those levels that do not interact.

    Without them, it grows out of the isolated atom as the baths are coupled.
    """

    def __init__(
        self, sites: list[Site], local: MPO, conserved: Conserved, free_levels: Array | None = None
    ) -> None:
        self.sites, self.conserved, self.terms = sites, conserved, {}
        for i, site in enumerate(sites):
            tensor, coupling = local.tensors[i][..., None] * CONSTANT, LINEAR
            if free_levels is not None:
                tensor[IDLE, :, DONE:], coupling = local.tensors[i][IDLE, :, DONE:, None] * LINEAR, CONSTANT
                tensor[IDLE, NUMBERS, DONE] -= 1j * free_levels[i] * np.subtract(CONSTANT, LINEAR)
            for way in (1, -1):
                self.terms[i, way] = SiteTerms(site, tensor, coupling, local, i, way, conserved)
