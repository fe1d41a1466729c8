"""What step control needs for delays: to stop at kinks, and to repeat a step that reads its own record.

The start, an event or an instant leaves a jump or a kink. That returns after each delay, one derivative smoother.
"""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..compiler.rows import Rows
from ..compiler.trace import Value, equal, flag, greater, lesser, where
from .evaluation import Evaluation
from .history import History
from .network import ZERO_ROW

# Steps stop at so many returns of each kink; or at fewer, if several delays would make more stops of it than the next.
_RETURNS = 6
_MOST_STOPS = 250

# A step of up to so many delays is cut to one, which costs less than repeating it.
_CUT_TO_DELAY = 2.0

# A step is repeated up to so many times, while each at least halves its mismatch.
_MOST_REPEATS = 8

# The error of a record changes by about this many times its size within a step.
_STEEPNESS = 8.0

# A step that does not agree with itself gets this error, which halves the next.
_HALVING_ERROR = 50.0


class DelayedSteps:
    """`length` is the row of the present step's length."""

    def __init__(self, evaluation: Evaluation, history: History, length: int) -> None:
        self._evaluation, self._code, self._history, self._length = evaluation, evaluation.code, history, length
        n_delays = len(history.delays)
        returns = max(n for n in range(1, _RETURNS + 1) if n < 2 or math.comb(n + n_delays, n) <= _MOST_STOPS)
        self._most_returns = self._code.constants(np.array([returns]))
        self.is_repeated, self._repeats, self._last_mismatch, self._arriving = map(int, self._code.rows(4))

    def note_kink(self, flags: int) -> None:
        """Notes one at the present time, in the lanes of the flags."""
        returns = self._history.returns
        self._code.assign(
            returns, lambda new, is_so, old: where(is_so > 0.0, new, old), self._most_returns, flags, returns
        )

    def begin(self) -> None:
        """It comes before the steps of each moment."""
        self._code.assign(
            [self._repeats, is_first := self._code.row()], lambda t: [0.0, flag(equal(t, 0.0))], self._history.elapsed
        )
        self.note_kink(is_first)

    def shorten(self, t: int, end: int) -> None:
        """Ends the step that begins at t no later than the next return of a kink."""
        code, history, length = self._code, self._history, self._length
        after, until, starts, returns, waits = (code.rows(len(history.delays)) for _ in range(5))

        def window(delay: Value, elapsed: Value, length: Value, slack: Value) -> list[Value]:
            return [elapsed - delay + slack, elapsed - delay + length + slack]

        def waited(start: Value, returns: Value, delay: Value, elapsed: Value, newest: Value, h: Value) -> list[Value]:
            # The kink at this step's own start has no record yet.
            wait = where(returns > 0.0, start - elapsed + delay, where((newest > 0.0) & (delay > 0.0), delay, math.inf))
            h = where((delay < h) & (h < delay * _CUT_TO_DELAY), delay, h)
            return [wait, where(returns > 0.0, returns, newest), lesser(wait, h)]

        def ended(t: Value, length: Value, end: Value, slack: Value) -> list[Value]:
            end = where(length + slack * 0.5 < end - t, t + length, end)
            return [end - t, end, 0.0 * t]

        def arrived(wait: Value, returns: Value, length: Value, slack: Value, so_far: Value) -> Value:
            return where(wait <= length + slack, greater(returns, so_far), so_far)

        code.assign([after, until], window, history.delays, history.elapsed, length, history.slack)
        for reader, *rows in zip(history.readers, after, until, starts, returns):
            history.records.find_kink(history.count, reader.guess, *rows)
        code.assign(
            [waits, returns, length], waited, starts, returns, history.delays, history.elapsed, history.returns, length
        )
        code.assign([length, end, self._arriving], ended, t, length, end, history.slack)
        code.assign(self._arriving, arrived, waits, returns, length, history.slack, self._arriving)

    def mismatch(self, measure: Callable[[Array, int], None]) -> int:
        """Returns a row with the error that the guess of the step's own record has caused, in tolerances.

        `measure` takes that guess for the step's end, and raises a row to how far it is off. It comes before `propose`.
        """
        code, history = self._code, self._history
        weight, mismatch = map(int, code.rows(2))

        def weighted(delay: Value, move: Value, length: Value, slack: Value, so_far: Value) -> Value:
            share = where(equal(move, 0.0), lesser(delay * _STEEPNESS / length, 1.0), 1.0)
            return where(delay + slack < length, greater(share, so_far), so_far)

        code.assign([weight, mismatch], lambda: [0.0, 0.0])
        code.assign(weight, weighted, history.delays, history.moves, self._length, history.slack, weight)
        with code.only_if_any(weight):
            history.look_from(self._length, self._length, is_before_jump=True)
            measure(history.guessed(int(history.leans[0])), mismatch)
            code.assign(mismatch, lambda off, weight: where(weight > 0.0, off * weight, 0.0), mismatch, weight)
        return mismatch

    def judge(self, mismatch: int, error: int, goes_on: int, steps: int) -> None:
        """Lanes whose step `is_repeated` do not go on for now. Where that does not help, the step's error is raised."""

        def judged(off: Value, last: Value, repeats: Value, error: Value, goes_on: Value, steps: Value) -> list[Value]:
            is_off = ~(off <= 1.0)
            is_closing = equal(repeats, 0.0) | ((off < last * 0.5) & (repeats < _MOST_REPEATS))
            again = flag(is_off & is_closing & (error < off * 10.0) & (off < 1e200)) * goes_on
            error = where(is_off, greater(_HALVING_ERROR, error), error)
            return [again, off, (repeats + 1.0) * again, error, goes_on - again, steps + again]

        updated: list[Rows] = [self._last_mismatch, self._repeats, error, goes_on, steps]
        self._code.assign([self.is_repeated, *updated], judged, mismatch, *updated)

    def accept(self, flags: int) -> None:
        """The states must have been set."""
        history = self._history
        history.accept(flags, self._length, self.is_repeated)
        updated: list[Rows] = [history.returns, self._arriving]
        self._code.assign(
            updated,
            lambda old, new, taken: [where(taken > 0.0, greater(new - 1.0, 0.0), old), new * taken],
            *updated,
            flags,
        )
        if (history.moves != ZERO_ROW).any():
            with self._code.only_if_any(self._arriving):
                self._move_jumps()

    def _move_jumps(self) -> None:
        """A longer delay brings a jump in the rates later. That adds to the derivatives of the states at once."""
        code, history, evaluation = self._code, self._history, self._evaluation
        rates, tangents = (
            evaluation.network.of_states("change"),
            evaluation.tangents.of(evaluation.network.of_states("rows")),
        )

        def moved(tangent: Value, before: Value, after: Value, move: Value, is_at_kink: Value) -> list[Value]:
            return [where(is_at_kink > 0.0, tangent + (before - after) * move, tangent), after]

        history.look_from(step=history.slack, is_before_jump=True)
        evaluation.compute(rates)
        code.copy(before := code.rows(len(rates)), rates)
        for k in np.flatnonzero(history.moves != ZERO_ROW):
            code.copy(history.leans[k], history.slack)
            evaluation.compute(rates)
            code.assign([tangents, before], moved, tangents, before, rates, history.moves[k], self._arriving)
        history.look_from()
