"""`sweep` and `simulate`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError, positive
from .._files.destination import PICTURES, PathLike, check_destination
from .._files.reading import result_to_return
from .._files.results import RESULT_SUFFIXES, save_result
from .._model.model import ModelLike, spec_of
from .._plots.api import plot as draw
from . import execute
from .plan import Plan, make_plan
from .values import evenly_spaced

if TYPE_CHECKING:
    import xarray as xr

_SAMPLES_IN_TIME = 1001


def check_picture(plan: Plan, picture: PathLike | None, out: PathLike | None, overwrite: bool) -> None:
    if picture is None:
        return
    path = check_destination(picture, overwrite, PICTURES)
    if out is not None and path == check_destination(out, True):
        raise InputError(f"{picture} is given for both the result and the plot")
    if not plan.grid.axes and plan.request.times is None:
        raise InputError("a plot needs an axis: give a range such as NAME=0:1:50, or times")


def sweep(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    t_end: float | None = None,
    rtol: float | None = None,
    dt: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    method: str | None = None,
    keep: str | Sequence[str] | None = None,
    points: Any = None,
    times: Any = None,
    all_equilibria: bool = False,
    attractor: bool = False,
    sensitivity: str | Sequence[str] | None = None,
    plot: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
    lazy: bool = False,
) -> xr.Dataset:
    """Runs the model at every combination of `values`, and finds the equilibrium that each run goes to.

    A number fixes a parameter. A list, or a range such as "0:1:100", makes it an axis. With `out`, results
    stream to that NetCDF file, which is then opened. With `lazy`, the variables are Dask arrays.
    """
    plan = make_plan(
        spec_of(model),
        values,
        t_end=t_end,
        rtol=rtol,
        dt=dt,
        max_step=max_step,
        max_steps=max_steps,
        method=method,
        keep=keep,
        points=points,
        times=times,
        all_equilibria=all_equilibria,
        attractor=attractor,
        sensitivity=sensitivity,
        chunk_size=chunk_size,
    )
    check_picture(plan, plot, out, overwrite)
    if out is not None:
        execute.to_file(plan, out, overwrite, workers, scheduler)
        dataset = result_to_return(out, lazy)
    elif not lazy:
        dataset = execute.in_memory(plan, workers, scheduler)
    elif workers is None and scheduler is None:
        dataset = execute.lazily(plan)
    else:
        raise InputError("a lazy result runs wherever Dask computes it, so it takes no workers or scheduler")
    if plot is not None:
        draw(dataset, out=plot, overwrite=overwrite)
    return dataset


def simulate(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    times: Any = None,
    t_end: float | None = None,
    rtol: float | None = None,
    dt: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    method: str | None = None,
    keep: str | Sequence[str] | None = None,
    points: Any = None,
    sensitivity: str | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Time series of the states and outputs, at `times` or at 1001 times from 0 to `t_end`.

    `out` may be a NetCDF file, a CSV file or a picture.
    """
    spec = spec_of(model)
    if times is None:
        times = evenly_spaced(0, spec.t_end if t_end is None else positive("t_end", t_end), _SAMPLES_IN_TIME)
    solver: dict[str, Any] = dict(t_end=t_end, rtol=rtol, dt=dt, max_step=max_step, max_steps=max_steps, method=method)
    plan = make_plan(
        spec, values, times=times, keep=keep, points=points, sensitivity=sensitivity, equilibrium=False, **solver
    )
    if isinstance(out, str | os.PathLike) and Path(out).suffix.lower() == ".nc":
        execute.to_file(plan, out, overwrite, workers, scheduler)
        return result_to_return(out)
    path = None if out is None else check_destination(out, overwrite, (*RESULT_SUFFIXES, *PICTURES))
    dataset = execute.in_memory(plan, workers, scheduler)
    if path and path.suffix.lower() in PICTURES:
        draw(dataset, out=path, overwrite=overwrite)
    elif path:
        save_result(dataset, path)
    return dataset
