"""What to compute at each point, and how."""

import math
from dataclasses import dataclass

from fastfish_kernels.integrate import Settings, first_tolerance

from .._errors import InputError
from .._model.spec import Spec
from .._options.table import ACCURACY, Options

# The tolerance at which a run with fixed steps is followed past its end.
_AFTER_FIXED_STEPS = 1e-5


@dataclass(frozen=True)
class Request:
    options: Options
    settings: Settings

    @classmethod
    def of(cls, spec: Spec, options: Options) -> "Request":
        return cls(options.for_workers(), _settings(spec, options))


def _span(spec: Spec, options: Options) -> float:
    if (times := options.times) is None:
        return options.t_end or spec.t_end
    if times[0] < 0:
        raise InputError(f"runs start at time 0, so the times cannot include {times[0]:g}")
    if times[-1] > (span := options.t_end or float(times[-1]) or spec.t_end):
        raise InputError(f"the times run to {times[-1]:g}, past t_end = {span:g}")
    return span


def _settings(spec: Spec, options: Options) -> Settings:
    span, dt, max_step = _span(spec, options), options.dt, options.max_step or math.inf
    if dt and (options.rtol or options.max_step):
        raise InputError("dt fixes the step, so it cannot go with rtol or max_step")
    if dt and options.method == "taylor":
        raise InputError("the method taylor chooses its own steps, so it cannot go with dt")
    if options.accuracy and (dt or options.rtol):
        raise InputError(f"accuracy chooses the steps itself, so it cannot go with {'dt' if dt else 'rtol'}")
    name, step = ("dt", dt) if dt else ("max_step", max_step)
    if span / step > options.max_steps:
        raise InputError(f"{name} = {step:g} needs {span / step:.3g} steps, more than max_steps = {options.max_steps}")
    if not (dt or options.rtol):
        accuracy = options.accuracy or ACCURACY
        method = options.method or "dop853"
        rtol = first_tolerance(accuracy, method)
        return Settings(span, rtol, method, max_step, options.max_steps, None, accuracy, not options.method)
    # A high order wins back the digits of derivatives more cheaply.
    method = options.method or ("dop853" if options.sensitivity and not dt else "rk4")
    return Settings(span, options.rtol or _AFTER_FIXED_STEPS, method, max_step, options.max_steps, dt)
