"""Locates the time within a step at which a level passes zero, by linear interpolation.

A level is the difference between the two sides of a comparison. Thresholds in rates, the conditions of events and
limits, and random runs all use this.
"""

from ..compiler.trace import Value, greater, where


class Crossing:
    """A level, at the start and at the end of a step."""

    def __init__(self, before: Value, after: Value) -> None:
        self.before, self.after = before, after
        self.change = after - before

    def happens(self) -> Value:
        """Returns whether the level changes its sign, or leaves zero."""
        before, after = self.before, self.after
        return (before <= 0.0) & (after > 0.0) | (before >= 0.0) & (after < 0.0)

    def changes_sign(self) -> Value:
        before, after = self.before, self.after
        return (before < 0.0) & (after > 0.0) | (before > 0.0) & (after < 0.0)

    def allowed_share(self, tolerance: Value, approach: float) -> Value:
        """Returns the share of the step that may be taken, if only a move within the tolerance may pass zero.

        A longer move is cut to the share `approach` of the way to zero, so that repeated steps close in on it.
        """
        move = abs(self.change)
        cut = greater(abs(self.before) * approach, tolerance * 0.5) / move
        return where(self.happens() & (move > tolerance), cut, 1.0)

    def time_since(self, length: Value) -> Value:
        """Returns the time from the crossing to the end of a step of this length."""
        return length * self.after / self.change
