"""Chooses the length of the next step, by proportional-integral control (Gustafsson, 1991, ACM TOMS 17)."""

from ..compiler.elementary import rough_exp2, rough_log2
from ..compiler.schedule import Carried
from ..compiler.trace import Value, double, greater, lesser, single, unknowns, where

# The gains are near Gustafsson's 0.7 and 0.4, which keep a step at the edge of stability from chattering.
_GAIN, _LAST_GAIN = 0.7, 0.35

# These are powers of two. The safety factor is 0.87.
_SAFETY = 0.2

# A step shrinks at most fivefold, and grows at most fourfold.
_MOST_SHRINKING = -2.3
_MOST_GROWTH = 2.0

# An error far below the tolerance says little of the next step, so its excess is remembered as no less than this.
_LEAST_EXCESS = -2.0

# A step that has passed a crossing is cut to no less than this share.
_LEAST_CUT = 1e-3


class StepController:
    """The controller of one loop, as it is traced. `h` is the length that it proposes for the present step."""

    def __init__(self, first_h: Value, error_order: int) -> None:
        self._first_h, self._error_order = first_h, error_order
        self.h, self._last_excess = unknowns(2)

    def carried(
        self, length: Value, squared_error: Value, accepted: Value, allowed: Value, share_taken: Value | None
    ) -> Carried:
        """Returns the controller's variables, each with its first value and its value after a step of this length.

        The error is in tolerances. `allowed` is the share of the step that lies before any crossing. `share_taken` is
        given by a method that has shortened the step itself.
        """
        # The step was too long by this many powers of two.
        excess = rough_log2(squared_error) * (0.5 / self._error_order)
        last_excess = single(self._last_excess) if excess.is_single else self._last_excess
        change = where(accepted, last_excess * _LAST_GAIN - excess * _GAIN, -excess) - _SAFETY
        proposal = length * double(rough_exp2(lesser(greater(change, _MOST_SHRINKING), _MOST_GROWTH)))
        if allowed.number is None:
            proposal = where(allowed < 1.0, lesser(proposal, length * greater(allowed, _LEAST_CUT)), proposal)
        if share_taken is None:
            # A step that was cut short, as by a saved time, is no reason for short ones after it.
            next_h = where(accepted & (length < self.h), greater(self.h, proposal), proposal)
        else:
            generous = where(share_taken < 1.0, length * 3.0, greater(self.h, length * 4.0))
            next_h = where(accepted, generous, proposal)
        return [
            (self.h, self._first_h, next_h),
            (self._last_excess, 0.0, where(accepted, greater(excess, _LEAST_EXCESS), self._last_excess)),
        ]
