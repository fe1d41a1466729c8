"""Newton's method on paths, while the barriers are lowered. Each lane goes at its own pace.

SciPy's optimisers take one path at a time, and a dense Hessian or none.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask, PointArrays
from .passes import Course, Lanes, Paths, Rules, newton_step, run_by_rules

_MOST_STEPS = 400
# After so many steps at one weight of the barriers, the next is taken up anyway.
_PATIENCE = 80
_SHORTENINGS = 5
_SHORTER = 0.3
# A search that needs more damping than this is stuck.
_MOST_DAMPING = 1e6
# Rounding hides changes below this share of the cost.
_ROUNDING = 3e-14
# A search ends at a step that gains less than this share of the barriers' weight.
_LAST_GAIN = 1e-2


@dataclass
class Found(PointArrays):
    lanes: Lanes
    paths: Paths
    rules: Array  # which keep a run near its path
    has_converged: Mask


def _stepped(course: Course, lanes: Lanes, paths: Paths, rules: Rules, is_moving: Mask) -> tuple[Paths, Array]:
    """Returns the paths after the longest steps that gain enough, and the lengths of those, which are 0 if none does."""
    step = np.ones(len(lanes))
    enough = rules.cost + _ROUNDING * (1 + np.abs(rules.cost))
    new = run_by_rules(course, lanes, paths.choices, rules.values, step, paths.levels)
    failed = np.flatnonzero(is_moving & ~(new.cost <= enough - 1e-4 * rules.gain))
    for _ in range(_SHORTENINGS):
        if len(failed):
            step[failed] *= _SHORTER
            choices, values, levels = (array.take(failed, -1) for array in (paths.choices, rules.values, paths.levels))
            new.put(failed, run_by_rules(course, lanes.take(failed), choices, values, step[failed], levels))
            failed = failed[~(new.cost <= enough - 1e-4 * step * rules.gain)[failed]]
    step[failed] = step[~is_moving] = 0.0
    new.put(unmoved := np.flatnonzero(step == 0), paths.take(unmoved))
    return new, step


def _next_damping(lanes: Lanes, step: Array) -> Array:
    raised = np.maximum(lanes.damping, lanes.barrier) / np.where(step > 0, step, _SHORTER**_SHORTENINGS)
    return np.where(step == 1, lanes.damping * 0.1, raised)


def improved(course: Course, lanes: Lanes, paths: Paths, last_barrier: float) -> Found:
    """Returns the best paths that are reached from these, as the lanes' barriers fall to the last weight."""
    everyone = np.arange(len(lanes))
    lanes = lanes.take(everyone)
    rule_shape = len(paths.choices), course.problem.rule_size, len(lanes)
    found = Found(lanes.take(everyone), paths.take(everyone), np.zeros(rule_shape), np.zeros(len(lanes), bool))
    at, waited, is_active = everyone, np.zeros(len(lanes)), np.isfinite(paths.cost)
    has_converged = found.has_converged.copy()
    for count in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            rules = newton_step(course, lanes, paths)
            paths, step = _stepped(course, lanes, paths, rules, is_active)
            is_last = lanes.barrier <= last_barrier
            small = np.maximum(lanes.barrier * np.where(is_last, _LAST_GAIN, 0.5), _ROUNDING * np.abs(rules.cost))
            is_centred = (rules.undiscounted_gain < small) & (rules.is_convex > 0) & (lanes.damping <= lanes.barrier)
            damping = np.where(is_centred, 0.0, _next_damping(lanes, step))
        waited += 1
        goes_on = is_active & (is_centred | (damping > _MOST_DAMPING) | (waited > _PATIENCE))
        has_converged |= is_active & is_last & is_centred
        is_active &= ~(goes_on & is_last) & (count < _MOST_STEPS - 1)
        lower = np.maximum(np.minimum(lanes.barrier * 0.2, lanes.barrier**1.5), last_barrier)
        lanes.barrier, waited = np.where(goes_on, lower, lanes.barrier), np.where(goes_on, 0, waited)
        lanes.damping = np.where(is_active, np.where(goes_on, np.minimum(damping, 1.0), damping), lanes.damping)
        if is_active.mean() <= 0.75:
            done, left = np.flatnonzero(~is_active), np.flatnonzero(is_active)
            found.put(at[done], Found(lanes, paths, np.nan_to_num(rules.values), has_converged).take(done))
            lanes, paths = lanes.take(left), paths.take(left)
            at, waited, is_active, has_converged = at[left], waited[left], is_active[left], has_converged[left]
        if not len(at):
            break
    return found
