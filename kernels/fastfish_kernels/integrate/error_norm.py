"""Measures the estimated error of a step against the tolerance. It is relative for every state, however small."""

from ..compiler.elementary import rough_reciprocal, rough_sqrt
from ..compiler.trace import Value, all_of, dot, equal, largest, lesser, lift, where
from .equations import Coordinate, Flow
from .methods.base import Attempt
from .step import Step

# Steps below this share of the span may take a state up from zero unchecked.
_STEP_FROM_ZERO = 1e-9

# A state that a threshold has just switched on is held to the size that it will have after this share of the span.
_SWITCHED_ON = 1e-6

# The weight of a logarithm's error in DOP853. Measured: it takes the fewest steps for a given error.
_LOG_WEIGHT = 0.25

# DOP853 tempers its error estimate by this share of the coarse one (Hairer, Nørsett and Wanner, II.10).
COARSE_SHARE = 0.01

# A signed state is held to its present size, down to this share of its peak; below it lies rounding noise.
_PEAK_SHARE = {Coordinate.SIGNED: 1e-6, Coordinate.TANGENT: 1e-3}

# A step is straight if it bends by less than this many tolerances.
_BEND_IN_TOLERANCES = 3.0

# It must also bend by less than this share, however loose the tolerance.
_LARGEST_BEND = 3e-4


def rows_with_peaks(flow: Flow) -> list[int]:
    """Returns the states that may pass through zero, whose largest size so far must be kept."""
    return [i for i, kind in enumerate(flow.kinds) if kind in _PEAK_SHARE]


def floors(flow: Flow, peaks: list[Value]) -> list[Value]:
    """Returns, by state, the size below which its error is no longer relative."""
    return [peak * _PEAK_SHARE.get(kind, 0.0) for peak, kind in zip(peaks, flow.kinds)]


def _weights(step: Step, attempt: Attempt, span: Value, rtol: Value) -> list[Value]:
    """Returns the reciprocal of each state's size."""
    # A state that rises from zero has no size to hold it to, and may take one very short step unchecked.
    size_from_zero = where(step.h < span * _STEP_FROM_ZERO, 1e250, 1e-250)
    weights = []
    for i, (kind, old, new) in enumerate(zip(step.flow.kinds, step.y, attempt.y)):
        if kind == Coordinate.LOG:
            weights.append(lift(_LOG_WEIGHT if attempt.coarse_error else 1.0))
            continue
        size = abs(new) + (old if kind == Coordinate.POSITIVE else abs(old) + step.peak[i] * _PEAK_SHARE[kind])
        if step.flow.crossings.keys:
            size += abs(new - old) * (span * _SWITCHED_ON) * rough_reciprocal(step.h)
        if attempt.noise:
            size += attempt.noise[i] * (1.0 / rtol)
        weights.append(rough_reciprocal(where(equal(old, 0.0), size_from_zero, 1e-250) + size))
    return weights


class ErrorNorm:
    """The error of one attempted step. `span` is the length of the whole run."""

    def __init__(self, step: Step, attempt: Attempt, span: Value, rtol: Value) -> None:
        self._step, self._attempt, self._rtol = step, attempt, rtol
        self.weights = _weights(step, attempt, span, rtol)
        squared = self._squared_norm(attempt.error)
        unit = attempt.unit
        if attempt.coarse_error and step.flow.smooth:
            tempering = squared / (squared + self._squared_norm(attempt.coarse_error) * COARSE_SHARE + 1e-300)
            squared, unit = squared * tempering, unit * rough_sqrt(tempering)
        self.by_state = [abs(error * unit) for error in attempt.error]
        in_tolerances = attempt.unit * (1.0 / rtol)
        self.squared = squared * (in_tolerances * in_tolerances)  # 1 if the step just meets the tolerance

    def _squared_norm(self, values: list[Value]) -> Value:
        scaled = [value * weight for value, weight in zip(values, self.weights)]
        return dot(scaled, scaled)

    def is_at_rest(self) -> Value:
        """Returns whether the step is all but straight, and no species is on its way up."""
        step = self._step
        moves = [new - old for old, new in zip(step.y, self._attempt.y)]
        bends = [move - step.h * slope for move, slope in zip(moves, self._attempt.slope)]
        rises = [move for move, kind in zip(moves, step.flow.kinds) if kind == Coordinate.LOG]
        limit = lesser(self._rtol * _BEND_IN_TOLERANCES, _LARGEST_BEND)
        conditions = [self._squared_norm(bends) < limit * limit]
        if rises:
            conditions.append(largest(rises) < limit)
        return all_of(conditions)
