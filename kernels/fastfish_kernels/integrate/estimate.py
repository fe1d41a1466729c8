"""Errors of whole runs, relative to the sizes that the promise is measured against."""

import numpy as np

from ..arrays import Array
from ..compiler.elementary import copysign
from ..compiler.formulas import Formulas
from ..compiler.program import Map, traced_once
from ..compiler.trace import Inputs, Value, greater, largest, total, where
from .bound import LINEAR
from .equations import Equations, Kind
from .runs import Settings, Status
from .trial import Problem, Trial, flattened, saved_times

# A value is held to its own size plus this share of its peak.
PEAK_SHARE = 1e-3

# At checkpoints, runs need only show that they go the same way. They are held to this share of their peaks.
_PASSING_SHARE = 0.03

# Step control gives an error as little as a quarter of its weight.
_WEIGHED = 4.0

# An output that never exceeds this share of its terms is zero but for rounding.
_ROUNDING = 1e-12


def _spread(formulas: Formulas, t: Value, y: list[Value], errors: list[Value], p: list[Value]) -> list[Value]:
    """How far errors of these sizes can move each result."""
    centre, read = formulas(t, y, p), [j for j in formulas.reads(range(len(formulas.keys))) if j >= 0]
    moved = {j: formulas(t, [*y[:j], y[j] + errors[j], *y[j + 1 :]], p) for j in read}
    return [total(abs(moved[j][k] - c) for j in formulas.reads([k]) if j >= 0) for k, c in enumerate(centre)]


@traced_once
def _bounder(equations: Equations, outputs: Formulas, at_end: bool) -> Map:
    """At the end there is a bound for each state. For earlier times there is only the worst."""
    flow, inputs = equations.flow(), Inputs()
    n, t, p = len(flow.kinds), inputs.one("t"), inputs.rows("p", equations.n_parameters)
    values, peaks = (inputs.rows(name, n + len(outputs.keys)) for name in ("values", "peaks"))
    sizes = [abs(value) + greater(abs(value), peak) * PEAK_SHARE for value, peak in zip(values, peaks)]
    if at_end:
        y, bound = inputs.rows("y", n), inputs.rows("bound", n)
        moved = [a + (e if kind == Kind.LOG else copysign(e, a)) for kind, a, e in zip(flow.kinds, y, bound)]
        errors = [abs(a - b) for a, b in zip(flow.values(t, moved, p), flow.values(t, y, p))]
    else:
        worst = inputs.one("worst")
        errors = [size * worst * _WEIGHED for size in sizes[:n]]
    errors += _spread(outputs, t, values[:n], errors, p)
    shares = [error / (size + 1e-300) for error, size in zip(errors, sizes)]
    return Map("bound of the error", inputs, {"error": largest(where(s <= s, s, np.inf) for s in shares)})


def bounded_error(problem: Problem, trial: Trial, settings: Settings) -> Array:
    """Relative, and infinite where there is no bound."""
    count, times = len(trial.runs.t), saved_times(problem, settings)
    bound = trial.notes.get("bound", np.full((1, count), np.inf))
    holds = (bound[-1] < LINEAR) & (trial.runs.status == Status.OK)
    if not holds.any():
        return np.full(count, np.inf)
    t, values, p = flattened(times, trial.values, problem.p)
    if at_end := times[0] == settings.span:
        of_trial = {"peaks": peaks_of(trial), "y": trial.runs.y, "bound": bound[:-1]}
    else:
        of_trial = {"peaks": np.tile(peaks_of(trial), len(times)), "worst": np.tile(bound[-1], len(times))}
    program = _bounder(problem.equations, problem.output_formulas, bool(at_end))
    error = program({"t": t, "p": p, "values": values, **of_trial}, values.shape[1])["error"]
    return np.where(holds, error.reshape(-1, count).max(axis=0), np.inf)


def _differences(a: Array, b: Array, floor: Array) -> Array:
    """The worst for each point. What is missing or infinite in one must be so in the other."""
    shares = np.abs(a - b)
    shares /= np.abs(a) + (floor[:, None] + 1e-300)
    worst = shares.max(axis=(0, 1), initial=0.0)
    if len(odd := np.flatnonzero(np.isnan(worst))):
        a, b, shares = a[..., odd], b[..., odd], shares[..., odd]
        alike = (a == b) | np.isnan(a) & np.isnan(b)
        worst[odd] = np.where(alike, 0.0, np.nan_to_num(shares, nan=np.inf)).max(axis=(0, 1))
    return worst


def peaks_of(trial: Trial) -> Array:
    """No more than the true ones."""
    peaks, n = np.fmax.reduce(np.abs(trial.values), axis=1), len(trial.passing)
    for sizes in (np.abs(trial.runs.initial), np.fmax.reduce(np.abs(trial.passing), axis=1), trial.notes["peaks"]):
        np.fmax(peaks[: len(sizes)], sizes, out=peaks[: len(sizes)])
    # Tangents keep theirs in other coordinates.
    for i in (i for i in range(n) if trial.runs.equations.flow().kinds[i] == Kind.SIGNED):
        np.fmax(peaks[i], trial.runs.peak[i], out=peaks[i])
    return np.where(peaks < np.inf, peaks, 0.0)


def rounding_floor(problem: Problem, trial: Trial, settings: Settings) -> Array:
    """For each output that is nothing but the rounding of its terms, the size of those."""
    peaks, n = peaks_of(trial), len(problem.initial)
    floor, outputs = np.zeros(peaks.shape), problem.output_formulas
    if outputs.keys:
        centre, terms = outputs.evaluate(settings.span, peaks[:n], problem.p), floor[n:]
        for j in (j for j in outputs.reads(range(len(outputs.keys))) if j >= 0):
            moved = peaks[:n] * (1 + 1e-6 * (np.arange(n) == j))[:, None]
            terms += 1e6 * np.abs(outputs.evaluate(settings.span, moved, problem.p) - centre)
    return np.where(peaks < _ROUNDING * floor, floor, 0.0)


def disagreement(fine: Trial, other: Trial, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Relative differences: of what is saved, and at the checkpoints that both have."""
    peaks, shared = peaks_of(fine), min(fine.passing.shape[1], other.passing.shape[1])
    saved = _differences(fine.values, other.values, peaks * PEAK_SHARE + floor)
    saved = np.fmax(saved, np.abs(fine.runs.t - other.runs.t) / fine.runs.t)
    saved[fine.runs.status != other.runs.status] = np.inf
    n = len(fine.passing)
    return saved, _differences(fine.passing[:, :shared], other.passing[:, :shared], peaks[:n] * _PASSING_SHARE)


def near_zero(fine: Trial, other: Trial) -> Array:
    """A state that swings through zero has the error of its whole swing there, even if two runs agree on it."""
    kinds = fine.runs.equations.flow().kinds
    if len(signed := [i for i in fine.runs.equations.flow().drivers if kinds[i] == Kind.SIGNED]) < 2:
        return np.zeros(len(fine.runs.t))
    values, peaks = fine.values[signed], peaks_of(fine)[signed, None] + 1e-300
    of_swing = np.fmax.reduce(np.abs(values - other.values[signed]) / peaks)
    return np.fmax.reduce(of_swing / (np.abs(values) / peaks + PEAK_SHARE), axis=(0, 1), initial=0.0)
