"""`--refine` against the whole grid, on ten models: the share of points that are run, and the labels that differ."""

import sys
import warnings
from typing import Any

import numpy as np

import fastfish as ff
from commands import HEADLINE, ROOT

sys.path.append(str(ROOT / "tests"))
from textbook import CASES  # type: ignore[import-not-found]

LABELS = ["regime", "stability", "status"]
TEXTBOOK = ("chemostat", "Bazykin", "Allee prey and predator", "seasonal Allee stock", "dead band")
YEARLY = ("depensatory recruitment", "Leslie and Gower's competition")
MAPS: dict[str, tuple[Any, dict[str, str]]] = {
    "victoria": ("victoria", HEADLINE),
    "prawn": ("prawn", {"E": "0:12:700", "sigma": "0:6:700"}),
    "three-species": ("three-species", {"tau1": "0:2800:300", "tau2": "0:4500:300"}),
    **{
        name: (CASES[name].model, {axis: f"{low}:{high}:300" for axis, (low, high) in CASES[name].axes.items()})
        for name in (*TEXTBOOK, *YEARLY)
    },
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    print("| model | points | % run | labels that differ |")
    for name, (model, grid) in MAPS.items():
        refined, whole = (ff.sweep(model, grid, keep=LABELS, refine=refine) for refine in (True, False))
        differ = np.any([refined[label] != whole[label] for label in LABELS], axis=0).sum()
        print(f"| {name} | {whole.status.size:,} | {100 * float(refined.computed.mean()):.1f} | {differ} |", flush=True)
