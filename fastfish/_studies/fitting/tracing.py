"""Traces all profiles of a density at once, each in a lane of its own (Venzon and Moolgavkar, 1988, Appl. Stat. 37).

A quadratic penalty holds a quantity near a value a little further out, while the other parameters are optimised.
Each such penalised optimum is a point of the profile. The rise of a point is how far its nll is above the least.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastfish_kernels import Array, Mask

from ..._model.priors import CUTOFF
from .density import Density, Evaluated, covariance_of, points_around
from .descent import QuadraticPenalty, descend
from .optima import Optima, evolved_near

# An end is found when the rise in nll is this near to the cutoff.
_ON_CUTOFF = 2e-6

# It is also found when steps have shrunk to this share of the usual ones.
_LEAST_STEP = 1e-6

# A trace is given up after this many steps.
_MOST_STEPS = 150

# It is also given up after this many that gained less than half of what was asked.
_MOST_STALLS = 8


class BetterFit(Exception):
    """A profile has met a point below the least nll so far."""

    def __init__(self, u: Array) -> None:
        self.u = u


def _root_of(rise: Array) -> Array:
    """Returns the root of twice the rise, which grows evenly along the profile of a normal density."""
    return np.sqrt(2 * np.maximum(rise, 0))


class Traces:
    """A trace takes one quantity to one side, from one optimum. The attributes are arrays by trace.

    The position of a trace is its quantity's coordinate, value or logarithm, with the sign that makes it grow.
    """

    def __init__(self, density: Density, optima: Optima, quantities: Sequence[int]) -> None:
        self.density = density
        self.ranges = density.ranges
        self.least_nll = float(optima.points.nll[0])
        starts = optima.points[optima.points.nll < self.least_nll + CUTOFF]
        n_parameters = len(self.ranges)
        n_derived = starts.derived.shape[1]
        origins, chosen, sides = np.indices((len(starts), len(quantities), 2)).reshape(3, -1)
        self.quantity = np.array(quantities)[chosen]
        self.all = np.arange(len(origins))
        self._n_origins = len(starts)
        self._sign = 2.0 * sides - 1
        self.here = starts[origins]
        self.history = [(self.all, starts[origins])]  # some traces, and the points that they have reached

        # The logarithm of a product is linear in the coordinates, so with it the penalty does not bend the valley.
        reads_zero = ((starts.derived_slopes[0] != 0) & (self.ranges.ends[0] <= 0)).any(axis=1)
        is_positive = ~(density(optima.others).derived <= 0).any(axis=0) & (starts.derived > 0).all(axis=0)
        self.in_logs = np.append(np.zeros(n_parameters, bool), is_positive & ~reads_zero)[self.quantity]
        ends_of_ranges = np.append(np.outer(self.ranges.widths, [0, 1]), [np.inf] * 2 * n_derived)
        self.last_position = ends_of_ranges[2 * self.quantity + sides]

        self.usual_step = self._first_steps(np.array(list(map(covariance_of, starts.information)))[origins])
        self._step = self.usual_step.copy()
        self._stalls = np.zeros(len(origins), int)
        self.profile_slope = np.zeros(len(origins))  # the derivative of nll by the position
        self.is_unfinished, self.has_evolved = np.zeros((2, len(origins)), bool)

    def _first_steps(self, covariances: Array) -> Array:
        position, gradient = self.position_and_gradient(self.here, self.all)
        steps = self.density.effort.stride * np.sqrt(np.einsum("ni,nij,nj->n", gradient, covariances, gradient))
        steps = np.where(steps > 0, steps, 1e-3 * (np.abs(position) + 1e-9))
        return np.where(self.in_logs, np.minimum(steps, 1.0), steps)

    def position_and_gradient(self, points: Evaluated, traces: Array) -> tuple[Array, Array]:
        """Returns the position that each point would have on its trace; and the gradient, by point and coordinate."""
        rows = np.arange(len(points))
        quantity = self.quantity[traces]
        k = len(self.ranges)
        value = np.hstack([points.u, points.derived])[rows, quantity]
        in_logs = self.in_logs[traces]
        gradient = np.zeros_like(points.u)
        if points.gradient.shape[1]:
            gradient = np.hstack([np.broadcast_to(np.eye(k), (len(rows), k, k)), points.derived_slopes])[rows, quantity]
        with np.errstate(all="ignore"):
            value, gradient = np.where(in_logs, np.log(value), value), gradient / np.where(in_logs, value, 1.0)[:, None]
        return value * self._sign[traces], gradient * self._sign[traces, None]

    def position(self, traces: Array, points: Evaluated | None = None) -> Array:
        """Returns where the traces are, or where they would be at these points."""
        return self.position_and_gradient(self.here[traces] if points is None else points, traces)[0]

    def rises(self, points: Evaluated) -> Array:
        if points.nll.min() < self.least_nll - 1e-3:
            raise BetterFit(points.best().u)
        return points.nll - self.least_nll

    def step_from(
        self, start: Evaluated, traces: Array, step: Array, is_rough: bool = False
    ) -> tuple[Evaluated, Array, Array]:
        """Returns the profiles' points a step beyond the traces, how far beyond they are, and the profiles' slopes."""
        here = self.position(traces)
        weight = 100 / np.maximum(step, 0.03 * self.usual_step[traces]) ** 2
        goal = here + step + self.profile_slope[traces] / weight
        penalty = QuadraticPenalty(lambda points, rows: self.position_and_gradient(points, traces[rows]), goal, weight)
        rounds, slack = (30, 100) if is_rough else (60, 1)
        points = descend(self.density, start, rounds, slack * self.density.effort.tolerance, penalty, 1e-4)
        reached = self.position(traces, points)
        return points, reached - here, weight * (goal - reached)

    def _is_done(self, traces: Array) -> Mask:
        is_at_cutoff = self.rises(self.here[traces]) > CUTOFF - _ON_CUTOFF
        is_at_end_of_range = self.position(traces) >= self.last_position[traces]
        can_step = (self._stalls[traces] < _MOST_STALLS) & (self._step[traces] > _LEAST_STEP * self.usual_step[traces])
        return is_at_cutoff | is_at_end_of_range | ~can_step

    def _take_step(self, traces: Array) -> None:
        step = self._step[traces]
        before = _root_of(self.rises(self.here[traces]))
        points, gained, slope = self.step_from(self.here[traces], traces, step)
        rise = self.rises(points)
        has_moved = gained > 0.1 * step
        after, goal = _root_of(rise), _root_of(np.array(CUTOFF))
        is_taken = (rise < CUTOFF + _ON_CUTOFF) & (gained > 0)
        with np.errstate(all="ignore"):
            by_slope = np.where(
                slope > 0, np.minimum(goal - after, self.density.effort.stride) * np.maximum(after, 0.1) / slope, np.inf
            )
            by_secant = np.minimum(gained, step) * np.clip((goal - before) / (after - before), 0.05, 0.9999)
        next_step = np.where(is_taken, np.minimum(by_slope, 2.5 * step), by_secant)
        self._step[traces] = np.where(has_moved, next_step, step / 8)
        self._stalls[traces] += gained < 0.5 * step
        taken = traces[is_taken]
        self.here[taken] = points[is_taken]
        self.usual_step[taken] = np.maximum(self.usual_step[taken], gained[is_taken])
        self.profile_slope[taken] = np.where(has_moved, slope, 0.0)[is_taken]
        self.history.append((taken, points[is_taken]))

    def follow(self, traces: Array, tell: Callable[[int, int], None]) -> None:
        """Steps until each of these traces has ended. It calls `tell` with the number that have, and of all."""
        for _ in range(_MOST_STEPS):
            if not len(traces) or not len(traces := traces[~self._is_done(traces)]):
                return
            tell(len(self.all) - len(traces), len(self.all))
            self._take_step(traces)
        self.is_unfinished[traces[~self._is_done(traces)]] = True

    def outermost(self) -> Array:
        """Returns, for the lower and the upper end of each quantity, the trace that has come the furthest."""
        reached = self.position(self.all).reshape(self._n_origins, -1)
        return reached.argmax(axis=0) * reached.shape[1] + np.arange(reached.shape[1])

    def _inner_ends(self) -> Array:
        ends = self.outermost()
        return ends[self.position(ends) < self.last_position[ends]]

    def position_gradient(self, trace: int) -> Array:
        return self.position_and_gradient(self.here[[trace]], np.array([trace]))[1][0]

    def unbalanced_gradient(self, trace: int) -> Array:
        """Returns the part of nll's gradient that the penalty does not balance, by coordinate."""
        return self.here.gradient[trace] - self.profile_slope[trace] * self.position_gradient(trace)

    def ends_abruptly(self, trace: int) -> bool:
        """Returns whether the trace has stopped short of the cutoff, or where the other parameters could do better."""
        point = self.here[[trace]]
        gradient = self.position_gradient(trace)
        is_free = ~self.ranges.on_ends(point.u[0]).any(axis=0)
        curvature = point.information[0] + np.outer(gradient, gradient) * 1e2 / self.usual_step[trace] ** 2
        unbalanced = self.unbalanced_gradient(trace)[is_free]
        possible_gain = unbalanced @ covariance_of(curvature[np.ix_(is_free, is_free)]) @ unbalanced / 2
        return bool(self.rises(point)[0] < CUTOFF - 1e-2 or possible_gain > 1e-2)

    def evolve_abrupt_ends(self, random: np.random.Generator) -> None:
        """Takes the traces that end abruptly further, without gradients."""
        abrupt = [end for end in self._inner_ends() if not self.has_evolved[end] and self.ends_abruptly(end)]
        ends = np.array(abrupt, int)
        if not len(ends):
            return

        def score(u: Array, problems: Array) -> Array:
            points = self.density(u)
            return np.where(self.rises(points) < CUTOFF, self.position(ends[problems], points), np.nan)

        tolerances = 1e-3 * self.usual_step[ends]
        best = self.density(evolved_near(score, self.here[ends], self.ranges.widths, tolerances, random), True)
        is_further = (self.position(ends, best) - self.position(ends) > tolerances) & np.isfinite(best.nll)
        self.here[ends[is_further]] = best[is_further]
        self.has_evolved[ends], self.is_unfinished[ends] = True, False
        self.history.append((ends[is_further], best[is_further]))

    def settle_abrupt_ends(self) -> Array:
        """Optimises the other parameters again where traces end abruptly. Returns the traces that can then go on."""
        if not len(ends := np.array([end for end in self._inner_ends() if self.ends_abruptly(end)], int)):
            return ends
        self.profile_slope[ends] = 0.0
        points, _, slope = self.step_from(self.here[ends], ends, np.zeros(len(ends)))
        has_room = self.rises(points) < self.rises(self.here[ends]) - 1e-3
        ends = ends[has_room]
        self.here[ends], self.profile_slope[ends] = points[has_room], slope[has_room]
        self._step[ends], self._stalls[ends] = self.usual_step[ends] / 4, _MOST_STALLS // 2
        self.history.append((ends, points[has_room]))
        return ends

    def _other_good_fits(self, ends: Array, others: Array, random: np.random.Generator) -> Evaluated:
        """Returns points within the cutoff: from new starts, from around the ends, and from all traces so far."""
        effort = self.density.effort
        traces = np.repeat(ends, effort.restarts)
        known = np.concatenate([points.u for _, points in self.history])
        from_others, from_known = (random.choice(u, len(traces)) for u in (others, known))
        starts = np.where(np.arange(len(traces))[:, None] % 3 == 0, from_known, from_others)
        found = self.step_from(self.density(starts, True), traces, 0.3 * self.usual_step[traces], is_rough=True)[0]
        around = [points_around(random, self.here[[k]], effort.neighbours // 2, self.ranges.widths) for k in ends]
        near = self.density(np.concatenate(around))
        new = [points.u[self.rises(points) < CUTOFF - 1e-2] for points in (found, near)]
        met = [points.u[self.rises(points) < CUTOFF + _ON_CUTOFF] for _, points in self.history if len(points)]
        return self.density(np.concatenate([*new, *met]))

    def restart_beyond_ends(self, others: Array, random: np.random.Generator) -> Array:
        """Moves each end to any good fit that is found beyond it, as in another valley. Returns the moved traces."""
        if not len(ends := self._inner_ends()):
            return ends
        fits = self._other_good_fits(ends, others, random)
        restarted = []
        for end in ends:
            beyond = self.position(np.full(len(fits), end), fits) - self.position(np.array([end]))
            if np.nanmax(beyond, initial=0) > (0.3 if self.has_evolved[end] else 1e-2) * self.usual_step[end]:
                self.here[[end]] = self.density(fits.u[[np.nanargmax(beyond)]], True)
                self._step[end] = self.usual_step[end]
                self.profile_slope[end] = 0.0
                self._stalls[end] = _MOST_STALLS - 2 if self.has_evolved[end] else 0
                self.is_unfinished[end] = self.has_evolved[end] = False
                self.history.append((np.array([end]), self.here[[end]]))
                restarted.append(end)
        return np.array(restarted, int)
