"""Sobol indices: SALib samples and analyses, and the kernels run the model."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._engine import execute
from .._engine.checks import size_words
from .._engine.machine import free_memory
from .._engine.metadata import attributes, solver_attributes
from .._engine.plan import Plan, make_plan
from .._engine.variables import described
from .._errors import InputError, warn
from .._files.destination import PathLike, claimed
from .._files.netcdf import with_encoding
from .._model.model import ModelLike, spec_of
from .._model.spec import Spec
from .._options.table import Options, documents_options
from .._plots.api import draw_result
from .._plots.canvas import check_picture
from .._results.elements import elements_of, is_at_equilibrium, with_elements
from .._results.saving import RESULT_SUFFIXES, save_result
from .._xarray import xr
from .values import ranges_and_numbers

_MOST_SAMPLE_VALUES = 50_000_000
_RESAMPLES = 200

# Up to this share of the base samples may have a run without a value.
_MOST_LEFT_OUT = 0.02

# A variable with up to this many elements gets indices for each.
_MOST_ELEMENTS = 12

# SALib's bootstrap holds about eight arrays of n by _RESAMPLES doubles at once.
_BOOTSTRAP_BYTES = 8 * 8 * _RESAMPLES
_INDICES = {"first": ("S1", "first-order Sobol index"), "total": ("ST", "total Sobol index")}


def _sample_size(n: int, n_parameters: int) -> int:
    size = 1 << (n - 1).bit_length()
    if size * (n_parameters + 2) * n_parameters > _MOST_SAMPLE_VALUES:
        raise InputError(f"n = {n:,} needs {size * (n_parameters + 2):,} runs, too many to hold in memory")
    needed = size * (_BOOTSTRAP_BYTES + 3 * 8 * (n_parameters + 2) * n_parameters)
    if needed > 0.8 * (free := free_memory(needed)):
        raise InputError(
            f"n = {n:,} needs {size_words(needed)} of memory for its runs and their bootstrap, "
            f"but only {size_words(free)} is free. Use a smaller n."
        )
    if size != n:
        warn(f"n = {n} was raised to {size}, because a Sobol sequence is balanced only at powers of two")
    return size


def _near_one(values: Array) -> Array:
    """Returns the values scaled by a power of two, so that their squares neither overflow nor vanish."""
    return np.ldexp(values, -np.frexp(np.abs(values).max())[1])


def _varies(plan: Plan, runs: xr.Dataset, name: str, values: Array) -> bool:
    is_exact = plan.spec.time_step or is_at_equilibrium(runs[name]) or name.startswith("leading_")
    noise = 1e-10 if is_exact else 10 * plan.request.settings.rtol
    values = _near_one(values)
    return bool(values.std() > noise * np.abs(values).mean())


def _whole_samples(runs: xr.Dataset, name: str, parameters: Sequence[str]) -> Array:
    """Returns a variable's values, without the few base samples of which a run has none."""
    by_sample = runs[name].values.reshape(-1, len(parameters) + 2)
    is_whole = np.isfinite(by_sample).all(axis=1)
    if len(missing := np.flatnonzero(~np.isfinite(by_sample))):
        run = runs.isel(point=missing[0])
        point = " ".join(f"{parameter}={run[parameter].item():.9g}" for parameter in parameters)
        status = run["status"].flag_meanings.split()[run["status"].item()] if "status" in run else "ok"
        cause = "has no such value" if status == "ok" else f"ended as {status}"
        fault = f"{name} is missing for {len(missing):,} of {by_sample.size:,} runs. The first, at {point}, {cause}."
        if (~is_whole).mean() > _MOST_LEFT_OUT:
            raise InputError(f"{fault} Sobol indices need nearly every run, so narrow the ranges.")
        warn(
            f"{fault} So {(~is_whole).sum():,} of the {len(is_whole):,} base samples are left out, and the indices "
            "hold only for the rest of the ranges."
        )
    return by_sample[is_whole].ravel()


def _check_variables(plan: Plan) -> None:
    for variable in plan.variables:
        if variable.whole not in plan.request.options.keep:
            continue
        if variable.dtype != "f8":
            raise InputError(f"{variable.name} is a category, and Sobol indices need a number")
        if variable.extra:
            raise InputError(
                f"{variable.name} has a value for each {variable.extra}, and Sobol indices need one number"
            )
        if (n_values := math.prod(plan.trailing(variable))) > _MOST_ELEMENTS:
            raise InputError(
                f"{variable.name} has {n_values:,} elements, and the limit is {_MOST_ELEMENTS}. "
                "Name one with its subscripts, or give the model an output that sums them."
            )


def _indices(
    spec: Spec, ranges: Mapping[str, tuple[float, float]], fixed: Mapping[str, float], options: Options
) -> xr.Dataset:
    count = _sample_size(options.n, len(ranges))

    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": [list(ends) for ends in ranges.values()]}
    points = dict(zip(ranges, sample(problem, count, calc_second_order=False, seed=options.seed).T))
    plan = make_plan(spec, fixed, dataclasses.replace(options, points=points, keep=options.of))
    _check_variables(plan)
    runs = execute.in_memory(plan, options)
    keys = [element for key in options.of for element in (elements_of(runs, key) if key in runs else [key])]
    runs, names = with_elements(runs, keys)
    values = {name: _whole_samples(runs, name, list(ranges)) for name in names}
    varying = [name for name in names if _varies(plan, runs, name, values[name])]
    if constant := ", ".join(name for name in names if name not in varying):
        message = f"{constant} is constant over these ranges, to within the solver's error, so it has no Sobol indices"
        if not varying:
            raise InputError(message)
        warn(message)

    variables = {}
    for name in varying:
        # SALib takes a seed of 0 for no seed.
        scaled, seed = _near_one(values[name]), options.seed + 1
        indices = analyze(problem, scaled, calc_second_order=False, num_resamples=_RESAMPLES, seed=seed)
        left_out = count - len(scaled) // (len(ranges) + 2)
        note = {"samples_left_out": np.int32(left_out)} if left_out else {}
        for suffix, (key, words) in _INDICES.items():
            interval = f"half-width of the 95 % confidence interval of the {words} of {name}"
            variables[f"{name}_{suffix}"] = "parameter", indices[key], described(f"{words} of {name}", "1") | note
            variables[f"{name}_{suffix}_conf"] = "parameter", indices[f"{key}_conf"], described(interval, "1")
    low, high = np.array(list(ranges.values())).T
    coordinates = {
        "parameter": ("parameter", np.array(list(ranges), dtype=object), described("parameter")),
        "lower_bound": ("parameter", low, described("lower end of the range")),
        "upper_bound": ("parameter", high, described("upper end of the range")),
    }
    settings = {**solver_attributes(spec, plan.request), "n": np.int32(count), "seed": str(options.seed)}
    return with_encoding(xr.Dataset(variables, coordinates, attributes(spec, plan.grid, "sobol", settings)))


@documents_options
def sobol(
    model: ModelLike,
    values: Mapping[str, Any],
    *,
    of: str | Sequence[str],
    n: int = 1024,
    seed: int = 0,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    t_end: float | None = None,
    replicates: int | None = None,
    accuracy: float | None = None,
    rtol: float | None = None,
    max_step: float | None = None,
    method: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Sobol indices: the shares of a variable's variance that each parameter causes, from n*(parameters + 2) runs.

    Parameters
    ----------
    values : mapping
        Parameters that are uniform on (low, high) or "LO:HI", and a number for any other.
    of : str or list of str
        The variables to explain.
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    xarray.Dataset
        `VAR_first` and `VAR_total` over `parameter`, each with a `_conf`: the half-width of its 95 % interval.

    Examples
    --------
    >>> total = ff.Model.from_dict({"parameters": {"a": 0, "b": 0}, "states": {"y": {"rate": "a + 2*b", "initial": 0}}})
    >>> ff.sobol(total, {"a": (0, 1), "b": (0, 1)}, of="y").y_first.values.round(2).tolist()
    [0.2, 0.8]
    """
    options = Options.given(locals())
    spec = spec_of(model)
    ranges, fixed = ranges_and_numbers(spec, values)
    if not ranges or not options.of:
        raise InputError("sobol needs parameters with ranges, NAME=LO:HI, and variables to explain, --of VAR")
    check_picture(options.plot, options)
    with claimed(out, overwrite, RESULT_SUFFIXES) as path:
        dataset = _indices(spec, ranges, fixed, options)
        if path:
            save_result(dataset, path)
    if plot is not None:
        draw_result(dataset, options, plot)
    return dataset
