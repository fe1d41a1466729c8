"""Keeps a stock that falls by hundreds of orders of magnitude from becoming zero, so that it can come back.

A *stock* is a set of elements that nothing else feeds. Once it is very rare its dynamics are linear, and it has no
effect on the others. So it is held at a floor, and its *depth* is the logarithm of how far it really is below that.
"""

import math

import numpy as np

from ..arrays import Array
from ..compiler import elementary
from ..compiler.trace import Value, equal, greater, lesser, where
from .evaluation import Evaluation
from .network import Network

FLOOR = 1e-100
LOG_FLOOR = math.log(FLOOR)
# A stock that is this high after one step or event has been fed, and has left its depth.
_FED = 1e-40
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
