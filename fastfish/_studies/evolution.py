"""Maximises without derivatives, by differential evolution (Storn and Price, 1997, J. Glob. Optim. 11).

SciPy's takes one problem at a time. Here many share each batch of runs: all points of a map, or all ends of intervals.
"""

from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array, Mask

# In the first generations no member is drawn towards the best ones, so that they spread along any ridge.
_FREE_GENERATIONS = 10

# One in so many members counts among the best.
_MEMBERS_PER_LEADER = 8


def differential_evolution(
    score: Callable[[Array, Array], Array],
    members: Array,
    bounds: tuple[Array | float, Array | float],
    is_done: Callable[[Array, Array, Array], Mask],
    random: np.random.Generator,
    most_generations: int = 250,
) -> Array:
    """Returns the last members, with the best first. Like the first `members`, they are by problem, member and unknown.

    `score` takes candidates, by row and unknown, and the problem of each; it gives NaN for one that is not allowed.
    `is_done` takes the members, the scores and the numbers of some problems. The bounds are by problem and unknown.
    All problems get the same random numbers, so the result of each does not depend on the others.
    """
    count, size, n_unknowns = members.shape
    low, high = (np.broadcast_to(bound, (count, n_unknowns))[:, None] for bound in bounds)
    trials = members.clip(low, high)
    problems = np.arange(count)
    members = trials[:, :1].repeat(size, axis=1)
    scores = np.full((count, size), -np.inf)
    for generation in range(most_generations):
        new = score(trials.reshape(-1, n_unknowns), problems.repeat(size)).reshape(-1, size)
        is_better = new >= scores[problems]
        members[problems] = np.where(is_better[..., None], trials, members[problems])
        scores[problems] = np.where(is_better, new, scores[problems])
        is_led = generation >= _FREE_GENERATIONS
        if is_led and not len(problems := problems[~is_done(members[problems], scores[problems], problems)]):
            break
        present = members[problems]
        attraction, spread = random.uniform(0.2, 1, (2, size, 1))
        trials = present + spread * (present[:, random.permutation(size)] - present[:, random.permutation(size)])
        if is_led:
            leaders = _ranked(present, scores[problems])[:, random.integers(size // _MEMBERS_PER_LEADER, size=size)]
            trials += attraction * (leaders - present)
        trials = trials.clip(low[problems], high[problems])
    return _ranked(members, scores)


def _ranked(members: Array, scores: Array) -> Array:
    return np.take_along_axis(members, np.argsort(-scores, axis=1, kind="stable")[..., None], axis=1)
