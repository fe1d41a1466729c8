"""Turns observations that are integrals over a time into plain ones, of further states that sum them up."""

import functools
from dataclasses import replace

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array

from .._errors import InputError
from .formula import Formula, number, reading
from .shares import with_expected_shares
from .spec import Event, Observed, Quantity, Spec


def _times(formula: Formula, factor: float) -> Formula:
    return Formula("product", (formula, number(factor)), "**")


def _snapped(times: Array, others: Array, slack: float) -> Array:
    """Returns the times, with any of the sorted others in place of one that agrees with it to rounding."""
    nearest = others[np.searchsorted(others, times - slack).clip(max=len(others) - 1)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


def _check_whole_steps(spec: Spec, name: str, observed: Observed) -> None:
    assert spec.time_step
    steps = np.append(np.array(observed.times) - spec.t_start, observed.over) / spec.time_step
    if not np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6):
        raise InputError(
            f"observations {name!r}: in a yearly model, `over` and the times must be whole steps of {spec.time_step:g}"
        )


class _TotalsWriter:
    """The further states and events. A sum starts from zero with each interval, and its end makes it the total."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.states = dict[str, Quantity]()
        self._sums = dict[tuple[tuple[float, ...], ...], list[str]]()  # by the starts and ends
        self._known_times = np.unique(np.concatenate([seen.times for seen in spec.observations.values()]))

    def _total(self, key: str, formula: Formula) -> Formula:
        step = self.spec.time_step
        running, total = f"sum {key}", f"total {key}"
        change = Formula("sum", (reading(running), _times(formula, step)), "++") if step else formula
        self.states[running] = Quantity(change, "", signed=True)
        self.states[total] = Quantity(reading(total) if step else number(0), "", signed=True)
        return reading(total)

    def plain(self, name: str, observed: Observed) -> Observed:
        """Returns the series at the ends of its intervals. An sd that changes on the way has its mean."""
        if self.spec.time_step:
            _check_whole_steps(self.spec, name, observed)
            if round(observed.over / self.spec.time_step) == 1:
                expect = _times(observed.formulas["expect"], observed.over)
                return replace(observed, formulas=observed.formulas | {"expect": expect}, over=0.0)
        starts = np.array(observed.times)
        slack = TYPED_SLACK * (starts.max() + observed.over - self.spec.t_start)
        ends = _snapped(starts + observed.over, self._known_times, slack)
        self._known_times = np.union1d(self._known_times, ends)
        formulas = dict(observed.formulas)
        intervals = tuple(np.unique(starts).tolist()), tuple(np.unique(ends).tolist())
        for key in (key for key, formula in observed.formulas.items() if key == "expect" or self.spec.reads(formula)):
            total = self._total(f"{key} {name}", formulas[key])
            formulas[key] = total if key == "expect" else _times(total, 1 / observed.over)
            self._sums.setdefault(intervals, []).append(f"{key} {name}")
        return replace(observed, times=tuple(ends.tolist()), formulas=formulas)

    def events(self) -> dict[str, Event]:
        found = {}
        for k, ((starts, ends), keys) in enumerate(self._sums.items(), 1):
            totals = tuple((f"total {key}", reading(f"sum {key}")) for key in keys)
            zeros = tuple((f"sum {key}", number(0)) for key in keys)
            found[f"end of the totals {k}"] = Event(totals, at=tuple(map(number, ends)))
            found[f"start of the totals {k}"] = Event(zeros, at=tuple(map(number, starts)))
        return found


def _with_sums(spec: Spec) -> Spec:
    if not any(seen.over for seen in spec.observations.values()):
        return spec
    totals = _TotalsWriter(spec)
    observations = {name: totals.plain(name, seen) if seen.over else seen for name, seen in spec.observations.items()}
    starts = {f"{name}_initial": Quantity(number(0), "0") for name in totals.states}
    names = spec.names.with_more(dict.fromkeys(starts, "parameters") | dict.fromkeys(totals.states, "states"))
    states = spec.states | totals.states
    events = spec.events | totals.events()
    parameters = spec.parameters | starts
    return replace(spec, parameters=parameters, states=states, events=events, observations=observations, names=names)


@functools.lru_cache(maxsize=16)
def with_totals(spec: Spec) -> Spec:
    """Returns the model that a fit runs. Where a series keeps its `over`, its times are now later by that much."""
    return with_expected_shares(_with_sums(spec))
