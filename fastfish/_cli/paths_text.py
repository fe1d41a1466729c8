"""The summary of best paths."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._model.words import unclashing_name
from .._results.named import index_dims, spec_in
from .._results.saving import plain_values
from .._xarray import xr
from .text import record_table, records, table

_SHOWN_TIMES = 12


def _gain(objective: float, constant: float) -> str:
    difference = abs(objective - constant)
    return f"{difference:.4g}" + (f", or {100 * difference / abs(constant):.3g} %" if constant else "")


def _shown_rows(controls: Array) -> Array:
    """Returns the first interval, the middle one, and those in which the controls change most."""
    moves = (np.abs(np.diff(controls, axis=1)) / np.ptp(controls, axis=1, keepdims=True).clip(1e-300)).sum(axis=0)
    return np.unique(
        [0, *(1 + np.argsort(-moves)[: min(_SHOWN_TIMES - 2, int((moves > 1e-3).sum()))]), len(moves) // 2]
    )


def as_lists(paths: xr.Dataset) -> dict[str, Any]:
    """Returns each variable as nested lists, in the order of its dimensions."""
    flat = ((str(name), one, plain_values(one.values, one.attrs)) for name, one in paths.variables.items())
    return {name: np.array(values, object).reshape(one.shape).tolist() for name, one, values in flat}


def summary(paths: xr.Dataset) -> str:
    spec = spec_in(paths)
    assert spec

    def own(name: str) -> xr.DataArray:
        return paths[unclashing_name(spec, name)]

    controls, aim = paths.attrs["controls"].split(), paths.attrs.get("maximize") or paths.attrs["minimize"]
    lines = [
        f"{spec.name}: the {'most' if 'maximize' in paths.attrs else 'least'} {aim} at t = {paths.attrs['t_end']:g}"
    ]
    if paths.attrs["conditions"]:
        lines.append(f"conditions: {paths.attrs['conditions']}; broken by at most {float(own('violation').max()):.3g}")
    if own("objective").ndim:
        names = [own(name).name for name in ("objective", "constant_objective", "converged", "rival")]
        rows = records(paths[names].drop_vars(index_dims(paths), errors="ignore"))
        lines += [record_table(rows, list(rows[0]))]
    else:
        objective, constant, rival = (own(f"{kind}objective").item() for kind in ("", "constant_", "rival_"))
        best_constants = ", ".join(f"{name} = {own(f'{name}_constant').item():.4g}" for name in controls[:6])
        at = _shown_rows(values := np.array([paths[name].values for name in controls]))
        columns = [[f"{x:.4g}" for x in row] for row in values[:8, at]]
        of_path = [("best path", f"{objective:.6g}"), ("converged", "yes" if own("converged") else "no")]
        if np.isnan(constant):
            of_path.append(("best constant", "none was found that meets the conditions"))
        else:
            of_path += [("best constant", f"{constant:.6g}, at {best_constants}"), ("gain", _gain(objective, constant))]
        of_path.append(("other paths", "none was found" if np.isnan(rival) else f"the best gives {rival:.6g}"))
        lines += [
            table(of_path),
            "",
            table([("t", *controls[:8]), *zip(paths["time"].values[at].tolist(), *columns)]),
            "",
        ]
    if "stocks" in (since := own("spending_time")).attrs:
        lines.append(
            f"The last years spend {since.attrs['stocks']}, from t = {float(since.min()):g}, as what is left at "
            "the end counts for too little. Use a later --t-end, or keep a stock with --where."
        )
    for name in (name for name in controls if (own(f"{name}_matters") < paths[name].notnull()).any()):
        lines.append(f"Where {name} has no effect, it keeps its last value; see {own(f'{name}_matters').name}.")
    if "noise" in paths.attrs:
        lines.append("The model is random, and was run without its noise.")
    return "\n".join(lines).rstrip()
