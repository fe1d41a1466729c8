"""Equilibria that Newton's method proposes for runs, each within its run's totals and on its thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Column, Mask, PointArrays, take
from ...compiler.elementary import rough_reciprocal
from ...compiler.program import Map, traced_once
from ...compiler.trace import Inputs, Value, all_of, equal, flag, largest, where
from ...integrate.runs import Settings
from ..equilibria import newton
from ..equilibria.equations import SteadyEquations
from ..equilibria.found import Equilibria
from ..equilibria.sliding import sliding_shares
from ..equilibria.stability import Spectrum, Stability, spectrum
from ..equilibria.totals import Totals, constrained, find_totals

# The share of the way to the root by which Newton's first step may miss it, if the rates are to count as linear.
_NONLINEARITY = 0.2

# A run in logarithms lets a total drift by up to this many tolerances.
_DRIFT = 3e3

# No drift of more than this share is put down to that.
_MOST_DRIFT = 0.1

# A run this near to a stable equilibrium, with nearly linear rates, goes to it.
_CAPTURE = 0.05
# A threshold or an event can catch a run much later than that.
_CAPTURE_WITH_THRESHOLDS = 1e-3
# Within this gap, nonlinear terms do not matter.
_TINY_GAP = 1e-5
# Cubic terms turn at about gap**2 times the frequency, and must stay below this share of the damping.
_CUBIC_SHARE = 0.1
# A state below this is as good as zero.
NEGLIGIBLE = 1e-150
# A state that moves by less than this share stands still.
STILL = 1e-7

# Its rate is then below this share of its terms.
_UNBALANCED = 1e-5


@dataclass
class Proposal(PointArrays):
    found: Equilibria
    attraction: Array  # the stability against living states alone
    decay: Array  # the rate of the slowest such disturbance
    turning: Array  # its angular frequency
    gap: Array  # from the start, relative to the states' sizes
    linear: Array  # Newton's first step showed the rates to be near linear on the way
    degenerate: Array  # there is no root, or one that is close to singular

    @classmethod
    def none(cls, steady: SteadyEquations, count: int) -> "Proposal":
        attraction = np.full(count, Stability.NONE, np.int8)
        decay, turning, gap = np.full((3, count), np.nan)
        linear = np.zeros(count, bool)
        degenerate = np.ones(count, bool)
        return cls(Equilibria.none(*steady.shape, count), attraction, decay, turning, gap, linear, degenerate)

    @classmethod
    def of(cls, found: Equilibria, living: Spectrum, signed: tuple[bool, ...], *places: Array) -> "Proposal":
        """Returns the proposal for these equilibria. `places` are the start, Newton's first iterate, and the scale."""
        start, first, scale = places
        way = _distance(signed)({"start": start, "root": found.x, "first": first, "scale": scale}, start.shape[1])
        gap, linear = way["gap"], way["linear"] > 0
        return cls(found, living.stability, -living.leading, living.frequency, gap, linear, living.degenerate)


def distance_in_lanes(
    signed: tuple[bool, ...], y: list[Value], x: list[Value], first: list[Value], scale: list[Value]
) -> tuple[Value, Value]:
    """Returns the `gap` and the mask `linear` of a proposal x, from the start y and Newton's first iterate."""
    n = len(signed)
    sizes = [abs(x[i]) + scale[i] if signed[i] else where(equal(x[i], 0.0), scale[i], x[i]) for i in range(n)]
    gaps = [abs(a - b) for a, b in zip(y, x)]
    distance = largest(gap * rough_reciprocal(size) for gap, size in zip(gaps, sizes))
    allowed = [distance * sizes[i] * _NONLINEARITY for i in range(n)]
    allowed = [a if signed[i] else where(equal(x[i], 0.0), gaps[i] * _NONLINEARITY, a) for i, a in enumerate(allowed)]
    linear = all_of(abs(first[i] - x[i]) <= allowed[i] + sizes[i] * 1e-9 for i in range(n))
    return where(x[0] <= x[0], distance, np.inf), linear


@traced_once
def _distance(signed: tuple[bool, ...]) -> Map:
    inputs = Inputs()
    rows = (inputs.rows(name, len(signed)) for name in ("start", "root", "first", "scale"))
    gap, linear = distance_in_lanes(signed, *rows)
    return Map("distance", inputs, {"gap": gap, "linear": flag(linear)})


def is_captured(gap: Any, is_linear: Any, decay: Any, turning: Any, can_be_caught: bool) -> Any:
    """Returns whether a run goes to a stable proposal. It takes arrays or lanes.

    `can_be_caught` says that the model has thresholds or events.
    """
    is_near = gap < (_CAPTURE_WITH_THRESHOLDS if can_be_caught else _CAPTURE)
    # Beside a Hopf point, cubic terms can outweigh a weak damping, and hold a cycle close by.
    is_damped = gap * gap * turning <= decay * _CUBIC_SHARE
    return is_near & is_damped & (is_linear | (gap < _TINY_GAP))


class Proposer:
    """Proposes equilibria of rates that do not depend on time.

    Its methods take the numbers of some points, and arrays for those points.
    """

    def __init__(self, steady: SteadyEquations, p: Sequence[Column], initial: Array, settings: Settings) -> None:
        self.steady = steady
        self.p = p
        self.initial = initial
        self.settings = settings
        self.totals = Totals.none(*initial.shape)

    def of_some(self, points: Array) -> "Proposer":
        return Proposer(self.steady, take(self.p, points), self.initial.take(points, 1), self.settings)

    def discover_totals(self, points: Array, y: Array, scale: Array) -> Mask:
        """Returns which points have any. The runs, now at y, must have kept them too."""
        start = self.initial[:, points]
        found = find_totals(self.steady, start, scale, take(self.p, points))
        # The probe can miss a leak in a narrow range of the states.
        kept = found.kept_by(
            y, scale, _MOST_DRIFT if self.settings.dt else min(_DRIFT * self.settings.rtol, _MOST_DRIFT)
        )
        self.totals.put(points, Totals.chosen(found.weights, kept, start))
        return kept.any(axis=0)

    def slides(self, points: Array, y: Array) -> Array:
        if not self.steady.thresholds:
            return np.empty((0, len(points)))
        return sliding_shares(self.steady.thresholds, 0.0, y, take(self.p, points), self.settings)

    def propose(self, points: Array, start: Array, scale: Array, living: Array) -> Proposal:
        start = np.where(np.abs(start) < NEGLIGIBLE, 0.0, start)
        shares = self.slides(points, start)
        proposal = self._solve(points, start, scale, living, shares)
        # A run may slide now, and leave the threshold before it comes to rest.
        held = np.isfinite(shares) == ((proposal.found.shares >= 0) & (proposal.found.shares <= 1))
        if len(off := np.flatnonzero(~held.all(axis=0))):
            arrays = (array[:, off] for array in (start, scale, living, shares * np.nan))
            proposal.put(off, self._solve(points[off], *arrays))
        return proposal

    def _solve(self, points: Array, start: Array, scale: Array, living: Array, shares: Array) -> Proposal:
        groups = list(constrained(self.steady, take(self.p, points), self.totals.take(points), np.isfinite(shares)))
        if len(groups) == 1:
            return self._newton(*groups[0][1:], start, scale, living, shares)
        proposal = Proposal.none(self.steady, len(points))
        for at, steady, inputs in groups:
            proposal.put(at, self._newton(steady, inputs, *(a[:, at] for a in (start, scale, living, shares))))
        return proposal

    def _newton(
        self, steady: SteadyEquations, p: list[Column], start: Array, scale: Array, living: Array, shares: Array
    ) -> Proposal:
        (n, count), k = start.shape, steady.n_shares
        flags = [1.0 if row.all() else row for row in living]
        given = {"start": [*start, *np.nan_to_num(shares[:k])], "scale": [*scale, *[1.0] * k], "p": p}
        outcome = newton.from_run(steady)({**given, "living": [*flags, *[1.0] * k]}, count)
        root, root_error = outcome.results["root"], outcome.results["root_error"]
        first = outcome.results["first_iterate"][:n]
        root[:, outcome.halt != newton.CONVERGED] = np.nan
        eigen = among_living = spectrum(steady, root, p, root_error)
        eigen.stability[outcome.halt != newton.CONVERGED] = Stability.NONE
        if len(dead := np.flatnonzero(~living.all(axis=0) & (outcome.halt == newton.CONVERGED))):
            among_living = eigen.take(np.arange(count))
            among_living.put(dead, spectrum(steady, root[:, dead], take(p, dead), root_error[dead], living[:, dead]))
        among_living.degenerate = eigen.degenerate | (eigen.stability == Stability.NONE)
        found = Equilibria.at(root[:n], np.where(np.isfinite(shares), root[n:], np.nan) if k else shares, eigen)
        return Proposal.of(found, among_living, self.steady.signed, start, first, scale)

    def at_rest(self, points: Array, x: Array) -> Equilibria:
        """Takes the states at which runs have come to rest as they are."""
        result = Equilibria.none(*self.steady.shape, len(points))
        shares = self.slides(points, x)
        groups = constrained(self.steady, take(self.p, points), self.totals.take(points), np.isfinite(shares))
        for at, steady, inputs in groups:
            root = np.vstack([x, np.nan_to_num(shares[: steady.n_shares])])[:, at]
            result.put(at, Equilibria.at(x[:, at], shares[:, at], spectrum(steady, root, inputs, STILL)))
        # Rates that are not zero here have a jump or a pole nearby, and their slopes say nothing.
        unbalanced = ~(np.abs(self.rates(points, x)) <= _UNBALANCED * self.terms(points, x, "gross")).all(axis=0)
        unknown = unbalanced & np.isnan(shares).all(axis=0)
        result.stability[unknown], result.singular[unknown] = Stability.NONE, True
        return result

    def terms(self, points: Array, x: Array, name: str, t: Column = 0.0) -> Array:
        terms = self.steady.terms
        return terms.evaluate(t, x, take(self.p, points))[[terms.keys.index((name, i)) for i in range(len(x))]]

    def rates(self, points: Array, x: Array) -> Array:
        return self.terms(points, x, "rate")
