"""Looks at runs that have used up their budget of steps, to find why they are slow.

A run may be stiff, have a state that is dying out, have an event that fires without end, or be hopeless.
"""

import numpy as np

from ..arrays import Array
from .equations import Coordinate
from .events import MOST_FIRINGS
from .methods.base import Method
from .progress import FIRST_REVIEW, RunsUnderWay
from .rescue import fastest_decay
from .runs import Status

# The implicit method is tried for this many steps.
_TRIAL = 120

# With fewer steps to go, trying it cannot pay.
_WORTH_A_TRIAL = 1000

# A state that falls by this factor between two reviews is dying, and has a straight logarithm.
_DYING = 1e-4

# A run is given up early if, at its pace, it would pass its limit of steps this many times over.
_HOPELESS = 100

# Fewer steps do not tell that pace, since a stiff run may still be finding its method.
_TELLING_STEPS = 10_000

# Firings between two reviews that are enough to tell their pace.
_MANY_FIRINGS = 20


class Reviewer:
    def __init__(self, progress: RunsUnderWay, explicit: Method) -> None:
        self._progress, self._runs, self._explicit = progress, progress.runs, explicit
        self._explicit_step = np.zeros(len(self._runs.t))  # the mean length, before a trial of the implicit method
        self._looks_for_dying = progress.end_of_rest > 0
        self._last_y = self._runs.y.copy() if self._looks_for_dying else self._runs.y

    def review(self, points: Array, in_logs: bool, stiff: bool, gained: Array, steps: Array, firings: Array) -> None:
        """Decides how these runs go on.

        Since their last halt, they have `gained` so much time in so many steps and firings of each event.
        """
        self._end_endless_events(points, firings, gained)
        is_within_limit = self._progress.steps[points] < self._progress.settings.max_steps
        going_on, mean_step = points[is_within_limit], (gained / steps)[is_within_limit]
        steps_left = self._progress.time_left(going_on) / mean_step
        self._renew_budgets(going_on, steps_left)
        if stiff:
            self._runs.stiff[going_on] = mean_step > self._implicit_cost * self._explicit_step[going_on]
        else:
            self._try_implicit(going_on, in_logs, mean_step, steps_left)
        if self._looks_for_dying:
            self._take_logarithms_of_dying(points, in_logs, stiff)

    @property
    def _implicit_cost(self) -> float:
        """The cost of an implicit step in explicit ones, as measured."""
        return 2 + len(self._runs.y) / 8

    def _end_endless_events(self, points: Array, firings: Array, gained: Array) -> None:
        """Ends them now, since an event that arms itself again at once would reach its limit only after a long time."""
        most = firings.max(axis=0, initial=0)
        will_pass_limit = most * self._progress.time_left(points) > MOST_FIRINGS * gained
        self._runs.status[points[(most > _MANY_FIRINGS) & will_pass_limit]] = Status.ENDLESS_EVENT

    def _renew_budgets(self, points: Array, steps_left: Array) -> None:
        """Lets each run take as many steps again as it has taken, unless it is hopeless."""
        progress = self._progress
        steps = progress.steps[points]
        limit = progress.settings.max_steps
        progress.budget[points] = np.minimum(np.maximum(steps, FIRST_REVIEW), limit - steps)
        is_pace_known = steps > max(limit / 20, _TELLING_STEPS)
        progress.give_up(points[is_pace_known & (steps_left > _HOPELESS * limit)])
        progress.rest_by[points] = progress.end_of_rest

    def _try_implicit(self, points: Array, in_logs: bool, mean_step: Array, steps_left: Array) -> None:
        """Gives some steps of the implicit method to runs that may be stiff. They keep it for as long as it pays."""
        is_long = steps_left > _WORTH_A_TRIAL * self._implicit_cost
        points = points[is_long]
        mean_step = mean_step[is_long]
        steps_left = steps_left[is_long]
        looks_stiff = fastest_decay(self._runs, points, in_logs) * mean_step > self._explicit.stiffness_threshold
        nears_limit = steps_left > self._progress.settings.max_steps / 2
        may_slide_on_threshold = bool(self._runs.equations.flow(in_logs).crossings.keys)
        is_tried = looks_stiff | nears_limit | may_slide_on_threshold
        self._runs.stiff[points[is_tried]] = True
        self._explicit_step[points[is_tried]] = mean_step[is_tried]
        self._progress.budget[points[is_tried]] = _TRIAL

    def _take_logarithms_of_dying(self, points: Array, in_logs: bool, stiff: bool) -> None:
        is_positive = [kind == Coordinate.POSITIVE for kind in self._runs.equations.flow(in_logs, stiff).kinds]
        y, before = self._runs.y[:, points], self._last_y[:, points]
        self._last_y[:, points] = y
        is_dying = (y > 0) & (y < _DYING * before)
        self._runs.set_in_logs(points[is_dying[is_positive].any(axis=0)], True)
