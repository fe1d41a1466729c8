"""A batch of runs, with all that is needed to carry each one on."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column, take
from ..codes import Code
from .equations import ABSENT, LAYER, RAN_OUT, Coordinate, Equations
from .methods import METHODS
from .methods.base import Method

# The same arrays serve for a slice of all points and for a list of some.
Points = Array | slice


# The first step, as a share of the span. Step control corrects it within a few steps.
FIRST_STEP = 1e-3

# A plain state that is multiplied by more than exp of this could leave the range of a double.
_LARGEST_PLAIN_GROWTH = 100

# The members of `Runs` that hold one number for each point.
_OF_EACH_POINT = ("t", "since", "h", "status", "in_logs", "stiff", "steps")


@dataclass(frozen=True)
class Route:
    """One way to run all the points of a sweep. With step control, each is checked whichever it is."""

    # The first run of the check, if it has not the method and the tolerance of the settings.
    first_method: str | None = None
    first_rtol: float | None = None
    carries_bound: bool = True
    # Single precision, for the looser runs of the check or for fixed steps.
    is_single: bool = False
    # At a fixed step, only the runs that need logarithms get them.
    avoids_logarithms: bool = False
    # RK4 at about this many fixed steps checks twice as many, and leaves to step control only the runs in doubt.
    fixed_steps: int = 0
    # Runs of up to this many steps, to which nothing unusual happens, stay in compiled code from start to end.
    common_steps: int = 0
    # Only where each run goes is wanted. Its end is found roughly, and is `MISSED` if that leaves any doubt.
    is_for_labels: bool = False
    # What a run is expected to cost, in operations; or 0 if that is not known.
    operations: float = 0.0


class Status(Code):
    OK = 0
    DIVERGED = 1
    DEPLETED = 2
    STEP_LIMIT = 3
    INVALID = 4
    NOT_RUN = 5
    ENDLESS_EVENT = 6


@dataclass(frozen=True)
class Settings:
    span: float  # the length of the whole run, which sets the scale of time
    rtol: float
    method: str = "rk4"
    max_step: float = np.inf
    max_steps: int = 10_000_000
    dt: float | None = None
    accuracy: float | None = None  # of the whole run. `rtol` is then the tolerance that is tried first.
    chooses_method: bool = False  # where the tolerance is tight, the Taylor series stands in for `method`
    layer: float = LAYER
    stride: float = 1.0  # the share of the way between two saved times, or of any other limit, that a step may take
    route: Route = Route()
    is_single: bool = False  # explicit steps are in single precision, where the flow allows it

    @property
    def solver(self) -> Method:
        """The method of that name."""
        return METHODS[self.method]

    @property
    def rtol_of_rk4(self) -> float:
        """The same tolerance for RK4, which follows runs past their end. Its estimate has more margin than DOP853's."""
        return self.rtol * 10 if self.accuracy else self.rtol


@dataclass
class Runs:
    equations: Equations
    p: list[Column]
    y: Array  # in the coordinates of each point's own flow
    peak: Array  # the largest size so far of signed states and tangents
    t: Array
    since: Array  # the early edge of the present moment: what switches before it lies behind the run
    h: Array  # the length of the next step
    status: Array  # a `Status`
    in_logs: Array  # whether all non-negative states are integrated as logarithms
    stiff: Array  # whether the implicit method has taken over
    steps: Array  # how many have been taken
    initial: Array  # in the model's own coordinates
    busy_steps: int = 0  # of all points, with those of their checks
    lane_steps: int = 0  # the same, with idle lanes
    operations: float = 0.0  # of the busy steps, as a measure of their cost that is the same on any machine

    @classmethod
    def start(cls, equations: Equations, p: list[Column], initial: Array, settings: Settings) -> Runs:
        count, flow = initial.shape[1], equations.flow()
        positive = [kind == Coordinate.POSITIVE for kind in flow.kinds]
        y = flow.coordinates.evaluate(0.0, initial, p)
        usable = np.isfinite(y).all(axis=0) & (y[positive] >= 0).all(axis=0)
        return cls(
            equations.with_layer(settings.layer),
            p,
            y,
            peak=np.abs(y),
            t=np.zeros(count),
            since=np.full(count, -np.inf),
            h=np.full(count, FIRST_STEP * settings.span * settings.stride),
            status=np.where(usable, Status.OK, Status.INVALID).astype(np.int8),
            in_logs=np.zeros(count, bool),
            stiff=np.full(count, settings.solver.is_implicit),
            steps=np.zeros(count),
            initial=initial,
        )

    def known_peaks(self) -> Array:
        """The stepper keeps the peaks of tangents too, but in other coordinates."""
        peaks = np.abs(self.initial)
        signed = [i for i, kind in enumerate(self.equations.flow().kinds) if kind == Coordinate.SIGNED]
        peaks[signed] = np.fmax(peaks[signed], self.peak[signed])
        return peaks

    def copy(self, points: Array, equations: Equations | None = None, rows: Sequence[int] = ()) -> Runs:
        """Returns a copy of some runs. With other `equations`, it has only these `rows`."""
        arrays = (self.y, self.peak, self.initial)
        y, peak, initial = ((array[list(rows)] if equations else array).take(points, axis=1) for array in arrays)
        of_points = {name: getattr(self, name)[points] for name in _OF_EACH_POINT}
        return Runs(equations or self.equations, take(self.p, points), y, peak, initial=initial, **of_points)

    def put(self, points: Array, source: Runs) -> None:
        for name in ("y", "peak", *_OF_EACH_POINT):
            getattr(self, name)[..., points] = getattr(source, name)

    def add_work(self, other: Runs) -> None:
        self.busy_steps += other.busy_steps
        self.lane_steps += other.lane_steps
        self.operations += other.operations

    def groups(self, chosen: Array, by_method: bool = True) -> Iterator[tuple[bool, bool, Points]]:
        """Splits the chosen points by the program that serves them: all in logarithms or not, stiff or not."""
        is_stiff = self.stiff & by_method
        # The groups are fixed first, since the caller changes the runs as it goes.
        kinds = itertools.product((False, True), repeat=2)
        members = {(logs, stiff): chosen & (self.in_logs == logs) & (is_stiff == stiff) for logs, stiff in kinds}
        for (in_logs, stiff), is_member in members.items():
            if is_member.any():
                yield in_logs, stiff, slice(None) if is_member.all() else np.flatnonzero(is_member)

    def values(self) -> Array:
        """Returns the states and tangents in the model's own coordinates, by row and point."""
        values = self.equations.flow().values.evaluate(0.0, self.y, self.p)
        if self.in_logs.any():
            in_logs = np.flatnonzero(self.in_logs)
            from_logs = self.equations.flow(True).values
            values[:, in_logs] = from_logs.evaluate(0.0, self.y[:, in_logs], take(self.p, in_logs))
        return values

    def ran_out(self) -> Array:
        """Returns, by state and point, whether that state ended the run as depleted."""
        return (self.y[self.equations.flow().layout.states] == RAN_OUT) & (self.status == Status.DEPLETED)

    def _logged(self) -> Array:
        logged = np.empty(self.y.shape, bool)
        for in_logs, _, points in self.groups(np.ones(len(self.t), bool), by_method=False):
            logged[:, points] = self.equations.flow(in_logs).is_of_kind(Coordinate.LOG)
        return logged

    def logarithms(self) -> Array:
        """Returns the logarithms of the states' sizes, also where those sizes have underflowed."""
        with np.errstate(divide="ignore"):
            return np.maximum(np.where(self._logged(), self.y, np.log(np.abs(self.y))), ABSENT)

    def grow(self, logarithms: Array) -> None:
        """Multiplies the states by the exponentials of these."""
        could_leave_range = (~self._logged() & (np.abs(logarithms) > _LARGEST_PLAIN_GROWTH)).any(axis=0)
        self.set_in_logs(np.flatnonzero(could_leave_range & ~self.in_logs), True)
        self.y = np.where(self._logged(), self.y + logarithms, self.y * np.exp(logarithms))

    def set_in_logs(self, points: Array, in_logs: bool) -> None:
        if not len(points):
            return
        plain_flow, log_flow = self.equations.flow(), self.equations.flow(True)
        convert = log_flow.coordinates if in_logs else log_flow.values
        converted = convert.evaluate(0.0, self.y[:, points], take(self.p, points))
        for row in range(len(self.y)):
            state = log_flow.layout.state_of(row)
            if plain_flow.kinds[state] != log_flow.kinds[state]:
                self.y[row, points] = converted[row]
                self.peak[row, points] = np.abs(converted[row])
        self.in_logs[points] = in_logs
