"""Derivatives of the end states and the equilibria with respect to parameters."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array

from ..._model.spec import Spec
from ..._model.words import limit_times
from ..._options.table import Options
from ..batch import Batch
from ..ends import by_name
from ..variables import Variable, described
from .base import Analysis, Results, Tally, out_of
from .equilibrium import at_equilibrium

_WITHOUT_DERIVATIVE = "equilibrium without a derivative"


def _without_derivative(batch: Batch) -> Array:
    """Returns whether each point has an equilibrium, but not all of its derivatives."""
    values, *derivatives = batch.steady_values()
    missing = np.zeros(batch.count, bool)
    for name in batch.spec.dynamic:
        is_missing = np.isfinite(values[name]) & np.isnan([block[name] for block in derivatives]).any(axis=0)
        missing |= is_missing.reshape(-1, batch.count).any(axis=0)
    return missing


def _derivative(spec: Spec, variable: Variable, parameter: str) -> Variable:
    units = variable.attrs.get("units")
    per = spec.quantity(parameter).units
    units = "" if not (units and per) else units if per == "1" else f"({units})/({per})"
    attrs = described(f"derivative of {variable.attrs['long_name']} with respect to {parameter}", units)
    attrs.update(derivative_of=variable.name, with_respect_to=parameter)
    return Variable(f"d_{variable.name}_d_{parameter}", attrs, timed=variable.timed, of=variable.of)


class Sensitivity(Analysis):
    in_simulate = True

    def is_asked_for(self, options: Options) -> bool:
        return bool(options.sensitivity)

    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]:
        differentiable = [variable for variable in earlier if variable.differentiable]
        return [_derivative(spec, one, parameter) for parameter in options.sensitivity for one in differentiable]

    def compute(self, batch: Batch) -> dict[str, Array]:
        results: dict[str, Array] = {}
        for block, parameter in enumerate(batch.wrt, 1):
            rows = by_name(batch.spec, (*batch.spec.states, *batch.spec.outputs), batch.ends().values[block])
            rows.update(zip(limit_times(batch.spec), batch.ends().reached[block]))
            if "steady_values" in batch.computed:
                rows.update(at_equilibrium(batch, block))
            results.update((f"d_{name}_d_{parameter}", row) for name, row in rows.items())
        if "steady_values" in batch.computed:
            results[_WITHOUT_DERIVATIVE] = _without_derivative(batch)
        return results

    def count(self, spec: Spec, results: Results) -> Tally:
        return Tally({_WITHOUT_DERIVATIVE: int(np.sum(results.get(_WITHOUT_DERIVATIVE, 0)))})

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        if not tally[_WITHOUT_DERIVATIVE]:
            return []
        return [
            f"at {out_of(tally[_WITHOUT_DERIVATIVE], tally)} points the equilibrium has no derivative, so that is "
            "missing. Either it is marginal, or the parameter changes the period of one season and not of another."
        ]
