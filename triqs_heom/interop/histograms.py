"""The histograms that a Monte Carlo script asks for. Nothing is sampled, so they count nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .backend import backend


@dataclass(frozen=True)
class EmptyHistogram:
    """What the embedded back end offers in place of TRIQS's Histogram."""

    _hdf5_format_ = "TRIQS_HEOM_EmptyHistogram"
    limits, data = (0.0, 1.0), np.zeros(2)
    n_data_pts = n_lost_pts = 0

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {"limits": self.limits, "n_data_pts": self.n_data_pts, "n_lost_pts": self.n_lost_pts}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> "EmptyHistogram":
        return cls()


def empty_histogram() -> Any:
    if backend.name != "triqs":
        return EmptyHistogram()
    from triqs.stat import Histogram

    return Histogram(0, 1)


backend.formats.register_class(EmptyHistogram)
