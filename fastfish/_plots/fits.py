"""The picture of a fit: the data and the curve, residuals, profiles, and the posterior beside the prior."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .._errors import unknown, warn
from .._model.indices import split_key
from .._model.priors import CUTOFF, CutPrior, is_within_cutoff
from .._model.words import name_in_fit
from .assessments import BAND, checked_ratios, draw_kobe, draw_path, peel_colours, time_axis, usual_ratios
from .canvas import Canvas
from .colours import LINES
from .labels import about, label
from .residual_bubbles import bubble_size, draw_bubbles, series_groups
from .saved_fit import TESTS, SavedFit

_MOST_SERIES = 6
_MOST_QUANTITIES = 15
_MOST_PATHS = 3
# A fit with indices has room for so many paths, and its rows of residuals share so many inches.
_MOST_PATHS_OF_A_PAGE = 6
_ROOM_FOR_RESIDUALS = 6.0


def _draw_series(canvas: Canvas, fit: SavedFit, name: str, ax: Any, of_residuals: Any = None) -> None:
    k = fit.series.index(name)
    observed = fit.spec.observations[name]
    spec = fit.spec
    rows = fit["observation_series"] == k
    times = fit["time"]
    band = fit.dataset[name_in_fit(spec, "curve_low")].attrs["long_name"]
    for key, words, colour in (("scatter", "95 % of observations", "#E4EEF5"), ("curve", band, BAND)):
        ax.fill_between(times, fit[f"{key}_low"][k], fit[f"{key}_high"][k], color=colour, linewidth=0, label=words)
    ax.plot(times, fit["curve"][k], color=LINES[0], linewidth=1.3, label="best fit")
    dots = {"marker": "o", "ms": 3 if rows.sum() < 200 else 1.2, "color": "black", "linestyle": ""}
    ax.plot(fit["observation_time"][rows], fit["observed"][rows], label="observed", **dots)
    if fit.n_peels:
        hindcasts = fit["hindcast_time"][:, k], fit["hindcast"][:, k]
        for peel, (*place, colour) in enumerate(zip(*hindcasts, peel_colours(fit.n_peels))):
            ax.plot(*place, "x", color=colour, ms=4.5, **({} if peel else {"label": "hindcast"}))
        if np.isfinite(mase := fit["mase"][k]):
            ax.set_title(f"MASE {mase:.2f}")
    attrs = {"long_name": observed.description or name, "units": observed.units}
    ax.set_ylabel(label(name, attrs, canvas.letters(1) + 4))
    canvas.scale_values(ax)
    if of_residuals is not None:
        residuals = fit["residual"][rows]
        of_residuals.vlines(fit["observation_time"][rows], 0, residuals, color="#888888", linewidth=0.6)
        of_residuals.plot(fit["observation_time"][rows], residuals, **dots)
        of_residuals.axhline(0, color="black", linewidth=0.6)
        reach = 1.1 * np.nanmax(np.abs(residuals), initial=2.0)
        of_residuals.set(ylabel="one step ahead (sd)" if fit.is_state_space else "residual (sd)", ylim=(-reach, reach))
        if fit.has_tests and np.isfinite(p_values := [fit[f"{test}_p"][k] for test in TESTS]).all():
            of_residuals.set_title("p: bias {:.2f}, autocorr. {:.2f}, normal {:.2f}".format(*p_values))
        time_axis(fit, of_residuals, 4)
    time_axis(fit, ax, 5)


def _name_axis(canvas: Canvas, fit: SavedFit, name: str, ax: Any) -> None:
    ax.set_xlabel(label(name, about(fit.spec, name), canvas.letters(0)))
    if ax.get_xscale() == "log":
        ax.xaxis.set(major_locator=LogLocator(numticks=4), minor_formatter=NullFormatter())
    else:
        # Numbers of many digits need more room.
        size = np.abs(ax.get_xlim()).max()
        ax.xaxis.set_major_locator(MaxNLocator(3 if 0.1 < size < 1e4 else 2, steps=[1, 2, 5, 10], min_n_ticks=2))
        ax.xaxis.set_major_formatter("{x:.6g}")


def _draw_interval(canvas: Canvas, fit: SavedFit, name: str, ax: Any) -> None:
    """Draws what stands in the place of a profile. An open end has only a mark beside the estimate."""
    k = fit.names.index(name)
    estimate, ends = fit["estimate"][k], np.array([fit["interval_low"][k], fit["interval_high"][k]])
    ax.plot(np.nan_to_num(ends, nan=estimate), [CUTOFF] * 2, "|-", color=LINES[2], label="interval from the Hessian")
    ax.plot(estimate, CUTOFF, "o", color=LINES[2], ms=4)
    for marker in np.array(["<", ">"])[np.isnan(ends)]:
        ax.plot(estimate, CUTOFF / 2, marker, mfc="white", mec=LINES[1], ms=6, label="open end")
    ax.set(ylim=(-0.1, 1.6 * CUTOFF))
    _name_axis(canvas, fit, name, ax)


def _draw_profile(canvas: Canvas, fit: SavedFit, name: str, ax: Any) -> None:
    k = fit.names.index(name)
    if not np.isfinite(fit["profile_rise"][k]).any():
        _draw_interval(canvas, fit, name, ax)
        return
    values, rises = fit["profile_value"][k], fit["profile_rise"][k]
    values, rises = values[np.isfinite(rises) & np.isfinite(values)], rises[np.isfinite(rises) & np.isfinite(values)]
    # The root of a profile is nearly straight, so that is what is filled in between its points.
    between = np.interp(np.arange(8 * len(values) - 7) / 8, np.arange(len(values)), values)
    smooth_rises = np.interp(between, values, np.sqrt(rises.clip(0))) ** 2
    ax.plot(between, smooth_rises, color=LINES[0], linewidth=1.3, label="profile")
    ax.axhline(CUTOFF, color="black", linewidth=0.7, linestyle="--", label="95 % cutoff")
    inside = np.flatnonzero(is_within_cutoff(rises))
    for key, row, marker in (("interval_low", inside[0], "<"), ("interval_high", inside[-1], ">")):
        if np.isnan(end := fit[key][k]):
            ax.plot(values[row], rises[row], marker, mfc="white", mec=LINES[1], ms=6, clip_on=False, label="open end")
        else:
            ax.plot([end, end], [0, CUTOFF], color="black", linewidth=0.5)
    ax.set(ylim=(-0.1, 1.6 * CUTOFF), xscale="log" if 0 < 300 * values.min() < values.max() else "linear")
    _name_axis(canvas, fit, name, ax)


def _draw_posterior(canvas: Canvas, fit: SavedFit, name: str, ax: Any) -> None:
    k = fit.names.index(name)
    draws = fit.dataset[name].values
    low, high = np.quantile(draws := draws[np.isfinite(draws)], [0.001, 0.998])
    edges = np.linspace(low, high if high > low else low + 1, min(int(len(draws) ** 0.5), 40) + 1)
    heights = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="#F2C29B", label="posterior")
    if np.isfinite(ends := (fit["range_low"][k], fit["range_high"][k])).all():
        values = np.linspace(max(low - 0.1 * (high - low), ends[0]), min(high + 0.1 * (high - low), ends[1]), 200)
        density = np.exp(CutPrior(fit.spec, name, *ends).log_density(values))
        ax.plot(values, density, color="black", linewidth=1.1, linestyle=":", label="prior", zorder=3, clip_on=True)
    ax.set(yticks=[], ylim=(-0.03 * heights.max(), 1.3 * heights.max()))
    _name_axis(canvas, fit, name, ax)


def _first(names: Sequence[str], most: int) -> Sequence[str]:
    if len(names) > most:
        warn(f"the picture shows the first {most} of {len(names)}. Plot another by its name, such as {names[most]}.")
    return names[:most]


def _leading_paths(fit: SavedFit) -> list[str]:
    """Returns the states and outputs to show, with those that have bands and vary with the parameters first."""

    def is_plain_and_uncertain(name: str) -> bool:
        return name in fit.plain_paths and bool((fit.of("high_path", name) > fit.of("low_path", name)).any())

    return sorted(fit.paths, key=lambda name: not is_plain_and_uncertain(name))


def _draw_whole(canvas: Canvas, fit: SavedFit, kinds: Sequence[tuple[Any, str]]) -> None:
    series = _first(fit.series, _MOST_SERIES)
    names = _first(fit.names, _MOST_QUANTITIES)
    is_assessment = fit.is_state_space or fit.n_peels
    ratios = usual_ratios(fit) if is_assessment else ()
    leading = [name for name in _leading_paths(fit) if name not in ratios[:1]] if is_assessment else []
    paths = leading[: _MOST_PATHS - bool(ratios)]
    of_review = [[1] * (len(paths) + bool(ratios))] if is_assessment else []
    columns = max(-(-len(names) // -(-len(names) // 5)), 3)
    groups = [names[k : k + columns] for k in range(0, len(names), columns)]
    rows = [[1] * len(group) + [0] * (columns - len(group)) for group in groups] * len(kinds)
    heights = [2.1] * (len(series) + len(of_review)) + [1.6] * len(rows)
    axes = iter(canvas.grid([[3, 2]] * len(series) + of_review + rows, heights))
    for name in series:
        _draw_series(canvas, fit, name, *next(axes))
    if is_assessment:
        row = next(axes)
        for name, ax in zip(paths, row):
            draw_path(canvas, fit, name, ax)
        if ratios:
            draw_kobe(canvas, fit, ratios, row[-1], is_alone=False)
    for draw, words in kinds:
        for group, row in zip(groups, axes):
            for name, ax in zip(group, row):
                draw(canvas, fit, name, ax)
                ax.tick_params(labelleft=ax is row[0])
            row[0].set_ylabel(words)


def _in_rows(count: int, columns: int) -> list[list[int]]:
    return [[int(first + k < count) for k in range(columns)] for first in range(0, count, columns)]


def _draw_one_page(canvas: Canvas, fit: SavedFit) -> None:
    """Draws a fit to observations with indices: the paths of its outputs, and the residuals of every series."""
    outputs = [name for name in _leading_paths(fit) if name in fit.spec.outputs]
    paths = (outputs or _leading_paths(fit))[:_MOST_PATHS_OF_A_PAGE]
    groups = series_groups(fit)
    of_paths = _in_rows(len(paths), min(len(paths), 3) or 1)
    of_residuals = _in_rows(
        len(groups), min(len(groups), 1 + (len(groups) > 3) + (len(groups) > 8) + (len(groups) > 18))
    )
    heights = [2.0 if len(of_paths) < 2 else 1.6] * len(of_paths)
    for first in range(0, len(groups), columns := len(of_residuals[0])):
        n_labels = max(len(group.labels) for group in groups[first : first + columns])
        heights.append(min(0.85 + 0.15 * n_labels, 2.2, _ROOM_FOR_RESIDUALS / len(of_residuals)))
    axes = [ax for row in canvas.grid(of_paths + of_residuals, heights) for ax in row]
    for name, ax in zip(paths, axes):
        draw_path(canvas, fit, name, ax)
    size = bubble_size(fit, groups, columns)
    for group, ax in zip(groups, axes[len(paths) :]):
        draw_bubbles(canvas, fit, group, ax, size)


def _draw_one(canvas: Canvas, fit: SavedFit, key: str, kinds: Sequence[tuple[Any, str]]) -> str:
    """Draws a series, an estimate or a path, whichever comes first of those that have the name."""
    path = fit.path_named(key)
    whole, subscripts = split_key(key)
    name = fit.spec.names.canonical(key)
    series = "_".join([whole, *(re.sub(r"\W+", "_", label.strip("'\"")) for label in subscripts)])
    if series in fit.series:
        _draw_series(canvas, fit, series, *canvas.panels(1, 0.66))
        about = f"observations {series}"
    elif groups := [group for group in series_groups(fit) if group.name == key]:
        (ax,) = canvas.panels(1, 0.66)
        draw_bubbles(canvas, fit, groups[0], ax, bubble_size(fit, groups, 1.4))
        about = f"residuals of {key}"
    elif name in fit.names:
        for (draw, words), ax in zip(kinds, canvas.panels(len(kinds), 0.66)):
            draw(canvas, fit, name, ax)
            ax.set_ylabel(words)
        about = f"profile{' and posterior' if fit.has_draws else ''} of {'the last ' if path else ''}{name}"
    elif path:
        draw_path(canvas, fit, path, ax := canvas.panels(1, 0.66)[0])
        canvas.scale_values(ax)
        return f"path of {path}"
    else:
        raise unknown("series or quantity", key, [*fit.series, *fit.names, *fit.paths])
    if path:
        saved = fit.paths[declaration := fit.spec.declaration_of(path)] + path.removeprefix(declaration)
        warn(f"this picture has the {about}. For the path of {path} through time, plot {saved}.")
    return about


def draw_fit(canvas: Canvas, fit: SavedFit, variable: str | None, kobe: Sequence[str] = ()) -> str:
    """Draws the whole fit; or one series, estimate or path; or the Kobe plot. Returns which, in words."""
    kinds = [(_draw_profile, "rise in nll")]
    if fit.has_draws:
        kinds.append((_draw_posterior, "density"))
    if kobe:
        draw_kobe(canvas, fit, checked_ratios(fit, kobe), canvas.panels(1, 0.85)[0], is_alone=True)
        about = "Kobe plot"
    elif variable:
        about = _draw_one(canvas, fit, variable, kinds)
    else:
        has_indices = any(seen.labels for seen in fit.spec.observations.values())
        _draw_one_page(canvas, fit) if has_indices else _draw_whole(canvas, fit, kinds)
        about = f"fit to {len(fit['observed']):,} observations"
    handles = [handle for ax in canvas.axes for handle in ax.get_legend_handles_labels()[0]]
    # matplotlib 3.9 cannot take a band from a subfigure into the figure's legend.
    handles = [
        Patch(color=handle.get_facecolor()[0], label=handle.get_label()) if hasattr(handle, "get_paths") else handle
        for handle in handles
    ]
    canvas.legend(handles)
    return about
