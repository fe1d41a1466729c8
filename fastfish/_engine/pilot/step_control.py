"""Finds the cheapest route through the check of accuracy."""

from dataclasses import replace

from fastfish_kernels.compiler import prepare_pipelines
from fastfish_kernels.integrate import Route, Status

from ..batch import Batch
from ..plan import Plan
from ..request import Request
from .sample import LEAST_OPERATIONS, LEAST_RUNS, n_runs, sample_batch

# The sample has one in so many of the runs, within the bounds below.
_ONE_IN = 200
_LEAST_SAMPLE = 32
_MOST_SAMPLE = 192
# Its runs are given up after this many steps, which keeps the pilot short.
_MOST_STEPS = 10_000
# With fewer operations than this in the sweep, only the first of the possible routes is tried.
_WORTH_ALL_ROUTES = 4e9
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

    def cheapest(self, routes: list[Route], best: Route, cost: float) -> tuple[Route, float]:
        for route in routes:
            if (found := self.batch(route).ends().operations) < _GAIN * cost:
                best = route
                cost = found
        return best, cost

    def serves_labels(self, route: Route) -> bool:
        batch = self.batch(route)
        batch.futures()
        return bool((~batch.needs_more_care).mean() >= _FINISHED)


def route_under_step_control(plan: Plan, saves_only_labels: bool) -> Route:
    if n_runs(plan) < LEAST_RUNS:
        return Route()
    pilot = _Pilot(plan)
    usual = pilot.batch(Route())
    if not (routes := usual.routes()):
        return Route()
    runs = usual.ends()
    operations = runs.operations / usual.count * n_runs(plan)
    if operations < LEAST_OPERATIONS:
        return Route()
    if common_steps := usual.common_steps():
        prepare_pipelines()
    # Runs that were given up all cost the same, whatever their method.
    tries_all = operations >= _WORTH_ALL_ROUTES and not (runs.status == Status.STEP_LIMIT).any()
    best, cost = pilot.cheapest(routes if tries_all else routes[:1], Route(), runs.operations)
    if tries_all:
        best, cost = pilot.cheapest([replace(best, carries_bound=False)] if best.carries_bound else [], best, cost)
        best, cost = pilot.cheapest([replace(best, has_middle_run=False)], best, cost)
    best = replace(best, common_steps=common_steps, operations=round(cost / usual.count))
    for_labels = replace(best, is_for_labels=True)
    can_be_rough = common_steps and saves_only_labels and plan.spec.autonomous and bool(plan.spec.dynamic)
    return for_labels if can_be_rough and pilot.serves_labels(for_labels) else best
