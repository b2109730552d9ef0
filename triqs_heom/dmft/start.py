"""The first bath and μ of a run: from its checkpoint, from another run, or from the bands."""

from dataclasses import replace

import numpy as np

from ..exceptions import InputError
from ..io.files import FilePath
from ..numerics.arrays import Array, interpolated
from . import storage
from .first_guess import FirstGuess, first_guess
from .free_orbitals import interacting_part
from .next_bath import Input, is_gapped
from .result import Result
from .self_consistency import SelfConsistency

_ORDERED = 0.1  # the least magnetization of a start, which would otherwise cling to the paramagnet
_DAMPING = 0.1  # of the first bath of a superconductor, in half bandwidths
_UNDOPED = 1e-3  # the distance from a filling within which a run says nothing about μ on either side


def first_input(sums: SelfConsistency, earlier: Result | None, start: Result | FilePath | None) -> Input:
    """The checkpoint of `earlier`, else the bath of `start`, else that of a metal without interaction.

    If another release has laid out the mesh of `earlier` differently, it serves only as a start.
    """
    cell, guess, model = sums.cell, sums.guess, sums.model
    if earlier and len(earlier.omega) == len(sums.w) and np.allclose(earlier.omega, sums.w):
        if (baths := _baths(sums, earlier)) is not None:
            return Input(cell.picked(baths), earlier._next.mu, earlier._next.slow_mode.inherited())
    static = [sigma[None] for sigma in cell.picked(cell.seeds)]
    # The coherence peaks of a static pair potential would take the fit and the hierarchy very long to follow.
    damping = model.superconducting * _DAMPING * sums.scale**2 * np.eye(len(cell.levels[0]))

    def sigma(z: Array) -> list[Array]:
        return [static[0] + damping / (z[:, None, None] + 1j * sums.scale), *static[1:]]

    bath, start = sums.bath(sigma, guess.band_mu), earlier or start
    if start is None:
        return Input(bath, guess.mu)
    other = start if isinstance(start, Result) else storage.load(start)
    if not isinstance(other, Result):
        raise InputError(
            f"{start} holds a scan; start from a single run, or from one of its points in Python."
        )
    if interacting_part(other.model).lattice.shell_sizes != model.lattice.shell_sizes:
        raise InputError("The run to start from has another number of orbitals.")
    mu = guess.mu if guess.is_mu_fixed else _predicted_mu(guess, other)
    ours, theirs = ((x.signs, tuple(x.orbital_order or ())) for x in (model, other.model))
    lacks_order = any(ours) and ours != theirs
    is_weak = model.signs and max(abs(site.magnetization) for site in other.sites) < _ORDERED
    is_weak = is_weak or (model.superconducting and abs(other.pairing or 0) < _ORDERED / 2)
    if (baths := _baths(sums, other)) is None or lacks_order or is_weak:
        return Input(bath, mu)
    carried = [_carried_over(sums, other, spins) for spins in baths]
    # A block that both spins share gets their mean.
    shared = [len(set(image.blocks)) == 1 for image in cell.sites]
    blocks = cell.picked([x.mean(axis=0)[None] if one else x for x, one in zip(carried, shared, strict=True)])
    weight = cell.total([x.sum(axis=0) for x in blocks]) / cell.total([x.sum(axis=0) for x in bath])
    # A bath in other units, or one that lies mostly outside the window, is no useful guess.
    if not 0.5 < weight < 16:
        return Input(bath, mu)
    return Input(sums.physical([x / weight for x in blocks]), mu, other._next.slow_mode.inherited())


def _baths(sums: SelfConsistency, other: Result) -> list[Array] | None:
    """Its next bath for each of our sites, if it has their shapes."""
    baths = [other._next.bath, *(other._next.other_baths or [other._next.bath[::-1]])][: sums.model.n_sites]
    shapes = [(len(x), *x.shape[2:]) for x in baths]
    return baths if shapes == [seed.shape for seed in sums.cell.seeds] else None


def _carried_over(sums: SelfConsistency, other: Result, stored: Array) -> Array:
    """A site's next bath on this mesh. The two bands of a half-filled Mott insulator move with U."""
    above, shift = (1 + np.sign(other.omega))[:, None, None] / 2, 0.0
    is_half_filled = sums.guess.is_symmetric and other.model.particle_hole_symmetric
    if is_half_filled and other.model.lattice.n_orbitals == 1 and is_gapped([*stored]):
        shift = (abs(sums.guess.full_shift) - abs(other.model.full_shift)) / 2
    upper = [interpolated(sums.w - shift, other.omega, above * spin) for spin in stored]
    lower = [interpolated(sums.w + shift, other.omega, (1 - above) * spin) for spin in stored]
    return np.add(upper, lower)


def _predicted_mu(guess: FirstGuess, other: Result) -> float:
    """The usual guess, corrected by its error in the other run if that was doped the same way."""
    half, filling = guess.lattice.capacity / 2, guess.model.target_filling or 0.0
    copies = other.model.lattice.n_copies
    doping = np.array([other.density * copies - half, filling - half])
    sides = np.sign(doping) * (np.abs(doping) > _UNDOPED)
    if sides[0] != sides[1] or abs(doping[0]) > half - _UNDOPED:
        return guess.mu
    there = replace(
        interacting_part(other.model), mu=None, filling=other.density if sides[0] else filling / copies
    )
    return guess.mu + other.mu - first_guess(there).mu
