"""What to compute at each point, and how."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels.arrays import Array
from fastfish_kernels.integrate.runs import Settings

from .._errors import InputError, positive, unknown, whole
from .._model.spec import Spec
from .values import read_values

# The methods, each with its default tolerance. The estimate of DOP853 leaves far less margin than that of RK4.
METHODS = {"rk4": 1e-5, "dop853": 1e-7, "rosenbrock": 1e-6}


@dataclass(frozen=True)
class Request:
    settings: Settings
    times: Array | None = None
    equilibrium: bool = True
    all_equilibria: bool = False
    attractor: bool = False
    sensitivity: tuple[str, ...] = ()


def read_times(times: Any) -> Array | None:
    if times is None:
        return None
    values = np.sort(np.atleast_1d(read_values("times", times)))
    if values[0] < 0:
        raise InputError(f"runs start at time 0, so the times cannot include {values[0]:g}")
    return values


def make_settings(
    spec: Spec,
    times: Array | None = None,
    t_end: Any = None,
    rtol: Any = None,
    dt: Any = None,
    max_step: Any = None,
    max_steps: Any = None,
    method: Any = None,
    derivatives: bool = False,
) -> Settings:
    if t_end is None:
        t_end = spec.t_end if times is None or not times[-1] else times[-1]
    span = positive("t_end", t_end)
    if times is not None and times[-1] > span:
        raise InputError(f"the times run to {times[-1]:g}, past t_end = {span:g}")
    # Derivatives lose two digits against the states, and a high order wins those back more cheaply.
    method = method or ("dop853" if derivatives and dt is None else "rk4")
    if method not in list(METHODS):
        raise unknown("method", method, METHODS)
    if dt is not None and (rtol is not None or max_step is not None):
        raise InputError("dt fixes the step, so it cannot go with rtol or max_step")
    tolerance = min(METHODS[method], 1e-6 if derivatives else 1) if rtol is None else positive("rtol", rtol)
    if not 1e-14 <= tolerance <= 0.1:
        raise InputError(f"rtol must lie between 1e-14 and 0.1, not {tolerance:g}")
    settings = Settings(
        span,
        tolerance,
        method,
        math.inf if max_step is None else positive("max_step", max_step),
        Settings.max_steps if max_steps is None else whole("max_steps", max_steps),
        None if dt is None else positive("dt", dt),
    )
    name, step = ("dt", settings.dt) if settings.dt else ("max_step", settings.max_step)
    if span / step > settings.max_steps:
        raise InputError(f"{name} = {step:g} needs {span / step:.3g} steps, more than max_steps = {settings.max_steps}")
    return settings
