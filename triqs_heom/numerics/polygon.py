"""A smooth function along a curve of many close points, from its values at a few of them."""

from collections.abc import Callable

import numpy as np

from .arrays import Array


def along_polygon(function: Callable[[Array], Array], points: Array, smooth: Array) -> Array:
    """`function` gets the indices of the corners of a polygon through the points, and is interpolated.

    A side is halved until it is short and straight, compared with the distance over which the function to be
    interpolated is `smooth`. So points that follow no curve all become corners.
    """
    flat, index = points.reshape(len(points), -1), np.arange(len(points))
    corners = np.unique([0, len(points) - 1])
    while True:
        left = np.searchsorted(corners, index, "right") - 1
        start, end = corners[left], corners[np.minimum(left + 1, len(corners) - 1)]
        side, offset = flat[end] - flat[start], flat - flat[start]
        square = (np.abs(side) ** 2).sum(axis=1)
        share = (offset * side.conj()).real.sum(axis=1) / np.where(square, square, 1)
        length, astray = np.abs(side).max(axis=1), np.abs(offset - share[:, None] * side).max(axis=1)
        bad = (index > start) & ((length > smooth / 3) | (astray > smooth / 50) | (np.abs(share - 0.5) > 1))
        if not bad.any():
            values, right = function(corners), np.minimum(left + 1, len(corners) - 1)
            return values[left] + ((values[right] - values[left]).T * share).T
        corners = np.union1d(corners, (start[bad] + end[bad]) // 2)
