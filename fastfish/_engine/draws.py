"""Reads the values that replicates take in turn, from a table or from the posterior of a fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, quoted, warn
from .._model.restart import Restart, known_in_last_step, last_name, restarted
from .._model.spec import Spec
from .._model.words import listing
from .._results.named import spec_in
from .._results.opening import opened
from .._xarray import xr
from .points import columns_of_table, did_you_mean


@dataclass(frozen=True)
class Draws:
    columns: dict[str, Array]
    is_fit: bool = False
    fixed: dict[str, float] = field(default_factory=dict)  # in the fit. Its estimates hold only with these values.
    restart: Restart | None = None  # of a state-space fit. The columns then have its last states too.

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))


def _known_values(spec: Spec, fit: xr.Dataset, saved: dict[str, xr.DataArray]) -> dict[str, tuple[bool, ...]]:
    """Returns the elements of the last step's random values that the forecast can take from the fit."""
    time, fitted = float(fit.attrs["last_time"]), spec_in(fit)
    known = {}
    for name, elements in known_in_last_step(fitted, time).items() if fitted else ():
        if not spec.time_step or name not in (*spec.definitions, *spec.outputs):
            warn(f"the data have told {name} at {time:g}, but {spec.name} has no such yearly value to take it")
        elif name not in saved or np.isnan(saved[name].values.reshape(len(saved[name]), -1)[:, elements]).any():
            warn(
                f"the data have told {name} at {time:g}, but this fit has not saved it, so it is drawn afresh and the "
                "first years of the forecast are wrong. If an earlier release made the fit, make it again."
            )
        else:
            known[name] = tuple(elements.tolist())
    return known


def _last_values(spec: Spec, fit: xr.Dataset) -> tuple[Restart, dict[str, Array]]:
    """Returns how runs go on from a state-space fit, and the draws of each element that they begin with."""
    saved = {array.attrs["last_of"]: array for array in fit.data_vars.values() if "last_of" in array.attrs}
    time = float(fit.attrs["last_time"])
    if not (states := tuple(name for name in spec.states if name in saved)):
        raise InputError(f"the fit has none of the states of {spec.name}, so runs cannot go on from it")
    if others := [name for name in spec.states if name not in saved]:
        warn(f"the fit has no state {listing(others)}, so that begins at {time:g} with its own start")
    if spec.time_step and abs((steps := (time - spec.t_start) / spec.time_step) - round(steps)) > 1e-6:
        raise InputError(f"the fit ends at {time:g}, which is between two steps of {spec.name}")
    known = _known_values(spec, fit, saved)
    for name in (*states, *known):
        labels = [[*map(str, fit[dim].values)] for dim in saved[name].dims[1:]]
        if labels != [[*map(str, index.coordinate)] for index in spec.names.indices_of(name)]:
            raise InputError(f"in the fit, {name} has other indices than {spec.names.declaration(name)} has here")
    restart = Restart(time, states, tuple(known.items()))
    names = restarted(spec, restart).names
    columns = dict[str, Array]()
    for name in (*states, *known):
        values = saved[name].values.reshape(len(saved[name]), -1)
        values = np.where(known[name], values, 0.0) if name in known else values
        columns.update(zip(names.elements(last_name(spec, name)), map(np.ascontiguousarray, values.T)))
    return restart, columns


def _is_along_draws(dims: Sequence[Any]) -> bool:
    return [str(dim).rstrip("_") for dim in dims] == ["draw"]


def _from_result(spec: Spec, source: Any) -> Draws:
    """Of a fit, only the estimated parameters are taken, since the derived ones follow."""
    with opened(source) as result:
        along = {str(name): column.values for name, column in result.variables.items() if _is_along_draws(column.dims)}
        attrs = result.attrs
        restart, last_values = _last_values(spec, result) if "last_time" in attrs and along else (None, {})
    fixed = {}
    if "estimated" in attrs:
        if not along:
            raise InputError("the fit has no draws. Make it again with --posterior N.")
        along = {name: along[name] for name in attrs["estimated"].split()}
        if strange := [name for name in along if not spec.is_parameter(name)]:
            warn(f"the model has no parameter {listing(strange)}, so those draws are not used")
        names = (name for name in attrs["set_parameters"].split() if spec.is_parameter(name))
        fixed = {name: float(attrs[f"parameter_{name}"]) for name in names}
    if not (along := {name: values for name, values in along.items() if spec.is_parameter(name)}):
        raise InputError("the draws have no parameter of the model along a dimension `draw`")
    return Draws(columns_of_table(spec, along, "draws")[0] | last_values, "estimated" in attrs, fixed, restart)


def read_draws(spec: Spec, draws: Any, sheet: str | None = None) -> Draws:
    """Returns the columns that name parameters. In a result, those are the variables along the dimension `draw`."""
    is_netcdf = isinstance(draws, str | os.PathLike) and str(draws).lower().endswith(".nc")
    is_fit = isinstance(draws, dict) and hasattr(draws, "dataset")
    if is_netcdf or hasattr(draws, "data_vars") or is_fit:
        return _from_result(spec, draws)
    columns, others = columns_of_table(spec, draws, "draws", sheet)
    for header in (header for header, _ in others if header):
        warn(f"column {quoted(header)} of the draws names no parameter, so it is not used.{did_you_mean(spec, header)}")
    return Draws(columns)
