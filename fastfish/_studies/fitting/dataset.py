"""A fit as a Dataset, with all that its picture and `draws` need."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fastfish_kernels import Array

from ..._engine.grid import Grid
from ..._engine.metadata import attributes
from ..._engine.variables import describe, described
from ..._files.netcdf import with_encoding
from ..._model.priors import is_within_cutoff
from ..._model.series_use import step_times
from ..._model.spec import Spec
from ..._model.words import name_in_fit
from .likelihood import Likelihood, ObservedModel
from .posterior import Posterior
from .profiles import Profile

if TYPE_CHECKING:
    import xarray as xr

# A fitted curve is saved at this many times.
_TIMES = 301

# Its band comes from at most this many draws.
_RUNS = 1000

_NORMAL_95 = 1.959963984540054

Variables = dict[str, tuple[Any, ...]]


def _texts(words: Any) -> Array:
    return np.array(list(words), dtype=object)


def _of_quantities(model: ObservedModel, result: Mapping[str, Any], profiles: Mapping[str, Profile]) -> Variables:
    def padded(rows: list[Array]) -> Array:
        return np.array([np.pad(row, (0, max(map(len, rows)) - len(row)), constant_values=np.nan) for row in rows])

    ends = np.array(list(result["interval"].values()), float).T
    ranges = np.pad(model.ranges.ends, [(0, 0), (0, len(model.derived))], constant_values=np.nan)
    found: Variables = {
        "estimate": (["name"], list(result["estimate"].values()), "maximum-likelihood estimate"),
        "interval_low": (["name"], ends[0], "lower end of the 95 % profile interval; missing if the data set none"),
        "interval_high": (["name"], ends[1], "upper end of the 95 % profile interval; missing if the data set none"),
        "range_low": (["name"], ranges[0], "lower end of the range; missing for a derived quantity"),
        "range_high": (["name"], ranges[1], "upper end of the range; missing for a derived quantity"),
        "profile_value": (
            ["name", "step"],
            padded([profile.values for profile in profiles.values()]),
            "value on the profile",
        ),
        "profile_rise": (
            ["name", "step"],
            padded([profile.rises for profile in profiles.values()]),
            "nll above its least",
        ),
    }
    for key, about in (("rhat", "rank-normalised R-hat"), ("ess", "bulk effective sample size")):
        if "posterior" in result:
            found[key] = ["name"], np.array([summary[key] for summary in result["posterior"].values()], float), about
    return found


def _of_observations(likelihood: Likelihood, best: Array) -> Variables:
    spec, data = likelihood.model.spec, likelihood.model.data
    at_times = likelihood.model.expected(best, data.times, likelihood.settings)
    columns = []
    for k, observed in enumerate(spec.observations.values()):
        rows = data.rows_of((np.array(observed.times) - spec.t_start).clip(0))
        values = np.array(observed.values)
        expected, *arguments = at_times[k][:, rows, 0]
        residuals = observed.error.residual(values, expected, *arguments)
        columns.append([np.full(len(rows), k), observed.times, values, expected, residuals])
    series, times, values, expected, residuals = map(np.concatenate, zip(*columns))
    return {
        "observation_series": (["observation"], series.astype(np.int32), "position of its series"),
        "observation_time": (["observation"], times, "time of the observation"),
        "observed": (["observation"], values, "observed value"),
        "expected": (["observation"], expected, "expected value at the estimate"),
        "residual": (["observation"], residuals, "residual, in standard deviations"),
    }


def _curves(likelihood: Likelihood, best: Array, others: Array, are_draws: bool, times: Array) -> Variables:
    by_series = likelihood.model.expected(
        np.concatenate([best, others[:: math.ceil(len(others) / _RUNS)]]), times, likelihood.settings
    )
    errors = [observed.error for observed in likelihood.model.spec.observations.values()]
    runs = np.array([arguments[0] for arguments in by_series])  # by series, time and point
    expected = runs[..., 0]
    known = np.where(np.isnan(runs), expected[..., None], runs)
    low, high = np.quantile(known, [0.025, 0.975] if are_draws else [0, 1], axis=-1)
    about = "95 % of the posterior" if are_draws else "the fits within the intervals"
    found = {"curve": (expected, "expected value at the estimate")}
    for side, band, sign in (("low", low, -1), ("high", high, 1)):
        with np.errstate(over="ignore", invalid="ignore"):
            scatter = np.array([e.value_at(sign * _NORMAL_95, *of_e[..., 0]) for e, of_e in zip(errors, by_series)])
        found |= {f"curve_{side}": (band, about), f"scatter_{side}": (scatter, "95 % of observations")}
    return {name: (["series", "time"], *content) for name, content in found.items()}


def as_dataset(
    likelihood: Likelihood,
    result: Mapping[str, Any],
    best: Array,
    profiles: Mapping[str, Profile],
    posterior: Posterior | None,
    seed: int,
) -> xr.Dataset:
    import xarray as xr

    spec = likelihood.model.spec
    ranges = likelihood.model.ranges
    times = np.linspace(0, likelihood.model.data.span, _TIMES)
    if spec.time_step:
        times = step_times(spec, spec.t_start + times[-1]) - spec.t_start
        times = times[:: -(-len(times) // _TIMES)]
    if len(likelihood.model.data.times) < _TIMES:
        times = np.union1d(times, likelihood.model.data.times)
    if posterior:
        others = ranges.coordinates(posterior.draws[: len(ranges), 0].T)
    else:
        others = np.concatenate([profile.points.u[is_within_cutoff(profile.rises)] for profile in profiles.values()])
    data_vars = _of_quantities(likelihood.model, result, profiles) | _of_observations(likelihood, best)
    data_vars |= _curves(likelihood, best, others, bool(posterior), times)
    data_vars |= {
        "name": (["name"], _texts(profiles), "estimated parameter or derived quantity"),
        "series": (["series"], _texts(spec.observations), "series of observations"),
        "observation": (
            ["observation"],
            np.arange(len(data_vars["observed"][1]), dtype=np.int32),
            "number of the observation",
        ),
        "step": (["step"], np.arange(data_vars["profile_value"][1].shape[1], dtype=np.int32), "step along the profile"),
        "time": (["time"], times + spec.t_start, "model time"),
    }
    if posterior:
        data_vars["draw"] = ["draw"], np.arange(posterior.draws.shape[-1], dtype=np.int32), "draw from the posterior"
    variables = {
        name_in_fit(spec, name): (
            [name_in_fit(spec, dim) for dim in dims],
            values,
            described(about, spec.time_unit if name.endswith("time") else ""),
        )
        for name, (dims, values, about) in data_vars.items()
    }
    for name, draws in zip(profiles, posterior.draws if posterior else ()):
        variables[name] = [name_in_fit(spec, "draw")], draws[0], describe(spec, name)
    settings = {"nll": result["nll"], "aic": result["aic"], "seed": str(seed), "estimated": " ".join(ranges.names)}
    settings |= {"rtol": likelihood.settings.rtol, "warnings": "\n".join(result["warnings"])}
    grid = Grid((), dict(likelihood.model.fixed), ranged=ranges.names)
    return with_encoding(xr.Dataset(variables, attrs=attributes(spec, grid, "fit", settings)))


def for_arviz(spec: Spec, names: list[str], posterior: Posterior) -> dict[str, tuple[Array, dict[str, Any]]]:
    """Returns the draws by chain and draw.

    A group's `draw` must be as long as the file's, so each set of draws is one chain.
    """
    return {
        (f"{name}_" if name in ("chain", "draw") else name): (draws, describe(spec, name))
        for name, draws in zip(names, posterior.draws)
    }
