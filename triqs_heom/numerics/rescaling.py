"""The smooth positive factor that gives a spectral density the wanted transform away from the real axis."""

import numpy as np

from .arrays import Array
from .hilbert import hat_transforms
from .matrices import dagger, imaginary_part, real_part

_STEPS = 10  # of Gauss and Newton, at most
_SETTLED = 1e-3  # a relative step after which the next would be of its square


class Rescaling:
    """For matrix spectra ρ(ω) that are linear between `nodes`, and their transforms at the points `z`.

    ρ becomes T†ρT, which is positive whatever T(ω) is. T is linear between knots that are evenly spaced in
    asinh(ω/`core`), so it is about as smooth as what the transform can resolve. `freedom` is the relative
    change at each node that counts as one.
    """

    def __init__(self, nodes: Array, z: Array, core: float, freedom: Array | float = 1.0) -> None:
        self._transforms = transforms = hat_transforms(nodes, z)
        u = 2 * np.arcsinh(nodes / core)
        knots = np.arange(np.floor(u[0]), np.ceil(u[-1]) + 1)
        self._hats = np.maximum(1 - abs(u[:, None] - knots), 0) * np.reshape(freedom, (-1, 1))
        kernel = np.vstack([transforms.real, transforms.imag])
        supports = [slice(*np.searchsorted(u, [knot - 1, knot + 1])) for knot in knots]
        self._pieces = [(s, kernel[:, s] * hat[s]) for s, hat in zip(supports, self._hats.T, strict=True)]

    def transform(self, spectrum: Array) -> Array:
        """∫ dω ρ(ω)/(z − ω), of shape (len(z), n, n)."""
        return np.tensordot(self._transforms, spectrum, 1)

    def __call__(self, spectrum: Array, wanted: Array, weights: Array) -> Array:
        """The spectrum whose transform is nearest to `wanted`, in the sense of least squares.

        The matrices `weights` multiply the misfit at each point, which then counts as much as one unit of
        `freedom` at one knot.
        """
        n, weights = spectrum.shape[1], np.concatenate([weights, weights])
        growth = np.zeros((len(self._pieces), n, n), complex)  # 2 (T − 1) at the knots
        half = scaled = spectrum.astype(complex)  # T†ρ and T†ρT
        for _ in range(_STEPS):
            columns = half.reshape(len(half), -1).view(float)
            slopes = np.array([kernel @ columns[support] for support, kernel in self._pieces]).view(complex)
            slopes = weights @ slopes.reshape(len(slopes), -1, n, n)
            slopes = slopes.transpose(1, 2, 0, 3).reshape(-1, len(slopes) * n)
            misfit = wanted - self.transform(scaled)
            misfit = weights @ np.concatenate([real_part(misfit), imaginary_part(misfit)])
            goal = dagger(slopes) @ (misfit.reshape(-1, n) + slopes @ growth.reshape(-1, n))
            best = np.linalg.solve(dagger(slopes) @ slopes + np.eye(len(goal)), goal).reshape(-1, n, n)
            step = (abs(best - growth).max((1, 2)) * self._hats.max(0)).max()
            growth += (best - growth) / max(1, 2 * step)
            factor = np.eye(n) + np.tensordot(self._hats, growth, 1) / 2
            half = dagger(factor) @ spectrum
            scaled = real_part(half @ factor)
            if step < _SETTLED:
                break
        return scaled
