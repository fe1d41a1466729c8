"""Searches the ranges for the maximum of a density, from many starts."""

from collections.abc import Callable, Sequence

import numpy as np

from fastfish_kernels import Array, Mask

from ..evolution import differential_evolution
from .density import Density, Effort, Evaluated
from .descent import descend
from .optima import Optima, distinct

# The population of differential evolution has this many members for each parameter.
_MEMBERS = 16

# Two starts agree if they end with an nll within this of each other.
_AS_GOOD = 1e-3

# The worse descents are given up on the way, down to this many.
_LEAST_KEPT = 4


class NothingFits(Exception):
    """The density is zero at every point that was tried."""

    def __init__(self, statuses: Array) -> None:
        self.statuses = statuses


def _screened(density: Density, effort: Effort, random: np.random.Generator) -> Evaluated:
    """Returns random points, enough of them with a finite nll if a few batches can give that."""
    tried: list[Evaluated] = []
    while sum(np.isfinite(batch.nll).sum() for batch in tried) < effort.starts and len(tried) < 8:
        tried.append(density(density.ranges.scattered(random, effort.screened, effort.starts_alike)))
    return Evaluated.joined(tried)


def _evolved(density: Density, ranked: Evaluated, random: np.random.Generator) -> Array:
    """Returns a few more starts. They are found without gradients, so they also serve a density that has jumps."""
    widths = density.ranges.widths
    members = np.resize(ranked.u, (1, _MEMBERS * max(len(widths), 3), len(widths)))

    def is_done(_: Array, scores: Array, problems: Array) -> Mask:
        return scores.min(axis=1) > scores.max(axis=1) - _AS_GOOD

    generations = density.effort.generations
    evolved = differential_evolution(lambda u, _: -density(u).nll, members, (0, widths), is_done, random, generations)
    return evolved[0, :4]


def _descended(
    density: Density,
    easier: Sequence[Density],
    effort: Effort,
    first: Array,
    ranked: Evaluated,
    random: np.random.Generator,
) -> Evaluated:
    """Returns the ends of the best descents. After the `first`, half start at the best points, and half at random."""
    half = (effort.starts + 1) // 2
    u = np.concatenate([first, ranked.u[:half], random.permutation(ranked.u[half:])[:half]])[: effort.starts]
    guided_u = u[::2]
    for stage in easier:
        guided_u = descend(stage, stage(guided_u, True), 12, 1e-2).u
    evolves = effort.generations and effort.rounds > 1
    points = density(np.concatenate([u, _evolved(density, ranked, random)]) if evolves else u, True)
    if easier:
        guided = density(guided_u, True)
        # Where the easier densities lead to a point that fails, its start is kept.
        points[2 * np.flatnonzero(np.isfinite(guided.nll))] = guided[np.isfinite(guided.nll)]
    for rounds, kept in ((25, half), (25, half // 2), (150, half // 2)):
        points = descend(density, points, rounds, 1e-6).best(max(kept, _LEAST_KEPT))
    return points


def search(
    density: Density,
    easier: Sequence[Density],
    own: Array,
    starts: int | None,
    random: np.random.Generator,
    tell: Callable[[int, int], None],
) -> Optima:
    """Returns the optima that are found, not yet refined. It calls `tell` with the rounds that are done, and the most.

    The first start is the model's `own` point. Every other start first descends on the `easier` densities, in turn.
    """
    ends, others, effort = list[Evaluated](), list[Array](), density.effort.with_starts(starts)
    at_own = density(own)
    for done in range(effort.rounds):
        tell(done, effort.rounds)
        first = at_own.best(0 if done else 1).u
        screened = _screened(density, effort, random) if effort.screened else at_own
        if len(ranked := screened.best(len(screened))) or len(first):
            ranked = ranked if len(ranked) else at_own
            ends.append(_descended(density, easier, effort, first, ranked, random))
            others += [random.permutation(ranked.u)[: effort.starts], ends[-1].u]
        if not sum(map(len, ends)):
            raise NothingFits(screened.status)
        found = Evaluated.joined(ends)
        if (confirmed := int((found.nll < found.nll.min() + _AS_GOOD).sum())) >= effort.confirming:
            break
    return Optima(distinct(density, found), np.concatenate(others), confirmed)
