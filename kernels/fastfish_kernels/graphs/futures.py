"""Follows the runs of a network past their end, until it is clear where each goes.

A run has arrived once it is near a stable equilibrium, and so near that Newton's first step all but lands on it. One
that keeps swinging as widely as before has not, and never will.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Mask
from ..integrate.runs import Status
from ..longrun.equilibria.stability import Stability
from ..longrun.futures.settle import Futures, Settles, of_failures
from .linearised import Linearised
from .network import Network
from .newton import Roots, roots_near
from .spectrum import leading_eigenvalues

# So many states of the second half of each stretch are looked at.
_SAMPLES = 24
# A run is near an equilibrium within this share.
_NEAR = 0.01
# It is in the linear range if Newton's first step leaves less than this share of the gap.
_LINEAR = 0.1
# Its swings last if they keep their width to within this factor.
_LASTING = 1.35
# It swings if its net move is below this share of the way that it has covered.
_NET_SHARE = 0.4
# Linear theory has had its say once it would have changed a gap by the exponential of this.
_DECISIVE = 7.0
# A state that falls to this share from one stretch to the next is dying out.
_FADING = 0.3
# Runs are followed in parts of about so many states in all.
_STATES_IN_A_PART = 60_000


def declared_sizes(network: Network, *states: Array) -> Array:
    """Returns, by point and element, the largest size in the element's declared state; or 1."""
    counts = [len(state.rows) for state in network.states]
    sizes = np.maximum.reduceat(np.nan_to_num(np.fmax.reduce(np.abs(states))), np.cumsum([0, *counts[:-1]]), axis=1)
    return np.where(sizes > 1e-150, sizes, 1.0).repeat(counts, axis=1)


def _sampled_periods(length: int) -> Array:
    """Returns some periods of the second half. The last few follow each other, and the rest keep step with no cycle."""
    shares = (np.arange(_SAMPLES // 2) + np.arange(_SAMPLES // 2) ** 2 * 0.618 % 1) / _SAMPLES
    return np.unique([*((0.5 + shares) * length).astype(int), *range(length - _SAMPLES // 2, length + 1)]).clip(
        length // 2
    )


@dataclass
class _Stretch:
    """What the runs did in the second half of a stretch, by point and state."""

    last: Array
    mean: Array
    high: Array  # of the sizes
    width: Array  # by point: the widest swing, relative to the state's size
    swings: Mask  # by point
    gap: Array  # by point: the relative gap to the equilibrium

    @classmethod
    def of(cls, samples: Array, units: Array) -> "_Stretch":
        high = np.abs(samples).max(axis=1)
        sizes = high + 1e-6 * units
        width = (np.ptp(samples, axis=1) / sizes).max(axis=1)
        way = sum(np.abs(samples[:, k] - samples[:, k - 1]) for k in range(1, samples.shape[1])) / sizes
        net = (np.abs(samples[:, -1] - samples[:, 0]) / sizes).max(axis=1)
        swings = (net < _NET_SHARE * way.max(axis=1)) & (width > 1e-6)
        mean = sum(samples[:, k] for k in range(samples.shape[1])) / samples.shape[1]
        return cls(samples[:, -1], mean, high, width, swings, np.full(len(samples), np.inf))

    def take(self, points: Array) -> "_Stretch":
        return _Stretch(*(values[points] for values in vars(self).values()))


class _Judge:
    """Judges some runs after one stretch. The arrays are by point, and then by state."""

    def __init__(
        self, system: Linearised, now: _Stretch, before: _Stretch, initial: Array, duration: float, is_last: bool
    ) -> None:
        self.system = system
        self.now = now
        self.before = before
        self.initial = initial
        self.persists = (now.high > _FADING * before.high) & (now.high > 1e-250)
        self.roots = self._roots()
        x = self.roots.x
        self.is_gone = x == 0
        living = declared_sizes(system.network, np.where(system.network.by_element("is_signed"), system.units, x))
        self.sizes = np.where(self.is_gone, system.units, np.abs(x) + 1e-6 * living)
        now.gap = (np.abs(now.last - x) / self.sizes).max(axis=1)
        self.growth, self.frequency = np.full((2, len(x)), np.nan)
        self.stability = np.full(len(x), Stability.NONE, np.int8)
        # A run that is still on its way has no verdict yet, whatever the eigenvalues are.
        found = np.flatnonzero(np.isfinite(x).all(axis=1) & ((now.gap < _NEAR) | now.swings | is_last))
        self.growth[found], self.frequency[found], self.stability[found] = leading_eigenvalues(
            system.take(found), x[found]
        )
        self.has_had_time = np.abs(self.growth) * duration > _DECISIVE

    def _roots(self) -> Roots:
        """Returns the equilibrium near each run. One that swings circles an equilibrium with the same species."""
        now = self.now
        roots = roots_near(self.system, np.where(now.swings[:, None], now.mean, now.last))
        is_stock = ~self.system.network.by_element("is_signed")
        for start in (1.5 * now.mean, None):
            is_elsewhere = ((roots.x == 0) & self.persists & is_stock).any(axis=1) | np.isnan(roots.x[:, 0])
            some = np.flatnonzero(now.swings & is_elsewhere & (now.width > _NEAR))
            roots.x[some] = np.nan if start is None else roots_near(self.system.take(some), start[some]).x
        return roots

    def _is_linear(self) -> Mask:
        """Returns whether Newton's first step has closed most of the gap. A dying state is held to its own size."""
        now = self.now
        sizes = np.where(self.is_gone & (now.last != 0), np.abs(now.last), self.sizes)
        gap, left = (np.abs(x - self.roots.x) / sizes for x in (now.last, self.roots.first_iterate))
        return ~now.swings & (left.max(axis=1) <= _LINEAR * gap.max(axis=1))

    def has_arrived(self) -> Mask:
        now = self.now
        rounding = max(
            1e-11, 1e3 * self.system.noise, 0.0 if self.system.is_map else 10 * self.system.runs.settings.rtol
        )
        is_stable = self.stability == Stability.STABLE
        shrinks = now.swings & (now.gap < 1e-4) & (now.width < self.before.width / 2)
        is_captured = is_stable & (now.gap < _NEAR) & (self._is_linear() | shrinks)
        # At any other equilibrium a run stays only if what could move it is absent.
        has_invaders = (self.is_gone & (now.last != 0) & (now.high >= self.before.high)).any(axis=1) & ~is_stable
        rests = (now.gap <= rounding) & (is_stable | (self.before.gap <= 1e3 * rounding)) & ~has_invaders
        return is_captured | rests

    def may_have_underflowed(self) -> Mask:
        """Returns whether a stock that could grow again has become zero, which an exponential may have caused."""
        has_vanished = (self.is_gone & (self.initial > 0) & (self.now.last == 0)).any(axis=1)
        return has_vanished & (self.stability == Stability.UNSTABLE) & self.system.network.has_exponential

    def keeps_away(self, is_late: bool) -> Mask:
        now = self.now
        before = self.before
        lasts = (
            now.swings & before.swings & (now.width < _LASTING * before.width) & (before.width < _LASTING * now.width)
        )
        has_invaders = ((now.high > 10 * before.high) & (now.high < 1e-6 * self.system.units)).any(axis=1)
        is_unstable = self.stability == Stability.UNSTABLE
        is_decided = (self.has_had_time & (is_unstable | is_late)) | (is_late & (self.stability == Stability.NONE))
        return lasts & is_decided & ~has_invaders


def _futures_of_part(system: Linearised, initial: Array, lengths: Sequence[int]) -> Futures:
    count, n = initial.shape
    futures = Futures.unknown(n, 0, count)
    left = np.arange(count)
    x = system.runs.states[..., 0].T
    before = _Stretch(x, x, np.abs(x), np.zeros(count), np.zeros(count, bool), np.full(count, np.inf))
    for number, length in enumerate(lengths):
        if length:
            now = _Stretch.of(system.follow(np.unique(_sampled_periods(length))), system.units)
        else:
            now = replace(before)
        status = system.runs.status[:, 0]
        failed = left[status != Status.OK]
        futures.put(failed, Futures.unknown(n, 0, len(failed)))
        futures.settles[failed] = of_failures(status[status != Status.OK])
        sound = np.flatnonzero(status == Status.OK)
        left, system, now, before = left[sound], system.take(sound), now.take(sound), before.take(sound)
        system = replace(system, units=declared_sizes(system.network, initial[left], now.high))
        judge = _Judge(system, now, before, initial[left], length * system.period, number == len(lengths) - 1)
        has_arrived = judge.has_arrived()
        keeps_away = judge.keeps_away(is_late=number >= len(lengths) - 2) & ~has_arrived
        found = futures.equilibria
        found.x[:, left] = judge.roots.x.T
        found.leading[left], found.frequency[left], found.stability[left] = (
            judge.growth,
            judge.frequency,
            judge.stability,
        )
        found.singular[left] = judge.stability >= Stability.MARGINAL
        verdicts = [has_arrived & ~judge.may_have_underflowed(), keeps_away]
        futures.settles[left] = np.select(verdicts, [Settles.YES, Settles.NO], Settles.UNDECIDED)
        is_at_root = has_arrived | (~now.swings & (judge.stability != Stability.UNSTABLE) & np.isfinite(now.gap))
        futures.persists[:, left] = np.where(is_at_root[:, None], ~judge.is_gone, judge.persists).T
        futures.has_regime[left] = True
        if number == len(lengths) - 1:
            grows = (now.high > 2 * before.high).any(axis=1) & ~now.swings & ~has_arrived
            grows &= ~(now.gap < 1) & (now.high >= system.units).any(axis=1)
            futures.settles[left[grows]], futures.has_regime[left[grows]] = Settles.NO, False
        goes_on = np.flatnonzero(~(has_arrived | keeps_away))
        if not len(goes_on):
            break
        left, system, before = left[goes_on], system.take(goes_on), now.take(goes_on)
    return futures


def graph_futures(system: Linearised, initial: Array, lengths: Sequence[int]) -> Futures:
    """Returns where the runs go. They are followed for these numbers of periods in turn, until that is clear.

    `initial` has their starts, by point and state.
    """
    count, n = initial.shape
    futures = Futures.unknown(n, 0, count)
    size = max(_STATES_IN_A_PART // n, 16)
    with np.errstate(all="ignore"):
        for first in range(0, count, size):
            part = np.arange(first, min(first + size, count))
            futures.put(part, _futures_of_part(system.take(part), initial[part], lengths))
    return futures
