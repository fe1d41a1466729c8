"""Keeps a stock that falls by hundreds of orders of magnitude from becoming zero, so that it can come back.

A *stock* is a set of elements that nothing else feeds. Once it is very rare its dynamics are linear, and it has no
effect on the others. So it is held at a floor, and its *depth* is the logarithm of how far it really is below that.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..compiler import elementary
from ..compiler.ops import Op
from ..compiler.trace import Value, equal, greater, lesser, where
from .evaluation import Evaluation
from .network import ZERO_ROW, Network, State, joined_rows

FLOOR = 1e-100
LOG_FLOOR = math.log(FLOOR)
# A stock that is this high after one step or event has been fed, and has left its depth.
_FED = 1e-40
# A new value below this may have lost digits, or all of itself.
_UNDERFLOWING = 1e-250
# In a run that probes, the floors of the stocks differ by up to this logarithm.
_PROBING_SPREAD = 40.0


def true_logarithms(network: Network, states: Array, depths: Array) -> Array:
    """Returns the logarithms of the sizes of states that have their elements along the first axis."""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(states)) + by_element(network, depths)


def by_element(network: Network, depths: Array) -> Array:
    return np.concatenate([depths, np.zeros((1, *depths.shape[1:]))])[network.by_element("stocks")]


def held_at_floor(network: Network, logarithms: Array) -> tuple[Array, Array]:
    """Returns the sizes of the states and the depths that have these `true_logarithms`."""
    stocks = network.by_element("stocks")
    tops = np.full((network.n_stocks, *logarithms.shape[1:]), -np.inf)
    np.maximum.at(tops, stocks[stocks >= 0], logarithms[stocks >= 0])
    depths = np.where(tops > -np.inf, np.minimum(tops - LOG_FLOOR, 0.0), 0.0)
    return np.exp(logarithms - by_element(network, depths)), depths


class RareStocks:
    """Writes the code for that. If it `probes`, the floors are others, which shows whether they matter."""

    def __init__(self, evaluation: Evaluation, probes: bool) -> None:
        self._evaluation = evaluation
        self._code = code = evaluation.code
        network = evaluation.network
        stocks = network.by_element("stocks")
        self._rows, self._stocks = network.of_states("rows")[stocks >= 0], stocks[stocks >= 0]
        self.depths, self._tops, self._factors = (code.rows(network.n_stocks) for _ in range(3))
        spread = _PROBING_SPREAD * probes * ((np.arange(network.n_stocks) + 1) * 0.618 % 1)
        self.log_floors = code.constants(LOG_FLOOR - spread)
        self._held = code.rows(len(self._rows))

    def rescale(self, flags: int) -> None:
        """Gives each stock its new depth, in the lanes of the flags."""

        def rescaled(top: Value, depth: Value, log_floor: Value, is_set: Value) -> list[Value]:
            kept = where((top > 0.0) & (top < _FED), depth, 0.0)
            new = where(top > 0.0, lesser(elementary.log(top) + kept - log_floor, 0.0), 0.0)
            is_unchanged = equal(is_set, 0.0) | equal(new, kept)
            return [where(is_unchanged, 1.0, elementary.exp(kept - new)), where(is_set > 0.0, new, depth)]

        self._code.fill(self._tops, 0.0)
        self._code.assign(self._tops[self._stocks], greater, self._rows, self._tops[self._stocks])
        self._code.assign([self._factors, self.depths], rescaled, self._tops, self.depths, self.log_floors, flags)
        self._scale()

    def _scale(self) -> None:
        self._evaluation.assign(self._rows, lambda x, factor: x * factor, self._rows, self._factors[self._stocks])

    def show_true_values(self) -> None:
        self._evaluation.copy(self._held, self._rows)
        self._code.assign(self._factors, elementary.exp, self.depths)
        self._scale()

    def hold_again(self) -> None:
        self._evaluation.copy(self._rows, self._held)


class Plunges:
    """Gives a stock of one element that plunges in a single step or event its depth, from its new value's logarithm.

    Each of the `sets` is a state, the rows of its new values, and those of their logarithms if it has any.
    """

    def __init__(
        self, evaluation: Evaluation, rare: RareStocks | None, sets: Iterable[tuple[State, Array, Array | None]]
    ) -> None:
        self._evaluation = evaluation
        self._code = code = evaluation.code
        network = evaluation.network
        alone = network.of_states("rows")[network.is_alone]
        found = [np.array([s.rows, new, logs, s.stocks]) for s, new, logs in sets if rare and logs is not None]
        rows = np.concatenate([np.empty((4, 0), np.int64), *found], axis=1)
        self._old, self._new, self._logarithms, stocks = rows[:, np.isin(rows[0], alone)]
        self._depths = rare.depths[stocks] if rare else stocks
        self._falls, self._any = code.rows(len(stocks)), code.row()

    def hold_new_values(self) -> None:
        """Puts new values that have underflowed at the floor. They must have been computed."""
        if not len(self._falls):
            return

        def plunges(old: Value, new: Value) -> Value:
            return (old > 0.0) & (new >= 0.0) & (new < _UNDERFLOWING)

        def fall(old: Value, new: Value, log: Value) -> Value:
            return where(plunges(old, new) & (log > -math.inf), log - LOG_FLOOR, 0.0)

        def held(new: Value, log: Value, fall: Value) -> Value:
            return where(fall < 0.0, Value(Op.EXP, log - fall), new)

        code, old, new = self._code, self._old, self._new
        so_far = joined_rows([ZERO_ROW, *[self._any] * (len(old) - 1)])
        code.assign(self._any, lambda old, new, so_far: where(plunges(old, new), 1.0, so_far), old, new, so_far)
        with code.only_if_any(self._any):
            self._evaluation.compute(self._logarithms)
            code.assign(self._falls, fall, old, new, self._logarithms)
            self._evaluation.assign(new, held, new, self._logarithms, self._falls)

    def deepen(self, flags: int) -> None:
        """Adds the falls to the depths, in the lanes that are about to take the new values."""
        if len(self._falls):
            with self._code.only_if_any(self._any):
                read = self._depths, self._falls, flags
                self._code.assign(self._depths, lambda depth, fall, is_set: depth + fall * is_set, *read)
