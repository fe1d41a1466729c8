"""Refuses, before any work, series that do not cover a run and events whose times cannot be kept."""

import numpy as np

from fastfish_kernels.integrate import MOST_FIRINGS

from .._errors import InputError
from .._model.parameters import event_parameters, event_periods, resolve
from .._model.series_use import Reader, check_series
from .._model.spec import Spec
from .batches import BATCHES
from .grid import Grid
from .request import Request, end_of

# The points at which the times of events are checked beforehand. Any others that are wrong end as invalid.
_SAMPLE = 512


def check_series_of_sweep(spec: Spec, grid: Grid, request: Request) -> None:
    options = request.options
    end = end_of(spec, request.options)
    drawn = request.sampling.draws if request.sampling else {}
    shared = grid.shared_values(spec, drawn)
    saved = None if options.attractor else np.array([end]) if options.times is None else options.times
    check_series(spec, end, shared, [Reader(name, output.formula, saved) for name, output in spec.outputs.items()])


def check_events(spec: Spec, grid: Grid, request: Request) -> None:
    draws = request.sampling.draws if request.sampling else {}
    span = request.settings.span
    given = {name: c[:, None] if isinstance(c, np.ndarray) else c for name, c in grid.sample(_SAMPLE)[0].items()}
    given |= {name: column[None, :_SAMPLE] for name, column in draws.items()}
    values = resolve(spec, given, event_parameters(spec)) if spec.events else {}
    for name, period in event_periods(spec, values).items():
        if not (least := np.min(period)) > 0:
            raise InputError(f"event {name!r}: every must be greater than 0, and its times finite; found {least:g}")
        if span / least > MOST_FIRINGS:
            raise InputError(
                f"event {name!r} would fire {span / least:.3g} times in a run; the limit is {MOST_FIRINGS:,}"
            )
    count = max((len(column) for column in given.values() if isinstance(column, np.ndarray)), default=1)
    BATCHES[request.executor].check_times(spec, given, count, span)
