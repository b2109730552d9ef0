"""The blocks of an impurity, and its operators and Green's functions in terms of numbered modes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..gf import BlockGf, Gf
from ..model import Polynomial
from ..model.polynomial import is_charged, normal_ordered, quadratic
from ..numerics.arrays import Array
from ..operators import Operator, c, c_dag, dagger
from .checks import PositiveCount, is_pair, validated

NAMBU = "nambu"  # the name of the block
ROUNDOFF = 1e-10  # relative; a term this small may break an operator's symmetries, and counts as zero


def _block(entry: Any) -> tuple[str, int]:
    if not is_pair(entry) or not isinstance(entry[0], str):
        raise TypeError(f"gf_struct holds pairs of a string and a size, such as ('up', 1); got {entry!r}.")
    name, size = entry
    if name == "block_names" or name.startswith("__"):
        raise ValueError(f"TRIQS reserves the block name {name!r}; choose another in gf_struct.")
    if isinstance(size, list | tuple | range):  # the form of TRIQS 3.0 lists the orbitals
        size = len(size)
    return str(name), validated(f"The size of block {name!r} in gf_struct", size, PositiveCount)


def _product(monomial: Sequence[tuple[bool, Sequence[Any]]], coefficient: complex) -> Any:
    term = Operator(1.0) * (coefficient if coefficient.imag else coefficient.real)
    for creates, indices in monomial:
        term = term * (c_dag if creates else c)(*indices)
    return term


def from_terms(terms: Any) -> Any:
    """The operator whose iteration yields `terms`."""
    return sum((_product(monomial, complex(x)) for monomial, x in terms), Operator())


def _largest_term(op: Any) -> tuple[Any, complex]:
    return max(op, key=lambda term: abs(term[1]), default=([], 0.0))


def _is_hermitian(op: Any) -> bool:
    return abs(_largest_term(op - dagger(op))[1]) <= ROUNDOFF * abs(_largest_term(op)[1])


class Structure:
    """Modes are numbered in the order of `gf_struct`."""

    def __init__(self, gf_struct: Any, is_nambu: bool = False) -> None:
        """If it `is_nambu`, the blocks of spin up and down become one, of the modes c↑ and then c↓†."""
        if isinstance(gf_struct, Mapping):
            gf_struct = list(gf_struct.items())
        if not isinstance(gf_struct, list | tuple):
            raise TypeError(f"gf_struct must be a list such as [('up', 1), ('down', 1)], not {gf_struct!r}.")
        self.blocks = [_block(entry) for entry in gf_struct]
        self.names = [name for name, _ in self.blocks]
        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError(f"gf_struct needs at least one block, and no name twice; it has {self.names}.")
        self.given, self.is_nambu = self.blocks, is_nambu
        spins = [(name, i) for name, size in self.blocks for i in range(size)]
        if is_nambu:
            if len(self.blocks) != 2 or self.blocks[0][1] != self.blocks[1][1] or NAMBU in self.names:
                raise ValueError(
                    f"nambu=True needs one block for each spin, of equal size, not {self.blocks}."
                )
            self.blocks, self.names = [(NAMBU, len(spins))], [NAMBU]
        self.modes = [(name, i) for name, size in self.blocks for i in range(size)]
        self.size = len(self.modes)
        self._numbers = {mode: number for number, mode in enumerate(self.modes)}
        self._numbers |= {mode: number for number, mode in enumerate(spins)}
        self._holes = set(spins[self.size // 2 :] if is_nambu else ())
        self.charges = np.array([-1.0 if mode in self._holes else 1.0 for mode in spins])

    def __iter__(self) -> Iterator[tuple[str, slice]]:
        """Each block's name and the range of its modes."""
        for name, size in self.blocks:
            yield name, slice(self._numbers[name, 0], self._numbers[name, 0] + size)

    def split(self, matrices: Array) -> dict[str, Array]:
        """Copies of the diagonal blocks of the last two axes."""
        return {name: np.array(matrices[..., modes, modes], dtype=complex) for name, modes in self}

    def joined(self, function: Any) -> Array:
        """The data of a BlockGf as matrices over all modes."""
        whole = np.zeros((len(function[self.names[0]].data), self.size, self.size), complex)
        for name, modes in self:
            whole[:, modes, modes] = function[name].data
        return whole

    def block_gf(self, mesh: Any, matrices: Array | None = None) -> Any:
        """A BlockGf with the diagonal blocks of `matrices`, or with zeros."""
        blocks = [Gf(mesh=mesh, target_shape=[size, size]) for _, size in self.blocks]
        if matrices is not None:
            for g, (_, modes) in zip(blocks, self, strict=True):
                g.data[...] = matrices[:, modes, modes]
        return BlockGf(name_list=self.names, block_list=blocks, make_copies=False)

    def check_block_gf(self, name: str, function: Any) -> None:
        if not isinstance(function, BlockGf):
            raise TypeError(f"{name} must be a BlockGf, not {type(function).__name__}.")
        shapes = {block: tuple(g.target_shape) for block, g in function}
        if shapes != {block: (size, size) for block, size in self.blocks}:
            raise ValueError(f"{name} has the blocks {shapes}, which do not match gf_struct = {self.blocks}.")

    def per_block(self, name: str, values: Any, times_identity: bool = False) -> list[Array]:
        """One matrix for each block, from a dict or a list. With `times_identity`, a number fits any size."""
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise ValueError(f"{name} has the blocks {list(values)}, but gf_struct has {self.names}.")
            values = [values[block] for block in self.names]
        if len(values) != len(self.blocks):
            raise ValueError(f"{name} has {len(values)} entries; give one for each of {self.names}.")
        matrices = []
        for (block, size), value in zip(self.blocks, values, strict=True):
            matrix = np.array(np.asarray(value).tolist())  # TRIQS's block_matrix_from_op gives objects
            if matrix.dtype.kind not in "iufc":
                raise TypeError(f"{name} must hold numbers for block {block!r}, not {value!r}.")
            matrix = matrix * np.eye(size) if times_identity and not matrix.ndim else np.atleast_2d(matrix)
            if matrix.shape != (size, size):
                raise ValueError(f"{name} has shape {matrix.shape} for block {block!r} of size {size}.")
            matrices.append(matrix)
        return matrices

    def polynomial(self, name: str, op: Any) -> Polynomial:
        if isinstance(op, Number) and op == 0:
            return {}
        if not isinstance(op, Operator):
            raise TypeError(
                f"{name} must be an operator, such as U * n('up', 0) * n('down', 0), not {type(op).__name__}."
            )
        polynomial: Polynomial = {}
        for monomial, x in op:
            if not np.isfinite(x):
                raise ValueError(f"{name} has a coefficient that is {x}; check how it was computed.")
            for _, indices in monomial:
                if tuple(indices) not in self._numbers:
                    raise ValueError(
                        f"{name} has the index {tuple(indices)}, which is not in gf_struct = {self.given}. "
                        "An index is a block's name and an integer below its size."
                    )
            polynomial[
                tuple((bool(d) != (tuple(i) in self._holes), self._numbers[tuple(i)]) for d, i in monomial)
            ] = complex(x)
        return normal_ordered(polynomial) if self.is_nambu else polynomial

    def expectation(self, op: Any, average: Callable[[Polynomial], Any]) -> Any:
        """The `average` of the user's operator, which is made real if that is Hermitian."""
        values = average(polynomial := self.polynomial("The argument of expectation", op))
        return values.real if not polynomial or _is_hermitian(op) else values

    def filled_together(self, products: Any) -> tuple[tuple[int, ...], ...]:
        """The modes in each of the products of densities that the keyword `exclude` lists."""
        groups = []
        for op in products:
            terms = list(self.polynomial("An entry of exclude", op))
            created, removed = ({i for m in terms for d, i in m if d == kind} for kind in (True, False))
            if len(terms) != 1 or created != removed or len(created) < 2:
                raise ValueError(
                    f"exclude lists products of densities, such as n('up', 0) * n('down', 0); got {op}."
                )
            groups.append(tuple(sorted(created)))
        return tuple(groups)

    def operator(self, polynomial: Polynomial) -> Any:
        return from_terms(([(d, self.modes[i]) for d, i in m], x) for m, x in polynomial.items())

    def hamiltonian(self, name: str, op: Any) -> Polynomial:
        """An operator that must be Hermitian and conserve the number of particles."""
        if not self.polynomial(name, op):
            return {}
        if not _is_hermitian(op):
            excess = {str(monomial): abs(x) for monomial, x in op - dagger(op)}
            term = _product(*max(op, key=lambda term: excess.get(str(term[0]), 0)))
            raise ValueError(
                f"{name} is not Hermitian: the term {term} is not matched by its conjugate. "
                "Add the conjugate, or correct the coefficient."
            )
        polynomial = self.polynomial(name, 0.5 * (op + dagger(op)))
        negligible = ROUNDOFF * abs(_largest_term(op)[1])
        for monomial, x in polynomial.items():
            if is_charged(term := {monomial: x}) and abs(x) > negligible:
                if self.is_nambu:
                    raise ValueError(f"With nambu=True, {name} must conserve N↑ − N↓.")
                raise ValueError(
                    f"{name} does not conserve particle number: it has the term {self.operator(term)}. "
                    "For singlet pairing, make the Solver with nambu=True."
                )
        return {m: x for m, x in polynomial.items() if not is_charged({m: x})}

    def levels(self, h_loc0: Any) -> Array:
        """The matrix h of Σ h[i, j] c†_i c_j, from that operator or from one matrix for each block."""
        if isinstance(h_loc0, list | tuple | Mapping) or (isinstance(h_loc0, np.ndarray) and h_loc0.ndim):
            matrix = block_diag(*self.per_block("h_loc0", h_loc0))
            if not np.isfinite(matrix).all():
                raise ValueError("h_loc0 holds NaN or infinity; check how it was computed.")
            h_loc0 = self.operator(quadratic(matrix))
        levels = np.zeros((self.size, self.size), dtype=complex)
        for monomial, x in self.hamiltonian("h_loc0", h_loc0).items():
            if len(monomial) > 2:
                term = self.operator({monomial: x})
                raise ValueError(f"h_loc0 must be quadratic, but has the term {term}. Move that to h_int.")
            if monomial:
                levels[monomial[0][1], monomial[1][1]] = x
        return levels
