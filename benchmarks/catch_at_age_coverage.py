"""How often the intervals of a catch-at-age fit cover the truth, on 100 simulated stocks of 40 years and 10 ages."""

import sys
import time
import warnings
from collections import defaultdict

import numpy as np

import fastfish as ff
from commands import ROOT
from timing import spread

sys.path.append(str(ROOT / "tests"))
from catch_at_age import RANGES, Stock  # type: ignore[import-not-found]

if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    covers, times = defaultdict[str, list[bool]](list), []
    for seed in range(100, 200):
        stock, began = Stock.simulated(seed), time.perf_counter()
        result = ff.fit(stock.model(), RANGES, of="ssb", profile="none")
        times.append(time.perf_counter() - began)
        for name, truth in (stock.truth | {"ssb": stock.ssb[-1]}).items():
            low, high = result["interval"][name]
            covers[name.partition("_")[0]].append((low or 0) < truth < (high or np.inf))
        low, high = result.dataset.path_ssb_low.values, result.dataset.path_ssb_high.values
        covers["the band of ssb"] += list((low < stock.ssb) & (stock.ssb < high))
    print(f"a fit takes {spread(np.array(times))} s")
    print(*(f"{name}: {np.mean(hits):.1%} of {len(hits):,}" for name, hits in covers.items()), sep="\n")
