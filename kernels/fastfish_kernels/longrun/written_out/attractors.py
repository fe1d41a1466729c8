"""Runs written-out equations through their second half, with an observer in their lanes."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask, typical_sizes
from ...compiler.formulas import Formulas
from ...integrate.advance import advance
from ...integrate.equations import Coordinate, Equations
from ...integrate.methods import DOP853, RK4
from ...integrate.progress import AdvanceOptions
from ...integrate.ranges import range_until
from ...integrate.runs import Runs, Status
from ...integrate.triggers import trigger
from ..attractors import Attractors, Notes, Preview, classified
from ..futures.settle import Futures, Settles
from .forcing import forcing_period
from .observer import Approach, Observer
from .steady import WrittenOutDynamics

# The loosest tolerance, which keeps integration error below what tells two returns apart.
_RTOL = 1e-6
# A run that settles has no returns to tell apart, if it damps errors by this logarithm on its way.
_DAMPED = 3.0
# Its tolerance may then be this many times looser.
_LEEWAY = 30.0


def written_out_attractors(
    dynamics: WrittenOutDynamics,
    equations: tuple[Equations, Equations],
    periods: Formulas | None,
    outputs: tuple[Formulas, Mask],
    futures: Futures,
    ran_well: Mask,
    is_forced: bool,
) -> Attractors:
    """Returns the behaviour of each run, and the ranges of its states and of these outputs, some of which are smooth.

    The `equations` are those without a tangent and with one. `periods` is None if they do not depend on time.
    """
    (plain, with_tangent), p, steady, settings = equations, list(dynamics.p), futures.equilibria, dynamics.settings
    initial = np.where(ran_well, dynamics.initial, np.nan)
    (n, count), span, flow = initial.shape, settings.span, plain.flow()
    tangents, is_logged = with_tangent.flow().layout.tangents, flow.is_of_kind(Coordinate.LOG)

    is_damped = (futures.settles == Settles.YES) & (steady.leading * span < -_DAMPED) & (periods is None)
    leeway = np.where(is_damped & bool(settings.accuracy), _LEEWAY, 1.0)
    method = settings.method if settings.solver.is_implicit else RK4.name
    settings = replace(settings, rtol=min(settings.rtol, _RTOL), method=method, dt=None, accuracy=None)
    # For the same error, DOP853 needs a tighter tolerance and far fewer steps.
    is_smooth = not settings.solver.is_implicit and flow.smooth
    quick = replace(settings, rtol=max(settings.rtol / 30, 1e-14), method=DOP853.name) if is_smooth else settings

    units = np.where(is_logged, 1.0, typical_sizes(initial, steady.x))
    direction = units * np.cos(np.arange(n))[:, None]
    runs = Runs.start(with_tangent, p, np.concatenate([initial, 0 * initial]), settings)
    trigger(runs, np.flatnonzero(runs.status == Status.OK))
    runs.y[tangents] = runs.peak[tangents] = direction
    peaks = np.vstack([np.zeros((n, count)), initial != 0, 1 / units])
    advance(runs, np.array([span / 2]), quick, AdvanceOptions(Approach(n), peaks, leeway=leeway))

    ahead = runs.copy(np.arange(count), plain, range(n))
    in_the_middle = ahead.logarithms()
    quarters = range_until(ahead, 0.75 * span, settings), range_until(ahead, span, settings)
    preview = Preview.of(peaks[:n], *quarters, ahead.values(), ahead.logarithms() - in_the_middle, is_logged)
    # Without the dying states the tangent may have little left, so it starts anew.
    is_masked = preview.dying & ((initial != 0) & is_logged | runs.in_logs)
    runs.y[tangents] = np.where(is_masked.any(axis=0), direction, runs.y[tangents])

    observer = Observer(tuple(is_logged[:, 0].tolist()), outputs[0], tuple(outputs[1]))
    notes, aim = observer.named(memory := np.zeros((observer.size, count)))
    aim.reference[:] = np.where(is_logged, ahead.logarithms(), preview.end)
    terms = flow.event_terms or flow.rates
    forcing = forcing_period(terms, periods, aim.reference, p, span) if periods else np.zeros(count)
    aim.normal[:], aim.cutoff[:] = preview.section(flow.rates.evaluate(span, aim.reference, p), forcing, span)
    aim.weight[:], aim.tangent_weight[:], aim.counted[:] = preview.weight, 1 / units, ~preview.dying
    aim.forcing[:], aim.end[:] = np.nan_to_num(forcing), span

    def observed(until: float) -> Notes:
        notes.low[:], notes.high[:] = np.inf, -np.inf
        advance(runs, np.array([until]), settings, AdvanceOptions(observer, memory, leeway=leeway))
        return observer.named(memory.copy())[0]

    third, fourth = observed(0.75 * span), observed(span)
    if flow.events:  # the last of them came after the observer's last look
        tangent: Array = np.where(is_logged & preview.dying, 0.0, runs.y[tangents]) / units
        fourth.growth += np.log(np.sqrt(sum(tangent * tangent)) + 1e-300)
    times = span / 2, 0.75 * span, span
    return classified((third, fourth), times, preview, steady, forcing, is_forced, runs.status == Status.OK)
