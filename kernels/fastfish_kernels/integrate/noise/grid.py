"""The steps of random runs: equal ones, which are split at each saved time, corner, season and event."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Column
from ...errors import InputError
from ..equations import Equations, Flow
from ..events import MOST_FIRINGS

# Times that differ by less than these shares, of the time and of the span, are one.
_SAME = 1e-12, 1e-13

# The times at which a wave or a pulse is looked for, and the share of its scale that a step may take.
_PROBES, _SHARE_OF_SCALE = 4096, 0.5


def timing_parameters(flow: Flow) -> list[int]:
    """Those that the steps depend on."""
    formulas = [flow.step_limits.only([key for key in flow.step_limits.keys if key[0] != "scale"])]
    formulas += [event.due for event in flow.events if event.due]
    return sorted({k for own in formulas for k in own.read_parameters})


def longest_step(flow: Flow, p: Sequence[Column], span: float) -> float:
    """Of those that resolve each wave and pulse in time, at one point."""
    limits, times = flow.step_limits, np.linspace(0, span, _PROBES)
    scales = limits.evaluate(times, np.ones((len(flow.kinds), _PROBES)), p)[
        [kind == "scale" for kind, _ in limits.keys]
    ]
    return _SHARE_OF_SCALE * float(np.fmin.reduce(scales, axis=None, initial=np.inf))


@dataclass(frozen=True, eq=False)
class Grid:
    """The first step has no length, and serves for what happens at the start."""

    ends: Array
    cell: Array  # the number of the equal step that each is part of
    is_joined: Array  # to the next, in a grid of twice the step
    due: Array  # by event with set times, and step
    saved: Array  # the step that ends at each saved time
    slack: Array  # within which a time is the same

    @functools.cached_property
    def lengths(self) -> Array:
        return np.diff(self.ends, prepend=0.0)

    @functools.cached_property
    def firings(self) -> Array:
        return self.due.cumsum(axis=1)


def _slack(flow: Flow, t: Column, span: float) -> Column:
    return (t + flow.origin) * _SAME[0] + span * _SAME[1]


@functools.lru_cache(maxsize=256)
def _stops(equations: Equations, p: tuple[float, ...], times: tuple[float, ...]) -> tuple[Array, Array]:
    """Each time at which something happens, and the events that are due then. The last of the `times` is the end."""
    flow, span, upcoming = equations.flow(), times[-1], iter(times)
    y, timed = np.ones(len(flow.kinds)), [event.due for event in flow.events if event.due]
    corners = [kind != "scale" for kind, _ in flow.step_limits.keys]
    stops, due, past, saved = list[float](), list[list[bool]](), -float(_slack(flow, 0.0, span)), next(upcoming)
    while past < span:
        events = [formulas.at(past, y, p)[0] for formulas in timed]
        waits = flow.step_limits.at(past, y, p)[corners].tolist() if any(corners) else []
        t = min([saved, *events, *(past + wait for wait in waits if wait >= 0)]) if stops else 0.0
        past = t + float(_slack(flow, t, span))
        due.append([time <= past for time in events])
        stops.append(max(next((time for time in events if time <= past), saved if saved <= past else t), 0.0))
        while saved <= past:
            saved = next(upcoming, math.inf)
        if len(stops) > 2 * MOST_FIRINGS:
            raise InputError(f"a run has more events, corners and seasons than the limit of {2 * MOST_FIRINGS:,}")
    return np.array(stops), np.array(due, bool).T


@functools.lru_cache(maxsize=16)
def grid_of(equations: Equations, p: tuple[float, ...], times: tuple[float, ...], step: float) -> Grid:
    flow, span = equations.flow(), times[-1]
    stops, due_at_stops = _stops(equations, p, times)
    nearest = np.rint(stops / step).astype(np.int64)
    on_knot = np.abs(stops - nearest * step) <= _slack(flow, stops, span)
    knots = np.setdiff1d(np.arange(math.ceil(span / step)), nearest[on_knot])
    ends = np.concatenate([stops, knots * step])
    order = np.argsort(ends)
    cell = np.concatenate([np.where(on_knot, nearest, np.ceil(stops / step).astype(np.int64)), knots])
    is_joined = np.concatenate([np.zeros(len(stops), bool), knots % 2 == 1])
    due = np.pad(due_at_stops, [(0, 0), (0, len(knots))])[:, order]
    ends, slack = ends[order], np.asarray(_slack(flow, ends[order], span))
    return Grid(ends, cell[order], is_joined[order], due, np.searchsorted(ends + 2 * slack, times), slack)
