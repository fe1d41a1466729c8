"""A model's series and long lists of times, as tables in the time since its start."""

import functools
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.compiler import StepFunction

from .._model.spec import Series, Spec


@dataclass(frozen=True)
class Pieces:
    """A series as tables. Up to the `end` of each piece, it is value + slope*(t - start)."""

    value: StepFunction
    end: StepFunction
    slope: StepFunction | None = None
    start: StepFunction | None = None
    # A last row that does not hold has its own value at its own time. This is that time, and another value after it.
    jump: tuple[float, float] | None = None


def _pieces(series: Series, origin: float) -> Pieces:
    times = np.array(series.times) - origin
    values = np.array(series.values)
    corners = np.append(times, series.end - origin) if series.holds else times
    before = values[0] if series.before is None else series.before
    after = values[-1] if series.after is None else series.after

    def table(first: float, inner: Array, *last: float) -> StepFunction:
        return StepFunction.of(corners, np.array([first, *inner, *last]))

    end = table(corners[0], corners[1:], np.inf)
    if series.holds:
        return Pieces(table(before, values, after), end)
    jump = None if after == values[-1] else (float(times[-1]), float(after))
    return Pieces(table(before, values), end, table(0, np.diff(values) / np.diff(times), 0), table(0, times), jump)


@functools.lru_cache(maxsize=64)
def tables_of(spec: Spec) -> tuple[dict[str, Pieces], dict[str, StepFunction]]:
    """Returns the tables of each series; and for each event with numbers among its times, one of the next of those."""
    next_times = {}
    for name, event in spec.events.items():
        if len(times := np.unique([time.value for time in event.at if time.op == "number"]) - spec.t_start):
            next_times[name] = StepFunction.of(times, np.append(times, np.inf))
    return {name: _pieces(series, spec.t_start) for name, series in spec.series.items()}, next_times
