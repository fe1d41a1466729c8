"""The fitted curves and the paths of all states and outputs, with their bands."""

import math
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._model.series_use import has_value
from .estimation import Estimation
from .fitter import Fitted, Fitter

# A band comes from at most this many runs, and from fewer if those would have more values than the next.
_MOST_RUNS = 2000
_MOST_VALUES = 20_000_000
_FEWEST_RUNS = 40


@dataclass
class Bands:
    """Arrays are by row and time, as in `Fitted`."""

    times: Array
    at_estimate: Fitted
    median: Array
    low: Array
    high: Array


def combined(centre: Array, of_states: Array, likeliest: Array, of_parameters: Array, sign: int) -> Array:
    """Returns one end of a band, given how far the states reach from their centre and the parameters from theirs.

    The two add as independent normal errors do: those of the logarithms, where all is positive.
    """
    with np.errstate(all="ignore"):
        in_logs = centre * np.exp(sign * np.hypot(np.log(of_states / centre), np.log(of_parameters / likeliest)))
        plain = centre + sign * np.hypot(of_states - centre, of_parameters - likeliest)
    return np.where(np.minimum.reduce([centre, of_states, likeliest, of_parameters]) > 0, in_logs, plain)


def is_known(model: Estimation, times: Array) -> Array:
    """Returns, by element of the paths and time, whether all series that it reads have values."""
    spec = model.declared
    known = {name: has_value(series, spec.t_start + times) for name, series in spec.series.items()}
    rows = [np.ones(len(times), bool)] * len(spec.names.all_elements(spec.states))
    for name, output in spec.outputs.items():
        read = [known[other] for other in spec.reads(output.formula) & known.keys()]
        rows += [np.all([np.ones(len(times), bool), *read], axis=0)] * spec.names.size(name)
    return np.array(rows)


def bands_of(fitter: Fitter, best: Array, others: Array, are_draws: bool) -> Bands:
    """The `others` are draws of the posterior, or else the fits within the intervals."""
    times = fitter.times()
    fitted = fitter.fitted(best, times)
    most = min(max(_MOST_VALUES // fitted.median.size, _FEWEST_RUNS), _MOST_RUNS)
    runs = fitter.runs(np.concatenate([best, others[:: math.ceil(len(others) / most)]]), times, are_draws)
    np.copyto(runs, fitted.median[..., None], where=np.isnan(runs))
    with np.errstate(invalid="ignore"):
        if are_draws:
            median, low, high = np.quantile(runs, [0.5, 0.025, 0.975], axis=-1, overwrite_input=True)
        else:
            median = fitted.median.copy()
            low = combined(median, fitted.low, runs[..., 0], runs.min(axis=-1), -1)
            high = combined(median, fitted.high, runs[..., 0], runs.max(axis=-1), 1)
    is_missing = ~is_known(fitter.model, times)
    for values in (median, low, high):
        values[-len(is_missing) :][is_missing] = np.nan
    return Bands(times, fitted, median, low, high)
