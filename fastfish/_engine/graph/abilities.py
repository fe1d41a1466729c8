"""What a model's graph can give, and what it cannot."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.graphs import joined_rows
from fastfish_kernels.longrun import MOST_SEARCHED

from ..._model.formula import Formula
from ..._model.functions import CHOICES
from ..._model.graph import ON_TIME, Binding, binding_of
from ..._model.spec import Spec
from ..._options.table import Options
from ..ends import n_elements
from .forcing import forcing_of, reading_states, rows_behind
from .network import network_of

_JUMPS = (*CHOICES, "floor", "ceil", "mod", "sign")


def _switch_operands(formula: Formula, kinds: tuple[str, ...]) -> Iterator[int]:
    """Yields the operands that decide a switch of one of these kinds."""

    def operands(part: Formula) -> list[int]:
        return [part.value] if part.op == "operand" else [k for inner in part.args for k in operands(inner)]

    if formula.op in kinds:
        yield from (k for part in formula.args[:2] for k in operands(part))
    for part in formula.args[:1] if formula.op == ON_TIME else formula.args:
        yield from _switch_operands(part, kinds)


def _switches_on_states(binding: Binding, rows: Array, kinds: tuple[str, ...]) -> bool:
    """Returns whether these rows depend on a switch of these kinds that reads a state."""
    reads_states = reading_states(binding)
    is_read = rows_behind(binding, rows, reads_states)
    read = (one for one in binding.statements if is_read[one.targets].any())
    return any(reads_states[one.operands[list(_switch_operands(one.formula, kinds))]].any() for one in read)


def has_thresholds(binding: Binding) -> bool:
    """Returns whether a rate or a next value jumps where the states pass some level."""
    return _switches_on_states(binding, network_of(binding).of_states("change"), _JUMPS)


def jumps_with_draws(binding: Binding) -> bool:
    """Returns whether any formula has a switch that a draw decides, by no way through a state."""
    reads_draws = binding.reading(network_of(binding).draws)
    deciding = (one.operands[list(_switch_operands(one.formula, _JUMPS))] for one in binding.statements)
    return any(reads_draws[rows].any() for rows in deciding)


def _moving_instants(binding: Binding) -> str:
    """Returns one of the `moved` parameters that sets the time of an event or a season, if any does."""
    forcing = forcing_of(binding)
    timing = forcing.timing_parameters(with_time_scales=False)
    return next((name for name in binding.moved if forcing.is_moved(timing, name)), "")


def _without_derivatives(binding: Binding) -> str:
    """Returns what keeps the runs of a flow's graph from having derivatives."""
    if any(event.when for event in binding.graph.spec.events.values()):
        return "derivatives, or an attractor, through events with a condition"
    if has_thresholds(binding):
        return "derivatives, or an attractor, through a where() on the states; min() and max() are no obstacle"
    return (
        name := _moving_instants(binding)
    ) and f"derivatives by {name}, which moves the time of an event or a season"


def lacking(spec: Spec, options: Options, given: Mapping[str, Column]) -> str:
    """Returns what is asked for that the model's graph cannot give, and what to do."""
    n = n_elements(spec, spec.dynamic)
    if options.all_equilibria and n > MOST_SEARCHED:
        return (
            f"a search for all equilibria of its {n:,} states, where the limit is {MOST_SEARCHED}. "
            "A plain sweep finds the one that each run goes to, and a sweep of the starts finds others"
        )
    if spec.time_step and spec.has_delays:
        binding = binding_of(spec, given, options.sensitivity)
        for name in (name for name in binding.moved if binding.move_with(name)[list(binding.graph.delays)].any()):
            return f"derivatives by {name}, which sets a delay of whole steps. Sweep it through those"
    if spec.time_step:
        asked = [name for name in ("dt", "method", "max_step") if getattr(options, name)]
        return f"{asked[0]}. It has no other steps than its own time_step" if asked else ""
    if options.method not in (None, "dop853") or (options.dt and not (spec.is_random and options.replicates)):
        return "any method but dop853 with step control"
    binding = binding_of(spec, given, options.sensitivity)
    network = network_of(binding)
    if options.all_equilibria and has_thresholds(binding):
        return "a search for all equilibria, as some may lie on a where() of the states; min() and max() have none"
    drawn = tuple(name for name, column in given.items() if np.ndim(column) > 1)
    if name := _moving_instants(binding_of(spec, given, drawn)) if drawn else "":
        return f"draws of {name}, which give each run its own times of events or seasons. Sweep {name} instead"
    conditions = joined_rows([network.limits, *(event.condition or 0 for event in network.events)])
    if _switches_on_states(binding, conditions, ("if_equal",)):
        return "== on the states in a limit or an event. Use <= or >="
    if options.sensitivity and spec.limits:
        return "derivatives through limits"
    # A Lyapunov exponent rests on derivatives too.
    return _without_derivatives(binding) if options.sensitivity or options.attractor else ""
