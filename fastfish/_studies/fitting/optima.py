"""Optima of the likelihood: polishing one, and telling them apart."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from .descent import QuadraticPenalty, descend, moved, spread_of
from .evolution import differential_evolution, points_around
from .objective import ROUGH, Objective, Points

# Optima within this of the best count for the posterior.
IN_REACH = 15.0

# Optima are tied if their nll differs by less than the second, and one if no coordinate does by the third.
MOST_OPTIMA, _TIED, _APART = 8, 1e-5, 1e-2


@dataclass
class Optima:
    points: Points  # the best first
    others: Array  # starts and ends of descents, all of which could be run
    confirmed: int  # the starts that found the best
    error: float = 0.0  # of its nll

    def take_in(self, objective: Objective, better: Points) -> None:
        """One that the search missed. If it is on the same hill, the starts that found that still count."""
        if not _are_joined(objective, better, self.points[:1])[0]:
            self.confirmed = 1
        self.points = distinct(objective, Points.joined([better, self.points]))

    def look_under(self, objective: Objective, u: Array, random: np.random.Generator) -> bool:
        """Whether some of these good fits belong to an optimum that was not known, which is then added."""
        evaluate, known = rough(objective), len(self.points)
        tops = descend(evaluate, evaluate(u), objective.ranges.widths, 100, 1e-6).best(len(u))
        for k in range(known):
            if len(tops := tops[np.abs(tops.u - self.points.u[k]).max(axis=1) > _APART]):
                tops = tops[~_are_joined(objective, self.points[[k]], tops)]
        if len(tops):
            self.points = distinct(objective, Points.joined([self.points, polish(objective, tops.u[:1], random)]))
        return len(self.points) > known


def rough(objective: Objective, n_times: int | None = None) -> Callable[[Array], Points]:
    return functools.partial(objective, derivatives=True, n_times=n_times, rtol=ROUGH)


def _newton(objective: Objective, point: Points) -> Points:
    """Near the top, differences in nll drown in the solver's error, but its gradient is still sharp."""
    widths = objective.ranges.widths
    for _ in range(4):
        free = np.flatnonzero(~objective.ranges.on_ends(point.u[0]).any(axis=0) & (np.diag(point.information[0]) > 0))
        if not len(free):
            break
        sizes = np.sqrt(np.diag(point.information[0])[free] + 1)
        nudges = np.eye(len(widths))[free] * (1e-3 / sizes[:, None])
        around = objective(np.concatenate([point.u + nudges, point.u - nudges]).clip(0, widths), True)
        above, below = np.split(around.gradient[:, free] / sizes, 2)
        hessian = (above - below) / 2e-3
        inverse = np.linalg.pinv((hessian + hessian.T) / 2, 1e-7, hermitian=True)
        step = np.zeros_like(point.u)
        step[0, free] = -inverse @ (point.gradient[0, free] / sizes) / sizes
        trial = objective(moved(point.u, step, widths), True)
        before, after = (abs(g @ inverse @ g) for g in (end.gradient[0, free] / sizes for end in (point, trial)))
        if not (trial.nll[0] < point.nll[0] + 1e-6 and after < before and np.isfinite(around.nll).all()):
            break
        point = trial
    return point


def is_on_a_slope(objective: Objective, point: Points) -> bool:
    slope = point.gradient[0] * ~objective.ranges.on_ends(point.u[0]).any(axis=0)
    return bool(slope @ spread_of(point.information[0]) @ slope > 1e-4)


def _is_on_a_wall(objective: Objective, point: Points, random: np.random.Generator) -> bool:
    """The descent has stopped on a slope, or there are better fits nearby that no slope leads to."""
    near = objective(points_around(random, point, 256, objective.ranges.widths))
    return is_on_a_slope(objective, point) or bool(near.nll.min() < point.nll[0] - 1e-5)


def polish(objective: Objective, u: Array, random: np.random.Generator) -> Points:
    """One point, to the top of its own hill."""
    evaluate, widths = functools.partial(objective, derivatives=True), objective.ranges.widths
    for _ in range(12):
        point = evaluate(u)
        while objective.allow(point.steps[0]) and not np.isfinite(point.nll[0]):
            point = evaluate(u)
        if not np.isfinite(point.nll[0]):
            break
        point = descend(evaluate, point, widths, 150, 1e-10)
        if objective.allow(point.steps[0], 4):  # which may have held it back
            u = point.u
            continue
        if not _is_on_a_wall(objective, point, random):
            break
        u = differential_evolution(lambda u, _: -objective(u).nll, point, widths, np.array(1e-7), random)
        if not objective(u).nll[0] < point.nll[0] - 1e-5:
            break
    return _newton(objective, point) if np.isfinite(point.nll[0]) else point


def _are_joined(objective: Objective, optimum: Points, others: Points) -> Array:
    """Whether a valley leads to each of the others, with no pass on the way. A curved one leaves the straight line."""
    shares, evaluate = np.linspace(0, 1, 11)[1:-1, None, None], rough(objective)
    ways = np.tile(others.u - optimum.u, (len(shares), 1))
    u = np.concatenate(optimum.u + shares * (others.u - optimum.u))

    def along(points: Points, starts: Array) -> tuple[Array, Array]:
        return np.einsum("ni,ni->n", points.u, ways[starts]), ways[starts]

    penalty = QuadraticPenalty(along, np.einsum("ni,ni->n", u, ways), 1e4 / ((ways**2).sum(axis=1) ** 2 + 1e-12))
    relaxed = descend(evaluate, evaluate(u), objective.ranges.widths, 40, 1e-5, penalty, 1e-3).nll
    # Where the line itself fails, the valley may still pass beside it.
    highest = np.where(np.isfinite(relaxed), relaxed, -np.inf).reshape(len(shares), -1).max(axis=0)
    return np.isfinite(highest) & (highest < np.maximum(others.nll, optimum.nll) + 0.02)


def distinct(objective: Objective, ends: Points) -> Points:
    left, found = ends.best(len(ends)), list[Points]()
    left = left[left.nll < left.nll[0] + IN_REACH]
    while len(left) and len(found) < MOST_OPTIMA:
        found.append(left[:1])
        if len(left := left[np.abs(left.u - left.u[0]).max(axis=1) > _APART]):
            left = left[~_are_joined(objective, found[-1], left)]
    optima = Points.joined(found)
    # A cycle that is sampled at even times fits just as well if it is faster by whole turns. The slowest comes first.
    steps = np.where(optima.nll < optima.nll[0] + _TIED, optima.steps, np.inf)
    return optima[np.argsort(steps > 1.3 * steps.min(), kind="stable")]
