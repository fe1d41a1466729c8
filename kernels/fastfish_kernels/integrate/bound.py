"""A bound of a run's errors, carried along with it. It stays small in runs that contract.

It follows e' = M e plus each step's own error, where M is the Jacobian with the sizes of its entries off the diagonal.
So no error can cancel another, and an oscillation counts as growth.
"""

from ..compiler.elementary import quick_exp, rough_reciprocal
from ..compiler.formulas import Formulas
from ..compiler.trace import Value, dot, greater, lesser, lift, total
from .equations import Coordinate, Flow
from .step import Step

# The bound is linear in the errors, so it holds only while they are below this share of the states.
LINEAR = 3e-3

# With more rows than this, the Jacobian takes longer to derive than the bound saves.
_MOST_ROWS = 48

# Growth over a step needs three digits.
_EXP_DEGREE = 3
# This is a few units in the last place of a single.
_SINGLE_ROUNDING = 2e-7


def can_be_bounded(flow: Flow) -> bool:
    """Returns whether the bound holds for this flow. It rests on the Jacobian, which knows nothing of jumps."""
    return flow.smooth and not flow.events and len(flow.kinds) <= _MOST_ROWS


def _rounding(step: Step, i: int) -> Value:
    """Returns what single precision can add to the error of a state in one step, unseen by the step's estimate."""
    if not step.y[i].is_single:
        return lift(0.0)
    size = abs(step.new[i]) + 1.0 if step.flow.kinds[i] == Coordinate.LOG else abs(step.new[i]) + abs(step.y[i])
    return size * _SINGLE_ROUNDING


def carried_bound(jacobian: Formulas, step: Step, bound: list[Value], weights: list[Value]) -> list[Value]:
    """Returns the bound after this step: a row for each state, and then the peak of their weighted sum."""
    *errors, worst = bound
    middle = [(a + b) * 0.5 for a, b in zip(step.y, step.new)]
    slopes = dict(zip(jacobian.keys, jacobian(step.t + step.h * 0.5, middle, step.p, _EXP_DEGREE)))
    carried = []
    for i, error in enumerate(errors):
        inflow = total(abs(slopes[i, j]) * e for j, e in enumerate(errors) if j != i and (i, j) in slopes) * step.h
        if (i, i) in slopes:
            growth = quick_exp(z := slopes[i, i] * step.h, _EXP_DEGREE)
            # Near (exp(z) - 1)/z.
            inflow *= greater(growth, 1.0) * rough_reciprocal(lesser(growth, 1.0) - lesser(z, 0.0))
            error *= growth
        carried.append(error + inflow + step.errors[i] + _rounding(step, i))
        errors[i] = greater(errors[i], carried[i])
    return [*carried, greater(worst, dot(carried, weights))]
