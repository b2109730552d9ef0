"""Linear least squares with a Gaussian prior, in which the data choose the prior and the noise level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrt

from ...numerics.arrays import Array

_RIDGES = 10.0 ** np.arange(0, 17, 0.1)


@dataclass(frozen=True, eq=False)
class Posterior:
    coefficients: Array  # (K + 1, channels); the last row is the constant
    errors: Array  # (K + 1, K + 1); the covariance is errors @ errors.T
    noise: float  # in units of the stated errors; never below 1


def _triangle(table: Array) -> Array:
    """R of QR, by LAPACK's recursive routine, which is twice as fast on a tall table."""
    packed = dgeqrt(min(32, *table.shape), table)[0]
    return np.triu(packed[: table.shape[1]])


class _Part(NamedTuple):
    """Some rows, as few as hold the same information, and the combinations of x that only they see."""

    basis: Array
    design: Array
    data: Array
    unexplained: float
    offset_row: Array | None
    freedom: int

    @classmethod
    def of(cls, basis: Array, design: Array, offset: Array | None, data: Array, error: Array) -> "_Part":
        first = [] if offset is None or not offset.any() else [offset[:, None]]
        # In blocks of rows, which stay in the cache, and column by column, as LAPACK needs them.
        pieces = [slice(row, row + 2000) for row in range(0, len(data), 2000)]
        columns = ([*(x[rows].T for x in first), basis.T @ design[rows].T, data[rows].T] for rows in pieces)
        blocks = [_triangle((np.vstack(x) / error[rows]).T) for x, rows in zip(columns, pieces, strict=True)]
        triangle = blocks[0] if len(blocks) == 1 else _triangle(np.vstack(blocks))
        rest, count = triangle[len(first) :, len(first) :], basis.shape[1]
        unexplained = float(np.sum(rest[count:, count:] ** 2))
        offset_row, freedom = triangle[0] if first else None, len(data) - len(first)
        return cls(basis, rest[:count, :count], rest[:count, count:], unexplained, offset_row, freedom)

    def compressed(self) -> "_Part":
        """Without the rows that hold only round-off, which are most."""
        lengths = np.linalg.norm(self.design, axis=0) + 1e-300
        left, singular, _ = np.linalg.svd(self.design / lengths, full_matrices=False)
        kept = singular > 1e-15 * singular[0]
        return self._replace(
            design=left[:, kept].T @ self.design,
            data=left[:, kept].T @ self.data,
            unexplained=self.unexplained + float(np.sum((left[:, ~kept].T @ self.data) ** 2)),
        )

    def sizes(self, prior: Array) -> Array:
        return np.asarray(prior @ self.basis**2)


class Regression:
    """data ≈ design @ x + offset · c, each row divided by its stated error. Only x has a prior.

    `loudest` is the most noise to allow, in units of the stated errors. The problem may fall into `parts`.
    Each has its rows, and orthonormal columns that combine entries of x with equal priors.
    Only one may feel the offset, and the last alone judges a prior.
    """

    def __init__(
        self,
        design: Array,
        offset: Array | None,
        data: Array,
        error: Array,
        loudest: float = np.inf,
        parts: Sequence[tuple[slice, Array]] = (),
    ) -> None:
        self._loudest = max(loudest, 1.0)
        self._parts = [
            _Part.of(basis, design[rows], None if offset is None else offset[rows], data[rows], error[rows])
            for rows, basis in parts or [(slice(None), np.eye(design.shape[1]))]
        ]

    def _best_ridge(
        self, parts: list[_Part], spectra: Sequence[tuple[Array, ...]], free_size: bool
    ) -> tuple[float, float, float]:
        """The surprise, the ridge and the noise. `spectra` are the SVDs of the designs times the prior."""
        singular = np.concatenate([values for _, values, _ in spectra])
        projected = np.vstack([left.T @ part.data for part, (left, *_) in zip(parts, spectra, strict=True)])
        channels, freedom = projected.shape[1], sum(part.freedom for part in parts)
        ridges = singular.max() * 10.0 / _RIDGES if free_size else _RIDGES
        gain = 1 + (singular / ridges[:, None]) ** 2
        misfit = (1 / gain) @ np.sum(projected**2, axis=1) + sum(part.unexplained for part in parts)
        variance = np.clip(misfit / (channels * freedom), 1, self._loudest**2) if free_size else ridges**2
        surprise = channels * (np.log(gain).sum(axis=1) + freedom * np.log(variance)) + misfit / variance
        best = int(np.argmin(surprise))
        return surprise[best], ridges[best], np.sqrt(variance[best])

    @cached_property
    def _judge(self) -> _Part:
        return self._parts[-1].compressed()

    def surprise(self, prior: Array) -> float:
        """−2 ln of the probability of the data, if the sizes of x are in proportion to `prior`."""
        spectrum = np.linalg.svd(self._judge.design * self._judge.sizes(prior), full_matrices=False)
        return self._best_ridge([self._judge], [spectrum], True)[0]

    def solve(self, prior: Array, *, free_size: bool) -> Posterior:
        """The most probable x, whose sizes are `prior`, or with `free_size` any multiple of it."""
        spectra = [np.linalg.svd(part.design * part.sizes(prior)) for part in self._parts]
        _, ridge, noise = self._best_ridge(self._parts, spectra, free_size)
        x, columns = np.zeros((len(prior), self._parts[0].data.shape[1])), []
        for part, (left, singular, right) in zip(self._parts, spectra, strict=True):
            directions = part.basis @ (part.sizes(prior)[:, None] * right.T)
            x += directions[:, : len(singular)] * (singular / (singular**2 + ridge**2)) @ (left.T @ part.data)
            columns.append(
                directions * noise / np.hypot(np.pad(singular, (0, len(right) - len(singular))), ridge)
            )
        errors, constant = np.pad(np.hstack(columns), (0, 1)), np.zeros(x.shape[1])
        for part in self._parts:
            if part.offset_row is not None:
                pivot, design, data = np.split(part.offset_row, [1, part.basis.shape[1] + 1])
                constant = (data - part.basis @ design @ x) / pivot
                errors[-1] = np.append(-part.basis @ design @ errors[:-1, :-1], noise) / pivot
        return Posterior(np.vstack([x, constant]), errors, float(noise))
