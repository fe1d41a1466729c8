"""The rules by which a run is accepted, on being compared with a looser one.

Each says what it guards against. tests/engine/test_accuracy_rules.py has a case for each that goes wrong without it.
"""

import numpy as np

from ...arrays import Array, Mask
from . import differences
from .trial import Trial

# The ratio of two tolerances that are compared. Two runs that agree by chance get rarer in proportion to it, while
# the steps of DOP853 grow by only its eighth root.
GAP = 1e3

# Runs are also compared at these shares of the span, where nothing is saved.
CHECKPOINTS = 0.787 ** np.array([1, 3, 2, *range(4, 27)])

# A run that is not looked at closely has only this many of them.
FEW_CHECKPOINTS = 2

# Runs that differ by this share have parted, and say nothing of how large their error would have grown.
PARTED = 0.1

# A pair may differ this many times more if an earlier pair has shown that its error shrinks with the tolerance.
_BORNE_OUT = 10.0

# Runs may differ this many times more at checkpoints than in what is saved.
_AT_CHECKPOINTS = 3.0

# The share by which runs may differ at their busiest time, when a small delay makes a large difference.
_WHEN_BUSIEST = 0.03

# Where rounding may be the larger error of both runs, they must agree to this share of the promise.
_BY_ROUNDING = 0.003


class Comparison:
    """A `fine` and a `coarse` run of the same points. Its arrays are by point.

    `least_gain` is how many times smaller the fine run's error is at least. `is_borne_out` is true where an earlier
    pair had not parted, and `is_rounded` if rounding may be what limits both runs.
    """

    def __init__(
        self, fine: Trial, coarse: Trial, promise: float, least_gain: float, is_borne_out: Mask, is_rounded: bool
    ) -> None:
        self.fine = fine
        self.coarse = coarse
        self.promise = promise
        self.is_rounded = is_rounded
        peaks = differences.peaks_of(fine)
        self.in_saved_values = differences.in_saved_values(fine, coarse, peaks)
        self.of_whole_swing = differences.of_whole_swing(fine, coarse, peaks)
        self.at_checkpoints = differences.at_checkpoints(fine, coarse, peaks)
        self.at_busiest_time = differences.at_busiest_time(fine, coarse, peaks)
        self.gain = np.fmin(np.fmax(_measured_gain(fine, coarse), least_gain), GAP)
        self.allowance = np.where(is_borne_out, _BORNE_OUT, 1.0) * (promise * self.gain / GAP)

    def is_met(self) -> Mask:
        return np.all([rule(self) for rule in RULES], axis=0)

    def expected_error(self) -> Array:
        """Returns the relative error that the fine run is expected to have.

        It is infinite where the runs have parted.
        """
        saved = np.maximum(self.in_saved_values, self.of_whole_swing)
        has_parted = np.maximum(saved, self.at_checkpoints) > PARTED
        return np.where(has_parted, np.inf, np.fmax(saved, self.at_checkpoints / _AT_CHECKPOINTS) / self.gain)


def _measured_gain(fine: Trial, coarse: Trial) -> Array:
    """Returns how many times smaller the errors of the fine run's steps are, in sum.

    That can be far less than the ratio of the tolerances, since a loose run may do much better than it was asked to.
    """
    return coarse.notes["summed_errors"] / fine.notes["summed_errors"]


def same_values(pair: Comparison) -> Mask:
    """Guards against errors that build up over a long run, or that an output magnifies."""
    return pair.in_saved_values < pair.allowance


def same_swing(pair: Comparison) -> Mask:
    """Guards against two runs that agree by chance on a state that is passing through zero."""
    return pair.of_whole_swing < pair.allowance


def same_route(pair: Comparison) -> Mask:
    """Guards against two runs that have gone different ways, and meet by chance at the end."""
    return pair.at_checkpoints < _AT_CHECKPOINTS * np.maximum(pair.allowance, pair.promise)


def same_transient(pair: Comparison) -> Mask:
    """Guards against two runs that come to rest at the same one of several equilibria by chance, and do so early.

    That happens after a close pass by a saddle, or after transient chaos. All the checkpoints would show it too.
    """
    return (pair.at_busiest_time < _WHEN_BUSIEST) | (pair.coarse.n_checkpoints > FEW_CHECKPOINTS)


def above_rounding(pair: Comparison) -> Mask:
    """Guards against a fine run that is no better than the coarse one, because rounding limits both."""
    difference = np.maximum(pair.in_saved_values, pair.of_whole_swing)
    return difference < (_BY_ROUNDING * pair.promise if pair.is_rounded else np.inf)


RULES = (same_values, same_swing, same_route, same_transient, above_rounding)
