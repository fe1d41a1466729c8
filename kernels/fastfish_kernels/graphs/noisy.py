"""One step of a flow with noise: Heun's drift, with the noise acting half way, as in `integrate/noise/scheme`."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..compiler.trace import Value, equal, greater, where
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

    def _for_states(self, function: Callable[..., Value], *operands: Array | int) -> None:
        """Sets the states, but none that cannot be negative below zero. Arrays are by element of all states."""
        run = self._run
        is_signed = run.network.by_element("is_signed")
        rows = np.array(np.broadcast_arrays(run.states, *operands))
        run.code.assign(rows[0, is_signed], function, *rows[1:, is_signed])
        run.code.assign(rows[0, ~is_signed], lambda *x: greater(0.0, function(*x)), *rows[1:, ~is_signed])

    def _add_noise(self, state: State, values: Array) -> None:
        """Adds its noise to a state's values half way, with Milstein's term where that is proportional to the state."""
        code = self._run.code
        kick, variance = (code.rows(len(values)) for _ in range(2))

        def summed(factor: Value, increment: Value, kick: Value, variance: Value) -> list[Value]:
            return [kick + factor * increment, variance + factor * factor]

        def grown(x: Value, kick: Value, variance: Value, half: Value) -> Value:
            return where(equal(x, 0.0), 0.0, x + kick + (kick * kick * 0.5 - variance * half) / x)

        code.assign([kick, variance], lambda: [0.0, 0.0])
        for factors, sources in state.noise:
            code.assign([kick, variance], summed, factors, self.increments[sources], kick, variance)
        if state.has_noise_per_head:
            code.assign(values, grown, values, kick, variance, self._half)
        else:
            code.assign(values, lambda x, kick: x + kick, values, kick)

    def move(self) -> None:
        run = self._run
        code = run.code
        network = run.network
        moment = run.moment
        rates = network.of_states("change")
        old, first, centre = (code.rows(len(rates)) for _ in range(3))
        parts = np.split(centre, np.cumsum([len(state.rows) for state in network.states])[:-1])
        middle = code.row()

        def half_step(y: Value, half: Value, rate: Value) -> Value:
            return y + half * rate

        with code.only_if_any(int(moment.moves[0])):
            code.assign([self._half, middle], lambda a, b: [(b - a) * 0.5, (a + b) * 0.5], moment.start, moment.stop)
            run.go_to(int(moment.start[0]))
            run.evaluation.compute(rates)
            code.assign([old, first, centre], lambda y, h, k: [y, k, y + h * k], run.states, self._half, rates)
            self._for_states(lambda y: y, centre)
            run.go_to(middle)
            run.evaluation.compute(joined_rows([factors for state in network.states for factors, _ in state.noise]))
            for state, values in zip(network.states, parts):
                if state.noise:
                    self._add_noise(state, values)
            self._for_states(half_step, centre, self._half, first)
            run.go_to(int(moment.stop[0]))
            run.evaluation.compute(rates)
            code.assign([centre, run.states], lambda y, h, k, old: [y + h * k, old], centre, self._half, rates, old)
            held = [run.memory.was_at_zero, run.memory.added]
            code.assign([*held], _after_holding, centre[network.can_be_held], run.is_running, *held)
            run.set_states(list(zip(network.states, parts)), run.is_running)
            if network.events:  # a limit may hold until an event undoes it
                run.evaluation.compute(network.limits)
                run.note_limits(run.is_running)
        run.go_to_stop()
