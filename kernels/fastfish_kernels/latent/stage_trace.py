"""One stage as traced values, element by element, so that it can be differentiated twice."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiler.blocks import Block
from ..compiler.calculus import stand_in, symbolic
from ..compiler.elementary import polynomial
from ..compiler.ops import Op
from ..compiler.trace import Value, equal, flag, greater, lift, where
from ..graphs.network import Assignment, Implicit, Lag, State, joined_rows, needed_for
from ..integrate.noise.heun import heun_step, log_growth
from .stages import CLOCKS_OF_A_FLOW, Columns, StateSpace

# A sum of this many terms is a `Link`.
_MANY_TERMS = 4
# A stock that is held as its logarithm acts as if it were at least the exponential of this.
_LEAST_LOGARITHM = -200.0
# The normal distribution function to 8e-8 (Abramowitz and Stegun, 26.2.17).
_TAIL_SCALE = 0.2316419
_TAIL_SERIES = (0.0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)


@dataclass(frozen=True)
class Link:
    """A value that many others read and that reads many, such as a total or a root. Its residual is zero.

    Derivatives take it as a variable of its own, which keeps them sparse.
    """

    value: Value
    residual: Value
    is_root: bool = False


@dataclass(frozen=True)
class Term:
    """One observation. Where it does not count, its nll is zero and its arguments are harmless."""

    counts: Value  # 1 or 0
    arguments: list[Value]
    parts: Mapping[object, Value]  # the results of its group's `terms`

    @property
    def nll(self) -> Value:
        return self.parts["nll"] * self.counts


def _uniform(shock: Value) -> Value:
    density = Value(Op.EXP, shock * shock * -0.5) * (1 / math.sqrt(2 * math.pi))
    tail = density * polynomial(1.0 / (abs(shock) * _TAIL_SCALE + 1.0), _TAIL_SERIES)
    return where(shock < 0.0, tail, 1.0 - tail)


def draw_values(model: StateSpace, kind: int, shocks: Sequence[Value]) -> dict[int, Value]:
    """Returns the value of each draw, by its row. One that the stage does not read has its median."""
    network = model.network
    found = dict(zip(network.draws.tolist(), map(lift, network.medians.tolist())))
    for draw, shock in zip(model.draws[kind], shocks):
        found[int(network.draws[draw])] = _uniform(shock) if model.is_uniform[draw] else shock
    return found


def assigned(step: Assignment, known: Mapping[int, Value], block: Block) -> dict[int, tuple[Value, int]]:
    """Returns the value of each target, with the number of its terms. Rows that are not known are the block's."""
    terms: dict[int, list[Value]] = {}
    for target, operands in zip(step.targets.tolist(), step.operands.T.tolist()):
        read = [known[row] if row in known else block[row] for row in operands]
        terms.setdefault(target, []).append(symbolic(step.formulas, read)[0])
    combined = operator.mul if step.reduction == Op.MUL else operator.add
    return {target: (functools.reduce(combined, summands), len(summands)) for target, summands in terms.items()}


class StageTrace:
    """`path` has the stage's states, shocks and roots. Only the first `n_observations` count."""

    def __init__(
        self, model: StateSpace, kind: int, block: Block, columns: Columns, path: Sequence[Value], n_observations: Value
    ) -> None:
        self._model = model
        self._network = network = model.network
        self._kind = model.kinds[kind]
        self._block = block
        self._columns = columns
        self._n_observations = n_observations
        n, m = network.n_states, model.n_shocks(kind)
        self._shocks = path[n : n + m]
        self._roots = dict(zip(model.roots.tolist(), path[n + m :]))
        self._draws = draw_values(model, kind, self._shocks)
        self._known: dict[tuple[int, ...], dict[int, Value]] = {}
        self.links: list[Link] = []
        self._held_states = self._after_events(list(path[:n]))
        self.states = self.plain(self._held_states)
        self._next_states: list[Value] | None = None

    def plain(self, held: Sequence[Value]) -> list[Value]:
        """Returns the states themselves, given them as a path holds them."""
        in_logs = self._model.logarithms
        return [Value(Op.EXP, greater(x, _LEAST_LOGARITHM)) if k in in_logs else x for k, x in enumerate(held)]

    def _assign(self, step: Assignment, known: dict[int, Value], has_links: bool) -> None:
        for target, (value, n_terms) in assigned(step, known, self._block).items():
            known[target] = value
            if has_links and n_terms >= _MANY_TERMS and self._model.is_random:
                known[target] = stand_in(value)
                self.links.append(Link(known[target], value - known[target]))

    def _solved(self, step: Implicit, known: dict[int, Value]) -> None:
        (unknowns,) = step.groups
        known.update((row, stand_in(self._roots[row])) for row in unknowns.rows.tolist())
        for assignment in step.body:
            self._assign(assignment, known, has_links=False)
        for rows in zip(*(some_rows.tolist() for some_rows in vars(unknowns).values())):
            root, residual, low, high = (known[row] if row in known else self._block[row] for row in rows)
            on_end = root - where(root > low, high, low)
            self.links.append(Link(root, where((root > low) & (root < high), residual, on_end), is_root=True))

    def rows(self, rows: Array, states: Sequence[Value] | None = None, clock: int = 0) -> list[Value]:
        """Returns these rows of the network, by default at the stage's time and after its events."""
        network = self._network
        states = self.states if states is None else states
        if (key := (clock, *(state.serial for state in states))) not in self._known:
            clock_rows = joined_rows([network.time, network.series]).tolist()
            on_clock = self._block.of(self._columns.clocks.reshape(-1, len(clock_rows))[clock])
            self._known[key] = {**self._draws, **dict(zip(clock_rows, on_clock))}
            self._known[key][network.is_random] = lift(float(self._model.is_random))
            self._known[key].update(zip(network.of_states("rows").tolist(), states))
        known = self._known[key]
        for step in needed_for(rows, network.steps, len(network.values)):
            assert not isinstance(step, Lag)
            if int(step.targets[0]) not in known:
                self._solved(step, known) if isinstance(step, Implicit) else self._assign(step, known, has_links=True)
        return [known[row] if row in known else self._block[row] for row in rows.tolist()]

    def _after_events(self, held: list[Value]) -> list[Value]:
        network = self._network
        for number in self._kind.events:
            is_due = self._block[self._columns.is_due[number]] > 0.0
            states, held = self.plain(held), list(held)
            for state, rows in network.events[number].sets:
                for k, value in zip(network.states_of(state.rows).tolist(), self.rows(rows, states)):
                    new = _held(state, value)
                    if k in self._model.logarithms:
                        new = held[k] + Value(Op.LOG, new / states[k] + 1e-300)
                    held[k] = where(is_due, new, held[k])
        return held

    def arguments(self) -> list[list[Value]]:
        """Returns those of each group's error."""
        clock = 0 if self._network.is_yearly else CLOCKS_OF_A_FLOW - 1
        found = []
        for group in self._model.groups:
            clock += group.has_own_clock
            found.append(self.rows(np.array(group.arguments), clock=clock if group.has_own_clock else 0))
        return found

    def terms(self) -> list[Term]:
        found = []
        for k, arguments in enumerate(self.arguments() if self._kind.observes else ()):
            counts = self._block[self._columns.numbers[k]] < self._n_observations
            harmless = [stand_in(where(counts, argument, 1.0)) for argument in arguments]
            formulas = self._model.groups[k].terms
            parts = symbolic(formulas, [lift(1.0), self._block[self._columns.values[k]], lift(0.0), *harmless])
            found.append(Term(flag(counts), harmless, dict(zip(formulas.keys, parts))))
        return found

    def _by_element(self) -> list[State]:
        return [state for state in self._network.states for _ in state.rows]

    def _moved(self, states: Sequence[Value], length: Value, rates: Sequence[Value]) -> list[Value]:
        moved = zip(self._by_element(), (x + length * rate for x, rate in zip(states, rates)))
        return [x if k in self._model.logarithms else _held(state, x) for k, (state, x) in enumerate(moved)]

    def _in_logarithms(self) -> list[bool]:
        """Returns, by element, whether it is a stock with noise per head, whose step is nearer to linear in those."""
        is_per_head = [state.has_noise and state.has_noise_per_head for state in self._by_element()]
        return (self._network.is_alone & is_per_head).tolist()

    def _noisy_step(self, change: Array, length: Value) -> list[Value]:
        in_logs = self._in_logarithms()

        def rates(states: list[Value], is_at_end: bool) -> list[Value]:
            plain = self.rows(change, states, clock=3 if is_at_end else 1)
            return [
                rate / where(equal(x, 0.0), 1.0, x) if is_so else rate for rate, x, is_so in zip(plain, states, in_logs)
            ]

        def half_step(states: list[Value], rates: list[Value]) -> list[Value]:
            grown = (x * Value(Op.EXP, rate * length * 0.5) for x, rate in zip(states, rates))
            return [a if is_so else b for a, b, is_so in zip(grown, self._moved(states, length * 0.5, rates), in_logs)]

        return heun_step(self.states, rates, half_step, lambda states: self._with_noise(states, length))[0]

    def _with_noise(self, states: list[Value], length: Value) -> list[Value]:
        """Returns the states after the noise of a whole step. Noise in proportion to its state is exactly lognormal."""
        increments = [shock * Value(Op.SQRT, length) for shock in self._shocks[-self._network.n_sources :]]
        found = iter(states)
        new = []
        for state in self._network.states:
            factors = [self.rows(rows, states, clock=2) for rows, _ in state.noise]
            for element, x in zip(range(len(state.rows)), found):
                sizes = [factor[element] for factor in factors]
                if per_head := state.noise and state.has_noise_per_head:
                    sizes = [size / where(equal(x, 0.0), 1.0, x) for size in sizes]
                terms = (size * increments[sources[element]] for size, (_, sources) in zip(sizes, state.noise))
                kick = sum(terms, lift(0.0))
                variance = sum((size * size for size in sizes), lift(0.0))
                new.append(x * Value(Op.EXP, log_growth(kick, variance, length * 0.5)) if per_head else x + kick)
        return new

    def _rates(self, held: Sequence[Value], clock: int) -> list[Value]:
        states = self.states if held is self._held_states else self.plain(held)
        plain = enumerate(self.rows(self._network.of_states("change"), states, clock))
        return [rate / states[k] if k in self._model.logarithms else rate for k, rate in plain]

    def _runge_kutta_step(self, length: Value) -> list[Value]:
        start, half = self._held_states, length * 0.5
        first = self._rates(start, clock=1)
        second = self._rates(self._moved(start, half, first), clock=2)
        third = self._rates(self._moved(start, half, second), clock=2)
        fourth = self._rates(self._moved(start, length, third), clock=3)
        self._end_rates = first, fourth
        mean = [(a + d + (b + c) * 2.0) * (1 / 6) for a, b, c, d in zip(first, second, third, fourth)]
        return self._moved(start, length, mean)

    def errors_and_middle(self) -> tuple[list[Value], list[Value]]:
        """Returns, for a step of RK4, its errors by a formula of order 3, and the states half way."""
        end, length = self.next_states(), self._block[self._columns.length[0]]
        (first, fourth), last = self._end_rates, self._rates(end, clock=3)
        errors = [abs(a - b) * length * (1 / 6) for a, b in zip(fourth, last)]
        by_element = zip(self._held_states, end, first, last)
        return errors, self.plain([(x + y) * 0.5 + (a - b) * length * 0.125 for x, y, a, b in by_element])

    def next_states(self) -> list[Value]:
        """Returns those of the next stage, as a path holds them. A flow without noise takes a step of RK4."""
        change, length = self._network.of_states("change"), self._block[self._columns.length[0]]
        if self._next_states is None and self._network.is_yearly:
            self._next_states = list(map(_held, self._by_element(), self.rows(change)))
        elif self._next_states is None:
            is_noisy = self._model.n_sources
            self._next_states = self._noisy_step(change, length) if is_noisy else self._runge_kutta_step(length)
        return self._next_states

    def marked(self, states: Sequence[Value]) -> list[Value]:
        """Returns the states with NaN for any that has run out."""
        return [
            x if state.is_signed or state.stays else where(x < 0.0, math.nan, x)
            for state, x in zip(self._by_element(), states)
        ]


def _held(state: State, value: Value) -> Value:
    return greater(0.0, value) if state.stays else value
