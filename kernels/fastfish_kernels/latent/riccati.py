"""One stage of Newton's method on all shocks, or all controls, from the last stage backwards (Mayne, 1966, Int. J.
Control 3).

The least cost from a stage on is a quadratic in that stage's states: the `CostToGo`. So a step costs as much as the
stages are many, and the determinant of the whole Hessian is the product of those of the stages.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ..compiler.calculus import Slopes, add_multiple, gradient, jacobian, stand_in
from ..compiler.ops import Op
from ..compiler.trace import Value, all_of, dot, greater, lift, total, where
from .stage_trace import StageTrace, Term

# By two variables. Both halves are there.
Matrix = dict[Value, Slopes]

# Where the Hessian by the shocks is not positive, a pivot below this is raised to it.
_LEAST_PIVOT = 0.02


def pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


@dataclass(frozen=True)
class CostToGo:
    slopes: list[Value]  # by state
    curvatures: list[Value]  # by `pairs` of states


@dataclass(frozen=True)
class Rule:
    """The best change of a stage's shocks, given how far its states are from the path; and how far they may stray."""

    steps: list[Value]  # by shock
    gains: list[list[Value]]  # by shock and state
    spreads: list[Value]  # by `pairs` of shocks: a triangular root of their covariance

    @classmethod
    def of(cls, values: Sequence[Value], m: int, n: int) -> "Rule":
        return cls(list(values[:m]), [list(values[m + k * n :][:n]) for k in range(m)], list(values[m + m * n :]))

    def values(self) -> list[Value]:
        return [*self.steps, *itertools.chain(*self.gains), *self.spreads]


@dataclass(frozen=True)
class StageSolution:
    cost_to_go: CostToGo
    rule: Rule
    decrement: Value  # what the step is expected to gain
    determinant: Value
    is_positive: Value


def _gauss_newton(terms: Sequence[Term], variables: dict[Value, None]) -> Matrix:
    """Returns a positive matrix that stands in for the Hessian far from the mode."""
    matrix: Matrix = {}
    for term in terms:
        scores = gradient(term.parts["nll"], term.arguments)
        for k, argument in enumerate(term.arguments):
            unit = term.parts["unit", k]
            observed = gradient(scores.get(argument, lift(0.0)), term.arguments).get(argument, lift(0.0))
            weight = greater(observed, unit * unit * term.parts["information", k]) * term.counts
            slopes = gradient(argument, variables)
            for variable, slope in slopes.items():
                add_multiple(matrix.setdefault(variable, {}), weight * slope, slopes)
    return matrix


def _eliminate(link: Value, slopes: Slopes, matrix: Matrix) -> None:
    """Removes a variable that moves by these slopes with the others."""
    row = matrix.pop(link, {})
    corner = row.pop(link, lift(0.0))
    add_multiple(row, corner * 0.5, slopes)
    for other in matrix.values():
        other.pop(link, None)
    for i, j in itertools.combinations_with_replacement(dict.fromkeys([*row, *slopes]), 2):
        zero = lift(0.0)
        change = row.get(i, zero) * slopes.get(j, zero) + row.get(j, zero) * slopes.get(i, zero)
        if change.number != 0:
            matrix.setdefault(i, {})[j] = matrix.setdefault(j, {})[i] = matrix.get(i, {}).get(j, zero) + change


def _add_cost_to_go(matrix: Matrix, ahead: CostToGo, slopes: Sequence[Slopes], variables: Sequence[Value]) -> None:
    curvatures = dict(zip(pairs(len(slopes)), ahead.curvatures))
    columns = {v: {i: of_row[v] for i, of_row in enumerate(slopes) if v in of_row} for v in variables}
    for k, first in enumerate(variables):
        column = columns[first].items()
        carried = [total(curvatures[min(i, j), max(i, j)] * slope for j, slope in column) for i in range(len(slopes))]
        for second in variables[k:]:
            change = total(carried[i] * slope for i, slope in columns[second].items())
            entry = matrix.setdefault(first, {}).get(second, lift(0.0)) + change
            matrix[first][second] = matrix.setdefault(second, {})[first] = entry


def quadratic(
    trace: StageTrace,
    cost: Value,
    free: Sequence[Value],
    ahead: CostToGo,
    constants: Collection[Value] = (),
    rough: tuple[Value, Sequence[Term]] | None = None,
) -> CostToGo:
    """Returns the stage's cost and the cost-to-go after it, as a quadratic in the `free` variables.

    `rough` says where the Hessian is that of Gauss and Newton, and of which terms. A last stage has nothing `ahead`.
    """
    following = trace.next_states() if ahead.slopes else []
    variables = dict.fromkeys([*free, *(link.value for link in trace.links)])
    slopes = gradient(cost + dot(ahead.slopes, following), variables, constants)
    multipliers = set(constants)
    moves = []
    for link in reversed(trace.links):
        of_residual = gradient(link.residual, variables)
        inverse = -1.0 / of_residual[link.value] if link.is_root else lift(1.0)
        multipliers.add(multiplier := stand_in(slopes.get(link.value, lift(0.0)) * inverse))
        add_multiple(slopes, multiplier, of_residual)
        moves.append((link.value, {v: slope * inverse for v, slope in of_residual.items() if v is not link.value}))
    exact = dict(zip(slopes, jacobian(list(slopes.values()), variables, multipliers)))
    matrix = _gauss_newton(rough[1], variables) if rough else {}
    for i, j in itertools.combinations_with_replacement(variables, 2):
        entry = exact.get(j, {}).get(i, lift(0.0))
        entry = where(rough[0], matrix.get(i, {}).get(j, 0.0), entry) if rough else entry
        matrix.setdefault(i, {})[j] = matrix.setdefault(j, {})[i] = entry
    _add_cost_to_go(matrix, ahead, jacobian(following, variables), list(variables))
    for value, own_moves in moves:
        _eliminate(value, own_moves, matrix)
    curvatures = [matrix[free[i]][free[j]] for i, j in pairs(len(free))]
    return CostToGo([slopes.get(variable, lift(0.0)) for variable in free], curvatures)


def minimised(cost: CostToGo, m: int, pivot_of: Callable[[int, Value], tuple[Value, Value]]) -> StageSolution:
    """Eliminates the first m variables one after another. `pivot_of` tells if each is positive, and what to take."""
    slopes, n = list(cost.slopes), len(cost.slopes) - m
    matrix = dict(zip(pairs(m + n), cost.curvatures))
    decrement, determinant = lift(0.0), lift(1.0)
    is_positive = []
    inverses = []
    for k in range(m):
        is_so, pivot = pivot_of(k, matrix[k, k])
        is_positive.append(is_so)
        inverses.append(1.0 / pivot)
        decrement, determinant = decrement + slopes[k] * slopes[k] * inverses[k] * 0.5, determinant * pivot
        for i in range(k + 1, m + n):
            share = -(matrix[k, i] * inverses[k])
            slopes[i] = slopes[i] + share * slopes[k]
            for j in range(i, m + n):
                matrix[i, j] = matrix[i, j] + share * matrix[k, j]

    def substituted(side: Sequence[Value]) -> list[Value]:
        found = list(side)
        for k in reversed(range(m)):
            found[k] = (side[k] - total(matrix[k, j] * found[j] for j in range(k + 1, m))) * inverses[k]
        return found

    gains = [substituted([-matrix[k, m + j] for k in range(m)]) for j in range(n)]
    roots = [Value(Op.SQRT, 1.0 / inverse) for inverse in inverses]
    spreads = [substituted([roots[j] * float(k == j) for k in range(m)]) for j in range(m)]
    steps = substituted([-slope for slope in slopes[:m]])
    rule = Rule(steps, list(map(list, zip(*gains))), [spreads[j][i] for i, j in pairs(m)])
    cost_to_go = CostToGo(slopes[m:], [matrix[m + i, m + j] for i, j in pairs(n)])
    return StageSolution(cost_to_go, rule, decrement, determinant, all_of(is_positive))


def solve_stage(
    trace: StageTrace, states: Sequence[Value], shocks: Sequence[Value], ahead: CostToGo, is_exact: Value | None
) -> StageSolution:
    """The cost is half the squares of the shocks, plus the nll of the observations.

    Where `is_exact` is false, the Hessian is that of Gauss and Newton.
    """
    free, terms, m = [*shocks, *states], trace.terms(), len(shocks)
    rough = None if is_exact is None else (~is_exact, terms)
    cost = quadratic(trace, total(term.nll for term in terms), free, ahead, rough=rough)
    slopes = [slope + (free[k] if k < m else 0.0) for k, slope in enumerate(cost.slopes)]
    curvatures = [entry + float(i == j < m) for (i, j), entry in zip(pairs(len(free)), cost.curvatures)]

    def pivot_of(k: int, entry: Value) -> tuple[Value, Value]:
        return entry > 1e-6, where(entry > 1e-6, entry, greater(-entry, _LEAST_PIVOT))

    return minimised(CostToGo(slopes, curvatures), m, pivot_of)
