"""The picture of best paths: the controls, and each stock above its shadow price."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, warn
from .._model.spec import Spec
from .._model.words import listing, unclashing_name
from .._results.named import index_dims
from .._xarray import xr
from .canvas import Canvas
from .labels import label
from .lines import line_colours, point_name
from .selection import spread, with_positions

_COLUMNS = 3
_MOST_PANELS = 9
_MOST_LINES = 6
_ROW_HEIGHT = 1.5
_STEADY: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


def _over_indices(paths: xr.Dataset, state: str, price: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Returns a state summed over its indices, and the mean price of that sum."""
    stock, of_one = paths[state], paths[price]
    if not (dims := index_dims(stock)):
        return stock, of_one
    total = stock.sum(dims, skipna=False)
    mean = (stock * of_one).sum(dims, skipna=False) / total.where(total != 0)
    about = f"{stock.attrs['long_name']}, summed over {listing(dims)}"
    return total.assign_attrs(stock.attrs, long_name=about), mean.rename(price)


def _in_rows(panels: list[Any]) -> list[list[Any]]:
    columns = 2 if len(panels) == 4 else _COLUMNS
    return [panels[k : k + columns] for k in range(0, len(panels), columns)]


def _leave_out_peaks(ax: Any, values: Array) -> None:
    """The price of a stock that is all but gone can be astronomical."""
    usual = np.percentile(np.abs(values[np.isfinite(values)]), 80) if np.isfinite(values).any() else 0.0
    if len(shown := values[np.abs(values) <= 1e3 * usual]) < np.isfinite(values).sum() and usual:
        ax.set_ylim(shown.min() - usual / 10, shown.max() + usual / 10)


def _rows(paths: xr.Dataset, spec: Spec) -> list[list[xr.DataArray]]:
    controls = [paths[name] for name in paths.attrs["controls"].split()]
    priced = {
        array.attrs["price_of"]: str(name) for name, array in paths.data_vars.items() if "price_of" in array.attrs
    }
    if len(controls) > _MOST_PANELS or len(priced) > _MOST_PANELS:
        warn(f"the picture shows at most {_MOST_PANELS} controls and {_MOST_PANELS} states. Plot others by name.")
    efforts = [name for name in priced if name in {fleet.effort for fleet in spec.fleets.values()}]
    stocks = [name for name in priced if name not in efforts][:_MOST_PANELS]
    rows = _in_rows(controls[:_MOST_PANELS] + [_over_indices(paths, name, priced[name])[0] for name in efforts[:6]])
    for pairs in _in_rows([_over_indices(paths, name, priced[name]) for name in stocks]):
        rows += map(list, zip(*pairs))
    return rows


def draw_paths(canvas: Canvas, paths: xr.Dataset, spec: Spec) -> str:
    """Returns what it drew, in words."""
    paths, objective = with_positions(paths), paths[unclashing_name(spec, "objective")]
    if objective.isnull().all():
        raise InputError("there is no path at this point, since none meets the conditions")
    rows, controls = _rows(paths, spec), paths.attrs["controls"].split()
    steady = {array.attrs["steady_of"]: array for array in paths.data_vars.values() if "steady_of" in array.attrs}
    points = np.arange(objective.size)[spread(objective.size, _MOST_LINES)]
    colours, times, handles = line_colours(canvas, len(points)), paths["time"], []
    for row, axes in zip(rows, canvas.grid([[1] * len(row) for row in rows], [_ROW_HEIGHT] * len(rows))):
        for array, ax in zip(row, axes):
            values = array.transpose("time", ...).values.reshape(times.size, -1)
            style = {"drawstyle": "steps-post" if array.name in controls else "default", "linewidth": 1.2}
            for point, colour in zip(points, colours):
                (line,) = ax.plot(times, values[:, point], color=colour, **style)
                handles += [line] if objective.ndim else []
                line.set_label(point_name(objective, objective.dims, point))
                if array.name in steady and np.isfinite(level := steady[array.name].values.flat[point]):
                    ax.axhline(level, **_STEADY | ({"color": colour} if objective.ndim else {}))
                    handles += ax.plot([], [], label="steady optimum of the fleets' rent", **_STEADY)
            is_price = array.name not in (*controls, *spec.states)
            if is_price:
                _leave_out_peaks(ax, values[:, points])
            words = "shadow price" if is_price else label(array.name, array.attrs, 22)
            ax.set(ylabel=words, xlim=(times[0], times[-1]))
            if row is rows[-1]:
                ax.set_xlabel(label("time", times.attrs))
    canvas.legend(handles, f"{len(points)} of {objective.size}" if len(points) < objective.size else None)
    aim = f"most {paths.attrs['maximize']}" if "maximize" in paths.attrs else f"least {paths.attrs['minimize']}"
    is_unsure = (paths[unclashing_name(spec, "converged")] < objective.notnull()).any()
    return f"the path to the {aim}" + ("; the search did not converge" if is_unsure else "")
