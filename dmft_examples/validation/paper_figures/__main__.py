"""Redraw the results of Li et al., Phys. Rev. Lett. 109, 266403 (2012).

    python dmft_examples/validation/paper_figures FOLDER [NAMES...]

Figures go to FOLDER and the numbers behind each claim to the terminal. Every calculation is kept in
FOLDER/cache, so a second run only draws. The comparison with CT-HYB needs pyalps or triqs_cthyb.
"""

import resource
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for diagonalization.py

import click
import coupled
import kondo
import spectra
import tables
from calculations import Cache

RESULTS = {
    "tables": tables.occupations,
    "tiers": spectra.tiers,
    "temperatures": spectra.temperatures,
    "interactions": spectra.interactions,
    "conductance": kondo.conductance,
    "asymmetric": kondo.asymmetric_conductance,
    "tail": kondo.tail,
    "two_impurities": coupled.two_impurities,
    "three_impurities": coupled.three_impurities,
}


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(RESULTS)))
def main(folder: Path, names: tuple[str, ...]) -> None:
    cache = Cache(folder / "cache")
    for name in names or RESULTS:
        print(f"== {name}", flush=True)
        before = cache.core_seconds
        if figure := RESULTS[name](cache):
            figure.savefig(folder / f"paper_{name}.png", dpi=80)
        print(f"{cache.core_seconds - before:.0f} core-seconds", flush=True)
    peak = max(cache.peak_megabytes, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
    print(f"== in all {cache.core_seconds / 60:.1f} core-minutes and {peak:.0f} MB, cached results included")


if __name__ == "__main__":
    main()
