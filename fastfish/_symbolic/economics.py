"""What follows from a model's fleets: their catch and profit, Pontryagin's conditions, and logistic growth."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from fastfish_kernels.compiler import Formulas

from .._errors import InputError
from .._model.spec import OWN_CATCH
from .factor import Inseparable, floored_quotient, per_head, split
from .functions import ZERO, Expr, IfLess, constant, gross, slope, substituter
from .lower import lower
from .model import SymbolicModel
from .thresholds import SlidingModel
from .timing import TIME


def _expose(model: SymbolicModel, controls: set[Expr], dependents: Sequence[str]) -> Callable[[Expr], Expr]:
    """Writes out the parameters that are formulas of the controls."""
    written: dict[Expr, Expr] = {}
    for name, formula in model.spec.named_formulas.items():
        if name in dependents and model.parameters[name] not in controls:
            value = substituter(written)(model.expression(formula))
            if value.has_free(*controls):
                written[model.parameters[name]] = value
    return substituter(written)


def _removal(rate: Expr, effort: Expr) -> Expr:
    """Returns what each unit of effort takes from a rate."""
    try:
        return -split(rate, effort)[1]
    except Inseparable:
        return floored_quotient(substituter({effort: ZERO})(rate) - rate, effort)


def _fleet_terms(model: SymbolicModel, expose: Callable[[Expr], Expr]) -> dict[Any, Expr]:
    """Returns each fleet's "catch" and "profit"; and for each unit of effort, what is "removed" and what is "claimed".

    The claim is catchability times stock, of all fleets with that stock and effort that state no catch.
    """
    fleets, terms = model.spec.fleets, dict[Any, Expr]()
    for k, fleet in enumerate(fleets.values()):
        stock, effort = model.states[fleet.stock], model.named[fleet.effort]
        removed = _removal(expose(model.rates[fleet.stock]), effort)
        peers = [f for f in fleets.values() if (f.stock, f.effort) == (fleet.stock, fleet.effort) and not f.catch]
        claimed = sum((expose(model.expression(f.catchability)) * stock for f in peers if f.catchability), ZERO)
        if fleet.catch:
            catch = expose(model.expression(fleet.catch))
            claimed = removed
        elif fleet.catchability:
            per_effort = expose(model.expression(fleet.catchability)) * stock
            cut = removed if len(peers) == 1 else removed * per_effort / claimed
            landed = per_effort if removed == claimed else IfLess(removed * (1 + 1e-9), claimed, cut, per_effort)
            catch = effort * (landed)
        else:
            catch, claimed = effort * removed, removed
        if fleet.profit:
            profit = substituter({model.named[OWN_CATCH]: catch})(expose(model.expression(fleet.profit)))
        elif fleet.price and fleet.cost:
            profit = expose(model.expression(fleet.price)) * catch - expose(model.expression(fleet.cost)) * effort
        else:
            profit = constant(math.nan)
        terms.update({("catch", k): catch, ("profit", k): profit, ("removed", k): removed, ("claimed", k): claimed})
    return terms


def fleet_values(model: SymbolicModel, dependents: Sequence[str]) -> Formulas:
    plain = SymbolicModel(model.spec)
    terms = _fleet_terms(plain, _expose(plain, {plain.named[f.effort] for f in model.spec.fleets.values()}, dependents))
    if isinstance(model, SlidingModel):
        terms = {key: model.blended(term) for key, term in terms.items()}
    return lower(terms, [TIME, *(model.states[name] for name in model.dynamic)], model)


def _marginal(model: SymbolicModel, expose: Callable[[Expr], Expr], value: Expr, effort: Expr) -> Expr:
    """Returns the derivative by the effort at the same stocks, while any instant states keep to their roots."""
    if not (names := model.spec.instant_states):
        return slope(value, effort)
    roots = [model.states[name] for name in names]
    slopes = sympy.Matrix([[slope(expose(model.rates[name]), z) for z in (*roots, effort)] for name in names])
    moves = slopes[:, :-1].LUsolve(-slopes[:, -1], iszerofunc=lambda entry: entry == 0)
    return slope(value, effort) + sum(slope(value, root) * move for root, move in zip(roots, moves))


def optimality(
    model: SymbolicModel,
    stocks: Sequence[str],
    controls: Sequence[tuple[str, str | None]],
    aim: str,
    fleets: Sequence[int],
    dependents: Sequence[str],
) -> Formulas:
    """Returns the conditions for a steady state at which these fleets' "catch" or "profit" is greatest.

    Keys: ("gain",), ("equation", i), ("gross", i) and ("slope", i, j). The discount rate follows the parameters.
    Unknowns: stocks, shadow prices of stocks, then efforts, shadow prices of efforts and taxes.
    Equations: rates and costates of stocks, then costates of efforts and marginal gains after tax.
    """
    x = [model.states[name] for name in stocks]
    efforts = [model.named[effort] for effort, _ in controls]
    taxes = [model.named[tax] if tax else sympy.Symbol(f"tau{k}") for k, (_, tax) in enumerate(controls)]
    prices = sympy.symbols(f"lambda:{len(x)}")
    weights = sympy.symbols(f"nu:{len(controls)}")
    expose = _expose(model, {*efforts, *taxes}, dependents)
    discount = sympy.Symbol("discount")
    terms = _fleet_terms(model, expose)
    rates = [expose(model.rates[name]) for name in stocks]
    gain = sum((terms[aim, k] for k in fleets), ZERO)
    margins = []
    hamiltonian = gain + sum(price * rate for price, rate in zip(prices, rates))
    for (name, tax), effort, weight, levy in zip(controls, efforts, weights, taxes):
        if not any(rate.has_free(effort) for rate in rates):
            raise InputError(f"no stock's rate depends on the effort {name!r}, so it has no optimum")
        if name in model.states and tax:
            rate = expose(model.rates[name])
            if not rate.has_free(levy):
                raise InputError(f"the rate of {name!r} does not depend on the tax {tax!r}, so the tax cannot steer it")
            margins.append(expose(model.per_head.get(name, model.rates[name])))
            hamiltonian += weight * rate
        else:
            fleet_numbers = (k for k, fleet in enumerate(model.spec.fleets.values()) if fleet.effort == name)
            catch = sum(terms["catch", k] for k in fleet_numbers)
            margins.append(_marginal(model, expose, gain, effort) - levy * _marginal(model, expose, catch, effort))
    # A root has no future, so its shadow price earns no interest.
    rates_of_interest = [ZERO if name in model.spec.instant_states else discount for name in (*stocks, *dict(controls))]
    costates = zip([*x, *efforts], [*prices, *weights], rates_of_interest)
    equations = [*rates, *(slope(hamiltonian, z) - interest * price for z, price, interest in costates), *margins]
    unknowns = [*x, *prices, *efforts, *weights, *taxes]
    results: dict[Any, Expr] = {("gain",): gain}
    for i, equation in enumerate(equations):
        results["equation", i], results["gross", i] = equation, gross(equation)
        results.update({("slope", i, j): slope(equation, z) for j, z in enumerate(unknowns) if equation.has_free(z)})
    parameters = [sympy.Dummy() if p in unknowns else p for p in model.parameters.values()]
    return lower(results, [TIME, *unknowns], model, other_parameters=[*parameters, discount])


def _logistic(rate: Expr, x: Expr) -> list[Expr]:
    quotients = [per_head(term, x) for term in sympy.Add.make_args(rate)]
    if None in quotients or (crowding := -slope(sympy.Add(*quotients), x)) == 0 or crowding.has_free(x):
        return [constant(math.nan)] * 3
    terms = [t for q in quotients for t in sympy.Add.make_args(q)]
    when_rare = substituter({x: ZERO})
    growth = when_rare(sympy.Add(*(term for term in terms if term.has_free(x))))
    if growth == 0:  # written as x*(r - a*x), not as r*x*(1 - x/K)
        growth = sympy.Add(*(term for term in terms if not term.has_free(x) and term.as_coeff_Mul()[0] > 0))
    return [growth, growth / crowding, when_rare(sympy.Add(*terms))]


def logistic_growth(model: SymbolicModel, stock: str, effort: str | None, dependents: Sequence[str]) -> Formulas:
    """Returns a stock's intrinsic growth rate, its capacity, and its rate after all losses, alone and without this
    effort.

    NaN where growth is not logistic.
    """
    controls = {model.named[effort]} if effort else set()
    absent = {*controls, *(x for name, x in model.states.items() if name != stock)}
    rate = _expose(model, controls, dependents)(model.rates[stock]) if effort else model.rates[stock]
    results = _logistic(substituter(dict.fromkeys(absent, ZERO))(rate), model.states[stock])
    return lower(dict(enumerate(results)), [TIME], model)
