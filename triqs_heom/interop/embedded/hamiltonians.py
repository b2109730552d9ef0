"""The density-density and Kanamori interactions."""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations, product

import numpy as np

from ...numerics.arrays import Array
from .operators import Operator, c, c_dag, n

Mode = tuple[str, int]


def U_matrix_kanamori(
    n_orb: int, U_int: float, J_hund: float, Up_int: float | None = None
) -> tuple[Array, Array]:
    """The repulsion between equal spins and that between opposite spins, as matrices over the orbitals.

    The first is U − 3J off the diagonal. The second is U on the diagonal and U − 2J off it.
    """
    between = U_int - 2 * J_hund if Up_int is None else Up_int
    same_orbital = np.eye(n_orb, dtype=bool)
    return np.where(same_orbital, 0.0, between - J_hund), np.where(same_orbital, float(U_int), between)


def _naming(off_diag: bool | None, table: Mapping[Mode, Mode] | None) -> Callable[[str, int], Mode]:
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
    map_operator_structure: Mapping[Mode, Mode] | None = None,
) -> Operator:
    """½ Σ U[a, b] n(σ, a) n(σ, b) + ½ Σ Uprime[a, b] n(σ, a) n(−σ, b), over spins σ and orbitals a and b.

    `U_matrix_kanamori` gives the two matrices. With `off_diag=True` the modes are (spin, a), one block for
    each spin; with False they are (f"{spin}_{a}", 0). `map_operator_structure` maps (spin, a) to any others.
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
    map_operator_structure: Mapping[Mode, Mode] | None = None,
) -> Operator:
    """`h_int_density` + J Σ (a†↑ a†↓ b↓ b↑ − a†↑ a↓ b†↓ b↑), over ordered pairs of different orbitals.

    The two terms are the pair hopping and the spin flip.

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
