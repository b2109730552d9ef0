"""The real axis of a script that iterates the Bethe lattice on the Matsubara axis.

There Δ is t² times the last G, which is seen in the data to many digits. Nothing then needs continuing: the
same relation holds for real frequencies, and gives Δ(ω) from Σ(ω). One orbital is iterated on from there,
since the edges of its bands are far from self-consistent even when the Matsubara values have long been.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ..bath import Hybridization
from ..bath.continuation import with_spectrum
from ..engines.task import Task
from ..impurity import Problem
from ..impurity.solved import SolvedImpurity
from ..lattice.lattices import Bethe
from ..model import ONE_ORBITAL
from ..numerics.arrays import NOTICEABLE, ROUND_OFF, SQRT_EPS, Array, interpolated
from ..runtime.ranks import Ranks
from ..spectra.given_bath import Settled
from ..spectra.self_energy import Function
from .cell import Blocks
from .iteration import steps
from .model import Controls, Model
from .next_bath import Input
from .observables import by_spin, observables
from .result import CONVERGED
from .self_consistency import SelfConsistency

_MOST_KEPT = 0.95  # the share of the old Δ in a mixture, beyond which the new one says nothing of t²
_NEAR = 0.1  # the distance of Δ from t²G within which a script counts as on the way to its fixed point
_UNSETTLED = 0.005  # the share of the frequency range below which structure counts as fine
_ITERATIONS = 25
_CONTROLS = Controls(tolerance=5e-4)  # Δ starts near its fixed point, while the edges of its bands still move


class Bond(NamedTuple):
    """Δ of a mode is `t2` times G of the mode `partner`, which in an antiferromagnet is the other spin."""

    t2: float
    partner: int


@dataclass(frozen=True, eq=False)
class LastSolve:
    """The diagonals of a solve's functions at a few Matsubara frequencies, as [frequency, mode]."""

    z: Array
    green: Array
    sigma: Array
    delta: Array

    @classmethod
    def of(cls, solved: SolvedImpurity) -> "LastSolve":
        z = 1j * np.pi / solved.problem.beta * (2 * np.round(1.5 ** np.arange(-2, 12)) + 1)
        functions = solved.solution.green, solved.solution.self_energy, solved.problem.hybridization
        return cls(z, *(function(z).diagonal(0, 1, 2) for function in functions))

    def continuation(
        self, task: Task, sigma: Function, w: Array, modes: tuple[int, ...]
    ) -> tuple[Problem, Settled | None] | None:
        """The problem of these `modes` with its baths on the real mesh `w`, if it follows from this solve."""
        problem, z = task.problem, self.z
        places, levels = [r.modes for r in problem.reservoirs], problem.levels.diagonal().real
        is_diagonal = np.array_equal(problem.levels, np.diag(levels)) and not problem.is_restricted
        if not is_diagonal or places != [(mode,) for mode in range(len(modes))]:
            return None
        delta = problem.hybridization(z).diagonal(0, 1, 2)

        def green(values: Array) -> Array:
            return np.asarray(1 / (z[:, None] - levels - delta - values))

        # A script may also sum over the lattice with the last Σ, and take G0 from that.
        greens, own = (self.green[:, modes], green(self.sigma[:, modes])), green(sigma(z).diagonal(0, 1, 2))
        found = [_bond(delta[:, i], self.delta[:, mode], greens, i) for i, mode in enumerate(modes)]
        if len(bonds := [bond for bond in found if bond]) < len(modes):
            return None
        t2, partners = map(np.array, zip(*bonds, strict=True))
        if (abs(t2 * own[:, partners] - delta).max(axis=0) > _NEAR * abs(delta).max(axis=0)).any():
            return None
        loop = _iterated(problem, sigma, bonds)
        deltas, is_settled = _summed(problem, loop.sigma if loop else sigma, bonds, w), False
        if loop:
            distance = abs(green(loop.sigma(z).diagonal(0, 1, 2)) - own).max() / abs(own).max()
            is_settled = distance < 2 * task.controls.accuracy
        reservoirs = []
        for reservoir, values in zip(problem.reservoirs, deltas, strict=True):
            bath = _on_real_axis(reservoir.hybridization, w, values, is_settled, is_sharp=bool(loop))
            reservoirs.append(replace(reservoir, hybridization=bath))
        return replace(problem, reservoirs=tuple(reservoirs)), loop if is_settled else None


def _bond(delta: Array, old: Array, greens: tuple[Array, ...], mode: int) -> Bond | None:
    """Δ may be mixed with the `old` one. The mode's own G is tried first."""
    for partner in sorted(range(greens[0].shape[1]), key=lambda other: other != mode):
        for columns in ([green[:, partner], old][:count] for count in (1, 2) for green in greens):
            design = np.array(columns).view(float).T
            weights = np.linalg.lstsq(design, np.array(delta).view(float), rcond=None)[0]
            kept, misfit = weights[1:].sum(), abs(weights @ columns - delta).max()
            if misfit < NOTICEABLE * abs(delta).max() and weights[0] > 0 and 0 <= kept < _MOST_KEPT:
                return Bond(weights[0] / (1 - kept), partner)
    return None


def _summed(problem: Problem, sigma: Function, bonds: list[Bond], w: Array) -> list[Array]:
    """Δ(ω) of each mode, from the sum over the lattice with this Σ."""
    z = w + 1j * ROUND_OFF * np.ptp(w)
    zeta = (z[:, None] - (problem.levels + sigma(w + 0j)).diagonal(0, 1, 2)).T[:, :, None, None]
    deltas = []
    for own, (t2, partner) in zip(zeta, bonds, strict=True):
        unit = 2 * t2**0.5
        deltas.append(t2 / unit * Bethe().local_staggered(zeta[partner] / unit, own / unit))
    return deltas


def _iterated(problem: Problem, sigma: Function, bonds: list[Bond]) -> Settled | None:
    """The loop's solution next to this Σ, for one orbital without a field. Its unit is the half bandwidth."""
    if problem.n_modes != ONE_ORBITAL:
        return None
    unit, (first,) = 2 * bonds[0].t2 ** 0.5, sigma(np.array([1j * np.pi / problem.beta]))
    empty, up, down, both = problem.fock_space().matrix(problem.hamiltonian).diagonal().real / unit
    is_ordered = bool(abs(first[0, 0] - first[1, 1]) > NOTICEABLE * unit)
    is_unequal = max(abs(up - down), abs(bonds[1].t2 / bonds[0].t2 - 1)) > NOTICEABLE
    if is_unequal or (is_ordered and not bonds[0].partner):
        return None
    U, mu = both - up - down + empty, empty - up
    mu = U / 2 if abs(mu - U / 2) < SQRT_EPS else mu
    sums = SelfConsistency(Model(lattice=Bethe(), U=U, mu=mu, beta=problem.beta * unit, afm=is_ordered))
    shift = problem.levels + unit * mu * np.eye(ONE_ORBITAL)  # which is not zero if h_int has a level

    def self_energy(z: Array) -> Blocks:
        values = (sigma(unit * z + 0j) + shift) / unit
        return [values[:, k : k + 1, k : k + 1] for k in range(len(sums.cell.levels))]

    start = Input(sums.bath(self_energy, mu), mu)
    *_, last = steps(sums, _CONTROLS, start, [], _ITERATIONS, observables, is_guess=False, ranks=Ranks())
    if last.status != CONVERGED:
        return None

    def matrices(function: Blocks) -> Array:
        return np.asarray(unit * by_spin(last.solved, function)[:, :, 0].swapaxes(0, 1) * np.eye(ONE_ORBITAL))

    sigma_error = last.edges.sigma_w_error
    delta_error = [x / 4 for x in sums.G_w_error(last.edges.sigma_w, sigma_error, mu, last.G_w)]
    tables = matrices(sigma_error), matrices(delta_error[::-1])
    return Settled(
        lambda z: matrices(last.edges.sigma(z / unit)) - shift,
        lambda w: (interpolated(w / unit, sums.w, tables[0]), interpolated(w / unit, sums.w, tables[1])),
        (last.solved.worst("spectral_error_estimate"), last.solved.worst("scattering_error_estimate")),
    )


def _on_real_axis(
    bath: Hybridization, w: Array, delta: Array, is_settled: bool, is_sharp: bool
) -> Hybridization:
    """Fine structure is in doubt unless a loop on the real axis has made it sharp."""
    spectrum = (-delta.imag / np.pi).clip(0)
    blurred = spectrum if is_sharp else scipy.ndimage.gaussian_filter1d(spectrum, _UNSETTLED * len(w), axis=0)
    return with_spectrum(bath, w, spectrum, abs(blurred - spectrum), delta, is_settled)
