"""Equations with delays, each with one parameter `a`; and SciPy's solution of any such, by the method of steps."""

import bisect
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp

import fastfish as ff

FUNCTIONS = {name: getattr(math, name) for name in ("exp", "sin", "cos", "tanh", "pi")}
FUNCTIONS["where"] = lambda holds, yes, no: yes if holds else no
FUNCTIONS["mod"] = lambda a, b: a % b


def by_steps(rates, start, history, delays, t_end, jumps=None):
    """Returns the solution as a function of time. `rates` takes t, y and that. `jumps` has a function of y by time."""
    jumps = jumps or {}
    sums = {sum(some) for n in range(7) for some in itertools.combinations_with_replacement(delays, n)}
    stops = np.unique(np.round([t_end, *(t + s for t in (0, *jumps) for s in sums if t + s < t_end)], 11))
    cuts = [np.linspace(a, b, math.ceil((b - a) / min(delays) - 1e-9) + 1)[1:] for a, b in itertools.pairwise(stops)]
    starts, pieces, y, now = [], [], np.array(start, float), 0.0
    lean = 0.0

    def past(t):
        return history(t) if t + lean < 0 else pieces[bisect.bisect(starts, t + lean) - 1](t)

    def inside(t, y, middle):
        nonlocal lean
        lean = 1e-10 * np.sign(middle - t)
        return rates(t + lean * 1e-2, y, past)

    for end in np.concatenate(cuts):
        options = {"rtol": 3e-14, "atol": 1e-16 * np.abs(y) + 1e-18, "dense_output": True, "args": [(now + end) / 2]}
        found = solve_ivp(inside, (now, end), y, "DOP853", **options)
        starts.append(now), pieces.append(found.sol)
        y, now = found.y[:, -1], end
        y = next((np.array(jump(y), float) for t, jump in jumps.items() if abs(t - end) < 1e-9), y)
    lean = 1e-10
    return lambda t: y if t >= t_end else past(t)


class Present(float):
    """A state's value, which gives its earlier ones when it is called."""

    def __call__(self, t):
        return self.past(t)[self.row]


@dataclass
class DelaySystem:
    states: dict  # the rate and the start of each
    ends: tuple
    delays: tuple  # formulas of `a`
    t_end: float
    signed: bool = False
    histories: dict = field(default_factory=dict)
    outputs = {}  # noqa: RUF012
    stiff = False

    def values(self, count):
        return np.random.default_rng(0).uniform(*self.ends, count)

    def model(self):
        states = {x: {"rate": f, "initial": x0, "signed": self.signed} for x, (f, x0) in self.states.items()}
        states = {
            x: state | ({"history": self.histories[x]} if x in self.histories else {}) for x, state in states.items()
        }
        return ff.Model.from_dict({"t_end": self.t_end, "parameters": {"a": self.ends[0]}, "states": states})

    def reference(self, a, times):
        """Returns the states by time, and their peaks."""
        known = {**FUNCTIONS, "a": float(a)}

        def function(formulas, names):
            return eval(f"lambda {', '.join(names)}: [{', '.join(map(str, formulas))}]".replace("^", "**"), known)

        formulas = function((rate for rate, _ in self.states.values()), ["t", *self.states])
        history = function((self.histories.get(x, x0) for x, (_, x0) in self.states.items()), "t")

        def rates(t, y, past):
            values = list(map(Present, y))
            for row, value in enumerate(values):
                value.past, value.row = past, row
            return formulas(t, *values)

        start = function((x0 for _, x0 in self.states.values()), "")()
        solution = by_steps(rates, start, history, function(self.delays, "")(), self.t_end)
        peaks = np.abs([solution(t) for t in np.linspace(0, self.t_end, 401)]).max(axis=0)
        return np.transpose([solution(t) for t in times]), peaks


class Ikeda(DelaySystem):
    """Its chaos magnifies SciPy's error past 1e-9, so it is solved by Taylor series in extended precision."""

    def reference(self, a, times, pieces=64, order=24):
        h, k = np.longdouble(2) / pieces, np.arange(order).astype(np.longdouble)
        x = np.zeros((order, 16 * pieces + 1), np.longdouble)  # by power and piece, from t = -2
        x[0] = 0.3
        for first in range(pieces, 16 * pieces, pieces):
            past, (sin, cos) = x[:, first - pieces : first], np.zeros((2, order, pieces), np.longdouble)
            sin[0], cos[0] = np.sin(past[0]), np.cos(past[0])
            for n in range(1, order):
                slopes = k[1 : n + 1, None] * past[1 : n + 1] / n
                sin[n], cos[n] = (slopes * cos[n - 1 :: -1]).sum(axis=0), -(slopes * sin[n - 1 :: -1]).sum(axis=0)
            for piece in range(first, first + pieces):
                for n in range(1, order):
                    x[n, piece] = (a * sin[n - 1, piece - first] - x[n - 1, piece]) / n
                x[0, piece + 1] = x[:, piece] @ h**k
        at, within = np.divmod(np.asarray(times, np.longdouble) + 2, h)
        values = (x[:, at.astype(int)] * within ** k[:, None]).sum(axis=0)
        return values[None].astype(float), np.abs(x[:1]).max(axis=1).astype(float)


EATEN = "prey*predator/(20 + prey)"
DELAY_SYSTEMS = {
    "linear delay": DelaySystem({"x": ("-a*x(t - 1)", 1)}, (0.2, 2), (1,), 20, True),
    "Hutchinson": DelaySystem({"x": ("x*(1 - x(t - a))", 0.5)}, (0.1, 2.6), ("a",), 30),
    "Paul's lemmings": DelaySystem(
        {"x": ("3.5*x*(1 - x(t - 0.74)/19)", "a")}, (19.001, 22), (0.74,), 20, False, {"x": 19}
    ),
    "Mackey-Glass": DelaySystem({"x": ("0.2*x(t - a)/(1 + x(t - a)^10) - 0.1*x", 1.2)}, (3, 25), ("a",), 300),
    "Nicholson's blowflies": DelaySystem(
        {"x": ("a*x(t - 15)*exp(-x(t - 15)/600) - 0.2*x", 100)}, (0.1, 10), (15,), 150
    ),
    "gestation": DelaySystem(
        {
            "prey": (f"1.5*prey*(1 - prey/140) - 0.2*prey + 0.1*reserve - {EATEN} - 0.05*fleet*prey", 30),
            "reserve": ("0.4*reserve*(1 - reserve/20) + 0.2*prey - 0.1*reserve", 20),
            "predator": ("0.6*prey(t - a)*predator(t - a)/(20 + prey(t - a)) - 0.3*predator - 0.002*predator^2", 10),
            "fleet": ("0.1*(5.5*0.05*prey - 8)*fleet", 5),
        },
        *((0.2, 12), ("a",), 60),
    ),
    "two delays": DelaySystem(
        {"x": ("-x + 2*tanh(y(t - a))", 0.5), "y": ("-y - 1.5*tanh(x(t - 1.3))", -0.2)},
        *((0.3, 3), ("a", 1.3), 25, True, {"x": "cos(3*t)"}),
    ),
    "stages": DelaySystem(
        {
            "young": ("2*old - 0.3*young - 2*exp(-0.3*a)*old(t - a)", 1),
            "old": ("2*exp(-0.3*a)*old(t - a) - 0.5*old^2 - 0.4*old", 1),
        },
        *((0.2, 8), ("a",), 30, False, {"old": "0.05*exp(t)"}),
    ),
    "Ikeda": Ikeda({"x": ("a*sin(x(t - 2)) - x", 0.3)}, (1, 6), (2,), 30, True),
    "delay and seasons": DelaySystem(
        {"x": ("x*(1 + 0.5*sin(2*t) - 0.3*x - y)", 1), "y": ("0.6*x(t - a)*y(t - a) - 0.5*y", 0.5)},
        (0.15, 3),
        ("a",),
        30,
    ),
}
