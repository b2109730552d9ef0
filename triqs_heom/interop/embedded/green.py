"""A matrix- or scalar-valued function on a mesh."""

import operator
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import legendre, polynomial

from ...numerics.arrays import Array, interpolated
from ...numerics.imaginary_time import ImaginaryTime, to_matsubara
from .lazy import Blocks, Fillable, LazyExpr, Operation, resolve
from .meshes import Mesh, MeshImFreq, MeshImTime, MeshLegendre, MeshPoint, MeshReFreq

# As in TRIQS, the tail is a polynomial in 1/(iω) of this order, fitted to this outer share of the mesh.
_TAIL_ORDER, _TAIL_SHARE = 8, 0.2


def _below_zero(mesh: MeshReFreq) -> Array:
    """The trapezoidal rule up to ω = 0 in units of the step, with TRIQS's weights on the cut interval."""
    filled = np.clip(-mesh.values()[:-1] / mesh.delta, 0, 1)  # the share of each interval
    return np.append(filled**2 / 2, 0) + np.append(0, filled - filled**2 / 2)


def _tail_moments(mesh: MeshImFreq, data: Array) -> Array:
    """The coefficients of 1/(iω)^k for k = 0, 1, …"""
    outer = max(round(_TAIL_SHARE * mesh.n_iw), 3)
    if mesh.n_iw <= outer:
        raise ValueError(f"{mesh} has too few frequencies for a tail fit; raise n_iw.")
    rows, order = np.arange(-outer, outer), min(_TAIL_ORDER, 2 * outer - 1)
    x, y = 1 / mesh.values()[rows], data[rows].reshape(2 * outer, -1)
    moments, _ = polynomial.polyfit(x, y, order, full=True)  # with `full`, a deficient rank gives no warning
    return moments.reshape(-1, *data.shape[1:])


class Gf(Fillable):
    """A function on `mesh`. `data[i, a, b]` is its value at the i-th point, a matrix of `target_shape`.

    `g << x` fills it, and arithmetic acts at each point; a number counts as a multiple of the identity.
    `g(x)` is the value at a Matsubara index, or interpolated at a real frequency or a time. In an expression,
    `iOmega_n` and `Omega` stand for the frequency.

    :param mesh: Its points.
    :param target_shape: The shape of each value.
    :param data: In place of that, the values.
    :param name: A label.
    :param is_real: Whether the values are real.
    :param indices: In place of the shape, a list of the orbitals.

    >>> from triqs_heom.gf import Gf, MeshImFreq, inverse, iOmega_n
    >>> g = Gf(mesh=MeshImFreq(10, "Fermion", 500), target_shape=(1, 1))
    >>> _ = g << inverse(iOmega_n - 0.1)
    >>> print(g.data.shape, f"{g.density()[0, 0].real:.4f}")  # the Fermi function, 1/(e + 1)
    (1000, 1, 1) 0.2689
    """

    def __init__(
        self,
        *,
        mesh: Any,
        target_shape: Sequence[int] | None = None,
        data: Array | None = None,
        name: str = "",
        is_real: bool = False,
        indices: Sequence[Any] | None = None,
    ) -> None:
        if indices is not None:  # the older way to give the shape: the orbitals, or a list of them per axis
            target_shape = [*map(len, indices if isinstance(indices[0], list | range) else [indices] * 2)]
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a mesh, not {type(mesh).__name__}.")
        if data is None:
            if target_shape is None:
                raise TypeError("Gf needs target_shape or data.")
            data = np.zeros((len(mesh), *target_shape), float if is_real else complex)
        elif len(data) != len(mesh):
            raise ValueError(f"data has {len(data)} rows, but the mesh has {len(mesh)} points.")
        self._mesh, self._data, self.name = mesh, np.asarray(data), name

    @property
    def mesh(self) -> Any:
        return self._mesh

    @property
    def data(self) -> Array:
        return self._data

    @property
    def target_shape(self) -> tuple[int, ...]:
        return self._data.shape[1:]

    @property
    def target_rank(self) -> int:
        return self._data.ndim - 1

    def _with(self, data: Array) -> "Gf":
        return Gf(mesh=self.mesh, data=data, name=self.name)

    @property
    def real(self) -> "Gf":
        return self._with(self.data.real)

    @property
    def imag(self) -> "Gf":
        return self._with(self.data.imag)

    def copy(self) -> "Gf":
        return self._with(self.data.copy())

    def zero(self) -> None:
        self.data[...] = 0

    def conjugate(self) -> "Gf":
        return self._with(np.conj(self.data))

    def transpose(self) -> "Gf":
        return self._with(self.data.transpose(0, *range(self.target_rank, 0, -1)).copy())

    def inverse(self) -> "Gf":
        if self.target_shape in ((), (1, 1)):
            with np.errstate(divide="ignore", invalid="ignore"):
                return self._with(np.where(np.isinf(self.data), 0, 1 / self.data))
        return self._with(np.linalg.inv(self.data))

    def __repr__(self) -> str:
        return f"Gf {self.name!r} of shape {self.target_shape} on {self.mesh}"

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, MeshPoint):
            return self.data[key.data_index]
        key = key if isinstance(key, tuple) else (key,)
        if len(key) != self.target_rank:
            raise TypeError(f"Index this Gf by a mesh point or by {self.target_rank} orbital indices.")
        return self._with(self.data[(slice(None), *key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, MeshPoint):
            self.data[key.data_index] = value
        else:
            self[key] << value

    def __call__(self, x: Any) -> Any:
        """The value at the Matsubara index `x`, or by linear interpolation at the time or frequency `x`."""
        mesh = self.mesh
        if isinstance(mesh, MeshImFreq):
            n = x.index if isinstance(x, MeshPoint) else operator.index(x)
            if mesh._first_index <= n < mesh.n_iw:
                return self.data[n - mesh._first_index].copy()
            return polynomial.polyval(1 / mesh.to_value(n), _tail_moments(mesh, self.data))
        if isinstance(mesh, MeshLegendre):
            coefficients = (np.sqrt(2 * mesh.values() + 1) * self.data.T).T
            return legendre.legval(2 * x / mesh.beta - 1, coefficients) / mesh.beta
        if not mesh.values()[0] <= x <= mesh.values()[-1]:
            raise ValueError(f"{x} lies outside {mesh}.")
        return interpolated(np.array([x]), mesh.values(), self.data)[0]

    def _values(self, term: Any) -> Array:
        """`term` in a shape that broadcasts against `data`; a number means that multiple of the identity."""
        if isinstance(term, Gf):
            if term.mesh != self.mesh:
                raise ValueError(f"The meshes differ: {self.mesh} and {term.mesh}.")
            values = term.data
        else:
            values = np.asarray(term)[None]
            if values.dtype.kind not in "biufc":
                raise TypeError(f"A Gf cannot be combined with {type(term).__name__}.")
        if values.ndim == 1 and self.target_rank == 2:
            return np.where(np.eye(self.target_shape[0], self.target_shape[1]) == 1, values[:, None, None], 0)
        return values

    def _matching(self, term: Any) -> Array:
        values = self._values(term)
        if values.shape[1:] == (1, 1) and not self.target_shape:
            return values[:, 0, 0]
        if values.shape[1:] != self.target_shape:
            raise ValueError(f"The shapes differ: {self.target_shape} and {values.shape[1:]}.")
        return values

    def __lshift__(self, source: Any) -> "Gf":
        source = resolve(source, self, None)
        if not isinstance(source, Gf) and not isinstance(self.mesh, MeshImFreq | MeshReFreq):
            raise TypeError("A constant can fill a Gf on a frequency mesh only; use zero() or data here.")
        self.data[...] = self._matching(source)
        return self

    def _combine(self, operation: Operation, left: Any, right: Any) -> Any:
        other = right if left is self else left
        if isinstance(other, LazyExpr | Blocks):
            return NotImplemented
        if isinstance(other, Gf) and other.target_rank > self.target_rank:
            return other._combine(operation, left, right)
        with np.errstate(invalid="ignore"):  # a band edge may be infinite
            if operation is not operator.mul:
                return self._with(operation(self._matching(left), self._matching(right)))
            if isinstance(other, Number):
                return self._with(self.data * other)  # type: ignore[operator]
            product = np.matmul if self.target_rank == 2 else np.multiply
            return self._with(product(self._values(left), self._values(right)))

    def from_L_G_R(self, L: Array, G: "Gf", R: Array) -> None:
        """Fill with the matrix product L G R."""
        self << np.asarray(L) * G * np.asarray(R)

    def _in_time(self, known_moments: Array | None) -> ImaginaryTime:
        constant = np.abs(_tail_moments(self.mesh, self.data)[0]).max() if known_moments is None else 0
        if constant > max(1e-6 * np.abs(self.data).max(), 0.1 * np.abs(self.data[-1]).max()):
            raise ValueError(f"The function tends to a constant of size {constant:.3g}; subtract that first.")
        jump = np.asarray(known_moments[1]) if known_moments is not None and len(known_moments) > 1 else None
        return ImaginaryTime(self.data, self.mesh.beta, jump, self.mesh.statistic == "Boson")

    def set_from_fourier(self, g: "Gf", known_moments: Array | None = None) -> None:
        """Fill with the transform of `g`, from Matsubara frequencies to imaginary time or back."""
        self << fourier(g, self.mesh, known_moments)

    def density(self, beta: Any = None) -> Any:
        """The matrix ⟨c†_j c_i⟩ at [i, j]; as in TRIQS, its transpose on a Legendre mesh.

        On the real axis the argument is β, and its absence means T = 0. On a Matsubara mesh it may
        give the known moments.
        """
        if isinstance(self.mesh, MeshImFreq):
            return -self._in_time(beta).at(np.array([self.mesh.beta]))[0]
        if isinstance(self.mesh, MeshLegendre):
            return -self(self.mesh.beta).T
        if not isinstance(self.mesh, MeshReFreq):
            raise TypeError(f"There is no density on {self.mesh}; it is minus the value at τ = β.")
        weights = _below_zero(self.mesh) if beta is None else scipy.special.expit(-beta * self.mesh.values())
        finite = np.where(np.isfinite(self.data.real), self.data.real, 0) + 1j * self.data.imag  # band edges
        total = np.tensordot(weights * self.mesh.delta, finite, 1)
        return (total.T.conj() - total) / (2j * np.pi)

    def total_density(self, beta: Any = None) -> complex:
        return complex(np.trace(np.atleast_2d(self.density(beta))))


def fourier(g: Gf, mesh: Any, known_moments: Array | None) -> Gf:
    if {type(g.mesh), type(mesh)} != {MeshImFreq, MeshImTime}:
        raise TypeError(f"There is no Fourier transform from {g.mesh} to {mesh}.")
    if (g.mesh.beta, g.mesh.statistic) != (mesh.beta, mesh.statistic):
        raise ValueError(f"{g.mesh} and {mesh} differ in beta or in statistic.")
    if isinstance(mesh, MeshImTime):
        return Gf(mesh=mesh, data=g._in_time(known_moments).at(mesh.values()))
    indices = np.arange(mesh._first_index, mesh.n_iw)
    return Gf(mesh=mesh, data=to_matsubara(g.data, mesh.beta, indices, mesh.statistic == "Boson"))
