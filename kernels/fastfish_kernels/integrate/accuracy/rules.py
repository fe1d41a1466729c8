"""The rules by which a run is accepted, on being compared with a looser one.

Each says what it guards against. tests/engine/test_accuracy_rules.py has a case for each that goes wrong without it.
"""

import functools
import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Mask
from ...compiler.trace import Value, greater, lesser

# One number or truth for each point: an array, or a value in the lanes of a program.
ByPoint = Any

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

# A wider gap than the usual allows a larger difference, but no more than this.
_WIDEST_ALLOWANCE = 0.03
# A run nearly passed its check if it is expected to be within this share of the promise.
_NEARLY = 0.02
# A looser run is no check if saved times, seasons or `max_step` hold more than this share of the steps short, since it
# takes the same ones.
_HELD_SHORT = 0.2
# Checkpoints may hold this share short besides. The earliest lie so close that their steps have next to no error.
_HELD_BY_CHECKPOINTS = 0.3
# A bound must be this many times below the promise, since it rests on estimates of each step's error.
BOUND_MARGIN = 10.0
# Runs may differ this many times more at checkpoints than in what is saved.
_AT_CHECKPOINTS = 3.0

# The share by which runs may differ at their busiest time, when a small delay makes a large difference.
_WHEN_BUSIEST = 0.03

# Where rounding may be the larger error of both runs, they must agree to this share of the promise.
_BY_ROUNDING = 0.003


def _larger(a: ByPoint, b: ByPoint) -> ByPoint:
    """Returns the maximum, or `b` where `a` is no number."""
    return greater(a, b) if isinstance(a, Value) else np.fmax(a, b)


def _smaller(a: ByPoint, b: ByPoint) -> ByPoint:
    return lesser(a, b) if isinstance(a, Value) else np.fmin(a, b)


def takes_own_steps(held_short: ByPoint, steps: ByPoint, n_checkpoints: int) -> ByPoint:
    """Returns whether a run chose most of its steps itself, so that a looser run can check it."""
    excused = _smaller(_larger(steps * _HELD_BY_CHECKPOINTS, FEW_CHECKPOINTS + 1), n_checkpoints + 1)
    return held_short <= steps * _HELD_SHORT + excused


@dataclass
class Differences:
    """The worst relative differences between a fine and a coarse run of the same points."""

    in_saved_values: ByPoint
    of_whole_swing: ByPoint
    at_checkpoints: ByPoint
    at_busiest_time: ByPoint
    n_checkpoints: int  # of the coarse run
    gain: ByPoint  # see `measured_gain`


def measured_gain(fine: Mapping[str, Any], coarse: Mapping[str, Any]) -> ByPoint:
    """Returns how many times smaller the errors of the fine run's steps are in sum, given the notes of both runs.

    That can be far less than the ratio of the tolerances, since a loose run may do much better than it was asked to.
    Runs by two methods have a gain for each state, and the least counts. For a fast state can hold the loose run's
    steps so short that it is the better one in all other states.
    """
    gain = coarse["summed_errors"] / fine["summed_errors"]
    for ours, theirs in zip(fine.get("errors_by_state", ()), coarse.get("errors_by_state", ())):
        gain = _smaller(theirs / ours, gain)
    return gain


@dataclass
class Comparison:
    """Judges a fine run by its differences from a coarse one."""

    differences: Differences
    promise: ByPoint
    least_gain: float = 0.0  # the fine run's error is at least this many times smaller
    widest_gap: ByPoint = GAP  # and at most this many
    is_borne_out: Mask = False  # an earlier pair had not parted
    is_rounded: bool = False  # rounding may be what limits both runs

    @functools.cached_property
    def gain(self) -> ByPoint:
        return _smaller(_larger(self.differences.gain, self.least_gain), self.widest_gap)

    @functools.cached_property
    def allowance(self) -> ByPoint:
        """The largest difference that is accepted. It leaves the fine run `GAP` times inside the promise."""
        margin = np.where(self.is_borne_out, _BORNE_OUT, 1.0)[()]
        usual = _smaller(self.gain, GAP) * (self.promise / GAP) * margin
        return _larger(_smaller(self.gain * (self.promise / GAP), _WIDEST_ALLOWANCE), usual)

    def is_met(self) -> ByPoint:
        return functools.reduce(operator.and_, (rule(self) for rule in RULES))

    def stays_together(self) -> ByPoint:
        """Returns whether the runs have not parted."""
        found = self.differences
        return (found.in_saved_values <= PARTED) & (found.of_whole_swing <= PARTED) & (found.at_checkpoints <= PARTED)

    def is_nearly_met(self) -> ByPoint:
        """Returns whether the fine run is expected to be well within the promise, if not by the usual margin."""
        found = self.differences
        worst = _larger(_larger(found.in_saved_values, found.of_whole_swing), found.at_checkpoints / _AT_CHECKPOINTS)
        return self.stays_together() & (worst < self.gain * self.promise * _NEARLY)


def same_values(pair: Comparison) -> ByPoint:
    """Guards against errors that build up over a long run, or that an output magnifies."""
    return pair.differences.in_saved_values < pair.allowance


def same_swing(pair: Comparison) -> ByPoint:
    """Guards against two runs that agree by chance on a state that is passing through zero."""
    return pair.differences.of_whole_swing < pair.allowance


def same_route(pair: Comparison) -> ByPoint:
    """Guards against two runs that have gone different ways, and meet by chance at the end."""
    return pair.differences.at_checkpoints < _larger(pair.allowance, pair.promise) * _AT_CHECKPOINTS


def same_transient(pair: Comparison) -> ByPoint:
    """Guards against two runs that come to rest at the same one of several equilibria by chance, and do so early.

    That happens after a close pass by a saddle, or after transient chaos. All the checkpoints would show it too.
    """
    has_all_checkpoints = pair.differences.n_checkpoints > FEW_CHECKPOINTS
    return pair.differences.at_busiest_time <= (math.inf if has_all_checkpoints else _WHEN_BUSIEST)


def above_rounding(pair: Comparison) -> ByPoint:
    """Guards against a fine run that is no better than the coarse one, because rounding limits both."""
    difference = _larger(pair.differences.in_saved_values, pair.differences.of_whole_swing)
    return difference < (pair.promise * _BY_ROUNDING if pair.is_rounded else math.inf)


RULES = (same_values, same_swing, same_route, same_transient, above_rounding)
