"""The input of the first iteration: a metal without interaction, or the bath of another run."""

from dataclasses import replace

import numpy as np

from ..exceptions import InputError
from ..io.files import FilePath
from ..numerics.arrays import Array, interpolated
from . import storage
from .first_guess import FirstGuess
from .next_bath import Input, is_gapped
from .result import Result
from .self_consistency import SelfConsistency

_FIELD = 0.3  # the exchange field from which an antiferromagnet starts, over the interaction
_ORDERED = 0.1  # the least magnetization of a start, which would otherwise cling to the paramagnet
_UNDOPED = 1e-3  # the distance from a filling within which a run says nothing about μ on either side


def first_input(sums: SelfConsistency, earlier: Result | None, start: Result | FilePath | None) -> Input:
    """A run goes on from `earlier`, unless another release has laid out its mesh differently."""
    count, guess = len(sums.cell.levels), sums.guess
    if earlier and len(earlier.omega) == len(sums.w) and np.allclose(earlier.omega, sums.w):
        return Input([*earlier._next.bath[:count]], earlier._next.mu, earlier._next.slow_mode.inherited())
    field = _FIELD * guess.spread / sums.model.lattice.n_orbitals * sums.model.afm
    static = [
        (-1) ** (b + 1) * field * np.eye(len(levels))[None] for b, levels in enumerate(sums.cell.levels)
    ]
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
    return np.array(
        [
            interpolated(sums.w - shift, other.omega, above * spin)
            + interpolated(sums.w + shift, other.omega, (1 - above) * spin)
            for spin in stored
        ]
    )


def _predicted_mu(guess: FirstGuess, other: Result) -> float:
    """The usual guess, corrected by its error in the other run if that was doped the same way."""
    half, filling = guess.lattice.n_orbitals, guess.model.target_filling or 0.0
    doping = np.array([other.density - half, filling - half])
    sides = np.sign(doping) * (np.abs(doping) > _UNDOPED)
    if sides[0] != sides[1] or abs(doping[0]) > half - _UNDOPED:
        return guess.mu
    there = replace(other.model, mu=None, filling=other.density if sides[0] else filling)
    return guess.mu + other.mu - FirstGuess(there).mu
