"""Chooses the coordinates that are integrated, and writes the equations in them."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from fastfish_kernels.compiler import Formulas
from fastfish_kernels.integrate import ABSENT, Coordinate, Flow, FlowEvent, Layout, Schedule

from . import switches
from .factor import Inseparable, floored_quotient, per_head, split
from .functions import (
    ZERO,
    Exp,
    Expr,
    Grown,
    IfEqual,
    IfLess,
    Least,
    Log,
    Power,
    Shared,
    Size,
    Sqrt,
    constant,
    is_zero,
    parts,
    rewriter,
    slope,
    substituter,
)
from .lower import lower
from .model import SymbolicModel, along
from .schedule import BEYOND, schedule_of, time_jumps
from .thresholds import SymbolicThresholds
from .timing import TIME, Timing, logarithm_of

# Ratios of states are cut off here, so that their squares are still numbers.
_LARGEST_LOG_RATIO = 300

# A source over a state is cut off here, just short of overflow.
_LARGEST_LOG_SOURCE = 600


def can_be_singular(expr: Expr, states: Sequence[Expr]) -> bool:
    """Returns whether the expression, or its derivative, may not be finite when states are zero."""
    emptied = substituter(dict.fromkeys(states, ZERO))
    return any(
        part.args[0].has_free(*states) and (part.func is Log or is_zero(emptied(part.args[0])))
        for part in parts([expr], (Log, Sqrt, Power, sympy.Pow))
        if not (part.is_Pow and part.exp > 0)
    )


def zero_at_zero(x: Expr, expr: Expr, quotient: Expr, states: Sequence[Expr]) -> Expr:
    """Returns `expr`, which is x times the `quotient`, made exactly zero at x = 0 even if the quotient is infinite."""
    return IfEqual(x, 0, 0, expr) if can_be_singular(quotient, states) else expr


def _through_logarithms(part: Expr) -> Expr:
    """Takes log(x) and x**a straight from the logarithm of x, which cannot underflow."""
    if part.func not in (Log, Power):
        return part
    grown = {f: f.as_base_exp() for f in sympy.Mul.make_args(part.args[0]) if f.as_base_exp()[0].func is Grown}
    rest = part.args[0] / sympy.Mul(*grown)
    if not grown or not all(f.as_base_exp()[0].is_Symbol or (f.is_Number and f > 0) for f in sympy.Mul.make_args(rest)):
        return part
    logarithm = Log(rest) + sum(exponent * base.args[0] for base, exponent in grown.values())
    return logarithm if part.func is Log else Exp(part.args[1] * logarithm)


def _logarithm_of_states(term: Expr) -> tuple[Expr, Expr]:
    """Returns (a, b) such that the term is exp(a)*b, where b has no logged state as a factor."""
    factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(term)]
    logarithm = sum((exponent * base.args[0] for base, exponent in factors if base.func is Grown), ZERO)
    return logarithm, sympy.Mul(*(base**exponent for base, exponent in factors if base.func is not Grown))


def _as_ratios(part: Expr) -> Expr:
    """Writes x/y and x/(x + y) by the difference of the logarithms, so that they outlast an underflow of both."""
    if not part.is_Mul:
        return part
    factors = [factor.as_base_exp() for factor in part.args]
    above = [base for base, exponent in factors if base.func is Grown and exponent > 0]
    for base, exponent in factors:
        terms = [_logarithm_of_states(term) for term in sympy.Add.make_args(base)] if above and exponent < 0 else []
        if terms and all(logarithm != 0 for logarithm, _ in terms):
            unit = above[0]
            if not base.is_Add:
                return _as_ratios(part * base / unit) * Exp(Least(unit.args[0] - base.args[0], _LARGEST_LOG_RATIO))
            scaled = sum(rest * Exp(Least(logarithm - unit.args[0], _LARGEST_LOG_RATIO)) for logarithm, rest in terms)
            return _as_ratios(part * base / unit) / scaled
    return part


@dataclass
class Jumps:
    """The events of a flow."""

    lowered: list[FlowEvent]
    watched: list[Expr]  # their conditions
    terms: list[Expr]  # those and their resets, in the flow's coordinates


class FlowBuilder:
    """Writes a model's equations for the kernels.

    `x` has the symbols of the states, and `u` those of their coordinates: a state itself, or its logarithm. `values`
    gives each state in terms of `u`, where `Grown(u)` is exp(u). `tangents` has a block of derivatives of `u` for each
    name in `wrt`, and `directions` how the parameters move with that name.
    """

    def __init__(
        self,
        model: SymbolicModel,
        names: Sequence[str],
        wrt: Sequence[str | None],
        dependents: Sequence[str],
        in_logs: bool,
        layer: float,
        avoids_logarithms: bool = False,
    ) -> None:
        """Chooses the coordinates. Thresholds are blended over the width `layer`, or left as written if it is 0."""
        self.model, self.names, self.in_logs = model, names, in_logs
        self.x = [model.states[name] for name in names]
        self.layer = layer
        self.avoids_logarithms = avoids_logarithms
        self.thresholds = SymbolicThresholds(model, [model.rates[name] for name in names])
        self.kinds = [self.kind(name) for name in names]
        self.u = [logarithm_of(x) if kind == Coordinate.LOG else x for x, kind in zip(self.x, self.kinds)]
        self.logs = {x: u for x, u, name in zip(self.x, self.u, names) if u != x and not model.spec.is_signed(name)}
        self.values = [self.sign(name) * Grown(u) if u != x else x for name, x, u in zip(names, self.x, self.u)]
        self.tangents = model.tangents(names, len(wrt))
        self.layout = Layout(len(names), len(wrt), n_clocks=len(set(names).intersection(model.spec.clocks)))
        self.directions = [model.direction(name, dependents) for name in wrt]
        self.changing = [TIME, *self.u, *(s for block in self.tangents for s in block)]

    def kind(self, name: str) -> Coordinate:
        signed = self.model.spec.is_signed(name)
        quotient = self.model.per_head.get(name)
        # A state that depends on nothing else moves one way only, so it cannot fall and then recover.
        others = [TIME, *(x for other, x in self.model.states.items() if other != name)]
        x, resets = self.model.states[name], self.model.resets[name]
        # A map such as Ricker's can fall by hundreds of orders of magnitude in one turn.
        plunges_by_event = any(parts([per_head(reset, x) or ZERO], Exp) for reset in resets)
        can_plunge = quotient is not None and (quotient.has_free(*others) or plunges_by_event)
        can_cross = (signed and resets) or any(per_head(b, x) is None for b in self.model.noise.get(name, {}).values())
        if (can_plunge and not can_cross and not self.avoids_logarithms) or (self.in_logs and not signed):
            return Coordinate.LOG
        return Coordinate.SIGNED if signed else Coordinate.POSITIVE

    def sign(self, name: str) -> Expr:
        return IfLess(self.model.parameters[f"{name}_initial"], 0, -1, 1) if self.model.spec.is_signed(name) else 1

    def sourced_per_head(self, rate: Expr, x: Expr) -> Expr:
        """Returns rate/x for a state that others feed. Ratios of states come from their logarithms."""
        result = ZERO
        for term in sympy.Add.make_args(rate):
            try:
                source, per_head_part = split(term, x)
            except Inseparable:
                result += floored_quotient(term, x)
                continue
            result += per_head_part
            for other in (state for state in self.logs if source.has_free(state)):
                try:
                    rest, share = split(source, other)
                except Inseparable:
                    continue
                if is_zero(rest) or not share.has_free(other):
                    source = rest
                    result = result + share * Exp(Least(self.logs[other] - self.logs[x], _LARGEST_LOG_SOURCE))
            result += source * Exp(Least(-self.logs[x], _LARGEST_LOG_SOURCE))
        # A source that meets an absent state cannot move its logarithm. NaN hands the run back to plain form.
        return IfLess(Shared(result), constant(1e200), Shared(result), constant(math.nan))

    def rate(self, name: str, x: Expr, u: Expr) -> Expr:
        """Returns the rate of change of the coordinate `u`, in terms of the states."""
        rate = self.model.per_head.get(name, self.model.rates[name])
        rate = self.thresholds.layered(rate, self.layer) if self.layer else rate
        if name not in self.model.per_head:
            return rate if u == x else self.sourced_per_head(rate, x)
        if u == x:
            return zero_at_zero(x, x * rate, rate, self.x)
        return IfLess(u, constant(ABSENT / 2), 0, rate) if can_be_singular(rate, self.x) else rate

    @functools.cached_property
    def in_coordinates(self) -> Callable[[Expr], Expr]:
        values = {x: value for x, value in zip(self.x, self.values) if x != value}
        return rewriter(lambda part: _as_ratios(_through_logarithms(values.get(part, part))))

    def crossings(self) -> dict[Any, Expr]:
        """Returns the level and the size of each threshold.

        The level is zero in the middle of any layer, where stiff steps aim.
        """
        found = {}
        for k, (level, size) in enumerate(zip(self.thresholds.levels, self.thresholds.sizes)):
            found["level", k], found["size", k] = level - size * (self.layer / 2), size
        return {key: self.in_coordinates(expr) for key, expr in found.items()}

    @functools.cached_property
    def rates(self) -> list[Expr]:
        rates = [self.in_coordinates(self.rate(*state)) for state in zip(self.names, self.x, self.u)]
        slopes = [[Shared(slope(rate, u)) for u in self.u] for rate in rates] if self.tangents else []
        return rates + [
            sum(entry * s for entry, s in zip(row, block)) + along(rate, direction)
            for block, direction in zip(self.tangents, self.directions)
            for rate, row in zip(rates, slopes)
        ]

    def lower(
        self,
        part: str,
        results: dict[Any, Expr] | list[Expr],
        gather: bool = False,
        more: Sequence[Expr] = (),
        in_stretch: bool = False,
    ) -> Formulas:
        keyed = results if isinstance(results, dict) else dict(enumerate(results))
        return lower(keyed, [*self.changing, *more], self.model, gather, part, in_stretch)

    @property
    def written_rates(self) -> list[Expr]:
        return [self.model.rates[name] for name in self.names]

    def schedule(self, others: Sequence[Expr], timing: Timing) -> Schedule:
        """Returns the schedule of the rates, and of some other formulas of the model's own states."""
        as_values = substituter(dict(zip(self.x, self.values)))
        written = [as_values(expr) for expr in (*self.written_rates, *others)]
        return schedule_of(self.model, written, self.rates, self.changing, timing)

    def conversions(self) -> tuple[list[Expr], list[Expr]]:
        """Returns the states and tangents in terms of their coordinates, and the coordinates in terms of them."""
        logged = [kind == Coordinate.LOG for kind in self.kinds]
        values, coordinates = list(self.values), []
        for name, x, log in zip(self.names, self.x, logged):
            size = Size(x) if self.model.spec.is_signed(name) else x
            coordinates.append(IfEqual(x, 0, constant(ABSENT), Log(size)) if log else x)
        for block in self.tangents:
            values += [value * s if log else s for value, s, log in zip(self.values, block, logged)]
            coordinates += [IfEqual(x, 0, 0, s / x) if log else s for x, s, log in zip(self.x, block, logged)]
        return values, coordinates

    def flow(self, events: Jumps) -> Flow:
        rates = self.rates[self.layout.states]
        values, coordinates = self.conversions()
        by_direction = zip(self.tangents, self.directions)
        directions = [{**dict(zip(self.u, block)), **direction} for block, direction in by_direction]
        timing = self.model.timing
        sides = jumps = time_sides = jumps_at_instants = dict[Any, Expr]()
        if directions:
            by_state = dict(zip(self.u, rates))
            sides, jumps = switches.threshold_jumps(timing, self.layout, by_state, directions, self.layer > 0)
            time_sides, jumps_at_instants = time_jumps(timing, self.layout, rates, directions, self.changing)
        plain = [TIME, *self.x, *self.changing[1 + len(self.x) :]]
        return Flow(
            layout=self.layout,
            kinds=(*self.kinds, *[Coordinate.TANGENT] * (len(self.rates) - len(rates))),
            smooth=switches.is_smooth(self.written_rates, [TIME, *self.x]),
            rates=self.lower("rates", self.rates, gather=True, in_stretch=True),
            values=self.lower("values", values),
            coordinates=lower(dict(enumerate(coordinates)), plain, self.model, part="coordinates"),
            schedule=self.schedule(events.watched, timing),
            crossings=self.lower("crossings", self.crossings(), in_stretch=True),
            sides=self.lower("sides", sides, in_stretch=True),
            jumps=self.lower("jumps", jumps, in_stretch=True),
            time_sides=self.lower("sides of instants", time_sides, in_stretch=True),
            time_jumps=self.lower("jumps at instants", jumps_at_instants, more=[BEYOND], in_stretch=True),
            events=tuple(events.lowered),
            event_terms=self.lower("event terms", [*rates, *events.terms]) if events.terms else None,
        )

    def jacobian(self) -> Formulas:
        columns = {symbol: j for j, symbol in enumerate([*self.changing[1:], TIME])}
        entries = {
            (i, j): slope(rate, symbol)
            for i, (rate, present) in enumerate((rate, rate.free_symbols) for rate in self.rates)
            for symbol, j in columns.items()
            if symbol in present
        }
        entries = {place: entry for place, entry in entries.items() if entry != 0}
        return self.lower("", entries, gather=True, in_stretch=True)
