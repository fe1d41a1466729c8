"""The coordinates and global attributes of a result."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._files.netcdf import Coordinate
from .._model.parameters import constant_elements
from .._model.spec import Spec
from .._version import __version__
from .grid import Grid
from .request import Request, end_of
from .sampling import Sampling
from .variables import describe, described

# A parameter with more elements than this is not listed in an attribute. The model's text has them all.
_MOST_LISTED = 1000

# The first format version that has each of these attributes.
_VERSIONS = {"replicates": 2, "nll_error": 6, "peels": 6, "first_spacing": 7, "axes": 8, "prcc": 8, "controls": 10}


def coordinates(spec: Spec, grid: Grid, times: Array | None = None) -> dict[str, Coordinate]:
    found: dict[str, Coordinate] = {}
    if times is not None:
        found["time"] = "time", times, described("model time", spec.time_unit)
    for axis in grid.axes:
        if axis.name not in axis.columns:
            found[axis.name] = (axis.name, np.arange(axis.size, dtype=np.int32), {"long_name": "row of the table"})
        found.update((name, (axis.name, values, describe(spec, name))) for name, values in axis.columns.items())
        found.update((name, (axis.name, values, {"long_name": name})) for name, values in axis.labels.items())
    return found


def attributes(spec: Spec, grid: Grid, command: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    drawn = [key.removeprefix("draws_") for key in settings if key.startswith("draws_")]
    shared = grid.shared_values(spec, drawn)
    varied = {*grid.swept, *drawn}
    values: dict[str, Any] = {
        name: shared.get(name, q.source) for name, q in spec.parameters.items() if name not in varied
    }
    for name, elements in constant_elements(spec, grid.fixed, varied).items():
        if name not in varied and not elements.mask.any() and len(elements) <= _MOST_LISTED:
            values[name] = elements.data
    values.update(grid.fixed)
    return {
        "Conventions": "CF-1.8",
        "title": spec.description or spec.name or command,
        "source": f"fastfish {__version__}",
        "history": f"fastfish {command}",
        "format_version": np.int32(
            max(spec.format_version, *(v for key, v in _VERSIONS.items() if key in settings), 1)
        ),
        "model_name": spec.name,
        "model": spec.text,
        **({"t_start": spec.t_start} if spec.t_start else {}),
        **settings,
        "set_parameters": " ".join(grid.fixed),
        **{f"parameter_{name}": value for name, value in values.items()},
    }


def _sampling_attributes(sampling: Sampling) -> dict[str, Any]:
    of_sampling = {"replicates": np.int32(sampling.replicates), "seed": str(sampling.seed)}
    draws = {f"draws_{k}": v for k, v in sampling.draws.items()}
    return {**of_sampling, **({"dt": sampling.step} if sampling.step else {}), **draws}


def _shortcuts(request: Request) -> list[str]:
    """Returns words for what the pilot has chosen that bears on the saved numbers."""
    route = request.settings.route
    sampling = request.sampling
    has_fixed_steps = request.settings.dt or route.fixed_steps
    taken = {
        "single_precision": bool(sampling and sampling.in_single_precision or route.is_single and has_fixed_steps),
        "fixed_steps": bool(route.fixed_steps),
        "no_logarithms": route.avoids_logarithms,
        "early_stops": bool(sampling and sampling.stops_early),
        "rough_ends": route.is_for_labels,
    }
    return [word for word, is_taken in taken.items() if is_taken]


def solver_attributes(spec: Spec, request: Request) -> dict[str, Any]:
    settings = request.settings
    of_sampling = _sampling_attributes(request.sampling) if request.sampling else {}
    shortcuts = {"shortcuts": " ".join(words)} if (words := _shortcuts(request)) else {}
    if spec.time_step:
        accuracy = {"accuracy": settings.accuracy} if settings.accuracy else {}
        of_sampling.pop("dt", None)
        of_steps = {"t_end": end_of(spec, request.options), "time_step": spec.time_step}
        return {**of_steps, **accuracy, **shortcuts, **of_sampling}
    return {
        "t_end": end_of(spec, request.options),
        "method": settings.route.first_method or settings.method,
        **({"accuracy": settings.accuracy} if settings.accuracy else {}),
        **({"dt": settings.dt} if settings.dt else {"rtol": settings.route.first_rtol or settings.rtol}),
        **({"max_step": settings.max_step} if math.isfinite(settings.max_step) else {}),
        "max_steps": float(settings.max_steps),
        **shortcuts,
        **of_sampling,
    }
