"""The five Green's functions through which a bath can be given, and which of them the user wrote to.

TRIQS does not tell when a Green's function is filled, so each is compared with its contents after the
last solve. That solve also overwrote the other four with the bath that it used, so that returning to
an earlier input with its earlier values shows up as a change.
"""

from collections.abc import Callable, Mapping
from typing import Any

from ..gf import BlockGf
from . import meshes
from .structure import Structure

AXES = {
    "Delta_w": meshes.REAL,
    "G0_w": meshes.REAL,
    "G0_iw": meshes.MATSUBARA,
    "Delta_iw": meshes.MATSUBARA,
    "Delta_tau": meshes.TIME,
}

Restate = Callable[[str, Any], Any]  # from an input's name and mesh to the last bath in that form


def _contents(function: Any) -> list[bytes]:
    return [g.data.tobytes() for _, g in function]


class Inputs:
    """An input comes into being when it is first asked for, so that unused ones cost nothing."""

    def __init__(self, structure: Structure, beta: float, default_meshes: Mapping[str, Any]) -> None:
        self._structure, self._beta, self._meshes = structure, beta, default_meshes
        self._functions: dict[str, Any] = {}
        self._unwritten: dict[str, list[bytes]] = {}  # an input that was assigned to has no entry
        self._restate: Restate | None = None
        self.last_used: str | None = None

    def __getitem__(self, name: str) -> Any:
        if name not in self._functions:
            mesh = self._meshes[AXES[name]]
            function = self._restate(name, mesh) if self._restate else self._structure.block_gf(mesh)
            self._functions[name], self._unwritten[name] = function, _contents(function)
        return self._functions[name]

    def assign(self, name: str, value: Any) -> None:
        """Assignment copies, and unlike `<<` it may bring another mesh on the same axis."""
        if not isinstance(value, BlockGf):
            raise TypeError(f"Fill {name} with <<, or assign a BlockGf; got {type(value).__name__}.")
        self._structure.check_block_gf(name, value)
        for _, g in value:
            if meshes.axis(g.mesh, self._beta, name) != AXES[name]:
                kind = type(g.mesh).__name__
                raise ValueError(f"{name} needs a mesh on the {AXES[name]} axis, not {kind}.")
        current = self._functions.get(name)
        if current is None or not meshes.alike(current, value):
            current = self._functions[name] = self._structure.block_gf(value.mesh)
        current << value
        self._unwritten.pop(name, None)

    def written(self) -> list[str]:
        return [name for name, g in self._functions.items() if _contents(g) != self._unwritten.get(name)]

    def choose(self, leads_given: bool) -> str | None:
        """The input that a solve is to use, if any. One that was cleared gives way to any other."""
        written = self.written()
        filled = [name for name in written if any(g.data.any() for _, g in self[name])]
        if len(filled) + leads_given > 1:
            raise ValueError(
                f"{' and '.join(filled + ['leads'] * leads_given)} were given at once; solve takes one. "
                f"Clear the one that you do not mean, for example with S.{filled[0]}.zero()."
            )
        if leads_given:
            return None
        cleared = [name for name in written if name.startswith("Delta") or name == self.last_used]
        return next(iter(filled + cleared), self.last_used)

    def overwrite(self, used: str | None, restate: Restate) -> None:
        """Write a solve's bath into all inputs but the one that it `used`. If that fails, nothing changes."""
        if used is not None or self.last_used is None:  # leads leave an earlier input as it is
            others = {name: restate(name, g.mesh) for name, g in self._functions.items() if name != used}
            for name, function in others.items():
                self._functions[name] << function
            self.last_used, self._restate = used, restate
        self._unwritten = {name: _contents(g) for name, g in self._functions.items()}

    def to_dict(self) -> dict[str, Any]:
        names = list(AXES if self._restate else self._functions)
        functions = {name: self[name] for name in names}
        return {"functions": functions, "written": self.written(), "last_used": self.last_used or "none"}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._functions = {name: g.copy() for name, g in stored["functions"].items()}
        self._unwritten = {n: _contents(g) for n, g in self._functions.items() if n not in stored["written"]}
        self.last_used = stored["last_used"] if stored["last_used"] in AXES else None
