"""What each second form of a mechanism gains, found by turning it off: `python benchmarks/second_forms.py`."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import fastfish as ff
from commands import ROOT
from fastfish._engine import execute
from fastfish._engine.batch import Batch
from fastfish._engine.written_out import batch
from fastfish._engine.written_out.batch import WrittenOutBatch
from fastfish_kernels.longrun import Dynamics, SteadyDynamics
from timing import in_turns, spread

TURNS = 3
GRID = {"migration": "0:1:50", "effort": "0:3:50", "tax": "0:0.9:40"}
SMALL_GRID = {"migration": "0:1:15", "effort": "0:3:15", "tax": "0:0.9:15"}
RANGES = {"r": (0.01, 2), "K": (50, 5000), "q": (1e-4, 10), "s": (0.01, 1)}

# Each has the work, and what is put in the place of the second form.
FORMS: dict[str, tuple[Callable[[], object], tuple[Any, str, Any]]] = {
    "the pipelines": (lambda: ff.sweep("victoria", GRID), (WrittenOutBatch, "common_steps", Batch.common_steps)),
    "Newton's method in the lanes": (
        lambda: ff.sweep("victoria", SMALL_GRID),
        (SteadyDynamics, "_proposal", Dynamics._proposal),
    ),
    "the search for all equilibria in the lanes": (
        lambda: ff.sweep("prawn", {"E": "0:5:20", "sigma": "0:4:20"}, all_equilibria=True),
        (SteadyDynamics, "search", Dynamics.search),
    ),
    "the likelihood's sum in the lanes": (
        lambda: ff.fit(ROOT / "examples" / "albacore.toml", RANGES),
        (WrittenOutBatch, "likelihoods", Batch.likelihoods),
    ),
    "two fixed steps": (
        lambda: ff.sweep("prawn", {"E": "0:5:1500", "sigma": "0:4:1500"}, keep="x1"),
        (batch, "paired_route", lambda problem, settings: None),
    ),
    "a graph in single precision": (
        lambda: ff.sweep(ROOT / "examples" / "groundfish.toml", {"target": "0.02:0.5:400"}, replicates=1000),
        (execute, "piloted", lambda plan, workers=None: plan),
    ),
    "fixed steps without logarithms, or in single precision": (
        lambda: ff.sweep("prawn", {"E": "0:5:300", "sigma": "0:4:300"}, dt=0.1, keep="x1"),
        (execute, "piloted", lambda plan, workers=None: plan),
    ),
}


def gain(work: Callable[[], object], patch: tuple[Any, str, Any]) -> str:
    def run(is_off: bool) -> None:
        with mock.patch.object(*patch) if is_off else contextlib.nullcontext():
            work()

    times = in_turns({"on": lambda: run(False), "off": lambda: run(True)}, TURNS)
    return spread(times["off"] / times["on"], 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    for name, form in FORMS.items():
        print(f"{name}: {gain(*form)} times as long without", flush=True)
