"""Random paths with weights, whose mean is the likelihood without bias.

Each stage's shocks are drawn about the rule of a mode, so the paths already know of all the data, and few are needed.
Where weights still drift apart, the paths are resampled on the way, which makes this a twisted particle filter
(Guarniero, Johansen and Lee, 2017, JASA 112). Without a mode to guide it, it is the bootstrap filter.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..compiler.blocks import Block
from ..compiler.calculus import gradient, stand_in
from ..compiler.ops import Op
from ..compiler.rows import RowProgram
from ..compiler.trace import Value, dot, greater, lesser, lift, total, where
from ..graphs.network import joined_rows
from ..graphs.runs import RunParameters, starts
from .modes import Modes
from .riccati import Rule, pairs
from .stage_code import StageCode, ports_by_kind
from .stage_trace import StageTrace
from .stages import StageData, StateSpace

# Paths are resampled once fewer than this share of them count.
_EFFECTIVE = 0.5
# A particle is aimed by no more than this many spreads.
_FURTHEST_AIM = 8.0
# With up to this many shocks in a stage, the rest are aimed again after each is drawn, by up to the next number.
_MOST_AIMED_IN_TURN = 4
_FURTHEST_AIM_IN_TURN = 100.0
# A deviate z grows by this times z^5.
_STRETCH = 0.003


class Guide(enum.Enum):
    """How paths are drawn. Each way costs more than the one before it, and copes with more."""

    MODE = "importance sampling"
    MODE_AND_RESAMPLING = "a guided particle filter"
    NONE = "a bootstrap particle filter"


def _aimed(
    stages: StageCode,
    kind: int,
    block: Block,
    shocks: list[Value],
    spreads: dict[tuple[int, int], Value],
    ahead: Array,
    free: int,
) -> list[Value]:
    """Returns the shocks after a step of Newton's method on the particle's own next states, which a rule only guesses.

    Only the first `free` move. `ahead` has the next stage's usual states, and its cost-to-go in their `distances`.
    """
    n, m = len(stages.states), len(shocks)
    usual, cost_to_go = block.of(ahead[:n]), block.of(ahead[n:])
    variables = list(map(stand_in, shocks))
    path = [*block.of(stages.states), *variables, *block.of(stages.model.roots)]
    trace = StageTrace(stages.model, kind, block, stages.columns, path, block[stages.n_observations])
    distances = stages.distances(trace.next_states(), usual)
    bends = (c * distances[i] * distances[j] * (0.5 if i == j else 1.0) for (i, j), c in zip(pairs(n), cost_to_go[n:]))
    cost = total(term.nll for term in trace.terms()) + dot(cost_to_go[:n], distances) + total(bends)
    by_shock = gradient(cost, variables[:free])
    slopes = [by_shock.get(variable, lift(0.0)) + variable for variable in variables[:free]]
    steps = (total(spreads[i, j] * slopes[i] for i in range(j + 1)) for j in range(free))
    furthest = _FURTHEST_AIM if free == m else _FURTHEST_AIM_IN_TURN
    held = [where(abs(step) < math.inf, lesser(greater(step, -furthest), furthest), 0.0) for step in steps]
    return [shocks[i] - total(spreads[i, j] * held[j] for j in range(i, free)) for i in range(m)]


def _with_long_tails(normal: Sequence[Value]) -> tuple[list[Value], Value]:
    """Returns the deviates with the large ones stretched, and the logarithm of the stretch.

    Otherwise hardly any particle would reach a tail that is longer than the mode suggests.
    """
    stretches = [z * z * z * z * _STRETCH for z in normal]
    slope = functools.reduce(operator.mul, (stretch * 5.0 + 1.0 for stretch in stretches), lift(1.0))
    return [z + z * stretch for z, stretch in zip(normal, stretches)], Value(Op.LOG, slope)


@functools.lru_cache(maxsize=32)
def _program(model: StateSpace, saved: bytes | None, aims: bool) -> RowProgram:
    """Returns a program that can save these rows of the network; or without any, the arguments of each group."""
    stages = StageCode(model)
    code = stages.code
    count, saves, log_weight = map(stages.read, ("count", "saves", "log weights"))
    code.read("states", stages.states)
    deviates = code.rows(max(map(model.n_shocks, range(len(model.kinds)))))
    n = len(stages.states)
    ahead = code.rows((2 * n + len(pairs(n))) * aims)
    rows = None if saved is None else np.frombuffer(saved, np.int64)
    copies = code.rows(sum(len(group.arguments) for group in model.groups) if rows is None else len(rows))

    def write(kind: int) -> None:
        m = model.n_shocks(kind)
        code.read(f"deviates {kind}", deviates[:m])
        block = Block(code)
        shocks, rule = stages.guided_shocks(kind, block)
        shocks = [shock + step for shock, step in zip(shocks, rule.steps)]
        if aims:
            code.read("ahead", ahead)
        if aims and len(model.roots):
            # Aiming needs the roots, so they are first found for the shocks as the rule guesses them.
            stages.take_shocks(kind, block, shocks, {})
            block = Block(code)
            shocks = block.of(stages.own_path(kind))[n : n + m]
        normal = block.of(deviates[:m])
        drawn, log_slope = _with_long_tails(normal) if aims else (normal, 0.0)
        spreads = dict(zip(pairs(m), Rule.of(block.of(stages.rule(kind)), m, n).spreads))
        for j in reversed(range(m)):
            # Precise data hold the shocks to a thin, curved ridge, so those that are left follow those that are drawn.
            if aims and (j == m - 1 or m <= _MOST_AIMED_IN_TURN):
                shocks = _aimed(stages, kind, block, shocks, spreads, ahead, free=j + 1)
            shocks[: j + 1] = [shocks[i] + spreads[i, j] * drawn[j] for i in range(j + 1)]
        log_ratio = (dot(normal, normal) - dot(shocks, shocks)) * 0.5 + log_slope
        stages.take_shocks(kind, block, shocks, {log_weight: block[log_weight] + log_ratio})
        with code.only_if_any(saves):
            trace = stages.trace(kind, block := Block(code))
            arguments = trace.arguments() if rows is None else [trace.rows(rows)]
            values = [value for of_group in arguments for value in of_group]
            block.write(dict(zip(copies.tolist(), values)))
            code.write("saved", copies)
        trace = stages.trace(kind, block := Block(code))
        terms = trace.terms()
        is_sound = total(map(abs, trace.marked(trace.states))) < math.inf
        is_lost = (total(term.counts for term in terms) > 0.0) & ~is_sound
        nll = where(is_lost, math.inf, total(term.nll for term in terms))
        block.write({**stages.new_states(trace), log_weight: block[log_weight] - nll})

    stages.for_each_stage(count, "table", write)
    code.write("ends", joined_rows([stages.states, log_weight]))
    return RowProgram(code)


def _systematic(weights: Array, offsets: Array) -> Array:
    """Returns, by point and particle, the numbers of particles that are drawn in proportion to their weights."""
    count, size = weights.shape
    ends = np.minimum(np.floor(weights.cumsum(axis=1) * size + offsets[:, None]), size).astype(int)
    ends[:, -1] = size
    return np.tile(np.arange(size), count).repeat(np.diff(ends, axis=1, prepend=0).ravel()).reshape(count, size)


def _costs_to_go_ahead(course: StageData, modes: Modes) -> Array:
    """Returns, by stage, the next stage's states on the path and its cost-to-go, for distances in logarithms."""
    assert modes.costs_to_go is not None
    network = course.model.network
    n = network.n_states
    usual = np.empty((len(course), n, len(modes.nll)))
    for kind, path in enumerate(modes.paths):
        usual[course.kinds == kind] = path[:, :n]
    costs_to_go = modes.costs_to_go.copy()
    in_logs = (usual > 0) & ~network.by_element("is_signed")[:, None]
    diagonal = [n + k for k, (i, j) in enumerate(pairs(n)) if i == j]
    costs_to_go[:, diagonal] += np.divide(costs_to_go[:, :n], usual, out=np.zeros_like(usual), where=in_logs)
    return np.pad(np.concatenate([usual, costs_to_go], axis=1)[1:], [(0, 1), (0, 0), (0, 0)])


class Particles:
    """So many paths at each point of the `modes`. Arrays end in the points and their particles."""

    def __init__(
        self,
        course: StageData,
        inputs: RunParameters,
        modes: Modes,
        size: int,
        n_observations: Array | float,
        guide: Guide,
    ) -> None:
        self.course = course
        self._model = model = course.model
        self._shape = inputs.shape[0], size
        self._ports = {**inputs.ports, "observations": np.reshape(n_observations, (-1, 1))}
        self._resamples = guide != Guide.MODE
        is_guided = np.isfinite(modes.log_determinant) & (guide != Guide.NONE)
        is_guided &= np.all([np.isfinite(rule).all(axis=(0, 1)) for rule in modes.rules], axis=0)
        self._paths, self._rules = modes.paths, modes.rules
        if not is_guided.all():
            unguided = [
                [0.0] * (len(rule[0]) - len(pairs(m))) + [float(i == j) for i, j in pairs(m)]
                for rule, m in zip(modes.rules, self._n_shocks)
            ]
            self._paths = [np.where(is_guided, path, 0.0) for path in modes.paths]
            by_kind = zip(modes.rules, unguided)
            self._rules = [np.where(is_guided, rule, np.array(plain)[:, None]) for rule, plain in by_kind]
        self._ahead = None if modes.costs_to_go is None else np.where(is_guided, _costs_to_go_ahead(course, modes), 0.0)
        initial, is_valid = starts(inputs)
        self.states = np.broadcast_to(initial, (model.network.n_states, *self._shape))
        # The spreads of all stages scale the density of the shocks alike.
        of_modes = np.where(is_guided, -modes.log_determinant / 2, 0.0)[:, None]
        self.log_weights = np.zeros(self._shape) + np.where(is_valid, of_modes, -np.inf)
        self.stage = 0

    @property
    def _n_shocks(self) -> list[int]:
        return list(map(self._model.n_shocks, range(len(self._model.kinds))))

    def _advance(self, last: int, deviates: Sequence[Array], rows: Array | None, saves: bool) -> Array:
        course, first = self.course, self.stage
        n_saved = sum(len(group.arguments) for group in self._model.groups) if rows is None else len(rows)
        saved = np.empty((last - first if saves else 0, n_saved, *self._shape))
        ends = np.empty((len(self.states) + 1, *self._shape))
        ports: dict[str, Array | float] = {
            **self._ports,
            **{"count": float(last - first), "saves": float(saves), "table": course.table[first:last]},
            **{"states": self.states, "log weights": self.log_weights, "saved": saved, "ends": ends},
            **ports_by_kind("deviates", course.part(deviates, first, last)),
            **ports_by_kind("path", [path[..., None] for path in course.part(self._paths, first, last)]),
            **ports_by_kind("rule", [rule[..., None] for rule in course.part(self._rules, first, last)]),
        }
        if aims := self._ahead is not None:
            ports["ahead"] = np.asarray(self._ahead)[first:last, ..., None]
        _program(self._model, None if rows is None else np.asarray(rows, np.int64).tobytes(), aims)(ports, self._shape)
        self.states, self.log_weights, self.stage = ends[:-1], np.where(ends[-1] < np.inf, ends[-1], -np.inf), last
        return saved

    def _log_promise(self) -> Array | float:
        """Returns how well each particle is placed for the data to come, by the cost-to-go and up to a constant."""
        if self._ahead is None:
            return 0.0
        n = len(self.states)
        usual, slopes, curvatures = np.split(self._ahead[self.stage - 1][..., None], [n, 2 * n])
        in_logs = (usual > 0) & ~self._model.network.by_element("is_signed")[:, None, None]
        distances = np.where(in_logs & (self.states > 0), usual * np.log(self.states / usual), self.states - usual)
        cost = (distances * slopes).sum(axis=0)
        for (i, j), curvature in zip(pairs(n), curvatures):
            cost += distances[i] * distances[j] * (curvature / 2 if i == j else curvature)
        return -np.nan_to_num(cost).clip(-30, 300)

    def _resample(self, random: np.random.Generator) -> Array:
        """Resamples the points whose weights have drifted apart. Returns the ancestor of each particle."""
        promise = self._log_promise() + np.zeros(self._shape)
        weights, log_mean = normalised(self.log_weights + promise)
        is_due = ((weights**2).sum(axis=1) * _EFFECTIVE * self._shape[1] > 1)[:, None] & np.isfinite(log_mean)[:, None]
        ancestors = np.where(is_due, _systematic(weights, random.random(self._shape[0])), np.arange(self._shape[1]))
        self.states = np.take_along_axis(self.states, ancestors[None], axis=2)
        promised = np.take_along_axis(promise, ancestors, axis=1)
        self.log_weights = np.where(is_due, log_mean[:, None] - promised, self.log_weights)
        return ancestors

    def run(
        self,
        deviates: Callable[[tuple[int, ...]], Array],
        random: np.random.Generator,
        rows: Array | None,
        saved: range,
    ) -> Array:
        """Takes the paths to the end of the `saved` stages. Returns their rows by stage, row, point and particle.

        `deviates` takes a shape that ends so, and returns standard normal numbers that broadcast to it.
        """
        course = self.course
        normal = [deviates((count, m, *self._shape)) for count, m in zip(course.counts, self._n_shocks)]
        observed = np.flatnonzero((course.numbers < np.max(self._ports["observations"])).any(axis=0))[:-1] + 1
        due = observed[observed < saved.stop].tolist() if self._resamples else ()
        stops = sorted({saved.start, saved.stop, *due})
        stops = [stop for stop in stops if stop > self.stage]
        parts, ancestors = [], []
        with np.errstate(all="ignore"):
            for stop in stops:
                parts.append(self._advance(stop, normal, rows, stop > saved.start))
                is_due = self._resamples and stop in observed and stop < saved.stop
                ancestors.append(self._resample(random) if is_due else None)
        lineage = None
        for k in reversed(range(len(parts))):
            if (parents := ancestors[k]) is not None:
                lineage = parents if lineage is None else np.take_along_axis(parents, lineage, axis=1)
            if lineage is not None and len(parts[k]):
                parts[k] = np.take_along_axis(parts[k], lineage[None, None], axis=3)
        return np.concatenate(parts)

    def start_on_paths(self, stage: int) -> None:
        """Puts the particles on the paths of the modes, at this stage."""
        on_path = self.course.at(self._paths, stage)[: len(self.states), :, None]
        self.states = np.broadcast_to(on_path, self.states.shape)
        self.stage = stage


def normalised(log_weights: Array) -> tuple[Array, Array]:
    """Returns weights that add up to 1 along the last axis, and the logarithm of their mean before that."""
    with np.errstate(all="ignore"):
        top = log_weights.max(axis=-1, keepdims=True)
        weights = np.exp(log_weights - np.where(np.isfinite(top), top, 0.0))
        sums = weights.sum(axis=-1, keepdims=True)
        log_mean = (np.log(sums / weights.shape[-1]) + top)[..., 0]
        return np.where(sums > 0, weights / sums, 1 / weights.shape[-1]), np.where(sums[..., 0] > 0, log_mean, -np.inf)
