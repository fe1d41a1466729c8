"""One step of a graph with noise. A set of states or rates is an array of rows."""

import numpy as np

from ..arrays import Array
from ..compiler.trace import Value, equal, greater, where
from ..integrate.noise.heun import growth, heun_step
from .network import State, joined_rows
from .run_code import RunCode


def _after_holding(new: Value, is_running: Value, was_at_zero: Value, added: Value) -> list[Value]:
    is_held = (new <= 0.0) & (is_running > 0.0)
    return [where(is_held, 1.0, was_at_zero), where(is_held, added - new, added)]


class Noisy:
    def __init__(self, run: RunCode) -> None:
        self._run = run
        self.increments = run.code.rows(run.network.n_sources)
        self._half = run.code.row()

    def read(self, rows: Array) -> None:
        self._run.evaluation.compute(rows)

    def _set_states(self, values: Array) -> None:
        """Sets the states, but none that cannot be negative below zero."""
        run = self._run
        is_signed = run.network.by_element("is_signed")
        run.code.copy(run.states[is_signed], values[is_signed])
        run.code.assign(run.states[~is_signed], lambda x: greater(0.0, x), values[~is_signed])

    def _record(self, halves: float) -> int:
        """Proposes a straight record to the present states, so many half steps on. Returns the row of its length."""
        length = self._run.code.row()
        if history := self._run.history:
            self._run.code.assign(length, lambda half: half * halves, self._half)
            history.end_line()
            history.propose(length)
            history.look_from(length, is_before_jump=True)
        return length

    def _by_state(self, values: Array) -> list[tuple[State, Array]]:
        states = self._run.network.states
        return list(zip(states, np.split(values, np.cumsum([len(state.rows) for state in states])[:-1])))

    def _add_noise(self, state: State, values: Array) -> None:
        """Adds its noise to a state's values half way, with Milstein's term where that is proportional to the state."""
        code = self._run.code
        kick, variance = (code.rows_like(values) for _ in range(2))

        def summed(factor: Value, increment: Value, kick: Value, variance: Value) -> list[Value]:
            return [kick + factor * increment, variance + factor * factor]

        def grown(x: Value, kick: Value, variance: Value, half: Value) -> Value:
            return where(equal(x, 0.0), 0.0, x * growth(kick / x, variance / x / x, half))

        code.assign([kick, variance], lambda: [0.0, 0.0])
        for factors, sources in state.noise:
            code.assign([kick, variance], summed, factors, self.increments[sources], kick, variance)
        if state.has_noise_per_head:
            code.assign(values, grown, values, kick, variance, self._half)
        else:
            code.assign(values, lambda x, kick: x + kick, values, kick)

    def move(self) -> None:
        run = self._run
        code, network, moment = run.code, run.network, run.moment
        change = network.of_states("change")
        old, first = (code.rows_like(run.states) for _ in range(2))
        middle = code.row()

        def rates(states: Array, is_at_end: bool) -> Array:
            if is_at_end:
                self._set_states(states)
            run.go_to(int((moment.stop if is_at_end else moment.start)[0]), is_well_inside=True)
            if is_at_end:
                self._record(2.0)
            elif run.history:
                run.history.begin_line()
            run.evaluation.compute(change)
            if is_at_end:
                return change
            code.assign([old, first], lambda y, rate: [y, rate], states, change)
            return first

        def half_step(states: Array, rates: Array) -> Array:
            moved = code.rows_like(states)
            code.assign(moved, lambda y, half, rate: y + half * rate, states, self._half, rates)
            return moved

        def with_noise(states: Array) -> Array:
            self._set_states(states)
            run.go_to(middle)
            self._record(1.0)
            run.evaluation.compute(joined_rows([factors for state in network.states for factors, _ in state.noise]))
            for state, values in self._by_state(states):
                if state.noise:
                    self._add_noise(state, values)
            return states

        with code.only_if_any(int(moment.moves[0])):
            code.assign([self._half, middle], lambda a, b: [(b - a) * 0.5, (a + b) * 0.5], moment.start, moment.stop)
            new, _ = heun_step(run.states, rates, half_step, with_noise)
            run.evaluation.note_roots()
            code.copy(run.states, old)
            held = [run.memory.was_at_zero, run.memory.added]
            code.assign([*held], _after_holding, new[network.can_be_held], run.is_running, *held)
            run.set_states(self._by_state(new), run.is_running)
            if run.history:
                run.history.accept(run.is_running, self._record(2.0))
            if network.events:  # a limit may hold until an event undoes it
                run.evaluation.compute(network.limits)
                run.note_limits(run.is_running)
        run.go_to_stop()
