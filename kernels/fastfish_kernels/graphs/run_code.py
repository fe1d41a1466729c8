"""What all kinds of run share: their moments, their events and limits, and how they fail.

A `Motion` takes the states from one moment to the next.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..compiler.elementary import sqrt
from ..compiler.random import draw
from ..compiler.rows import Rows
from ..compiler.trace import Value, equal, flag, greater, lesser, lift, where
from ..integrate.events import MOST_ROUNDS, after_firing, firing_order
from ..integrate.failures import HUGE
from ..integrate.runs import Status
from ..times import clearance
from .evaluation import Evaluation
from .history import History
from .moments import Moments
from .network import ONE_ROW, ZERO_ROW, Jump, State, joined_rows
from .rare import FLOOR, Plunges, RareStocks

# A state that has run out is left with this, which is zero to any formula and yet tells which state it was.
_RAN_OUT = -1e-300
_RAN_OUT_IN_SINGLE = -1e-36
# In a run that probes, no state that is positive falls below this. That shows what an underflow has cost.
_LEAST_PROBED = 1e-300


def _drawn(kind: str, stream: float, seed: Value, replicate: Value, count: Value) -> Value:
    return draw(kind, seed, replicate, lift(stream), count)


def _noted(x: Value, size: Value, lowest: Value, *was_rare: Value) -> list[Value]:
    """Adds one state that cannot be negative to what is known of all."""
    return [size + abs(x), lesser(x, lowest), *(where((x > 0.0) & (x < FLOOR * 2), 1.0, so_far) for so_far in was_rare)]


class RunCode:
    """Writes the parts of a run. `memory` is what a run carries besides its states: see `Memory`."""

    def __init__(self, evaluation: Evaluation, depleted: float = _RAN_OUT, probes: bool = False) -> None:
        """`depleted` is the least that a state which has run out is left with."""
        self._probes = probes
        self.rare = None if evaluation.is_random else RareStocks(evaluation, probes)
        self.after_setting: list[Callable[[], None]] = []  # each writes code that follows every change of the states
        self.after_firing: list[Callable[[int], None]] = []  # and after each event, given the row of its flags
        self._depleted = _RAN_OUT_IN_SINGLE if evaluation.is_single else depleted
        self.evaluation = evaluation
        self.code = code = evaluation.code
        self.network = network = evaluation.network
        self.states = network.of_states("rows")
        self.history = History(evaluation) if network.lags and not network.is_at_rest else None
        self.timed = [event for event in network.events if event.condition is None]
        self.conditional = [event for event in network.events if event.condition is not None]
        of_series = dict.fromkeys(("series", "series_half_way", "series_slopes"), len(network.series))
        counts = {"is_due": len(self.timed), **of_series}
        self.moment = Moments(*(code.rows(counts.get(field.name, 1)) for field in fields(Moments)))
        self.memory = memory = evaluation.memory
        self.status, self.t_stop, self.steps, self.step_length = map(int, memory.rows[:4])
        self.held_short, self.summed_errors, self.was_rare = map(int, memory.rows[4:7])
        self.reached, self.held = memory.reached, memory.held
        # Firings can pile up within this row's time, in a program whose clock never goes back.
        self.no_gap: int | None = None
        self._key = code.rows(2 * any(event.draws for event in network.events) * evaluation.is_random)
        self.is_running = code.row()
        self._size, self._lowest = code.rows(2)
        code.is_single[[self._size, self._lowest]] = evaluation.is_single

    def read_run(self) -> None:
        self.code.read("states", self.evaluation.with_tangents(self.states))
        self.read_memory()
        if len(self._key):
            self.code.read("seed and replicate", self._key)
        if self.rare:
            self.code.read("depths", self.rare.depths)
        if self.history:
            self.history.restore()

    def read_memory(self) -> None:
        self.code.read("memory", self.memory.rows)
        self.code.assign(self.is_running, lambda status: flag(equal(status, 0.0)), self.status)

    def write_run(self) -> None:
        if self.history:
            self.history.keep()
        self.code.write("new states", self.evaluation.with_tangents(self.states))
        self.code.write("new memory", self.memory.rows)
        if self.rare:
            self.code.write("new depths", self.rare.depths)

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
            found = where(size <= HUGE, sound, where(size > HUGE, Status.DIVERGED, Status.INVALID))
            status = where(is_set > 0.0, found, old)
            return [status, flag(equal(status, 0.0)), where(is_set > 0.0, t, t_stop)]

        code.assign([size, lowest], lambda: [0.0, 0.0])
        rows = joined_rows([state.rows for state, _ in sets])
        floors = [-math.inf if state.is_signed else 0.0 if state.stays else self._depleted for state, _ in sets]
        least = code.constants(np.array(floors)).repeat([len(state.rows) for state, _ in sets])
        values = joined_rows([new for _, new in sets])

        def chosen(new: Value, old: Value, low: Value, is_set: Value) -> Value:
            if self._probes:
                new = where((new >= 0.0) & (new < _LEAST_PROBED) & (old > 0.0) & (low > -1.0), _LEAST_PROBED, new)
            return where(is_set > 0.0, greater(low, new), old)

        self.evaluation.assign(rows, chosen, values, rows, least, flags)
        signed = joined_rows([state.rows for state, _ in sets if state.is_signed])
        positive = joined_rows([state.rows for state, _ in sets if not state.is_signed])
        code.assign(size, lambda x, size: size + abs(x), signed, size)
        notes: list[Rows] = [size, lowest, self.was_rare] if self.rare else [size, lowest]
        code.assign(notes, _noted, positive, *notes)
        read = size, lowest, flags, self.status, self.network.time, self.t_stop
        code.assign([self.status, self.is_running, self.t_stop], status_of, *read)
        if self.rare:
            with code.only_if_any(self.was_rare):
                self.rare.rescale(flags)
        for write in self.after_setting:
            write()

    def _fire(self, event: Jump, fires: int) -> None:
        with self.code.only_if_any(fires):
            is_tallied = event.condition is not None and not self.network.is_yearly
            tally = list(self.memory.tallies[self.conditional.index(event)]) if is_tallied else []
            for row, kind, stream in event.draws if self.evaluation.is_random else ():
                self.code.assign(row, functools.partial(_drawn, kind, stream), *self._key, tally[0])
            self.evaluation.compute(joined_rows([values for _, values in event.sets]))
            sets = [(state, values, event.logarithms[state]) for state, values in event.sets]
            plunges = Plunges(self.evaluation, self.rare, sets)
            plunges.hold_new_values()
            plunges.deepen(fires)
            self.set_states(event.sets, fires)
            for write in self.after_firing:
                write(fires)
            if tally:
                self._count_firing(event, fires, tally)
            # A condition that this has undone can turn true again at once.
            conditions = joined_rows([other.condition or 0 for other in self.conditional])
            self.evaluation.compute(conditions)
            read = self.held, conditions, fires
            self.code.assign(self.held, lambda held, holds, fired: where(fired > holds, 0.0, held), *read)

    def _count_firing(self, event: Jump, fires: int, tally: list[int]) -> None:
        """Ends the runs in which an event with a condition will never stop firing."""

        def counted(fires: Value, t: Value, no_gap: Value, *old: Value) -> list[Value]:
            new, is_endless = after_firing(old, t, self.no_gap is not None and len(event.levels) > 0, no_gap)
            return [flag(is_endless) * fires, *(where(fires > 0.0, a, b) for a, b in zip(new, old))]

        is_endless = self.code.row()
        self.code.assign([is_endless, *tally], counted, fires, self.network.time, self.no_gap or ZERO_ROW, *tally)
        self.fail(is_endless, Status.ENDLESS_EVENT)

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

    def _rounds(self, has_fired: int) -> Iterator[None]:
        """Yields once, within a loop that runs until a round has fired nothing."""
        code = self.code
        count, is_endless = map(int, code.rows(2))
        code.fill(count, 0.0)
        with code.while_any(has_fired):
            code.assign([has_fired, count], lambda count: [0.0, count + 1.0], count)
            yield
            code.assign(is_endless, lambda fired, count: flag(fired * count >= MOST_ROUNDS), has_fired, count)
            self.fail(is_endless, Status.ENDLESS_EVENT)

    def fire_events(self, may_fire: int, with_set_times: bool) -> None:
        code = self.code
        has_fired, fires = map(int, code.rows(2))
        code.fill(has_fired, 0.0)
        rounds = self._rounds(has_fired) if self.conditional else ()
        for event in firing_order(self.network.events, self.conditional, rounds):
            if event.condition is not None:
                self._fire_if_new(event, may_fire, has_fired)
            elif with_set_times:
                due = self.moment.is_due[self.timed.index(event)]
                code.assign(
                    [fires, has_fired], lambda a, b, c: [a * b, greater(a * b, c)], due, self.is_running, has_fired
                )
                self._fire(event, fires)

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

    def go_to(self, t: int, is_well_inside: bool = False) -> None:
        """Sets the time and the series to those of a time on the way, just inside its ends.

        A condition that only touches its level at an end, as cos(t) < 1 does, is within rounding of it for longer.
        A time that `is_well_inside` is clear of that too, which costs a method of order 2 no accuracy.
        """

        def inside(t: Value, start: Value, stop: Value) -> Value:
            inset = clearance(abs(start) + abs(stop))
            inset = lesser(sqrt(inset) if is_well_inside else inset, (stop - start) * 0.25)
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
            if self.history:
                self.fail(int(self.memory.is_full), Status.STEP_LIMIT)
            if self.network.events:
                with code.only_if_any(int(moment.fires[0])):
                    self.fire_events(ONE_ROW, with_set_times=True)
            with code.only_if_any(int(moment.is_read[0])):
                motion.read(self.network.limits)
                self.note_limits(self.is_running)
            if saved is not None:
                with code.only_if_any(int(moment.is_saved[0])):
                    self._save(saved)

    def _save(self, saved: Array) -> None:
        if self.rare:
            with self.code.only_if_any(self.was_rare):
                self.rare.show_true_values()
        self.evaluation.compute(saved)
        self.code.write("saved", joined_rows([self.status, self.evaluation.with_tangents(saved)]))
        if self.rare:
            with self.code.only_if_any(self.was_rare):
                self.rare.hold_again()


class Motion(Protocol):
    increments: Array  # the rows that it reads from the port "draws", after the model's own draws

    def read(self, rows: Array) -> None:
        """Computes these rows after a moment's events, and with them all that it needs itself."""

    def move(self) -> None:
        """Takes the states to the end of the present moment, and leaves the time and the series there."""
        ...
