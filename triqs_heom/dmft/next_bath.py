"""From one iteration's Σ to the next one's bath and μ, and how far those are from self-consistency."""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.arrays import Array
from .band_edges import BandEdges
from .cell import Blocks
from .impurity_step import Solved
from .mixing import Anderson
from .result import Iteration
from .self_consistency import FINEST, SelfConsistency, relative_distance, units
from .slow_mode import SlowMode

_COARSEST = 0.1  # the resolution for long steps, which a finer one would answer with ripples
_FAR = 0.05  # the relative size of a step beyond which the peaks of a bath move, and do not just grow
_GAPPED = 0.3  # the spectrum at the Fermi level over its maximum, below which a bath is blurred
_IN_GAP = 0.1  # of an orbital's largest Δ: smaller values, as in a gap, are compared with this
_BLUR = 0.085  # the largest relative width of that blur
_RESOLUTION = 0.08  # times the spectral accuracy: the relative width that an ordered band's peaks keep in Δ
_FORMED = 5e-3  # the distance at which it ends for good, so that sharp features of the solution can form


class Input(NamedTuple):
    """All that an iteration needs."""

    bath: Blocks
    mu: float
    slow_mode: SlowMode = SlowMode()


class BathMixer:
    """Mixes the spectrum of Δ and μ as one vector. The solver's scatter is taken to be below `accuracy`."""

    def __init__(self, sums: SelfConsistency, accuracy: float, spectral_accuracy: float) -> None:
        self.sums, self.accuracy, self.anderson = sums, accuracy, Anderson()
        self._resolution = _RESOLUTION * spectral_accuracy * sums.model.has_sharp_peaks

    def advance(
        self, state: Input, solved: Solved, edges: BandEdges, values: dict[str, Any], past: list[Iteration]
    ) -> tuple[Input, dict[str, Any]]:
        """The next input, and those measures of `Iteration` that say how far `state` is from its goal."""
        sums, anderson = self.sums, self.anderson
        mu = sums.next_mu(solved.sigma_iw, state.mu, solved.density)
        delta = sums.hybridization(sums.contour.z, mu, solved.self_energy(sums.contour.z))
        bath, given = sums.bath(solved.self_energy, mu, self._resolution), sums.contour.transform(state.bath)
        spectrum = slice(sum(block.size for block in bath))
        contour, unit = slice(spectrum.stop, -1), _flat(units(delta))

        def largest(vector: Array) -> float:
            return float(np.abs(vector[contour] / unit).max())

        def measure(vector: Array) -> Array:
            on_contour = (vector[contour] / unit).view(float) / len(unit) ** 0.5
            return np.append(on_contour, 2 * vector[-1].real / sums.scale)

        def amplified(vector: Array) -> float:
            seen = measure(vector)
            return largest(vector) * max(1, mode.distance(seen) / np.linalg.norm(seen)) if seen.any() else 0.0

        x = np.r_[_flat(state.bath), _flat(given), state.mu]
        y = np.r_[_flat(bath), _flat(sums.contour.transform(bath)), mu]
        change, old, new = y - x, x[spectrum], y[spectrum]
        # Another fit or truncation makes the map jump, so a small difference across it is no slope.
        truncation, error = (solved.worst("tier"), solved.worst("n_poles")), solved.worst("error_estimate")
        if anderson.previous and truncation != (past[-1].tier, past[-1].n_poles):
            if not largest(change - anderson.previous[1]) > error + past[-1].error_estimate:
                anderson.forget_last()
        mode = state.slow_mode.after(measure(x), measure(change), values, jumped=not anderson.previous)
        step = anderson.step(x, change, measure, mode.present_amplification)
        # A slope that was measured in the solver's scatter would send μ out of the band.
        step = step / max(1, abs(step[-1]) / sums.longest_mu_step)
        residual, distance = largest(change), max(amplified(change), largest(step))
        is_forming = min([distance, *(line.distance for line in past)]) > _FORMED
        share = edges.share * (not is_forming)
        moving = displaced_weight(old, new + share * (old + edges.step - new))
        # Within its accuracy, the solver may answer nearly equal baths differently. That scatter never
        # shrinks, so it is its mean that has to vanish.
        mean = anderson.mean_of_noise(largest, self.accuracy)
        if mean is not None and amplified(mean) < distance:
            distance, moving = amplified(mean), min(moving, abs(mean[spectrum]).sum() / abs(new).sum())

        # The contour cannot see the fine structure. A peak in it that moves must not be extrapolated, and
        # inside a Hubbard band each iteration turns ripples without damping them, which half a step cancels.
        beyond = step[spectrum] - change[spectrum]
        fine = change[spectrum] + beyond / (1 + (abs(beyond).sum() / abs(new).sum() / _FAR) ** 2)
        # Whether more is better can be measured only with the precise spectra of one orbital.
        relaxation = 0.5 if sums.model.has_coupled_orbitals else anderson.relaxation(spectrum)
        fine *= 1 - (1 - relaxation) / (1 + (residual / _FAR) ** 2)
        bath = sums.physical(_like(bath, old + fine + share * (edges.step - fine)))
        goal = (x + step)[contour]
        misfit = abs((goal - _flat(sums.contour.transform(bath))) / unit).max()
        resolution = np.clip(misfit, FINEST, _COARSEST)
        bath = sums.physical(sums.contour.rescaled(bath, _like(delta, goal), resolution))
        if is_forming and residual > 0 and is_gapped(bath):
            bath = self._despiked(bath, min(distance, 2.5 * residual))
        measures = {
            "residual": residual,
            "distance": distance,
            "spectral_residual": moving,
            "amplification": mode.present_amplification,
            "edge_distance": float(np.abs(np.multiply(edges.share, edges.step)).max() / abs(old).max()),
            "bath_mismatch": relative_distance(given, delta, _IN_GAP),
        }
        return Input(bath, state.mu + step[-1].real, mode), measures

    def _despiked(self, bath: Blocks, distance: float) -> Blocks:
        """Blur a gapped bath by a share of each frequency, the less the nearer it is to the fixed point.

        A gap that closes sheds spikes from its edges. They wander inwards for tens of iterations, and take
        more poles and longer Krylov runs than the solution does. A metal would only be slowed down.
        """
        sums = self.sums
        delta = sums.contour.transform(bath)
        blurred = sums.blurred(bath, _BLUR * min(1, distance / (2 * _FORMED)) ** 0.5)
        # Restoring finer details of Δ would bring the spikes back.
        blurred = sums.physical(sums.contour.rescaled(blurred, delta, _COARSEST))
        # It must take back only a small part of the step.
        excess = max(1, 7 * relative_distance(sums.contour.transform(blurred), delta) / distance)
        return [old + (new - old) / excess for old, new in zip(bath, blurred, strict=True)]


def _flat(blocks: Blocks) -> Array:
    return np.concatenate([block.ravel() for block in blocks])


def _like(blocks: Blocks, vector: Array) -> Blocks:
    """The inverse of `_flat`."""
    pieces = np.split(vector, np.cumsum([block.size for block in blocks]))
    return [piece.reshape(block.shape) for piece, block in zip(pieces, blocks, strict=False)]


def is_gapped(bath: Blocks) -> bool:
    spectrum = np.sum([np.einsum("waa->w", block).real for block in bath], axis=0)
    return bool(spectrum[len(spectrum) // 2] <= _GAPPED * spectrum.max())


def displaced_weight(spectrum: Array, reference: Array) -> float:
    return float(np.abs(spectrum - reference).sum() / np.abs(reference).sum())
