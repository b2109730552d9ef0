"""The histograms that a Monte Carlo script asks for. Nothing is sampled, so they count nothing."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..numerics.arrays import Array
from .backend import backend


@dataclass(frozen=True)
class EmptyHistogram:
    """What the embedded back end offers in place of TRIQS's Histogram."""

    limits: tuple[float, float] = (0.0, 1.0)
    n_data_pts: int = 0
    n_lost_pts: int = 0

    _hdf5_format_ = "TRIQS_HEOM_EmptyHistogram"

    @property
    def data(self) -> Array:
        return np.zeros(2)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> "EmptyHistogram":
        return cls()


def empty_histogram() -> Any:
    if backend.name != "triqs":
        return EmptyHistogram()
    from triqs.stat import Histogram

    return Histogram(0, 1)


backend.formats.register_class(EmptyHistogram)
