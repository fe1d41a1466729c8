"""A model in which some parameters change through time, as the controls of a best path do.

Each control gets a state that holds its share of the way through its range. Starts and the times of events keep
reading the parameter itself, which has the model's own value.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.control import NEVER_BINDS

from .._errors import InputError, quoted
from .entries import condition_of, resolved
from .formula import Formula, number, product_of, reading, renamed, sum_of
from .functions import CHOICES
from .indices import Index, Names
from .parameters import behind
from .spec import Event, Quantity, Spec
from .starts import at_one_element
from .subscripts import own_element

_COUNTER = "number of the interval"
_INTERVALS = "interval of the paths"


@dataclass(frozen=True)
class Control:
    name: str  # of a parameter, or of one element
    low: float
    high: float

    @property
    def share(self) -> str:
        """The name of its state."""
        return f"share of {self.name}"

    @property
    def path(self) -> str:
        """The name of the parameter that has its share in each interval."""
        return f"path of {self.name}"

    def value(self, shares: Array) -> Array:
        return self.formula.evaluate({self.share: shares})

    @property
    def formula(self) -> Formula:
        """It is exact at both ends."""
        share = reading(self.share)
        return sum_of(product_of(number(self.low), sum_of(number(1), share, "-")), product_of(number(self.high), share))


def level_name(k: int) -> str:
    return f"level of condition {k + 1}"


def _level(spec: Spec, condition: Formula, moving: set[str]) -> Formula:
    """Returns a formula that is positive where the condition holds, and says by how much."""
    if condition.op not in CHOICES:
        return number(NEVER_BINDS if condition.value else -NEVER_BINDS)
    a, b = condition.args[:2]
    yes, no = (_level(spec, side, moving) for side in condition.args[2:])
    if moving.isdisjoint(behind(spec, (a, b), ())):
        return Formula(condition.op, (a, b, yes, no))
    if condition.op == "if_equal":
        raise InputError("no path can keep an equality at all times. Give two bounds with some room between them.")
    # Either the comparison and what follows it hold, or its opposite and what follows that, or both of those.
    outcomes = [Formula("min", (sum_of(b, a, "-"), yes)), Formula("min", (sum_of(a, b, "-"), no))]
    return Formula("max", (Formula("max", tuple(outcomes)), Formula("min", (yes, no))))


def _all_of(condition: Formula) -> list[Formula]:
    """Returns the parts that `and` joins. Each gets a level of its own, which has no kink."""
    if condition.op in CHOICES and condition.args[3] == number(0) and condition.args[2].op in CHOICES:
        return [*_all_of(condition.args[2]), Formula(condition.op, (*condition.args[:2], number(1), number(0)))]
    return [condition]


def levels_of(spec: Spec, text: str, controls: tuple[Control, ...]) -> list[Formula]:
    """Returns the levels of a condition as a user writes it."""
    place = f"the condition {quoted(text)}"
    moving = {*spec.states, *(spec.declaration_of(control.name) for control in controls)}
    parts = _all_of(resolved(place, condition_of(place, {"where": text}, "where"), spec.names))
    if any(moving.isdisjoint(behind(spec, [part], ())) for part in parts):
        raise InputError(
            f"{place} has a part that reads no state and no control, so no path can change it. "
            "For a condition that holds only later, write one like 't < 20 or x > 5'."
        )
    try:
        return [_level(spec, part, moving) for part in parts]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _with_states(spec: Spec, names: Names, starts: Mapping[str, float]) -> Spec:
    """Returns the model with further states, which only events change."""
    resting = {name: Quantity(reading(name) if spec.time_step else number(0), "", signed=True) for name in starts}
    parameters = {f"{name}_initial": Quantity(number(value), "") for name, value in starts.items()}
    names = names.with_more(dict.fromkeys(resting, "states") | dict.fromkeys(parameters, "parameters"))
    return replace(spec, states=spec.states | resting, parameters=spec.parameters | parameters, names=names)


def _through_time(spec: Spec, name: str, controls: tuple[Control, ...], given: frozenset[str]) -> Formula:
    """Returns the formula of a parameter that is a control, has one among its elements, or follows from one."""
    itself, by_name = own_element(name, spec.names), {control.name: control.formula for control in controls}
    formula = by_name.get(name, itself if name in given else spec.parameters[name].formula)
    for flat, element in spec.names.elements(name).items() if name in spec.names.variables else ():
        if flat in by_name or flat in given:
            formula = at_one_element(spec.names, name, element, by_name.get(flat, itself), formula)
    return formula


@functools.lru_cache(maxsize=16)
def with_controls(
    spec: Spec, controls: tuple[Control, ...], given: frozenset[str], levels: tuple[Formula, ...]
) -> Spec:
    """Returns the model without its noise, with the states of the controls and an output for each level."""
    chosen = {spec.declaration_of(control.name) for control in controls}
    moving = (name for name in spec.parameters if not chosen.isdisjoint(behind(spec, [reading(name)], given)))
    now = {name: f"{name} through time" for name in moving}

    def timed(formula: Formula, but: str = "") -> Formula:
        return renamed(formula, {name: new for name, new in now.items() if name != but})

    def each_timed(section: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {name: replace(quantity, formula=timed(quantity.formula)) for name, quantity in section.items()}

    copies = {now[name]: Quantity(timed(_through_time(spec, name, controls, given), name), "") for name in now}
    of_levels = {level_name(k): Quantity(timed(level), "") for k, level in enumerate(levels)}
    sections = dict.fromkeys(copies, "definitions") | dict.fromkeys(of_levels, "outputs")
    states = each_timed(spec.states).items()
    model = replace(
        spec,
        definitions=each_timed(spec.definitions) | copies,
        states={name: replace(q, noise=(), stays=q.stays and q.says_at_zero) for name, q in states},
        outputs=each_timed(spec.outputs) | of_levels,
        events={k: replace(e, sets=tuple((x, timed(f)) for x, f in e.sets)) for k, e in spec.events.items()},
        **{section: {} for section in ("fleets", "limits", "observations", "priors", "random_starts")},  # type: ignore[arg-type]
    )
    names = spec.names.with_more(sections, like={new: name for name, new in now.items()})
    return _with_states(model, names, {control.share: 0.5 for control in controls})


@functools.lru_cache(maxsize=16)
def with_paths(model: Spec, controls: tuple[Control, ...], times: tuple[float, ...]) -> Spec:
    """Returns a model `with_controls` in which each takes the next element of its `path` at each of these times."""
    index = Index(_INTERVALS, tuple(map(str, range(len(times)))), tuple(map(float, range(len(times)))), True)
    variables = {control.path: ((_INTERVALS, index),) for control in controls}
    names = Names(
        model.names.sections | dict.fromkeys(variables, "parameters"),
        model.names.indices | {_INTERVALS: index},
        model.names.variables | variables,
    )

    def present(control: Control) -> Formula:
        term = Formula(
            "if_equal", (Formula("index", value=0), reading(_COUNTER), own_element(control.path, names), number(0))
        )
        return Formula("sum over", (term,), ((0, _INTERVALS),))

    sets = (*((c.share, present(c)) for c in controls), (_COUNTER, sum_of(reading(_COUNTER), number(1))))
    event = Event(sets, at=tuple(map(number, times)))
    if len(times) > 1 and np.allclose(np.diff(times), spacing := (model.t_end - times[0]) / (len(times) - 1), 1e-12, 0):
        event = Event(sets, every=number(spacing), first=number(times[0]))
    parameters = model.parameters | {name: Quantity(number(0), "") for name in variables}
    return _with_states(
        replace(model, parameters=parameters, events={_INTERVALS: event, **model.events}), names, {_COUNTER: 0}
    )
