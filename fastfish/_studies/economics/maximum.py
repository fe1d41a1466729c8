"""Finds the efforts with the greatest gain, from the gain alone. All points of a block share each batch of runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask

from ..evolution import differential_evolution

# Takes efforts by run and fleet, and the point of each run. Returns the gains, with NaN where there is no steady state.
Gain = Callable[[Array, Array], Array]

# The first efforts that are tried are the model's own, times these powers of two.
_FIRST_RUNGS = np.arange(-16, 5) / 2
# The ladder then grows by so many rungs at a time, up or down, and at most this often.
_MORE_RUNGS = 8
_MOST_TURNS = 14
# A gain that has fallen to this share of the best is past its peak for good.
_FALLEN = 0.25
# One that rises by less than this share over all the new rungs only nears a limit.
_LEVEL = 1e-7
# A peak whose rung has this share of the best gain is refined too.
_RIVAL = 0.5
# Each zoom tries so many efforts, and ends once the gains at its ends are within the next share of the best.
_ZOOM = 9
_FLAT = 3e-6
_MOST_ZOOMS = 18
_MEMBERS_PER_FLEET = 12


@dataclass
class Maximum:
    efforts: Array  # by point and fleet; NaN where there is no maximum
    is_endless: Mask  # the gain grows with the effort, without a maximum


class _Ladder:
    """The gains of one point at rising efforts."""

    def __init__(self, own_effort: float, low: float, high: float) -> None:
        self.low, self.high = low, high
        self.efforts, self.gains = np.empty((2, 0))
        self.wanted = np.append(low, low + own_effort * 2**_FIRST_RUNGS).clip(low, high)

    def add(self, gains: Array) -> None:
        """Takes the gains of the `wanted` efforts, and chooses the next."""
        self.efforts, first = np.unique(np.append(self.efforts, self.wanted), return_index=True)
        self.gains = np.append(self.gains, np.where(np.isnan(gains), -np.inf, gains))[first]
        best, last = self.gains.max(), self.gains[-1]
        rungs = 2 ** (np.arange(1, _MORE_RUNGS + 1) / 2)
        is_level = np.ptp(self.gains[-_MORE_RUNGS:]) <= _LEVEL * abs(best)
        if self.gains.argmax() <= 1:
            self.wanted = self.low + (self.efforts[1] - self.low) / rungs**2
        elif last > best - (1 - _FALLEN) * abs(best) and not is_level and self.efforts[-1] < self.high:
            self.wanted = (self.low + (self.efforts[-1] - self.low) * rungs).clip(self.low, self.high)
        else:
            self.wanted = np.empty(0)

    @property
    def is_endless(self) -> bool:
        """Whether no effort that was tried is too much, and yet the greatest is no better than the last."""
        best = self.gains.max()
        is_level = self.gains[-1] >= best - _LEVEL * abs(best)
        return bool(self.efforts[-1] < self.high and best > self.gains[0] and is_level)

    @property
    def brackets(self) -> Array:
        """The rungs on either side of the best, and then of any other peak that may be higher between its rungs."""
        padded = np.pad(self.gains, 1, constant_values=-np.inf)
        best = self.gains.max()
        with np.errstate(invalid="ignore"):
            rise = self.gains - np.maximum(padded[:-2], padded[2:])
            is_peak = (rise > _LEVEL * abs(best)) & (self.gains > _RIVAL * best)
        is_peak[[0, self.gains.argmax()]] = False
        peaks = np.append(self.gains.argmax(), np.flatnonzero(is_peak))
        return self.efforts[(peaks[:, None] + [-1, 1]).clip(0, len(self.efforts) - 1)]


def _ladders(gain: Gain, own_efforts: Array, low: float, high: float) -> list[_Ladder]:
    ladders = [_Ladder(effort, low, high) for effort in own_efforts]
    for _ in range(_MOST_TURNS):
        if not (counts := np.array([len(ladder.wanted) for ladder in ladders])).any():
            break
        efforts = np.concatenate([ladder.wanted for ladder in ladders])
        gains = np.split(gain(efforts[:, None], np.arange(len(ladders)).repeat(counts)), counts.cumsum()[:-1])
        for ladder, found in zip(ladders, gains):
            if len(found):
                ladder.add(found)
    return ladders


def _peak(gains: Array) -> float:
    """Returns the position of the peak among evenly spaced gains, from a quartic if they are smooth."""
    best, positions = int(gains.argmax()), np.arange(len(gains))
    if not 0 < best < len(gains) - 1 or not np.isfinite(gains).all() or not (rise := np.ptp(gains)):
        return best
    quartic = np.polynomial.Polynomial.fit(positions, scaled := (gains - gains[best]) / rise, 4)
    roots = quartic.deriv().roots()
    nearest = roots[np.abs(roots - best).argmin()]
    return nearest.real if abs(nearest - best) < 1 and np.abs(quartic(positions) - scaled).max() < 1e-3 else best


def _zoomed(gain: Gain, brackets: Array, points: Array) -> Array:
    """Returns the best effort within each bracket."""
    found = np.full(len(points), np.nan)
    left = np.arange(len(points))
    for zoom in range(_MOST_ZOOMS):
        if not len(left):
            break
        efforts = np.linspace(brackets[:, 0], brackets[:, 1], _ZOOM, axis=1)
        found_gains = gain(efforts.reshape(-1, 1), points[left].repeat(_ZOOM))
        gains = np.nan_to_num(found_gains, nan=-np.inf, neginf=-np.inf).reshape(-1, _ZOOM)
        best = gains.max(axis=1)
        is_done = ~(best - gains.min(axis=1) > _FLAT * np.abs(best)) | (zoom == _MOST_ZOOMS - 1)
        for k in np.flatnonzero(is_done & np.isfinite(best)):
            found[left[k]] = np.interp(_peak(gains[k]), np.arange(_ZOOM), efforts[k])
        around = (gains.argmax(axis=1)[:, None] + [-1, 1]).clip(0, _ZOOM - 1)
        left, brackets = left[~is_done], np.take_along_axis(efforts, around, axis=1)[~is_done]
    return found


def maximum_of_one(gain: Gain, own_efforts: Array, low: float, high: float) -> Maximum:
    """Returns the best effort of one fleet at each point. `own_efforts` are positive, and tell where to begin."""
    ladders = _ladders(gain, own_efforts, low, high)
    is_endless = np.array([ladder.is_endless for ladder in ladders])
    is_idle = np.array([ladder.gains.argmax() == 0 and np.isfinite(ladder.gains[0]) for ladder in ladders])
    efforts = np.where(is_idle, low, np.nan)
    some = np.flatnonzero(~is_endless & ~is_idle)
    brackets = [ladders[k].brackets for k in some]
    points = some.repeat(list(map(len, brackets)))
    found = _zoomed(gain, np.concatenate([np.empty((0, 2)), *brackets]), points)
    if len(points) > len(some):
        gains = np.nan_to_num(gain(np.nan_to_num(found, nan=low)[:, None], points), nan=-np.inf)
        order = np.argsort(gains, kind="stable")
        points, found = points[order], found[order]
    efforts[points] = found  # of a point's peaks, the last is the highest
    return Maximum(efforts[:, None], is_endless)


def maximum_of_several(gain: Gain, own_efforts: Array, bounds: Array) -> Maximum:
    """Returns the same for several fleets. `own_efforts` are by point and fleet, and `bounds` by side and fleet."""
    count, n = own_efforts.shape
    reach = np.empty((count, n))
    for k in range(n):

        def alone(efforts: Array, points: Array, k: int = k) -> Array:
            return gain(np.where(np.arange(n) == k, efforts, bounds[0]), points)

        reach[:, k] = [ladder.brackets.max() for ladder in _ladders(alone, own_efforts[:, k], *bounds[:, k])]
    # A fleet that is idle alone may still pay beside the others, as one that takes their predators does.
    reach = np.where(reach - bounds[0] > 1e-9 * own_efforts, reach, bounds[0] + own_efforts)
    found = Maximum(np.full((count, n), np.nan), np.zeros(count, bool))
    left = np.arange(count)
    for widening in (2, 16, 256):
        top = np.minimum(bounds[0] + widening * (reach[left] - bounds[0]), bounds[1])
        shares = np.random.default_rng(0).random((_MEMBERS_PER_FLEET * n, n)) ** 2
        best = differential_evolution(
            lambda efforts, problems, left=left: gain(efforts, left[problems]),  # type: ignore[misc]
            bounds[0] + shares * (top - bounds[0])[:, None],
            (bounds[0], top),
            lambda _, scores, __: np.ptp(scores, axis=1) <= 1e-11 * np.abs(scores.max(axis=1)),
            np.random.default_rng(1),
        )[:, 0]
        is_inside = ((best < 0.99 * top) | (top == bounds[1])).all(axis=1)
        found.efforts[left[is_inside]] = best[is_inside]
        if not len(left := left[~is_inside]):
            break
    found.is_endless[left] = True
    return found
