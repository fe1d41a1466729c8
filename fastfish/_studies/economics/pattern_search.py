"""Climbs to a maximum without derivatives, for all points at once."""

import itertools
from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array

_MOST_MOVES = 200


def _stencil(k: int) -> Array:
    """The centre first, so that it wins a tie."""
    reach = {1: 8, 2: 3, 3: 2}.get(k, 1)
    if k <= 5:
        moves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=k))) / reach
    else:
        axes = np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
        moves = np.unique((axes[:, None] + axes).reshape(-1, k), axis=0) / 2
    return moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")].T


def maximise(objective: Callable[[Array, Array], Array], start: Array, units: Array, low: Array, high: Array) -> Array:
    """Arrays are by unknown and point. The objective takes candidates, and the point of each."""
    (k, count), best = start.shape, start.copy()
    points, stencil, radius = np.arange(count), _stencil(k), np.full(count, 0.25)
    inner = np.abs(stencil).max(axis=0) < 1
    shrink = 1.5 * np.abs(stencil[stencil != 0]).min() if k <= 2 else 0.5
    for _ in range(_MOST_MOVES):
        sizes = np.maximum(best[:, points], 0.02 * units[:, points]) * radius[points]
        moved = best[:, None, points] + stencil[:, :, None] * sizes[:, None]
        candidates = np.clip(moved, low[:, None], high[:, None, points])
        scores = objective(candidates.reshape(k, -1), np.tile(points, stencil.shape[1])).reshape(-1, len(points))
        scores = np.where(np.isfinite(scores), scores, -np.inf)
        winner = np.where(scores.max(axis=0) <= scores[0] + 1e-14 * np.abs(scores[0]), 0, scores.argmax(axis=0))
        best[:, points] = candidates[:, winner, np.arange(len(points))]
        radius[points] *= np.where(inner[winner], shrink, 1.0)
        if not len(points := points[radius[points] > 1e-7]):
            break
    return best
