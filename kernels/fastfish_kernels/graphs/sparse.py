"""The Jacobian of a network as a sparse matrix, for points at which iterations on its products are slow.

Every row between the states and their changes is an unknown of its own. So a total that all states read and that reads
them all, such as a spawning stock, adds one row and one column, and does not fill the matrix.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiler.ops import Op
from ..compiler.rows import RowProgram
from ..compiler.trace import Value, lift
from .derivatives import with_tangent
from .evaluation import Evaluation
from .network import Assignment, Network, joined_rows, needed_for
from .products import Products

# A network with more entries than this is not sparse enough to gain.
_MOST_ENTRIES = 200_000

# Takes a vector v, and returns the solution u of (Jacobian - shift)*u = v.
Solver = Callable[[Array], Array]


@dataclass(frozen=True)
class _Pattern:
    program: RowProgram  # it writes the port "entries"
    rows: Array  # by entry. After those of the program come each state's change, and then the diagonal.
    columns: Array
    size: int

    @property
    def n_computed(self) -> int:
        return len(self.rows) - self.size


def _write_partials(evaluation: Evaluation, step: Assignment, operand: int) -> Array:
    def partial(*x: Value) -> Value:
        return with_tangent(step.formulas, (operand,))(0.0, [*x, lift(1.0)], [])[1]

    evaluation.code.assign(rows := evaluation.code.rows(len(step.targets)), partial, *step.operands)
    return rows


@functools.lru_cache(maxsize=16)
def _pattern(network: Network) -> _Pattern | None:
    states, changes = map(network.of_states, ("rows", "change"))
    needed = needed_for(changes, network.steps, len(network.values))
    steps = [step for step in needed if isinstance(step, Assignment) and step.reduction != Op.MUL]
    if len(steps) < len(needed) or network.events or sum(step.operands.size for step in steps) > _MOST_ENTRIES:
        return None
    unknowns = joined_rows([states, np.unique(joined_rows([changes, *(step.targets for step in steps)]))])
    place = np.full(len(network.values), -1)
    place[unknowns] = np.arange(len(unknowns))
    evaluation = Evaluation(network, is_moved=False)
    evaluation.code.read("x", states)
    evaluation.code.fill(joined_rows([network.time, network.draws, network.series]), 0.0)
    evaluation.compute(changes)
    entries = []
    for step in steps:
        for k, operands in enumerate(step.operands):
            if (moves := place[operands] >= 0).any():
                partials = _write_partials(evaluation, step, k)[moves]
                entries.append((partials, place[step.targets[moves]], place[operands[moves]]))
    ones = evaluation.code.constants(np.ones(1)).repeat(len(states))
    entries.append((ones, place[states], place[changes]))
    values, rows, columns = map(np.concatenate, zip(*entries))
    evaluation.code.write("entries", values)
    diagonal = np.arange(len(unknowns))
    return _Pattern(RowProgram(evaluation.code), np.append(rows, diagonal), np.append(columns, diagonal), len(unknowns))


def has_sparse_jacobian(system: Products) -> bool:
    """Returns whether one evaluation gives the Jacobian. Under seasons it is a product of many."""
    is_one_step = system.network.is_yearly and len(system.cycle) == 2
    return (is_one_step or not system.is_map) and _pattern(system.network) is not None


class SparseJacobian:
    """That of one point. What it gives must be checked against true products, since it knows nothing of held states."""

    def __init__(self, pattern: _Pattern, entries: Array, n_states: int) -> None:
        self._pattern = pattern
        self._entries = entries
        self._n_states = n_states

    def solver(self, shift: complex) -> Solver | None:
        """Returns None if the shifted matrix is singular, or not finite."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        pattern, n = self._pattern, self._n_states
        diagonal = np.append(np.full(n, -shift if shift.imag else -shift.real), np.full(pattern.size - n, -1.0))
        matrix = sparse.csc_array((np.append(self._entries, diagonal), (pattern.rows, pattern.columns)))
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            return None
        return lambda side: factors.solve(np.append(side, np.zeros(pattern.size - n)))[:n]


def sparse_jacobians(system: Products, x: Array) -> Iterator[SparseJacobian]:
    """Yields the Jacobian at each of these states, which are by point and state."""
    pattern = _pattern(system.network)
    assert pattern
    entries = np.empty((len(x), pattern.n_computed))
    inputs = system.inputs
    if len(x):
        pattern.program({**inputs.ports, "x": x.T[..., None], "entries": entries.T[..., None]}, inputs.shape)
    return (SparseJacobian(pattern, of_point, x.shape[1]) for of_point in entries)
