"""Meshes in frequency, imaginary time and Legendre order."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array


@dataclass(frozen=True)
class MeshPoint:
    """One point of a mesh; `complex(point)` or `float(point)` is its value."""

    index: int
    data_index: int
    value: Any

    def __complex__(self) -> complex:
        return complex(self.value)

    def __float__(self) -> float:
        return float(self.value)

    @property
    def real(self) -> float:
        return self.value.real

    @property
    def imag(self) -> float:
        return self.value.imag

    def __add__(self, other: Any) -> Any:
        return self.value + other

    def __sub__(self, other: Any) -> Any:
        return self.value - other

    def __rsub__(self, other: Any) -> Any:
        return other - self.value

    def __mul__(self, other: Any) -> Any:
        return self.value * other

    def __truediv__(self, other: Any) -> Any:
        return self.value / other

    def __rtruediv__(self, other: Any) -> Any:
        return other / self.value

    __radd__ = __add__
    __rmul__ = __mul__


class Mesh:
    """An immutable sequence of points, equal to another when its parameters are."""

    def __init__(self, points: Array, first_index: int = 0, **parameters: Any) -> None:
        points.flags.writeable = False
        self._points = points
        self._first_index = first_index
        self._parameters = parameters

    def values(self) -> Array:
        return self._points

    def copy(self) -> "Mesh":
        return self

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[MeshPoint]:
        for i, value in enumerate(self._points.tolist()):
            yield MeshPoint(i + self._first_index, i, value)

    def __getitem__(self, data_index: int) -> MeshPoint:
        return self(self.to_index(range(len(self))[data_index]))

    def __call__(self, index: int) -> MeshPoint:
        return MeshPoint(index, self.to_data_index(index), self.to_value(index))

    def to_index(self, data_index: int) -> int:
        return data_index + self._first_index

    def to_data_index(self, index: int) -> int:
        return index - self._first_index

    def to_value(self, index: int) -> Any:
        if not 0 <= index < len(self):
            raise IndexError(f"{self} has no point of index {index}.")
        return self._points[index].item()

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other._parameters == self._parameters

    def __hash__(self) -> int:
        return hash(tuple(self._parameters.items()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._parameters.items())})"


def _size(name: str, value: Any, least: int) -> int:
    if value is None:
        raise TypeError(f"The mesh needs {name}.")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def _ensemble(beta: float, statistic: str | None) -> tuple[float, str]:
    if not 0 < beta < np.inf:
        raise ValueError(f"beta must be positive and finite, not {beta}.")
    if statistic not in ("Fermion", "Boson"):
        raise ValueError(f"statistic must be 'Fermion' or 'Boson', not {statistic!r}.")
    return float(beta), str(statistic)


class MeshImFreq(Mesh):
    """The Matsubara frequencies of both signs, n_iw of them not negative."""

    def __init__(
        self,
        beta: float,
        statistic: str | None = None,
        n_iw: int = 1025,
        *,
        S: str | None = None,
        n_max: int | None = None,
    ) -> None:
        self.beta, self.statistic = _ensemble(beta, statistic or S)
        self.n_iw = _size("n_iw", n_iw if n_max is None else n_max, 1)
        odd = int(self.statistic == "Fermion")
        indices = np.arange(1 - odd - self.n_iw, self.n_iw)
        points = 1j * (np.pi * (2 * indices + odd) / self.beta)
        super().__init__(points, int(indices[0]), beta=self.beta, statistic=self.statistic, n_iw=self.n_iw)

    def to_value(self, index: int) -> complex:
        """iωₙ, also beyond the mesh."""
        return 1j * (np.pi * (2 * index + (self.statistic == "Fermion")) / self.beta)

    def first_index(self) -> int:
        return self._first_index

    def last_index(self) -> int:
        return self.n_iw - 1

    def positive_only(self) -> bool:
        return False


class MeshImTime(Mesh):
    """Even steps over [0, β], both ends included."""

    def __init__(
        self,
        beta: float,
        statistic: str | None = None,
        n_tau: int | None = None,
        *,
        S: str | None = None,
        n_max: int | None = None,
    ) -> None:
        self.beta, self.statistic = _ensemble(beta, statistic or S)
        size = _size("n_tau", n_tau if n_max is None else n_max, 2)
        self.delta = self.beta / (size - 1)
        super().__init__(
            np.linspace(0, self.beta, size), beta=self.beta, statistic=self.statistic, n_tau=size
        )


class MeshLegendre(Mesh):
    """The orders 0 … max_n − 1 of Legendre polynomials on [0, β]."""

    def __init__(
        self,
        beta: float,
        statistic: str | None = None,
        max_n: int | None = None,
        *,
        S: str | None = None,
        n_max: int | None = None,
    ) -> None:
        self.beta, self.statistic = _ensemble(beta, statistic or S)
        size = _size("max_n", max_n if n_max is None else n_max, 1)
        super().__init__(np.arange(size), beta=self.beta, statistic=self.statistic, max_n=size)


class MeshReFreq(Mesh):
    """Even steps over [w_min, w_max], both ends included."""

    def __init__(
        self,
        w_min: Any = None,
        w_max: Any = None,
        n_w: int | None = None,
        *,
        window: tuple[float, float] | None = None,
    ) -> None:
        if isinstance(w_min, tuple | list):
            window, n_w = (w_min[0], w_min[1]), w_max if n_w is None else n_w
        self.w_min, self.w_max = map(float, (w_min, w_max) if window is None else window)
        if not -np.inf < self.w_min < self.w_max < np.inf:
            raise ValueError(
                f"w_min must lie below w_max, and both be finite: got {self.w_min}, {self.w_max}."
            )
        size = _size("n_w", n_w, 2)
        self.delta = (self.w_max - self.w_min) / (size - 1)
        super().__init__(
            np.linspace(self.w_min, self.w_max, size), w_min=self.w_min, w_max=self.w_max, n_w=size
        )
