"""Written-out equations under periodic forcing. A state that repeats is a root of the map over one period."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, Mask, take
from ...integrate.advance import advance
from ...integrate.equations import Coordinate, Equations
from ...integrate.progress import AdvanceOptions
from ...integrate.runs import Runs, Settings, Status
from ...times import next_whole_period
from ..equilibria.found import Spectrum, Stability
from ..futures.dynamics import MOST_STEPS_IN_A_PERIOD
from .equations import ParameterSlopes, SteadyEquations
from .steady import WrittenOutDynamics

# Stands for an absent species, as a share of its scale. It has a rate of growth, and no effect on the others.
_TRACE = 1e-100
# The tolerance over one period is this share of the run's own, within the bounds below. Multipliers near 1 need it.
_PRECISION = 1e-3
_TIGHTEST = 1e-12
_LOOSEST = 1e-8


class SeasonalDynamics(WrittenOutDynamics):
    """`equations` carry one tangent. A period runs from the first whole one after the run's end."""

    is_periodic = True

    def __init__(
        self,
        steady: SteadyEquations,
        p: Sequence[Column],
        initial: Array,
        settings: Settings,
        slopes: ParameterSlopes,
        equations: Equations,
        period: Array,
    ) -> None:
        super().__init__(steady, p, initial, settings, slopes)
        flow = equations.flow()
        self._equations, self.period = equations, period
        self._origin = self.next_whole_period(np.arange(len(period)), settings.span)
        self.stiff = np.full(len(period), settings.solver.is_implicit)
        rtol = min(max(_PRECISION * settings.rtol_of_rk4, _TIGHTEST), _LOOSEST)
        precise = dataclasses.replace(settings, rtol=rtol, method="rk4", dt=None, accuracy=None)
        self._precise = dataclasses.replace(precise, max_steps=MOST_STEPS_IN_A_PERIOD)
        self._is_logged = flow.is_of_kind(Coordinate.LOG)[flow.layout.states]
        self.noise, self.has_pieces = (_TIGHTEST, False) if flow.is_discrete else (_LOOSEST, True)
        self.can_wipe = self.can_catch or not flow.smooth
        self.has_kink = ~self.signed & ~self._is_logged & (not flow.smooth)

    def next_whole_period(self, points: Array, t: Column) -> Array:
        return next_whole_period(t, self.period[points])

    def time_after(self, periods: int) -> Array:
        return self._origin + periods * self.period

    def _run(self, equations: Equations, points: Array, start: Array, sizes: Array, piece: Sequence[float]) -> Array:
        """Returns the rows after a piece of the period, by block, state and point; or NaN where a run fails."""
        runs = Runs.start(equations, take(self.p, points), start, self._precise)
        runs.t, until = (self._origin[points] + share * self.period[points] for share in piece)
        runs.h, runs.stiff = (until - runs.t) / 64, self.stiff[points]
        layout = equations.flow().layout
        runs.peak[layout.states] = np.maximum(runs.peak[layout.states], sizes)
        if equations is self._equations:  # its tangents need no more than a share of the sizes as precision
            runs.peak[layout.tangents] = 100 * np.where(self._is_logged, 1.0, sizes)
        advance(runs, np.array([np.inf]), self._precise, AdvanceOptions(until=until))
        return layout.in_blocks(np.where(runs.status == Status.OK, runs.values(), np.nan))

    def changes(self, points: Array, x: Array) -> Array:
        return self._run(self._equations, points, np.vstack([x, 0 * x]), np.abs(x), (0, 1))[0] - x

    def jacobians(self, points: Array, x: Array, units: Array, piece: tuple[float, float] = (0, 1)) -> list[Array]:
        n, is_trace = len(x), self._is_logged & (x == 0)
        sizes = np.where(self.signed & ~self._is_logged, np.abs(x) + 1e-3 * units, np.where(x == 0, units, np.abs(x)))
        sizes = np.where(is_trace, _TRACE * units, sizes)
        tangents = (np.eye(n)[:, :, None] * sizes[:, None]).reshape(n, -1)
        start = np.vstack([np.tile(np.where(is_trace, sizes, x), n), tangents])
        end = self._run(self._equations, np.tile(points, n), start, np.tile(sizes, n), piece).reshape(2, n, n, -1)
        after = end[0, :, 0]
        return [np.where(is_trace | (x == 0) & (np.abs(after) < 1e-60 * units), 0.0 * after, after), end[1] / sizes]

    def parameter_slopes(self, points: Array, x: Array) -> Array:
        """Both ends of a period move with its length. A state that repeats has the same rates at both."""
        stretching, origin = self.slopes.stretching()[:, None, points], self._origin[points]
        speed = np.where(np.abs(stretching) > 0, stretching * self.terms(points, x, "rate"), 0.0)
        end = self._run(self.slopes.equations(), points, np.vstack([x, *(-origin * speed)]), np.abs(x), (0, 1))
        return end[1:] + (origin + self.period[points]) * speed

    def spectrum(self, points: Array, x: Array, units: Array, counted: Mask = True) -> Spectrum:
        """Where states vanish together and a ratio of them matters, there are no slopes."""
        eigen = super().spectrum(points, x, units, counted)
        is_rough = ~np.isfinite(self.terms(points, x, "gross slope")).all(axis=0)
        eigen.leading[is_rough], eigen.stability[is_rough], eigen.singular[is_rough] = np.nan, Stability.NONE, True
        return eigen
