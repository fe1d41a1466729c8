"""Fixed steps without logarithms, or in single precision, for the runs that can do without the usual care."""

import numpy as np

from ..arrays import Array, Mask
from ..compiler.program import Arguments, Loop, traced_once
from ..compiler.schedule import Carried
from ..compiler.trace import Inputs, Value, equal, greater, lesser, lift, single, unknowns, where
from .equations import Coordinate, Equations, Flow
from .fixed import EXP_DEGREE, advance_fixed, loop_shape, stretches
from .methods.base import Method, StepStart
from .problem import Problem
from .runs import Runs, Settings, Status

# A stock that rises this many times above its lowest needs a logarithm, since the depth of its fall now matters.
_RECOVERY = 1e4
# A stock without a logarithm is kept above this, so that a recovery would show. By precision: double, then single.
_FLOORS = {False: 1e-280, True: 1e-30}
# A run is sound if its values stay below the reciprocal of this, and each has been above it or is zero.
_SMALLEST = {False: 1e-100, True: 1e-15}


def _flow(equations: Equations, avoids_logarithms: bool) -> Flow:
    return equations.flow_without_logarithms() if avoids_logarithms else equations.flow()


def _unlogged_rows(equations: Equations, flow: Flow) -> list[int]:
    return [i for i, usual in enumerate(equations.flow().kinds) if usual != flow.kinds[i]]


def can_step_quickly(equations: Equations, method: Method) -> bool:
    flow = equations.flow()
    return flow.never_switches and method.has_single_form and not flow.layout.n_directions


def can_avoid_logarithms(equations: Equations) -> bool:
    """Returns whether there are logarithms, and all are of states that cannot be negative."""
    if Coordinate.LOG not in equations.flow().kinds:
        return False
    flow = equations.flow_without_logarithms()
    return all(flow.kinds[i] == Coordinate.POSITIVE for i in _unlogged_rows(equations, flow))


@traced_once
def _loop(equations: Equations, method: Method, avoids_logarithms: bool, is_single: bool) -> Loop:
    """Returns a loop that takes as many steps as its stride. Its "margin" turns negative if a run needs more care."""
    flow = _flow(equations, avoids_logarithms)
    unlogged = _unlogged_rows(equations, flow)
    inputs = Inputs()
    counts = {"y": len(flow.kinds), "troughs": len(unlogged), "margin": 1}
    first = {name: inputs.rows(name, count) for name, count in counts.items()}
    now = {name: unknowns(count) for name, count in counts.items()}
    p = inputs.rows("p", equations.n_parameters)
    start = inputs.one("start")
    h = inputs.one("h")
    (taken,) = unknowns(1)
    rounded = single if is_single else lift

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(time, point, p, EXP_DEGREE)

    # Sums over time stay in double precision.
    y = [rounded(value) if i in flow.drivers else value for i, value in enumerate(now["y"])]
    new = method.attempt(StepStart(equations, False, flow, rates, start + taken * h, y, p, EXP_DEGREE, is_single), h).y
    margin = rounded(now["margin"][0])
    for value in (value for value, kind in zip(new, flow.kinds) if kind == Coordinate.POSITIVE):
        margin = lesser(value, margin)
    troughs = []
    for i, trough in zip(unlogged, map(rounded, now["troughs"])):
        new[i] = greater(where(equal(first["y"][i], 0.0), 0.0, _FLOORS[is_single]), new[i])
        margin = lesser(trough * _RECOVERY - new[i], margin)
        troughs.append(lesser(new[i], trough))
    updated = {"y": new, "troughs": troughs, "margin": [margin]}
    carried: Carried = [row for name in now for row in zip(now[name], first[name], updated[name])]
    if -1 in flow.rates.reads(range(len(new))):
        carried = [*carried, (taken, 0.0, taken + 1.0)]
    return Loop(
        f"{method.name} at a fixed step, quickly", inputs, carried, lift(1.0), now, **loop_shape(len(new), is_single)
    )


def _advance_quickly(runs: Runs, targets: Array, settings: Settings) -> tuple[Array, Mask]:
    """Returns the values by row, target and point, and which runs are sound. The others are left in no useful state.

    A stock that has sunk to its floor is saved as zero, and would go on from the floor.
    """
    route = settings.route
    equations = runs.equations
    flow = _flow(equations, route.avoids_logarithms)
    unlogged = _unlogged_rows(equations, flow)
    loop = _loop(equations, settings.solver, route.avoids_logarithms, route.is_single)
    count = len(runs.t)
    y = runs.initial.copy() if unlogged else runs.y
    carried = {"y": y, "troughs": y[unlogged], "margin": np.zeros((1, count))}
    series = np.empty((len(y), len(targets), count))
    for sample, calls in enumerate(stretches(targets, settings)):
        for start, h, steps in calls:
            given: Arguments = {**carried, "p": runs.p, "start": start, "h": h}
            runs.lane_steps += loop.take_steps(given, count, steps, updated=carried)
            runs.steps += steps
            runs.busy_steps += steps * count
            runs.operations += steps * count * loop.step_cost
        series[:, sample] = flow.values.evaluate(0.0, y, runs.p) if Coordinate.LOG in flow.kinds else y
    if unlogged:
        runs.y = equations.flow().coordinates.evaluate(0.0, y, runs.p)
    runs.t[:] = targets[-1]
    runs.h[:] = settings.dt
    sizes = np.maximum(np.abs(runs.initial), np.abs(series[:, -1]))
    smallest = _SMALLEST[route.is_single]
    is_in_range = (sizes < 1 / smallest) & ((sizes > smallest) | (sizes == 0)) & np.isfinite(y)
    for i in unlogged:
        series[i][series[i] < 2 * _FLOORS[route.is_single]] = 0.0
    return series, is_in_range.all(axis=0) & (carried["margin"][0] >= 0) & (runs.status == Status.OK)


def advance_by_route(problem: Problem, runs: Runs, targets: Array, settings: Settings) -> Array:
    """Does what `advance_fixed` does, but as quickly as the route allows. `runs` are those of the problem."""
    if not (settings.route.avoids_logarithms or settings.route.is_single):
        return advance_fixed(runs, targets, settings)
    with np.errstate(all="ignore"):
        series, is_sound = _advance_quickly(runs, targets, settings)
    if len(unsound := np.flatnonzero(~is_sound)):
        again = problem.take(unsound).start(settings)
        series[..., unsound] = advance_fixed(again, targets, settings)
        runs.put(unsound, again)
        runs.add_work(again)
    return series
