"""The steps that the search takes through each interval. A flow's are halved where their error is too large."""

import numpy as np

from fastfish_kernels import Array, clearance
from fastfish_kernels.control import ControlProblem, Course, Lanes, Paths, run_by_rules
from fastfish_kernels.graphs import RunParameters, starts
from fastfish_kernels.latent import StageData, StageKind, StateSpace

from ..._engine.graph.network import rows_of
from ..._engine.graph.stages import clocks_of_steps, kinds_of_stages, moments_of_stages
from ..._engine.graph.timetable import Timetable
from ..._errors import InputError
from .question import Question

MOST_STAGES = 30_000


class Steps:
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
        self.course = course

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
        problem = ControlProblem(space, tuple(network.states_of(shares).tolist()), int(objective[0]), (*levels.tolist(),))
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

    def _errors(self, lanes: Lanes, paths: Paths) -> Array:
        """Returns, by interval and lane, what half the step changes: in the states, and in how conditions are met."""
        problem, halved = self.course.problem, self._course(2 * self._counts)
        finer = run_by_rules(halved, lanes, paths.choices, restarts=True)
        ends, finer_ends = (
            np.concatenate([one.choices[1:, problem.others], one.states[-1:, problem.others]]) for one in (paths, finer)
        )
        sizes = np.maximum(np.abs(ends).max(axis=0), np.abs(paths.states[0, problem.others]))
        sizes[np.isin(problem.others, self._logarithms)] = 1.0
        errors = (np.abs(finer_ends - ends) / np.maximum(sizes, 1e-300)).max(axis=1)
        if not problem.conditions:
            return errors
        lowest, finer_lowest = (
            np.minimum.reduceat(one.levels[:, : problem.n_condition_levels].min(axis=1), course.first_stages).clip(max=0)
            for one, course in ((paths, self.course), (finer, halved))
        )
        return np.maximum(errors, lowest - finer_lowest)

    def shorten(self, factors: Array | int) -> bool:
        """Divides the steps of each interval by its factor, and returns whether that has changed any."""
        counts = self._counts * factors
        if self._network.is_discrete or not self._counts.sum() < counts.sum() <= MOST_STAGES:
            return False
        self._counts, self.course = counts, self._course(counts)
        return True

    def adapt(self, lanes: Lanes, paths: Paths, tolerance: float) -> bool:
        """Shortens the steps that are too long for any of these paths, and returns whether there were any."""
        if self._network.is_discrete:
            return False
        with np.errstate(all="ignore"):
            errors = self._errors(lanes, paths)[:, np.isfinite(paths.cost)]
        excess = np.nan_to_num(errors, nan=np.inf).max(axis=1, initial=0.0) / tolerance
        halvings = np.where(excess > 1, np.where(excess > 8, 2, 1), 0)
        return self.shorten(2**halvings) or self.shorten(2 ** halvings.clip(max=1))
