"""What the passes of a search read and write. Each lane has one path, and arrays end in the lanes."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, PointArrays
from ..latent.stages import StageData
from .problem import ControlProblem

# Barriers fade with the discount, down to this.
LEAST_DISCOUNT = 1e-10


@dataclass(frozen=True)
class Course:
    """The stages of a run. Arrays are by stage."""

    problem: ControlProblem
    stages: StageData
    interval_share: Array  # of the whole run, where an interval begins; and else 0
    stage_share: Array
    elapsed: Array

    @property
    def first_stages(self) -> Array:
        return np.flatnonzero(self.interval_share)

    @property
    def with_one_interval(self) -> "Course":
        return replace(self, interval_share=(np.arange(len(self.stages)) == 0) * 1.0)

    @functools.cached_property
    def _weights(self) -> Array:
        return np.column_stack([self.interval_share, self.stage_share, self.elapsed])[..., None, None]

    def interval_weights(self, lanes: "Lanes") -> Array:
        """Returns those of the barriers on the controls, by interval and lane."""
        fading = np.exp(-np.outer(self.elapsed[self.first_stages], lanes.discount)).clip(LEAST_DISCOUNT)
        return self.interval_share[self.first_stages, None] * fading

    def shares(self, paths: "Paths") -> Array:
        return paths.choices[:, self.problem.controls]

    def choices(self, shares: Array) -> Array:
        """Returns those of paths that have not been run, given their shares by interval, control and lane."""
        problem = self.problem
        choices = np.zeros((len(self.first_stages), len(problem.others) + 4 * len(problem.controls), shares.shape[-1]))
        choices[:, problem.controls] = shares
        return choices

    def ports(self, lanes: "Lanes", order: int) -> dict[str, Array | float]:
        shared: dict[str, Array | float] = {"observations": 0.0, "count": float(len(self.stages))}
        tables = {"table": self.stages.table[::order], "weights": self._weights[::order]}
        of_lanes = {name: array[..., None] for name, array in vars(lanes).items()}
        return shared | tables | of_lanes | {"smoothing": of_lanes["smoothing"][::order]}


@dataclass
class Lanes(PointArrays):
    given: Array  # by parameter that varies
    factor: Array  # of the objective, in the cost
    discount: Array  # the rate at which barriers fade with time, as the objective does
    units: Array  # by state: a usual size
    sizes: Array  # by condition: a usual size of its level
    barrier: Array  # the weight of all barriers
    damping: Array  # of changes in the controls and the states
    smoothing: Array  # by interval and control: the cost of half the square of its change from the one before

    def __len__(self) -> int:
        return len(self.factor)


@dataclass
class Paths(PointArrays):
    states: Array  # by stage: the states before its events, and the roots
    levels: Array  # by stage: the levels, and then their multipliers
    choices: Array  # by interval: the states as it begins, with its controls; the earlier controls; and multipliers
    errors: Array  # by stage: that of its step, as a share
    cost: Array  # infinite if the run fails
    objective: Array


@dataclass
class Rules(PointArrays):
    values: Array  # by interval: the step of each control, and then its gains by the states
    cost: Array  # of the path
    gain: Array  # what the step is expected to gain
    undiscounted_gain: Array
    is_convex: Array
