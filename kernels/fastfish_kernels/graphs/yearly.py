"""One step of a yearly model: the values that were computed at the last step take the place of the states."""

import math

import numpy as np

from ..arrays import Array
from ..compiler.ops import Op
from ..compiler.trace import Value, where
from .network import ZERO_ROW, joined_rows
from .rare import LOG_FLOOR
from .run_code import RunCode

# A next value below this may have lost digits, or all of itself.
_UNDERFLOWING = 1e-250


class Yearly:
    def __init__(self, run: RunCode) -> None:
        self._run = run
        self.increments = np.empty(0, np.int64)
        network = run.network
        self._next = network.of_states("change")
        if run.evaluation.is_moved:  # the step is written before what computes these
            run.evaluation.tangents.follow(self._next)
        # A stock of one element that plunges in a single step gets its depth from the logarithm of its next value.
        logarithms = joined_rows([0 * s.rows if s.log_change is None else s.log_change for s in network.states])
        self._may_plunge = np.flatnonzero(network.is_alone & (logarithms != ZERO_ROW) & bool(run.rare))
        self._logarithms = logarithms[self._may_plunge]
        self._plunges, self._any_plunges = run.code.rows(len(self._may_plunge)), run.code.row()

    def read(self, rows: Array) -> None:
        run = self._run
        run.evaluation.compute(joined_rows([rows, self._next]))
        if not len(self._may_plunge):
            return
        now, new, flag = run.states[self._may_plunge], self._next[self._may_plunge], self._any_plunges

        def plunges(x: Value, new: Value) -> Value:
            return (x > 0.0) & (new >= 0.0) & (new < _UNDERFLOWING)

        so_far = joined_rows([ZERO_ROW, *[flag] * (len(now) - 1)])
        run.code.assign(flag, lambda x, new, so_far: where(plunges(x, new), 1.0, so_far), now, new, so_far)
        with run.code.only_if_any(flag):
            run.evaluation.compute(self._logarithms)
            run.code.assign(
                self._plunges,
                lambda x, new, log: where(plunges(x, new) & (log > -math.inf), log - LOG_FLOOR, 0.0),
                *(now, new, self._logarithms),
            )
            run.evaluation.assign(
                new,
                lambda new, log, plunge: where(plunge < 0.0, Value(Op.EXP, log - plunge), new),
                *(new, self._logarithms, self._plunges),
            )

    def move(self) -> None:
        run = self._run
        run.go_to_stop()
        with run.code.only_if_any(int(run.moment.moves[0])):
            moves = run.code.row()
            run.code.assign([run.steps, moves], lambda steps, goes: [steps + goes, goes], run.steps, run.is_running)
            if run.rare and len(self._may_plunge):
                depths = run.rare.depths[run.network.by_element("stocks")[self._may_plunge]]
                with run.code.only_if_any(self._any_plunges):
                    run.code.assign(depths, lambda depth, plunge: depth + plunge, depths, self._plunges)
            run.set_states([(state, state.change) for state in run.network.states], moves)
