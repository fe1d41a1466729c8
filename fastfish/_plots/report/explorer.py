"""The part of a report in which a sweep is explored: its values, Plotly, and the script that joins them."""

from __future__ import annotations

import base64
import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastfish_kernels import Array

from ..._engine.analyses.replicates import USUAL_RISK
from ..._results.named import index_dims, spec_in
from ..._xarray import xr
from .. import colours
from ..api import default_variable
from ..labels import in_words, is_logarithmic
from ..regions import failures, is_category, regions_of
from ..scales import colour_range, is_centred
from ..selection import extra_dimension, is_derivative, is_risk, spread, with_positions

_MOST_POINTS, _MOST_ALONG_AN_AXIS = 1_100_000, 20_000

# Of the 23 bits of a float32's fraction, 14 are kept: a little over four digits.
_DROPPED_BITS = 9


def _pack(values: Array) -> str:
    """Differences of rounded floats, byte plane by byte plane, which deflate well. explorer.js undoes this."""
    with np.errstate(over="ignore"):
        bits = np.ascontiguousarray(values, dtype="<f4").ravel().view("<u4")
    words = (bits + np.uint32(1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    steps = np.diff(words, prepend=np.uint32(0)).astype("<u4")
    return base64.b64encode(zlib.compress(steps.view(np.uint8).reshape(-1, 4).T[:3].tobytes(), 5)).decode()


def _entry(data: xr.Dataset, name: str, like: str) -> dict[str, Any]:
    """Returns what the page needs of a variable. One that the result lacks is "basin", shaped as `like` is."""
    array = data[name if name in data else like]
    about = in_words(name, array.attrs) if name in data else "basin: equilibrium that each start leads to"
    dims = [dim for dim in array.dims if name in data or dim not in index_dims(data)]
    entry: dict[str, Any] = {"name": name, "dims": dims, "about": about}
    if is_category(data, name):
        regions = regions_of(data, name)
        return {**entry, "data": _pack(regions.index), "names": regions.names, "colours": regions.colours}
    array = array.compute()
    entry |= {"data": _pack(array.values), "centred": is_centred(array), "range": colour_range(array)}
    return {**entry, "risk": USUAL_RISK if is_risk(array) else 0.0}


def _axes(dataset: xr.Dataset) -> list[str]:
    """Returns the dimensions, with the swept ones first, since the first two are the map's."""
    last = ("time", *index_dims(dataset), extra_dimension(dataset, "quantile"), extra_dimension(dataset, "replicate"))
    return sorted(map(str, dataset.dims), key=lambda dim: last.index(dim) if dim in last else -1)


def _thinned(dataset: xr.Dataset, most_points: float) -> xr.Dataset:
    """Drops values from the sliders' axes first, and from the map's own only after that."""
    dims = _axes(dataset)
    sizes = {dim: min(dataset.sizes[dim], _MOST_ALONG_AN_AXIS) for dim in dims}
    while _n_points(dataset, sizes) > max(most_points, 2 ** len(dims)):
        longest = max([dim for dim in dims[2:] if sizes[dim] > 12] or dims, key=sizes.__getitem__)
        sizes[longest] = max(int(sizes[longest] * 0.95), 2)
    return with_positions(dataset.isel({dim: spread(dataset.sizes[dim], size) for dim, size in sizes.items()}))


def _n_points(dataset: xr.Dataset, sizes: Mapping[Any, int]) -> int:
    """Returns the size of the largest variable, if the axes had these sizes."""
    return max(math.prod(sizes[dim] for dim in dims) for dims in {array.dims for array in dataset.variables.values()})


def _axis(name: str, array: xr.DataArray) -> dict[str, Any]:
    return {
        "name": name,
        "about": in_words(name, array.attrs),
        "values": array.values.tolist(),
        "labels": array.attrs.get("labels"),
        "log": is_logarithmic(array.values),
    }


def _gaps(data: xr.Dataset) -> dict[str, Any] | None:
    """Returns what the page needs to say why values are missing, or None if no run failed."""
    dims = data["status"].dims if "status" in data else ()
    if not dims or not (kinds := [kind for kind in failures(data, dims) if kind[0].any()]):
        return None
    index = sum(mask * k for k, (mask, _, _) in enumerate(kinds, 1))
    names = ["no value", *(kind[1] for kind in kinds)]
    shades = [colours.NOTHING, *(kind[2] for kind in kinds)]
    return {"dims": dims, "data": _pack(np.asarray(index)), "names": names, "colours": shades}


def _content(dataset: xr.Dataset, data: xr.Dataset) -> dict[str, Any]:
    spec = spec_in(dataset)
    first = default_variable(dataset, {})
    names = [str(name) for name, array in data.data_vars.items() if array.ndim and array.dtype.kind in "fi"]
    columns = [
        str(name) for name, c in data.coords.items() if spec and c.dims == ("point",) and spec.is_parameter(str(name))
    ]
    quantile = extra_dimension(dataset, "quantile")

    def interest(name: str) -> tuple[bool, ...]:
        array = data[name]
        return not index_dims(array), "time" in array.dims, quantile in array.dims, is_derivative(array)

    numbers = sorted((name for name in names if not is_category(data, name)), key=interest, reverse=True)
    like = f"{spec.dynamic[0]}_eq" if spec and spec.dynamic else first
    first = first if first in names or first not in data else (numbers or names)[0]
    return {
        "axes": [{**_axis(dim, data[dim]), "of": dataset.sizes[dim]} for dim in _axes(data)],
        "columns": [_axis(name, data[name]) for name in columns[:8]],
        "variables": [_entry(data, name, like) for name in dict.fromkeys([*names, first])],
        "shown": [first, next((name for name in numbers if name != first), names[-1])],
        "gaps": _gaps(data),
        "quantile": quantile,
        "replicate": extra_dimension(dataset, "replicate"),
        "nothing": colours.NOTHING,
        "droppedBits": _DROPPED_BITS,
    }


def explorer(dataset: xr.Dataset, room: int) -> str:
    """Returns the HTML of the interactive map, in at most `room` bytes."""
    from plotly.offline import get_plotlyjs

    here = Path(__file__).parent
    ours = (here / "explorer.js").read_text(encoding="utf-8")
    scripts = f"<script>{get_plotlyjs()}</script>\n<script>{ours}</script>"
    room = room - len(scripts.encode()) - 2000
    points = float(_MOST_POINTS)
    for _ in range(8):
        data = _thinned(dataset, points)
        content = json.dumps(_content(dataset, data)).replace("<", "\\u003c")
        if len(content) <= room:
            break
        points = 0.95 * _n_points(data, data.sizes) * room / len(content)
    places = (
        '<div id="controls" role="group" aria-label="chosen point"></div>\n<div id="maps"></div>\n<p id="note"></p>'
    )
    return f'{places}\n<script type="application/json" id="content">{content}</script>\n{scripts}'
