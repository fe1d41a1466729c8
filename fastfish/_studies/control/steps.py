"""The steps that the search takes through each interval. A flow's are shortened where their error is too large."""

import numpy as np

from fastfish_kernels import Array, clearance
from fastfish_kernels.control import ControlProblem, Course
from fastfish_kernels.graphs import RunParameters, starts
from fastfish_kernels.latent import StageData, StageKind, StateSpace

from ..._engine.graph.network import rows_of
from ..._engine.graph.stages import clocks_of_steps, kinds_of_stages, moments_of_stages
from ..._engine.graph.timetable import Timetable
from ..._errors import InputError
from .question import Question

MOST_STAGES = 20_000
_MARGIN = 8.0


class SearchSteps:
    def __init__(self, question: Question, inputs: RunParameters, timetable: Timetable) -> None:
        self._question, self._timetable, self._network = question, timetable, inputs.network
        network = inputs.network
        # A fleet or a stock may fall by hundreds of orders of magnitude, and come back.
        is_present = (starts(inputs)[0].reshape(network.n_states, -1) > 0).all(axis=1)
        self._logarithms = tuple(np.flatnonzero(network.is_alone & is_present & (not network.is_discrete)).tolist())
        self._edges = np.append(question.begins - question.model.t_start, question.span)
        self._counts = np.ceil(np.diff(self._edges) / timetable.longest_step(question.span)).clip(1).astype(int)
        if self._counts.sum() > MOST_STAGES or len((course := self._course(self._counts)).stages) > MOST_STAGES:
            raise InputError(f"the seasons and events need more than {MOST_STAGES:,} steps. Shorten --t-end.")
        self.course, self.is_at_limit = course, False

    def _course(self, counts: Array) -> Course:
        question, network, edges = self._question, self._network, self._edges
        times = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), edges)
        moments = moments_of_stages(self._timetable, np.unique(times), 2 * question.span + 1)
        kinds, which = kinds_of_stages(moments.is_due[:, :-1], np.zeros(len(moments) - 1, bool))
        last = StageKind(tuple(np.flatnonzero(moments.is_due[:, -1]).tolist()), observes=True)
        space = StateSpace(network, (), (), (*kinds, last), is_random=False, logarithms=self._logarithms)
        shares, objective, levels = (
            rows_of(self._timetable.graph, names)
            for names in ([control.share for control in question.controls], [question.objective], question.levels)
        )
        problem = ControlProblem(
            space, tuple(network.states_of(shares).tolist()), int(objective[0]), (*levels.tolist(),)
        )
        lengths, nothing = np.diff(moments.stop, append=moments.stop[-1]), np.empty((0, len(moments)))
        clocks = np.vstack(clocks_of_steps(moments, network.is_yearly))
        stages = StageData(space, np.append(which, len(kinds)), lengths, moments.is_due, clocks, nothing, nothing)
        elapsed = moments.stop - question.model.t_start
        interval_share = np.zeros(len(moments))
        interval_share[self._stages_at(elapsed, question.begins)] = np.diff(edges).clip(question.span / MOST_STAGES)
        stage_share = np.maximum(lengths, np.roll(lengths, 1)).clip(question.span / MOST_STAGES)
        return Course(problem, stages, interval_share / question.span, stage_share / question.span, elapsed)

    def _stages_at(self, elapsed: Array, times: Array) -> Array:
        question = self._question
        return np.searchsorted(elapsed, times - question.model.t_start - clearance(np.abs(question.times).max()))

    def stages_at(self, times: Array) -> Array:
        """Returns the first stage at each of these times."""
        return self._stages_at(self.course.elapsed, times)

    def adapt(self, errors: Array, tolerance: float) -> bool:
        """Shortens the steps if any of these errors, by stage and run, is too large. Returns whether it has."""
        by_interval = np.maximum.reduceat(
            np.nan_to_num(errors, nan=1e9).max(axis=1, initial=0), self.course.first_stages
        )
        if self.is_at_limit or by_interval.max() <= tolerance:
            return False
        # The error goes with the fourth power of the step. Paths will move, so it is put well below the tolerance.
        counts = np.ceil(self._counts * (by_interval.clip(max=1e9) * _MARGIN / tolerance).clip(1, 4**4) ** 0.25)
        self.is_at_limit = counts.sum() > MOST_STAGES
        if not self.is_at_limit:
            self._counts = counts.astype(int)
            self.course = self._course(self._counts)
        return not self.is_at_limit
