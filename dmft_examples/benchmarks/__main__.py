"""Run the benchmarks of doc/benchmarks.md, each in a process of its own. Keep the machine idle meanwhile.

    python dmft_examples/benchmarks [NAMES...] [--script FILE]

With no names, all are run but qutip, and changed_import only with a script. They need the extras `peers`
and `petsc`, and mpirun.
"""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from shutil import which

import click

# The script with its arguments, and the modules or programs that it needs
BENCHMARKS = {
    "quick": (["stationary.py", "quick"], []),
    "monte_carlo": (["monte_carlo.py"], ["pyalps"]),
    "doped": (["monte_carlo.py", "100", "-0.5"], ["pyalps"]),
    "changed_import": (["changed_import.py"], ["triqs_cthyb"]),
    "stationary": (["stationary.py", "scipy", "tier5"], []),
    "cold_loop": (["cold_loop.py"], ["pyalps"]),
    "hubbard_map": (["hubbard_map.py"], []),
    "orbitals": (["orbitals.py"], []),
    "shells": (["shells.py", "two_mixed", "three_tilted", "t2g_spin_orbit"], []),
    "first_run": (["first_run.py"], ["git", "tar"]),
    "spectra_cost": (["spectra_cost.py"], ["git", "tar"]),
    "loops": (["loops.py"], ["git", "tar"]),
    "kernel": (["kernel.py"], []),
    "distributed": (["distributed.py"], ["mpirun", "mpi4py", "petsc4py"]),
    "partitions": (["partitions.py"], []),
    "mesh_scaling": (["mesh_scaling.py"], []),
    "qutip": (["stationary.py", "qutip"], ["qutip"]),
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--script", "theirs", type=click.Path(exists=True), help="For cthyb; changed_import times it.")
def main(names, theirs):
    if "changed_import" in names and not theirs:
        raise click.UsageError("changed_import needs --script.")
    problems, left_out = [], {"qutip"} if theirs else {"qutip", "changed_import"}
    for name in names or [name for name in BENCHMARKS if name not in left_out]:
        (script, *arguments), needs = BENCHMARKS[name]
        arguments += [theirs] * (name == "changed_import")
        print(f"== {name}", flush=True)
        if missing := [need for need in needs if not (find_spec(need) or which(need))]:
            problems.append(f"NOT RUN: {name} needs {', '.join(missing)}.")
        elif subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments]).returncode:
            problems.append(f"FAILED: {name}.")
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main()
