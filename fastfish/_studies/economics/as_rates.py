"""Any fishery as a flow without indices, in which each fleet fishes one state. Pontryagin's conditions need that.

At a steady state, a yearly model has the conditions of the flow whose rates are its changes, at another discount.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastfish_kernels import Column

from ..._engine.cautions import sampled_residuals
from ..._engine.choice import without_indices
from ..._errors import InputError
from ..._model.formula import Formula, number, product_of, reading, sum_of
from ..._model.landings import accumulator, fished_states, with_landings
from ..._model.maps import as_flow, as_yearly
from ..._model.size import needs_graph
from ..._model.spec import Fleet, Quantity, Spec
from .fishery import fishes_single_states
from .sustained import check_sustained

_INSTEAD = "For the most rent without a discount, use yields. With one, sweep a discounted sum and use best."
# An implicit definition follows its root so many times within the length of a run.
_FAST = 1e4


def as_rates(spec: Spec, given: Mapping[str, Column]) -> tuple[Spec, float]:
    """Returns that flow, and the step of the model, which is 0 for a flow."""
    step = 0.0
    if spec.is_map or spec.has_implicit or not fishes_single_states(spec):
        check_sustained(spec)
        chosen = [*given, *(fleet.effort for fleet in spec.fleets.values())]
        yearly = as_yearly(with_landings(spec, spec.fleets, chosen), given)
        flow = without_indices(yearly, chosen, "optimize", _INSTEAD)
        flow, step = (as_flow(flow), flow.time_step) if flow.time_step else (flow, 0.0)
        flow = replace(flow, fleets={name: _with_formulas(spec, flow, name) for name in spec.fleets})
    else:
        flow = without_indices(spec, given, "optimize", _INSTEAD)
    flow = _with_instant_states(flow, given) if flow.has_implicit else flow
    if needs_graph(flow):
        raise InputError(f"the formulas of {spec.name} are too large for optimize. {_INSTEAD}")
    return flow, step


def _with_instant_states(flow: Spec, given: Mapping[str, Column]) -> Spec:
    """Returns the flow with a state in place of each implicit definition, which moves fast towards its root."""
    states, starts = dict[str, Quantity](), dict[str, Quantity]()
    for name, residuals in sampled_residuals(flow, given, 0).items():
        residual, low, high = flow.quantity(name).formula.args
        rises = np.diff(residuals) * residuals.shape[1]
        rise = np.median(rises[np.abs(rises) > 0]) if (np.abs(rises) > 0).any() else 1.0
        nearer = sum_of(reading(name), product_of(residual, sum_of(high, low, "-"), number(1 / rise)), "-")
        gap = sum_of(Formula("max", (low, Formula("min", (high, nearer)))), reading(name), "-")
        states[name] = Quantity(product_of(gap, number(_FAST / (flow.t_end - flow.t_start))), "", signed=True)
        starts[f"{name}_initial"] = Quantity(number(0) if flow.reads(low) else low, "")
    definitions, outputs = (
        {name: declaration for name, declaration in section.items() if name not in states}
        for section in (flow.definitions, flow.outputs)
    )
    return replace(
        flow,
        parameters=flow.parameters | starts,
        definitions=definitions,
        outputs=outputs,
        states=flow.states | states,
        instant_states=tuple(states),
        names=flow.names.with_more(dict.fromkeys(states, "states") | dict.fromkeys(starts, "parameters")),
    )


def _with_formulas(spec: Spec, flow: Spec, name: str) -> Fleet:
    """Returns the fleet with the rates of its landings. The last element of a summed stock stands for all."""
    fleet = spec.fleets[name]
    stock = fleet.stock if fleet.stock in flow.states else spec.names.all_elements(fished_states(spec, fleet))[-1]
    catch, profit = (flow.states[accumulator(kind, name)].formula for kind in ("catch", "profit"))
    return Fleet(stock, fleet.effort, catch=catch, profit=profit if fleet.has_profit else None, tax=fleet.tax)


def discount_in_steps(discount: Column, step: float) -> Column:
    """Returns the rate of interest over a step, for each unit of time."""
    return np.expm1(discount * step) / step if step else discount
