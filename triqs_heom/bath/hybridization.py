"""What is known of one block's hybridization, whatever axis it came from."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..numerics.arrays import Array, interpolated
from ..numerics.hilbert import PiecewiseLinear
from ..numerics.matrices import dagger, magnitude, real_part
from .discrete import DiscreteBath, Samples, find_levels
from .shapes import Hats, Shapes, superpose


@dataclass(frozen=True, eq=False)
class Hybridization:
    """Δ(z) = constant + Σ_k weights[k] · shapes(z)[k], with the uncertainty that the data leave."""

    beta: float
    mu: float
    constant: Array  # (n, n): a level shift, not part of the bath
    on_real_axis: bool  # whether the data fix Δ(ω)
    shapes: Shapes = field(repr=False)
    weights: Array = field(repr=False)  # (K, n, n), Hermitian
    # Independent errors of one matrix element, a column each: K rows for the weights, one for the constant.
    errors: Array = field(repr=False)
    roundoff: float = field(default=0.0, repr=False)  # of Δ at low frequency
    samples: Samples | None = field(default=None, repr=False)  # a few of the Matsubara data, if any
    repairs: tuple[str, ...] = ()  # a sentence for each change that the data needed, with its size
    sampled: tuple[Array, Array] | None = field(default=None, repr=False)  # ω and Δ − constant, if unrepaired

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
        z = np.atleast_1d(np.asarray(z, dtype=complex))
        return (
            self._transform(z)[:, None, None] if self._transform else superpose(self.shapes, z, self.weights)
        )

    @cached_property
    def _transform(self) -> PiecewiseLinear | None:
        """The faster way for one orbital on the real axis. Several share the cost of `superpose`."""
        if self.size == 1 and isinstance(self.shapes, Hats):
            return PiecewiseLinear(self.shapes.nodes, self.weights[:, 0, 0].real)
        return None

    def retarded(self, w: Array) -> Array:
        """Δ(ω) without the constant. Within the mesh of real-axis data it is those data, joined by lines."""
        mesh, data = self.sampled or (np.array([np.inf]), self.weights)
        inside, values = (w >= mesh[0]) & (w <= mesh[-1]), np.zeros((len(w), self.size, self.size), complex)
        values[~inside] = self.at(w[~inside] + 1e-10j / self.beta)
        if inside.any():
            values[inside] = interpolated(w[inside], mesh, data)
        return values

    def uncertainty(self, z: Array) -> Array:
        """The standard error of one matrix element of `constant + at(z)`."""
        return np.linalg.norm(superpose(self.shapes, z, self.errors[:-1]) + self.errors[-1], axis=1)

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
        values = np.abs(self.at(z))
        floor = np.minimum(5 * self.uncertainty(z), 0.05 * values.max()) + 10 * self.roundoff
        coupled = (values > floor[:, None, None] + 1e-12 * values.max()).any(axis=0)
        count, labels = connected_components(coupled, directed=False)
        groups = []
        for label in range(count):
            members = np.flatnonzero(labels == label)
            part = self.projected(np.eye(self.size)[:, members])
            if not coupled[members].any():
                part = replace(part, weights=np.zeros_like(part.weights), samples=None)
            groups.append((tuple(members.tolist()), part))
        return groups

    def matches(self, other: "Hybridization") -> bool:
        """Whether the two are one bath to about ten digits. The constants are not compared."""
        if other is self:
            return True
        if self.size != other.size or abs(self.beta / other.beta - 1) > 1e-10:
            return False
        if self.is_zero or other.is_zero:
            return self.is_zero and other.is_zero
        if self.on_real_axis != other.on_real_axis or abs(self.mu - other.mu) * self.beta > 1e-10:
            return False
        if self.samples and other.samples and np.array_equal(self.samples.omega, other.samples.omega):
            # The data themselves: beyond them, and in the constant, round-off is magnified.
            first, second = self.samples, other.samples
            difference = first.delta - second.delta - real_part(first.delta[0] - second.delta[0])
            scale = magnitude(self.at(1j * first.omega[:1]))
            return bool((magnitude(difference) <= 1e-10 * scale + 10 * (first.error + second.error)).all())
        z = self.probes()
        mine = self.at(z)
        slack = 1e-10 * magnitude(mine).max() + 10 * max(self.roundoff, other.roundoff)
        return bool(magnitude(mine - other.at(z)).max() <= slack)

    def mirrors(self, other: "Hybridization") -> bool:
        """Whether Δ(z) is the other's −Δ(−z*)* to about eight digits. The Fermi levels must lie at zero."""
        if (self.size, self.beta, self.on_real_axis) != (other.size, other.beta, other.on_real_axis):
            return False
        mine = self.at(z := self.probes())
        return bool(magnitude(mine + other.at(-z.conj()).conj()).max() <= 1e-8 * magnitude(mine).max())

    def discrete_levels(self) -> tuple[Array, Array] | None:
        """Energies (K,) and hoppings (n, K) if imaginary-axis data are a few sharp levels.

        Then Δ(z) = Σ_k hoppings[:, k] hoppings[:, k]† / (z − energies[k]).
        """
        found = self._levels
        return (found.energies, found.hoppings) if found and len(found.energies) else None

    def level_error(self) -> float:
        """The relative error of G(iωₙ) that the data leave open if they are taken for `discrete_levels`."""
        error = (
            replace(self._levels, constant=self.constant).error(self.samples)
            if self._levels and self.samples
            else 0.0
        )
        return error if error > 1e-11 else 0.0  # round-off

    @cached_property
    def _levels(self) -> DiscreteBath | None:
        return None if self.samples is None or self.is_zero else find_levels(self.samples)
