"""When two values of a hybridization count as different."""

import numpy as np

from ..numerics.matrices import EPSILON

SIGNIFICANT = 4.0  # standard errors, beyond which a difference is not noise
MARGIN = 10.0  # by this factor a difference must exceed an estimated round-off error
NOTICEABLE = 1e-4  # smaller changes of Δ or G lie below any accuracy that the hierarchy reaches
NEGLIGIBLE = EPSILON**0.5  # a relative difference that matters to no result
TINY = float(np.finfo(float).tiny)  # keeps a zero out of a divisor or a logarithm
