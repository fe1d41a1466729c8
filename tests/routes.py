"""Sends a sweep of any size along a route that a pilot could choose for a large one."""

import contextlib
from dataclasses import replace
from unittest import mock

from fastfish._engine import execute
from fastfish._engine.pilot.sample import sample_batch
from fastfish_kernels.integrate import Route, common_path_serves, paired_route, possible_routes

ROUTES = {
    "single precision": lambda route: route == Route(is_single=True),
    "looser first run": lambda route: route.first_rtol and not route.first_method,
    "series": lambda route: route.first_method,
}


class NotPossible(Exception):
    pass


@contextlib.contextmanager
def along(name, place=0, common_steps=2000, **changes):
    """The sweeps within take the route at this place among those of this name, or raise NotPossible."""

    def piloted(plan, workers=None):
        problem = sample_batch(plan, plan.request, 4).problem()
        found = list(filter(ROUTES[name], possible_routes(problem, plan.request.settings)))
        if len(found) <= place:
            raise NotPossible
        plan = plan.with_route(replace(found[place], common_steps=common_steps, **changes))
        return plan if common_path_serves(problem, plan.request.settings) else plan.with_route(found[place])

    with mock.patch.object(execute, "piloted", piloted):
        yield


@contextlib.contextmanager
def at_two_fixed_steps(count):
    """The sweeps within take so many fixed steps, whatever a pilot would say of them; or raise NotPossible."""

    def piloted(plan, workers=None):
        if not (route := paired_route(sample_batch(plan, plan.request, 4).problem(), plan.request.settings)):
            raise NotPossible
        return plan.with_route(replace(route, fixed_steps=count))

    with mock.patch.object(execute, "piloted", piloted):
        yield


def without_pilot():
    return mock.patch.object(execute, "piloted", lambda plan, workers=None: plan)


@contextlib.contextmanager
def noting_plans():
    """Yields a list of the plans that the pilot returns."""
    plans = []
    piloted = execute.piloted
    with mock.patch.object(execute, "piloted", lambda *given: plans.append(piloted(*given)) or plans[-1]):
        yield plans
