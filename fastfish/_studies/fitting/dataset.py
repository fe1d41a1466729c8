"""A fit as a Dataset, with all that its picture and `draws` need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array

from ..._engine.ends import row_slices
from ..._engine.grid import Grid
from ..._engine.metadata import attributes
from ..._engine.variables import describe, described
from ..._files.netcdf import with_encoding
from ..._model.spec import Spec
from ..._model.words import index_attributes, index_dimensions, name_in_fit
from ..._results.fit_layout import ROW_NUMBERS
from ..._xarray import xr
from .bands import NORMAL_95, Bands, BandSource, is_known
from .estimation import Estimation
from .optima import Optima
from .posterior import Posterior
from .profiles import End, Profile
from .retrospective import Retrospective

# The first version of the format whose fits have these.
_WITH_STANDARD_ERRORS = 9

Variables = dict[str, tuple[Any, ...]]


@dataclass
class Findings:
    optima: Optima
    profiles: dict[str, Profile]  # of the names that have one
    intervals: dict[str, tuple[End, End]]  # of all names, as are the standard errors
    standard_errors: Array
    posterior: Posterior | None
    residuals: list[Array]  # by series and observation
    bands: Bands
    retrospective: Retrospective | None


def _texts(words: Any) -> Array:
    return np.array(list(words), dtype=object)


def _row_numbers(name: str, count: int) -> Variables:
    first, about = ROW_NUMBERS[name]
    return {name: ([name], np.arange(first, first + count, dtype=np.int32), about)}


def _of_quantities(model: Estimation, result: Mapping[str, Any], profiles: Mapping[str, Profile]) -> Variables:
    def padded(field: str) -> Array:
        rows = [getattr(profiles[name], field) if name in profiles else np.empty(0) for name in result["estimate"]]
        return np.array([np.pad(row, (0, max(1, *map(len, rows)) - len(row)), constant_values=np.nan) for row in rows])

    ends = np.array(list(result["interval"].values()), float).T
    ranges = np.pad(model.ranges.ends, [(0, 0), (0, len(model.derived))], constant_values=np.nan)
    found: Variables = {
        "estimate": (["name"], list(result["estimate"].values()), "maximum-likelihood estimate"),
        "interval_low": (["name"], ends[0], "lower end of the 95 % interval; missing if the data set none"),
        "interval_high": (["name"], ends[1], "upper end of the 95 % interval; missing if the data set none"),
        "interval_method": (["name"], _texts(result["interval_method"].values()), "profile or hessian"),
        "standard_error": (["name"], np.array(list(result["standard_error"].values()), float), "from the Hessian"),
        "range_low": (["name"], ranges[0], "lower end of the range; missing for a derived quantity"),
        "range_high": (["name"], ranges[1], "upper end of the range; missing for a derived quantity"),
        "profile_value": (["name", "step"], padded("values"), "value on the profile"),
        "profile_rise": (["name", "step"], padded("rises"), "nll above its least"),
    }
    for key, about in (("rhat", "rank-normalised R-hat"), ("ess", "bulk effective sample size")):
        if "posterior" in result:
            found[key] = ["name"], np.array([summary[key] for summary in result["posterior"].values()], float), about
    return found


def _of_observations(model: Estimation, result: Mapping[str, Any], found: Findings) -> Variables:
    observations = model.declared.observations.values()
    series = np.repeat(np.arange(len(observations), dtype=np.int32), [len(seen.times) for seen in observations])
    about = "residual one step ahead" if "nll_error" in result else "residual"
    columns: dict[str, tuple[list[Any], str]] = {
        "observation_time": ([seen.times for seen in observations], "time of the observation"),
        "observed": ([seen.values for seen in observations], "observed value"),
        "expected": (found.bands.at_estimate.expected, "expected value at the estimate"),
        "residual": (found.residuals, f"{about}, in standard deviations"),
    }
    variables: Variables = {"observation_series": (["observation"], series, "position of its series")}
    variables |= {name: (["observation"], np.concatenate(parts), words) for name, (parts, words) in columns.items()}
    for test in next(iter(result["residual_tests"].values())):
        p_values = np.array([by_test[test] for by_test in result["residual_tests"].values()], float)
        variables[f"{test}_p"] = ["series"], p_values, f"p-value of the residuals' test of {test}"
    return variables


def _curves(model: Estimation, bands: Bands, about_band: str) -> Variables:
    by_series = []
    for seen, rows in zip(model.spec.observations.values(), model.data.argument_rows):
        # A total is known at the end of its interval, and is shown all along it.
        ahead = np.searchsorted(bands.times, bands.times + seen.over * (1 - TYPED_SLACK)).clip(max=len(bands.times) - 1)
        arguments = bands.at_estimate.median[rows.start : rows.stop, ahead]
        with np.errstate(all="ignore"):
            scatter = [seen.error.value_at(sign * NORMAL_95, *arguments) for sign in (-1, 1)]
        curves = np.array([arguments[0], bands.low[rows.start, ahead], bands.high[rows.start, ahead], *scatter])
        has_begun = model.spec.t_start + bands.times[ahead] >= min(seen.times) - TYPED_SLACK * seen.over
        by_series.append(np.where(has_begun | (not seen.over), curves, np.nan))
    names = {"curve": "expected value at the estimate", "curve_low": about_band, "curve_high": about_band}
    names |= dict.fromkeys(("scatter_low", "scatter_high"), "95 % of observations")
    return {name: (["series", "time"], curve, names[name]) for name, curve in zip(names, np.swapaxes(by_series, 0, 1))}


def _of_retrospective(retro: Retrospective) -> Variables:
    return {
        **_row_numbers("peel", len(retro.ends)),
        "peel_end_time": (["peel"], retro.ends, "time of the peel's last observation"),
        "hindcast_time": (["peel", "series"], retro.hindcast_times, "time of the next observation"),
        "hindcast": (["peel", "series"], retro.hindcasts, "the peel's forecast of the next observation"),
        "mase": (["series"], np.array(list(retro.mase.values()), float), "mean absolute scaled error of the hindcasts"),
    }


def _of_paths(model: Estimation, found: Findings, about_band: str) -> Variables:
    """Returns the variables of each state and output. An attribute such as `path_of` tells whose each is."""
    spec, bands, retro = model.declared, found.bands, found.retrospective
    first = len(bands.median) - len(model.path_names)
    # Each has its name, attribute, dimensions, words, and values with the elements last.
    kinds = [
        ("path_{}", "path_of", ["time"], "{}", bands.median[first:].T),
        ("path_{}_low", "low_path_of", ["time"], f"{{}}, lower end of {about_band}", bands.low[first:].T),
        ("path_{}_high", "high_path_of", ["time"], f"{{}}, upper end of {about_band}", bands.high[first:].T),
    ]
    if found.posterior:
        last = found.posterior.last.copy()
        last[: len(model.path_names)][~is_known(model, model.data.times[-1:])[:, 0]] = np.nan
        kinds.append(("last_{}", "last_of", ["draw"], "{} at the last observation", last.T))
    if retro:
        paths = np.where(is_known(model, bands.times), retro.paths, np.nan).swapaxes(1, 2)
        kinds.append(("peel_{}", "peel_of", ["peel", "time"], "{} without the last years of data", paths))
        kinds.append(("rho_{}", "rho_of", [], "Mohn's rho of {}", np.array(list(retro.mohn_rho.values()), float)))
    variables: Variables = {}
    for form, key, dims, words, values in kinds:
        names = (*spec.states, *spec.outputs, *(model.last_definitions if key == "last_of" else ()))
        for name, rows in row_slices(spec, names).items():
            indices = index_dimensions(spec, name)
            label = name_in_fit(spec, form.format(name))
            while label in variables:
                label = name_in_fit(spec, f"{label}_")
            attrs = describe(spec, name, words) if dims else described(words.format(name), "1")
            shaped = values[..., rows].reshape((*values.shape[:-1], *spec.names.shape(name)))
            variables[label] = [*(name_in_fit(spec, dim) for dim in dims), *indices], shaped, {**attrs, key: name}
            for dim, index in indices.items():
                variables[dim] = [dim], index.coordinate, index_attributes(index)
    return variables


def as_dataset(
    model: Estimation, result: Mapping[str, Any], found: Findings, settings: Mapping[str, Any]
) -> xr.Dataset:

    spec, posterior, retro = model.declared, found.posterior, found.retrospective
    is_of_profiles = found.bands.source == BandSource.PROFILES and "nll_error" not in result
    without_draws = "the fits within the intervals" if is_of_profiles else "the 95 % band"
    about_band = "95 % of the posterior" if posterior else without_draws
    data_vars = _of_quantities(model, result, found.profiles) | _of_observations(model, result, found)
    data_vars |= _curves(model, found.bands, about_band) | (_of_retrospective(retro) if retro else {})
    data_vars |= {
        "name": (["name"], _texts(found.intervals), "estimated parameter or derived quantity"),
        "series": (["series"], _texts(spec.observations), "series of observations"),
        **_row_numbers("observation", result["n_observations"]),
        **_row_numbers("step", data_vars["profile_value"][1].shape[1]),
        "time": (["time"], found.bands.times + spec.t_start, "model time"),
    }
    if posterior:
        data_vars["draw"] = ["draw"], np.arange(posterior.draws.shape[-1], dtype=np.int32), "draw from the posterior"
    variables: Variables = {
        name_in_fit(spec, name): (
            [name_in_fit(spec, dim) for dim in dims],
            values,
            described(about, spec.time_unit if name.endswith("time") else ""),
        )
        for name, (dims, values, about) in data_vars.items()
    }
    for name, draws in zip(found.intervals, posterior.draws if posterior else ()):
        variables[name] = [name_in_fit(spec, "draw")], draws[0], describe(spec, name)
    variables = _of_paths(model, found, about_band) | variables
    attrs = {"nll": result["nll"], "aic": result["aic"], **settings, "estimated": " ".join(model.ranges.names)}
    attrs |= {"warnings": "\n".join(result["warnings"]), **({"peels": np.int32(len(retro.ends))} if retro else {})}
    attrs = attributes(spec, Grid((), dict(model.fixed), ranged=model.ranges.names), "fit", attrs)
    attrs["format_version"] = np.int32(max(attrs["format_version"], _WITH_STANDARD_ERRORS))
    return with_encoding(xr.Dataset(variables, attrs=attrs))


def for_arviz(spec: Spec, names: list[str], posterior: Posterior) -> dict[str, tuple[Array, dict[str, Any]]]:
    """Returns the draws by chain and draw. A group's `draw` must be as long as the file's, so each set is a chain."""
    return {
        (f"{name}_" if name in ("chain", "draw") else name): (draws, describe(spec, name))
        for name, draws in zip(names, posterior.draws)
    }
