"""Each command calls the function of its name and prints the result."""

import json as json_module
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import fastfish as ff

from .._engine import execute
from .._engine.analyses.end_state import failures
from .._errors import InputError
from .._options.table import Options
from .._plots.api import draw_result
from .._results.elements import by_element, with_elements
from .._results.opening import opened
from .._results.performance import performance_table
from .._results.saving import write_csv
from .._studies.sweep import plan_sweep
from . import memory, text
from .arguments import is_pair, pairs
from .progress import Display


def _show(result: Any, as_text: Callable[[Any], str], json: bool) -> None:
    print(json_module.dumps(result, indent=2, allow_nan=False) if json else as_text(result))


def _show_point_or_grid(result: Any, as_text: Callable[[Any], str], json: bool) -> None:
    if isinstance(result, dict):
        _show(result, as_text, json)
    else:
        _show(text.records(result), lambda rows: text.record_table(rows, list(rows[0])[: len(result.dims) + 6]), json)


def models(name: str | None = None) -> None:
    if name:
        sys.stdout.write(ff.Model.load(name).text)
    else:
        print(text.table((name, model.description) for name, model in ff.models().items()))


def sweep(model: str, values: list[str], **given: Any) -> None:
    # This goes beneath ff.sweep, for the progress and the tally, and to spare the import of xarray.
    start = time.perf_counter()
    options = Options.given(given)
    plan = plan_sweep(model, pairs(values), options)
    with Display() as display:
        tally = execute.to_file(plan, options, display)
    noun = "points" if tally["points"] > 1 else "point"
    points = f"{tally['points']:,} {noun} in {time.perf_counter() - start:.1f} s"
    headline = f"{plan.spec.name}: {points}, {failures(tally):,} failed, written to {options.out}"
    print(headline, *plan.summary(tally), sep="\n")
    if options.points is not None and plan.request.sampling:
        with opened(given["out"]) as result:
            if rows := performance_table(result, text.MOST_ROWS):
                print("", text.table(rows), sep="\n")
    if options.plot:
        memory.release()
        draw_result(given["out"], options, options.plot)


def simulate(model: str, values: list[str], **options: Any) -> None:
    dataset = ff.simulate(model, pairs(values), **options)
    if "out" not in options:
        write_csv(dataset, sys.stdout)


def equilibria(model: str, values: list[str], json: bool) -> None:
    _show(ff.equilibria(model, pairs(values)), text.equilibria, json)


def bifurcations(model: str, values: list[str], json: bool, **options: Any) -> None:
    _show(ff.bifurcations(model, pairs(values), **options), text.bifurcations, json)


def phase(model: str, x: str, y: str, values: list[str], **options: Any) -> None:
    ff.phase(model, x, y, pairs(values), **options)


def yields(model: str, values: list[str], json: bool, **options: Any) -> None:
    _show_point_or_grid(ff.yields(model, pairs(values), **options), text.yields, json)


def optimize(model: str, values: list[str], json: bool, tax_bounds: list[str] | None = None, **options: Any) -> None:
    for_all = tax_bounds and len(tax_bounds) == 1 and not is_pair(tax_bounds[0])
    bounds = tax_bounds and (tax_bounds[0] if for_all else pairs(tax_bounds))
    _show_point_or_grid(ff.optimize(model, pairs(values), tax_bounds=bounds, **options), text.optimum, json)


def control(model: str, values: list[str], json: bool, **options: Any) -> None:
    from .paths_text import as_lists, summary

    paths = ff.control(model, pairs(values), **options)
    _show(as_lists(paths) if json else paths, summary, json)


def sobol(model: str, values: list[str], **options: Any) -> None:
    indices = ff.sobol(model, pairs(values), **options)
    columns = [["parameter", *indices["parameter"].values]]
    for name in (str(name) for name in indices.data_vars if f"{name}_conf" in indices):
        cells = zip(indices[name].values, indices[f"{name}_conf"].values)
        columns.append([name, *(f"{value:6.3f} +/- {interval:.3f}" for value, interval in cells)])
    for name in (str(name) for name in indices.data_vars if f"{name}_low" in indices):
        by_parameter = zip(*(indices[name + suffix].values for suffix in ("", "_low", "_high", "_p")))
        columns.append([name, *("{:6.3f} ({:.3f} to {:.3f}), p = {:.2g}".format(*cells) for cells in by_parameter)])
    print(text.table(zip(*columns)))


def fit(model: str, values: list[str], json: bool, **given: Any) -> None:
    from .._studies.fitting.fit import run_fit

    with Display() as display:

        def show(result: Any) -> None:
            display.close()
            _show(result, text.fit, json)
            sys.stdout.flush()

        run_fit(model, pairs(values), Options.given(given), display, show)


def _chosen_points(found: Any, aims: Sequence[str], json: bool) -> tuple[list[dict[str, Any]], list[str]]:
    """Returns a record for each point, and the names of the variables up to the last of the aims."""
    aims = with_elements(found, aims)[1]
    found = text.without_quantiles(by_element(found.drop_vars([] if json else text.long_variables(found))))
    names = list(map(str, found.data_vars))
    return text.records(found), names[: max(map(names.index, aims)) + 1]


def best(result: str, variable: str, json: bool, **options: Any) -> None:
    found = ff.best(result, variable, **options)
    rows, names = _chosen_points(found, [variable], json)
    axes = [str(dim) for dim in found.dims if dim in rows[0]]
    _show(rows if axes else rows[0], lambda _: text.record_table(rows, [*axes, *names]), json)


def tradeoff(result: str, first: str, second: str, json: bool, **options: Any) -> None:
    rows, names = _chosen_points(ff.tradeoff(result, first, second, **options), [first, second], json)
    _show(rows, lambda _: text.record_table(rows, names), json)


def plot(result: str, values: list[str], **options: Any) -> None:
    variables = [word for word in values if not is_pair(word)]
    if len(variables) > 1:
        raise InputError(f"plot draws one variable, not {' and '.join(variables)}")
    ff.plot(result, next(iter(variables), None), pairs([word for word in values if is_pair(word)]), **options)


def report(result: str, out: str, **options: Any) -> None:
    ff.report(result, out, **options)


def bench(json: bool) -> None:
    _show(ff.bench(), text.bench, json)
