"""From one iteration's Σ to the next one's bath and μ, and how far those are from self-consistency."""

from typing import Any

import numpy as np
import scipy

from ..numerics.arrays import Array
from .band_edges import BandEdges
from .impurity_step import ImpuritySolution
from .mixing import Anderson
from .result import Checkpoint, Iteration
from .self_consistency import SelfConsistency

BLUR, BLUR_FADES = 0.07, 1e-2  # the relative width of a blur, and the distance below which it shrinks
BLUR_ENDS = 5e-3  # for good at this distance, so that sharp features of the solution can form
FAR = 0.05  # the relative size of a step beyond which the peaks of a bath move, and do not just grow
FINEST, COARSEST = 1e-2, 0.1  # resolutions for `_causing`; a fine one answers a large change with ripples
GAPPED = 0.3  # the spectrum at the Fermi level over its maximum, below which a bath is blurred


class BathMixer:
    """Mixes the spectrum of Δ and μ as one vector. The solver's scatter is taken to be below `accuracy`."""

    def __init__(self, sums: SelfConsistency, accuracy: float) -> None:
        self.sums, self.accuracy, self.anderson = sums, accuracy, Anderson()
        fractions = sums.spacing / (sums.contour[:, None] - sums.w)
        self._kernel = np.concatenate([fractions.real, fractions.imag])
        squares, basis = np.linalg.eigh(self._kernel @ self._kernel.T)
        self._basis = basis[:, squares > 1e-9 * squares[-1]]  # of all effects that `_causing` may resolve
        self._causes = self._basis.T @ self._kernel

    def _effect(self, bath: Array) -> Array:
        """On the real and then the imaginary part of Δ on the contour, as [spin, part and point, element]."""
        elements = np.ascontiguousarray(bath, complex).reshape(2, len(self.sums.w), -1)
        if elements.shape[2] == 1 and not elements.imag.any():  # for which BLAS's matrix product is slow
            return np.array([self._kernel @ spin.real.ravel() for spin in elements], complex)[..., None]
        return (self._kernel @ elements.view(float)).view(complex)

    def on_contour(self, bath: Array) -> Array:
        real, imaginary = np.split(self._effect(bath), 2, axis=1)
        return np.ravel(real + 1j * imaginary)

    def _relative(self, change: Array, bath: Array) -> float:
        return float(abs(self.on_contour(change)).max() / abs(self.on_contour(bath)).max())

    def advance(
        self,
        state: Checkpoint,
        solution: ImpuritySolution,
        edges: BandEdges,
        observables: dict[str, Any],
        past: list[Iteration],
    ) -> tuple[Checkpoint, dict[str, Any]]:
        """The next input, and those measures of `Iteration` that say how far `state` is from its goal."""
        sums, anderson, report = self.sums, self.anderson, solution.report
        mu = sums.next_mu(solution.sigma_iw, state.mu, solution.density)
        bath = self._returned(solution, mu)
        # A vector is the spectrum, Δ on the contour, and μ.
        x, y = (np.r_[b.ravel(), self.on_contour(b), m] for b, m in ((state.bath, state.mu), (bath, mu)))
        change, spectrum, contour = y - x, slice(bath.size), slice(bath.size, -1)
        size = np.abs(y[contour]).max()

        def largest(vector: Array) -> float:
            return float(np.abs(vector[contour]).max() / size)

        def measure(vector: Array) -> Array:
            delta = vector[contour] / size
            return np.append(delta.view(float) / len(delta) ** 0.5, 2 * vector[-1].real / sums.lattice.scale)

        def amplified(vector: Array) -> float:
            seen = measure(vector)
            return largest(vector) * max(1, mode.distance(seen) / np.linalg.norm(seen)) if seen.any() else 0.0

        if anderson.previous and (past[-1].tier, past[-1].n_poles) != (report.tier, report.n_poles):
            jump = report.error_estimate + past[-1].error_estimate
            if not largest(change - anderson.previous[1]) > jump:
                anderson.forget_last()
        mode = state.slow_mode.after(measure(x), measure(change), observables, jumped=not anderson.previous)
        step = anderson.step(x, change, measure, mode.present_amplification)
        # A slope that was measured in the solver's scatter would send μ out of the band.
        step = step / max(1, abs(step[-1]) / sums.longest_mu_step)
        residual, distance = largest(change), max(amplified(change), largest(step))
        is_forming = min([distance, *(line.distance for line in past)]) > BLUR_ENDS
        share = edges.share * (not is_forming)
        moving = displaced_weight(state.bath, bath + share * (state.bath + edges.step - bath))
        # Within its accuracy, the solver may answer nearly equal baths differently. That scatter never
        # shrinks, so it is its mean that has to vanish.
        mean = anderson.mean_of_noise(largest, self.accuracy)
        if mean is not None and amplified(mean) < distance:
            distance, moving = amplified(mean), min(moving, abs(mean[spectrum]).sum() / abs(bath).sum())
        full = step[spectrum].reshape(bath.shape)
        fine = self._fine_step(full, bath, bath - state.bath, residual)
        bath = self._bent(sums.physical(state.bath + fine + share * (edges.step - fine)), state.bath + full)
        if is_forming and residual > 0:
            bath = self._despiked(bath, min(distance, 2.5 * residual))
        measures = {"residual": residual, "distance": distance, "spectral_residual": moving}
        measures["amplification"] = mode.present_amplification
        measures["edge_distance"] = float(abs(edges.share * edges.step).max() / abs(state.bath).max())
        return Checkpoint(bath, state.mu + step[-1].real, mode), measures

    def _fine_step(self, extrapolated: Array, bath: Array, plain: Array, residual: float) -> Array:
        """The step for what the contour cannot see. A peak that moves must not be extrapolated."""
        beyond = abs(extrapolated - plain).sum() / abs(bath).sum()
        step = plain + (extrapolated - plain) / (1 + (beyond / FAR) ** 2)
        # Inside a Hubbard band, each iteration turns ripples without damping them. Half a step makes them
        # cancel. The peaks of an antiferromagnet only form the later for it.
        return np.asarray(step if self.sums.model.afm else step * (1 - 0.5 / (1 + (residual / FAR) ** 2)))

    def _returned(self, solution: ImpuritySolution, mu: float) -> Array:
        """The bath that the lattice gives back for this Σ.

        Making Σ(ω) causal moves it off the axis too, by an amount that scatters from solve to solve. So the
        smooth part is taken from Σ on the contour, where that is at hand.
        """
        sums = self.sums
        bath = sums.bath(solution.sigma_w, mu)
        if solution.sigma_contour is None:
            return bath
        delta = sums.hybridization(
            (sums.contour + mu)[:, None, None] * sums.identity - solution.sigma_contour
        )
        missing = (delta.ravel() - self.on_contour(bath)).reshape(2, -1, 1)
        return sums.physical(bath + self._causing(np.hstack([missing.real, missing.imag]), bath, FINEST))

    def _bent(self, bath: Array, goal: Array) -> Array:
        """`bath` times a smooth factor, with about the effect of `goal` on the contour."""
        resolution = np.clip(self._relative(goal - bath, bath), FINEST, COARSEST)
        for _ in range(3):
            change = self._smooth_part(goal - bath, bath, resolution)
            ratio = np.einsum("swaa->sw", change).real / (np.einsum("swaa->sw", bath).real + 1e-100)
            loss = np.minimum(ratio, -1e-9)[..., None, None]
            bath = self.sums.physical(bath + change * np.expm1(loss) / loss)
            if loss.min() > -0.1:
                break
        return bath

    def _smooth_part(self, change: Array, bath: Array, resolution: float) -> Array:
        """The least relative change of `bath` that has the same effect on the contour as `change`."""
        return self._causing(self._effect(change), bath, resolution)

    def _causing(self, effect: Array, bath: Array, resolution: float) -> Array:
        """Effects below `resolution` times the largest possible one are ignored."""
        root = np.sqrt(np.einsum("swaa->w", bath).real)
        weighted = self._causes * root
        amplitudes = (
            np.linalg.pinv(weighted @ weighted.T, resolution**2, hermitian=True) @ self._basis.T @ effect
        )
        changes = (weighted.T @ (amplitudes + 0j).view(float)).view(complex)
        return np.asarray(root[:, None] * changes).reshape(bath.shape)

    def _despiked(self, bath: Array, distance: float) -> Array:
        """Blur a gapped bath by a share of each frequency, the less the nearer it is to the fixed point.

        A gap that closes sheds spikes from its edges. They wander inwards for tens of iterations, and take
        more poles and longer Krylov runs than the solution does. A metal would only be slowed down.
        """
        if not is_gapped(bath):
            return bath
        sums = self.sums
        core = min(25 / sums.model.beta, sums.lattice.scale / 2)  # below it the blur is even
        u = np.arcsinh(sums.w / core) / (BLUR * (1.5 * min(1, distance / BLUR_FADES)) ** 0.5)
        # Onto cubic B-splines and back, which keeps the weight and the sign.
        splines = scipy.interpolate.BSpline.design_matrix(u, np.arange(np.floor(u[0]) - 3, u[-1] + 4), 3)
        sizes = np.maximum(splines.sum(axis=0), 1e-30)[:, None]
        blurred = np.reshape(
            [splines @ (splines.T @ x / sizes) for x in bath.reshape(2, len(u), -1)], bath.shape
        )
        # Restoring finer details of Δ would bring the spikes back.
        change = sums.physical(blurred + self._smooth_part(bath - blurred, blurred, resolution=0.12)) - bath
        # It must take back only a small part of the step.
        return bath + change / max(1, 7 * self._relative(change, bath) / distance)


def is_gapped(bath: Array) -> bool:
    spectrum = np.einsum("swaa->w", bath).real
    return bool(spectrum[len(spectrum) // 2] <= GAPPED * spectrum.max())


def displaced_weight(spectrum: Array, reference: Array) -> float:
    return float(np.abs(spectrum - reference).sum() / np.abs(reference).sum())
