"""The best of all steady states: a scan of the efforts gives starts, and Pontryagin's conditions make them exact."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask, PointArrays, stack

from ..evolution import differential_evolution
from .fishery import Fishery
from .pontryagin import VESTIGE, Conditions, Policy, Trials

# Efforts are tried up to this many times what would fish a stock out.
_LARGEST_EFFORT = 1e3
_LADDER = np.append(0.0, np.geomspace(1 / _LARGEST_EFFORT, _LARGEST_EFFORT, 91))

# The best scanned state of each set of living stocks is a start, for up to this many sets.
_MOST_REGIMES = 8

# Up to this many more starts lie far from those.
_MOST_OTHERS = 3

# The relative error of what the search without derivatives finds.
_SEARCH_ERROR = 1e-6


@dataclass
class Optimum(PointArrays):
    """The best steady state of each point. Arrays are by stock and point, by control and point, or by point."""

    stocks: Array
    shadow_prices: Array
    efforts: Array
    taxes: Array
    policies: Array
    gain: Array  # the value of what is maximised
    extinct: Array  # the stocks that would persist without fishing, and are gone
    has_rival: Array  # another steady state meets the conditions too
    endless: Array  # the gain grows with effort, without a maximum
    unstable: Array  # under constant efforts
    error: Array  # relative, of the stocks, efforts and gain


def right_digits(values: Array, error: Array) -> Array:
    """Rounds values whose error would show in the nine digits that are printed."""
    digits = np.broadcast_to(np.floor(-np.log10(np.clip(np.nan_to_num(error), 1e-17, 0.1)) + 1e-9), np.shape(values))
    rounded = np.array(values, dtype=float)
    rounded[digits < 10] = [float(f"{v:.{int(d)}g}") for v, d in zip(rounded[digits < 10], digits[digits < 10])]
    return rounded


def _worth(gains: Array) -> Array:
    """Returns, by point, a typical size of the gains of a scan, which the losses at absurd efforts do not set."""
    return np.abs(np.nan_to_num(gains.max(axis=0), neginf=0)) + 1e-200


class Scan:
    """The steady states of runs at many efforts, by effort or stock, trial and point."""

    def __init__(self, fishery: Fishery, bounds: Array) -> None:
        self.fishery, (k, count) = fishery, fishery.units.shape
        levels = np.append(np.zeros(8), _LADDER[16:62])
        shares = _LADDER[None] if k == 1 else np.random.default_rng(0).choice(levels, (k, 96 * k))
        shares = np.hstack([np.zeros((k, 1)), shares[:, 1:]])
        self.low = bounds[:, :1]
        self.high = np.minimum(bounds[:, 1:], _LARGEST_EFFORT * fishery.units)
        self.efforts = np.clip(shares[:, :, None] * fishery.units[:, None], self.low[:, None], self.high[:, None])
        flat = self.efforts.reshape(k, -1)
        points = np.tile(np.arange(count), shares.shape[1])
        found = fishery.steady(flat, points)
        self.stocks = found.x.reshape(-1, *self.efforts.shape[1:])
        self.takings = fishery.takings(found.x, flat, points, found.shares)

    def gains(self, aim: str, fleets: list[int]) -> Array:
        gains = getattr(self.takings, aim)[fleets].sum(axis=0).reshape(self.efforts.shape[1:])
        return np.where(np.isfinite(gains) & np.isfinite(self.stocks).all(axis=0), gains, -np.inf)

    def starts(self, gains: Array) -> tuple[Array, Array]:
        """Returns the numbers of the trials from which to start Newton's method, and the point of each."""
        x, points = self.stocks, np.arange(gains.shape[1])
        new_regime = np.isfinite(gains)
        far = np.isfinite(gains)
        chosen = np.zeros(gains.shape, bool)
        chosen[0] = new_regime[0]
        # Among equal gains, as where all is dead, the least effort is the best start.
        scores = gains - 1e-9 * _worth(gains) * self.efforts.sum(axis=0) / self.high.sum(axis=0)
        for pool in [new_regime] * _MOST_REGIMES + [far] * _MOST_OTHERS:
            best = np.where(pool, scores, -np.inf).argmax(axis=0)
            chosen[best, points] |= (there := pool.any(axis=0))
            picked = x[:, None, best, points]
            new_regime &= ~there | ((x == 0) != (picked == 0)).any(axis=0)
            far &= ~there | (np.abs(x - picked) > 0.4 * np.maximum(np.abs(x), np.abs(picked))).any(axis=0)
        trials, points = np.nonzero(chosen)
        return trials, points


def _trials(conditions: Conditions, scan: Scan, gains: Array) -> Trials:
    """Returns each start as it is; and again with each absent stock, or all that are fished, nearly extinct."""
    trial, points = scan.starts(gains)
    x, scale = scan.stocks[:, trial, points], scan.fishery.scale[:, points]
    lost = conditions.unsigned & (x == 0) & (scan.fishery.unfished[:, points] != 0)
    fished = lost & conditions.fishes.any(axis=0, keepdims=True).T
    holds = [lost & (np.arange(len(x)) == i)[:, None] for i in range(len(x))] + [fished & (fished.sum(axis=0) > 1)]
    held = np.hstack([np.zeros(x.shape, bool), *holds])
    used = np.flatnonzero(held.any(axis=0) | (np.arange(held.shape[1]) < len(points)))
    held, source = held[:, used], used % len(points)
    stocks = np.where(held, VESTIGE * scale[:, source], x[:, source])
    z = conditions.start(stocks, scan.efforts[:, trial, points][:, source], points[source])
    return Trials(z, points[source], held, scale[:, source])


class _Contest:
    """Keeps the best candidate of each point."""

    def __init__(self, conditions: Conditions, fishery: Fishery, worth: Array) -> None:
        """Starts with no candidates. `worth` is a typical gain at each point."""
        self.conditions, self.worth, count = conditions, worth, fishery.count
        self.z = np.full((2 * conditions.n + 3 * conditions.k, count), np.nan)
        self.gain = np.full(count, np.nan)
        self.error = np.zeros(count)
        self.has_rival = np.zeros(count, bool)
        self.policies = np.full((conditions.k, count), Policy.NONE, np.int8)
        self.discount = stack([conditions.discount], count)[0]
        self.scale = fishery.scale

    def enter(self, trials: Trials, gains: Array, policies: tuple[Policy, ...]) -> None:
        n = self.conditions.n
        errors = self.conditions.error(trials, policies)
        left = np.arange(len(gains))
        while len(left):
            points, first = np.unique(trials.points[left], return_index=True)
            at, left = left[first], np.delete(left, first)
            z, best, discount = trials.z[:, at], self.z[:, points], self.discount[points]
            differs = (np.abs(z - best)[:n] > 1e-5 * np.abs(z[:n]) + 1e-9 * self.scale[:, points]).any(axis=0)
            advantage = gains[at] - self.gain[points]
            if len(rivals := np.flatnonzero(differs & (discount > 0))):
                # Keeping more in the sea forgoes the interest on what it would fetch.
                forgone = self.conditions.stock_value(z[:, rivals], best[:, rivals], points[rivals])
                advantage[rivals] -= discount[rivals] * forgone
                self.has_rival[points[rivals]] = True
            wins = np.isnan(self.gain[points]) | (advantage > 1e-12 * np.abs(gains[at]))
            at, points = at[wins], points[wins]
            self.z[:, points], self.gain[points], self.error[points] = trials.z[:, at], gains[at], errors[at]
            self.policies[:, points] = np.array(policies)[:, None]

    def result(self) -> Optimum:
        conditions, z = self.conditions, self.z
        gone = conditions.unsigned & (z[: conditions.n] < 1e4 * VESTIGE * self.scale)
        stocks = np.where(gone, 0.0, z[: conditions.n])
        prices = z[conditions.prices]
        taxes = z[conditions.taxes]
        # If effort has a cost, catching the last fish costs more than any sum.
        priceless = gone & (np.abs(prices * z[: conditions.n]) > 1e-7 * self.worth)
        prices[priceless] = taxes[conditions.fishes @ priceless] = np.nan
        none = np.zeros(len(self.gain), bool)
        efforts = z[conditions.efforts]
        flags = {"extinct": gone, "has_rival": self.has_rival, "endless": none, "unstable": none.copy()}
        return Optimum(stocks, prices, efforts, taxes, self.policies, self.gain, error=self.error, **flags)


def _by_conditions(conditions: Conditions, scan: Scan, gains: Array, sustained: bool) -> Optimum:
    contest = _Contest(conditions, scan.fishery, _worth(gains))
    n = conditions.n
    start = _trials(conditions, scan, gains)
    # A stock that starts at zero, and that nothing feeds, never appears.
    can_invade = (scan.stocks != 0).any(axis=1) | (scan.fishery.initial != 0)
    for policies in conditions.combinations():
        trials = conditions.solve(start, policies)
        at = conditions.evaluate(trials.z, trials.points)
        valid = conditions.admits(trials, policies, at)
        absent = conditions.unsigned & (trials.z[:n] == 0)
        valid &= conditions.growth(at, absent & can_invade[:, trials.points]).real <= 0
        if sustained:  # constant effort cannot hold a saddle
            leading = conditions.growth(at, ~absent)
            valid &= (leading.real <= 0) | (leading.imag != 0)
        if valid.any():
            contest.enter(trials.take(np.flatnonzero(valid)), at.gain[valid], policies)
    best = contest.result()
    everywhere = np.arange(scan.fishery.count)
    best.unstable = conditions.growth(conditions.evaluate(contest.z, everywhere), best.stocks > 0).real > 0
    return best


def _best_efforts(gain: Callable[[Array, Array], Array], start: Array, units: Array, low: Array, high: Array) -> Array:
    """Returns the efforts with the greatest gain near each start. The arrays are by effort and point."""
    random = np.random.default_rng(0)
    sizes = np.maximum(start, 0.02 * units).T
    offsets = random.uniform(-0.25, 0.25, (16 * (1 + len(start)), len(start)))
    offsets[0] = 0.0

    def score(efforts: Array, points: Array) -> Array:
        return gain(efforts.T.copy(), points)

    def is_done(members: Array, scores: Array, points: Array) -> Mask:
        is_level = scores.min(axis=1) >= scores.max(axis=1) - 1e-14 * np.abs(scores.max(axis=1))
        return is_level | (np.ptp(members, axis=1) < 0.01 * _SEARCH_ERROR * sizes[points]).all(axis=1)

    members = start.T[:, None] + offsets * sizes[:, None]
    best = differential_evolution(score, members, (low.T, high.T), is_done, random)[:, 0].T
    at_start, at_best = (gain(efforts.copy(), np.arange(len(sizes))) for efforts in (start, best))
    return np.where(at_best <= at_start + 1e-14 * np.abs(at_start), start, best)


def _by_search(conditions: Conditions, scan: Scan, gains: Array, points: Array) -> Optimum:
    """Returns the optimum by a search without derivatives, which finds one on a kink, a threshold or a cliff."""
    fishery = scan.fishery

    def gain(efforts: Array, at: Array) -> Array:
        found = fishery.steady(efforts, points[at])
        takings = fishery.takings(found.x, efforts, points[at], found.shares)
        return getattr(takings, conditions.aim)[conditions.fleets].sum(axis=0) + 0 * found.x[0]

    chosen_gains = gains[:, points]
    # On a plateau, the least effort is the best.
    is_best = chosen_gains >= chosen_gains.max(axis=0) - 1e-12 * np.abs(chosen_gains.max(axis=0))
    cost = np.where(is_best, scan.efforts[..., points].sum(axis=0), np.inf)
    start, high = scan.efforts[:, cost.argmin(axis=0), points], scan.high[:, points]
    efforts = _best_efforts(gain, start, fishery.units[:, points], scan.low, high)
    found = fishery.steady(efforts, points)
    count = len(points)
    stocks = found.x
    z = np.zeros((2 * conditions.n + 3 * conditions.k, count))
    z[: conditions.n], z[conditions.efforts] = stocks, efforts
    taxes = [conditions.break_even(z, points, *rows) for rows in zip(conditions.weights, conditions.taxes)]
    policies = np.where(efforts > 0, Policy.OPEN, Policy.CLOSED).astype(np.int8)
    endless = (efforts > 0.999 * _LARGEST_EFFORT * fishery.units[:, points]).any(axis=0)
    gone = conditions.unsigned & (stocks < _SEARCH_ERROR * fishery.scale[:, points])
    stocks = np.where(gone, 0.0, stocks)
    best = gain(efforts, np.arange(count))
    flags = {"extinct": gone, "has_rival": np.zeros(count, bool), "endless": endless, "unstable": found.leading > 0}
    error = np.full(count, _SEARCH_ERROR)
    return Optimum(stocks, stocks * np.nan, efforts, np.array(taxes), policies, best, error=error, **flags)


def optimum(conditions: Conditions, scan: Scan, sustained: bool = False) -> Optimum:
    """Returns the best steady state of each point.

    With `sustained`, constant efforts must be able to keep the stocks at it, or circling round it.
    """
    fishery = scan.fishery
    gains = scan.gains(conditions.aim, conditions.fleets)
    with np.errstate(all="ignore"):
        best = _by_conditions(conditions, scan, gains, sustained)
        # Without a discount and bounds on taxes, no scanned state may do better.
        free = all(np.isinf(control.tax_bounds).all() for control in conditions.controls)
        top = gains.max(axis=0)
        margin = 1e-9 + 10 * best.error
        beaten = ~(best.gain >= top - margin * _worth(gains))
        if len(points := np.flatnonzero(beaten & np.isfinite(top) & (conditions.discount == 0) & free)):
            best.put(points, _by_search(conditions, scan, gains, points))
        best.extinct &= fishery.unfished != 0
        best.gain[best.extinct.any(axis=0) & (np.abs(best.gain) < 1e-10 * _worth(gains))] = 0.0
    for name in ("stocks", "shadow_prices", "efforts", "taxes", "gain"):
        setattr(best, name, np.where(best.endless, np.nan, right_digits(getattr(best, name), best.error)))
    best.policies[:, np.isnan(best.gain)] = Policy.NONE
    return best


def name_extinctions(best: Optimum, conditions: Conditions, fishery: Fishery) -> None:
    """Marks the fleets that fish a stock out: it would persist if they alone stopped."""
    for k, fished in enumerate(conditions.fishes):
        if len(points := np.flatnonzero(best.extinct[fished].any(axis=0) & np.isfinite(best.gain))):
            efforts = np.where(np.arange(conditions.k)[:, None] == k, 0.0, best.efforts[:, points])
            spared = (fishery.steady(efforts, points).x != 0) & best.extinct[:, points]
            best.policies[k, points[spared[fished].any(axis=0)]] = Policy.EXTINCTION
