"""Warnings of what in a model's formulas the check of accuracy cannot guard against."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastfish_kernels import Array, Column

from .._model.formula import Formula
from .._model.functions import CHOICES
from .._model.graph import binding_of
from .._model.series_use import series_at
from .._model.spec import Spec
from .._model.words import listing
from .._options.table import Options

# The roots of an equation are counted at so many values of its unknown, at so many times, and with the states at
# these multiples of their starts.
_VALUES = 64
_TIMES = 4
_MULTIPLES = (0.1, 0.5, 1.0)


def _parts(spec: Spec, formula: Formula, seen: set[str]) -> Iterator[Formula]:
    """Yields the formula and all within it, and within the definitions that it reads and that are not yet `seen`."""
    yield formula
    if formula.op in ("name", "element") and formula.value in spec.named_formulas and formula.value not in seen:
        seen.add(formula.value)
        yield from _parts(spec, spec.named_formulas[formula.value], seen)
    for argument in formula.args:
        yield from _parts(spec, argument, seen)


def _turning_states(spec: Spec, formula: Formula) -> set[str]:
    """Returns the states along which a formula turns back at some level, as (x - 5)^2 does."""

    def crossing_zero(part: Formula) -> set[str]:
        differences = (operand for operand in _parts(spec, part, set()) if operand.op == "sum" and "-" in operand.value)
        read = {name for operand in differences for name in spec.reads(operand)}
        return read & {*spec.dynamic} - {*spec.resting_states}

    found = set[str]()
    for part in _parts(spec, formula, set()):
        if part.op == "abs" or (part.op == "power" and part.args[1].op == "number" and not part.args[1].value % 2):
            found |= crossing_zero(part.args[0])
        elif part.op == "product":
            factors = [crossing_zero(operand) for sign, operand in zip(part.value, part.args) if sign == "*"]
            found |= {name for k, operand in enumerate(factors) for other in factors[:k] for name in operand & other}
    return found


def of_late_events(spec: Spec, step: float) -> Iterator[str]:
    """A flow's graph fires events only at the steps of its random runs. Noise hides that, but a timer drifts."""
    noisy = {name for name, state in spec.states.items() if state.noise}
    moving = {"t", *spec.states} - {*spec.resting_states}

    def is_late(condition: Formula) -> bool:
        comparisons = (part for part in _parts(spec, condition, set()) if part.op in CHOICES)
        read = (spec.reads(part.args[0]) | spec.reads(part.args[1]) for part in comparisons)
        return any(names & {*spec.states} and names & moving and not names & noisy for names in read)

    late = [repr(name) for name, event in spec.events.items() if event.when and is_late(event.when)]
    if late and not spec.time_step:
        yield (
            f"in random runs of this model, {listing(late)} can fire only at the end of a step, up to {step:g} late. "
            "Where each firing sets the time of the next, those errors add up. Use `every`, or try a smaller --dt."
        )


def of_narrow_windows(spec: Spec, options: Options) -> Iterator[str]:
    """All runs of the check can step over the same window, and then agree."""
    if spec.time_step or options.max_step or options.dt:
        return
    seen = set[str]()
    parts = (part for state in spec.states.values() for part in _parts(spec, state.formula, seen))
    sides = (side for part in parts for side in part.args[: 2 if part.op in CHOICES else part.op == "exp"])
    if states := sorted({name for side in sides for name in _turning_states(spec, side)}):
        yield (
            f"a rate has a window or a pulse around some level of {listing(states)}. If that is narrow, a step can "
            "leap it, and the check of accuracy cannot tell. Write a window as 4.9 < x < 5.1; or give a --max-step "
            "that is shorter than the time in which a run crosses it."
        )


def sampled_residuals(spec: Spec, given: Mapping[str, Column], point: int) -> dict[str, Array]:
    """Returns the residuals of each implicit definition at some times and states, by even steps through its range."""
    binding = binding_of(spec, {name: float(np.ravel(column)[point]) for name, column in given.items()})
    rows = binding.graph.rows
    axes = np.linspace(spec.t_start, spec.t_end, _TIMES, endpoint=False), _MULTIPLES, np.linspace(0, 1, _VALUES)
    times, multiples, shares = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    known: dict[int, Column] = {int(rows["t"][0]): times}
    known |= {draw.row: 0.5 for draw in binding.graph.draws if draw.kind == "uniform"}
    known |= {int(binding.graph.rows_of(name)[0]): series_at(series, times)[0] for name, series in spec.series.items()}
    for name in spec.states:
        known |= zip(rows[name].tolist(), np.outer(binding.values[rows[f"{name}_initial"]], multiples))
    found = dict[str, Array]()
    with np.errstate(all="ignore"):
        for search in binding.searches:
            residuals = binding.along(search.residuals, known, len(times), (search, shares)).reshape(-1, _VALUES)
            found[search.name] = np.vstack([found.get(search.name, residuals[:0]), residuals])
    return found


def of_several_roots(spec: Spec, given: Mapping[str, Column]) -> Iterator[str]:
    """Looks at the first and the last of the points."""
    names = dict[str, None]()
    for point in (0, -1) if spec.has_implicit else ():
        residuals = sampled_residuals(spec, given, point)
        for name, signs in zip(residuals, map(np.sign, residuals.values())):
            if ((signs[:, 1:] * signs[:, :-1] < 0).sum(axis=1) > 1).any():
                names[name] = None
    for name in names:
        yield (
            f"the equation of {name} can have several roots between its min and its max, and then any of them, or an "
            "end of that range, may be taken. Narrow the range to where it has one."
        )
