"""Finds whether a sweep's random runs can be in single precision, and whether they can stop early."""

from dataclasses import replace

from ..._model.words import unclashing_name
from ..analyses.replicates import Statistics
from ..ends import n_elements
from ..plan import Plan
from ..replicates.sample import Sample
from ..sampling import Sampling
from .sample import n_runs

# A sweep of fewer steps of one state than this, about a third of a second's worth, is left as it is.
_LEAST_STEPS = 3e8
# So is one with fewer than this many times the runs of the sample.
_LEAST_MULTIPLE = 8
# Single precision may change no statistic of the sample by this share of the sweep's sampling error.
_NEGLIGIBLE = 0.1
# It no longer pays if this share of the points must be run again in double precision.
_MOST_RUN_AGAIN = 0.3


def _keeps_only_risks(plan: Plan) -> bool:
    spec = plan.spec
    risks = [f"{name}_{suffix}" for name in spec.limits for suffix in ("risk", "risk_error")]
    allowed = {unclashing_name(spec, name) for name in (*risks, "failed_share")}
    others = {variable.name for variable in Statistics().variables(spec, plan.request.options, [])} - allowed
    return others.isdisjoint(variable.whole for variable in plan.variables)


def quickest_sampling(plan: Plan, workers: int | None) -> Sampling:
    sampling = plan.request.sampling
    assert sampling and sampling.step
    step = sampling.step
    n_steps = n_runs(plan) * plan.request.settings.span / step * n_elements(plan.spec, plan.spec.dynamic)
    if plan.request.options.each_replicate or n_steps < _LEAST_STEPS:
        return sampling
    sample = Sample(plan.spec, plan.grid, plan.request, workers)
    usual = sample.runs(step)
    may_be_single, may_stop_early = usual.shortcuts()
    may_stop_early &= _keeps_only_risks(plan)
    is_large = n_runs(plan) >= _LEAST_MULTIPLE * sample.count * sample.sampling.replicates
    if not is_large or not (may_be_single or may_stop_early):
        return sampling
    if not may_be_single:
        sample.measures((usual, False))
        return replace(sampling, stops_early=not sample.blown_up)
    runs = sample.runs(step, in_single_precision=True)
    in_double, in_single = sample.measures((usual, False), (runs, False))
    sampling = replace(sampling, stops_early=may_stop_early and not sample.blown_up)
    # The points that leave the range of single precision are run again anyway.
    for ours, theirs in zip(in_single, in_double):
        ours[:, :, runs.needs_double] = theirs[:, :, runs.needs_double]
    is_alike = sample.difference(in_double, in_single) < _NEGLIGIBLE
    return replace(sampling, in_single_precision=is_alike and bool(runs.needs_double.mean() < _MOST_RUN_AGAIN))
