"""One run of each point within a chain, as `run_trial` makes it in NumPy."""

import math
from dataclasses import dataclass
from typing import Any

from ...compiler.chain import Chain, Rows
from ...compiler.elementary import log
from ...compiler.formulas import Formulas
from ...compiler.trace import Operand, Value, any_of, equal, largest, total, where
from ..accuracy.watch import Watch
from ..accuracy.written_out import watch_for
from ..adaptive import Halt, Stepping, stepper
from ..equations import Coordinate, Equations
from ..error_norm import rows_with_peaks
from ..problem import Problem
from ..resting import LARGEST_GROWTH, LONGER, RESTING_STEPS, STILL
from ..runs import FIRST_STEP, Settings
from ..stepping import shared_inputs, stepping_for

# The inputs of a stepper that the caller gives for each run of the check.
SETTINGS = tuple(shared_inputs(Settings(span=1.0, rtol=1.0)))


@dataclass(frozen=True)
class Loops:
    """The loops that one run goes through."""

    watch: Watch
    bounded: Stepping | None  # for as long as its bound is of use
    explicit: Stepping
    implicit: Stepping  # once it rests

    @classmethod
    def of(cls, problem: Problem, settings: Settings, is_bounded: bool = False) -> "Loops":
        flow = problem.equations.flow()
        watch = watch_for(problem, settings)
        bounded = stepping_for(flow, settings, watch, is_bounded=True) if is_bounded else None
        explicit = stepping_for(flow, settings, watch)
        return cls(
            watch, bounded=bounded, explicit=explicit, implicit=stepping_for(flow, settings, watch, is_stiff=True)
        )


class PointInputs:
    """What all runs of a point share. The caller gives each of these under its name."""

    def __init__(self, chain: Chain, equations: Equations, outputs: Formulas, n_checkpoints: int) -> None:
        self.chain = chain
        self.equations = equations
        self.flow = equations.flow()
        self.outputs = outputs
        self.n_checkpoints = n_checkpoints
        self.p = chain.given("p", equations.n_parameters).values
        self.initial = chain.given("initial", len(self.flow.kinds)).values
        self.budget = chain.given("budget").value
        self.targets = chain.given("targets")  # the checkpoints in order, and then the end


class ChainedTrial:
    """Takes runs from the coordinates `start` to their end. The caller gives their `SETTINGS` under this name."""

    def __init__(
        self, points: PointInputs, name: str, loops: Loops, start: list[Value], busiest_time: Value | None
    ) -> None:
        self._points = points
        self._loops = loops
        self._chain = chain = points.chain
        self._flow = flow = points.flow
        self._settings = dict(zip(SETTINGS, chain.given(name, len(SETTINGS)).values))
        self.span = self._settings["span"]
        self._recording = chain.recording(points.targets, points.n_checkpoints + 1, len(start))
        first_values: dict[str, list[Operand]] = {
            "y": [*start],
            "peaks": [abs(start[i]) for i in rows_with_peaks(flow)],
            "t": [0.0],
            "h": [self.span * FIRST_STEP],
            "memory": loops.watch.first_memory(busiest_time),
            "bound": [0.0] * (len(start) + 1 if loops.bounded else 0),
            "is_stiff": [0.0],
        }
        rows = dict(zip(first_values, chain.variables(*first_values.values())))
        self.y = rows["y"]
        self.peaks = rows["peaks"]
        self.t = rows["t"]
        self.h = rows["h"]
        self.bound = rows["bound"]
        self.is_stiff = rows["is_stiff"]
        self._memory = rows["memory"]
        self._steps = chain.empty()
        self.halt = chain.empty()
        self._rest_by = -math.inf if flow.is_forced else self.span
        self._advance()
        (self._values,) = chain.variables(self._values_at_end())

    def _step(self, stepping: Stepping, steps: Rows, budget: Operand, rest_by: Operand) -> None:
        points = self._points
        updated = {"y": self.y, "peaks": self.peaks, "t": self.t, "h": self.h, "memory": self._memory}
        if stepping.is_bounded:
            updated["bound"] = self.bound
        given = {
            **dict.fromkeys(("bound", "tally", "since"), ()),
            **{name: rows.values for name, rows in updated.items()},
            **self._settings,
            "h": self.h.value,
            "p": points.p,
            "start": points.initial,
            "until": math.inf,
            "budget": budget,
            "rest_by": rest_by,
        }
        into = {**updated, "steps": steps, "halt": self.halt}
        self._chain.run(stepper(points.equations, stepping), given, into, self._recording)

    def _step_on(self, stepping: Stepping, budget: Operand, rest_by: Operand) -> None:
        steps = self._chain.empty()
        self._step(stepping, steps, budget, rest_by)
        self._chain.assign((self._steps, [self._steps.value + steps.value]))

    def _has_halted(self, reason: Halt) -> Value:
        return equal(self.halt.value, reason)

    def _drop_bound(self) -> None:
        self._chain.assign((self.bound, [math.inf] * len(self.bound.values)))

    def _advance(self) -> None:
        chain = self._chain
        loops = self._loops
        budget = self._points.budget
        self._step(loops.bounded or loops.explicit, self._steps, budget, self._rest_by)
        if loops.bounded:
            with chain.only(self._has_halted(Halt.UNBOUNDED)):
                self._step_on(loops.explicit, budget, self._rest_by)
        if self._flow.is_forced:
            return
        with chain.only(self._has_halted(Halt.RESTING)):
            self._finish_resting()
            with chain.only(self._has_halted(Halt.RESTING)):
                self._drop_bound()
                self._step_on(loops.explicit, budget, -math.inf)

    def _is_stable(self, since: Value) -> Value:
        n = len(self.y.values)
        jacobian = self._points.equations.flow_jacobian(False, True).keyed(self.t.value, self.y.values, self._points.p)
        real, _ = self._chain.eigenvalues(n, {(i, j): entry for (i, j), entry in jacobian.items() if j < n})
        is_known = equal(total(real), total(real))
        return is_known & (largest(real) * (self.span - since) < LARGEST_GROWTH)

    def _has_moved(self, earlier: list[Value], earlier_peaks: list[Value]) -> Value:
        """Returns whether a state that drives others has moved. One that is all but gone may fall further."""
        peak_of_row = dict(zip(rows_with_peaks(self._flow), earlier_peaks))
        moves = []
        for i in self._flow.drivers:
            old = earlier[i]
            change = self.y.values[i] - old
            start = abs(self._points.initial[i])
            if self._flow.kinds[i] == Coordinate.LOG:
                is_gone = old < log(start * STILL)
                moves.append((change > where(is_gone, 0.0, STILL)) | (~is_gone & (change < -STILL)))
            else:
                moves.append(abs(change) > (abs(old) + peak_of_row.get(i, start) * STILL) * STILL)
        return any_of(moves)

    def _finish_resting(self) -> None:
        """Takes stable runs to their end in a few implicit steps. Any other is left as resting."""
        chain = self._chain
        with chain.only(self._is_stable(self.t.value)):
            changing = {"y": self.y, "peaks": self.peaks, "t": self.t, "h": self.h, "memory": self._memory}
            changing["reached"] = self._recording.reached
            earlier = {name: chain.empty(len(rows.values)) for name, rows in changing.items()}
            copies = ((earlier[name], rows.values) for name, rows in changing.items())
            chain.assign(*copies, (self.h, [self.h.value * LONGER]))
            steps = chain.empty()
            self._step(self._loops.implicit, steps, RESTING_STEPS + self._recording.n_times, -math.inf)
            is_unfinished = self._has_halted(Halt.OUT_OF_STEPS)
            chain.assign(
                (self._steps, [self._steps.value + steps.value]),
                (self.is_stiff, [where(is_unfinished, 0.0, 1.0)]),
                (self.halt, [where(is_unfinished, Halt.RESTING, self.halt.value)]),
            )
            with chain.only(self._has_moved(earlier["y"].values, earlier["peaks"].values)):
                self._drop_bound()
                # Implicit steps may have held such a run on an unstable point, so they are undone.
                with chain.only(~self._is_stable(earlier["t"].value)):
                    restored = ((rows, earlier[name].values) for name, rows in changing.items())
                    chain.assign(*restored, (self.is_stiff, [0.0]), (self.halt, [Halt.RESTING]))

    def _values_at_end(self) -> list[Value]:
        points = self._points
        states = self._flow.values(0.0, self.y.values, points.p)
        return [*states, *points.outputs(self.span, states, points.p)]

    @property
    def has_arrived(self) -> Value:
        return self._has_halted(Halt.ARRIVED)

    @property
    def steps(self) -> Value:
        return self._steps.value

    @property
    def values(self) -> list[Value]:
        """The states and outputs at the end."""
        return self._values.values

    @property
    def memory(self) -> list[Value]:
        return self._memory.values

    @property
    def notes(self) -> dict[str, Any]:
        """Those of the `Watch`."""
        return self._loops.watch.by_name(self.memory)

    def at_checkpoints(self) -> list[list[Value]]:
        """Returns the states by checkpoint, the earliest first."""
        points = self._points
        return [self._flow.values(0.0, self._recording.at(k), points.p) for k in range(points.n_checkpoints)]
