"""The real axis of a framework's loop on the Matsubara axis, from that framework's own sum over k.

Before each solve, the sum is taken at real frequencies with the Σ(ω) of the solves before. The next
spectrum is sought in that bath. So the real axis converges beside the Matsubara axis, and is never continued.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bath.continuation import with_spectrum
from ..engines.task import Task
from ..impurity.solved import SolvedImpurity
from ..model import Problem, Scales
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, inverse, positive_part, real_part
from ..spectra.self_energy import Function

_MOST_POINTS = 3001
_MARGIN = 1.3  # of the mesh, over the energies that the bands and the impurities reach


def real_frequencies(impurities: Iterable[SolvedImpurity], hopping: Array, mu: float) -> tuple[Array, float]:
    """A mesh for the sum, and a broadening that hides its single k points. `hopping` is H[k, spin, a, b]."""
    scales = [Scales.of(impurity.problem.simplified()) for impurity in impurities]
    bands = np.linalg.eigvalsh(hopping)
    reach = _MARGIN * (np.abs([x.window for x in scales]).max() + np.quantile(abs(bands - mu), 0.99))
    step = max(scales[0].temperature / 4, 2 * reach / _MOST_POINTS)
    count = np.ceil(reach / step)
    return step * np.arange(-count, count + 1), max(step, np.ptp(bands, axis=0).max() / len(bands) ** (2 / 3))


def take_out_broadening(sigma: Any, eta: float) -> None:
    """Lower the damping of a BlockGf Σ by up to η, so that the sum is broadened only where it has to be."""
    for _, g in sigma:
        g.data[...] = real_part(g.data) - 1j * positive_part(
            -imaginary_part(g.data) - eta * np.eye(g.data.shape[1])
        )


@dataclass(frozen=True, eq=False)
class LatticeBath:
    """−Im Δ/π over all modes on the mesh `w`, now and one iteration before."""

    w: Array
    spectrum: Array
    earlier: Array

    @classmethod
    def of(
        cls, w: Array, eta: float, green: Array, sigma: Array, before: "LatticeBath | None"
    ) -> "LatticeBath":
        """From the local G at ω + iη, and the Σ(ω) that it has."""
        spectrum = (
            positive_part(imaginary_part(inverse(green) + sigma) - eta * np.eye(green.shape[1])) / np.pi
        )
        return cls(w, spectrum, interpolated(w, before.w, before.spectrum) if before else 0 * spectrum)

    def continuation(
        self, task: Task, sigma: Function, w: Array, modes: tuple[int, ...]
    ) -> tuple[Problem, None]:
        """The problem of these `modes`, with its baths on the real axis."""
        reservoirs = []
        for reservoir in task.problem.reservoirs:
            own = np.array(modes)[list(reservoir.modes)]
            now, earlier = (x[:, own[:, None], own] for x in (self.spectrum, self.earlier))
            now[[0, -1]] = 0
            bath = with_spectrum(reservoir.hybridization, self.w, now, abs(now - earlier))
            reservoirs.append(replace(reservoir, hybridization=bath))
        return replace(task.problem, reservoirs=tuple(reservoirs)), None
