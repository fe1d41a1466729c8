"""All that can be asked of the long term of a batch of finished runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column, parts_of, take, typical_sizes
from ..compiler.formulas import Formulas
from ..integrate.equations import Equations, Kind
from ..integrate.runs import Runs, Settings, Status
from .attractors.classify import Attractors, classify
from .attractors.observer import Observer
from .equilibria.equations import SteadyEquations
from .equilibria.found import Equilibria, Roots
from .equilibria.search import all_equilibria
from .equilibria.totals import Totals, find_totals
from .futures import common
from .futures.forcing import lasting_period
from .futures.seasons import Seasons
from .futures.sensitivity import equilibrium_derivatives, seasonal_derivatives
from .futures.settle import Futures, Settles, of_failures, settle
from .futures.steady import SteadyProposer
from .futures.written_out import FollowedFlow


@dataclass(frozen=True)
class Dynamics:
    """A model without its accumulators."""

    plain: Equations
    with_tangent: Equations
    steady: SteadyEquations
    periods: Formulas | None  # of each term that repeats in time; None if time has no part


@dataclass(frozen=True)
class Perturbation:
    """What some parameters do, each in a block of its own."""

    equations: Equations  # with a tangent for each
    slopes: Formulas  # of the rates
    sliding_slopes: Formulas | None
    starts: Array  # their derivatives, by parameter, state and point
    stretching: Array  # of the period, relative, by parameter and point; NaN if its seasons would drift apart


def repeating_period(
    equations: Equations, periods: Formulas, initial: Array, p: Sequence[Column], span: float, otherwise: float
) -> Array:
    """Returns the `lasting_period` of equations without accumulators, at states that stand for any."""
    flow = equations.flow()
    generic = typical_sizes(initial) * (0.6 + 0.3 * np.cos(np.arange(len(initial))))[:, None]
    return lasting_period(
        flow.event_terms or flow.rates, periods, flow.coordinates.evaluate(0.0, generic, p), p, span, otherwise
    )


class LongRun:
    """The long term of some runs. `points` are those that were followed: they ran well, and any forcing repeats."""

    def __init__(self, dynamics: Dynamics, runs: Runs, rows: Sequence[int], initial: Array, settings: Settings) -> None:
        """Follows the runs. `rows` are those of their dynamic states, and `initial` the starts of those."""
        self.dynamics = dynamics
        self.p = runs.p
        self.initial = initial
        self.settings = settings
        self.count = len(runs.t)
        self.status = runs.status
        self.ran_well = runs.status == Status.OK
        # On the route for labels, these are the runs that were not followed, since that needs their exact ends.
        self.needs_exact_end = np.zeros(self.count, bool)
        period = self._period()
        self.points = points = np.flatnonzero(self.ran_well & np.isfinite(period))
        ends = runs.copy(points, dynamics.plain, rows)
        start = initial if len(points) == self.count else initial.take(points, axis=1)
        if dynamics.periods is None:
            self.proposer = SteadyProposer(dynamics.steady, ends.p, start, settings)
        else:
            self.proposer = Seasons(dynamics.steady, dynamics.with_tangent, ends.p, start, settings, period[points])
        if len(points) == self.count:
            self.futures = self._settled(ends, runs, rows)
            return
        self.futures = Futures.unknown(*dynamics.steady.shape, self.count)
        self.futures.settles[:] = of_failures(runs.status)
        if len(points):
            self.futures.put(points, self._settled(ends, runs, rows))

    def _settled(self, ends: Runs, runs: Runs, rows: Sequence[int]) -> Futures:
        """Returns the futures of the `points`. `ends` are a copy of their runs, and are used up."""
        is_for_labels = self.settings.route.is_for_labels
        if not common.serves(self.proposer, ends):
            if not is_for_labels:
                return settle(FollowedFlow(ends, self.proposer))
            self.needs_exact_end[:] = True
            return Futures.unknown(*self.dynamics.steady.shape, len(self.points))
        futures, has_arrived = common.common_futures(self.proposer, ends)
        if is_for_labels:
            self.needs_exact_end[self.points] = ~has_arrived
            return futures
        for part in parts_of(np.flatnonzero(~has_arrived)):
            proposer = self.proposer.of_some(part)
            futures.put(part, settle(FollowedFlow(runs.copy(self.points[part], self.dynamics.plain, rows), proposer)))
            self.proposer.totals.put(part, proposer.totals)
        return futures

    def _period(self) -> Array:
        if self.dynamics.periods is None:
            return np.zeros(self.count)
        span = self.settings.span
        return repeating_period(self.dynamics.plain, self.dynamics.periods, self.initial, self.p, span, span / 16)

    @property
    def found(self) -> Equilibria:
        return self.futures.equilibria

    def time_after(self, periods: int) -> Column:
        """Returns the time at which the state repeats, so many periods on."""
        if not isinstance(seasons := self.proposer, Seasons):
            return 0.0
        times = np.zeros(self.count)
        times[self.points] = seasons.origin + periods * seasons.period
        return times

    def derivatives(self, change: Perturbation) -> Array:
        """Returns the derivatives of the equilibria, by parameter, state and point.

        Without seasons, the shares follow the states.
        """
        found = self.found.take(self.points)
        starts = change.starts[..., self.points]
        if isinstance(self.proposer, Seasons):
            slopes = change.sliding_slopes or change.slopes
            known = seasonal_derivatives(
                self.proposer, found, change.equations, slopes, starts, change.stretching[:, self.points]
            )
        else:
            known = equilibrium_derivatives(self.proposer, found, change.slopes, change.sliding_slopes, starts)
        derivatives = np.full((*known.shape[:2], self.count), np.nan)
        derivatives[..., self.points] = known
        return derivatives

    def search(self, points: Array, effort: int = 1) -> tuple[Roots, Array, Totals]:
        """Returns all equilibria of these points, within their totals; by point, whether that was cut short; and the
        totals.
        """
        steady = self.dynamics.steady
        scale = typical_sizes(self.initial, self.found.x)
        totals = Totals.none(*scale.shape)
        cut_short = np.zeros(self.count, bool)
        if len(rest := np.setdiff1d(points, self.points)):
            totals.put(rest, find_totals(steady, self.initial[:, rest], scale[:, rest], take(self.p, rest)))
        totals.put(self.points, self.proposer.totals)
        of_points = scale[:, points], take(self.p, points), totals.take(points)
        roots, cut_short[points] = all_equilibria(steady, *of_points, effort, self.found.take(points))
        roots.owner = points[roots.owner]
        return roots, cut_short, totals

    def attractors(self, outputs: Formulas, smooth_outputs: Sequence[bool]) -> Attractors:
        """Returns what the runs do over their second half, with the ranges of these outputs too."""
        plain = self.dynamics.plain
        with_tangent = self.dynamics.with_tangent
        periods = self.dynamics.periods
        observer = Observer(tuple(kind == Kind.LOG for kind in plain.flow().kinds), outputs, tuple(smooth_outputs))
        initial = np.where(self.ran_well, self.initial, np.nan)
        settles = self.futures.settles == Settles.YES
        return classify(plain, with_tangent, observer, periods, self.p, initial, self.settings, self.found, settles)
