"""Writes the noise of a model, and what the Brownian bridge needs to know of its limits."""

from typing import Any

import sympy

from fastfish_kernels.integrate import Diffusion, Kind

from .events import comparisons
from .factor import per_head
from .flow import FlowBuilder
from .functions import ZERO, Expr, is_zero, slope, substituter
from .switches import swapper


def _limit(flow: FlowBuilder, condition: Expr) -> dict[Any, Expr]:
    model = flow.model
    found: dict[Any, Expr] = {"holds": condition}
    for j, test in enumerate(tests := comparisons(condition)):
        found["level", j] = level = test[2] - test[1]
        if len(tests) > 1:
            found["flipped", j] = swapper([test])(condition)
        noisy = [(name, x) for name, x in zip(flow.names, flow.x) if model.noise[name] and level.has_free(x)]
        for name, x in noisy:
            # The noise half way to the level is what counts, where that place is known.
            is_straight = len(noisy) == 1 and not (steepness := slope(level, x)).has_free(*flow.x)
            half_way = substituter({x: x - 0.5 * level / steepness} if is_straight else {})
            for source, factor in model.noise[name].items():
                found["spread", j, source] = found.get(("spread", j, source), ZERO) + slope(level, x) * half_way(factor)
    return {key: flow.in_coordinates(sympy.S(expr)) for key, expr in found.items()}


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
    conditions = [event.when for event in spec.events.values() if event.when]
    return Diffusion(
        n_sources=len(spec.sources),
        noise=flow.lower("noise", noise, gather=True),
        scaled=tuple(scaled),
        lasting=tuple(own and name in model.per_head for own, name in zip(scaled, flow.names)),
        stays=tuple(spec.states[name].stays for name in flow.names),
        at_zero=flow.lower("rates at zero", at_zero),
        limits=tuple(flow.lower("limit", _limit(flow, model.expression(limit))) for limit in spec.limits.values()),
        conditions=tuple(flow.lower("condition", _limit(flow, model.expression(when))) for when in conditions),
    )
