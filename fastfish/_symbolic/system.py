"""A model's derived formulas, made on demand and cached, so that a warm start never imports SymPy."""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import fastfish_kernels
from fastfish_kernels.compiler import Formulas, cache, is_shown
from fastfish_kernels.integrate import LAYER, Diffusion, Flow
from fastfish_kernels.longrun import SteadyEquations, Thresholds

from .._model.spec import Spec
from .tables import tables_of

if TYPE_CHECKING:
    from .model import SymbolicModel

T = TypeVar("T")
P = ParamSpec("P")
Names = tuple[str, ...]

_HERE, _KERNELS = Path(__file__).parent, Path(fastfish_kernels.__file__).parent
_SOURCES: tuple[Path, ...] = (
    _HERE,
    _HERE.parent / "_model",
    _KERNELS / "compiler",
    _KERNELS / "integrate" / "layout.py",
    _KERNELS / "integrate" / "schedule.py",
)
_SOURCES += tuple(sorted(_KERNELS.rglob("equations.py")))

# SymPy recurses several times for each level of a formula.
_RECURSION_LIMIT = 8000


def _kept(method: Callable[Concatenate[System, P], T]) -> Callable[Concatenate[System, P], T]:
    """Makes each result once. The kernels know their compiled programs by the identity of these objects."""

    @functools.wraps(method)
    def keep(self: System, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (key := (method.__name__, args, *kwargs.items())) not in self._results:
            with cache.BUILD_LOCK:
                if key not in self._results:
                    self._results[key] = method(self, *args, **kwargs)
        return self._results[key]

    return keep


def _derived(method: Callable[Concatenate[System, P], T]) -> Callable[Concatenate[System, P], T]:
    """Keeps the result on disk too. Only these methods may import SymPy."""

    @functools.wraps(method)
    def load(self: System, /, *args: P.args, **kwargs: P.kwargs) -> T:
        def build() -> T:
            from .lower import subject

            limit = sys.getrecursionlimit()
            sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
            try:
                symbols = {**self._model.parameters, **self._model.states}
                subject.set((method.__name__.strip("_"), {str(symbol): name for name, symbol in symbols.items()}))
                return method(self, *args, **kwargs)
            finally:
                sys.setrecursionlimit(limit)

        key = self, method.__name__, args, kwargs
        return build() if is_shown("formulas") else cache.remembered(key, build)

    return _kept(load)


class System:
    """All that is derived from one model.

    In its methods, `wrt` are the parameters to differentiate by, and `dependents` the parameters that are formulas of
    others and move with them.
    """

    def __init__(self, spec: Spec, key: str, slides: bool = False) -> None:
        self.spec, self._key, self._slides = spec, key, slides
        self._results: dict[Any, Any] = {}

    def __repr__(self) -> str:
        return f"System({cache.digest(self._key, self._slides, cache.source_digest(*_SOURCES))})"

    @functools.cached_property
    def _model(self) -> SymbolicModel:
        from .model import SymbolicModel
        from .thresholds import SlidingModel

        return (SlidingModel if self._slides else SymbolicModel)(self.spec)

    @_kept
    def sliding(self) -> System:
        """Returns the same model with a share and a mode for each threshold; see `Thresholds`."""
        return System(self.spec, self._key, slides=True)

    def equations(
        self, states: Names, wrt: tuple[str | None, ...] = (), dependents: Names = (), layer: float = LAYER
    ) -> ModelEquations:
        """Returns the equations of these states, with tangents for each of `wrt`. None is a free perturbation."""
        return self._equations(tuple(states), wrt, dependents if any(wrt) else (), layer)

    @_kept
    def _equations(self, states: Names, wrt: tuple[str | None, ...], dependents: Names, layer: float) -> ModelEquations:
        return ModelEquations(self, states, wrt, dependents, layer)

    @_derived
    def flow(self, states: Names, wrt: tuple[str | None, ...], dependents: Names, in_logs: bool, layer: float) -> Flow:
        from .events import events_of
        from .flow import FlowBuilder

        builder = FlowBuilder(self._model, states, wrt, dependents, in_logs, layer)
        return builder.flow(events_of(builder))

    @_derived
    def flow_without_logarithms(self, states: Names, wrt: tuple[str | None, ...], dependents: Names) -> Flow:
        from .events import events_of
        from .flow import FlowBuilder

        builder = FlowBuilder(self._model, states, wrt, dependents, False, 0.0, avoids_logarithms=True)
        return builder.flow(events_of(builder))

    @_derived
    def flow_jacobian(
        self, states: Names, wrt: tuple[str | None, ...], dependents: Names, in_logs: bool, layer: float
    ) -> Formulas:
        from .flow import FlowBuilder

        return FlowBuilder(self._model, states, wrt, dependents, in_logs, layer).jacobian()

    @_derived
    def diffusion(self) -> Diffusion:
        from .flow import FlowBuilder
        from .noise import diffusion

        return diffusion(FlowBuilder(self._model, tuple(self.spec.states), (), (), False, 0.0))

    @_kept
    def steady(self) -> SteadyEquations:
        if self._slides or not (thresholds := self.thresholds()):
            return self._steady()
        return dataclasses.replace(self._steady(), thresholds=thresholds, sliding=self.sliding().steady())

    @_derived
    def _steady(self) -> SteadyEquations:
        from .derive import steady

        return steady(self._model)

    @_kept
    def thresholds(self) -> Thresholds | None:
        return Thresholds(count, self.sliding()._threshold_motion()) if (count := self._threshold_count()) else None

    @_derived
    def _threshold_count(self) -> int:
        from .derive import threshold_count

        return threshold_count(self._model)

    @_derived
    def _threshold_motion(self) -> Formulas:
        from .derive import threshold_motion

        return threshold_motion(self._model)

    @_derived
    def periods(self) -> Formulas:
        from .derive import periods

        return periods(self._model)

    @_derived
    def stretching(self, wrt: Names, dependents: Names) -> Formulas:
        from .derive import stretching

        return stretching(self._model, wrt, dependents)

    @_derived
    def output_speeds(self, names: Names) -> Formulas:
        from .derive import output_speeds

        return output_speeds(self._model, names)

    @_derived
    def outputs(self, names: Names, states: Names, wrt: Names = (), dependents: Names = ()) -> Formulas:
        from .derive import outputs

        return outputs(self._model, names, states, wrt, dependents)

    @_derived
    def smooth_outputs(self) -> dict[str, bool]:
        from .derive import smooth_outputs

        return smooth_outputs(self._model)

    @_derived
    def parameter_slopes(self, wrt: Names, dependents: Names) -> Formulas:
        from .derive import parameter_slopes

        return parameter_slopes(self._model, wrt, dependents)

    @_derived
    def start_tangents(self, wrt: Names, dependents: Names) -> Formulas:
        from .derive import start_tangents

        return start_tangents(self._model, wrt, dependents)

    @_derived
    def fleet_values(self, dependents: Names) -> Formulas:
        from .economics import fleet_values

        return fleet_values(self._model, dependents)

    @_derived
    def optimality(
        self,
        stocks: Names,
        controls: tuple[tuple[str, str | None], ...],
        aim: str,
        fleets: tuple[int, ...],
        dependents: Names,
    ) -> Formulas:
        from .economics import optimality

        return optimality(self._model, stocks, controls, aim, fleets, dependents)

    @_derived
    def logistic_growth(self, stock: str, effort: str | None, dependents: Names) -> Formulas:
        from .economics import logistic_growth

        return logistic_growth(self._model, stock, effort, dependents)


class ModelEquations:
    """The kernels' `Equations`. Only a flow with switches has a stiff form of its own."""

    def __init__(
        self, system: System, states: Names, wrt: tuple[str | None, ...], dependents: Names, layer: float
    ) -> None:
        self.n_parameters = len(system.spec.parameters)
        self.layer = layer
        self._system = system
        self._options = (states, wrt, dependents)

    def __repr__(self) -> str:
        return repr((self._system, self._options, self.layer))

    def with_layer(self, layer: float) -> ModelEquations:
        return self if self.flow().smooth else self._system.equations(*self._options, layer)

    def _layer(self, stiff: bool) -> float:
        return self.layer if stiff and not self.flow().smooth else 0.0

    def flow(self, in_logs: bool = False, stiff: bool = False) -> Flow:
        return self._system.flow(*self._options, in_logs, self._layer(stiff))

    def flow_without_logarithms(self) -> Flow:
        return self._system.flow_without_logarithms(*self._options)

    def flow_jacobian(self, in_logs: bool = False, stiff: bool = False) -> Formulas:
        return self._system.flow_jacobian(*self._options, in_logs, self._layer(stiff))


_systems: dict[str, System] = {}


@functools.lru_cache(maxsize=64)
def system_of(spec: Spec) -> System:
    """Returns the model's system. Models that differ only in their numbers and descriptions share one."""
    parameters = [(name, q.formula if any(q.formula.names()) else None) for name, q in spec.parameters.items()]
    sections = (spec.definitions, spec.states, spec.outputs)
    formulas = [[(name, q.formula, q.signed, q.stays, q.noise) for name, q in section.items()] for section in sections]
    key = cache.digest(parameters, formulas, spec.fleets, spec.t_start, tables_of(spec), spec.events, spec.limits)
    key = cache.digest(key, [series.after is None for series in spec.series.values()], spec.observed, spec.dynamic)
    return _systems.setdefault(key, System(spec, key))
