"""A network near some states: its rates or its map over one period, and their Jacobian times a vector."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..compiler.rows import RowProgram
from ..compiler.trace import equal, where
from ..integrate.runs import Settings, Status
from ..longrun.equilibria.characteristic import DelayedJacobians
from .adaptive import Adaptive
from .evaluation import Evaluation
from .moments import Moments
from .network import Network
from .run_code import RunCode
from .runs import RunParameters, calm_draws, delays_of, motion_of, settings_port

# In the Jacobian of a flow, a state that is held at zero decays at this rate.
HELD_RATE = 1e3


def declared_sizes(network: Network, x: Array) -> Array:
    """Returns, by element and point, the largest size in the element's declared state; or 1."""
    counts = [len(state.rows) for state in network.states]
    sizes = np.maximum.reduceat(np.nan_to_num(np.abs(x)), np.cumsum([0, *counts[:-1]]))
    return np.where(sizes > 1e-150, sizes, 1.0).repeat(counts, axis=0)


@functools.lru_cache(maxsize=64)
def _map_program(network: Network) -> RowProgram:
    """Returns a program that applies the map's Jacobian so many `times`, with a `gain`, and sums what it is given."""
    run = RunCode(evaluation := Evaluation(network, is_moved=True), depleted=-np.inf)
    code = run.code
    motion = motion_of(run)
    vector = evaluation.tangents.of(run.states)
    base, total = (code.rows(len(vector)) for _ in range(2))
    count, times, gain = map(int, code.rows(3))
    for port, rows in (("count", count), ("times", times), ("gain", gain), ("x", base), ("vector", vector)):
        code.read(port, rows)
    code.fill(total, 0.0)
    with code.repeated(times):
        code.assign([run.states, total], lambda x, v, total: [x, total + v], base, vector, total)
        for port in ("memory", "moments", "draws"):
            code.rewind(port)
        run.read_memory()
        assert run.rare
        code.fill(run.rare.depths, 0.0)
        if isinstance(motion, Adaptive):
            motion.restart()
        run.through_moments(motion, count, saved=None)
        with code.only_if_any(run.was_rare):
            run.rare.show_true_values()
        code.assign(vector, lambda v, gain: v * gain, vector, gain)
    if not network.is_yearly:  # a period that was not finished has no image
        code.assign(run.states, lambda y, end: where(equal(end, Status.STEP_LIMIT), np.nan, y), run.states, run.status)
    for port, written in (("image", run.states), ("product", vector), ("total", total)):
        code.write(port, written)
    return RowProgram(code)


@functools.lru_cache(maxsize=64)
def _rates_program(network: Network, order: int) -> RowProgram:
    """Returns the same for the series of exp(gain*Jacobian), to this order. Order 0 stands for the Jacobian itself."""
    evaluation = Evaluation(network, is_moved=True)
    code = evaluation.code
    states, written = map(network.of_states, ("rows", "change"))
    stays = network.by_element("stays")
    moved = evaluation.tangents.of(states)
    rates, vector, total = (code.rows(len(states)) for _ in range(3))
    slopes = evaluation.tangents.follow(rates)
    times, gain = map(int, code.rows(2))
    for port, rows in (("times", times), ("gain", gain), ("x", states), ("vector", vector)):
        code.read(port, rows)
    code.fill(total, 0.0)
    with code.repeated(times):
        code.assign([moved, total], lambda v, total: [v, total + v], vector, total)
        for term in range(max(order, 1), 0, -1):
            evaluation.compute(written)
            evaluation.copy(rates[~stays], written[~stays])
            read = states[stays], written[stays]
            evaluation.assign(rates[stays], lambda y, f: where((y <= 0.0) & (f < 0.0), y * -HELD_RATE, f), *read)
            share = code.constants(np.array([1 / term]))
            code.assign(moved, lambda v, slope, h, share: v + slope * (h * share), vector, slopes, gain, share)
        code.copy(vector, moved if order else slopes)
    for port, result in (("image", rates), ("product", vector), ("total", total)):
        code.write(port, result)
    return RowProgram(code)


@dataclass(frozen=True)
class Products:
    """The Jacobians of some points without accumulators, known by their products. Vectors are by point and state."""

    inputs: RunParameters
    memory: Array  # the rows of the runs' `Memory`
    settings: Settings
    cycle: Moments  # of a map's period, after a first one at which nothing moves
    is_map: bool
    noise: float  # the relative error of one evaluation

    @property
    def network(self) -> Network:
        return self.inputs.network

    def take(self, points: Array) -> "Products":
        return replace(self, inputs=self.inputs.take(points), memory=self.memory.take(points, 1))

    def _call(
        self, x: Array, vectors: Array, times: int, gain: Array | float, order: int, moves: Array | None
    ) -> list[Array]:
        """Returns the image, the product and the total. Like the vectors, they are by point, direction and state."""
        shape = np.broadcast_shapes(x.shape, vectors.shape)
        inputs = self.inputs.along(shape[1])
        results = {name: np.empty(shape) for name in ("image", "product", "total")}
        ports = {
            **(inputs if moves is None else replace(inputs, moves=moves)).ports,
            **{name: array.transpose(2, 0, 1) for name, array in {"x": x, "vector": vectors, **results}.items()},
            "times": float(times),
            "gain": np.reshape(gain, (-1, 1)),
            "count": float(len(self.cycle)),
            "moments": self.cycle.table(),
            "draws": calm_draws(self.network, self.cycle),
            "memory": self.memory,
            "settings": settings_port(self.settings),
        }
        if len(x):
            (_map_program(self.network) if self.is_map else _rates_program(self.network, order))(ports, inputs.shape)
        return list(results.values())

    def products(self, x: Array, vectors: Array) -> tuple[Array, Array]:
        """Returns the next states, or the rates; and the Jacobian times the vectors, by point, direction and state."""
        image, products, _ = self._call(x[:, None], vectors, 1, 1.0, 0, None)
        return image[:, 0], products

    def delayed_jacobians(self, x: Array, sizes: Array, offsets: Array | None = None) -> tuple[Array, DelayedJacobians]:
        """Returns the next states or the rates, and their Jacobians. All arrays end in the points.

        The earlier states may have `offsets` from the present ones, by delay, state and point.
        """
        network, (n, count) = self.network, x.shape
        n_delays = len(network.lags)
        inputs = replace(self.inputs, lag_weights=np.eye(1 + n_delays)[1:].repeat(n, axis=1)[:, None])
        if offsets is not None and n_delays:
            by_lag = zip(np.pad(offsets, [(0, 0), (0, 1), (0, 0)]), network.lags)
            of_lags = np.concatenate([rows[network.states_of(lag.sources)] for rows, lag in by_lag])
            inputs = replace(inputs, lag_offsets=of_lags[..., None])
        directions = np.tile(sizes.T[:, None] * np.eye(n), (1 + n_delays, 1))
        image, columns = replace(self, inputs=inputs).products(x.T, directions)
        slopes = columns.reshape(count, 1 + n_delays, n, n).transpose(1, 3, 2, 0) / sizes
        delays = delays_of(inputs) / (network.time_step or 1.0)
        return image.T, DelayedJacobians(slopes[0], slopes[1:] - slopes[0], delays)

    def parameter_slopes(self, x: Array) -> Array:
        """Returns the derivatives of the next states or the rates, by point, `moved` parameter and state."""
        count = len(self.network.moved)
        return self._call(x[:, None], np.zeros((1, count, x.shape[-1])), 1, 1.0, 0, np.eye(count)[:, None])[1]

    def powers(self, x: Array, vector: Array, times: int, gain: Array, order: int) -> tuple[Array, Array]:
        """Returns M**times times the vector, and the sum of all lower powers times it.

        For a map, M is `gain` times the Jacobian. For rates, it is a step of length `gain`, of this order.
        """
        _, product, total = self._call(x[:, None], vector[:, None], times, gain, order, None)
        return product[:, 0], total[:, 0]
