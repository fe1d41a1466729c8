"""Every option, once. Its Python keyword, check, flag, help and entry in the docs all follow from its field here."""

from __future__ import annotations

import dataclasses
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import METHODS

from .._errors import InputError, finite, positive, quoted, unknown, whole
from .._files.destination import PathLike
from .values import name_list, read_interval, read_size, read_values

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_REPLICATES, MOST_QUANTILES, MOST_DRAWS = 2_000_000, 1001, 1_000_000

MOST_PEELS = 50
MOST_STARTS = 10_000
MOST_INTERVALS = 2000

DPI, _MOST_LEVELS = 300, 100

# This is the default.
ACCURACY = 1e-3

# Rounding allows no accuracy below this range.
_ACCURACIES = (1e-13, 0.1)

# Below the first, rounding is larger than the tolerance; above the second, error estimates mean nothing.
_TOLERANCES = 1e-14, 0.1


@dataclass(frozen=True)
class OptionType:
    """How an option is checked, what the command line makes of its text, and its type in words."""

    words: str
    check: Callable[[str, Any], Any] = lambda name, value: value
    argparse: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def _between(low: float, high: float) -> OptionType:
    def check(name: str, value: Any) -> float:
        if not low <= (number := positive(name, value)) <= high:
            raise InputError(f"{name} must lie between {low:g} and {high:g}, not {number:g}")
        return number

    return OptionType("float", check, {"type": float})


def _method(name: str, value: Any) -> str | None:
    if value and value not in METHODS:
        raise unknown(name, value, METHODS)
    return value or None


def _times(name: str, value: Any) -> Array:
    return np.sort(np.atleast_1d(read_values(name, value)))


def _quantiles(name: str, value: Any) -> tuple[float, ...]:
    if not 0 <= (shares := _times(name, value))[0] <= shares[-1] <= 1 or len(shares) > MOST_QUANTILES:
        raise InputError(f"{name} are shares between 0 and 1, such as 0.05, and no more than {MOST_QUANTILES} of them")
    return tuple(shares.tolist())


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {quoted(value)}")
    return value


def _levels(name: str, value: Any) -> tuple[float, ...]:
    if len(levels := _times(name, value)) > _MOST_LEVELS:
        raise InputError(f"{len(levels):,} {name} are too many; the limit is {_MOST_LEVELS}")
    return tuple(levels.tolist())


def _colour_map(name: str, value: Any) -> Any:
    import matplotlib

    if not isinstance(value, matplotlib.colors.Colormap) and str(value) not in matplotlib.colormaps:
        raise unknown("colour map", value, matplotlib.colormaps)
    return value


def _whole(least: int, most: float = math.inf) -> OptionType:
    def check(name: str, value: Any) -> int:
        if (number := whole(name, value, least)) > most:
            raise InputError(f"{name} = {number:,} is too many; the limit is {most:,}")
        return number

    return OptionType("int", check, {"type": int})


_FLAG = OptionType("bool", lambda name, value: bool(value), {"action": "store_true"})
_POSITIVE = OptionType("float", positive, {"type": float})
_NAMES = OptionType("str or list of str", lambda name, value: name_list(value))
_REPEATED_NAMES = dataclasses.replace(_NAMES, argparse={"action": "append"})
_PATH = OptionType("path")


@dataclass(frozen=True)
class Option:
    kind: OptionType
    metavar: str
    help: str
    is_local: bool = False  # it has no bearing on any value, so it stays with the client


def _option(kind: OptionType, metavar: str, text: str, default: Any = None, local: bool = False) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(kind, metavar, text, local)})


@dataclass(frozen=True)
class Options:
    t_end: float | None = _option(
        OptionType("float", finite, {"type": float}),
        "T",
        "time at which each run ends (default: the last of the times, or else the model's)",
    )
    times: Array | None = _option(
        OptionType("str or array", _times), "LO:HI:N", "save the states and outputs at these times; a list works too"
    )
    points: Any = _option(
        OptionType("path, DataFrame or mapping of columns"),
        "FILE.csv",
        "one run for each row of this table, crossed with any other axes",
        local=True,
    )
    keep: tuple[str, ...] = _option(
        _NAMES, "VAR,...", "save only these variables and status, and do only the work that they need", ()
    )
    refine: bool = _option(
        _FLAG, "", "run only the points near a change in the categories that are kept, and fill in the others", False
    )
    all_equilibria: bool = _option(_FLAG, "", "count all equilibria and the stable ones", False)
    attractor: bool = _option(_FLAG, "", "tell equilibria, cycles and chaos apart", False)
    sensitivity: tuple[str, ...] = _option(_NAMES, "PARAM,...", "derivatives with respect to these parameters", ())

    replicates: int | None = _option(
        _whole(0, MOST_REPLICATES),
        "N",
        "runs for each point, of which statistics are saved (default: the rows of the draws, or else 200 in a sweep of "
        "a random model); 0 runs the model without its noise",
    )
    draws: Any = _option(
        OptionType("path, DataFrame or mapping of columns"),
        "FILE",
        "a table of parameter values, or a fit with a posterior; each replicate takes the next row",
        local=True,
    )
    sheet: str | None = _option(
        OptionType("str", _text), "NAME", "the sheet to read, if a workbook of points or draws has several", local=True
    )
    quantiles: tuple[float, ...] | None = _option(
        OptionType("str or list of float", _quantiles), "Q,...", "of the replicates (default 0.05,0.5,0.95)"
    )
    each_replicate: bool = _option(_FLAG, "", "save every run, in place of statistics", False)

    accuracy: float | None = _option(
        _between(*_ACCURACIES),
        "A",
        "keep every saved value within A times its size plus a thousandth of its peak (default 0.001)",
    )
    method: str | None = _option(
        OptionType("str", _method),
        "M",
        f"one of {', '.join(METHODS)} (default: the engine chooses; rk4 with rtol or dt, "
        "but dop853 with rtol and derivatives)",
    )
    rtol: float | None = _option(
        _between(*_TOLERANCES), "R", "a relative tolerance for each step, in place of accuracy; runs are then unchecked"
    )
    dt: float | None = _option(
        _POSITIVE,
        "H",
        "take fixed steps; a sample of points is checked against step control, or under noise against half the step",
    )
    max_step: float | None = _option(_POSITIVE, "H", "longest step")
    max_steps: int = _option(_whole(1), "N", "most steps in a run (default 10,000,000)", 10_000_000)

    discount: Any = _option(
        OptionType("float, str or array"),
        "D",
        "discount rate, or a range of them (default: the parameter of that name)",
    )
    tax_bounds: Any = _option(
        OptionType("(low, high), or a mapping of taxes to such pairs", argparse={"action": "append"}),
        "[TAX=]LO:HI",
        "bounds for one tax or all",
    )
    of: tuple[str, ...] = _option(
        _NAMES, "VAR,...", "the variables to explain; in a fit, further quantities to estimate", ()
    )
    n: int = _option(
        _whole(8), "N", "base sample size, which for Sobol indices is raised to a power of two (default 1024)", 1024
    )
    prcc: bool = _option(
        _FLAG, "", "give partial rank correlations in place of Sobol indices, from a Latin hypercube of n runs", False
    )
    posterior: int | None = _option(
        _whole(16, MOST_DRAWS),
        "N",
        "save this many draws from the posterior, with the model's priors or else uniform ones",
    )
    state_space: bool = _option(
        _FLAG,
        "",
        "take the model's noise and draws as part of the likelihood, so that their sizes can be estimated",
        False,
    )
    retro: int | None = _option(
        _whole(1, MOST_PEELS), "N", "fit again without the last 1 to N years, for Mohn's rho and the skill of hindcasts"
    )
    profile: tuple[str, ...] | None = _option(
        _NAMES,
        "NAME,...",
        "the names whose intervals come from profiles, or none; the others' come from the Hessian (default: all, up to "
        "40 estimates, and else the further quantities)",
    )
    starts: int | None = _option(
        _whole(1, MOST_STARTS), "N", "starts of the search, of which the model's own values are the first"
    )
    seed: int = _option(_whole(0), "S", "seed of the random numbers (default 0)", 0)
    where: tuple[str, ...] = _option(_REPEATED_NAMES, "CONDITION", "conditions such as 'perch>100000' or stable", ())
    over: tuple[str, ...] = _option(
        _NAMES, "AXIS,...", "choose over these axes only, once for each value of the others", ()
    )
    intervals: int | None = _option(
        _whole(1, MOST_INTERVALS), "N", "in each of which a control is constant (default: 100, or each yearly step)"
    )
    maximize: str | None = _option(OptionType("str", _text), "VAR", "the state or output to make greatest at the end")
    minimize: Any = _option(OptionType("str or list of str"), "VAR,...", "aims for which less is better")
    states: tuple[str, ...] = _option(_NAMES, "STATE,...", "the states to draw (default: the first 12)", ())
    elasticity: bool = _option(_FLAG, "", "draw a derivative in relative terms", False)
    kobe: tuple[str, ...] = _option(_NAMES, "B_RATIO,F_RATIO", "draw the Kobe plot of these two outputs of a fit", ())

    dpi: float | None = _option(_between(20, 2400), "N", "dots per inch of the picture (default 300)", local=True)
    size: tuple[float, float] | None = _option(
        OptionType("str or (float, float)", read_size),
        "WxH",
        "size of the picture in inches, or such as 17x10cm",
        local=True,
    )
    title: str | None = _option(
        OptionType("str", _text), "TEXT", "title of the picture; an empty one gives none", local=True
    )
    clim: tuple[float, float] | None = _option(
        OptionType("str or (float, float)", read_interval),
        "LO:HI",
        "limits of the colour scale, or of the values on a line",
        local=True,
    )
    log: bool = _option(_FLAG, "", "draw the values on a logarithmic scale", False, local=True)
    cmap: Any = _option(
        OptionType("str or Colormap", _colour_map),
        "NAME",
        "a matplotlib colour map, for a heat map or a family of lines",
        local=True,
    )
    levels: tuple[float, ...] = _option(
        OptionType("str or list of float", _levels),
        "V,...",
        "draw contours, or level lines, at these values",
        (),
        local=True,
    )
    curves: bool = _option(_FLAG, "", "draw the curves of bifurcations on a map of two parameters", False, local=True)
    ax: Any = _option(
        OptionType("Axes or list of Axes"), "", "draw on these matplotlib axes, one for each panel", local=True
    )

    out: PathLike | None = _option(_PATH, "FILE", "where to write", local=True)
    plot: PathLike | None = _option(_PATH, "PICTURE.png", "also draw a picture (.png, .svg or .pdf)", local=True)
    overwrite: bool = _option(_FLAG, "", "replace a file that exists", False, local=True)
    workers: int | None = _option(_whole(1), "N", "threads on this machine (default: all cores)", local=True)
    scheduler: str | None = _option(OptionType("str"), "ADDRESS", "run on this dask.distributed scheduler", local=True)
    chunk_size: int | None = _option(_whole(1), "N", "most points in a chunk; results do not depend on it", local=True)
    lazy: bool = _option(_FLAG, "", "return Dask arrays, and compute nothing yet", False, local=True)

    @classmethod
    def given(cls, arguments: Mapping[str, Any]) -> Options:
        """Checks those of a function's arguments that are options. None stands for the default."""
        chosen = {name: value for name, value in arguments.items() if name in OPTIONS and value is not None}
        options = cls(**{name: OPTIONS[name].kind.check(name, value) for name, value in chosen.items()})
        if options.log and options.clim and 0 in options.clim:
            raise InputError("a logarithmic scale cannot end at 0, so change clim")
        return options

    def for_workers(self) -> Options:
        return Options(**{name: value for name, value in vars(self).items() if not OPTIONS[name].is_local})


OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Options)}


def options_of(function: Callable[..., Any]) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name in OPTIONS]


# What the public functions mean by their usual first arguments.
_ARGUMENTS = {
    "model": "str, path or Model\n    A built-in name, a model file or a `Model`.",
    "result": "Dataset or path\n    What `sweep`, or another function, returned or wrote.",
    "values": 'mapping, optional\n    A number fixes a parameter. A list, or a range like "0:1:100", makes it an axis.',
}


def _entry(name: str) -> str:
    if name in _ARGUMENTS:
        return f"{name} : {_ARGUMENTS[name]}\n"
    option = OPTIONS[name]
    about = textwrap.indent(textwrap.fill(f"{option.help[0].upper()}{option.help[1:]}.", 96), "    ")
    return f"{name} : {option.kind.words}, optional\n{about}\n"


def documents_options(function: Function) -> Function:
    """Completes the parameters of a docstring with the options and usual arguments that it does not describe itself."""
    head, described, tail = re.split(r"(?<=\n-{10}\n)|(?=\nReturns\n)", inspect.cleandoc(function.__doc__ or ""))
    own_entries = {entry[1]: entry[0] for entry in re.finditer(r"(\w+) : .*\n(?: .*\n)*", described)}
    entries = (own_entries.get(name) or _entry(name) for name in inspect.signature(function).parameters)
    function.__doc__ = head + "".join(entries) + tail
    return function
