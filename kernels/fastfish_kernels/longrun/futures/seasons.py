"""The state that repeats under periodic forcing, by Newton's method on the map over one period."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, Mask, take
from ...dense import free_eigenvalues, product, restricted
from ...integrate.advance import advance
from ...integrate.equations import Equations, Kind
from ...integrate.progress import Course
from ...integrate.runs import Runs, Settings, Status
from ...root_finding import Linearisation, halves_towards_zero, newton, newton_in_logarithms
from ..equilibria.equations import SteadyEquations
from ..equilibria.found import Equilibria
from ..equilibria.sliding import sliding_shares
from ..equilibria.stability import Spectrum, judged
from ..equilibria.totals import Totals, find_totals, weighted_sums
from .proposals import Proposal, off_kinks
from .steady import SteadyProposer

# Stands for an absent species, as a share of its scale. It has a rate of growth, and no effect on the others.
_TRACE = 1e-100

_MOST_ITERATIONS = 20
MOST_STEPS_IN_A_PERIOD = 50_000

# A Floquet multiplier is known to this error.
_MULTIPLIER_ERROR = 1e-6

# Newton's method is damped by less than that, so that it stays put along a continuum.
_DAMPING = 1e-7

# A disturbance that shrinks or grows by more than this is measured again, over pieces of the period.
_LARGEST_CHANGE = 1e3
_PIECES = (8, 64, 512)

# The logarithm of a multiplier that is zero.
_NOTHING_LEFT = -600

# The tolerance over one period is this share of the run's own, within the bounds below. Multipliers near 1 need it.
_PRECISION = 1e-3
_TIGHTEST = 1e-12
_LOOSEST = 1e-8

# Newton's method has converged when its relative step is below this.
_CONVERGED = 1e-7

# After this many iterations, the solver's own noise may end it sooner.
_SOME_ITERATIONS = 5

# A state is gone if a step of Newton's method leaves only this share of it.
_EMPTIED = 1e-3


class Seasons(SteadyProposer):
    """Proposes states that repeat each period.

    `equations` carry one tangent. A period runs from `origin`, which is the first whole one after the run's end.
    """

    is_periodic = has_logarithms = True

    def __init__(
        self,
        steady: SteadyEquations,
        equations: Equations,
        p: Sequence[Column],
        initial: Array,
        settings: Settings,
        period: Array,
    ) -> None:
        super().__init__(steady, p, initial, settings)
        self.equations, self.period = equations, period
        self.origin = self.next_whole_period(np.arange(len(period)), settings.span)
        self.stiff = np.full(len(period), settings.solver.is_implicit)
        rtol = min(max(_PRECISION * settings.rtol_of_rk4, _TIGHTEST), _LOOSEST)
        self.precise = dataclasses.replace(
            settings, rtol=rtol, method="rk4", dt=None, accuracy=None, max_steps=MOST_STEPS_IN_A_PERIOD
        )
        self.logged = equations.flow().is_of_kind(Kind.LOG)[equations.flow().layout.states]
        self.keeps_sign = self.logged | ~np.array(steady.signed)[:, None]

    def next_whole_period(self, points: Array, t: Column) -> Array:
        return np.ceil(t / self.period[points] * (1 - 1e-13)) * self.period[points]

    def sizes(self, x: Array, scale: Array) -> Array:
        """Returns the unit in which each state is disturbed, by state and point."""
        absent = np.where(self.logged, _TRACE, 1.0) * scale
        return np.where(self.keeps_sign, np.where(x == 0, absent, np.abs(x)), np.abs(x) + 1e-3 * scale)

    def run(
        self,
        equations: Equations,
        points: Array,
        start: Array,
        units: Array,
        piece: tuple[float, float] = (0, 1),
        resolved: bool = True,
    ) -> Array:
        """Returns the rows after a piece of the period, or NaN where a run fails.

        If `resolved`, tangents need no more than a share of `units` as precision.
        """
        runs = Runs.start(equations, take(self.p, points), start, self.precise)
        runs.t, until = (self.origin[points] + share * self.period[points] for share in piece)
        runs.h = (until - runs.t) / 64
        runs.stiff = self.stiff[points]
        layout = equations.flow().layout
        runs.peak[layout.states] = np.maximum(runs.peak[layout.states], units)
        if resolved:
            runs.peak[layout.tangents] = 100 * np.where(self.logged, 1.0, units)
        advance(runs, np.array([np.inf]), self.precise, Course(until=until))
        return np.where(runs.status == Status.OK, runs.values(), np.nan)

    def step(self, points: Array, x: Array, scale: Array, piece: tuple[float, float] = (0, 1)) -> tuple[Array, Array]:
        """Returns the states after a piece of the period, and their Jacobian by those before it, by row, column and
        point.
        """
        n, sizes = len(x), self.sizes(x, scale)
        traces = self.logged & (x == 0)
        tangents = (np.eye(n)[:, :, None] * sizes[:, None]).reshape(n, -1)
        start = np.vstack([np.tile(np.where(traces, sizes, x), n), tangents])
        end = self.run(self.equations, np.tile(points, n), start, np.tile(sizes, n), piece).reshape(2, n, n, -1)
        after = end[0, :, 0]
        return np.where(traces | (x == 0) & (np.abs(after) < 1e-60 * scale), 0.0 * after, after), end[1] / sizes

    def discover_totals(self, points: Array, y: Array, scale: Array) -> Array:
        times = (self.origin[points], self.period[points])
        start = self.initial[:, points]
        found = find_totals(self.steady, scale, scale, take(self.p, points), times)
        if len(some := np.flatnonzero(found.number)):
            # The probe can miss a short season. A period cannot.
            found, size = found.take(some), scale[:, some]
            # The scale itself may be the state that repeats.
            probe = size * (0.6 + 0.3 * np.cos(np.arange(len(size))))[:, None]
            found = Totals.chosen(found.weights, np.arange(len(found.weights))[:, None] < found.number, probe)
            kept = found.kept_by(self.step(points[some], probe, size)[0], size, 30 * self.precise.rtol)
            totals, at_start = (Totals.chosen(found.weights, kept, x[:, some]) for x in (y, start))
            # Early on, the rates may have been others.
            unchanged = at_start.kept_by(y[:, some], size, min(300 * self.settings.rtol, 0.1))
            totals.values = np.where(unchanged, at_start.values, totals.values)
            self.totals.put(points[some], totals)
        return self.totals.number[points] > 0

    def slides(self, points: Array, y: Array) -> Array:
        if not self.steady.thresholds:
            return np.empty((0, len(points)))
        return sliding_shares(self.steady.thresholds, self.origin[points], y, take(self.p, points), self.settings)

    def rates(self, points: Array, x: Array) -> Array:
        return self.terms(points, x, "rate", self.origin[points])

    def linear_system(
        self, totals: Totals, x: Array, sizes: Array, slopes: Array, rhs: Array, excess: Array, damping: float
    ) -> tuple[Array, Array, Mask]:
        """Returns the system (1 - slopes)*move = rhs in units of the sizes, for moves that remove the totals' `excess`.

        That is its matrix, its right-hand sides, and by state and point whether an absent state has to stay so.
        """
        identity = np.eye(len(x))[:, :, None]
        matrix = identity * (1 + damping) - slopes * sizes / sizes[:, None]
        rhs = rhs / sizes[:, None]
        for weights, excess_of_total in zip(totals.weights * sizes, excess):
            members = np.where(x != 0, weights, 0.0)
            push = members / (sum(members * members) + 1e-300)
            matrix = matrix + push[:, None] * weights
            rhs = rhs - push[:, None] * excess_of_total
        is_fed = (np.abs(rhs) > 1e-60).any(axis=1) | ((np.abs(matrix) > 1e-60) & (x != 0)).any(axis=1)
        stays_absent = (x == 0) & (self.logged | ~is_fed)
        return np.where(stays_absent[:, None], identity, matrix), rhs, stays_absent

    def _linearised(self, points: Array, x: Array, scale: Array, slopes: Array, change: Array) -> Linearisation:
        """Returns Newton's equations for a state that repeats, given its `change` over a period."""
        totals = self.totals.take(points)
        sizes = self.sizes(x, scale)
        excess = weighted_sums(totals.weights, x) - totals.values
        matrix, rhs, is_fixed = self.linear_system(totals, x, sizes, slopes, change[:, None], excess[:, None], _DAMPING)
        return Linearisation(-rhs[:, 0], matrix, sizes, is_fixed)

    def _moved(self, old: Array, step: Array, scale: Array) -> Array:
        """Returns the states after Newton's step, with zero for those that it all but empties."""
        new = old + np.clip(step, -10 * (np.abs(old) + scale), 10 * (np.abs(old) + scale))
        remaining = np.where(old == 0, np.where(new > 1e-30 * scale, 1.0, 0.0), new / old)
        is_fading = (remaining < _EMPTIED) | halves_towards_zero(old, new, scale)
        return np.where(np.where(self.keeps_sign, is_fading, np.abs(new) < 1e-12 * scale), 0.0, new)

    def _repeating_states(self, points: Array, start: Array, scale: Array) -> tuple[Array, Mask, Array, Array]:
        """Returns the states that Newton's method ends at, where it converged, its first iterate and last slopes."""
        first = start.copy()
        slopes = np.full((len(start), *start.shape), np.nan)
        iterations = 0

        def linearise(x: Array, at: Array) -> Linearisation:
            nonlocal iterations
            after, slopes[..., at] = self.step(points[at], x, scale[:, at])
            linear = self._linearised(points[at], x, scale[:, at], slopes[..., at], after - x)
            if iterations > _SOME_ITERATIONS:
                linear.is_noise = (np.abs(after - x) / linear.sizes).max(axis=0) < self.precise.rtol
            iterations += 1
            return linear

        def move(x: Array, at: Array, step: Array) -> Array:
            new = self._moved(x, step, scale[:, at])
            if iterations == 1:
                first[:] = new
            return new

        return *newton(linearise, start, _CONVERGED, _MOST_ITERATIONS, move, may_stop_on_bound=True), first, slopes

    def propose(self, points: Array, start: Array, scale: Array, living: Array, if_near: bool = False) -> Proposal:
        start = np.where(living & (np.abs(start) > 1e-150), start, 0.0)
        x, converged, first, slopes = self._repeating_states(points, start, scale)
        proposal = Proposal.none(self.shape, len(points))
        if len(at := np.flatnonzero(converged)):
            solved = points[at]
            x = x[:, at]
            scale = scale[:, at]
            living = living[:, at]
            has_kink = self.keeps_sign & ~self.logged & (not self.equations.flow().smooth)
            beside = off_kinks(x, start[:, at], scale, has_kink)
            if len(moved := np.flatnonzero((beside != x).any(axis=0))):
                slopes[..., at[moved]] = self.step(solved[moved], beside[:, moved], scale[:, moved])[1]
            eigen = among_living = self.floquet(solved, beside, scale, slopes[..., at], np.ones_like(living))
            if len(dead := np.flatnonzero(~living.all(axis=0))):
                among_living = eigen.take(np.arange(len(at)))
                arrays = (array[..., dead] for array in (beside, scale, slopes[..., at], living))
                among_living.put(dead, self.floquet(solved[dead], *arrays))
            found = Equilibria.at(x, self.slides(solved, x), eigen)
            proposal.put(at, self.proposal_of(found, among_living, start[:, at], first[:, at], scale))
        return proposal

    def nearer_in_logarithms(self, points: Array, start: Array, scale: Array) -> Array:
        def linearise(x: Array, at: Array) -> Linearisation:
            after, slopes = self.step(points[at], x, scale[:, at])
            after[self.keeps_sign & (after == 0) & (x != 0)] = np.nan
            has_logarithm = self.keeps_sign & (x * after > 0)
            slopes = slopes * np.where(has_logarithm, x / after, 1.0)[:, None]
            change = np.where(has_logarithm, x * np.log(after / x), after - x)
            return self._linearised(points[at], x, scale[:, at], slopes, change)

        return newton_in_logarithms(linearise, start, self.keeps_sign)

    def all_roots(self, points: Array, scale: Array) -> None:
        return None

    def at_rest(self, points: Array, x: Array) -> Equilibria:
        result = Equilibria.none(*self.shape, len(points))
        result.x, result.shares = x, self.slides(points, x)
        return result

    def _within(self, points: Array, slopes: Array, before: Array, after: Array, counted: Array) -> Array:
        """Returns the slopes in units of the sizes before and after, on the disturbances that keep the totals."""
        matrix = np.where(counted[:, None] & counted, slopes * before / after[:, None], 0.0)
        return product(
            self._projection(points, after, counted), product(matrix, self._projection(points, before, counted))
        )

    def _projection(self, points: Array, sizes: Array, counted: Array) -> Array:
        projection = np.eye(len(sizes))[:, :, None] * counted
        for weights in self.totals.weights[..., points] * sizes:
            normal = product(projection, weights[:, None])[:, 0]
            length = sum(normal * normal)
            projection = projection - normal[:, None] * normal / np.where(
                length > 1e-24 * sum(weights**2), length, np.inf
            )
        return projection

    def _over_pieces(self, points: Array, x: Array, scale: Array, counted: Array, pieces: int) -> tuple[Array, ...]:
        """Returns the Jacobian over a period, as a matrix of size 1 and the logarithm of its factor; and the greatest
        change in one piece.
        """
        whole = self._projection(points, first := self.sizes(x, scale), counted)
        log_size, worst = np.zeros((2, len(points)))
        for k in range(pieces):
            before = self.sizes(x, scale)
            x, slopes = self.step(points, x, scale, (k / pieces, (k + 1) / pieces))
            after = first if k == pieces - 1 else self.sizes(x, scale)
            whole = product(self._within(points, slopes, before, after, counted), whole)
            size = np.abs(whole).max(axis=(0, 1)) + 1e-300
            whole = whole / size
            log_size = log_size + np.log(size)
            worst = np.maximum(worst, np.abs(np.log(size)))
        return whole, log_size, worst

    def floquet(self, points: Array, x: Array, scale: Array, slopes: Array, counted: Array) -> Spectrum:
        """Returns the Floquet exponents per unit of time, from the `slopes` over a whole period if those are precise
        enough.
        """
        n = len(x)
        sizes = self.sizes(x, scale)
        period = self.period[points]
        constraints = np.vstack(
            [self.totals.weights[..., points] * sizes, np.where(counted, 0.0, np.eye(n)[:, :, None])]
        )
        whole = self._within(points, slopes, sizes, sizes, counted)
        log_size = np.zeros(len(points))

        def exponents() -> tuple[Array, Array, Array]:
            matrix, free = restricted(whole, constraints, np.ones(sizes.shape))
            real, imag = free_eigenvalues(matrix, free)
            return np.log(np.hypot(real, imag) + 1e-300) + log_size, np.arctan2(imag, real), free

        growth, angle, free = exponents()
        can_wipe = self.steady.thresholds or self.steady.has_events or not self.equations.flow().smooth
        rough = np.flatnonzero(~(np.abs(np.fmax.reduce(growth)) < np.log(_LARGEST_CHANGE)) & free.any(axis=0))
        if self.equations.flow().is_discrete:  # its slopes are exact
            growth = np.where(growth < _NOTHING_LEFT, -np.inf, growth)
            rough = rough[:0]
        if len(rough):
            for pieces in _PIECES:
                whole[..., rough], log_size[rough], worst = self._over_pieces(
                    points[rough], x[:, rough], scale[:, rough], counted[:, rough], pieces
                )
                # What a threshold or an event wipes out at once, it wipes out in a piece of any length.
                wiped = worst > 2 * np.log(_LARGEST_CHANGE) if can_wipe and pieces > 8 else worst < 0
                log_size[rough[wiped & (log_size[rough] < 0)]] = -np.inf
                if not len(rough := rough[(worst > np.log(_LARGEST_CHANGE)) & ~wiped]):
                    break
            growth, angle, free = exponents()
        # Where states vanish together and a ratio of them matters, there are no slopes.
        smooth = np.isfinite(self.terms(points, x, "gross slope", self.origin[points])).all(axis=0)
        eigen = judged(np.where(smooth, growth, np.nan) / period, angle / period, free, _MULTIPLIER_ERROR / period)
        eigen.leading[rough] = np.nan
        return eigen
