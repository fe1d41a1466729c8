"""Lists the instants of the schedule beforehand, since random runs cannot choose their steps as they go."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Column, parts_of, take
from ...compiler.program import Arguments, Loop, Targets, traced_once
from ...compiler.schedule import Carried
from ...compiler.trace import Inputs, any_of, flag, lesser, lift, unknowns, where
from ...errors import InputError
from ...times import slack
from ..equations import Diffusion, Equations
from ..events import MOST_FIRINGS, next_times
from ..schedule import Schedule, StepAhead

# A wave or a pulse is looked for at this many times.
_PROBES = 4096

# A step may take this share of its time scale.
_SHARE_OF_SCALE = 0.5

# One run may have this many instants.
_MOST_INSTANTS = 2 * MOST_FIRINGS

# Where draws give each run its own, those of a point may have this many together.
_MOST_INSTANTS_IN_ALL = 20_000_000


def timing_parameters(equations: Equations, diffusion: Diffusion) -> list[int]:
    """Returns the numbers of the parameters that the instants depend on."""
    formulas = [diffusion.schedule.waits, diffusion.schedule.clock_size]
    formulas += [event.due for event in equations.flow().events if event.due]
    if diffusion.schedule.curved_sides.keys:
        formulas.append(diffusion.schedule.time_scales)
    return sorted({k for some in formulas for k in some.read_parameters})


def longest_steps(schedule: Schedule, p: Sequence[Column], span: float, count: int) -> Array:
    """Returns, by point, the longest step that resolves each wave and pulse in time."""
    formulas, found = schedule.time_scales, np.full(count, np.inf)
    for points in parts_of(np.arange(count), 8) if formulas.keys else ():
        times = np.tile(np.linspace(0, span, _PROBES), len(points))
        states = np.broadcast_to(1.0, (formulas.n_states, len(times)))
        scales = formulas.evaluate(times, states, take(p, points.repeat(_PROBES)))
        found[points] = np.fmin.reduce(scales.reshape(len(scales), len(points), _PROBES), (0, 2), initial=np.inf)
    return _SHARE_OF_SCALE * found


@dataclass(frozen=True)
class Instants:
    """The instants of several timings, each a set of values of the parameters. They are sorted by timing, then time."""

    timing: Array  # by instant: the number of the timing that it belongs to
    time: Array  # by instant
    firing: Array  # by event with set times, and instant: the number of its firing then, or 0
    clock_size: Array  # by timing: the size of the numbers that times are computed from, which sets their rounding


@traced_once
def _searcher(equations: Equations, diffusion: Diffusion) -> Loop:
    """Returns a loop that halts at each instant, with its time and whether each event is due.

    It closes in on a curved switch in several rounds. Once it is past the `span`, it halts in every round.
    """
    flow = equations.flow()
    schedule = diffusion.schedule
    inputs = Inputs()
    first_t, span = inputs.one("t"), inputs.one("span")
    y = [lift(1.0)] * len(flow.kinds)
    p = inputs.rows("p", equations.n_parameters)
    t, longest, halt = unknowns(3)
    ahead = StepAhead(schedule, t, y, p)
    event_times = list(next_times(flow, ahead.stretch, y, p).values())
    end = lesser(ahead.next_switch, t + longest)
    for time in event_times:
        end = lesser(time, end)
    late = schedule.stretch_after(end, p).late
    overshoots = ahead.overshoots(end)
    is_due = [time <= late for time in event_times]
    is_instant = any_of([*is_due, ahead.next_straight_switch <= late, ahead.changes_side(late), end > span])
    due = unknowns(len(is_due))
    carried: Carried = [
        (t, first_t, where(overshoots, t, end)),
        (longest, span, where(overshoots, (end - t) * 0.5, span)),
        (halt, 0.0, flag(is_instant & ~overshoots)),
        *((variable, 0.0, flag(update)) for variable, update in zip(due, is_due)),
    ]
    return Loop("search for instants", inputs, carried, halt, {"t": t, "due": due}, vectors=1)


def list_instants(equations: Equations, diffusion: Diffusion, p: Sequence[Column], count: int, span: float) -> Instants:
    """Returns the instants of `count` timings, from time 0, which always is one, to the span."""
    flow, zero = equations.flow(), np.zeros(count)
    loop = _searcher(equations, diffusion)
    timed = [event.due for event in flow.events if event.due]
    clock_size = diffusion.schedule.clock_size.evaluate(0.0, np.empty((0, count)), p)[0]
    last = span + slack(zero + span, clock_size)
    margin = slack(zero, clock_size)
    y = np.ones((flow.layout.size, count))
    due_at_start = [next_time.evaluate(-2 * margin, y, p)[0] <= margin for next_time in timed]
    t = zero
    # Each batch is an array by result of the loop, instant and timing.
    batches = [np.array([zero, *due_at_start])[:, None]]
    while span and (t <= last).any():
        listed = sum(batch.shape[1] for batch in batches)
        if listed > _MOST_INSTANTS or listed * count > _MOST_INSTANTS_IN_ALL:
            limit = f"{_MOST_INSTANTS:,}" if count == 1 else f"{_MOST_INSTANTS_IN_ALL:,} for all its draws together"
            raise InputError(f"a run has more events, corners and seasons than the limit of {limit}")
        size = max(min(listed, _MOST_INSTANTS_IN_ALL // (4 * count)), 4)
        batches.append(np.empty((1 + len(timed), size, count)))
        given: Arguments = {"t": t, "span": span, "p": p}
        loop(given, count, targets=Targets(np.zeros(size), np.zeros(count, np.int64), batches[-1]))
        t = batches[-1][0, -1]
    times, *due = np.concatenate(batches, axis=1).swapaxes(1, 2)
    is_within = times <= last[:, None]
    firing = np.array([(flags * flags.cumsum(axis=1))[is_within] for flags in due], np.int32)
    return Instants(np.nonzero(is_within)[0], times[is_within], firing.reshape(len(timed), is_within.sum()), clock_size)
