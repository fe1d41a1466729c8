"""Whether a formula depends on an element by year, such as F[t], at a time for which its index has no label."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Column, Mask

from .graph import Binding, YearlyElement, binding_of, graph_of
from .spec import Spec

# Each of these is tried in the place of a missing element. A comparison would hide NaN alone.
_TRIALS = (np.nan, -1e9, 1e9)


def _depends(binding: Binding, element: YearlyElement, rows: Array, times: Array, series: Array) -> Mask:
    graph, spec = binding.graph, binding.graph.spec
    known: dict[int, Column] = {int(graph.rows["t"][0]): times, graph.is_random: 0.0}
    known |= zip((int(graph.rows_of(name)[0]) for name in spec.series), series)
    known |= dict.fromkeys((draw.row for draw in graph.draws), 0.5)
    for name in spec.states:
        starts = binding.values[graph.rows[f"{name}_initial"]]
        known |= zip(graph.rows[name].tolist(), np.where(starts == 0, 1.0, starts))

    def values_with(missing: float) -> Array:
        values = np.nan_to_num(binding.values)
        values[element.missing] = missing
        with np.errstate(all="ignore"):
            return replace(binding, values=values).along(rows, known, len(times))

    usual = values_with(0.0)
    return np.any([~np.isclose(values_with(trial), usual, 0, 0, equal_nan=True) for trial in _TRIALS], axis=(0, 1))


def missing_years(
    spec: Spec, key: Hashable, times: Array, values: Mapping[str, float], series: Array
) -> Iterator[tuple[YearlyElement, Mask]]:
    """Yields each element that the formula with this key lacks, with whether it does at each time.

    `values` are parameters, and `series` has the values of those by series and time.
    """
    graph = graph_of(spec)
    is_read = graph.rows_behind(graph.rows[key])
    for element in (element for element in graph.yearly_elements if is_read[element.missing]):
        if (lacks := element.is_outside(times)).any():
            lacks[lacks] = _depends(binding_of(spec, values), element, graph.rows[key], times[lacks], series[:, lacks])
            yield from [(element, lacks)] if lacks.any() else []
