"""A checked sweep, ready to run: its grid, variables, chunks and metadata."""

import dataclasses
import hashlib
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Route

from .._errors import InputError, unknown, warn
from .._files.netcdf import Coordinate
from .._model.elements import Element, find_element
from .._model.parameters import parameter_name
from .._model.restart import Restart, restarted
from .._model.spec import Spec
from .._model.words import index_attributes, index_dimensions, unclashing_name
from .._options.table import Options
from .analyses import ANALYSES
from .analyses.all_equilibria import AllEquilibria
from .analyses.attractor import Attractor
from .analyses.base import Analysis, Tally, share
from .analyses.end_state import MISSED
from .batches import BATCHES
from .borders import first_spacing
from .cautions import of_late_events, of_narrow_windows, of_several_roots
from .choice import can_be_written_out, executor_for
from .draws import read_draws
from .ends import n_elements
from .grid import Chunks, Grid, make_grid
from .metadata import attributes, coordinates, solver_attributes
from .points import check_sheet, table_axis
from .remote import code_digest
from .replicates.step import chosen_step
from .request import Executor, Request, usual_times
from .sampling import sampling_of
from .timing import check_events, check_series_of_sweep
from .variables import Variable, category, described

# This many chunks are enough to share out and to resume from.
_CHUNKS = 24

# These keep a chunk small enough for memory.
_MOST_POINTS = 40_000
_MOST_VALUES_IN_A_CHUNK = 4_000_000

# The common path needs less memory for each point.
_MOST_POINTS_ON_COMMON_PATH = 80_000
# Below this many points, the Python around the kernels takes a good part of the time.
_PAYING_POINTS = 4096

# So it does below this many operations, where a pilot has counted those.
_PAYING_OPERATIONS = 4e9
# Chunks are smaller than that only so that there are this many.
_FEW_CHUNKS = 8


@dataclass(frozen=True)
class Plan:
    spec: Spec
    grid: Grid
    request: Request
    analyses: tuple[Analysis, ...]
    variables: tuple[Variable, ...]
    chunks: Chunks
    command: str
    chunk_size: int | None  # if the user gave one

    def dims(self, variable: Variable) -> tuple[str, ...]:
        extra = (unclashing_name(self.spec, variable.extra),) if variable.extra else ()
        time = ("time",) if variable.timed else ()
        axes = tuple(axis.name for axis in self.grid.axes)
        return time + extra + axes + tuple(index_dimensions(self.spec, variable.of))

    def trailing(self, variable: Variable) -> tuple[int, ...]:
        """Returns the part of a variable's shape that comes after the grid's: that of its indices."""
        return self.spec.names.shape(variable.of)

    def shape(self, variable: Variable, of_grid: tuple[int, ...]) -> tuple[int, ...]:
        return self.leading(variable) + of_grid + self.trailing(variable)

    def leading(self, variable: Variable) -> tuple[int, ...]:
        """Returns the part of a variable's shape that comes before the grid's."""
        options = self.request.options
        times = (len(options.times),) if variable.timed and options.times is not None else ()
        return times + ((len(self._extra(variable.extra)),) if variable.extra else ())

    def _extra(self, dimension: str) -> Array:
        sampling = self.request.sampling
        assert sampling
        is_quantile = dimension == "quantile"
        return np.array(sampling.quantiles) if is_quantile else np.arange(sampling.replicates, dtype=np.int32)

    def with_times(self, times: Array) -> "Plan":
        options = dataclasses.replace(self.request.options, times=times)
        request = dataclasses.replace(self.request, options=options, times=times - self.spec.t_start)
        return dataclasses.replace(self, request=request)

    def with_route(self, route: Route) -> "Plan":
        request = self.request.with_route(route)
        size = self.chunk_size or _chunk_points(self.spec, request, self.analyses, self.grid)
        return dataclasses.replace(self, request=request, chunks=Chunks.of_at_most(size, self.grid.shape))

    @property
    def n_bytes(self) -> int:
        return self.grid.size * sum(math.prod(self.shape(v, ())) * np.dtype(v.dtype).itemsize for v in self.variables)

    def coordinates(self) -> dict[str, Coordinate]:
        times = self.request.options.times if any(variable.timed for variable in self.variables) else None
        found = coordinates(self.spec, self.grid, times)
        for extra in {variable.extra for variable in self.variables if variable.extra}:
            about = described("share of the runs below" if extra == "quantile" else "number of the run")
            found[unclashing_name(self.spec, extra)] = unclashing_name(self.spec, extra), self._extra(extra), about
        for variable in self.variables:
            for name, index in index_dimensions(self.spec, variable.of).items():
                found[name] = name, index.coordinate, index_attributes(index)
        return found

    def attributes(self, tally: Tally | None = None) -> dict[str, Any]:
        """Returns the result's attributes. They count the missed points even when `keep` leaves out which those are."""
        missed = {"points_missing_accuracy": float(tally[MISSED])} if tally and tally[MISSED] else {}
        settings = {**solver_attributes(self.spec, self.request), **missed}
        if self.request.options.refine:
            settings["first_spacing"] = np.array(list(map(first_spacing, self.grid.axes)), np.int32)
        return attributes(self.spec, self.grid, self.command, settings)

    def summary(self, tally: Tally) -> list[str]:
        lines = [line for analysis in self.analyses for line in analysis.summary(self.spec, tally) if line]
        if self.request.options.refine:
            spacings = (f"{n} values of {axis.name}" for axis in self.grid.axes if (n := first_spacing(axis)) > 1)
            missed = f". A region smaller than the first spacing can be missed: {', '.join(spacings)}."
            is_filled = tally["computed"] < tally["points"]
            lines.append(f"refine: {share(tally['computed'], tally)} of the points were run{missed * is_filled}")
        if self.request.sampling and self.request.sampling.stops_early:
            lines.append("runs stop once they have crossed every limit, so failed_share has no later failures")
        return sorted(lines, key=lambda line: not line.startswith(" "))  # indented lines belong to the heading

    def warn_of(self, tally: Tally) -> None:
        for analysis in self.analyses:
            for message in analysis.warnings(self.spec, self.request.options, tally):
                warn(message)

    def fingerprint(self) -> str:
        """Returns a hash that is the same only for sweeps whose chunks can stand for each other."""
        names = [variable.name for variable in self.variables]
        options = self.request.options
        route = self.request.settings.route
        summary = (code_digest(), self.attributes(), names, options, route, self.grid.swept, self.chunks)
        digest = hashlib.sha256(repr(summary).encode())
        draws = self.request.sampling.draws.values() if self.request.sampling else ()
        for values in (options.times, *draws, *(c for axis in self.grid.axes for c in axis.columns.values())):
            digest.update(b"" if values is None else np.ascontiguousarray(values).data)
        return digest.hexdigest()[:32]


def _offered(spec: Spec, options: Options, analyses: Sequence[Analysis]) -> list[tuple[Analysis, Variable]]:
    found: list[tuple[Analysis, Variable]] = []
    for analysis in analyses:
        found += [(analysis, v) for v in analysis.variables(spec, options, [variable for _, variable in found])]
    return found


def _elements_to_keep(spec: Spec, keep: Sequence[str], variables: Sequence[Variable]) -> dict[str, Element]:
    """Returns the elements that some of the names stand for."""
    indexed = {v.name: spec.names.indices_of(v.of) for v in variables if v.of in spec.names.variables}
    names = {variable.name for variable in variables}
    found = {key: find_element(spec, key, indexed) for key in keep if key not in names}
    if strange := [key for key, element in found.items() if not element]:
        raise unknown("variable to keep", min(strange), [variable.name for variable in variables])
    return {key: element for key, element in found.items() if element}


def _as_kept(variables: Sequence[Variable], wholes: Collection[str], elements: Collection[Element]) -> list[Variable]:
    """Returns those of the variables that are kept whole, and the single elements of any."""
    kept = []
    for variable in variables:
        kept += [variable] if variable.name in wholes else []
        for element in (element for element in dict.fromkeys(elements) if element.whole == variable.name):
            name = f"{element.name}_" if element.name in wholes else element.name
            attrs = element.attributes(variable.attrs)
            kept.append(dataclasses.replace(variable, name=name, attrs=attrs, of="", element=element))
    return kept


def _chosen(spec: Spec, options: Options, command: str) -> tuple[list[Analysis], list[Variable], tuple[str, ...]]:
    """Returns the analyses that the kept variables need, those variables, and `keep` without subscripts."""
    of_command = [analysis for analysis in ANALYSES if analysis.in_simulate or command == "sweep"]
    possible = [analysis for analysis in of_command if analysis.applies(options)]
    asked = [analysis for analysis in possible if analysis.is_asked_for(options)]
    offered = _offered(spec, options, asked)
    others = [pair for pair in _offered(spec, options, possible) if pair[0] not in asked] if options.keep else []
    elements = _elements_to_keep(spec, options.keep, [variable for _, variable in offered + others])
    keep = tuple(dict.fromkeys(elements[key].whole if key in elements else key for key in options.keep))
    missing = set(keep).difference(variable.name for _, variable in offered)
    offered += [pair for pair in others if pair[1].name in missing]
    always = "status", unclashing_name(spec, "failed_share")
    kept = [variable for _, variable in offered if not keep or variable.name in (*keep, *always)]
    used = {name for variable in kept for name in (variable.name, variable.attrs.get("derivative_of"))}
    needed = {kind for analysis, v in offered if v.name in used for kind in (type(analysis), *analysis.needs)}
    analyses = [analysis for analysis in possible if type(analysis) in needed]
    for analysis in asked + analyses:
        analysis.check(spec, options)
    wholes = [key for key in (*options.keep, *always) if key not in elements]
    return analyses, _as_kept(kept, wholes, elements.values()) if elements else kept, keep


def _chunk_points(spec: Spec, request: Request, analyses: Sequence[Analysis], grid: Grid) -> int:
    options = request.options
    n = n_elements(spec, spec.states) * (1 + len(options.sensitivity)) + n_elements(spec, spec.outputs)
    per_point, least = BATCHES[request.executor].needs(spec, options, n)
    if options.replicates:
        # Random runs are reduced at each time, unless all are kept.
        is_reduced = spec.is_random and not options.each_replicate
        saved = 0 if options.times is None else len(options.times)
        rows = 4 * (n + len(spec.limits)) + len(grid.swept) + 4 + (0 if is_reduced else 3 * n * (saved + 3))
        per_point += max(options.replicates, 32) * rows // 2 + saved * n * (2 + len(options.quantiles or ()))
        return max(1, min(-(-grid.size // _FEW_CHUNKS), _MOST_VALUES_IN_A_CHUNK // per_point))
    memory = max(analysis.memory for analysis in analyses)
    route = request.settings.route
    most = _MOST_POINTS_ON_COMMON_PATH if route.common_steps else _MOST_POINTS
    fitting = min(_MOST_VALUES_IN_A_CHUNK // (per_point * memory), most)
    by_operations = int(_PAYING_OPERATIONS / (route.operations or math.inf))
    paying = min(max(_PAYING_POINTS, by_operations), -(-grid.size // _FEW_CHUNKS))
    return max(1, min(max(grid.size // _CHUNKS, paying, least), fitting))


def _computed_variable(spec: Spec, grid: Grid, options: Options, variables: Sequence[Variable]) -> Variable:
    """Returns the variable that `refine` adds. A sweep that it cannot serve is refused."""
    if not any(axis.name in axis.columns for axis in grid.axes):
        raise InputError("refine needs a grid, so give a range such as NAME=0:1:500")
    if options.each_replicate:
        raise InputError("refine needs one label for each point, so it cannot go with each_replicate")
    if not any(variable.is_category and variable.name in options.keep for variable in variables):
        raise InputError("refine follows the borders of a category, so name one in keep, as in --keep regime,stability")
    about = "whether the point was run, or took the categories of its neighbours"
    return category(unclashing_name(spec, "computed"), about, ("filled", "run"))


def _going_on(spec: Spec, restart: Restart, values: Mapping[str, Any] | None, options: Options) -> Spec:
    """Returns the model whose runs begin where a state-space fit ends."""
    for name in (spec.declaration_of(spec.names.canonical(str(key))) for key in values or ()):
        if name.endswith("_initial") and name.removesuffix("_initial") in restart.states:
            raise InputError(f"runs go on from the fit's states at {restart.time:g}, so {name} cannot be set")
    if options.times is not None and options.times[0] < restart.time:
        raise InputError(
            f"runs go on from the fit's states at {restart.time:g}, so the times cannot include {options.times[0]:g}. "
            "The fit itself has the earlier path."
        )
    return restarted(spec, restart)


def make_plan(spec: Spec, values: Mapping[str, Any] | None, options: Options, command: str = "sweep") -> Plan:
    wrt = tuple(parameter_name(spec, name) for name in options.sensitivity)
    check_sheet(options)
    draws = None if options.draws is None else read_draws(spec, options.draws, options.sheet)
    if draws and draws.restart:
        spec = _going_on(spec, draws.restart, values, options)
    if command == "simulate" and options.times is None:
        options = dataclasses.replace(options, times=usual_times(spec, options))
    sampling, options = sampling_of(spec, draws, dataclasses.replace(options, sensitivity=wrt), command)
    analyses, variables, keep = _chosen(spec, options, command)
    request = Request.of(spec, options := dataclasses.replace(options, keep=keep), sampling)
    if sampling and sampling.is_single:
        variables = [dataclasses.replace(variable, extra="") for variable in variables]
    names = [variable.name for variable in variables]
    has_table = options.points is not None
    if options.times is not None:
        names.append("time")
    grid = make_grid(spec, values, table_axis(spec, options.points, names, options.sheet) if has_table else None)
    if options.refine:
        variables.append(_computed_variable(spec, grid, options, variables))
    if draws:
        from_fit = {name: value for name, value in draws.fixed.items() if name not in grid.swept}
        grid = dataclasses.replace(grid, fixed={**from_fit, **grid.fixed})
    for name, uses in Counter([*names, *grid.swept, *spec.names.indices, *(["point"] if has_table else [])]).items():
        if uses > 1:
            raise InputError(f"the result has a variable {name!r} of its own, so rename {name!r} in the model")
    if sampling and (twice := set(sampling.draws).intersection([*grid.swept, *grid.fixed])):
        raise InputError(f"{min(twice)} is given both as a column of the draws and as a value")
    for name in (name for name in wrt if name not in (*grid.swept, *grid.fixed)):
        for element in (other for other in (*grid.swept, *grid.fixed) if spec.declaration_of(other) == name):
            raise InputError(
                f"{element} is set on its own, so it would not move with {name}. Name the elements of {name} instead."
            )
    drawn = sampling.draws if sampling else {}
    given: dict[str, Any] = grid.fixed | dict.fromkeys(grid.swept, np.ones(1)) | dict.fromkeys(drawn, np.ones((1, 1)))
    searches = any(isinstance(analysis, AllEquilibria) for analysis in analyses)
    observes = any(isinstance(analysis, Attractor) for analysis in analyses)
    asked = dataclasses.replace(options, all_equilibria=searches, attractor=observes)
    executor = executor_for(spec, asked, given)
    hands_over = executor == Executor.GRAPH and not sampling and can_be_written_out(spec)
    request = dataclasses.replace(request, executor=executor, hands_over=hands_over)
    check_events(spec, grid, request)
    check_series_of_sweep(spec, grid, request)
    for message in (*of_narrow_windows(spec, options), *of_several_roots(spec, {**grid.sample(8)[0], **drawn})):
        warn(message)
    if sampling and spec.is_random:
        step = chosen_step(spec, grid, request, options.workers)
        for message in of_late_events(spec, step) if executor == Executor.GRAPH else ():
            warn(message)
        request = dataclasses.replace(request, sampling=dataclasses.replace(sampling, step=step))
    chunks = Chunks.of_at_most(options.chunk_size or _chunk_points(spec, request, analyses, grid), grid.shape)
    return Plan(spec, grid, request, tuple(analyses), tuple(variables), chunks, command, options.chunk_size)
