"""The likelihood of observations, with its gradient and Fisher information, summed as the runs pass them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..compiler import elementary
from ..compiler.formulas import Formulas
from ..compiler.tables import Tape
from ..compiler.trace import Value, lift, where
from .advance import advance
from .equations import Kind
from .progress import Course
from .runs import Runs, Settings, Status
from .step import Step
from .trial import Outputs, Problem, flattened, started

# Times within this share of the span are one. A run goes on this far past the last, whose terms that step adds.
_INSTANT = 1e-9


class Data:
    """For each time and series: how many values there are, their mean, and their squared deviations from it.

    That is all that a normal error needs of replicates, and a gap is a count of 0.
    """

    def __init__(self, series: Sequence[tuple[Array, Array]], in_logs: Sequence[bool]) -> None:
        every = np.unique(np.concatenate([times for times, _ in series]))
        self.in_logs, self.span = tuple(in_logs), float(every[-1]) or 1.0
        self.times = every[np.append(True, np.diff(every) > _INSTANT * self.span)]
        self.columns: list[Array] = []
        for (times, values), is_log in zip(series, in_logs):
            rows, values = self.rows_of(times), np.log(values) if is_log else values
            count = np.bincount(rows, minlength=len(self.times))
            mean = np.bincount(rows, values, len(count)) / np.maximum(count, 1)
            self.columns += [count, mean, np.bincount(rows, (values - mean[rows]) ** 2, len(count))]
        rows = np.column_stack([self.times, *self.columns])
        self.tape = Tape(np.vstack([rows, np.full(rows.shape[1], np.inf)]))

    def rows_of(self, times: Array) -> Array:
        return np.searchsorted(self.times, times, "right") - 1


@dataclass(frozen=True)
class Expectations:
    """`outputs` give each series' expected value and its sd; and then their derivatives, for each parameter.

    The equations have tangents only for the parameters that `move` the states.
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


def _terms(log: Callable[[Any], Any], is_log: bool, data: Sequence[Any], expected: Any, sds: Any) -> list[Any]:
    """Of one series at one time, on lanes or on arrays. `expected` and `sds` have a value, then its derivatives."""
    (count, mean, scatter), per_sd = data, 1.0 / sds[0]
    unit = per_sd / expected[0] if is_log else per_sd
    residual = (mean - (log(expected[0]) if is_log else expected[0])) * per_sd
    squares = count * residual * residual + scatter * per_sd * per_sd
    shifts, widenings = [slope * unit for slope in expected[1:]], [slope * per_sd for slope in sds[1:]]
    # Fisher's weight for an sd is 2*count, which is what this is at a good fit. Far from one, it keeps steps short.
    weight, pull = count + squares, count * residual
    return [
        count * (log(sds[0]) + math.log(2 * math.pi) / 2) + squares * 0.5,
        *(widening * (count - squares) - shift * pull for shift, widening in zip(shifts, widenings)),
        *(shifts[i] * count * shifts[j] + widenings[i] * weight * widenings[j] for i, j in _pairs(len(shifts))),
    ]


def _by_series(in_logs: Sequence[bool], columns: Sequence[Any], observed: Any) -> list[tuple[bool, Any, Any, Any]]:
    stride = 2 * len(in_logs)
    return [
        (is_log, columns[3 * k : 3 * k + 3], observed[2 * k :: stride], observed[2 * k + 1 :: stride])
        for k, is_log in enumerate(in_logs)
    ]


def _all_blocks(values: Any, moves: Sequence[bool], zero: Any) -> list[Any]:
    """With zeros for the tangents that were not integrated."""
    n, rows = len(values) // (1 + sum(moves)), iter(values)
    return [next(rows) if is_there else zero for is_there in (True, *moves) for _ in range(n)]


@dataclass(frozen=True)
class _Summer:
    """Its memory is a place on the tape, then the sums. A step adds the terms of the time at which it starts."""

    formulas: Formulas
    in_logs: tuple[bool, ...]
    moves: tuple[bool, ...]

    @property
    def size(self) -> int:
        return 2 + len(self.moves) + len(_pairs(len(self.moves)))

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        (place, *sums), width = memory, 1 + 3 * len(self.in_logs)
        time, *columns = Tape.row_at(place, width)
        values = _all_blocks(step.flow.values(0.0, step.y, step.p), self.moves, lift(0.0))
        for is_log, data, expected, sds in _by_series(self.in_logs, columns, self.formulas(step.t, values, step.p)):
            is_due = (step.t >= time) & (data[0] > 0.0)
            terms = _terms(elementary.log, is_log, data, expected, sds)
            sums = [total + where(is_due, term, 0.0) for total, term in zip(sums, terms)]
        return [place + where(step.t >= time, float(width), 0.0), *sums]


def _summed(runs: Runs, expectations: Expectations, data: Data, times: Array, settings: Settings) -> Array:
    monitor = _Summer(expectations.outputs.formulas, data.in_logs, expectations.moves)
    memory = np.zeros((monitor.size, len(runs.t)))
    memory[0] = data.tape.first
    advance(runs, np.append(times, times[-1] + _INSTANT * data.span / 2), settings, Course(monitor, memory))
    memory[1, memory[0] != data.tape.first + len(times) * data.tape.width] = np.nan
    return memory[1:]


def _from_runs(runs: Runs, expectations: Expectations, data: Data, times: Array, settings: Settings) -> Array:
    series = advance(runs, times, settings, Course(record=True))
    t, y, p = flattened(times, np.array(_all_blocks(series, expectations.moves, np.zeros_like(series[0]))), runs.p)
    observed = expectations.outputs.along_runs(t, y, p, settings).reshape(-1, *series.shape[1:])
    columns = [column[: len(times), None] for column in data.columns]
    return np.sum(
        [
            np.where(statistics[0] > 0, _terms(np.log, is_log, statistics, expected, sds), 0.0).sum(axis=1)
            for is_log, statistics, expected, sds in _by_series(data.in_logs, columns, observed)
        ],
        axis=0,
    )


def _floor_tangents(runs: Runs, scales: Array) -> None:
    """A tangent that starts as mere rounding would be followed in tiny steps. It matters only beside state/scale."""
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
    """Of the observations at the first `n_times`, or at all. `scales` are the sizes of the parameters that move."""
    settings, k = dataclasses.replace(settings, span=data.span), len(expectations.moves)
    runs = started(problem, settings)
    _floor_tangents(runs, scales)
    with np.errstate(all="ignore"):
        sums = (_from_runs if expectations.needs_runs else _summed)(
            runs, expectations, data, data.times[:n_times], settings
        )
    information, (rows, columns) = np.empty((k, k, len(runs.t))), np.triu_indices(k)
    information[rows, columns] = information[columns, rows] = sums[1 + k :]
    nll = np.where((runs.status == Status.OK) & np.isfinite(sums[0]), sums[0], np.inf)
    ends = np.array(_all_blocks(runs.values(), expectations.moves, np.zeros(len(nll))))
    return Likelihoods(runs, nll, sums[1 : 1 + k], information, ends)
