"""The residuals of observations with indices, as bubbles by time and label."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .assessments import time_axis
from .canvas import Canvas
from .colours import LINES
from .labels import literal
from .saved_fit import SavedFit

# A residual of this size fills its cell. The legend shows the next.
_FILLING = 2.5
_SHOWN = 2.0
_MOST_TICKS = 8
# A panel that spans the page has about so many points.
_POINTS_ACROSS, _POINTS_UP = 450, 100


@dataclass(frozen=True)
class SeriesGroup:
    """The series of one entry of the observations, with the labels of each. One without indices has a single series."""

    name: str
    numbers: list[int]
    labels: list[str]
    indices: str


def series_groups(fit: SavedFit) -> list[SeriesGroup]:
    found = []
    for key, members in itertools.groupby(enumerate(fit.spec.observations.values()), lambda pair: pair[1].entry):
        numbers, series = zip(*members)
        name, _, indices = key.rstrip("]").partition("[")
        found.append(SeriesGroup(name.strip(), list(numbers), [", ".join(one.labels) for one in series], indices))
    return found


def bubble_size(fit: SavedFit, groups: list[SeriesGroup], columns: float) -> float:
    """Returns the area, in square points, of a residual of 1. It is the same in all panels."""
    across = _POINTS_ACROSS / columns / len(np.unique(fit["observation_time"].round()))
    up = _POINTS_UP / max(len(group.numbers) for group in groups) / max(len(groups) / columns / 3, 1)
    return float(np.clip(min(1.5 * across, 0.9 * up), 4, 14)) ** 2 / _FILLING


def draw_bubbles(canvas: Canvas, fit: SavedFit, group: SeriesGroup, ax: Any, size: float) -> None:
    rows = np.isin(fit["observation_series"], group.numbers) & np.isfinite(fit["residual"])
    times, residuals = fit["observation_time"][rows], fit["residual"][rows]
    heights = fit["observation_series"][rows] - group.numbers[0]
    for sign, side, fill, edge in ((1, "above", LINES[0], "white"), (-1, "below", "white", LINES[1])):
        chosen = sign * residuals > 0
        areas = size * np.abs(residuals[chosen]).clip(max=4 * _FILLING)
        ax.scatter(times[chosen], heights[chosen], areas, color=fill, edgecolors=edge, linewidths=0.6, alpha=0.85)
        words = f"{_SHOWN:g} sd {side} the {'forecast' if fit.is_state_space else 'fit'}"
        ax.plot([], [], "o", ms=(size * _SHOWN) ** 0.5, mfc=fill, mec=edge, mew=0.6, label=words)
    ticks = range(0, len(group.labels), -(-len(group.labels) // _MOST_TICKS))
    ax.set_yticks(ticks, [literal(group.labels[k], 14, 1) for k in ticks])
    margin = 0.03 * np.ptp(fit["observation_time"]) + 1e-9
    xlim = fit["observation_time"].min() - margin, fit["observation_time"].max() + margin
    ax.set(xlim=xlim, ylim=(-0.7, len(group.labels) - 0.3), ylabel=literal(group.indices, 20, 1))
    ax.set_title(literal(f"residuals of {group.name}", canvas.letters(0), 1))
    time_axis(fit, ax, 5)
