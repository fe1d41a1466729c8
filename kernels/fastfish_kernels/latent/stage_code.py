"""What the programs of a state-space model share: a loop over stages, and the shocks that a rule gives."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..compiler.blocks import Block
from ..compiler.ops import Op
from ..compiler.trace import Value, dot, where
from ..graphs.evaluation import Evaluation
from ..graphs.network import joined_rows
from .riccati import Rule
from .stage_trace import StageTrace, draw_values
from .stages import Columns, StateSpace

# From so many states, the code of a stage is long.
_MANY_STATES = 8


def ports_by_kind(name: str, arrays: Sequence[Array]) -> dict[str, Array]:
    return {f"{name} {kind}": array for kind, array in enumerate(arrays)}


class StageCode:
    """It reads the ports "given" and "observations", which is the number of those that count."""

    def __init__(self, model: StateSpace) -> None:
        self.model = model
        self.network = network = model.network
        self.evaluation = Evaluation(network, is_moved=False, is_long=network.n_states >= _MANY_STATES)
        self.code = code = self.evaluation.code
        code.fill(network.is_random, float(model.is_random))
        self.n_observations = self.read("observations")
        self.columns = Columns(*map(code.rows, Columns.sizes(model)))
        self.states = network.of_states("rows")
        kinds = range(len(model.kinds))
        self._shocks = code.rows(max(map(model.n_shocks, kinds)))
        self._path = code.rows(max(map(model.n_path_rows, kinds)))
        self._rule = code.rows(max(map(model.n_rule_rows, kinds)))

    def read(self, port: str) -> int:
        self.code.read(port, row := self.code.row())
        return row

    def own_path(self, kind: int) -> Array:
        """Returns the rows of the run that is being made."""
        return joined_rows([self.states, self._shocks[: self.model.n_shocks(kind)], self.model.roots])

    def path(self, kind: int) -> Array:
        """Returns the rows of the path that guides it."""
        return self._path[: self.model.n_path_rows(kind)]

    def rule(self, kind: int) -> Array:
        return self._rule[: self.model.n_rule_rows(kind)]

    def for_each_stage(self, count: int, table: str, write: Callable[[int], None]) -> None:
        """Writes a loop over so many slots of a table, and has `write` write the code of each kind."""
        code = self.code
        with code.repeated(count):
            code.read(table, joined_rows(list(vars(self.columns).values())))
            for kind, flags in enumerate(self.columns.is_of_kind.tolist()):
                with code.only_if_any(flags):
                    write(kind)

    def distances(self, states: Sequence[Value], usual: Sequence[Value]) -> list[Value]:
        """Those of positive states are measured in logarithms, which keeps a rule right much further out."""
        return [
            x - y if is_signed else where((x > 0.0) & (y > 0.0), y * Value(Op.LOG, x / y), x - y)
            for x, y, is_signed in zip(states, usual, self.network.by_element("is_signed"))
        ]

    def guided_shocks(self, kind: int, block: Block) -> tuple[list[Value], Rule]:
        """Reads the ports "path" and "rule". Returns the path's shocks, corrected for our states, and the rule."""
        self.code.read(f"path {kind}", self.path(kind))
        self.code.read(f"rule {kind}", self.rule(kind))
        n, m = len(self.states), self.model.n_shocks(kind)
        path = block.of(self.path(kind))
        rule = Rule.of(block.of(self.rule(kind)), m, n)
        distances = self.distances(block.of(self.states), path)
        # A run that has run out goes on without guidance.
        distances = [where(abs(distance) < math.inf, distance, 0.0) for distance in distances]
        return [shock + dot(gains, distances) for shock, gains in zip(path[n:], rule.gains)], rule

    def take_shocks(self, kind: int, block: Block, shocks: Sequence[Value], more: dict[int, Value]) -> None:
        """Ends a block that has found the stage's shocks, and finds the roots that go with them."""
        results = {**dict(zip(self._shocks.tolist(), shocks)), **more}
        if len(self.model.roots):
            clock = joined_rows([self.network.time, self.network.series]).tolist()
            clocks = block.of(self.columns.clocks[: len(clock)])
            results |= draw_values(self.model, kind, shocks) | dict(zip(clock, clocks))
        block.write(results)
        if len(self.model.roots) and self.model.kinds[kind].events:
            self.code.copy(before_events := self.code.rows(len(self.states)), self.states)
            trace = self.trace(kind, block := Block(self.code))
            block.write(dict(zip(self.states.tolist(), trace.states)))
            self.evaluation.compute(self.model.roots)
            self.code.copy(self.states, before_events)
        elif len(self.model.roots):
            self.evaluation.compute(self.model.roots)

    def trace(self, kind: int, block: Block, rows: Array | None = None) -> StageTrace:
        path = block.of(self.own_path(kind) if rows is None else rows)
        return StageTrace(self.model, kind, block, self.columns, path, block[self.n_observations])

    def new_states(self, trace: StageTrace) -> dict[int, Value]:
        """Returns the next states by row. They are NaN once any has run out."""
        return dict(zip(np.asarray(self.states).tolist(), trace.marked(trace.next_states())))
