"""Systems on which a run's error is hard to keep, each with a range of its parameter `a`."""

from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp

import fastfish as ff

FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "pi", "where", "mod")}


@dataclass
class System:
    t_end: float
    ends: tuple  # of the range of a
    states: dict  # each with its rate and its start
    signed: bool = False
    outputs: dict = field(default_factory=dict)
    stiff: bool = False
    logs: bool = False  # the reference integrates logarithms
    exact: object = None  # of (t, a): the states, then the outputs
    period: float = 0  # the reference restarts at its multiples, where the rates jump

    def model(self):
        table = {k: {"rate": rate, "initial": start, "signed": self.signed} for k, (rate, start) in self.states.items()}
        content = {"t_end": self.t_end, "parameters": {"a": self.ends[0]}, "states": table, "outputs": self.outputs}
        return ff.Model.from_dict(content)

    def values(self, count):
        return np.random.default_rng(1).uniform(*self.ends, count)

    def function(self, formulas, functions=FUNCTIONS):
        """Of (t, a, *states), evaluated by Python."""
        return eval(f"lambda t, a, {', '.join(self.states)}: [{', '.join(formulas)}]".replace("^", "**"), {**functions})

    def start(self, a):
        return np.array([eval(str(start).replace("^", "**"), {"a": a}) for _, start in self.states.values()], float)

    def with_outputs(self, t, a, y):
        return np.array([*y, *self.function(self.outputs.values())(t, a, *y)])

    def reference(self, a, times, rtol=3e-14):
        """By SciPy: the states and outputs at the times, and their peaks."""
        if self.exact:
            every = np.union1d(np.linspace(0, self.t_end, 20001), times)
            return np.array(self.exact(times, a)), np.abs(self.exact(every, a)).max(axis=1)
        rates, ends = self.function([rate for rate, _ in self.states.values()]), {0.0, *times}
        ends = sorted(ends.union(np.arange(0, self.t_end, self.period or self.t_end)))
        plain = np.exp if self.logs else np.asarray
        y, found, peak = np.log(self.start(a)) if self.logs else self.start(a), {}, 0.0
        for low, high in zip(ends, ends[1:]):
            inside = (low + 1e-9, high - 1e-9) if self.period else (low, high)

            def f(t, y, inside=inside):
                return np.array(rates(min(max(t, inside[0]), inside[1]), a, *plain(y))) / (plain(y) if self.logs else 1)

            method = "Radau" if self.stiff else "DOP853"
            with np.errstate(all="ignore"):
                run = solve_ivp(f, (low, high), y, method, rtol=rtol, atol=rtol * (1 if self.logs else 1e-8))
            assert run.success
            values, y = self.with_outputs(run.t, a, plain(run.y)), run.y[:, -1]
            found[high], peak = values[:, -1], np.maximum(peak, np.abs(values).max(axis=1))
        return np.transpose([found[t] for t in times]), peak


def errors(got, want, peak):
    """The worst, in the measure of the promise."""
    return np.max(np.abs(got - want) / (np.abs(want) + peak[:, None] / 1000 + 1e-300))


def _escapement(t, a):
    """Logistic growth up to the limit a, where the catch then holds it."""
    arrival, growth = np.log(9 * a / (1 - a)), a * (1 - a)
    return np.minimum(1 / (1 + 9 * np.exp(-t)), a), growth * np.maximum(t - arrival, 0), growth * (t > arrival)


def _bistable(t, a):
    start = (1 + 10.0**-a) - 1
    return [1 + start / np.sqrt(start**2 + (1 - start**2) * np.exp(-2 * t))]


def _dry_friction(t, a):
    """A block on a belt sticks until the spring pulls it free, and then swings about a."""
    free = np.maximum(t - a, 0)
    return np.minimum(t, a) + np.sin(free), np.cos(free)


LORENZ = {"x": ("10*(y - x)", 1), "y": ("x*(a - z) - y", 1), "z": ("x*y - 8/3*z", 1)}
VAN_DER_POL = {"x": ("y", 2), "y": ("a*(1 - x^2)*y - x", 0)}
FOOD_CHAIN = {
    "x": ("x*(1 - x) - 5*x*y/(1 + a*x)", 0.8),
    "y": ("5*x*y/(1 + a*x) - 0.1*y*z/(1 + 2*y) - 0.4*y", 0.2),
    "z": ("0.1*y*z/(1 + 2*y) - 0.01*z", 8),
}
SYSTEMS = {
    # Long oscillations
    "predator and prey": System(300, (0.4, 1), {"x": ("a*x - 0.4*x*y", 20), "y": ("0.3*x*y - 1.2*y", 1.75)}, logs=True),
    "enrichment": System(
        1000, (2, 8), {"x": ("x*(1 - x/a) - x*y/(1 + x)", 1), "y": ("0.5*x*y/(1 + x) - 0.2*y", 0.5)}, logs=True
    ),
    "oscillator": System(
        500, (1, 3), {"x": ("a*y", 0), "y": ("-a*x", 1)}, True, exact=lambda t, a: (np.sin(a * t), np.cos(a * t))
    ),
    "oscillator with a fast follower": System(
        400, (3, 30), {"x": ("y", 1), "y": ("-sin(x)", 0), "z": ("a*(x - z)", 0)}, True
    ),
    "Van der Pol": System(100, (0.5, 8), VAN_DER_POL, True),
    "Brusselator": System(
        100, (1.5, 4), {"x": ("1 + x^2*y - (a + 1)*x", 1), "y": ("a*x - x^2*y", 1)}, outputs={"gap": "x - y"}
    ),
    "Kepler": System(
        30,
        (0.4, 1.2),
        {"x": ("u", 1), "y": ("v", 0), "u": ("-x/(x^2 + y^2)^1.5", 0), "v": ("-y/(x^2 + y^2)^1.5", "a")},
        True,
    ),
    # Chaos
    "Lorenz, briefly": System(12, (20, 40), LORENZ, True),
    "Lorenz": System(30, (20, 40), LORENZ, True),
    "Rossler": System(120, (4, 9), {"x": ("-y - z", 1), "y": ("x + 0.2*y", 1), "z": ("0.2 + z*(x - a)", 1)}, True),
    "food chain": System(1000, (2.2, 3.2), FOOD_CHAIN, logs=True),
    # Saddles
    "near a watershed": System(
        40, (2, 12), {"x": ("(x - 1)*(1 - (x - 1)^2)", "1 + 10^-a")}, outputs={}, exact=_bistable
    ),
    "pendulum near the top": System(40, (1, 8), {"x": ("y", 0), "y": ("-sin(x)", "2 - 10^-a")}, True),
    "double well": System(100, (1, 4), {"x": ("y", 0), "y": ("x - x^3 - 0.2*y", "a")}, True),
    "rival species": System(
        60, (2, 11), {"x": ("x*(1 - x - 2*y)", 0.1), "y": ("y*(1 - y - 2*x)", "0.1 + 10^-a")}, logs=True
    ),
    "three rivals in turn": System(
        200,
        (1.25, 1.4),
        {
            "x": ("x*(1 - x - 0.8*y - a*z)", 0.6),
            "y": ("y*(1 - y - 0.8*z - a*x)", 0.3),
            "z": ("z*(1 - z - 0.8*x - a*y)", 0.1),
        },
        logs=True,
    ),
    "ghost of a fold": System(300, (3.5, 4.5), {"x": ("1e-4*(a - 3) + (x - 1)^2*(2 - x)", 0.5)}),
    "slow passage through a Hopf point": System(
        200,
        (0.002, 0.01),
        {"x": ("m*(x - 1) - (y - 1) - (x - 1)^3", 1.1), "y": ("(x - 1) + m*(y - 1) - (y - 1)^3", 1), "m": ("a", -0.3)},
        True,
    ),
    # Stiff
    "stiff Van der Pol": System(300, (50, 200), VAN_DER_POL, True, stiff=True),
    "Robertson": System(
        100,
        (0.02, 0.08),
        {"x": ("-a*x + 1e4*y*z", 1), "y": ("a*x - 1e4*y*z - 3e7*y^2", 0), "z": ("3e7*y^2", 0)},
        stiff=True,
    ),
    # Forced
    "Duffing": System(80, (0.2, 0.5), {"x": ("y", 1), "y": ("x - x^3 - 0.3*y + a*cos(1.2*t)", 0)}, True),
    "measles": System(
        20,
        (0.05, 0.3),
        {
            "S": ("0.02*(1 - S) - 1800*(1 + a*cos(2*pi*t))*S*I", 0.06),
            "I": ("1800*(1 + a*cos(2*pi*t))*S*I - 100*I", 0.001),
        },
        logs=True,
    ),
    "open season": System(
        60,
        (0.2, 1.2),
        {"x": ("x*(1 - y) - where(mod(t, 1) < 0.5, a, 0)*x", 2), "y": ("y*(x - 1)", 1)},
        logs=True,
        period=0.5,
    ),
    "discounted swings": System(
        100, (0.5, 2), {"x": ("a*y", 0), "y": ("-a*x", 1), "npv": ("exp(-t/20)*(x - 0.05)", 0)}, True
    ),
    # Sliding
    "escapement": System(
        20,
        (0.2, 0.9),
        {"x": ("x*(1 - x) - catch", 0.1), "landed": ("catch", 0)},
        outputs={"catch": "where(x > a, 0.4, 0)"},
        exact=_escapement,
    ),
    "joint limit": System(
        20,
        (0.4, 1.8),
        {"x": ("x*(1 - x) - catch", 0.1), "y": ("y*(1 - y) - catch", 0.1)},
        outputs={"catch": "where(x + y > a, 0.4, 0)"},
        exact=lambda t, a: [_escapement(t, a / 2)[k] for k in (0, 0, 2)],
    ),
    "dry friction": System(
        6, (0.5, 3), {"x": ("v", 0), "v": ("-x + where(v < 1, a, -a)", 1)}, True, exact=_dry_friction
    ),
}
