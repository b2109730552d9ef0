"""A block-diagonal Green's function."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from .green import Gf
from .lazy import Blocks, LazyExpr, Operation, resolve


def _blockwise(function: Callable[[Gf], Gf]) -> Callable[["BlockGf"], "BlockGf"]:
    return lambda self: self._with(function(g) for _, g in self)


class BlockGf(Blocks):
    """Named Gfs in a fixed order, such as `G["up"]` and `G["down"]`.

    Iteration yields (name, Gf). Arithmetic and `<<` act on every block.

    :param mesh: The mesh of all blocks.
    :param gf_struct: Pairs (name, size).
    :param name_list: In place of those two, the names.
    :param block_list: The Gf for each name.
    :param make_copies: Whether those are copied.
    :param name: A label.
    """

    def __init__(
        self,
        *,
        mesh: Any = None,
        gf_struct: Sequence[tuple[str, int]] | None = None,
        name_list: Iterable[str] | None = None,
        block_list: Sequence[Gf] | None = None,
        make_copies: bool = False,
        name: str = "G",
    ) -> None:
        if gf_struct is not None:
            name_list = [block for block, _ in gf_struct]
            block_list = [Gf(mesh=mesh, target_shape=(size, size), name=block) for block, size in gf_struct]
        if block_list is None:
            raise TypeError("BlockGf needs mesh and gf_struct, or name_list and block_list.")
        names = list(map(str, range(len(block_list))) if name_list is None else name_list)
        if not len(set(names)) == len(names) == len(block_list):
            raise ValueError(f"Each of the {len(block_list)} blocks needs a name of its own: got {names}.")
        for block in names:
            if not isinstance(block, str) or block == "block_names" or block.startswith("__"):
                raise ValueError(f"{block!r} cannot name a block; choose another string.")
        self._blocks = {b: g.copy() if make_copies else g for b, g in zip(names, block_list, strict=True)}
        self.name = name

    def _with(self, blocks: Iterable[Gf]) -> "BlockGf":
        return BlockGf(name_list=self._blocks, block_list=list(blocks), name=self.name)

    @property
    def indices(self) -> Iterator[str]:
        return iter(self._blocks)

    @property
    def mesh(self) -> Any:
        return next(iter(self._blocks.values())).mesh

    def __len__(self) -> int:
        return len(self._blocks)

    def __iter__(self) -> Iterator[tuple[str, Gf]]:
        return iter(self._blocks.items())

    def __getitem__(self, name: str) -> Gf:
        if name not in self._blocks:
            raise IndexError(f"There is no block {name!r}; the blocks are {list(self._blocks)}.")
        return self._blocks[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self[name] << value

    def __repr__(self) -> str:
        return "\n  ".join([f"BlockGf {self.name!r}", *(f"{name}: {g}" for name, g in self)])

    def __lshift__(self, source: Any) -> "BlockGf":
        for name, g in self:
            g << resolve(source, g, name)
        return self

    def _combine(self, operation: Operation, left: Any, right: Any) -> Any:
        if isinstance(left, LazyExpr) or isinstance(right, LazyExpr):
            return NotImplemented

        def part(term: Any, position: int, name: str) -> Any:
            return term[position] if isinstance(term, list) else resolve(term, None, name)

        return self._with(operation(part(left, i, b), part(right, i, b)) for i, b in enumerate(self._blocks))

    copy = _blockwise(Gf.copy)
    conjugate = _blockwise(Gf.conjugate)
    transpose = _blockwise(Gf.transpose)
    inverse = _blockwise(Gf.inverse)
    real = property(_blockwise(lambda g: g.real))
    imag = property(_blockwise(lambda g: g.imag))

    def zero(self) -> None:
        for _, g in self:
            g.zero()

    def density(self, beta: float | None = None) -> dict[str, Any]:
        return {name: g.density(beta) for name, g in self}

    def total_density(self, beta: float | None = None) -> complex:
        return sum(g.total_density(beta) for _, g in self)
