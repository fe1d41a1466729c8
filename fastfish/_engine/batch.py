"""One batch of points: what either executor must give, and what follows from that. All is computed when first asked."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastfish_kernels import Array, Column, Mask, joined, typical_sizes
from fastfish_kernels.integrate import Data, Route, Status, stored_likelihoods
from fastfish_kernels.longrun import Attractors, DelayedJacobians, Dynamics, Futures, Roots, of_failures

from .._model.spec import Spec
from .._options.table import Options
from .ends import Ends, by_name, n_elements, once
from .request import Request

# An output repeats with the seasons if it is the same, to this share, at each of the later periods.
REPEATS = 1e-7
_LATER_PERIODS = (1, 1009)


class Changes(NamedTuple):
    """The rates, or what a step adds, at some states. A threshold's share is one. Arrays end in the points."""

    values: Array
    slopes: DelayedJacobians  # of the rates, or of the next states
    gross: Array  # the size of the terms in those


class ChangesAlong(Protocol):
    def __call__(self, x: Array, p: Array, offsets: Array | None = None) -> Changes:
        """Takes the states and the free parameters by point, and any offsets of the earlier states, by delay first."""


class LongRun(NamedTuple):
    """Some points of a batch. The `dynamics` and the `futures` number them from 0."""

    points: Array
    dynamics: Dynamics
    futures: Futures


@dataclass
class Likelihoods:
    nll: Array  # it means nothing where the run has failed
    gradient: Array  # by run and parameter
    information: Array  # by run and two parameters
    derived: Array  # at the last time, by block, quantity and run
    status: Array
    steps: Array


class Batch(abc.ABC):
    """Arrays end in the points. Many are by *block*: the values, then their derivatives by each of `wrt`."""

    valid: Array  # the points whose parameters are within their bounds, and whose events have times

    def __init__(
        self, spec: Spec, request: Request, given: Mapping[str, Column], count: int, start: Array | None = None
    ) -> None:
        """`start` is by element of the states and point, and takes the place of the model's own unless it is NaN."""
        self.spec, self.request, self.given, self.count, self.start = spec, request, given, count, start
        self.options, self.settings, self.wrt = request.options, request.settings, request.options.sensitivity
        self.computed: dict[str, Any] = {}
        # The points whose results the sweep's shortcuts cannot vouch for. They must be computed again without.
        self.needs_more_care = np.zeros(count, bool)

    @staticmethod
    @abc.abstractmethod
    def needs(spec: Spec, options: Options, n_values: int) -> tuple[int, int]:
        """Returns how many numbers a point with so many values holds in memory, and the fewest points worth a batch."""

    @staticmethod  # noqa: B027
    def check_times(spec: Spec, given: Mapping[str, Column], count: int, span: float) -> None:
        """Refuses times of events that it cannot keep. Columns are by point, and may then be by replicate."""

    @abc.abstractmethod
    def starts(self, with_derivatives: bool = False) -> Array:
        """Returns those of the dynamic states; or their derivatives, by parameter first."""

    @abc.abstractmethod
    def ends(self) -> Ends:
        """Returns the runs, checked as the request asks."""

    @abc.abstractmethod
    def saved(self, names: Sequence[str], times: Array) -> tuple[Array, Array, Array]:
        """Returns any formulas by block, element, time and point, from one plain run; its status; and its steps."""

    @abc.abstractmethod
    def values_at(
        self, names: Sequence[str], states: Sequence[str], t: Column, x: Array, points: Array, shares: Array | None
    ) -> Array:
        """Returns outputs or limits by block, element and run, where all or the dynamic `states` are x, by block too.

        Each run belongs to one of the `points`. It is at an equilibrium with these `shares`, if it has any.
        """

    @abc.abstractmethod
    def dynamics(self) -> Dynamics:
        """Returns those of all points of a model without seasons, which have not been run."""

    @abc.abstractmethod
    def long_runs(self) -> list[LongRun]:
        """Returns where the runs go, in groups. Points whose forcing does not repeat may be in none."""

    @abc.abstractmethod
    def stretching(self) -> Array:
        """Returns the relative change of the period of the seasons, by parameter and point; NaN if it is not known."""

    @abc.abstractmethod
    def attractors(self) -> Attractors:
        """Returns what the runs do over their second half, with the ranges of the states and the bounded outputs."""

    @abc.abstractmethod
    def changes_along(self, names: Sequence[str], units: Array, on: Mask) -> ChangesAlong:
        """Returns the equations of equilibrium `on` some thresholds, with the parameters that vary left free."""

    def routes(self) -> list[Route]:
        """Returns the ways in which a large sweep of such points might save work. These show which suit."""
        return []

    def prepare(self, has_futures: bool) -> None:  # noqa: B027
        """Starts to compile, on other cores, what a sweep of many such points will need."""

    def common_steps(self) -> int:
        """Returns the steps that the common path should allow such runs, or 0 if it would not serve enough of them."""
        return 0

    def likelihoods(self, data: Data, derived: Sequence[str], scales: Array, n_times: int | None) -> Likelihoods:
        """Returns those of the observations at the first so many times. `scales` are the sizes of `wrt`."""
        observed = list(self.spec.observed)
        values, status, steps = self.saved([*observed, *derived], data.times[:n_times])
        sums = stored_likelihoods(values[:, : len(observed)], data)
        return Likelihoods(*sums, values[:, len(observed) :, -1], status, steps)

    @once
    def futures(self) -> Futures:
        """The model must have a state that is not an accumulator."""
        groups, status = self.long_runs(), self.ends().status
        if groups and len(groups[0].points) == self.count:
            futures = groups[0].futures
        else:
            futures = Futures.unknown(n_elements(self.spec, self.spec.dynamic), 0, self.count)
            for group in groups:
                futures.put(group.points, group.futures)
        futures.settles[status != Status.OK] = of_failures(status[status != Status.OK])
        return futures

    def search(self, effort: int = 1) -> tuple[Roots, Array]:
        """Returns all equilibria of the valid points; and by point, whether that was cut short."""
        parts, cut_short = [], np.zeros(self.count, bool)
        for group in self.long_runs():
            points, dynamics, scale = group.points, group.dynamics, _scale(group)
            at = np.flatnonzero(self.valid[points])
            failed = at[self.ends().status[points[at]] != Status.OK]
            with np.errstate(all="ignore"):
                dynamics.probe_totals(failed, dynamics.initial[:, failed], scale[:, failed])
                known = group.futures.equilibria.take(at)
                roots, cut_short[points[at]] = dynamics.search(at, scale[:, at], effort, known)
            roots.owner = points[at][roots.owner]
            parts.append(roots)
        return joined(parts), cut_short

    def _at_equilibria(self, group: LongRun, names: Sequence[str]) -> Array:
        """Returns the dynamic states and then these outputs, by block, element and point."""
        points, dynamics, found = group.points, group.dynamics, group.futures.equilibria
        rows = np.vstack([found.x, found.shares])[None]
        if self.wrt:
            rows = np.pad(rows, [(0, len(self.wrt)), (0, 0), (0, 0)], constant_values=np.nan)
            at = np.flatnonzero(~found.singular & np.isfinite(found.x[0]))
            of_starts = self.starts(with_derivatives=True)[..., points[at]]
            with np.errstate(all="ignore"):
                rows[1:, :, at] = dynamics.derivatives(at, found.take(at), _scale(group)[:, at], of_starts)
            np.copyto(rows[1:], np.nan, where=np.isnan(self.stretching()[:, None, points]))
        x, shares = np.split(rows, [len(found.x)], axis=1)
        outputs = self.values_at(names, self.spec.dynamic, dynamics.time_after(0), x, points, shares)
        # An output may have a time of its own, such as a discount, that does not repeat.
        for periods in () if self.spec.autonomous else _LATER_PERIODS:
            later = self.values_at(names, self.spec.dynamic, dynamics.time_after(periods), x, points, shares)
            outputs[~np.isclose(later, outputs, REPEATS, 1e-9 * np.abs(np.nan_to_num(found.x)).max(axis=0))] = np.nan
        outputs[..., np.isnan(found.x[0])] = outputs[1:, :, found.singular] = np.nan
        return np.concatenate([x, outputs], axis=1)

    @once
    def steady_values(self) -> list[dict[str, Array]]:
        """Returns, for each block, the states and outputs that have a value at equilibrium, by name."""
        spec = self.spec
        if not spec.dynamic:
            return [{}] * (1 + len(self.wrt))
        names = spec.steady_outputs if spec.autonomous else spec.bounded_outputs
        if (groups := self.long_runs()) and len(groups[0].points) == self.count:
            values = self._at_equilibria(groups[0], names)
        else:
            values = np.full((1 + len(self.wrt), n_elements(spec, spec.dynamic + names), self.count), np.nan)
            for group in groups:
                values[..., group.points] = self._at_equilibria(group, names)
        return [by_name(spec, spec.dynamic + names, block) for block in values]


def _scale(group: LongRun) -> Array:
    """Returns a typical size of each state."""
    sizes = np.fmax(np.abs(group.dynamics.initial), np.abs(group.futures.equilibria.x))
    return typical_sizes(np.where(sizes > 0, sizes, group.dynamics.units(sizes)))
