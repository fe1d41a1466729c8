"""Writes the noise of a model, and what the Brownian bridge needs to know of its limits."""

from typing import Any

import sympy

from fastfish_kernels.compiler import Formulas
from fastfish_kernels.integrate import Coordinate, Diffusion

from .events import comparisons
from .factor import per_head
from .flow import FlowBuilder
from .functions import ZERO, Expr, IfEqual, is_zero, slope, substituter
from .model import SymbolicModel
from .switches import swapper
from .timing import TIME


def _spreads(flow: FlowBuilder, level: Expr) -> dict[int, Expr]:
    """Returns the factor with which each source of noise moves a level."""
    noise, spreads = flow.model.noise, dict[int, Expr]()
    noisy = [(name, x) for name, x in zip(flow.names, flow.x) if noise[name] and level.has_free(x)]
    for name, x in noisy:
        # The noise half way to the level is what counts, where that place is known.
        is_straight = len(noisy) == 1 and not (steepness := slope(level, x)).has_free(*flow.x)
        half_way = substituter({x: x - 0.5 * level / steepness} if is_straight else {})
        for source, factor in noise[name].items():
            spreads[source] = spreads.get(source, ZERO) + slope(level, x) * half_way(factor)
    return spreads


def _watched(flow: FlowBuilder, condition: Expr, is_event: bool) -> Formulas:
    """Returns the formulas of a limit or of an event's condition, as `Diffusion` describes them."""
    earlier = sympy.symbols(f"earlier:{len(flow.u) + 1}")
    tests = comparisons(condition)
    at_start = substituter(dict(zip([*flow.u, TIME], earlier)))
    found: dict[Any, Expr] = {"holds": flow.in_coordinates(condition)}
    for j, test in enumerate(tests):
        level = test[2] - test[1]
        spreads = list(map(flow.in_coordinates, _spreads(flow, level).values()))
        moves = level.has_free(*flow.x) and (level.has_free(TIME) or flow.model.timing.reads_moving_states(level))
        # Without noise of its own, a level still tells when an event came, or that a narrow window was passed.
        may_be_narrow = len(tests) > 1 or test[0] is IfEqual
        if spreads or (moves and (is_event or may_be_narrow)):
            level = flow.in_coordinates(level)
            found["levels", j] = level * at_start(level)
            found["variance", j] = sum(spread * at_start(spread) for spread in spreads)
            if len(tests) > 1:
                found["flipped", j] = flow.in_coordinates(swapper([test])(condition))
            if is_event:
                found["before", j], found["after", j] = at_start(level), level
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
    noise = dict[Any, Expr]()
    at_zero = dict[Any, Expr]()
    scaled = []
    for i, (name, x, kind) in enumerate(zip(flow.names, flow.x, flow.kinds)):
        factors = model.noise[name]
        emptied = substituter({x: ZERO})
        quotients = {source: per_head(factor, x) for source, factor in factors.items()}
        scaled.append(None not in quotients.values())
        for source, factor in (quotients if scaled[-1] else factors).items():
            noise[i, source] = flow.in_coordinates(factor)
        if kind == Coordinate.POSITIVE and not all(is_zero(emptied(factor)) for factor in factors.values()):
            at_zero[i] = flow.in_coordinates(emptied(model.held.get(name, model.rates[name])))
    conditions = [model.expression(event.when) for event in spec.events.values() if event.when]
    limits = list(map(model.expression, spec.limits.values()))
    written_noise = [factor for name in flow.names for factor in model.noise[name].values()]
    return Diffusion(
        n_sources=len(spec.sources),
        schedule=flow.schedule([*conditions, *limits, *written_noise], model.timing_without_states),
        noise=flow.lower("noise", noise, gather=True, in_stretch=True),
        scaled=tuple(scaled),
        lasting=tuple(is_scaled and name in model.per_head for is_scaled, name in zip(scaled, flow.names)),
        stays=tuple(spec.states[name].stays for name in flow.names),
        exchanged=tuple(_is_exchanged(model, name) for name in flow.names),
        at_zero=flow.lower("rates at zero", at_zero, in_stretch=True),
        limits=tuple(_watched(flow, limit, False) for limit in limits),
        conditions=tuple(_watched(flow, when, True) for when in conditions),
    )
