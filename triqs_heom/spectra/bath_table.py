"""The diagonal of a given Δ(ω) between the points of its mesh, where its echoes need it."""

from functools import partial

import numpy as np
import scipy

from ..numerics.arrays import SQRT_EPS, Array, interpolated
from .given_bath import GivenBath

_MISSED = 0.01  # of the largest Im Δ: what a mesh may miss at a point, before a finer grid is worth while
_ABRUPT = 5  # a step of Im Δ over its change in the next interval; the edge of a semicircle has up to 2.4
_PLACES = scipy.special.expit(np.linspace(-7, 7, 141))  # that a step can have within its interval


def tabulated(given: GivenBath, least: float) -> tuple[Array, Array]:
    """An even grid, and Δ on it. Lines through it have the values that were given, and the bath's weight.

    At an edge or a peak, lines through the given values alone miss some weight. It is put between the
    points nearby, in proportion to the spectrum there, so that none gets into a gap.
    """

    def tables(w: Array) -> tuple[Array, Array]:
        return given.above(w + 1j * least).diagonal(0, 1, 2), -given.on_axis(w).diagonal(0, 1, 2).imag

    whole, lines = tables(w := given.even)
    if abs(whole.imag + lines).max() < _MISSED * lines.max():
        return w, whole
    whole, lines = tables(grid := np.linspace(w[0], w[-1], 2 * len(w) - 1))
    step = max(given.step, w[1] - w[0])
    room = lines.clip(0) * np.sin(np.pi * (grid[:, None] - given.origin) / step) ** 2
    nearby = partial(scipy.ndimage.gaussian_filter1d, sigma=step / (grid[1] - grid[0]) / 2, axis=0)
    added = room * nearby((-whole.imag - lines) / (nearby(room) + SQRT_EPS * lines.max()))
    return grid, whole.real - 1j * (lines + added).clip(0)


def with_steps(given: GivenBath, grid: Array, table: Array) -> tuple[Array, Array, Array]:
    """Nodes and −Im Δ on them, as in the `table` but with sharp steps, and the nodes that those have added.

    A flat or two-dimensional band ends in a step. For one of height h at ω₀, Re Δ goes as h/π ln|ω − ω₀|.
    So the real part at four points gives its place between the inner two, whatever straight line is added.
    """
    step = max(given.step, grid[1] - grid[0])
    first, last = (grid[[0, -1]] - given.origin) / step
    w = given.origin + step * np.arange(np.ceil(first), last)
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
