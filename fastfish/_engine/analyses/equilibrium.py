"""The equilibrium that each run goes to or circles, whether it settles there, and who persists."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.longrun import Futures, Settles, Stability

from ..._model.spec import Spec
from ..._model.words import regime_words, unclashing_name
from ..._options.table import Options
from ..batch import Batch
from ..ends import any_element
from ..variables import Variable, category, describe, described, rate_units
from .base import Analysis, Results, Tally, counted, out_of, share, shares_line

_REGIME_BITS, _MOST_REGIMES_LISTED = 31, 12

# The regime of a run that fails or grows for ever. It has none of the flags, and is no valid value either.
_NO_REGIME = np.iinfo(np.int32).min


# What a label cannot say, by its key in the results and the tally. No model can have these names.
_DOUBTS = {
    "is unsettled": (
        "used up their budget before it was clear where they go, so `settles` is undecided, and their equilibrium and "
        "regime are best guesses. This happens beside a bifurcation. A much larger --t-end may decide them."
    ),
    "is wandering": (
        "swing without repeating themselves for as long as they were followed, so `settles` is no. Chaos can end after "
        "a very long time, in another regime. To test that, sweep those points with a much larger --t-end."
    ),
    "nearly dies": (
        "have a species that persists only by coming back from under 1e-15 of its peak, which is less than one fish. "
        "For extinction at a low level, use a limit or an event."
    ),
    "slides twice": (
        "rest on several thresholds at once. If those switch the same rate, more than one mix of their sides holds the "
        "run there, and the outputs are those of thresholds that act independently."
    ),
}


_ON_FORCED_DELAYS = (
    "the model has delays together with seasons, series or events at set times. The state that repeats is not sought "
    "then, so `_eq`, `stability` and `regime` are missing, and `settles` is undecided. --attractor tells what runs do."
)


def _regime_groups(spec: Spec) -> dict[str, slice]:
    """Returns the dynamic states behind each regime variable. A model with more than 31 needs regime_2, and so on."""
    starts = range(0, max(len(spec.dynamic), 1), _REGIME_BITS)
    return {f"regime_{k + 1}" if k else "regime": slice(i, i + _REGIME_BITS) for k, i in enumerate(starts)}


def at_equilibrium(batch: Batch, block: int) -> dict[str, Array]:
    values = batch.steady_values()[block]
    shapes = {name: (*batch.spec.names.shape(name), batch.count) for name in (*batch.spec.dynamic, *batch.spec.outputs)}
    return {f"{name}_eq": values[name] if name in values else np.full(shape, np.nan) for name, shape in shapes.items()}


class Equilibrium(Analysis):
    def is_asked_for(self, options: Options) -> bool:
        return True

    def applies(self, options: Options) -> bool:
        return options.draws is None

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        names = (*spec.dynamic, *spec.outputs)
        variables = [
            *(
                Variable(f"{name}_eq", describe(spec, name, "{} at equilibrium"), differentiable=True, of=name)
                for name in names
            ),
            Variable("leading_eigenvalue", described("real part of the rightmost eigenvalue", rate_units(spec))),
            Variable("leading_frequency", described("angular frequency of the rightmost eigenvalue", rate_units(spec))),
            category("stability", "stability of the equilibrium", Stability),
            category(unclashing_name(spec, "settles"), "whether the run converges to the equilibrium", Settles),
        ]
        for name, rows in _regime_groups(spec).items():
            states = spec.dynamic[rows]
            flags = {"flag_masks": 1 << np.arange(len(states), dtype=np.int32), "flag_meanings": " ".join(states)}
            attrs = {"long_name": "states that persist in the long run", "valid_min": np.int32(0)}
            variables.append(Variable(name, {**attrs, **flags} if states else attrs, "i4"))
        return variables

    def compute(self, batch: Batch) -> dict[str, Array]:
        futures = batch.futures() if batch.spec.dynamic else Futures.unknown(0, 0, batch.count)
        found = futures.equilibria
        results = at_equilibrium(batch, 0)
        for name, values in (("leading_eigenvalue", found.leading), ("leading_frequency", found.frequency)):
            results[name] = np.where(found.stability == Stability.NONE, np.nan, values)
        results.update({"stability": found.stability, unclashing_name(batch.spec, "settles"): futures.settles})
        persists = any_element(batch.spec, batch.spec.dynamic, futures.persists)
        for name, rows in _regime_groups(batch.spec).items():
            regime = sum(of_state.astype(np.int32) << bit for bit, of_state in enumerate(persists[rows]))
            results[name] = np.where(futures.has_regime, regime, _NO_REGIME).astype(np.int32)
        results["is unsettled"] = (futures.settles == Settles.UNDECIDED) & futures.has_regime
        results.update({"is wandering": futures.wanders, "nearly dies": futures.nearly_dies})
        results["slides twice"] = np.isfinite(found.shares).sum(axis=0) > 1
        return results

    def count(self, spec: Spec, results: Results) -> Tally:
        stability = results["stability"]
        settles = results[unclashing_name(spec, "settles")]
        regime = results["regime"]
        tally = counted("stability", stability) + counted("settles", settles)
        tally["not reached"] = int(((settles == Settles.NO) & (stability == Stability.STABLE)).sum())
        tally.update({key: int(results[key].sum()) for key in _DOUBTS})
        if len(spec.dynamic) <= _REGIME_BITS:
            tally.update({f"regime {code}": int(n) for code, n in zip(*np.unique(regime, return_counts=True))})
        return tally

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        regimes = [(regime_words(spec, int(key[7:])), n) for key, n in tally.most_common() if key.startswith("regime ")]
        if rest := regimes[_MOST_REGIMES_LISTED:]:
            regimes[_MOST_REGIMES_LISTED:] = [(f"{len(rest)} other regimes", sum(n for _, n in rest))]
        lines = [f"  {share(n, tally):>7}  {words}" for words, n in regimes]
        lines += [shares_line("stability", Stability, tally), shares_line("settles", Settles, tally)]
        if tally["not reached"]:
            lines.append(f"stable but not reached: {share(tally['not reached'], tally)}")
        return lines

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        if spec.has_delays and not spec.autonomous:
            return [_ON_FORCED_DELAYS]
        return [f"{out_of(tally[key], tally)} runs {words}" for key, words in _DOUBTS.items() if tally[key]]
