"""Which thresholds a run slides along, and Filippov's shares of their two sides that hold it there."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, Mask, take
from ...dense import product, solve_each
from ...integrate.runs import Settings
from .equations import Thresholds

# Rounds of Gauss-Seidel. One is exact for a single threshold, or for several that do not act on each other.
_ROUNDS = 50

# A run counts as on a threshold within this many tolerances. A step may cross one by 10.
_CHATTER = 12

# It must also be within this share, however loose the tolerance.
_MOST_CHATTER = 1e-2


class _Levels:
    """The thresholds' formulas at some states."""

    def __init__(self, thresholds: Thresholds, t: Column, x: Array, shares: Array, p: Sequence[Column]) -> None:
        """Evaluates them. A share of NaN leaves that threshold as it is written."""
        modes, k = np.isfinite(shares), thresholds.count
        rows = thresholds.motion.evaluate(t, np.vstack([x, np.nan_to_num(shares)]), [*p, *modes.astype(float)])
        rows = rows.reshape(k, 3 + k, -1)
        self.level = rows[:, 0]
        self.size = rows[:, 1]
        self.speed = rows[:, 2]
        self.pulls = rows[:, 3:]
        self.pull = self.pulls[np.arange(k), np.arange(k)]


def sliding_shares(thresholds: Thresholds, t: Column, x: Array, p: Sequence[Column], settings: Settings) -> Array:
    """Returns the weight of each threshold's upper side, by threshold and point; NaN where the run does not slide."""
    result = np.full((thresholds.count, x.shape[1]), np.nan)
    with np.errstate(all="ignore"):
        motion = _Levels(thresholds, t, x, np.full(result.shape, 0.5), p)
        # An explicit method chatters about the threshold, by as much as its error control or its step allows.
        band = 2 * settings.layer * motion.size
        chatter = min(_CHATTER * settings.rtol, _MOST_CHATTER)
        band += settings.dt * np.abs(motion.pull) if settings.dt else chatter * motion.size
        near = (np.abs(motion.level) <= band) & (motion.pull < 0)
        points = np.flatnonzero(near.any(axis=0))
        result[near] = 0.5
        for _ in range(_ROUNDS):
            if not len(points):
                break
            time, *parameters = take([t, *p], points)
            shares = result[:, points]
            before = result[:, points]
            for k in range(thresholds.count):
                motion = _Levels(thresholds, time, x[:, points], shares, parameters)
                step = np.where(motion.pull[k] < 0, motion.speed[k] / motion.pull[k], 0.0)
                shares[k] = np.clip(shares[k] - step, 0, 1)
            result[:, points] = shares
            points = points[(np.abs(shares - before) > 1e-14).any(axis=0)]
    return np.where((result > 0) & (result < 1), result, np.nan)


def share_derivatives(
    thresholds: Thresholds, t: Column, x: Array, shares: Array, p: Sequence[Column], speed_slopes: Array
) -> Array:
    """Returns how the shares must move to cancel the slopes of the speeds, by parameter, threshold and point."""
    sliding = np.isfinite(shares)
    levels = _Levels(thresholds, t, x, shares, p)
    pulls = np.where(sliding[:, None] & sliding, levels.pulls, np.eye(len(shares))[..., None])
    return -solve_each(pulls, np.where(sliding, speed_slopes, 0.0).swapaxes(0, 1)).swapaxes(0, 1)


def along_thresholds(jacobian: Array, modes: Mask) -> tuple[list[Array], Mask, Mask]:
    """Lets the shares, which are the last unknowns, follow any disturbance at once so as to keep their levels at zero.

    That changes the Jacobian of the states. Returns the normal of each threshold whose mode is set; and by point,
    whether runs leave one, and whether that is undefined.
    """
    n, normals = len(jacobian) - len(modes), []
    repels, undefined = np.zeros((2, jacobian.shape[2]), bool)
    for row, on in enumerate(modes, n):
        normal, jump = np.where(on, jacobian[row, :n], 0.0), jacobian[:n, row, None]
        speeds = product(normal[None], jacobian[:n])[0]
        repels |= on & (speeds[row] > 0)
        undefined |= on & ~(np.abs(speeds[row]) > 1e-10 * sum(np.abs(normal * jump[:, 0])))
        jacobian[:n] -= np.where(on, jump * speeds / speeds[row], 0.0)
        normals.append(normal)
    return normals, repels, undefined
