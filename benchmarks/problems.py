"""The benchmark models, written by hand for the peers.

The rates use only arithmetic and the `exp` that they are given, so heyoka, JAX, Numba and SciPy share them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import fastfish as ff
from fastfish._bench.measure import RANGES
from fastfish._bench.yardstick import victoria
from fastfish_kernels import Array


def three_species(t: Any, s: Any, p: Any, exp: Any) -> Any:
    return (
        0.99 - 0.002 * s[3] - 0.0125 * s[0] - 0.04 * s[1] + 0.005 * s[2],
        0.8 - 0.01 * s[4] + 0.04 * s[0] - 0.07 * s[1] + 0.005 * s[2],
        0.7 - 0.03 * s[5] - 0.005 * s[0] - 0.005 * s[1] - 0.01 * s[2],
        (2800 - p[0]) * 2e-4 * s[0] - 10,
        (4500 - p[1]) * 1e-3 * s[1] - 80,
        (1500 - p[2]) * 3e-3 * s[2] - 78,
    )


def prawn(t: Any, s: Any, p: Any, exp: Any) -> Any:
    crowd = 1 / (20 + s[0])
    return (
        4.98 - p[1] - 0.1 * p[0] - 0.05 * s[0] - p[2] * s[2] * crowd,
        s[1] * (4.9 - 0.03 * s[1]) + p[1] * s[0],
        1.45 - 0.015 * s[2] + 0.05 * s[0] * crowd,
    )


def lorenz(t: Any, s: Any, p: Any, exp: Any) -> Any:
    return p[0] * (s[1] - s[0]), s[0] * (p[2] - s[2]) - s[1], s[0] * s[1] - p[1] * s[2]


LORENZ = ff.Model.from_dict(
    {
        "t_end": 5,
        "parameters": {"sigma": 10, "beta": "8/3", "rho": 28},
        "states": {
            name: {"rate": rate, "initial": 1, "signed": True}
            for name, rate in (("x", "sigma*(y - x)"), ("y", "x*(rho - z) - y"), ("z", "x*y - beta*z"))
        },
    }
)


@dataclass(frozen=True)
class Form:
    """The coordinates in which a peer integrates: each state, or its logarithm, divided by a unit."""

    logs: tuple[int, ...]
    units: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    model: ff.Model
    rates: Callable[..., Any]
    per_head: tuple[int, ...]  # the states whose rates are given per head
    start: tuple[float, ...]
    t_end: float
    floor: float  # error is |got - want| / (|want| + floor)
    ranges: dict[str, tuple[float, float]]
    forms: tuple[Form, ...]

    @property
    def as_written(self) -> Form:
        return Form((), (1.0,) * len(self.start))

    def points(self, rows: int, length: int = 64) -> Array:
        """Returns random rows of a grid, by parameter and point.

        Neighbours are alike, as in a sweep, which helps peers that step in batches.
        """
        low, high = np.array(list(self.ranges.values())).T[:, :, None]
        shares = np.random.default_rng(0).integers(0, 100, (2, rows)).repeat(length, axis=1) / 99
        return low + (high - low) * np.vstack([shares, np.tile(np.linspace(0, 1, length), rows)])

    def rates_in(self, form: Form, t: Any, y: Any, p: Any, exp: Any) -> list[Any]:
        scaled = [y[i] if unit == 1 else y[i] * unit for i, unit in enumerate(form.units)]
        s = [exp(value) if i in form.logs else value for i, value in enumerate(scaled)]
        rates = self.rates(t, s, p, exp)
        rates = [rate * s[i] if i in self.per_head and i not in form.logs else rate for i, rate in enumerate(rates)]
        return [rate if unit == 1 else rate * (1 / unit) for rate, unit in zip(rates, form.units)]

    def start_in(self, form: Form, dtype: Any = float) -> Array:
        start = np.array(self.start, dtype)
        start[list(form.logs)] = np.log(start[list(form.logs)])
        return start / np.array(form.units)

    def values(self, form: Form, ends: Array) -> Array:
        values = ends * np.array(form.units)[:, None]
        with np.errstate(all="ignore"):
            values[list(form.logs)] = np.exp(values[list(form.logs)])
        return values.astype(float)

    def errors(self, got: Array, want: Array) -> Array:
        """Returns the relative error of the worst state at each point. A failed run counts as infinitely wrong."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(got - want) / (np.abs(want) + self.floor), nan=np.inf, posinf=np.inf).max(
                axis=0
            )


_STOCKS = (2.0**17,) * 4
PROBLEMS = {
    "victoria": Problem(
        *(ff.Model.load("victoria"), victoria, (4, 5), (4e4, 4e4, 4e4, 4e4, 1.2, 1.5, 0), 100, 100),
        RANGES["victoria"],
        (Form((4, 5), (*_STOCKS, 1, 1, 2.0**27)), Form((4, 5), (*_STOCKS, 1024, 1024, 2.0**27))),
    ),
    "three-species": Problem(
        *(ff.Model.load("three-species"), three_species, tuple(range(6)), (30, 30, 30, 10, 10, 10), 100, 0.02),
        RANGES["three-species"],
        (Form((3, 4, 5), (16, 16, 16, 1, 1, 1)), Form((3, 4, 5), (16, 16, 16, 256, 256, 256)), Form((), (16,) * 6)),
    ),
    "prawn": Problem(
        *(ff.Model.load("prawn"), prawn, (0, 2), (50, 50, 10), 70, 0.1),
        RANGES["prawn"],
        (Form((0,), (1, 128, 128)), Form((), (1, 128, 128))),
    ),
    "lorenz": Problem(
        *(LORENZ, lorenz, (), (1, 1, 1), 5, 1),
        {"sigma": (8, 12), "beta": (2, 3), "rho": (20, 30)},
        (Form((), (1, 1, 1)),),
    ),
}
