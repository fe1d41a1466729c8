"""The equilibrium that each run reaches, approaches or circles.

Newton's method only proposes one. It is accepted once the run is close to it or has gone round it;
until then the run is followed on, past its end.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask, take
from ..equations import ABSENT, Balance, Kind
from ..errors import InputError
from ..integrate.ranges import ranges
from ..integrate.runs import Runs, Settings, Status
from ..lanes.elementary import rough_reciprocal
from ..lanes.program import Map
from ..lanes.value import all_of, equal, largest, unknowns, where
from . import newton
from .search import all_equilibria
from .stability import Stability, spectrum

# Steps in each stretch for which a run is followed.
_STRETCHES = (40, 80, 160, 320, 640, 1280, 2560)

# From this stretch on, a run that creeps is given the Rosenbrock method and its long steps.
_CREEPING = 2


@dataclass
class Equilibria:
    x: Array
    leading: Array
    frequency: Array
    stability: Array
    singular: Array

    @classmethod
    def none(cls, n: int, count: int) -> "Equilibria":
        x, leading, frequency = np.full((n, count), np.nan), np.full(count, np.nan), np.full(count, np.nan)
        return cls(x, leading, frequency, np.full(count, Stability.NONE, np.int8), np.ones(count, bool))

    def put(self, points: Array, source: "Equilibria", chosen: Array) -> None:
        for field in dataclasses.fields(self):
            getattr(self, field.name)[..., points] = getattr(source, field.name).take(chosen, axis=-1)


@functools.lru_cache(maxsize=128)
def _distance(signed: tuple[bool, ...]) -> Map:
    """How far y is from x; but infinite unless Newton's first step from y showed the rates to be near linear."""
    n = len(signed)
    y, x, first, scale = (unknowns(n) for _ in range(4))
    sizes = [abs(x[i]) + scale[i] if signed[i] else where(equal(x[i], 0.0), scale[i], x[i]) for i in range(n)]
    gaps = [abs(a - b) for a, b in zip(y, x)]
    distance = largest(gap * rough_reciprocal(size) for gap, size in zip(gaps, sizes))
    allowed = [distance * sizes[i] * 0.2 for i in range(n)]
    allowed = [a if signed[i] else where(equal(x[i], 0.0), gaps[i] * 0.2, a) for i, a in enumerate(allowed)]
    linear = all_of(abs(first[i] - x[i]) <= allowed[i] + sizes[i] * 1e-9 for i in range(n))
    return Map([*y, *x, *first, *scale], [where(linear, distance, np.inf)])


class _Followed:
    """The runs that have no equilibrium yet. Every array of theirs has the points along its last axis."""

    def __init__(self, balance: Balance, runs: Runs, points: Array, initial: Array) -> None:
        self.balance, self.runs, self.points = balance, runs, points
        self.signed = np.array(balance.signed)[:, None]
        self.y = self.before = self.low = self.high = self.lowest = self.highest = runs.values()
        self.scale = np.maximum(np.abs(initial), np.abs(self.y))
        for i, kind in enumerate(runs.equations.flow().kinds):
            if kind == Kind.SIGNED:
                self.scale[i] = np.maximum(self.scale[i], runs.peak[i])
        self.scale[self.scale < 1e-150] = 1.0
        self.previous = self.y

    def keep(self, chosen: Mask) -> None:
        index = np.flatnonzero(chosen)
        self.runs = self.runs.copy(index)
        for name in ("points", "y", "before", "low", "high", "lowest", "highest", "scale", "previous"):
            setattr(self, name, getattr(self, name).take(index, axis=-1))

    def living(self) -> Array:
        """States that are not exactly zero, though they may have underflowed."""
        living = self.signed | (self.y != 0)
        for deep, _, points in self.runs.groups(~living.all(axis=0), by_method=False):
            log = np.array(self.runs.equations.flow(deep).kinds)[:, None] == Kind.LOG
            living[:, points] |= log & (self.runs.y[:, points] > ABSENT / 2)
        return living

    def propose(self, start: Array) -> tuple[Equilibria, Array, Array]:
        """Equilibria; their stability against living states alone; and their distance from the start."""
        (n, count), p, living = start.shape, self.runs.p, self.living()
        flags = [1.0 if row.all() else row for row in living]
        start = np.where(np.abs(start) < 1e-150, 0.0, start)
        outcome = newton.from_run(self.balance)([*start, *self.scale, *flags, *p], count)
        x, first, slack = outcome.results[:n], outcome.results[n:-1], outcome.results[-1]
        x[:, outcome.halt != newton.CONVERGED] = np.nan
        eigen = spectrum(self.balance, x, p, slack)
        eigen.stability[outcome.halt != newton.CONVERGED] = Stability.NONE
        attraction = eigen.stability.copy()
        if len(dead := np.flatnonzero(~living.all(axis=0) & (attraction != Stability.NONE))):
            attraction[dead] = spectrum(self.balance, x[:, dead], take(p, dead), slack[dead], living[:, dead]).stability
        distance = _distance(self.balance.signed)([*start, *x, *first, *self.scale], count)[0]
        return (
            Equilibria(x, eigen.leading, eigen.frequency, eigen.stability, eigen.singular),
            attraction,
            distance,
        )

    def follow(self, settings: Settings, steps: int) -> None:
        runs, limited = self.runs, dataclasses.replace(settings, max_steps=steps)
        self.before, (self.low, self.high, self.y) = self.y, ranges(runs, 1e12 * settings.span, limited)
        runs.status[runs.status == Status.STEP_LIMIT] = Status.OK
        self.lowest, self.highest = np.minimum(self.lowest, self.low), np.maximum(self.highest, self.high)
        self.scale = np.maximum(self.scale, np.maximum(-self.low, self.high))

    def encloses(self, x: Array, low: Array, high: Array, margin: float, at: Array | slice = slice(None)) -> Array:
        """Whether each coordinate of x lies in the range of its state, or is the zero that the state falls to."""
        y, scale = self.y[:, at], self.scale[:, at]
        slack = margin * np.abs(x) + 1e-9 * scale * self.signed
        falling = (x == 0) & (np.abs(y) <= 1e-3 * scale) & (np.abs(y) <= np.abs(self.before[:, at]))
        return falling | ((low <= x + slack) & (x - slack <= high))

    def swings(self, share: float) -> Array:
        travel = np.abs(self.y - self.before)
        return (self.high - self.low > 1.001 * travel + share * np.maximum(-self.low, self.high)).any(axis=0)


def _circled(runs: _Followed, result: Equilibria) -> None:
    """Searches for an equilibrium inside the loop of each run."""
    try:
        roots = all_equilibria(runs.balance, runs.scale, runs.runs.p)
    except InputError:
        return
    x, at, eigen = roots.x, roots.owner, roots.spectrum
    low, high = runs.low[:, at], runs.high[:, at]
    outside = ~runs.encloses(x, low, high, 0.0, at)
    # The centre of a folded attractor can lie just outside its range, but it has the same species.
    width = high - low + 1e-9 * runs.scale[:, at]
    offset = np.abs(x - 0.5 * (low + high)) / width
    foreign = (outside & ((offset > 1.5) | (x == 0) & ~runs.signed)).any(axis=0)
    turning = (eigen.imag != 0).any(axis=0)
    order = np.lexsort([np.where(x == 0, 0, offset).sum(axis=0), ~turning, outside.sum(axis=0), at])
    order = order[~foreign[order]]
    best = order[np.unique(at[order], return_index=True)[1]]
    result.put(
        runs.points[at[best]],
        Equilibria(x, eigen.leading, eigen.frequency, eigen.stability, eigen.singular),
        best,
    )


def _last_resort(runs: _Followed, result: Equilibria) -> None:
    """For runs on a cycle, on a chaotic attractor, or too slow to arrive."""
    found, attraction, _ = runs.propose(runs.y)
    inside = runs.encloses(found.x, runs.low, runs.high, 1e-3).all(axis=0)
    size, least = np.abs(runs.y), np.minimum(np.abs(runs.lowest), np.abs(runs.highest))
    fleeing = ((size >= runs.scale) & (size > 10 * np.abs(found.x)) & (size > 2 * least)).any(axis=0)
    plausible = np.flatnonzero(inside | (attraction != Stability.UNSTABLE) & ~fleeing)
    result.put(runs.points[plausible], found, plausible)
    runs.keep(runs.swings(1e-3) & ~(inside & (found.frequency > 0)))
    if len(runs.points):
        found, _, _ = runs.propose(0.5 * (runs.low + runs.high))
        accepted = runs.encloses(found.x, runs.low, runs.high, 1e-3).all(axis=0)
        result.put(runs.points[accepted], found, np.flatnonzero(accepted))
        runs.keep(~(accepted & (found.frequency > 0)))
    if len(runs.points):
        _circled(runs, result)


def settle(balance: Balance, ends: Runs, initial: Array, settings: Settings) -> Equilibria:
    """`ends` are runs of the dynamic states alone, and are used up."""
    result = Equilibria.none(*initial.shape)
    settings = Settings(settings.span, min(max(10 * settings.rtol, 1e-7), 1e-4))
    runs = _Followed(balance, ends, np.arange(initial.shape[1]), initial)
    unmoved = (np.abs(runs.y - initial) <= 1e-13 * np.abs(initial)).all(axis=0)
    with np.errstate(all="ignore"):
        for stretch, steps in enumerate(_STRETCHES):
            found, attraction, distance = runs.propose(runs.y)
            stable = attraction == Stability.STABLE
            accepted = stable & (distance < 0.05) | (attraction == Stability.MARGINAL) & (distance < 1e-9)
            if stretch == 0:
                accepted |= unmoved & (distance < 1e-12)
            else:
                same = (np.abs(found.x - runs.previous) <= 1e-6 * np.abs(found.x)).all(axis=0)
                accepted |= stable & same & runs.encloses(found.x, runs.lowest, runs.highest, 0.02).all(axis=0)
            alive = runs.runs.status == Status.OK
            done = np.flatnonzero(accepted & alive)
            result.put(runs.points[done], found, done)
            runs.previous = found.x
            runs.keep(~accepted & alive)
            if not len(runs.points):
                return result
            if stretch >= _CREEPING:
                runs.runs.stiff |= ~runs.swings(1e-2)
            runs.follow(settings, steps)
        runs.keep(runs.runs.status == Status.OK)
        if len(runs.points):
            _last_resort(runs, result)
    return result
