"""The textbook reference points of a logistic stock by itself."""

from collections.abc import Mapping

import numpy as np

from fastfish_kernels import Array, Column

from ..._model.parameters import dependents, resolve
from ..._model.spec import Spec
from ..._symbolic.system import system_of
from .fishery import Fishery

_LOGISTIC, _SURPLUS = "growth is logistic", "growth exceeds deaths, migration and other fishing"
_PROPORTIONAL, _PAYS = "the effort removes q*E*x", "c/p < q*k, with price and cost given"
_LINEAR = "profit is (p*q*x - c)*E"

CONDITIONS = {"stock_at_msy": _SURPLUS, "effort_at_msy": _LOGISTIC, "effort_at_mey": _PAYS, "bionomic_effort": _PAYS}

# Each figure, and at each point the first condition that it fails, or "".
Points = dict[str, tuple[Array, Array]]


def _provided(value: Array, conditions: Mapping[str, Array]) -> tuple[Array, Array]:
    unmet = np.select([~holds for holds in conditions.values()], list(conditions), "")
    return np.where(unmet == "", value, np.nan), unmet


def _growth(spec: Spec, stock: str, effort: str | None, given: Mapping[str, Column], count: int) -> Array:
    formulas = system_of(spec).logistic_growth(stock, effort, dependents(spec, given))
    return formulas.evaluate(0.0, np.empty((0, count)), list(resolve(spec, given).values()))


def _stock_at_msy(growth: Array, k: Array, net: Array) -> Points:
    return {"stock_at_msy": _provided(k * net / (2 * growth), {_LOGISTIC: np.isfinite(k), _SURPLUS: net > 0})}


def of_unfished_stock(spec: Spec, stock: str, given: Mapping[str, Column], count: int) -> Points:
    return _stock_at_msy(*_growth(spec, stock, None, given, count))


def of_fleet(spec: Spec, name: str, fishery: Fishery) -> Points:
    """Returns the textbook reference points of one fleet, whose effort the `fishery` must hold constant."""
    fleet = spec.fleets[name]
    row = list(spec.fleets).index(name)
    points = np.arange(fishery.count)
    growth, k, net = _growth(spec, fleet.stock, fleet.effort, fishery.given, fishery.count)
    alone = (np.array(fishery.spec.dynamic) == fleet.stock)[:, None] * k
    # Three stocks and efforts tell whether the catch and the profit have the textbook's form.
    trials = [(share, effort * fishery.units[0]) for share, effort in ((1, 0.25), (0.5, 0.75), (0.125, 0.5))]
    takings = [fishery.takings(alone * share, effort[None], points) for share, effort in trials]
    q = [taken.removed[row] / (share * k) for taken, (share, _) in zip(takings, trials)]
    at_k, at_half, at_eighth = (taken.profit[row] / effort for taken, (_, effort) in zip(takings, trials))
    revenue, cost = 2 * (at_k - at_half), at_k - 2 * at_half
    linear = ~(np.abs(at_eighth - (revenue / 8 - cost)) > 1e-9 * (np.abs(revenue) + np.abs(cost)))
    is_proportional = np.isclose(q, q[0], 1e-9, 0).all(axis=0) & (q[0] > 0)
    for_msy = {_LOGISTIC: np.isfinite(k) & (growth > 0), _PROPORTIONAL: is_proportional}
    for_mey = {**for_msy, _LINEAR: linear, _PAYS: (at_k > 0) & (revenue > 0)}
    effort = growth / (2 * q[0])
    return {
        **_stock_at_msy(growth, k, net),
        "effort_at_msy": _provided(effort, for_msy),
        "effort_at_mey": _provided(effort * at_k / revenue, for_mey),
        "bionomic_effort": _provided(2 * effort * at_k / revenue, for_mey),
    }
