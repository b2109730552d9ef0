"""The checks that every sampled hybridization goes through."""

import numpy as np

from ...numerics.arrays import EPSILON, NOTICEABLE, Array
from ...numerics.matrices import magnitude

ACAUSALITY = 0.05  # the share of wrong-signed weight that is put down to an imperfect DMFT iteration


def not_finite(matrices: Array) -> Array:
    """Whether each matrix holds a NaN or an infinity."""
    return np.asarray(~np.isfinite(matrices).all(axis=(-2, -1)))


def repair(size: float, scale: float, sentence: str) -> list[str]:
    """The sentence, with size/scale as a percentage in place of {}, if that is worth a notice."""
    return [sentence.format(f"{100 * size / scale:.2g}%")] if size > NOTICEABLE * scale else []


def check_reservoir(beta: float, mu: float = 0.0) -> None:
    if not (np.isfinite(beta) and beta > 0):
        raise ValueError(f"beta = {beta} is no inverse temperature: give a finite beta > 0.")
    if not np.isfinite(mu):
        raise ValueError(f"mu = {mu} is no Fermi level: give a finite number.")


def check_finite(mesh: Array, delta: Array, variable: str) -> None:
    bad = not_finite(delta)
    if bad.any():
        raise ValueError(
            f"The hybridization is NaN or infinite at {bad.sum()} of {len(bad)} mesh points, first at "
            f"{variable} = {mesh[bad][0]:.6g}. Check how the input was computed."
        )


def checked_samples(
    mesh: Array, delta: Array, roundoff: Array | float | None, least: int
) -> tuple[Array, Array, Array]:
    """Copies of the mesh and the data, and the absolute round-off error at each point."""
    if np.iscomplexobj(mesh):
        raise TypeError("The mesh is complex: give its points as real numbers (ωₙ, not iωₙ).")
    mesh, delta = np.array(mesh, dtype=float), np.array(delta, dtype=complex)
    if mesh.ndim != 1 or delta.ndim != 3 or delta.shape[:2] != (len(mesh), delta.shape[2]) or not delta.size:
        raise ValueError(
            f"A hybridization of shape {delta.shape} does not go with a mesh of shape {mesh.shape}: "
            "give one n × n matrix per mesh point."
        )
    if len(mesh) < least or not np.isfinite(mesh).all():
        raise ValueError(f"The mesh is too short or not finite: give at least {least} finite points.")
    given = np.asarray(0.0 if roundoff is None else roundoff, dtype=float)
    if given.shape not in ((), mesh.shape) or (given < 0).any():
        raise ValueError("roundoff is an absolute error: give one number ≥ 0, or one per mesh point.")
    own = 4 * EPSILON * magnitude(np.where(np.isfinite(delta), delta, 0))
    return mesh, delta, np.maximum(own, np.where(np.isfinite(given), given, 0))
