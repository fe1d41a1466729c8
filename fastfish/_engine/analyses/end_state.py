"""The states and outputs at the end of each run, or at its times; and how it ended."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Accuracy, Status

from ..._model.spec import Spec
from ..._model.words import limit_times, listing, unclashing_name
from ..._options.table import ACCURACY, Options
from ..batch import Batch
from ..choice import can_be_written_out
from ..ends import any_element, by_name
from ..variables import Variable, category, describe, described, time_units
from .base import Analysis, Results, Tally, counted, names_in, out_of, shares_line

_REMEDIES = {
    Status.DIVERGED: "diverged: a state grew without bound. Check the signs in the rates, or narrow the ranges.",
    Status.DEPLETED: (
        "depleted: {states} reached zero, at t_stop, and would cross it. "
        "Lower the harvest, let it vanish with the stock, or set signed = true."
    ),
    Status.STEP_LIMIT: "step_limit: the run needs too many steps. Raise --max-steps or --accuracy, or shorten --t-end.",
    Status.INVALID: (
        "invalid: a formula gave no number, or a derived value left its bounds. "
        "Look for division by zero, and for log or sqrt of a negative number."
    ),
    Status.ENDLESS_EVENT: (
        "endless_event: an event fires again and again while next to no time passes. "
        "Let it set the state well clear of its own condition."
    ),
}

MISSED = f"accuracy {Accuracy.MISSED:d}"

# In a tally, this and a state's name count the runs that it ended as depleted.
RAN_OUT = "ran out: "
# This and an output's name count the runs that went on although its equation had no solution.
_UNSOLVED = "unsolved: "
_ON_EQUATIONS = "An equation in `solve` may have no value in its range, or several may never settle together."
_ON_STIFFNESS = (
    "A flow of this size, or with `solve` or delays, has no implicit method, so it cannot be very stiff or slide "
    "along a threshold. A rule that ramps, with min() and max(), does not slide."
)


_ON_DELAYS = {
    "step_limit": "A run also ends so if one delay spans more steps than it can remember.",
    "invalid": "A delay may be negative or no whole number of steps, or reach back to where a series has no value.",
}


def status_variable(spec: Spec) -> Variable:
    has_conditions = any(event.when for event in spec.events.values())
    words = [status.name.lower() for status in Status if has_conditions or status != Status.ENDLESS_EVENT]
    return category("status", "how the run ended", words)


def limit_variables(spec: Spec) -> list[Variable]:
    about = (described(f"first time of {name}", time_units(spec)) for name in spec.limits)
    return list(map(Variable, limit_times(spec), about))


def missed_warnings(options: Options, tally: Tally) -> list[str]:
    if not tally[MISSED]:
        return []
    return [
        f"{out_of(tally[MISSED], tally)} points missed the accuracy of {options.accuracy or ACCURACY:g} at "
        "every tolerance, so their values cannot be relied on. Chaos does this, and a close pass by a saddle. "
        "Shorten --t-end, loosen --accuracy or raise --max-steps; --attractor describes chaos without it."
    ]


def failures(tally: Tally) -> int:
    return tally["points"] - tally[f"status {Status.OK:d}"]


class EndState(Analysis):
    in_simulate = True

    def is_asked_for(self, options: Options) -> bool:
        return True

    def applies(self, options: Options) -> bool:
        return not options.replicates

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        timed = options.times is not None
        names = (*spec.states, *spec.outputs)
        return [
            *(Variable(name, describe(spec, name), timed=timed, differentiable=True, of=name) for name in names),
            status_variable(spec),
            Variable("t_stop", described("time at which the run ended", time_units(spec))),
            category(unclashing_name(spec, "accuracy"), "whether the saved values are within the accuracy", Accuracy),
            *(dataclasses.replace(variable, differentiable=True) for variable in limit_variables(spec)),
        ]

    def compute(self, batch: Batch) -> dict[str, Array]:
        spec = batch.spec
        ends = batch.ends()
        names = (*spec.states, *(() if batch.settings.route.is_for_labels else spec.outputs))
        values = by_name(spec, names, ends.values[0])
        about_runs = {"status": ends.status, "t_stop": ends.t_stop, unclashing_name(spec, "accuracy"): ends.accuracy}
        about_runs.update(zip((RAN_OUT + name for name in spec.states), any_element(spec, spec.states, ends.ran_out)))
        for name in (name for name in names if spec.quantity(name).formula.op == "solve"):
            is_missing = np.isnan(values[name]).reshape(-1, batch.count).any(axis=0)
            about_runs[_UNSOLVED + name] = is_missing & (ends.status == Status.OK)
        return {**values, **about_runs, **dict(zip(limit_times(spec), ends.reached[0]))}

    def count(self, spec: Spec, results: Results) -> Tally:
        accuracy = counted("accuracy", results[unclashing_name(spec, "accuracy")])
        by_name = Tally({key: int(results[key].sum()) for key in results if key.startswith((RAN_OUT, _UNSOLVED))})
        return counted("status", results["status"]) + accuracy + by_name

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        lines = [shares_line("status", Status, tally)] if failures(tally) else []
        if tally[MISSED]:
            lines.append(shares_line("accuracy", Accuracy, tally))
        return lines

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        hint = " A smaller --dt, or none, may also help." if options.dt else ""
        states = listing(names_in(tally, RAN_OUT) or ["a non-negative state"])
        remedies = _REMEDIES.items()
        counts = {remedy.replace("{states}", states): tally[f"status {status:d}"] for status, remedy in remedies}
        found = [f"{out_of(count, tally)} points ended as {remedy}{hint}" for remedy, count in counts.items() if count]
        if spec.has_implicit and tally[f"status {Status.INVALID:d}"]:
            found = [f"{line} {_ON_EQUATIONS}" if "ended as invalid" in line else line for line in found]
        if not spec.time_step and not can_be_written_out(spec):
            found = [f"{line} {_ON_STIFFNESS}" if "ended as step_limit" in line else line for line in found]
        for status, words in _ON_DELAYS.items() if spec.has_delays else ():
            found = [f"{line} {words}" if f"ended as {status}" in line else line for line in found]
        for name in names_in(tally, _UNSOLVED):
            found.append(f"{name} is missing at {out_of(tally[_UNSOLVED + name], tally)} points. {_ON_EQUATIONS}")
        return found + missed_warnings(options, tally)
