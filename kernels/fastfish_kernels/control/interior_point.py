"""Newton's method on paths, while the barriers are lowered. Each lane goes at its own pace.

SciPy's optimisers take one path at a time, and a dense Hessian or none.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask, PointArrays
from .passes import newton_step, run_by_rules
from .paths import Course, Lanes, Paths, Rules

# After so many steps at one weight of the barriers, the next is taken up anyway.
_PATIENCE = 100
_SHORTENINGS = 3
_SHORTER = 0.3
# The barriers are not lowered while the damping is more than this many times their weight.
_SLIGHT_DAMPING = 1000.0
# A search that needs more damping than this is stuck.
_MOST_DAMPING = 1e8
# Rounding hides changes below this share of the cost.
_ROUNDING = 3e-14
# A search ends at a step that gains less than this share of the barriers' weight.
_LAST_GAIN = 1e-2
# A path on which a step has a larger error than this says nothing, however much it seems to gain.
GROSS_ERROR = 0.1


@dataclass
class Found(PointArrays):
    lanes: Lanes
    paths: Paths
    rules: Array  # which keep a run near its path
    waited: Array  # the steps since the barriers were last lowered
    has_converged: Mask

    @classmethod
    def at_start(cls, course: Course, lanes: Lanes, paths: Paths) -> "Found":
        rules = np.zeros((len(paths.choices), course.problem.rule_size, len(lanes)))
        return cls(lanes, paths, rules, np.zeros(len(lanes)), np.zeros(len(lanes), bool))


def _stepped(course: Course, lanes: Lanes, paths: Paths, rules: Rules, is_moving: Mask) -> tuple[Paths, Array]:
    """Returns the paths after the longest steps that gain enough, and their lengths, which are 0 if none does."""
    step, most_errors = is_moving * 1.0, np.maximum(paths.errors.max(axis=0), GROSS_ERROR)
    enough = rules.cost + _ROUNDING * (1 + np.abs(rules.cost))

    def gains(trial: Paths, at: Array | slice) -> Mask:
        return (trial.cost <= (enough - 1e-4 * step * rules.gain)[at]) & (trial.errors.max(axis=0) <= most_errors[at])

    new = run_by_rules(course, lanes, paths.choices, rules.values, step, paths.levels)
    failed = np.flatnonzero(is_moving & ~gains(new, slice(None)))
    for _ in range(_SHORTENINGS):
        if len(failed):
            step[failed] *= _SHORTER
            choices, values, levels = (array.take(failed, -1) for array in (paths.choices, rules.values, paths.levels))
            new.put(failed, trial := run_by_rules(course, lanes.take(failed), choices, values, step[failed], levels))
            failed = failed[~gains(trial, failed)]
    step[failed] = 0.0
    new.put(unmoved := np.flatnonzero(step == 0), paths.take(unmoved))
    return new, step


def _advance(course: Course, now: Found, is_active: Mask, last_barrier: float) -> Mask:
    """Takes one step in the active lanes, and returns those that have ended."""
    lanes = now.lanes
    rules = newton_step(course, lanes, now.paths)
    is_convex = is_active & (rules.is_convex > 0)
    now.paths, step = _stepped(course, lanes, now.paths, rules, is_convex)
    np.copyto(now.rules, rules.values, where=is_convex)
    is_last = lanes.barrier <= last_barrier
    small = np.maximum(lanes.barrier * np.where(is_last, _LAST_GAIN, 0.5), _ROUNDING * np.abs(rules.cost))
    is_slow = is_convex & (rules.undiscounted_gain < small)
    is_centred = is_slow & (lanes.damping <= lanes.barrier * np.where(is_last, 1.0, _SLIGHT_DAMPING))
    raised = np.maximum(lanes.damping, lanes.barrier) * np.where(step >= _SHORTER, 1.5, 6.0)
    damping = np.where(step == 1, lanes.damping * np.where(is_slow & is_last, 0.1, 0.3), raised)
    now.waited += is_active
    goes_on = is_active & (is_centred | (damping > _MOST_DAMPING) | (now.waited > _PATIENCE))
    now.has_converged |= is_last & is_centred
    # The penalty on a broken condition rises as the weight falls, and a leap in it spoils Newton's steps.
    fall = 0.1 if course.problem.conditions else np.minimum(lanes.barrier, 0.2)
    lower = np.where(lanes.barrier * fall < 1.5 * last_barrier, last_barrier, lanes.barrier * fall)
    lanes.barrier = np.where(goes_on, lower, lanes.barrier)
    lanes.damping = np.where(is_active, np.where(damping > _MOST_DAMPING, 1.0, damping), lanes.damping)
    now.waited[goes_on & ~is_last] = 0
    return goes_on & is_last


def improved(course: Course, start: Found, last_barrier: float, tolerance: float = np.inf) -> Found:
    """Returns the best paths that are reached, as the lanes' barriers fall to the last weight.

    All stop early once the error of a step is above the tolerance.
    """
    at = np.arange(len(start.lanes))
    found, now, is_active = start.take(at), start.take(at), np.isfinite(start.paths.cost)
    now.has_converged[:] = False
    while len(at):
        with np.errstate(all="ignore"):
            is_active &= ~_advance(course, now, is_active, last_barrier)
        is_active &= not (now.paths.errors.max(axis=0) > tolerance)[is_active].any()
        if is_active.mean() <= 0.75:
            done, left = np.flatnonzero(~is_active), np.flatnonzero(is_active)
            found.put(at[done], now.take(done))
            at, now, is_active = at[left], now.take(left), is_active[left]
    return found
