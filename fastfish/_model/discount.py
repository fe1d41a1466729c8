"""Finds the discount in an objective, as the factor of an accumulator's gain that falls exponentially with time."""

from collections.abc import Collection, Mapping

import numpy as np

from fastfish_kernels import Array, Column

from .formula import Formula, number, reading
from .parameters import behind, resolve
from .spec import Spec, added_by
from .subscripts import own_element

# A factor, with "*" or "/".
_Factor = tuple[str, Formula]


def _in_full(spec: Spec, formula: Formula) -> Formula:
    """Returns the formula with the definitions and outputs that it reads in their places, unless they have indices."""
    if formula.op == "name" and (quantity := (spec.definitions | spec.outputs).get(formula.value)):
        return formula if quantity.formula.op == "solve" else _in_full(spec, quantity.formula)
    return Formula(formula.op, tuple(_in_full(spec, part) for part in formula.args), formula.value)


def _factors(spec: Spec, formula: Formula, sign: str = "*") -> list[_Factor]:
    """Returns the factors that all terms of a formula have."""
    named = (spec.definitions | spec.outputs).get(formula.value) if formula.op in ("name", "element") else None
    if named and named.formula.op != "solve" and formula.value not in behind(spec, [named.formula], ()):
        return _factors(spec, named.formula, sign)
    if formula.op == "product":
        signs = ("*" if own == sign else "/" for own in formula.value)
        return [factor for own, part in zip(signs, formula.args) for factor in _factors(spec, part, own)]
    if formula.op in ("sum", "neg", "sum over") and sign == "*":
        first, *others = [_factors(spec, part) for part in formula.args if part != number(0)] or [[]]
        return [factor for factor in first if all(factor in other for other in others)]
    return [(sign, formula)]


def _logarithms(spec: Spec, factor: Formula, values: Mapping[str, Column], controls: Collection[str]) -> Array | None:
    """Returns those of a factor at the start, half way and at the end; or None unless time alone sets it."""
    span, read = spec.t_end - spec.t_start, behind(spec, [factor], ())
    elapsed = np.array([[0.0], [span / 2], [span]])
    if not read.isdisjoint([*controls, *spec.series, *spec.names.variables]):
        return None
    if factor.op == "name" and factor.value in spec.states:
        name = factor.value
        formula = _in_full(spec, spec.states[name].formula)
        is_set = any(name in dict(event.sets) for event in spec.events.values())
        if (
            is_set
            or not set(formula.names()) <= {name, *values}
            or not behind(spec, [formula], ()).isdisjoint(controls)
        ):
            return None
        once, twice = (formula.evaluate({**values, name: x}) for x in (1.0, 2.0))
        rate = np.log(once) / spec.time_step if spec.time_step else once
        return np.log(values[f"{name}_initial"]) + rate * elapsed if np.allclose(twice, 2 * once, 1e-12, 0) else None
    if "t" not in read or not set((formula := _in_full(spec, factor)).names()) <= {"t", *values}:
        return None
    return np.log(formula.evaluate({**values, "t": spec.t_start + elapsed}))


def discount_of(
    spec: Spec, objective: str, controls: Collection[str], given: Mapping[str, Column], count: int
) -> tuple[Array, Array] | None:
    """Returns, by point, the discount factor at the start and the rate at which it falls; or None if it has none."""
    values, read = resolve(spec, given), behind(spec, [reading(spec.declaration_of(objective))], ())
    for name in (name for name in spec.states if name in read and name not in spec.dynamic):
        itself = own_element(name, spec.names)
        gains = [added_by(dict(event.sets)[name], itself) for event in spec.events.values() if name in dict(event.sets)]
        gains.append(added_by(spec.states[name].formula, itself) if spec.time_step else spec.states[name].formula)
        falling = []
        for sign, factor in _factors(spec, Formula("sum", tuple(gains), "+" * len(gains))):
            with np.errstate(all="ignore"):
                if (logs := _logarithms(spec, factor, values, controls)) is not None:
                    logs = np.broadcast_to(logs if sign == "*" else -logs, (3, count))
                    is_falling = np.allclose(logs[0] + logs[2], 2 * logs[1], 1e-9, 1e-9) and (logs[2] <= logs[0]).all()
                    falling += [logs] if is_falling and np.isfinite(logs).all() else []
        if falling:
            first, _, last = np.sum(falling, axis=0)
            return np.exp(first), (first - last) / (spec.t_end - spec.t_start)
    return None
