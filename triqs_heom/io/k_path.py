"""Paths through the Brillouin zone, and the spectral function along them."""

import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..exceptions import InputError
from ..lattice.hoppings import Periodic
from ..numerics.arrays import Array
from .text import number

MAX_CORNERS = 50


@dataclass(frozen=True)
class KPath:
    corners: Array  # [corner, 3], in units of the reciprocal lattice vectors
    names: list[str]

    @classmethod
    def through(cls, corners: Array) -> "KPath":
        """Named by their coordinates, since letters would need the crystal's structure."""
        texts = [",".join(str(Fraction(x).limit_denominator(100)) for x in corner) for corner in corners]
        return cls(corners, ["Γ" if text == "0,0,0" else f"({text})" for text in texts])

    def sampled(self, lattice: Periodic, count: int) -> tuple[Array, Array, Array]:
        """Evenly spaced k points, their positions from 0 to 1, and those of the corners."""
        lengths = np.linalg.norm(np.diff(self.corners, axis=0) @ lattice.lengths, axis=1)
        ticks, positions = np.r_[0, np.cumsum(lengths)] / lengths.sum(), np.linspace(0, 1, count)
        return np.transpose([np.interp(positions, ticks, x) for x in self.corners.T]), positions, ticks


def parse_path(text: str) -> KPath:
    """From "G 0 0 0, X 1/2 0 0, M 0.5 0.5 0": corners between commas or semicolons, with optional names."""
    corners, names = [], []
    for part in filter(str.strip, re.split(r"[;\n]" if ";" in text else r"[,\n]", text)):
        words = part.split()
        values = [_coordinate(word) for word in words[-3:]]
        if len(words) not in (3, 4) or not (np.abs(values) < 100).all():
            raise InputError(
                f"{part.strip()[:40]!r} is not a corner of a path: give a name and three coordinates in "
                "units of the reciprocal lattice vectors, as in 'G 0 0 0, X 1/2 0 0'."
            )
        corners.append(values)
        names.append(words[0] if len(words) == 4 else "")
    if not 2 <= len(corners) <= MAX_CORNERS or not np.diff(corners, axis=0).any(axis=1).all():
        raise InputError(f"A path needs 2 to {MAX_CORNERS} corners, each different from the one before.")
    path = KPath.through(np.array(corners))
    names = ["Γ" if name.strip("$\\").lower() in ("g", "gamma") else name for name in names]
    return KPath(path.corners, [name or default for name, default in zip(names, path.names, strict=True)])


def _coordinate(word: str) -> float:
    above, slash, below = word.partition("/")
    numerator, denominator = number(above), number(below) if slash else 1.0
    return numerator / denominator if numerator is not None and denominator else np.nan


def spectral_function(h_k: Array, zeta: Array) -> Array:
    """A[ω, k, a] = −Im [ζ(ω) − H(k)]⁻¹[a, a] / π."""
    return np.array([-np.linalg.inv(one - h_k).diagonal(0, 1, 2).imag for one in zeta]) / np.pi
