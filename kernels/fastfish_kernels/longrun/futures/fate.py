"""What the ranges of a run's latest stretches say of its future. Each stretch has twice the steps of the last."""

import functools
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Mask
from ...integrate.equations import ABSENT
from ...integrate.ranges import Range
from .proposals import STILL

# A species below this share of its scale has no effect on the others.
RARE = 1e-6

# On a cycle, the ends of a range move by less than this share of its width.
_REPEATING = 2e-3

# On a chaotic attractor, they move by less than this share.
_WANDERING = 0.3

# A slow state swings little. Its range may shift by this share of its size, if the shift is dying away.
_SLOW_SHIFT = 0.1

# Ends that keep moving one way by this share of the width are on their way somewhere.
_DRIFT = 0.02

# A rare species is dying if the logarithm of its trough falls this far in a stretch. Peaks lag behind troughs, and need
# fall only a quarter as far.
_DYING_FALL = 0.1

# A common species may be dying if it falls this far in each of two stretches.
_FADING_FALLS = (0.2, 0.5)

# A decline must keep this share of its rate when the species has become rare.
_LASTING_DECLINE = 0.3

# At a steady pace each move is twice the last, since stretches double. Above this ratio it is not dying away.
_KEEPS_SPREADING = 1.3

# A state flees if each stretch takes it this many times as high.
_CLIMB = 1.2

# A signed state is not resolved below this share of its peak.
_UNRESOLVED = 1e-9


class Fate:
    """Tests on the `ranges` of at least two stretches, the latest last.

    `scale` is the usual size of each state. `depth` is the logarithm of its latest peak over that, `gone` says that it
    is zero, and `dying` that it is zero or on its way there. These are by state and point.
    """

    def __init__(self, ranges: Sequence[Range], scale: Array, signed: Array) -> None:
        self.ranges, self.scale, self.signed = ranges, scale, signed
        self.last, self.before = ranges[-1], ranges[-2]
        self.depth = self.last.log_high - np.log(scale)
        is_absent = self.last.log_high < ABSENT / 2
        is_unresolved = signed & (self.last.size < _UNRESOLVED * scale) & (self.last.low < 0)
        self.gone = is_absent | is_unresolved
        is_rare = self.depth < np.log(RARE)
        self.dying = self.gone | is_rare & self._falls(self.before, self.last, _DYING_FALL)

    @staticmethod
    def _falls(earlier: Range, later: Range, by: float) -> Array:
        return (later.log_low < earlier.log_low - by) & (later.log_high < earlier.log_high - by / 4)

    def fading(self) -> Array:
        """Returns, by state and point, whether a species is in a decline that would go on if it were rare."""
        first, before, last = self.ranges[-3:]
        early = (before.log_low - first.log_low) / before.duration
        late = (last.log_low - before.log_low) / last.duration
        # The rate per head is taken as linear in the species' own size, which has shrunk by this factor.
        shrunk = np.exp((last.log_low - first.log_low) / 2)
        when_rare = late + (late - early) * shrunk / (1 - shrunk)
        falls = self._falls(first, before, _FADING_FALLS[0]) & self._falls(before, last, _FADING_FALLS[1])
        return falls & (when_rare < _LASTING_DECLINE * late)

    def _repeats(self, earlier: Range, later: Range) -> Array:
        def near(low: Array, high: Array, moves: list[Array], floor: Array | float) -> Array:
            return (np.abs(moves) <= _REPEATING * (high - low + 1e-3 * floor)).all(axis=0)

        troughs = self.signed | near(later.log_low, later.log_high, [later.log_low - earlier.log_low], 1.0)
        return troughs & near(later.low, later.high, [later.low - earlier.low, later.high - earlier.high], later.size)

    def repeats(self) -> Mask:
        """Returns whether the survivors have covered the same ranges three times."""
        if len(self.ranges) < 3:
            return np.zeros(self.scale.shape[1], bool)
        same = self._repeats(self.ranges[-3], self.before) & self._repeats(self.before, self.last)
        return (self.dying | same).all(axis=0)

    def alike(self, share: float) -> Array:
        """Returns, by state, whether its range has moved by no more than a share of its width, or of its size."""
        return (np.abs(self._outwards[-1]) <= share * (self.last.width + 1e-2 * self.last.size)).all(axis=0)

    def wanders(self) -> Mask:
        """Returns whether the survivors cover much the same ranges, and any drift of those is dying away."""
        last, moves = self.last, self._outwards
        alike = (np.abs(moves[-1]) < _WANDERING * last.width + _SLOW_SHIFT * last.size + 1e-300).all(axis=0)
        alike &= np.abs(last.log_high - self.before.log_high) < 1
        least = np.maximum(_KEEPS_SPREADING * moves[-2], _DRIFT * last.width)
        spreading = (moves > 0).all(axis=0) & (moves[-1] > least)
        underflowed = (last.size < 1e-290) & (np.abs(last.log_high - self.before.log_high) > _DRIFT)
        return (self.dying | alike & ~spreading.any(axis=0) & ~underflowed).all(axis=0)

    @functools.cached_property
    def _outwards(self) -> Array:
        """How far the low end and the high end moved outwards, by stretch, end, state and point."""
        return np.array([[a.low - b.low, b.high - a.high] for a, b in zip(self.ranges, self.ranges[1:])])

    def closes_in(self) -> Mask:
        """Returns whether the ranges keep shrinking, at a pace that does not die away."""
        before, last = self._outwards[-2:].sum(axis=1)
        keeps_on = last < np.minimum(0.5 * before, -_REPEATING / 2 * self.last.width)
        return (~self.dying & (before < 0) & keeps_on).any(axis=0)

    def swings(self) -> Mask:
        """Returns whether a survivor has covered the same ground twice, which one that only drifts does not."""
        shared = np.minimum(self.last.high, self.before.high) - np.maximum(self.last.low, self.before.low)
        return (~self.dying & (shared > 0.5 * self.last.width + 1e-4 * self.last.size)).any(axis=0)

    def stands_still(self) -> Mask:
        last = self.last
        still = np.where(self.signed, last.width <= STILL * last.size, last.log_high - last.log_low <= STILL)
        return (self.dying | still).all(axis=0)

    def flees(self) -> Mask:
        """Returns whether a state has reached a new height in each stretch, at a pace that does not die away."""
        first, before, last = (stretch.size for stretch in self.ranges[-3:])
        climbs = (last > _CLIMB * before) & (last - before > before - first) & (before > first)
        return (climbs & (last >= self.scale) & (first > 1e-20 * last)).any(axis=0)
