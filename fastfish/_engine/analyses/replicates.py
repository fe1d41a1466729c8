"""Statistics of many runs of each point, and the risks of the limits; or the runs themselves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array
from fastfish_kernels.integrate import Status

from ..._model.spec import Spec
from ..._model.words import limit_times, unclashing_name
from ..._options.table import Options
from ..batch import Batch
from ..batches import replicates_of
from ..ends import by_name, n_elements, row_slices
from ..replicates.statistics import by_element, risk_error
from ..variables import Variable, describe, described
from .base import Analysis, Results, Tally, share
from .end_state import limit_variables, missed_warnings, status_variable
from .run_ends import RunEnds, failed_runs, failure_warnings, holding_warnings, tally_of_ends

# The risk that a summary and a map mark.
USUAL_RISK = 0.05

# In a tally, this and a limit's name hold the sum, over the points, of the share of runs that the past has put in it.
_PAST = "past: "
_SHARE_THAT_MATTERS = 0.01

_STATISTICS = {"mean": "mean of {}", "sd": "standard deviation of {}", "quantile": "quantile of {}"}


class _OfReplicates(Analysis):
    in_simulate = True

    def is_asked_for(self, options: Options) -> bool:
        return True

    def count(self, spec: Spec, results: Results) -> Tally:
        return tally_of_ends(spec, results)

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        failed = [f"{count:,} {word}" for word, count in failed_runs(tally).items()]
        heading = "runs: " + ", ".join([f"{tally['runs']:,} in all", *failed])
        return [heading + (". Equilibria are those without noise." if spec.is_random and tally["settles 1"] else "")]

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        return [*failure_warnings(options, tally), *holding_warnings(tally), *missed_warnings(options, tally)]


def _last_observed(spec: Spec) -> float | None:
    if spec.is_forecast:
        return spec.t_start
    return max((max(observed.times) + observed.over for observed in spec.observations.values()), default=None)


def _timed(batch: Batch, rows: Array) -> Array:
    """Returns the rows of the times that were asked for, given a row for each saved time and one for the end."""
    return rows[-1] if batch.options.times is None else rows[: len(batch.options.times)]


class Statistics(_OfReplicates):
    def applies(self, options: Options) -> bool:
        return bool(options.replicates) and not options.each_replicate

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        timed, found = options.times is not None, []
        for name in spec.limits:
            found += [
                Variable(f"{name}_risk", {**described(f"risk of {name}", "1"), "risk_of": name}),
                Variable(f"{name}_risk_error", described(f"standard error of the risk of {name}", "1")),
                Variable(f"{name}_share", described(f"share of runs in {name}", "1"), timed=timed),
            ]
            peak = described(f"greatest share of runs in {name} at a saved time", "1")
            found += [Variable(f"{name}_peak_share", peak)] if timed else []
        found += [
            Variable(
                f"{kind}_{name}",
                describe(spec, name, words),
                timed=timed,
                extra=kind if kind == "quantile" else "",
                of=name,
            )
            for name in (*spec.states, *spec.outputs)
            for kind, words in _STATISTICS.items()
        ]
        found.append(Variable("failed_share", described("share of runs that failed", "1")))
        return [dataclasses.replace(variable, name=unclashing_name(spec, variable.name)) for variable in found]

    def compute(self, batch: Batch) -> dict[str, Array]:
        spec = batch.spec
        runs = replicates_of(batch)
        names = (*spec.states, *spec.outputs)
        slices = row_slices(spec, names)
        keep = batch.options.keep
        kept = [
            n for n in names if not keep or any(unclashing_name(spec, f"{kind}_{n}") in keep for kind in _STATISTICS)
        ]
        # These are by time, any quantile, element and point.
        leading = {"mean": (), "sd": (), "quantile": (len(runs.sampling.quantiles),)}
        rows = {
            (kind, name): np.empty((len(runs.times), *leading[kind], spec.names.size(name), batch.count))
            for name in kept
            for kind in _STATISTICS
        }
        shares = np.empty((len(runs.times), len(spec.limits), batch.count))
        ends = RunEnds(runs)
        for shot in runs.snapshots():
            missing = dict(zip(names, runs.without_value(shot)))
            for name in kept:
                statistics = by_element(shot.values[slices[name]], missing[name], runs.sampling.quantiles)
                for kind, statistic in zip(_STATISTICS, statistics):
                    rows[kind, name][shot.time][..., shot.points] = statistic
            holds = shot.values[n_elements(spec, names) :]
            shares[shot.time][:, shot.points] = ((holds > 0) | (shot.status != Status.OK)).mean(axis=2)
            ends.note(shot)
        results = {
            f"{kind}_{name}": _timed(batch, values.reshape(*values.shape[:-2], *spec.names.shape(name), batch.count))
            for (kind, name), values in rows.items()
        }
        results.update((f"{name}_share", _timed(batch, shares[:, k])) for k, name in enumerate(spec.limits))
        if batch.options.times is not None:
            results |= {f"{name}_peak_share": results[f"{name}_share"].max(axis=0) for name in spec.limits}
        batch.needs_more_care |= runs.needs_double
        failed = ends.status != Status.OK
        for name, crossed in zip(spec.limits, np.isfinite(ends.reached) | failed):
            results[f"{name}_risk"] = crossed.mean(axis=1)
            results[f"{name}_risk_error"] = risk_error(crossed, runs.sampling.n_draws)
        results["failed_share"] = failed.mean(axis=1)
        results = {unclashing_name(spec, name): values for name, values in results.items()}
        if runs.sampling.n_draws and (last := _last_observed(spec)) is not None:
            in_the_past = ends.reached <= (last - spec.t_start) * (1 + TYPED_SLACK)
            results.update(zip((_PAST + name for name in spec.limits), in_the_past.mean(axis=2)))
        return {**results, **ends.for_tally()}

    def count(self, spec: Spec, results: Results) -> Tally:
        risks = {name: results[unclashing_name(spec, f"{name}_risk")] for name in spec.limits}
        safe = {f"safe {name}": int((risk < USUAL_RISK).sum()) for name, risk in risks.items()}
        past = {key: shares.sum().item() for key, shares in results.items() if key.startswith(_PAST)}
        return super().count(spec, results) + Tally(safe) + Tally(past)

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        shares = {name: tally[_PAST + name] / tally["points"] for name in spec.limits}
        last = _last_observed(spec) or 0
        of_the_past = [
            f"the limit {name} already holds by {last:g}, when the data end, in {100 * share:.0f} % of the runs, so no "
            "rule can have a lower risk. To count from the first year in which a rule acts, begin the limit with it, "
            f'as in "t > {last + (spec.time_step or 1):g} and ..."; or save --times, and read {name}_share.'
            for name, share in shares.items()
            if share >= _SHARE_THAT_MATTERS
        ]
        return [*super().warnings(spec, options, tally), *of_the_past]

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        counts = {name: tally[f"safe {name}"] for name in spec.limits}
        words = {name: f"{share(n, tally)} of the points" if n else "no point" for name, n in counts.items()}
        risks = [f"risk of {name}: below {100 * USUAL_RISK:g} % at {phrase}" for name, phrase in words.items()]
        return [*risks, *super().summary(spec, tally)]


class EachReplicate(_OfReplicates):
    def applies(self, options: Options) -> bool:
        return options.each_replicate

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        timed = options.times is not None
        values = [Variable(name, describe(spec, name), timed=timed, of=name) for name in (*spec.states, *spec.outputs)]
        of_one_run = [*values, status_variable(spec), *limit_variables(spec)]
        return [dataclasses.replace(variable, extra="replicate") for variable in of_one_run]

    def compute(self, batch: Batch) -> dict[str, Array]:
        spec = batch.spec
        runs = replicates_of(batch)
        names = (*spec.states, *spec.outputs)
        ends = RunEnds(runs)
        n_rows = n_elements(spec, names)
        values = np.empty((len(runs.times), n_rows, *runs.shape))
        for shot in runs.snapshots():
            values[shot.time][:, shot.points] = np.where(shot.status == Status.OK, shot.values[:n_rows], np.nan)
            ends.note(shot)

        def by_replicate(rows: Array) -> Array:
            return rows[..., 0] if runs.sampling.is_single else rows.swapaxes(-1, -2)

        results = by_name(spec, names, by_replicate(np.moveaxis(_timed(batch, values), -3, 0)))
        first_times = np.where(np.isfinite(ends.reached), ends.reached + spec.t_start, np.nan)
        results.update(zip(limit_times(spec), by_replicate(first_times)), status=by_replicate(ends.status))
        return {**results, **ends.for_tally()}
