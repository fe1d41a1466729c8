"""Decides what each run does over its second half."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Column, Mask
from ...codes import Code
from ...compiler.formulas import Formulas
from ...integrate.advance import advance
from ...integrate.equations import Equations, Kind
from ...integrate.methods import DOP853, RK4
from ...integrate.progress import Course
from ...integrate.ranges import range_until
from ...integrate.runs import Runs, Settings, Status
from ...integrate.triggers import trigger
from ..equilibria.found import Equilibria
from ..equilibria.stability import Stability
from ..futures.forcing import forcing_period
from .observer import NEAR, Approach, Observer

# Returns that agree this closely, as a share of the amplitude, differ by no more than integration error.
_NOISE = NEAR / 10

# The loosest tolerance, which keeps integration error below that noise.
_RTOL = 1e-6

# A run that settles has no returns to tell apart, if it damps errors by this logarithm on its way.
_DAMPED = 3.0

# Its tolerance may then be this many times looser.
_LEEWAY = 30.0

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
class Attractors:
    """What each run does over its second half. The last axis of each array is by point."""

    behaviour: Array  # a `Behaviour`
    period: Array  # NaN unless it is a cycle
    lyapunov: Array  # the largest Lyapunov exponent
    low: Array  # of the states, then the outputs
    high: Array
    mean: Array


class _Preview:
    """A plain run through the second half. It finds the amplitudes, and the end point to watch returns to."""

    def __init__(self, runs: Runs, sizes: Array, settings: Settings) -> None:
        span = settings.span
        self.logged = runs.equations.flow().is_of_kind(Kind.LOG)
        middle = runs.logarithms()
        third = range_until(runs, 0.75 * span, settings)
        fourth = range_until(runs, span, settings)
        early = third.size
        late = fourth.size
        self.end = runs.values()
        self.scale = np.maximum(np.maximum(sizes, np.maximum(early, late)), 1e-150)
        logs = runs.logarithms()
        self.trend = (logs - middle) / (span / 2)
        self.dying = (late < _RARE * self.scale) & (late <= _SHRINKING * early) & (self.trend <= 0)
        self.invading = ((late > _GROWING * early) | (late == 0)) & (self.trend > 0)
        self.sway = np.where(self.dying, 0.0, fourth.width / np.maximum(late, 1e-150)).max(axis=0)

        low = np.minimum(third.low, fourth.low)
        high = np.maximum(third.high, fourth.high)
        amplitude = np.where(self.logged, np.fmin(np.abs(np.log(high / low)), 10.0), high - low)
        # A state that hardly moves is held to the swing of the others, or it would only add noise.
        floor = np.where(self.logged, 1.0, late) * np.minimum(_LEAST_SWAY * self.sway, _LEAST_SWAY) + 1e-150
        self.weight = np.where(self.dying, 0.0, 1 / np.maximum(amplitude, floor))
        self.reference = np.where(self.logged, logs, self.end)
        self.velocity = np.where(self.dying, 0.0, runs.equations.flow().rates.evaluate(span, self.reference, runs.p))


def _at_rest(preview: _Preview, steady: Equilibria, forced: Array, span: float) -> Array:
    zero = np.abs(steady.x) < 1e-9 * preview.scale
    gap = (np.abs(preview.end - steady.x) / np.where(zero, preview.scale, np.abs(steady.x))).max(axis=0)
    still = (preview.sway < _STILL) & ~preview.invading.any(axis=0) & ~(gap > NEAR)
    arrived = (steady.stability == Stability.STABLE) & (gap < NEAR) & (steady.leading * span < -1)
    # Under forcing, the state that repeats is at rest only if the seasons do not move it.
    return still | arrived & (~forced | (preview.sway < _STILL))


def classify(
    plain: Equations,
    with_tangent: Equations,
    observer: Observer,
    periods: Formulas | None,
    p: list[Column],
    initial: Array,
    settings: Settings,
    steady: Equilibria,
    settles: Mask,
) -> Attractors:
    """Returns the behaviour and the ranges of each run. `periods` is None if the dynamics do not depend on time."""
    (n, count), span, rows = initial.shape, settings.span, observer.rows
    tangents = with_tangent.flow().layout.tangents
    method = settings.method if settings.solver.is_implicit else RK4.name
    is_damped = settles & (steady.leading * span < -_DAMPED) & (periods is None)
    leeway = np.where(is_damped & bool(settings.accuracy), _LEEWAY, 1.0)
    settings = replace(settings, rtol=min(settings.rtol, _RTOL), method=method, dt=None, accuracy=None)
    # For the same error, DOP853 needs a tighter tolerance and far fewer steps.
    is_smooth = not settings.solver.is_implicit and plain.flow().smooth
    quick = replace(settings, rtol=max(settings.rtol / 30, 1e-14), method=DOP853.name) if is_smooth else settings
    memory = np.zeros((observer.size, count))
    logged = np.array(observer.logged)[:, None]

    def observe(until: float) -> Array:
        memory[rows["low"]], memory[rows["high"]] = np.inf, -np.inf
        advance(runs, np.array([until]), settings, Course(observer, memory, leeway=leeway))
        return memory.copy()

    with np.errstate(all="ignore"):
        units = np.where(logged, 1.0, np.fmax(np.abs(initial), np.abs(steady.x)))
        units[~(units > 1e-150)] = 1.0
        runs = Runs.start(with_tangent, p, np.concatenate([initial, 0 * initial]), settings)
        trigger(runs, np.flatnonzero(runs.status == Status.OK))
        runs.y[tangents] = runs.peak[tangents] = units * np.cos(np.arange(n))[:, None]
        memory[rows["tangent_weight"]], memory[rows["counted"]] = 1 / units, initial != 0
        sizes = np.vstack([np.zeros((n, count)), initial != 0, 1 / units])
        advance(runs, np.array([span / 2]), quick, Course(Approach(n), sizes, leeway=leeway))
        preview = _Preview(runs.copy(np.arange(count), plain, range(n)), sizes[:n], settings)

        forcing = (
            forcing_period(plain.flow().event_terms or plain.flow().rates, periods, preview.reference, p, span)
            if periods
            else np.zeros(count)
        )
        speed = np.abs(preview.velocity * preview.weight).max(axis=0)
        masked = preview.dying & ((memory[rows["counted"]] > 0) & logged | runs.in_logs)
        # Without the dying states the tangent may have little left, so it starts anew.
        runs.y[tangents] = np.where(masked.any(axis=0), units * np.cos(np.arange(n))[:, None], runs.y[tangents])
        memory[rows["counted"]] = ~preview.dying
        memory[rows["reference"]], memory[rows["weight"]] = preview.reference, preview.weight
        memory[rows["normal"]] = preview.velocity * preview.weight * preview.weight
        memory[rows["forcing"]], memory[rows["end"]] = np.nan_to_num(forcing), span
        memory[rows["cutoff"]] = span - np.where(forcing > 0, forcing / 2, np.fmin(0.2 / speed, 0.1 * span))
        memory[rows["integral"]] = memory[rows["growth"]] = 0.0
        third, fourth = (
            {name: block[row] for name, row in rows.items()} for block in map(observe, (0.75 * span, span))
        )
        if plain.flow().events:  # the last of them came after the observer's last look
            tangent = np.where(logged & preview.dying, 0.0, runs.y[tangents]) / units
            fourth["growth"] = fourth["growth"] + np.log(np.sqrt(sum(tangent * tangent)) + 1e-300)
        return _verdict(third, fourth, preview, forcing, steady, span, runs.status == Status.OK)


def _verdict(
    third: dict[str, Array],
    fourth: dict[str, Array],
    preview: _Preview,
    forcing: Array,
    steady: Equilibria,
    span: float,
    ok: Array,
) -> Attractors:
    """Returns the behaviour of each run, given the observer's memory after the `third` and the `fourth` quarter."""
    first, last, growth = fourth["first"], fourth["last"], fourth["growth"]
    period = last - fourth["before_last"]
    # On the way to a cycle the drift in each turn dies away. On a slow spiral it stays.
    early_drift = fourth["first_gap"] / (span - first)
    late_drift = fourth["last_gap"] / (span - last)
    closes = (late_drift < 0.5 * early_drift) | (fourth["first_gap"] < _NOISE)
    recurs = (fourth["returns"] >= 2) & (np.abs(span - last - period) < _PUNCTUAL * period) & ~np.isnan(forcing)
    unseen_decay = (steady.stability == Stability.STABLE) & (-steady.leading * (span - first) < 10 * _NOISE)
    growths = third["growth"], growth - third["growth"]
    stretches = (np.minimum(*growths) > _QUARTER_GROWTH) & (growth > _WHOLE_GROWTH)
    wanders = stretches & (growths[0] < _FADING * growths[1]) & (preview.sway > NEAR)
    bounded = ~(np.maximum(-fourth["low"], fourth["high"]) > _UNBOUNDED * np.maximum(-third["low"], third["high"]))
    may_be_transient = unseen_decay & (forcing == 0) | preview.invading.any(axis=0)
    is_cycle = recurs & closes & ~may_be_transient
    is_chaos = wanders & bounded[: len(preview.end)].all(axis=0)
    behaviour = np.select(
        [~ok, _at_rest(preview, steady, forcing != 0, span), is_cycle, is_chaos],
        [Behaviour.UNDECIDED, Behaviour.EQUILIBRIUM, Behaviour.CYCLE, Behaviour.CHAOS],
        Behaviour.UNDECIDED,
    ).astype(np.int8)
    resting, cycling = behaviour == Behaviour.EQUILIBRIUM, behaviour == Behaviour.CYCLE

    lyapunov = np.where(cycling, (growth - fourth["growth_at_first"]) / (span - first), growth / (span / 2))
    fading = np.where(preview.dying & (preview.trend < 0), preview.trend, -np.inf).max(axis=0)
    lyapunov = np.where(preview.dying.all(axis=0), fading, np.maximum(lyapunov, fading))
    lyapunov = np.where(resting & np.isfinite(steady.leading), steady.leading, lyapunov)
    late = resting | cycling & (period <= span / 4)
    since = np.select([resting, cycling], [0.75 * span, first], span / 2)
    earlier = np.select([resting, cycling], [third["integral"], fourth["integral_at_first"]], 0.0)
    results = (
        np.where(cycling, period, np.nan),
        lyapunov,
        np.where(late, fourth["low"], np.minimum(third["low"], fourth["low"])),
        np.where(late, fourth["high"], np.maximum(third["high"], fourth["high"])),
        (fourth["integral"] - earlier) / (span - since),
    )
    return Attractors(behaviour, *(np.where(ok & np.isfinite(result), result, np.nan) for result in results))
