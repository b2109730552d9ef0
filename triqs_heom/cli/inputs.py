"""What a command takes in: its options, and the lattice, the model and the controls that they stand for."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource

from ..dmft import Cluster, Controls, Degenerate, Model, Result, Scan, Square, load
from ..exceptions import InputError
from ..interop.retarded import Phonon
from ..io.text import number
from ..io.wannier_model import parse_shell
from ..lattice.cluster import SHAPES
from ..lattice.lattices import READERS, Lattice, lattice_commands
from .outputs import results_path

MAX_POINTS = 1000
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)

Options = dict[str, Any]

PARAMETERS = {
    "U": "On-site interaction.",
    "J": "Hund's coupling between orbitals, with U' = U - 2J.  [default: 0]",
    "beta": "Inverse temperature.",
    "T": "Temperature as an energy, in place of --beta; 300 K are 0.0259 eV.",
    "mu": "Chemical potential.  [default: half filling]",
    "filling": "Electrons per cell, both spins, in place of --mu.",
    "field": "A Zeeman field h, as the energy -h (N_up - N_down).",
}
CONTROLS = {
    "accuracy": (float, "Relative error allowed in G(iwn); 0.02 for two orbitals, 0.03 for more."),
    "spectral_accuracy": (float, "Error allowed in A(w), over its maximum.  [default: the solver's]"),
    "tolerance": (float, "Relative distance of the bath from self-consistency; 0.005 for several orbitals."),
    "max_iterations": (int, "Give up after this many."),
    "tier": (int, "Fix the depth of the hierarchy."),
    "n_poles": (int, "Fix the number of bath poles."),
    "max_time": (float, "Seconds for each impurity problem."),
    "max_memory": (float, "Bytes for each impurity problem, such as 4e9."),
    "engine": (str, "The impurity solver's engine: auto, exact, sparse or train."),
}


class Values(click.ParamType):
    """A number, a list 1,2,4 or a range FIRST:LAST:STEP that includes both ends."""

    name = "values"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> list[float]:
        try:
            if ":" not in value:
                return [float(number) for number in value.split(",")]
            first, last, step = (float(number) for number in value.split(":"))
        except ValueError:
            self.fail(f"{value!r} is not a number, a list such as 1,2,4 or a range such as 2:3:0.1.")
        steps = abs((last - first) / step) if step else np.inf
        if not steps < MAX_POINTS or abs(steps - round(steps)) > 1e-6:
            self.fail(f"under {MAX_POINTS} steps of {step:g} must lead exactly from {first:g} to {last:g}.")
        return [float(f"{number:.12g}") for number in np.linspace(first, last, round(steps) + 1)]


def option(name: str, kind: Any, text: str, default: Any = None, **more: Any) -> click.Option:
    short = [f"-{name[0]}"] if name.isupper() or name == "quiet" else []
    spellings = [f"--{name.replace('_', '-')}", name, *short]
    if kind is list:
        return click.Option(spellings, multiple=True, help=text, **more)
    if kind is bool:
        return click.Option(spellings, is_flag=True, help=text)
    return click.Option(spellings, type=kind, default=default, show_default=True, help=text, **more)


def model_options(kind: Any = float, leave_out: tuple[str, ...] = ()) -> list[click.Parameter]:
    return [
        *(option(name, kind, text) for name, text in PARAMETERS.items() if name not in leave_out),
        option("afm", bool, "Allow antiferromagnetic order on two sublattices."),
        option("out", NEW_FILE, "Results file NAME.h5, beside NAME.png.  [default: from the parameters]"),
        option("overwrite", bool, "Replace existing results and figures."),
        option("quiet", bool, "Print only warnings and errors."),
        *(option(name, *rest, getattr(Controls(), name)) for name, rest in CONTROLS.items()),
    ]


def loop_options(lattices: list[str], kind: Any = float) -> list[click.Parameter]:
    """The options of a command that takes any of these lattices. U, T and the like have the type `kind`."""
    readers = [READERS[name] for name in lattices if name in READERS]
    resume = "Continue FILE, with its own options unless others are given; without FILE, the results file."
    counting = "What is subtracted from the shells.  [default: fll beside ligands]"
    return [
        *[click.Argument(["file"], type=EXISTING_FILE, required=False)] * bool(readers),
        *(option(name, *rest) for reader in readers for name, rest in reader.options.items()),
        *[option("orbitals", int, "This many equal bands.  [default: 1]")] * (lattices != ["wannier"]),
        option("density_density", bool, "Leave out the spin flips and the pair hopping of J."),
        option("slater", bool, "Slater's interaction of a d shell, with F0 = U."),
        *[option("double_counting", str, counting, metavar="fll|amf|held|VALUE")] * ("wannier" in lattices),
        option("magnetic", str, "Allow order that starts with these signs of the shells: + or +--+."),
        option("orbital_order", str, "Allow order in which the shells start in these orbitals: 1,2,2,1."),
        option("superconducting", bool, "Allow s-wave pairing."),
        option(
            "phonon", list, "A phonon on each site, as g (N - N0)(b + b+) + OMEGA b+b.", metavar="G,OMEGA"
        ),
        *[option("t_prime", float, "The square lattice's diagonal hopping t'/t.  [default: 0]")]
        * ("square" in lattices),
        *[option("cluster", click.Choice([*SHAPES]), "Cellular DMFT on the square lattice.")]
        * ("square" in lattices),
        option("thermodynamics", bool, "Add the entropy, the free energy and the susceptibilities."),
        *model_options(kind),
        option("resume", str, resume, metavar="[FILE]", is_flag=False, flag_value=""),
        option("start_from", EXISTING_FILE, "Take the first bath from another run's file."),
    ]


def controls_from(options: Options, defaults: Controls) -> Controls:
    """`defaults`, with the controls that were given on the command line."""
    source = click.get_current_context().get_parameter_source
    given = {name: options[name] for name in CONTROLS if source(name) is not ParameterSource.DEFAULT}
    return replace(
        defaults, **given, thermodynamics=defaults.thermodynamics or bool(options.get("thermodynamics"))
    )


def model_from(lattice: Lattice, options: Options, stored: Model | None = None) -> Model:
    """What the options leave open is taken from the `stored` model."""
    given = {name: options[name] for name in PARAMETERS if options.get(name) is not None}
    if "T" in given:
        if "beta" in given or not 0 < given["T"] < np.inf:
            raise click.UsageError("Give either --beta or --T, which must be positive and finite.")
        given["beta"] = 1 / given.pop("T")
    known: Options = dict(vars(stored)) if stored else {}
    if given.keys() & {"mu", "filling"}:
        known |= {"mu": None, "filling": None}
    for name, spelled in (("U", "'--U'"), ("beta", "'--beta' or '--T'")):
        if name not in given | known:
            raise click.UsageError(f"Missing option {spelled}.")
    flags = {
        flag: True for flag in ("afm", "density_density", "slater", "superconducting") if options.get(flag)
    }
    if options.get("magnetic") is not None:
        known["magnetic"] = options["magnetic"].replace("−", "-")
    if (text := options.get("double_counting")) is not None:
        known["double_counting"] = text.lower() if (value := number(text)) is None else value
    if (text := options.get("orbital_order")) is not None:
        known["orbital_order"] = [orbital for word in text.split(",") for orbital in parse_shell(word)]
    if options.get("phonon"):
        known["phonons"] = [*map(_phonon, options["phonon"])]
    known |= given | flags | {"lattice": lattice}
    return Model(**known)


def _phonon(text: str) -> Phonon:
    try:
        g, omega = (float(word) for word in text.split(","))
    except ValueError:
        raise click.UsageError(f"--phonon takes G,OMEGA, such as 0.3,0.5, not {text!r}.") from None
    try:
        return Phonon(g, omega)
    except ValueError as error:
        raise InputError(str(error)) from None


def loop_arguments(options: Options, out: Path, model: Model, earlier: Result | Scan | None) -> Options:
    """The arguments of `dmft.run` and `dmft.scan`. Controls that are not given come from `earlier`."""
    defaults = Controls(thermodynamics=options["thermodynamics"]).completed(model)
    if earlier:  # a low limit on the iterations has stopped it once, and is not inherited
        limit = max(earlier.controls.max_iterations, defaults.max_iterations)
        is_new = defaults.thermodynamics > earlier.controls.thermodynamics
        tighter = {
            x: min(getattr(defaults, x), getattr(earlier.controls, x))
            for x in ("accuracy", "tolerance")
            if is_new
        }
        defaults = replace(earlier.controls, max_iterations=limit, **tighter)
    if options["resume"] == "" and not out.exists():
        warnings.warn(f"There is no {out} to resume, so this starts afresh.", stacklevel=1)
    # Once this run has written the file, Ctrl-C tells the user to resume it.
    meta = click.get_current_context().meta
    replaced = out.stat().st_mtime_ns if out.exists() and options["overwrite"] else None
    meta["saved"] = lambda: out.exists() and out.stat().st_mtime_ns != replaced and out
    arguments = {"controls": controls_from(options, defaults), "out": out, "overwrite": options["overwrite"]}
    return arguments | {"resume": options["resume"] is not None, "start": options["start_from"]}


def chosen_lattice(name: str | None, options: Options, stored: Model | None) -> tuple[Lattice, str]:
    """The lattice, and its part of a default name."""
    file, count = options.get("file"), options.get("orbitals")
    band = stored.lattice if stored else None
    band = band.band if isinstance(band, Degenerate) else band
    t_prime, shape = options.get("t_prime"), options.get("cluster")
    if t_prime is not None or shape:
        if name != "square" or file:
            raise click.UsageError("--t-prime and --cluster are for the lattice square.")
        band = Cluster(shape, t_prime or 0.0) if shape else Square(t_prime or 0.0)
        stem = name + f"_tp{t_prime or 0:g}" * bool(t_prime) + f"_{shape}" * bool(shape)
    elif stored and band and not file and name in (None, band.name, stored.lattice.name):
        if any(options.get(name) for name in ("shell", "spinors", "soc")):
            raise click.UsageError(
                "--shell, --spinors and --soc go with a FILE; a resumed run keeps its own."
            )
        if count is None:
            return stored.lattice, ""
        stem = ""
    elif (name := name or "bethe") not in lattice_commands():
        raise click.UsageError(f"The lattice {name} is built in Python; the command can only resume it.")
    elif (name in READERS) != (file is not None):
        raise click.UsageError(f"A FILE goes with {' and '.join(READERS)}, and with no other lattice.")
    elif file is None:
        band, stem = Lattice.kinds[name](), name
    else:
        band, summary = READERS[name].read(file, options)
        stem = file.stem + "".join(f"_shell{parse_shell(x)[0] + 1}" for x in options.get("shell", ()))
        stem += f"_soc{options['soc']:g}" if options.get("soc") else ""
        if not options["quiet"]:
            click.echo(summary)
    if count in (None, band.n_orbitals):
        return band, stem
    return Degenerate(band, count), f"{stem}_{count}orbitals"  # type: ignore[arg-type]


def stored_in(name: str) -> Result | Scan:
    if not (path := results_path(Path(name))).is_file():
        raise InputError(f"There is no file {path} to resume.")
    return load(path)


def resumed(options: Options, kind: type) -> Any:
    """What the file after --resume holds, if one is named. It becomes the output."""
    if not options["resume"]:
        return None
    earlier, path = stored_in(options["resume"]), results_path(Path(options["resume"]))
    if not isinstance(earlier, kind):
        held = "a scan" if isinstance(earlier, Scan) else "a single run"
        raise InputError(f"{path} holds {held}; continue it with: triqs-heom --resume {path}")
    if options["out"] is not None and results_path(options["out"]).resolve() != path.resolve():
        raise InputError(f"--resume continues {path} in place. Leave out --out, or copy the file first.")
    options["out"] = path
    return earlier
