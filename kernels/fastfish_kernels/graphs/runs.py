"""Runs of a network, as arrays that can be taken through some moments and read."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Column, Mask
from ..compiler.rows import RowProgram
from ..compiler.trace import where
from ..integrate.runs import Settings, Status
from .adaptive import SETTINGS, Adaptive
from .evaluation import Evaluation
from .moments import Moments
from .network import Network
from .noisy import Noisy
from .run_code import Memory, Motion, RunCode, Yearly


@dataclass(frozen=True)
class Inputs:
    """The parameters of runs that lie along two axes. Each array broadcasts to its rows and that `shape`."""

    network: Network
    shape: tuple[int, int]
    given: Array
    moves: Array | None = None  # of the parameters, if the runs carry derivatives

    @classmethod
    def of(cls, network: Network, columns: Sequence[Column], shape: tuple[int, int]) -> "Inputs":
        """Returns the inputs of columns that are numbers or have two axes."""
        given = np.array(np.broadcast_arrays(*columns, np.zeros((1, 1)))[:-1], float)
        return cls(network, shape, given if len(columns) else np.empty((0, 1, 1)))

    def take(self, points: Array) -> "Inputs":
        """Returns the inputs of some runs along the first axis."""
        given = self.given[:, points] if self.given.shape[1] > 1 else self.given
        return replace(self, shape=(len(points), self.shape[1]), given=given)

    def by_each_parameter(self) -> "Inputs":
        """Returns inputs whose second axis has the derivatives by each of the network's `moved` parameters."""
        count = len(self.network.moved)
        return replace(self, shape=(self.shape[0], count), moves=np.eye(count)[:, None])

    def along(self, count: int) -> "Inputs":
        """Returns inputs whose second axis has so many derivatives, along which no parameter moves."""
        return replace(self, shape=(self.shape[0], count), moves=np.zeros((1, 1, 1)))

    @property
    def n_blocks(self) -> int:
        return 1 if self.moves is None else 2

    @property
    def ports(self) -> dict[str, Array | float]:
        return {"given": self.given, "moves": 0.0 if self.moves is None else self.moves}


@functools.lru_cache(maxsize=64)
def _start_program(network: Network, is_moved: bool) -> RowProgram:
    evaluation = Evaluation(network, is_moved)
    code = evaluation.code
    code.fill(is_valid := code.row(), 1.0)
    for rows, low, high in network.bounds:
        ends = code.constants(np.clip([low, high], -np.finfo(float).max, np.finfo(float).max))
        code.assign(is_valid, lambda x, a, b, so_far: where((x >= a) & (x <= b), so_far, 0.0), rows, *ends, is_valid)
    code.write("is_valid", is_valid)
    code.write("states", evaluation.with_tangents(network.of_states("initial")))
    return RowProgram(code)


def starts(inputs: Inputs) -> tuple[Array, Mask]:
    """Returns the first states, followed by any derivatives; and whether all parameters are within their bounds.

    An axis along which the runs do not differ has length 1.
    """
    rows, columns = np.broadcast_shapes(inputs.given.shape[1:], np.shape(inputs.ports["moves"])[1:], (1, 1))
    states = np.empty((inputs.n_blocks * inputs.network.n_states, rows, columns))
    is_valid = np.empty((1, rows, columns))
    program = _start_program(inputs.network, inputs.moves is not None)
    program({**inputs.ports, "states": states, "is_valid": is_valid}, (rows, columns))
    return states, is_valid[0] > 0


def motion_of(run: RunCode, is_random: bool, has_floor: bool = False) -> Motion:
    if run.network.is_yearly:
        return Yearly(run, has_floor)
    return Noisy(run) if is_random else Adaptive(run)


@functools.lru_cache(maxsize=64)
def _run_program(network: Network, saved: bytes, is_moved: bool, is_random: bool, has_floor: bool) -> RowProgram:
    run = RunCode(Evaluation(network, is_moved, is_random))
    motion = motion_of(run, is_random, has_floor)
    if isinstance(motion, Adaptive):
        motion.restart()
    run.code.read("count", count := run.code.row())
    run.read_run()
    run.through_moments(motion, count, np.frombuffer(saved, np.int64))
    run.write_run()
    return RowProgram(run.code)


def settings_port(settings: Settings) -> Array:
    return np.array([getattr(settings, name) for name in SETTINGS], float)[:, None, None]


def calm_draws(network: Network, moments: Moments) -> Array:
    """Returns the port of the draws for runs without noise."""
    return np.broadcast_to(network.medians[:, None, None], (len(moments), len(network.medians), 1, 1))


class GraphRuns:
    """Runs that have reached some moment. `states` has their rows, then those of any derivatives."""

    def __init__(self, inputs: Inputs, states: Array, memory: Memory, settings: Settings) -> None:
        self.inputs = inputs
        self.states = states
        self.memory = memory
        self.settings = settings
        self.floor: float | None = None  # see `Yearly`

    @classmethod
    def start(cls, inputs: Inputs, settings: Settings, t_start: float, is_valid: Mask = True) -> "GraphRuns":
        network = inputs.network
        states, is_within_bounds = starts(inputs)
        n_conditions = sum(event.condition is not None for event in network.events)
        memory = Memory.at_start(len(network.limits), n_conditions, inputs.shape)
        memory.status[:] = np.where(is_within_bounds & is_valid, Status.OK, Status.INVALID)
        memory.t_stop[:] = t_start
        return cls(inputs, states, memory, settings)

    def take(self, points: Array) -> "GraphRuns":
        """Returns a copy of some runs along the first axis."""
        states = self.states[:, points] if self.states.shape[1] > 1 else self.states.copy()
        memory = Memory(self.memory.rows[:, points], len(self.memory.reached))
        return GraphRuns(self.inputs.take(points), states, memory, self.settings)

    def put(self, points: Array, source: "GraphRuns") -> None:
        self.states[:, points] = source.states
        self.memory.rows[:, points] = source.memory.rows

    def without_accumulators(self) -> "GraphRuns":
        """Returns a copy without accumulators, limits or derivatives. Its second axis has the first run alone."""
        network = self.inputs.network
        inputs = Inputs(network.without_accumulators, (self.inputs.shape[0], 1), self.inputs.given)
        states = self.states[: network.n_states, :, :1][network.by_element("is_dynamic")]
        rows = np.delete(self.memory.rows[..., :1], self.memory.rows_of_limits, axis=0)
        return GraphRuns(
            inputs, np.broadcast_to(states, (len(states), *inputs.shape)).copy(), Memory(rows, 0), self.settings
        )

    @property
    def status(self) -> Array:
        return self.memory.status.astype(np.int8)

    def ran_out(self) -> Mask:
        """Returns, by element and run, whether that element ended the run as depleted."""
        network = self.inputs.network
        is_negative = self.states[: network.n_states] < 0
        return is_negative & ~network.by_element("is_signed")[:, None, None] & (self.memory.status == Status.DEPLETED)

    def advance(self, moments: Moments, saved: Array, draws: Array | None = None) -> tuple[Array, Array]:
        """Returns the status and the `saved` rows at each saved moment. Derivatives follow the rows.

        `draws` is by moment and draw, and then broadcasts to the runs. Without them there is no noise. Values mean
        nothing once a run has failed.
        """
        is_random = draws is not None
        inputs = self.inputs
        shape = inputs.shape
        rows = np.asarray(saved, np.int64).tobytes()
        program = _run_program(inputs.network, rows, inputs.n_blocks > 1, is_random, self.floor is not None)
        values = np.empty((int(moments.is_saved.sum()), 1 + inputs.n_blocks * len(saved), *shape))
        states = self.states if self.states.shape[1:] == shape else np.empty((len(self.states), *shape))
        ports = {
            **inputs.ports,
            "settings": settings_port(self.settings),
            "floor": self.floor or 0.0,
            "count": float(len(moments)),
            "moments": moments.table(),
            "draws": calm_draws(inputs.network, moments) if draws is None else draws,
            "states": self.states,
            "memory": self.memory.rows,
            "saved": values,
            "new states": states,
            "new memory": self.memory.rows,
        }
        if math.prod(shape):
            program(ports, shape)
        self.states = states
        return values[:, 0].astype(np.int8), values[:, 1:]
