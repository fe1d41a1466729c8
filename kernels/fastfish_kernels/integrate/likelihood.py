"""The likelihood of observations, with its gradient and Fisher information, summed as the runs pass them."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..compiler.formulas import Formulas
from ..compiler.tables import Tape
from ..compiler.trace import Value, lift, where
from .advance import advance
from .equations import Kind
from .layout import Layout
from .observations import COLUMNS_IN_A_GROUP, SAME_OBSERVATION_TIME, Data, Group
from .problem import Outputs, Problem, flattened
from .progress import Course
from .runs import Runs, Settings, Status
from .step import Monitor, Step


@dataclass(frozen=True)
class Expectations:
    """What the model expects of the data.

    `outputs` give the arguments of each series' error, and then a block of their derivatives for each parameter.

    `moves` tells, by parameter, whether it acts on the states. The equations have tangents only for those that do.
    """

    outputs: Outputs
    moves: tuple[bool, ...]
    needs_runs: bool = False  # an output jumps where a run may slide, which no single step can tell


@dataclass
class Likelihoods:
    runs: Runs
    nll: Array  # infinite where the run failed, or cannot have given the data
    gradient: Array  # by parameter and point
    information: Array  # by two parameters and point
    ends: Array  # the states at the last time, then a block of derivatives for each parameter


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


def _chain_rule(terms: Mapping[Any, Any], derivatives: Sequence[Sequence[Any]]) -> list[Any]:
    """Returns one group's nll, its gradient, and the upper triangle of its information. It takes lanes or arrays.

    `derivatives` are those of the error's arguments, by argument and parameter.
    """
    moves = [[slope * terms["unit", k] for slope in slopes] for k, slopes in enumerate(derivatives)]
    gradient = [sum(move * terms["score", k] for k, move in enumerate(by_argument)) for by_argument in zip(*moves)]
    information = [
        sum(move[i] * terms["information", k] * move[j] for k, move in enumerate(moves))
        for i, j in _pairs(len(gradient))
    ]
    return [terms["nll"], *gradient, *information]


def _arguments(group: Group, outputs: Any, n_parameters: int) -> tuple[list[Any], list[list[Any]]]:
    """Returns the arguments of a group's error; and their derivatives, by argument and parameter."""
    layout = Layout(len(outputs) // (1 + n_parameters), n_parameters)
    rows = group.argument_rows
    derivatives = [[outputs[layout.tangent_row(k, row)] for k in range(n_parameters)] for row in rows]
    return [outputs[row] for row in rows], derivatives


def _with_all_tangents(values: Any, moves: Sequence[bool], zero: Any) -> list[Any]:
    """Returns the rows of the states and of a block of tangents for every parameter, with zeros for those left out."""
    n = len(values) // (1 + sum(moves))
    rows = iter(values)
    return [next(rows) if is_there else zero for is_there in (True, *moves) for _ in range(n)]


@dataclass(frozen=True)
class _RunningSums(Monitor):
    """A monitor whose memory is its place on the tape, then the sums. A step adds the terms of its start time."""

    outputs: Formulas
    groups: tuple[Group, ...]
    moves: tuple[bool, ...]

    @property
    def size(self) -> int:
        return 2 + len(self.moves) + len(_pairs(len(self.moves)))

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        place, *sums = memory
        width = 1 + COLUMNS_IN_A_GROUP * len(self.groups)
        time, *columns = Tape.row_at(place, width)
        values = _with_all_tangents(step.flow.values(0.0, step.y, step.p), self.moves, lift(0.0))
        outputs = self.outputs(step.t, values, step.p)
        for k, group in enumerate(self.groups):
            count, *pooled = columns[k * COLUMNS_IN_A_GROUP : (k + 1) * COLUMNS_IN_A_GROUP]
            arguments, derivatives = _arguments(group, outputs, len(self.moves))
            terms = _chain_rule(group.terms.keyed(0.0, [count, *pooled, *arguments], []), derivatives)
            is_due = (step.t >= time) & (count > 0.0)
            sums = [total + where(is_due, term, 0.0) for total, term in zip(sums, terms)]
        return [place + where(step.t >= time, float(width), 0.0), *sums]


def _summed_in_lanes(runs: Runs, expectations: Expectations, data: Data, times: Array, settings: Settings) -> Array:
    """Returns the sums of `_chain_rule` over these times, by term and run."""
    monitor = _RunningSums(expectations.outputs.formulas, data.groups, expectations.moves)
    memory = np.zeros((monitor.size, len(runs.t)))
    memory[0] = data.tape.first
    # A last, tiny step adds the terms of the last time.
    advance(
        runs, np.append(times, times[-1] + SAME_OBSERVATION_TIME * data.span / 2), settings, Course(monitor, memory)
    )
    memory[1, memory[0] != data.tape.first + len(times) * data.tape.width] = np.nan
    return memory[1:]


def _summed_afterwards(runs: Runs, expectations: Expectations, data: Data, times: Array, settings: Settings) -> Array:
    """Returns the same sums, from runs that are stored."""
    series = advance(runs, times, settings, Course(record=True))
    rows = _with_all_tangents(series, expectations.moves, np.zeros_like(series[0]))
    outputs = expectations.outputs.along_runs(*flattened(times, np.array(rows), runs.p), settings)
    sums = []
    for group, by_time in zip(data.groups, data.columns):
        count, *pooled = by_time[:, : len(times)].repeat(len(runs.t), axis=1)
        arguments, derivatives = _arguments(group, outputs, len(expectations.moves))
        terms = dict(zip(group.terms.keys, group.terms.evaluate(0.0, np.array([count, *pooled, *arguments]), [])))
        sums.append(
            np.where(count > 0, _chain_rule(terms, derivatives), 0.0).reshape(-1, *series.shape[1:]).sum(axis=1)
        )
    return np.sum(sums, axis=0)


def _floor_tangents(runs: Runs, scales: Array) -> None:
    """Holds each tangent's error to the size of state/scale.

    One that starts as mere rounding would otherwise be followed in tiny steps.
    """
    flow = runs.equations.flow()
    states, tangents = flow.layout.states, flow.layout.tangents
    sizes = np.where(flow.is_of_kind(Kind.LOG)[states], 1.0, runs.peak[states])
    runs.peak[tangents] = np.maximum(runs.peak[tangents], (sizes / scales[:, None]).reshape(-1, sizes.shape[1]))


def likelihoods(
    problem: Problem,
    scales: Array,
    expectations: Expectations,
    data: Data,
    settings: Settings,
    n_times: int | None = None,
) -> Likelihoods:
    """Returns each run's likelihood of the observations at the first `n_times`, or at all.

    `scales` are the sizes of the parameters that move the states, by parameter and point.
    """
    settings = dataclasses.replace(settings, span=data.span)
    k = len(expectations.moves)
    runs = problem.start(settings)
    _floor_tangents(runs, scales)
    summed = _summed_afterwards if expectations.needs_runs else _summed_in_lanes
    with np.errstate(all="ignore"):
        sums = summed(runs, expectations, data, data.times[:n_times], settings)
    information = np.empty((k, k, len(runs.t)))
    rows, columns = np.triu_indices(k)
    information[rows, columns] = information[columns, rows] = sums[1 + k :]
    nll = np.where((runs.status == Status.OK) & np.isfinite(sums[0]), sums[0], np.inf)
    ends = np.array(_with_all_tangents(runs.values(), expectations.moves, np.zeros(len(nll))))
    return Likelihoods(runs, nll, sums[1 : 1 + k], information, ends)
