"""Solutions of formats 1 and 2, whose Σ(ω) was the engine's own with corrections at each frequency."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engines import Propagator
from ..io.records import array, read, register
from ..numerics.arrays import Array, interpolated
from ..numerics.matrices import imaginary_part, inverse, positive_part, quotient


@dataclass(frozen=True, eq=False)
class PointwiseSelfEnergy:
    """It gives what those formats gave, at real frequencies plus the report's broadening."""

    propagator: Propagator
    levels: Array
    mesh: Array
    is_symmetric: bool
    offset: Array
    centre: float
    width: float
    static: Array | None = None
    echo: Array | None = None

    def _echoed(self, z: Array) -> Array:
        sigma = quotient(*self.propagator(z))
        if self.echo is None:
            return sigma
        dynamic = sigma.diagonal(0, 1, 2) - self.static
        diagonal = self.static + dynamic / (1 + dynamic * interpolated(z.real, self.mesh, self.echo))
        return np.asarray(diagonal[:, :, None] * np.eye(sigma.shape[1]))

    def __call__(self, z: Array) -> Array:
        sigma = self._echoed(z)
        if self.is_symmetric:
            origin = 1j * self.width * np.eye(len(self.levels)) - self.levels.real
            sigma = origin + inverse(
                (inverse(sigma - origin) - inverse(self._echoed(-z.conj()) - origin).conj()) / 2
            )
        sigma = sigma + 1j * self.offset / (1 - 1j * (z.real - self.centre) / self.width)[:, None, None]
        return np.asarray(sigma - 2j * positive_part(imaginary_part(sigma)))


register(
    PointwiseSelfEnergy,
    "PointwiseSelfEnergy",
    dict.fromkeys(("levels", "mesh", "offset", "static", "echo"), array)
    | {"propagator": read, "is_symmetric": bool, "centre": float, "width": float},
)


def migrated(part: Mapping[str, Any]) -> Mapping[str, Any]:
    """The record of a part in today's layout. Its `RealAxis` held the corrections in place of a function."""
    if "real_axis" not in part or "offset" not in (axis := dict(part["real_axis"].items())):
        return part
    if not part["is_restricted"]:
        propagator = part["on_axis" if "on_axis" in part else "propagator"]
        axis["sigma"] = axis | {
            "kind": "PointwiseSelfEnergy",
            "propagator": propagator,
            "levels": part["levels"],
        }
    return dict(part.items()) | {"real_axis": axis}
