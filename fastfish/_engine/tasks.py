"""What a worker does with one chunk. A task carries the model's text and its part of the axes, nothing more."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array, take_named

from .._files.journal import pack
from .._files.netcdf import encode_chunk
from .._model.elements import Element
from .._model.reader import read_spec
from .._model.restart import restarted
from .analyses.base import Analysis, Tally
from .batch import Batch
from .batches import batch_for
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


def encoded(arrays: dict[str, Array], n_indices: dict[str, int], chunk_shape: tuple[int, ...]) -> list[bytes]:
    """Returns the variables of one chunk as they are stored in the file."""
    chunks = []
    for name, values in arrays.items():
        last = values.ndim - n_indices[name]
        chunks.append(encode_chunk(values, values.shape[: last - len(chunk_shape)] + chunk_shape + values.shape[last:]))
    return chunks


@dataclass(frozen=True)
class Task:
    model_text: str
    request: Request
    analyses: tuple[Analysis, ...]
    part: Grid
    names: dict[str, int]  # of the variables to keep, with the number of their indices
    elements: dict[str, Element]  # those of them that are single elements
    chunk_shape: tuple[int, ...]

    @classmethod
    def of(cls, plan: Plan, index: int) -> "Task":
        names = {variable.name: len(plan.trailing(variable)) for variable in plan.variables}
        part = plan.grid.part(plan.chunks.region(index))
        elements = {variable.name: variable.element for variable in plan.variables if variable.element}
        return cls(plan.spec.text, plan.request, plan.analyses, part, names, elements, plan.chunks.shape)

    def _computed(self, batch: Batch) -> list[dict[str, Array]]:
        """Returns the results of each analysis. Points that need it are computed again, with more care."""
        computed = [analysis.compute(batch) for analysis in self.analyses]
        if len(points := np.flatnonzero(batch.needs_more_care)):
            given = take_named(batch.given, points)
            again = batch_for(batch.spec, batch.request.with_more_care(), given, len(points))
            for results, better in zip(computed, self._computed(again)):
                _replace_points(results, better, points, batch.count)
        return computed

    def arrays(self) -> tuple[dict[str, Array], Tally]:
        spec = read_spec(self.model_text)
        if restart := self.request.sampling and self.request.sampling.restart:
            spec = restarted(spec, restart)
        batch = batch_for(spec, self.request, self.part.columns(), self.part.size)
        results = dict[str, Array]()
        tally = Tally(points=batch.count)
        for analysis, computed in zip(self.analyses, self._computed(batch)):
            tally.update(analysis.count(batch.spec, computed))
            results = {**computed, **results}  # a model's own names come first
        kept = {}
        for name, n_indices in self.names.items():
            element = self.elements.get(name)
            place: Any = (..., *(element.at if element else ()), slice(None))
            values = results[element.whole if element else name][place]
            values = np.moveaxis(values, -1, point := values.ndim - 1 - n_indices)
            kept[name] = values.reshape(values.shape[:point] + self.part.shape + values.shape[point + 1 :])
        return kept, tally

    def record(self) -> bytes:
        """Returns the chunk as bytes: its tally, then each variable as it is stored in the file."""
        arrays, counts = self.arrays()
        return pack([json.dumps(counts).encode(), *encoded(arrays, self.names, self.chunk_shape)])
