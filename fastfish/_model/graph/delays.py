"""Turns the earlier values of any formulas into those of what a run remembers: its states, series and draws.

The earlier value of a definition is a copy of the statements behind it, which reads earlier values and an earlier time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Mask, clearance
from fastfish_kernels.graphs import ZERO_ROW, joined_rows

from ..._errors import InputError
from ..formula import EARLIER, Formula, number, product_of, reading, renamed, sum_of
from ..scope import Scope
from ..spec import Series
from ..subscripts import own_element
from .lowering import RUN_TIME, EarlierValues, Lowering
from .statements import Search, Statement

MOST_DELAYS = 200
MOST_REMEMBERED = 1000

# A series is known for so many of its rows before the start.
_MOST_EARLIER_ROWS = 256

_OPERANDS = tuple(Formula("operand", value=k) for k in range(3))


def _statement(formula: Formula, targets: Array, *operands: Array | int) -> Statement:
    return Statement(formula, targets.astype(np.int32), np.array(np.broadcast_arrays(targets, *operands)[1:], np.int32))


def _pieces(series: Series, t_start: float) -> Iterator[tuple[float, Formula]]:
    """Yields the time from which each piece of a series holds, and its formula. That is NaN where it has no value."""
    times, values, time = series.times, series.values, reading(RUN_TIME)
    yield -np.inf, number(np.nan if series.before is None else series.before)
    for k in (k for k in range(len(times)) if times[k] < t_start):
        following = times[k + 1] if k + 1 < len(times) else series.end
        gap = next((gap.time for gap in series.gaps if times[k] < gap.time < following), None)
        if series.holds or k + 1 == len(times):
            yield times[k], number(values[k])
            yield from [] if gap is None else [(gap, number(np.nan))]
        else:
            slope = np.nan if gap is not None else (values[k + 1] - values[k]) / (following - times[k])
            yield times[k], sum_of(number(values[k]), product_of(number(slope), sum_of(time, number(times[k]), "-")))
    if series.end < t_start:
        yield series.end, number(np.nan if series.after is None else series.after)


def _before_start(series: Series, t_start: float) -> Formula:
    def chosen(pieces: list[tuple[float, Formula]]) -> Formula:
        if len(pieces) == 1:
            return pieces[0][1]
        middle = len(pieces) // 2
        edge = number(pieces[middle][0] - clearance(max(abs(pieces[middle][0]), 1.0)))
        return Formula("if_less", (reading(RUN_TIME), edge, chosen(pieces[:middle]), chosen(pieces[middle:])))

    pieces = list(_pieces(series, t_start))
    if len(pieces) > _MOST_EARLIER_ROWS:
        pieces = [(-np.inf, number(np.nan)), *pieces[-_MOST_EARLIER_ROWS:]]
    return chosen(pieces)


class _Shifter:
    def __init__(self, lowering: Lowering, searches: Sequence[Search]) -> None:
        self._lowering, self._spec, self._searches = lowering, lowering.spec, searches
        spec, rows = lowering.spec, lowering.rows
        self._series = {int(self._row_of_element(name)): name for name in spec.series}
        self._histories = {int(lowering.is_random[0]): ZERO_ROW}
        for draw in lowering.draws.values():
            self._histories[draw.row] = int(lowering.constant_rows(np.array([0.5 * (draw.kind == "uniform")]))[0])
        for name, state in spec.states.items():
            history = renamed(state.history or own_element(f"{name}_initial", spec.names), {"t": RUN_TIME})
            scope = Scope.of(f"the history of {name!r}", spec.names.variables.get(name, ()))
            self._histories.update(zip(rows[name].tolist(), lowering.rows_of(history, scope).tolist()))
        self._clocks = joined_rows([rows["t"], rows[RUN_TIME]])
        self.added: list[Statement | Search] = []
        self._copies = dict[int, dict[int, int]]()  # by delay: the row that holds each other row's earlier value
        self._sums = dict[tuple[int, int], int]()

    def _row_of_element(self, name: str) -> int:
        rows, names = self._lowering.rows, self._spec.names
        whole, element = (name, 0) if name in rows else names.owner(name) or (name, 0)
        return rows[whole][element]

    @property
    def _parts(self) -> list[Statement | Search]:
        return [*self._lowering.statements, *self._searches]

    def _moving(self) -> Mask:
        """Returns, by row, whether it changes during a run."""
        is_moving = np.zeros(self._lowering.n_rows, bool)
        earlier = (one.targets for one in self._lowering.earlier_values)
        is_moving[joined_rows([*self._histories, *self._series, self._clocks, *earlier])] = True
        count = -1
        while count < (count := int(is_moving.sum())):
            for part in self._parts:
                reads = is_moving[part.operands].any(axis=0)
                is_moving[part.targets[reads | (isinstance(part, Search) and reads.any())]] = True
        return is_moving

    def _behind(self, rows: Array) -> Mask:
        """Returns, by row, whether these rows depend on it at the same time. A search is taken whole."""
        is_read = np.zeros(self._lowering.n_rows, bool)
        is_read[rows], count = True, -1
        while count < (count := int(is_read.sum())):
            for part in reversed(self._parts):
                if isinstance(part, Search) and is_read[part.targets].any():
                    is_read[part.targets] = True
                is_read[part.operands[:, is_read[part.targets]]] = True
        return is_read

    def _sum_of_delays(self, first: int, second: int) -> int:
        if (key := (min(first, second), max(first, second))) not in self._sums:
            self._sums[key] = int((row := self._lowering.new_rows(1))[0])
            self.added.append(_statement(Formula("sum", _OPERANDS[:2], "++"), row, first, second))
        return self._sums[key]

    def _shifted(self, sources: Array, delay: int, place: str) -> Array:
        """Returns the rows that hold what the sources held one delay ago."""
        copies = self._copies.setdefault(delay, {})
        if len(self._copies) > MOST_DELAYS:
            raise InputError(
                f"{place} makes more than the limit of {MOST_DELAYS} different delays. A definition cannot read "
                "its own earlier value; make it a state."
            )
        is_new = self._behind(sources) & self._moving()
        is_new[list(copies)] = False
        copies.update(zip(np.flatnonzero(is_new).tolist(), self._lowering.new_rows(int(is_new.sum())).tolist()))
        moved = np.arange(len(is_new), dtype=np.int32)
        moved[list(copies)] = list(copies.values())
        for part in (part for part in self._parts if is_new[part.targets].any()):
            if isinstance(part, Search):
                self.added.append(Search(part.name, moved[part.targets], *moved[part.operands]))
            else:
                part = part.take(is_new[part.targets])
                self.added.append(replace(part, targets=moved[part.targets], operands=moved[part.operands]))
        if len(clocks := self._clocks[is_new[self._clocks]]):
            self.added.append(_statement(Formula("sum", _OPERANDS[:2], "+-"), moved[clocks], clocks, delay))
        for inner in self._lowering.earlier_values:
            at = is_new[inner.targets]
            delays = np.array([self._sum_of_delays(other, delay) for other in inner.delays[at].tolist()], int)
            self.add(EarlierValues(moved[inner.targets[at]], inner.sources[at], delays, place))
        return moved[sources]

    def add(self, values: EarlierValues) -> None:
        for delay in np.unique(values.delays).tolist():
            at = values.delays == delay
            shifted = self._shifted(values.sources[at], delay, values.place)
            self.added.append(_statement(_OPERANDS[0], values.targets[at], shifted))

    def _history_of(self, row: int) -> int:
        if row not in self._histories:
            name, t_start = self._series[row], self._spec.t_start
            series = self._spec.series[name]
            if series.before is None and series.times[0] >= t_start:
                raise InputError(
                    f"series {name!r} begins at {series.times[0]:g}, but a delay reads it before the run starts at "
                    f'{t_start:g}. Give it earlier rows, or before = 0, or before = "hold".'
                )
            self._histories[row] = int(self._lowering.rows_of(_before_start(series, t_start), Scope.of(name))[0])
        return self._histories[row]

    def add_lags(self) -> None:
        """Adds one statement for each delay, which reads the past."""
        stored = self._histories.keys() | self._series.keys()
        by_delay = {delay: sorted(stored & copies.keys()) for delay, copies in self._copies.items()}
        histories = {row: self._history_of(row) for rows in by_delay.values() for row in rows}
        if len(histories) > MOST_REMEMBERED:
            raise InputError(
                f"the model reads the past of {len(histories):,} elements; the limit is {MOST_REMEMBERED:,}"
            )
        for delay, sources in ((delay, rows) for delay, rows in by_delay.items() if rows):
            before_start = self._shifted(np.array([histories[row] for row in sources]), delay, "")
            targets = np.array([self._copies[delay][row] for row in sources])
            self.added.append(_statement(Formula(EARLIER, _OPERANDS), targets, np.array(sources), before_start, delay))


def with_delays(lowering: Lowering, searches: Sequence[Search]) -> list[Statement | Search]:
    """Returns all the parts of a graph, with those that give its earlier values."""
    if not lowering.earlier_values:
        return [*lowering.statements, *searches]
    shifter = _Shifter(lowering, searches)
    for values in lowering.earlier_values:
        shifter.add(values)
    shifter.add_lags()
    return [*lowering.statements, *searches, *shifter.added]
