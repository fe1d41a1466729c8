"""Colours, labels and saving, shared by all pictures. The palettes are colour-blind safe."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastfish_kernels import Array

from .._files.destination import replacing
from .._files.seal import UNSEALED, seal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Paul Tol's muted scheme, then his pale one. Regions are numbered as well, so colour is never the only cue.
REGIONS = (
    *("#88CCEE", "#DDCC77", "#44AA99", "#CC6677", "#332288", "#117733", "#AA4499", "#999933", "#882255"),
    *("#FFCCCC", "#CCDDAA", "#BBCCEE", "#EEEEBB", "#CCEEFF"),
)
MISSING, UNDECIDED = "#DDDDDD", "#777777"
NOT_REACHED = ("#EE7733", "#663333", "#EE3377")

# Okabe and Ito.
LINES = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")


def literal(text: object, width: int = 60) -> str:
    """Keeps matplotlib from reading users' text as mathematics."""
    return textwrap.fill(textwrap.shorten(str(text), 3 * width, placeholder="...") or str(text)[:width], width).replace(
        "$", r"\$"
    )


def label(name: object, attrs: Any, width: int = 40) -> str:
    about, units = attrs.get("long_name", name), attrs.get("units", "1")
    text = about if str(name).replace("_", " ") in about else f"{name}: {about}"
    return literal(text + ("" if units == "1" else f" ({units})"), width)


def is_logarithmic(values: Array) -> bool:
    if len(values) < 3 or values.dtype.kind != "f" or values.min() <= 0 or values.max() < 20 * values.min():
        return False
    steps = np.abs(np.diff(np.log(values)))
    return bool(steps.max() < 1.5 * steps.min())


def colour_range(values: Array, centred: bool) -> tuple[float, float]:
    """Derivatives soar beside a bifurcation, so a centred scale leaves out the largest 5 %."""
    known = values[np.isfinite(values)]
    if not centred:
        return (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    reach = float(np.quantile(np.abs(known[known != 0]), 0.95)) if known.any() else 1.0
    return -reach, reach


def panels(count: int, size: tuple[float, float], margin: float = 0.0, **sharing: Any) -> tuple[Figure, list[Any]]:
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns + margin, size[1] * rows + 0.6), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for k in range(count, len(axes)):
        axes[k].remove()
        axes[k - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110, metadata={"Creator": UNSEALED})
        seal(draft)
