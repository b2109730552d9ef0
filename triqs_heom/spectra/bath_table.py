"""The diagonal of a given Δ(ω) between the points of its mesh, where its echoes need it."""

from functools import partial

import numpy as np
import scipy
from scipy.sparse.linalg import LinearOperator, lsqr

from ..numerics.arrays import SQRT_EPS, Array, interpolated
from ..numerics.hilbert import retarded
from .given_bath import GivenBath

_MISSED = 0.01  # of the largest Im Δ: what a mesh may miss at a point, before a finer grid is worth while
_STEPS = 30  # of the least squares for the values between the points
_ABRUPT = 5  # a step of Im Δ over its change in the next interval; the edge of a semicircle has up to 2.4
_PLACES = scipy.special.expit(np.linspace(-7, 7, 141))  # that a step can have within its interval


def tabulated(given: GivenBath, least: float) -> tuple[Array, Array]:
    """An even grid, and Δ on it. Lines through it have the values that were given, and the bath's weight.

    At an edge or a peak, lines through the given values alone miss some weight. It is put between the
    points nearby, where the given real part says that it is, and none gets into a gap.
    """

    def tables(w: Array) -> tuple[Array, Array]:
        return given.above(w + 1j * least).diagonal(0, 1, 2), given.on_axis(w).diagonal(0, 1, 2)

    whole, lines = tables(w := given.even)
    if abs((whole - lines).imag).max() < _MISSED * abs(lines.imag).max():
        return w, whole
    whole, lines = tables(grid := np.linspace(w[0], w[-1], 4 * len(w) - 3))
    step = max(given.step, w[1] - w[0])
    between = np.sin(np.pi * (grid[:, None] - given.origin) / step) ** 2
    room, missed = (-lines.imag).clip(0) * between, (lines - whole).imag
    nearby = partial(scipy.ndimage.gaussian_filter1d, sigma=step / (grid[1] - grid[0]) / 2, axis=0)
    added = room * nearby(missed / (nearby(room) + SQRT_EPS * abs(lines.imag).max()))
    # The least further change there that gives the real part its values at the points.
    freedom = np.sqrt(room * nearby(nearby(abs(missed)))) / abs(lines.imag).max()
    wanted = (lines - whole).real - _real_part(added - missed)
    is_given = (between < SQRT_EPS) & is_regular(wanted, lines, step / (grid[1] - grid[0]))
    effect = LinearOperator(
        (room.size, room.size),
        lambda x: (is_given * _real_part(freedom * x.reshape(room.shape))).ravel(),
        lambda y: -(freedom * _real_part(is_given * y.reshape(room.shape))).ravel(),
        dtype=float,
    )
    change = lsqr(effect, (is_given * wanted).ravel(), _MISSED / 5, iter_lim=_STEPS)[0]
    spectrum = (added + freedom * change.reshape(room.shape) - lines.imag).clip(0)
    return grid, whole.real + _real_part(spectrum + whole.imag) - 1j * spectrum


def _real_part(spectrum: Array) -> Array:
    """Re Δ from −Im Δ, as [frequency, mode] on an even grid."""
    return retarded(spectrum.T[..., None, None] / np.pi)[..., 0, 0].real.T


def is_regular(misfit: Array, delta: Array, step: float = 1.0) -> Array:
    """Whether the spectrum nearby can explain a misfit of Re Δ. The mesh has this `step` in these tables.

    If not, the point lies right on a logarithm, whose height means nothing and has no weight.
    """
    return np.asarray(abs(misfit) < scipy.ndimage.maximum_filter1d(-delta.imag, round(8 * step), axis=0))


def with_steps(given: GivenBath, grid: Array, table: Array) -> tuple[Array, Array, Array]:
    """Nodes and −Im Δ on them, as in the `table` but with sharp steps, and the nodes that those have added.

    A flat or two-dimensional band ends in a step. For one of height h at ω₀, Re Δ goes as h/π ln|ω − ω₀|.
    So the real part at four points gives its place between the inner two, whatever straight line is added.
    """
    w, step = given.points, max(given.step, given.even[1] - given.even[0])
    delta = given.on_axis(w).diagonal(0, 1, 2)
    jumps = -np.diff(delta.imag, axis=0)
    beside = np.maximum(abs(jumps[:-2]), abs(jumps[2:]))
    is_step = abs(jumps[1:-1]) > np.maximum(_ABRUPT * beside, _MISSED * abs(delta.imag).max(initial=0))
    weights = np.array([-1 / 3, 1, -1, 1 / 3])
    signature = np.log(abs(np.arange(-1, 3) - _PLACES[:, None])) @ weights / np.pi
    spectra, added = [(grid, -column.imag) for column in table.T], np.zeros(0)
    for k, mode in np.argwhere(is_step):
        (nodes, values), here = spectra[mode], delta[k : k + 4, mode]
        place = np.interp(weights @ here.real / jumps[k + 1, mode], signature, _PLACES)
        sides = w[k + 1] + step * (place + np.array([-1, 1]) * place * (1 - place) / 10)
        near = np.insert(w[k : k + 4], 2, sides)
        below, above = nodes < near[0] - step / 4, nodes > near[-1] + step / 4
        spectra[mode] = (
            np.concatenate([nodes[below], near, nodes[above]]),
            np.concatenate([values[below], -here.imag[[0, 1, 1, 2, 2, 3]], values[above]]),
        )
        added = np.union1d(added, sides)
    nodes = np.union1d(grid, added)
    return nodes, np.transpose([interpolated(nodes, *spectrum) for spectrum in spectra]), added
