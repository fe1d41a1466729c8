"""What a fit should say of a model's noise: that it was left out, or that the data cannot size it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.graphs import joined_rows

from ..._engine.graph.network import network_of
from ..._model.formula import Formula, is_draw
from ..._model.graph import binding_of
from ..._model.parameters import behind, constant_values
from ..._model.priors import CUTOFF
from ..._model.series_use import firing_times, series_at, step_times
from ..._model.spec import Spec
from ..._model.starts import with_random_starts
from ..._model.words import listing
from .estimation import Estimation

# Noise is looked for at this many times, with the states at these multiples of their starts.
_TIMES = 200
_FEWEST_TRIES = 16
_MULTIPLES = np.array([0.03, 0.6, 1.0, 3.0])
# A range reaches down to no noise, in effect, if its ends differ by this factor.
_WIDE = 5.0
_POOR_COVERAGE = 0.9
# For the error's own size. A regression overstates that fault where other series share the estimates.
_POOR_COVERAGE_OF_SIZE = 0.8


def _times_of_events(spec: Spec, values: Mapping[str, float], last: float) -> Iterator[tuple[int, Array]]:
    for number, event in enumerate(spec.events.values()):
        times = firing_times(event, values, spec.t_start, last)
        times = np.linspace(spec.t_start, last, _TIMES) if times is None else times
        if len(times) and (event.draws or spec.time_step):
            yield number, times[:: -(-len(times) // _TIMES)]


def is_random_within_data(model: Estimation, estimate: Mapping[str, float]) -> bool:
    """Returns whether noise or a draw moves any state or expected value, up to the last observation."""
    if not model.declared.is_random:
        return False
    given = {**model.fixed, **{name: estimate[name] for name in model.ranges.names}}
    spec = with_random_starts(model.declared, given)
    binding = binding_of(spec, given)
    network = network_of(binding)
    last = spec.t_start + model.data.times[-1]
    starts = binding.values[network.of_states("initial")]

    def calm_and_shocked(rows: Array, times: Array) -> Iterator[Array]:
        times = times.repeat(_FEWEST_TRIES // (len(times) + 1) + 1)
        multiples, times = np.tile(_MULTIPLES, len(times)), times.repeat(len(_MULTIPLES))
        known: dict[int, Column] = {network.time: times, network.is_random: 1.0}
        known |= zip(network.series.tolist(), (series_at(series, times)[0] for series in spec.series.values()))
        known |= zip(network.of_states("rows").tolist(), np.outer(np.where(starts == 0, 1.0, starts), multiples))
        # Shares from near 0 to near 1 let a uniform draw meet a rare event.
        shares = np.random.default_rng(0).beta(0.1, 0.1, (len(network.draws), len(times)))
        for draws in (network.medians, shares):
            yield binding.along(rows, known | dict(zip(network.draws.tolist(), draws)), len(times))

    def is_moved(rows: Array, times: Array) -> bool:
        return bool(np.nanmax(np.abs(np.subtract(*calm_and_shocked(rows, times))), initial=0) > 0)

    times = step_times(spec, last)[:-1] if spec.time_step else np.linspace(spec.t_start, last, _TIMES, endpoint=False)
    times = times[:: len(times) // _TIMES + 1]
    factors = joined_rows([rows for state in network.states for rows, _ in state.noise])
    observed = joined_rows([binding.graph.rows[key] for key in spec.observed])
    events = _times_of_events(spec, constant_values(spec, given, ()), last)
    with np.errstate(all="ignore"):
        return (
            bool((np.abs(next(calm_and_shocked(factors, times))) > 0).any())
            or is_moved(joined_rows([network.of_states("change"), observed]), times)
            or any(
                is_moved(joined_rows([rows for _, rows in network.events[k].sets]), of_event) for k, of_event in events
            )
        )


def _factors_of_draws(spec: Spec, formula: Formula) -> Iterator[Formula]:
    """Yields what multiplies a draw."""

    def is_drawn(part: Formula) -> bool:
        if part.op not in ("name", "element"):
            return False
        named = spec.named_formulas.get(part.value, part)
        return named.op == "name" and is_draw(named.value)

    if formula.op == "product" and any(map(is_drawn, formula.args)):
        yield from formula.args
    for part in formula.args:
        yield from _factors_of_draws(spec, part)


def _sizes_of_noise(model: Estimation) -> tuple[list[str], list[str]]:
    """Returns the estimated parameters with wide ranges that size the process noise, and the observation error."""
    spec, ranges = model.declared, model.ranges
    formulas = [*spec.named_formulas.values(), *(state.formula for state in spec.states.values())]
    formulas += [formula for event in spec.events.values() for formula in event.formulas]
    of_process = [factor for formula in formulas for factor in _factors_of_draws(spec, formula)]
    of_process += [formula for state in spec.states.values() for _, formula in state.noise]
    of_errors = [seen.formulas["sd"] for seen in spec.observations.values() if "sd" in seen.formulas]
    is_wide = (ranges.ends[0] >= 0) & (ranges.ends[1] > _WIDE * ranges.ends[0])
    wide = [name for name, is_so in zip(ranges.names, is_wide) if is_so]
    process, error = (behind(spec, rows_read, [*ranges.names, *model.fixed]) for rows_read in (of_process, of_errors))
    return [x for x in wide if spec.declaration_of(x) in process], [x for x in wide if spec.declaration_of(x) in error]


def doubts_of_noise(model: Estimation, result: Mapping[str, Any]) -> Iterator[str]:
    """Yields what the data of a state-space fit cannot tell of its two kinds of noise."""
    process, error = _sizes_of_noise(model)
    cure = "A prior on one of the two, or on their ratio, is the usual cure; or fix one."
    may_vanish = [[name for name in names if result["interval"][name][0] is None] for names in (process, error)]
    kinds = [("process noise", "observation error"), ("observation error", "process noise")]
    for names, (kind, other) in zip(may_vanish, kinds):
        if at_zero := [name for name in names if result["on_bound"].get(name) == "lower"]:
            yield (
                f"the fit puts the {kind} ({listing(at_zero)}) at zero, or as near as its range allows, so its profile "
                f"intervals may be too narrow. {cure}"
            )
        elif names and not all(may_vanish):
            yield f"the data cannot tell the {kind} ({listing(names)}) from zero: {other} alone fits nearly as well"
    if all(may_vanish):
        names = list(dict.fromkeys(may_vanish[0] + may_vanish[1]))
        yield f"the data cannot tell process noise from observation error: any of {listing(names)} may be zero. {cure}"


def of_few_observations(model: Estimation) -> Iterator[str]:
    """Yields a warning if an estimated error leaves the intervals much too narrow, as it would in a regression."""
    from scipy.special import chdtr, fdtr, lambertw

    spec, names = model.declared, model.ranges.names
    formulas = (pair for seen in spec.observations.values() for pair in seen.formulas.items())
    sizes = [formula for key, formula in formulas if key != "expect"]
    of_errors = behind(spec, sizes, [*names, *model.fixed])
    estimated = [name for name in names if spec.declaration_of(name) in of_errors]
    count = sum(len(seen.times) for seen in spec.observations.values())
    left = max(count - len(names) + len(estimated), 1)
    if not estimated:
        return
    # The interval of the size covers it if the sum of the squared residuals, in its units, lies between these.
    least, most = -count * lambertw(-np.exp(-1 - 2 * CUTOFF / count), [0, -1]).real
    if (coverage := fdtr(1, left, left * np.expm1(2 * CUTOFF / count))) < _POOR_COVERAGE:
        yield (
            f"with {count} observations for {len(names)} estimates, of which the error is one, the 95 % intervals are "
            f"too narrow: they cover only about {100 * coverage:.0f} %. Fix the error, or use the posterior."
        )
    elif chdtr(left, most) - chdtr(left, least) < _POOR_COVERAGE_OF_SIZE:
        yield (
            f"{len(names)} estimates take up part of the scatter of {count} observations, so the estimate and the "
            f"interval of {listing(estimated)} are likely to understate it. The posterior allows for that."
        )
