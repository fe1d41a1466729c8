"""What goes into a pipeline of runs, and how the ends of its first run come out."""

import numpy as np

from ...compiler.elementary import copysign
from ...compiler.pipeline import Given, SharedNumbers
from ...compiler.random import hashed
from ...compiler.trace import Value, all_of, equal, lift
from ..accuracy import ladder
from ..accuracy.written_out import is_watched_closely
from ..equations import Coordinate
from ..error_norm import rows_with_peaks
from ..problem import Problem
from ..rescue import NEAR_UNDERFLOW
from ..runs import Runs, Settings, Status
from ..stepping import shared_inputs
from .trial import ChainedTrial, PointInputs

# A pipeline unrolls its comparisons, which would take too long to compile for more values than this.
_MOST_COMPARED = 400


def common_path_serves(problem: Problem, settings: Settings) -> bool:
    """Returns whether the common path can take these runs at all."""
    flow = problem.equations.flow()
    n_compared = len(flow.kinds) * (1 + len(ladder.checkpoints(settings, is_watched_closely(flow))))
    is_explicit = not settings.solver.is_implicit
    saves_only_end = problem.saved_times(settings)[0] == settings.span
    return flow.never_switches and saves_only_end and is_explicit and n_compared <= _MOST_COMPARED


def is_usual_start(points: PointInputs, y: list[Value]) -> Value:
    """Returns whether these coordinates are numbers, with no state below zero or about to underflow."""
    is_positive = [kind == Coordinate.POSITIVE for kind in points.flow.kinds]
    return all_of(
        (equal(value, 0.0) | (value >= NEAR_UNDERFLOW) if positive else value <= value) & (abs(value) < np.inf)
        for value, positive in zip(y, is_positive)
    )


def nudged_start(points: PointInputs, by: float, keeps_symmetry: bool) -> list[Value]:
    """Returns the coordinates of starts that are off by half this share or more, up to all of it."""
    shares = (hashed(x, 0.0 if keeps_symmetry else float(i)) for i, x in enumerate(points.initial))
    moved = [x * ((share + copysign(lift(1.0), share)) * (by / 2) + 1.0) for x, share in zip(points.initial, shares)]
    return points.flow.coordinates(0.0, moved, points.p)


def save_ends(points: PointInputs, trial: ChainedTrial) -> None:
    """Writes a run's end into the rows that `EndArrays` gives."""
    chain = points.chain
    saved = {name: getattr(trial, name).values for name in ("y", "peaks", "h", "is_stiff")}
    saved |= {"steps": [trial.steps], "values": trial.values}
    chain.assign(*((chain.given(name, len(values)), values) for name, values in saved.items()))


class EndArrays:
    """The arrays that `PointInputs` reads and `save_ends` writes."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem = problem
        self._settings = settings
        flow = problem.equations.flow()
        self.checkpoints = ladder.checkpoints(settings, is_watched_closely(flow))
        n, self.count = problem.initial.shape
        self.values = np.zeros((n + len(problem.output_formulas.keys), 1, self.count))
        self._y = np.zeros((n, self.count))
        # Only the peaks of signed states and tangents are ever read again.
        self._peak = np.zeros((n, self.count))
        self._h, self._steps, self._is_stiff = np.zeros((3, self.count))

    def inputs(self, **runs: Settings) -> Given:
        """Returns the pipeline's rows by name, given the settings of each of its runs."""
        problem = self._problem
        settings = self._settings
        return {
            "p": [np.ascontiguousarray(c, float) if isinstance(c, np.ndarray) else c for c in problem.p],
            "initial": np.ascontiguousarray(problem.initial),
            "is_valid": [1.0 if problem.valid is None else problem.valid.astype(float)],
            "budget": [min(settings.route.common_steps, settings.max_steps // 4)],
            "targets": [SharedNumbers(np.append(np.sort(self.checkpoints), settings.span))],
            **{name: list(shared_inputs(run).values()) for name, run in runs.items()},
            "y": self._y,
            "peaks": [self._peak[i] for i in rows_with_peaks(problem.equations.flow())],
            "h": [self._h],
            "steps": [self._steps],
            "is_stiff": [self._is_stiff],
            "values": self.values[:, 0],
        }

    def runs(self) -> Runs:
        """Returns the runs as if all had arrived."""
        problem = self._problem
        count = self.count
        return Runs(
            problem.equations,
            problem.p,
            self._y,
            self._peak,
            t=np.full(count, self._settings.span),
            since=np.full(count, -np.inf),
            h=self._h,
            status=np.full(count, Status.OK, np.int8),
            in_logs=np.zeros(count, bool),
            stiff=self._is_stiff == 1,
            steps=self._steps,
            initial=problem.initial,
        )
