"""The two passes of Newton's method on a path of controls: backwards for a rule, and forwards by that rule.

A rule gives the controls of an interval from the states at its start, so a pass stays near its path even where the
model is unstable. The cost is the objective times a factor, plus the barriers.
"""

import functools
import math
from dataclasses import dataclass, fields, replace

import numpy as np

from ..arrays import Array
from ..compiler.blocks import Block
from ..compiler.ops import Op
from ..compiler.rows import RowProgram
from ..compiler.trace import Value, dot, greater, largest, lesser, lift, total, where
from ..graphs.network import joined_rows
from ..latent.riccati import CostToGo, minimised, pairs, quadratic
from ..latent.stage_code import StageCode
from ..latent.stage_trace import StageTrace
from ..latent.stages import CLOCKS_OF_A_FLOW
from .paths import LEAST_DISCOUNT, Course, Lanes, Paths, Rules
from .problem import NEVER_BINDS, Barrier, ControlProblem

# A step leaves a control at least this share of its distance from a bound.
_LEAST_LEFT = 0.005
# In a flow a state keeps at least this share of itself through a step, so that the step's error cannot use it up.
_LEAST_KEPT = 1e-3
# The error of a state is measured against itself, plus this share of its usual size.
_SMALL_STATE = 0.1
# A stage of so many operations takes seconds to compile, which the hundreds of passes of a search win back.
_MOST_COMPILED = 12_000
# Damping holds the states back this many times as hard as the controls, so it acts most where a run is sensitive.
_STATE_DAMPING = 10.0


@dataclass
class _Weights:
    """The rows that hold a `Course` at one stage."""

    interval_share: int
    stage_share: int
    elapsed: int


class _PassWriter:
    """What the two passes share."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.stages = stages = StageCode(problem.model)
        self.code = code = stages.code
        self.n, self.m = n, m = len(stages.states), len(problem.controls)
        self.count, self.factor, self.discount, self.barrier = map(
            stages.read, ("count", "factor", "discount", "barrier")
        )
        code.read("sizes", sizes := code.rows(len(problem.conditions)))
        code.read("units", units := code.rows(n))
        self.sizes, self.units = sizes, units
        self.weights = _Weights(*code.rows(len(fields(_Weights))).tolist())
        self.levels = code.rows(2 * problem.n_levels)
        self.choice = code.rows(n + 3 * m)
        self.rule, self.smoothing = code.rows(m + m * n), code.rows(m)
        code.fill(cost := code.row(), 0.0)
        self.cost = cost

    def begin_stage(self) -> None:
        self.code.read("weights", joined_rows(list(vars(self.weights).values())))
        self.code.read("levels", self.levels)

    def fading(self, block: Block) -> Value:
        return greater(Value(Op.EXP, -block[self.discount] * block[self.weights.elapsed]), LEAST_DISCOUNT)

    def is_last(self, kind: int) -> bool:
        return self.problem.model.kinds[kind].observes

    def _levels(self, kind: int, block: Block, trace: StageTrace, before_events: list[Value]) -> list[Value]:
        problem, network = self.problem, self.stages.network
        conditions, sizes = np.array(problem.conditions, int), block.of(self.sizes)
        levels = trace.rows(conditions)
        following = trace.states if self.is_last(kind) else trace.plain(trace.next_states())
        if not network.is_yearly:
            at_end = trace.rows(conditions, following, CLOCKS_OF_A_FLOW - 1)
            levels += [lift(NEVER_BINDS)] * len(sizes) if self.is_last(kind) else at_end
        kept = 0.0 if network.is_discrete else _LEAST_KEPT
        floors = [following[k] - trace.states[k] * kept for k in problem.stepped_floors]
        floors += [trace.states[k] - before_events[k] * kept for k in problem.set_floors]
        # A state that is zero, as an empty age is, has not run out.
        floors = [where(floor < 0.0, -1.0, greater(floor, 1e-100)) for floor in floors]
        return [level / size for level, size in zip(levels, sizes * 2)] + floors

    def barriers(self, block: Block, levels: list[Value]) -> list[Barrier]:
        return [Barrier(x, block[self.barrier], k < self.problem.n_condition_levels) for k, x in enumerate(levels)]

    def bounds(self, block: Block, share: Value) -> list[Barrier]:
        return [Barrier(level, block[self.barrier]) for level in (share, 1.0 - share)]

    def cost_of_choice(self, block: Block, choice: list[Value]) -> Value:
        shares = [choice[k] for k in self.problem.controls]
        changes = [share - earlier for share, earlier in zip(shares, choice[self.n :])]
        of_bounds = total(bound.cost for share in shares for bound in self.bounds(block, share))
        of_changes = dot(block.of(self.smoothing), [change * change * 0.5 for change in changes])
        return block[self.weights.interval_share] * self.fading(block) * of_bounds + of_changes

    def stage(self, kind: int, block: Block, path: Array) -> tuple[StageTrace, Value, list[Barrier], Value]:
        """Returns its trace, the objective or zero, its barriers and their weight."""
        trace = self.stages.trace(kind, block, path)
        objective = trace.rows(np.array([self.problem.objective]))[0] if self.is_last(kind) else lift(0.0)
        barriers = self.barriers(block, self._levels(kind, block, trace, block.of(path)))
        weight = block[self.weights.stage_share] * self.fading(block) * (1 / max(len(barriers), 1))
        return trace, objective, barriers, weight


class _ForwardWriter(_PassWriter):
    def __init__(self, problem: ControlProblem) -> None:
        super().__init__(problem)
        self.step = self.stages.read("step")
        self.objective, self.error = self.code.rows(2).tolist()
        self._choosing = self.code.fragment(self._choose)

    def _choose(self) -> None:
        code, problem, n, m = self.code, self.problem, self.n, self.m
        for port, rows in {"choices": self.choice, "rules": self.rule, "smoothing": self.smoothing}.items():
            code.read(port, rows)
        block = Block(code)
        states, old, rule = block.of(self.stages.states), block.of(self.choice), block.of(self.rule)
        step = block[self.step]
        earlier = [states[k] for k in problem.controls]
        old_states = dict(enumerate(old[:n])) | dict(zip(problem.controls, old[n:]))
        distances = [x - was for x, was in zip(states, old_states.values())]
        multipliers = []
        for j, k in enumerate(problem.controls):
            share = old[k] + step * rule[j] + dot(rule[m + j * n :], distances)
            share = greater(lesser(share, 1.0 - (1.0 - old[k]) * _LEAST_LEFT), old[k] * _LEAST_LEFT)
            states[k] = lesser(share, 1 - 1e-15)
            both = zip(self.bounds(block, states[k]), self.bounds(block, old[k]), old[n + m + 2 * j :])
            multipliers += [new.multiplier_after(was, z, step) for new, was, z in both]
        results = dict(zip(self.choice.tolist(), choice := [*states, *earlier, *multipliers]))
        results |= {int(self.stages.states[k]): states[k] for k in problem.controls}
        block.write(results | {self.cost: block[self.cost] + self.cost_of_choice(block, choice)})
        code.write("new choices", self.choice)

    def _error(self, block: Block, trace: StageTrace, ends: list[Value]) -> Value:
        """Returns that of the states, or how far a condition that holds at the `ends` of the step is broken within."""
        problem, (errors, middle), n = self.problem, trace.errors_and_middle(), len(self.sizes)
        sizes = (abs(x) + unit * _SMALL_STATE for x, unit in zip(trace.states, block.of(self.units)))
        shares = [e if k in problem.model.logarithms else e / size for k, (e, size) in enumerate(zip(errors, sizes))]
        within = zip(trace.rows(np.array(problem.conditions, int), middle, 2), block.of(self.sizes), ends, ends[n:])
        return largest([*shares, *(lesser(lesser(a, b), 0.0) - level / size for level, size, a, b in within)])

    def _stage(self, kind: int) -> None:
        stages, code = self.stages, self.code
        self.begin_stage()
        with code.only_if_any(self.weights.interval_share):
            code.add(self._choosing)
        stages.take_shocks(kind, Block(code), [], {})
        code.write("new states", path := stages.own_path(kind))
        trace, objective, barriers, weight = self.stage(kind, block := Block(code, _MOST_COMPILED), path)
        old = block.of(self.levels)
        pairs_of_old = zip(barriers, self.barriers(block, old[: len(barriers)]), old[len(barriers) :])
        multipliers = [new.multiplier_after(was, z, block[self.step]) for new, was, z in pairs_of_old]
        cost = block[self.cost] + block[self.factor] * objective + weight * total(one.cost for one in barriers)
        following = block.of(stages.states) if self.is_last(kind) else trace.next_states()
        results = dict(zip(self.levels.tolist(), [*(one.level for one in barriers), *multipliers]))
        results |= dict(zip(stages.states.tolist(), following))
        is_exact = self.is_last(kind) or stages.network.is_discrete
        results[self.error] = lift(0.0) if is_exact else self._error(block, trace, [one.level for one in barriers])
        is_sound = abs(cost) + total(map(abs, following)) < 1e150
        block.write(results | {self.cost: where(is_sound, cost, math.inf), self.objective: objective})
        code.write("new levels", self.levels)
        code.write("errors", self.error)

    def program(self) -> RowProgram:
        stages, block = self.stages, Block(self.code)
        starts = enumerate(block.of(stages.network.of_states("initial")))
        held = (Value(Op.LOG, x) if k in self.problem.model.logarithms else x for k, x in starts)
        block.write(dict(zip(stages.states.tolist(), held)))
        stages.for_each_stage(self.count, "table", self._stage)
        self.code.write("results", joined_rows([self.cost, self.objective]))
        return RowProgram(self.code)


class _BackwardWriter(_PassWriter):
    def __init__(self, problem: ControlProblem) -> None:
        super().__init__(problem)
        code = self.code
        self.damping, self.saves_slopes = map(self.stages.read, ("damping", "saves slopes"))
        self.gain, self.undiscounted_gain, self.is_convex = code.rows(3).tolist()
        self.slopes = code.rows(self.n)
        self.curvatures = dict(zip(pairs(self.n), code.rows(len(pairs(self.n))).tolist()))
        self._choosing = code.fragment(self._choose)

    def _choose(self) -> None:
        """Takes the best controls for the interval. Only the smoothing lets the earlier ones still count."""
        code, problem, n, m = self.code, self.problem, self.n, self.m
        code.read("choices", self.choice)
        code.read("smoothing", self.smoothing)
        block = Block(code)
        choice, weight = block.of(self.choice), block[self.weights.interval_share] * self.fading(block)
        # The variables are the new controls, and then the states as the last interval left them.
        elements = [*problem.controls, *(None if k in problem.controls else k for k in range(n))]
        slopes = [lift(0.0) if k is None else block[self.slopes[k]] for k in elements]
        matrix = {
            (i, j): lift(0.0) if a is None or b is None else block[self.curvatures[min(a, b), max(a, b)]]
            for i, j in pairs(m + n)
            for a, b in [(elements[i], elements[j])]
        }
        least = []
        for j, (k, smoothing) in enumerate(zip(problem.controls, block.of(self.smoothing))):
            (low, high), multipliers = self.bounds(block, choice[k]), choice[n + m + 2 * j :]
            least.append(
                weight * (low.curvature(multipliers[0]) + high.curvature(multipliers[1]) + block[self.damping])
            )
            pull = smoothing * (choice[k] - choice[n + j])
            slopes[j] += weight * (high.multiplier - low.multiplier) + pull
            matrix[j, j] += least[j] + smoothing
            slopes[m + k], matrix[j, m + k], matrix[m + k, m + k] = -pull, -smoothing, smoothing
        for k in (k for k in problem.others if self.stages.network.by_element("is_dynamic")[k]):
            slope = (Value(Op.EXP, choice[k]) if k in problem.model.logarithms else lift(1.0)) / block[self.units[k]]
            matrix[m + k, m + k] += weight * block[self.damping] * slope * slope * _STATE_DAMPING

        def pivot_of(j: int, entry: Value) -> tuple[Value, Value]:
            return entry > least[j] * 1e-3, where(entry > least[j] * 1e-3, entry, least[j] - entry)

        found = minimised(CostToGo(slopes, list(matrix.values())), m, pivot_of)
        rows = [*self.rule.tolist(), *self.slopes.tolist(), *self.curvatures.values()]
        results = dict(
            zip(rows, [*found.rule.values()[: len(self.rule)], *found.cost_to_go.slopes, *found.cost_to_go.curvatures])
        )
        notes = {
            self.cost: block[self.cost] + self.cost_of_choice(block, choice),
            self.gain: block[self.gain] + found.decrement,
            self.undiscounted_gain: block[self.undiscounted_gain] + found.decrement / self.fading(block),
            self.is_convex: where(found.is_positive, block[self.is_convex], 0.0),
        }
        block.write(results | notes)
        code.write("rules", self.rule)

    def _stage(self, kind: int) -> None:
        code = self.code
        self.begin_stage()
        code.read("states", path := self.stages.path(kind))
        trace, objective, barriers, weight = self.stage(kind, block := Block(code, _MOST_COMPILED), path)
        near = [one.as_quadratic(z) for one, z in zip(barriers, block.of(self.levels[len(barriers) :]))]
        cost, constants = block[self.factor] * objective, {value for _, values in near for value in values}
        ahead = CostToGo(block.of(self.slopes), [block[row] for row in self.curvatures.values()])
        found = quadratic(
            trace,
            cost + weight * total(term for term, _ in near),
            block.of(path[: self.n]),
            CostToGo([], []) if self.is_last(kind) else ahead,
            constants,
        )
        results = dict(zip([*self.slopes.tolist(), *self.curvatures.values()], [*found.slopes, *found.curvatures]))
        block.write(results | {self.cost: block[self.cost] + cost + weight * total(one.cost for one in barriers)})
        with code.only_if_any(self.saves_slopes):
            code.write("slopes", joined_rows([self.slopes, *(self.curvatures[k, k] for k in self.problem.controls)]))
        with code.only_if_any(self.weights.interval_share):
            code.add(self._choosing)

    def program(self) -> RowProgram:
        self.code.fill(joined_rows([self.gain, self.undiscounted_gain]), 0.0)
        self.code.fill(self.is_convex, 1.0)
        self.stages.for_each_stage(self.count, "table", self._stage)
        self.code.write("results", joined_rows([self.cost, self.gain, self.undiscounted_gain, self.is_convex]))
        return RowProgram(self.code)


@functools.lru_cache(maxsize=32)
def _program(writer: type[_ForwardWriter | _BackwardWriter], problem: ControlProblem) -> RowProgram:
    return writer(problem).program()


def run_by_rules(
    course: Course,
    lanes: Lanes,
    choices: Array,
    rules: Array | None = None,
    step: Array | float = 0.0,
    levels: Array | None = None,
) -> Paths:
    """Returns the paths that follow the old choices, and any rules with a step of this length.

    The old `levels` carry their multipliers on.
    """
    problem, count, n_stages = course.problem, len(lanes), len(course.stages)
    states = np.empty((n_stages, problem.model.n_path_rows(0), count))
    new_levels, results = np.empty((n_stages, 2 * problem.n_levels, count)), np.empty((2, count))
    new_choices, errors = np.empty(choices.shape), np.empty((n_stages, 1, count))
    arrays = {
        **{"choices": choices, "rules": rules, "levels": levels, "step": np.asarray(step), "results": results},
        **{"new states": states, "new levels": new_levels, "new choices": new_choices, "errors": errors},
    }
    ports = {name: 0.0 if array is None else array[..., None] for name, array in arrays.items()}
    if count:
        _program(_ForwardWriter, problem)(course.ports(lanes, 1) | ports, (count, 1))
    return Paths(states, new_levels, new_choices, errors[:, 0], *results)


def newton_step(course: Course, lanes: Lanes, paths: Paths, slopes: Array | None = None) -> Rules:
    problem, count = course.problem, len(lanes)
    rules = np.empty((len(paths.choices), problem.rule_size, count))
    results = np.empty((4, count))
    arrays = {
        "states": paths.states,
        "levels": paths.levels,
        "choices": paths.choices,
        "rules": rules,
        "slopes": slopes,
    }
    ports = {name: 0.0 if array is None else array[::-1, ..., None] for name, array in arrays.items()}
    ports |= {"saves slopes": float(slopes is not None), "results": results[..., None]}
    if count:
        _program(_BackwardWriter, problem)(course.ports(lanes, -1) | ports, (count, 1))
    return Rules(rules, *results)


def slopes_along(course: Course, lanes: Lanes, paths: Paths) -> tuple[Array, Array]:
    """Returns the slopes of the cost-to-go by stage and state, and its curvatures by interval and control."""
    n, m = course.problem.model.network.n_states, len(course.problem.controls)
    values = np.empty((len(course.stages), n + m, len(lanes)))
    newton_step(course, replace(lanes, damping=np.zeros(len(lanes))), paths, values)
    return values[:, :n], values[course.first_stages, n:]
