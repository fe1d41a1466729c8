"""The commands. Each takes the options of the Python function of its name."""

import argparse
import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import fastfish as ff

from .._errors import InputError, quoted, unknown
from .._options.table import OPTIONS, options_of
from .._options.values import SUBSCRIPTS

_FORMS = "0.2 (fixed), 0,0.1,0.3, LO:HI:N (N points, both ends included) or LO:HI:N:log; x_initial is the start of x"

# A label in square brackets may hold an = of its own, as in K['<=30cm']=9.
_PAIR = re.compile(rf"([^=\[]*(?:{SUBSCRIPTS})?\s*)=(.*)", re.S)


def _argument(metavar: str, text: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **more}


def _values(metavar: str, text: str) -> dict[str, Any]:
    return {"values": _argument(metavar, text, nargs="*", default=[])}


_MODEL = {"model": _argument("MODEL", "a built-in name or a TOML file")}
_RESULT = {"result": _argument("FILE.nc", "a result file")}
_AT_VALUES = {**_MODEL, **_values("NAME=VALUES", _FORMS)}
_OVER_RANGES = {**_MODEL, **_values("NAME=LO:HI", "ranges, and any fixed NAME=VALUE")}
_JSON = {"--json": {"action": "store_true", "help": "print JSON"}}


@dataclass(frozen=True)
class Command:
    help: str
    extra_arguments: Mapping[str, Any] = field(default_factory=dict)  # those that are no options, or differ from them
    out: str = "OUT.nc|.csv"
    needs_out: bool = False


COMMANDS = {
    "models": Command(
        "list the built-in models, or print one to copy", {"name": _argument("NAME", "a model", nargs="?")}
    ),
    "sweep": Command("run every combination of values, with equilibria and stability", _AT_VALUES, "OUT.nc", True),
    "simulate": Command("time series; without -o, CSV on standard output", _AT_VALUES, "OUT.nc|.csv|.png"),
    "equilibria": Command("all feasible equilibria at one point", {**_AT_VALUES, **_JSON}),
    "bifurcations": Command(
        "fold, Hopf and transcritical points along one parameter, or their curves in two",
        {**_OVER_RANGES, **_JSON},
        "CURVES.nc|.csv",
    ),
    "phase": Command(
        "the phase plane of two states",
        {
            **_MODEL,
            "x": _argument("X", "the state across"),
            "y": _argument("Y", "the state up"),
            **_values(
                "NAME=VALUE", "a parameter; X=LO:HI for the view; another state, to hold it; X_initial=A,B for runs"
            ),
        },
        "PLANE.png",
        True,
    ),
    "yields": Command("MSY and MEY, of single stocks and of the whole model", {**_AT_VALUES, **_JSON}),
    "optimize": Command("the optimal steady state and taxes", {**_AT_VALUES, **_JSON}),
    "control": Command(
        "the best path of effort, tax or any other parameter through time",
        {
            **_MODEL,
            **_values("NAME=LO:HI", "the controls; any fixed NAME=VALUE; and axes such as discount=0.01:0.2:20"),
            "--minimize": _argument("VAR", "the state or output to make least at the end"),
            "--where": _argument("CONDITION", "one that holds at all times, such as 'perch>100000'", action="append"),
            "--starts": _argument("N", "starts of the search, the first at the best constant (default 12)", type=int),
            **_JSON,
        },
    ),
    "sobol": Command("Sobol indices, or rank correlations: which parameters matter", _OVER_RANGES),
    "fit": Command(
        "estimate parameters from observations, with intervals and the posterior", {**_OVER_RANGES, **_JSON}, "FIT.nc"
    ),
    "best": Command(
        "the best point of a sweep, subject to conditions",
        {
            **_RESULT,
            "variable": _argument("VAR", "what to maximise"),
            "--minimize": {"action": "store_true", "help": "minimise it"},
            **_JSON,
        },
    ),
    "tradeoff": Command(
        "the trade-off front between two variables of a sweep",
        {**_RESULT, "first": _argument("VAR1", "one aim"), "second": _argument("VAR2", "the other"), **_JSON},
    ),
    "plot": Command(
        "draw a result", {**_RESULT, **_values("VAR|NAME=VALUE", "the variable, and slices to pick")}, "MAP.png", True
    ),
    "report": Command("an interactive HTML page for a result", _RESULT, "REPORT.html", True),
    "bench": Command("measure the speed of this machine", _JSON),
}


def flag_of(option: str) -> str:
    return "-o" if option == "out" else "-" * min(len(option), 2) + option.replace("_", "-")


def arguments_of(name: str) -> dict[str, Any]:
    """Returns the keywords for argparse of each of a command's arguments, by its flag."""
    command = COMMANDS[name]
    function = getattr(ff, name)
    found = dict(command.extra_arguments)
    for key in (key for key in options_of(function) if key not in ("lazy", "ax")):
        option = OPTIONS[key]
        is_needed = inspect.signature(function).parameters[key].default is inspect.Parameter.empty
        details = {"dest": key, "help": option.help.replace("%", "%%"), "required": is_needed, **option.kind.argparse}
        if key == "out":
            details.update(metavar=command.out, required=command.needs_out)
        elif option.metavar:
            details.update(metavar=option.metavar)
        found.setdefault(flag_of(key), details)
    return found


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def overview() -> str:
    lines = [f"  {name:<14}{command.help}" for name, command in COMMANDS.items()]
    head = ["usage: fastfish COMMAND ...", "", "Ensemble simulation of fishery models.", "", "commands:"]
    return "\n".join([*head, *lines, "", "fastfish COMMAND --help gives the options; fastfish --version, the version."])


def is_pair(word: str) -> bool:
    return bool(_PAIR.fullmatch(word))


def pairs(words: Sequence[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for word in words:
        name, value = map(str.strip, match.groups()) if (match := _PAIR.fullmatch(word)) else ("", "")
        if not name or not value:
            raise InputError(f"expected NAME=VALUES, with no spaces, such as tax=0:0.9:10; not {quoted(word)}")
        if name in values:
            raise InputError(f"{name} is given twice")
        values[name] = value
    return values


def parse(command: str, words: Sequence[str]) -> dict[str, Any]:
    """Returns the options that were given, by their Python names."""
    if command not in COMMANDS:
        raise unknown("command", command, COMMANDS)
    text = COMMANDS[command].help
    options = arguments_of(command)
    description = text[0].upper() + text[1:] + "."
    parser = _CommandParser(prog=f"fastfish {command}", description=description, allow_abbrev=False)
    aliases = {"-o": ["--out", "--output"], "--plot": [] if "-o" in options else ["-o"]}
    for name, details in options.items():
        parser.add_argument(name, *aliases.get(name, ()), **details)
    flags = [flag for name in options if name.startswith("-") for flag in (name, *aliases.get(name, ()))]
    # argparse would take a range that starts with a minus sign for an option.
    words = list(words)
    for k in reversed(range(len(words) - 1)):
        if words[k] in flags and "metavar" in options.get(words[k], {}) and re.match(r"-[\d.]", words[k + 1]):
            words[k : k + 2] = ["=".join(words[k : k + 2])]
    for word in words:
        if word.startswith("--") and word.partition("=")[0] not in (*flags, "--help"):
            if others := [other for other in COMMANDS if word.partition("=")[0] in arguments_of(other)]:
                raise InputError(
                    f"unknown option {word.partition('=')[0]!r} for {command}: it is for {', '.join(others)}"
                )
            raise unknown("option", word.partition("=")[0], flags)
    return {name: value for name, value in vars(parser.parse_intermixed_args(words)).items() if value is not None}
