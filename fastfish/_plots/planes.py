"""Phase planes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from fastfish_kernels import Array, Mask

from .._model.spec import Spec
from . import patches
from .boundaries import Outlines
from .canvas import Canvas
from .colours import LINES, shaded
from .labels import about
from .patches import Plane

# The length of an arrow is this share of the picture.
_ARROW = 0.032

# A run has its arrow this far along it.
_ARROW_AFTER = 0.16

_EQUILIBRIA: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "mfc": "black"},
    "saddle": {"marker": "o", "mfc": "black", "mfcalt": "white", "fillstyle": "left"},
    "unstable": {"marker": "o", "mfc": "white"},
    "marginal": {"marker": "s", "mfc": "#AAAAAA"},
    "stability unknown": {"marker": "D", "mfc": "white"},
}
_NULLCLINES: tuple[dict[str, Any], ...] = (
    {"color": LINES[1], "linestyle": (0, (5, 1.5))},
    {"color": "#00795A", "linestyle": (0, (4, 1.2, 1, 1.2))},
)


@dataclass
class Basins:
    plane: Plane
    index: Array
    outlines: Outlines
    legend: list[tuple[str, str]]


@dataclass
class Portrait:
    """A phase portrait. Each point is a row of the state across and the state up."""

    spec: Spec
    names: tuple[str, str]
    frame: Plane
    note: str
    runs: list[Array]
    flow: tuple[Array, Array] | None = None  # points and their rates
    nullclines: list[Array] = field(default_factory=list)  # for each state; a row of NaN breaks the line
    equilibria: list[tuple[Array, str]] = field(default_factory=list)
    basins: Basins | None = None
    free_run: Array | None = None  # of the whole model

    def shares(self, points: Array) -> Array:
        """Returns the places of points as shares of the picture's width and height."""
        with np.errstate(all="ignore"):
            scaled = np.where(self.frame.in_logs, np.log(points), points)
        low, high = np.array(self.frame.scaled).T
        return (scaled - low) / (high - low)


def _draw_flow(ax: Any, portrait: Portrait, points: Array, rates: Array) -> None:
    """Arrows of one length, since speeds span orders of magnitude."""
    frame = portrait.frame
    with np.errstate(all="ignore"):
        speeds = np.where(frame.in_logs, rates / points, rates) / np.ptp(frame.scaled, axis=1)
        moves = _ARROW * speeds / np.hypot(*speeds.T)[:, None]
    starts, ends = (frame.at(portrait.shares(points) + sign * moves / 2) for sign in (-1, 1))
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.0028, "headwidth": 4.5, "color": "#8C8C8C"}
    ax.quiver(*starts.T, *(ends - starts).T, label="flow", **style)


def _draw_run(ax: Any, portrait: Portrait, run: Array) -> None:
    style = {"marker": ".", "ms": 2.5, "linewidth": 0.25} if portrait.spec.is_map else {"linewidth": 0.8}
    ax.plot(*run.T, color=LINES[0], label="runs", zorder=3, **style)
    shares = portrait.shares(run)
    is_seen: Mask = (np.abs(shares - 0.5) <= 0.5).all(axis=1)
    way = np.where(is_seen[1:] & is_seen[:-1], np.hypot(*np.diff(shares, axis=0).T), 0).cumsum()
    if not portrait.spec.is_map and len(way) and way[-1] > 0.05:
        k = int(np.searchsorted(way, min(_ARROW_AFTER, way[-1] / 2)))
        head = {"arrowstyle": "-|>", "color": LINES[0], "linewidth": 0, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 9}
        ax.annotate("", run[k + 1], run[k], arrowprops=head, in_layout=False, zorder=3)


def _draw_basins(ax: Any, basins: Basins) -> list[Any]:
    """Draws the basins pale, since much is drawn on them, and returns their handles for the legend."""
    plane = basins.plane
    outlines = basins.outlines
    handles = list[Any]()
    for k, (name, colour) in enumerate(basins.legend):
        handles.append(patches.swatch(name, pale := shaded(colour, 0.66)))
        patches.fill(ax, plane, outlines, basins.index == k, name, pale)
        ax.patches[-1].set(linewidth=0, zorder=0)
        for loop in outlines.loops(basins.index == k) if k else ():
            is_on_edge = (loop == 0) | (loop == np.array(basins.index.shape) - 1)
            is_along = (is_on_edge[1:] & is_on_edge[:-1]).any(axis=1)
            line = plane.at(loop)
            line[np.append(is_along, True) & np.append(True, is_along)] = np.nan
            line = np.insert(line, np.flatnonzero(is_along) + 1, np.nan, axis=0)
            ax.plot(*line.T, color="black", linewidth=1.4, label="basin boundary", zorder=3.5)
    return handles


def draw_portrait(canvas: Canvas, portrait: Portrait) -> None:
    (ax,), spec = canvas.panels(1, 0.85), portrait.spec
    portrait.frame.frame(ax)
    canvas.take("log")  # which the frame has taken up
    swatches = _draw_basins(ax, portrait.basins) if portrait.basins else []
    if portrait.flow:
        _draw_flow(ax, portrait, *portrait.flow)
    for name, line, style in zip(portrait.names, portrait.nullclines, _NULLCLINES):
        if len(line):
            ax.plot(*line.T, linewidth=1.4, label=f"{name} nullcline", zorder=2.8, **style)
    for run in portrait.runs:
        _draw_run(ax, portrait, run)
    if portrait.free_run is not None:
        ax.plot(*portrait.free_run.T, color="black", linewidth=0.4, alpha=0.7, label="run with nothing held", zorder=3)
    in_view = [(at, kind) for at, kind in portrait.equilibria if (np.abs(portrait.shares(at) - 0.5) < 0.525).all()]
    for kind, style in _EQUILIBRIA.items():
        if points := [point for point, kind_of_point in in_view if kind_of_point == kind]:
            ax.plot(*np.transpose(points), linestyle="", ms=6.5, mec="black", mew=0.9, label=kind, zorder=5, **style)
    # A margin shows what lies on the axes.
    x, y = portrait.frame.scaled
    margin = np.array([-0.025, 0.025])
    for axis, ends, is_log in zip("xy", (x, y), portrait.frame.in_logs):
        wider = ends + margin * np.ptp(ends)
        ax.set(**{f"{axis}lim": np.exp(wider) if is_log else wider})
    canvas.label_across(portrait.names[0], about(spec, portrait.names[0]))
    canvas.label_up(portrait.names[1], about(spec, portrait.names[1]))
    flow = [Line2D([], [], color="#8C8C8C", marker=">", ms=3, linewidth=0.8, label="flow")] if portrait.flow else []
    canvas.legend([*flow, *ax.lines, *swatches])
    canvas.finish(f"{spec.name}: phase plane", portrait.note)
