"""The published fits from many seeds, and how often the 95 % intervals cover the truth."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import fastfish as ff

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from fits import REFERENCE_FITS, covered  # type: ignore[import-not-found, unused-ignore]  # noqa: E402

SEEDS, SETS = 20, 400


def errors(name: str, seed: int) -> tuple[float, float]:
    """Returns the worst relative errors of the estimates and of the ends. A wrongly open or closed end is infinite."""
    warnings.simplefilter("ignore", ff.FastfishWarning)
    model, ranges, estimates, _, intervals = REFERENCE_FITS[name]
    result = ff.fit(model, ranges, of="msy", seed=seed, workers=1)
    ends = [pair for key, wanted in intervals.items() for pair in zip(result["interval"][key], wanted)]
    of_ends = [abs(got / wanted - 1) if got and wanted else 0 if got == wanted else np.inf for got, wanted in ends]
    return np.abs(np.array(list(result["estimate"].values())) / estimates - 1).max(), max(of_ends, default=0)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for name in REFERENCE_FITS:
            worst = np.max(list(pool.map(errors, [name] * SEEDS, range(SEEDS))), axis=0)
            print(f"{name}, {SEEDS} seeds: estimates to {worst[0]:.1e} (target 1e-4), ends to {worst[1]:.1e} (1e-3)")
        hits = list(pool.map(covered, range(SETS)))
    shares = ", ".join(f"{name} {np.mean([of_set[name] for of_set in hits]):.1%}" for name in hits[0])
    print(f"of {SETS} sets, the intervals cover: {shares}; each +/- {np.sqrt(0.95 * 0.05 / SETS):.1%}")
