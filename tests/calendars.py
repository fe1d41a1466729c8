"""Random models of seasons, series, events, thresholds and limits, and what they do in exact fractions.

Run as a script, it tries many: `python tests/calendars.py FIRST_SEED LAST_SEED`.
"""

import math
import operator
import random
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction as F
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose

import fastfish as ff

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}
STARTS = [F(0), F(0), F(1990), F(1990), F("2000.25"), F("1967.1"), F(-3)]
PERIODS = [F(1, 12), F(1, 52), F(1, 10), F(1), F(1, 3), F(1, 4), F(7, 10), F(7, 365)]
ROWS = 3  # of the table of parameters
LEVEL = F("0.4142135")  # no count of it is a simple fraction
NOISE_STEP = 1 / 64


def written(value):
    """As a scientist would write it."""
    return f"({value.numerator}/{value.denominator})" if 10**8 % value.denominator else f"({float(value)!r})"


def multiples(offset, period, low, high):
    return [
        offset + k * period for k in range(math.floor((low - offset) / period), math.ceil((high - offset) / period) + 1)
    ]


@dataclass
class Condition:
    text: str
    holds: Callable  # of a time and a row of the table
    instants: Callable  # of a row; it may give more than there are


class Calendar:
    """The counts n0 and n1 are of conditions turning true, m of set times, and k of a state reaching a level."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.start, self.unit = rng.choice(STARTS), rng.choice(PERIODS)
        self.end = self.start + rng.choice([self.unit * rng.randint(8, 40), F(rng.randint(1, 3))])
        self.table, self.series = {}, {}
        self.season, self.counted, self.shown, self.gate, self.watched = (self.condition() for _ in range(5))
        self.when = [self.condition(), self.condition()]
        self.every, self.first = self.number(lambda: self.unit * rng.randint(1, 3)), self.number(self.some_time)
        self.listed, self.wait = self.number(self.some_time), self.number(lambda: self.unit * rng.randint(1, 5))
        self.timer_sign, self.level_sign, self.enough = rng.choice([">", ">=", "=="]), rng.choice([">", ">=", "=="]), rng.randint(0, 3)  # fmt: skip
        self.has_events = rng.random() < 0.8

    def some_time(self):
        """Mostly one at which other things happen too."""
        unit = self.rng.choice([self.unit, self.unit, self.unit / 2, F(1, 4)])
        origin = self.rng.choice([self.start, F(0)])
        return self.rng.choice([t for t in multiples(origin, unit, self.start, self.end) if self.start <= t <= self.end] or [self.end])  # fmt: skip

    def number(self, choose):
        """Its text, and its value in each row. Some are written out, and some are parameters."""
        if self.rng.random() < 0.5:
            return written(value := choose()), [value] * ROWS
        self.table[name := f"p{len(self.table)}"] = [choose() for _ in range(ROWS)]
        return name, self.table[name]

    def condition(self):
        rng = self.rng
        a, b, kind = self.comparison(), None, rng.choice(["one", "one", "and", "or", "not"])
        if kind == "one":
            return a
        if kind == "not":
            return Condition(f"not ({a.text})", lambda t, row: not a.holds(t, row), a.instants)
        b, join = self.comparison(), all if kind == "and" else any
        return Condition(f"({a.text}) {kind} ({b.text})", lambda t, row: join([a.holds(t, row), b.holds(t, row)]), lambda row: a.instants(row) + b.instants(row))  # fmt: skip

    def comparison(self):
        rng = self.rng
        sign = rng.choice(list(SIGNS))
        return rng.choice([self.date, self.phase, self.phase, self.count_of_periods, self.wave, self.row_of_series])(sign, SIGNS[sign])  # fmt: skip

    def date(self, sign, test):
        text, dates = self.number(self.some_time)
        form = self.rng.choice(["t {0} {1}", "t - {1} {0} 0", "12*t {0} 12*{1}", "t + 1990 {0} {1} + 1990", "(t + 5)^2 {0} ({1} + 5)^2", "exp(t - {1}) {0} 1"])  # fmt: skip
        return Condition(form.format(sign, text), lambda t, row: test(t, dates[row]), lambda row: [dates[row]])

    def repeating(self):
        period = self.rng.choice([self.unit * self.rng.choice([1, 2, 3, 4, 12]), F(1)])
        text, shifts = self.number(lambda: self.rng.choice([F(0), self.start, self.unit, F(-1990), self.some_time()]))
        return period, f"(t - {text})", shifts

    def phase(self, sign, test):
        period, since, shifts = self.repeating()
        width, widths = self.number(lambda: self.rng.choice([self.unit * self.rng.randint(0, 4) % period, period / 4, period / 3]))  # fmt: skip
        form = self.rng.choice(["mod({0}, {1})", "mod({0}, {1})", "{0} - {1}*floor({0}/{1})"])
        return Condition(
            f"{form.format(since, written(period))} {sign} {width}",
            lambda t, row: test((t - shifts[row]) % period, widths[row]),
            lambda row: [
                t for at in (0, widths[row]) for t in multiples(shifts[row] + at, period, self.start, self.end)
            ],
        )

    def count_of_periods(self, sign, test):
        period, since, shifts = self.repeating()
        name, rounded = self.rng.choice([("floor", math.floor), ("ceil", math.ceil)])
        return Condition(
            f"mod({name}({since}/{written(period)}), 3) {sign} 1",
            lambda t, row: test(rounded((t - shifts[row]) / period) % 3, 1),
            lambda row: multiples(shifts[row], period, self.start, self.end),
        )

    def wave(self, sign, test):
        (period, since, shifts), (level, rises) = self.repeating(), self.rng.choice([(0, F(0)), (0.5, F(1, 12))])

        def side(t, row):
            phase = (t - shifts[row]) / period % 1
            return 0 if phase in (rises, F(1, 2) - rises) else 1 if rises < phase < F(1, 2) - rises else -1

        return Condition(
            f"sin(2*pi*{since}/{written(period)}) {sign} {level}",
            lambda t, row: test(side(t, row), 0),
            lambda row: [t for at in (rises, F(1, 2) - rises) for t in multiples(shifts[row] + at * period, period, self.start, self.end)],
        )  # fmt: skip

    def row_of_series(self, sign, test):
        rng, name, between = self.rng, f"s{len(self.series)}", self.rng.choice(["hold", "linear"])
        times = sorted({self.some_time() for _ in range(6)} | {self.start + self.unit, self.start + 2 * self.unit})
        values, (before, after) = [rng.choice([0, 1, 2]) for _ in times], rng.choices([0, 1, 2], k=2)
        self.series[name] = {"times": list(map(float, times)), "values": values, "between": between, "before": before, "after": after}  # fmt: skip
        last = 2 * times[-1] - times[-2] if between == "hold" else times[-1]

        def value(t):
            if t < times[0] or t > last or (t == last and between == "hold"):
                return before if t < times[0] else after
            k = max(k for k, time in enumerate(times) if time <= t)
            if between == "hold" or t == last:
                return values[k]
            return values[k] + (values[k + 1] - values[k]) * (t - times[k]) / (times[k + 1] - times[k])

        middles = [(a + b) / 2 for a, b in zip(times, times[1:])]
        return Condition(f"{name} {sign} 1", lambda t, row: test(value(t), 1), lambda row: [*times, *middles, last])

    def model(self):
        def share(condition):
            return f"where({condition.text}, 1, 0)"

        states = {
            "open": {"rate": share(self.season), "initial": 0},
            "walk": {"rate": "-walk", "initial": 0, "signed": True, "noise": f"sigma*(1 + {share(self.season)})"},
        }
        parameters = {"sigma": 1e-12, **{name: float(column[0]) for name, column in self.table.items()}}
        definition = {"t_start": float(self.start), "t_end": float(self.end), "parameters": parameters, "series": self.series, "states": states, "outputs": {"shown": share(self.shown)}}  # fmt: skip
        if self.has_events:
            states |= {name: {"initial": 0} for name in ("n0", "n1", "m", "k", "rung")}
            states |= {"x": {"rate": f"1 + {share(self.gate)}", "initial": 0, "signed": True, "noise": "1e-12"}, "last": {"initial": 1e6, "signed": True}}  # fmt: skip
            definition["events"] = {
                "zero": {"when": self.when[0].text, "set": {"n0": "n0 + 1"}},
                "tick": {"every": self.every[0], "first": self.first[0], "set": {"m": f"m + {share(self.counted)}"}},
                "one": {"when": self.when[1].text, "set": {"n1": "n1 + 1"}},
                "wind": {"at": [self.listed[0]], "set": {"last": "t"}},
                "ring": {"when": f"t {self.timer_sign} last + {self.wait[0]}", "set": {"rung": "rung + 1"}},
                "full": {
                    "when": f"x {self.level_sign} {float(LEVEL)}",
                    "set": {"x": f"x - {float(LEVEL)}", "k": "k + 1"},
                },
            }
            definition["limits"] = {"limit": f"({self.watched.text}) and m >= {self.enough}"}
        return ff.Model.from_dict(definition)

    def instants(self, row):
        conditions = [self.season, self.counted, self.shown, self.gate, self.watched, *self.when]
        found = {self.start, self.end, self.listed[1][row] + self.wait[1][row], *self.ticks(row)}
        found.update(t for condition in conditions for t in condition.instants(row))
        return {t for t in found if self.start <= t <= self.end}

    def ticks(self, row):
        return {t for t in multiples(self.first[1][row], self.every[1][row], self.start, self.end) if t >= self.first[1][row]}  # fmt: skip

    def exact(self, row, saved):
        """The values at the saved times, and the first time of the limit."""
        times, ticks = sorted(self.instants(row) | set(saved)), self.ticks(row)
        now, held, flowed, first, rows = dict.fromkeys(["open", "n0", "n1", "m"], 0), [False, False], 0, math.nan, []
        for t, following in zip(times, [*times[1:], None]):
            now["m"] += t in ticks and self.counted.holds(t, row)
            for moment in [t] if following is None else [t, (t + following) / 2]:
                for j, condition in enumerate(self.when):
                    holds = condition.holds(moment, row)
                    now[f"n{j}"], held[j] = now[f"n{j}"] + (holds and not held[j]), holds
                if math.isnan(first) and self.watched.holds(moment, row) and now["m"] >= self.enough:
                    first = float(t)
                if moment == t and t in saved:
                    due = self.listed[1][row] + self.wait[1][row]
                    rung = t > due if self.timer_sign == ">" else t >= due
                    rows.append({**now, "shown": self.shown.holds(t, row), "k": flowed // LEVEL, "x": flowed % LEVEL, "rung": rung})  # fmt: skip
            if following is not None:
                now["open"] += (following - t) * self.season.holds(moment, row)
                flowed += (following - t) * (1 + self.gate.holds(moment, row))
        names = rows[0] if self.has_events else ["open", "shown"]
        return {name: [float(values[name]) for values in rows] for name in names}, first

    def saved_times(self, count):
        """The end, and others that mostly are instants."""
        instants = sorted(self.instants(0) | {self.start + (self.end - self.start) * F(k, 17) for k in range(17)})
        return sorted({self.end, *self.rng.sample(instants, min(count, len(instants)))})


# The step of random runs is given, and the check of its bias would take most of the time.
@mock.patch("fastfish._engine.plan.chosen_step", lambda spec, grid, request, workers: NOISE_STEP)
def check(seed):
    """Holds one random model to the count in fractions, however it is run and whichever times are saved."""
    calendar = Calendar(seed)
    model, table = calendar.model(), {name: list(map(float, column)) for name, column in calendar.table.items()}
    table = table or {"open_initial": [0.0] * ROWS}
    quiet, noisy = {"replicates": 0}, {"replicates": ROWS, "each_replicate": True, "dt": NOISE_STEP}
    ways = {"step control": quiet, "vanishing noise": noisy} | ({} if calendar.has_events else {"fixed step": {**quiet, "dt": 0.07}})  # fmt: skip
    for saved in (calendar.saved_times(0), calendar.saved_times(12)):
        times, exact = list(map(float, saved)), [calendar.exact(row, saved) for row in range(ROWS)]
        for way, options in ways.items():
            result = ff.simulate(model, points=table, times=times, workers=1, **options)
            result = result.isel(replicate=0) if "replicate" in result.dims else result
            assert (result.status == 0).all() and np.all(result.get("accuracy", 0) != 1), (way, result.status)
            for row, (values, first) in enumerate(exact):
                for name, want in values.items():
                    assert_allclose(
                        result[name][:, row], want, 0, 1e-8, err_msg=f"{name} by {way} in row {row} at {times}"
                    )
                if calendar.has_events:
                    assert_allclose(result.limit_time[row], first, 0, 1e-8, err_msg=f"the limit by {way} in row {row}")

    options = {"values": {"sigma": 0.3}, "times": times, "workers": 1, **noisy}
    by_draws, by_points = ff.simulate(model, draws=table, **options), ff.simulate(model, points=table, **options)
    for name in by_draws.data_vars:
        assert_allclose(
            by_draws[name], np.diagonal(by_points[name], axis1=-2, axis2=-1), 0, 1e-13, err_msg=f"{name} by draws"
        )


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*is never used")  # a random event may well be one row late
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            check(seed)
        except Exception as error:
            print(f"seed {seed}: {type(error).__name__} {' '.join(str(error).split())[:400]}", flush=True)
    print("done")
