"""Optima of a density: refining one, and telling them apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Linearisation, Mask, newton

from ..evolution import differential_evolution
from .density import Density, Evaluated, covariance_of, hessian_at, points_around
from .descent import QuadraticPenalty, descend, moved

# An optimum whose nll is within this of the best may count for the posterior.
IN_REACH = 15.0

MOST_OPTIMA = 8

# Two optima are tied if their nll differs by less than this.
_TIED = 1e-5

# They are the same optimum if no coordinate differs by this much.
_APART = 1e-2

# A direction is flat if its curvature is below this share of the largest.
_FLAT = 1e-7

_MEMBERS = 64


@dataclass
class Optima:
    points: Evaluated  # the best first
    others: Array  # the coordinates of starts and ends of descents, all of which have a finite nll
    confirmed: int  # the number of starts that found the best
    error: float = 0.0  # of its nll

    def add_better(self, density: Density, better: Evaluated) -> None:
        """Adds a point that beats the best. If it lies in the same valley, the starts that found that still count."""
        if not _share_a_valley(density, better, self.points[:1])[0]:
            self.confirmed = 1
        self.points = distinct(density, Evaluated.joined([better, self.points]))

    def add_any_below(self, density: Density, u: Array, refine: Callable[[Array], Evaluated]) -> bool:
        """Descends from these good fits. Returns whether that led to a new optimum, which is then refined and added."""
        known = len(self.points)
        ends = descend(density, density(u, True), 100, max(1e-6, density.effort.tolerance)).best(len(u))
        for k in range(known):
            if len(ends := ends[np.abs(ends.u - self.points.u[k]).max(axis=1) > _APART]):
                ends = ends[~_share_a_valley(density, self.points[[k]], ends)]
        if len(ends):
            self.points = distinct(density, Evaluated.joined([self.points, refine(ends.u[:1])]))
        return len(self.points) > known


class _StationaryPoint:
    """The equations of a zero gradient, for Newton's method. `best` is the last iterate that was an improvement.

    Near an optimum, differences in nll are lost in the solver's error, but the gradient is still sharp.
    """

    def __init__(self, density: Density, start: Evaluated) -> None:
        self._density, self.best = density, start
        self._inverse_hessian = np.empty(0)

    def linearise(self, u: Array, _: Array) -> Linearisation:
        ranges = self._density.ranges
        information = np.diag(self.best.information[0])
        is_free = ~ranges.on_ends(u[:, 0]).any(axis=0) & (information > 0)
        sizes = np.where(is_free, 1 / np.sqrt(information.clip(0) + 1), 0.0)
        hessian = np.nan_to_num(hessian_at(self._density, self.best)) * np.outer(sizes, sizes)
        curvatures, axes = np.linalg.eigh(hessian)
        is_curved = np.abs(curvatures) > _FLAT * np.abs(curvatures).max()
        curved = axes[:, is_curved]
        self._inverse_hessian = (curved / curvatures[is_curved]) @ curved.T * np.outer(sizes, sizes)
        # Along a flat direction the equation is replaced by one that gives no step.
        residual = curved @ (curved.T @ (self.best.gradient[0] * sizes))
        matrix = (axes * np.where(is_curved, curvatures, 1.0)) @ axes.T
        units = np.where(is_free, sizes, 1)[:, None]
        return Linearisation(residual[:, None], matrix[..., None], units, ~is_free[:, None])

    def move(self, u: Array, _: Array, step: Array) -> Array:
        trial = self._density(moved(u.T, np.nan_to_num(step.T), self._density.ranges.widths), True)
        before, after = (abs(g @ self._inverse_hessian @ g) for g in (self.best.gradient[0], trial.gradient[0]))
        if trial.nll[0] < self.best.nll[0] + 1e-6 and after < before:
            self.best = trial
        return self.best.u.T


def is_on_a_slope(density: Density, point: Evaluated) -> bool:
    """Returns whether the gradient at one point is clearly not zero, apart from what the ranges hold back."""
    slope = np.where(density.ranges.on_ends(point.u[0]).any(axis=0), 0.0, point.gradient[0])
    return bool(slope @ covariance_of(point.information[0]) @ slope > 1e-4)


def evolved_near(
    score: Callable[[Array, Array], Array],
    starts: Evaluated,
    widths: Array,
    tolerances: Array,
    random: np.random.Generator,
) -> Array:
    """Returns the coordinates with the highest score near each start, to within its tolerance and without gradients."""
    members = np.array([points_around(random, starts[[k]], _MEMBERS, widths) for k in range(len(starts))])
    members[:, 0] = starts.u

    def is_done(_: Array, scores: Array, problems: Array) -> Mask:
        return scores.min(axis=1) >= scores.max(axis=1) - tolerances[problems]

    return differential_evolution(score, members, (0.0, widths), is_done, random)[:, 0]


def refine(density: Density, u: Array, random: np.random.Generator) -> Evaluated:
    """Returns the optimum that one point leads to, with derivatives. Its nll is infinite if that of the point is."""
    widths = density.ranges.widths
    for _ in range(12):
        if not np.isfinite((point := density(u, True)).nll[0]):
            return point
        point = descend(density, point, 150, density.effort.last_gain)
        if not density.effort.generations:
            return point
        # A jump in nll stops a descent on a slope, or hides better fits nearby from it.
        neighbours = density(points_around(random, point, density.effort.neighbours, widths))
        has_better_neighbour = neighbours.nll.min() < point.nll[0] - 1e-5
        if not (has_better_neighbour or is_on_a_slope(density, point)):
            break
        u = evolved_near(lambda u, _: -density(u).nll, point, widths, np.array([1e-7]), random)
        if not density(u).nll[0] < point.nll[0] - 1e-5:
            break
    equations = _StationaryPoint(density, point)
    newton(equations.linearise, point.u.T, 1e-12, 4, equations.move, may_stop_on_bound=True)
    return equations.best


def _share_a_valley(density: Density, optimum: Evaluated, others: Evaluated) -> Array:
    """Returns whether each of the others can be reached from the optimum with no rise in nll on the way.

    A valley may be curved, so points on the straight line between them descend at right angles to it.
    """
    shares = np.linspace(0, 1, 11)[1:-1, None, None]
    lines = np.tile(others.u - optimum.u, (len(shares), 1))
    u = np.concatenate(optimum.u + shares * (others.u - optimum.u))

    def along_line(points: Evaluated, starts: Array) -> tuple[Array, Array]:
        return np.einsum("ni,ni->n", points.u, lines[starts]), lines[starts]

    weights = 1e4 / ((lines**2).sum(axis=1) ** 2 + 1e-12)
    penalty = QuadraticPenalty(along_line, np.einsum("ni,ni->n", u, lines), weights)
    floor = descend(density, density(u, True), 40, 1e-5, penalty, 1e-3).nll
    # Where the line itself fails, the valley may still pass beside it.
    highest = np.where(np.isfinite(floor), floor, -np.inf).reshape(len(shares), -1).max(axis=0)
    return np.isfinite(highest) & (highest < np.maximum(others.nll, optimum.nll) + 0.02)


def distinct(density: Density, ends: Evaluated) -> Evaluated:
    """Returns the best of these points in each valley, with the best of all first."""
    left, found = ends.best(len(ends)), list[Evaluated]()
    left = left[left.nll < left.nll[0] + IN_REACH]
    while len(left) and len(found) < MOST_OPTIMA:
        found.append(left[:1])
        if len(left := left[np.abs(left.u - left.u[0]).max(axis=1) > _APART]):
            left = left[~_share_a_valley(density, found[-1], left)]
    optima = Evaluated.joined(found)
    # A cycle that is sampled at even times fits just as well if it is faster by whole turns. The slowest comes first.
    costs = np.where(optima.nll < optima.nll[0] + _TIED, optima.cost, np.inf)
    return optima[np.argsort(costs > 1.3 * costs.min(), kind="stable")]
