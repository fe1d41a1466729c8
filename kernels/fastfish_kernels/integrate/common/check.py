"""The first two stages of the check, in one pipeline: a bound, and then looser runs."""

import numpy as np

from ...arrays import parts_of
from ...codes import Code
from ...compiler.chain import Chain
from ...compiler.formulas import Formulas
from ...compiler.pipeline import Pipeline
from ...compiler.program import traced_once
from ...compiler.trace import Value, equal, where
from ..accuracy import ladder
from ..accuracy.bounded_error import error_at_end
from ..accuracy.check import NUDGE, Accuracy, Solution, checked, checked_more_tightly
from ..accuracy.rules import BOUND_MARGIN, Comparison, takes_own_steps
from ..accuracy.trial import Trial
from ..accuracy.written_out import WrittenOutProblem
from ..bound import LINEAR, can_be_bounded
from ..equations import Equations
from ..problem import Problem
from ..runs import Settings
from . import differences
from .ends import EndArrays, is_usual_start, nudged_start, save_ends
from .trial import ChainedTrial, Loops, PointInputs


class _Verdict(Code):
    RARE = 0  # its first run did not end in the common way
    MET = 1
    IN_DOUBT = 2
    BORNE_OUT = 3  # it is in doubt, but its looser run has not parted from it
    NEARLY_MET = 4  # the same, and a middle run may accept it


class _CheckWriter:
    """Writes the check of the points whose `first` run has arrived."""

    def __init__(self, points: PointInputs, first: ChainedTrial) -> None:
        self.points = points
        self.first = first
        chain = points.chain
        self.promise = chain.given("promise").value
        self.widest_gap = chain.given("widest gap").value

    def is_within_bound(self) -> Value:
        points = self.points
        first = self.first
        *bound, worst = first.bound.values
        rows = {"values": first.values, "peaks": differences.peaks_of(points, first), "y": first.y.values}
        error = error_at_end(points.flow, points.outputs, first.span, points.p, {**rows, "bound": bound})
        return (worst < LINEAR) & (error * BOUND_MARGIN < self.promise)

    def against(self, name: str, loops: Loops, is_borne_out: bool) -> Comparison:
        points = self.points
        start = nudged_start(points, NUDGE, keeps_symmetry=True)
        coarse = ChainedTrial(points, name, loops, start, self.first.notes["busiest_time"])
        found = differences.between(points, self.first, coarse, differences.peaks_of(points, self.first))
        return Comparison(found, self.promise, widest_gap=self.widest_gap, is_borne_out=is_borne_out)


@traced_once
def _pipeline(
    equations: Equations, outputs: Formulas, n_checkpoints: int, first: Loops, looser: Loops, middle: Loops
) -> Pipeline:
    chain = Chain()
    points = PointInputs(chain, equations, outputs, n_checkpoints)
    verdict = chain.given("verdict")
    start = points.flow.coordinates(0.0, points.initial, points.p)
    with chain.only((chain.given("is_valid").value > 0.0) & is_usual_start(points, start)):
        trial = ChainedTrial(points, "first", first, start, None)
        stages = _CheckWriter(points, trial)
        save_ends(points, trial)
        in_doubt = _Verdict.IN_DOUBT
        unchecked = where(stages.is_within_bound(), _Verdict.MET, in_doubt) if first.bounded else in_doubt
        chain.assign((verdict, [where(trial.has_arrived, unchecked, _Verdict.RARE)]))
        can_be_checked = takes_own_steps(trial.notes["held"], trial.steps, n_checkpoints)
        with chain.only(equal(verdict.value, _Verdict.IN_DOUBT) & can_be_checked):
            pair = stages.against("looser", looser, is_borne_out=False)
            found = where(pair.stays_together(), _Verdict.BORNE_OUT, _Verdict.IN_DOUBT)
            found = where(pair.is_nearly_met(), _Verdict.NEARLY_MET, found)
            chain.assign((verdict, [where(pair.is_met(), _Verdict.MET, found)]))
        with chain.only(equal(verdict.value, _Verdict.NEARLY_MET)):
            is_met = stages.against("middle", middle, is_borne_out=True).is_met()
            chain.assign((verdict, [where(is_met, _Verdict.MET, _Verdict.BORNE_OUT)]))
        with chain.only(verdict.value >= _Verdict.IN_DOUBT):
            on_the_way = [value for values in trial.at_checkpoints() for value in values]
            handed_on = {"memory": trial.memory, "at_checkpoints": on_the_way}
            chain.assign(*((chain.given(name, len(values)), values) for name, values in handed_on.items()))
    return Pipeline(chain)


def checked_in_pipeline(problem: Problem, settings: Settings) -> Solution:
    """Returns what `checked` does, for runs that `common_path_serves`."""
    assert settings.accuracy
    flow = problem.equations.flow()
    runs = {
        "first": ladder.first_run(settings),
        "looser": ladder.looser_run(settings),
        "middle": ladder.middle_run(settings),
    }
    first = Loops.of(problem, runs["first"], settings.route.carries_bound and can_be_bounded(flow))
    looser, middle = Loops.of(problem, runs["looser"]), Loops.of(problem, runs["middle"])
    ends = EndArrays(problem, settings)
    count = ends.count
    verdict = np.zeros(count)
    # Only the columns of points in doubt are ever touched, so these take next to no memory.
    memory = np.empty((first.watch.size, count))
    at_checkpoints = np.empty((len(ends.checkpoints), len(flow.kinds), count))
    given = {
        **ends.inputs(**runs),
        "promise": [settings.accuracy],
        "widest gap": [ladder.widest_gap(settings)],
        "verdict": [verdict],
        "memory": memory,
        "at_checkpoints": at_checkpoints.reshape(-1, count),
    }
    pipeline = _pipeline(problem.equations, problem.output_formulas, len(ends.checkpoints), first, looser, middle)
    lane_steps = pipeline(given, count)
    solution = Solution(ends.runs(), ends.values, np.full(count, Accuracy.MET, np.int8))
    solution.runs.lane_steps = lane_steps
    for part in parts_of(np.flatnonzero(verdict != _Verdict.MET)):
        if len(rare := part[verdict[part] == _Verdict.RARE]):
            solution.put(rare, checked(WrittenOutProblem(problem.take(rare)), settings))
        if len(doubtful := part[verdict[part] != _Verdict.RARE]):
            in_order = at_checkpoints.take(doubtful, -1)[np.argsort(np.argsort(ends.checkpoints))].swapaxes(0, 1)
            notes = first.watch.by_name(memory.take(doubtful, -1))
            trial = Trial(solution.runs.copy(doubtful), ends.values.take(doubtful, -1), in_order, notes)
            is_borne_out = verdict[doubtful] >= _Verdict.BORNE_OUT
            in_doubt = WrittenOutProblem(problem.take(doubtful))
            solution.put(doubtful, checked_more_tightly(in_doubt, settings, trial, is_borne_out))
    return solution
