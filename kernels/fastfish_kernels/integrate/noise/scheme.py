"""One step with noise, for neighbouring replicates of one point.

The drift is Heun's, and the noise acts half way. Where it is proportional to its state, Milstein's term is added, or
the state is a logarithm with Itô's correction. That has weak order 2 for constant or proportional noise, and else 1.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from ...compiler.formulas import Formulas
from ...compiler.ops import Op
from ...compiler.program import Loop, traced_once
from ...compiler.random import draw
from ...compiler.schedule import Carried
from ...compiler.tables import Table
from ...compiler.trace import Inputs, Value, any_of, dot, equal, greater, lesser, lift, total, unknowns, where
from ..equations import Diffusion, Equations, Event, Flow, Kind
from ..events import TALLY_ROWS, counted, fire, holding, tallied
from ..runs import Status
from .paths import stream_of

# What all lanes share in a step. Its start and end for the rates lie just inside it, on its own side of any season.
TIMES = ("length", "half", "start", "middle", "end", "stop", "is_first")

# A state that cannot reach zero is kept above this, should a step be too long for it.
_LEAST = 1e-300

# Its error, 1e-10, is far below any sampling error.
_EXP_DEGREE = 7


@dataclass(frozen=True)
class Layout:
    """After `TIMES`, a step's shared numbers say which events are due, then give each table in it and at its end."""

    flow: Flow
    diffusion: Diffusion

    @functools.cached_property
    def timed(self) -> tuple[Event, ...]:
        return tuple(event for event in self.flow.events if event.due)

    @functools.cached_property
    def tables(self) -> list[Table]:
        of_events = [formulas for event in self.flow.events for formulas in (event.holds, event.reset) if formulas]
        used = [self.flow.rates, self.diffusion.noise, self.diffusion.at_zero, *self.diffusion.limits, *of_events]
        used += self.diffusion.conditions
        return list(dict.fromkeys(table for formulas in used for table in formulas.tables))

    @property
    def has_crossings(self) -> bool:
        watched = self.diffusion.limits or self.diffusion.conditions or self.diffusion.at_zero.keys
        return bool(self.diffusion.n_sources and watched)

    @property
    def n_shared(self) -> int:
        return len(TIMES) + len(self.timed) + 2 * len(self.tables)

    @property
    def n_random(self) -> int:
        return self.diffusion.n_sources + self.has_crossings + sum(len(event.draws) for event in self.timed)


class _Step:
    def __init__(self, layout: Layout, y: list[Value], p: list[Value], shared: Value, random: Value) -> None:
        self.layout, self.flow, self.diffusion, self.y, self.p = layout, layout.flow, layout.diffusion, y, p
        numbers = (Value(Op.BROADCAST, shared, constant=k) for k in range(layout.n_shared))
        self.times = {name: next(numbers) for name in TIMES}
        self.due = {event.number: (next(numbers) > 0.0, self.times["stop"]) for event in layout.timed}
        self.within, self.at_stop = ({table: next(numbers) for table in layout.tables}.__getitem__ for _ in range(2))
        drawn = (Value(Op.STREAM, random, constant=k) for k in range(layout.n_random))
        self.increments = [next(drawn) for _ in range(self.diffusion.n_sources)]
        self.straying = next(drawn) if layout.has_crossings else lift(0.0)
        self.draws = {(event.number, k): next(drawn) for event in layout.timed for k in range(len(event.draws))}

    def at(self, formulas: Formulas, time: str, y: list[Value]) -> dict[object, Value]:
        lookup = self.at_stop if time == "stop" else self.within
        return formulas.keyed(self.times[time], y, self.p, _EXP_DEGREE, lookup)

    def feasible(self, y: list[Value]) -> list[Value]:
        return [greater(0.0, value) if kind == Kind.POSITIVE else value for kind, value in zip(self.flow.kinds, y)]

    def touches(self, levels: Value, variance: Value) -> Value:
        """Whether the Brownian bridge reaches a level. `levels` is the product of its distances at both ends."""
        return levels < variance * self.straying

    def moved(self) -> tuple[list[Value], Value]:
        """The states at its end, and whether one is depleted."""
        y, half, diffusion = self.y, self.times["half"], self.diffusion
        first = list(self.at(self.flow.rates, "start", y).values())
        middle = [value + half * rate for value, rate in zip(y, first)]
        noise, at_zero = (
            self.at(diffusion.noise, "middle", self.feasible(middle)),
            self.at(diffusion.at_zero, "middle", y),
        )
        centre, variances = [], []
        for i, kind in enumerate(self.flow.kinds):
            factors = [noise.get((i, source), lift(0.0)) for source in range(diffusion.n_sources)]
            kick, variance = dot(factors, self.increments), total(factor * factor for factor in factors)
            if kind == Kind.LOG:
                kick -= variance * half
            elif diffusion.scaled[i]:
                growth = kick * (kick * 0.5 + 1.0) + (1.0 - variance * half)
            centre.append(middle[i] * growth if diffusion.scaled[i] and kind != Kind.LOG else middle[i] + kick)
            variances.append(variance)
        predicted = self.feasible([value + half * rate for value, rate in zip(centre, first)])
        new = [value + half * rate for value, rate in zip(centre, self.at(self.flow.rates, "end", predicted).values())]
        depleted = []
        for i in (i for i, kind in enumerate(self.flow.kinds) if kind == Kind.POSITIVE):
            if i in at_zero:
                has_touched = equal(y[i], 0.0) | self.touches(y[i] * new[i], variances[i])
                if diffusion.stays[i]:
                    new[i] = where(has_touched & (at_zero[i] <= 0.0), 0.0, new[i])
                else:
                    depleted.append(has_touched & (half > 0.0))
            if not (diffusion.lasting[i] or diffusion.stays[i]):
                depleted.append(new[i] < 0.0)
            new[i] = greater(lesser(y[i], _LEAST) if diffusion.lasting[i] else 0.0, new[i])
        return new, any_of(depleted) if depleted else lift(0.0)

    def reaches(self, limit: Formulas, new: list[Value]) -> Value:
        """Whether a limit holds at the end of the step, or has on the way."""
        terms = self.at(limit, "end", [*new, *self.y, self.times["start"]])
        ways = [terms["holds"] > 0.0]
        for j in (key[1] for key in limit.keys if key[0] == "levels"):
            touched = self.touches(terms["levels", j], terms["variance", j])
            ways.append(touched & (terms["flipped", j] > 0.0) if ("flipped", j) in terms else touched)
        return any_of(ways)


def _drawing(step: _Step, tally: list[Value], seed: Value, replicate: Value) -> Callable[[Event, int], Value]:
    counts = {event.number: tally[k * TALLY_ROWS] for k, event in enumerate(counted(step.flow))}

    def number(event: Event, k: int) -> Value:
        if event.due:
            return step.draws[event.number, k]
        return draw(event.draws[k], seed, replicate, lift(stream_of(event, k)), counts[event.number])

    return functools.cache(number)


@traced_once
def marcher(equations: Equations, diffusion: Diffusion, lanes: int, vectors: int) -> Loop:
    """Takes as many steps as its stride. `shared` and `random` are the addresses of the first step's numbers."""
    layout, inputs = Layout(flow := equations.flow(), diffusion), Inputs()
    sizes = {
        "y": len(flow.kinds),
        "reached": len(diffusion.limits),
        "tally": TALLY_ROWS * len(counted(flow)),
        "status": 1,
    }
    firsts = {name: inputs.rows(name, size) for name, size in sizes.items()}
    own = {name: unknowns(size) for name, size in sizes.items()}
    p, (shared, random) = inputs.rows("p", equations.n_parameters), unknowns(2)
    seed, replicate = inputs.one("seed"), inputs.one("replicate")
    step, (status,), tally = _Step(layout, own["y"], p, shared, random), own["status"], own["tally"]
    (new, depleted), stop = step.moved(), step.times["stop"]
    if depleted.number is None:
        status = where(depleted & ~(status > 0.0), Status.DEPLETED, status)
    reached = [
        where(step.reaches(limit, new), lesser(step.times["middle"], first), first)
        for limit, first in zip(diffusion.limits, own["reached"])
    ]
    if flow.events:
        is_later = ~(step.times["is_first"] > 0.0)
        held = {
            number: holds & is_later
            for number, holds in holding(flow, step.times["start"], step.y, p, step.within).items()
        }
        # A path that has touched a level ends on it, on average. One that has only ended past it does not.
        touched = {event.number: step.reaches(own, new) for event, own in zip(counted(flow), diffusion.conditions)}
        draws = _drawing(step, tally, seed, replicate)
        firing = fire(flow, stop, new, p, step.due, held, None, draws, step.at_stop, touched)
        new, tally = firing.y, tallied(flow, tally, firing, stop, piles_up=False)
        status = where(status > 0.0, status, firing.status)
    if flow.events or layout.tables:
        reached = [
            where(step.at(limit, "stop", [*new, *new, stop])["holds"] > 0.0, lesser(stop, first), first)
            for limit, first in zip(diffusion.limits, reached)
        ]
    updated = {"y": new, "reached": reached, "tally": tally, "status": [status]}
    carried: Carried = [
        *(row for name in sizes for row in zip(own[name], firsts[name], updated[name])),
        (shared, inputs.one("shared"), shared + 8.0 * layout.n_shared),
        (random, inputs.one("random"), random + 8.0 * layout.n_random * lanes),
    ]
    return Loop("steps with noise", inputs, carried, lift(1.0), own, vectors=vectors)
