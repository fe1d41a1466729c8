"""What all kinds of run share: their moments, their events and limits, and how they fail.

A `Motion` takes the states from one moment to the next.
"""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..compiler.trace import Value, equal, flag, greater, lesser, where
from ..integrate.runs import Status
from .evaluation import Evaluation
from .moments import Moments
from .network import ONE_ROW, ZERO_ROW, Jump, State, joined_rows

# A state beyond this size has diverged.
_HUGE = 1e100
# A state that has run out is left with this, which is zero to any formula and yet tells which state it was.
_RAN_OUT = -1e-300
# The most rounds in which events of one time may set each other off.
_MOST_ROUNDS = 8


class RunCode:
    """Writes the parts of a run. `memory` is what a run carries besides its states: see `Memory`."""

    def __init__(self, evaluation: Evaluation, depleted: float = _RAN_OUT) -> None:
        """`depleted` is the least that a state which has run out is left with."""
        self._depleted = depleted
        self.evaluation = evaluation
        self.code = code = evaluation.code
        self.network = network = evaluation.network
        self.states = network.of_states("rows")
        self.timed = [event for event in network.events if event.condition is None]
        self.conditional = [event for event in network.events if event.condition is not None]
        counts = {
            "is_due": len(self.timed),
            **dict.fromkeys(("series", "series_half_way", "series_slopes"), len(network.series)),
        }
        self.moment = Moments(*(code.rows(counts.get(field.name, 1)) for field in fields(Moments)))
        self.status, self.t_stop, self.steps, self.step_length = map(int, code.rows(4))
        self.reached = code.rows(len(network.limits))
        self.held = code.rows(len(self.conditional))
        self.memory = joined_rows([self.status, self.t_stop, self.steps, self.step_length, self.reached, self.held])
        self.is_running = code.row()
        self._size, self._lowest = code.rows(2)

    def read_run(self) -> None:
        self.code.read("states", self.evaluation.with_tangents(self.states))
        self.read_memory()

    def read_memory(self) -> None:
        self.code.read("memory", self.memory)
        self.code.assign(self.is_running, lambda status: flag(equal(status, 0.0)), self.status)

    def write_run(self) -> None:
        self.code.write("new states", self.evaluation.with_tangents(self.states))
        self.code.write("new memory", self.memory)

    def fail(self, flags: int, status: Status) -> None:
        def failed(is_failing: Value, old: Value) -> list[Value]:
            new = where(equal(old, 0.0) & (is_failing > 0.0), status, old)
            return [new, flag(equal(new, 0.0))]

        self.code.assign([self.status, self.is_running], failed, flags, self.status)

    def set_states(self, sets: Sequence[tuple[State, Array]], flags: int) -> None:
        """Gives states new values in the lanes of the flags, and ends the runs that those values fail.

        The new values must have rows of their own. A state that has run out is left negative.
        """
        code = self.code
        size, lowest = self._size, self._lowest

        def status_of(size: Value, lowest: Value, is_set: Value, old: Value, t: Value, t_stop: Value) -> list[Value]:
            sound = where(lowest < 0.0, Status.DEPLETED, Status.OK)
            found = where(size <= _HUGE, sound, where(size > _HUGE, Status.DIVERGED, Status.INVALID))
            status = where(is_set > 0.0, found, old)
            return [status, flag(equal(status, 0.0)), where(is_set > 0.0, t, t_stop)]

        code.assign([size, lowest], lambda: [0.0, 0.0])
        rows = joined_rows([state.rows for state, _ in sets])
        floors = [-math.inf if state.is_signed else 0.0 if state.stays else self._depleted for state, _ in sets]
        least = code.constants(np.array(floors)).repeat([len(state.rows) for state, _ in sets])
        values = joined_rows([new for _, new in sets])
        self.evaluation.assign(
            rows, lambda new, old, low, f: where(f > 0.0, greater(low, new), old), values, rows, least, flags
        )
        free = joined_rows([state.rows for state, _ in sets if state.is_signed or state.stays])
        bounded = joined_rows([state.rows for state, _ in sets if not (state.is_signed or state.stays)])
        code.assign(size, lambda x, size: size + abs(x), free, size)
        code.assign([size, lowest], lambda x, size, lowest: [size + abs(x), lesser(x, lowest)], bounded, size, lowest)
        read = size, lowest, flags, self.status, self.network.time, self.t_stop
        code.assign([self.status, self.is_running, self.t_stop], status_of, *read)

    def _fire(self, event: Jump, fires: int) -> None:
        with self.code.only_if_any(fires):
            self.evaluation.compute(joined_rows([values for _, values in event.sets]))
            self.set_states(event.sets, fires)

    def _fire_if_new(self, event: Jump, may_fire: int, has_fired: int) -> None:
        """Fires an event whose condition has turned true."""
        assert event.condition is not None
        held = self.held[self.conditional.index(event)]
        fires = self.code.row()

        def judged(holds: Value, held: Value, may_fire: Value, is_running: Value, has_fired: Value) -> list[Value]:
            is_read = may_fire * is_running > 0.0
            is_new = is_read & (holds > held)
            return [flag(is_new), where(is_read, holds, held), where(is_new, 1.0, has_fired)]

        self.evaluation.compute(event.condition)
        self.code.assign([fires, held, has_fired], judged, event.condition, held, may_fire, self.is_running, has_fired)
        self._fire(event, fires)

    def fire_events(self, may_fire: int, with_set_times: bool) -> None:
        """Fires the events in the model's order, and then any that those have set off."""
        code = self.code
        has_fired, fires, rounds, is_endless = map(int, code.rows(4))
        if self.conditional:
            code.assign([has_fired, rounds], lambda: [0.0, 0.0])
        for event in self.network.events:
            if event.condition is not None:
                self._fire_if_new(event, may_fire, has_fired)
            elif with_set_times:
                due = self.moment.is_due[self.timed.index(event)]
                code.assign(
                    [fires, has_fired], lambda a, b, c: [a * b, greater(a * b, c)], due, self.is_running, has_fired
                )
                self._fire(event, fires)
        if not self.conditional:
            return
        with code.while_any(has_fired):
            code.assign([has_fired, rounds], lambda count: [0.0, count + 1.0], rounds)
            for event in self.conditional:
                self._fire_if_new(event, may_fire, has_fired)
            code.assign(is_endless, lambda fired, count: flag(fired * count >= _MOST_ROUNDS), has_fired, rounds)
            self.fail(is_endless, Status.ENDLESS_EVENT)

    def note_limits(self, flags: int) -> None:
        """Notes the first time of each limit in the lanes of the flags. The limits must have been computed."""

        def first_time(holds: Value, first: Value, t: Value, is_read: Value) -> Value:
            return where(holds * is_read > 0.0, lesser(t, first), first)

        network = self.network
        self.code.assign(self.reached, first_time, network.limits, self.reached, network.time, flags)

    def go_to_stop(self) -> None:
        """Sets the time and the series to those of the present moment's end."""
        network = self.network
        self.code.copy(joined_rows([network.time, network.series]), joined_rows([self.moment.stop, self.moment.series]))

    def go_to(self, t: int) -> None:
        """Sets the time and the series to those of a time on the way, just inside its ends."""

        def inside(t: Value, start: Value, stop: Value) -> Value:
            inset = lesser((abs(start) + abs(stop)) * 1e-11, (stop - start) * 0.25)
            return greater(start + inset, lesser(stop - inset, t))

        def series(half_way: Value, slope: Value, t: Value, start: Value, stop: Value) -> Value:
            return half_way + slope * (t - (start + stop) * 0.5)

        moment = self.moment
        time = self.network.time
        self.code.assign(time, inside, t, moment.start, moment.stop)
        way = moment.series_half_way, moment.series_slopes, time, moment.start, moment.stop
        self.code.assign(self.network.series, series, *way)

    def through_moments(self, motion: "Motion", count: int, saved: Array | None) -> None:
        """Takes the runs through so many slots of the ports "moments" and "draws", and writes the port "saved".

        A slot of that has the status, then the `saved` rows, then any derivatives of those.
        """
        code = self.code
        moment = self.moment
        with code.repeated(count):
            code.read("moments", joined_rows(list(vars(moment).values())))
            code.read("draws", joined_rows([self.network.draws, motion.increments]))
            motion.move()
            if self.network.events:
                with code.only_if_any(int(moment.fires[0])):
                    self.fire_events(ONE_ROW, with_set_times=True)
            with code.only_if_any(int(moment.is_read[0])):
                self.evaluation.compute(joined_rows([self.network.limits, motion.read_at_stops]))
                self.note_limits(self.is_running)
            if saved is not None:
                with code.only_if_any(int(moment.is_saved[0])):
                    self.evaluation.compute(saved)
                    code.write("saved", joined_rows([self.status, self.evaluation.with_tangents(saved)]))


class Motion(Protocol):
    increments: Array  # the rows that it reads from the port "draws", after the model's own draws
    read_at_stops: Array  # the rows that must be computed after a moment's events

    def move(self) -> None:
        """Takes the states to the end of the present moment, and leaves the time and the series there."""
        ...


class Memory:
    """Names the rows of an array of `RunCode.memory`."""

    def __init__(self, rows: Array, n_limits: int) -> None:
        self.rows = rows
        self.status, self.t_stop, self.steps, self.step_length = rows[:4]
        self.rows_of_limits = slice(4, 4 + n_limits)
        self.reached = rows[self.rows_of_limits]  # by limit: the first time at which it held, or infinity
        self.held = rows[4 + n_limits :]  # by event with a condition: whether that held when it was last read

    @classmethod
    def at_start(cls, n_limits: int, n_conditions: int, shape: tuple[int, ...]) -> "Memory":
        memory = cls(np.zeros((4 + n_limits + n_conditions, *shape)), n_limits)
        memory.reached[:] = math.inf
        return memory


class Yearly:
    """Each step puts the values that were computed at the last one in the place of the states.

    With a `floor` above zero, no state that is positive falls below that. It shows what an underflow has cost.
    """

    def __init__(self, run: RunCode, has_floor: bool) -> None:
        self._run = run
        self.increments = np.empty(0, np.int64)
        self.read_at_stops = run.network.of_states("change")
        if run.evaluation.is_moved:  # the step is written before what computes these
            run.evaluation.tangents.follow(self.read_at_stops)
        self._floor = run.code.row() if has_floor else ZERO_ROW
        if has_floor:
            run.code.read("floor", self._floor)

    def move(self) -> None:
        run = self._run
        run.go_to_stop()
        with run.code.only_if_any(int(run.moment.moves[0])):
            run.set_states([(state, self._floored(state)) for state in run.network.states], run.is_running)

    def _floored(self, state: State) -> Array:
        if self._floor == ZERO_ROW or state.is_signed:
            return state.change

        def floored(new: Value, old: Value, floor: Value) -> Value:
            return where((new >= 0.0) & (new < floor) & (old > 0.0), floor, new)

        rows = self._run.code.rows(len(state.rows))
        self._run.evaluation.assign(rows, floored, state.change, state.rows, self._floor)
        return rows
