"""The likelihood of observations, with its gradient and Fisher information.

It is summed from stored runs. Written-out equations can also sum it as they pass the observations, which is quicker.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiler.formulas import Formulas
from ..compiler.tables import Tape
from ..compiler.trace import Value, lift, total, where
from ..times import TYPED_SLACK
from .advance import advance
from .equations import Coordinate
from .observations import COLUMNS_IN_A_GROUP, Data, Group
from .problem import Problem
from .progress import AdvanceOptions
from .runs import Runs, Settings
from .step import Monitor, Step

_MANY_PARAMETERS = 40


def stored_likelihoods(values: Array, data: Data) -> tuple[Array, Array, Array]:
    """Returns nll by run, its gradient by run and parameter, and the information by run and two parameters.

    `values` are the arguments of the errors, by block, row, time and run, for the first of the data's times. Each block
    after the first has the derivatives by one parameter.
    """
    k, (_, n_times, count) = len(values) - 1, values.shape[1:]
    nll, gradient, information = np.zeros(count), np.zeros((count, k)), np.zeros((count, k, k))
    for formulas in dict.fromkeys(group.terms for group in data.groups):
        alike = [number for number, group in enumerate(data.groups) if group.terms is formulas]
        members, times = np.nonzero(data.columns[alike, 0, :n_times])
        groups, rows = np.array(alike)[members], np.array([data.groups[g].argument_rows for g in alike])[members].T
        seen = data.columns[groups, :, times].T[..., None].repeat(count, axis=2)
        inputs = np.concatenate([seen, values[0][rows, times]])
        results = formulas.evaluate(0.0, inputs.reshape(len(inputs), -1), [])
        terms = dict(zip(formulas.keys, results.reshape(len(results), len(times), count)))
        # Unlike a plain sum, this adds in the same order however many runs there are.
        nll += terms["nll"].cumsum(axis=0)[-1:].sum(axis=0)
        for a, of_argument in enumerate(rows if k else ()):
            moves = values[1:].transpose(3, 1, 2, 0)[:, of_argument, times]  # by run, observation and parameter
            # Of many parameters, the size of an error reads only a few.
            read = np.flatnonzero(moves.any(axis=(0, 1))) if a and k > _MANY_PARAMETERS else slice(None)
            moves = np.ascontiguousarray(moves[..., read])
            moves *= terms["unit", a].T[..., None]
            gradient[:, read] += (np.ascontiguousarray(terms["score", a].T)[:, None] @ moves)[:, 0]
            moves *= np.sqrt(terms["information", a].T[..., None])
            block = np.ix_(read, read) if isinstance(read, np.ndarray) else (read, read)
            information[:, *block] += moves.swapaxes(1, 2) @ moves
    return nll, gradient, information


@dataclass(frozen=True)
class _RunningSums(Monitor):
    """A monitor whose memory is its place on the tape, nll, the gradient, and the upper triangle of the information.

    A step adds the terms of its start time.
    """

    outputs: Formulas
    groups: tuple[Group, ...]
    moves: tuple[bool, ...]

    @property
    def size(self) -> int:
        return 2 + len(self.moves) * (len(self.moves) + 3) // 2

    def _terms(self, group: Group, columns: list[Value], outputs: list[Value]) -> list[Value]:
        k = len(self.moves)
        arguments = [outputs[row :: len(outputs) // (1 + k)] for row in group.argument_rows]
        terms = group.terms.keyed(0.0, [*columns, *(value for value, *_ in arguments)], [])
        moves = [[slope * terms["unit", a] for slope in slopes] for a, (_, *slopes) in enumerate(arguments)]
        gradient = (total(move[i] * terms["score", a] for a, move in enumerate(moves)) for i in range(k))
        pairs = itertools.combinations_with_replacement(range(k), 2)
        information = (total(m[i] * terms["information", a] * m[j] for a, m in enumerate(moves)) for i, j in pairs)
        return [terms["nll"], *gradient, *information]

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        place, *sums = memory
        width = 1 + COLUMNS_IN_A_GROUP * len(self.groups)
        time, *columns = Tape.row_at(place, width)
        rows, n = iter(step.flow.values(0.0, step.y, step.p)), step.flow.layout.n_states
        values = [next(rows) if is_there else lift(0.0) for is_there in (True, *self.moves) for _ in range(n)]
        outputs = self.outputs(step.t, values, step.p)
        for g, group in enumerate(self.groups):
            of_group = columns[g * COLUMNS_IN_A_GROUP : (g + 1) * COLUMNS_IN_A_GROUP]
            is_due = (step.t >= time) & (of_group[0] > 0.0)
            group_terms = self._terms(group, of_group, outputs)
            sums = [so_far + where(is_due, term, 0.0) for so_far, term in zip(sums, group_terms)]
        return [place + where(step.t >= time, float(width), 0.0), *sums]


def likelihoods_in_lanes(
    problem: Problem, moves: tuple[bool, ...], scales: Array, data: Data, settings: Settings
) -> tuple[Runs, tuple[Array, Array, Array]]:
    """Returns the runs, and what `stored_likelihoods` does for the observations at the problem's times.

    The problem's outputs are the arguments of the errors, with their derivatives by all parameters. Its equations have
    tangents only for those that `moves` marks as acting on the states, whose sizes are the `scales`.
    """
    runs, times, k = problem.start(settings), problem.saved_times(settings), len(moves)
    # A tangent that starts as mere rounding would be followed in tiny steps, without this floor for its error.
    flow = runs.equations.flow()
    states, tangents = flow.layout.states, flow.layout.tangents
    sizes = np.where(flow.is_of_kind(Coordinate.LOG)[states], 1.0, runs.peak[states])
    runs.peak[tangents] = np.maximum(runs.peak[tangents], (sizes / scales[:, None]).reshape(-1, sizes.shape[1]))

    monitor = _RunningSums(problem.output_formulas, data.groups, moves)
    place, nll, *_ = memory = np.zeros((monitor.size, len(runs.t)))
    place[:] = data.tape.first
    # A last, tiny step adds the terms of the last time.
    targets = np.append(times, times[-1] + TYPED_SLACK * data.span / 2)
    advance(runs, targets, settings, AdvanceOptions(monitor, memory))
    nll[place != data.tape.first + len(times) * data.tape.width] = np.nan
    information, (rows, columns) = np.empty((len(nll), k, k)), np.triu_indices(k)
    information[:, rows, columns] = information[:, columns, rows] = memory[2 + k :].T
    return runs, (nll, memory[2 : 2 + k].T, information)
