"""Finds out why a run cannot step on, and either ends it with a status or puts it back on its way."""

import numpy as np

from ..arrays import Array, Mask, take
from ..equations import ABSENT, Kind
from ..lanes.eigenvalues import eigenvalues
from .adaptive import SHORTEST, WALL
from .runs import Runs, Settings, Status


def fastest_decay(runs: Runs, points: Array, deep: bool, turning: bool = False) -> Array:
    """The greatest rate at which a disturbance dies away; with `turning`, its frequency counts too."""
    if not len(points):
        return np.zeros(0)
    jacobian, n = runs.equations.flow_jacobian(deep, True), len(runs.y)
    rows = [row for row, (_, column) in enumerate(jacobian.keys) if column < n]
    entries = jacobian.evaluate(runs.t[points], runs.y[:, points], take(runs.p, points))[rows]
    real, imag = eigenvalues(n, [jacobian.keys[row] for row in rows], entries)
    return np.where((real < 0) & turning, np.hypot(real, imag), -real).max(axis=0)


def _refill_or_surface(runs: Runs, points: Array, added: Array, racing: Array, hop: Array) -> None:
    """A logarithm cannot follow a state that is refilled from next to nothing, or one that runs out.

    The first gets one Euler step in plain terms. For the second, the run goes back to its plain form.
    """
    t, y, p = runs.t[points], runs.y[:, points], take(runs.p, points)
    deep_flow = runs.equations.flow(True)
    plain = np.where(added, deep_flow.values.evaluate(t, y, p), y)
    f = runs.equations.flow().rates.evaluate(t, plain, p)
    refilled = (~racing | (f > 0)).all(axis=0)
    runs.y[:, points] = np.where(racing & refilled, deep_flow.coordinates.evaluate(t, plain + hop * f, p), y)
    runs.t[points] += hop * refilled
    runs.set_depth(points[~refilled], False)


def deepen_sinking(runs: Runs) -> None:
    """A run that starts at the wall would never count as stuck there, since near time 0 any step is long enough."""
    flow = runs.equations.flow()
    positive = [i for i, kind in enumerate(flow.kinds) if kind == Kind.POSITIVE]
    if len(points := np.flatnonzero(_at_wall(runs.y[positive]).any(axis=0) & ~runs.deep)):
        y = runs.y[:, points]
        falling = flow.rates.evaluate(runs.t[points], y, take(runs.p, points)) <= 0
        runs.set_depth(points[(_at_wall(y) & falling)[positive].any(axis=0)], True)


def _at_wall(y: Array) -> Array:
    return (y > 0) & (y < 1e3 * WALL)


def rescue(runs: Runs, points: Array, deep: bool, stiff: bool, settings: Settings) -> None:
    """Deals with points whose step has shrunk to nothing."""
    flow = runs.equations.flow(deep, stiff)
    t, y, p = runs.t[points], runs.y[:, points], take(runs.p, points)
    positive, log, tangent = (np.array(flow.kinds)[:, None] == k for k in (Kind.POSITIVE, Kind.LOG, Kind.TANGENT))
    shortest = SHORTEST[0] * t + SHORTEST[1] * settings.span
    instant = 1e4 * shortest
    f = flow.rates.evaluate(t, y, p)
    runs.h[points] = instant
    undecided = np.ones(len(points), bool)

    def claim(condition: Mask) -> Array:
        claimed = undecided & condition
        undecided[claimed] = False
        return claimed

    runs.status[points[claim((y > np.where(log, 230, 1e100)).any(axis=0))]] = Status.DIVERGED
    runs.status[points[claim((~log & (y < -1e100)).any(axis=0))]] = Status.DIVERGED
    if deep:
        added = log & (np.array(runs.equations.flow().kinds)[:, None] != Kind.LOG)
        racing = added & ~(np.abs(f) * instant < 1e-4)
        chosen = claim(racing.any(axis=0))
        _refill_or_surface(runs, points[chosen], added, racing[:, chosen], instant[chosen])
    runs.status[points[claim(~np.isfinite(f).all(axis=0))]] = Status.INVALID

    # A state that reaches zero is depleted, unless its rate stops there too.
    emptied = (f < 0) & np.where(log, f * instant < -1e-2, positive & (y + f * instant <= 0))
    if (at_zero := claim(emptied.any(axis=0))).any():
        landed = np.where(emptied, np.where(log, ABSENT, 0.0), y)
        rebound = flow.rates.evaluate(t, landed, p)
        crossing = (emptied & positive & ~(rebound >= 0)).any(axis=0)
        # A state that is refilled as soon as it is empty slides along zero.
        runs.stiff[points[at_zero & (emptied & positive & (rebound > 0)).any(axis=0)]] = True
        runs.y[:, points[at_zero]] = landed[:, at_zero]
        runs.status[points[at_zero & crossing]] = Status.DEPLETED

    sinking = (positive & _at_wall(y) & (f < 0)).any(axis=0)
    runs.set_depth(points[claim(sinking)], True)

    if not stiff:
        decay = np.zeros(len(points))
        decay[undecided] = fastest_decay(runs, points[undecided], deep)
        runs.stiff[points[claim(decay * shortest > 1e-2)]] = True

    size = np.where(log, 1.0, np.where(positive, y, runs.peak[:, points]))
    exploding = (~tangent & (size > 0) & (np.abs(f) * instant > 1e-4 * size)).any(axis=0)
    runs.status[points[claim(exploding)]] = Status.DIVERGED

    # What is left is a jump in a rate, too sharp for a relative error test. One Euler step hops over it.
    hop = 16 * shortest
    beyond = np.where(positive, np.maximum(y + hop * f, 0.0), y + hop * f)
    if not deep:
        undefined = ~np.isfinite(flow.rates.evaluate(t + hop, beyond, p)).all(axis=0)
        runs.status[points[claim(undefined)]] = Status.INVALID
    runs.y[:, points[undecided]] = beyond[:, undecided]
    runs.t[points[undecided]] += hop[undecided]
