"""Stacks of small matrices, and the checks that every sampled hybridization goes through."""

import numpy as np

from .arrays import Array

EPSILON = float(np.finfo(float).eps)
ACAUSALITY = 0.05  # the share of wrong-signed weight that is put down to an imperfect DMFT iteration
_NOTICEABLE = 1e-4  # smaller repairs, relative to Δ, lie below any accuracy that the hierarchy reaches


def dagger(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2).conj()


def _is_diagonal(matrices: Array) -> bool:
    """For one orbital, with or without spin, LAPACK's overhead would be nearly all of the cost."""
    size = matrices.shape[-1]
    return size == 1 or (size == 2 and not (matrices[..., 0, 1].any() or matrices[..., 1, 0].any()))


def _on_diagonal(values: Array) -> Array:
    matrices = np.zeros((*values.shape, values.shape[-1]), values.dtype)
    np.einsum("...ii->...i", matrices)[:] = values
    return matrices


def inverse(matrices: Array) -> Array:
    return (
        _on_diagonal(1 / matrices.diagonal(0, -2, -1)) if _is_diagonal(matrices) else np.linalg.inv(matrices)
    )


def quotient(divisors: Array, matrices: Array) -> Array:
    """divisors⁻¹ · matrices."""
    if _is_diagonal(divisors):
        return np.asarray(matrices / divisors.diagonal(0, -2, -1)[..., None])
    return np.linalg.solve(divisors, matrices)


def eigenvalues(hermitian: Array) -> Array:
    """In no particular order."""
    return hermitian.diagonal(0, -2, -1).real if _is_diagonal(hermitian) else np.linalg.eigvalsh(hermitian)


def real_part(matrices: Array) -> Array:
    """The Hermitian matrices X in X + iY."""
    return (matrices + dagger(matrices)) * 0.5


def imaginary_part(matrices: Array) -> Array:
    """The Hermitian matrices Y in X + iY."""
    return (matrices - dagger(matrices)) * -0.5j


def magnitude(matrices: Array) -> Array:
    """The Frobenius norm of each matrix."""
    return np.linalg.norm(matrices, axis=(-2, -1))


def positive_part(hermitian: Array) -> Array:
    """Without the negative eigenvalues."""
    if _is_diagonal(hermitian):
        return np.maximum(hermitian.real, 0)
    values, vectors = np.linalg.eigh(hermitian)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :]) @ dagger(vectors))


def local_maximum(values: Array) -> Array:
    """The largest of each value and its two neighbours."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    return np.maximum(values, np.maximum(padded[:-2], padded[2:]))


def not_finite(matrices: Array) -> Array:
    """Whether each matrix holds a NaN or an infinity."""
    return np.asarray(~np.isfinite(matrices).all(axis=(-2, -1)))


def pack(hermitian: Array) -> Array:
    """Hermitian matrices as real vectors of n² entries with the same norm."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], hermitian.shape[-1] ** 2)


def unpack(vectors: Array) -> Array:
    """The inverse of `pack`."""
    size = round(vectors.shape[-1] ** 0.5)
    square = vectors.reshape(*vectors.shape[:-1], size, size)
    return real_part(square) + 1j * (square - dagger(square)) / 2


def repair(size: float, scale: float, sentence: str) -> list[str]:
    """The sentence, with size/scale as a percentage in place of {}, if that is worth a notice."""
    return [sentence.format(f"{100 * size / scale:.2g}%")] if size > _NOTICEABLE * scale else []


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
