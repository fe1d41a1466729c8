"""What to compute at each point, and how."""

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import METHODS, MOST_FIRINGS, Route, Settings, first_tolerance

from .._errors import InputError
from .._model.series_use import step_times
from .._model.spec import Spec
from .._options.table import ACCURACY, Options
from .._options.values import evenly_spaced
from .sampling import Sampling

# The tolerance at which a run with fixed steps is followed past its end.
_AFTER_FIXED_STEPS = 1e-5

_USUAL_TIMES = 1001


class Executor(enum.StrEnum):
    WRITTEN_OUT = "written_out"
    GRAPH = "graph"


@dataclass(frozen=True)
class Request:
    options: Options
    settings: Settings  # with replicates of a random model, those of the model without its noise
    times: Array | None  # to save, since the start of the run
    sampling: Sampling | None = None
    executor: Executor = Executor.WRITTEN_OUT
    hands_over: bool = False  # a graph leaves the points that it cannot finish to the written-out model

    @classmethod
    def of(cls, spec: Spec, options: Options, sampling: Sampling | None = None) -> "Request":
        times = None if options.times is None else options.times - spec.t_start
        if sampling and spec.is_random:
            _check_step(spec, options)
            return cls(options.for_workers(), _settings(spec, replace(options, dt=None)), times, sampling)
        return cls(options.for_workers(), _settings(spec, options), times, sampling)

    def with_route(self, route: Route) -> "Request":
        return replace(self, settings=replace(self.settings, route=route))

    def with_more_care(self) -> "Request":
        """Returns the request for the points that its shortcuts cannot vouch for."""
        sampling = self.sampling and replace(self.sampling, in_single_precision=False)
        request = self.with_route(replace(self.settings.route, is_for_labels=False))
        executor = Executor.WRITTEN_OUT if self.hands_over else self.executor
        return replace(request, sampling=sampling, executor=executor, hands_over=False)


def end_of(spec: Spec, options: Options) -> float:
    start, times = spec.t_start, options.times
    if times is not None and times[0] < start:
        raise InputError(f"runs start at time {start:g}, so the times cannot include {times[0]:g}")
    last = spec.t_end if times is None or times[-1] == start else float(times[-1])
    if (end := last if options.t_end is None else options.t_end) <= start:
        raise InputError(f"t_end must be greater than {f't_start = {start:g}' if start else 0}, not {end:g}")
    if times is not None and times[-1] > end:
        raise InputError(f"the times run to {times[-1]:g}, past t_end = {end:g}")
    return end


def usual_times(spec: Spec, options: Options) -> Array:
    """Returns the times that `simulate` saves by default."""
    end = end_of(spec, options)
    return np.minimum(step_times(spec, end), end) if spec.time_step else evenly_spaced(spec.t_start, end, _USUAL_TIMES)


def _check_step(spec: Spec, options: Options) -> None:
    span = end_of(spec, options) - spec.t_start
    dt = options.dt
    if dt and (options.rtol or options.max_step):
        raise InputError("dt fixes the step, so it cannot go with rtol or max_step")
    if spec.time_step and span / spec.time_step > (most := min(options.max_steps, MOST_FIRINGS)):
        raise InputError(
            f"the run needs {span / spec.time_step:.3g} steps of {spec.time_step:g}; the limit is {most:,}"
        )
    name, step = ("dt", dt) if dt else ("max_step", options.max_step or math.inf)
    if span / step > options.max_steps:
        raise InputError(f"{name} = {step:g} needs {span / step:.3g} steps, more than max_steps = {options.max_steps}")


def _settings(spec: Spec, options: Options) -> Settings:
    span = end_of(spec, options) - spec.t_start
    dt = options.dt
    max_step = options.max_step or math.inf
    _check_step(spec, options)
    if dt and not spec.time_step and (spec.events or spec.limits or any(state.stays for state in spec.states.values())):
        raise InputError(
            "events, limits and states that stay at zero need step control, so without noise there is no dt"
        )
    if dt and options.method and METHODS[options.method].chooses_step:
        raise InputError(f"the method {options.method} chooses its own steps, so it cannot go with dt")
    if options.accuracy and (dt or options.rtol):
        raise InputError(f"accuracy chooses the steps itself, so it cannot go with {'dt' if dt else 'rtol'}")
    if not (dt or options.rtol):
        accuracy = options.accuracy or ACCURACY
        method = options.method or "dop853"
        rtol = first_tolerance(accuracy, method)
        return Settings(span, rtol, method, max_step, options.max_steps, None, accuracy, not options.method)
    # A high order wins back the digits of derivatives more cheaply.
    method = options.method or ("dop853" if options.sensitivity and not dt else "rk4")
    return Settings(span, options.rtol or _AFTER_FIXED_STEPS, method, max_step, options.max_steps, dt)
