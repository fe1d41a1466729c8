"""The best paths as a labelled result, and the warnings that go with it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.integrate import Accuracy, Status

from ..._engine.analyses.end_state import status_variable
from ..._engine.ends import by_name
from ..._engine.metadata import attributes, coordinates
from ..._engine.variables import category, describe, described, time_units
from ..._errors import InputError, quoted, warn
from ..._files.netcdf import with_encoding
from ..._model.formula import reading
from ..._model.words import index_attributes, index_dimensions, listing, unclashing_name
from ..._options.table import ACCURACY
from ..._xarray import xr
from .question import Question, no_effect
from .rerun import Answers, meets_conditions
from .search import STARTS

# Another path is nearly as good if its objective is within this share.
_NEARLY_AS_GOOD = 0.01
# The last years spend a stock if it ends below this share of its least in the middle half of the run.
_SPENT = 0.9


def is_answered(question: Question, found: Answers) -> Mask:
    """Returns the points that have a path within the conditions. If none has, or a control never acts, it refuses."""
    best, runs = found.best, found.runs
    has_run = np.isfinite(best.objective)
    if not has_run.any():
        raise InputError(
            "every run fails, with any of the constant controls that were tried: a stock runs out, or a formula "
            "gives no number. Narrow the ranges, and try their ends with simulate."
        )
    is_met = has_run & meets_conditions(question, best, best.sizes)
    shortfalls = np.where(has_run & ~is_met, best.shortfalls / best.sizes, 0.0)
    if shortfalls.any():
        k, point = np.unravel_index(shortfalls.argmax(), shortfalls.shape)
        time = runs.worst_times[k, point]
        advice = "It is broken from the start; to ask it only of later times, write 't < 20 or ...'."
        words = (
            f"no path was found that meets the conditions{{}}. At best, {quoted(question.conditions[k])} falls short "
            f"by {best.shortfalls[k, point]:.3g} at t = {time:g}. "
            + (advice if time == question.times[0] else "Loosen it, or widen the ranges.")
        )
        before, after = words.split("{}", 1)
        if not is_met.any():
            raise InputError(before + after)
        warn(f"{before} at {_some(has_run & ~is_met)}, which have no values{after}")
    if not has_run.all():
        warn(f"every run that was tried fails at {_some(~has_run)}, which have no values")
    if idle := [c.name for c, acts in zip(question.controls, best.matters[..., is_met].any(axis=(0, 2))) if not acts]:
        raise no_effect(idle, question.objective)
    return is_met


def _some(is_so: Mask) -> str:
    return f"{is_so.sum():,} of {len(is_so):,} points"


def _has_rival(question: Question, found: Answers) -> Mask:
    best = found.best
    return question.sign * (best.objective - best.rival_objective) <= _NEARLY_AS_GOOD * np.abs(best.objective)


def warn_of_doubts(question: Question, found: Answers, is_met: Mask) -> None:
    runs = found.runs
    has_failed = runs.status != Status.OK
    doubts = {
        "the search did not converge{}, so a better path may lie near this one. A kink at the optimum does this, as "
        "min() has; write that as a condition with --where. Fewer --intervals may help too.": ~found.best.has_converged,
        "the path fails when it is run again{}; see `status`. Where it holds a stock that is unstable, or all but "
        "uses one up, the least error grows. Keep the stock clear of zero with --where, or control a rate of "
        "harvest in place of a catch.": has_failed,
        "when the path is run again{}, its objective or its conditions are not as the search had them, so it may not "
        "be the best. The saved values are those of that run. Stiff, unstable or jumping formulas do this.": (
            ~found.is_borne_out & ~has_failed
        ),
        f"the run along the path missed the accuracy of {question.options.accuracy or ACCURACY:g}{{}}, so its values "
        "cannot be relied on": runs.accuracy == Accuracy.MISSED,
        "another start found another path that is nearly as good{}; see `rival_objective`. There may be better ones "
        "still, which more --starts could find.": _has_rival(question, found),
    }
    for words, is_so in doubts.items():
        if (is_so := is_so & is_met).any():
            warn(words.format(f" at {_some(is_so)}" if len(is_so) > 1 else ""))
    spec = question.declared
    values = by_name(spec, spec.states, runs.values[..., is_met])
    for name in (name for name, state in spec.states.items() if name not in spec.dynamic and not state.signed):
        if ((values[name][0] > 0) & (values[name].min(axis=0) < -ACCURACY * values[name][0])).any():
            warn(
                f"{name} falls below zero. No formula of a state reads it, so it is an accumulator, and nothing keeps "
                f"it from doing so. If it is a stock, add --where '{name} >= 0'."
            )


def _spending(question: Question, values: Mapping[str, Array], prices: Mapping[str, Array]) -> tuple[Array, list[str]]:
    """Returns, by point, the time from which the path spends a stock, or NaN; and the stocks that any path spends."""
    spec, times = question.declared, question.times
    middle = slice(len(times) // 4, max(3 * len(times) // 4, 1))
    efforts, since, spent = [fleet.effort for fleet in spec.fleets.values()], np.full(question.grid.size, np.nan), []
    for name in (name for name in prices if not spec.states[name].signed and name not in efforts):
        total, worth = (
            a.reshape(len(times), -1, a.shape[-1]).sum(axis=1) for a in (values[name], values[name] * prices[name])
        )
        least = total[middle].min(axis=0)
        is_spent = (total[-1] < _SPENT * least) & (question.sign * worth[middle].sum(axis=0) > 0)
        since = np.fmin(since, np.where(is_spent, times[::-1][(total[::-1] >= 0.99 * least).argmax(axis=0)], np.nan))
        spent += [name] if is_spent.any() else []
    return since, spent


class _Variables:
    """Arrays come by any time, any indices and point. Points without an answer get no values."""

    def __init__(self, question: Question, is_met: Mask) -> None:
        self._question, self._is_met = question, is_met
        self.found = dict[str, Any]()
        self.coordinates = coordinates(question.declared, question.grid, question.times)

    def add(self, name: str, values: Array, attrs: Mapping[str, Any], of: str = "", is_own: bool = True) -> str:
        """A variable that `is_own` has a name of the engine's, which gives way to the model's."""
        spec, grid = self._question.declared, self._question.grid
        name = unclashing_name(spec, name) if is_own else name
        indices = index_dimensions(spec, of)
        self.coordinates |= {dim: (dim, index.coordinate, index_attributes(index)) for dim, index in indices.items()}
        time = ["time"] * (values.ndim - 1 - len(indices))
        values = np.where(self._is_met, values, np.nan) if values.dtype.kind == "f" else values.astype(np.int8)
        values = np.moveaxis(values, -1, len(time))
        shape = *values.shape[: len(time)], *grid.shape, *values.shape[len(time) + 1 :]
        self.found[name] = [*time, *(axis.name for axis in grid.axes), *indices], values.reshape(shape), dict(attrs)
        return name

    def add_truth(self, name: str, is_so: Mask, about: str) -> None:
        self.add(name, is_so & self._is_met, category("", about, ("no", "yes")).attrs)


def dataset_of(
    question: Question, found: Answers, is_met: Mask, discount: tuple[Array, Array] | None, steady: Mapping[str, Array]
) -> xr.Dataset:
    spec, best, runs, times = question.declared, found.best, found.runs, question.times
    variables, intervals = _Variables(question, is_met), question.intervals_at(times)
    for k, control in enumerate(question.controls):
        about = describe(spec, control.name) | {"range": [control.low, control.high]}
        variables.add(control.name, control.value(runs.shares[intervals, k]), about, is_own=False)
    values = by_name(spec, [*spec.states, *spec.outputs], runs.values)
    for name, array in values.items():
        variables.add(name, array, describe(spec, name), name, is_own=False)
    factor = discount[0] * np.exp(-np.outer(times - times[0], discount[1])) if discount else np.ones((len(times), 1))
    with np.errstate(all="ignore"):
        prices = by_name(spec, spec.states, best.prices.swapaxes(0, 1) / factor)
    limited = set().union(*(question.model.reads(reading(level)) for level in question.levels))
    prices = {name: array for name, array in prices.items() if name in spec.dynamic or name in limited}
    for name, array in prices.items():
        about = described(f"shadow price of {name}") | {"price_of": name}
        variables.add(f"{name}_shadow_price", array, about, name)
    if discount:
        variables.add("discount_factor", factor, described("present value of one unit of a shadow price", "1"))
    variables.add("objective", runs.objective, describe(spec, question.objective, "{} at the end of the best path"))
    variables.add_truth("converged", best.has_converged & found.is_borne_out, "whether the search ended at an optimum")
    violation = runs.shortfalls.max(axis=0, initial=0.0)
    variables.add("violation", violation, described("the most by which a condition is broken, in its own units"))
    variables.add_truth("rival", _has_rival(question, found), "whether another path is nearly as good")
    variables.add("rival_objective", best.rival_objective, described("objective of the best other path that was found"))
    variables.add("constant_objective", found.constant_objective, described("objective at the best constant values"))
    for k, control in enumerate(question.controls):
        about = describe(spec, control.name, "best constant {}")
        variables.add(f"{control.name}_constant", control.value(best.constant[k]), about)
        variables.add_truth(
            f"{control.name}_matters", best.matters[intervals, k], f"whether {control.name} has an effect"
        )
    since, spent = _spending(question, values, prices)
    about = described("time from which the path spends a stock", time_units(spec))
    variables.add("spending_time", since, about | ({"stocks": listing(spent)} if spent else {}))
    for name, array in steady.items():
        if name in variables.found:
            about = described(f"{name} at the steady state with the greatest present value of the fleets' rent")
            variables.add(f"{name}_steady", array, about | {"steady_of": name})
    variables.add("status", runs.status, status_variable(spec).attrs, is_own=False)
    variables.add(
        "accuracy", runs.accuracy, category("", "whether the saved values are within the accuracy", Accuracy).attrs
    )
    options = question.options
    settings = {
        "maximize" if question.sign > 0 else "minimize": question.objective,
        "controls": " ".join(control.name for control in question.controls),
        "conditions": ", ".join(dict.fromkeys(question.conditions)),
        "intervals": np.int32(len(question.begins)),
        "starts": np.int32(options.starts or STARTS),
        "seed": str(options.seed),
        "t_end": spec.t_end,
        "accuracy": options.accuracy or ACCURACY,
        **({"noise": "left out"} if spec.is_random else {}),
    }
    attrs = attributes(spec, question.grid, "control", settings)
    return with_encoding(xr.Dataset(variables.found, variables.coordinates, attrs))
