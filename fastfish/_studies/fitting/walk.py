"""Follows all profiles of the likelihood at once, each in a lane of its own.

A quadratic penalty holds a quantity near a value a little further out, while the other parameters are optimised.
Each such penalised optimum is a point of the profile.
"""

import functools
from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array

from ..._model.priors import CUTOFF
from .descent import QuadraticPenalty, descend, spread_of
from .evolution import differential_evolution, points_around
from .objective import Objective, Points
from .optima import Optima

# An end is found when its nll is this near to the cutoff; or when steps are this small a share of the usual ones.
_ON_CUTOFF, _LEAST_STEP = 2e-6, 1e-6

# The most that a step may add to the root of twice the rise in nll, which is 1.96 at the cutoff.
_STRIDE = 0.33

_MOST_STEPS, _MOST_STALLS, _CHALLENGERS = 150, 8, 12


class BetterFit(Exception):
    def __init__(self, u: Array) -> None:
        self.u = u


def quantities(objective: Objective, points: Points) -> Array:
    """By point: the estimated parameters, then the derived quantities."""
    return np.hstack([objective.ranges.values(points.u), points.derived])


def _root(rise: Array) -> Array:
    return np.sqrt(2 * np.maximum(rise, 0))


class Walk:
    """Each walker takes one quantity to one side, from one optimum. Its measure grows on the way."""

    def __init__(self, objective: Objective, optima: Optima) -> None:
        self.objective, self.widths, self.least = objective, objective.ranges.widths, float(optima.points.nll[0])
        self.evaluate = functools.partial(objective, derivatives=True)
        tops, k = optima.points[optima.points.nll < self.least + CUTOFF], len(self.widths)
        origins, self.quantity, sides = np.indices((len(tops), k + len(objective.derived), 2)).reshape(3, -1)
        self.sign, self.origin, self.here = 2.0 * sides - 1, origins, tops[origins]
        # The logarithm of a product is linear in the coordinates, so the penalty does not bend the valley.
        reads_zero = ((tops.derived_slopes[0] != 0) & (objective.ranges.ends[0] <= 0)).any(axis=1)
        is_positive = ~(objective(optima.others).derived <= 0).any(axis=0) & (tops.derived > 0).all(axis=0)
        self.in_logs = np.append(np.zeros(k, bool), is_positive & ~reads_zero)[self.quantity]
        self.all = np.arange(len(origins))
        slopes = self.measure(self.here, self.all)[1]
        spreads = np.array([spread_of(information) for information in tops.information])[origins]
        self.scale = _STRIDE * np.sqrt(np.einsum("ni,nij,nj->n", slopes, spreads, slopes))
        self.scale = np.where(self.scale > 0, self.scale, 1e-3 * (np.abs(self.measure(self.here, self.all)[0]) + 1e-9))
        self.scale = np.where(self.in_logs, np.minimum(self.scale, 1.0), self.scale)
        self.farthest = np.append(np.outer(self.widths, [0, 1]), [np.inf] * 2 * len(objective.derived))[
            2 * self.quantity + sides
        ]
        self.step, self.pull = self.scale.copy(), np.zeros(len(origins))
        self.stalls = np.zeros(len(origins), int)
        self.is_unfinished, self.has_evolved = np.zeros((2, len(origins)), bool)
        self.trail = [(self.all, tops[origins])]

    def measure(self, points: Points, walkers: Array) -> tuple[Array, Array]:
        rows, quantity, k = np.arange(len(points)), self.quantity[walkers], len(self.widths)
        value, in_logs = np.hstack([points.u, points.derived])[rows, quantity], self.in_logs[walkers]
        slope = np.zeros_like(points.u)
        if points.gradient.shape[1]:
            slope = np.hstack([np.broadcast_to(np.eye(k), (len(rows), k, k)), points.derived_slopes])[rows, quantity]
        with np.errstate(all="ignore"):
            value, slope = np.where(in_logs, np.log(value), value), slope / np.where(in_logs, value, 1.0)[:, None]
        return value * self.sign[walkers], slope * self.sign[walkers, None]

    def rises(self, points: Points) -> Array:
        if points.nll.min() < self.least - 1e-3:
            raise BetterFit(points.best().u)
        return points.nll - self.least

    def pulled(self, start: Points, walkers: Array, step: Array, rounds: int = 60) -> tuple[Points, Array, Array]:
        """By a step past where the walkers are. Also returns how far they got, and the slope of the profile there."""
        here = self.measure(self.here[walkers], walkers)[0]
        weight = 100 / np.maximum(step, 0.03 * self.scale[walkers]) ** 2
        goal = here + step + self.pull[walkers] / weight
        penalty = QuadraticPenalty(lambda points, starts: self.measure(points, walkers[starts]), goal, weight)
        points = descend(self.evaluate, start, self.widths, rounds, 1e-8, penalty, 1e-4)
        reached = self.measure(points, walkers)[0]
        return points, reached - here, weight * (goal - reached)

    def is_done(self, walkers: Array) -> Array:
        here = self.here[walkers]
        is_there = (self.rises(here) > CUTOFF - _ON_CUTOFF) | (self.measure(here, walkers)[0] >= self.farthest[walkers])
        return (
            is_there
            | (self.stalls[walkers] >= _MOST_STALLS)
            | ~(self.step[walkers] > _LEAST_STEP * self.scale[walkers])
        )

    def go(self, walkers: Array, tell: Callable[[int, int], None]) -> None:
        for _ in range(_MOST_STEPS):
            if not len(walkers) or not len(walkers := walkers[~self.is_done(walkers)]):
                return
            tell(len(self.all) - len(walkers), len(self.all))
            step, before = self.step[walkers], _root(self.rises(self.here[walkers]))
            points, gained, pull = self.pulled(self.here[walkers], walkers, step)
            rise, has_moved = self.rises(points), gained > 0.1 * step
            after, goal = _root(rise), _root(np.array(CUTOFF))
            taken = (rise < CUTOFF + _ON_CUTOFF) & (gained > 0)
            with np.errstate(all="ignore"):
                by_slope = np.where(pull > 0, np.minimum(goal - after, _STRIDE) * np.maximum(after, 0.1) / pull, np.inf)
                back = np.minimum(gained, step) * np.clip((goal - before) / (after - before), 0.05, 0.9999)
            onwards = np.where(taken, np.minimum(by_slope, 2.5 * step), back)
            self.step[walkers] = np.where(has_moved, onwards, step / 8)
            self.stalls[walkers] += gained < 0.5 * step
            chosen = walkers[taken]
            self.here[chosen], self.scale[chosen] = points[taken], np.maximum(self.scale[chosen], gained[taken])
            self.pull[chosen] = np.where(has_moved, pull, 0.0)[taken]
            self.trail.append((chosen, points[taken]))
            self.objective.allow(points.steps[taken].max(initial=0))
        self.is_unfinished[walkers[~self.is_done(walkers)]] = True

    def outermost(self) -> Array:
        """The walker that stands for each end."""
        reached = self.measure(self.here, self.all)[0].reshape(self.origin.max() + 1, -1)
        return reached.argmax(axis=0) * reached.shape[1] + np.arange(reached.shape[1])

    def held_back(self, walker: int) -> Array:
        """The part of the gradient that the penalty does not balance."""
        point = self.here[[walker]]
        return point.gradient[0] - self.pull[walker] * self.measure(point, np.array([walker]))[1][0]

    def is_abrupt(self, walker: int) -> bool:
        """Something else than the cutoff has stopped it: it is short of that, or not on the floor of its valley."""
        point, slope = self.here[[walker]], self.measure(self.here[[walker]], np.array([walker]))[1][0]
        free = ~self.objective.ranges.on_ends(point.u[0]).any(axis=0)
        curvature = point.information[0] + np.outer(slope, slope) * 1e2 / self.scale[walker] ** 2
        left = self.held_back(walker)[free]
        gain = left @ spread_of(curvature[np.ix_(free, free)]) @ left / 2
        return bool(self.rises(point)[0] < CUTOFF - 1e-2 or gain > 1e-2)

    def evolve_abrupt_ends(self, random: np.random.Generator) -> None:
        """Takes abrupt ends on without gradients."""
        ends = self.outermost()
        ends = ends[self.measure(self.here[ends], ends)[0] < self.farthest[ends]]
        if not len(ends := np.array([end for end in ends if not self.has_evolved[end] and self.is_abrupt(end)], int)):
            return

        def score(u: Array, groups: Array) -> Array:
            points = self.objective(u)
            return np.where(self.rises(points) < CUTOFF, self.measure(points, ends[groups])[0], np.nan)

        best = self.evaluate(
            differential_evolution(score, self.here[ends], self.widths, 1e-3 * self.scale[ends], random)
        )
        gained = self.measure(best, ends)[0] - self.measure(self.here[ends], ends)[0]
        further = (gained > 1e-3 * self.scale[ends]) & np.isfinite(best.nll)
        self.here[ends[further]], self.has_evolved[ends] = best[further], True
        self.is_unfinished[ends] = False
        self.trail.append((ends[further], best[further]))

    def challenge(self, others: Array, random: np.random.Generator) -> Array:
        """Seeks a good fit beyond each end, in other valleys and without gradients. Returns the walkers it moves."""
        ends = self.outermost()
        if not len(ends := ends[self.measure(self.here[ends], ends)[0] < self.farthest[ends]]):
            return ends
        walkers, known = np.repeat(ends, _CHALLENGERS), np.concatenate([points.u for _, points in self.trail])
        starts = np.where(
            np.arange(len(walkers))[:, None] % 3, *(random.choice(u, len(walkers)) for u in (others, known))
        )
        found = self.pulled(self.evaluate(starts), walkers, 0.3 * self.scale[walkers], 30)[0]
        near = self.objective(np.concatenate([points_around(random, self.here[[k]], 128, self.widths) for k in ends]))
        u, good = np.concatenate([found.u, near.u]), np.append(self.rises(found), self.rises(near)) < CUTOFF - 1e-2
        # What one walker has met may lie beyond the end of another.
        met = [points.u[self.rises(points) < CUTOFF + _ON_CUTOFF] for _, points in self.trail if len(points)]
        rivals, beaten = self.objective(np.concatenate([u[good], *met])), []
        for end in ends:
            beyond = (
                self.measure(rivals, np.full(len(rivals), end))[0] - self.measure(self.here[[end]], np.array([end]))[0]
            )
            if np.nanmax(beyond, initial=0) > (0.3 if self.has_evolved[end] else 1e-2) * self.scale[end]:
                self.here[[end]] = self.evaluate(rivals.u[[np.nanargmax(beyond)]])
                self.step[end], self.pull[end] = self.scale[end], 0.0
                self.stalls[end] = (_MOST_STALLS - 2) * self.has_evolved[end]
                self.is_unfinished[end] = self.has_evolved[end] = False
                self.trail.append((np.array([end]), self.here[[end]]))
                beaten.append(end)
        return np.array(beaten, int)
