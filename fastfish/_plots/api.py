"""Chooses the picture that suits a variable and its axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._errors import InputError, unknown, warn
from .._files.destination import PathLike
from .._model.words import listing, unclashing_name
from .._options.table import Options, documents_options
from .._results.elements import with_element
from .._results.named import axis_name, index_dims, spec_in
from .._results.opening import opened
from .._xarray import xr
from . import selection
from .canvas import Canvas, check_picture
from .regions import TooManyBasins, has_equilibria, is_category, is_start, regions_of
from .selection import Slice, extra_dimension, is_risk, spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES = 16

# An index with more labels than this is drawn as an axis, and not as a line for each.
_FEW_LABELS = 4


def _has_few_basins(dataset: xr.Dataset, starts: list[str]) -> bool:
    """Returns whether the starts lead to few enough equilibria for a map. With a conserved total, each has its own."""
    middle = {dim: size // 2 for dim, size in dataset.sizes.items() if dim not in (*starts, *index_dims(dataset))}
    try:
        regions_of(dataset.isel({**middle, **{dim: spread(dataset.sizes[dim], 64) for dim in starts}}), "basin")
    except TooManyBasins:
        return False
    return True


def default_variable(dataset: xr.Dataset, at: Mapping[str, Any]) -> str:
    indexed = [str(name) for name, array in dataset.data_vars.items() if index_dims(array)]
    if indexed and set(dataset.dims) <= {*index_dims(dataset), *at, extra_dimension(dataset, "quantile")}:
        return indexed[0]
    if risks := [str(name) for name, array in dataset.data_vars.items() if is_risk(array)]:
        return risks[0]
    if "replicates" in dataset.attrs:
        return str(min(dataset.data_vars, key=lambda name: name in indexed))
    spec = spec_in(dataset)
    # Under seasons, a stock that has died out is at rest too, which says less than its regime.
    seasonal = bool(spec and not spec.autonomous and "regime" in dataset and (dataset["regime"] >= 0).any())
    starts = [str(dim) for dim in dataset.dims if spec and is_start(spec, dim) and dim not in at]
    has_regimes = bool(spec and spec.autonomous and spec.dynamic) or seasonal
    can_have_basins = spec and has_regimes and starts and has_equilibria(dataset, spec)
    if can_have_basins and _has_few_basins(dataset, starts):
        return "basin"
    candidates = [] if seasonal else ["behaviour", "n_stable"]
    if seasonal or has_regimes:
        candidates.append("regime")
    for name in candidates:
        if name in dataset:
            return name
    return str(next((name for name in dataset.data_vars if name != "status"), "status"))


def _sobol(canvas: Canvas, dataset: xr.Dataset, variable: str | None) -> str:
    from .diagrams import prcc_bars, sobol_bars

    is_ranked = "prcc" in dataset.attrs
    ending = "_prcc_low" if is_ranked else "_total_conf"
    names = [str(name).removesuffix(ending) for name in dataset.data_vars if str(name).endswith(ending)]
    chosen = [name for name in names if variable in (None, name, f"{name}_first", f"{name}_total", f"{name}_prcc")]
    if not chosen:
        raise unknown("variable", variable, names)
    (prcc_bars if is_ranked else sobol_bars)(canvas, dataset, chosen)
    return "partial rank correlations" if is_ranked else "Sobol indices"


def _for_one_picture(dataset: xr.Dataset, names: list[str], at: Mapping[str, Any]) -> tuple[xr.Dataset, list[str]]:
    """Returns time series that can share their lines. Unless those can be the labels of one index, they are summed."""
    from .lines import MOST_LINES

    dims = {name: [dim for dim in index_dims(dataset[name]) if dim not in at] for name in names}
    used = {dim for its_dims in dims.values() for dim in its_dims}
    is_one_run = set(dataset[names[0]].dims) <= {"time", *index_dims(dataset), *at}
    if len(names) < 2 or (is_one_run and len(used) == 1 and dataset.sizes[min(used)] <= MOST_LINES):
        return dataset, sorted(names, key=lambda name: not dims[name])
    for name in (name for name in names if dims[name]):
        about = f"{dataset[name].attrs['long_name']}, summed over {listing(dims[name])}"
        total = dataset[name].sum(dims[name], skipna=False).assign_attrs(dataset[name].attrs, long_name=about)
        dataset = dataset.assign({name: total})
    return dataset, names


def _draw(canvas: Canvas, view: Slice, names: list[str], elasticity: bool) -> None:
    from . import lines, maps

    data, name = view.data, names[0]
    if len(view.dims) == 2 and view.dims[0] not in ("time", *index_dims(data)) and "index" in data[view.dims[1]].attrs:
        is_few_along_many = data.sizes[view.dims[0]] <= _FEW_LABELS < data.sizes[view.dims[1]]
        view = Slice(data := data.transpose(*view.dims[::-1], ...), view.dims[::-1]) if is_few_along_many else view
    arrays = [selection.elasticity(data, name)] if elasticity else [data[name] for name in names if name in data]
    regions = regions_of(data, name) if is_category(data, name) else None
    across = data[view.dims[0]]
    if not regions and "time" not in view.dims and (replicate := extra_dimension(data, "replicate")) in view.dims:
        from .fans import histograms

        return histograms(canvas, arrays[0].transpose(..., replicate))
    if view.dims == ["point"]:
        spec = spec_in(data)
        along = [c for c in data.coords.values() if c.dims == ("point",)]
        columns = [column for column in along if spec and spec.is_parameter(str(column.name))]
        if len(columns) > 1:
            return maps.scatter(canvas, data, columns[0], columns[1], regions or arrays[0])
        across = columns[0] if columns else across
    if regions:
        return maps.region_map(canvas, view, regions) if len(view.dims) > 1 else lines.bands(canvas, across, regions)
    few = arrays[0].size // across.size <= lines.MOST_LINES
    if across.name == "time":
        up = data[view.dims[-1 if len(view.dims) < 2 else 1]]
        is_along_index = "index" in up.attrs and "labels" not in up.attrs and up.size > _FEW_LABELS
        is_family = (few and not is_along_index) or len(arrays) > 1 or "point" in view.dims
    else:
        is_family = few and all("labels" in data[dim].attrs or "index" in across.attrs for dim in view.dims[1:])
    if len(view.dims) == 1 or is_family:
        return lines.lines(canvas, data, across, arrays)
    return maps.heat_map(canvas, view, arrays[0])


@documents_options
def plot(
    result: xr.Dataset | PathLike,
    variable: str | None = None,
    at: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    elasticity: bool = False,
    kobe: str | Sequence[str] | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    cmap: Any = None,
    levels: Any = None,
    curves: bool = False,
    ax: Any = None,
    overwrite: bool = False,
) -> Figure:
    """Draws a category as regions and a number as a heat map. One axis gives a line, and a third gives panels.

    Parameters
    ----------
    variable : str, optional
        What to draw. "basin" tells the equilibria of different starts apart.
        Of a fit, a series, an estimate, a state or an output.
    at : mapping, optional
        Picks the nearest slice of each axis that it names.
    out : path, optional
        A .png, .svg or .pdf file.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ff.plot(ff.sweep("prawn", {"E": "0:5:9", "sigma": "0:4:9"})).get_suptitle()
    'prawn: regime'
    """
    options = Options.given(locals())
    if out is not None:
        check_picture(out, options)
    return draw_result(result, options, out, variable, at)


def draw_result(
    result: xr.Dataset | PathLike,
    options: Options,
    out: PathLike | None,
    variable: str | None = None,
    at: Mapping[str, Any] | None = None,
) -> Figure:
    with Canvas(options) as canvas:
        with opened(result) as dataset:
            at = {axis_name(dataset, name): value for name, value in (at or {}).items()}
            if variable and dataset.attrs.get("history") != "fastfish fit":
                dataset, variable = with_element(dataset, variable)
            about = _drawn(canvas, dataset, variable, at, options)
            title = ": ".join(filter(None, [dataset.attrs.get("model_name", ""), about]))
            canvas.finish(title, _failed_runs(dataset, at))
        canvas.save(out)
    return canvas.figure


def _failed_runs(dataset: xr.Dataset, at: Mapping[str, Any]) -> str:
    """Returns a note on the share of replicates that failed, which no statistic shows by itself; or nothing."""
    spec = spec_in(dataset)
    if not spec or "replicates" not in dataset.attrs or (name := unclashing_name(spec, "failed_share")) not in dataset:
        return ""
    shares = selection.picked(dataset, at)[name].values
    if not shares.max() > 0:
        return ""
    percent = "under 1 %" if shares.max() < 0.01 else f"{100 * shares.max():.0f} %"
    return f"{percent} of the runs failed or ran out" + (" at the worst point" if shares.min() < shares.max() else "")


def _fan_names(dataset: xr.Dataset, variable: str | None, at: Mapping[str, Any]) -> list[str]:
    """Returns the variables to draw as fans of quantiles over time. A sweep gets its map of risk instead."""
    quantile = extra_dimension(dataset, "quantile")
    has_risk = any(map(is_risk, dataset.data_vars.values()))
    is_sweep = dataset.attrs.get("history") == "fastfish sweep" and len(dataset.dims) - len(index_dims(dataset)) > 2
    is_map_of_risk = is_sweep and has_risk and not variable
    if quantile in at or "time" in at or is_map_of_risk:
        return []
    names = [str(name) for name, array in dataset.data_vars.items() if {"time", quantile} <= set(array.dims)]
    names = [name for name in names if variable in (None, name, name.removeprefix("quantile_"))]
    # Quantiles cannot be summed over an index, so all panels need the same indices.
    dims = {name: [dim for dim in index_dims(dataset[name]) if dim not in at] for name in names}
    return [name for name in names if dims[name] == min(dims.values(), key=len)][:_MOST_SERIES]


def draw_fan(statistics: xr.Dataset, runs: xr.Dataset, options: Options) -> None:
    from .fans import fans

    names = _fan_names(statistics, None, {})
    single_runs = []
    for key in names:
        runs, name = with_element(runs, key.removeprefix("quantile_"))
        single_runs.append(runs[name if name in runs else name[:-1]])
    with Canvas(options) as canvas:
        fans(canvas, [statistics[name] for name in names], single_runs)
        title = f"{statistics.attrs['model_name']}: {statistics.attrs['replicates']:,} runs"
        canvas.finish(title, _failed_runs(statistics, {}))
        canvas.save(options.out)


def _indexed_path(fit: xr.Dataset, variable: str | None) -> str | None:
    """Returns the path with indices that a name stands for, which is drawn as any other result's would be."""
    paths = ((str(name), array) for name, array in fit.data_vars.items() if "path_of" in array.attrs)
    return next((name for name, array in paths if index_dims(array) and variable in (name, array.path_of)), None)


def _drawn(canvas: Canvas, dataset: xr.Dataset, variable: str | None, at: Mapping[str, Any], options: Options) -> str:
    """Returns what it drew, in words."""
    elasticity = options.elasticity
    if not dataset.data_vars:
        raise InputError("the result has no variables")
    spec = spec_in(dataset)
    command = dataset.attrs.get("history")
    if options.kobe and (command != "fastfish fit" or variable):
        raise InputError("kobe draws two outputs of a fit, and no other variable or result")
    if command == "fastfish fit" and (indexed := _indexed_path(dataset, variable)):
        return _drawn(canvas, dataset[[indexed]].assign_attrs(history=""), indexed, at, options)
    if command == "fastfish sobol":
        about = _sobol(canvas, dataset, variable)
    elif command == "fastfish bifurcations" and spec:
        from .curves import draw_plane_of_curves

        if variable or at or elasticity:
            raise InputError("curves of bifurcations have one picture, with no variable, slice or elasticity to choose")
        draw_plane_of_curves(canvas, dataset, spec)
        about = "bifurcations"
    elif command == "fastfish control" and spec and not variable and "time" not in at:
        from .paths import draw_paths

        about = draw_paths(canvas, selection.picked(dataset, at), spec)
    elif command == "fastfish fit" and spec:
        from .fits import draw_fit
        from .saved_fit import SavedFit

        if at or elasticity:
            raise InputError("a fit has no slices or elasticities. Name a series or an estimate to draw it alone.")
        about = draw_fit(canvas, SavedFit(dataset, spec), variable, options.kobe)
    elif (names := _fan_names(dataset, variable, at)) and not elasticity:
        from .fans import fans

        narrowed = selection.picked(dataset, at)
        fans(canvas, [narrowed[name] for name in names])
        about = ", ".join(f"{k} = {selection.value_words(narrowed.expand_dims(k)[k], 0)}" for k in at)
    else:
        known = list(map(str, dataset.data_vars))
        if spec and has_equilibria(dataset, spec):
            known.append("basin")
        series = [name for name in known if name in dataset and "time" in dataset[name].dims and "time" not in at]
        if any(map(is_risk, dataset.data_vars.values())):
            series = []
        names = [variable] if variable else series[:_MOST_SERIES] or [default_variable(dataset, at)]
        if names[0] not in known:
            raise unknown("variable", names[0], known)
        is_basin = names[0] not in dataset
        if not is_basin:
            dataset, names = _for_one_picture(dataset, names, at)
        view = selection.select(dataset, f"{spec and spec.dynamic[0]}_eq" if is_basin else names[0], at, not is_basin)
        if not variable and len(series) > _MOST_SERIES:
            view.notes.append(f"the first {_MOST_SERIES} of {len(series)} variables")
            warn(
                f"the picture shows the first {_MOST_SERIES} of {len(series)} variables. "
                f"Choose others with --keep, or plot one by its name, such as {series[_MOST_SERIES]}."
            )
        _draw(canvas, view, names, elasticity)
        about = ", ".join([*names[: len(names) == 1 and not elasticity], *view.notes])
    return about
