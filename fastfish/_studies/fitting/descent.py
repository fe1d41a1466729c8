"""Levenberg and Marquardt's method on Fisher's information, for many starts side by side and within the ranges.

SciPy's local optimisers take one point at a time, which would leave all lanes but one idle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from .density import Density, Evaluated

# Given points and the numbers of their starts: a measure of each, and its gradient.
Measure = Callable[[Evaluated, Array], tuple[Array, Array]]

# The longest step along a coordinate.
_LONGEST_STEP = 1.5

# A descent has met a jump in the cost if that shows this many times, in steps as short as `_SHORT_STEP`.
_MOST_JUMPS = 4
_SHORT_STEP = 1e-4

# Where lanes are to spare, each start tries these multiples of its damping at once.
_DAMPINGS = np.array([1.0, 1 / 16, 16.0])


@dataclass
class QuadraticPenalty:
    """Holds a measure of each start near a value, by adding weight*(measure - value)^2/2 to its cost."""

    measure: Measure
    value: Array
    weight: Array


def _costs(points: Evaluated, starts: Array, penalty: QuadraticPenalty | None) -> tuple[Array, Array, Array]:
    """Returns the cost by point, its gradient by point and coordinate, and its curvature."""
    if penalty is None:
        return points.nll, points.gradient.copy(), points.information.copy()
    measure, slope = penalty.measure(points, starts)
    weight = penalty.weight[starts]
    deviation = measure - penalty.value[starts]
    cost = points.nll + weight * deviation**2 / 2
    gradient = points.gradient + (weight * deviation)[:, None] * slope
    curvature = points.information + weight[:, None, None] * slope[:, None] * slope[..., None]
    return np.where(np.isfinite(cost) & np.isfinite(curvature).all(axis=(1, 2)), cost, np.inf), gradient, curvature


def _steps(u: Array, gradient: Array, curvature: Array, damping: Array, widths: Array) -> Array:
    """Returns the damped steps by start and coordinate. None takes a coordinate past an end of its range."""
    low = u <= 0
    high = u >= widths
    unit = np.eye(len(widths))
    free = ~(low & (gradient > 0) | high & (gradient < 0))
    # Damping in proportion to the gradient limits the step in the same way, however far the fit is off.
    shift = damping * np.linalg.norm(gradient * free, axis=1)
    size = np.sqrt(np.einsum("nii->ni", curvature) + shift[:, None] + 1e-200)
    scaled = (curvature + shift[:, None, None] * unit) / size[:, None] / size[..., None] + 1e-13 * unit
    for _ in widths:
        matrix = np.where(free[:, None] & free[..., None], scaled, unit)
        step = -np.linalg.solve(matrix, (gradient * free / size)[..., None])[..., 0] / size
        if not (leaving := low & (step < 0) | high & (step > 0)).any():
            break
        free &= ~leaving
    return step * np.minimum(1, _LONGEST_STEP / np.abs(step).max(axis=1, keepdims=True))


def moved(u: Array, step: Array, widths: Array) -> Array:
    """Stops at the first end in the step's own direction, since a step that is bent leaves its valley."""
    with np.errstate(all="ignore"):
        room = np.where(step > 0, (widths - u) / step, np.where(step < 0, -u / step, np.inf))
        share = np.minimum(room.min(axis=1, keepdims=True), 1)
    return np.where(room <= share, np.where(step > 0, widths, 0.0), u + step * share).clip(0, widths)


def _gain(step: Array, gradient: Array, curvature: Array) -> Array:
    return -np.einsum("ni,ni->n", step, gradient + np.einsum("nij,nj->ni", curvature, step) / 2)


def descend(
    density: Density,
    start: Evaluated,
    rounds: int,
    tolerance: float,
    penalty: QuadraticPenalty | None = None,
    first_damping: float = 0.1,
) -> Evaluated:
    """Returns where each start ends, once a step gains less than the tolerance. A failed run shortens the step."""
    widths = density.ranges.widths
    here = start[np.arange(len(start))]
    damping = np.full(len(start), first_damping)
    with np.errstate(all="ignore"):
        cost, gradient, curvature = _costs(here, np.arange(len(here)), penalty)
        cost, active, jumps = cost.copy(), np.flatnonzero(np.isfinite(cost)), np.zeros(len(cost))
        for _ in range(rounds):
            factors = _DAMPINGS[: 1 if len(active) > density.effort.few_starts else None]
            rows = np.tile(active, len(factors))
            tried = np.outer(factors, damping[active]).ravel()
            step = np.nan_to_num(_steps(here.u[rows], gradient[rows], curvature[rows], tried, widths))
            goes_on = _gain(step, gradient[rows], curvature[rows]).reshape(len(factors), -1).max(axis=0) > tolerance
            goes_on &= jumps[active] < _MOST_JUMPS
            if not len(active := active[goes_on]):
                break
            rows, tried, step = (array[np.tile(goes_on, len(factors))] for array in (rows, tried, step))
            trial = density(moved(here.u[rows], step, widths), derivatives=True)
            new = _costs(trial, rows, penalty)
            best = new[0].reshape(len(factors), -1).argmin(axis=0) * len(active) + np.arange(len(active))
            gained = cost[active] - new[0][best]
            share = gained / _gain(trial.u[best] - here.u[active], gradient[active], curvature[active])
            is_better, is_short = gained >= 0, np.abs(step).max(axis=1) < _SHORT_STEP
            expected = _gain(step, gradient[rows], curvature[rows])
            is_jump = is_short & (new[0] - cost[rows] > np.maximum(30 * expected, 1e-2))
            jumps[active] += is_jump.reshape(len(factors), -1).any(axis=0)
            change = np.where(share > 0.7, 0.25, np.where(share > 0.25, 1.0, 3.0))
            damping[active] = np.where(is_better, tried[best] * change, damping[active] * factors.max() * 6).clip(1e-10)
            chosen, best = active[is_better], best[is_better]
            here[chosen] = trial[best]
            cost[chosen], gradient[chosen], curvature[chosen] = (array[best] for array in new)
    return here
