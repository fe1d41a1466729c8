"""Tells whether a model is small enough to be written out in full, as SymPy needs it."""

import functools
import math

from .formula import MOST_DEPTH, size_and_depth
from .spec import Spec

MOST_WRITTEN_OUT_STATES = 200
_MOST_TERMS = 20_000
_MOST_TERMS_IN_ALL = 500_000


@functools.lru_cache(maxsize=64)
def written_out_terms(spec: Spec) -> float:
    """Returns the terms of a model without indices, with its definitions written out; or infinity past the limits."""
    named: dict[str, tuple[int, int]] = {}
    for name, formula in spec.named_formulas.items():
        named[name] = size, depth = size_and_depth(formula, named, {})
        if size > _MOST_TERMS or depth > MOST_DEPTH:
            return math.inf
    formulas = [*(q.formula for q in (*spec.states.values(), *spec.outputs.values())), *spec.limits.values()]
    formulas += [f for event in spec.events.values() for f in event.formulas]
    formulas += [*spec.observed.values(), *(f for state in spec.states.values() for _, f in state.noise)]
    of_fleets = [f for fleet in spec.fleets.values() for f in fleet.formulas]
    sizes, depths = zip(*(size_and_depth(formula, named, {}) for formula in (*formulas, *of_fleets)))
    in_all = sum(sizes[: len(formulas)])
    fits = max(sizes) <= _MOST_TERMS and max(depths) <= MOST_DEPTH and in_all <= _MOST_TERMS_IN_ALL
    return in_all if fits and len(spec.states) <= MOST_WRITTEN_OUT_STATES else math.inf


def needs_graph(spec: Spec) -> bool:
    """Returns whether a model without indices cannot be written out."""
    return bool(spec.time_step) or spec.has_implicit or spec.has_delays or written_out_terms(spec) == math.inf
