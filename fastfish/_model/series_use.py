"""When a model reads each of its series, and whether the series has values then."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask, clearance, slack
from fastfish_kernels.integrate import MOST_FIRINGS

from .._errors import InputError, warn
from .formula import Formula
from .graph import YearlyElement, graph_of
from .spec import Event, Series, Spec
from .years import missing_years


@dataclass(frozen=True)
class Reader:
    """A formula, and the times at which it is evaluated; None if that may be at any time of the run."""

    key: Hashable  # of its rows in the model's graph
    formula: Formula
    times: Array | None


def _series_read(spec: Spec, reader: Reader) -> list[str]:
    """Returns the series that a formula reads. Of one with indices, the graph tells which elements."""
    if not any(name in spec.names.variables for name, section in spec.names.sections.items() if section == "series"):
        return sorted(spec.reads(reader.formula) & spec.series.keys())
    graph = graph_of(spec)
    is_read = graph.rows_behind(graph.rows[reader.key])
    declarations = [name for name, section in spec.names.sections.items() if section == "series"]
    names = list(spec.series)
    return [names[k] for k in np.flatnonzero(is_read[np.concatenate([graph.rows[name] for name in declarations])])]


def firing_times(event: Event, values: Mapping[str, float], start: float, end: float) -> Array | None:
    """Returns the set times of an event within a run, or None if these values of parameters do not tell them."""
    if event.when or any(name not in values for time in event.times for name in time.names()):
        return None
    margin = clearance(max(abs(start), abs(end)))
    times = np.array([time.evaluate(values) for time in event.times], float)
    if event.every:
        every, first = times
        if not (every > 0 and (end - start) / every <= MOST_FIRINGS and np.isfinite(first)):
            return None
        times = first + every * np.arange(max(np.floor((start - first) / every), 0), (end - first) / every + 1)
    return np.unique(times[(times >= start - margin) & (times <= end + margin)])


def step_times(spec: Spec, end: float) -> Array:
    """Returns the times of a yearly model's steps, from its start up to the end."""
    assert spec.time_step
    count = (end - spec.t_start + slack(max(abs(spec.t_start), abs(end)))) / spec.time_step
    return spec.t_start + spec.time_step * np.arange(int(min(count, MOST_FIRINGS)) + 1)


def _continuous_readers(spec: Spec, end: float) -> Iterator[Reader]:
    """Yields the formulas that are read throughout a run. A yearly model reads them at its steps."""
    steps = step_times(spec, end) if spec.time_step else None
    for name, state in spec.states.items():
        yield Reader(("change", name), state.formula, None if steps is None else steps[:-1])
        yield from (Reader(("noise", name, source), formula, None) for source, formula in state.noise)
    yield from (Reader(f"limit {name}", limit, steps) for name, limit in spec.limits.items())
    for name, event in spec.events.items():
        if event.when:
            yield Reader(("when", name), event.when, steps)
            yield from _set_readers(name, event, steps)


def _set_readers(name: str, event: Event, times: Array | None) -> Iterator[Reader]:
    return (Reader(("set", name, state), formula, times) for state, formula in event.sets)


def has_value(series: Series, times: Array) -> Mask:
    """Returns, by time, whether the series has a value then."""
    rows = np.array(series.times)
    margin = clearance(max(abs(rows[0]), abs(series.end)))
    is_known = (times >= rows[0] - margin) | (series.before is not None)
    is_known &= (times <= series.end + margin) | (series.after is not None)
    for begin, end in zip(*_gaps(series, margin)):
        is_known &= (times < begin) | (times >= end)
    return is_known & (not series.is_empty)


def _gaps(series: Series, margin: float) -> tuple[Array, Array]:
    """Returns where each gap begins and ends.

    A gap lasts until the next value. It begins at its own time if rows hold, and otherwise after the last value.
    """
    gap_times = np.array([gap.time for gap in series.gaps])
    rows = np.array(series.times)
    following = np.searchsorted(rows, gap_times)
    return gap_times - margin if series.holds else rows[following - 1] + margin, rows[following] - margin


def series_at(series: Series, times: Array) -> tuple[Array, Array]:
    """Returns a series' values at these times, and its slopes there. Where it has no value, the nearest stands in."""
    rows, values = np.array(series.times), np.array(series.values)
    rounding = slack(max(abs(rows[0]), abs(series.end)))
    piece = (np.searchsorted(rows, times + rounding, "right") - 1).clip(0)
    slopes = np.zeros(len(rows)) if series.holds else np.append(np.diff(values) / np.diff(rows), 0.0)
    is_before = times < rows[0] - rounding
    is_after = times >= series.end - rounding if series.holds else times > series.end + rounding
    before = values[0] if series.before is None else series.before
    after = values[-1] if series.after is None else series.after
    inside = values[piece] + slopes[piece] * (times - rows[piece]).clip(0)
    return np.select([is_before, is_after], [before, after], inside), np.where(is_before, 0.0, slopes[piece])


def _check_ends(spec: Spec, name: str, end: float, times: Array | None) -> None:
    series = spec.series[name]
    margin = clearance(max(abs(spec.t_start), abs(end)))
    if series.is_empty:
        raise InputError(f"series {name!r} has no values, but the model reads it")
    first, last = (spec.t_start, end) if times is None else (times.min(), times.max())
    if first < series.times[0] - margin and series.before is None:
        use = f"the run starts at {first:g}" if first == spec.t_start else f"it is read at {first:g}"
        remedy = 'Give it before = 0 or before = "hold", or set t_start.'
        raise InputError(f"series {name!r} begins at {series.times[0]:g}, but {use}. {remedy}")
    if max(end, spec.t_end) < series.times[0] - margin:
        warn(
            f"series {name!r} begins at {series.times[0]:g}, after the run has ended at {end:g}, so none of its rows "
            "is used. Check t_start and t_end, and that a spreadsheet has not saved its dates as numbers of days."
        )
    if last > series.end + margin and series.after is None:
        use = f"the run ends at {last:g}" if last == end else f"it is read at {last:g}"
        remedy = 'Give it after = 0 or after = "hold", or set t_end.'
        raise InputError(f"series {name!r} ends at {series.end:g}, but {use}. {remedy}")


def _check_gaps(spec: Spec, name: str, end: float, times: Array | None) -> None:
    """Refuses a run that would read a series in a gap."""
    series = spec.series[name]
    margin = clearance(max(abs(spec.t_start), abs(end)))
    if not series.gaps:
        return
    begins, ends = _gaps(series, margin)
    if times is None:
        is_read = (begins + 2 * margin < end) & (ends > spec.t_start)
    else:
        is_read = np.searchsorted(np.sort(times), begins) < np.searchsorted(np.sort(times), ends)
    if is_read.any():
        gap = series.gaps[int(is_read.argmax())]
        raise InputError(
            f"series {name!r}: {gap.place}: there is a gap at {gap.time:g}, where the model reads it. "
            "Give a value, such as 0 if nothing was caught, or remove the row to bridge it."
        )


def years_lacking(
    spec: Spec, key: Hashable, times: Array, values: Mapping[str, float]
) -> list[tuple[YearlyElement, Mask]]:
    """Returns each element by year that a formula lacks at any of these times, and at which."""
    if not spec.reads_by_year:
        return []
    series = np.reshape([series_at(one, times)[0] for one in spec.series.values()], (len(spec.series), len(times)))
    return list(missing_years(spec, key, times, values, series))


def _check_years(spec: Spec, reader: Reader, end: float, values: Mapping[str, float]) -> None:
    times = step_times(spec, end) if reader.times is None and spec.time_step else reader.times
    for element, lacks in () if times is None else years_lacking(spec, reader.key, times, values):
        raise InputError(
            f"{element.scope.place} reads {element.name} by year at t = {np.asarray(times)[lacks][0]:g}, where it has "
            f"no element: {element.index.extent}. Extend the index, shorten the run, or choose by where() on t."
        )


def check_gaps_in_the_run(spec: Spec) -> None:
    """Refuses a gap in a series that is read all the way from the model's start to its end."""
    has_gaps = any(some_series.gaps for some_series in spec.series.values())
    for reader in _continuous_readers(spec, spec.t_end) if has_gaps else ():
        for name in _series_read(spec, reader):
            _check_gaps(spec, name, spec.t_end, reader.times)


def _is_a_row_late(series: Series, start: float, firings: Array) -> bool:
    """Returns whether a row begins with the run, and the first firings come just as the following rows begin."""
    rows = np.array(series.times)
    margin = clearance(max(abs(start), abs(series.end)))
    later = np.append(rows, series.end)[np.append(rows, series.end) > start + margin]
    count = min(len(later), len(firings), 2)
    has_first_row = bool((np.abs(rows - start) <= margin).any())
    return has_first_row and count > 0 and bool((np.abs(later[:count] - firings[:count]) <= margin).all())


def _late_rows(spec: Spec, name: str, firings: Mapping[str, Array]) -> Iterator[str]:
    start = spec.t_start
    earliest = min(firings, key=lambda event: firings[event][0])
    if _is_a_row_late(spec.series[name], start, firings[earliest]):
        yield (
            f"event {earliest!r} first fires at {firings[earliest][0]:g}, and each firing reads the row of {name} that "
            f"begins then: that of the new year or period, not of the one that has ended. So the row of {start:g} is "
            f"never used. To use each row at its start, give the event first = {start:g}. To use it at its end, let a "
            f'later event with first = {start:g} keep it in a state, as in set = {{ kept = "{name}" }}, and read that. '
            f"If this is as you want it, remove the row of {start:g}."
        )


def _is_read_towards_next_step(spec: Spec, series: Series, times: Array | None) -> bool:
    """Returns whether a series that changes by whole steps is read within one, on the line to the next step's row."""
    if not spec.time_step or series.holds or times is None:
        return False
    at, rows = ((np.array(some_times) - spec.t_start) / spec.time_step for some_times in (times, series.times))
    is_between = (np.abs(at - np.rint(at)) > 1e-6) & (series_at(series, times)[1] != 0)
    return bool(is_between.any() and np.allclose(rows, np.rint(rows), rtol=0, atol=1e-6))


def series_warnings(spec: Spec, end: float, values: Mapping[str, float], others: Sequence[Reader]) -> list[str]:
    """Refuses a series that has no value at some time at which a run to `end`, or one of the `others`, reads it.

    `values` are the parameters that all runs share. It returns warnings of readers that are out of step with the rows.
    """
    if not spec.series and not spec.reads_by_year:
        return []

    def checked(reader: Reader) -> list[str]:
        _check_years(spec, reader, end, values)
        names = _series_read(spec, reader)
        for name in names if reader.times is None or len(reader.times) else ():
            _check_ends(spec, name, end, reader.times)
            _check_gaps(spec, name, end, reader.times)
        return names

    read_at_other_times = {name for reader in _continuous_readers(spec, end) for name in checked(reader)}
    firings = dict[str, dict[str, Array]]()  # by series and event
    for key, event in ((key, event) for key, event in spec.events.items() if not event.when):
        times = firing_times(event, values, spec.t_start, end)
        for name in (name for reader in _set_readers(key, event, times) for name in checked(reader)):
            if times is None:
                read_at_other_times.add(name)
            elif len(times):
                firings.setdefault(name, {})[key] = times
    early = dict.fromkeys(
        spec.declaration_of(name)
        for reader in others
        for name in checked(reader)
        if _is_read_towards_next_step(spec, spec.series[name], reader.times)
    )
    of_events = [name for name in firings if name not in read_at_other_times and not spec.is_forecast]
    return [
        *(message for name in of_events for message in _late_rows(spec, name, firings[name])),
        *(
            f"series {name!r} is read between two steps, where it is partly the next row's value, while the step "
            'itself uses the first row alone. If a row stands for its whole step, give the series between = "hold".'
            for name in early
        ),
    ]


def check_series(spec: Spec, end: float, values: Mapping[str, float], others: Sequence[Reader]) -> None:
    for message in series_warnings(spec, end, values, others):
        warn(message)
