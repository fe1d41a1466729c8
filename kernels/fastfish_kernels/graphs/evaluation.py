"""Writes the code that computes any rows of a network from its states and parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..compiler.formulas import Formulas
from ..compiler.rows import Fragment, RowCode, Rows, prepare_rows
from ..compiler.trace import Value
from .derivatives import Tangents
from .implicit import write_implicit
from .memory import Memory
from .network import Assignment, Implicit, Lag, Network, Step, joined_rows, needed_for, roots_of

# The degrees of the exponential's polynomial. The first is right to rounding, and the second to 1e-10.
_EXP_DEGREE = 10
_RANDOM_EXP_DEGREE = 7
# The last steps of the search for a root. They leave errors of about 1e-14, 1e-7 and 1e-6.
_ROOT_STEP = 1e-7
_RANDOM_ROOT_STEP = 1e-3
_SINGLE_ROOT_STEP = 3e-3


class Evaluation:
    """The beginning of a program: it reads the ports "given" and, if it `is_moved`, "moves", and sets up parameters.

    "moves" tells how far each of the network's `moved` parameters goes along the direction of the derivatives.
    A program that `is_single` has the network's `single_rows`, and first seeks each root near that of the last step.
    """

    def __init__(
        self, network: Network, is_moved: bool, is_random: bool = False, is_single: bool = False, is_long: bool = False
    ) -> None:
        prepare_rows()
        self.network = network
        self.is_moved = is_moved
        self.is_random = is_random
        self.code = code = RowCode(network.values, network.is_shared, is_long)
        self.is_single = is_single
        code.is_single[network.single_rows if is_single else []] = True
        self.memory = Memory(code.rows(Memory.size(network)), network)
        self._last_roots = dict(zip(network.roots.tolist(), self.memory.last_roots.tolist())) if is_single else None
        self._root_step = _SINGLE_ROOT_STEP if is_single else _RANDOM_ROOT_STEP if is_random else _ROOT_STEP
        self._fragments: dict[bytes, Fragment] = {}
        self.tangents = Tangents(code, exp_degree=None)
        self._set_up_parameters()
        self.tangents.exp_degree = _RANDOM_EXP_DEGREE if is_random else _EXP_DEGREE
        code.fill(network.is_random, float(is_random))
        if is_moved:
            self.tangents.follow(network.of_states("rows"))
        self.recall: Callable[[Lag], None] = self._recall_at_rest  # a run puts its `History` in this place
        if network.is_at_rest:
            self._weights = code.rows(len(network.lags))
            self._offsets = [code.rows(len(lag.targets)) for lag in network.lags]
            code.read("lag weights", self._weights)
            code.read("lag offsets", joined_rows(self._offsets))

    def _recall_at_rest(self, lag: Lag) -> None:
        """The ports may move each earlier value off the present one, and weight the derivatives of each delay."""
        k = self.network.lags.index(lag)
        self.code.assign(lag.targets, lambda x, offset: x + offset, lag.sources, self._offsets[k])
        if self.is_moved:
            of_sources = self.tangents.of(lag.sources)
            self.code.assign(self.tangents.follow(lag.targets), lambda a, b: a * b, of_sources, self._weights[k])

    def _set_up_parameters(self) -> None:
        code = self.code
        network = self.network
        code.read("given", columns := code.rows(len(network.given)))
        given = joined_rows(network.given)
        code.copy(given, np.repeat(columns, [len(rows) for rows in network.given]))
        moves = code.rows(len(network.moved) if self.is_moved else 0)
        if self.is_moved:
            code.read("moves", moves)

        moved, own_moves = joined_rows(network.moved), moves.repeat([len(rows) for rows in network.moved][: len(moves)])

        def add_moves(computed: Array) -> None:
            if self.is_moved and len(at := np.flatnonzero(np.isin(moved, computed))):
                # A row may move both as an element and with its whole parameter.
                so_far = self.tangents.of(moved[at])
                tangents = self.tangents.follow(moved[at])
                code.copy(tangents, so_far)
                code.assign(tangents, lambda a, b: a + b, tangents, own_moves[at])

        add_moves(given)
        for assignment in network.setup:
            self.tangents.write(assignment)
            add_moves(assignment.targets)

    def _write(self, steps: Sequence[Step]) -> None:
        for step in steps:
            if isinstance(step, Implicit):
                write_implicit(self.code, step, self.tangents, self.is_moved, self._root_step, self._last_roots)
            elif isinstance(step, Lag):
                self.recall(step)
            else:
                self.tangents.write(step)

    def compute(self, rows: Rows) -> None:
        """Computes these rows, and all that they depend on, from the present time and states."""
        wanted = joined_rows([rows])
        if (key := wanted.tobytes()) not in self._fragments:
            steps = needed_for(wanted, self.network.steps, len(self.network.values))
            self._fragments[key] = self.code.fragment(lambda: self._write(steps))
        self.code.add(self._fragments[key])

    def note_roots(self) -> None:
        """Keeps, for the next step, the roots behind the changes of the states. Those must have been computed."""
        if self._last_roots:
            network = self.network
            roots = roots_of(needed_for(network.of_states("change"), network.steps, len(network.values)))
            self.code.copy(joined_rows([self._last_roots[row] for row in roots.tolist()]), roots)

    def assign(self, targets: Array, function: Callable[..., Value], *operands: Rows) -> None:
        """Does what `RowCode.assign` does, and carries the derivatives along."""
        formulas = Formulas.traced(len(operands), 0, lambda t, y, p: {0: function(*y)})
        if len(targets):
            self.tangents.write(Assignment(formulas, targets, np.array(np.broadcast_arrays(targets, *operands)[1:])))

    def copy(self, targets: Array, sources: Rows) -> None:
        self.assign(targets, lambda value: value, sources)

    def with_tangents(self, rows: Array) -> Array:
        """Returns the rows, followed by those of their derivatives if the program has any."""
        return joined_rows([rows, self.tangents.of(rows)]) if self.is_moved else rows
