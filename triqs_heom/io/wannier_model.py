"""From Wannier90's files and the user's shells to a lattice."""

import re
from collections.abc import Sequence
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..lattice.hoppings import likely_positions
from ..lattice.lattices import MAX_ORBITALS, reads
from ..lattice.shells import MAX_FUNCTIONS, Crystal, checked_shells
from ..lattice.sites import Centres, by_site, doubts, has_time_reversal, spinor_doubts
from ..lattice.wannier import Wannier
from ..numerics.arrays import Array
from .files import FilePath
from .hr_file import hermitian, read_hoppings
from .text import interpreting
from .wannier_geometry import Beside


def read_wannier(
    path: FilePath, shells: Sequence[str | Sequence[int]] = (), *, spinors: bool = False, soc: float = 0.0
) -> Wannier | Crystal:
    """Read a NAME_hr.dat file and the files beside it.

    A damaged file raises ValueError. A warning tells of a small repair, and of a model whose nature the file
    leaves open.

    :param path: The file.
    :param shells: For each shell a text such as "1-3" or "1,3,5", which counts the file's functions from 1,
        or a list of indices from 0. The other functions are ligands. If it is left out, the file must be one
        shell.
    :param spinors: As in `Crystal`.
    :param soc: As in `Crystal`.
    :returns: A `Wannier` or a `Crystal`, in the file's unit of energy.
    """
    if isinstance(shells, str):
        shells = [shells]
    with interpreting(path) as notices:
        beside = Beside(Path(path))
        vectors, t = hermitian(*beside.shifted(*read_hoppings(path)), notices)
        count, cell = t.shape[1], beside.cell()
        centres, given = (
            beside.centres(count, cell),
            [parse_shell(x) if isinstance(x, str) else x for x in shells],
        )
        if given:
            functions = checked_shells(given, count, spinors)
            notices += _objections(vectors, t, functions, spinors, centres)
        else:
            functions = [_one_shell(vectors, t, spinors, centres, notices)]
        geometry: dict[str, Any] = {"cell": cell, "path": beside.path()}
        if not (spinors or soc) and np.array_equal(functions[0], range(count)):
            lattice = Wannier(vectors, t, **geometry)
            lattice.doubt = ""
            return lattice
        if centres and cell is not None:
            geometry["positions"] = _unwrapped(centres.functions @ np.linalg.inv(cell), vectors, t, functions)
        return Crystal(vectors, t, [x.tolist() for x in functions], spinors, soc, **geometry)


@reads(
    "wannier",
    shell=(list, "A correlated shell, such as 1-3 or 1,3,5; once for each. Other functions are ligands."),
    spinors=(bool, "The functions are spinors, and a shell lists those of spin up first."),
    soc=(float, "Add this times L.S to each t2g or d shell."),
    path=(str, "Corners for A(k, w), such as 'G 0 0 0, X 1/2 0 0, M 1/2 1/2 0'."),
)
def read_for_command(path: Path, options: dict[str, Any]) -> tuple[Wannier | Crystal, str]:
    """A material, from Wannier90's FILE_hr.dat.

    Without --shell the file must be one shell of one to five orbitals. The interaction is Kanamori's unless
    --slater or --density-density is given. U, J, T and mu are in the file's unit of energy.
    """
    lattice = read_wannier(path, options["shell"], spinors=options["spinors"], soc=options["soc"] or 0.0)
    levels = (lattice.on_site.diagonal().real[shell] for shell in lattice.functions)
    parts = [
        f"{size} orbital(s) at {', '.join(f'{x:.4f}' for x in own[:size])}"
        for size, own in zip(lattice.shell_sizes, levels, strict=True)
    ]
    parts += [f"{lattice.n_ligands} ligand function(s)"] * bool(lattice.n_ligands)
    return lattice, "{}: {}; bands from {:.3f} to {:.3f}.".format(path, "; ".join(parts), *lattice.band_edges)


def parse_shell(text: str) -> list[int]:
    """The indices from 0, for numbers and ranges from 1 such as "1-3,7"."""
    functions: list[int] = []
    for part in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split() or [""]:
        ends = [*map(int, part.split("-"))] if re.fullmatch(r"[0-9]{1,9}(-[0-9]{1,9})?", part) else [0]
        if not 1 <= ends[0] <= ends[-1] <= MAX_FUNCTIONS:
            raise InputError(f"{text[:40]!r} is not a shell; count its functions from 1, as in 1-3 or 1,3,5.")
        functions += range(ends[0] - 1, ends[-1])
    return functions


def spelled(shell: Array) -> str:
    """The inverse of `parse_shell`."""
    runs = [[x + 1 for _, x in run] for _, run in groupby(enumerate(shell), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _options(shells: list[Array]) -> str:
    return " ".join(f"--shell {spelled(shell)}" for shell in shells)


def _spin_orders(vectors: Array, t: Array, functions: Array) -> list[Array]:
    """Those of the two usual orders in which time reversal holds, with spin up first."""
    orders = {tuple(functions), (*functions[::2], *functions[1::2])} if len(functions) % 2 == 0 else set()
    return [np.array(order) for order in sorted(orders) if has_time_reversal(vectors, t, np.array(order))]


def _objections(
    vectors: Array, t: Array, shells: list[Array], spinors: bool, centres: Centres | None
) -> list[str]:
    """The user's shells stand, but what clearly speaks against them is told."""
    found = []
    for shell in shells:
        found += [x.text for x in doubts(vectors, t, shell, centres) if x.is_certain][:1]
        if spinors and not has_time_reversal(vectors, t, shell):
            found.append(
                f"The shell {spelled(shell)} breaks time reversal, unless its spins are in another order."
            )
            found[-1] += "".join(
                f" {_options([x])} keeps it." for x in _spin_orders(vectors, t, np.sort(shell))
            )
    return found


def _one_shell(vectors: Array, t: Array, spinors: bool, centres: Centres | None, notices: list[str]) -> Array:
    """All functions, if they can be one shell. Otherwise the error says which options would fit."""
    every, sites = np.arange(t.shape[1]), by_site(vectors, t, centres)
    most = MAX_ORBITALS * (1 + spinors)
    found = [*doubts(vectors, t, every, centres)] if len(every) <= most else []
    if not spinors and not any(x.is_certain for x in found):
        found += spinor_doubts(vectors, t)
    found.sort(key=lambda doubt: not doubt.is_certain)
    seem_spinors = any(x.are_spinors and (x.is_certain or len(every) <= most) for x in found[:1])
    if (spinors or seem_spinors) and not any(len(site) % 2 for site in sites):
        fits = [(_spin_orders(vectors, t, site) or [site]) for site in sites]
        advice = " or ".join(dict.fromkeys(f"--spinors {_options([x[k] for x in fits])}" for k in (0, -1)))
    else:
        # A coarse mesh of k points hides distances. What is then too large for a shell is split at its gaps.
        parts = (np.split(x, 1 + np.flatnonzero(np.diff(x) > 1)) if len(x) > most else [x] for x in sites)
        sites = sorted(chain(*parts), key=min)
        advice = _options(sites if len(sites) > 1 else [*every[:, None]])
    advice = f"These would fit, without any that are ligands: {advice}"
    if len(every) > most or (found and found[0].is_certain):
        cause = (
            found[0].text if len(every) <= most else f"Its {len(every)} functions are more than one shell."
        )
        raise ValueError(f"{cause} Name the correlated shells. {advice}")
    if spinors:
        if len(orders := _spin_orders(vectors, t, every)) != 1:
            raise ValueError(
                f"does not show which spinors have spin up. Name the shell, with those first. {advice}"
            )
        every = orders[0]
    if found:
        notices.append(f"{found[0].text} To confirm that, give {_options([every])}. {advice}")
    return every


def _unwrapped(places: Array, vectors: Array, t: Array, shells: list[Array]) -> Array:
    """Each centre in the cell in which the hoppings have it, whatever `translate_home_cell` did."""
    offsets = likely_positions(vectors, t, shells) - places
    return np.asarray(places + np.rint(offsets - offsets[0]))
