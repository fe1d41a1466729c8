"""A checked sweep, ready to run: its grid, variables, chunks and metadata."""

import dataclasses
import hashlib
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels.arrays import Array

from .._errors import InputError, unknown, whole
from .._files.netcdf import FORMAT_VERSION, Coordinate
from .._model.parameters import parameter_name
from .._model.spec import Spec
from .._version import __version__
from .grid import Chunks, Grid, make_grid
from .points import table_axis
from .remote import code_digest
from .request import Request, make_settings, read_times
from .values import name_list
from .variables import Variable, describe, described, result_variables

_MOST_VALUES_IN_A_CHUNK = 4_000_000


def coordinates(spec: Spec, grid: Grid, times: Array | None = None) -> dict[str, Coordinate]:
    found: dict[str, Coordinate] = {}
    if times is not None:
        found["time"] = "time", times, described("model time", spec.time_unit)
    for axis in grid.axes:
        if axis.name not in axis.columns:
            found[axis.name] = (
                axis.name,
                np.arange(axis.size, dtype=np.int32),
                {"long_name": "row of the table"},
            )
        found.update((name, (axis.name, values, describe(spec, name))) for name, values in axis.columns.items())
        found.update((name, (axis.name, values, {"long_name": name})) for name, values in axis.labels.items())
    return found


def attributes(spec: Spec, grid: Grid, command: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    shared = grid.shared_values(spec)
    values = {name: shared.get(name, q.source) for name, q in spec.parameters.items() if name not in grid.swept}
    return {
        "Conventions": "CF-1.8",
        "title": spec.description or spec.name or command,
        "source": f"fastfish {__version__}",
        "history": f"fastfish {command}",
        "format_version": np.int32(FORMAT_VERSION),
        "model_name": spec.name,
        "model": spec.text,
        **settings,
        "set_parameters": " ".join(grid.fixed),
        **{f"parameter_{name}": value for name, value in values.items()},
    }


def solver_attributes(request: Request) -> dict[str, Any]:
    settings = request.settings
    return {
        "t_end": settings.span,
        "method": settings.method,
        **({"dt": settings.dt} if settings.dt else {"rtol": settings.rtol}),
        **({"max_step": settings.max_step} if math.isfinite(settings.max_step) else {}),
        "max_steps": float(settings.max_steps),
    }


@dataclass(frozen=True)
class Plan:
    spec: Spec
    grid: Grid
    request: Request
    variables: tuple[Variable, ...]
    chunks: Chunks
    command: str

    def dims(self, variable: Variable) -> tuple[str, ...]:
        return ("time",) * variable.timed + tuple(axis.name for axis in self.grid.axes)

    def leading(self, variable: Variable) -> tuple[int, ...]:
        """The shape that comes before the grid's."""
        return (len(self.request.times),) if variable.timed and self.request.times is not None else ()

    @property
    def n_bytes(self) -> int:
        return self.grid.size * sum(math.prod(self.leading(v)) * np.dtype(v.dtype).itemsize for v in self.variables)

    def coordinates(self) -> dict[str, Coordinate]:
        return coordinates(self.spec, self.grid, self.request.times if any(v.timed for v in self.variables) else None)

    def attributes(self) -> dict[str, Any]:
        return attributes(self.spec, self.grid, self.command, solver_attributes(self.request))

    def fingerprint(self) -> str:
        """The same only for sweeps whose chunks can stand for each other."""
        names = [variable.name for variable in self.variables]
        summary = (code_digest(), self.attributes(), names, self.request.sensitivity, self.grid.swept, self.chunks)
        digest = hashlib.sha256(repr(summary).encode())
        for values in (self.request.times, *(c for axis in self.grid.axes for c in axis.columns.values())):
            digest.update(b"" if values is None else np.ascontiguousarray(values).data)
        return digest.hexdigest()[:32]


def _check_analyses(spec: Spec, request: Request) -> None:
    if (request.all_equilibria or request.attractor) and not spec.dynamic:
        raise InputError("no rate reads a state, so the model has only accumulators and no equilibria or attractor")
    if request.all_equilibria:
        require_autonomous(spec)


def require_autonomous(spec: Spec) -> None:
    if not spec.dynamic:
        raise InputError("no rate reads a state, so the model has only accumulators and no equilibria")
    if not spec.autonomous:
        raise InputError(
            f"the rates of {spec.name} depend on t, so it has no equilibria. "
            "A plain sweep finds the state that repeats with the seasons, and --attractor any other behaviour."
        )


def _narrow(spec: Spec, request: Request, keep: list[str]) -> tuple[Request, list[Variable]]:
    """Drops the variables that are not kept, and the work that only they need."""
    variables = result_variables(spec, request)
    if not keep:
        return request, variables
    for name in keep:
        if name not in (names := [variable.name for variable in variables]):
            raise unknown("variable to keep", name, names)
    without = dataclasses.replace(request, equilibrium=False, all_equilibria=False, attractor=False)
    if set(keep) <= {variable.name for variable in result_variables(spec, without)}:
        request = without
    return request, [variable for variable in variables if variable.name in (*keep, "status")]


def _chunk_points(spec: Spec, request: Request, grid: Grid) -> int:
    """Enough chunks to share out and to resume from, each small enough for memory and long enough to pay."""
    n = len(spec.states) * (1 + len(request.sensitivity)) + len(spec.outputs)
    per_point = 6 * n + len(spec.dynamic) ** 2 // 4 + (0 if request.times is None else len(request.times) * n)
    per_point *= 4 if request.all_equilibria or request.attractor else 1
    return max(1, min(max(grid.size // 24, 256), 40_000, _MOST_VALUES_IN_A_CHUNK // per_point))


def make_plan(
    spec: Spec,
    values: Mapping[str, Any] | None,
    *,
    points: Any = None,
    times: Any = None,
    keep: Any = None,
    equilibrium: bool = True,
    all_equilibria: bool = False,
    attractor: bool = False,
    sensitivity: Any = None,
    chunk_size: Any = None,
    **solver: Any,
) -> Plan:
    wrt = tuple(parameter_name(spec, name) for name in name_list(sensitivity))
    times = read_times(times)
    settings = make_settings(spec, times, derivatives=bool(wrt), **solver)
    request = Request(settings, times, equilibrium, all_equilibria, attractor, wrt)
    _check_analyses(spec, request)
    request, variables = _narrow(spec, request, name_list(keep))
    names = [variable.name for variable in variables] + ["time"] * (times is not None)
    grid = make_grid(spec, values, None if points is None else table_axis(spec, points, names))
    for name, uses in Counter([*names, *grid.swept, *["point"] * (points is not None)]).items():
        if uses > 1:
            raise InputError(f"the result has a variable {name!r} of its own, so rename {name!r} in the model")
    size = _chunk_points(spec, request, grid) if chunk_size is None else whole("chunk_size", chunk_size)
    command = "sweep" if equilibrium else "simulate"
    return Plan(spec, grid, request, tuple(variables), Chunks.of_at_most(size, grid.shape), command)
