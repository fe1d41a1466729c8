"""Step control for a flow of any size, by Dormand and Prince's method of order 8. Each lane has its own steps.

A step that ends with a limit or a condition newly true, or with a state run out, is halved until it ends just past it.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..compiler.elementary import rough_exp2, rough_log2, sqrt
from ..compiler.rows import Rows
from ..compiler.trace import Value, dot, equal, flag, greater, lesser, where
from ..integrate.methods.tableaus import DOP853
from ..integrate.runs import FIRST_STEP, Status
from .network import ZERO_ROW, State, joined_rows
from .run_code import RunCode

# The port "settings" has these.
SETTINGS = ("rtol", "span", "max_step", "max_steps", "stride")

# A step of this share of the span is taken whatever its error, which carries a run over a jump in its rates.
_SHORTEST = 1e-13
# A crossing is located to this share of the span, times the tolerance.
_LOCATED = 1e-3
# DOP853 tempers its error estimate by this share of the coarse one (Hairer, Nørsett and Wanner, II.10).
_COARSE_SHARE = 0.01
# A state that is fed by others may be negative by this many times its allowed error, and then counts as zero.
_ROUNDED_TO_ZERO = 10.0


def _used(weights: Sequence[float]) -> list[int]:
    return [stage for stage, weight in enumerate(weights) if weight]


class Adaptive:
    def __init__(self, run: RunCode) -> None:
        self._run = run
        self._code = code = run.code
        self.increments = self.read_at_stops = np.empty(0, np.int64)
        self._settings = dict(zip(SETTINGS, map(int, code.rows(len(SETTINGS)))))
        code.read("settings", np.array(list(self._settings.values())))
        self._t, self._length, self._end, self._horizon = map(int, code.rows(4))
        self._error, self._has_crossed, self._is_accepted, self._goes_on = map(int, code.rows(4))
        count = len(run.states)
        self._old, self._new = (code.rows(count) for _ in range(2))
        self._stages = [code.rows(count) for _ in DOP853.c]
        ends = np.cumsum([len(state.rows) for state in run.network.states])
        self._parts = [slice(end - len(state.rows), end) for state, end in zip(run.network.states, ends)]
        # The sizes of signed states and of derivatives are remembered, since those pass through zero.
        self._sizes, self._tangent_sizes = (code.rows(len(self._parts)) for _ in range(2))

    def restart(self) -> None:
        """Forgets the sizes of the last runs in these lanes."""
        self._code.fill(joined_rows([self._sizes, self._tangent_sizes]), 0.0)

    def _advanced(self, targets: Array, weights: Sequence[float]) -> None:
        used = _used(weights)
        factors = [weights[stage] for stage in used]
        stages = [self._stages[stage] for stage in used]
        self._run.evaluation.assign(targets, lambda y, h, *k: y + h * dot(factors, k), self._old, self._length, *stages)

    def _take_stages(self) -> None:
        run = self._run
        evaluation = run.evaluation
        rates = run.network.of_states("change")
        stays = run.network.by_element("stays")
        time = self._code.row()
        evaluation.copy(self._old, run.states)
        for stage, share, weights in zip(self._stages, DOP853.c, DOP853.a):
            if weights:
                self._advanced(run.states, weights)
            shares = self._code.constants(np.array([share]))
            self._code.assign(time, lambda t, h, share: t + h * share, self._t, self._length, shares)
            run.go_to(time)
            evaluation.compute(rates)
            evaluation.copy(stage[~stays], rates[~stays])
            evaluation.assign(
                stage[stays], lambda y, rate: where(y <= 0.0, greater(0.0, rate), rate), self._old[stays], rates[stays]
            )
        self._advanced(self._new, DOP853.b)

    def _add_errors(self, rows: Sequence[Array], size: int, floor_share: int) -> None:
        """Raises the step's error to the worst of these elements'. `rows` are their old and new values, then stages."""
        used = sorted({*_used(DOP853.error), *_used(DOP853.coarse_error)})

        def worst(old: Value, new: Value, size: Value, share: Value, so_far: Value, *k: Value) -> Value:
            weight = 1.0 / (abs(old) + abs(new) + size * share + 1e-290)
            fine, coarse = (dot([w[s] for s in used], k) * weight for w in (DOP853.error, DOP853.coarse_error))
            error = fine * fine / sqrt(fine * fine + coarse * coarse * _COARSE_SHARE + 1e-290)
            return where(error <= so_far, so_far, where(error <= error, error, math.inf))

        old, new, *stages = rows
        self._code.assign(size, lambda y, size: greater(abs(y), size), old, size)
        self._code.assign(self._error, worst, old, new, size, floor_share, self._error, *(stages[s] for s in used))

    def _measure_error(self) -> None:
        """Errors are relative. But an element that others feed need not be finer than a share of its whole state."""
        code = self._code
        evaluation = self._run.evaluation
        rtol = self._settings["rtol"]
        tangent_share = int(code.constants(np.array([1e-3]))[0])
        code.fill(self._error, 0.0)
        for state, part, size, tangent_size in zip(
            self._run.network.states, self._parts, self._sizes, self._tangent_sizes
        ):
            rows = [values[part] for values in (self._old, self._new, *self._stages)]
            if not state.is_signed:
                code.fill(size, 0.0)
            self._add_errors(rows, size, ZERO_ROW if state.is_per_head else rtol)
            if evaluation.is_moved:
                self._add_errors(list(map(evaluation.tangents.of, rows)), tangent_size, tangent_share)
        code.assign(self._error, lambda error, h, rtol: error * h / rtol, self._error, self._length, rtol)

    def _look_for_zero(self, state: State, new: Array, size: int) -> None:
        def rounded(y: Value, size: Value, rtol: Value) -> Value:
            return where((y < 0.0) & (y > -(size * rtol * rtol * _ROUNDED_TO_ZERO + 1e-280)), 0.0, y)

        self._run.evaluation.assign(new, rounded, new, size, self._settings["rtol"])
        self._code.assign(self._has_crossed, lambda y, so_far: where(y < 0.0, 1.0, so_far), new, self._has_crossed)

    def _look_for_crossings(self) -> None:
        run = self._run
        code = self._code
        crossed = self._has_crossed
        code.fill(crossed, 0.0)
        for state, part, size in zip(run.network.states, self._parts, self._sizes):
            if not state.is_signed:
                self._look_for_zero(state, self._new[part], size)
        run.go_to(self._end)
        conditions = joined_rows([event.condition for event in run.conditional if event.condition is not None])
        if len(conditions) or len(run.network.limits):
            code.copy(run.states, self._new)
            run.evaluation.compute(joined_rows([conditions, run.network.limits]))
            code.assign(crossed, lambda holds, held, c: where(holds > held, 1.0, c), conditions, run.held, crossed)
            code.assign(
                crossed,
                lambda holds, t, c: where(equal(t, math.inf), greater(holds, c), c),
                run.network.limits,
                run.reached,
                crossed,
            )

    def _choose_length(self) -> None:
        def chosen(h: Value, t: Value, start: Value, stop: Value, horizon: Value, *settings: Value) -> list[Value]:
            rtol, span, max_step, _, stride = settings
            h = lesser(where(h > 0.0, h, span * FIRST_STEP), lesser(max_step, stop - start) * stride)
            is_located = horizon - t <= span * rtol * _LOCATED + abs(t) * 1e-15
            end = lesser(t + greater(h, span * _SHORTEST + abs(t) * 1e-15), stop)
            end = where(is_located, horizon, lesser(end, (t + horizon) * 0.5))
            return [end - t, end]

        moment = self._run.moment
        read: tuple[Rows, ...] = (
            self._run.step_length,
            self._t,
            moment.start,
            moment.stop,
            self._horizon,
            *self._settings.values(),
        )
        self._code.assign([self._length, self._end], chosen, *read)

    def _judge(self) -> None:
        run = self._run

        def judged(*values: Value) -> list[Value]:
            error, crossed, goes_on, length, end, t, h, horizon, steps, span = values
            is_going = goes_on > 0.0
            is_sound = (error <= 1.0) | (length <= (span * _SHORTEST + abs(t) * 1e-15) * 2.0)
            must_locate = (crossed > 0.0) & (end < horizon)
            is_accepted = is_going & is_sound & ~must_locate
            change = lesser(greater(rough_log2(error) * (-1 / DOP853.error_order) - 0.3, -2.3), 2.0)
            proposal = length * rough_exp2(change)
            # A step that was cut short is no reason for short ones after it.
            proposal = where(is_sound & (length < h * 0.99), greater(h, proposal), proposal)
            horizon = where(is_sound & must_locate, end, where(is_accepted & (end >= horizon), math.inf, horizon))
            return [
                flag(is_accepted),
                where(is_accepted, end, t),
                where(is_going, proposal, h),
                horizon,
                steps + goes_on,
            ]

        updated = [self._t, run.step_length, self._horizon, run.steps]
        read = self._error, self._has_crossed, self._goes_on, self._length, self._end
        self._code.assign([self._is_accepted, *updated], judged, *read, *updated, self._settings["span"])

    def move(self) -> None:
        run = self._run
        code = self._code
        network = run.network
        is_spent = code.row()

        def update_goes_on() -> None:
            code.assign(
                self._goes_on, lambda t, stop, ok: where(t < stop, ok, 0.0), self._t, run.moment.stop, run.is_running
            )

        code.assign([self._t, self._horizon], lambda start: [start, math.inf], run.moment.start)
        update_goes_on()
        with code.while_any(self._goes_on):
            self._choose_length()
            self._take_stages()
            self._measure_error()
            self._look_for_crossings()
            self._judge()
            run.evaluation.copy(run.states, self._old)
            run.set_states(
                [(state, self._new[part]) for state, part in zip(network.states, self._parts)], self._is_accepted
            )
            run.note_limits(self._is_accepted)
            if run.conditional:
                run.fire_events(self._is_accepted, with_set_times=False)
            code.assign(is_spent, lambda steps, most: flag(steps > most), run.steps, self._settings["max_steps"])
            run.fail(is_spent, Status.STEP_LIMIT)
            update_goes_on()
        run.go_to_stop()
