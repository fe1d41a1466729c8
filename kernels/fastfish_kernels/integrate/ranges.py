"""The range that each state covers during a stretch of a run."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..lanes.value import Value, greater, lesser
from .adaptive import Step
from .advance import advance
from .runs import Runs, Settings


@dataclass(frozen=True)
class _Box:
    size: int

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        x = step.flow.values(step.t, step.y, step.p, step.exp_degree)
        return [*map(lesser, x, memory), *map(greater, x, memory[len(x) :])]


def ranges(runs: Runs, target: float, settings: Settings) -> tuple[Array, Array, Array]:
    """Advances the runs. Returns the least, the greatest and the last values that their steps met."""
    n = len(runs.y)
    box = np.repeat([np.inf, -np.inf], n)[:, None] * np.ones(len(runs.t))
    advance(runs, np.array([target]), settings, _Box(2 * n), box)
    last = runs.values()
    return np.minimum(box[:n], last), np.maximum(box[n:], last), last
