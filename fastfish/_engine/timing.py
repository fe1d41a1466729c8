"""Refuses, before any work, series that do not cover a run and events whose times cannot be kept."""

from collections.abc import Collection

import numpy as np

from fastfish_kernels.integrate import MOST_FIRINGS

from .._errors import InputError
from .._model.parameters import event_periods, resolve
from .._model.spec import Spec
from .grid import Grid
from .request import Request

# The points at which the times of events are checked beforehand. Any others that are wrong end as invalid.
_SAMPLE = 512


def check_series(spec: Spec, end: float, also: Collection[str] = ()) -> None:
    """Those that a run reads, and `also` these."""
    slack = 1e-12 * max(abs(spec.t_start), abs(end))
    for name, series in ((name, series) for name, series in spec.series.items() if name in {*spec.used, *also}):
        for key, is_outside, edge, time in (
            (
                "before",
                spec.t_start < series.times[0] - slack,
                f"begins at {series.times[0]:g}",
                f"starts at {spec.t_start:g}",
            ),
            ("after", end > series.end + slack, f"ends at {series.end:g}", f"ends at {end:g}"),
        ):
            if is_outside and getattr(series, key) is None:
                remedy = f'Give it {key} = 0 or {key} = "hold", or set {"t_start" if key == "before" else "t_end"}.'
                raise InputError(f"series {name!r} {edge}, but the run {time}. {remedy}")


def check_events(spec: Spec, grid: Grid, request: Request) -> None:
    draws, span = request.sampling.draws if request.sampling else {}, request.settings.span
    if not spec.events:
        return
    given = {name: c[:, None] if isinstance(c, np.ndarray) else c for name, c in grid.sample(_SAMPLE)[0].items()}
    values = resolve(spec, {**given, **{name: column[None, :_SAMPLE] for name, column in draws.items()}})
    for name, period in event_periods(spec, values).items():
        if not (least := np.min(period)) > 0:
            raise InputError(f"event {name!r}: every must be greater than 0, and its times finite; found {least:g}")
        if span / least > MOST_FIRINGS:
            raise InputError(
                f"event {name!r} would fire {span / least:.3g} times in a run; the limit is {MOST_FIRINGS:,}"
            )
