"""What follows from a model's fleets: Pontryagin's conditions, and each stock's logistic growth."""

import math
from collections.abc import Sequence
from typing import Any

import sympy

from fastfish_kernels.lanes.formulas import Formulas

from .._errors import InputError
from .factor import per_head
from .functions import ZERO, Expr, constant, slope, substituter
from .lower import lower
from .model import TIME, SymbolicModel


def _expose(model: SymbolicModel, controls: set[Expr], following: Sequence[str]) -> Any:
    """Writes out the parameters that are formulas of the controls."""
    written: dict[Expr, Expr] = {}
    for name, formula in model.spec.named_formulas.items():
        if name in following and model.parameters[name] not in controls:
            value = substituter(written)(model.expression(formula))
            if value.has_free(*controls):
                written[model.parameters[name]] = value
    return substituter(written)


def optimality(
    model: SymbolicModel,
    stocks: Sequence[str],
    controls: Sequence[tuple[str, str | None]],
    following: Sequence[str],
) -> Formulas:
    """The conditions for an optimal steady state, ("equation", i), and their slopes, ("slope", i, j).

    Unknowns: stocks, shadow prices of stocks, then efforts, shadow prices of efforts and taxes.
    Equations: rates and costates of stocks, then costates of efforts and profit margins.
    """
    x, efforts = [model.states[name] for name in stocks], [model.named[effort] for effort, _ in controls]
    taxes = [model.named[tax] if tax else sympy.Symbol(f"tau{k}") for k, (_, tax) in enumerate(controls)]
    prices, weights = sympy.symbols(f"lambda:{len(x)}"), sympy.symbols(f"nu:{len(controls)}")
    expose, discount = _expose(model, {*efforts, *taxes}, following), model.parameters["discount"]
    rent = ZERO
    margins = dict.fromkeys(efforts, ZERO)
    for fleet in model.spec.fleets.values():
        assert fleet.price and fleet.cost
        q, price, cost = (expose(model.expression(f)) for f in (fleet.catchability, fleet.price, fleet.cost))
        effort, stock = model.named[fleet.effort], model.states[fleet.stock]
        rent += (price * q * stock - cost) * effort
        margins[effort] += (price - taxes[efforts.index(effort)]) * q * stock - cost
    rates = [expose(model.rates[name]) for name in stocks]
    hamiltonian = rent + sum(price * rate for price, rate in zip(prices, rates))
    for (name, tax), effort, weight in zip(controls, efforts, weights):
        if not any(rate.has_free(effort) for rate in rates):
            raise InputError(f"no stock's rate depends on the effort {name!r}, so it has no optimum")
        if name in model.states and tax:
            rate = expose(model.rates[name])
            if not rate.has_free(model.named[tax]):
                raise InputError(f"the rate of {name!r} does not depend on the tax {tax!r}, so the tax cannot steer it")
            margins[effort] = expose(model.per_head.get(name, model.rates[name]))
            hamiltonian += weight * rate
    equations = [
        *rates,
        *(slope(hamiltonian, z) - discount * price for z, price in zip([*x, *efforts], [*prices, *weights])),
        *margins.values(),
    ]
    unknowns = [*x, *prices, *efforts, *weights, *taxes]
    results: dict[Any, Expr] = {("rent",): rent}
    for i, equation in enumerate(equations):
        results["equation", i] = equation
        results.update({("slope", i, j): slope(equation, z) for j, z in enumerate(unknowns) if equation.has_free(z)})
    parameters = [sympy.Dummy() if p in unknowns else p for p in model.parameters.values()]
    return lower(results, [TIME, *unknowns], parameters)


def _logistic(rate: Expr, x: Expr) -> list[Expr]:
    quotients = [per_head(term, x) for term in sympy.Add.make_args(rate)]
    if None in quotients or (crowding := -slope(sympy.Add(*quotients), x)) == 0 or crowding.has_free(x):
        return [constant(math.nan)] * 3
    terms, when_rare = [t for q in quotients for t in sympy.Add.make_args(q)], substituter({x: ZERO})
    growth = when_rare(sympy.Add(*(term for term in terms if term.has_free(x))))
    if growth == 0:  # written as x*(r - a*x), not as r*x*(1 - x/K)
        growth = sympy.Add(*(term for term in terms if not term.has_free(x) and term.as_coeff_Mul()[0] > 0))
    return [growth, growth / crowding, when_rare(sympy.Add(*terms))]


def logistic_growth(model: SymbolicModel, stocks: Sequence[str]) -> Formulas:
    """For each stock alone: its intrinsic growth rate, its capacity, and its growth rate after all losses.

    Efforts that are states count as zero. NaN where growth is not logistic.
    """
    results = []
    for stock in stocks:
        others = {x: ZERO for name, x in model.states.items() if name != stock}
        results += _logistic(substituter(others)(model.rates[stock]), model.states[stock])
    return lower(dict(enumerate(results)), [TIME], model.parameters.values())
