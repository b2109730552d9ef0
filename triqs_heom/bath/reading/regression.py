"""Linear least squares with a Gaussian prior, in which the data choose the prior and the noise level."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrt

from ...numerics.arrays import EPSILON, TINY, Array

_RIDGES = np.geomspace(1, 1 / EPSILON, 160)  # ten to a decade
_BLOCK = 32  # columns, for LAPACK's recursive QR, which is twice as fast as NumPy's on a tall table


class Posterior(NamedTuple):
    coefficients: Array  # (K + 1, channels); the last row is the constant
    errors: Array  # (K + 1, K + 1); the covariance is errors @ errors.T
    noise: float  # in units of the stated errors; never below 1


def triangle(*columns: Array, error: Array | float = 1.0) -> Array:
    """The R of QR for these columns over their errors. It holds the same information in few rows."""
    table = (np.vstack([x.T for x in columns]) / error).T
    return np.triu(dgeqrt(min(_BLOCK, *table.shape), table)[0][: table.shape[1]])


class Regression:
    """data ≈ offset · c + design @ x. Only x, which has `size` entries, has a prior.

    `table` is the `triangle` of `count` rows of offset, if there is one, design and data.
    `most_noise` limits the noise that the data may choose, in units of the stated errors.
    """

    def __init__(
        self, table: Array, size: int, count: int, has_offset: bool, most_noise: float = np.inf
    ) -> None:
        self._offset_row = table[0] if has_offset else None  # the only row that feels the offset
        self._design, self._data = np.hsplit(table[has_offset:, has_offset:], [size])
        self._count, self._most_noise = count - has_offset, max(most_noise, 1.0)

    @cached_property
    def _rows(self) -> Array:
        """The combinations of rows in which the design holds more than round-off, which are few."""
        lengths = np.linalg.norm(self._design, axis=0) + TINY
        left, singular, _ = np.linalg.svd(self._design / lengths, full_matrices=False)
        return np.asarray(left[:, singular > 4 * EPSILON * singular[0]])

    def _best_ridge(self, left: Array, singular: Array, free_size: bool) -> tuple[float, float, float]:
        """The deviance, the ridge and the noise, from the SVD of the design times the prior."""
        projected, channels = left.T @ self._data, self._data.shape[1]
        ridges = 4 * singular.max() / _RIDGES if free_size else _RIDGES
        gain = 1 + (singular / ridges[:, None]) ** 2
        misfit = (1 / gain) @ np.sum(projected**2, axis=1) + np.sum((self._data - left @ projected) ** 2)
        count = self._count
        variance = np.clip(misfit / (channels * count), 1, self._most_noise**2) if free_size else ridges**2
        deviance = channels * (np.log(gain).sum(axis=1) + count * np.log(variance)) + misfit / variance
        best = int(np.argmin(deviance))
        return deviance[best], ridges[best], np.sqrt(variance[best])

    def deviance(self, prior: Array) -> float:
        """−2 ln of the probability of the data, if the sizes of x are in proportion to `prior`."""
        left, singular, _ = np.linalg.svd(self._rows.T @ self._design * prior, full_matrices=False)
        return self._best_ridge(self._rows @ left, singular, True)[0]

    def solve(self, prior: Array, *, free_size: bool) -> Posterior:
        """The most probable x, whose sizes are `prior`, or with `free_size` any multiple of it."""
        left, singular, right = np.linalg.svd(self._design * prior)
        left, directions = left[:, : len(singular)], prior[:, None] * right.T
        _, ridge, noise = self._best_ridge(left, singular, free_size)
        x = directions[:, : len(singular)] * (singular / (singular**2 + ridge**2)) @ (left.T @ self._data)
        spreads = noise / np.hypot(np.pad(singular, (0, len(prior) - len(singular))), ridge)
        errors, constant = np.pad(directions * spreads, (0, 1)), np.zeros(x.shape[1])
        if self._offset_row is not None:
            pivot, design, data = np.split(self._offset_row, [1, len(prior) + 1])
            constant = (data - design @ x) / pivot
            errors[-1] = np.append(-design @ errors[:-1, :-1], noise) / pivot
        return Posterior(np.vstack([x, constant]), errors, float(noise))
