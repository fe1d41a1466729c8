"""Textbook models, and what long SciPy runs say of their futures.

`python tests/textbook.py [NAME...]` sweeps each over 400 points on both executors, and prints the comparison. The tests
use a few points.
"""

import math
import os
import re
import sys
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import odeint, solve_ivp

import fastfish as ff
from helpers import model, words


def written(formula):
    formula = re.sub(r"found\((\w+)\)", r"(1 - exp(-\1))", formula)
    return re.sub(r"above\((\w+), ([\w.]+)\)", r"where(\1 > \2, 1, 0)", formula)


@dataclass
class Case:
    states: dict  # rates in Python's syntax, and starts. above(a, b) is 1 if a > b, or else 0; found(x) is 1 - exp(-x).
    axes: dict
    t_end: float = 100
    long: float = 2000
    period: float = 0
    fixed: dict = field(default_factory=dict)
    is_yearly: bool = False  # the formulas are next values

    def in_steps(self, as_events):
        steps = {name: written(step) for name, (step, _) in self.states.items()}
        states = {name: {"initial": start} | ({} if as_events else {"next": steps[name]}) for name, (_, start) in self.states.items()}  # fmt: skip
        events = {"year": {"every": 1, "set": steps}} if as_events else {}
        parameters = {name: low for name, (low, _) in self.axes.items()}
        return ff.Model.from_dict({"t_end": self.t_end, "parameters": parameters, "states": states, "events": events})

    @property
    def model(self):
        if self.is_yearly:
            return self.in_steps(as_events=os.environ.get("_FASTFISH_EXECUTOR") == "written_out")

        states = {name: (written(rate), start) for name, (rate, start) in self.states.items()}
        return model(states, t_end=self.t_end, **self.fixed, **{name: low for name, (low, _) in self.axes.items()})

    def grid(self, side):
        axes = np.meshgrid(*(np.linspace(low, high, side) for low, high in self.axes.values()))
        return {name: axis.ravel() for name, axis in zip(self.axes, axes)}

    def sample(self, count):
        random = np.random.default_rng(0)
        return {name: random.uniform(low, high, count) for name, (low, high) in self.axes.items()}


def competition(matrix, growth, start):
    def rate(i):
        return f"x{i}*{growth[i]}*(1 - " + " - ".join(f"{a}*x{j}" for j, a in enumerate(matrix[i])) + ")"

    return {f"x{i}": (rate(i), start[i]) for i in range(len(matrix))}


def food_web(seed):
    """Two plants, and three animals that each eat some of the species below them, with a saturating response."""
    random = np.random.default_rng(seed)
    per_head = [f"1 - x0/K - {random.uniform(0, 1):.2f}*x1/K", f"0.8 - x1/K - {random.uniform(0, 1):.2f}*x0/K"]
    for eater in range(2, 5):
        diet = {int(j): round(random.uniform(0.5, 2), 2) for j in random.choice(eater, 2 - (eater == 2), replace=False)}
        busy = "(1 + " + " + ".join(f"{0.5 * a}*x{j}" for j, a in diet.items()) + ")"
        per_head.append(
            f"-d*{random.uniform(0.5, 1.5):.2f}" + "".join(f" + {0.4 * a:.3f}*x{j}/{busy}" for j, a in diet.items())
        )
        for j, a in diet.items():
            per_head[j] += f" - {a}*x{eater}/{busy}"
    states = {f"x{i}": (f"x{i}*({rate})", round(random.uniform(0.1, 1), 2)) for i, rate in enumerate(per_head)}
    return Case(states, {"K": (0.5, 5), "d": (0.1, 0.6)}, t_end=200)


VANO = [
    [1, "1.09*s", "1.52*s", 0],
    [0, 1, "0.44*s", "1.36*s"],
    ["2.33*s", 0, 1, "0.47*s"],
    ["1.21*s", "0.51*s", "0.35*s", 1],
]


def yearly(states, axes):
    return Case(states, axes, long=4000, is_yearly=True)


CASES = {
    "Ricker with a harvest": yearly({"x": ("x*exp(r*(1 - x) - F)", 0.3)}, {"r": (0.3, 3.6), "F": (0.01, 1.2)}),
    "depensatory recruitment": yearly({"x": ("s*x + a*x**2/(1 + x**2)", 0.7)}, {"a": (0.6, 3), "s": (0.05, 0.6)}),
    "Hassell": yearly({"x": ("R*x/(1 + x)**b", 0.5)}, {"R": (0.6, 60), "b": (0.6, 5.5)}),
    "Beddington's parasitoid": yearly(
        {"x": ("x*exp(r*(1 - x) - y)", 0.5), "y": ("b*x*found(y)", 0.2)}, {"r": (0.2, 2.2), "b": (0.55, 4.2)}
    ),
    "a yearly fleet": yearly(
        {"x": ("x*exp(0.8*(1 - x) - E)", 0.9), "E": ("E*exp(speed*(x - cost))", 0.1)}, {"cost": (0.1, 1.3), "speed": (0.1, 2.4)}
    ),
    "Leslie and Gower's competition": yearly(
        {"x": ("2*x/(1 + x + a*y)", 0.3), "y": ("3*y/(1 + y + b*x)", 0.2)}, {"a": (0.11, 0.93), "b": (0.4, 3.7)}
    ),
    "juveniles and adults": yearly(
        {"J": ("A*exp(r*(1 - A))", 0.4), "A": ("0.5*J + s*A", 0.6)}, {"r": (0.1, 4.5), "s": (0.03, 0.7)}
    ),
    "Ivlev's predator": Case(
        {"x": ("x*(1 - x/K) - y*found(x)", 0.5), "y": ("y*(found(x) - d)", 0.2)}, {"K": (0.5, 5), "d": (0.15, 0.8)}
    ),
    "chemostat": Case(
        {"S": ("D*(feed - S) - S*x/(0.3 + S)/0.5 - 1.6*S*y/(1.1 + S)/0.4", 1), "x": ("x*(S/(0.3 + S) - D)", 0.1), "y": ("y*(1.6*S/(1.1 + S) - D)", 0.1)},
        {"D": (0.1, 1.3), "feed": (0.2, 5)},
    ),
    "SEIR, births equal deaths": Case(
        {"S": ("mu*(S + E + I + R) - beta*S*I - mu*S", 0.98), "E": ("beta*S*I - (0.5 + mu)*E", 0.01), "I": ("0.5*E - (0.3 + mu)*I", 0.01), "R": ("0.3*I - mu*R", 0.001)},
        {"beta": (0.1, 1.5), "mu": (0.005, 0.1)},
    ),
    "SIR, final size, waning from 0": Case(
        {"S": ("w*R - beta*S*I", 0.99), "I": ("beta*S*I - 0.25*I", 0.01), "R": ("0.25*I - w*R", 0.001)},
        {"beta": (0.05, 1.2), "w": (0, 0.1)}, t_end=30,
    ),
    "epidemic with deaths": Case(
        {"S": ("-beta*S*I/(S + I + R)", 990), "I": ("beta*S*I/(S + I + R) - (0.2 + a)*I", 10), "R": ("0.2*I", 1)},
        {"beta": (0.05, 1.2), "a": (0, 0.3)}, t_end=30,
    ),
    "competition of four": Case(
        competition(VANO, ["1", "0.72", "r", "1.27"], [0.3, 0.45, 0.13, 0.35]), {"s": (0.6, 1.25), "r": (0.8, 2.2)}, long=4000
    ),
    "Allee stock, hockey stick": Case(
        {"x": ("x*(x/20 - 1)*(1 - x/100) - F*min(1, max(0, (x - 15)/(trigger - 15)))*x", 90)}, {"F": (0, 1.5), "trigger": (20, 110)}
    ),
    "seasonal predator and prey": Case(
        {"x": ("x*(1 + e*sin(2*pi*t/8) - x/K - y/(1 + x))", 1), "y": ("y*(x/(1 + x) - 0.45)", 0.5)},
        {"e": (0, 1), "K": (0.5, 4)}, period=8,
    ),
    "seasonal SIRS": Case(
        {"S": ("0.05*R - b*(1 + e*cos(2*pi*t/25))*S*I", 0.9), "I": ("b*(1 + e*cos(2*pi*t/25))*S*I - 0.5*I", 0.01), "R": ("0.5*I - 0.05*R", 0.09)},
        {"b": (0.3, 2), "e": (0, 0.6)}, period=25,
    ),
    "seasonal Allee stock": Case(
        {"x": ("x*(x/0.2 - 1)*(1 - x) - F*(1 + sin(2*pi*t))*x", "start")}, {"F": (0, 1.2), "start": (0.05, 1.2)}, t_end=10, long=200, period=1
    ),
    "ratio-dependent predation": Case(
        {"x": ("x*(1 - x) - a*x*y/(x + y)", 0.5), "y": ("0.6*x*y/(x + y) - d*y", 0.3)}, {"a": (0.5, 2.5), "d": (0.05, 0.7)}
    ),
    "Allee prey and predator": Case(
        {"x": ("x*((x - A)*(1 - x) - y)", 0.9), "y": ("y*(x - m)", 0.02)}, {"A": (0.05, 0.45), "m": (0.4, 1.1)}, long=4000
    ),
    "two consumers on a cycle": Case(
        {"R": ("R*(1 - R/K) - 2*R*x/(1 + 2*R) - R*y", 1), "x": ("x*(2*R/(1 + 2*R) - 0.3)", 0.1), "y": ("y*(R - d)", 0.1)},
        {"K": (0.5, 3), "d": (0.1, 0.8)},
    ),
    "Bazykin": Case(
        {"x": ("x*(1 - 0.01*x - y/(1 + a*x))", 3), "y": ("y*(x/(1 + a*x) - 1 - c*y)", 1)}, {"a": (0.1, 0.9), "c": (0.01, 0.3)}
    ),
    "open access with a closure": Case(
        {"x": ("x*(1 - x) - above(x, L)*E*x", 0.9), "E": ("0.3*E*(x - c)", 0.2)}, {"L": (0.05, 0.7), "c": (0.72, 1.1)}, long=4000
    ),
    "two stocks, two escapements": Case(
        {"x": ("x*(1 - x - y) - above(x, L)*0.3", 0.9), "y": ("y*(0.3 + x - 2*y) - above(y, M)*0.1", 0.5)}, {"L": (0.05, 0.9), "M": (0.05, 0.6)}
    ),
    "dead band": Case({"x": ("above(low, x)*(1.2 - x) - above(x, 0.9)*x", "start"), "y": ("y*(x - y)", 0.1)}, {"low": (0.1, 0.8), "start": (0.02, 1.5)}),
    "closed plankton": Case(
        {"N": ("0.3*P*Z/(1 + P) + 0.05*P + m*Z - N*P/(0.5 + N)", "N0"), "P": ("N*P/(0.5 + N) - P*Z/(1 + P) - 0.05*P", 0.3), "Z": ("0.7*P*Z/(1 + P) - m*Z", 0.1)},
        {"N0": (0.1, 3), "m": (0.05, 0.6)}, t_end=200,
    ),
    "food chain": Case(
        {"x": ("x*(1 - x) - 5*x*y/(1 + b*x)", 0.8), "y": ("5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y", 0.2), "z": ("0.1*y*z/(1 + 2*y) - d*z", 8)},
        {"b": (1, 4), "d": (0.005, 0.03)}, t_end=500, long=5000,
    ),
    **{f"random food web {seed}": food_web(seed) for seed in range(3)},
}  # fmt: skip

FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sin", "cos", "exp", "pi")},
    "found": lambda x: -np.expm1(-x),
    "min": np.minimum,
    "max": np.maximum,
    # Filippov's motion is the limit of ever steeper ramps.
    "above": lambda a, b: 0.5 + 0.5 * math.tanh((a - b) * 1e6),
}


def log_runs(case, points, length):
    """The logarithms, by state, point and time, over the second half of a run."""
    names, count = list(case.states), len(next(iter(points.values())))
    rates = eval(f"lambda t, {', '.join([*names, *points])}: [{', '.join(r for r, _ in case.states.values())}]", {**FUNCTIONS, **case.fixed})  # fmt: skip
    start = np.array([eval(str(start), {}, points) * np.ones(count) for _, start in case.states.values()])
    if case.is_yearly:
        u, late = np.log(start).astype(np.longdouble), []
        for year in range(int(length)):
            x = np.exp(u.clip(-2000))
            u = (u + np.log(rates(year, *x, *points.values()) / x)).clip(-1e300)
            late += [u.astype(float)] if year >= length / 2 else []
        return np.stack(late, axis=-1)
    step = case.period or length / 4001
    times = step * np.arange(np.ceil(length / 2 / step), length // step + 1)
    if "above" in str(case.states):

        def one(k):
            own = [values[k] for values in points.values()]
            grid = np.append(0, times)
            return odeint(lambda u, t: rates(t, *np.exp(u), *own) / np.exp(u), np.log(start[:, k]), grid, rtol=1e-10, atol=1e-10, mxstep=10**5)[1:].T  # fmt: skip

        return np.stack([one(k) for k in range(count)], axis=1)

    def per_head(t, u):
        u = u.reshape(start.shape)
        # Far down, sizes are squeezed in a way that keeps the ratios of the largest ones.
        top = u.max(axis=0)
        x = np.exp(np.clip(u - np.minimum(top + 100, 0), -300, 50))
        return np.ravel(rates(t, *x, *points.values()) / x)

    with np.errstate(all="ignore"):
        run = solve_ivp(per_head, (0, times[-1]), np.log(start).ravel(), "DOP853", times, rtol=3e-14, atol=1e-9)
    assert run.success
    return run.y.reshape(*start.shape, -1)


def futures(case, points, length, longer=(8,)):
    """The end states; and the regime and whether the run settles, each -1 where the run does not show it."""
    logs = log_runs(case, points, length)
    early, late = np.array_split(logs, 2, axis=2)
    rise = late.max(axis=2) - early.max(axis=2)
    dead = (late.max(axis=2) < np.log(1e-8)) & ((rise < -1) | (late.max(axis=2) < -290) & (rise < 1e-3))
    alive = (late.max(axis=2) > np.log(1e-8)) & (np.abs(rise) < 0.1)
    clear = (dead | alive).all(axis=0)
    swing, earlier_swing = (np.where(dead, 0, np.ptp(part, axis=2)).max(axis=0) for part in (late, early))
    turns = np.where(dead, 0, np.abs(np.diff(late, axis=2)).sum(axis=2)).max(axis=0) > 3 * swing
    restless = turns & (swing > 1e-2) & (np.abs(swing / (earlier_swing + 1e-300) - 1) < 0.05)
    settles = np.select([~clear, swing < 1e-5, restless], [-1, 1, 0], -1)
    regime = np.where(settles >= 0, 2 ** np.arange(len(logs)) @ alive, -1)
    end = np.where(dead, 0, np.exp(logs[..., -1]))
    if longer and (again := settles < 0).any():
        rest = {name: values[again] for name, values in points.items()}
        end[:, again], regime[again], settles[again] = futures(case, rest, length * longer[0], longer[1:])
    return end, regime, settles


def compare(case, points, longer=(8,), plain=None):
    """Masks of the points that are wrong without a flag, undecided, and beyond SciPy's runs; and the result."""
    with warnings.catch_warnings(action="ignore", category=ff.FastfishWarning):
        result = ff.sweep(case.model, points=points)
    end, regime, settles = map(np.copy, plain or futures(case, points, case.long, longer))
    said = np.array(words(result.settles))
    found = np.array([result[f"{name}_eq"].values for name in case.states])

    def differs():
        off = (settles == 1) & ~np.isclose(found, end, rtol=2e-4, atol=1e-9).all(axis=0)
        off |= (regime != result.regime.values) | ((said == "yes") != settles)
        return off & (settles >= 0) & (said != "undecided")

    # A slow spiral, or a long absence, can fool these runs too.
    if longer and (again := differs()).any():
        rest = {name: values[again] for name, values in points.items()}
        end[:, again], regime[again], settles[again] = futures(
            case, rest, (8 if case.is_yearly else 32) * case.long, ()
        )
    return differs(), said == "undecided", settles < 0, result


def print_comparison(title, side=20):
    case = CASES[title]
    points, results = case.grid(side), []
    plain = futures(case, points, case.long, (8,))
    for executor in ("written_out", "graph"):
        os.environ["_FASTFISH_EXECUTOR"] = executor
        wrong, undecided, unclear, result = compare(case, points, plain=plain)
        results.append((result, wrong, undecided))
        for k in np.flatnonzero(wrong)[:4]:
            print(
                f"  {executor} is wrong at",
                {name: float(values[k]) for name, values in points.items()},
                file=sys.stderr,
            )
    (first, _, first_undecided), (second, _, second_undecided) = results
    differ = np.any([first[name].values != second[name].values for name in ("regime", "settles", "stability")], axis=0)
    for name in (f"{state}_eq" for state in case.states):
        differ |= ~np.isclose(first[name].values, second[name].values, 1e-5, 1e-9, equal_nan=True)
    counts = [mask.sum() for _, *masks in results for mask in masks]
    counts += [(differ & ~first_undecided & ~second_undecided).sum(), unclear.sum()]
    print("|", " | ".join(map(str, [title, *counts])), "|", flush=True)


if __name__ == "__main__":
    print("| model | written out: wrong | undecided | graph: wrong | undecided | they differ | unclear in plain runs |")
    for title in sys.argv[1:] or CASES:
        print_comparison(title)
