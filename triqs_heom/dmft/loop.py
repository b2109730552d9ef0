"""A DMFT run: its first input, the loop's iterations as results, and their file."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..exceptions import ConvergenceWarning, InputError
from ..gf import BlockGf, Gf, MeshImFreq, MeshReFreq
from ..io.files import FilePath, OwnFile
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import dagger
from ..runtime.threads import one_blas_thread
from . import storage
from .cell import Blocks
from .first_guess import FirstGuess
from .impurity_step import Solved
from .iteration import steps
from .model import SPINS, Controls, Model
from .next_bath import Input, is_gapped
from .observables import bath_error, by_spin, errors, observables
from .result import Checkpoint, Result
from .self_consistency import SelfConsistency

_FIELD = 0.3  # the exchange field from which an antiferromagnet starts, over the interaction
_ORDERED = 0.1  # the least magnetization of a start, which would otherwise cling to the paramagnet
_HOT = 3  # the temperature, over the band's half width and the interaction, from which its unit is doubted
_UNDOPED = 1e-3  # the distance from a filling within which a run says nothing about μ on either side


def run(
    model: Model,
    controls: Controls | None = None,
    *,
    out: FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    start: Result | FilePath | None = None,
    progress: Callable[[Result], None] | None = None,
) -> Result:
    """Iterate to self-consistency; a run that does not get there issues a ConvergenceWarning.

    `out` is replaced atomically after every iteration. If it holds this same run, interrupted, the
    loop goes on from there. Any other existing file is an error, unless `overwrite` starts afresh or
    `resume` continues the same model under the present `controls`. `start` is another run, or its file,
    whose bath is the first guess. `progress` is called after every iteration.

    >>> from triqs_heom.dmft import Bethe, Model, run
    >>> result = run(Model(lattice=Bethe(), U=1, beta=2))
    >>> result.converged, round(result.density, 3)
    (True, 1.0)
    >>> spectrum = -result.G_w["up"].data[:, 0, 0].imag / 3.14159  # at result.omega
    """
    if not isinstance(model, Model) or not isinstance(controls, Controls | None):
        raise TypeError("run takes a Model and, optionally, Controls.")
    controls, file = (controls or Controls()).completed(model), None if out is None else OwnFile(out)
    warn_of_units(model)
    earlier = None if out is None else storage.claim(Path(out), Result, model, controls, overwrite, resume)
    if earlier is not None and not storage.asks_more(controls, earlier):
        return earlier
    with one_blas_thread():
        for result in iterations(model, controls, earlier, start):
            if file is not None:
                storage.write(file, storage.run_entries(result))
            if progress is not None:
                progress(result)
    if not result.converged:
        warnings.warn(f"The DMFT loop has not converged: {result.status}", ConvergenceWarning, stacklevel=2)
    return result


def warn_of_units(model: Model) -> None:
    """A temperature far above all other energies was most likely given in kelvin."""
    temperature, scale = 1 / model.beta, model.lattice.scale
    if temperature > _HOT * (scale + abs(model.full_shift)):
        warnings.warn(
            f"T = {temperature:g} is {temperature / scale:.0f} times the half width of the band. It is in "
            f"the band's unit of energy, not in kelvin: {temperature:g} K would be T = "
            f"{temperature * scipy.constants.k / scipy.constants.e:.3g} for a band in eV.",
            stacklevel=3,
        )


def iterations(
    model: Model, controls: Controls, earlier: Result | None, start: Result | FilePath | None
) -> Iterator[Result]:
    """The result after each iteration, going on from `earlier` or else beginning with the bath of `start`."""
    sums, history = SelfConsistency(model), earlier.history if earlier else []
    last = controls.max_iterations + (len(history) if earlier and earlier.finished else 0)
    first, before = _first_input(sums, earlier, start), None
    for step in steps(sums, controls, first, history, last, observables, is_guess=start is None):
        solved, edges, following = step.solved, step.edges, step.following
        G_w_error = sums.G_w_error(edges.sigma_w, edges.sigma_w_error, solved.mu, step.G_w)
        amplified = bath_error(step)
        changes = [
            abs(new - old) + amplified * abs(new)
            for new, old in zip(step.G_w, before or step.G_w, strict=True)
        ]
        on_real_axis, before = partial(_block_gf, solved, False), step.G_w
        yield Result(
            model=model,
            controls=controls,
            status=step.status,
            history=step.history,
            G_w=on_real_axis(step.G_w),
            Sigma_w=on_real_axis(edges.sigma_w),
            G_iw=_block_gf(solved, True, step.G_iw),
            Sigma_iw=_block_gf(solved, True, edges.sigma_iw),
            Delta_w=on_real_axis(edges.delta_w),
            G_w_error=on_real_axis([*map(np.add, G_w_error, changes)]),
            Sigma_w_error=on_real_axis(edges.sigma_w_error),
            **step.observables,
            errors=errors(step),
            _next=Checkpoint(by_spin(solved, following.bath), following.mu, following.slow_mode),
        )


def _block_gf(solved: Solved, is_matsubara: bool, function: Blocks) -> Any:
    sums, data = solved.sums, by_spin(solved, function)
    mesh = MeshReFreq(float(sums.w[0]), float(sums.w[-1]), len(sums.w))
    if is_matsubara:
        mesh = MeshImFreq(beta=float(sums.model.beta), statistic="Fermion", n_iw=len(sums.iw))
        data = np.concatenate([dagger(data[:, ::-1]), data], axis=1)
    blocks = [Gf(mesh=mesh, target_shape=list(values.shape[1:])) for values in data]
    for block, values in zip(blocks, data, strict=True):
        block.data[...] = values
    return BlockGf(name_list=list(SPINS), block_list=blocks, make_copies=False)


def _first_input(sums: SelfConsistency, earlier: Result | None, start: Result | FilePath | None) -> Input:
    """The checkpoint of `earlier`, else the bath of `start`, else that of a metal without interaction.

    If another release has laid out the mesh of `earlier` differently, it serves only as a start.
    """
    count, guess = len(sums.cell.levels), sums.guess
    if earlier and len(earlier.omega) == len(sums.w) and np.allclose(earlier.omega, sums.w):
        return Input([*earlier._next.bath[:count]], earlier._next.mu, earlier._next.slow_mode.inherited())
    field = _FIELD * guess.spread / sums.model.lattice.n_orbitals * sums.model.afm
    static = [(-1) ** (b + 1) * field * np.eye(len(h))[None] for b, h in enumerate(sums.cell.levels)]
    bath, start = sums.bath(lambda z: static, guess.band_mu), earlier or start
    if start is None:
        return Input(bath, guess.mu)
    other = start if isinstance(start, Result) else storage.load(start)
    if not isinstance(other, Result):
        raise InputError(
            f"{start} holds a scan; start from a single run, or from one of its points in Python."
        )
    if other.model.lattice.n_orbitals != sums.model.lattice.n_orbitals:
        raise InputError("The run to start from has another number of orbitals.")
    mu = guess.mu if guess.is_mu_fixed else _predicted_mu(guess, other)
    carried = _carried_over(sums, other)
    weight = np.einsum("swaa->", carried).real / 2 / np.einsum("swaa->", np.array(bath)).real * count
    # A bath in other units, or one that lies mostly outside the window, is no useful guess.
    if not 0.5 < weight < 16 or (sums.model.afm and abs(other.magnetization) < _ORDERED):
        return Input(bath, mu)
    blocks = [spins.mean(axis=0) / weight for spins in np.split(carried, count)]
    return Input(sums.physical(blocks), mu, other._next.slow_mode.inherited())


def _carried_over(sums: SelfConsistency, other: Result) -> Array:
    """Its next bath on this mesh, by spin. The two bands of a half-filled Mott insulator move with U."""
    stored, above, shift = other._next.bath, (1 + np.sign(other.omega))[:, None, None] / 2, 0.0
    is_half_filled = sums.guess.is_symmetric and other.model.particle_hole_symmetric
    if is_half_filled and other.model.lattice.n_orbitals == 1 and is_gapped([*stored]):
        shift = (abs(sums.guess.full_shift) - abs(other.model.full_shift)) / 2
    upper = [interpolated(sums.w - shift, other.omega, above * spin) for spin in stored]
    lower = [interpolated(sums.w + shift, other.omega, (1 - above) * spin) for spin in stored]
    return np.add(upper, lower)


def _predicted_mu(guess: FirstGuess, other: Result) -> float:
    """The usual guess, corrected by its error in the other run if that was doped the same way."""
    half, filling = guess.lattice.n_orbitals, guess.model.target_filling or 0.0
    doping = np.array([other.density - half, filling - half])
    sides = np.sign(doping) * (np.abs(doping) > _UNDOPED)
    if sides[0] != sides[1] or abs(doping[0]) > half - _UNDOPED:
        return guess.mu
    there = replace(other.model, mu=None, filling=other.density if sides[0] else filling)
    return guess.mu + other.mu - FirstGuess(there).mu
