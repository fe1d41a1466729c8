"""Runs of a network, as arrays that can be taken through some moments and read."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, Column, Mask
from ..compiler.ops import Op
from ..compiler.records import run_with_records
from ..compiler.rows import RowProgram
from ..compiler.trace import Value, where
from ..integrate.runs import Settings, Status
from ..times import TYPED_SLACK
from .adaptive import SETTINGS, Adaptive
from .evaluation import Evaluation
from .history import record_width
from .memory import Memory
from .moments import Moments
from .network import Network
from .noisy import Noisy
from .run_code import Motion, RunCode
from .yearly import Yearly

# A saved value below this is zero.
_UNDERFLOW = 1e-290


@dataclass(frozen=True)
class RunParameters:
    """The parameters of runs that lie along two axes. Each array broadcasts to its rows and that `shape`."""

    network: Network
    shape: tuple[int, int]
    given: Array
    moves: Array | None = None  # of the parameters, if the runs carry derivatives
    start: Array | None = None  # by element and point, in place of the model's own unless it is NaN
    # For a network at rest: by delay, how much of a change its earlier values take; and by each of those, an offset.
    lag_weights: Array | float = 1.0
    lag_offsets: Array | float = 0.0

    @classmethod
    def of(cls, network: Network, columns: Sequence[Column], shape: tuple[int, int]) -> "RunParameters":
        """Returns the inputs of columns that are numbers or have two axes."""
        given = np.empty((len(columns), *np.broadcast_shapes((1, 1), *set(map(np.shape, columns)))))
        for row, column in zip(given, columns):
            row[...] = column
        return cls(network, shape, given)

    def take(self, points: Array) -> "RunParameters":
        """Returns the inputs of some runs along the first axis."""
        given = self.given.take(points, 1) if self.given.shape[1] > 1 else self.given
        start = None if self.start is None else self.start[:, points]
        return replace(self, shape=(len(points), self.shape[1]), given=given, start=start)

    def without_accumulators(self) -> "RunParameters":
        """Returns the inputs of the dynamic states alone, without derivatives."""
        start = None if self.start is None else self.start[self.network.by_element("is_dynamic")]
        return RunParameters(self.network.without_accumulators, (self.shape[0], 1), self.given, None, start)

    def at_rest(self) -> "RunParameters":
        return replace(self, network=self.network.at_rest)

    def by_each_parameter(self) -> "RunParameters":
        """Returns inputs whose second axis has the derivatives by each of the network's `moved` parameters."""
        count = len(self.network.moved)
        return replace(self, shape=(self.shape[0], count), moves=np.eye(count)[:, None])

    def along(self, count: int) -> "RunParameters":
        """Returns inputs whose second axis has so many derivatives, along which no parameter moves."""
        return replace(self, shape=(self.shape[0], count), moves=np.zeros((1, 1, 1)))

    @property
    def n_blocks(self) -> int:
        return 1 if self.moves is None else 2

    @property
    def ports(self) -> dict[str, Array | float]:
        of_lags = {"lag weights": self.lag_weights, "lag offsets": self.lag_offsets}
        return {"given": self.given, "moves": 0.0 if self.moves is None else self.moves, **of_lags}


@functools.lru_cache(maxsize=64)
def _start_program(network: Network, is_moved: bool) -> RowProgram:
    evaluation = Evaluation(network, is_moved)
    code = evaluation.code
    code.fill(is_valid := code.row(), 1.0)
    for rows, low, high in network.bounds:
        ends = code.constants(np.clip([low, high], -np.finfo(float).max, np.finfo(float).max))
        code.assign(is_valid, lambda x, a, b, so_far: where((x >= a) & (x <= b), so_far, 0.0), rows, *ends, is_valid)

    def with_valid_delay(delay: Value, so_far: Value) -> Value:
        steps = delay * (network.time_step and 1 / network.time_step)
        is_whole = abs(steps - Value(Op.RINT, steps)) <= steps * TYPED_SLACK
        return where((delay >= 0.0) & (delay < math.inf) & is_whole, so_far, 0.0)

    code.assign(is_valid, with_valid_delay, network.delays, is_valid)
    code.write("is_valid", is_valid)
    code.write("states", evaluation.with_tangents(network.of_states("initial")))
    return RowProgram(code)


def starts(inputs: RunParameters) -> tuple[Array, Mask]:
    """Returns the first states, followed by any derivatives; and whether all parameters are within their bounds.

    An axis along which the runs do not differ has length 1.
    """
    rows, columns = np.broadcast_shapes(inputs.given.shape[1:], np.shape(inputs.ports["moves"])[1:], (1, 1))
    states = np.empty((inputs.n_blocks * inputs.network.n_states, rows, columns))
    is_valid = np.empty((1, rows, columns))
    program = _start_program(inputs.network, inputs.moves is not None)
    program({**inputs.ports, "states": states, "is_valid": is_valid}, (rows, columns))
    if inputs.start is not None:
        chosen = np.pad(inputs.start, [(0, len(states) - len(inputs.start)), (0, 0)], constant_values=np.nan)[..., None]
        states = np.where(np.isnan(chosen), states, chosen)
    return states, is_valid[0] > 0


@functools.lru_cache(maxsize=64)
def _delays_program(network: Network) -> RowProgram:
    (code := Evaluation(network, is_moved=False).code).write("delays", network.delays)
    return RowProgram(code)


def delays_of(inputs: RunParameters) -> Array:
    """Returns them by `Lag` and point, for the first run of each."""
    delays = np.empty((len(inputs.network.lags), inputs.shape[0], 1))
    if delays.size:
        first = RunParameters(inputs.network, (inputs.shape[0], 1), inputs.given[..., :1])
        _delays_program(inputs.network)({**first.ports, "delays": delays}, first.shape)
    return delays[..., 0]


def motion_of(run: RunCode) -> Motion:
    if run.network.is_yearly:
        return Yearly(run)
    return Noisy(run) if run.evaluation.is_random else Adaptive(run)


@functools.lru_cache(maxsize=64)
def _run_program(
    network: Network, saved: bytes, is_moved: bool, is_random: bool, is_single: bool, probes: bool
) -> RowProgram:
    run = RunCode(Evaluation(network, is_moved, is_random, is_single), probes=probes)
    motion = motion_of(run)
    if isinstance(motion, Adaptive):
        motion.restart()
        run.no_gap, motion.gives_up_early = motion.resolution(), True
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


@dataclass
class GraphRuns:
    """Runs that have reached some moment. `states` has their rows, then those of any derivatives."""

    inputs: RunParameters
    states: Array
    depths: Array  # by stock; see `rare.py`
    memory: Memory
    settings: Settings
    t_start: float
    probes: bool = False
    seed: int = 0
    is_single: bool = False  # for runs with noise; see `Evaluation`
    kept: Array = field(default_factory=lambda: np.zeros(1))  # the records of their history. Copies share it.

    @classmethod
    def start(cls, inputs: RunParameters, settings: Settings, t_start: float, is_valid: Mask = True) -> "GraphRuns":
        network = inputs.network
        states, is_within_bounds = starts(inputs)
        memory = Memory.at_start(network, inputs.shape)
        memory.status[:] = np.where(is_within_bounds & is_valid, Status.OK, Status.INVALID)
        memory.t_stop[:] = t_start
        return cls(inputs, states, np.zeros((network.n_stocks, 1, 1)), memory, settings, t_start)

    def copy(self, points: Array) -> "GraphRuns":
        """Returns a copy of some runs along the first axis."""
        states, depths = (
            rows.take(points, 1) if rows.shape[1] > 1 else rows.copy() for rows in (self.states, self.depths)
        )
        memory = Memory(self.memory.rows.take(points, 1), self.inputs.network)
        return replace(self, inputs=self.inputs.take(points), states=states, depths=depths, memory=memory)

    def put(self, points: Array, source: "GraphRuns") -> None:
        self.states[:, points], self.depths[:, points] = source.states, source.depths
        self.memory.rows[:, points] = source.memory.rows
        if self.inputs.network.lags:
            self.memory.kept_place[points] += len(self.kept)
            self.kept = np.concatenate([self.kept, source.kept])

    def add_work(self, source: "GraphRuns") -> None:
        """No pilot counts the work of a network."""

    def without_accumulators(self) -> "GraphRuns":
        """Returns a copy without accumulators, limits or derivatives. Its second axis has the first run alone."""
        network = self.inputs.network
        inputs = self.inputs.without_accumulators()
        dynamic = self.states[: network.n_states][network.by_element("is_dynamic")]
        shape = inputs.shape
        states, depths = (np.broadcast_to(rows[..., :1], (len(rows), *shape)).copy() for rows in (dynamic, self.depths))
        rows = np.delete(self.memory.rows[..., :1], self.memory.rows_of_limits, axis=0)
        return replace(self, inputs=inputs, states=states, depths=depths, memory=Memory(rows, inputs.network))

    @property
    def status(self) -> Array:
        """That of the first run of each point, as are the next."""
        return self.memory.status[:, 0].astype(np.int8)

    @property
    def steps(self) -> Array:
        return self.memory.steps[:, 0]

    @property
    def t(self) -> Array:
        return np.where(self.status == Status.OK, self.settings.span, self.memory.t_stop[:, 0] - self.t_start)

    def known_peaks(self) -> Array:
        return np.zeros((0, self.inputs.shape[0]))

    def ran_out(self) -> Mask:
        """Returns, by element and run, whether that element ended the run as depleted."""
        network = self.inputs.network
        is_negative = self.states[: network.n_states] < 0
        return is_negative & ~network.by_element("is_signed")[:, None, None] & (self.memory.status == Status.DEPLETED)

    def saved_in_blocks(self, moments: Moments, saved: Array) -> Array:
        """Advances runs without noise, and returns the `saved` rows by block, row, saved moment and point.

        The first block has the values, and each other a derivative. They are NaN once a run has failed.
        """
        status, values = self.advance(moments, saved)
        if (has_failed := status[:, None] != Status.OK).any():
            np.copyto(values, np.nan, where=has_failed)
        if self.inputs.n_blocks > 1:
            values = np.concatenate([values[:, : len(saved), :, :1], values[:, len(saved) :]], axis=-1)
        np.copyto(values, 0.0, where=(values > -_UNDERFLOW) & (values < _UNDERFLOW))
        return values.transpose(3, 1, 0, 2)

    def advance(self, moments: Moments, saved: Array, draws: Array | None = None) -> tuple[Array, Array]:
        """Returns the status and the `saved` rows at each saved moment. Derivatives follow the rows.

        `draws` is by moment and draw, and then broadcasts to the runs. Without them there is no noise. Values mean
        nothing once a run has failed.
        """
        inputs = self.inputs
        rows = np.asarray(saved, np.int64).tobytes()
        program = _run_program(
            inputs.network, rows, inputs.n_blocks > 1, draws is not None, self.is_single, self.probes
        )
        values = np.empty((int(moments.is_saved.sum()), 1 + inputs.n_blocks * len(saved), *inputs.shape))
        self.take_through(program, moments, {"saved": values}, draws)
        return values[:, 0].astype(np.int8), values[:, 1:]

    def take_through(
        self, program: RowProgram, moments: Moments, further: dict[str, Array | float], draws: Array | None = None
    ) -> None:
        """Advances the runs by a program that has some `further` ports."""
        inputs = self.inputs
        shape = inputs.shape
        states = self.states if self.states.shape[1:] == shape else np.empty((len(self.states), *shape))
        depths = self.depths if draws is not None else np.empty((len(self.depths), *shape))
        ports = {
            **inputs.ports,
            **further,
            "settings": settings_port(self.settings),
            "seed and replicate": np.array([np.full(shape[1], self.seed), np.arange(shape[1])], float)[:, None],
            "depths": self.depths,
            "new depths": depths,
            "count": float(len(moments)),
            "moments": moments.table(),
            "draws": calm_draws(inputs.network, moments) if draws is None else draws,
            "states": self.states,
            "memory": self.memory.rows,
            "new states": states,
            "new memory": self.memory.rows,
        }
        if math.prod(shape) and inputs.network.lags and not inputs.network.is_at_rest:
            width = record_width(inputs.network, draws is not None, inputs.n_blocks > 1)
            self.kept = run_with_records(program, ports | {"span": self.settings.span}, shape, width, self.kept)
        elif math.prod(shape):
            program(ports, shape)
        self.states, self.depths = states, depths
