"""The performance of each row of a table of rules, as a working group compares them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.words import unclashing_name
from .._xarray import xr
from .named import spec_in

# Up to so many saved times get columns of their own. More are averaged.
_MOST_TIMES = 3
_MOST_MEANS = 6


def performance_table(dataset: xr.Dataset, most_rows: int) -> list[list[Any]]:
    """Returns the headings and then a row for each rule, by its name.

    It is empty unless the result has statistics of replicates, along a short table with names and no other axis.
    """
    spec = spec_in(dataset)
    if not spec or "replicates" not in dataset.attrs or not 0 < dataset.sizes.get("point", 0) <= most_rows:
        return []
    of_points = {str(name): one.values for name, one in dataset.variables.items() if one.dims == ("point",)}
    columns = dict([(name, values) for name, values in of_points.items() if values.dtype.kind in "OU"][:1])
    if not columns:
        return []
    for name in (unclashing_name(spec, f"{limit}_{kind}") for limit in spec.limits for kind in ("risk", "peak_share")):
        columns |= {name: of_points[name]} if name in of_points else {}
    means = (unclashing_name(spec, f"mean_{name}") for name in (*spec.outputs, *spec.states))
    plain = [name for name in means if name in dataset and set(dataset[name].dims) <= {"time", "point"}]
    for name in plain[:_MOST_MEANS]:
        if "time" not in dataset[name].dims:
            columns[name] = dataset[name].values
        elif dataset.sizes["time"] <= _MOST_TIMES:
            columns |= {f"{name} {t:g}": values for t, values in zip(dataset["time"].values, dataset[name].values)}
        else:
            columns[f"{name} over time"] = dataset[name].values.mean(axis=0)
    names, *figures = columns.values()
    rounded = [[float(f"{value:.4g}") if np.isfinite(value) else "none" for value in column] for column in figures]
    return [list(columns), *map(list, zip(map(str, names), *rounded))] if figures else []
