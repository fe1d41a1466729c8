"""Finds out why a run cannot step on, and either ends it with a status or puts it back on its way."""

import numpy as np

from ..arrays import Array, Mask, take
from ..eigenvalues import eigenvalues
from .adaptive import LEAST_PLAIN_VALUE, SHORTEST
from .equations import ABSENT, RAN_OUT, Coordinate
from .failures import classify, racing, running_out, too_large
from .runs import Runs, Settings

# The rates of a stuck run are judged over this many of the shortest steps.
_INSTANT = 1e4

# A hop over a jump in the rates takes this many.
_HOP = 16

# A state races away if it changes by this share in that time.
_RACING = 1e-4

# It is about to be empty if it falls by this share.
_EMPTYING = 1e-2

# Decay times shortest step, above which stiffness explains why a run is stuck.
_STIFF = 1e-2

# A state below this is about to underflow.
NEAR_UNDERFLOW = 1e3 * LEAST_PLAIN_VALUE
# A level this near to zero, as a share of its size, is.
_ON_THRESHOLD = 1e-9


def _spectrum(runs: Runs, points: Array, in_logs: bool) -> tuple[Array, Array]:
    jacobian = runs.equations.flow_jacobian(in_logs, True)
    n = len(runs.y)
    if not len(points) or not jacobian.keys:
        return np.zeros((n, len(points))), np.zeros((n, len(points)))
    rows = [row for row, (_, column) in enumerate(jacobian.keys) if column < n]
    entries = jacobian.evaluate(runs.t[points], runs.y.take(points, 1), take(runs.p, points))[rows]
    return eigenvalues(n, [jacobian.keys[row] for row in rows], entries)


def fastest_decay(runs: Runs, points: Array, in_logs: bool, turning: bool = False) -> Array:
    """Returns, by run, the greatest rate at which a disturbance dies away. With `turning`, its frequency counts too."""
    if not len(points):
        return np.zeros(0)
    real, imag = _spectrum(runs, points, in_logs)
    return np.where((real < 0) & turning, np.hypot(real, imag), -real).max(axis=0)


def fastest_growth(runs: Runs, points: Array, in_logs: bool) -> Array:
    return _spectrum(runs, points, in_logs)[0].max(axis=0)


def _refill_or_leave_logarithms(runs: Runs, points: Array, added: Array, races: Array, hop: Array) -> None:
    """Helps runs in which a logarithm races, because its state is refilled from next to nothing or runs out.

    The first gets one Euler step in plain terms. For the second, the run goes back to its plain form.
    """
    t = runs.t[points]
    y = runs.y[:, points]
    p = take(runs.p, points)
    log_flow = runs.equations.flow(True)
    plain = np.where(added, log_flow.values.evaluate(t, y, p), y)
    f = runs.equations.flow().rates.evaluate(t, plain, p)
    refilled = (~races | (f > 0)).all(axis=0)
    runs.y[:, points] = np.where(races & refilled, log_flow.coordinates.evaluate(t, plain + hop * f, p), y)
    runs.t[points] += hop * refilled
    runs.set_in_logs(points[~refilled], False)


def log_sinking(runs: Runs) -> None:
    """Changes to logarithms the runs that start with a state that is about to underflow.

    They would never count as stuck, since near time 0 any step is long enough.
    """
    flow = runs.equations.flow()
    positive = [i for i, kind in enumerate(flow.kinds) if kind == Coordinate.POSITIVE]
    if len(points := np.flatnonzero(_near_underflow(runs.y[positive]).any(axis=0) & ~runs.in_logs)):
        y = runs.y[:, points]
        falling = flow.rates.evaluate(runs.t[points], y, take(runs.p, points)) <= 0
        runs.set_in_logs(points[(_near_underflow(y) & falling)[positive].any(axis=0)], True)


def _near_underflow(y: Array) -> Array:
    return (y > 0) & (y < NEAR_UNDERFLOW)


class _Rescue:
    """Tries one explanation after another on runs that share a flow. Masks are by run, or by row and run."""

    def __init__(self, runs: Runs, points: Array, in_logs: bool, stiff: bool, settings: Settings) -> None:
        self.runs = runs
        self.points = points
        self.in_logs = in_logs
        self.stiff = stiff
        self.flow = flow = runs.equations.flow(in_logs, stiff)
        self.t = runs.t[points]
        self.y = runs.y[:, points]
        self.p = take(runs.p, points)
        self.rates = flow.rates.evaluate(self.t, self.y, self.p)
        self.is_positive = flow.is_of_kind(Coordinate.POSITIVE)
        self.is_log = flow.is_of_kind(Coordinate.LOG)
        self.shortest_step = SHORTEST[0] * self.t + SHORTEST[1] * settings.span
        self.instant = _INSTANT * self.shortest_step
        self.is_unexplained = np.ones(len(points), bool)

    def explain(self, condition: Mask) -> Array:
        """Returns the unexplained runs that meet the condition, which now count as explained."""
        explained = self.is_unexplained & condition
        self.is_unexplained[explained] = False
        return explained

    def help_racing_logarithms(self) -> None:
        is_added = self.is_log & ~self.runs.equations.flow().is_of_kind(Coordinate.LOG)
        races = is_added & ~(np.abs(self.rates) * self.instant < _RACING)
        chosen = self.explain(races.any(axis=0))
        _refill_or_leave_logarithms(self.runs, self.points[chosen], is_added, races[:, chosen], self.instant[chosen])

    def land_on_zero(self) -> Mask:
        """Sets states that are about to be empty to zero. Returns the runs in which one would go on to cross it."""
        runs, layout = self.runs, self.flow.layout
        is_log_emptying = self.is_log & (self.rates * self.instant < -_EMPTYING)
        emptied = is_log_emptying | running_out(self.flow, self.y, self.rates, self.instant)
        if not (at_zero := self.explain(emptied.any(axis=0))).any():
            return at_zero
        landed = np.where(emptied, np.where(self.is_log, ABSENT, 0.0), self.y)
        rebound = self.flow.rates.evaluate(self.t, landed, self.p)
        crosses = emptied & self.is_positive & ~(rebound >= 0)
        # A state that is refilled as soon as it is empty slides along zero.
        runs.stiff[self.points[at_zero & (emptied & self.is_positive & (rebound > 0)).any(axis=0)]] = True
        # A state that has run out no longer depends on how it got there.
        for row, _, state in layout.tangent_places():
            landed[row, emptied[state]] = 0.0
        runs.y[:, self.points[at_zero]] = np.where(crosses, RAN_OUT, landed)[:, at_zero]
        return at_zero & crosses.any(axis=0)

    def take_logarithms_of_sinking(self) -> None:
        is_sinking = (self.is_positive & _near_underflow(self.y) & (self.rates < 0)).any(axis=0)
        self.runs.set_in_logs(self.points[self.explain(is_sinking)], True)

    def is_on_threshold(self) -> Mask:
        if not self.flow.crossings.keys:
            return np.zeros(len(self.points), bool)
        crossings = self.flow.crossings.evaluate(self.t, self.y, self.p)
        levels, sizes = crossings.reshape(-1, 2, len(self.points)).swapaxes(0, 1)
        return (np.abs(levels) <= _ON_THRESHOLD * sizes).any(axis=0)

    def go_implicit(self, is_on_threshold: Mask) -> None:
        """Hands to the implicit method the runs that are stiff, or that the jump at a threshold holds up."""
        decay = np.zeros(len(self.points))
        decay[self.is_unexplained] = fastest_decay(self.runs, self.points[self.is_unexplained], self.in_logs)
        self.runs.stiff[self.points[self.explain((decay * self.shortest_step > _STIFF) | is_on_threshold)]] = True

    def is_racing(self) -> Mask:
        sizes = np.where(self.is_positive, self.y, self.runs.peak[:, self.points])
        return racing(self.flow, sizes, self.rates, self.instant, _RACING)

    def hop(self) -> Mask:
        """Takes the rest over a jump in a rate by one Euler step. Returns those whose rates are undefined beyond it."""
        length = _HOP * self.shortest_step
        beyond = self.y + length * self.rates
        beyond = np.where(self.is_positive, np.maximum(beyond, 0.0), beyond)
        is_undefined = np.zeros(len(self.points), bool)
        if not self.in_logs:
            rates = self.flow.rates.evaluate(self.t + length, beyond, self.p)
            is_undefined = self.explain(~np.isfinite(rates).all(axis=0))
        rest = self.is_unexplained
        self.runs.y[:, self.points[rest]] = beyond[:, rest]
        self.runs.t[self.points[rest]] += length[rest]
        return is_undefined


def rescue(runs: Runs, points: Array, in_logs: bool, stiff: bool, settings: Settings) -> None:
    """Gives each of these runs, whose step has shrunk to nothing, either a status or a way to go on."""
    stuck = _Rescue(runs, points, in_logs, stiff, settings)
    runs.h[points] = stuck.instant
    is_too_large = stuck.explain(too_large(stuck.flow, stuck.y))
    if in_logs:
        stuck.help_racing_logarithms()
    is_undefined = stuck.explain(~np.isfinite(stuck.rates).all(axis=0))
    has_run_out = stuck.land_on_zero()
    stuck.take_logarithms_of_sinking()
    is_on_threshold = stuck.is_on_threshold()
    if not stiff:
        stuck.go_implicit(is_on_threshold)
    is_racing = stuck.explain(stuck.is_racing() & ~is_on_threshold)
    is_undefined |= stuck.hop()
    runs.status[points] = classify(is_too_large, is_undefined, has_run_out, is_racing)
