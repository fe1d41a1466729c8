"""The fitted curves and the paths of all states and outputs, with their bands."""

import enum
import math
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._model.series_use import has_value, years_lacking
from .estimation import Estimation
from .fitter import Fitted, Fitter

NORMAL_95 = 1.959963984540054

# The slopes of runs come from moves of this many standard errors.
_SMALL_MOVE = 0.01

# A band comes from at most this many runs, and from fewer if those would have more values than the next.
_MOST_RUNS = 2000
_MOST_VALUES = 20_000_000
_FEWEST_RUNS = 40


class BandSource(enum.Enum):
    """What the other points of a band are."""

    POSTERIOR = enum.auto()  # its draws
    PROFILES = enum.auto()  # the fits within the intervals
    HESSIAN = enum.auto()  # moves of one standard error along its main axes


@dataclass
class Bands:
    """Arrays are by row and time, as in `Fitted`."""

    source: BandSource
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
        read += [~lacks for _, lacks in years_lacking(spec, name, spec.t_start + times, model.fixed)]
        rows += [np.all([np.ones(len(times), bool), *read], axis=0)] * spec.names.size(name)
    return np.array(rows)


def _by_slopes(fitter: Fitter, best: Array, moves: Array, times: Array, at_once: int) -> tuple[Array, Array, Array]:
    """Returns the likeliest run and the ends of its band, by the delta method: in logarithms, where it is positive."""
    likeliest = fitter.runs(best, times, False)
    variance = np.zeros(likeliest.shape)
    for part in np.array_split(moves, len(moves) // at_once + 1) if len(moves) else ():
        runs = fitter.runs((best + _SMALL_MOVE * part).clip(0, fitter.model.ranges.widths), times, False)
        variance += np.nansum((runs - likeliest) ** 2, axis=-1, keepdims=True)
    centre, reach = likeliest[..., 0], NORMAL_95 * np.sqrt(variance[..., 0]) / _SMALL_MOVE
    is_positive = ~(centre <= 0).any(axis=1, keepdims=True)
    low, high = (np.where(is_positive, centre * np.exp(step / centre), centre + step) for step in (-reach, reach))
    return centre, low, high


def bands_of(fitter: Fitter, best: Array, others: Array, source: BandSource) -> Bands:
    times = fitter.times()
    fitted = fitter.fitted(best, times)
    most = min(max(_MOST_VALUES // fitted.median.size, _FEWEST_RUNS), _MOST_RUNS)
    with np.errstate(all="ignore"):
        if source == BandSource.HESSIAN:
            likeliest, lowest, highest = _by_slopes(fitter, best, others, times, most // 4)
        else:
            u = np.concatenate([best, others[:: math.ceil(len(others) / most)]])
            runs = fitter.runs(u, times, source == BandSource.POSTERIOR)
            np.copyto(runs, fitted.median[..., None], where=np.isnan(runs))
            likeliest, lowest, highest = runs[..., 0], runs.min(axis=-1), runs.max(axis=-1)
        if source == BandSource.POSTERIOR:
            median, low, high = np.quantile(runs, [0.5, 0.025, 0.975], axis=-1, overwrite_input=True)
        else:
            median = fitted.median.copy()
            low = combined(median, fitted.low, likeliest, lowest, -1)
            high = combined(median, fitted.high, likeliest, highest, 1)
    is_missing = ~is_known(fitter.model, times)
    for values in (median, low, high):
        values[-len(is_missing) :][is_missing] = np.nan
    return Bands(source, times, fitted, median, low, high)
