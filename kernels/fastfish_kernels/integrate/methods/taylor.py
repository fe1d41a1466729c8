"""The Taylor series of a run, by the recurrences of automatic differentiation (Jorba and Zou, 2005).

Time is in units of the step, so the k-th coefficient is the size of the k-th term.
"""

from collections.abc import Sequence

from ...compiler import elementary
from ...compiler.formulas import Formulas
from ...compiler.ops import MASK_OPS, Op
from ...compiler.trace import Value, dot, equal, greater, lesser, lift, total, where
from ..equations import Coordinate, Flow
from .base import Attempt, Method, StepStart, Tolerance

Series = list[Value]

# Measured to be the fastest near a tolerance of 1e-11.
ORDER = 14

# Each operation becomes about a hundred, so longer formulas would take too long to compile.
_MOST_OPERATIONS = 400

# In one step, the argument of an exp or a tanh may cover this share of its way to zero.
_APPROACH = 0.8

# It may always move this far.
_LEAST_WAY = 6.0


def _product(a: Series, b: Series, k: int, first: int = 0, last: int = 0) -> Value:
    """Returns the k-th coefficient of a*b, without a's `first` and `last` terms. The newest factors are used last."""
    terms = sorted(range(first, k + 1 - last), key=lambda j: max(j, k - j))
    if a is b and first == last:
        twice = total(a[j] * a[k - j] for j in terms if 2 * j < k)
        return twice * 2.0 + total(a[j] * a[j] for j in terms if 2 * j == k)
    return dot((a[j] for j in terms), (b[k - j] for j in terms))


class Expansion:
    """The Taylor series of the solution through (t, y), over a step of h."""

    def __init__(
        self, rates: Formulas, t: Value, y: Sequence[Value], p: Sequence[Value], h: Value, order: int, exp_degree: int
    ) -> None:
        self.nodes, zero = rates.nodes, lift(0.0)
        self.series = [[value] for value in rates.all_values(t, y, p, exp_degree)]
        self.companions: dict[int, Series] = {}
        self.y = self.series[1 : 1 + len(y)]
        for k in range(1, order + 1):
            for state, result in zip(self.y, rates.results):
                state.append(self.series[result][k - 1] * (h * (1 / k)))
            if k < order:
                self.series[0].append(h if k == 1 else zero)
                for index in range(1 + len(y), len(self.nodes)):
                    self.series[index].append(self._coefficient(index, k))

    def _chained(self, a: Series, slope: Series, k: int) -> Value:
        """Returns the next coefficient of a function of a, by the chain rule, given the series of its derivative."""
        return _product([term * j for j, term in enumerate(a)], slope, k, first=1) * (1 / k)

    def _coefficient(self, index: int, k: int) -> Value:
        op, positions, _ = self.nodes[index]
        result = self.series[index]
        operands = [self.series[position] for position in positions]
        if op in MASK_OPS or op in (Op.FLOOR, Op.RINT) or all(t.number == 0 for s in operands for t in s[1 : k + 1]):
            return lift(0.0)
        a, b = operands[0], operands[-1]
        match op:
            case Op.ADD:
                return a[k] + b[k]
            case Op.SUB:
                return a[k] - b[k]
            case Op.NEG:
                return -a[k]
            case Op.MUL:
                return _product(a, b, k)
            case Op.DIV:
                return (a[k] - _product(b, result, k, first=1)) * (1.0 / b[0])
            case Op.EXP:
                return self._chained(a, result, k)
            case Op.SQRT:
                return (a[k] - _product(result, result, k, 1, 1)) * (0.5 / result[0])
            case Op.LOG:
                weighted = [term * j for j, term in enumerate(result)]
                return (a[k] - _product(weighted, a, k, 1, 1) * (1 / k)) * (1.0 / a[0])
            case Op.SIN | Op.COS:
                first_slope = elementary.cos(a[0]) if op == Op.SIN else -elementary.sin(a[0])
                slope = self.companions.setdefault(index, [first_slope])
                slope.append(-self._chained(a, result, k))
                return self._chained(a, slope, k)
            case Op.TANH:
                slope = self.companions.setdefault(index, [])
                slope.append((1 if k == 1 else 0) - _product(result, result, k - 1))
                return self._chained(a, slope, k)
            case Op.POW:
                logarithm = self.companions.setdefault(index, [elementary.log(abs(a[0]))])
                known = _product([term * j for j, term in enumerate(logarithm)], a, k, 1, 1) * (1 / k)
                logarithm.append((a[k] - known) * (1.0 / a[0]))
                return self._chained([_product(b, logarithm, j) for j in range(k + 1)], result, k)
            case Op.SELECT:
                return where(a[0], operands[1][k], b[k])
            case Op.ABS:
                return where(a[0] < 0.0, -a[k], a[k])
        assert op in (Op.MIN, Op.MAX), op
        return where(a[0] < b[0] if op == Op.MIN else a[0] > b[0], a[k], b[k])

    def at(self, share: Value) -> list[Value]:
        return [elementary.polynomial(share, state) for state in self.y]

    def slopes(self, share: Value) -> list[Value]:
        return [elementary.polynomial(share, [term * k for k, term in enumerate(state)][1:]) for state in self.y]

    def approaches(self) -> list[Value]:
        """Returns, for each exp and tanh, how many times too long the step is to stop short of its steep part.

        The series of an exp that has underflowed, or of a tanh that is flat, cannot see what lies ahead.
        """
        found = []
        for op, positions, _ in self.nodes:
            if op in (Op.EXP, Op.TANH) and (a := self.series[positions[0]])[1].number != 0:
                speed = a[1] if op == Op.EXP else where(a[0] < 0.0, a[1], -a[1])
                found.append(speed * elementary.rough_reciprocal(greater(abs(a[0]) * _APPROACH, _LEAST_WAY)))
        return found


class Taylor(Method):
    name = "taylor"
    error_order = ORDER
    stiffness_threshold = 2.0
    chooses_step = True
    loosest_checked_rtol = 1e-9  # above it, stability alone sets the long steps

    def suits(self, flow: Flow) -> bool:
        return flow.never_switches and len(flow.rates.nodes) - flow.rates.n_parameters <= _MOST_OPERATIONS

    def attempt(self, start: StepStart, h: Value, tolerance: Tolerance | None = None) -> Attempt:
        """Returns a step over the share of `h` at which the last two terms are within the tolerance.

        A series can be blind to what lies ahead, so its error is judged by the rates at its end.
        """
        assert tolerance is not None
        flow = start.flow
        t = start.t
        y = start.y
        p = start.p
        degree = start.exp_degree
        series = Expansion(flow.rates, t, y, p, h, ORDER, degree)
        share = _share_within(series, flow, tolerance)
        new = series.at(share)
        rates = flow.rates(t + h * share, new, p, degree)
        defects = [rate * h - slope for rate, slope in zip(rates, series.slopes(share))]
        return Attempt(new, defects, share * (1 / ORDER), flow.rates(t, y, p, degree), share_taken=share)


def _share_within(series: Expansion, flow: Flow, tolerance: Tolerance) -> Value:
    """Returns the share of the step over which the series holds."""
    weights = [
        lift(1.0)
        if kind == Coordinate.LOG
        else elementary.rough_reciprocal(where(equal(terms[0], 0.0), 1e250, 1e-250) + abs(terms[0]) + floor)
        for kind, terms, floor in zip(flow.kinds, series.y, tolerance.floors)
    ]

    def halvings_needed(k: int) -> Value:
        scaled = [terms[k] * weight for terms, weight in zip(series.y, weights)]
        return (elementary.rough_log2(dot(scaled, scaled)) * 0.5 - elementary.rough_log2(tolerance.rtol)) * (1 / k)

    halvings = greater(halvings_needed(ORDER), halvings_needed(ORDER - 1))
    share = elementary.rough_exp2(lesser(greater(-halvings, -60.0), 0.0))
    for approach in series.approaches():
        share = lesser(share, elementary.rough_reciprocal(greater(approach, 0.5)))
    return where(share > 0.98, 1.0, share)
