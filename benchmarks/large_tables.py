"""How loading a table and writing CSV grow with the number of elements."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import fastfish as ff

TURNS = 3
YEARS = 50


def loading(folder: Path, count: int, is_long: bool) -> Callable[[int], object]:
    """Returns a function that loads a series by index, and makes its first checks."""
    table = pd.DataFrame(np.random.default_rng(0).random((YEARS, count)).round(4), columns=range(1, count + 1))
    table = table.rename_axis(index="time", columns="i")
    (table.stack().rename("w") if is_long else table).to_csv(path := folder / f"{count}{is_long}.csv")
    states = {"x": {"next": "sum(w[i], i)", "initial": 0}}
    definition = {"t_end": YEARS - 1, "indices": {"i": count}, "series": {"w[i]": {"file": path}}, "states": states}
    return lambda turn: ff.simulate(ff.Model.from_dict({"name": f"turn {turn}", **definition}), times=[1])


def writing(folder: Path, count: int) -> Callable[[int], object]:
    states = {"x[i]": {"next": "0.9*x[i] + i", "initial": 0}}
    model = ff.Model.from_dict({"t_end": YEARS, "indices": {"i": count}, "states": states})
    return lambda turn: ff.simulate(model, out=folder / "out.csv", overwrite=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs = {
            "a wide series of 200 and 2000 elements": [loading(folder, count, False) for count in (200, 2000)],
            "a long series of 200 and 2000 elements": [loading(folder, count, True) for count in (200, 2000)],
            "CSV of 500 and 5000 states": [writing(folder, count) for count in (500, 5000)],
        }
        for words, pair in jobs.items():
            seconds = np.empty((TURNS + 1, 2))
            for turn, k in np.ndindex(seconds.shape):
                start = time.perf_counter()
                pair[k](turn)
                seconds[turn, k] = time.perf_counter() - start
            small, large = np.median(seconds[1:], axis=0)  # the first turn compiles
            ratio = statistics.median(seconds[1:, 1] / seconds[1:, 0])
            print(f"{words}: {small:.2f} s and {large:.2f} s, {ratio:.1f} times as long")


if __name__ == "__main__":
    main()
