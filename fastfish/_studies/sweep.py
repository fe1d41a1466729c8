"""`sweep` and `simulate`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._engine import execute
from .._engine.picture_times import picture_times, warn_of_missed_events
from .._engine.plan import Plan, make_plan
from .._engine.sampling import REPLICATES
from .._errors import InputError
from .._files.destination import PICTURES, PathLike, check_destination, claimed
from .._model.model import ModelLike, spec_of
from .._options.table import Options, documents_options
from .._plots.api import draw_fan, draw_result
from .._plots.canvas import check_picture
from .._results.opening import load
from .._results.saving import RESULT_SUFFIXES, save_result
from .._xarray import xr

_RUNS_IN_A_FAN = 3


def _check_curves(plan: Plan) -> None:
    from .._branches.curves import span_of

    axes = [axis for axis in plan.grid.axes if axis.size > 1][:2]
    sampling = plan.request.sampling
    if len(axes) < 2 or any(axis.name not in axis.columns for axis in axes) or plan.request.times is not None:
        raise InputError(
            "curves are drawn on a map of two parameters, so give two ranges, and no table of points or times"
        )
    if sampling and sampling.draws:
        raise InputError("curves need one value of each parameter, so they cannot go with draws")
    ranges = {axis.name: (axis.columns[axis.name].min(), axis.columns[axis.name].max()) for axis in axes}
    others = {
        name: float(column[0]) for axis in plan.grid.axes for name, column in axis.columns.items() if name not in ranges
    }
    span_of(plan.spec, plan.grid.fixed | others, ranges)


def plan_sweep(model: ModelLike, values: Mapping[str, Any] | None, options: Options) -> Plan:
    spec = spec_of(model)
    # Before the plan, for which random runs take a while to find their step.
    check_picture(options.plot, options)
    if options.out is not None:
        execute.check_output(options)
    plan = make_plan(spec, values, options)
    if options.plot is not None:
        if options.out is not None and check_destination(options.plot, True) == check_destination(options.out, True):
            raise InputError(f"{options.plot} is given for both the result and the plot")
        if not plan.grid.axes and options.times is None and not any(map(plan.trailing, plan.variables)):
            raise InputError("a plot needs an axis: give a range such as NAME=0:1:50, or times")
    if options.curves:
        _check_curves(plan)
    return plan


@documents_options
def sweep(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    t_end: float | None = None,
    accuracy: float | None = None,
    rtol: float | None = None,
    dt: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    method: str | None = None,
    keep: str | Sequence[str] | None = None,
    refine: bool = False,
    points: Any = None,
    times: Any = None,
    all_equilibria: bool = False,
    attractor: bool = False,
    sensitivity: str | Sequence[str] | None = None,
    replicates: int | None = None,
    seed: int = 0,
    draws: Any = None,
    sheet: str | None = None,
    quantiles: Any = None,
    each_replicate: bool = False,
    plot: PathLike | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    cmap: Any = None,
    levels: Any = None,
    curves: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
    lazy: bool = False,
) -> xr.Dataset:
    """Runs the model at every combination of values, and finds the equilibrium that each run goes to.

    Parameters
    ----------
    out : path, optional
        A NetCDF file to stream the results to. An interrupted sweep to it goes on where it stopped.

    Returns
    -------
    xarray.Dataset
        End states, equilibria, stability and regimes, with one dimension for each axis.

    Examples
    --------
    >>> result = ff.sweep("prawn", {"E": [1, 4], "sigma": 2.5})
    >>> result.x1_eq.values.round(2).tolist()
    [26.32, 0.0]
    """
    options = Options.given(locals())
    plan = plan_sweep(model, values, options)
    if out is not None:
        execute.to_file(plan, options)
        dataset = load(out, lazy=lazy)
    elif not lazy:
        dataset = execute.in_memory(plan, options)
    elif refine:
        raise InputError(
            "refine chooses its points as it goes, so the result cannot be lazy unless it has a file: out="
        )
    elif workers is None and scheduler is None:
        dataset = execute.lazily(plan)
    else:
        raise InputError("a lazy result runs wherever Dask computes it, so it takes no workers or scheduler")
    if plot is not None:
        draw_result(dataset, options, plot)
    return dataset


@documents_options
def simulate(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    times: Any = None,
    t_end: float | None = None,
    accuracy: float | None = None,
    rtol: float | None = None,
    dt: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    method: str | None = None,
    keep: str | Sequence[str] | None = None,
    points: Any = None,
    sensitivity: str | Sequence[str] | None = None,
    replicates: int | None = None,
    seed: int = 0,
    draws: Any = None,
    sheet: str | None = None,
    quantiles: Any = None,
    each_replicate: bool = False,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    cmap: Any = None,
    levels: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Time series of the states and outputs.

    Parameters
    ----------
    out : path, optional
        A NetCDF file, a CSV file or a picture.
    times : str or array, optional
        The times to save; by default 1001 from the start to `t_end`, or each step of a yearly model.
    replicates : int, optional
        Runs for each point, of which statistics are saved; 0 runs the model without its noise. By default a random
        model has one run, or 200 for a picture.

    Returns
    -------
    xarray.Dataset
        With the dimension `time`, and one for each axis.

    Examples
    --------
    >>> decay = ff.Model.from_dict({"states": {"x": {"rate": "-x", "initial": 1}}})
    >>> ff.simulate(decay, times=[0, 1, 2]).x.values.round(3).tolist()
    [1.0, 0.368, 0.135]
    """
    options = Options.given(locals())
    spec = spec_of(model)
    is_drawn = isinstance(out, str | os.PathLike) and Path(out).suffix.lower() in PICTURES
    check_picture(out if is_drawn else None, options)
    if spec.is_random and replicates is None and draws is None and is_drawn:
        options = dataclasses.replace(options, replicates=REPLICATES)
    is_streamed = isinstance(out, str | os.PathLike) and Path(out).suffix.lower() == ".nc"
    if is_streamed:
        execute.check_output(options)
    with claimed(None if is_streamed else out, overwrite, (*RESULT_SUFFIXES, *PICTURES)) as path:
        plan = make_plan(spec, values, options, "simulate")
        if times is None and not is_drawn:
            warn_of_missed_events(plan)
        if out is not None and is_streamed:
            execute.to_file(plan, options)
            return load(out)
        dataset = execute.in_memory(plan, options)
        if path and is_drawn:
            _draw_runs(plan, dataset, options, picture_times(plan) if times is None else None)
        elif path:
            save_result(dataset, path)
    return dataset


def _draw_runs(plan: Plan, dataset: xr.Dataset, options: Options, finer_times: Any) -> None:
    if finer_times is not None:
        plan = plan.with_times(finer_times)
        dataset = execute.again(plan, options)
    if any(variable.extra == "quantile" for variable in plan.variables):
        draw_fan(dataset, execute.first_runs(plan, options, _RUNS_IN_A_FAN), options)
    else:
        draw_result(dataset, options, options.out)
