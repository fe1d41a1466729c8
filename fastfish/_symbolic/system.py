"""A model's derived formulas, made on demand and cached, so that a warm start never imports SymPy."""

import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import fastfish_kernels
from fastfish_kernels.equations import Balance, Flow, Kind, Thresholds
from fastfish_kernels.lanes.formulas import Formulas
from fastfish_kernels.native import cache

from .._model.spec import Spec

T = TypeVar("T")

_HERE, _KERNELS = Path(__file__).parent, Path(fastfish_kernels.__file__).parent
_SOURCES = (_HERE, _HERE.parent / "_model", _KERNELS / "lanes", _KERNELS / "native", _KERNELS / "equations.py")

# SymPy recurses several times for each level of a formula.
_RECURSION_LIMIT = 8000


def _tuples(item: Any) -> Any:
    if isinstance(item, list):
        return tuple(map(_tuples, item))
    return item


def _decode(fields: dict[str, Any]) -> Any:
    return Formulas(**{key: _tuples(value) for key, value in fields.items()}) if "nodes" in fields else fields


class System:
    def __init__(self, spec: Spec, key: str, slides: bool = False) -> None:
        self.spec, self._key, self._slides = spec, key, slides
        self._kept: dict[Any, Any] = {}

    def _keep(self, key: Any, make: Callable[[], T]) -> T:
        if key not in self._kept:
            with cache.BUILD_LOCK:
                if key not in self._kept:
                    self._kept[key] = make()
        return self._kept[key]

    def _build(self, name: str, options: tuple[Any, ...]) -> bytes:
        from . import derive
        from .model import SymbolicModel
        from .thresholds import SlidingModel

        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
        try:
            model = self._keep("model", lambda: (SlidingModel if self._slides else SymbolicModel)(self.spec))
            return json.dumps(getattr(derive, name)(model, *options), default=dataclasses.asdict).encode()
        finally:
            sys.setrecursionlimit(limit)

    def derived(self, name: str, *options: Any) -> Any:
        """The result of the function of that name in `derive`."""

        def load() -> Any:
            key = "model" + cache.digest(self._key, self._slides, name, options, cache.source_digest(*_SOURCES))
            return json.loads(cache.fetch(key, lambda: self._build(name, options)), object_hook=_decode)

        return self._keep((name, options), load)

    def equations(
        self, states: Iterable[str], wrt: tuple[str | None, ...] = (), following: tuple[str, ...] = ()
    ) -> "ModelEquations":
        """With a block of tangents for each of `wrt`: a parameter, or None for a free perturbation."""
        options = (tuple(states), wrt, following if any(wrt) else ())
        return self._keep(("equations", options), lambda: ModelEquations(self, options))

    @property
    def sliding(self) -> "System":
        """The same model with a share and a mode for each threshold; see `Thresholds`."""
        return self._keep("sliding", lambda: System(self.spec, self._key, slides=True))

    def thresholds(self) -> Thresholds | None:
        def make() -> Thresholds | None:
            count = self.derived("threshold_count")
            return Thresholds(count, self.sliding.derived("threshold_motion")) if count else None

        return self._keep("thresholds", make)

    def balance(self) -> Balance:
        def make() -> Balance:
            fields = {key: _tuples(value) for key, value in self.derived("balance").items()}
            if self._slides:
                return Balance(**fields, n_shares=len(fields["signed"]) - len(self.spec.dynamic))
            thresholds = self.thresholds()
            return Balance(**fields, thresholds=thresholds, sliding=self.sliding.balance() if thresholds else None)

        return self._keep("balance", make)

    def outputs(
        self,
        names: Iterable[str],
        states: Iterable[str],
        wrt: tuple[str, ...] = (),
        following: tuple[str, ...] = (),
    ) -> Formulas:
        return self.derived("outputs", tuple(names), tuple(states), wrt, following if wrt else ())


class ModelEquations:
    def __init__(self, system: System, options: tuple[Any, ...]) -> None:
        self.n_parameters = len(system.spec.parameters)
        self._system, self._options = system, options

    def flow(self, deep: bool = False, stiff: bool = False) -> Flow:
        fields = self._system.derived("flow", *self._options, deep, stiff and not self.flow().smooth)
        return Flow(**{**fields, "kinds": tuple(map(Kind, fields["kinds"]))})

    def flow_jacobian(self, deep: bool = False, stiff: bool = False) -> Formulas:
        return self._system.derived("flow_jacobian", *self._options, deep, stiff and not self.flow().smooth)


_systems: dict[str, System] = {}


@functools.lru_cache(maxsize=64)
def system_of(spec: Spec) -> System:
    """Models that differ only in their numbers and descriptions share a system."""
    parameters = [(name, q.formula if any(q.formula.names()) else None) for name, q in spec.parameters.items()]
    sections = (spec.definitions, spec.states, spec.outputs)
    formulas = [[(name, q.formula, q.signed) for name, q in section.items()] for section in sections]
    key = cache.digest(parameters, formulas, spec.fleets)
    return _systems.setdefault(key, System(spec, key))
