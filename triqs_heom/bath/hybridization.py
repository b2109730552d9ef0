"""What is known of one block's hybridization, whatever axis it came from: a sum of spectral shapes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..numerics.arrays import MARGIN, ROUND_OFF, SIGNIFICANT, SQRT_EPS, Array, interpolated
from ..numerics.hilbert import PiecewiseLinear, hat_transforms
from ..numerics.matrices import dagger, local_maximum, magnitude, real_part
from .discrete import DiscreteBath, Samples, find_levels

_MOST_NOISE = 0.05  # a larger share of Δ is taken for a signal, however uncertain it is
_SPARSENESS = 1.25  # the ratio of two neighbours among sparse Matsubara frequencies


@dataclass(frozen=True, eq=False)
class Levels:
    """Sharp levels of weight one."""

    energies: Array

    def __call__(self, z: Array) -> Array:
        return 1 / (z[:, None] - self.energies)


@dataclass(frozen=True, eq=False)
class LorentzianPeak:
    """One peak with −Im Δ = 1 at its centre."""

    centre: float
    width: float

    def __call__(self, z: Array) -> Array:
        return self.width / (z[:, None] - self.centre + 1j * self.width)


@dataclass(frozen=True, eq=False)
class Hats:
    """The functions that are one at one node and fall linearly to zero at its neighbours."""

    nodes: Array

    def __call__(self, z: Array) -> Array:
        return hat_transforms(self.nodes, z)

    def needed_for(self, weights: Array) -> Array:
        """The nodes that have weight, and their neighbours: the others can be left out."""
        return np.flatnonzero(local_maximum(np.asarray(weights.reshape(len(self.nodes), -1).any(axis=1))))


@dataclass(frozen=True, eq=False)
class Bands:
    """Semicircles times the first `terms` Chebyshev polynomials of the second kind; flat bands for none."""

    centres: Array
    half_widths: Array
    terms: int

    def __call__(self, z: Array) -> Array:
        x = (z[:, None] - self.centres) / self.half_widths
        if not self.terms:
            return np.asarray(np.arctanh(1 / x) / self.half_widths)
        u = 1 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))
        return np.hstack([2 * u ** (k + 1) / self.half_widths for k in range(self.terms)])


@dataclass(frozen=True, eq=False)
class Resonances:
    """Poles below the real axis, each with the residue 1 and then with the residue i."""

    poles: Array

    def __call__(self, z: Array) -> Array:
        return np.kron([1, 1j], 1 / (z[:, None] - self.poles))


# Each maps z to the matrix of its transforms ∫ dω shape(ω) / (z − ω).
Shapes = Levels | LorentzianPeak | Hats | Bands | Resonances


def sinh_grid(core: float, reach: float, step: float) -> Array:
    """Points from −reach to reach, even within `core` of zero and logarithmic beyond."""
    count = int(np.arcsinh(reach / core) / step) + 1
    return core * np.sinh(step * np.arange(-count, count + 1))


def sparse_matsubara(beta: float, top: float) -> Array:
    """The first few Matsubara frequencies, and then ever fewer of them up to `top`."""
    last = max(top * beta / (2 * np.pi), 4) + 1
    numbers = np.unique(np.round(_SPARSENESS ** np.arange(np.emath.logn(_SPARSENESS, last))))
    return np.asarray((2 * numbers - 1) * np.pi / beta)


def superpose(shapes: Shapes, z: Array, weights: Array) -> Array:
    """Σ_k shapes(z)[k] · weights[k], a few points at a time so that memory stays small."""
    result = np.zeros((len(z), *weights.shape[1:]), dtype=complex)
    if not (len(z) and weights.any()):
        return result
    if isinstance(shapes, Hats):
        needed = shapes.needed_for(weights)
        shapes, weights = Hats(shapes.nodes[needed]), weights[needed]
        if weights.size == len(needed) and not weights.imag.any():
            return PiecewiseLinear(shapes.nodes, weights.real.ravel())(z).reshape(result.shape)
    columns, chunk = weights.reshape(len(weights), -1).astype(complex), max(1, 30_000 // len(weights))
    for first in range(0, len(z), chunk):
        result.reshape(len(z), -1)[first : first + chunk] = shapes(z[first : first + chunk]) @ columns
    return result


@dataclass(frozen=True, eq=False)
class Hybridization:
    """A bath as it was read, with the uncertainty that its data leave. The `from_…` functions make one.

    It is Δ(z) = constant + Σ_k weights[k] · shapes(z)[k].
    """

    beta: float
    mu: float
    constant: Array  # (n, n): a level shift, not part of the bath
    on_real_axis: bool  # whether it stands for Δ(ω), and not for the Matsubara values alone
    shapes: Shapes = field(repr=False)
    weights: Array = field(repr=False)  # (K, n, n), Hermitian
    # Independent errors of one matrix element, a column each: K rows for the weights, one for the constant.
    errors: Array = field(repr=False)
    roundoff: float = field(default=0.0, repr=False)  # of Δ at low frequency
    samples: Samples | None = field(default=None, repr=False)  # a few of the Matsubara data, if any
    repairs: tuple[str, ...] = ()  # a sentence for each change that the data needed, with its size
    sampled: tuple[Array, Array] | None = field(default=None, repr=False)  # ω and Δ − constant, if unrepaired
    # For a continuation of imaginary-axis data, by how much the elements of the true Δ(ω) may differ.
    doubt: Callable[[Array], Array] | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def is_zero(self) -> bool:
        return not self.weights.any()

    def noting(self, *repairs: str) -> "Hybridization":
        return replace(self, repairs=(*self.repairs, *repairs))

    def at(self, z: Array) -> Array:
        """Δ(z) without the constant, for Im z > 0, of shape (len(z), n, n).

        Imaginary-axis data fix it on the Matsubara frequencies only.
        """
        return superpose(self.shapes, np.atleast_1d(np.asarray(z, dtype=complex)), self.weights)

    def retarded(self, w: Array) -> Array:
        """Δ(ω) without the constant. Within the mesh of real-axis data it is those data, joined by lines."""
        mesh, data = self.sampled or (np.array([np.inf]), self.weights)
        inside, values = (w >= mesh[0]) & (w <= mesh[-1]), np.zeros((len(w), self.size, self.size), complex)
        values[~inside] = self.at(w[~inside] + 1j * ROUND_OFF / self.beta)
        if inside.any():
            values[inside] = interpolated(w[inside], mesh, data)
        return values

    def uncertainty(self, z: Array) -> Array:
        """The standard error of one matrix element of `constant + at(z)`."""
        return np.linalg.norm(superpose(self.shapes, z, self.errors[:-1]) + self.errors[-1], axis=1)

    def blur(self, z: Array) -> Array:
        """The norm up to which a difference in Δ(z) may be noise or round-off."""
        height = magnitude(self.at(z)).max()
        noise = np.minimum(SIGNIFICANT * self.size * self.uncertainty(z), _MOST_NOISE * height)
        return np.asarray(noise + MARGIN * self.roundoff + SQRT_EPS * height)

    def probes(self) -> Array:
        """A few points at which two baths that differ are bound to differ."""
        temperature = np.pi / self.beta
        z = 1j * temperature * (2 * np.append(0, 2 ** np.arange(18)) + 1)
        if self.on_real_axis:
            ray = z[:14] * np.exp(1.3j)
            z = np.concatenate([z, ray, -ray.conj()])
        return self.mu + z

    def projected(self, orbitals: Array) -> "Hybridization":
        """The hybridization of the orbitals that are the orthonormal columns of `orbitals`."""
        if np.array_equal(orbitals, np.eye(self.size)):
            return self

        def project(matrices: Array) -> Array:
            return dagger(orbitals) @ matrices @ orbitals

        samples = self.samples and replace(self.samples, delta=project(self.samples.delta))
        sampled = self.sampled and (self.sampled[0], project(self.sampled[1]))
        constant, weights = project(self.constant), project(self.weights)
        return replace(self, constant=constant, weights=weights, samples=samples, sampled=sampled)

    def components(self) -> list[tuple[tuple[int, ...], "Hybridization"]]:
        """The groups of orbitals that the bath connects. An uncoupled orbital is a group with Δ = 0.

        Elements of `constant` between two groups are in neither.
        """
        if self.size == 1:
            return [((0,), self)]
        z = self.probes()
        coupled = (np.abs(self.at(z)) > self.blur(z)[:, None, None] / self.size).max(axis=0)
        count, labels = connected_components(coupled, directed=False)
        groups = []
        for label in range(count):
            members = np.flatnonzero(labels == label)
            part = self.projected(np.eye(self.size)[:, members])
            if not coupled[members].any():
                part = replace(part, weights=np.zeros_like(part.weights), samples=None)
            groups.append((tuple(members.tolist()), part))
        return groups

    def is_comparable(self, other: "Hybridization") -> bool:
        """Whether the two have one size and one temperature, and are known on the same axis."""
        is_as_warm = abs(self.beta / other.beta - 1) <= SQRT_EPS
        return is_as_warm and (self.size, self.on_real_axis) == (other.size, other.on_real_axis)

    def matches(self, other: "Hybridization") -> bool:
        """Whether the two are one bath to about eight digits. The constants are not compared."""
        if other is self or (self.is_zero and other.is_zero and self.size == other.size):
            return True
        if not self.is_comparable(other) or abs(self.mu - other.mu) * self.beta > SQRT_EPS:
            return False
        if self.samples and other.samples and np.array_equal(self.samples.omega, other.samples.omega):
            # The data themselves: beyond them, and in the constant, round-off is magnified.
            z, error = 1j * self.samples.omega, self.samples.error + other.samples.error
            difference = self.samples.delta - other.samples.delta
            difference -= real_part(difference[0])
        else:
            z, error = self.probes(), np.array(self.roundoff + other.roundoff)
            difference = self.at(z) - other.at(z)
        allowed = SQRT_EPS * magnitude(self.at(z)).max() + MARGIN * error
        return bool((magnitude(difference) <= allowed).all())

    def mirrors(self, other: "Hybridization") -> bool:
        """Whether Δ(z) is the other's −Δ(−z*)* to about eight digits. The Fermi levels must lie at zero."""
        if not self.is_comparable(other):
            return False
        mine = self.at(z := self.probes())
        return bool(magnitude(mine + other.at(-z.conj()).conj()).max() <= SQRT_EPS * magnitude(mine).max())

    def discrete_levels(self) -> tuple[Array, Array] | None:
        """Energies (K,) and hoppings (n, K) if imaginary-axis data are a few sharp levels.

        Then Δ(z) = Σ_k hoppings[:, k] hoppings[:, k]† / (z − energies[k]).
        """
        found = self._levels
        return (found.energies, found.hoppings) if found and len(found.energies) else None

    def level_error(self) -> float:
        """The relative error of G(iωₙ) that the data leave open if they are taken for `discrete_levels`."""
        if not (self._levels and self.samples):
            return 0.0
        error = replace(self._levels, constant=self.constant).error(self.samples)
        return error if error > MARGIN * ROUND_OFF else 0.0

    @cached_property
    def _levels(self) -> DiscreteBath | None:
        return None if self.samples is None or self.is_zero else find_levels(self.samples)


def no_bath(constant: Array, beta: float, mu: float, on_real_axis: bool) -> Hybridization:
    weights = np.zeros((0, *constant.shape), dtype=complex)
    return Hybridization(beta, mu, constant, on_real_axis, Levels(np.zeros(0)), weights, np.zeros((1, 0)))
