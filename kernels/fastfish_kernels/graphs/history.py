"""What the runs of a network with delays remember, and how its formulas read that.

Each step leaves a record, with a polynomial for each remembered row and for its derivative. Records have their own
clock, the time that has `elapsed` in the run. An element that is stepped as its logarithm is recorded so too.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..compiler.ops import Op
from ..compiler.records import HEADER, RecordCode, capacity
from ..compiler.rows import Rows
from ..compiler.trace import Value, equal, flag, greater, lesser, where
from ..integrate.equations import ABSENT
from ..integrate.methods.tableaus import DOP853_WITHIN
from .evaluation import Evaluation
from .memory import Memory
from .network import ONE_ROW, ZERO_ROW, Lag, Network, joined_rows

# Two times of the records are the same within this share of their size.
_ROUNDING = 1e-13

# A delay below so many times that is zero.
_LEAST_DELAY = 8.0

# A polynomial is followed up to this many lengths from its start.
_REACH = 2.5


class _RecordReader(NamedTuple):
    """The rows in which each lane holds a copy of one record, for some of what is remembered."""

    which: Array
    guess: int  # the number of that record
    times: Array
    coefficients: Array


def _degree(network: Network, is_random: bool) -> int:
    return 0 if network.is_yearly else 1 if is_random else len(DOP853_WITHIN)


def _are_logarithms(network: Network, is_random: bool) -> Mask:
    """Returns, by remembered row, whether it is recorded as its logarithm."""
    is_alone = np.append(network.is_alone, False)[network.states_of(network.remembered)]
    return is_alone & (_degree(network, is_random) > 1)


def record_width(network: Network, is_random: bool, is_moved: bool = False) -> int:
    return HEADER + len(network.remembered) * (_degree(network, is_random) + 1) * (1 + is_moved)


def record_capacity(network: Network, is_random: bool) -> int:
    """Returns the most steps that a delay can span."""
    return capacity(record_width(network, is_random)) - 2


def remembered_ranges(network: Network, memory: Memory, kept: Array) -> tuple[Array, Array]:
    """Returns the least and the greatest value of each remembered row at the starts of each run's kept records.

    The runs have no noise, and lie along the first axis. Each has a record.
    """
    places, counts, widths = (
        rows[:, 0].astype(int) for rows in (memory.kept_place, memory.kept_count, memory.kept_width)
    )
    firsts = np.cumsum(counts) - counts
    records = places.repeat(counts) + (np.arange(counts.sum()) - firsts.repeat(counts)) * widths.repeat(counts)
    values = kept[records + HEADER + (_degree(network, False) + 1) * np.arange(len(network.remembered))[:, None]]
    ends = np.array([extreme.reduceat(values, firsts, axis=1) for extreme in (np.minimum, np.maximum)])
    low, high = np.where(_are_logarithms(network, False)[:, None], np.exp(ends), ends)
    return low, high


def _polynomial(t: Value, start: Value, length: Value, *c: Value) -> Value:
    """Returns c0 + s*(c1 + (1 - s)*(c2 + s*(c3 + ...))) at the share s of a record. Far on, it goes straight."""
    wanted = (t - start) / length
    share, value = lesser(_REACH, wanted), c[-1]
    for power in range(len(c) - 2, -1, -1):
        value = c[power] + (1.0 - share if power % 2 else share) * value
    return value + (wanted - share) * c[1] if len(c) > 1 else value


def _earlier(
    is_logarithm: bool, x: Value, history: Value, then: Value, now: Value, least: Value, *flags: Value
) -> Value:
    """Returns a value one delay ago, from what the records have for `then` and for `now`.

    Where that lies within the present step, its record is only a guess. So that is trusted only for the change since,
    and its error shrinks with the delay.
    """
    is_before_start, is_within_step = (value > 0.0 for value in flags)
    if is_logarithm:
        recorded, within = where(then > ABSENT, Value(Op.EXP, then), then - ABSENT), x * Value(Op.EXP, then - now)
    else:
        recorded, within = then, x + (then - now)
    return where(is_before_start & ~is_within_step, history, greater(least, where(is_within_step, within, recorded)))


class History:
    """Writes the code of the records. A motion fills the `coefficients`, `proposes` them, and `accepts` the step.

    Formulas read the past from the time that `look_from` has set. The rows of the delays are by `Lag`.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, self._code, self._memory = evaluation, evaluation.code, evaluation.memory
        self._network = network = evaluation.network
        code = evaluation.code
        self.records = RecordCode(code)
        degree, count = _degree(network, evaluation.is_random), len(network.remembered)
        self.are_logarithms = _are_logarithms(network, evaluation.is_random)
        self.coefficients = code.rows(count * (degree + 1)).reshape(count, degree + 1)
        if evaluation.is_moved:
            evaluation.tangents.follow(self.coefficients.ravel())
        places = HEADER + np.arange(self.coefficients.size * (1 + evaluation.is_moved))
        self._places = code.constants(places).reshape(-1, count, degree + 1)  # by block, remembered row and power
        self.readers = [self._reader(self._elements(lag)[0]) for lag in network.lags]
        self._present = self._reader(np.arange(count))
        self.elapsed, self.returns = int(self._memory.elapsed), int(self._memory.returns)
        self.count = int(self._memory.kept_count)
        self.delays, self.leans = (code.rows(len(network.lags)) for _ in range(2))
        self.moves = evaluation.tangents.of(network.delays)  # the derivatives of the delays
        self.slack, self.span = map(int, code.rows(2))
        self._ahead, self._step, self._first, self._visible, self._oldest = map(int, code.rows(5))
        evaluation.recall = self._recall

    def _elements(self, lag: Lag) -> tuple[Array, ...]:
        """Returns the remembered rows that it reads, and its elements for those. A network may lack accumulators."""
        return np.nonzero(self._network.remembered[:, None] == lag.sources)

    def restore(self) -> None:
        """Takes up the records of the runs. Their memory must have been read."""
        code, memory = self._code, self._memory
        unscaled = int(code.constants(np.array([HEADER + self.coefficients.size]))[0])
        factor = int(memory.tangent_factor)
        self.records.restore(int(memory.kept_place), self.count, int(memory.kept_width), factor, unscaled)
        code.read("span", self.span)
        of_readers = [joined_rows([reader.guess, reader.times]) for reader in (*self.readers, self._present)]
        code.fill(joined_rows([self._first, *of_readers, self._evaluation.with_tangents(self.coefficients.ravel())]), 0)
        code.fill(factor, 1.0)
        self.accept(ZERO_ROW, ZERO_ROW)

    def keep(self) -> None:
        memory = self._memory
        self.records.keep(int(memory.kept_place), self.count, int(memory.kept_width), self._oldest)

    def look_from(self, ahead: int = ZERO_ROW, step: int = ZERO_ROW, is_before_jump: bool = False) -> None:
        """Sets the time, which is so far ahead within a step of this length.

        Where a delay leads back to a jump, the value after it is read, unless this `is_before_jump`.
        """
        code, t_start = self._code, self._code.constants(np.array([self._network.t_start]))
        read = self.elapsed, ahead, step, t_start
        code.assign([self._ahead, self._step, self._network.run_time], lambda t, a, h, t0: [a, h, t0 + (t + a)], *read)
        code.assign(self.leans, lambda slack: -slack if is_before_jump else slack, self.slack)

    def _reader(self, which: Array) -> _RecordReader:
        code = self._code
        reader = _RecordReader(which, code.row(), code.rows(3), code.rows_like(self.coefficients[which].ravel()))
        if self._evaluation.is_moved:
            self._evaluation.tangents.follow(reader.coefficients)
        return reader

    def _read(self, reader: _RecordReader, t: int, leaning_t: int) -> Array:
        """Returns new rows with the values at t, by the record that holds the other time."""
        evaluation, count = self._evaluation, len(reader.which)
        places, numbers = self._places[:, reader.which].ravel(), evaluation.with_tangents(reader.coefficients)
        self.records.fetch(self._visible, reader.guess, leaning_t, reader.times, places, numbers)
        values, (start, _, length) = self._code.rows(count), reader.times
        evaluation.assign(values, _polynomial, t, start, length, *reader.coefficients.reshape(count, -1).T)
        return values

    def guessed(self, lean: int) -> Array:
        """Returns new rows with what the records have for the present time, by remembered row."""
        t, leaning_t = map(int, self._code.rows(2))
        self._code.assign([t, leaning_t], lambda t, a, lean: [t + a, t + a + lean], self.elapsed, self._ahead, lean)
        return self._read(self._present, t, leaning_t)

    def _recall(self, lag: Lag) -> None:
        code, evaluation, network = self._code, self._evaluation, self._network
        k = network.lags.index(lag)
        which, elements = self._elements(lag)
        t, leaning_t, is_before_start, is_within_step = map(int, code.rows(4))

        def placed(elapsed: Value, ahead: Value, step: Value, delay: Value, given: Value, lean: Value) -> list[Value]:
            then = elapsed + ahead - delay
            is_within = (delay + abs(lean) < step) | equal(delay, 0.0) | equal(given + step, 0.0)
            return [then, then + lean, flag(then + lean < 0.0), flag(is_within)]

        read = self.elapsed, self._ahead, self._step, self.delays[k], lag.delay, self.leans[k]
        code.assign([t, leaning_t, is_before_start, is_within_step], placed, *read)
        if self.moves[k] != ZERO_ROW:
            code.assign(evaluation.tangents.follow(np.array([t])), lambda move: -move, self.moves[k])
        if not len(which):
            return
        then = self._read(self.readers[k], t, leaning_t)
        with code.only_if_any(is_within_step):
            now = self.guessed(int(self.leans[k]))[which]
            of_now = now, then, lag.delay, self._step
            evaluation.assign(now, lambda now, then, given, step: where(equal(given + step, 0.0), then, now), *of_now)
        is_signed = np.append(network.by_element("is_signed"), True)[network.states_of(lag.sources[elements])]
        least = code.constants(np.where(is_signed, -np.inf, 0.0))
        rows = np.array([lag.targets[elements], lag.sources[elements], lag.histories[elements], then, now, least])
        for is_logarithm in (False, True):
            targets, *others = rows[:, self.are_logarithms[which] == is_logarithm]
            evaluation.assign(
                targets, functools.partial(_earlier, is_logarithm), *others, is_before_start, is_within_step
            )

    def begin_line(self) -> None:
        """Starts a record from the present values."""
        self._evaluation.copy(self.coefficients[:, 0], self._network.remembered)

    def end_line(self) -> None:
        """Lets it run straight to the present values."""
        first, change = self.coefficients.T[:2]
        self._evaluation.assign(change, lambda x, first: x - first, self._network.remembered, first)

    def propose(self, length: int) -> None:
        """Records the coefficients for the present step, in place of any that were proposed before."""
        coefficients = self._evaluation.with_tangents(self.coefficients.ravel())
        record = joined_rows([self.elapsed, length, self.returns, coefficients])
        self.records.append(self._first, self.count, self._oldest, int(self._memory.is_full), record)
        self._code.assign(self._visible, lambda count, length: count + flag(length > 0.0), self.count, length)

    def accept(self, flags: int, length: int, is_repeated: Rows = ZERO_ROW) -> None:
        """Ends the step in the lanes of the flags. The others forget its record, unless the step `is_repeated`."""
        code, network = self._code, self._network

        def ended(
            count: Value, elapsed: Value, is_taken: Value, length: Value, is_repeated: Value, *sizes: Value
        ) -> list[Value]:
            span, t_start, step = sizes
            elapsed = where(is_taken > 0.0, elapsed + length, elapsed)
            slack = greater(step * 0.25, (abs(t_start) + elapsed + span * 0.01) * _ROUNDING)
            return [count + is_taken, count + is_taken + is_repeated, elapsed, slack, elapsed]

        def resolved(delay: Value, is_moved: Value, slack: Value, elapsed: Value, oldest: Value) -> list[Value]:
            # A delay that is differentiated by must not be zero, since its derivative has a side.
            least = slack * (2.0 if network.is_yearly else _LEAST_DELAY)
            delay = where(delay < least, least * is_moved, delay)
            return [delay, -greater(-oldest, delay + slack * 2.0 - elapsed)]

        sizes = self.span, *code.constants(np.array([network.t_start, network.time_step]))
        written: list[Rows] = [self.count, self._visible, self.elapsed, self.slack, self._oldest]
        code.assign(written, ended, self.count, self.elapsed, flags, length, is_repeated, *sizes)
        is_moved = np.where(self.moves == ZERO_ROW, ZERO_ROW, ONE_ROW)
        code.assign(
            [self.delays, self._oldest], resolved, network.delays, is_moved, self.slack, self.elapsed, self._oldest
        )
        self.look_from()
