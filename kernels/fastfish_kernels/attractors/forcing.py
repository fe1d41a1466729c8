"""The period with which a model's rates repeat in time."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Column
from ..lanes.formulas import Formulas

_MOST_MULTIPLES = 24


def forcing_period(rates: Formulas, periods: Formulas, y: Array, p: Sequence[Column], end: float) -> Array:
    """Over the second half of the run: 0 if time has no effect, NaN if it has one that does not repeat."""
    count = y.shape[1]
    times = end * (0.5 + 0.5 * (np.arange(1, 7) * 0.6180339887 % 1))
    before = np.array([rates.evaluate(t, y, p) for t in times])
    tolerance = 1e-6 * np.ptp(before, axis=0) + 1e-13 * np.abs(before).max(axis=0)
    result = np.where((np.ptp(before, axis=0) <= tolerance).all(axis=0), 0.0, np.nan)
    if not periods.keys:
        return result
    own = periods.evaluate(0.0, np.empty((0, count)), p)
    saws = own[[kind == "saw" for kind, _ in periods.keys]]
    # A few samples can miss a short season, so a saw always counts. A squared wave repeats twice as often.
    pending = np.isnan(result) | (len(saws) > 0)
    unit = np.where(np.isfinite(own), own, 0.0).max(axis=0) / 2
    for multiple in range(1, _MOST_MULTIPLES + 1):
        if not pending.any():
            break
        turns = multiple * unit / saws
        after = np.array([rates.evaluate(t + multiple * unit, y, p) for t in times])
        repeats = (np.abs(after - before) <= tolerance).all(axis=(0, 1)) & (np.abs(turns - turns.round()) < 1e-9).all(0)
        result[pending & repeats] = multiple * unit[pending & repeats]
        pending &= ~repeats
    return result
