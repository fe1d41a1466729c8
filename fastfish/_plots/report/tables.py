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
from ..._xarray import xr
from ..api import draw_result
from ..saved_fit import TESTS, SavedFit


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


def fit_section(dataset: xr.Dataset, spec: Spec, kobe: tuple[str, ...]) -> str:
    fit = SavedFit(dataset, spec)
    ends = (["open" if np.isnan(end) else end for end in fit[key]] for key in ("interval_low", "interval_high"))
    estimates = table(zip(fit.names, fit["estimate"], *ends), ("name", "estimate", "95 % from", "to"))
    parts = ["<h2>Estimates</h2>", estimates]
    if doubts := dataset.attrs["warnings"].splitlines():
        parts += ["<h2>Warnings</h2><ul>", *(f"<li>{html.escape(line)}</li>" for line in doubts), "</ul>"]
    if fit.has_draws:
        draws = np.array([dataset[name].values for name in fit.names])
        figures = draws.mean(axis=1), draws.std(axis=1, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=1)
        rows = zip(fit.names, *figures, fit["rhat"].round(3), fit["ess"].round())
        parts += ["<h2>Posterior</h2>", table(rows, ("name", "mean", "sd", "95 % from", "to", "R-hat", "ESS"))]
    about = "The data with the fitted curve, the residuals, and the profile and any posterior of each estimate"
    parts += [_picture(dataset, about), *_checks(fit, kobe)]
    columns = (fit[key] for key in ("observation_time", "observed", "expected", "residual"))
    rows = zip((fit.series[k] for k in fit["observation_series"]), *columns)
    heads = "series", "time", "observed", "expected", "residual (sd)"
    return "\n".join([*parts, "<details><summary>Observations</summary>", table(rows, heads), "</details>"])
