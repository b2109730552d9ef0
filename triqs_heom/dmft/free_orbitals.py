"""A `TightBinding` whose h_int leaves some orbitals free. The loop takes those as ligands."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..interop.structure import from_terms
from ..lattice.lattices import TightBinding
from ..lattice.shells import PartlyFree
from ..numerics.arrays import Array
from ..numerics.matrices import inverse
from .first_guess import occupations
from .model import Model
from .self_consistency import SelfConsistency

_OF_FREE_ORBITAL = {"quasiparticle_weight": 1, "real_axis_Z": 1, "mass_enhancement": 1, "scattering_rate": 0}


def interacting_part(model: Model) -> Model:
    """The model itself, unless it has free orbitals and no order."""
    if (
        type(model.lattice) is not TightBinding
        or model.h_int is None
        or model.is_magnetic
        or model.orbital_order
    ):
        return model
    orbitals = sorted({index[1] for monomial, _ in model.h_int for _, index in monomial})
    if not 0 < len(orbitals) < model.lattice.n_orbitals:
        return model
    h_int = from_terms(([(d, (s, orbitals.index(a))) for d, (s, a) in m], x) for m, x in model.h_int)
    lattice = PartlyFree(model.lattice, np.array(orbitals))
    return replace(model, lattice=lattice, h_int=h_int, filling=model.target_filling)


def restore_free_orbitals(
    model: Model,
    sums: SelfConsistency,
    mu: float,
    arrays: dict[str, Array],
    values: dict[str, Any],
    errors: dict[str, Any],
) -> None:
    """Widen the functions, the numbers and the errors of the interacting part to all orbitals."""
    lattice, part = model.lattice, sums.model.lattice
    assert isinstance(part, PartlyFree)
    (orbitals,), unit = part.functions, np.eye(lattice.n_orbitals)
    own, impurity = np.s_[..., orbitals[:, None], orbitals], dict(arrays)
    for name, x in impurity.items():
        arrays[name] = np.zeros((*x.shape[:2], *unit.shape), x.dtype)
        arrays[name][own] = x
    zeta = (sums.w + mu)[:, None, None] * unit - arrays["Sigma_w"][0]
    near, far = (zeta + 1j * k * part.resolution * unit for k in (1, 2))
    near, far = (x - lattice.levels - inverse(lattice.local(x)) for x in (near, far))
    arrays["Delta_w"][:] = 2 * near - far
    G, rough = (inverse(zeta - lattice.levels - delta) for delta in (2 * near - far, near))
    arrays["G_w"][:], arrays["G_w_error"][:] = (
        G,
        abs(G - rough) + abs(G - arrays["G_w"][0])[own].max((1, 2))[:, None, None],
    )
    arrays["G_w_error"] += impurity["G_w_error"].max(axis=(2, 3), keepdims=True)
    arrays["G_iw"][:] = lattice.local((sums.iw + mu)[:, None, None] * unit - arrays["Sigma_iw"][0])
    fillings = 2 * occupations(arrays["G_iw"][0], sums.iw).diagonal().real
    for name, free in (_OF_FREE_ORBITAL | {"orbital_filling": fillings}).items():
        for numbers, default in (values, free), (errors, errors["density"] * (name == "orbital_filling")):
            whole = default + np.zeros(len(unit))
            whole[orbitals] = numbers[name]
            numbers[name] = whole
