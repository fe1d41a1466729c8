"""Writes the noise of a model, and what the Brownian bridge needs to know of its limits."""

from typing import Any

import sympy

from fastfish_kernels.compiler import Formulas
from fastfish_kernels.integrate import Diffusion, Kind

from .events import comparisons
from .factor import per_head
from .flow import FlowBuilder
from .functions import ZERO, Expr, IfEqual, is_zero, slope, substituter
from .model import SymbolicModel
from .switches import swapper
from .timing import TIME


def _limit(flow: FlowBuilder, condition: Expr) -> Formulas:
    model, earlier = flow.model, sympy.symbols(f"earlier:{len(flow.u) + 1}")
    at_start = substituter(dict(zip([*flow.u, TIME], earlier)))
    found: dict[Any, Expr] = {"holds": flow.in_coordinates(condition)}
    for j, test in enumerate(tests := comparisons(condition)):
        level, spreads = test[2] - test[1], dict[int, Expr]()
        noisy = [(name, x) for name, x in zip(flow.names, flow.x) if model.noise[name] and level.has_free(x)]
        for name, x in noisy:
            # The noise half way to the level is what counts, where that place is known.
            is_straight = len(noisy) == 1 and not (steepness := slope(level, x)).has_free(*flow.x)
            half_way = substituter({x: x - 0.5 * level / steepness} if is_straight else {})
            for source, factor in model.noise[name].items():
                spreads[source] = spreads.get(source, ZERO) + slope(level, x) * half_way(factor)
        # Without noise of its own, a level still matters if the condition can hold only while it is being crossed.
        holds_in_passing = level.has_free(*flow.x) and (len(tests) > 1 or test[0] is IfEqual)
        if spreads or holds_in_passing:
            found["levels", j], found["variance", j] = (
                sum(own * at_start(own) for own in map(flow.in_coordinates, parts))
                for parts in ([level], spreads.values())
            )
            found.update({("flipped", j): flow.in_coordinates(swapper([test])(condition))} if len(tests) > 1 else {})
    return flow.lower("limit", found, gather=True, more=earlier)


def _is_exchanged(model: SymbolicModel, name: str) -> bool:
    """Returns whether what some source of noise gives to this state, it takes from another."""
    ratios = (
        factor / other[source]
        for source, factor in model.noise[name].items()
        for other in model.noise.values()
        if other.get(source, 0) != 0
    )
    return any(ratio.is_Number and ratio < 0 for ratio in ratios)


def diffusion(flow: FlowBuilder) -> Diffusion:
    model, spec = flow.model, flow.model.spec
    noise, at_zero, scaled = dict[Any, Expr](), dict[Any, Expr](), []
    for i, (name, x, kind) in enumerate(zip(flow.names, flow.x, flow.kinds)):
        factors, emptied = model.noise[name], substituter({x: ZERO})
        quotients = {source: per_head(factor, x) for source, factor in factors.items()}
        scaled.append(None not in quotients.values())
        noise.update(
            {(i, source): flow.in_coordinates(own) for source, own in (quotients if scaled[-1] else factors).items()}
        )
        if kind == Kind.POSITIVE and not all(is_zero(emptied(factor)) for factor in factors.values()):
            at_zero[i] = flow.in_coordinates(emptied(model.held.get(name, model.rates[name])))
    conditions = [model.expression(event.when) for event in spec.events.values() if event.when]
    limits = list(map(model.expression, spec.limits.values()))
    written_noise = [factor for name in flow.names for factor in model.noise[name].values()]
    return Diffusion(
        n_sources=len(spec.sources),
        schedule=flow.schedule([*conditions, *limits, *written_noise], model.timing_without_states),
        noise=flow.lower("noise", noise, gather=True, in_stretch=True),
        scaled=tuple(scaled),
        lasting=tuple(own and name in model.per_head for own, name in zip(scaled, flow.names)),
        stays=tuple(spec.states[name].stays for name in flow.names),
        exchanged=tuple(_is_exchanged(model, name) for name in flow.names),
        at_zero=flow.lower("rates at zero", at_zero, in_stretch=True),
        limits=tuple(_limit(flow, limit) for limit in limits),
        conditions=tuple(_limit(flow, when) for when in conditions),
    )
