"""Times to save when the user names none: even ones for a table, and enough for a picture to show every jump."""

import math

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array

from .._errors import warn
from .._model.parameters import event_parameters, event_periods, resolve
from .._model.series_use import firing_times
from .plan import Plan
from .request import end_of

# A picture of more points than this has no line for each.
_MOST_POINTS = 12

# These are the most firings that are drawn, without replicates and with them.
_FIRINGS = (4000, 600)

# So many further times are spread between the firings, without replicates and with them.
_SCATTERED = (3000, 300)

# A value is drawn this share of the run before each firing, which makes the jump upright.
_JUST_BEFORE = 1e-7

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def _scattered(count: int) -> Array:
    """Returns shares that cover 0 to 1 evenly, but keep step with no cycle."""
    return (np.arange(count) + np.arange(1, count + 1) ** 2 * _GOLDEN_RATIO % 1) / count


def picture_times(plan: Plan) -> Array | None:
    """Returns the plan's times with more between them and at its events; or None if its own will do."""
    spec, options = plan.spec, plan.request.options
    has_replicates = bool(plan.request.sampling)
    start = spec.t_start
    end = end_of(spec, options)
    if spec.time_step or plan.grid.size > _MOST_POINTS or options.times is None or (has_replicates and spec.autonomous):
        return None
    firings = [np.empty(0)]
    for point in range(plan.grid.size):
        given = {name: float(np.ravel(c)[point % np.size(c)]) for name, c in plan.grid.columns().items()}
        values = {name: float(value) for name, value in resolve(spec, given, event_parameters(spec)).items()}
        found = (firing_times(event, values, start, end) for event in spec.events.values())
        firings += [times for times in found if times is not None]
    jumps = np.unique(np.concatenate(firings))
    if len(jumps) > (most := _FIRINGS[has_replicates]):
        jumps = jumps[(_scattered(most) * len(jumps)).astype(int)]
    between = start + (end - start) * _scattered(_SCATTERED[has_replicates])
    just_before = jumps - _JUST_BEFORE * (end - start)
    return np.unique(np.concatenate([options.times, jumps, just_before, between]).clip(start, end))


def warn_of_missed_events(plan: Plan) -> None:
    """Warns if the plan's even times are too far apart to show what its periodic events do."""
    spec, times = plan.spec, plan.request.options.times
    assert times is not None
    if spec.time_step:  # it is saved at all its steps
        return
    spacing = times[1] - times[0]
    values = resolve(spec, plan.grid.sample(_MOST_POINTS)[0], event_parameters(spec))
    for name, period in event_periods(spec, values).items():
        # A map has one value for each period. Other models also change between their events.
        if np.min(period) * (1 + TYPED_SLACK) < (spacing if spec.is_map else 2 * spacing):
            warn(
                f"the {len(times)} saved times are {spacing:g} apart and event {name!r} comes every "
                f"{np.min(period):g}, so they may meet only one phase of a cycle. Choose others with --times."
            )
            return
