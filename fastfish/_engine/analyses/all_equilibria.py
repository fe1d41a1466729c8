"""Counts of all feasible equilibria, and of the stable ones."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.longrun import Stability

from ..._errors import InputError
from ..._model.maps import as_yearly, is_map_of_events
from ..._model.spec import Spec
from ..._model.words import unclashing_name
from ..._options.table import Options
from ..batch import Batch
from ..batches import SCOUTING, batch_with
from ..variables import Variable, category, described, rate_units
from .base import Analysis, Results, Tally, out_of, share
from .equilibrium import Equilibrium

# These are ordered from the least to the most stable.
_COEXISTENCE = ("none", "unstable", "marginal", "stable")


def require_autonomous(spec: Spec) -> None:
    if not spec.dynamic:
        raise InputError("no rate reads a state, so the model has only accumulators and no equilibria")
    if is_map_of_events(spec):
        return
    if spec.dynamic_events:
        raise InputError(
            f"{spec.name} has events, so its equilibria are not those of its rates. "
            "A plain sweep finds the state that repeats, and --attractor any other behaviour."
        )
    if not spec.autonomous:
        raise InputError(
            f"the {'steps' if spec.time_step else 'rates'} of {spec.name} depend on t, so it has no equilibria. "
            "A plain sweep finds the state that repeats with the seasons, and --attractor any other behaviour."
        )


class AllEquilibria(Analysis):
    needs, memory = (Equilibrium,), 4

    def is_asked_for(self, options: Options) -> bool:
        return options.all_equilibria

    def applies(self, options: Options) -> bool:
        return options.draws is None

    def check(self, spec: Spec, options: Options) -> None:
        require_autonomous(spec)

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        about_search = "whether the search for equilibria kept within its budget"
        about_critical = "leading eigenvalue that is nearest to zero, of all equilibria"
        return [
            Variable("n_equilibria", described("number of feasible equilibria", "1"), "i4"),
            Variable("n_stable", described("number of stable equilibria", "1"), "i4"),
            Variable(unclashing_name(spec, "critical_eigenvalue"), described(about_critical, rate_units(spec))),
            category("coexistence", "most stable equilibrium with all states positive", _COEXISTENCE),
            category(unclashing_name(spec, "search"), about_search, ("finished", "cut_short")),
        ]

    def compute(self, batch: Batch) -> dict[str, Array]:
        n_equilibria, n_stable = np.zeros((2, batch.count), np.int32)
        coexistence, cut_short = np.zeros((2, batch.count), np.int8)
        critical = np.full(batch.count, np.nan)
        if batch.valid.any():
            searched = batch
            if is_map_of_events(batch.spec):
                searched = batch_with(as_yearly(batch.spec, batch.given), SCOUTING, batch.given, batch.count)
            roots, cut_short[:] = searched.search()
            owner, stability = roots.owner, roots.spectrum.stability
            spec = batch.spec
            is_signed = np.array([spec.is_signed(name) for name in spec.dynamic])
            inside = ((roots.x > 0) | is_signed.repeat(list(map(spec.names.size, spec.dynamic)))[:, None]).all(axis=0)
            for code, word in enumerate(_COEXISTENCE[1:], 1):
                coexistence[owner[inside & (stability == Stability[word.upper()])]] = code
            n_equilibria[:] = np.bincount(owner, minlength=batch.count)
            n_stable[:] = np.bincount(owner[stability == Stability.STABLE], minlength=batch.count)
            order = np.lexsort([np.abs(roots.spectrum.leading), owner])
            points, first = np.unique(owner[order], return_index=True)
            critical[points] = roots.spectrum.leading[order[first]]
        name_of_critical = unclashing_name(batch.spec, "critical_eigenvalue")
        counts = {"n_equilibria": n_equilibria, "n_stable": n_stable, name_of_critical: critical}
        return {**counts, "coexistence": coexistence, unclashing_name(batch.spec, "search"): cut_short}

    def count(self, spec: Spec, results: Results) -> Tally:
        return Tally({"cut short": int(results[unclashing_name(spec, "search")].sum())})

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        return [f"search for equilibria: {share(n, tally)} cut short"] if (n := tally["cut short"]) else []

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        if not tally["cut short"]:
            return []
        return [
            f"at {out_of(tally['cut short'], tally)} points the search for equilibria used up its budget, so `search` "
            "is cut_short, and the counts there may be too low"
        ]
