"""What a worker does with one chunk. A task carries the model's text and its part of the axes, nothing more."""

import json
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, take

from .._files.journal import pack
from .._files.netcdf import encode_chunk
from .._model.reader import read_spec
from .analyses.base import Analysis, Tally
from .batch import Batch
from .grid import Grid
from .plan import Plan
from .request import Request


def _replace_points(results: dict[str, Array], better: dict[str, Array], points: Array, count: int) -> None:
    """Puts the better results in. What only one of the two has is a count that is zero in the other, or is not kept."""
    for name in better.keys() - results.keys():
        results[name] = np.zeros((*better[name].shape[:-1], count))
    for name, values in results.items():
        results[name] = values = values.copy()  # two results may share an array
        values[..., points] = better.get(name, 0)


@dataclass(frozen=True)
class Task:
    model_text: str
    request: Request
    analyses: tuple[Analysis, ...]
    part: Grid
    names: tuple[str, ...]
    chunk_shape: tuple[int, ...]

    @classmethod
    def of(cls, plan: Plan, index: int) -> "Task":
        names = tuple(variable.name for variable in plan.variables)
        part = plan.grid.part(plan.chunks.region(index))
        return cls(plan.spec.text, plan.request, plan.analyses, part, names, plan.chunks.shape)

    def _computed(self, batch: Batch) -> list[dict[str, Array]]:
        """Returns the results of each analysis. Points that need it are computed again, with more care."""
        computed = [analysis.compute(batch) for analysis in self.analyses]
        if len(points := np.flatnonzero(batch.needs_more_care)):
            given = dict(zip(batch.given, take(list(batch.given.values()), points)))
            again = Batch(batch.spec, batch.request.with_more_care(), given, len(points))
            for results, better in zip(computed, self._computed(again)):
                _replace_points(results, better, points, batch.count)
        return computed

    def arrays(self) -> tuple[dict[str, Array], Tally]:
        batch = Batch(read_spec(self.model_text), self.request, self.part.columns(), self.part.size)
        results = dict[str, Array]()
        tally = Tally(points=batch.count)
        for analysis, computed in zip(self.analyses, self._computed(batch)):
            tally.update(analysis.count(batch.spec, computed))
            results = {**computed, **results}  # a model's own names come first
        kept = {name: results[name].reshape(results[name].shape[:-1] + self.part.shape) for name in self.names}
        return kept, tally

    def record(self) -> bytes:
        """Returns the chunk as bytes: its tally, then each variable as it is stored in the file."""
        arrays, counts = self.arrays()
        rank = len(self.chunk_shape)
        chunks = [encode_chunk(a, a.shape[: a.ndim - rank] + self.chunk_shape) for a in arrays.values()]
        return pack([json.dumps(counts).encode(), *chunks])
