"""Finds the cheapest route through the check of accuracy."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fastfish_kernels.compiler import prepare_pipelines
from fastfish_kernels.integrate import Route, Status

from ..batch import Batch
from ..ends import Ends
from ..plan import Plan
from ..request import Request
from .sample import COMPILING, LEAST_RUNS, n_runs, sample_batch

# The sample has one in so many of the runs, within the bounds below.
_ONE_IN = 200
_LEAST_SAMPLE = 32
_MOST_SAMPLE = 192
# Its runs are given up after this many steps, which keeps the pilot short.
_MOST_STEPS = 10_000
# A route is expected to save this share of a sweep's operations, and is tried only if that pays for its loops.
_HOPED_FOR = 0.2
# The common path saves this share, and so many operations of each run. It takes as long to compile as so many loops.
_COMMON_SHARE = 0.05
_COMMON_OPERATIONS = 4e4
_COMMON_LOOPS = 3
# These numbers of fixed steps are tried, until so many runs are in doubt that fewer steps cost more.
_FIXED_STEPS = np.geomspace(1024, 16, 25).astype(int).tolist()
# Fixed steps must agree with step control on the whole sample, to this share of the accuracy.
_AGREEMENT = 0.1
# A route must cost less than this share of the best so far, to take its place.
_GAIN = 0.97
# The route for labels is taken if it is expected to finish this share of the runs.
_FINISHED = 0.7


class _Pilot:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.size = min(max(n_runs(plan) // _ONE_IN, _LEAST_SAMPLE), _MOST_SAMPLE)
        settings = replace(plan.request.settings, max_steps=min(plan.request.settings.max_steps, _MOST_STEPS))
        self.request = Request(plan.request.options, settings, plan.request.times)

    def batch(self, route: Route) -> Batch:
        return sample_batch(self.plan, self.request.with_route(route), self.size)

    def cheapest(self, routes: Iterable[Route], best: Route, cost: float) -> tuple[Route, float]:
        for route in routes:
            if (found := self.batch(route).ends().operations) < _GAIN * cost:
                best, cost = route, found
        return best, cost

    def with_fixed_steps(self, route: Route, usual: Ends) -> Route | None:
        """Returns it with the cheapest number of steps, unless it accepts any run that step control contradicts."""
        best, cost = replace(route, fixed_steps=0), np.inf
        allowed = _AGREEMENT * (self.request.settings.accuracy or 0.0)
        floor = 1e-3 * allowed * np.nan_to_num(np.fmax.reduce(np.abs(usual.values), axis=-1, keepdims=True))
        for count in _FIXED_STEPS:
            ends = self.batch(with_steps := replace(route, fixed_steps=count)).ends()
            if not np.allclose(ends.values, usual.values, allowed, floor, equal_nan=True):
                return None
            if ends.operations > cost:
                break
            # Drawn on to no steps at all, the costs give that of the runs in doubt, which fewer steps cannot lower.
            if best.fixed_steps:
                per_step = (cost - ends.operations) / (best.fixed_steps - count)
                if ends.operations - count * per_step > _GAIN * usual.operations:
                    break
            best, cost = with_steps, ends.operations
        return best

    def serves_labels(self, route: Route) -> bool:
        batch = self.batch(route)
        batch.futures()
        return bool((~batch.needs_more_care).mean() >= _FINISHED)


def _new_loops(route: Route) -> int:
    """Returns how many loops a route compiles that the usual one does not."""
    return 4 if route.first_method else 1


def route_under_step_control(plan: Plan, saves_only_labels: bool) -> Route:
    if n_runs(plan) < LEAST_RUNS:
        return Route()
    pilot = _Pilot(plan)
    usual = pilot.batch(Route())
    if not (routes := usual.routes()):
        return Route()
    runs = usual.ends()
    operations = runs.operations / usual.count * n_runs(plan)
    can_be_rough = saves_only_labels and plan.spec.autonomous and bool(plan.spec.dynamic)
    saved = operations * (_HOPED_FOR if can_be_rough else _COMMON_SHARE) + _COMMON_OPERATIONS * n_runs(plan)
    if common_steps := usual.common_steps() if saved > _COMMON_LOOPS * COMPILING else 0:
        prepare_pipelines()
    # Runs that were given up all cost the same, whatever their method.
    budget = 0.0 if (runs.status == Status.STEP_LIMIT).any() else operations * _HOPED_FOR
    unbounded = pilot.batch(Route(carries_bound=False)).ends().operations
    best, cost = Route(carries_bound=_GAIN * runs.operations <= unbounded), min(runs.operations, unbounded)
    # A series cannot carry the bound, so it is of no use where that pays.
    bound_pays = runs.operations < _GAIN * unbounded
    routes = [
        replace(route, carries_bound=route.carries_bound and best.carries_bound)
        for route in routes
        if _new_loops(route) * COMPILING < budget and not (route.first_method and bound_pays)
    ]
    paired = (pilot.with_fixed_steps(route, runs) for route in routes if route.fixed_steps)
    best, cost = pilot.cheapest(
        [*(route for route in routes if not route.fixed_steps), *filter(None, paired)], best, cost
    )
    best = replace(best, common_steps=common_steps, operations=round(cost / usual.count))
    for_labels = replace(best, is_for_labels=True, fixed_steps=0, avoids_logarithms=False)
    return for_labels if can_be_rough and common_steps and pilot.serves_labels(for_labels) else best
