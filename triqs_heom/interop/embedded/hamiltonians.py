"""The density-density, Kanamori and Slater interactions, in TRIQS's conventions."""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations, product
from math import factorial

import numpy as np
from numpy.polynomial import legendre
from scipy.special import lpmv

from ...numerics.arrays import ROUND_OFF, Array
from .operators import Indices, Operator, c, c_dag, n

# By angular momentum, F² to F²ˡ for a Hund's coupling of one, in the usual atomic ratios.
_RADIAL = {
    1: np.array([5.0]),
    2: np.array([1, 0.63]) * 14 / 1.63,
    3: np.array([1, 451 / 675, 1001 / 2025]) * 6435 / (286 + 195 * 451 / 675 + 250 * 1001 / 2025),
}
# The cubic harmonics in their order: m stands for cos mφ, and −m for sin mφ.
_CUBIC = {0: [0], 1: [1, -1, 0], 2: [-2, -1, 0, 1, 2], 3: [3, 2, 1, 0, -1, -2, -3]}


def U_matrix_kanamori(
    n_orb: int, U_int: float, J_hund: float, Up_int: float | None = None
) -> tuple[Array, Array]:
    """Kanamori's repulsions, as matrices over the orbitals.

    :param n_orb: The number of orbitals.
    :param U_int: The value of U.
    :param J_hund: The value of J.
    :param Up_int: U′, by default U − 2J.
    :returns: That of equal spins, with U′ − J off the diagonal, and that of opposite spins, with U on it and
        U′ off it.
    """
    between = U_int - 2 * J_hund if Up_int is None else Up_int
    same_orbital = np.eye(n_orb, dtype=bool)
    return np.where(same_orbital, 0.0, between - J_hund), np.where(same_orbital, float(U_int), between)


def _naming(off_diag: bool | None, table: Mapping[Indices, Indices] | None) -> Callable[[str, int], Indices]:
    if table is not None:
        return lambda spin, a: table[spin, a]
    if off_diag is None:
        raise ValueError("Give off_diag or map_operator_structure, to say how the modes are named.")
    return lambda spin, a: (spin, a) if off_diag else (f"{spin}_{a}", 0)


def h_int_density(
    spin_names: Sequence[str],
    n_orb: int,
    U: Array,
    Uprime: Array,
    off_diag: bool | None = None,
    map_operator_structure: Mapping[Indices, Indices] | None = None,
) -> Operator:
    """½ Σ U[a, b] n(σ, a) n(σ, b) + ½ Σ Uprime[a, b] n(σ, a) n(−σ, b), over spins σ and orbitals a and b.

    :param spin_names: The two spins.
    :param n_orb: The number of orbitals.
    :param U: The repulsion of equal spins, as from `U_matrix_kanamori`.
    :param Uprime: That of opposite spins.
    :param off_diag: If true, the modes are (spin, a), with one block for each spin. Otherwise they are
        (f"{spin}_{a}", 0).
    :param map_operator_structure: Maps (spin, a) to any other modes.
    :returns: An `Operator`.
    """
    mode = _naming(off_diag, map_operator_structure)
    h = Operator()
    for (s, a), (t, b) in product(product(spin_names, range(n_orb)), repeat=2):
        h += (U if s == t else Uprime)[a][b] / 2 * n(*mode(s, a)) * n(*mode(t, b))
    return h


def h_int_kanamori(
    spin_names: Sequence[str],
    n_orb: int,
    U: Array,
    Uprime: Array,
    J_hund: float,
    off_diag: bool | None = None,
    map_operator_structure: Mapping[Indices, Indices] | None = None,
) -> Operator:
    """`h_int_density` + J Σ (a†↑ a†↓ b↓ b↑ − a†↑ a↓ b†↓ b↑), over ordered pairs of different orbitals.

    The two terms are the pair hopping and the spin flip.

    :param spin_names: The two spins.
    :param n_orb: The number of orbitals.
    :param U: The repulsion of equal spins, as from `U_matrix_kanamori`.
    :param Uprime: That of opposite spins.
    :param J_hund: The value of J.
    :param off_diag: If true, the modes are (spin, a), with one block for each spin. Otherwise they are
        (f"{spin}_{a}", 0).
    :param map_operator_structure: Maps (spin, a) to any other modes.
    :returns: An `Operator`.

    >>> from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori
    >>> h_int = h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 4.0, 0.5), 0.5, off_diag=True)
    >>> len(list(h_int))  # six products of densities, two pair hoppings and two spin flips
    10
    """
    mode = _naming(off_diag, map_operator_structure)
    h = h_int_density(spin_names, n_orb, U, Uprime, off_diag, map_operator_structure)
    for (s, t), (a, b) in product(permutations(spin_names, 2), permutations(range(n_orb), 2)):
        pair_hopping = c_dag(*mode(s, a)) * c_dag(*mode(t, a)) * c(*mode(t, b)) * c(*mode(s, b))
        spin_flip = c_dag(*mode(s, a)) * c(*mode(t, a)) * c_dag(*mode(t, b)) * c(*mode(s, b))
        h += J_hund / 2 * (pair_hopping - spin_flip)
    return h


def U_matrix_slater(
    l: int,  # noqa: E741
    radial_integrals: Sequence[float] | None = None,
    U_int: float | None = None,
    J_hund: float | None = None,
    basis: str = "spherical",
    T: Array | None = None,
) -> Array:
    """The Coulomb tensor of a shell, for `h_int_slater`.

    :param l: The angular momentum.
    :param radial_integrals: F⁰, F², …, F²ˡ.
    :param U_int: In their place, U.
    :param J_hund: J, beside that U.
    :param basis: "spherical", with m from −l to l; "cubic", which for a d shell is xy, yz, z², xz, x² − y²;
        or "other".
    :param T: For "other", orbital a is Σ T[a, m] Y(l, m).
    :returns: U[a, b, c, d].
    """
    if radial_integrals is None:
        if U_int is None or J_hund is None or l not in _RADIAL:
            raise ValueError("Give radial_integrals, or for l from 1 to 3 both U_int and J_hund.")
        radial_integrals = [U_int, *J_hund * _RADIAL[l]]
    if len(radial_integrals) != l + 1:
        raise ValueError(f"l = {l} needs {l + 1} radial_integrals, but {len(radial_integrals)} were given.")
    if basis not in ("spherical", "cubic", "other") or (basis == "other" and T is None):
        raise ValueError(f"basis is {basis!r}; give 'spherical', 'cubic', or 'other' with a matrix T.")

    # These points integrate the product of two orbitals and a multipole exactly.
    heights, weights = legendre.leggauss(2 * l + 1)
    angles = np.linspace(0, 2 * np.pi, 4 * l + 1, endpoint=False)
    z, phi = (x.ravel() for x in np.meshgrid(heights, angles, indexing="ij"))
    orbitals = np.array([_harmonic(l, m, z, phi) for m in range(-l, l + 1)])
    if basis == "cubic":
        orbitals = np.array([(-1) ** m * (1j if m > 0 else 1) * orbitals[l + abs(m)] for m in _CUBIC[l]])
        orbitals = np.where(np.array(_CUBIC[l])[:, None], np.sqrt(2) * orbitals.imag, orbitals.real)
    elif basis == "other":
        orbitals = np.asarray(T) @ orbitals
    pairs = orbitals.conj()[:, None] * orbitals * np.repeat(weights, len(angles)) / (2 * len(angles))
    cosines = np.outer(z, z) + np.sqrt(np.outer(1 - z**2, 1 - z**2)) * np.cos(phi[:, None] - phi)
    repulsion = legendre.legval(cosines, np.kron(radial_integrals, [1, 0]))
    U = np.einsum("acp,bdp->abcd", pairs @ repulsion, pairs)
    U[abs(U) < ROUND_OFF * abs(U).max()] = 0
    return np.asarray(U if abs(U.imag).max() > ROUND_OFF * abs(U).max() else U.real)


def _harmonic(l: int, m: int, z: Array, phi: Array) -> Array:  # noqa: E741
    """Y(l, m) with the phase of Condon and Shortley, and with the mean square one."""
    size = np.sqrt((2 * l + 1) * factorial(l - m) / factorial(l + m))
    return np.asarray(size * lpmv(m, l, z) * np.exp(1j * m * phi))


def h_int_slater(
    spin_names: Sequence[str],
    n_orb: int,
    U_matrix: Array,
    off_diag: bool | None = None,
    map_operator_structure: Mapping[Indices, Indices] | None = None,
    complex: bool = False,
) -> Operator:
    """½ Σ U_matrix[a, b, c, d] c†(σ, a) c†(σ′, b) c(σ′, d) c(σ, c).

    :param spin_names: The two spins.
    :param n_orb: The number of orbitals.
    :param U_matrix: As from `U_matrix_slater`.
    :param off_diag: If true, the modes are (spin, a), with one block for each spin. Otherwise they are
        (f"{spin}_{a}", 0).
    :param map_operator_structure: Maps (spin, a) to any other modes.
    :param complex: Allows a tensor that is not real.
    :returns: An `Operator`.
    """
    mode, U = _naming(off_diag, map_operator_structure), np.asarray(U_matrix)[(slice(n_orb),) * 4]
    if not complex and abs(U.imag).max() > ROUND_OFF * abs(U).max():
        raise RuntimeError("U_matrix is not real. If that is meant, give complex=True.")
    terms = []
    for (a, b, e, f), s, t in product(np.argwhere(U).tolist(), spin_names, spin_names):
        factors = (True, mode(s, a)), (True, mode(t, b)), (False, mode(t, f)), (False, mode(s, e))
        terms.append((factors, (U if complex else U.real)[a, b, e, f] / 2))
    return Operator.from_terms(terms)
