"""Decides what each run does over its second half: whether it rests, cycles or wanders.

An executor first makes a plain run through that half, the `Preview`. A second run carries a disturbance, and takes
`Notes` of its returns to where the preview has ended.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Mask, PointArrays
from ..codes import Code
from ..integrate.ranges import Range
from .equilibria.found import Equilibria, Stability

# A return counts if it comes this near to the reference point, as a share of each state's amplitude.
NEAR = 1e-3
# Returns that agree this closely, as a share of the amplitude, differ by no more than integration error.
_NOISE = NEAR / 10

# A run is still if no state sways by this share of its size.
_STILL = 1e-5

# A state that sways by less than this share is measured as if it swayed by that.
_LEAST_SWAY = 0.03

# A state is dying if it is below this share of its scale, and shrinks by `_SHRINKING`.
_RARE = 1e-4
_SHRINKING = 0.9

# A state that grows by this factor is invading.
_GROWING = 1.5

# A return must come within this share of the period.
_PUNCTUAL = 0.1

# Chaos stretches a disturbance by this logarithm in each quarter; shear on a cycle or a torus does not.
_QUARTER_GROWTH = 3

# It stretches it by this logarithm in all.
_WHOLE_GROWTH = 12

# Chaos is fading if the third quarter stretches this many times more than the fourth.
_FADING = 5

# A run grows without bound if its fourth quarter reaches this many times further than the third.
_UNBOUNDED = 10


class Behaviour(Code):
    EQUILIBRIUM = 0
    CYCLE = 1
    CHAOS = 2
    UNDECIDED = 3


@dataclass
class Attractors(PointArrays):
    """What each run does over its second half. The last axis of each array is by point."""

    behaviour: Array  # a `Behaviour`
    period: Array  # NaN unless it is a cycle
    lyapunov: Array  # the largest Lyapunov exponent
    low: Array  # of the states, then the outputs
    high: Array
    mean: Array

    @classmethod
    def unknown(cls, n_rows: int, count: int) -> "Attractors":
        behaviour = np.full(count, Behaviour.UNDECIDED, np.int8)
        return cls(behaviour, *np.full((2, count), np.nan), *np.full((3, n_rows, count), np.nan))


@dataclass
class Notes:
    """What has been seen of a run since its middle. The fields are arrays by point, or values in lanes."""

    low: Any  # by state and output, in the latest quarter
    high: Any
    integral: Any
    integral_at_first: Any  # up to the first return
    growth: Any  # the logarithm of the factor by which the disturbance has grown
    growth_at_first: Any
    returns: Any  # their number
    first: Any  # the time of the first return
    first_gap: Any  # its distance from the reference point, as a share of the amplitudes
    last: Any
    last_gap: Any
    before_last: Any


@dataclass
class Preview(PointArrays):
    """The arrays are by state and point."""

    end: Array
    scale: Array
    trend: Array  # of the logarithm
    dying: Array
    invading: Array
    sway: Array  # by point: the largest share by which a state has swung in the last quarter
    weight: Array  # of each state's distance from the reference point

    @classmethod
    def of(cls, peaks: Array, third: Range, fourth: Range, end: Array, rise: Array, is_logged: Mask) -> "Preview":
        """Takes the `peaks` of the first half, and the `rise` of each logarithm in the second.

        A state that `is_logged` is compared by its logarithm.
        """
        early, late = third.size, fourth.size
        scale = np.maximum(np.maximum(peaks, np.maximum(early, late)), 1e-150)
        dying = (late < _RARE * scale) & (late <= _SHRINKING * early) & (rise <= 0)
        invading = ((late > _GROWING * early) | (late == 0)) & (rise > 0)
        sway = np.where(dying, 0.0, fourth.width / np.maximum(late, 1e-150)).max(axis=0)
        whole = third.joined(fourth)
        amplitude = np.where(is_logged, np.fmin(np.abs(np.log(whole.high / whole.low)), 10.0), whole.width)
        # A state that hardly moves is held to the swing of the others, or it would only add noise.
        floor = np.where(is_logged, 1.0, late) * np.minimum(_LEAST_SWAY * sway, _LEAST_SWAY) + 1e-150
        weight = np.where(dying, 0.0, 1 / np.maximum(amplitude, floor))
        return cls(end, scale, rise / whole.duration, dying, invading, sway, weight)

    def section(self, velocity: Array, forcing: Array, span: float) -> tuple[Array, Array]:
        """Returns the normal of a Poincaré section through the end, and the time after which no return counts."""
        weighted = np.where(self.dying, 0.0, velocity) * self.weight
        margin = np.where(forcing > 0, forcing / 2, np.fmin(0.2 / np.abs(weighted).max(axis=0), 0.1 * span))
        return weighted * self.weight, span - margin


def _at_rest(preview: Preview, steady: Equilibria, is_forced: Mask, span: float) -> Mask:
    is_zero = np.abs(steady.x) < 1e-9 * preview.scale
    gap = (np.abs(preview.end - steady.x) / np.where(is_zero, preview.scale, np.abs(steady.x))).max(axis=0)
    still = (preview.sway < _STILL) & ~preview.invading.any(axis=0) & ~(gap > NEAR)
    arrived = (steady.stability == Stability.STABLE) & (gap < NEAR) & (steady.leading * span < -1)
    # Under forcing, the state that repeats is at rest only if the seasons do not move it.
    return still | arrived & (~is_forced | (preview.sway < _STILL))


def _is_cycle(notes: Notes, steady: Equilibria, forcing: Array, is_forced: Mask, span: float) -> Mask:
    period = notes.last - notes.before_last
    # On the way to a cycle the drift in each turn dies away. On a slow spiral it stays.
    early_drift, late_drift = notes.first_gap / (span - notes.first), notes.last_gap / (span - notes.last)
    closes = (late_drift < 0.5 * early_drift) | (notes.first_gap < _NOISE)
    recurs = (notes.returns >= 2) & (np.abs(span - notes.last - period) < _PUNCTUAL * period) & ~np.isnan(forcing)
    unseen_decay = (steady.stability == Stability.STABLE) & (-steady.leading * (span - notes.first) < 10 * _NOISE)
    # A map that returns after each step only creeps.
    return recurs & closes & (is_forced | ~unseen_decay & (period > 1.5 * forcing))


def _is_chaos(third: Notes, fourth: Notes, preview: Preview) -> Mask:
    earlier, later = third.growth, fourth.growth - third.growth
    stretches = (np.minimum(earlier, later) > _QUARTER_GROWTH) & (fourth.growth > _WHOLE_GROWTH)
    flees = np.maximum(-fourth.low, fourth.high) > _UNBOUNDED * np.maximum(-third.low, third.high)
    return stretches & (earlier < _FADING * later) & (preview.sway > NEAR) & ~flees[: len(preview.end)].any(axis=0)


def classified(
    notes: tuple[Notes, Notes],
    times: tuple[float, float, float],
    preview: Preview,
    steady: Equilibria,
    forcing: Array,
    is_forced: bool,
    ran_well: Mask,
) -> Attractors:
    """Returns the behaviour of each run, given its notes after the third quarter and the fourth.

    The `times` are those at which these begin and end. `forcing` is the period with which time acts: 0 if it does not,
    and NaN if it does not repeat. Unless the model `is_forced`, that is only the step of a map.
    """
    (third, fourth), (middle, last_quarter, span) = notes, times
    forced = is_forced & (forcing != 0)
    is_cycle = _is_cycle(fourth, steady, forcing, forced, span) & ~preview.invading.any(axis=0)
    behaviour = np.select(
        [~ran_well, _at_rest(preview, steady, forced, span), is_cycle, _is_chaos(third, fourth, preview)],
        [Behaviour.UNDECIDED, Behaviour.EQUILIBRIUM, Behaviour.CYCLE, Behaviour.CHAOS],
        Behaviour.UNDECIDED,
    ).astype(np.int8)
    resting, cycling = behaviour == Behaviour.EQUILIBRIUM, behaviour == Behaviour.CYCLE

    in_whole_turns = (fourth.growth - fourth.growth_at_first) / (span - fourth.first)
    lyapunov = np.where(cycling, in_whole_turns, fourth.growth / (span - middle))
    fading = np.where(preview.dying & (preview.trend < 0), preview.trend, -np.inf).max(axis=0)
    lyapunov = np.where(preview.dying.all(axis=0), fading, np.maximum(lyapunov, fading))

    period = np.where(cycling, fourth.last - fourth.before_last, np.nan)
    is_late = resting | (period <= span - last_quarter)
    since = np.select([resting, cycling], [last_quarter, fourth.first], middle)
    earlier = np.select([resting, cycling], [third.integral, fourth.integral_at_first], 0.0)
    results = (
        period,
        np.where(resting & np.isfinite(steady.leading), steady.leading, lyapunov),
        np.where(is_late, fourth.low, np.minimum(third.low, fourth.low)),
        np.where(is_late, fourth.high, np.maximum(third.high, fourth.high)),
        (fourth.integral - earlier) / (span - since),
    )
    return Attractors(behaviour, *(np.where(ran_well & np.isfinite(measure), measure, np.nan) for measure in results))
