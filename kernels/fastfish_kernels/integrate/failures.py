"""Tells how a run has failed. Runs with step control, at a fixed step and with noise are all judged here."""

import math

import numpy as np

from ..arrays import Array, Column, Mask
from ..compiler.trace import Value, where
from .equations import Coordinate, Flow
from .runs import Status

# A state beyond this size has diverged.
HUGE = 1e100
_LOG_OF_HUGE = float(math.floor(math.log(HUGE)))


def classify(is_too_large: Mask, is_undefined: Mask, has_run_out: Mask = False, is_racing: Mask = False) -> Array:
    """Returns the status of each run, from masks by run. A cause that is listed earlier can explain the later ones."""
    signs = np.broadcast_arrays(is_too_large, is_undefined, has_run_out, is_racing)
    statuses = [Status.DIVERGED, Status.INVALID, Status.DEPLETED, Status.DIVERGED]
    return np.select(signs, statuses, Status.OK)


def too_large(flow: Flow, y: Array) -> Mask:
    """Returns, by run, whether any row of `y` has diverged."""
    return np.where(flow.is_of_kind(Coordinate.LOG), y > _LOG_OF_HUGE, np.abs(y) > HUGE).any(axis=0)


def running_out(flow: Flow, y: Array, rates: Array, time: Column) -> Mask:
    """Returns, by row and run, whether a non-negative state would reach zero within this time, at its present rate."""
    return flow.is_of_kind(Coordinate.POSITIVE) & (rates < 0) & (y + rates * time <= 0)


def racing(flow: Flow, sizes: Array, rates: Array, time: Column, share: float) -> Mask:
    """Returns, by run, whether a state would move by more than this share of its size within this time."""
    sizes = np.where(flow.is_of_kind(Coordinate.LOG), 1.0, sizes)
    return (~flow.is_of_kind(Coordinate.TANGENT) & (sizes > 0) & (np.abs(rates) * time > share * sizes)).any(axis=0)


def status_in_lane(kind: Coordinate, value: Value, otherwise: Value) -> Value:
    """Returns the status that one value gives a run within a kernel, or `otherwise` if the value is sound."""
    excess = value - _LOG_OF_HUGE if kind == Coordinate.LOG else abs(value) - HUGE
    return where(excess <= 0.0, otherwise, where(excess > 0.0, Status.DIVERGED, Status.INVALID))
