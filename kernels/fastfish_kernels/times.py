"""When two times are the same."""

from typing import TypeVar

import numpy as np

from .arrays import Array
from .compiler.trace import Value

Times = TypeVar("Times", Value, Array, float)

# Computed times that differ by less than this share are the same, as 3*0.1 and 0.3 are.
_ROUNDING = 4e-14
# The slack at time 0 of a clock that starts at 0, where nothing has been rounded yet.
_LEAST_SLACK = 1e-100

# People type 1/12 as a decimal. So their times are the same within this share of the span or period that they divide.
TYPED_SLACK = 1e-9


def slack(t: Times, clock_size: Times | float = 0.0) -> Times:
    """Returns how far a time may be from `t` and still be the same. See `Schedule.clock_size`."""
    return (t + clock_size) * _ROUNDING + _LEAST_SLACK


def clearance(t: Times) -> Times:
    """Returns how far from `t` a time is surely another, however a formula's own clock is rounded."""
    return slack(abs(t)) * 250.0


def next_whole_period(t: Array | float, period: Array | float) -> Array:
    """Returns the first multiple of the period that is not before `t`."""
    return -whole_periods(-t, period) * period


def whole_periods(span: Array | float, period: Array | float) -> Array:
    """Returns how many periods fit in a span."""
    return np.floor((span + slack(np.abs(span))) / period + TYPED_SLACK)
