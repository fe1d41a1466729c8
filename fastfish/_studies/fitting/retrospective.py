"""Fits without the last years of data: Mohn's rho (Mohn, 1999, ICES J. Mar. Sci. 56), and the skill of hindcasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array, Mask

from ..._engine.execute import Progress
from ..._errors import InputError
from ..._model.spec import Observed, Spec
from ..._model.words import listing
from ..._results.fit_limits import USUAL_RHO
from .estimation import Estimation
from .fitter import Fitter
from .optima import Optima

# A year in each unit of time. In any other unit, it is 1.
_YEARS = {"month": 12.0, "week": 365.25 / 7, "day": 365.25, "d": 365.25, "quarter": 4.0}


@dataclass
class Retrospective:
    """Arrays are by peel, of which the first lacks one year."""

    ends: Array  # the time of the last observation, on the model's own clock
    paths: Array  # then by element and saved time. They are missing after the end.
    hindcast_times: Array  # then by series, as are the hindcasts
    hindcasts: Array
    mohn_rho: dict[str, float | None]
    mase: dict[str, float | None]


def kept_by_peel(model: Estimation, count: int) -> list[list[Mask]]:
    """Returns the values that each peel keeps, by series. A total counts as made at the end of its time."""
    year = _YEARS.get(model.spec.time_unit.lower().removesuffix("s"), 1.0)
    times = [np.array(observed.times) + observed.over for observed in model.declared.observations.values()]
    last = max(of_series.max() for of_series in times)
    peels = [[of_series <= last - (k - 1e-6) * year for of_series in times] for k in range(1, count + 1)]
    if (left := sum(of_series.sum() for of_series in peels[-1])) <= len(model.ranges):
        raise InputError(
            f"without the last {count} years there are only {left} observations, and the fit needs more than "
            f"{len(model.ranges)}. Ask for a shorter retrospective."
        )
    return peels


def _hindcast(observed: Observed, kept: Mask, expected: Array) -> tuple[float, float, float, float]:
    """Returns the time of the next value, its forecast, and the errors of that and of repeating the last value."""
    if kept.all() or not kept.any():
        return np.nan, np.nan, np.nan, np.nan
    times = np.array(observed.times)
    scale = observed.error.pooling_scale or np.asarray
    values = scale(np.array(observed.values))
    is_next, is_last = times == times[~kept].min(), times == times[kept].max()
    forecast = expected[is_next].mean()
    with np.errstate(all="ignore"):
        error = np.nan_to_num(abs(values[is_next].mean() - scale(forecast)), nan=np.inf, posinf=np.inf)
    return times[is_next][0], forecast, error, abs(values[is_next].mean() - values[is_last].mean())


def _finite(names: Any, values: Array) -> dict[str, float | None]:
    return {name: value if np.isfinite(value) else None for name, value in zip(names, values.tolist())}


def retrospective(fitter: Fitter, optima: Optima, peels: list[list[Mask]], progress: Progress) -> Retrospective:
    model = fitter.model
    ends = np.array([model.data_of(kept).times[-1] for kept in peels])
    saved = fitter.times()
    times = np.union1d(saved, ends)
    n = len(model.path_names)
    full = fitter.fitted(optima.points.u[:1], times).median[-n:]
    paths, biases, hindcasts = [], [], []
    for done, (kept, end) in enumerate(zip(peels, ends)):
        progress.update(done, total=len(peels), what="peels")
        fitted = fitter.peel(kept, optima, times)
        path, at_end = fitted.median[-n:], np.searchsorted(times, end)
        with np.errstate(all="ignore"):
            biases.append((path[:, at_end] - full[:, at_end]) / full[:, at_end])
        paths.append(np.where(saved <= end * (1 + TYPED_SLACK), path[:, np.searchsorted(times, saved)], np.nan))
        hindcasts.append(list(map(_hindcast, model.declared.observations.values(), kept, fitted.expected)))
    next_times, forecasts, errors, naive_errors = np.moveaxis(np.array(hindcasts), 2, 0)
    with np.errstate(all="ignore"):
        mase = np.nansum(errors, axis=0) / np.nansum(naive_errors, axis=0)
    rho = _finite(model.path_names, np.mean(biases, axis=0))
    scaled_errors = _finite(model.spec.observations, mase)
    return Retrospective(
        ends + model.spec.t_start, np.array(paths), next_times, forecasts, mohn_rho=rho, mase=scaled_errors
    )


def failed_checks(spec: Spec, retro: Retrospective) -> Iterator[str]:
    # Single ages and patches stray further than their sums, for which the limits are meant.
    of_declared = {k: rho for k, rho in retro.mohn_rho.items() if k in spec.names}
    rhos: Mapping[str, float | None] = of_declared or retro.mohn_rho
    low, high = USUAL_RHO
    if biased := [f"{name} ({rho:+.2f})" for name, rho in rhos.items() if rho is not None and not low <= rho <= high]:
        yield (
            f"the retrospective fails: Mohn's rho is outside {low:g} to {high:g} for {listing(biased)}. "
            "Each further year of data has revised the estimates the same way."
        )
    if poor := [f"{name} ({mase:.2f})" for name, mase in retro.mase.items() if mase is not None and mase >= 1]:
        yield f"the hindcasts fail: MASE is 1 or more for {listing(poor)}, so repeating the last value does as well"
    is_lost = (np.isfinite(retro.hindcast_times) & ~np.isfinite(retro.hindcasts)).T
    if lost := [name for name, of_series in zip(retro.mase, is_lost) if of_series.any()]:
        yield f"the hindcasts fail for {listing(lost)}: in a peel, the stock runs out before the next value"
