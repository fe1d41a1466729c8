"""A graph's run as a chain of stages, on which fits and best paths take their derivatives."""

from collections.abc import Mapping, Sequence

import numpy as np

from fastfish_kernels import Array, Column, Mask, clearance
from fastfish_kernels.graphs import Implicit, Moments, Network, joined_rows, needed_for
from fastfish_kernels.latent import StageKind

from ..._model.graph import binding_of
from ..._model.parameters import behind
from ..._model.spec import Spec
from .forcing import forcing_of
from .timetable import FlowTimetable, Timetable

_MOST_KINDS = 6


def moments_of_stages(timetable: Timetable, times: Array, step: float) -> Moments:
    """Returns one for each stage up to the last of the sorted times. A flow stops at each, and after each step."""
    if isinstance(timetable, FlowTimetable):
        moments = timetable.in_steps(times, step)
        is_needed = moments.moves | moments.is_due.any(axis=0)
        is_needed[0] = True
    else:
        moments = timetable.moments(times[-1:])[0]
        is_needed = moments.fires
    return moments.take(np.flatnonzero(is_needed))


def clocks_of_steps(moments: Moments, is_yearly: bool) -> list[Array]:
    """Returns the rows of the clocks that all stages have, each of which is a time and then the series."""
    rows = [moments.stop, moments.series]
    if is_yearly:
        return rows
    ahead = moments.take(np.append(np.arange(1, len(moments)), len(moments) - 1))
    half = (ahead.stop - moments.stop) / 2
    reach = half - np.minimum(clearance(np.abs(moments.stop).max()), half / 2)
    for offset in (-reach, 0.0, reach):
        rows += [moments.stop + half + offset, ahead.series_half_way + ahead.series_slopes * offset]
    return rows


def kinds_of_stages(is_due: Mask, is_observed: Mask) -> tuple[tuple[StageKind, ...], Array]:
    """Returns a few kinds, and that of each stage. A kind spares the work of events and observations that it lacks."""
    for keys in (np.vstack([is_due, is_observed | (is_observed.mean() > 0.5)]), is_due.any(axis=0)[None]):
        distinct, which = np.unique(keys, axis=1, return_inverse=True)
        if distinct.shape[1] <= _MOST_KINDS:
            break
    members = [which.ravel() == kind for kind in range(distinct.shape[1])]
    due = (tuple(np.flatnonzero(is_due[:, member].any(axis=1)).tolist()) for member in members)
    kinds = (StageKind(events, bool(is_observed[member].any())) for events, member in zip(due, members))
    return tuple(kinds), which.ravel()


def moving_a_time(spec: Spec, given: Mapping[str, Column], names: Sequence[str]) -> str:
    """Returns the first of some given parameters that moves the time of an event or a season, if any does."""
    of_events = behind(spec, [time for event in spec.events.values() for time in event.times], names)
    moving = [name for name in names if spec.declaration_of(name) in of_events]
    if not spec.time_step:
        forcing = forcing_of(binding_of(spec, given, tuple(names)))
        timing = forcing.timing_parameters(with_time_scales=False)
        moving += [name for name in names if forcing.is_moved(timing, name)]
    return next(iter(moving), "")


def implicit_obstacle(network: Network) -> str:
    """Returns, in words, any implicit definition that stages cannot take."""
    if not (implicit := [step for step in network.steps if isinstance(step, Implicit)]):
        return ""
    if not network.is_yearly:
        return "an implicit definition in a model with rates. Write the model by the year, with `next`."
    if any(len(step.groups) > 1 for step in implicit):
        return "implicit definitions that depend on each other. Solve for one, and share it out."
    of_events = joined_rows([rows for event in network.events for _, rows in event.sets])
    if any(isinstance(step, Implicit) for step in needed_for(of_events, network.steps, len(network.values))):
        return "an event that reads an implicit definition. Put what it does into `next`."
    return ""
