"""The causal, analytic Σ(z) that is nearest to an engine's.

A truncated hierarchy gives a rational function that is accurate on the Matsubara axis, but has Im Σ > 0 in
places on the real axis, and may have the pole of a Mott gap on the wrong side of it. What is handed out is

    Σ(z) = Σ_H + ∫ dω ρ(ω)/(z − ω)   with ρ ≥ 0,

which is one function on both axes. ρ is the engine's −Im Σ/π, made positive at each frequency, times the
smooth factor that restores the engine's values on the Matsubara axis, and with them its moments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model import Scales
from ..numerics.arrays import Array, interpolated
from ..numerics.hilbert import PiecewiseLinear
from ..numerics.matrices import (
    dagger,
    eigenvalues,
    imaginary_part,
    inverse,
    pack,
    positive_part,
    real_part,
    unpack,
)
from ..numerics.rescaling import Rescaling

Function = Callable[[Array], Array]  # from frequencies to matrices over the modes

_STEP = 0.05  # of the first nodes over the spectrum's width, and half of their relative step near the centre
_INTERPOLATION = 1e-3  # the largest relative error of joining the nodes by lines
_REAL_PART = 0.03  # how much that of Re Σ counts beside that of Im Σ
_MOST_NODES = 20_000
_WIDEST = 200  # widths in a window, beyond which even steps would leave no nodes for the poles
_REACH = 100  # windows, over which the tails of ρ are kept
RESOLVED = 1e-9  # of the spectrum's width: the least distance of two nodes, and the least Σ that is resolved
_REFLECTED = 0.1  # the share of an acausal damping that is kept with the right sign, so that no pole is sharp
_SLACK = 3  # times the accuracy: the misfit on the Matsubara axis that is worth doubling ρ at the Fermi level


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """Σ_H and ρ(ω) = Σ_k densities[ω, k] · matrices[k], which is linear between the `nodes`."""

    static: Array
    nodes: Array
    densities: Array
    matrices: Array

    @cached_property
    def _transforms(self) -> list[PiecewiseLinear]:
        return [PiecewiseLinear(self.nodes, density) for density in self.densities.T]

    def __call__(self, z: Array) -> Array:
        """For Im z ≥ 0, of shape (len(z), N, N)."""
        is_real, values = z.imag == 0, np.zeros((len(z), len(self.matrices)), complex)
        for k, transform in enumerate(self._transforms):
            values[:, k] = transform(z + 1j * is_real * np.spacing(np.ptp(self.nodes) / _REACH**2))
        # On the axis the imaginary part is known without the round-off that could turn its sign.
        values.imag[is_real] = -np.pi * interpolated(z.real[is_real], self.nodes, self.densities)
        return np.asarray(self.static + np.tensordot(values, self.matrices, 1))


def nearest_causal(
    on_axis: Function,
    above: Function,
    scales: Scales,
    accuracy: float,
    green: Function | None = None,
    finer: float = 1.0,
) -> SelfEnergy:
    """From estimates of Σ at real frequencies and on the imaginary axis, where G is good to `accuracy`.

    Its nodes follow the former `finer` times more closely than usual.
    """
    centre, first, span = scales.centre, np.pi * scales.temperature, np.ptp(scales.window)
    (static,) = real_part(above(np.array([centre + 1j * _REACH**3 * span])))
    z = 1j * first * (2 * np.unique(np.round(np.exp(np.arange(-2, 2 * np.log(span / first) + 1) / 2))) + 1)
    z = np.append(z, 1j * _REACH**2 * span)
    wanted = above(centre + z) - static

    def repaired(w: Array) -> Array:
        return _causal_values(on_axis(w) - static, scales.width)

    nodes, values = _resolved(repaired, scales, min(_INTERPOLATION / finer, accuracy))
    spectrum = positive_part(-imaginary_part(values) / np.pi)
    spectrum[[0, -1]] = 0
    weights = _inverse_error(z, wanted, scales.width)
    if green:  # in a doped Mott insulator G is not small, however large Σ − Σ_H is
        G = green(centre + z)
        weights += dagger(G) @ G / np.linalg.norm(G, 2, axis=(1, 2)).max()
    # Far from the Fermi level G is small and hardly feels Σ, so an engine knows ρ less well there.
    freedom = np.hypot(1, np.minimum(abs(nodes - centre), span) / scales.width)
    spectrum = Rescaling(nodes - centre, z, first, freedom)(spectrum, wanted, weights / (_SLACK * accuracy))
    return SelfEnergy(static, nodes, *_distinct_elements(spectrum))


def _causal_values(sigma: Array, width: float) -> Array:
    """Each matrix by itself. Im Σ ≤ 0 means that (Σ + i·width)/(Σ − i·width) has no singular value above one.

    That quotient is smooth at a pole of Σ, which so keeps its weight and only moves to the right side.
    """
    wrong, shift = eigenvalues(imaginary_part(sigma)).max(1) > 0, 1j * width * np.eye(sigma.shape[1])
    if not wrong.any():
        return sigma
    identity = np.eye(len(shift))
    left, values, right = np.linalg.svd(identity + 2 * shift @ inverse(sigma[wrong] - shift))
    quotient = (left * np.minimum(values, np.maximum(values, 1) ** -_REFLECTED)[:, None]) @ right
    sigma[wrong] = shift + 2 * shift @ inverse(quotient - identity)
    return sigma


def _resolved(function: Function, scales: Scales, tolerance: float) -> tuple[Array, Array]:
    """Nodes between which lines follow the function to the relative `tolerance`, and its values there."""
    span, finest = np.ptp(scales.window), RESOLVED * scales.width
    # Each pole shows from afar in the real part, so halving the steps finds even a very narrow one.
    end = np.arcsinh(_REACH * span / scales.temperature)
    step = _STEP * (scales.width if span < _WIDEST * scales.width else span)
    near = scales.temperature * np.sinh(2 * _STEP * np.arange(np.ceil(end / (2 * _STEP))))
    even = np.arange(near[np.argmax(np.diff(near) > step)], span, step)
    half = np.concatenate([near[near < even.min(initial=span)], even, near[near > span][::2]])
    nodes = scales.centre + np.append(-half[:0:-1], half)
    values = function(nodes)
    rough = np.arange(len(nodes) - 1)
    while len(rough) and len(nodes) < _MOST_NODES:
        steps = nodes[rough + 1] - nodes[rough]
        middles = nodes[rough] + steps / 2
        found = function(middles)
        diagonal, bend = found.diagonal(0, 1, 2), found - (values[rough] + values[rough + 1]) / 2
        size = np.sqrt(abs(diagonal.imag) + _REAL_PART * abs(diagonal) + finest)
        bend = np.maximum(abs(imaginary_part(bend)), _REAL_PART * abs(bend))
        bend /= size[:, :, None] * size[:, None]
        is_rough = (bend.max((1, 2)) > 4 * tolerance) & (steps > finest)  # halving quarters the bend
        nodes, values = np.insert(nodes, rough + 1, middles), np.insert(values, rough + 1, found, axis=0)
        rough = ((rough + np.arange(len(rough)))[is_rough, None] + [0, 1]).ravel()
    return nodes, values


def _inverse_error(z: Array, sigma: Array, width: float) -> Array:
    """One over the error of an engine's Σ − Σ_H on the imaginary axis, for a relative error of one in G.

    Near a pole Σ hardly affects G, and its error is as large as Σ². The last point stands for the
    first moment, which is exact.
    """
    sizes = np.linalg.norm(sigma, 2, axis=(1, 2)) + RESOLVED * width**2 / abs(z).clip(width)
    weights = inverse(np.eye(sigma.shape[1]) + dagger(sigma) @ sigma / width**2) / min(width, sizes.max())
    weights[-1] = 4 * np.eye(sigma.shape[1]) / sizes[-1]
    return weights


def _distinct_elements(spectrum: Array) -> tuple[Array, Array]:
    """Real densities and constant matrices. Elements that agree but for round-off become equal."""
    elements = pack(spectrum).T
    sizes = abs(elements).max(1)
    left, firsts, patterns = sizes > RESOLVED**1.5 * sizes.max(), [], []
    while left.any():
        firsts.append(first := left.argmax())
        patterns.append(alike := left & (abs(elements - elements[first]).max(1) <= RESOLVED * sizes[first]))
        left = left & ~alike
    return elements[firsts].T, unpack(np.reshape(patterns, (len(firsts), len(elements))).astype(float))
