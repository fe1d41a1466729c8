"""The gradient of nll by all parameters that vary, by the reverse mode. It costs a few runs, however many they are.

Without noise, a run forwards is followed by one sweep backwards. Laplace's approximation also has a determinant, which
moves with the parameters both directly and through the mode. That takes three sweeps:

1. Forwards, through the reverse of the Riccati pass: how the determinant changes with the path.
2. Backwards, as without noise, but with shocks that follow the states by the mode's rule.
3. Forwards, through the reverse of Newton's step: how the shocks themselves move with the parameters.

An adjoint is the derivative of nll by a value.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..compiler.blocks import Block
from ..compiler.calculus import Slopes, add_multiple, gradient, stand_in
from ..compiler.ops import Op
from ..compiler.rows import RowProgram
from ..compiler.trace import Value, dot, lift, total, where
from ..graphs.network import joined_rows
from ..graphs.runs import RunParameters
from .modes import Modes
from .riccati import CostToGo, Rule, pairs, solve_stage
from .stage_code import StageCode, ports_by_kind
from .stage_trace import StageTrace, assigned
from .stages import StageData, StateSpace


def _slopes(
    trace: StageTrace, result: Value, variables: Sequence[Value], constants: Collection[Value] = ()
) -> list[Value]:
    """Returns the derivatives of a result by each variable. The roots of implicit definitions move with those."""
    roots = [link for link in trace.links if link.is_root]
    with_roots = dict.fromkeys([*variables, *(root.value for root in roots)])
    slopes: Slopes = gradient(result, with_roots, constants)
    for root in (root for root in reversed(roots) if root.value in slopes):
        of_residual = gradient(root.residual, with_roots)
        add_multiple(slopes, -slopes[root.value] / of_residual[root.value], of_residual)
    return [slopes.get(variable, lift(0.0)) for variable in variables]


def _nll(trace: StageTrace) -> Value:
    return total(term.nll for term in trace.terms())


class _GradientWriter:
    def __init__(self, model: StateSpace) -> None:
        self.stages = stages = StageCode(model)
        self.code = code = stages.code
        self.network = network = model.network
        self.count, self.nll = stages.read("count"), code.row()
        self.n = n = network.n_states
        parameters = np.unique(joined_rows([*network.given, *(step.targets for step in network.setup)]))
        self.adjoints = dict(zip(parameters.tolist(), code.rows(len(parameters)).tolist()))
        # What one sweep carries from stage to stage, and what it hands to the next sweep for each stage.
        self.carried, self.ahead = (code.rows(n + len(pairs(n)) * model.is_random) for _ in range(2))
        self._handed = code.rows(n + max(map(model.n_shocks, range(len(model.kinds)))))

    def _handed_rows(self, kind: int) -> Array:
        return self._handed[: self.n + self.stages.model.n_shocks(kind)]

    def _parameters(self, block: Block) -> dict[int, Value]:
        """Returns those that the block has read so far, by the rows of their adjoints."""
        return {self.adjoints[row]: value for row, value in block.inputs.items() if row in self.adjoints}

    @staticmethod
    def _added(block: Block, parameters: Mapping[int, Value], slopes: Sequence[Value]) -> dict[int, Value]:
        return {row: block[row] + slope for row, slope in zip(parameters, slopes) if slope.number != 0}

    def _on_path(self, kind: int, port: str) -> tuple[Block, StageTrace, list[Value]]:
        """Reads a stage's part of the path. Returns a new block, the stage's trace, and its states and shocks."""
        self.code.read(f"{port} {kind}", path := self.stages.path(kind))
        block = Block(self.code)
        return block, self.stages.trace(kind, block, path), block.of(path[: len(self._handed_rows(kind))])

    def _rule(self, kind: int, block: Block, port: str) -> Rule:
        self.code.read(f"{port} {kind}", rows := self.stages.rule(kind))
        return Rule.of(block.of(rows), self.stages.model.n_shocks(kind), self.n)

    def _cost_to_go(self, block: Block) -> CostToGo:
        self.code.read("ahead", self.ahead)
        return CostToGo(block.of(self.ahead[: self.n]), block.of(self.ahead[self.n :]))

    def _run(self, kind: int) -> None:
        stages = self.stages
        stages.take_shocks(kind, Block(self.code), [], {})
        self.code.write(f"path {kind}", stages.own_path(kind))
        trace = stages.trace(kind, block := Block(self.code))
        is_sound = total(map(abs, trace.marked(trace.states))) < math.inf
        block.write(stages.new_states(trace) | {self.nll: block[self.nll] + where(is_sound, _nll(trace), math.inf)})

    def _of_determinant(self, kind: int) -> None:
        """It carries the adjoints of the cost-to-go, and hands on those of the states and shocks."""
        block, trace, free = self._on_path(kind, "path")
        ahead = self._cost_to_go(block)
        found = solve_stage(trace, free[: self.n], free[self.n :], ahead, is_exact=None)
        passed_back = dot(block.of(self.carried), [*found.cost_to_go.slopes, *found.cost_to_go.curvatures])
        parameters = self._parameters(block)
        variables = [*free, *ahead.slopes, *ahead.curvatures, *parameters.values()]
        slopes = _slopes(trace, Value(Op.LOG, found.determinant) * 0.5 + passed_back, variables)
        rows = joined_rows([self._handed_rows(kind), self.carried]).tolist()
        block.write(dict(zip(rows, slopes)) | self._added(block, parameters, slopes[len(rows) :]))
        self.code.write(f"handed {kind}", self._handed_rows(kind))

    def _backwards(self, kind: int) -> None:
        """It carries the adjoints of the states, and hands on those of the shocks."""
        block, trace, free = self._on_path(kind, "path back")
        n, handed, carried = self.n, self._handed_rows(kind), self.carried[: self.n]
        following = dot(block.of(carried), trace.next_states())
        result, parameters = _nll(trace) + following, self._parameters(block)
        slopes = _slopes(trace, result, [*free, *parameters.values()])
        results = self._added(block, parameters, slopes[len(free) :])
        if not self.stages.model.is_random:
            block.write(results | dict(zip(carried.tolist(), slopes)))
            return
        self.code.read(f"handed back {kind}", handed)
        gains = self._rule(kind, block, "rule back").gains
        slopes = [slope + of_determinant for slope, of_determinant in zip(slopes, block.of(handed))]
        of_shocks = [slope + shock for slope, shock in zip(slopes[n:], free[n:])]
        of_states = [slopes[i] + dot((gain[i] for gain in gains), of_shocks) for i in range(n)]
        block.write(results | dict(zip(joined_rows([carried, handed[n:]]).tolist(), [*of_states, *of_shocks])))
        self.code.write(f"handed on {kind}", handed)

    def _of_mode(self, kind: int) -> None:
        """It carries the adjoints of the slopes of the cost-to-go, which go forwards as a move of the states would."""
        block, trace, free = self._on_path(kind, "path")
        self.code.read(f"handed {kind}", handed := self._handed_rows(kind))
        n, m, carried = self.n, len(free) - self.n, self.carried[: self.n]
        rule, ahead = self._rule(kind, block, "rule"), self._cost_to_go(block)
        spreads, of_shocks, of_states = dict(zip(pairs(m), rule.spreads)), block.of(handed[n:]), block.of(carried)
        whitened = [total(spreads[i, j] * of_shocks[i] for i in range(j + 1)) for j in range(m)]
        moves = [
            dot(rule.gains[i], of_states) - total(spreads[i, j] * whitened[j] for j in range(i, m)) for i in range(m)
        ]
        following = trace.next_states()
        along_move = dot([*of_states, *moves], _slopes(trace, _nll(trace) + dot(ahead.slopes, following), free))
        parameters = self._parameters(block)
        slopes = _slopes(trace, along_move, [*ahead.slopes, *parameters.values()])
        # A parameter also moves the next states off the path, where the cost-to-go has other slopes.
        curvatures = dict(zip(pairs(n), ahead.curvatures))
        pulls = [stand_in(total(curvatures[min(i, j), max(i, j)] * slopes[j] for j in range(n))) for i in range(n)]
        off_path = _slopes(trace, dot(pulls, following), list(parameters.values()), set(pulls))
        by_parameter = [a + b for a, b in zip(slopes[n:], off_path)]
        block.write(dict(zip(carried.tolist(), slopes)) | self._added(block, parameters, by_parameter))

    def _through_setup(self, of_starts: Array) -> Array:
        """Returns rows with the gradient, from the adjoints of the starts and of what depends on parameters alone."""
        network, block = self.network, Block(self.code)
        known = {row: block[row] for row in joined_rows(network.given).tolist()}
        variables = dict.fromkeys(known.values())
        for step in network.setup:
            known |= {row: value for row, (value, _) in assigned(step, known, block).items()}
        adjoints = [*self.adjoints.items(), *zip(network.of_states("initial").tolist(), of_starts.tolist())]
        slopes = gradient(total(block[adjoint] * known[row] for row, adjoint in adjoints if row in known), variables)
        sums = (total(slopes.get(known[row], lift(0.0)) for row in rows.tolist()) for rows in network.given)
        block.write(dict(zip((rows := self.code.rows(len(network.given))).tolist(), sums)))
        return rows

    def program(self) -> RowProgram:
        stages, code, model = self.stages, self.code, self.stages.model
        code.fill(joined_rows([self.nll, self.carried, *self.adjoints.values()]), 0.0)
        code.copy(stages.states, self.network.of_states("initial"))
        stages.for_each_stage(self.count, "table", self._of_determinant if model.is_random else self._run)
        code.fill(self.carried, 0.0)
        stages.for_each_stage(self.count, "table back", self._backwards)
        code.copy(of_starts := code.rows(self.n), self.carried[: self.n])
        if model.is_random:
            code.fill(self.carried, 0.0)
            for port in ("table", "ahead", *(f"{x} {k}" for x in ("path", "handed") for k in range(len(model.kinds)))):
                code.rewind(port)
            stages.for_each_stage(self.count, "table", self._of_mode)
        code.write("results", joined_rows([self.nll, self._through_setup(of_starts)]))
        return RowProgram(code)


@functools.lru_cache(maxsize=32)
def _program(model: StateSpace) -> RowProgram:
    return _GradientWriter(model).program()


def gradients(
    course: StageData, inputs: RunParameters, n_observations: int, modes: Modes | None = None
) -> tuple[Array, Array]:
    """Returns nll by point, and its gradient by point and varied parameter.

    A random model needs its `modes`, with their costs-to-go.
    """
    model, count, last = course.model, inputs.shape[0], int(course.n_stages(np.array(n_observations)))
    kinds = list(enumerate(course.counts))
    results = np.empty((1 + len(model.network.given), count))
    ports: dict[str, Array | float] = {
        **inputs.ports,
        **{"observations": float(n_observations), "count": float(last), "results": results[..., None]},
        **{"table": course.table[:last], "table back": course.table[:last][::-1]},
    }
    by_kind = {"path": modes.paths if modes else [np.empty((n, model.n_path_rows(k), count)) for k, n in kinds]}
    if modes:
        assert modes.costs_to_go is not None
        ports["ahead"] = np.concatenate([modes.costs_to_go[1:last], np.zeros_like(modes.costs_to_go[:1])])[..., None]
        by_kind["rule"] = modes.rules
        by_kind["handed"] = [np.empty((n, model.network.n_states + model.n_shocks(k), count)) for k, n in kinds]
    for name, arrays in by_kind.items():
        parts = [array[..., None] for array in course.part(arrays, 0, last)]
        for port, step in ((name, 1), (f"{name} back", -1), (f"{name} on", -1)):
            ports |= ports_by_kind(port, [part[::step] for part in parts])
    if count:
        _program(model)(ports, inputs.shape)
    return modes.nll if modes else np.where(np.isfinite(results[0]), results[0], np.inf), results[1:].T
