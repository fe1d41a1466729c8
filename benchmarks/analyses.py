"""What each analysis costs beside a plain sweep, and a model of 40 states."""

import functools
import os
import tempfile
import warnings

import numpy as np

import fastfish as ff
from fastfish._bench.measure import RANGES
from timing import in_turns, seconds, spread, verdict


def costs(name: str, ranges: dict[str, tuple[float, float]]) -> None:
    side, wrt = 32 if name == "prawn" else 12, list(ranges)
    grid = {key: np.linspace(*ends, side) for key, ends in ranges.items()}
    sweep = functools.partial(ff.sweep, name, grid, workers=1, chunk_size=8192)
    works = {"plain": sweep, "all": functools.partial(sweep, all_equilibria=True)}
    works |= {"attractor": functools.partial(sweep, attractor=True)}
    times = in_turns({**works, **{str(k): functools.partial(sweep, sensitivity=wrt[-k:]) for k in (1, 3)}}, 3)
    ratios = {key: taken / times["plain"] for key, taken in times.items()}
    print(f"{name}: plain {spread(1e6 * times['plain'] / side**3)} us a point; as multiples of that:")
    print(f"  --all-equilibria {verdict(ratios['all'], most=5) if name == 'prawn' else spread(ratios['all'])}")
    print(f"  --attractor {spread(ratios['attractor'])}")
    for k in (1, 3):
        print(f"  --sensitivity, {k} parameters: {verdict(ratios[str(k)], most=1 + 1.5 * k)}", flush=True)


def patches(n: int = 40) -> None:
    rate = "r*x{0}*(1 - x{0}/{3}) - E*x{0} + D*(x{1} + x{2} - 2*x{0})"
    states = {f"x{i}": {"rate": rate.format(i, (i - 1) % n, (i + 1) % n, 50 + i), "initial": 10} for i in range(n)}
    model = ff.Model.from_dict({"parameters": {"r": 1, "E": 0, "D": 0.1}, "states": states})
    sweep = functools.partial(ff.sweep, model, {"E": "0:1.5:50", "D": "0.01:1:40"}, workers=1)
    with tempfile.TemporaryDirectory() as os.environ["FASTFISH_CACHE_DIR"]:
        first = seconds(sweep)
        times = in_turns({"whole": sweep, "integration": functools.partial(sweep, keep="x0")}, 3)
    del os.environ["FASTFISH_CACHE_DIR"]
    print(f"{n} patches: compiles in {first - np.median(times['whole']):.1f} s; us a point on one core:")
    print(f"  {spread(times['integration'] * 500)} to integrate, {spread(times['whole'] * 500)} with equilibria")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    for built_in in RANGES.items():
        costs(*built_in)
    patches()
