"""Run solid_dmft with this solver in the place of cthyb.

    python -m triqs_heom.solid_dmft [--accuracy X] [CONFIGURATION]

solid_dmft takes no plugins, and much of its behaviour hangs on the solver's type being "cthyb". All that
it imports for that type is `triqs_cthyb.solver` and `triqs_cthyb.version`, so those names are answered
here, in this process only and only on request.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any

import click

from .gf import dyson
from .interop import keywords
from .interop.backend import backend
from .solver import Solver
from .version import version

__all__ = ["replace_cthyb"]

_MESH_KEYWORDS = ("n_w", "w_min", "w_max")


class _SolverForSolidDmft(Solver):
    _hdf5_format_ = Solver._hdf5_format_  # the options are among the stored keywords
    options: dict[str, Any] = {}

    def __init__(self, *arguments: Any, **given: Any) -> None:
        given.update({k: v for k, v in self.options.items() if k in _MESH_KEYWORDS})
        super().__init__(*arguments, **given)

    def solve(self, h_int: Any, h_loc0: Any = None, **options: Any) -> None:
        options.update({k: v for k, v in self.options.items() if k not in _MESH_KEYWORDS})
        super().solve(h_int, h_loc0, **options)
        # solid_dmft takes Σ from G and its own G0. This G gives it our Σ, free of the bath fit's error.
        self.G_iw << dyson(G0_iw=self.G0_iw, Sigma_iw=self.Sigma_iw)


def replace_cthyb(**options: Any) -> None:
    """Make solid_dmft's solver type "cthyb" mean this solver. Call it before importing solid_dmft.

    `options` are keywords of `solve`, such as `accuracy`, and `n_w`, `w_min` and `w_max`.
    """
    keywords.checked({name: value for name, value in options.items() if name not in _MESH_KEYWORDS})
    interface = sys.modules.get("solid_dmft.dmft_tools.solver")
    if (
        interface is not None
        and getattr(sys.modules.get("triqs_cthyb"), "Solver", None) is not _SolverForSolidDmft
    ):
        raise ValueError("solid_dmft has already chosen its solvers; call replace_cthyb before importing it.")
    _SolverForSolidDmft.options = options
    contents: dict[str, dict[str, Any]] = {
        "triqs_cthyb": {"Solver": _SolverForSolidDmft},
        "triqs_cthyb.solver": {"Solver": _SolverForSolidDmft},
        "triqs_cthyb.version": {"version": f"triqs_heom {version}", "triqs_cthyb_hash": "triqs_heom"},
    }
    installed = find_spec("triqs_cthyb")
    for name, attributes in contents.items():
        sys.modules[name] = module_from_spec(ModuleSpec(name, None, is_package="." not in name))
        vars(sys.modules[name]).update(attributes)
    if installed:  # solid_dmft's Hubbard-I solver borrows cthyb's `tail_fit` and `util`
        sys.modules["triqs_cthyb"].__path__.extend(installed.submodule_search_locations or [])


@click.command()
@click.argument("configuration", required=False)
@click.option("--accuracy", type=click.FloatRange(0, min_open=True), help="Wanted relative error of G(iωₙ).")
def _main(configuration: str | None, accuracy: float | None) -> None:
    """Run solid_dmft on CONFIGURATION, solving each impurity of type "cthyb" with triqs_heom."""
    replace_cthyb(**({} if accuracy is None else {"accuracy": accuracy}))
    if backend.name != "triqs":
        raise click.ClickException("solid_dmft needs TRIQS itself, which does not import here. Install both.")
    try:
        from solid_dmft.main import main
    except ModuleNotFoundError as error:
        raise click.ClickException(
            f"solid_dmft does not import ({error}). Install it beside TRIQS."
        ) from None
    main(["solid_dmft", *filter(None, [configuration])])


if __name__ == "__main__":
    _main()
