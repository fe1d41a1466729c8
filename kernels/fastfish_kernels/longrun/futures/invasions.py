"""Skips the wait for a rare invader, and notices species that take turns for ever, in a heteroclinic cycle."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask, PointArrays
from .fate import RARE, Fate

# A run that is still not decided after this many skips is on a slow cycle, and needs long stretches.
MOST_SKIPS = 12

# A rare species whose logarithm has risen this far is an invader.
_FAR = 20

# A logarithm must change this much in a stretch to give a rate.
_MEASURABLE = 0.5

# A species is common if its logarithm is this far above that of a rare one.
_COMMON = 3

# A species that takes no turn must have fallen by this logarithm since the last round.
_FALLEN = 1

# The common species must keep their ranges to this share.
_STEADY = 0.05

# A wait of less than this share of a stretch is not skipped.
_SHORTEST_WAIT = 0.1

# In a heteroclinic cycle, each wait is at least this many times the one before.
_SLOWING = 1.1


def awaits_invader(fate: Fate, logs: Array) -> Mask:
    """Returns, by point, whether a species has been rare throughout the latest stretch, and has risen far."""
    has_risen = (logs > fate.last.log_low + _FAR) & (logs > fate.last.log_high - _FAR)
    return ((fate.depth < np.log(RARE)) & has_risen).any(axis=0)


def next_invasion(fate: Fate) -> tuple[Array, Array]:
    """Returns the species that will be the next to invade, or -1; and how far every logarithm will have moved by then.

    While the common species repeat themselves, each rare one grows or falls at a steady rate.
    """
    before = fate.before
    last = fate.last
    level = np.log(RARE * fate.scale)
    rare = ~fate.gone & ~fate.signed & (np.maximum(before.log_high, last.log_high) < level)
    # The peaks of a rising species lie at the ends of the stretches, and so do the troughs of a falling one.
    rise, fall = last.log_high - before.log_high, last.log_low - before.log_low
    rising = rare & (rise > _MEASURABLE) & (fall > 0)
    falling = rare & (fall < -_MEASURABLE) & (rise < 0)
    rates = np.select([rising, falling], [rise, fall])
    waits = np.where(rates > 0, (level - last.log_high) / rates, np.inf)  # in stretches
    wait = waits.min(axis=0)
    steady = (rare | fate.gone | fate.alike(_STEADY)).all(axis=0)
    skips = steady & (wait > _SHORTEST_WAIT) & (wait < np.inf)
    return np.where(skips, waits.argmin(axis=0), -1), np.where(skips & (rates != 0), rates * wait, 0.0)


@dataclass
class Turns(PointArrays):
    """Watches for an invasion that comes round again.

    One is marked, and marks grow further apart, as in Brent's cycle detection.
    """

    invasions: Array
    marked: Array  # the invader
    wait: Array  # for that invasion
    logs: Array  # of all species then
    seen: Array  # the species that have been common since

    @classmethod
    def none(cls, n: int, count: int) -> "Turns":
        invasions = np.zeros(count, np.int64)
        marked = np.full(count, -1)
        return cls(invasions, marked, np.zeros(count), np.zeros((n, count)), np.zeros((n, count), bool))

    def come_round(self, fate: Fate, invader: Array, logs: Array, moves: Array) -> Mask:
        """Notes these invasions. Returns the runs in which one recurs from deeper down, with no outsider gaining."""
        invades = invader >= 0
        then = logs + moves
        wait = moves.max(axis=0)
        self.seen |= fate.depth > np.log(RARE) + _COMMON
        outsiders_fall = (self.seen | fate.gone | (then < self.logs - _FALLEN)).all(axis=0)
        comes_again = invades & (invader == self.marked) & (self.invasions > 2)
        has_slowed = wait > _SLOWING * self.wait
        several_take_part = self.seen.sum(axis=0) > 1
        recurs = comes_again & has_slowed & outsiders_fall & several_take_part
        self.invasions[invades] += 1
        is_power_of_two = self.invasions & (self.invasions - 1) == 0
        marks = invades & ~recurs & is_power_of_two
        self.marked[marks], self.wait[marks], self.logs[:, marks] = invader[marks], wait[marks], then[:, marks]
        self.seen[:, marks] = False
        return recurs
