"""Meshes in frequency, imaginary time and Legendre order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from ..checks import MeshSize, Positive, PositiveCount, one_of, validated


class MeshPoint:
    """One point of a mesh. It is the number `value`, and also knows its place."""

    index: int
    data_index: int
    value: Any


class _RealPoint(MeshPoint, float): ...


class _ImaginaryPoint(MeshPoint, complex): ...


class Mesh:
    """An immutable sequence of points, equal to another when its parameters are."""

    _first_index = 0

    def __init__(self, points: Array, **parameters: Any) -> None:
        points.flags.writeable = False
        self._points, self._parameters = points, parameters

    def values(self) -> Array:
        return self._points

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[MeshPoint]:
        for i, value in enumerate(self._points.tolist()):
            point = _ImaginaryPoint(value) if isinstance(value, complex) else _RealPoint(value)
            point.index, point.data_index, point.value = i + self._first_index, i, value
            yield point

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other._parameters == self._parameters

    def __hash__(self) -> int:
        return hash(tuple(self._parameters.items()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._parameters.items())})"


class _ThermalMesh(Mesh):
    """TRIQS also takes the statistic as `S`, and the size of any of these as `n_max`."""

    _size_name: str
    _size_type: Any = PositiveCount
    _default: int | None = None

    def __init__(self, beta: float, statistic: str | None = None, size: Any = None, **named: Any) -> None:
        self.beta = validated("beta", beta, Positive)
        self.statistic = one_of("statistic", statistic or named.pop("S", None), ("Fermion", "Boson"))
        size = named.pop(self._size_name, named.pop("n_max", self._default if size is None else size))
        for name in named:
            raise TypeError(f"{type(self).__name__} has no keyword {name!r}.")
        size = validated(self._size_name, size, self._size_type)
        parameters = {"beta": self.beta, "statistic": self.statistic, self._size_name: size}
        super().__init__(self._lay_out(size), **parameters)

    def _lay_out(self, size: int) -> Array:
        return np.arange(size)


class MeshImFreq(_ThermalMesh):
    """Matsubara frequencies of both signs. As on every mesh, `values()` gives the points.

    :param beta: The inverse temperature.
    :param statistic: "Fermion" or "Boson".
    :param size: How many are not negative. Its other name is `n_iw`.
    """

    _size_name, _default = "n_iw", 1025

    def _lay_out(self, size: int) -> Array:
        self.n_iw, self._first_index = size, (self.statistic == "Boson") - size
        return self.to_value(np.arange(self._first_index, size))

    def to_value(self, index: Any) -> Any:
        """iωₙ, also beyond the mesh."""
        return 1j * (np.pi * (2 * index + (self.statistic == "Fermion")) / self.beta)


class MeshImTime(_ThermalMesh):
    """Even points of [0, β], both ends included.

    :param beta: The inverse temperature.
    :param statistic: "Fermion" or "Boson".
    :param size: Their number. Its other name is `n_tau`.
    """

    _size_name, _size_type = "n_tau", MeshSize

    def _lay_out(self, size: int) -> Array:
        self.delta = self.beta / (size - 1)
        return np.linspace(0, self.beta, size)


class MeshLegendre(_ThermalMesh):
    """The first orders of Legendre polynomials on [0, β].

    :param beta: The inverse temperature.
    :param statistic: "Fermion" or "Boson".
    :param size: Their number. Its other name is `max_n`.
    """

    _size_name = "max_n"


class MeshReFreq(Mesh):
    """Even real frequencies. A Gf on them is the retarded one.

    :param w_min: The first.
    :param w_max: The last.
    :param n_w: Their number.
    :param window: The first and the last, as a pair.
    """

    def __init__(self, w_min: Any = None, w_max: Any = None, n_w: Any = None, *, window: Any = None) -> None:
        if isinstance(w_min, tuple | list):  # MeshReFreq(window, n_w)
            window, n_w = w_min, w_max if n_w is None else n_w
        low, high = (w_min, w_max) if window is None else window
        self.w_min, self.w_max = low, high = validated("w_min", low, float), validated("w_max", high, float)
        if low >= high:
            raise ValueError(f"w_min = {low:g} must lie below w_max = {high:g}.")
        points, self.delta = np.linspace(low, high, validated("n_w", n_w, MeshSize), retstep=True)
        super().__init__(points, w_min=low, w_max=high, n_w=len(points))
