"""The period with which a model's rates repeat in time."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, typical_sizes
from ...compiler.formulas import Formulas
from ...integrate.equations import Equations

_MOST_MULTIPLES = 24
# A change that comes once is over if the rates are the same at these multiples of the end.
_LATER_TIMES = [*np.linspace(1.02, 3, 64), *np.geomspace(3.3, 1e6, 32)]
_PHASES = np.arange(1, 7) * 0.6180339887 % 1


def _own_periods(periods: Formulas, p: Sequence[Column], count: int) -> tuple[Array, Array]:
    """Returns half the longest period of any term, as a squared wave repeats twice as often; and those of saws."""
    by_term = periods.evaluate(0.0, np.empty((0, count)), p)
    by_term[[kind == "since" for kind, _ in periods.keys]] = 0.0
    saws = by_term[[kind == "saw" for kind, _ in periods.keys]]
    return np.where(np.isfinite(by_term), by_term, 0.0).max(axis=0) / 2, np.where(saws > 0, saws, np.inf)


def _last_change(periods: Formulas, p: Sequence[Column], count: int) -> Array:
    """Returns the time after which no series moves, no single event is to come, and all periodic ones have begun."""
    rows = [kind == "since" for kind, _ in periods.keys]
    return periods.evaluate(0.0, np.empty((0, count)), p)[rows].max(axis=0, initial=0.0)


def _period(rates: Formulas, periods: Formulas, y: Array, p: Sequence[Column], times: Sequence[Column]) -> Array:
    before = np.array([rates.evaluate(t, y, p) for t in times])
    tolerance = 1e-6 * np.ptp(before, axis=0) + 1e-13 * np.abs(before).max(axis=0)
    result = np.where((np.ptp(before, axis=0) <= tolerance).all(axis=0), 0.0, np.nan)
    if not periods.keys:
        return result
    unit, saws = _own_periods(periods, p, y.shape[1])
    # A few samples can miss a short season, so a saw always counts.
    pending = np.isnan(result) | (len(saws) > 0)
    for multiple in range(1, _MOST_MULTIPLES + 1):
        if not pending.any():
            break
        turns = multiple * unit / saws
        after = np.array([rates.evaluate(t + multiple * unit, y, p) for t in times])
        repeats = (np.abs(after - before) <= tolerance).all(axis=(0, 1)) & (np.abs(turns - turns.round()) < 1e-9).all(0)
        repeats &= unit > 0
        result[pending & repeats] = multiple * unit[pending & repeats]
        pending &= ~repeats
    return result


def forcing_period(rates: Formulas, periods: Formulas, y: Array, p: Sequence[Column], end: float) -> Array:
    """Returns the period over the second half of the run: 0 if time has no effect, NaN if that does not repeat."""
    period = _period(rates, periods, y, p, list(end * (0.5 + 0.5 * _PHASES)))
    return np.where(_last_change(periods, p, y.shape[1]) <= end / 2, period, np.nan)


def _lasting_period(
    rates: Formulas, periods: Formulas, y: Array, p: Sequence[Column], end: float, otherwise: float
) -> Array:
    """Returns the period with which the rates repeat for ever after the `end`, or NaN.

    Forcing without effect keeps its own. Where nothing repeats and nothing changes, it is `otherwise`.
    """
    with np.errstate(all="ignore"):
        if not periods.keys:
            now = rates.evaluate(end, y, p)
            is_over = np.ones(y.shape[1], bool)
            for multiple in _LATER_TIMES:
                is_over &= (np.abs(rates.evaluate(end * multiple, y, p) - now) <= 1e-13 * np.abs(now)).all(axis=0)
            return np.where(is_over, otherwise, np.nan)
        unit = _own_periods(periods, p, y.shape[1])[0]
        times = [end + unit * _MOST_MULTIPLES * phase for phase in np.arange(1, 25) * _PHASES[0] % 1]
        period = _period(rates, periods, y, p, times)
        # With a frequency of zero, nothing depends on time, and any period serves.
        period = np.where(period == 0, np.where(unit > 0, 2 * unit, otherwise), period)
        # A trend, or a change that is still to come, shows in the far future.
        now, later = (np.array([rates.evaluate(t + k * period, y, p) for t in times]) for k in (0, _MOST_MULTIPLES**4))
        tolerance = 1e-6 * np.ptp(now, axis=0) + 1e-13 * np.abs(now).max(axis=0)
        has_begun = _last_change(periods, p, y.shape[1]) <= end
        return np.where((np.abs(later - now) <= tolerance).all(axis=(0, 1)) & has_begun, period, np.nan)


def repeating_period(
    equations: Equations, periods: Formulas, initial: Array, p: Sequence[Column], span: float, otherwise: float
) -> Array:
    """Returns the `_lasting_period` of equations without accumulators, at states that stand for any."""
    flow = equations.flow()
    generic = typical_sizes(initial) * (0.6 + 0.3 * np.cos(np.arange(len(initial))))[:, None]
    y = flow.coordinates.evaluate(0.0, generic, p)
    return _lasting_period(flow.event_terms or flow.rates, periods, y, p, span, otherwise)
