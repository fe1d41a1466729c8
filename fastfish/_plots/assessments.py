"""What a review of a fit looks at: the paths of the stock with any peels, and the Kobe plot."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from .._errors import InputError, unknown
from .canvas import Canvas
from .colours import LINES
from .labels import about, label
from .saved_fit import SavedFit

BAND = "#A5CBE3"

# Each has its words, whether the stock is at or above its reference, whether fishing is above its own, and a colour.
_QUADRANTS = (
    ("healthy", True, False, "#B5DFB8"),
    ("overfishing", True, True, "#FAD3A2"),
    ("overfished", False, False, "#FBF3B0"),
    ("overfished and overfishing", False, True, "#F3B3B0"),
)
_MOST_DOTS = 1500


def time_axis(fit: SavedFit, ax: Any, ticks: int) -> None:
    ax.set_xlabel(label("time", {"long_name": "time", "units": fit.spec.time_unit}))
    ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))


def peel_colours(count: int) -> Any:
    return colormaps["autumn"](np.linspace(0, 0.75, count))


def draw_path(canvas: Canvas, fit: SavedFit, name: str, ax: Any) -> None:
    """Draws a state or an output. One with indices is summed over them, and then has no band."""
    times, path = fit["time"], fit.of("path", name)
    if path.ndim == 1:
        ax.fill_between(times, fit.of("low_path", name), fit.of("high_path", name), color=BAND, linewidth=0)
    ax.plot(times, path.reshape(len(times), -1).sum(axis=1), color=LINES[0], linewidth=1.3)
    if fit.n_peels:
        peels = fit.of("peel", name).reshape(fit.n_peels, len(times), -1).sum(axis=2)
        for k, (peel, colour) in enumerate(zip(peels, peel_colours(fit.n_peels))):
            last = np.flatnonzero(np.isfinite(peel))[-1:].tolist()
            words = {} if k else {"label": "without the last years"}
            ax.plot(times, peel, color=colour, linewidth=0.8, marker="o", ms=2.5, markevery=last, **words)
        if path.ndim == 1 and np.isfinite(rho := fit.of("rho", name)):
            ax.set_title(f"Mohn's rho {rho:+.2f}")
    words = about(fit.spec, name)
    if path.ndim > 1:
        words["long_name"] += ", summed"
    ax.set_ylabel(label(name, words, canvas.letters(1) + 4))
    time_axis(fit, ax, 4)


def usual_ratios(fit: SavedFit) -> tuple[str, ...]:
    """Returns the outputs for a Kobe plot if their names tell, as B_ratio and F_Fmsy do; or nothing."""
    patterns = (rf"{letter}_?(ratio|rel|(over_)?{letter}_?msy)" for letter in ("(s?s?b)", "[fuh]"))
    found = [[name for name in fit.plain_paths if re.fullmatch(pattern, name, re.I)] for pattern in patterns]
    return tuple(names[0] for names in found) if all(found) else ()


def checked_ratios(fit: SavedFit, keys: Sequence[str]) -> tuple[str, ...]:
    """Returns the names of the two paths of a Kobe plot."""
    if len(keys) != 2:
        raise InputError("kobe needs two outputs: the stock over its reference, and fishing over its own")
    if not fit.paths:
        raise InputError("this fit has no paths. If an earlier release made it, fit again.")
    for key in keys:
        if not (name := fit.path_named(key)):
            raise unknown("state or output", key, fit.paths)
        if name in fit.spec.names.variables:
            raise InputError(f"kobe needs one element of {fit.spec.names.declaration(name)}, or their sum as an output")
    return tuple(str(fit.path_named(key)) for key in keys)


def kobe_shares(fit: SavedFit, names: Sequence[str]) -> dict[str, float]:
    """Returns the share of the last year's draws in each quadrant; or nothing, without draws that have values."""
    stock, fishing = (fit.of("last", name) if fit.has_draws else np.empty(0) for name in names)
    if not (is_known := np.isfinite(stock + fishing)).any():
        return {}
    is_large, is_hard = stock[is_known] >= 1, fishing[is_known] > 1
    return {words: float(np.mean((is_large == large) & (is_hard == hard))) for words, large, hard, _ in _QUADRANTS}


def draw_kobe(canvas: Canvas, fit: SavedFit, names: Sequence[str], ax: Any, is_alone: bool) -> None:
    """Draws the track of the two ratios. Each quadrant has its share of the draws; and if `is_alone`, its name."""
    stock, fishing = (fit.of("path", name) for name in names)
    known = np.flatnonzero(np.isfinite(stock + fishing))
    if not len(known):
        raise InputError(f"{names[0]} and {names[1]} never both have a value")
    first, last = known[[0, -1]]
    low, high = (np.array([fit.of(kind, name)[last] for name in names]) for kind in ("low_path", "high_path"))
    right, top = 1.08 * np.fmax([np.nanmax(stock), np.nanmax(fishing)], high).clip(1.5)
    shares = kobe_shares(fit, names)
    for words, large, hard, colour in _QUADRANTS:
        ax.add_patch(Rectangle((large, hard), right if large else 1, top if hard else 1, color=colour, linewidth=0))
        name = [words.replace(" and ", " and\n")] if is_alone else []
        text = "\n".join([*name, f"{100 * shares[words]:.0f} %"] if shares else name)
        corner = {"ha": "right" if large else "left", "va": "top" if hard else "bottom"}
        ax.text(0.02 + 0.96 * large, 0.02 + 0.96 * hard, text, transform=ax.transAxes, fontsize=7, zorder=5, **corner)
    now = f"{fit['time'][last]:g}"
    if shares:
        dots = (fit.of("last", name)[:_MOST_DOTS] for name in names)
        ax.plot(*dots, ".", color="#555555", ms=2.6, mew=0, alpha=0.45, label=f"draws for {now}")
    else:
        across = [low[0], high[0], np.nan, stock[last], stock[last]]
        up = [fishing[last], fishing[last], np.nan, low[1], high[1]]
        ax.plot(across, up, color="#555555", linewidth=1.0, label=f"bands for {now}")
    ax.plot(stock, fishing, color="black", linewidth=0.9, marker="o" if len(stock) < 80 else "", ms=1.8)
    ax.plot(stock[first], fishing[first], "s", mfc="white", mec="black", ms=5, label=f"{fit['time'][first]:g}")
    ax.plot(stock[last], fishing[last], "o", mfc=LINES[0], mec="white", ms=7, label=now)
    ax.set(xlim=(0, right), ylim=(0, top))
    ax.set_xlabel(label(names[0], about(fit.spec, names[0]), canvas.letters(0)))
    ax.set_ylabel(label(names[1], about(fit.spec, names[1]), canvas.letters(1) + 4))
