"""Tries a sample of a sweep's points first, to find the quickest way that serves them.

The sample is fixed, and costs are counted in operations and not in seconds. So the choice is the same on every run,
whatever the chunks and the workers.
"""

import dataclasses

import numpy as np

from ..._errors import warn
from ..analyses.all_equilibria import AllEquilibria
from ..analyses.end_state import EndState
from ..analyses.equilibrium import Equilibrium
from ..batches import batch_for
from ..plan import Plan
from .fixed_step import route_at_fixed_step
from .random_runs import quickest_sampling
from .sample import sample_batch
from .step_control import route_under_step_control

_POINTS = 8
_EFFORT = 16
# Among so many points, some are likely to need each of the usual loops.
_MANY_POINTS = 200


def _warn_of_missed_equilibria(plan: Plan) -> None:
    """Tests the search on a few points, against one that a whole sweep could not afford."""
    given, count = plan.grid.sample(_POINTS)
    options = dataclasses.replace(plan.request.options, sensitivity=())
    batch = batch_for(plan.spec, dataclasses.replace(plan.request, options=options), given, count)
    if not batch.valid.any():
        return
    usual, thorough = (np.bincount(batch.search(effort)[0].owner, minlength=count) for effort in (1, _EFFORT))
    if missed := int((thorough > usual).sum()):
        warn(
            f"at {missed} of {count} sampled points, a longer search finds more equilibria than the sweep's own. So "
            "n_equilibria and n_stable may be too low. `equilibria` makes such a search at one point."
        )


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
    if not request.sampling and plan.grid.size >= _MANY_POINTS:
        sample_batch(plan, request, _POINTS).prepare(
            any(isinstance(analysis, Equilibrium) for analysis in plan.analyses)
        )
    if any(isinstance(analysis, AllEquilibria) for analysis in plan.analyses):
        _warn_of_missed_equilibria(plan)
    if request.sampling and request.sampling.step:
        sampling_of_sweep = quickest_sampling(plan, workers)
        return dataclasses.replace(plan, request=dataclasses.replace(request, sampling=sampling_of_sweep))
    if request.settings.dt:
        return plan.with_route(route_at_fixed_step(plan))
    if request.settings.accuracy:
        return plan.with_route(route_under_step_control(plan, _saves_only_labels(plan)))
    return plan
