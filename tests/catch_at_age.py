"""Simulates the stock of examples/catch_at_age.toml in NumPy. As a script, it writes that example's tables."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fastfish as ff

EXAMPLE = Path(__file__).parent.parent / "examples" / "catch_at_age.toml"
FIRST_YEAR, AGES, SAMPLED = 1981, np.arange(1, 11), 200
WEIGHT, MATURE = 6 * (1 - np.exp(-0.25 * AGES)) ** 3, 1 / (1 + np.exp(4 - AGES))
RANGES = {"R[*]": (10, 1e5), "F[*]": (0.005, 3), "start[*]": (0.1, 1e4)}
RANGES |= {"a50": (1, 8), "steepness": (0.2, 6), "q": (0.01, 10), "sd": (0.02, 2)}


def run(R, F, start, a50, steepness):
    """Returns the numbers and the catches, by year and age."""
    fishing = F[:, None] / (1 + np.exp(-steepness * (AGES - a50)))
    numbers = [np.append(R[0], start)]
    for recruits, deaths in zip(R[1:], 0.2 + fishing):
        left = numbers[-1] * np.exp(-deaths)
        numbers.append(np.array([recruits, *left[:-2], left[-2] + left[-1]]))
    return np.array(numbers), numbers * (1 - np.exp(-0.2 - fishing)) * fishing / (0.2 + fishing)


@dataclass
class Stock:
    years: np.ndarray
    truth: dict  # by the name of each estimate
    ssb: np.ndarray
    landings: np.ndarray
    samples: np.ndarray
    survey: np.ndarray

    @classmethod
    def simulated(cls, seed, n_years=40):
        random, years = np.random.default_rng(seed), FIRST_YEAR + np.arange(n_years)
        R = 1000 * np.exp(random.normal(0, 0.5, n_years))
        F = (0.15 + 0.35 * np.sin(np.arange(n_years) * np.pi / 46) ** 2) * np.exp(random.normal(0, 0.12, n_years))
        start = 1000 * np.exp(-0.3 * AGES[:-1] + random.normal(0, 0.4, 9))
        numbers, caught = run(R, F, start, 3.4, 1.8)
        named = (("R", years, R), ("F", years, F), ("start", AGES[1:], start))
        truth = {f"{name}_{label}": x for name, labels, values in named for label, x in zip(labels, values)}
        return cls(
            years,
            truth | {"a50": 3.4, "steepness": 1.8, "q": 0.3, "sd": 0.25},
            numbers @ (WEIGHT * MATURE),
            caught @ WEIGHT * np.exp(random.normal(0, 0.05, n_years)),
            random.multinomial(SAMPLED, caught / caught.sum(axis=1, keepdims=True)),
            0.3 * numbers * np.exp(random.normal(0, 0.25, numbers.shape)),
        )

    def model(self):
        more = len(self.years) - 40
        text = re.sub(r"\b202\d\b", lambda year: str(int(year[0]) + more), EXAMPLE.read_text(encoding="utf-8"))
        definition = tomllib.loads(text.replace("/40)", f"/{len(self.years)})"))
        for entry, values in zip(definition["observations"].values(), (self.landings, self.samples, self.survey)):
            del entry["file"], entry["time"]
            entry |= {"times": self.years.tolist(), "values": values.T.tolist()}
        return ff.Model.from_dict(definition)


if __name__ == "__main__":
    stock, ages = Stock.simulated(1), ",".join(map(str, AGES))
    for name, header in (("landings", "landings"), ("samples", ages), ("survey", ages)):
        table = np.column_stack([stock.years, getattr(stock, name)])
        np.savetxt(
            EXAMPLE.with_name(f"catch_at_age_{name}.csv"), table, "%.4g", ",", header=f"year,{header}", comments=""
        )
