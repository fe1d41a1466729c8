"""Thresholds in the states at which rates jump, and Filippov's blend of their two sides."""

import functools
import random
import zlib
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import sympy

from .._model.spec import Spec
from .functions import (
    ONE,
    ZERO,
    Choice,
    Exp,
    Expr,
    Grown,
    IfAtMost,
    IfEqual,
    IfLess,
    Size,
    parts,
    rebuilt,
    rewriter,
    slope,
    substituter,
)
from .model import SymbolicModel, along
from .timing import TIME

# Given a threshold's number and a formula's values above and below it, the blend of the two.
Mix = Callable[[int, Expr, Expr], Expr]

# A product of more choices than this has too many cases to write out. Its factors are blended one by one.
_MOST_JOINT_THRESHOLDS = 4


def identity(level: Expr, changing: Collection[Expr]) -> tuple[Hashable, bool]:
    """Returns a key that is the same for x - L, L - x and x/K - L/K; and which of the two directions this level has."""
    by_form = (-level, True) if level.could_extract_minus_sign() else (level, False)
    if any(part.has_free(*changing) and part.func not in (Exp, Grown) for part in parts([level], sympy.Function)):
        return by_form

    def value(parameters: int, states: int) -> float:
        def draw(symbol: Expr) -> Expr:
            seed = f"{symbol} {parameters} {states if symbol in changing else ''}"
            return sympy.Float(2 ** random.Random(zlib.crc32(seed.encode())).uniform(-2, 2))

        result = substituter({symbol: draw(symbol) for symbol in level.free_symbols})(level)
        return float(result) if result.is_Number else float("nan")

    key: list[Any] = []
    first = value(0, 0)
    for parameters in range(3):
        base, *others = (value(parameters, states) for states in range(3))
        if not abs(base) > 0 or base in others:
            return by_form
        key += [(base > 0) == (first > 0), *(f"{other / base - 1:.7g}" for other in others)]
    return tuple(key), first < 0


class SymbolicThresholds:
    """The thresholds of some rates. A formula has its value from below where a threshold's level is exactly zero."""

    def __init__(self, model: SymbolicModel, rates: Sequence[Expr]) -> None:
        self._model = model
        self._states = list(model.states.values())
        self.levels: list[Expr] = []
        self._known: dict[Hashable, tuple[int, bool]] = {}
        self._tests: dict[tuple[Expr, ...], tuple[int, bool] | None] = {}
        self._collecting = True
        for rate in rates:
            self.blended(rate, lambda k, above, below: ZERO)
        self._collecting = False

    @functools.cached_property
    def sizes(self) -> list[Expr]:
        """How far each level moves if every state changes by its own magnitude."""
        magnitudes = self._model.magnitudes
        return [
            sum((Size(slope(g, x)) * magnitudes[x] for x in magnitudes if g.has_free(x)), ZERO) for g in self.levels
        ]

    def _identify(self, kind: Any, a: Expr, b: Expr) -> tuple[int, bool] | None:
        level = a - b if kind is IfAtMost else b - a
        if kind is IfEqual or not level.has_free(*self._states):
            return None
        if self._inside(a) or self._inside(b):
            return None
        if self._model.timing.is_on_time(a, b):  # the schedule has its instants
            return None
        key, flipped = identity(level, [TIME, *self._states])
        if key not in self._known:
            if not self._collecting:
                return None
            self._known[key] = len(self.levels), flipped
            self.levels.append(level)
        k, first_flipped = self._known[key]
        return k, (flipped == first_flipped) != (kind is IfAtMost)

    def _find(self, part: Expr) -> tuple[int, bool] | None:
        """Returns the number of the threshold that a choice tests, and whether the test holds above it; or None."""
        if not isinstance(part, Choice):
            return None
        if (test := (part.func, *part.args[:2])) not in self._tests:
            self._tests[test] = self._identify(*test)
        return self._tests[test]

    def _inside(self, expr: Expr) -> list[int]:
        return list(dict.fromkeys(found[0] for found in map(self._find, parts([expr], Choice)) if found))

    def _on_side(self, expr: Expr, k: int, above: bool) -> Expr:
        def decide(part: Expr) -> Expr:
            found = self._find(part)
            return part.args[2 if found[1] == above else 3] if found and found[0] == k else part

        return rewriter(decide)(expr)

    def blended(self, expr: Expr, mix: Mix) -> Expr:
        """Blends whole values, not the choices inside them: the mean of a square is not the square of the mean."""

        @functools.cache
        def blend(part: Expr) -> Expr:
            if not (inside := self._inside(part)):
                return part
            if isinstance(part, Choice):
                a, b, yes, no = part.args
                first = [*self._inside(a), *self._inside(b), *(self._find(part) or ())[:1]]
                if not first or len(first) > _MOST_JOINT_THRESHOLDS:
                    return part.func(a, b, blend(yes), blend(no))
                k = first[0]
            elif (
                part.is_Add
                or (part.is_Mul and sum(bool(self._inside(factor)) for factor in part.args) == 1)
                or len(inside) > _MOST_JOINT_THRESHOLDS
            ):
                return rebuilt(part, list(map(blend, part.args)))
            else:
                k = inside[0]
            return mix(k, blend(self._on_side(part, k, True)), blend(self._on_side(part, k, False)))

        return blend(expr)

    def layered(self, expr: Expr, layer: float) -> Expr:
        """Blends across a thin layer just above each threshold, in which a stiff method can slide along it."""

        def mix(k: int, above: Expr, below: Expr) -> Expr:
            level, width = self.levels[k], self.sizes[k] * layer
            return IfLess(0, level, IfLess(level, width, below + (above - below) * (level / width), above), below)

        return self.blended(expr, mix)


class SlidingModel(SymbolicModel):
    """A model with two more names for each threshold: a state "share k", the weight of its upper side, and a parameter
    "mode k", which is 1 where the sides are blended.
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        thresholds = SymbolicThresholds(SymbolicModel(spec), [self.rates[name] for name in self.dynamic])
        levels = thresholds.levels
        shares, modes = (sympy.symbols(f"{name}:{len(levels)}") for name in ("share", "mode"))

        def mix(k: int, above: Expr, below: Expr) -> Expr:
            blend = shares[k] * above + (1 - shares[k]) * below
            return IfEqual(modes[k], 0, IfLess(0, levels[k], above, below), blend)

        self.blended = functools.partial(thresholds.blended, mix=mix)
        self.rates = {name: self.blended(rate) for name, rate in self.rates.items()}
        self.held = {name: self.blended(rate) for name, rate in self.held.items()}
        names = *spec.outputs, *spec.observed, *(f"limit {limit}" for limit in spec.limits)
        self.named.update({name: self.blended(self.named[name]) for name in names})
        flow = {TIME: ONE, **{self.states[name]: self.rates[name] for name in self.dynamic}}
        self.motion: dict[Any, Expr] = {}
        for k, (level, size) in enumerate(zip(levels, thresholds.sizes)):
            name, speed = f"share {k}", along(level, flow)
            self.motion.update({("level", k): level, ("size", k): size, ("speed", k): speed})
            self.motion.update({("pull", k, j): slope(speed, share) for j, share in enumerate(shares)})
            self.states[name], self.parameters[f"mode {k}"], self.named[f"speed {k}"] = shares[k], modes[k], speed
            self.rates[name], self.dynamic = IfEqual(modes[k], 0, -shares[k], level), (*self.dynamic, name)
            self.signed.add(name)
