"""Local searches without gradients, for a likelihood that jumps, as when an event passes an observation."""

from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array

from .objective import Points

_MEMBERS, _LEADERS = 64, 8

# Members keep to themselves for the first few, so that they spread along the wall.
_FREE_GENERATIONS, _MOST_GENERATIONS = 10, 250


def points_around(random: np.random.Generator, point: Points, count: int, widths: Array) -> Array:
    """Returns coordinates around one point, at all distances up to a few standard errors."""
    sizes, axes = np.linalg.eigh(point.information[0])
    moves = random.standard_normal((count, len(widths))) / np.sqrt(sizes.clip(0) + 1) @ axes.T
    return (point.u + moves * 10 ** random.uniform(-2.5, 0.3, (count, 1))).clip(0, widths)


def differential_evolution(
    score: Callable[[Array, Array], Array], starts: Points, widths: Array, tolerance: Array, random: np.random.Generator
) -> Array:
    """Returns the best coordinates that are found near each start (Storn and Price, 1997, J. Glob. Optim. 11).

    All starts evolve in one batch. `score` takes points and the numbers of their starts, and is maximised.
    """
    rows = np.arange(len(starts) * _MEMBERS).reshape(len(starts), -1)
    groups = rows.ravel() // _MEMBERS
    u, trial = (
        starts.u[groups],
        np.concatenate([points_around(random, starts[[k]], _MEMBERS, widths) for k in range(len(rows))]),
    )
    scores, trial[rows[:, 0]] = np.full(len(u), -np.inf), starts.u
    for generation in range(_MOST_GENERATIONS):
        is_better = (new := score(trial, groups)) >= scores
        u[is_better], scores[is_better] = trial[is_better], new[is_better]
        ranked = np.take_along_axis(rows, scores[rows].argsort(axis=1), 1)
        is_led = generation >= _FREE_GENERATIONS
        if is_led and (scores[ranked[:, 0]] >= scores[ranked[:, -1]] - tolerance).all():
            break
        first, second = (u[random.permuted(rows, axis=1).ravel()] for _ in range(2))
        leaders, pulls = (
            u[ranked[:, random.integers(-_LEADERS, 0, _MEMBERS)].ravel()],
            random.uniform(0.2, 1, (2, len(u), 1)),
        )
        trial = (u + is_led * pulls[0] * (leaders - u) + pulls[1] * (first - second)).clip(0, widths)
    return u[ranked[:, -1]]
