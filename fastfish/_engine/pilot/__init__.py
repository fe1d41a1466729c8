"""Tries a sample of a sweep's points first, to find the quickest way that serves them.

The sample is fixed, and costs are counted in operations and not in seconds. So the choice is the same on every run,
whatever the chunks and the workers.
"""

import dataclasses

from ..analyses.all_equilibria import AllEquilibria
from ..analyses.end_state import EndState
from ..analyses.equilibrium import Equilibrium
from ..plan import Plan
from .fixed_step import route_at_fixed_step
from .random_runs import quickest_sampling
from .search import warn_of_missed_equilibria
from .step_control import route_under_step_control


def _saves_only_labels(plan: Plan) -> bool:
    """Returns whether the sweep keeps something of where each run goes, and nothing of its end but the status."""
    options = plan.request.options
    of_end_state = {variable.name for variable in EndState().variables(plan.spec, options, [])} - {"status"}
    has_both = {type(analysis) for analysis in plan.analyses} == {EndState, Equilibrium}
    is_usual = options.accuracy is None and options.times is None and not options.sensitivity
    return has_both and is_usual and of_end_state.isdisjoint(variable.whole for variable in plan.variables)


def piloted(plan: Plan, workers: int | None = None) -> Plan:
    """Returns the plan with its route. It warns if a fixed step is too long, or a search too short."""
    request = plan.request
    if any(isinstance(analysis, AllEquilibria) for analysis in plan.analyses):
        warn_of_missed_equilibria(plan)
    if request.sampling and request.sampling.step:
        return dataclasses.replace(
            plan, request=dataclasses.replace(request, sampling=quickest_sampling(plan, workers))
        )
    if request.settings.dt:
        return plan.with_route(route_at_fixed_step(plan))
    if request.settings.accuracy:
        return plan.with_route(route_under_step_control(plan, _saves_only_labels(plan)))
    return plan
