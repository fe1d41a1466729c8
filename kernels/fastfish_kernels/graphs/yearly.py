"""One step of a yearly model: the values that were computed at the last step take the place of the states."""

import numpy as np

from ..arrays import Array
from .network import joined_rows
from .rare import Plunges
from .run_code import RunCode


class Yearly:
    def __init__(self, run: RunCode) -> None:
        self._run = run
        self.increments = np.empty(0, np.int64)
        network = run.network
        self._step = int(run.code.constants(np.array([network.time_step]))[0])
        self._next = network.of_states("change")
        if run.evaluation.is_moved:  # the step is written before what computes these
            run.evaluation.tangents.follow(self._next)
        self._plunges = Plunges(run.evaluation, run.rare, [(s, s.change, s.log_change) for s in network.states])

    def read(self, rows: Array) -> None:
        self._run.evaluation.compute(joined_rows([rows, self._next]))
        self._plunges.hold_new_values()
        if history := self._run.history:
            history.begin_line()
            history.propose(self._step)

    def move(self) -> None:
        run = self._run
        run.go_to_stop()
        with run.code.only_if_any(int(run.moment.moves[0])):
            moves = run.code.row()
            run.code.assign([run.steps, moves], lambda steps, goes: [steps + goes, goes], run.steps, run.is_running)
            self._plunges.deepen(moves)
            run.evaluation.note_roots()
            run.set_states([(state, state.change) for state in run.network.states], moves)
            if run.history:
                run.history.accept(moves, self._step)
