"""What a worker does with one chunk. A task carries the model's text and its part of the axes, nothing more."""

import json
from dataclasses import dataclass

from fastfish_kernels import Array

from .._files.journal import pack
from .._files.netcdf import encode_chunk
from .._model.reader import read_spec
from .analyses.base import Analysis, Tally
from .batch import Batch
from .grid import Grid
from .plan import Plan
from .request import Request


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

    def arrays(self) -> tuple[dict[str, Array], Tally]:
        batch = Batch(read_spec(self.model_text), self.request, self.part.columns(), self.part.size)
        results = dict[str, Array]()
        tally = Tally(points=batch.count)
        for analysis in self.analyses:
            computed = analysis.compute(batch)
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
