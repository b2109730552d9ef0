"""Hybridizations that are a few sharp levels, or none."""

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import magnitude
from ..discrete import DiscreteBath, Samples
from ..hybridization import Hybridization
from ..shapes import Levels
from .checks import repair


def from_levels(levels: DiscreteBath, samples: Samples, beta: float) -> Hybridization:
    """The bath of the sharp levels that were found in `samples`."""
    few, shapes, errors = samples.thinned(), Levels(levels.energies), np.zeros((len(levels.energies) + 1, 0))
    misfit = magnitude(levels.at(few.omega) - few.delta)[:4]
    roundoff = float(max(few.error[0], misfit.max()))
    bath = Hybridization(beta, 0.0, levels.constant, False, shapes, levels.weights, errors, roundoff, few)
    height = magnitude(bath.at(1j * few.omega)).max() or few.omega[0]
    sentence = "It was taken for sharp levels. The rest, {} of Δ, is noise or not causal, and was dropped."
    return bath.noting(*repair((misfit - 3 * few.error[:4]).max(), height, sentence))


def no_bath(constant: Array, beta: float, mu: float, on_real_axis: bool) -> Hybridization:
    weights = np.zeros((0, *constant.shape), dtype=complex)
    return Hybridization(beta, mu, constant, on_real_axis, Levels(np.zeros(0)), weights, np.zeros((1, 0)))
