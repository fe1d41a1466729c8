"""Finds out why a run cannot step on, and either ends it with a status or puts it back on its way."""

import numpy as np

from ..arrays import Array, Mask, take
from ..eigenvalues import eigenvalues
from .adaptive import SHORTEST, WALL
from .equations import ABSENT, RAN_OUT, Kind
from .runs import HUGE, Runs, Settings, Status

# Multiples of the shortest step: the time over which a stuck run's rates are judged, and a hop over a jump.
_INSTANT, _HOP = 1e4, 16

# Relative changes in that time: of a state that races away, and of one that is about to be empty.
_RACING, _EMPTYING = 1e-4, 1e-2

# Decay times shortest step, above which stiffness explains why a run is stuck.
_STIFF = 1e-2

# A level this near to zero, as a share of its size, is.
_ON_THRESHOLD = 1e-9


def _spectrum(runs: Runs, points: Array, in_logs: bool) -> tuple[Array, Array]:
    jacobian, n = runs.equations.flow_jacobian(in_logs, True), len(runs.y)
    if not len(points) or not jacobian.keys:
        return np.zeros((n, len(points))), np.zeros((n, len(points)))
    rows = [row for row, (_, column) in enumerate(jacobian.keys) if column < n]
    entries = jacobian.evaluate(runs.t[points], runs.y.take(points, 1), take(runs.p, points))[rows]
    return eigenvalues(n, [jacobian.keys[row] for row in rows], entries)


def fastest_decay(runs: Runs, points: Array, in_logs: bool, turning: bool = False) -> Array:
    """The greatest rate at which a disturbance dies away; with `turning`, its frequency counts too."""
    if not len(points):
        return np.zeros(0)
    real, imag = _spectrum(runs, points, in_logs)
    return np.where((real < 0) & turning, np.hypot(real, imag), -real).max(axis=0)


def fastest_growth(runs: Runs, points: Array, in_logs: bool) -> Array:
    return _spectrum(runs, points, in_logs)[0].max(axis=0)


def _refill_or_surface(runs: Runs, points: Array, added: Array, racing: Array, hop: Array) -> None:
    """A logarithm cannot follow a state that is refilled from next to nothing, or one that runs out.

    The first gets one Euler step in plain terms. For the second, the run goes back to its plain form.
    """
    t, y, p = runs.t[points], runs.y[:, points], take(runs.p, points)
    log_flow = runs.equations.flow(True)
    plain = np.where(added, log_flow.values.evaluate(t, y, p), y)
    f = runs.equations.flow().rates.evaluate(t, plain, p)
    refilled = (~racing | (f > 0)).all(axis=0)
    runs.y[:, points] = np.where(racing & refilled, log_flow.coordinates.evaluate(t, plain + hop * f, p), y)
    runs.t[points] += hop * refilled
    runs.set_in_logs(points[~refilled], False)


def log_sinking(runs: Runs) -> None:
    """A run that starts at the wall would never count as stuck there, since near time 0 any step is long enough."""
    flow = runs.equations.flow()
    positive = [i for i, kind in enumerate(flow.kinds) if kind == Kind.POSITIVE]
    if len(points := np.flatnonzero(_at_wall(runs.y[positive]).any(axis=0) & ~runs.in_logs)):
        y = runs.y[:, points]
        falling = flow.rates.evaluate(runs.t[points], y, take(runs.p, points)) <= 0
        runs.set_in_logs(points[(_at_wall(y) & falling)[positive].any(axis=0)], True)


def _at_wall(y: Array) -> Array:
    return (y > 0) & (y < 1e3 * WALL)


def rescue(runs: Runs, points: Array, in_logs: bool, stiff: bool, settings: Settings) -> None:
    """Deals with points whose step has shrunk to nothing."""
    flow = runs.equations.flow(in_logs, stiff)
    t, y, p = runs.t[points], runs.y[:, points], take(runs.p, points)
    positive, log, tangent = (np.array(flow.kinds)[:, None] == k for k in (Kind.POSITIVE, Kind.LOG, Kind.TANGENT))
    shortest = SHORTEST[0] * t + SHORTEST[1] * settings.span
    instant = _INSTANT * shortest
    f = flow.rates.evaluate(t, y, p)
    runs.h[points] = instant
    undecided = np.ones(len(points), bool)

    def claim(condition: Mask) -> Array:
        claimed = undecided & condition
        undecided[claimed] = False
        return claimed

    runs.status[points[claim((y > np.where(log, np.floor(np.log(HUGE)), HUGE)).any(axis=0))]] = Status.DIVERGED
    runs.status[points[claim((~log & (y < -HUGE)).any(axis=0))]] = Status.DIVERGED
    if in_logs:
        added = log & (np.array(runs.equations.flow().kinds)[:, None] != Kind.LOG)
        racing = added & ~(np.abs(f) * instant < _RACING)
        chosen = claim(racing.any(axis=0))
        _refill_or_surface(runs, points[chosen], added, racing[:, chosen], instant[chosen])
    runs.status[points[claim(~np.isfinite(f).all(axis=0))]] = Status.INVALID

    # A state that reaches zero is depleted, unless its rate stops there too.
    emptied = (f < 0) & np.where(log, f * instant < -_EMPTYING, positive & (y + f * instant <= 0))
    if (at_zero := claim(emptied.any(axis=0))).any():
        landed = np.where(emptied, np.where(log, ABSENT, 0.0), y)
        rebound = flow.rates.evaluate(t, landed, p)
        crossing = emptied & positive & ~(rebound >= 0)
        # A state that is refilled as soon as it is empty slides along zero.
        runs.stiff[points[at_zero & (emptied & positive & (rebound > 0)).any(axis=0)]] = True
        # A state that has run out no longer depends on how it got there.
        landed[flow.n_states :][np.tile(emptied[: flow.n_states], (len(y) // flow.n_states - 1, 1))] = 0.0
        runs.y[:, points[at_zero]] = np.where(crossing, RAN_OUT, landed)[:, at_zero]
        runs.status[points[at_zero & crossing.any(axis=0)]] = Status.DEPLETED

    sinking = (positive & _at_wall(y) & (f < 0)).any(axis=0)
    runs.set_in_logs(points[claim(sinking)], True)

    if not stiff:
        decay = np.zeros(len(points))
        decay[undecided] = fastest_decay(runs, points[undecided], in_logs)
        runs.stiff[points[claim(decay * shortest > _STIFF)]] = True

    # On a threshold, it is the jump that holds a run up.
    on_threshold: Mask = np.zeros(len(points), bool)
    if flow.crossings.keys:
        levels, sizes = flow.crossings.evaluate(t, y, p).reshape(-1, 2, len(points)).swapaxes(0, 1)
        on_threshold = (np.abs(levels) <= _ON_THRESHOLD * sizes).any(axis=0)
    if not stiff:
        runs.stiff[points[claim(on_threshold)]] = True

    size = np.where(log, 1.0, np.where(positive, y, runs.peak[:, points]))
    exploding = (~tangent & (size > 0) & (np.abs(f) * instant > _RACING * size)).any(axis=0)
    runs.status[points[claim(exploding & ~on_threshold)]] = Status.DIVERGED

    # What is left is a jump in a rate, too sharp for a relative error test. One Euler step hops over it.
    hop = _HOP * shortest
    beyond = np.where(positive, np.maximum(y + hop * f, 0.0), y + hop * f)
    if not in_logs:
        undefined = ~np.isfinite(flow.rates.evaluate(t + hop, beyond, p)).all(axis=0)
        runs.status[points[claim(undefined)]] = Status.INVALID
    runs.y[:, points[undecided]] = beyond[:, undecided]
    runs.t[points[undecided]] += hop[undecided]
