"""Chooses the step of random runs, and checks one that is given, on a sample of the points.

Runs with a step and with half of it follow the same random paths, so their difference shows the bias with little noise.
"""

import math

from ..._errors import warn
from ..._model.spec import Spec
from ..grid import Grid
from ..request import Request
from .sample import Sample

# The first run that is tried has this many steps.
_FIRST_STEPS = 64

# Runs with more steps are not tried. Their bias is extrapolated.
_STEPS_TRIED = 512

# While some runs blow up, up to this many steps are tried.
_STEPS_TO_FAIL = 2048

# No run is given more steps than this.
_MOST_STEPS = 2**16

# A step is short enough if halving it changes no statistic by this many sampling errors.
_SMALL = 0.8


def _refined(sample: Sample, span: float, most_steps: int) -> tuple[float, float]:
    """Returns a step that is a power of two, and what halving it is expected to change, in sampling errors."""
    longest = min(span / _FIRST_STEPS, max(sample.runs(span).longest_step(), span / most_steps))
    step = 2.0 ** math.floor(math.log2(longest))
    earlier = 0.0  # the bias of the step before
    while True:
        bias, blown_up = sample.bias(step)
        # A step that is too long for a fast state makes every run blow up.
        most_tried = most_steps / 4 if blown_up == 1 else _STEPS_TO_FAIL if blown_up else _STEPS_TRIED
        if span / step >= min(most_tried, most_steps / 4) or (bias < _SMALL and not blown_up):
            break
        step, earlier = step / 2, bias
    # Each halving gains what the last did, between orders 1/2 and 2. Two more allow for what the sample misses.
    gain = min(max(earlier / bias, 2**0.5), 4.0) if bias > _SMALL else 2.0
    step, bias = step / 4, bias / gain**2
    while bias > _SMALL / 4 and 2 * span / step <= most_steps:
        step, bias = step / 2, bias / gain
    return step, bias


def chosen_step(spec: Spec, grid: Grid, request: Request, workers: int | None) -> float:
    """Returns the step of the sweep's random runs, and warns if its bias is above the sampling error."""
    options, span = request.options, request.settings.span
    if spec.time_step:
        return spec.time_step
    if len(spec.resting_states) == len(spec.states):
        return span
    sample = Sample(spec, grid, request, workers)
    if step := options.dt:
        bias = sample.bias(step)[0]
        remedy = "Use a smaller --dt, or leave it out."
        bias = math.inf if step > 4 * sample.runs(span).longest_step() else bias
    else:
        step, bias = _refined(sample, span, min(_MOST_STEPS, options.max_steps))
        step = min(step, options.max_step or math.inf)
        remedy = "Set a smaller step with --dt."
    # At order 1, the bias is twice what halving changes.
    if 2 * bias > 1:
        size = f"about {2 * bias:.2g} times their" if math.isfinite(bias) else "more than their"
        warn(
            f"with the step dt = {step:g}, the bias of the statistics at some sampled points is {size} "
            f"sampling error. {remedy}"
        )
    return step
