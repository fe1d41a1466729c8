"""Shared by the examples. Each writes its pictures to the folder that it is given, by default `figures`."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import fastfish as ff

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
FOLDER.mkdir(parents=True, exist_ok=True)

# The papers integrate with the classical Runge-Kutta method.
RK4: dict[str, Any] = {"method": "rk4"}


def time_series(name: str, model: str, values: Mapping[str, Any], states: Sequence[str] = (), **options: Any) -> None:
    """Draws a panel for each state, and a line for each value of a list in `values`."""
    keep = states or ff.Model.load(model).states
    ff.simulate(model, values, keep=keep, out=FOLDER / f"{name}.png", **RK4, **options)


def show(label: str, *values: Any) -> None:
    print(f"{label:44}", *(f"{value:>15}" if isinstance(value, str) else f"{float(value):15.10g}" for value in values))


def show_eigenvalues(entry: Mapping[str, Any]) -> None:
    for real, imaginary in entry["eigenvalues"]:
        if imaginary >= 0:
            show("  eigenvalue: real part, +/- imaginary part", real, imaginary)
