"""The moments of a graph's runs. Points whose events and seasons come at the same times share a timetable."""

import abc
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array, Column, slack, take
from fastfish_kernels.graphs import Moments, draws_by_moment, increments_by_moment
from fastfish_kernels.integrate import MOST_FIRINGS, StepGrid, Steps

from ..._errors import InputError
from ..._model.graph import Binding, Graph
from ..._model.parameters import event_parameters, event_periods
from ..._model.series_use import firing_times, series_at, step_times
from ..._model.spec import Spec
from .forcing import Forcing, forcing_of
from .network import event_draws, network_of

# A call of the kernels has about this many random numbers.
_RANDOM_NUMBERS = 2_000_000
# A yearly model's period may be up to this many of its seasons' periods.
_MOST_MULTIPLES = 120


def _moments(spec: Spec, start: Array, stop: Array, is_step: Array, is_saved: Array, is_due: Array) -> Moments:
    """Returns moments of which the steps fire events and read limits. All steps but those without length move."""
    at_stop, half_way, slopes = np.zeros((3, len(spec.series), len(stop)))
    for k, series in enumerate(spec.series.values()):
        at_stop[k] = series_at(series, stop)[0]
        half_way[k], slopes[k] = series_at(series, (start + stop) / 2)
    moves = is_step & (stop > start)
    return Moments(
        start, stop, moves, is_step, is_step.copy(), is_saved, np.zeros_like(moves), is_due, at_stop, half_way, slopes
    )


def moment_at(spec: Spec, t: float) -> Moments:
    """Returns one moment, so long after the start, at which values are saved and nothing else happens."""
    time, no = np.array([spec.t_start + t]), np.zeros(1, bool)
    return _moments(spec, time, time, no, ~no, np.zeros((sum(not e.when for e in spec.events.values()), 1), bool))


@dataclass
class RandomMoments:
    """Some moments of random runs, their draws by moment, draw and replicate, and the numbers of the saved times."""

    moments: Moments
    draws: Array
    times: list[Array]  # by saved moment


class Timetable(abc.ABC):
    """Times are since the start. If it has a `problem`, its runs are invalid."""

    problem = ""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.spec = graph.spec

    @abc.abstractmethod
    def moments(self, times: Array) -> tuple[Moments, Array]:
        """Returns all moments up to the last of these sorted times, and which of the saved moments each time is."""

    @abc.abstractmethod
    def between(self, times: Array) -> Moments:
        """Returns the moments for runs that are at the first of these sorted times, which save at all the others."""

    @abc.abstractmethod
    def stages(
        self, times: Array, step: float, joined: bool, seed: int, replicates: int, most_saved: int
    ) -> Iterator[RandomMoments]:
        """Yields the moments of random runs, in stages that fit in memory."""

    def longest_step(self, span: float) -> float:
        return math.inf


class YearlyTimetable(Timetable):
    def __init__(self, graph: Graph, values: Mapping[str, float], span: float) -> None:
        super().__init__(graph)
        assert self.spec.time_step
        self._step = self.spec.time_step
        self._values = values
        self._timed = {name: event for name, event in self.spec.events.items() if not event.when}
        for name, period in event_periods(self.spec, values).items():
            if not period * MOST_FIRINGS >= span:
                self.problem = f"event {name!r} has no valid times"
        for name in () if self.problem else self._timed:
            steps = self._firing_steps(name, self.spec.t_start + span)
            for between in steps[np.abs(steps - np.rint(steps)) > TYPED_SLACK * np.maximum(steps, 1)][:1]:
                self.problem = (
                    f"event {name!r} fires at {self.spec.t_start + between * self._step:g}, between two steps. "
                    "In a yearly model, events come at whole steps. "
                    "Use a shorter time_step, or put what happens within one into `next`."
                )

    def _firing_steps(self, name: str, end: float) -> Array:
        times = firing_times(self._timed[name], self._values, self.spec.t_start, end)
        return np.empty(0) if times is None else (times - self.spec.t_start) / self._step

    def _step_numbers(self, steps: Array, times: Array) -> Array:
        start = self.spec.t_start
        return np.searchsorted(steps, start + times + slack(times, np.abs(start)), "right") - 1

    def _steps_and_saves(self, times: Array, end: float) -> tuple[Moments, Array]:
        """Returns the moments, and the number of the step that each is at or follows."""
        spec = self.spec
        steps = step_times(spec, spec.t_start + end)
        saved = spec.t_start + times
        numbers = np.append(np.arange(len(steps)), self._step_numbers(steps, times))
        order = np.argsort(numbers, kind="stable")
        numbers, stop, is_step = numbers[order], np.append(steps, saved)[order], order < len(steps)
        firings = [np.rint(self._firing_steps(name, steps[-1])) for name in self._timed]
        is_due = np.array([np.isin(numbers, fired) & is_step for fired in firings], bool).reshape(-1, len(stop))
        moments = _moments(spec, stop, stop, is_step, ~is_step, is_due)
        moments.moves = is_step & (numbers > 0)
        return moments, numbers

    def moments(self, times: Array) -> tuple[Moments, Array]:
        return self._steps_and_saves(times, float(times[-1]))[0], np.arange(len(times))

    def between(self, times: Array) -> Moments:
        """A time between two steps stands for the earlier one."""
        moments = self._steps_and_saves(np.empty(0), float(times[-1]))[0]
        steps = self._step_numbers(moments.stop, times)
        moments.is_saved[steps] = True
        return moments.resumed(steps[0])

    def stages(
        self, times: Array, step: float, joined: bool, seed: int, replicates: int, most_saved: int
    ) -> Iterator[RandomMoments]:
        moments, numbers = self._steps_and_saves(times, float(times[-1]))
        kinds = [draw.kind for draw in self.graph.draws]
        streams = np.arange(len(kinds), dtype=float)
        saves = np.cumsum(moments.is_saved)
        most = max(_RANDOM_NUMBERS // (replicates * max(len(kinds), 1)), 2)
        first = 0
        while first < len(moments):
            saved_before = saves[first - 1] if first else 0
            last = min(first + most, int(np.searchsorted(saves, saved_before + most_saved)) + 1, len(moments))
            step_before: Array | list[int] = np.searchsorted(numbers, numbers[first - 1 : first]) if first else []
            rows = np.append(step_before, range(first, last)).astype(int)
            draws = draws_by_moment(kinds, streams, numbers[rows, None].repeat(len(kinds), axis=1), seed, replicates)
            part = moments.take(rows).resumed() if first else moments.take(rows)
            yield RandomMoments(part, draws, list(np.arange(saved_before, saves[last - 1])[:, None]))
            first = last


class FlowTimetable(Timetable):
    def __init__(self, forcing: Forcing, p: list[Column], span: float, longest: float | None = None) -> None:
        super().__init__(forcing.binding.graph)
        self._longest = longest
        self._forcing = forcing
        self._p = p
        values = dict(zip(forcing.spec.parameters, p))
        for name, period in event_periods(forcing.spec, values).items():
            if not period * MOST_FIRINGS >= span:
                self.problem = f"event {name!r} has no valid times"
        if self.problem or not all(np.isfinite(value) for value in p):
            self.problem = self.problem or "its seasons have no valid times"
            self._p = [1.0] * len(p)

    def longest_step(self, span: float) -> float:
        return self._longest or float(self._forcing.longest_steps(self._p, span, 1)[0])

    def _grid(self, times: Array, step: float) -> StepGrid:
        return StepGrid(self._forcing.instants(self._p, float(times[-1])), times, step, watches_time=False)

    def _of_steps(self, grid: StepGrid, rows: range, joined: bool) -> tuple[Moments, Steps]:
        steps = grid.steps(rows, np.zeros(1, np.int64), joined)
        edges = self.spec.t_start + steps.edges[np.append(True, steps.is_taken), 0]
        is_saved = np.isin(grid.taken_rows(rows, joined), grid.saved_rows)
        is_due = steps.firing[:, steps.is_taken, 0] > 0
        moments = _moments(self.spec, edges[:-1], edges[1:], np.ones(len(is_saved), bool), is_saved, is_due)
        moments.is_instant = np.isin(grid.taken_rows(rows, joined), grid.instant_rows)
        return moments, steps

    def moments(self, times: Array) -> tuple[Moments, Array]:
        grid = self._grid(times, 2 * float(times[-1]) + 1)
        return self._of_steps(grid, range(len(grid.cell)), False)[0], np.unique(grid.saved_rows, return_inverse=True)[1]

    def in_steps(self, times: Array, step: float) -> Moments:
        """Returns the moments of a random run with this step, in which the sorted times are saved."""
        grid = self._grid(times, step)
        return self._of_steps(grid, range(len(grid.cell)), False)[0]

    def between(self, times: Array) -> Moments:
        moments = self.moments(times)[0]
        return moments.resumed(int(moments.is_saved.argmax()))

    def _streams(self) -> tuple[Array, Array]:
        """Returns the stream of each draw, and the number of its event among those with set times, or -1."""
        timed = [name for name, event in self.spec.events.items() if not event.when]
        found = [
            (stream, timed.index(name) if name in timed else -1)
            for name in self.spec.events
            for _, _, stream in event_draws(self.graph, name)
        ]
        return np.array([stream for stream, _ in found]), np.array([event for _, event in found], int)

    def stages(
        self, times: Array, step: float, joined: bool, seed: int, replicates: int, most_saved: int
    ) -> Iterator[RandomMoments]:
        grid = self._grid(times, step)
        n_sources = network_of(self._forcing.binding).n_sources
        kinds = [draw.kind for draw in self.graph.draws]
        streams, events = self._streams()
        for rows in grid.blocks(_RANDOM_NUMBERS // (replicates * max(len(kinds) + n_sources, 1))):
            moments, steps = self._of_steps(grid, rows, joined)
            taken = grid.taken_rows(rows, joined)
            # An event with a condition draws as it fires, so it has none here.
            firing = np.vstack([np.where(steps.firing > 0, steps.firing, -1)[:, steps.is_taken, 0], 0 * taken - 1])
            of_events = draws_by_moment(kinds, streams, firing[events].T, seed, replicates)
            draws = np.concatenate([of_events, increments_by_moment(steps, n_sources, seed, replicates)], axis=1)
            cuts = np.flatnonzero(moments.is_saved)[most_saved - 1 :: most_saved] + 1
            for part in (part for part in np.split(np.arange(len(moments)), cuts) if len(part)):
                saved = [np.flatnonzero(grid.saved_rows == row) for row in taken[part][moments.is_saved[part]]]
                yield RandomMoments(moments.take(part), draws[part[0] : part[-1] + 1], saved)


def _groups(columns: Sequence[Column], count: int) -> Iterator[tuple[Array, int]]:
    """Yields the points that have the same values, with the first of them."""
    varying = (column for column in columns if np.ndim(column))
    arrays = [np.broadcast_to(column, (count, *np.shape(column)[1:])).reshape(count, -1) for column in varying]
    if any(values.shape[1] > 1 and (values != values[:, :1]).any() for values in arrays):
        raise InputError(
            "the draws give each run its own times of events or seasons, which a yearly or a very large model "
            "cannot have. Sweep those times instead."
        )
    keys = np.column_stack([np.zeros(count), *(values[:, 0] for values in arrays)])
    which = np.unique(keys.view(np.uint64), axis=0, return_inverse=True)[1].ravel() if arrays else np.zeros(count, int)
    order = np.argsort(which, kind="stable")
    for points in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
        yield points, int(points[0])


def _at_point(column: Column, point: int) -> float:
    return float(np.ravel(column[point if len(column) > 1 else 0])[0]) if isinstance(column, np.ndarray) else column


def timetables(
    binding: Binding, given: Mapping[str, Column], count: int, span: float, longest: float | None = None
) -> Iterator[tuple[Array, Timetable]]:
    """Yields each group of points with its timetable. Columns are by point, and may then be by replicate.

    Given the `longest` step that will be taken, points that differ only a little in the step that they allow, as with
    a range of discounts, share a timetable.
    """
    graph = binding.graph
    if graph.spec.time_step:
        values = {name: binding.at(graph.rows[name], given)[0] for name in event_parameters(graph.spec)}
        for points, first in _groups(list(values.values()), count):
            at_first = {name: _at_point(np.atleast_1d(value), first) for name, value in values.items()}
            yield points, YearlyTimetable(graph, at_first, span)
        return
    forcing = forcing_of(binding)
    p = forcing.p(given)
    read = forcing.timing_parameters()
    groups, steps = list(_groups([p[k] for k in read], count)), np.zeros(count)
    if longest:
        firsts = np.array([first for _, first in groups])
        allowed = forcing.longest_steps(take(p, firsts), span, len(firsts))
        with np.errstate(divide="ignore"):
            allowed = np.where(allowed < longest, 2 ** (np.floor(2 * np.log2(allowed)) / 2), longest)
        for (points, _), step in zip(groups, allowed):
            steps[points] = step
        groups = list(_groups([steps, *(p[k] for k in forcing.timing_parameters(with_time_scales=False))], count))
    for points, first in groups:
        of_first: list[Column] = [_at_point(column, first) if k in read else 1.0 for k, column in enumerate(p)]
        yield points, FlowTimetable(forcing, of_first, span, float(steps[first]))


def lasting_periods(binding: Binding, given: Mapping[str, Column], count: int, span: float, otherwise: float) -> Array:
    """Returns, by point, the period with which the model repeats after the span, or NaN if it does not.

    If time has no effect then, it is one step of a yearly model, and `otherwise` for a flow.
    """
    spec = binding.graph.spec
    otherwise = spec.time_step or otherwise
    if spec.autonomous:
        return np.full(count, otherwise)
    end = np.array([spec.t_start + span])
    if any(element.has_labels_from(end) for element in binding.graph.yearly_elements):
        return np.full(count, np.nan)
    forcing = forcing_of(binding)
    periods = forcing.period(forcing.p(given), count, span, otherwise)
    if not spec.time_step:
        return periods
    steps = periods / spec.time_step * np.arange(1, _MOST_MULTIPLES + 1)[:, None]
    is_whole = np.abs(steps - np.rint(steps)) < TYPED_SLACK * steps
    fewest = np.rint(steps[is_whole.argmax(axis=0), np.arange(count)])
    return np.where(is_whole.any(axis=0), fewest * spec.time_step, np.nan)
