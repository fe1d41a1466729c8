"""Small models, and references that do not use the code under test."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import fastfish as ff

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


# Of a page of the docs: a block's language, any file name, its code, and any text that it is said to print.
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)


def without_seconds(text):
    return re.sub(r"in [\d.]+ s", "", text)


def model(states, signed=False, outputs=None, t_end=100, **parameters):
    """`states` maps each name to its rate and its start."""
    table = {name: {"rate": rate, "initial": start, "signed": signed} for name, (rate, start) in states.items()}
    return ff.Model.from_dict({"t_end": t_end, "parameters": parameters, "states": table, "outputs": outputs or {}})


def words(array):
    return np.array(array.attrs["flag_meanings"].split())[array.values].tolist()


def assert_share(got, want, count):
    """Of so many independent runs."""
    assert abs(got - want) < 3.5 * np.sqrt(want * (1 - want) / count)


def reference(rates, start, t_end, method="DOP853", **options):
    options = {"rtol": 1e-11, "atol": 1e-13, **options}
    solution = solve_ivp(rates, (0, t_end), start, method=method, **options)
    assert solution.success
    return solution.y if "t_eval" in options else solution.y[:, -1]


def command(*arguments):
    return [sys.executable, "-m", "fastfish", *map(str, arguments)]


def run(*arguments, env=None, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, env={**os.environ, **(env or {})}, **options
    )


LOGISTIC = model({"x": ("r*x*(1 - x/K)", 1)}, r=0.5, K=10, t_end=8)
QUOTA = model({"x": ("r*x*(1 - x/K) - H", "K")}, r=1, K=100, H=10)
BUDWORM = model({"x": ("r*x*(1 - x/10) - x^2/(1 + x^2)", 1)}, r=0.5)
PREDATOR = model(
    {"R": ("r*R*(1 - R/K) - a*R*C/(1 + a*h*R)", 1), "C": ("e*a*R*C/(1 + a*h*R) - d*C", 0.5)},
    **dict(r=1, K=3, a=1, h=1, e=0.5, d=0.2),
)
PREDATOR_HOPF = 1 + 2 * 0.2 / (0.5 - 0.2)
LORENZ = model({"x": ("10*(y - x)", 1), "y": ("x*(rho - z) - y", 1), "z": ("x*y - 8/3*z", 1)}, signed=True, rho=28)
VAN_DER_POL = model({"x": ("y", 2), "y": ("mu*(1 - x^2)*y - x", 0)}, signed=True, mu=1000)
PRAWN_FIGURE_16 = dict(r1=1, k1=7, m=6, n=6, a=7, k3=9, r3=0.2, beta1=0.4, mu=0.2, sigma=0.3, E=2)


def predator_rates(K):
    return lambda t, s: [s[0] * (1 - s[0] / K - s[1] / (1 + s[0])), s[1] * (0.5 * s[0] / (1 + s[0]) - 0.2)]


def prawn_rates(E=1.0, sigma=2.5, m=0.5):
    def rates(t, s):
        x1, x2, x3 = s
        return [
            5 * x1 * (1 - x1 / 100) - (0.02 + sigma + 0.1 * E) * x1 - m * x1 * x3 / (20 + x1),
            6 * x2 * (1 - x2 / 200) - 1.1 * x2 + sigma * x1,
            1.5 * x3 * (1 - x3 / 100) + 0.05 * x1 * x3 / (20 + x1) - 0.05 * x3,
        ]

    return rates


def three_species_rates(tau=(300, 500, 200)):
    """Of the logarithms."""
    interaction = np.array([[-0.0125, -0.04, 0.005], [0.04, -0.07, 0.005], [-0.005, -0.005, -0.01]])
    q, margin = np.array([0.002, 0.01, 0.03]), np.array([2800, 4500, 1500]) - tau

    def rates(t, u):
        x, effort = np.exp(u[:3]), np.exp(u[3:])
        return [*([0.99, 0.8, 0.7] - q * effort + interaction @ x), *(0.1 * (margin * q * x - [100, 800, 780]))]

    return rates


def reserve_stock_rates(s, e1, e2, phi):
    x, y, x_reserve, y_reserve = s[:4]
    return [
        0.8 * x * (1 - x / 6e5) - 5e-6 * e1 * x - 5e-6 * x * y / (6e4 + x) - 0.4 * x + phi * x_reserve,
        0.65 * y * (1 - y / 5e5) - 1.2e-5 * e2 * y + 3e-6 * x * y / (6e4 + x) - 0.4 * y + phi * y_reserve,
        0.9 * x_reserve * (1 - x_reserve / 6e5) - (phi + 0.1) * x_reserve,
        0.9 * y_reserve * (1 - y_reserve / 5e5) - (phi + 0.1) * y_reserve,
    ]


def victoria_end(migration=0.5, effort=0.5, tax=0.2, t_end=100):
    def rates(t, s):
        e1, e2 = effort * 0.8 / 1e-5 + np.exp(s[4]), effort * 0.65 / 2.4e-5 + np.exp(s[5])
        gain1, gain2 = 750 * 5e-6 * s[0], 700 * 1.2e-5 * s[1]
        fleets = [0.1 * ((1 - tax) * gain1 - 500), 0.12 * ((1 - tax) * gain2 - 500)]
        rent = (gain1 - 500) * e1 + (gain2 - 500) * e2
        return [*reserve_stock_rates(s, e1, e2, migration), *fleets, np.exp(-0.05 * t) * rent]

    with np.errstate(all="ignore"):
        end = reference(rates, [4e4, 4e4, 4e4, 4e4, np.log(1.2), np.log(1.5), 0], t_end, rtol=1e-12, atol=1e-11)
    return np.array([*end[:4], *np.exp(end[4:6]), end[6]])


def fishery(states, fleets, outputs=None, **parameters):
    table = {name: {"rate": rate, "initial": start} for name, (rate, start) in states.items()}
    return ff.Model.from_dict({"parameters": parameters, "states": table, "outputs": outputs or {}, "fleets": fleets})


PLANKTON = model(
    {
        "N": ("0.3*P*Z/(1 + P) + 0.05*P + m*Z - N*P/(0.5 + N)", "N0"),
        "P": ("N*P/(0.5 + N) - P*Z/(1 + P) - 0.05*P", 0.3),
        "Z": ("0.7*P*Z/(1 + P) - m*Z", 0.1),
    },
    **dict(t_end=200, N0=2, m=0.1),
)
FOOD_CHAIN = model(
    {
        "x": ("x*(1 - x) - 5*x*y/(1 + b*x)", 0.8),
        "y": ("5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y", 0.2),
        "z": ("0.1*y*z/(1 + 2*y) - d*z", 8),
    },
    **dict(t_end=500, b=1, d=0.011),
)
ESCAPEMENT = model({"x": ("x*(1 - x) - catch", 1)}, outputs={"catch": "where(x > L, quota, 0)"}, quota=0.4, L=0.5)
SEASON = model({"x": ("x*(1 - x) - where(mod(t, 1) < open, F, 0)*x", 0.5)}, F=1, open=0.5)


def toml(text):
    return ff.Model.from_dict(tomllib.loads(text))


def logistic(events, x="K/2", t_end=60):
    return toml(f"""
        t_end = {t_end}
        parameters = {{ r = 0.8, K = 1000, p = 0.3, T = 1 }}
        states.x = {{ rate = "r*x*(1 - x/K)", initial = "{x}" }}
        {events}
    """)


RICKER = toml("""
    t_end = 400
    parameters.r = 1
    states.x.initial = 0.4
    events.year = { every = 1, set = { x = "x*exp(r*(1 - x))" } }
""")
ALBACORE = ROOT / "examples" / "albacore.csv"
