"""The likeliest shocks given the data, and Laplace's approximation to the likelihood. Each lane has one point.

A pass runs forwards by the last rule, and backwards for a new one. The first passes see only the early stages, up to
where the data surprise them. So a stock that would run out without shocks, or a chaotic one, is led along the data.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Array, joined
from ..compiler.blocks import Block
from ..compiler.ops import Op
from ..compiler.rows import RowProgram
from ..compiler.trace import Value, dot, flag, greater, lesser, lift, total, where
from ..graphs.network import joined_rows
from ..graphs.runs import RunParameters
from .riccati import CostToGo, pairs, solve_stage
from .stage_code import StageCode, ports_by_kind
from .stages import StageData, StateSpace

# A pass takes no further stages once the squares of their residuals, each less the next number, add up to this.
_SURPRISE = 30.0
_USUAL_SQUARE = 4.0
# It takes them once a step gains less than this, or after the next number of passes.
_SETTLED = 3.0
_PATIENCE = 4
# From the first of these passes to the second, it is made to take ever more, whatever the surprise.
_HURRIED = (20, 50)
MOST_PASSES = 120
# The exact Hessian is used once a step gains less than this.
_NEAR = 5.0
# A step that is to gain less than this is taken on trust, since rounding could hide it.
_TRUSTED = 1e-7
_SHORTEST_STEP = 1e-6


@dataclass
class _ModeSearch:
    """The rows in which a search keeps its notes, or their values. Truths are 1 or 0."""

    is_active: Value
    passes: Value
    stage: Value
    horizon: Value  # the number of stages that the path has
    waited: Value  # the passes since that grew
    extends: Value
    cost: Value  # of the path
    step: Value  # the share of the rule's steps that is tried
    trial_cost: Value  # within the horizon
    trial_horizon: Value
    further_cost: Value
    surprise: Value
    is_taken: Value
    is_exact: Value
    is_positive: Value
    was_negative: Value  # the last exact Hessian was
    decrement: Value
    last_decrement: Value
    log_determinant: Value
    has_converged: Value
    nll: Value


class _ModeWriter:
    def __init__(self, model: StateSpace) -> None:
        self.stages = stages = StageCode(model)
        self.code = code = stages.code
        names = (field.name for field in fields(_ModeSearch))
        self.rows = dict(zip(names, code.rows(len(fields(_ModeSearch))).tolist()))
        self.count, self.needed, self.tolerance, self.most_passes, self.saves_cost_to_go = map(
            stages.read, ("count", "needed", "tolerance", "most passes", "saves cost-to-go")
        )
        n = len(stages.states)
        self.cost_to_go = code.rows(n + len(pairs(n)))

    def _open(self) -> tuple[Block, _ModeSearch]:
        block = Block(self.code)
        return block, _ModeSearch(**{name: block[row] for name, row in self.rows.items()})

    def _notes(self, **values: Value | float) -> dict[int, Value]:
        return {self.rows[name]: lift(value) for name, value in values.items()}

    def _begin(self) -> None:
        block, _ = self._open()
        is_warm = block[self.stages.read("is warm")]
        notes = dict.fromkeys(self.rows, 0.0) | dict.fromkeys(("cost", "decrement", "last_decrement"), math.inf)
        horizon = block[self.needed] * is_warm
        started = self._notes(is_active=1.0, horizon=horizon, extends=1.0 - is_warm, is_exact=is_warm)
        block.write(self._notes(**notes) | started)

    def _forward(self, kind: int) -> None:
        stages = self.stages
        block, now = self._open()
        shocks, rule = stages.guided_shocks(kind, block)
        is_within = now.stage < now.horizon
        shocks = [where(is_within, shock + now.step * step, 0.0) for shock, step in zip(shocks, rule.steps)]
        stages.take_shocks(kind, block, shocks, {})
        self.code.write(f"trial {kind}", stages.own_path(kind))

        block, now = self._open()
        trace = stages.trace(kind, block)
        terms = trace.terms()
        shocks = block.of(stages.own_path(kind))[len(stages.states) :][: len(shocks)]
        cost = dot(shocks, shocks) * 0.5 + total(term.nll for term in terms)
        is_sound = abs(cost) + total(map(abs, trace.marked(trace.states))) < 1e150
        squares = (t.parts["score", 0] * t.parts["score", 0] / t.parts["information", 0] * t.counts for t in terms)
        is_inside = now.stage < now.horizon
        needed = block[self.needed]
        is_hurried = now.stage * (_HURRIED[1] - _HURRIED[0]) < needed * (now.passes - _HURRIED[0])
        is_next = (now.extends > 0.0) & (now.stage <= now.trial_horizon) & ~is_inside & (now.stage < needed)
        grows = is_next & is_sound & ((now.surprise < _SURPRISE) | is_hurried)
        notes = self._notes(
            trial_cost=now.trial_cost + where(is_inside, where(is_sound, cost, math.inf), 0.0),
            further_cost=now.further_cost + where(grows, cost, 0.0),
            surprise=now.surprise
            + where(grows, total(greater(square - _USUAL_SQUARE, 0.0) for square in squares), 0.0),
            trial_horizon=now.trial_horizon + flag(grows),
            stage=now.stage + 1.0,
        )
        block.write(stages.new_states(trace) | notes)

    def _judge_trial(self) -> None:
        block, now = self._open()
        is_new = now.passes < 0.5
        gains = now.trial_cost < now.cost - now.step * lesser(now.decrement, abs(now.cost) + 1.0) * 0.01
        is_taken = (now.is_active > 0.0) & (now.trial_cost < math.inf) & (gains | is_new | (now.decrement < _TRUSTED))
        has_grown = is_taken & (now.trial_horizon > now.horizon)
        horizon = where(is_taken, now.trial_horizon, now.horizon)
        is_near = ~has_grown & (now.decrement < _NEAR) & (now.is_positive > 0.0) & (horizon >= block[self.needed])
        is_stuck = is_taken & ~has_grown & (now.extends > 0.0) & ((now.decrement < 1e-3) | is_new)
        notes = self._notes(
            is_active=where(is_stuck | (is_new & ~is_taken), 0.0, now.is_active),
            is_taken=flag(is_taken),
            cost=where(is_taken, now.trial_cost + now.further_cost, now.cost),
            horizon=horizon,
            waited=where(has_grown, 0.0, now.waited + 1.0),
            step=where(has_grown | is_new, 1.0, where(is_taken, lesser(now.step * 3.0, 1.0), now.step * 0.25)),
            last_decrement=where(is_taken & ~has_grown & (now.is_exact > 0.0), now.decrement, math.inf),
            is_exact=where(is_new | (now.is_active < 0.5), now.is_exact, flag(is_near)),
            passes=now.passes + now.is_active,
            decrement=0.0,
            log_determinant=0.0,
            is_positive=1.0,
        )
        block.write(notes)

    def _backward(self, kind: int) -> None:
        stages, code = self.stages, self.code
        path, trial = stages.path(kind), stages.own_path(kind)
        code.read(f"path back {kind}", path)
        code.read(f"trial back {kind}", trial)
        stage, horizon = self.rows["stage"], self.rows["horizon"]
        code.assign(stage, lambda stage: stage - 1.0, stage)

        def kept(old: Value, new: Value, is_taken: Value, stage: Value, horizon: Value) -> Value:
            return where(stage < horizon, where(is_taken > 0.0, new, old), 0.0)

        code.assign(path, kept, path, trial, self.rows["is_taken"], stage, horizon)
        code.write(f"new path {kind}", path)
        block, now = self._open()
        n, m = len(stages.states), stages.model.n_shocks(kind)
        values, ahead = block.of(path), block.of(self.cost_to_go)
        found = solve_stage(
            stages.trace(kind, block, path),
            values[:n],
            values[n : n + m],
            CostToGo(ahead[:n], ahead[n:]),
            now.is_exact > 0.0,
        )
        is_inside = now.stage < now.horizon
        unguided = [0.0] * (m + m * n) + [float(i == j) for i, j in pairs(m)]
        rule = (where(is_inside, a, b) for a, b in zip(found.rule.values(), unguided))
        results = dict(zip(stages.rule(kind).tolist(), rule))
        cost_to_go = [*found.cost_to_go.slopes, *found.cost_to_go.curvatures]
        results.update(zip(self.cost_to_go.tolist(), (where(is_inside, value, 0.0) for value in cost_to_go)))
        notes = self._notes(
            decrement=now.decrement + where(is_inside, found.decrement, 0.0),
            log_determinant=now.log_determinant + where(is_inside, Value(Op.LOG, found.determinant), 0.0),
            is_positive=where(is_inside & ~found.is_positive, 0.0, now.is_positive),
        )
        block.write(results | notes)
        code.write(f"new rule {kind}", stages.rule(kind))
        with code.only_if_any(self.saves_cost_to_go):
            code.write("costs-to-go", self.cost_to_go)

    def _judge_pass(self) -> None:
        block, now = self._open()
        tolerance = block[self.tolerance]
        is_whole = now.horizon >= block[self.needed]
        is_exact, is_positive = now.is_exact > 0.0, now.is_positive > 0.0
        # Newton's method squares the gain with each step, so the last but one tells too.
        is_close = (now.decrement < tolerance) | (now.last_decrement * now.last_decrement < tolerance * 1e-3)
        has_converged = is_whole & is_close & is_positive & (is_exact | (now.was_negative > 0.0))
        is_spent = (now.passes >= block[self.most_passes]) | (now.step < _SHORTEST_STEP) | ~(now.decrement < math.inf)
        remaining = where(now.decrement < 1.0, now.decrement, 0.0)
        nll = where(is_whole, now.cost - remaining + now.log_determinant * 0.5, math.inf)
        notes = self._notes(
            is_active=where(has_converged | is_spent, 0.0, now.is_active),
            extends=flag(~is_whole & ((now.decrement < _SETTLED) | (now.waited >= _PATIENCE))),
            was_negative=where(is_exact, flag(~is_positive), now.was_negative),
            has_converged=where(now.is_active > 0.0, flag(has_converged), now.has_converged),
            nll=nll,
        )
        block.write(notes)

    def program(self) -> RowProgram:
        stages, code = self.stages, self.code
        self._begin()
        with code.while_any(self.rows["is_active"]):
            by_kind = ("path", "rule", "trial", "path back", "trial back", "new path", "new rule")
            of_kinds = (f"{name} {kind}" for name in by_kind for kind in range(len(stages.model.kinds)))
            for port in ("table", "table back", "costs-to-go", *of_kinds):
                code.rewind(port)
            code.copy(stages.states, stages.network.of_states("initial"))
            block, now = self._open()
            cleared = self._notes(stage=0.0, trial_cost=0.0, further_cost=0.0, surprise=0.0, trial_horizon=now.horizon)
            block.write(cleared)
            stages.for_each_stage(self.count, "table", self._forward)
            self._judge_trial()
            code.fill(self.cost_to_go, 0.0)
            stages.for_each_stage(self.count, "table back", self._backward)
            self._judge_pass()
        names = ("nll", "log_determinant", "has_converged")
        code.write("results", joined_rows([self.rows[name] for name in names]))
        return RowProgram(code)


@functools.lru_cache(maxsize=32)
def _program(model: StateSpace) -> RowProgram:
    return _ModeWriter(model).program()


@dataclass
class Modes:
    """The last axis of each array is by point. Paths and rules are by kind, and then by stage and row."""

    nll: Array  # by Laplace's approximation; infinite where no path to the last observation was found
    log_determinant: Array
    has_converged: Array  # 1 or 0
    paths: list[Array]
    rules: list[Array]
    costs_to_go: Array | None  # by stage: the slopes and then the curvatures

    def take(self, points: Array) -> "Modes":
        by_kind = ([array[..., points] for array in arrays] for arrays in (self.paths, self.rules))
        costs_to_go = None if self.costs_to_go is None else self.costs_to_go[..., points]
        results = self.nll[points], self.log_determinant[points], self.has_converged[points]
        return Modes(*results, next(by_kind), next(by_kind), costs_to_go)

    @staticmethod
    def joined(parts: Sequence["Modes"]) -> "Modes":
        """Returns the points of all, without their costs-to-go."""
        results = (
            np.concatenate(one)
            for one in zip(*((part.nll, part.log_determinant, part.has_converged) for part in parts))
        )
        paths, rules = (list(map(joined, zip(*(getattr(part, key) for part in parts)))) for key in ("paths", "rules"))
        return Modes(next(results), next(results), next(results), paths, rules, None)

    def _arrays(self) -> list[Array]:
        costs_to_go = [] if self.costs_to_go is None else [self.costs_to_go]
        return [self.nll, self.log_determinant, self.has_converged, *self.paths, *self.rules, *costs_to_go]

    def put(self, points: Array, others: "Modes") -> None:
        for mine, new in zip(self._arrays(), others._arrays()):
            mine[..., points] = new


def find_modes(
    course: StageData,
    inputs: RunParameters,
    n_observations: Array | float,
    tolerance: float,
    near: Modes | None = None,
    most_passes: Array | float = MOST_PASSES,
    with_costs_to_go: bool = False,
) -> Modes:
    """Returns the modes, given the first so many observations. A search ends at a gain below the tolerance.

    With the modes of points that are `near`, it begins there, and overwrites them.
    """
    model = course.model
    count = inputs.shape[0]
    kinds = list(enumerate(course.counts))
    paths = near.paths if near else [np.zeros((n, model.n_path_rows(kind), count)) for kind, n in kinds]
    rules = near.rules if near else [np.zeros((n, model.n_rule_rows(kind), count)) for kind, n in kinds]
    trials = list(map(np.empty_like, paths))
    n = model.network.n_states
    costs_to_go = np.empty((len(course), n + len(pairs(n)), count)) if with_costs_to_go else None
    results = np.empty((3, count))
    ports: dict[str, Array | float] = {
        **inputs.ports,
        "observations": np.reshape(n_observations, (-1, 1)),
        "needed": course.n_stages(np.reshape(n_observations, (-1, 1))),
        "count": float(len(course)),
        "tolerance": tolerance,
        "most passes": np.reshape(most_passes, (-1, 1)),
        "is warm": float(near is not None),
        "saves cost-to-go": float(with_costs_to_go),
        "costs-to-go": 0.0 if costs_to_go is None else costs_to_go[::-1, ..., None],
        "table": course.table,
        "table back": course.table[::-1],
        "results": results[..., None],
    }
    for forwards, backwards, arrays in (
        ("path", ("path back", "new path"), paths),
        ("rule", ("new rule",), rules),
        ("trial", ("trial back",), trials),
    ):
        ports |= ports_by_kind(forwards, [array[..., None] for array in arrays])
        for name in backwards:
            ports |= ports_by_kind(name, [array[::-1, ..., None] for array in arrays])
    if count:
        _program(model)(ports, inputs.shape)
    results[0, ~np.isfinite(results[0])] = np.inf
    return Modes(results[0], results[1], results[2], paths, rules, costs_to_go)
