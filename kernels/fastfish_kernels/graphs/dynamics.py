"""The equations of a network, as its long term asks for them."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..arrays import Array, Mask
from ..integrate.runs import Status
from ..longrun.equilibria.characteristic import DelayedJacobians
from ..longrun.equilibria.found import Spectrum
from ..longrun.futures.dynamics import MOST_STEPS_IN_A_PERIOD, Dynamics
from ..times import next_whole_period
from .iterative import iterated_moves, may_be_singular
from .leading import leading_eigenvalues
from .moments import Between, Moments
from .network import Network
from .products import HELD_RATE, Products, declared_sizes
from .runs import GraphRuns, RunParameters, starts

# Up to these numbers of states, the whole matrix is the quicker way: for maps, and for rates.
_DENSE_MAP = 48
_DENSE_RATES = 128
# An equilibrium under seasons has an error of about this tolerance. Without them, runs only need the next.
_SEASONAL_RTOL = 1e-11
_RTOL = 1e-7
# A search for all equilibria tries so many groups of states, each with and without the others.
_MOST_GROUPS = 6


def _groups(network: Network) -> tuple[Array, bool]:
    """Returns a few groups: each declared state within each stock, or else as a whole; and whether any joins stocks."""
    stocks = network.by_element("stocks")
    declared = np.repeat(np.arange(len(network.states)), [len(state.rows) for state in network.states])
    groups = np.unique([declared, stocks], axis=1, return_inverse=True)[1].ravel()
    groups = groups if groups.max() < _MOST_GROUPS else declared.clip(max=_MOST_GROUPS - 1)
    return groups, np.unique([groups, stocks], axis=1).shape[1] > groups.max() + 1


class GraphDynamics(Dynamics):
    """`Products` have their points first, so the arrays are turned on the way."""

    unresolved = 1e-6

    def __init__(self, runs: GraphRuns, between: Between, period: float, can_catch: bool) -> None:
        """Takes the runs, which are at their end and have no accumulators, to the next whole period. That may be 0."""
        self.network = network = runs.inputs.network
        initial = np.broadcast_to(starts(runs.inputs)[0][..., 0], runs.states.shape[:2])
        super().__init__(network.by_element("is_signed"), initial, runs.settings)
        n, span = len(initial), runs.settings.span
        self.is_periodic, self.period = bool(period), np.full(initial.shape[1], period)
        self.can_catch, self.has_kink = can_catch, network.has_kink
        self.can_wipe = can_catch or network.has_kink or bool(network.events)
        self.has_pieces = self.is_periodic and not network.is_yearly
        self.is_small = n <= (_DENSE_MAP if period else _DENSE_RATES)
        if n > _MOST_GROUPS:
            self.groups, self.hides_faces = _groups(network)

        self.runs, self._between, self._period = runs, between, period
        self._origin = float(next_whole_period(span, period)) if period else span
        rtol = min(runs.settings.rtol, _SEASONAL_RTOL if period else _RTOL)
        self.noise = rtol if self.has_pieces else self.noise
        runs.settings, runs.memory.steps[:] = replace(runs.settings, rtol=rtol, stride=1.0), 0.0
        runs.advance(between(np.array([span, max(span, self._origin)])), np.empty(0, int))
        self.memory = runs.copy(np.arange(initial.shape[1])).memory
        self.memory.status[:] = Status.OK
        self.cycle = self._moments(0, 1)
        self.memory.steps[:], settings = 0.0, replace(runs.settings, max_steps=MOST_STEPS_IN_A_PERIOD)
        self.n_delays = len(network.lags)
        self.products = Products(
            runs.inputs.at_rest(), self.memory.rows, settings, self.cycle, bool(period), self.noise
        )

    def _moments(self, first: float, last: float) -> Moments:
        """Returns those between two shares of the period. The last is not read, as the first of the next is."""
        moments = self._between(self._origin + (self._period or self._origin / 16) * np.array([first, last]))
        moments.is_read[-1] = moments.is_saved[:] = False
        return moments

    def time_after(self, periods: int) -> float:
        return self._origin + periods * self._period

    def units(self, scale: Array) -> Array:
        return declared_sizes(self.network, scale)

    def changes(self, points: Array, x: Array) -> Array:
        image = self.products.take(points).products(x.T, np.zeros((1, 1, len(x))))[0].T
        return image - x if self.is_periodic else image

    def jacobians(self, points: Array, x: Array, units: Array, piece: tuple[float, float] = (0, 1)) -> list[Array]:
        products, sizes = self.products.take(points), self.sizes(x, units)
        products = products if piece == (0, 1) else replace(products, cycle=self._moments(*piece))
        image, columns = products.products(x.T, sizes.T[:, None] * np.eye(len(x)))
        # NumPy is quick only if the longest axis is the innermost.
        order: Literal["C", "F"] = "C" if len(points) > len(x) else "F"
        return [np.asarray(image.T, order=order), np.divide(columns.T, sizes, order=order)]

    def delayed_jacobians(self, points: Array, x: Array, units: Array) -> DelayedJacobians:
        return self.products.take(points).delayed_jacobians(x, self.sizes(x, units))[1]

    def parameter_slopes(self, points: Array, x: Array) -> Array:
        return self.products.take(points).parameter_slopes(x.T).transpose(1, 2, 0)

    def iterated_moves(self, points: Array, x: Array, side: Array, sizes: Array) -> Array:
        if self.is_small:
            return super().iterated_moves(points, x, side, sizes)
        return iterated_moves(self.products.take(points), x.T.copy(), side.T.copy(), sizes.T.copy()).T

    def iterated_leading(self, points: Array, x: Array, units: Array, counted: Mask) -> tuple[Array, Array]:
        return leading_eigenvalues(self.products.take(points), x.T.copy(), units.T.copy(), counted.T)

    def may_have_totals(self, points: Array, x: Array, scale: Array) -> Mask:
        if self.is_small:
            return super().may_have_totals(points, x, scale)
        return may_be_singular(self.products.take(points), x.T.copy(), self.units(scale).T.copy())

    def spectrum(self, points: Array, x: Array, units: Array, counted: Mask = True) -> Spectrum:
        eigen = super().spectrum(points, x, units, counted)
        if not self.is_periodic and self.network.by_element("stays").all():  # it is at zero in a finite time
            eigen.leading[np.abs(eigen.leading + HELD_RATE) < 1e-9] = -np.inf
        return eigen

    def gains(self, inputs: RunParameters, x: Array, turn: int) -> Array:
        """Returns what the accumulators of these inputs gain in a unit of time, in a period that begins at x."""
        is_dynamic = inputs.network.by_element("is_dynamic")
        runs = GraphRuns.start(inputs.at_rest(), self.runs.settings, 0.0)
        runs.states = np.zeros((len(is_dynamic), *inputs.shape))
        runs.states[is_dynamic, :, 0], runs.memory.held[:] = x, self.memory.held
        if not self.is_periodic:
            now = replace(self.cycle.resumed(0, 0), is_saved=np.ones(1, bool))
            return runs.advance(now, inputs.network.of_states("change")[~is_dynamic])[1][0, ..., 0]
        runs.advance(self._moments(turn, turn + 1), np.empty(0, int))
        return np.where(runs.status == Status.OK, runs.states[~is_dynamic, :, 0], np.nan) / self._period
