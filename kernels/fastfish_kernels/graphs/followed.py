"""Follows the runs of a network past their end, for the judge of futures."""

import functools
from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask, parts_of
from ..compiler.rows import RowProgram
from ..compiler.trace import greater, lesser
from ..integrate.equations import ABSENT
from ..integrate.ranges import Range
from ..integrate.runs import Status
from ..longrun.equilibria.found import Stability
from ..longrun.futures.proposals import Candidate, distance
from ..longrun.futures.settle import Futures, Settles, settle
from ..longrun.futures.stretches import LONGEST_STRETCH, WATCHED, Followed
from .adaptive import Adaptive
from .dynamics import GraphDynamics
from .evaluation import Evaluation
from .history import remembered_ranges
from .moments import Moments
from .network import Network, joined_rows
from .rare import FLOOR, LOG_FLOOR, by_element, held_at_floor, true_logarithms
from .run_code import RunCode
from .runs import GraphRuns, delays_of, motion_of

# A step of order 8 and a step of a yearly model count as so many of the judge's steps.
_STEP, _YEAR = 4, 10
# A period of seasons counts as its own steps, but as no more than this.
_PERIOD = 80
# Before the first proposal, which costs far more, a yearly model takes this many steps for each state, up to the next.
_FIRST_YEARS = 16
_MOST_FIRST_YEARS = 128
# A program gets the moments of this many periods, and repeats them.
_PERIODS_AT_ONCE = 16
# The tolerance of the runs. Within the next multiple of it, the swings of an explicit method at rest are noise.
_RTOL = 1e-7
_NOISE = 100.0
# A run that has not left an unstable state by the time that a disturbance grows by this logarithm has no disturbance.
_WOULD_HAVE_LEFT = 45.0
_NEAR_FLOOR = 30.0  # as a logarithm

# The first stretch is to span about so many of the longest delay.
_DELAYS_IN_A_STRETCH = 2
# Runs are followed in parts of about so many states in all.
_STATES_IN_A_PART = 60_000


@functools.lru_cache(maxsize=64)
def _program(network: Network) -> RowProgram:
    """Returns a program that repeats its moments so many `times`, and writes the ranges of the states and depths."""
    run = RunCode(Evaluation(network, is_moved=False))
    assert run.rare
    code = run.code
    watched = joined_rows([run.states, run.rare.depths])
    low, high = (code.rows(len(watched)) for _ in range(2))
    run.after_setting.append(
        lambda: code.assign([low, high], lambda x, low, high: [lesser(x, low), greater(x, high)], watched, low, high)
    )
    motion = motion_of(run)
    if isinstance(motion, Adaptive):
        motion.restart()
    code.read("count", count := code.row())
    code.read("times", times := code.row())
    run.read_run()
    code.assign([low, high], lambda x: [x, x], watched)
    with code.repeated(times):
        code.rewind("moments")
        code.rewind("draws")
        run.through_moments(motion, count, saved=None)
    run.write_run()
    code.write("low", low)
    code.write("high", high)
    return RowProgram(code)


def covered_by(runs: GraphRuns, moments: Moments, times: int, duration: Array) -> Range:
    """Advances the runs, and returns their ranges."""
    network = runs.inputs.network
    n = network.n_states
    low, high = np.empty((2, n + network.n_stocks, *runs.inputs.shape))
    runs.take_through(_program(network), moments, {"times": float(times), "low": low, "high": high})
    (low, shallow), (high, deep) = ((rows[:n, :, 0], by_element(network, rows[n:, :, 0])) for rows in (low, high))
    log_high = np.maximum(np.log(np.maximum(-low, high)) + deep, ABSENT)
    log_low = np.where((low < 0) & (high > 0), log_high, np.log(np.maximum(low, -high)) + shallow)
    return Range(low * np.exp(shallow), high * np.exp(deep), np.maximum(log_low, ABSENT), log_high, duration)


class _FollowedNetwork(Followed):
    dynamics: GraphDynamics

    def __init__(self, dynamics: GraphDynamics, points: Array) -> None:
        self._network, self._runs = dynamics.network, dynamics.runs.copy(points)
        self._runs.settings = replace(self._runs.settings, rtol=max(self._runs.settings.rtol, _RTOL))
        self._t, self._taken = np.full(len(points), dynamics.settings.span), np.zeros(len(points))
        self._longest = dynamics.settings.span  # for the latest stretch of rates
        self._in_a_period = np.full(len(points), float(_PERIOD))
        # These are by element, and by any point of the dynamics. For the first, see `_note_ratios`.
        self.is_misplaced, self.has_vanished = np.zeros((2, *dynamics.initial.shape), bool)
        sizes = dynamics.units(np.fmax(np.abs(dynamics.initial[:, points]), np.abs(self.values())))
        super().__init__(dynamics, points, np.where(dynamics.signed, sizes, 0.0))

    @property
    def t(self) -> Array:
        return self._t

    @property
    def steps_taken(self) -> Array:
        return self._taken

    @property
    def status(self) -> Array:
        return self._runs.status

    def values(self) -> Array:
        return (self._runs.states * np.exp(by_element(self._network, self._runs.depths)))[..., 0]

    def logarithms(self) -> Array:
        return np.maximum(true_logarithms(self._network, self._runs.states, self._runs.depths)[..., 0], ABSENT)

    def living(self) -> Array:
        stocks = self._network.by_element("stocks")
        has_any = np.zeros((self._network.n_stocks + 1, len(self)), bool)
        np.logical_or.at(has_any, stocks, self._runs.states[..., 0] != 0)
        living = has_any[stocks] | (stocks < 0)[:, None]
        # A stock that is born from its past has no depth, and so may underflow.
        is_zero = (self._runs.states[..., 0] == 0) & ~self.signed & bool(self._network.lags)
        self.has_vanished[:, self.points] = (~living | is_zero) & (self.dynamics.initial[:, self.points] > 0)
        return living

    def begin(self) -> None:
        if self._network.is_yearly:
            self.steps[:] = min(_FIRST_YEARS * len(self.y), _MOST_FIRST_YEARS) * _YEAR
            self._note_ratios(self._through_periods())
        else:
            self.steps[:] = WATCHED if self.dynamics.is_periodic else WATCHED / 4
        if self._network.lags:
            in_a_delay = self._runs.memory.kept_count[:, 0] * (_YEAR if self._network.is_yearly else _STEP)
            self.steps = np.maximum(self.steps, _DELAYS_IN_A_STRETCH * in_a_delay / 2)
        self.y = self.values()
        self.scale = np.fmax(self.scale, np.abs(self.y))

    def with_history(self, proposal: Candidate) -> Candidate:
        """A run with delays can pass right through an equilibrium, so it is near one only if its past is too."""
        network, runs, x = self._network, self._runs, proposal.found.x
        if not network.lags or not len(self):
            return proposal
        states, least = network.states_of(network.remembered), self.dynamics.unresolved * self.dynamics.units(np.abs(x))
        for values in remembered_ranges(network, runs.memory, runs.kept):
            y = self.y.copy()
            y[states[states >= 0]] = values[states >= 0]
            proposal.gap = np.maximum(proposal.gap, distance(self.signed, y, x, x, self.scale, least)[0])
        reads_history = runs.memory.elapsed[:, 0] < delays_of(runs.inputs).max(axis=0)
        proposal.gap = np.maximum(proposal.gap, reads_history)
        return proposal

    def _keep(self, index: Array) -> None:
        self._runs, self._t, self._taken = self._runs.copy(index), self._t[index], self._taken[index]
        self._in_a_period = self._in_a_period[index]

    def _grow(self, logarithms: Array) -> None:
        runs = self._runs
        at = np.flatnonzero(logarithms.any(axis=0))
        grown = true_logarithms(self._network, runs.states[:, at], runs.depths[:, at]) + logarithms[:, at, None]
        sizes, runs.depths[:, at] = held_at_floor(self._network, grown)
        runs.states[:, at] = np.copysign(sizes, runs.states[:, at])
        runs.memory.was_rare[at] = 1.0

    def _through_periods(self) -> Range:
        cycle = self.dynamics.cycle
        one = cycle.moves.sum() * _YEAR if self._network.is_yearly else self._in_a_period
        periods = 2 ** np.ceil(np.log2(np.maximum(self.steps / one, 2))).astype(int)
        low, high, log_low, log_high = np.empty((4, *self.y.shape))
        covered = Range(low, high, log_low, log_high, periods * self.dynamics.period[self.points])
        for count in np.unique(periods).tolist():
            at = np.flatnonzero(periods == count)
            runs = self._runs.copy(at)
            runs.memory.steps[:] = 0.0
            at_once = min(count, _PERIODS_AT_ONCE)
            moments = cycle.take(np.append(0, np.tile(np.arange(1, len(cycle)), at_once)))
            moments.is_read[len(cycle) - 1 : -1 : len(cycle) - 1] = True
            covered.put(at, covered_by(runs, moments, count // at_once, covered.duration[at]))
            self._runs.put(at, runs)
            self._in_a_period[at] = np.clip(runs.steps / count, _YEAR, _PERIOD)
        self._taken += self.steps
        self._t += covered.duration
        self.dynamics.memory.held[:, self.points] = self._runs.memory.held
        return covered

    def _through_steps(self) -> Range:
        """Time has no part, so each stretch begins at zero. It ends with its steps, or at the longest time."""
        runs = self._runs
        self._longest = min(self._longest * LONGEST_STRETCH, LONGEST_STRETCH**4 * self.dynamics.settings.span)
        moments = self.dynamics.cycle.take(np.array([0, -1]))
        moments.start[:], moments.stop[:] = 0.0, [0.0, self._longest]
        runs.memory.steps[:, 0] = first = runs.settings.max_steps - self.steps / _STEP
        covered = covered_by(runs, moments, 1, np.empty(0))
        is_full = runs.memory.is_full > 0 if self._network.lags else np.False_
        runs.memory.status[(runs.memory.status == Status.STEP_LIMIT) & ~is_full] = Status.OK
        covered.duration = runs.memory.t_stop[:, 0].copy()
        self._taken += (runs.steps - first) * _STEP
        self._t += covered.duration
        return covered

    def _at_rest(self, covered: Range, proposal: Candidate) -> Mask:
        """Takes the noise out of the ranges of runs that stay at their proposal. Returns those that never will move."""
        noise = _NOISE * self._runs.settings.rtol
        is_still = (covered.width <= noise * covered.size) & (covered.log_high - covered.log_low <= noise)
        is_still &= (proposal.gap < noise) & ~(-proposal.decay * covered.duration < _WOULD_HAVE_LEFT)
        np.copyto(covered.low, covered.high, where=is_still)
        np.copyto(covered.log_low, covered.log_high, where=is_still)
        return is_still.all(axis=0)

    def _note_ratios(self, covered: Range) -> Range:
        """Notes the stocks at their floor whose change depends on another that is there. Their ratio has been lost."""
        stocks = self._network.by_element("stocks")[:, None]
        depth = np.where((covered.log_low > ABSENT / 2) & (stocks >= 0), LOG_FLOOR - covered.log_low, -np.inf)
        # One that is held at the floor can keep another just above it.
        is_held = (depth > -_NEAR_FLOOR) & (depth > 0).any(axis=0)
        first, last = (np.where(is_held, stocks, fill) for fill in (len(stocks), -1))
        if len(at := np.flatnonzero(first.min(axis=0) < last.max(axis=0))):
            points, is_held = self.points[at], is_held[:, at]
            x = np.where(is_held, FLOOR, self.values()[:, at])
            changes = self.dynamics.changes(points, x)
            for is_moved in (stocks % 2 == 0, stocks % 2 == 1, stocks % 3 == 0, stocks % 3 > 0):
                other = self.dynamics.changes(points, np.where(is_held & is_moved, x / 2, x))
                self.is_misplaced[:, points] |= is_held & ~is_moved & (np.abs(other - changes) > 1e-6 * FLOOR)
        return covered

    def _advance(self, is_watched: bool, proposal: Candidate) -> Range | None:
        if self.dynamics.is_periodic:
            return self._note_ratios(self._through_periods())
        covered = self._note_ratios(self._through_steps())
        # An explicit method cannot take the long steps that would show this.
        waited = np.where(self._at_rest(covered, proposal), LONGEST_STRETCH * self._t, 0.0)
        covered.duration += waited
        self._t += waited
        return covered if is_watched else None


def graph_futures(dynamics: GraphDynamics) -> Futures:
    """Returns where the runs go that have ended well."""
    (n, count), network = dynamics.initial.shape, dynamics.network
    futures = Futures.unknown(n, 0, count)
    for part in parts_of(np.flatnonzero(dynamics.runs.status == Status.OK), max(_STATES_IN_A_PART // n, 16)):
        settle(runs := _FollowedNetwork(dynamics, part), futures)
        # A stock that could grow again has become zero, which the underflow of an exponential may have caused.
        is_lost = runs.has_vanished.any(axis=0) & (futures.equilibria.stability != Stability.STABLE)
        is_lost &= (network.has_exponential and network.is_discrete) or bool(network.lags)
        is_unknown = is_lost | (runs.is_misplaced & futures.persists).any(axis=0)
        futures.settles[is_unknown], futures.has_regime[is_unknown] = Settles.UNDECIDED, False
    return futures
