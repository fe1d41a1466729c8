"""Step control for a flow of any size, by Dormand and Prince's method of order 8. Each lane has its own steps.

A step that ends with a limit or a condition newly true, or with a state run out, is halved until it ends just past it.
An element that is a stock by itself is stepped as its logarithm, unless it is zero.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..compiler.elementary import rough_exp2, rough_log2, sqrt
from ..compiler.formulas import Formulas
from ..compiler.ops import Op
from ..compiler.rows import Rows
from ..compiler.trace import Value, dot, equal, flag, greater, lesser, lift, where
from ..integrate.equations import ABSENT
from ..integrate.error_norm import COARSE_SHARE
from ..integrate.methods.tableaus import DOP853, DOP853_FURTHER_A, DOP853_FURTHER_C, DOP853_WITHIN
from ..integrate.runs import FIRST_STEP, Status
from .delayed_steps import DelayedSteps
from .history import History
from .network import ONE_ROW, ZERO_ROW, joined_rows
from .run_code import RunCode

# The port "settings" has these.
SETTINGS = ("rtol", "span", "max_step", "max_steps", "stride")

# A step of this share of the span is taken whatever its error, as is one that time can hardly resolve. That carries a
# run over a jump in its rates.
_SHORTEST = 1e-20
# A crossing is located to this share of the span, times the tolerance.
_LOCATED = 1e-3
# A state that is fed by others may be negative by this many times its allowed error, and then counts as zero.
_ROUNDED_TO_ZERO = 10.0
# This is past the size at which a run has diverged.
_LARGEST_LOGARITHM = 470.0
# The stage, a third of the way, at which the levels of conditions are looked at.
_THIRD = 5
# A level may have been touched if a parabola comes within this share of its own bend.
_TOUCHING = 0.25
# A run's pace is told by this share of the steps that it may take, and by no fewer than the next.
_TELLING_SHARE = 1e-3
_TELLING_STEPS = 2000.0
# A step may leap a threshold by this many tolerances.
_REACH = 10.0

# A derivative need not be finer than this share of the largest that it has been.
_TANGENT_FLOOR = 1e-3


def _used(weights: Sequence[float]) -> list[int]:
    return [stage for stage, weight in enumerate(weights) if weight]


def _shortest(t: Value, span: Value) -> Value:
    return span * _SHORTEST + abs(t) * 2e-15


def _from_logarithm(u: Value, before: Value, old_u: Value, depth: Value, least: Value) -> Value:
    """Returns the value of an element that is stepped as its logarithm `u`, unless it was zero before the step.

    It is a multiple of the value before, so that one which does not move keeps its last digit.
    """
    growth = lesser(_LARGEST_LOGARITHM, greater(least, u) - (old_u - depth))
    return where(before > 0.0, before * Value(Op.EXP, growth), u)


def _may_have_met(start: Value, third: Value, end: Value, first_time: Value, so_far: Value) -> Value:
    """Returns 1 if a level has changed sign in a step, or has bent so near to zero that it may have done so twice."""
    bend = (end - start - (third - start) * 3.0) * 1.5
    slope = end - start - bend
    turns = (slope * bend < 0.0) & (abs(slope) < abs(bend) * 2.0) & (bend * start > 0.0)
    touches = turns & (abs(start) - slope * slope / (abs(bend) * 4.0) < abs(bend) * _TOUCHING)
    return where(((start * end < 0.0) | touches) & equal(first_time, math.inf), 1.0, so_far)


class Adaptive:
    def __init__(self, run: RunCode) -> None:
        self._run = run
        self._code = code = run.code
        self.increments = np.empty(0, np.int64)
        self.gives_up_early = False  # on a run that would pass its limit of steps at its present pace
        self._settings = dict(zip(SETTINGS, map(int, code.rows(len(SETTINGS)))))
        code.read("settings", np.array(list(self._settings.values())))
        self._t, self._length, self._end, self._horizon = map(int, code.rows(4))
        self._error, self._has_crossed, self._n_leapt, self._is_accepted, self._goes_on = map(int, code.rows(5))
        network = run.network
        count = len(run.states)
        # The states before the step and after it; and the same as they are stepped, some in logarithms.
        self._before, self._after = (code.rows(count) for _ in range(2))
        stocks = network.by_element("stocks")
        self._is_alone = is_alone = network.is_alone
        self._old, self._new = (np.where(is_alone, code.rows(count), rows) for rows in (self._before, self._after))
        self._stages = [code.rows(count) for _ in (*DOP853.c, *(DOP853_FURTHER_C if run.history else ()))]
        self._delayed = run.history and DelayedSteps(run.evaluation, run.history, self._length)
        if self._delayed:
            run.after_firing.append(self._delayed.note_kink)
        assert run.rare
        self._depths, self._log_floors = run.rare.depths[stocks[is_alone]], run.rare.log_floors[stocks[is_alone]]
        self._new_depths = code.rows(len(self._depths))
        levels = [*(event.levels for event in run.conditional), *network.limit_levels]
        self._levels = joined_rows(levels)
        self._earlier_levels = {stage: code.rows(len(self._levels)) for stage in (0, _THIRD) if len(self._levels)}
        # A level matters while this is infinite: always for an event, and for a limit until it is reached.
        never = code.constants(np.full(len(run.conditional), math.inf))
        self._level_times = np.repeat([*never, *run.reached], list(map(len, levels)))
        self._thresholds = [code.rows(len(threshold.targets)) for threshold in network.thresholds]
        # Each declared state has a size within each stock. Those of signed states and of derivatives are remembered,
        # since they pass through zero.
        declarations = np.arange(len(network.states)).repeat([len(state.rows) for state in network.states])
        parts = np.unique([declarations, np.where(is_alone, -2, stocks)], axis=1, return_inverse=True)[1].ravel()
        self._sizes, self._tangent_sizes = (code.rows(parts.max() + 1)[parts] for _ in range(2))

    def read(self, rows: Array) -> None:
        self._run.evaluation.compute(rows)

    def restart(self) -> None:
        """Forgets the sizes of the last runs in these lanes."""
        self._code.fill(np.unique([self._sizes, self._tangent_sizes]), 0.0)

    def resolution(self) -> int:
        """Returns a row with a time that is a few times the error with which crossings are located."""
        read = self._settings["span"], self._settings["rtol"]
        self._code.assign(row := self._code.row(), lambda span, rtol: span * (rtol * _LOCATED + 1e-13) * 4.0, *read)
        return row

    def _advanced(self, targets: Array, weights: Sequence[float]) -> None:
        used = _used(weights)
        factors = [weights[stage] for stage in used]
        stages = [self._stages[stage] for stage in used]
        self._run.evaluation.assign(targets, lambda y, h, *k: y + h * dot(factors, k), self._old, self._length, *stages)

    def _watch_thresholds(self, is_at_end: bool) -> None:
        """Counts those that a step leaps. Step control notices one, but a narrow window between two could go unseen."""

        def leaps(formulas: Formulas, before: Value, count: Value, rtol: Value, *operands: Value) -> list[Value]:
            a, b = formulas(0.0, operands, [])
            is_leapt = (before * (b - a) < 0.0) & (abs(b - a - before) > (abs(a) + abs(b)) * rtol * _REACH)
            return [b - a, count + flag(is_leapt) if is_at_end else lift(0.0)]

        for levels, threshold in zip(self._thresholds, self._run.network.thresholds):
            read: tuple[Rows, ...] = levels, self._n_leapt, self._settings["rtol"], *threshold.operands
            self._code.assign([levels, self._n_leapt], functools.partial(leaps, threshold.formulas), *read)

    def _from_logarithms(self, targets: Array, stepped: Array) -> None:
        alone = self._is_alone
        read = stepped[alone], self._before[alone], self._old[alone], self._depths, self._log_floors
        self._run.evaluation.assign(targets[alone], _from_logarithm, *read)

    def _take_stage(self, k: int, share: float, weights: Sequence[float]) -> None:
        run, code, alone, stage = self._run, self._code, self._is_alone, self._stages[k]
        evaluation, rates = run.evaluation, run.network.of_states("change")
        stays = run.network.by_element("stays") & ~alone
        if weights:
            self._advanced(run.states, weights)
            self._from_logarithms(run.states, run.states)
        time, ahead = map(int, code.rows(2))
        shares = code.constants(np.array([share]))
        code.assign([time, ahead], lambda t, h, share: [t + h * share, h * share], self._t, self._length, shares)
        run.go_to(time)
        if run.history:
            run.history.look_from(ahead, self._length, is_before_jump=share > 0.5)
        evaluation.compute(rates)
        if k in self._earlier_levels:
            evaluation.compute(self._levels)
            code.copy(self._earlier_levels[k], self._levels)
        evaluation.copy(stage[~stays & ~alone], rates[~stays & ~alone])
        of_alone = rates[alone], run.states[alone], self._before[alone]
        evaluation.assign(stage[alone], lambda rate, y, x: where(x > 0.0, rate / y, rate), *of_alone)
        of_staying = self._old[stays], rates[stays]
        evaluation.assign(stage[stays], lambda y, rate: where(y <= 0.0, greater(0.0, rate), rate), *of_staying)

    def _take_stages(self) -> None:
        run, alone = self._run, self._is_alone
        before, old = self._before[alone], self._old[alone]
        run.evaluation.copy(self._before, run.states)
        run.evaluation.assign(old, lambda x, depth: where(x > 0.0, Value(Op.LOG, x) + depth, x), before, self._depths)
        for k, (share, weights) in enumerate(zip(DOP853.c, DOP853.a)):
            self._take_stage(k, share, weights)
            if share in (0, 1):
                self._watch_thresholds(is_at_end=share == 1)
            if run.history and share in (0, 1):  # that is all that a series needs
                (run.history.end_line if share else run.history.begin_line)()
        self._advanced(self._new, DOP853.b)
        given = self._new[alone], before, self._log_floors
        self._code.assign(self._new_depths, lambda u, x, least: where(x > 0.0, lesser(u - least, 0.0), 0.0), *given)
        self._from_logarithms(self._after, self._new)

    def _record(self, history: History, delayed: DelayedSteps) -> int:
        """Proposes the step's record, and looks from its end. Returns the row of its mismatch with the guess."""
        evaluation, network = self._run.evaluation, self._run.network
        for k, stage in enumerate(zip(DOP853_FURTHER_C, DOP853_FURTHER_A), len(DOP853.c)):
            self._take_stage(k, *stage)
        is_state = (states := network.states_of(network.remembered)) >= 0
        states, is_logarithm = states[is_state], history.are_logarithms[is_state]
        first, *others = history.coefficients[is_state].T
        evaluation.copy(first, self._old[states])
        of_alone = first[is_logarithm], self._before[states[is_logarithm]]
        evaluation.assign(of_alone[0], lambda u, x: where(x > 0.0, u, u + ABSENT), *of_alone)
        for targets, weights in zip(others, DOP853_WITHIN):
            factors, stages = zip(*((weights[k], self._stages[k][states]) for k in _used(weights)))
            evaluation.assign(targets, lambda h, *k, factors=factors: h * dot(factors, k), self._length, *stages)

        def raised(guess: Value, first: Value, change: Value, floor: Value, share: Value, *given: Value) -> Value:
            rtol, so_far = given
            size = (abs(first) + abs(first + change)) * share + floor + 1e-290
            off = abs(guess - first - change) / (size * rtol)
            return where(off <= so_far, so_far, off)

        def measure(guess: Array, mismatch: int) -> None:
            code, rtol, rows = self._code, self._settings["rtol"], np.array([guess[is_state], first, others[0]])
            floors = code.rows(len(states))
            code.assign(floors, lambda size, rtol: size * rtol, self._sizes[states], rtol)
            code.fill(floors[is_logarithm], 2.0)
            code.assign(mismatch, raised, *rows, floors, np.where(is_logarithm, ZERO_ROW, ONE_ROW), rtol, mismatch)
            if evaluation.is_moved:
                code.assign(floors, lambda size: size * _TANGENT_FLOOR, self._tangent_sizes[states])
                code.assign(mismatch, raised, *evaluation.tangents.of(rows), floors, ONE_ROW, rtol, mismatch)

        mismatch = delayed.mismatch(measure)
        history.propose(self._length)
        history.look_from(self._length, self._length)
        return mismatch

    def _add_errors(self, stages: Sequence[Array], size_of: Callable[..., Value], *rows: Rows) -> None:
        """Raises the step's error to the worst of some elements', each relative to the size that the rows give."""
        used = sorted({*_used(DOP853.error), *_used(DOP853.coarse_error)})

        def worst(so_far: Value, *values: Value) -> Value:
            weight = 1.0 / size_of(*values[len(used) :])
            both = (DOP853.error, DOP853.coarse_error)
            fine, coarse = (dot([w[s] for s in used], values[: len(used)]) * weight for w in both)
            error = fine * fine / sqrt(fine * fine + coarse * coarse * COARSE_SHARE + 1e-290)
            return where(error <= so_far, so_far, where(error <= error, error, math.inf))

        self._code.assign(self._error, worst, self._error, *(stages[s] for s in used), *rows)

    def _measure_error(self) -> None:
        """Errors are relative. But an element that others feed need not be finer than a share of its whole state."""
        code = self._code
        evaluation = self._run.evaluation
        rtol = self._settings["rtol"]
        alone = self._is_alone

        def add_errors(rows: Sequence[Array], sizes: Array, floor_share: Rows) -> None:
            old, new, *stages = rows
            code.assign(sizes, lambda y, size: greater(abs(y), size), old, sizes)
            read = old, new, sizes, floor_share
            self._add_errors(stages, lambda a, b, size, share: abs(a) + abs(b) + size * share + 1e-290, *read)

        rows = [self._old, self._new, *self._stages]
        code.fill(joined_rows([self._error, np.unique(self._sizes[~self._run.network.by_element("is_signed")])]), 0.0)
        add_errors([some_rows[~alone] for some_rows in rows], self._sizes[~alone], rtol)
        self._add_errors([stage[alone] for stage in self._stages], lambda: lift(2.0))
        if evaluation.is_moved:
            add_errors(
                list(map(evaluation.tangents.of, rows)), self._tangent_sizes, code.constants(np.array([_TANGENT_FLOOR]))
            )
        code.assign(self._error, lambda error, h, rtol: error * h / rtol, self._error, self._length, rtol)

    def _look_for_zero(self) -> None:
        def rounded(y: Value, size: Value, rtol: Value) -> Value:
            return where((y < 0.0) & (y > -(size * rtol * rtol * _ROUNDED_TO_ZERO + 1e-280)), 0.0, y)

        may_run_out = ~self._run.network.by_element("is_signed") & ~self._is_alone
        new = self._after[may_run_out]
        self._run.evaluation.assign(new, rounded, new, self._sizes[may_run_out], self._settings["rtol"])
        self._code.assign(self._has_crossed, lambda y, so_far: where(y < 0.0, 1.0, so_far), new, self._has_crossed)

    def _look_for_crossings(self) -> None:
        run = self._run
        code = self._code
        crossed = self._has_crossed
        code.assign(crossed, lambda count: flag(count > 1.0), self._n_leapt if self._thresholds else ZERO_ROW)
        self._look_for_zero()
        run.go_to(self._end)
        conditions = joined_rows([event.condition for event in run.conditional if event.condition is not None])
        if len(conditions) or len(run.network.limits):
            code.copy(run.states, self._after)
            run.evaluation.compute(joined_rows([conditions, run.network.limits, self._levels]))
            if len(self._levels):
                earlier = self._earlier_levels.values()
                code.assign(crossed, _may_have_met, *earlier, self._levels, self._level_times, crossed)
            code.assign(crossed, lambda holds, held, c: where(holds > held, 1.0, c), conditions, run.held, crossed)
            read = run.network.limits, run.reached, crossed
            code.assign(crossed, lambda holds, t, c: where(equal(t, math.inf), greater(holds, c), c), *read)

    def _note_step(self) -> None:
        """Notes what the check of accuracy asks. It comes before the next length is proposed."""

        def noted(
            held: Value, errors: Value, error: Value, goes_on: Value, length: Value, h: Value, rtol: Value
        ) -> list[Value]:
            is_taken = (goes_on > 0.0) & (error <= 1.0)
            return [held + flag(is_taken & (length < h * 0.99)), errors + where(is_taken, error * rtol, 0.0)]

        run = self._run
        notes: list[Rows] = [run.held_short, run.summed_errors]
        read = self._error, self._goes_on, self._length, run.step_length, self._settings["rtol"]
        self._code.assign(notes, noted, *notes, *read)

    def _choose_length(self) -> None:
        def chosen(h: Value, t: Value, start: Value, stop: Value, horizon: Value, *settings: Value) -> list[Value]:
            rtol, span, max_step, _, stride = settings
            h = lesser(where(h > 0.0, h, span * FIRST_STEP), lesser(max_step, stop - start) * stride)
            is_located = horizon - t <= span * rtol * _LOCATED + abs(t) * 1e-15
            end = lesser(t + greater(h, _shortest(t, span)), stop)
            end = where(is_located, horizon, lesser(end, (t + horizon) * 0.5))
            return [end - t, end]

        moment = self._run.moment
        times = self._t, moment.start, moment.stop, self._horizon
        read: tuple[Rows, ...] = self._run.step_length, *times, *self._settings.values()
        self._code.assign([self._length, self._end], chosen, *read)

    def _judge(self) -> None:
        run = self._run

        def judged(*values: Value) -> list[Value]:
            error, crossed, goes_on, length, end, t, h, horizon, steps, span = values
            is_going = goes_on > 0.0
            is_sound = (error <= 1.0) | (length <= _shortest(t, span) * 2.0)
            must_locate = (crossed > 0.0) & (end < horizon)
            is_accepted = is_going & is_sound & ~must_locate
            change = lesser(greater(rough_log2(error) * (-1 / DOP853.error_order) - 0.3, -2.3), 2.0)
            proposal = length * rough_exp2(change)
            # A step that was cut short is no reason for short ones after it.
            proposal = where(is_sound & (length < h * 0.99), greater(h, proposal), proposal)
            horizon = where(is_sound & must_locate, end, where(is_accepted & (end >= horizon), math.inf, horizon))
            new_t = where(is_accepted, end, t)
            return [flag(is_accepted), new_t, where(is_going, proposal, h), horizon, steps + goes_on]

        updated = [self._t, run.step_length, self._horizon, run.steps]
        read = self._error, self._has_crossed, self._goes_on, self._length, self._end
        self._code.assign([self._is_accepted, *updated], judged, *read, *updated, self._settings["span"])

    def _note_if_hopeless(self, is_spent: int, since: int, steps: int) -> None:
        """Stiff runs are, and those that slide along a threshold. `steps` have been taken `since` that time."""

        def paced(
            is_spent: Value, since: Value, steps: Value, t: Value, goes_on: Value, span: Value, most: Value
        ) -> list[Value]:
            is_told = steps >= greater(most * _TELLING_SHARE, _TELLING_STEPS)
            is_hopeless = is_told & (span * steps > (t - since) * most)
            return [where(is_hopeless, 1.0, is_spent), where(is_told, t, since), where(is_told, 0.0, steps + goes_on)]

        read = self._t, self._goes_on, self._settings["span"], self._settings["max_steps"]
        self._code.assign([is_spent, since, steps], paced, is_spent, since, steps, *read)

    def move(self) -> None:
        run = self._run
        code = self._code
        network = run.network
        is_spent, since, steps_since = map(int, code.rows(3))
        ends = np.cumsum([len(state.rows) for state in network.states])

        def update_goes_on() -> None:
            read = self._t, run.moment.stop, run.is_running
            code.assign(self._goes_on, lambda t, stop, ok: where(t < stop, ok, 0.0), *read)

        code.assign([self._t, since, self._horizon, steps_since], lambda t: [t, t, math.inf, 0.0], run.moment.start)
        update_goes_on()
        if delayed := self._delayed:
            delayed.begin()
        with code.while_any(self._goes_on):
            self._choose_length()
            if delayed:
                delayed.shorten(self._t, self._end)
            self._take_stages()
            self._measure_error()
            if delayed and run.history:
                delayed.judge(self._record(run.history, delayed), self._error, self._goes_on, run.steps)
            self._look_for_crossings()
            self._note_step()
            self._judge()
            run.evaluation.copy(run.states, self._before)
            taken = self._new_depths, self._depths, self._is_accepted
            code.assign(self._depths, lambda new, old, is_accepted: where(is_accepted > 0.0, new, old), *taken)
            run.set_states(list(zip(network.states, np.split(self._after, ends[:-1]))), self._is_accepted)
            run.note_limits(self._is_accepted)
            if delayed:
                delayed.accept(self._is_accepted)
            if run.conditional:
                run.fire_events(self._is_accepted, with_set_times=False)
            code.assign(is_spent, lambda steps, most: flag(steps > most), run.steps, self._settings["max_steps"])
            if self.gives_up_early:
                self._note_if_hopeless(is_spent, since, steps_since)
            run.fail(is_spent, Status.STEP_LIMIT)
            update_goes_on()
        if delayed:
            delayed.note_kink(int(run.moment.is_instant[0]))
        run.go_to_stop()
