"""Chooses whether a model is written out for SymPy or run as a graph, and refuses what neither can do.

Writing out gives logarithms, an implicit method and exact thresholds, but its cost grows fast with the model.
"""

import os
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.graphs import MOST_SEARCHED, joined_rows

from ..._errors import InputError
from ..._model.formula import Formula
from ..._model.functions import CHOICES
from ..._model.graph import ON_TIME, Binding, binding_of, graph_of
from ..._model.size import MOST_WRITTEN_OUT_STATES, needs_graph, written_out_terms
from ..._model.spec import Spec
from ..._model.written_out import written_out
from ..._options.table import Options
from ..ends import n_elements
from .forcing import forcing_of, reading_states, rows_behind
from .network import network_of

# A flow with indices is written out by choice if it has no more states than this, and no more terms than the next.
_FEW_STATES = 40
_FEW_TERMS = 2500
# A graph with more rows than this is never written out.
_MOST_ROWS = 100_000
# For tests and benchmarks, this names the executor to take wherever that can give what is asked.
_FORCING_VARIABLE = "_FASTFISH_EXECUTOR"
_JUMPS = (*CHOICES, "floor", "ceil", "mod", "sign")


def _is_too_large(spec: Spec) -> bool:
    """Returns whether a model has too many elements to give each a formula of its own."""
    if not spec.names.indices:
        return len(spec.states) > MOST_WRITTEN_OUT_STATES
    graph = graph_of(spec)
    size = graph.n_rows + sum(len(part.targets) for part in graph.parts)
    return n_elements(spec, spec.states) > MOST_WRITTEN_OUT_STATES or size > _MOST_ROWS


def _written_terms(spec: Spec) -> float:
    """Returns the terms of the written-out model, or infinity if there can be none."""
    return (
        np.inf if spec.time_step or spec.has_implicit or _is_too_large(spec) else written_out_terms(written_out(spec))
    )


def _is_small_flow(spec: Spec) -> bool:
    """Returns whether the model is always written out."""
    if not spec.names.indices:
        return not needs_graph(spec)
    return n_elements(spec, spec.states) <= _FEW_STATES and _written_terms(spec) <= _FEW_TERMS


def _kind_in_words(spec: Spec) -> str:
    """Returns why a model is run as a graph, as the start of a sentence."""
    if spec.time_step:
        return f"{spec.name} is a yearly model"
    if spec.has_implicit:
        return f"{spec.name} has an implicit definition"
    return f"{spec.name} has {n_elements(spec, spec.states):,} states and is too large to be written out"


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
    return any(
        reads_states[one.operands[list(_switch_operands(one.formula, kinds))]].any()
        for one in binding.statements
        if is_read[one.targets].any()
    )


def has_thresholds(binding: Binding) -> bool:
    """Returns whether a rate or a next value jumps where the states pass some level."""
    return _switches_on_states(binding, network_of(binding).of_states("change"), _JUMPS)


def jumps_with_draws(binding: Binding) -> bool:
    """Returns whether any formula has a switch that a draw decides, by no way through a state."""
    reads_draws = binding.reading(network_of(binding).draws)
    return any(
        reads_draws[one.operands[list(_switch_operands(one.formula, _JUMPS))]].any() for one in binding.statements
    )


def _without_derivatives(binding: Binding, minds_limits: bool) -> str:
    """Returns what keeps the runs of a flow's graph from having derivatives."""
    spec = binding.graph.spec
    forcing = forcing_of(binding)
    if any(event.when for event in spec.events.values()) or (spec.limits and minds_limits):
        return "derivatives through limits, or events with a condition"
    if has_thresholds(binding):
        return "derivatives through a where() on the states; min() and max() are no obstacle"
    moved = (
        name for name in binding.moved if forcing.is_moved(forcing.timing_parameters(with_time_scales=False), name)
    )
    return next((f"derivatives by {name}, which moves the time of an event or a season" for name in moved), "")


def _lacking(spec: Spec, options: Options, given: Mapping[str, Column], wrt: tuple[str, ...]) -> str:
    """Returns what is asked for that the model's graph cannot give, and what to do."""
    n = n_elements(spec, spec.dynamic)
    if options.all_equilibria and n > MOST_SEARCHED:
        return (
            f"a search for all equilibria of its {n:,} states, where the limit is {MOST_SEARCHED}. "
            "A plain sweep finds the one that each run goes to, and a sweep of the starts finds others"
        )
    if spec.time_step:
        asked = [name for name in ("dt", "method", "max_step") if getattr(options, name)]
        return f"{asked[0]}. It has no other steps than its own time_step" if asked else ""
    if options.attractor:
        return "an attractor. Save --times over a late part of the run, or read `settles`"
    if options.method not in (None, "dop853") or (options.dt and not (spec.is_random and options.replicates)):
        return "any method but dop853 with step control"
    binding = binding_of(spec, given, wrt)
    network = network_of(binding)
    conditions = joined_rows([network.limits, *(event.condition or 0 for event in network.events)])
    if _switches_on_states(binding, conditions, ("if_equal",)):
        return "== on the states in a limit or an event. Use <= or >="
    return _without_derivatives(binding, minds_limits=bool(options.sensitivity)) if wrt else ""


def _is_better_written_out(spec: Spec, options: Options, given: Mapping[str, Column]) -> bool:
    """Returns whether a flow has what a graph does only slowly: thresholds to slide along, or levels under noise."""
    watches = bool(spec.limits) or any(event.when for event in spec.events.values())
    return has_thresholds(binding_of(spec, given)) or bool(spec.sources and options.replicates and watches)


def runs_as_graph(spec: Spec, options: Options, given: Mapping[str, Column], wrt: tuple[str, ...] = ()) -> bool:
    """Returns whether the model is to run as a graph. `given` has an array for each parameter that varies."""
    forced = os.environ.get(_FORCING_VARIABLE)
    if _is_small_flow(spec) and forced != "graph":
        return False
    lacking = _lacking(spec, options, given, wrt)
    is_wanted = (
        lacking or forced == "written_out" or (not spec.time_step and _is_better_written_out(spec, options, given))
    )
    if is_wanted and _written_terms(spec) < np.inf:
        return False
    if lacking:
        raise InputError(f"{_kind_in_words(spec)}, so it cannot have {lacking}.")
    return True


def check_graph(spec: Spec, given: Mapping[str, Column]) -> None:
    """Refuses a model whose plain runs a graph cannot make, for a study that has no other way."""
    if lacking := _lacking(spec, Options(), given, ()):
        raise InputError(f"for this, {spec.name} cannot have {lacking}.")


def without_indices(spec: Spec, given: Collection[str], command: str, instead: str) -> Spec:
    """Returns the model with a name for each element, or refuses the command for its size, with some advice."""
    if _is_too_large(spec):
        raise InputError(
            f"{spec.name} is too large for {command}, with {n_elements(spec, spec.states):,} states; the limit is "
            f"{MOST_WRITTEN_OUT_STATES}, or fewer if they have long sums. {instead}"
        )
    return written_out(spec, given)
