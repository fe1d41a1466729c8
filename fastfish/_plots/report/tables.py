"""Tables in HTML, and the part of a report that shows a fit."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._model.spec import Spec
from ..._options.table import Options
from ..._results.performance import performance_table
from ..._xarray import xr
from ..api import draw_result
from ..saved_fit import TESTS, SavedFit

_MOST_RULES = 500


def table(rows: Iterable[Sequence[Any]], heads: Sequence[str] = ()) -> str:
    """Returns an HTML table. The first cell of a row is its heading."""

    def cell(tag: str, value: Any, scope: str = "") -> str:
        text = f"{value:.6g}" if isinstance(value, float) and heads else str(value)
        opening = f"{tag} scope={scope}" if scope else tag
        return f"<{opening}>{html.escape(text)}</{tag}>"

    lines = ["".join(cell("th", head, "col") for head in heads)] if heads else []
    lines += [cell("th", first, "row") + "".join(cell("td", value) for value in rest) for first, *rest in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _picture(dataset: xr.Dataset, about: str, kobe: tuple[str, ...] = ()) -> str:
    picture = io.BytesIO()
    draw_result(dataset, Options(title="", kobe=kobe), None).savefig(picture, format="png", dpi=200)
    return f'<p><img alt="{about}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"></p>'


def _rounded(values: Any) -> list[Any]:
    return [round(float(value), 3) if np.isfinite(value) else "none" for value in values]


def _checks(fit: SavedFit, kobe: tuple[str, ...]) -> Iterator[str]:
    from ..assessments import checked_ratios, kobe_shares, usual_ratios

    if fit.has_tests:
        columns = {f"p of {test}": fit[f"{test}_p"] for test in TESTS} | ({"MASE": fit["mase"]} if fit.n_peels else {})
        yield "<h2>Checks</h2>" + table(zip(fit.series, *map(_rounded, columns.values())), ("series", *columns))
    if fit.n_peels and fit.plain_paths:
        rhos = _rounded(fit.of("rho", name) for name in fit.plain_paths)
        yield table(zip(fit.plain_paths, rhos), ("name", f"Mohn's rho over {fit.n_peels} peels"))
    if ratios := kobe or usual_ratios(fit):
        ratios = checked_ratios(fit, ratios)
        yield "<h2>State of the stock</h2>"
        if shares := kobe_shares(fit, ratios):
            yield table(zip(shares, _rounded(shares.values())), ("at the last observation", "share of the draws"))
        yield _picture(fit.dataset, "The Kobe plot: fishing against the stock, each over its reference", ratios)


def _by_year(fit: SavedFit) -> Iterator[str]:
    """Yields the states and outputs without indices, with their bands: at whole times, or else where observed."""
    names, times = sorted(fit.plain_paths, key=lambda name: name not in fit.spec.outputs), fit["time"]
    is_whole = np.isclose(times, times.round(), 0, 1e-6)
    is_observed = np.isclose(times[:, None], np.unique(fit["observation_time"]), 0, 1e-6).any(axis=1)
    rows = np.flatnonzero(is_whole if is_whole.sum() > np.ptp(times) > 2 else is_observed)
    columns = {
        heading: [float(f"{value:.4g}") if np.isfinite(value) else "none" for value in fit.of(kind, name)[rows]]
        for name in names
        for kind, heading in (("path", name), ("low_path", f"{name} low"), ("high_path", f"{name} high"))
    }
    if columns:
        yield "<h2>By year</h2><p>Each has the ends of its 95 % band.</p>"
        yield table(
            zip((f"{time:g}" for time in times[rows]), *columns.values()), (fit.spec.time_unit or "time", *columns)
        )


def performance_section(dataset: xr.Dataset) -> str:
    heads, *rows = performance_table(dataset, _MOST_RULES) or [[]]
    return f"<h2>Performance</h2>{table(rows, heads)}" if rows else ""


def fit_section(dataset: xr.Dataset, spec: Spec, kobe: tuple[str, ...]) -> str:
    fit = SavedFit(dataset, spec)
    ends = (["open" if np.isnan(end) else end for end in fit[key]] for key in ("interval_low", "interval_high"))
    columns = {"estimate": fit["estimate"], **dict(zip(("95 % from", "to"), ends))}
    if fit.has_standard_errors:
        columns["standard error"] = ["none" if np.isnan(error) else error for error in fit["standard_error"]]
        columns["interval by"] = fit["interval_method"]
    parts = ["<h2>Estimates</h2>", table(zip(fit.names, *columns.values()), ("name", *columns)), *_by_year(fit)]
    if doubts := dataset.attrs["warnings"].splitlines():
        parts += ["<h2>Warnings</h2><ul>", *(f"<li>{html.escape(line)}</li>" for line in doubts), "</ul>"]
    if fit.has_draws:
        draws = np.array([dataset[name].values for name in fit.names])
        figures = draws.mean(axis=1), draws.std(axis=1, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=1)
        rows = zip(fit.names, *figures, fit["rhat"].round(3), fit["ess"].round())
        parts += ["<h2>Posterior</h2>", table(rows, ("name", "mean", "sd", "95 % from", "to", "R-hat", "ESS"))]
    about = "The fit to the data, and its residuals"
    parts += [_picture(dataset, about), *_checks(fit, kobe)]
    of_observations = (fit[key] for key in ("observation_time", "observed", "expected", "residual"))
    rows = zip((fit.series[k] for k in fit["observation_series"]), *of_observations)
    heads = "series", "time", "observed", "expected", "residual (sd)"
    return "\n".join([*parts, "<details><summary>Observations</summary>", table(rows, heads), "</details>"])
