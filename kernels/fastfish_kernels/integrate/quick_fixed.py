"""Fixed steps for the runs to which nothing unusual happens. All lanes move together, and are judged only afterwards.

Where the route allows, they go without logarithms or in single precision. Unsound runs are left to `fixed`.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array, Mask
from ..compiler.elementary import rough_reciprocal
from ..compiler.program import Arguments, Loop, traced_once
from ..compiler.schedule import Carried
from ..compiler.target import host
from ..compiler.trace import Inputs, Value, equal, greater, largest, lesser, lift, single, unknowns, where
from .accuracy.differences import CHECKPOINT_SHARE
from .equations import Coordinate, Equations, Flow
from .fixed import EXP_DEGREE, Stretch, advance_fixed, lowest_of, stretches
from .methods.base import Attempt, Method, StepStart
from .problem import Problem
from .runs import Runs, Settings, Status

# A stock that rises this many times above its lowest needs a logarithm, since the depth of its fall now matters.
_RECOVERY = 1e4
# A stock without a logarithm is kept above this, so that a recovery would show. By precision: double, then single.
_FLOORS = {False: 1e-280, True: 1e-30}
# A run is sound if its values stay below the reciprocal of this, and each has been above it or is zero.
_SMALLEST = {False: 1e-100, True: 1e-15}
# A step of no more operations than this is short enough for the CPU to overlap with the next vector's.
_SHORT_STEP = 130
# Rates of more operations than this make a long step.
_LONG_RATES = 120


def _flow(equations: Equations, method: Method, avoids_logarithms: bool) -> Flow:
    return equations.flow_without_logarithms() if avoids_logarithms else equations.flow(False, method.is_implicit)


def _unlogged_rows(equations: Equations, flow: Flow) -> list[int]:
    return [i for i, usual in enumerate(equations.flow().kinds) if usual != flow.kinds[i]]


def can_save_on_steps(equations: Equations, method: Method) -> bool:
    """Returns whether fixed steps may be in single precision."""
    flow = equations.flow()
    return flow.never_switches and method.has_single_form and not flow.layout.n_directions


def can_avoid_logarithms(equations: Equations) -> bool:
    """Returns whether there are logarithms, and all are of states that cannot be negative."""
    if Coordinate.LOG not in equations.flow().kinds:
        return False
    flow = equations.flow_without_logarithms()
    return all(flow.kinds[i] == Coordinate.POSITIVE for i in _unlogged_rows(equations, flow))


def _shape(flow: Flow, is_paired: bool) -> dict[str, int]:
    """Returns the quickest `vectors` and `turn_length` of a loop, as measured.

    A long step takes few vectors, since more would outgrow the CPU's registers and its cache of decoded instructions.
    """
    size = len(flow.rates.nodes)
    is_interleaved = is_paired or Coordinate.LOG in flow.kinds
    turn_length = 1 if is_interleaved else _SHORT_STEP if 4 * size < _SHORT_STEP else 16
    fewest = 2 if host().width == 8 else 1
    vectors = fewest if size > _LONG_RATES else 2 if is_paired or len(flow.kinds) > 4 else 4
    return {"vectors": vectors, "turn_length": turn_length}


@traced_once
def _loop(equations: Equations, method: Method, avoids_logarithms: bool, is_single: bool, is_paired: bool) -> Loop:
    """Returns a loop that takes as many steps as its stride. Its "margin" turns negative if a run needs more care.

    If it `is_paired`, "y" takes each step in two halves and "coarse" takes it whole. "apart" is their worst difference.
    """
    flow = _flow(equations, method, avoids_logarithms)
    n, unlogged, inputs = len(flow.kinds), _unlogged_rows(equations, flow), Inputs()
    counts = {"y": n, "troughs": len(unlogged), "margin": 1, "coarse": n * is_paired, "apart": int(is_paired)}
    first = {name: inputs.rows(name, count) for name, count in counts.items()}
    now = {name: unknowns(count) for name, count in counts.items()}
    p, initial = inputs.rows("p", equations.n_parameters), inputs.rows("initial", n)
    start, h, (taken,) = inputs.one("start"), inputs.one("h"), unknowns(1)
    t, rounded = start + taken * h, single if is_single else lift

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(time, point, p, EXP_DEGREE)

    def stepped(y: list[Value], t: Value, h: Value) -> Attempt:
        # Sums over time stay in double precision.
        y = [rounded(value) if i in flow.drivers else value for i, value in enumerate(y)]
        return method.attempt(StepStart(equations, False, flow, rates, t, y, p, EXP_DEGREE, is_single), h)

    whole = stepped(now["coarse" if is_paired else "y"], t, h)
    new = stepped(stepped(now["y"], t, h * 0.5).y, t + h * 0.5, h * 0.5).y if is_paired else list(whole.y)
    coarse = whole.y if is_paired else []
    # A state that swings does not forget its roundings. Kahan's summation carries each into the next step.
    swinging = [i for i in flow.drivers if flow.kinds[i] == Coordinate.SIGNED and is_single and not is_paired]
    roundings = []
    for i, lost in zip(swinging, unknowns(len(swinging))):
        old, change = single(now["y"][i]), whole.change[i] + single(lost)
        new[i] = old + change
        roundings.append((lost, 0.0, change - (new[i] - old)))
    margin, troughs = lowest_of(flow, new, rounded(now["margin"][0])), []
    for i, trough in zip(unlogged, map(rounded, now["troughs"])):
        new[i] = greater(where(equal(initial[i], 0.0), 0.0, _FLOORS[is_single]), new[i])
        margin = lesser(trough * _RECOVERY - new[i], margin)
        troughs.append(lesser(new[i], trough))
    updated = {"y": new, "troughs": troughs, "margin": [margin], "coarse": coarse, "apart": []}
    if is_paired:
        per_size = {i: rough_reciprocal(abs(new[i]) + abs(initial[i]) * CHECKPOINT_SHARE) for i in flow.drivers}
        gaps = (abs(new[i] - coarse[i]) * (1.0 if flow.kinds[i] == Coordinate.LOG else per_size[i]) for i in per_size)
        updated["apart"] = [largest([*gaps, rounded(now["apart"][0])])]
    carried: Carried = [*(row for name in now for row in zip(now[name], first[name], updated[name])), *roundings]
    if -1 in flow.rates.reads(range(n)):
        carried = [*carried, (taken, 0.0, taken + 1.0)]
    name = f"{method.name} at {'two fixed steps' if is_paired else 'a fixed step'}, quickly"
    return Loop(name, inputs, carried, lift(1.0), now, **_shape(flow, is_paired))  # type: ignore[arg-type]


class QuickSteps:
    """Takes runs from their start. If it `is_paired`, a "coarse" run goes along, in steps twice as long."""

    def __init__(self, runs: Runs, settings: Settings, is_paired: bool = False) -> None:
        self._runs, self._route = runs, settings.route
        self.flow = flow = _flow(runs.equations, settings.solver, self._route.avoids_logarithms)
        self._unlogged = unlogged = _unlogged_rows(runs.equations, flow)
        savings = self._route.avoids_logarithms, self._route.is_single
        self._loop = _loop(runs.equations, settings.solver, *savings, is_paired)
        count, y = len(runs.t), runs.initial.copy() if unlogged else runs.y
        notes = {"margin": np.zeros((1, count)), "apart": np.zeros((int(is_paired), count))}
        self.carried = {"y": y, "troughs": y[unlogged], "coarse": y.copy() if is_paired else y[:0], **notes}

    def take(self, calls: Iterable[Stretch]) -> None:
        runs, count = self._runs, len(self._runs.t)
        for start, h, steps in calls:
            given: Arguments = {**self.carried, "p": runs.p, "initial": runs.initial, "start": start, "h": h}
            runs.lane_steps += self._loop.take_steps(given, count, steps, updated=self.carried)
            runs.steps += steps
            runs.busy_steps += steps * count
            runs.operations += steps * count * self._loop.step_cost
            runs.h[:] = h

    def values(self, run: str = "y") -> Array:
        """A stock that has sunk to its floor is given as zero, and would go on from the floor."""
        y = self.carried[run]
        values = self.flow.values.evaluate(0.0, y, self._runs.p) if Coordinate.LOG in self.flow.kinds else y.copy()
        for i in self._unlogged:
            values[i][np.abs(values[i]) < 2 * _FLOORS[self._route.is_single]] = 0.0
        return values

    def finish(self, t: float, values: Array) -> Mask:
        """Leaves the runs at this time, with these `values`. Returns which are sound. The others are of no more use."""
        runs, y, route = self._runs, self.carried["y"], self._route
        if self._unlogged:
            runs.y = runs.equations.flow().coordinates.evaluate(0.0, y, runs.p)
        runs.t[:] = t
        sizes, smallest = np.maximum(np.abs(runs.initial), np.abs(values)), _SMALLEST[route.is_single]
        is_resolved = (sizes > smallest) | (sizes == 0) | (not route.is_single and not route.avoids_logarithms)
        is_in_range = ((sizes < 1 / smallest) & is_resolved & np.isfinite(y)).all(axis=0)
        return is_in_range & (self.carried["margin"][0] >= 0) & (runs.status == Status.OK)


def advance_by_route(problem: Problem, runs: Runs, targets: Array, settings: Settings) -> Array:
    """Does what `advance_fixed` does, but as quickly as the route allows. `runs` are those of the problem."""
    if runs.equations.flow().schedule.waits.keys:
        return advance_fixed(runs, targets, settings)
    steps, series = QuickSteps(runs, settings), np.empty((len(runs.y), len(targets), len(runs.t)))
    with np.errstate(all="ignore"):
        for sample, calls in enumerate(stretches(targets, settings)):
            steps.take(calls)
            series[:, sample] = steps.values()
        unsound = np.flatnonzero(~steps.finish(targets[-1], series[:, -1]))
    if len(unsound):
        again = problem.take(unsound).start(settings)
        series[..., unsound] = advance_fixed(again, targets, settings)
        runs.put(unsound, again)
        runs.add_work(again)
    return series
