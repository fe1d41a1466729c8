"""Gives the kernels a model's graph, for one choice of the parameters that are set, varied and differentiated by."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.compiler import Op
from fastfish_kernels.graphs import (
    Assignment,
    Implicit,
    Jump,
    Lag,
    Network,
    RunParameters,
    State,
    Unknowns,
    joined_rows,
)
from fastfish_kernels.integrate import event_stream

from ..._model.formula import EARLIER, Formula
from ..._model.graph import ON_TIME, RUN_TIME, Binding, Circle, Graph, Statement, event_place
from ..._model.spec import OWN_SOURCE, Spec
from ..._model.subscripts import own_element
from .stocks import stocks_of
from .templates import in_lanes

_REDUCTIONS = {"": None, "sum over": Op.ADD, "product over": Op.MUL}


def _assignment(statement: Statement) -> Assignment:
    formulas = in_lanes((statement.formula,), len(statement.operands))
    return Assignment(formulas, statement.targets, statement.operands, _REDUCTIONS[statement.reduction])


def _step(part: Statement | Circle) -> Assignment | Implicit | Lag:
    if isinstance(part, Statement) and part.formula.op == EARLIER:
        sources, histories, delays = part.operands
        return Lag(part.targets, sources, histories, int(delays[0]))
    if isinstance(part, Statement):
        return _assignment(part)
    groups = (Unknowns(search.targets, search.residuals, search.low, search.high) for search in part.searches)
    return Implicit(tuple(groups), tuple(map(_assignment, part.body)))


def _comparisons(formula: Formula) -> Iterator[tuple[Formula, ...]]:
    if formula.op in ("if_less", "if_at_most"):
        yield formula.args[:2]
    for part in () if formula.op == ON_TIME else formula.args:
        yield from _comparisons(part)


def _thresholds(binding: Binding, states: Collection[State]) -> Iterator[Assignment]:
    is_read = binding.graph.rows_behind(joined_rows([state.change for state in states]))
    reads_states = binding.reading(joined_rows([state.rows for state in states]))
    for one in (one for one in binding.statements if (is_read & reads_states)[one.targets].any()):
        for sides in dict.fromkeys(_comparisons(one.formula)):
            yield Assignment(in_lanes(sides, len(one.operands)), one.targets, one.operands)


def _is_multiple(spec: Spec, formula: Formula, name: str) -> bool:
    """Returns whether each term of a formula has the state's own element as a factor."""
    if formula.op == "product":
        return any(sign == "*" and _is_multiple(spec, part, name) for sign, part in zip(formula.value, formula.args))
    if formula.op in ("sum", "neg", "sum over"):
        return all(_is_multiple(spec, part, name) for part in formula.args)
    return formula == own_element(name, spec.names)


def _sources(spec: Spec) -> dict[tuple[str, str], Array]:
    """Returns the number of each state's each source of noise, by element. They are those of the written-out model."""
    numbers = dict[tuple[str, int], int]()
    found = dict[tuple[str, str], list[int]]()
    for name, state in spec.states.items():
        for element in range(spec.names.size(name)):
            for source, _ in state.noise:
                key = source, element if source == OWN_SOURCE + name else 0
                found.setdefault((name, source), []).append(numbers.setdefault(key, len(numbers)))
    return {key: np.array(sources) for key, sources in found.items()}


def _states(binding: Binding) -> dict[str, State]:
    graph = binding.graph
    spec = graph.spec
    stocks = stocks_of(binding, [name for name in spec.dynamic if not spec.is_signed(name)])
    sources = _sources(spec)
    return {
        name: State(
            graph.rows[name],
            initial=graph.rows[f"{name}_initial"],
            change=graph.rows["change", name],
            is_dynamic=name in spec.dynamic,
            is_signed=spec.is_signed(name),
            stays=state.stays,
            stocks=stocks.get(name, np.full(spec.names.size(name), -1)),
            noise=tuple((graph.rows["noise", name, source], sources[name, source]) for source, _ in state.noise),
            has_noise_per_head=all(_is_multiple(spec, factor, name) for _, factor in state.noise),
            log_change=graph.rows.get(("logarithm", ("change", name))),
        )
        for name, state in spec.states.items()
    }


def _bounds(binding: Binding) -> tuple[tuple[Array, float, float], ...]:
    """Returns the rows of the parameters that vary, grouped by their bounds."""
    groups = dict[tuple[float, float], list[Array]]()
    for name, parameter in binding.graph.spec.parameters.items():
        rows = binding.graph.rows[name]
        groups.setdefault((parameter.low, parameter.high), []).append(rows[~binding.is_shared[rows]])
    return tuple((joined_rows(rows), *ends) for ends, rows in groups.items())


def event_draws(graph: Graph, name: str) -> tuple[tuple[int, str, float], ...]:
    """Returns the row, the kind and the stream of each of an event's draws. A written-out model has the same."""
    events = graph.spec.events
    places = [event_place(name, state) for state, _ in events[name].sets]
    draws = (draw for draw in graph.draws if draw.place in places)
    return tuple((draw.row, draw.kind, event_stream(list(events).index(name), k)) for k, draw in enumerate(draws))


def rows_of(graph: Graph, names: Sequence[str]) -> Array:
    return joined_rows(list(map(graph.rows_of, names)))


@functools.lru_cache(maxsize=16)
def network_of(binding: Binding) -> Network:
    graph = binding.graph
    spec = graph.spec
    states = _states(binding)
    events = (
        Jump(
            int(graph.rows["when", name][0]) if event.when else None,
            tuple((states[state], graph.rows["set", name, state]) for state, _ in event.sets),
            {states[state]: graph.rows.get(("logarithm", ("set", name, state))) for state, _ in event.sets},
            graph.rows.get(("levels", ("when", name)), np.empty(0, int)),
            event_draws(graph, name) if event.when and not spec.time_step else (),
        )
        for name, event in spec.events.items()
    )
    return Network(
        binding.values,
        binding.is_shared,
        given=tuple(binding.varied.values()),
        moved=tuple(binding.moved.values()),
        bounds=_bounds(binding),
        setup=tuple(map(_assignment, binding.setup)),
        steps=tuple(map(_step, binding.steps)),
        time=int(graph.rows["t"][0]),
        run_time=int(graph.rows[RUN_TIME][0]),
        series=rows_of(graph, list(spec.series)),
        draws=joined_rows([draw.row for draw in graph.draws]),
        medians=np.array([0.5 if draw.kind == "uniform" else 0.0 for draw in graph.draws]),
        is_random=graph.is_random,
        t_start=spec.t_start,
        time_step=spec.time_step or 0.0,
        states=tuple(states.values()),
        events=tuple(events),
        limits=rows_of(graph, [f"limit {name}" for name in spec.limits]),
        limit_levels=tuple(graph.rows["levels", f"limit {name}"] for name in spec.limits),
        thresholds=() if spec.time_step else tuple(_thresholds(binding, states.values())),
        n_sources=1 + max((sources.max() for sources in _sources(spec).values()), default=-1),
    )


def inputs_of(binding: Binding, given: Mapping[str, Column], shape: tuple[int, int]) -> RunParameters:
    """Returns the inputs of runs of this shape. A column with one axis is by point."""
    columns = (given[name] for name in binding.varied)
    by_point = [c[:, None] if isinstance(c, np.ndarray) and c.ndim == 1 else c for c in columns]
    return RunParameters.of(network_of(binding), by_point, shape)
