"""Management models as a fishery scientist would write them, against plain NumPy simulations with numbers of their own."""

import contextlib

import numpy as np
import pytest

import fastfish as ff
from helpers import toml

pytestmark = pytest.mark.filterwarnings("error::fastfish.FastfishWarning")

RUNS, STEPS = 8000, 120  # the steps of a year, in NumPy
MODELS = {}


def case(text):
    """Pairs a model that has a limit `bad` with a simulation, which returns whether each of its runs crossed it."""
    return lambda simulation: MODELS.setdefault(simulation.__name__, (text, simulation))


class Stock:
    """Logistic, with K = 1, and noise in proportion to it."""

    def __init__(self, start, r, sigma):
        self.x, self.r, self.sigma, self.random = np.full(RUNS, start), r, sigma, np.random.default_rng(7)
        self.lowest = self.x

    def normal(self):
        return self.random.standard_normal(RUNS)

    def step(self, fishing, dt=1 / STEPS):
        """At this fishing mortality. The lowest value is that of the Brownian bridge between the two ends."""
        move = (self.r * (1 - self.x) - fishing - self.sigma**2 / 2) * dt + self.sigma * np.sqrt(dt) * self.normal()
        dip = (move - np.sqrt(move**2 + 2 * self.sigma**2 * dt * self.random.exponential(size=RUNS))) / 2
        self.lowest, self.x = np.minimum(self.lowest, self.x * np.exp(dip)), self.x * np.exp(move)

    def year(self, fishing):
        for k in range(STEPS):
            self.step(fishing(k) if callable(fishing) else fishing)


@case("""
    t_start = 1990
    t_end = 2000
    states.x = { rate = "0.6*x*(1 - x) - where(3/12 <= mod(t, 1) < 7/12, 0, 0.5)*x", initial = 0.6, noise = "0.2*x" }
    limits.bad = "x < 0.28"
""")
def closed_spawning_season():
    stock = Stock(0.6, 0.6, 0.2)
    for _ in range(10):
        stock.year(lambda k: 0.0 if 30 <= k < 70 else 0.5)
    return stock.lowest < 0.28


@case("""
    t_start = 2020
    t_end = 2028
    states.x = { rate = "0.5*x*(1 - x) - 0.8*open*x", initial = 0.6, noise = "0.2*x" }
    states.taken = { rate = "0.8*open*x", initial = 0 }
    states.open.initial = 1
    events.full = { when = "taken >= 0.13", set = { open = 0 } }
    events.new_year = { every = 1, set = { open = 1, taken = 0 } }
    limits.bad = "x < 0.2"
""")
def quota_that_closes_the_fishery():
    stock = Stock(0.6, 0.5, 0.2)
    for _ in range(8):
        taken = np.zeros(RUNS)
        for _ in range(STEPS):
            fishing = np.clip((0.13 - taken) * STEPS / stock.x, 0, 0.8)
            before = stock.x
            stock.step(fishing)
            taken += fishing * (before + stock.x) / 2 / STEPS
    return stock.lowest < 0.2


@case("""
    t_start = 2000
    t_end = 2012
    states.x = { rate = "0.5*x*(1 - x) - min(quota, 2*x)", initial = 0.7, noise = "0.15*x" }
    states.seen.initial = 0.7
    states.reported.initial = 0.7
    states.quota.initial = 0.14
    events.survey = { every = 1, first = 2000.75, set = { seen = "x*exp(0.3*normal())" } }
    events.advice = { every = 1, set = { quota = "0.22*reported", reported = "seen" } }
    limits.bad = "x < 0.3"
""")
def lagged_survey():
    stock, quota, reported = Stock(0.7, 0.5, 0.15), 0.14, 0.7
    for _ in range(12):
        for k in range(STEPS):
            if k == 90:
                seen = stock.x * np.exp(0.3 * stock.normal())
            stock.step(np.minimum(quota / stock.x, 2))
        quota, reported = 0.22 * reported, seen
    return stock.lowest < 0.3


@case("""
    t_start = 1995
    t_end = 2010
    states.x = { rate = "0.4*x*(1 - x) - min(tac, 1.5*x)", initial = 0.8, noise = "0.2*x" }
    states.tac.initial = 0.12
    events.advice = { when = "mod(t, 1) == 0 and t > 1995", set = { tac = "min(max(0.17*x, 0.85*tac), 1.15*tac)" } }
    limits.bad = "x < 0.25"
""")
def cap_on_the_yearly_change():
    stock, tac = Stock(0.8, 0.4, 0.2), 0.12
    for _ in range(15):
        for _ in range(STEPS):
            stock.step(np.minimum(tac / stock.x, 1.5))
        tac = np.clip(0.17 * stock.x, 0.85 * tac, 1.15 * tac)
    return stock.lowest < 0.25


@case("""
    t_start = 1980
    t_end = 2020
    states.adults.initial = 1
    states.deviation = { initial = 0, signed = true }
    events.climate = { every = 1, set = { deviation = "0.7*deviation + 0.5*sqrt(1 - 0.7^2)*normal()" } }
    events.year = { every = 1, set = { adults = "adults*exp(-0.2 - 0.25) + 0.9*adults/(1 + 1.5*adults)*exp(deviation - 0.125)" } }
    limits.bad = "t >= 2011 and adults < 0.5"
""")
def autocorrelated_recruitment():
    random, adults, deviation, bad = np.random.default_rng(7), 1.0, 0.0, np.zeros(RUNS, bool)
    for year in range(1981, 2021):
        deviation = 0.7 * deviation + 0.5 * np.sqrt(0.51) * random.standard_normal(RUNS)
        adults = adults * np.exp(-0.45) + 0.9 * adults / (1 + 1.5 * adults) * np.exp(deviation - 0.125)
        bad |= (year >= 2011) & (adults < 0.5)
    return bad


@case("""
    t_start = 2000
    t_end = 2015
    states.x = { rate = "0.5*x*(1 - x) - where(t < reopens, 0, 0.4)*x", initial = 0.5, noise = "0.2*x" }
    states.reopens.initial = 0
    events.review = { every = 1, set = { reopens = "where(x < 0.3 and t >= reopens, t + 2, reopens)" } }
    limits.bad = "x < 0.21"
""")
def moratorium_of_two_years():
    stock, reopens = Stock(0.5, 0.5, 0.2), np.zeros(RUNS)
    for year in range(15):
        stock.year(np.where(year < reopens, 0, 0.4))
        reopens = np.where((stock.x < 0.3) & (year + 1 >= reopens), year + 3, reopens)
    return stock.lowest < 0.21


@case("""
    t_start = 2010
    t_end = 2016
    states.x = { rate = "0.8*x*(1 - x)", initial = 0.7, noise = "0.25*x" }
    events.month = { every = "1/12", set = { x = "x*where(mod(t, 1) >= 8/12, 1 - 0.2*uniform(), 1)" } }
    limits.bad = "mod(t, 1) == 3/12 and x < 0.33"
""")
def autumn_openings_and_a_spring_census():
    stock, bad = Stock(0.7, 0.8, 0.25), np.zeros(RUNS, bool)
    for month in range(1, 73):
        for _ in range(STEPS // 12):
            stock.step(0.0)
        if month % 12 >= 8:
            stock.x = stock.x * (1 - 0.2 * stock.random.random(RUNS))
        bad |= (month % 12 == 3) & (stock.x < 0.33)
    return bad


@case("""
    t_start = 1990
    t_end = 2002
    series.effort = { times = [1990, 1991, 1992, 1993, 1994], values = [0.2, 0.4, 0.6, 0.7, 0.5], between = "hold", after = 0 }
    states.x = { rate = "0.45*x*(1 - x) - (effort + F)*x", initial = 0.9, noise = "0.15*x" }
    states.F.initial = 0
    events.plan = { when = "t > 1995", set = { F = "0.4*x" } }
    limits.bad = "t == 2002 and x < 0.55"
""")
def rebuilding_plan_after_past_effort():
    stock = Stock(0.9, 0.45, 0.15)
    for effort in (0.2, 0.4, 0.6, 0.7, 0.5):
        stock.year(effort)
    planned = 0.4 * stock.x
    for _ in range(7):
        stock.year(planned)
    return stock.x < 0.55


@case("""
    t_end = 10
    states.x = { rate = "0.7*x*(1 - x) - F*x", initial = 0.6, noise = "0.25*x" }
    states.F.initial = 0.6
    states.closures.initial = 0
    events.close = { when = "x < 0.3 and F > 0", set = { F = 0, closures = "closures + 1" } }
    events.reopen = { when = "x > 0.55 and mod(t, 1) < 0.5", set = { F = 0.6 } }
    limits.bad = "closures >= 3"
""")
def closure_and_reopening_by_the_stock():
    stock, fishing, closures = Stock(0.6, 0.7, 0.25), np.full(RUNS, 0.6), np.zeros(RUNS)
    for k in range(10 * STEPS):
        before, stock.lowest = stock.x, stock.x
        stock.step(fishing)
        closes = (stock.lowest < 0.3) & (fishing > 0)
        gaps = np.log(0.55 / before).clip(0) * np.log(0.55 / stock.x).clip(0)
        reopens = (stock.random.random(RUNS) < np.exp(-2 * gaps * STEPS / 0.25**2)) & (k % STEPS < 60)
        fishing, closures = np.where(closes, 0, np.where(reopens, 0.6, fishing)), closures + closes
    return closures >= 3


@case("""
    t_start = 2000
    t_end = 2004
    definitions.week = "floor(52*mod(t, 1))"
    states.x = { rate = "1.2*x*(1 - x) - where(mod(week, 4) == 0 or week >= 40, 2, 0)*x", initial = 0.6, noise = "where(week < 13, 0.6, 0.1)*x" }
    limits.bad = "week == 20 and x < 0.25"
""")
def weekly_openings_and_stormy_winters():
    stock, bad = Stock(0.6, 1.2, 0.0), np.zeros(RUNS, bool)
    for week in np.arange(4 * 52) % 52:
        stock.sigma, stock.lowest = 0.6 if week < 13 else 0.1, stock.x
        for _ in range(4):
            stock.step(2.0 * (week % 4 == 0 or week >= 40), 1 / 208)
        bad |= (week == 20) & (stock.lowest < 0.25)
    return bad


CAUTIONS_OF_A_GRAPH = {
    "quota_that_closes_the_fishery": "'full' can fire only at the end of a step",
    "closure_and_reopening_by_the_stock": "the bias of the statistics",
}


@pytest.mark.parametrize("name", MODELS)
def test_the_risk_agrees_with_numpy(name, executor):
    text, simulation = MODELS[name]
    # A graph reads conditions only at its steps, and says what that may cost.
    caution = CAUTIONS_OF_A_GRAPH.get(name) if executor == "graph" else None
    with pytest.warns(ff.FastfishWarning, match=caution) if caution else contextlib.nullcontext():
        result, want = ff.sweep(toml(text), replicates=RUNS, keep="bad_risk,bad_risk_error"), simulation().mean()
    assert 0.05 < want < 0.95 and abs(result.bad_risk - want) < 3.5 * np.sqrt(2 * want * (1 - want) / RUNS)
