"""Checks a fixed step against step control on a sample, and finds what care the steps can do without."""

import dataclasses

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Route

from ..._errors import warn
from ..._model.spec import Spec
from ..batch import Batch
from ..ends import Ends
from ..plan import Plan
from ..request import Request
from .sample import COMPILING, LEAST_RUNS, n_runs, sample_batch

# A fixed step is checked at this many points.
_SAMPLE = 160
# The runs that check it have this tolerance.
_REFERENCE_RTOL = 1e-7
# A larger relative difference is worth a warning.
_AGREEMENT = 1e-3
# A quicker route may have this many times the worst error of the more careful one.
_WORSE = 1.25
# Without logarithms it may also have ten times that error, up to a tenth of what would be warned of.
_HARMLESS = 1e-4
# The rounding of single precision scatters. So it may double the error, up to half of what would be warned of.
_HARMLESS_ROUNDING = 5e-4
# Below this error the step may have been chosen for its digits, which single precision would lose at some points.
_PRECISE = 1e-5
# It was not, if the runs are far off after this many steps. Their ends are then right only because they come to rest.
_EARLY_STEPS = 4


def _errors(spec: Spec, got: Ends, want: Ends) -> Array:
    """Returns the worst relative error of each point. It is infinite where the runs ended in different ways."""
    worst = np.where(got.status == want.status, 0.0, np.inf)
    states = (name for name in spec.states for _ in range(spec.names.size(name)))
    positive = [row for row, name in enumerate(states) if not spec.is_signed(name)]
    for block, row in np.ndindex(want.values.shape[:2]):
        start = np.abs(want.values[block, row, 0])
        end = np.abs(want.values[block, row, -1])
        # What can change sign is bound to pass near zero somewhere in the sample.
        share = 1e-6 if not block and row in positive else 1e-2
        size = np.abs(want.values[block, row, 1:]) + 1e-3 * start + share * np.fmax.reduce(end)
        error = np.abs(got.values[block, row, 1:] - want.values[block, row, 1:]) / (size + 1e-300)
        worst = np.fmax(worst, np.fmax.reduce(error))
    return worst


def _warn_of(errors: Array, dt: float) -> None:
    if n_wrong := (errors > _AGREEMENT).sum():
        worst = errors[np.isfinite(errors)].max(initial=0.0)
        by = f", by up to {100 * worst:.3g} %" if worst > _AGREEMENT else ""
        warn(
            f"with the fixed step dt = {dt:g}, {n_wrong} of {len(errors)} sampled points disagree with "
            f"step control{by}. Use a smaller --dt, or leave it out."
        )


def _compared_times(plan: Plan) -> Array:
    """Returns the start and the end; for a large sweep also some saved times, since an early error may die away."""
    saved = plan.request.times
    is_sampled = saved is not None and n_runs(plan) >= LEAST_RUNS
    some = saved[np.unique(np.geomspace(1, len(saved), 6).astype(int)) - 1] if saved is not None and is_sampled else []
    return np.unique([0, *some, plan.request.settings.span])


def _runs(plan: Plan, times: Array, route: Route) -> Batch:
    request = Request(plan.request.options, plan.request.settings, times=times)
    return sample_batch(plan, request.with_route(route), _SAMPLE)


def _reference(plan: Plan, times: Array) -> Ends:
    controlled = dataclasses.replace(plan.request.settings, dt=None, rtol=_REFERENCE_RTOL, method="rk4")
    return sample_batch(plan, Request(plan.request.options, controlled, times=times), _SAMPLE).ends()


def _is_coarse(plan: Plan) -> bool:
    """Returns whether the step would be warned of, if the first few steps were saved."""
    settings = plan.request.settings
    assert settings.dt
    early = min(_EARLY_STEPS * settings.dt, settings.span)
    short = dataclasses.replace(plan.request, settings=dataclasses.replace(settings, span=early))
    plan = dataclasses.replace(plan, request=short)
    times = np.array([0, early])
    return bool(_errors(plan.spec, _runs(plan, times, Route()).ends(), _reference(plan, times)).max() > _AGREEMENT)


def _allowed_error(plan: Plan, route: Route, worst: float) -> float:
    """Returns the error that a route may have on the sample, given the worst without its latest saving."""
    worst = worst if np.isfinite(worst) else _AGREEMENT
    if not route.is_single:
        return max(worst * _WORSE, min(10 * worst, _HARMLESS))
    if worst > _PRECISE:
        return max(worst * _WORSE, min(2 * worst, _HARMLESS_ROUNDING))
    return _PRECISE if _is_coarse(plan) else -1.0


def route_at_fixed_step(plan: Plan) -> Route:
    """Returns the cheapest route that is about as right on the sample as the usual one. Warns if that is not right."""
    settings = plan.request.settings
    assert settings.dt
    times = _compared_times(plan)
    want = _reference(plan, times)
    usual = _runs(plan, times, Route())
    errors = _errors(plan.spec, usual.ends(), want)
    cost = usual.ends().operations
    if n_runs(plan) < LEAST_RUNS or cost / usual.count * n_runs(plan) < COMPILING:
        _warn_of(errors, settings.dt)
        return Route()
    best = Route()
    possible = usual.routes()
    for is_single in (False, True):
        route = dataclasses.replace(best, is_single=True) if is_single else Route(avoids_logarithms=True)
        if route in possible:
            got = _runs(plan, times, route).ends()
            found = _errors(plan.spec, got, want)
            if got.operations < cost and found.max() <= _allowed_error(plan, route, errors.max()):
                best = route
                cost = got.operations
                errors = found
    _warn_of(errors, settings.dt)
    return dataclasses.replace(best, operations=round(cost / usual.count))
