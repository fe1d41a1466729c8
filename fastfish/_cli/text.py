"""Results as text for people."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._plots.selection import extra_dimension
from .._results.fit_limits import FAILING, USUAL_RHO
from .._results.named import index_dims
from .._results.saving import plain_values
from .._xarray import xr

MOST_ROWS = 40

# A variable with more elements than this is summed up, or left out. So is a list of more eigenvalues.
_MOST_ELEMENTS = 12

_STABILITY = {True: "changes", False: "unstable"}


def _elements(nested: list[Any]) -> str:
    if (values := np.array(nested, float)).size > _MOST_ELEMENTS:
        return f"[{values.size:,} values from {values.min():.4g} to {values.max():.4g}, sum {values.sum():.9g}]"
    return f"[{', '.join(map(cell, nested))}]"


def cell(value: Any) -> str:
    if isinstance(value, dict):  # a figure over draws
        return "none" if value["median"] is None else f"{value['median']:.5g} ({_span(value['interval'])})"
    if isinstance(value, list):
        return _elements(value)
    return "none" if value is None else f"{value:.9g}" if isinstance(value, float) else str(value)


def table(rows: Iterable[Sequence[Any]], indent: str = "") -> str:
    cells = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {cell(value)}" for name, value in values.items())


def _complex_numbers(pairs: Sequence[Sequence[Any]]) -> str:
    words = [cell(re) + (f" +/- {cell(im)}i" if im else "") for re, im in pairs if not im or im > 0]
    return ", ".join(words if len(pairs) <= _MOST_ELEMENTS else [*words[:4], f"... of {len(pairs):,}"])


def equilibria(found: list[dict[str, Any]]) -> str:
    stable = sum(entry["stability"] == "stable" for entry in found)
    lines = [f"{len(found)} feasible {'equilibrium' if len(found) == 1 else 'equilibria'}, {stable} stable"]
    for conserved in found[0]["totals"] if found else ():
        terms = (name if (size := cell(w)) == "1" else f"{size}*{name}" for name, w in conserved["weights"].items())
        summed = " + ".join(terms).replace("+ -", "- ")
        lines.append(f"within the conserved total {summed} = {cell(conserved['value'])}")
    for k, entry in enumerate(found, 1):
        rows = [("state", _assignments(entry["state"]))]
        if entry["outputs"]:
            rows.append(("outputs", _assignments(entry["outputs"])))
        kind = "multipliers" if "multipliers" in entry else "eigenvalues"
        if entry[kind]:
            rows.append((kind, _complex_numbers(entry[kind])))
        if 0 < len(entry["routh_hurwitz"]) <= _MOST_ELEMENTS:
            rows.append(("polynomial", ", ".join(map(cell, entry["characteristic_polynomial"]))))
            rows.append(("Routh-Hurwitz", ", ".join(map(cell, entry["routh_hurwitz"]))))
        heading = f"{k}. {entry['stability']}" + (", on a threshold" if entry["on_threshold"] else "")
        lines += ["", heading, table(rows, "   ")]
    return "\n".join(lines)


def _curves(found: dict[str, Any]) -> str:
    def row(curve: dict[str, Any]) -> list[str]:
        changes = set(curve["changes_stability"])
        stability = "changes in part" if len(changes) > 1 else _STABILITY[changes.pop()]
        directions = [word for word in dict.fromkeys(curve.get("direction", ())) if word != "degenerate"]
        extents = (f"{min(values):.6g} to {max(values):.6g}" for values in curve["values"].values())
        return [curve["kind"], *extents, stability, ", ".join(directions or curve.get("direction", ())[:1])]

    if not found["curves"]:
        return "No bifurcation was found in these ranges."
    names = list(found["curves"][0]["values"])
    parts = [table([("curve", *names, "stability", "direction"), *map(row, found["curves"])])]
    if points := found["points"]:
        rows = ((one["kind"], *one["values"].values(), *one["state"].values()) for one in points)
        parts.append(table([("point", *names, *points[0]["state"]), *rows]))
    return "\n\n".join(parts)


def bifurcations(found: list[dict[str, Any]] | dict[str, Any]) -> str:
    if isinstance(found, dict):
        return _curves(found)
    if not found:
        return "No bifurcation was found in this range."
    of_cycles = ["frequency", "direction"] if any("direction" in one for one in found) else []
    rows = (
        (
            e["kind"],
            e["value"],
            _STABILITY[e["changes_stability"]],
            *e["state"].values(),
            *(e.get(k, "") for k in of_cycles),
        )
        for e in found
    )
    return table([("kind", "value", "stability", *found[0]["state"], *of_cycles), *rows])


def _figure_rows(
    figures: Mapping[str, Any], conditions: Mapping[str, str], unmet: Mapping[str, str]
) -> list[tuple[str, str, str]]:
    rows = []
    for key, value in figures.items():
        words = key.replace("_", " ").replace("msy", "MSY").replace("mey", "MEY")
        condition = (
            f"needs that {unmet[key]}" if unmet.get(key) else f"exists as {conditions[key]}" if conditions else ""
        )
        is_by_fleet = isinstance(value, dict) and not isinstance(value.get("interval"), list)
        rows.append((words, _assignments(value) if is_by_fleet else cell(value), condition))
    return rows


def yields(result: dict[str, Any]) -> str:
    titles = {
        "single_stock": "single stock (textbook formulas, without predation or spillover)",
        "whole_model": "whole model (with predation, deaths and spillover)",
    }
    groups = [
        (f"{word} {name}", group, result["single_stock_unmet"].get(section, {}).get(name, {}))
        for section, word in (("fleets", "fleet"), ("unfished_stocks", "unfished stock"))
        for name, group in result.get(section, {}).items()
    ]
    groups += [("all fleets together", result["all_fleets"], {})] if "all_fleets" in result else []
    lines = [f"medians and 95 % intervals over {result['draws']:,} draws"] if "draws" in result else []
    for heading, group, unmet in groups:
        lines.append(heading)
        for kind, figures in group.items():
            notes = (result["single_stock_conditions"], unmet) if kind == "single_stock" else ({}, {})
            title = [f"  {titles[kind]}"] if result["single_stock_unmet"] else []
            lines += [*title, table(_figure_rows(figures, *notes), "    ")]
    return "\n".join(lines)


def optimum(result: dict[str, Any]) -> str:
    notes = {
        "open": "",
        "closed": "or more: the fleet is closed",
        "lowest_tax": "at its lower bound",
        "highest_tax": "at its upper bound",
        "extinction": "extinction: it pays this fleet to fish a stock out",
        "lowest_effort": "the effort is at its minimum",
        "highest_effort": "the effort is at its maximum",
    }
    taxes = [(name, value, notes[result["policy"][name]]) for name, value in result["tax"].items()]
    sections = {
        "steady state": result["state"].items(),
        "taxes": taxes,
        "shadow prices": result["shadow_price"].items(),
    }
    parts = (f"{title}\n{table(rows, '  ')}" for title, rows in sections.items())
    losses = (f"The optimum comes with the extinction of {name}." for name in result["extinct"])
    return "\n".join([*parts, f"rent  {cell(result['rent'])}", *losses])


def _span(ends: Sequence[float | None]) -> str:
    return " to ".join("open" if end is None else f"{end:.5g}" for end in ends)


def _checks_of_fit(result: dict[str, Any]) -> Iterator[str]:
    def judged(value: float | None, form: str, passes: Callable[[float], bool]) -> str:
        return "none" if value is None else format(value, form) + ("" if passes(value) else " fails")

    tests = result["residual_tests"]
    if "mase" in result or any(p is not None for by_test in tests.values() for p in by_test.values()):
        heads = ["residuals", *(f"p of {test}" for test in next(iter(tests.values())))]
        rows = [
            [name, *(judged(p, ".2g", lambda p: p >= FAILING) for p in by_test.values())]
            for name, by_test in tests.items()
        ]
        if "mase" in result:
            heads.append("MASE")
            for row in rows:
                row.append(judged(result["mase"][row[0]], ".2f", lambda mase: mase < 1))
        yield from ("", table([heads, *rows[:_MOST_ELEMENTS]]))
        if len(rows) > _MOST_ELEMENTS:
            yield f"{_MOST_ELEMENTS} of {len(rows)} series; --json gives all."
    if "mohn_rho" in result:
        low, high = USUAL_RHO
        rhos = [(name, judged(rho, "+.2f", lambda rho: low <= rho <= high)) for name, rho in result["mohn_rho"].items()]
        # Outputs come last, and say more than the elements of a large state.
        yield from ("", table([("retrospective", "Mohn's rho"), *rhos[-_MOST_ELEMENTS:]]))


def fit(result: dict[str, Any]) -> str:
    def shown(value: float | None, form: str) -> str:
        return "none" if value is None else format(value, form)

    methods, errors = result["interval_method"], result["standard_error"]
    heading = {"profile": "95 % profile interval", "hessian": "95 % interval, from the Hessian"}
    usual = max(heading, key=list(methods.values()).count)
    rows = [
        (
            name,
            shown(value, ".5g"),
            shown(errors[name], ".3g"),
            _span(result["interval"][name]) + ("" if methods[name] == usual else f" ({methods[name]})"),
        )
        for name, value in result["estimate"].items()
    ]
    lines = [table([("name", "estimate", "standard error", heading[usual]), *rows])]
    error = f" +/- {result['nll_error']:.1g}" if result.get("nll_error") else ""
    lines.append(f"{result['n_observations']:,} observations, nll {result['nll']:.4f}{error}, AIC {result['aic']:.4f}")
    if "posterior" in result:
        draws = [
            (
                name,
                *(shown(summary[key], ".4g") for key in ("mean", "sd")),
                _span(summary["interval"]),
                shown(summary["rhat"], ".3f"),
                shown(summary["ess"], ".0f"),
            )
            for name, summary in result["posterior"].items()
        ]
        lines += ["", table([("posterior", "mean", "sd", "95 % interval", "R-hat", "ESS"), *draws])]
    return "\n".join([*lines, *_checks_of_fit(result)])


def long_variables(dataset: xr.Dataset) -> list[str]:
    """Returns the variables that have too many elements to print."""
    sizes = {str(name): [array.sizes[dim] for dim in index_dims(array)] for name, array in dataset.data_vars.items()}
    return [name for name, shape in sizes.items() if math.prod(shape) > _MOST_ELEMENTS]


def without_quantiles(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the dataset with a variable for each quantile, so that a point is one record."""
    if not (dim := extra_dimension(dataset, "quantile")):
        return dataset
    variables = {}
    for name, array in dataset.data_vars.items():
        shares = dataset[dim].values if dim in array.dims else ()
        variables.update({f"{name}_{q:g}": array.sel({dim: q}, drop=True) for q in shares} or {str(name): array})
    return dataset.drop_vars([*dataset.data_vars, dim]).assign(variables)


def records(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """Returns one record for each point, with categories as words and None for what is missing."""
    columns = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        array = dataset.variables[name]
        values = plain_values(array.set_dims(dict(dataset.sizes)).transpose(*dataset.dims).values, array.attrs)
        columns[str(name)] = [None if value in (np.inf, -np.inf) else value for value in values]
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


def record_table(rows: list[dict[str, Any]], columns: Sequence[str]) -> str:
    if len(rows) == 1:
        return table(rows[0].items())
    names = list(columns)
    shown = [rows[k] for k in np.unique(np.linspace(0, len(rows) - 1, MOST_ROWS).round().astype(int))]
    note = f"\n{len(shown)} of {len(rows):,} rows; -o or --json gives all rows and variables."
    return table([names, *([row[name] for name in names] for row in shown)]) + note


def bench(result: dict[str, Any]) -> str:
    keys = ("points_per_second", "steps_per_second", "points_per_second_with_equilibria")
    rows = [
        (name, *(f"{m[key]:,.0f}" for key in keys), f"{m['busy_lanes']:.1%}") for name, m in result["models"].items()
    ]
    fixed = result["fixed_step"]
    return "\n".join(
        [
            f"CPU: {result['cpu']}, vector width {result['vector_width']} doubles",
            table([("one thread", "points/s", "steps/s", "points/s with equilibria", "lanes busy"), *rows]),
            "thread scaling: " + ", ".join(f"{speed:.2f} x on {n}" for n, speed in result["thread_scaling"].items()),
            f"first sweep with an empty compile cache: {result['compile_seconds']:.1f} s",
            f"fixed-step RK4 on victoria: {fixed['ns_per_step']:.1f} ns a step, "
            f"{fixed['vectorised_ratio']:.1f} times a vectorised Numba loop "
            f"({fixed['vectorised_numba_ns_per_step']:.1f} ns)",
            f"  and {fixed['ratio']:.1f} times a plain one ({fixed['scalar_numba_ns_per_step']:.1f} ns)",
        ]
    )
