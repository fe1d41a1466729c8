"""A network near some states: its rates or its map over one period, and their Jacobian times a vector."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..compiler.rows import RowProgram
from ..compiler.trace import where
from .adaptive import Adaptive
from .evaluation import Evaluation
from .moments import Moments
from .network import Network
from .run_code import RunCode
from .runs import GraphRuns, calm_draws, motion_of, settings_port

# In the Jacobian of a flow, a state that is held at zero decays at this rate.
HELD_RATE = 1e3


def declared_sizes(network: Network, *states: Array) -> Array:
    """Returns, by point and element, the largest size in the element's declared state; or 1."""
    counts = [len(state.rows) for state in network.states]
    sizes = np.maximum.reduceat(np.nan_to_num(np.fmax.reduce(np.abs(states))), np.cumsum([0, *counts[:-1]]), axis=1)
    return np.where(sizes > 1e-150, sizes, 1.0).repeat(counts, axis=1)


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
            evaluation.assign(
                rates[stays],
                lambda y, f: where((y <= 0.0) & (f < 0.0), y * -HELD_RATE, f),
                states[stays],
                written[stays],
            )
            share = code.constants(np.array([1 / term]))
            code.assign(moved, lambda v, slope, h, share: v + slope * (h * share), vector, slopes, gain, share)
        code.copy(vector, moved if order else slopes)
    for port, result in (("image", rates), ("product", vector), ("total", total)):
        code.write(port, result)
    return RowProgram(code)


@dataclass(frozen=True)
class Linearised:
    """The dynamics of some runs, which have no accumulators. Vectors are by point and state.

    `cycle` has the moments of one period, after a first one at which nothing moves. Unless it `is_map`, time has no
    part, the period is only a time to follow runs for, and equilibria are those of the rates.
    """

    runs: GraphRuns
    cycle: Moments
    is_map: bool
    units: Array  # by point and state: the size of its whole declared state

    @property
    def network(self) -> Network:
        return self.runs.inputs.network

    @property
    def period(self) -> float:
        return float(self.cycle.stop[-1] - self.cycle.stop[0])

    @property
    def noise(self) -> float:
        """The relative error of one evaluation."""
        return self.runs.settings.rtol if self.is_map and not self.network.is_yearly else 1e-15

    def take(self, points: Array) -> "Linearised":
        return replace(self, runs=self.runs.copy(points), units=self.units[points])

    def _call(
        self, x: Array, vectors: Array, times: int, gain: Array | float, order: int, moves: Array | None
    ) -> list[Array]:
        """Returns the image, the product and the total. Like the vectors, they are by point, direction and state."""
        shape = np.broadcast_shapes(x.shape, vectors.shape)
        inputs = self.runs.inputs.along(shape[1])
        results = {name: np.empty(shape) for name in ("image", "product", "total")}
        cycle = replace(self.cycle, is_read=self.cycle.is_read & (np.arange(len(self.cycle)) < len(self.cycle) - 1))
        ports = {
            **(inputs if moves is None else replace(inputs, moves=moves)).ports,
            **{name: array.transpose(2, 0, 1) for name, array in {"x": x, "vector": vectors, **results}.items()},
            "times": float(times),
            "gain": np.reshape(gain, (-1, 1)),
            "count": float(len(cycle)),
            "moments": cycle.table(),
            "draws": calm_draws(self.network, cycle),
            "memory": self.runs.memory.rows,
            "settings": settings_port(self.runs.settings),
        }
        if len(x):
            (_map_program(self.network) if self.is_map else _rates_program(self.network, order))(ports, inputs.shape)
        return list(results.values())

    def products(self, x: Array, vectors: Array) -> tuple[Array, Array]:
        """Returns the next states, or the rates; and the Jacobian times the vectors, by point, direction and state."""
        image, products, _ = self._call(x[:, None], vectors, 1, 1.0, 0, None)
        return image[:, 0], products

    def changes(self, x: Array) -> Array:
        """Returns what is zero at an equilibrium, for states by point, trial and state."""
        image = self._call(x, np.zeros((1, 1, x.shape[-1])), 1, 1.0, 0, None)[0]
        return image - x if self.is_map else image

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

    def periods(self, count: int) -> Moments:
        return self.cycle.take(np.append(0, np.tile(np.arange(1, len(self.cycle)), count)))
