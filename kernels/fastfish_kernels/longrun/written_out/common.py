"""The common path of a large sweep, past the end of its runs: those that soon arrive at a stable equilibrium.

It follows `settle` in one pipeline, and leaves to that each run that it cannot finish.
"""

import contextlib
import math

import numpy as np

from ...compiler.chain import Chain
from ...compiler.pipeline import Given, Pipeline
from ...compiler.program import traced_once
from ...compiler.trace import Value, all_of, equal, flag, greater, where
from ...integrate.adaptive import Halt, Stepping, stepper
from ...integrate.common.trial import SETTINGS
from ...integrate.equations import ABSENT, Coordinate, Equations
from ...integrate.error_norm import rows_with_peaks
from ...integrate.runs import Runs, Status
from ...integrate.stepping import shared_inputs, stepping_for
from ..equilibria.found import Equilibria, Stability
from ..futures.proposals import NEGLIGIBLE, distance_in_lanes, is_captured
from ..futures.settle import Futures, Settles
from ..futures.stretches import LONGEST_STRETCH, onward_settings
from . import newton
from .equations import HELD, SteadyEquations
from .followed import LEEWAY
from .stability import jacobian_in_lanes, judged_in_lanes
from .steady import WrittenOutDynamics

# The steps of each stretch with the explicit method.
_EXPLICIT_STRETCHES = (40, 80, 160, 320)
# The same with the implicit method, which runs that still creep on get after those.
_IMPLICIT_STRETCHES = (160, 640)
# A run whose end is only rough is followed on if it is within this relative gap of a stable equilibrium.
_CLOSE = 0.5
# A pipeline unrolls its stages, which would take too long to compile for more states than this.
_MOST_STATES = 24


class _Follower:
    """Writes the stages. The caller gives the runs' rows, and gets "root", "leading", "frequency" and "has_arrived"."""

    def __init__(self, chain: Chain, equations: Equations, steady: SteadyEquations, is_rough: bool) -> None:
        self.is_rough = is_rough
        self.chain = chain
        self.equations = equations
        self.steady = steady
        self.flow = flow = equations.flow()
        n = len(flow.kinds)
        self.p = chain.given("p", equations.n_parameters).values
        self.initial = chain.given("initial", n).values
        self.settings = dict(zip(SETTINGS, chain.given("settings", len(SETTINGS)).values))
        self.runs = {name: chain.given(name, count) for name, count in (("y", n), ("t", 1), ("h", 1))}
        self.runs["peaks"] = chain.given("peaks", len(rows_with_peaks(flow)))
        self.root = chain.given("root", n)
        self.leading, self.frequency, self.has_arrived = map(chain.given, ("leading", "frequency", "has_arrived"))
        self.goes_on = chain.empty()
        self.leeway = chain.empty()

    def states(self) -> list[Value]:
        return self.flow.values(0.0, self.runs["y"].values, self.p)

    def all_are_living(self) -> Value:
        rows = zip(self.flow.kinds, self.runs["y"].values)
        may_die = ((kind, y) for kind, y in rows if kind != Coordinate.SIGNED)
        return all_of(y > (ABSENT / 2 if kind == Coordinate.LOG else 0.0) for kind, y in may_die)

    def first_scale(self) -> list[Value]:
        scale = [greater(abs(y), abs(start)) for y, start in zip(self.states(), self.initial)]
        for i, peak in zip(rows_with_peaks(self.flow), self.runs["peaks"].values):
            scale[i] = greater(peak, scale[i])
        return [where(size < NEGLIGIBLE, 1.0, size) for size in scale]

    def propose(self, scale: list[Value]) -> None:
        """Notes the equilibrium that Newton's method finds, and whether the run has arrived or is to be followed on."""
        chain = self.chain
        n = len(scale)
        (start,) = chain.variables([where(abs(y) < NEGLIGIBLE, 0.0, y) for y in self.states()])
        first = chain.empty(n)
        root_error = chain.empty()
        halt = chain.empty()
        given = {"start": start.values, "scale": scale, "living": [1.0] * n, "p": self.p}
        into = {"root": self.root, "first_iterate": first, "root_error": root_error, "halt": halt}
        chain.run(newton.from_run(self.steady), given, into)
        slopes, gross = jacobian_in_lanes(self.steady, self.root.values, self.p)
        found = judged_in_lanes(tuple(slopes), *chain.eigenvalues(n, slopes), gross, root_error.value)
        # A conserved total makes a root degenerate, and a state that is held at zero has no rate of decay.
        has_converged = equal(halt.value, newton.CONVERGED)
        is_usual = has_converged & equal(found["degenerate"], 0.0) & (found["leading"] > -HELD / 10)
        is_stable = is_usual & equal(found["stability"], Stability.STABLE)
        # A run will soon leave a saddle, or a place with no root nearby. One around an unstable focus may well cycle.
        is_saddle = is_usual & equal(found["stability"], Stability.UNSTABLE) & equal(found["frequency"], 0.0)
        gap, is_linear = distance_in_lanes(self.steady.signed, start.values, self.root.values, first.values, scale)
        has_arrived = is_stable & is_captured(gap, is_linear, -found["leading"], found["frequency"], False)
        if self.is_rough:  # the error of its end could decide the future of any run that is not yet close
            goes_on = is_stable & (gap < _CLOSE) & ~has_arrived
        else:
            goes_on = (is_stable & ~has_arrived) | is_saddle | ~has_converged
        chain.assign(
            (self.leading, [found["leading"]]),
            (self.frequency, [found["frequency"]]),
            (self.has_arrived, [flag(has_arrived)]),
            (self.goes_on, [flag(goes_on)]),
            (self.leeway, [where(is_stable, LEEWAY, 1.0)]),
        )

    def follow(self, stepping: Stepping, steps: int) -> Value:
        """Takes the runs through one stretch. Returns whether nothing has held them up."""
        given = {
            **dict.fromkeys(("memory", "bound", "tally", "since"), ()),
            **{name: rows.values for name, rows in self.runs.items()},
            **self.settings,
            "h": self.runs["h"].value,
            "rtol": self.settings["rtol"] * self.leeway.value,
            "p": self.p,
            "start": self.initial,
            "until": self.runs["t"].value * LONGEST_STRETCH,
            "budget": steps,
            "rest_by": -math.inf,
        }
        halt = self.chain.empty()
        self.chain.run(stepper(self.equations, stepping), given, {**self.runs, "halt": halt})
        return equal(halt.value, Halt.OUT_OF_STEPS) | equal(halt.value, Halt.ARRIVED)


@traced_once
def _pipeline(
    equations: Equations, steady: SteadyEquations, explicit: Stepping, implicit: Stepping, is_rough: bool
) -> Pipeline:
    chain = Chain()
    follower = _Follower(chain, equations, steady, is_rough)
    stretches = [(explicit, steps) for steps in _EXPLICIT_STRETCHES]
    stretches += [(implicit, steps) for steps in _IMPLICIT_STRETCHES]
    with contextlib.ExitStack() as conditions:
        conditions.enter_context(chain.only((chain.given("is_usual").value > 0.0) & follower.all_are_living()))
        (scale,) = chain.variables(follower.first_scale())
        follower.propose(scale.values)
        for stepping, steps in stretches:
            conditions.enter_context(chain.only(follower.goes_on.value > 0.0))
            conditions.enter_context(chain.only(follower.follow(stepping, steps)))
            chain.assign((scale, [greater(abs(y), size) for y, size in zip(follower.states(), scale.values)]))
            follower.propose(scale.values)
    return Pipeline(chain)


def serves(dynamics: WrittenOutDynamics, equations: Equations) -> bool:
    """Returns whether the common path can take these runs at all."""
    flow = equations.flow()
    is_simple = not dynamics.is_periodic and flow.never_switches and len(flow.kinds) <= _MOST_STATES
    return bool(dynamics.settings.route.common_steps) and is_simple


def common_futures(dynamics: WrittenOutDynamics, ends: Runs) -> Futures:
    """Returns the futures of all points, of which only those that soon arrive are known. The `ends` are used up."""
    flow = ends.equations.flow()
    n, count = ends.y.shape
    settings = onward_settings(dynamics.settings)
    explicit = stepping_for(flow, settings, None)
    implicit = stepping_for(flow, settings, None, is_stiff=True)
    root = np.zeros((n, count))
    leading, frequency, has_arrived = np.zeros((3, count))
    given: Given = {
        "p": [np.ascontiguousarray(c, float) if isinstance(c, np.ndarray) else c for c in ends.p],
        "initial": np.ascontiguousarray(dynamics.initial),
        "settings": list(shared_inputs(settings).values()),
        "is_usual": [(~ends.in_logs & (ends.status == Status.OK)).astype(float)],
        "y": ends.y,
        "t": [ends.t],
        "h": [ends.h],
        "peaks": [ends.peak[i] for i in rows_with_peaks(flow)],
        "root": root,
        "leading": [leading],
        "frequency": [frequency],
        "has_arrived": [has_arrived],
    }
    _pipeline(ends.equations, dynamics.steady, explicit, implicit, settings.route.is_for_labels)(given, count)
    stability = np.full(count, Stability.STABLE, np.int8)
    equilibria = Equilibria(root, np.empty((0, count)), leading, frequency, stability, singular=np.zeros(count, bool))
    settles, is_known = np.full(count, Settles.YES, np.int8), np.ones(count, bool)
    futures = Futures(equilibria, settles, root != 0, is_known, *np.zeros((2, count), bool))
    left = np.flatnonzero(has_arrived != 1)
    futures.put(left, Futures.unknown(n, 0, len(left)))
    return futures
