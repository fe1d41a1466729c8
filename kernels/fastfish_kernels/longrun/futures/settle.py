"""Where each run goes: its equilibrium, whether it settles there, and which states persist.

Newton's method only proposes an equilibrium. The run is followed on, past its end, until it has arrived,
or shows that it never will, or has used up its steps.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask, PointArrays, joined
from ...codes import Code
from ...integrate.ranges import Range
from ...integrate.runs import Status
from ..equilibria.found import Equilibria, Stability
from .circled import circled
from .fate import Fate
from .invasions import MOST_SKIPS, Turns, awaits_invader, next_invasion
from .proposals import Candidate, is_captured
from .stretches import Followed

# A run is followed for no more than this.
_MOST_STEPS = 320_000
_MOST_STRETCHES = 60

# A stretch of this many steps is long enough to judge a run that never repeats itself.
_LONG = 40_000

# No run is followed further than this many times its own length.
_FURTHEST = 1e9


# The relative disturbance that sends a run off an unstable focus.
_NUDGE = 1e-3

# Within this relative gap, a run may be closing in on its proposal slowly, as at a bifurcation.
_LINGERING = 1e-2

# Within this gap, the run and its proposal are at the same place.
_AGREEING = 1e-4


# Within this gap, even a marginal equilibrium is trusted.
_MARGINAL_GAP = 1e-6


# An approach to an equilibrium would show if its rate of decay, times the length of a stretch, passed this.
_VISIBLE_DECAY = 0.05

# Under seasons it must pass this, since a run is seen only once in each period.
_VISIBLE_SEASONAL_DECAY = 3

# A run has stood still for good if the logarithms of its dying states are below this.
_LOG_OF_EXTINCT = -100

# So it has if it has been followed for this many times its length.
_LONG_FOLLOWED = 1e4

# Few stocks have so many fish that one is left at this share of the peak.
_LOG_OF_NEARLY_GONE = np.log(1e-15)


class Settles(Code):
    NO = 0
    YES = 1
    UNDECIDED = 2


@dataclass
class Futures(PointArrays):
    equilibria: Equilibria
    settles: Array
    persists: Array  # by state
    has_regime: Array  # the run stays bounded, and does not fail
    wanders: Array  # it stays away without repeating itself, and might yet stop
    nearly_dies: Array  # a species persists only by coming back from next to nothing

    @classmethod
    def unknown(cls, n: int, n_thresholds: int, count: int) -> "Futures":
        settles = np.full(count, Settles.UNDECIDED, np.int8)
        persists = np.zeros((n, count), bool)
        return cls(Equilibria.none(n, n_thresholds, count), settles, persists, *np.zeros((3, count), bool))

    def record(self, points: Array, found: Equilibria, settles: Settles) -> None:
        self.equilibria.put(points, found)
        self.settles[points], self.persists[:, points], self.has_regime[points] = settles, found.x != 0, True


def of_failures(status: Array) -> Array:
    """Returns whether failed runs settle. One that empties a stock or explodes does not; of others nothing is known."""
    return np.where((status == Status.DEPLETED) | (status == Status.DIVERGED), Settles.NO, Settles.UNDECIDED)


def _has_arrived(proposal: Candidate, can_be_caught: bool) -> Mask:
    captured = is_captured(proposal.gap, proposal.linear, proposal.decay, proposal.turning, can_be_caught)
    captured &= proposal.attraction == Stability.STABLE
    return captured | (proposal.attraction == Stability.MARGINAL) & (proposal.gap < _MARGINAL_GAP)


class _Verdicts:
    """Tests on the runs that are still followed after many steps. Each gives a mask by run."""

    def __init__(self, runs: Followed, proposal: Candidate, is_last: bool) -> None:
        self.runs, self.proposal, self.seasonal = runs, proposal, runs.dynamics.is_periodic
        self.fate = fate = Fate(runs.ranges, runs.scale, runs.signed)
        self.at_furthest = (runs.t > _FURTHEST * runs.dynamics.settings.span) & (runs.age > 2)
        self.late = self.at_furthest | (runs.steps >= _LONG)
        self.final = self.at_furthest | is_last | (runs.steps_taken + 2 * runs.steps > 1.1 * _MOST_STEPS)
        if self.late.any():
            fate.dying |= fate.fading() & self.late
        # A state that is fed from outside only falls to a low level.
        while fate.dying.any():  # again, for a state that such a one feeds
            is_fed = fate.dying & ~fate.gone & (np.abs(runs.dynamics.changes(runs.points, self.without_dying)) > 0)
            if not is_fed.any():
                break
            fate.dying &= ~is_fed

    @property
    def without_dying(self) -> Array:
        return np.where(self.fate.dying, 0.0, self.runs.y)

    def agrees(self, within: float) -> Mask:
        """Returns whether the proposal is where the run is."""
        zeros = self.runs.signed | ((self.proposal.found.x == 0) == self.fate.dying)
        return (self.proposal.gap < within) & zeros.all(axis=0)

    def on_unstable_focus(self) -> Mask:
        return (self.proposal.attraction == Stability.UNSTABLE) & (self.proposal.turning > 0) & self.agrees(_AGREEING)

    def rests(self) -> Mask:
        """Returns whether a run rests where Newton's method cannot vouch for it: on a saddle, or at a kink."""
        fate, proposal, t = self.fate, self.proposal, self.runs.t
        if self.seasonal:
            still = fate.dying.all(axis=0) | fate.repeats() & self.agrees(_AGREEING)
        else:
            are_extinct = fate.dying.any(axis=0) & (~fate.dying | (fate.depth < _LOG_OF_EXTINCT)).all(axis=0)
            is_long_followed = t > _LONG_FOLLOWED * self.runs.dynamics.settings.span
            lasting = (fate.last.duration > t / 3) & (are_extinct | is_long_followed)
            still = fate.stands_still() & lasting
        # At a bifurcation the approach is slower than any exponential.
        lingers = (proposal.attraction == Stability.MARGINAL) & (proposal.turning == 0) & (proposal.gap < _LINGERING)
        closing = ((proposal.found.x != 0) | (fate.last.log_high < fate.before.log_high - 0.3) | fate.gone).all(axis=0)
        dies_slowly = self.late & lingers & closing & (proposal.found.x == 0).any(axis=0) & self.seasonal
        return still & ~self.on_unstable_focus() | dies_slowly

    def stays_away(self) -> Mask:
        """Returns whether a run keeps swinging, on a cycle or in chaos, and so never reaches its proposal."""
        fate, proposal = self.fate, self.proposal
        attracts = proposal.attraction == Stability.STABLE
        away = ~attracts & fate.repeats()
        if self.late.any():
            # Had it been on its way to a stable equilibrium, this stretch would have shown it.
            seen = proposal.decay * fate.last.duration > (_VISIBLE_SEASONAL_DECAY if self.seasonal else _VISIBLE_DECAY)
            x, last = proposal.found.x, fate.last
            inside = (fate.dying | (last.low - 1e-3 * last.size <= x) & (x <= last.high + 1e-3 * last.size)).all(axis=0)
            closing = fate.closes_in() & inside & (proposal.attraction != Stability.UNSTABLE)
            away |= self.late & fate.wanders() & ~closing & (seen | ~attracts)
        return away & fate.swings() & ~(proposal.gap < _AGREEING)


class _Settling:
    def __init__(self, runs: Followed, result: Futures) -> None:
        self.dynamics, self.runs, self.result = runs.dynamics, runs, result
        self.latest: Candidate | None = None
        self.turns: Turns | None = None
        self.restless: list[tuple[Array, Array, Range, Array, Array]] = []

    def propose(self) -> Candidate:
        runs = self.runs
        is_early = len(runs.ranges) < 2
        return runs.with_history(self.dynamics.propose(runs.points, runs.y, runs.scale, runs.living(), is_early))

    def drop_failed(self) -> None:
        if not (alive := self.runs.status == Status.OK).all():
            self.result.settles[self.runs.points[~alive]] = of_failures(self.runs.status[~alive])
            self.runs.keep(alive)

    def accept(self, proposal: Candidate, chosen: Mask, settles: Settles = Settles.YES) -> None:
        at = np.flatnonzero(chosen)
        self.result.record(self.runs.points[at], proposal.found.take(at), settles)

    def recall(self, proposal: Candidate) -> None:
        """Fills in a failed proposal from earlier ones, since Newton's method fails from some places on a cycle."""
        self.latest = self.latest or Candidate.none(self.dynamics.shape, len(self.result.settles))
        points = self.runs.points
        failed = np.isinf(proposal.gap) | np.isnan(proposal.gap)
        proposal.put(np.flatnonzero(failed), self.latest.take(points[failed]))
        proposal.gap[failed] = np.inf
        self.latest.put(points, proposal)

    def skip_ahead(self, verdicts: _Verdicts, pending: Array, survivors: Array) -> Mask:
        """Moves runs that only wait. Returns those whose species take turns, and corrects their `survivors`."""
        runs, fate = self.runs, verdicts.fate
        invader, moves = next_invasion(fate)
        self.turns = self.turns or Turns.none(*self.result.persists.shape)
        turns = self.turns.take(runs.points)
        logs = runs.logarithms()
        may_skip = pending & (turns.invasions < MOST_SKIPS)
        invader[~may_skip] = -1
        # Two stretches must fit in before the invasion, to measure the rates.
        runs.shorten(may_skip & awaits_invader(fate, logs))
        take_turns = turns.come_round(fate, invader, logs, moves)
        self.turns.put(runs.points, turns)
        may_come_back = turns.seen & (turns.invasions > 2) & verdicts.final
        survivors[:] = np.where(take_turns, turns.seen, survivors | may_come_back)
        # Long implicit steps can hold a run on a focus that it would leave.
        held = pending & verdicts.on_unstable_focus()
        if (moved := (held | (invader >= 0)) & ~verdicts.final).any():
            runs.move(moved, np.where(invader >= 0, moves, _NUDGE * np.cos(np.arange(len(moves)))[:, None]))
        return take_turns

    def judge(self, proposal: Candidate, pending: Array, is_last: bool) -> Mask:
        """Records what can be said of the pending runs by now, and returns those that are done with."""
        runs = self.runs
        result = self.result
        verdicts = _Verdicts(self.runs, proposal, is_last)
        fate = verdicts.fate
        rests = pending & (runs.age > 1) & verdicts.rests()
        is_closing_in = ~fate.stands_still() & (proposal.gap < _LINGERING)
        polished = rests & (verdicts.agrees(_AGREEING) | is_closing_in)
        self.accept(proposal, polished)
        if len(at := np.flatnonzero(rests & ~polished)):
            found = self.dynamics.at_rest(runs.points[at], verdicts.without_dying[:, at], runs.scale[:, at])
            result.record(runs.points[at], found, Settles.YES)

        swinging = pending & ~rests & (runs.age > 2) & verdicts.stays_away()
        survivors = ~fate.dying
        away = swinging | self.skip_ahead(verdicts, pending & ~rests & ~swinging & (runs.age > 1), survivors)
        result.settles[runs.points[away]] = Settles.NO
        if (left := pending & ~rests & ~away & verdicts.final).any():
            flees = left & fate.flees()
            result.settles[runs.points[flees & verdicts.at_furthest]] = Settles.NO
            # The best guess for a run that is only slow.
            likely = np.isin(proposal.attraction, (Stability.STABLE, Stability.MARGINAL)) & ~fate.swings()
            self.accept(proposal, left & ~flees & likely, Settles.UNDECIDED)
            away |= left & ~flees & ~likely
        if len(at := np.flatnonzero(away)):
            survivors = survivors[:, at]
            result.persists[:, runs.points[at]] = survivors
            result.has_regime[runs.points[at]] = True
            result.wanders[runs.points[at]] = (swinging & ~fate.repeats())[at]
            depths = (fate.last.log_low - fate.last.log_high)[:, at]
            is_nearly_gone = survivors & ~runs.signed & (depths < _LOG_OF_NEARLY_GONE)
            result.nearly_dies[runs.points[at]] = is_nearly_gone.any(axis=0)
            self.restless.append((runs.points[at], runs.y[:, at], fate.last.take(at), survivors, runs.scale[:, at]))
        return rests | away | verdicts.final

    def run(self) -> None:
        runs, dynamics = self.runs, self.dynamics
        runs.begin()
        self.drop_failed()
        proposal = self.propose()
        runs.restore_totals()
        initial = dynamics.initial[:, runs.points]
        unmoved = (np.abs(runs.y - initial) <= 1e-13 * np.abs(initial)).all(axis=0) & (proposal.gap < 1e-12)
        done = _has_arrived(proposal, dynamics.can_catch) | unmoved
        self.accept(proposal, done)
        for stretch in range(1, _MOST_STRETCHES + 1):
            runs.keep(~done)
            if len(runs):
                runs.follow(proposal.take(np.flatnonzero(~done)))
                self.drop_failed()
            if not len(runs):
                break
            proposal = self.propose()
            self.accept(proposal, done := _has_arrived(proposal, dynamics.can_catch))
            if runs.ranges:
                self.recall(proposal)
            if len(runs.ranges) > 1:
                done |= self.judge(proposal, ~done, stretch == _MOST_STRETCHES)
        if self.restless:
            points, y, covered, survivors, scale = map(joined, zip(*self.restless))
            self.result.equilibria.put(points, circled(dynamics, points, y, covered, survivors, scale))


def settle(runs: Followed, futures: Futures) -> None:
    """Notes where each run goes, among the futures of all points of its dynamics."""
    with np.errstate(all="ignore"):
        _Settling(runs, futures).run()
