"""The commands and their options. Each option's name is that of the Python argument."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from .._errors import InputError, quoted, unknown

_VALUES = "0.2 (fixed), 0,0.1,0.3, LO:HI:N (N points, both ends included) or LO:HI:N:log; x_initial is the start of x"


def _flag(text: str) -> dict[str, Any]:
    return {"action": "store_true", "help": text}


def _option(metavar: str, text: str, kind: Any = str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, "type": kind, **more}


_OPTIONS = {
    "model": _option("MODEL", "a built-in name or a TOML file"),
    "result": _option("FILE.nc", "a result file"),
    "values": _option("NAME=VALUES", _VALUES, nargs="*", default=[]),
    "--t-end": _option("T", "length of each run (default: the model's)", float),
    "--rtol": _option("R", "relative tolerance of each step (default 1e-5 for rk4, 1e-7 for dop853)", float),
    "--dt": _option("H", "take fixed steps in place of controlled ones", float),
    "--max-step": _option("H", "longest step", float),
    "--max-steps": _option("N", "most steps in a run (default 10000000)", int),
    "--method": _option("M", "rk4 (default), dop853 (default with --sensitivity) or rosenbrock"),
    "--keep": _option("VAR,...", "save only these variables, and status"),
    "--plot": _option("MAP.png", "also draw a picture (.png, .svg or .pdf)"),
    "--workers": _option("N", "threads on this machine (default: all cores)", int),
    "--scheduler": _option("ADDRESS", "run on this dask.distributed scheduler"),
    "--chunk-size": _option("N", "most points in a chunk; results do not depend on it", int),
    "--points": _option("FILE.csv", "one run for each row of this table"),
    "--times": _option("LO:HI:N", "save the states at these times"),
    "--all-equilibria": _flag("count all equilibria and the stable ones"),
    "--attractor": _flag("tell equilibria, cycles and chaos apart"),
    "--sensitivity": _option("PARAM,...", "derivatives with respect to these parameters"),
    "--overwrite": _flag("replace the output if it exists"),
    "--json": _flag("print JSON"),
    "--discount": _option("D", "discount rate, or a range of them"),
    "--tax-bounds": _option("[TAX=]LO:HI", "bounds for one tax or all; may be repeated", action="append"),
    "--of": _option("VAR,...", "the variables to explain", required=True),
    "-n": _option("N", "base sample size, a power of two (default 1024)", int),
    "--seed": _option("S", "seed of the sample (default 0)", int),
    "--elasticity": _flag("draw a derivative as an elasticity"),
    "--where": _option("CONDITION", "such as 'perch>100000' or stable; may be repeated", action="append"),
    "--over": _option("AXIS,...", "choose over these axes only (default: all)"),
}
_SOLVER = (
    "--t-end --rtol --dt --max-step --max-steps --method --keep --points --times --sensitivity --workers --scheduler"
)


def _out(metavar: str, required: bool = False) -> dict[str, Any]:
    return {
        "-o": _option(metavar, "where to write", dest="out", required=required),
        "--overwrite": _OPTIONS["--overwrite"],
    }


# For each command: what it does, the shared options that it takes, and its own.
COMMANDS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "models": (
        "list the built-in models, or print one to copy",
        "",
        {"name": _option("NAME", "a model", nargs="?")},
    ),
    "sweep": (
        "run every combination of values, with equilibria and stability",
        f"model values {_SOLVER} --all-equilibria --attractor --plot --chunk-size",
        _out("OUT.nc", True),
    ),
    "simulate": (
        "time series; without -o, CSV on standard output",
        f"model values {_SOLVER}",
        _out("OUT.nc|.csv|.png"),
    ),
    "equilibria": ("all feasible equilibria at one point", "model values --json", {}),
    "bifurcations": (
        "fold, Hopf and transcritical points along one parameter",
        "model --json --overwrite",
        {
            "values": _option("NAME=LO:HI", "one range, and any fixed NAME=VALUE", nargs="*", default=[]),
            "--plot": _option("DIAGRAM.png", "draw the bifurcation diagram"),
        },
    ),
    "yields": (
        "MSY and MEY, of single stocks and of the whole model",
        "model values --json",
        _out("OUT.nc|.csv"),
    ),
    "optimize": (
        "the optimal steady state and taxes",
        "model values --discount --tax-bounds --json --plot",
        _out("OUT.nc|.csv"),
    ),
    "sobol": (
        "Sobol indices: which parameters matter",
        "model --of -n --seed --t-end --rtol --max-step --method --workers --scheduler --plot",
        {
            "values": _option("NAME=LO:HI", "ranges, and any fixed NAME=VALUE", nargs="*", default=[]),
            **_out("OUT.nc|.csv"),
        },
    ),
    "best": (
        "the best point of a sweep, subject to conditions",
        "result --where --over --json",
        {
            "variable": _option("VAR", "what to maximise"),
            "--minimize": _flag("minimise it"),
            **_out("OUT.nc|.csv"),
        },
    ),
    "tradeoff": (
        "the trade-off front between two variables of a sweep",
        "result --where --json --plot",
        {
            "first": _option("VAR1", "one aim"),
            "second": _option("VAR2", "the other"),
            "--minimize": _option("VAR,...", "aims for which less is better"),
            **_out("OUT.nc|.csv"),
        },
    ),
    "plot": (
        "draw a result",
        "result --elasticity",
        {
            "values": _option("VAR|NAME=VALUE", "the variable, and slices to pick", nargs="*", default=[]),
            **_out("MAP.png", True),
        },
    ),
    "report": ("an interactive HTML page for a result", "result", _out("REPORT.html", True)),
    "bench": ("measure the speed of this machine", "--json", {}),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def overview() -> str:
    lines = [f"  {name:<14}{text}" for name, (text, _, _) in COMMANDS.items()]
    head = ["usage: fastfish COMMAND ...", "", "Ensemble simulation of fishery models.", "", "commands:"]
    return "\n".join([*head, *lines, "", "fastfish COMMAND --help gives the options; fastfish --version, the version."])


def pairs(words: Sequence[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for word in words:
        name, _, value = (part.strip() for part in word.partition("="))
        if not name or not value:
            raise InputError(f"expected NAME=VALUES, with no spaces, such as tax=0:0.9:10; not {quoted(word)}")
        if name in values:
            raise InputError(f"{name} is given twice")
        values[name] = value
    return values


def options_of(command: str) -> dict[str, Any]:
    _, shared, own = COMMANDS[command]
    return {**{name: _OPTIONS[name] for name in shared.split()}, **own}


def parse(command: str, words: Sequence[str]) -> dict[str, Any]:
    """The options that were given, by their Python names."""
    if command not in COMMANDS:
        raise unknown("command", command, COMMANDS)
    text, options = COMMANDS[command][0], options_of(command)
    parser = _Parser(prog=f"fastfish {command}", description=text[0].upper() + text[1:] + ".", allow_abbrev=False)
    aliases = {"-o": ["--out", "--output"], "--plot": ["-o"] * ("-o" not in options)}
    for name, details in options.items():
        parser.add_argument(name, *aliases.get(name, ()), **details)
    flags = [flag for name in options if name.startswith("-") for flag in (name, *aliases.get(name, ()))]
    for word in words:
        if word.startswith("--") and word.partition("=")[0] not in (*flags, "--help"):
            raise unknown("option", word.partition("=")[0], flags)
    return {name: value for name, value in vars(parser.parse_intermixed_args(words)).items() if value is not None}
