"""`sobol`. SALib or SciPy samples and analyses, and the kernels run the model."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask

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
from .rank_correlation import latin_hypercube, rank_correlations
from .values import ranges_and_numbers

_MOST_SAMPLE_VALUES = 50_000_000
_RESAMPLES = 200

# Up to this share of the base samples may have a run without a value.
_MOST_LEFT_OUT = 0.02

# A variable with up to this many elements gets indices for each.
_MOST_ELEMENTS = 12

# SALib's bootstrap holds about eight arrays of n by _RESAMPLES doubles at once.
_BOOTSTRAP_BYTES = 8 * 8 * _RESAMPLES
# Rank correlations that explain less than this share of a variable say little of it.
_LEAST_EXPLAINED = 0.5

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


def _whole_samples(runs: xr.Dataset, name: str, parameters: Sequence[str], size: int) -> Mask:
    """Returns the runs of a variable, without the few base samples of this size in which one has no value."""
    by_sample = runs[name].values.reshape(-1, size)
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
    return is_whole.repeat(size)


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


def _problem(ranges: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    return {"num_vars": len(ranges), "names": list(ranges), "bounds": [list(ends) for ends in ranges.values()]}


def _sample(ranges: Mapping[str, tuple[float, float]], options: Options) -> tuple[Array, int]:
    """Returns the values by run and parameter, and how many runs make one base sample."""
    if options.prcc:
        if not len(ranges) + 4 <= options.n <= _MOST_SAMPLE_VALUES // len(ranges):
            raise InputError(
                f"for {len(ranges)} parameters, n must lie between {len(ranges) + 4} and "
                f"{_MOST_SAMPLE_VALUES // len(ranges):,}, not {options.n:,}"
            )
        return latin_hypercube(np.array(list(ranges.values())), options.n, options.seed), 1
    count = _sample_size(options.n, len(ranges))
    from SALib.sample.sobol import sample

    return sample(_problem(ranges), count, calc_second_order=False, seed=options.seed), len(ranges) + 2


def _sobol_indices(name: str, values: Array, problem: Mapping[str, Any], seed: int) -> Iterator[tuple[str, Array, str]]:
    """Yields the suffix, the values and the description of each variable."""
    from SALib.analyze.sobol import analyze

    # SALib takes a seed of 0 for no seed.
    indices = analyze(problem, _near_one(values), calc_second_order=False, num_resamples=_RESAMPLES, seed=seed + 1)
    for suffix, (key, words) in _INDICES.items():
        yield suffix, indices[key], f"{words} of {name}"
        interval = f"half-width of the 95 % confidence interval of the {words} of {name}"
        yield f"{suffix}_conf", indices[f"{key}_conf"], interval


def _correlations(name: str, values: Array, sample: Array) -> Iterator[tuple[str, Array, str]]:
    """Yields the same."""
    found, words = rank_correlations(sample, values), f"partial rank correlation of {name}"
    if found.explained < _LEAST_EXPLAINED:
        warn(
            f"the ranks of the parameters explain only {100 * found.explained:.0f} % of those of {name}, so it "
            "does not simply rise or fall with each. A correlation near zero can then hide a strong effect. "
            "Sobol indices would show that."
        )
    yield "prcc", found.values, words
    yield "prcc_low", found.low, f"lower end of the 95 % interval of the {words}"
    yield "prcc_high", found.high, f"upper end of the 95 % interval of the {words}"
    yield "prcc_p", found.p, f"p value of the {words}"


def _indices(
    spec: Spec, ranges: Mapping[str, tuple[float, float]], fixed: Mapping[str, float], options: Options
) -> xr.Dataset:
    sample, size = _sample(ranges, options)
    points = dict(zip(ranges, sample.T))
    plan = make_plan(spec, fixed, dataclasses.replace(options, points=points, keep=options.of))
    _check_variables(plan)
    runs = execute.in_memory(plan, options)
    keys = [element for key in options.of for element in (elements_of(runs, key) if key in runs else [key])]
    runs, names = with_elements(runs, keys)
    used = {name: _whole_samples(runs, name, list(ranges), size) for name in names}
    values = {name: runs[name].values[used[name]] for name in names}
    varying = [name for name in names if _varies(plan, runs, name, values[name])]
    if constant := ", ".join(name for name in names if name not in varying):
        message = f"{constant} is constant over these ranges, to within the solver's error, so it has no Sobol indices"
        if not varying:
            raise InputError(message)
        warn(message)

    variables = {}
    for name in varying:
        left_out = int((~used[name]).sum()) // size
        note = {"samples_left_out": np.int32(left_out)} if left_out else {}
        if options.prcc:
            found = _correlations(name, values[name], sample[used[name]])
        else:
            found = _sobol_indices(name, values[name], _problem(ranges), options.seed)
        for suffix, by_parameter, words in found:
            variables[f"{name}_{suffix}"] = "parameter", by_parameter, described(words, "1") | note
    low, high = np.array(list(ranges.values())).T
    coordinates = {
        "parameter": ("parameter", np.array(list(ranges), dtype=object), described("parameter")),
        "lower_bound": ("parameter", low, described("lower end of the range")),
        "upper_bound": ("parameter", high, described("upper end of the range")),
    }
    settings = {**solver_attributes(spec, plan.request), "n": np.int32(len(sample) // size), "seed": str(options.seed)}
    settings |= {"prcc": np.int32(1)} if options.prcc else {}
    return with_encoding(xr.Dataset(variables, coordinates, attributes(spec, plan.grid, "sobol", settings)))


@documents_options
def sobol(
    model: ModelLike,
    values: Mapping[str, Any],
    *,
    of: str | Sequence[str],
    n: int = 1024,
    prcc: bool = False,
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
        With `prcc`, there is `VAR_prcc` instead, with the ends `_low` and `_high` of its interval, and its `_p`.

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
