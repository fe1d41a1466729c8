"""Whether each run rests, cycles or wanders, and the ranges that it covers."""

from collections.abc import Sequence

from fastfish_kernels import Array
from fastfish_kernels.longrun import Behaviour

from ..._errors import InputError
from ..._model.spec import Spec
from ..._options.table import Options
from ..batch import Batch
from ..ends import by_name
from ..variables import Variable, category, describe, described, rate_units, time_units
from .base import Analysis, Results, Tally, counted, out_of, shares_line
from .end_state import failures
from .equilibrium import Equilibrium

_RANGES = {"min": "minimum", "max": "maximum", "mean": "mean"}


class Attractor(Analysis):
    needs, memory = (Equilibrium,), 4

    def is_asked_for(self, options: Options) -> bool:
        return options.attractor

    def applies(self, options: Options) -> bool:
        return options.draws is None

    def check(self, spec: Spec, options: Options) -> None:
        if not spec.dynamic:
            raise InputError("no rate reads a state, so the model has only accumulators and no attractor")

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        return [
            category("behaviour", "long-term behaviour", Behaviour),
            Variable("period", described("period of the cycle", time_units(spec))),
            Variable("lyapunov", described("largest Lyapunov exponent", rate_units(spec))),
            *(
                Variable(f"{name}_{suffix}", describe(spec, name, word + " of {} late in the run"), of=name)
                for name in spec.dynamic + spec.bounded_outputs
                for suffix, word in _RANGES.items()
            ),
        ]

    def compute(self, batch: Batch) -> dict[str, Array]:
        spec = batch.spec
        found = batch.attractors()
        results = {"behaviour": found.behaviour, "period": found.period, "lyapunov": found.lyapunov}
        for suffix, rows in zip(_RANGES, (found.low, found.high, found.mean)):
            ranged = by_name(spec, spec.dynamic + spec.bounded_outputs, rows).items()
            results.update((f"{name}_{suffix}", row) for name, row in ranged)
        return results

    def count(self, spec: Spec, results: Results) -> Tally:
        return counted("behaviour", results["behaviour"])

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        return [shares_line("behaviour", Behaviour, tally)]

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        if (undecided := tally[f"behaviour {Behaviour.UNDECIDED:d}"] - failures(tally)) <= 0:
            return []
        return [
            f"the behaviour of {out_of(undecided, tally)} points is undecided. "
            "Run longer, with a larger --t-end; a quasi-periodic run stays undecided."
        ]
