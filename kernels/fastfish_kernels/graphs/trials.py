"""Runs of a network without noise, as the check of accuracy asks for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Mask
from ..integrate.accuracy import differences
from ..integrate.accuracy.trial import Traits, Trial, nudged
from ..integrate.runs import Settings
from .moments import Moments
from .runs import GraphRuns, RunParameters

# An output or a derivative below this share of the terms behind it is their rounding, or that of a root.
_CANCELLED = 1e-11
# A run that probes must agree to this share of the promise.
_PROBED = 0.1


@dataclass(frozen=True)
class GraphProblem:
    """Runs with one point along the first axis of the inputs, and any derivatives along the second.

    The rows of a trial's values are the `saved` ones, then those of each derivative, then the time of each limit.
    """

    inputs: RunParameters
    moments: Moments  # they save the start, the times that are asked for, and the checkpoints
    asked: Array  # which of the saved moments those times are
    checkpoints: Array
    saved: Array  # the rows to save, of which the states are the first
    is_valid: bool  # all of these points
    parameter_sizes: Array  # by `moved` parameter and point
    nudge: float = 0.0

    @property
    def traits(self) -> Traits:
        network = self.inputs.network
        swinging = np.flatnonzero(network.by_element("is_signed") & network.by_element("is_dynamic"))
        return Traits(network.is_discrete, has_thresholds=False, is_watched_closely=True, swinging=swinging.tolist())

    def take(self, points: Array) -> "GraphProblem":
        return replace(self, inputs=self.inputs.take(points), parameter_sizes=self.parameter_sizes[:, points])

    def nudged(self, by: float) -> "GraphProblem":
        return replace(self, nudge=by)

    def _run(self, settings: Settings, probes: bool = False) -> Trial[GraphRuns]:
        network = self.inputs.network
        runs = GraphRuns.start(self.inputs, settings, float(self.moments.stop[0]), self.is_valid)
        runs.probes = probes
        if self.nudge:
            runs.states[: network.n_states] = nudged(runs.states[: network.n_states], self.nudge)
        blocks = runs.saved_in_blocks(self.moments, self.saved)
        rows = blocks.reshape(-1, *blocks.shape[2:])
        reached = np.nan_to_num(runs.memory.reached[:, None, :, 0] - runs.t_start, posinf=np.nan)
        peaks = np.fmax.reduce(np.abs(rows), axis=1)
        notes = {"peaks": peaks, "held": runs.memory.held_short[:, 0], "summed_errors": runs.memory.summed_errors[:, 0]}
        asked = np.concatenate([rows[:, self.asked], reached.repeat(len(self.asked), axis=1)])
        return Trial(runs, asked, rows[: network.n_states, self.checkpoints], notes)

    def _may_have_lost_a_stock(self, trial: Trial[GraphRuns]) -> Mask:
        """Returns whether a state has been very rare, or has become zero where an exponential may have underflowed."""
        network = self.inputs.network
        ends = trial.runs.states[: network.n_states, :, 0]
        has_vanished = ((ends == 0) & (trial.notes["peaks"][: len(ends)] > 0))[~network.by_element("is_signed")]
        return (trial.runs.memory.was_rare[:, 0] > 0) | has_vanished.any(axis=0) & network.has_exponential

    def trial(
        self, settings: Settings, checkpoints: Sequence[float] = (), like: Trial[GraphRuns] | None = None
    ) -> Trial[GraphRuns]:
        """The moments have the checkpoints already. A run is unsure if it depends on how its rare stocks are held."""
        trial = self._run(settings)
        trial.notes["is_unsure"] = is_unsure = np.zeros(self.inputs.shape[0], bool)
        if settings.accuracy and not self.nudge and len(some := np.flatnonzero(self._may_have_lost_a_stock(trial))):
            ours, probed = trial.take(some), self.take(some)._run(settings, probes=True)
            difference = differences.in_saved_values(ours, probed, differences.peaks_of(ours))
            is_unsure[some] = difference > _PROBED * settings.accuracy
        return trial

    def first_trial(self, settings: Settings, checkpoints: Sequence[float]) -> tuple[Trial[GraphRuns], Array]:
        return self.trial(settings), np.full(self.inputs.shape[0], np.inf)

    def rounding_floor(self, peaks: Array, settings: Settings) -> Array:
        """For a derivative, the terms are its value over the parameter. For an output, they may be any other row."""
        network = self.inputs.network
        of_blocks = peaks[: len(peaks) - len(network.limits)].reshape(-1, len(self.saved), peaks.shape[1])
        terms = np.concatenate([0 * of_blocks[:1], of_blocks[:1] / self.parameter_sizes[: len(of_blocks) - 1, None]])
        terms[:, network.n_states :] = np.fmax(terms, of_blocks).max(axis=1, keepdims=True)
        floor = np.where(of_blocks < _CANCELLED * terms, terms, 0.0).reshape(-1, peaks.shape[1])
        return np.pad(floor, [(0, len(network.limits)), (0, 0)])
