"""Turns the bound that a run has carried into the error of what is saved, as the promise measures it."""

from collections.abc import Mapping

import numpy as np

from ...arrays import Array
from ...compiler.elementary import copysign
from ...compiler.formulas import Formulas
from ...compiler.program import Map, traced_once
from ...compiler.trace import Inputs, Value, greater, largest, total, where
from ..bound import LINEAR
from ..equations import Coordinate, Equations, Flow
from ..problem import Problem, flattened
from ..runs import Settings, Status
from .differences import PEAK_SHARE, peaks_of
from .trial import Trial

# The error norm of a step gives an error as little as a quarter of its weight.
_WEIGHED = 4.0


def _spread(formulas: Formulas, t: Value, y: list[Value], errors: list[Value], p: list[Value]) -> list[Value]:
    """Returns how far errors of these sizes can move each result."""
    centre = formulas(t, y, p)
    read = [j for j in formulas.reads(range(len(formulas.keys))) if j >= 0]
    moved = {j: formulas(t, [*y[:j], y[j] + errors[j], *y[j + 1 :]], p) for j in read}
    return [total(abs(moved[j][k] - c) for j in formulas.reads([k]) if j >= 0) for k, c in enumerate(centre)]


def _worst_share(
    outputs: Formulas, t: Value, p: list[Value], values: list[Value], sizes: list[Value], errors: list[Value]
) -> Value:
    """Returns the worst relative error of any state or output, given the errors of the states."""
    errors = [*errors, *_spread(outputs, t, values[: len(errors)], errors, p)]
    shares = [error / (size + 1e-300) for error, size in zip(errors, sizes)]
    return largest(where(s <= s, s, np.inf) for s in shares)


def _sizes(values: list[Value], peaks: list[Value]) -> list[Value]:
    return [abs(value) + greater(abs(value), peak) * PEAK_SHARE for value, peak in zip(values, peaks)]


def error_at_end(flow: Flow, outputs: Formulas, t: Value, p: list[Value], rows: Mapping[str, list[Value]]) -> Value:
    """Returns the worst relative error at the end of a run, where each state has a bound of its own.

    `rows` has the "values" and "peaks" of states and outputs, and "y" and its "bound" in the flow's coordinates.
    """
    y = rows["y"]
    moved = [a + (e if kind == Coordinate.LOG else copysign(e, a)) for kind, a, e in zip(flow.kinds, y, rows["bound"])]
    errors = [abs(a - b) for a, b in zip(flow.values(t, moved, p), flow.values(t, y, p))]
    return _worst_share(outputs, t, p, rows["values"], _sizes(rows["values"], rows["peaks"]), errors)


@traced_once
def _error_program(equations: Equations, outputs: Formulas, at_end: bool) -> Map:
    """Returns a program for the worst relative error. At the end each state has a bound; earlier, only the worst."""
    flow = equations.flow()
    inputs = Inputs()
    n = len(flow.kinds)
    t = inputs.one("t")
    p = inputs.rows("p", equations.n_parameters)
    rows = {name: inputs.rows(name, n + len(outputs.keys)) for name in ("values", "peaks")}
    if at_end:
        error = error_at_end(flow, outputs, t, p, rows | {name: inputs.rows(name, n) for name in ("y", "bound")})
    else:
        worst = inputs.one("worst")
        sizes = _sizes(rows["values"], rows["peaks"])
        error = _worst_share(outputs, t, p, rows["values"], sizes, [size * worst * _WEIGHED for size in sizes[:n]])
    return Map("bound of the error", inputs, {"error": error})


def bounded_error(problem: Problem, trial: Trial, settings: Settings) -> Array:
    """Returns the worst relative error of each point. It is infinite where the bound did not hold."""
    count = len(trial.runs.t)
    times = problem.saved_times(settings)
    bound = trial.notes.get("bound", np.full((1, count), np.inf))
    holds = (bound[-1] < LINEAR) & (trial.runs.status == Status.OK)
    if not holds.any():
        return np.full(count, np.inf)
    t, values, p = flattened(times, trial.values, problem.p)
    if at_end := times[0] == settings.span:
        of_trial = {"peaks": peaks_of(trial), "y": trial.runs.y, "bound": bound[:-1]}
    else:
        of_trial = {"peaks": np.tile(peaks_of(trial), len(times)), "worst": np.tile(bound[-1], len(times))}
    program = _error_program(problem.equations, problem.output_formulas, bool(at_end))
    error = program({"t": t, "p": p, "values": values, **of_trial}, values.shape[1])["error"]
    return np.where(holds, error.reshape(-1, count).max(axis=0), np.inf)
