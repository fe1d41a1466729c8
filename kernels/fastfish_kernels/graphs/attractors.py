"""Runs a network through its second half, and takes the `Notes` of its attractor from values at even times."""

import itertools
from dataclasses import replace

import numpy as np

from ..arrays import Array, parts_of
from ..integrate.runs import Status
from ..longrun.attractors import NEAR, Attractors, Notes, Preview, classified
from ..longrun.equilibria.found import Equilibria
from ..times import whole_periods
from .followed import covered_by
from .moments import Between
from .products import declared_sizes
from .rare import true_logarithms
from .runs import GraphRuns, delays_of

_RTOL = 1e-8
# The disturbance is brought back to its first size after so many saved times.
_TIMES_AT_ONCE = 16
# A flow with delays waits so many times as long, since each pause copies its records.
_MORE_WITH_DELAYS = 4
# A flow is saved at least so often in each half, and so often in each of its steps.
_LEAST_TIMES = 1024
_TIMES_IN_A_STEP = 8
# So many values are held at once. A run that needs ten times as many stays undecided.
_VALUES_AT_ONCE = 4_000_000

# Pasts are compared at these shares of the longest delay.
_SHARES_OF_THE_PAST = (0.2, 0.55, 1.0)


def _first_disturbance(runs: GraphRuns, units: Array) -> Array:
    """Returns a disturbance of all states but the stocks that are absent."""
    is_absent = (runs.inputs.network.by_element("stocks") >= 0)[:, None] & (runs.states[: len(units), :, 0] == 0)
    return units * np.cos(np.arange(len(units)) + 0.5)[:, None] * ~is_absent


def _disturbed(
    runs: GraphRuns, between: Between, times: Array, saved: Array, units: Array, at_once: int = _TIMES_AT_ONCE
) -> tuple[Array, Array]:
    """Advances the runs. Returns the saved rows and the logarithm of the disturbance's growth, at the later times."""
    n, moments = len(units), between(times)
    edges = np.flatnonzero(moments.is_saved)[at_once - 1 :: at_once]
    values, growth = [], [np.zeros((1, units.shape[1]))]
    for first, last in itertools.pairwise(np.unique([0, *edges, len(moments) - 1]).tolist()):
        tangents = runs.states[n:, :, 0]
        length = np.abs(tangents / units).max(axis=0)
        tangents[:] = np.where(length > 0, tangents / length, _first_disturbance(runs, units))
        if runs.inputs.network.lags:
            runs.memory.tangent_factor[:, 0] = np.where(length > 0, 1 / length, 1.0)
        rows = runs.advance(moments.resumed(first, last), saved)[1][..., 0]
        lengths = np.abs(rows[:, len(saved) :][:, :n] / units).max(axis=1)
        lengths[-1] = np.abs(runs.states[n:, :, 0] / units).max(axis=0)  # a rare stock's is saved as all but zero
        values.append(rows[:, : len(saved)])
        growth.append(growth[-1][-1] + np.log(lengths + 1e-300))
    return np.concatenate(values), np.concatenate(growth[1:])


def _between_times(values: Array, at: Array, points: Array) -> Array:
    """Returns the values, which are by time first and point last, at positions in time. They come from a cubic."""
    first = np.clip(np.floor(at).astype(int) - 1, 0, max(len(values) - 4, 0))
    nodes = range(min(4, len(values)))
    weights = [np.prod([(at - first - j) / (k - j) for j in nodes if j != k], axis=0) for k in nodes]
    return sum((np.where(weights[k] == 0, 0.0, values[first + k, ..., points].T) * weights[k] for k in nodes), 0 * at)


def _crossings(heights: Array) -> tuple[Array, Array]:
    """Returns the position in time and the point of each rise through zero."""
    before, points = np.nonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    rise = heights[before + 1, points] - heights[before, points]
    at = before.astype(float)
    for _ in range(4):
        at = np.clip(at - _between_times(heights, at, points) / rise, before, before + 1)
    return at, points


def _extremes(values: Array, is_smooth: bool) -> tuple[Array, Array]:
    """Returns the least and the greatest over time. Smooth values have those of a parabola through their neighbours."""
    if is_smooth:
        slope, bend = (values[2:] - values[:-2]) / 2, values[2:] + values[:-2] - 2 * values[1:-1]
        inner = np.where(np.abs(slope) < np.abs(bend), values[1:-1] - slope * slope / (2 * bend), values[1:-1])
        values = np.concatenate([values[[0, -1]], inner])
    return values.min(axis=0), values.max(axis=0)


class _WatchedRuns:
    """Some runs in their middle, with one tangent. `forcing` is as in `classified`, and the same for all."""

    def __init__(self, runs: GraphRuns, between: Between, saved: Array, forcing: float) -> None:
        self.runs, self.between, self.saved, self.forcing = runs, between, saved, forcing
        self.network = runs.inputs.network
        self.is_logged = self.network.is_alone[:, None]

    def previewed(self, peaks: Array, times: tuple[float, float, float]) -> tuple[Preview, Array]:
        """Returns the preview, and the number of its steps."""
        ahead = self.runs.without_accumulators()
        ahead.memory.steps[:] = 0.0
        before = true_logarithms(self.network, ahead.states, ahead.depths)[..., 0]
        third, fourth = (
            covered_by(ahead, self.between(np.array(ends)), 1, np.full(peaks.shape[1], ends[1] - ends[0]))
            for ends in itertools.pairwise(times)
        )
        after = true_logarithms(self.network, ahead.states, ahead.depths)[..., 0]
        end, rise = np.copysign(np.exp(after), ahead.states[..., 0]), np.where(after == before, 0.0, after - before)
        return Preview.of(peaks, third, fourth, end, rise, self.is_logged), ahead.steps

    def _returns(self, x: Array, times: Array, preview: Preview) -> tuple[Array, Array, Array]:
        """Returns the position in time, the point and the gap of each return to the last of the states x.

        With delays, a run is back only if its past is the same too. So earlier states count as further ones.
        """
        x = np.where(self.is_logged, np.log(np.maximum(x, 1e-290)), x)
        spacing, count = times[1] - times[0], x.shape[2]
        reach, pasts = delays_of(self.runs.inputs).max(axis=0, initial=0.0) / spacing, [x]
        for share in _SHARES_OF_THE_PAST if self.network.lags else ():
            earlier = np.arange(len(x))[:, None, None] - np.ceil(share * reach - 1e-6).astype(int)
            pasts.append(np.take_along_axis(x, earlier.clip(0), axis=0))
        offsets = np.concatenate([past - past[-1] for past in pasts], axis=1)
        preview = Preview(*(np.tile(rows, (len(pasts), 1)) for rows in vars(preview).values()))
        normal, cutoff = preview.section(-offsets[-2] / spacing, np.full(count, self.forcing), times[-1])
        if self.forcing > 0:
            in_phase = np.arange(len(x) - 1, -1, -round(self.forcing / spacing))[::-1]
            at, points = in_phase.repeat(count).astype(float), np.tile(np.arange(count), len(in_phase))
        else:
            at, points = _crossings((offsets * normal).sum(axis=1))
        gaps = (np.abs(_between_times(offsets, at, points)) * preview.weight[:, points]).max(axis=0)
        is_back = (gaps < NEAR) & (times[0] + at * spacing < cutoff[points]) & (at >= reach[points])
        return at[is_back], points[is_back], gaps[is_back]

    def notes(self, times: Array, preview: Preview, units: Array) -> tuple[Notes, Notes]:
        """Returns those at the middle one of these even times, and at the last. The runs are at the first."""
        runs, network, n = self.runs, self.network, len(units)
        runs.states[n:][preview.dying] = 0.0
        start = runs.advance(replace(self.between(times[:1]), is_saved=np.ones(1, bool)), self.saved)[1]
        at_once = _TIMES_AT_ONCE * (1 if network.is_discrete else _TIMES_IN_A_STEP)
        at_once *= _MORE_WITH_DELAYS if network.lags and not network.is_discrete else 1
        values, growth = _disturbed(runs, self.between, times, self.saved, units, at_once)
        values, growth = np.concatenate([start[:, : len(self.saved), :, 0], values]), np.pad(growth, [(1, 0), (0, 0)])
        spacing, half = times[1] - times[0], len(times) // 2
        # A flow's value in the middle of each pair of intervals stands for both, since events fall on their ends.
        means = values[:-1] if network.is_yearly else values[1::2].repeat(2, axis=0)
        integral = np.pad(np.cumsum(means, axis=0), [(1, 0), (0, 0), (0, 0)]) * spacing

        at, points, gaps = self._returns(values[:, :n], times, preview)
        order, returns = np.argsort(points, kind="stable"), np.bincount(points, minlength=units.shape[1])
        at, gaps, last = np.append(at[order], 0.0), np.append(gaps[order], 0.0), np.cumsum(returns) - 1
        first, every = last - returns + 1, np.arange(len(returns))
        of_returns = times[0] + at * spacing
        is_smooth = not (network.is_yearly or network.events or network.has_kink)
        fourth = Notes(
            *_extremes(values[half:], is_smooth),
            *(integral[-1], _between_times(integral, at[first], every)),
            *(growth[-1], _between_times(growth, at[first], every)),
            *(returns, of_returns[first], gaps[first], of_returns[last], gaps[last], of_returns[(last - 1).clip(0)]),
        )
        low, high = _extremes(values[: half + 1], is_smooth)
        return replace(fourth, low=low, high=high, integral=integral[half], growth=growth[half]), fourth


def _even_times(span: float, step: float, forcing: float, wanted: float) -> Array:
    """Returns times over the second half: a model's own steps; or about so many, of which some make up the forcing."""
    if step:
        last = int(whole_periods(span, step))
        return np.arange(last // 2, last + 1) * step
    spacing = span / 2 / wanted
    if forcing > 0 and forcing <= span / 4:
        spacing = forcing / 2 ** max(np.ceil(np.log2(forcing / spacing)), 5)
    return span - np.arange(int(whole_periods(span / 2, spacing)) // 4 * 4, -1, -1) * spacing


def graph_attractors(
    runs: GraphRuns, between: Between, outputs: Array, steady: Equilibria, step: float, forcing: float, is_forced: bool
) -> Attractors:
    """Returns the behaviour of each run, and the ranges of its states and of these outputs.

    The runs are at their start, and have one tangent. `step` is that of a yearly model, or 0.
    """
    network, span = runs.inputs.network, runs.settings.span
    n, saved = network.n_states, np.concatenate([network.of_states("rows"), outputs])
    runs.settings = replace(runs.settings, rtol=min(runs.settings.rtol, _RTOL))
    found = Attractors.unknown(len(saved), len(steady.leading))
    half = _even_times(span, step, 0.0, _LEAST_TIMES)
    if len(half) < 3:
        return found
    for part in parts_of(np.arange(len(steady.leading)), _VALUES_AT_ONCE // (len(saved) * len(half))):
        some, initial = runs.copy(part), runs.states[:n, part, 0]
        units = declared_sizes(network, initial)
        some.states[n:, :, 0] = _first_disturbance(some, units)
        approach = np.arange(half[0] / step + 0.5) * step if step else np.linspace(0, half[0], _LEAST_TIMES + 1)
        peaks = np.abs([initial, *_disturbed(some, between, approach, saved, units)[0][:, :n]]).max(axis=0)
        preview, steps = _WatchedRuns(some, between, saved, forcing).previewed(peaks, (*half[[0, len(half) // 2, -1]],))
        wanted = 2 ** np.ceil(np.log2(np.maximum(_TIMES_IN_A_STEP * steps * (not step), _LEAST_TIMES)))
        for count in np.unique(wanted[wanted * len(saved) < 10 * _VALUES_AT_ONCE]).tolist():
            times = _even_times(span, step, forcing, count)
            for at in parts_of(np.flatnonzero(wanted == count), _VALUES_AT_ONCE // (len(saved) * len(times))):
                watch = _WatchedRuns(some.copy(at), between, saved, forcing)
                watch.runs.advance(between(np.array([half[0], max(half[0], times[0])])), np.empty(0, int))
                notes = watch.notes(times, preview.take(at), units[:, at])
                of_runs = steady.take(part[at]), np.full(len(at), forcing), is_forced, watch.runs.status == Status.OK
                found.put(part[at], classified(notes, (*times[[0, len(times) // 2, -1]],), preview.take(at), *of_runs))
    return found
