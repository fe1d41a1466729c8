"""Chooses the executor of a model, and refuses what neither can do.

Writing out gives an implicit method and exact thresholds, but its cost grows fast with the model.
"""

import os
from collections.abc import Collection, Mapping

import numpy as np

from fastfish_kernels import Column

from .._errors import InputError
from .._model.graph import binding_of, graph_of
from .._model.size import MOST_WRITTEN_OUT_STATES, needs_graph, written_out_terms
from .._model.spec import Spec
from .._model.written_out import written_out
from .._options.table import Options
from .ends import n_elements
from .graph.abilities import has_thresholds, lacking
from .request import Executor

# A flow with indices is written out by choice if it has no more states than this, and no more terms than the next.
_FEW_STATES = 40
_FEW_TERMS = 2500
# A graph with more rows than this is never written out.
_MOST_ROWS = 100_000
# For tests and benchmarks, this names the executor to take wherever that can give what is asked.
_FORCING_VARIABLE = "_FASTFISH_EXECUTOR"


def _is_too_large(spec: Spec) -> bool:
    """Returns whether a model has too many elements to give each a formula of its own."""
    if not spec.names.indices:
        return len(spec.states) > MOST_WRITTEN_OUT_STATES
    graph = graph_of(spec)
    size = graph.n_rows + sum(len(part.targets) for part in graph.parts)
    return n_elements(spec, spec.states) > MOST_WRITTEN_OUT_STATES or size > _MOST_ROWS


def _written_terms(spec: Spec) -> float:
    """Returns the terms of the written-out model, or infinity if there can be none."""
    is_impossible = spec.time_step or spec.has_implicit or spec.has_delays or _is_too_large(spec)
    return np.inf if is_impossible else written_out_terms(written_out(spec))


def can_be_written_out(spec: Spec) -> bool:
    return _written_terms(spec) < np.inf


def is_small_flow(spec: Spec) -> bool:
    """Returns whether SymPy can take the model at little cost. It is then written out."""
    if not spec.names.indices:
        return not needs_graph(spec)
    return n_elements(spec, spec.states) <= _FEW_STATES and _written_terms(spec) <= _FEW_TERMS


def _kind_in_words(spec: Spec) -> str:
    """Returns why a model is run as a graph, as the start of a sentence."""
    if spec.time_step:
        return f"{spec.name} is a yearly model"
    if spec.has_delays:
        return f"{spec.name} has delays"
    if spec.has_implicit:
        return f"{spec.name} has an implicit definition"
    return f"{spec.name} has {n_elements(spec, spec.states):,} states and is too large to be written out"


def _is_better_written_out(spec: Spec, options: Options, given: Mapping[str, Column]) -> bool:
    """Returns whether a flow has what a graph does only slowly: thresholds to slide along, or levels under noise."""
    watches = bool(spec.limits) or any(event.when for event in spec.events.values())
    is_noisy = bool(spec.sources and options.replicates and watches)
    return not spec.time_step and (is_noisy or has_thresholds(binding_of(spec, given)))


def executor_for(spec: Spec, options: Options, given: Mapping[str, Column]) -> Executor:
    """`given` has an array for each parameter that varies, with two axes if it is drawn."""
    forced = os.environ.get(_FORCING_VARIABLE)
    if is_small_flow(spec) and forced != Executor.GRAPH:
        return Executor.WRITTEN_OUT
    missing = lacking(spec, options, given)
    is_wanted = forced == Executor.WRITTEN_OUT if forced else _is_better_written_out(spec, options, given)
    if (missing or is_wanted) and can_be_written_out(spec):
        return Executor.WRITTEN_OUT
    if missing:
        raise InputError(f"{_kind_in_words(spec)}, so it cannot have {missing}.")
    return Executor.GRAPH


def without_indices(spec: Spec, given: Collection[str], command: str, instead: str) -> Spec:
    """Returns the model with a name for each element, or refuses the command for its size, with some advice."""
    if spec.has_delays:
        raise InputError(
            f"{spec.name} has delays, so its states alone do not set its course, as {command} needs. {instead}"
        )
    if _is_too_large(spec):
        raise InputError(
            f"{spec.name} is too large for {command}, with {n_elements(spec, spec.states):,} states; the limit is "
            f"{MOST_WRITTEN_OUT_STATES}, or fewer if they have long sums. {instead}"
        )
    return written_out(spec, given)
