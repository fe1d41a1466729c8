"""What is asked of `control`, checked; and what it cannot take."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, clearance

from ..._engine.cautions import of_several_roots
from ..._engine.ends import n_elements
from ..._engine.graph.abilities import has_thresholds
from ..._engine.graph.network import network_of
from ..._engine.graph.stages import implicit_obstacle, moving_a_time
from ..._engine.grid import Grid, as_mapping, make_grid
from ..._engine.points import check_sheet, table_axis
from ..._engine.request import Executor, Request, end_of
from ..._engine.timing import check_events, check_series_of_sweep
from ..._errors import InputError, unknown, warn
from ..._model.controls import Control, level_name, levels_of, with_controls
from ..._model.formula import reading
from ..._model.graph import binding_of
from ..._model.parameters import behind, check_bounds, parameter_name
from ..._model.series_use import firing_times, step_times
from ..._model.spec import Spec
from ..._model.words import listing
from ..._options.table import MOST_INTERVALS, Options
from ..._options.values import evenly_spaced, read_interval
from ..values import by_element

INTERVALS = 100
# The work of a step grows with the cube of the states and the controls together.
MOST_STATES = 100
MOST_POINTS = 100_000


@dataclass(frozen=True)
class Question:
    declared: Spec
    model: Spec  # with the controls' states, and without noise
    controls: tuple[Control, ...]
    objective: str
    sign: float  # 1 to maximise, and -1 to minimise
    conditions: tuple[str, ...]  # the text behind each level
    grid: Grid
    begins: Array  # when each interval does
    times: Array  # which are saved
    options: Options

    @property
    def levels(self) -> list[str]:
        return list(map(level_name, range(len(self.conditions))))

    @property
    def span(self) -> float:
        return self.model.t_end - self.model.t_start

    @property
    def longest_step(self) -> float:
        return float(np.diff(self.times).max())

    def intervals_at(self, times: Array) -> Array:
        return np.searchsorted(self.begins, times + clearance(np.abs(self.times).max()), "right") - 1


def _is_range(given: Any) -> bool:
    """A list is an axis, and so is a range with a count."""
    return given.count(":") == 1 if isinstance(given, str) else isinstance(given, tuple) and len(given) == 2


def _controls(spec: Spec, ranges: Mapping[str, Any]) -> tuple[Control, ...]:
    if not ranges:
        raise InputError("control needs a parameter with a range, such as tax=0:0.9, or in Python {'tax': (0, 0.9)}")
    controls = dict[str, Control]()
    for key, given in by_element(spec, ranges).items():
        if (name := parameter_name(spec, key)) in controls:
            raise InputError(f"{name} is given twice")
        check_bounds(spec, name, np.array(ends := read_interval(name, given)))
        controls[name] = Control(name, *ends)
    return tuple(controls.values())


def _objective(spec: Spec, options: Options) -> tuple[str, float]:
    if (options.maximize is None) == (options.minimize is None):
        raise InputError("control needs one aim: either --maximize or --minimize, with a state or an output")
    name = spec.names.canonical(str(options.maximize or options.minimize))
    if spec.declaration_of(name) not in (known := [*spec.states, *spec.outputs]):
        raise unknown("state or output", name, known)
    if name in spec.names.variables:
        raise InputError(
            f'{name} is many numbers. Name one, as in "{spec.names.written(name, 0)}", or add an output that sums them.'
        )
    return name, 1.0 if options.maximize else -1.0


def _conditions(where: Sequence[str]) -> list[str]:
    """A comma parts two conditions, unless it is within brackets."""
    parts = [""]
    for piece in (piece for text in where for piece in re.split("(,)", f"{text},")):
        is_open = sum(map(parts[-1].count, "([")) > sum(map(parts[-1].count, ")]"))
        parts += [""] if piece == "," and not is_open else [parts.pop() + piece]
    return [part.strip(" ,") for part in parts if part.strip(" ,")]


def _own_steps(spec: Spec, grid: Grid) -> Array | None:
    """Returns the times at which a yearly model, or a map of events, can change its controls."""
    if spec.time_step:
        return step_times(spec, spec.t_end)[:-1]
    shared = grid.shared_values(spec)
    firings = [firing_times(event, shared, spec.t_start, spec.t_end) for event in spec.dynamic_events]
    if not spec.is_map or not firings or any(times is None for times in firings):
        return None
    times = np.unique(np.hstack([np.array([spec.t_start]), *map(np.asarray, firings)])).clip(spec.t_start, spec.t_end)
    return times[np.append(True, np.diff(times) > clearance(np.abs(times).max()))]


def _intervals(spec: Spec, grid: Grid, count: int | None) -> tuple[Array, Array]:
    """Returns when each begins, and the times to save."""
    if (steps := _own_steps(spec, grid)) is None:
        times = evenly_spaced(spec.t_start, spec.t_end, (count or INTERVALS) + 1)
        return times[:-1], times
    if not len(steps):
        raise InputError(f"the run ends before its first step of {spec.time_step:g}, so there is nothing to choose")
    if len(steps) > MOST_INTERVALS:
        raise InputError(f"control cannot take {len(steps):,} steps; the limit is {MOST_INTERVALS:,}. Shorten --t-end.")
    if (count := count or len(steps)) > len(steps):
        raise InputError(f"{spec.name} takes {len(steps):,} steps, so it cannot have {count:,} intervals")
    has_end = steps[-1] > spec.t_end - clearance(abs(spec.t_end))
    return steps[np.arange(count) * len(steps) // count], steps if has_end else np.append(steps, spec.t_end)


def _obstacle(spec: Spec, controls: Sequence[Control], given: Mapping[str, Column]) -> str:
    if spec.has_delays:
        return "delays. In a yearly model, write each earlier value as a state."
    if (size := n_elements(spec, spec.states) + len(controls)) > MOST_STATES:
        return f"{size:,} states and controls; the limit is {MOST_STATES}. Join ages or patches."
    for name in (name for name, event in spec.events.items() if event.when):
        return f"event {name!r}, which has a condition. Leave it out, or write it as a rule with min()."
    own = {**given, **{control.name: np.array([control.low]) for control in controls}}
    if name := moving_a_time(spec, own, [control.name for control in controls]):
        return f"a path of {name}, which moves the time of an event or a season. Sweep it instead."
    return implicit_obstacle(network_of(binding_of(spec, own)))


def _influences(model: Spec, names: Sequence[str], given: Mapping[str, Column]) -> set[str]:
    """Returns all that the values of these names depend on, at any earlier time too."""
    found, formulas = set[str](), list(map(reading, names))
    while new := behind(model, formulas, given) - found:
        found |= new
        formulas = [model.states[name].formula for name in new if name in model.states]
        formulas += [formula for event in model.events.values() for name, formula in event.sets if name in new]
    return found


def no_effect(names: Sequence[str], objective: str) -> InputError:
    return InputError(
        f"{listing(names)} {'has' if len(names) == 1 else 'have'} no effect on {objective}, so there is no best path. "
        "A start reads the model's own value of a control, and a parameter that is set follows no other."
    )


def question_of(spec: Spec, values: Mapping[str, Any] | None, where: Sequence[str], options: Options) -> Question:
    objective, sign = _objective(spec, options)
    ranges = {key: given for key, given in as_mapping(values).items() if _is_range(given)}
    controls = _controls(spec, ranges)
    names = [control.name for control in controls]
    check_sheet(options)
    saved = [*spec.states, *spec.outputs, "time", "status"]
    table = None if options.points is None else table_axis(spec, options.points, saved, options.sheet)
    for name in (name for name in names if table and name in table.columns):
        raise InputError(f"{name} is given both as a column of the points and as a range")
    grid = make_grid(spec, {k: v for k, v in as_mapping(values).items() if k not in ranges}, table, names)
    if grid.size > MOST_POINTS:
        raise InputError(f"{grid.size:,} paths is too many; the limit is {MOST_POINTS:,}")
    for name in {"time", "status"}.intersection([*spec.states, *spec.outputs, *spec.names.indices, *grid.swept]):
        raise InputError(f"the result has a variable {name!r} of its own, so rename {name!r} in the model")
    declared, given = spec, grid.sample(8)[0]
    end = step_times(spec, end_of(spec, options))[-1] if spec.time_step else end_of(spec, options)
    spec = spec if end == spec.t_end else replace(spec, t_end=float(end))
    if obstacle := _obstacle(spec, controls, given):
        raise InputError(f"control cannot take {obstacle}")
    begins, times = _intervals(spec, grid, options.intervals)
    levels = [(text, level) for text in _conditions(where) for level in levels_of(spec, text, controls)]
    model = with_controls(spec, controls, frozenset(given), tuple(level for _, level in levels))
    texts = tuple(text for text, _ in levels)
    question = Question(
        replace(declared, t_end=spec.t_end), model, controls, objective, sign, texts, grid, begins, times, options
    )
    influences = _influences(model, [spec.declaration_of(objective), *question.levels], given)
    if idle := [control.name for control in controls if control.share not in influences]:
        raise no_effect(idle, objective)
    request = replace(Request.of(model, Options(times=times)), executor=Executor.GRAPH)
    check_events(model, replace(grid, ranged=()), request)
    check_series_of_sweep(model, replace(grid, ranged=()), request)
    for message in of_several_roots(model, given):
        warn(message)
    if has_thresholds(binding_of(model, given)):
        warn(
            "the model has a where() on a state or a control. If a formula jumps there, the search cannot see what "
            "crossing the jump would gain, so a better path may exist. A ramp with min() and max() is safe."
        )
    return question
